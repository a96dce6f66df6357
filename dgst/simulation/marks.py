"""Drawing marks from the chances that the point process gives, on many lanes at once."""

from typing import NamedTuple

import numpy as np

from dgst.demand.fresh import Cells
from dgst.demand.population import Column, level_codes, level_of_group
from dgst.features.marks import CLASSES, RECENT, REPEAT_INPUTS, TRIES, Marks
from dgst.kernels import kernel
from dgst.logs.customers import Customers

_ANY, _GROUP = -1, -2  # parents that are no covariate
_UNLIKE, _COPY = 1, 2  # among the sources of a mark; the first is plainly fresh


class Tables(NamedTuple):
    """The :class:`Cells` of all covariates, end to end.

    Args:
        ranges, classes: Of each level. A label's range is its level's number.
        first_parent, first_level: Where each covariate's rows of ``first`` and its levels begin, and the last ones end.
        parents: The covariate that each depends on.
        group: The level of the group.
    """

    level: np.ndarray
    mass: np.ndarray
    first: np.ndarray
    ranges: np.ndarray
    classes: np.ndarray
    first_parent: np.ndarray
    first_level: np.ndarray
    parents: np.ndarray
    group: int

    @classmethod
    def of(cls, population: list[Column], marks: Marks, group: str) -> "Tables":
        by_name = {column.name: column for column in population}
        columns = [by_name[name] for name in marks.kinds]
        cells = [Cells.of(column, population, marks) for column in columns]
        starts = np.cumsum([0, *(each.mass.shape[1] for each in cells)])
        places = {name: place for place, name in enumerate(marks.kinds)} | {"group": _GROUP}
        return cls(
            level=np.concatenate([np.append(each.level, 0) for each in cells]),
            mass=np.hstack([each.mass for each in cells]),
            first=np.vstack([start + each.first for start, each in zip(starts, cells, strict=False)]),
            ranges=np.vstack([_ranges(column) for column in columns]),
            classes=np.concatenate([each.classes for each in cells]),
            first_parent=np.cumsum([0, *(len(each.first) for each in cells)]),
            first_level=np.cumsum([0, *(len(column.levels) for column in columns)]),
            parents=np.array(
                [_ANY if each.parent is None else places[population[each.parent].name] for each in columns]
            ),
            group=level_of_group(by_name["group"], group) if "group" in by_name else 0,
        )


def _ranges(column: Column) -> np.ndarray:
    if column.kind == "numeric":
        return np.array(column.levels, float)
    return np.arange(len(column.levels), dtype=float)[:, None].repeat(2, 1)


