"""A small model of the covariates and the wait, from which a simulation draws its customers.

Each column depends on the one earlier column that tells most about it, and on the hour of a weekday or a weekend.
It holds counts of common values, and no row of the log.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from dgst.logs.customers import TAG_SEPARATOR, Customers, Kind, labelled, split_tags
from dgst.nn.features.calendar import hour_of_week
from dgst.nn.features.profile import shrunk_factors
from dgst.utils.grids import grid_step, on_grid
from dgst.utils.text import TEXT

_MIN_COUNT = 3  # rows that make a value common
_MAX_LEVELS = 20_000
_FEWEST_IN_GROUP = 200  # on average, for the group to be a parent
_MAX_ATOMS, _BINS = 100, 32  # of a number: the values that recur, and the bins of the others
_MOST_VALUES, _NEARLY_ALL = 1000, 0.95  # of a number that takes only a few values, and the rows that have those
_LEAST_ABSENCE = 0.05
_TIMED = 100  # the most common levels, whose share may change with the hour
_PERIODS = 48  # the hours of a weekday, then those of a weekend
_MAX_ROWS = 500_000
_LEAST_INFORMATION = 0.01  # nats that a parent must tell


@dataclass
class Column:
    """The law of one covariate.

    Args:
        levels: Its common labels, or for a number ranges. The last level is for the rare and the missing.
        integers: Whether the labels were whole numbers.
        parent: The place of the earlier column that it depends on, if any.
        counts: Three lists that make a sparse table: the parent's level, its own level, and how often they met.
        tilt: Shape (48, common levels): how much more often each comes in each period than its parent would have it.
        place: Its place among the log's columns.
        step: The step of the grid on which a number lies, such as 1 for whole numbers; 0 if there is none.
    """

    name: str
    kind: Kind
    levels: list[Any]
    integers: bool
    parent: int | None
    counts: list[list[float]]
    tilt: list[list[float]]
    place: int = 0
    step: float = 0.0

    def including(self, values: pd.Series) -> "Column":
        """Return the column with a level for each of these labels. A new one is never drawn afresh, only copied."""
        if self.kind == "numeric":
            return self
        new = list(pd.Index(labelled(values).remove_unused_categories().categories).difference(self.levels[:-1]))
        rare = len(self.levels) - 1
        parents, children, counts = self.counts
        children = [child + len(new) * (child == rare) for child in children]
        return replace(
            self,
            levels=[*self.levels[:-1], *new, None],
            counts=[parents, children, counts],
            tilt=[row[:rare] for row in self.tilt] if new else self.tilt,
            integers=self.integers and pd.api.types.is_integer_dtype(pd.Categorical(values).categories),
        )


class ColumnDraws(NamedTuple):
    """One column's levels, and for a number the values within them."""

    levels: np.ndarray
    values: np.ndarray


def periods(wall: np.ndarray) -> np.ndarray:
    day, hour = np.divmod(np.arange(7 * 24), 24)
    return np.where(day >= 5, 24 + hour, hour)[hour_of_week(wall)]


def fit_population(
    log: Customers,
    first: Sequence[str] = (),
    *,
    has_all_labels: bool = False,
    is_shrunk: bool = True,
    exclusive: Sequence[str] = (),
) -> list[Column]:
    """Fit the law of each covariate and of the wait, given its best parent and the hour.

    Args:
        first: The covariates to put first, after the group.
        has_all_labels: Whether rare labels have levels too. Such a population is never saved.
        is_shrunk: Whether a tilt that chance could explain is taken out.
        exclusive: The covariates whose labels cannot come while they are there. The shares are then among the absent.
    """
    step = len(log) // _MAX_ROWS + 1
    rows = log.rows[::step]
    period = periods(log.wall(log.clock)[::step])
    weights = np.prod([1 / _absence(log, name)[::step] for name in exclusive], 0) if exclusive else None
    kinds: dict[str, Kind] = {"group": "categorical"} if "group" in rows else {}
    kinds |= log.kinds
    if "wait" in rows:
        kinds["wait"] = "numeric"
    columns: list[Column] = []
    codes: list[np.ndarray] = []
    for name in dict.fromkeys([*(["group"] if "group" in rows else []), *first, *kinds]):
        kind = kinds[name]
        if kind == "numeric":
            code, levels = _numeric_levels(rows[name], name != "wait", has_all_labels)
        else:
            code, levels = _label_levels(rows[name], kind == "tags", has_all_labels)
        gains = [_information(earlier, code) for earlier in codes]
        if is_shrunk and gains and "group" in rows and len(rows) < _FEWEST_IN_GROUP * (len(columns[0].levels) - 1):
            gains[0] = 0
        parent = int(np.argmax(gains)) if gains and max(gains) > _LEAST_INFORMATION else None
        given = np.zeros_like(code) if parent is None else codes[parent]
        counts = _table(given, code, (given.max() + 1, len(levels)))
        tilt = np.ones((_PERIODS, 0))
        if log.clock.dated:
            shares = counts[:, :_TIMED].toarray() / np.maximum(counts.sum(1), 1)[:, None]
            expected = _table(period, given, (_PERIODS, len(shares))) @ shares
            observed = _table(period, code, (_PERIODS, len(levels)))[:, :_TIMED].toarray()
            tilt = shrunk_factors(observed, expected, 1) if is_shrunk else (observed + 1) / (expected + 1)
        cells = (counts if weights is None else _table(given, code, counts.shape, weights.round(2))).tocoo()
        column = Column(
            name=name,
            kind=kind,
            levels=levels,
            integers=kind == "categorical" and pd.api.types.is_integer_dtype(rows[name].cat.categories),
            parent=parent,
            counts=[cells.row.tolist(), cells.col.tolist(), cells.data.tolist()],
            tilt=np.maximum(tilt.round(3), 0.001).tolist(),
            place=list(kinds).index(name),
            step=grid_step(rows[name].to_numpy(float)) if kind == "numeric" else 0.0,
        )
        columns.append(column)
        codes.append(code)
    return columns


