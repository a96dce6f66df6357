"""The population as tables for the point process: the chance of each *fresh* mark, one that is no copy."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from dgst.demand.population import Column, level_codes, periods, tilts
from dgst.features.inputs import Inputs, pieces
from dgst.features.marks import CLASSES, Marks, previous_rows
from dgst.logs.customers import Customers

_UNSEEN = 0.5  # imagined customers of each level, so that no real mark has a chance of zero


class Cells(NamedTuple):
    """One covariate's levels for each level of its parent, and last for any parent. They are sorted by class.

    Args:
        level: Of each cell.
        key: parent × CLASSES + class, of each cell.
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
    def of(cls, column: Column, population: list[Column], marks: Marks, unseen: float = 0.0) -> "Cells":
        parent, level, count = map(np.array, column.counts)
        size = len(column.levels)
        overall = np.bincount(level, count, size) + unseen
        parents = 0 if column.parent is None else len(population[column.parent].levels)
        own = slice(None if parents else 0)
        parent = np.append(parent[own], np.full(size, parents))
        level, count = np.append(level[own], np.arange(size)), np.append(count[own], overall)
        if column.kind == "numeric":
            classes = marks.class_of(column.name, pd.Series(np.array(column.levels, float).mean(1)))
        else:
            classes = marks.class_of(column.name, pd.Series(column.levels, dtype=object))
        key = parent * CLASSES + classes[level]
        order = np.lexsort((level, key))
        mass = np.pad(np.cumsum(count[order] * tilts(column)[:, level[order]], axis=1), [(0, 0), (1, 0)])
        first = np.searchsorted(key[order], np.arange(parents + 1)[:, None] * CLASSES + np.arange(CLASSES + 1))
        return cls(level[order], key[order], mass, first, classes)

    def chances(self, parent: np.ndarray, level: np.ndarray, period: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each customer's own level, shape (n,), and of every class, shape (n, CLASSES)."""
        of_class = np.diff(self.mass[period[:, None], self.first[parent]])
        size = len(self.classes)
        wanted = (parent * CLASSES + self.classes[level]) * size + level
        listed = self.key * size + self.level
        cell = np.searchsorted(listed, wanted).clip(max=len(listed) - 1)
        own = np.where(listed[cell] == wanted, self.mass[period, cell + 1] - self.mass[period, cell], 0)
        total = np.maximum(of_class.sum(1), 1e-300)
        return own / total, of_class / total[:, None]


class _FreshMarks:
    """The chances of real marks under a population, for the likelihood."""

    def __init__(self, population: list[Column], marks: Marks) -> None:
        self.population = population
        self.places = [[column.name for column in population].index(name) for name in marks.kinds]
        self.cells = [Cells.of(population[place], population, marks, _UNSEEN) for place in self.places]

    def __call__(self, rows: pd.DataFrame, wall: np.ndarray) -> Inputs:
        """``classes`` and the log chance ``fresh_chance``, shape (n, covariates), and ``shares`` of all classes."""
        period = periods(wall)
        levels = [level_codes(column, rows) for column in self.population[: max(self.places) + 1]]
        found = []
        for place, cells in zip(self.places, self.cells, strict=True):
            level, parent = levels[place], self.population[place].parent
            own, shares = cells.chances(np.full(len(rows), len(cells.first) - 1), level, period)
            if parent is not None:
                # Witten and Bell's smoothing: the more varied a parent's cells, the likelier is one that it lacks.
                begin, end = cells.first[levels[parent]][:, [0, -1]].T
                count = cells.mass[period, end] - cells.mass[period, begin]
                trust = count / np.maximum(count + end - begin, 1e-300)
                given_own, given_shares = cells.chances(levels[parent], level, period)
                own, shares = own + trust * (given_own - own), shares + trust[:, None] * (given_shares - shares)
            found.append(
                (cells.classes[level].astype(np.int8), np.log(own).astype(np.float32), shares.astype(np.float16))
            )
        columns = (torch.from_numpy(np.stack(each, 1)) for each in zip(*found, strict=True))
        return dict(zip(("classes", "fresh_chance", "shares"), columns, strict=True))


def mark_targets(
    log: Customers, encoded: torch.Tensor, marks: Marks, population: list[Column], rows: np.ndarray | None = None
) -> Inputs:
    """For each of ``rows``, by default all, the mark that follows it in its group. A group's last gets its own."""
    previous = previous_rows(log.group)
    following = np.arange(len(log))
    following[previous[previous >= 0]] = following[previous >= 0]
    following = following if rows is None else following[rows]
    fresh, wall = _FreshMarks(population, marks), log.wall(log.clock)
    found: Inputs = {}
    for piece in pieces(0, len(following)):
        for name, values in fresh(log.rows.iloc[following[piece]], wall[following[piece]]).items():
            found.setdefault(name, values.new_empty(len(following), *values.shape[1:]))[piece] = values
    depths = torch.from_numpy(marks.depths(log.rows, previous)[following])
    return found | {"depths": depths, "following": encoded[:, :2][following]}