class MarkLanes:
    """The recent marks of each lane.

    Args:
        past: One group's history, if it has the covariates.
        goes_on: For each lane, whether it follows ``past`` at once.
    """

    def __init__(
        self, population: list[Column], marks: Marks, group: str, past: Customers | None, goes_on: np.ndarray
    ) -> None:
        self.tables = Tables.of(population, marks, group)
        shape = (len(goes_on), RECENT + 1, len(marks))
        self.levels, self.values = np.full(shape, -1), np.zeros(shape)
        self.step = 0
        if past is None:
            return
        latest = past.rows[-RECENT:]
        for column in population:
            if column.name in marks.kinds:
                place, levels = list(marks.kinds).index(column.name), level_codes(column, latest)
                self.levels[goes_on, RECENT - len(latest) : RECENT, place] = levels
                self.values[goes_on, RECENT - len(latest) : RECENT, place] = (
                    latest[column.name] if column.kind == "numeric" else levels
                )

    def draw(self, chances: np.ndarray, period: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The next mark of each lane, as the point process reads it. ``chances`` are the exponentials of its logits."""
        lanes, _, count = self.levels.shape
        inputs = np.empty((lanes, count + REPEAT_INPUTS), np.float32)
        uniform = rng.random((lanes, 2 + TRIES + 2 * count))
        _draw(self.tables, chances, period, uniform, self.step, self.levels, self.values, inputs)
        self.step += 1
        return inputs

    def latest(self) -> tuple[np.ndarray, np.ndarray]:
        """The levels and values that were drawn last, shape (lanes, covariates)."""
        return self.levels[:, RECENT].copy(), self.values[:, RECENT].copy()


@kernel
def _pick(weights: np.ndarray, lane: int, first: int, count: int, uniform: float) -> tuple[int, float]:
    """One of ``count`` weights of a lane from ``first`` on, and what is left of the uniform number."""
    total = 0.0
    for place in range(count):
        total += weights[lane, first + place]
    left, last = uniform * total, 0
    for place in range(count):
        weight = weights[lane, first + place]
        if left < weight:
            return place, left / weight
        left, last = left - weight, place if weight > 0 else last
    return last, 0.0


@kernel
def _cell(mass: np.ndarray, period: int, begin: int, end: int, uniform: float) -> int:
    """One of the cells from ``begin`` to ``end``, by its count."""
    spot = mass[period, begin] + uniform * (mass[period, end] - mass[period, begin])
    while end - begin > 1:
        middle = (begin + end) // 2
        begin, end = (middle, end) if mass[period, middle] <= spot else (begin, middle)
    return begin


@kernel
def _is_recent(levels: np.ndarray, lane: int, level: int) -> bool:
    count = 0
    for place in range(RECENT):
        count += levels[lane, place, 0] == level
    return count > 0


@kernel
def _depth(levels: np.ndarray, values: np.ndarray, lane: int, other: int) -> int:
    """The leading covariates that the new mark shares with another. Two missing numbers count as equal."""
    for column in range(levels.shape[2]):
        is_apart = abs(values[lane, other, column] - values[lane, RECENT, column]) > 0
        if levels[lane, other, column] != levels[lane, RECENT, column] or is_apart:
            return column
    return levels.shape[2]


@kernel
def _draw(
    tables: Tables,
    chances: np.ndarray,
    periods: np.ndarray,
    uniform: np.ndarray,
    step: int,
    levels: np.ndarray,
    values: np.ndarray,
    inputs: np.ndarray,
) -> None:
    """Each lane's recent marks are a ring. The new one is made in the place after it, and then replaces the oldest."""
    level_of_cell, mass, first, ranges, classes, first_parent, first_level, parents, group = tables
    count, weights = levels.shape[2], np.empty((1, CLASSES))
    for lane, period in enumerate(periods):
        recent = RECENT
        while recent and levels[lane, (step - recent) % RECENT, 0] < 0:
            recent -= 1
        source = _pick(chances, lane, 0, _COPY + recent, uniform[lane, 0])[0]
        copied, back = 0, 1 + source - _COPY
        if source >= _COPY:
            copied = 1 + _pick(chances, lane, _COPY + RECENT + count * (back > 1), count, uniform[lane, 1])[0]
        for column in range(copied):
            levels[lane, RECENT, column] = levels[lane, (step - back) % RECENT, column]
            values[lane, RECENT, column] = values[lane, (step - back) % RECENT, column]

        for column in range(copied, count):
            row = first_parent[column + 1] - 1
            if parents[column] != _ANY:
                given = first_parent[column] + (
                    group if parents[column] == _GROUP else levels[lane, RECENT, parents[column]]
                )
                row = given if first[given, CLASSES] > first[given, 0] else row
            if source == _UNLIKE and column == 0:
                for attempt in range(TRIES):
                    cell = _cell(mass, period, first[row, 0], first[row, CLASSES], uniform[lane, 2 + attempt])
                    if not _is_recent(levels, lane, level_of_cell[cell]):
                        break
            else:
                tilts = _COPY + RECENT + 2 * count + column * CLASSES
                for kind in range(CLASSES):
                    share = mass[period, first[row, kind + 1]] - mass[period, first[row, kind]]
                    weights[0, kind] = share * chances[lane, tilts + kind]
                kind, left = _pick(weights, 0, 0, CLASSES, uniform[lane, 2 + TRIES + column])
                cell = _cell(mass, period, first[row, kind], first[row, kind + 1], left)
            levels[lane, RECENT, column] = level_of_cell[cell]
            level = first_level[column] + level_of_cell[cell]
            within = uniform[lane, 2 + TRIES + count + column]
            values[lane, RECENT, column] = ranges[level, 0] + within * (ranges[level, 1] - ranges[level, 0])

        inputs[lane, count] = inputs[lane, count + 1] = 0
        for back in range(1, 1 + recent):
            depth = _depth(levels, values, lane, (step - back) % RECENT)
            if depth:
                inputs[lane, count], inputs[lane, count + 1] = depth * (back == 1), 1
                break
        for column in range(count):
            inputs[lane, column] = classes[first_level[column] + levels[lane, RECENT, column]]
            levels[lane, step % RECENT, column] = levels[lane, RECENT, column]
            values[lane, step % RECENT, column] = values[lane, RECENT, column]
