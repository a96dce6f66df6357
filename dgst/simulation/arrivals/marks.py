"""The sampling of marks from the chances that the point process gives."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dgst.logs.customers import Customers
from dgst.model.demand.fresh import Cells
from dgst.model.demand.population import Column, level_codes
from dgst.nn.features.marks import CLASSES, RECENT, TRIES, Marks
from dgst.utils.kernels import inlined

_ANY, _GROUP = -1, -2  # parents that are no covariate
_ALMOST = 1 - 2.0**-22  # keeps a uniform number below 1 in single precision
_UNLIKE, _COPY = 1, 2  # among the sources of a mark; the first is an independent draw


class Tables(NamedTuple):
    """The ``Cells`` of all covariates, end to end.

    Args:
        ranges, classes: Of each level. A label's range is its level's number.
        first_parent, first_level: Where each covariate's rows of ``first`` and its levels begin, and the last ones end.
        parents: The covariate that each depends on.
        exclusive: The covariates whose labels cannot be there twice.
    """

    level: np.ndarray
    mass: np.ndarray
    first: np.ndarray
    ranges: np.ndarray
    classes: np.ndarray
    first_parent: np.ndarray
    first_level: np.ndarray
    parents: np.ndarray
    exclusive: np.ndarray

    @classmethod
    def of(cls, population: list[Column], marks: Marks | None, exclusive: Sequence[str] = ()) -> "Tables":
        if marks is None:
            row, table = np.zeros(0, int), np.zeros((0, 0))
            return cls(row, table, table.astype(int), table, row, row, row, row, row)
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
            exclusive=np.array([places[name] for name in exclusive], int),
        )


def _ranges(column: Column) -> np.ndarray:
    if column.kind == "numeric":
        return np.array(column.levels, float)
    return np.arange(len(column.levels), dtype=float)[:, None].repeat(2, 1)


class Recent(NamedTuple):
    """The last few marks of a lane, as a ring. A new one is made in the place after it, and then replaces the oldest.

    Both have the shape (RECENT + 1, covariates), perhaps with the lanes in front. An empty place has the level -1.
    """

    levels: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, population: list[Column], marks: Marks | None, past: Customers | None) -> "Recent":
        """Return the last marks of one group's ``past``, or an empty ring if it lacks the covariates."""
        shape = (RECENT + 1, len(marks) if marks else 0)
        recent = cls(np.full(shape, -1), np.zeros(shape))
        if marks is None or past is None or not marks.are_in(past):
            return recent
        latest, by_name = past.rows[-RECENT:], {column.name: column for column in population}
        for place, name in enumerate(marks.kinds):
            levels = level_codes(by_name[name], latest)
            recent.levels[RECENT - len(latest) : RECENT, place] = levels
            recent.values[RECENT - len(latest) : RECENT, place] = (
                latest[name] if by_name[name].kind == "numeric" else levels
            )
        return recent


@inlined
def accumulate(weights: np.ndarray) -> None:
    """Replace each weight by the sum of those up to it."""
    total = weights[0]
    for place in range(1, len(weights)):
        total += weights[place]
        weights[place] = total


@inlined
def pick(totals: np.ndarray, uniform: float) -> int:
    """Choose an index by its weight, from the ``totals`` that ``accumulate`` made."""
    spot, place = np.float32(uniform * _ALMOST) * totals[len(totals) - 1], 0
    for index in range(len(totals)):
        place += totals[index] <= spot
    return min(place, len(totals) - 1)


@inlined
def _picked(weights: np.ndarray, rng: np.random.Generator) -> int:
    accumulate(weights)
    return pick(weights, rng.random())


@inlined
def _cell(mass: np.ndarray, begin: int, end: int, uniform: float) -> int:
    """Choose one of the cells from ``begin`` to ``end`` by its count."""
    spot = mass[begin] + uniform * (mass[end] - mass[begin])
    while end - begin > 1:
        middle = (begin + end) // 2
        begin, end = (middle, end) if mass[middle] <= spot else (begin, middle)
    return begin