def _table(first: np.ndarray, second: np.ndarray, shape: tuple[int, int], weights: np.ndarray | None = None) -> Any:
    return sparse.csr_array((np.ones(len(first), int) if weights is None else weights, (first, second)), shape=shape)


def _absence(log: Customers, name: str) -> np.ndarray:
    """Return, for each row, the share of all arrivals that did not find its label there."""
    if not log.has_durations:
        return np.ones(len(log))
    met = np.searchsorted(log.arrival, np.where(log.is_open, log.arrival, log.departure)) - np.arange(1, len(log) + 1)
    labels = log.rows[name].factorize()[0] + 1
    return np.where(labels > 0, 1 - np.bincount(labels, met.clip(min=0))[labels] / len(log), 1).clip(min=_LEAST_ABSENCE)


def _information(first: np.ndarray, second: np.ndarray) -> float:
    """Return the mutual information of two columns of codes, less what chance alone would give."""
    cells = _table(first, second, (first.max() + 1, second.max() + 1)).tocoo()
    apart = np.bincount(first)[cells.row] * np.bincount(second)[cells.col] / len(first)
    spare = cells.nnz - len(np.unique(first)) - len(np.unique(second)) + 1
    return float((cells.data @ np.log(cells.data / apart) - spare) / len(first))


def _label_levels(column: pd.Series, tags: bool, has_all: bool) -> tuple[np.ndarray, list[Any]]:
    """Return each row's code and the common labels, most common first. The last level is for the rare and missing."""
    labels = pd.Series(labelled(column)).astype(TEXT)
    if tags and not has_all:
        rare = labels.map(labels.value_counts()) < _MIN_COUNT
        labels[rare] = labels[rare].map(lambda joined: TAG_SEPARATOR.join(split_tags(joined)[:1]))
    counts = labels.value_counts()
    common = counts.index if has_all else counts.index[counts >= _MIN_COUNT][:_MAX_LEVELS]
    code = common.get_indexer(labels)
    return np.where(code < 0, len(common), code), [*common, None]


def _numeric_levels(column: pd.Series, may_be_few: bool, has_all: bool) -> tuple[np.ndarray, list[Any]]:
    """Return each row's code and the levels, which are ranges: a point mass, a quantile bin of the rest, or missing.

    Where nearly every value recurs there are no bins, and a rare value counts as the nearest that does.
    """
    counts = column.value_counts()
    common = counts.index[counts >= _MIN_COUNT]
    if may_be_few and 0 < len(common) <= _MOST_VALUES and counts[common].sum() >= _NEARLY_ALL * counts.sum():
        atoms = counts.index if has_all else common
        order = np.argsort(atoms)
        nearest = order[np.searchsorted((atoms[order[1:]] + atoms[order[:-1]]) / 2, column.fillna(0))]
        return np.where(column.isna(), len(atoms), nearest), [*([atom, atom] for atom in atoms), [None, None]]
    atoms = counts.index[counts >= max(_MIN_COUNT, len(column) / 500)][:_MAX_ATOMS]
    code = atoms.get_indexer(column)
    levels = [[atom, atom] for atom in atoms]
    rest = (code < 0) & column.notna().to_numpy()
    if rest.any():
        edges = np.quantile(column[rest], np.linspace(0.002, 0.998, min(_BINS, rest.sum()) + 1))
        code[rest] = len(levels) + np.searchsorted(edges[1:-1], column[rest])
        levels += np.stack([edges[:-1], edges[1:]], axis=1).tolist()
    return np.where(code < 0, len(levels), code), [*levels, [None, None]]


