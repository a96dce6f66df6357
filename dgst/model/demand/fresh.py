"""The population as tables for the point process: the chance of each *fresh* mark, one that is no copy."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dgst.logs.customers import Customers
from dgst.model.demand.population import Column, fit_population, level_codes, periods, tilts
from dgst.model.demand.recent import recent_customers
from dgst.nn.features.inputs import Inputs
from dgst.nn.features.marks import CLASSES, RECENT, TRIES, Marks, previous_rows

_PRIOR_COUNT = 0.5  # imagined customers of each level, so that no real mark has a chance of zero
_MOST_PARTS, _MOST_ROWS = 20, 200_000


class Cells(NamedTuple):
    """One covariate's levels for each level of its parent, and last for any parent. They are sorted by class.

    Args:
        level: The level of each cell.
        key: Each cell's parent × CLASSES + class.
        mass: Shape (periods, cells + 1), the running total of the cells' counts in each period.
        first: Shape (parents + 1, CLASSES + 1), where the cells of each class begin and the last ones end.
        classes: The class of each level.
    """

    level: np.ndarray
    key: np.ndarray
    mass: np.ndarray
    first: np.ndarray
    classes: np.ndarray

    @classmethod
    def of(cls, column: Column, population: list[Column], marks: Marks, prior: float = 0.0) -> "Cells":
        parent, level, count = map(np.array, column.counts)
        size = len(column.levels)
        overall = np.bincount(level, count, size) + prior
        parents = 0 if column.parent is None else len(population[column.parent].levels)
        by_parent = slice(None if parents else 0)
        parent = np.append(parent[by_parent], np.full(size, parents))
        level, count = np.append(level[by_parent], np.arange(size)), np.append(count[by_parent], overall)
        if column.kind == "numeric":
            classes = marks.class_of(column.name, pd.Series(np.array(column.levels, float).mean(1)))
        else:
            classes = marks.class_of(column.name, pd.Series(column.levels, dtype=object))
        key = parent * CLASSES + classes[level]
        order = np.lexsort((level, key))
        mass = np.pad(np.cumsum(count[order] * tilts(column)[:, level[order]], axis=1), [(0, 0), (1, 0)])
        first = np.searchsorted(key[order], np.arange(parents + 1)[:, None] * CLASSES + np.arange(CLASSES + 1))
        return cls(level[order], key[order], mass, first, classes)

    def chance(self, parent: np.ndarray, level: np.ndarray, period: np.ndarray) -> np.ndarray:
        """Return the chance of each customer's level, given its parent's level and its period."""
        size = len(self.classes)
        wanted = (parent * CLASSES + self.classes[level]) * size + level
        listed = self.key * size + self.level
        cell = np.searchsorted(listed, wanted).clip(max=len(listed) - 1)
        count = np.where(listed[cell] == wanted, self.mass[period, cell + 1] - self.mass[period, cell], 0)
        return count / np.maximum(self.total(parent, period), 1e-300)

    def shares(self, parent: np.ndarray, period: np.ndarray) -> np.ndarray:
        """Return the chance of every class, shape (n, CLASSES)."""
        of_class = np.diff(self.mass[period[:, None], self.first[parent]])
        return of_class / np.maximum(self.total(parent, period), 1e-300)[:, None]

    def total(self, parent: np.ndarray, period: np.ndarray) -> np.ndarray:
        return self.mass[period, self.first[parent, -1]] - self.mass[period, self.first[parent, 0]]


class _Smoothed:
    """The chances given the parent, mixed with those for any parent as Witten and Bell do it.

    The more varied a parent's cells are, the likelier is one that it lacks.
    """

    def __init__(self, cells: Cells, parent: np.ndarray | None, period: np.ndarray) -> None:
        self.cells, self.period = cells, period
        self.parts = [(np.full(len(period), len(cells.first) - 1), np.ones(len(period)))]
        if parent is not None:
            count = cells.total(parent, period)
            trust = count / np.maximum(count + cells.first[parent, -1] - cells.first[parent, 0], 1e-300)
            self.parts = [(self.parts[0][0], 1 - trust), (parent, trust)]

    def chance(self, level: np.ndarray) -> np.ndarray:
        return np.sum([weight * self.cells.chance(parent, level, self.period) for parent, weight in self.parts], 0)

    def shares(self) -> np.ndarray:
        return np.sum([weight[:, None] * self.cells.shares(parent, self.period) for parent, weight in self.parts], 0)


def mark_targets(
    log: Customers, encoded: Tensor, marks: Marks, population: list[Column] | None, rows: np.ndarray | None = None
) -> Inputs:
    """Return the mark that follows each of ``rows``, by default all, in its group. A group's last gets its own.

    Args:
        population: What fresh marks come from. With None, the log's own.
    """
    previous = previous_rows(log.group)
    following = np.arange(len(log))
    following[previous[previous >= 0]] = following[previous >= 0]
    following = following if rows is None else following[rows]
    length = _MOST_ROWS
    if population is None and log.rows[next(iter(marks.kinds))].nunique() >= CLASSES:
        # Users come and go. With the mix of a part as long as a simulation takes it from, fresh marks repeat by chance
        # as often as they will there.
        length = max(len(recent_customers(log)), len(log) // _MOST_PARTS)
    edges = np.linspace(0, len(log), max(round(len(log) / length), 1) + 1).astype(int)
    targets = {
        "depths": torch.from_numpy(marks.depths(log.rows, previous)[following]),
        "following": encoded[:, :2][following],
    }
    for first, end in pairwise(edges):
        if len(places := np.flatnonzero((following >= first) & (following < end))):
            columns = population or fit_population(log.take(slice(first, end)), list(marks.kinds))
            for name, values in _chances(log, following[places], previous, columns, marks).items():
                targets.setdefault(name, values.new_empty(len(following), *values.shape[1:]))[places] = values
    return targets


def _chances(log: Customers, rows: np.ndarray, previous: np.ndarray, population: list[Column], marks: Marks) -> Inputs:
    """Compute ``classes``, ``fresh_chance``, ``shares`` and ``unlike_chance`` for the marks of ``rows``."""
    customers = log.take(rows)
    period = periods(customers.wall(log.clock))
    columns = {column.name: column for column in population}
    classes: list[np.ndarray] = []
    chances, shares = [], []
    for name in marks.kinds:
        column = columns[name]
        level, cells = level_codes(column, customers.rows), Cells.of(column, population, marks, _PRIOR_COUNT)
        law = _Smoothed(
            cells, None if column.parent is None else level_codes(population[column.parent], customers.rows), period
        )
        if not classes:
            unlike = _unlike_chance(law, level, level_codes(column, log.rows), rows, previous)
        classes.append(cells.classes[level].astype(np.int8))
        chances.append(np.log(law.chance(level)).astype(np.float32))
        shares.append(law.shares().astype(np.float16))
    arrays = {"classes": np.stack(classes, 1), "fresh_chance": np.stack(chances, 1), "shares": np.stack(shares, 1)}
    return {name: torch.from_numpy(array) for name, array in (arrays | {"unlike_chance": unlike}).items()}


def _unlike_chance(
    law: _Smoothed, level: np.ndarray, all_levels: np.ndarray, rows: np.ndarray, previous: np.ndarray
) -> np.ndarray:
    """Return the chance of ``level`` if it is redrawn while a recent customer has it, up to ``TRIES`` draws in all."""
    recent = []
    for _ in range(RECENT):
        rows = np.where(rows < 0, -1, previous[rows])
        recent.append(np.where(rows < 0, -1, all_levels[rows]))
    ordered = np.sort(recent, axis=0)
    is_distinct = np.diff(ordered, axis=0, prepend=-1) > 0
    taken = np.sum(
        [law.chance(held.clip(min=0)) * counts for held, counts in zip(ordered, is_distinct, strict=True)], 0
    )
    rounds = taken[:, None] ** np.arange(TRIES)
    return (law.chance(level) * np.where((ordered == level).any(0), rounds[:, -1], rounds.sum(1))).astype(np.float32)