@inlined
def _row_of_parent(tables: Tables, column: int, group: int, new: np.ndarray) -> int:
    """Return the row of ``tables.first`` for the parent's level, or the row for any parent if that was never seen."""
    parent = tables.parents[column]
    if parent != _ANY:
        row = tables.first_parent[column] + (group if parent == _GROUP else new[parent])
        if tables.first[row, CLASSES] > tables.first[row, 0]:
            return row
    return tables.first_parent[column + 1] - 1


@inlined
def _tilted_cell(mass: np.ndarray, first: np.ndarray, tilts: np.ndarray, rng: np.random.Generator) -> int:
    """Draw a class by its count times its tilt, and then a cell of it. ``tilts`` is overwritten."""
    after = mass[first[0]]
    for kind in range(CLASSES):
        before, after = after, mass[first[kind + 1]]
        tilts[kind] *= after - before
    kind = _picked(tilts, rng)
    return _cell(mass, first[kind], first[kind + 1], rng.random())


@inlined
def _unlike_cell(tables: Tables, mass: np.ndarray, first: np.ndarray, recent: Recent, rng: np.random.Generator) -> int:
    """Draw a cell of the first covariate that no recent customer has, if a few tries find one."""
    cell = 0
    for _ in range(TRIES):
        cell = _cell(mass, first[0], first[CLASSES], rng.random())
        repeats = 0
        for place in range(RECENT):
            repeats += recent.levels[place, 0] == tables.level[cell]
        if not repeats:
            break
    return cell


@inlined
def _depth(recent: Recent, other: int) -> int:
    """Count the leading covariates that the new mark shares with another. Two missing numbers count as equal."""
    levels, values = recent
    for column in range(levels.shape[1]):
        is_apart = abs(values[other, column] - values[RECENT, column]) > 0
        if levels[other, column] != levels[RECENT, column] or is_apart:
            return column
    return levels.shape[1]


@inlined
def draw_mark(
    tables: Tables, chances: np.ndarray, period: int, group: int, recent: Recent, step: int, rng: np.random.Generator
) -> None:
    """Write a new mark into the last place of ``recent``.

    Args:
        chances: The exponentials of ``dgst.nn.RPP.mark_logits``. They are overwritten.
        group: Its level in the population.
        step: The number of marks that this lane has drawn.
    """
    levels, values = recent
    count, known = levels.shape[1], RECENT
    while known and levels[(step - known) % RECENT, 0] < 0:
        known -= 1
    source = _picked(chances[: _COPY + known], rng)

    copied, back = 0, 1 + source - _COPY
    if source >= _COPY:
        depths = _COPY + RECENT + count * (back > 1)
        copied = 1 + _picked(chances[depths : depths + count], rng)
    for column in range(copied):
        levels[RECENT, column] = levels[(step - back) % RECENT, column]
        values[RECENT, column] = values[(step - back) % RECENT, column]

    mass = tables.mass[period]
    for column in range(copied, count):
        first = tables.first[_row_of_parent(tables, column, group, levels[RECENT])]
        if source == _UNLIKE and column == 0:
            cell = _unlike_cell(tables, mass, first, recent, rng)
        else:
            tilts = _COPY + RECENT + 2 * count + column * CLASSES
            cell = _tilted_cell(mass, first, chances[tilts : tilts + CLASSES], rng)
        levels[RECENT, column] = tables.level[cell]
        low, high = tables.ranges[tables.first_level[column] + tables.level[cell]]
        values[RECENT, column] = low + rng.random() * (high - low) if high > low else low


@inlined
def remember_mark(recent: Recent, step: int, repeats: np.ndarray) -> None:
    """Move the new mark into the ring. ``repeats`` gets its depth with the last one, and whether it repeats any."""
    repeats[0] = repeats[1] = 0
    for back in range(1, 1 + RECENT):
        depth = _depth(recent, (step - back) % RECENT)
        if depth:
            repeats[0], repeats[1] = depth * (back == 1), 1
            break
    for column in range(recent.levels.shape[1]):
        recent.levels[step % RECENT, column] = recent.levels[RECENT, column]
        recent.values[step % RECENT, column] = recent.values[RECENT, column]
