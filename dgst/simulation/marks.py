"""Drawing marks from the chances that the point process gives, on many lanes at once."""

from typing import NamedTuple

import numpy as np

from dgst.demand.fresh import Cells
from dgst.demand.population import Column, level_codes, level_of_group
from dgst.features.marks import CLASSES, RECENT, REPEAT_INPUTS, Marks
from dgst.kernels import kernel
from dgst.logs.customers import Customers

_ANY, _GROUP = -1, -2  # parents that are no covariate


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
        shape = (len(goes_on), RECENT, len(marks))
        self.levels, self.values = np.full(shape, -1), np.zeros(shape)
        self.step = 0
        latest = None if past is None else past.rows[-RECENT:]
        for column in population if latest is not None else ():
            if column.name in marks.kinds and latest is not None:
                place, levels = list(marks.kinds).index(column.name), level_codes(column, latest)
                self.levels[goes_on, -len(latest) :, place] = levels
                self.values[goes_on, -len(latest) :, place] = (
                    latest[column.name] if column.kind == "numeric" else levels
                )

    def draw(self, chances: np.ndarray, period: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The next mark of each lane, as the point process reads it. ``chances`` are the exponentials of its logits."""
        lanes, _, count = self.levels.shape
        inputs = np.empty((lanes, count + REPEAT_INPUTS), np.float32)
        uniform = rng.random((lanes, 2 + 2 * count))
        _draw(self.tables, chances, period, uniform, self.step, self.levels, self.values, inputs)
        self.step += 1
        return inputs

    def latest(self) -> tuple[np.ndarray, np.ndarray]:
        """The levels and values that were drawn last, shape (lanes, covariates)."""
        place = (self.step - 1) % RECENT
        return self.levels[:, place], self.values[:, place]


@kernel
def _pick(weights: np.ndarray, uniform: float) -> tuple[int, float]:
    """A place by its weight, and what is left of the uniform number."""
    left, last = uniform * weights.sum(), 0
    for place, weight in enumerate(weights):
        if weight > 0:
            if left < weight:
                return place, left / weight
            left, last = left - weight, place
    return last, 0.0


@kernel
def _draw(
    tables: Tables,
    chances: np.ndarray,
    period: np.ndarray,
    uniform: np.ndarray,
    step: int,
    levels: np.ndarray,
    values: np.ndarray,
    inputs: np.ndarray,
) -> None:
    """Each lane's recent marks are a ring, in which the new one replaces the oldest."""
    count = levels.shape[2]
    level, value, weights = np.empty(count, np.int64), np.empty(count), np.empty(CLASSES)
    first, now = tables.first, step % RECENT
    for lane in range(len(levels)):
        own, mass = chances[lane], tables.mass[period[lane]]
        sources = RECENT
        while sources and levels[lane, (step - sources) % RECENT, 0] < 0:
            sources -= 1
        back = _pick(own[: 1 + sources], uniform[lane, 0])[0]
        depths = 1 + RECENT + count * (back > 1)
        copied = 1 + _pick(own[depths : depths + count], uniform[lane, 1])[0] if back else 0
        for column in range(count):
            if column < copied:
                source = (step - back) % RECENT
                level[column], value[column] = levels[lane, source, column], values[lane, source, column]
            else:
                parent, row = tables.parents[column], tables.first_parent[column + 1] - 1
                if parent != _ANY:
                    given = tables.first_parent[column] + (tables.group if parent == _GROUP else level[parent])
                    row = given if first[given, CLASSES] > first[given, 0] else row
                tilts = 1 + RECENT + 2 * count + column * CLASSES
                for kind in range(CLASSES):
                    weights[kind] = (mass[first[row, kind + 1]] - mass[first[row, kind]]) * own[tilts + kind]
                kind, left = _pick(weights, uniform[lane, 2 + 2 * column])
                begin, end = first[row, kind], first[row, kind + 1]
                spot = mass[begin] + left * (mass[end] - mass[begin])
                level[column] = tables.level[begin + np.searchsorted(mass[begin + 1 : end], spot, "right")]
                low, high = tables.ranges[tables.first_level[column] + level[column]]
                value[column] = low + uniform[lane, 3 + 2 * column] * (high - low)
            inputs[lane, column] = tables.classes[tables.first_level[column] + level[column]]

        inputs[lane, count:] = 0
        for back in range(1, 1 + sources):
            source, depth = (step - back) % RECENT, 0
            while depth < count and levels[lane, source, depth] == level[depth]:
                if abs(values[lane, source, depth] - value[depth]) > 0:  # not so for two that are missing
                    break
                depth += 1
            if depth:
                inputs[lane, count], inputs[lane, count + 1] = depth * (back == 1), 1
                break
        for column in range(count):
            levels[lane, now, column], values[lane, now, column] = level[column], value[column]