def level_codes(column: Column, rows: pd.DataFrame) -> np.ndarray:
    """Return the level that each row has in this column."""
    rare = len(column.levels) - 1
    if column.name not in rows:
        return np.full(len(rows), rare)
    if column.kind != "numeric":
        labels = labelled(rows[column.name])
        known = pd.Index(column.levels[:-1], dtype=object).get_indexer(labels.categories)
        return np.append(np.where(known < 0, rare, known), rare)[labels.codes]
    numbers, (low, high) = rows[column.name].to_numpy(float), np.array(column.levels, float)[:-1].T
    codes = np.full(len(rows), rare)
    if len(bins := np.flatnonzero(low < high)):
        codes = np.where(np.isnan(numbers), rare, bins[np.searchsorted(low[bins[1:]], numbers)])
    if len(atoms := np.flatnonzero(low == high)):
        atoms = atoms[np.argsort(low[atoms])]
        nearest = atoms[np.searchsorted(low[atoms], numbers).clip(max=len(atoms) - 1)]
        codes = np.where(low[nearest] == numbers, nearest, codes)
    return codes


def group_levels(population: list[Column], groups: Sequence[str]) -> np.ndarray:
    """Return the level of each of these groups, or 0 if the population has none."""
    levels = next((column.levels[:-1] for column in population if column.name == "group"), [])
    known = pd.Index(levels, dtype=object).get_indexer(groups)
    return np.where(known < 0, len(levels), known)


def tilts(column: Column) -> np.ndarray:
    """Return the factor on each level's count in each period, shape (periods, levels)."""
    tilt = np.ones((_PERIODS, len(column.levels)))
    tilt[:, : len(column.tilt[0])] = column.tilt
    return tilt


def draw_population(
    population: list[Column],
    wall: np.ndarray,
    group: np.ndarray,
    rng: np.random.Generator,
    known: dict[str, ColumnDraws] | None = None,
) -> pd.DataFrame:
    """Draw the covariates and waits of customers with these times and groups, given the ``known`` columns."""
    period = periods(wall)
    drawn = {}
    codes: list[np.ndarray] = []
    for column in population:
        levels = column.levels
        if column.name == "group":
            codes.append(group)
            continue
        if known and column.name in known:
            code, values = known[column.name]
        else:
            code = _draw_codes(
                column, np.zeros(len(wall), int) if column.parent is None else codes[column.parent], period, rng
            )
            if column.kind == "numeric":
                low, high = np.array(levels, float)[code].T
                values = low + rng.random(len(code)) * (high - low)
        codes.append(code)
        if column.kind == "numeric":
            drawn[column.name] = on_grid(values, column.step)
        else:
            names = [int(label) for label in levels[:-1]] if column.integers else levels[:-1]
            drawn[column.name] = pd.Categorical.from_codes(np.where(code < len(names), code, -1), names)
    ordered = [column.name for column in in_log_order(population) if column.name in drawn]
    return pd.DataFrame({name: drawn[name] for name in ordered}, range(len(wall)), copy=False)


def in_log_order(population: list[Column]) -> list[Column]:
    return sorted(population, key=lambda column: column.place)


def _draw_codes(column: Column, given: np.ndarray, period: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    parents, children, counts = map(np.array, column.counts)
    tilt = tilts(column)
    code = np.empty(len(given), int)
    level = rng.random(len(given))
    # The cells are sorted by parent. A parent that training never saw takes all of them.
    bounds = np.searchsorted(parents, np.arange(given.max(initial=0) + 2))
    first, last = bounds[:-1], bounds[1:]
    first, last = np.where(first == last, 0, first)[given], np.where(first == last, len(parents), last)[given]
    by_period = np.split(np.argsort(period.astype(np.uint8), kind="stable"), np.bincount(period).cumsum()[:-1])
    for hour, rows in enumerate(by_period):
        if not len(rows):
            continue
        mass = np.append(0, np.cumsum(counts * tilt[hour, children]))
        begin, end = first[rows], last[rows]
        spot = mass[begin] + level[rows] * (mass[end] - mass[begin])
        code[rows] = children[np.searchsorted(mass, spot, "right").clip(begin + 1, end) - 1]
    return code
