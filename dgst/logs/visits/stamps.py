"""The times of visits, whichever shape their table had."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import Clock
from dgst.logs.example import VisitShape
from dgst.logs.options import Options, override
from dgst.logs.table import Table, as_text, holds_any, is_missing
from dgst.logs.values.durations import parse_durations, unit_in_name, unit_size
from dgst.logs.values.timeline import MOMENTS, Timeline


class Stamped(NamedTuple):
    """A table that has been given a row for each visit.

    Args:
        case, station: The label of each row.
        times: ``arrival``, ``start`` and ``departure`` in seconds, with NaN where there is none.
        unreadable: The rows with a time that is neither empty nor readable.
        roles: The columns as the user knows them.
    """

    case: pd.Series
    station: pd.Series
    times: dict[str, np.ndarray]
    unreadable: np.ndarray
    clock: Clock
    roles: dict[str, str]
    shape: VisitShape


def take_rows(table: Table, rows: np.ndarray) -> None:
    table.frame = table.frame.take(rows).reset_index(drop=True)
    table.places, table.files = table.places[rows], table.files[rows]


def alike(columns: list[pd.Series]) -> list[pd.Series]:
    """Convert columns to one type, so that their cells can stand in one column."""
    filled = [column for column in columns if not is_missing(column).all()] or columns
    if len({"number" if each.dtype.kind in "iuf" else str(each.dtype) for each in filled}) > 1:
        return [as_text(column).set_axis(column.index).rename(column.name) for column in columns]
    blank = filled[0].iloc[:0]
    return [blank.reindex(each.index).rename(each.name) if is_missing(each).all() else each for each in columns]


def first_given(columns: list[pd.Series]) -> pd.Series:
    """Return the first cell of each row that is not empty, under the name of the first column."""
    found, *others = alike(columns)
    for other in others:
        found = found.mask(is_missing(found), other)
    return found


def parse_stamps(
    table: Table, cells: dict[str, pd.Series], options: Options, anchor: pd.Series | None = None
) -> tuple[dict[str, np.ndarray], np.ndarray, Clock]:
    """Parse the cells of visits into the ``times``, ``unreadable`` and ``clock`` of ``Stamped``.

    Args:
        cells: For some of the roles of times and lengths, and any ``date``.
        anchor: A time no later than the others of its row, which a bare time of day follows. By default their first.
    """
    cells = {
        role: each if role in ("arrival", "date") else each.mask(holds_any(each, options.still_open or []))
        for role, each in cells.items()
    }
    anchor = first_given([cells[role] for role in MOMENTS if role in cells]) if anchor is None else anchor
    times = {role: np.full(len(anchor), np.nan) for role in MOMENTS}
    line = _timeline(table, anchor, {role: cells[role] for role in cells.keys() & {"date", *MOMENTS[1:]}}, options)
    times |= {role: line.seconds[role] for role in MOMENTS[1:] if role in cells}
    if "arrival" in cells:
        own = {"start": cells["arrival"]} | ({"date": cells["date"]} if "date" in cells else {})
        times["arrival"] = _timeline(table, anchor, own, _in_same_order(line, options)).seconds["start"]
    found = times | {role: _lengths(table, cells[role], line, options) for role in cells.keys() & {"wait", "duration"}}
    unreadable = np.any([np.isnan(found[role]) & ~is_missing(cells[role]) for role in cells if role != "date"], 0)
    if "start" not in cells:
        times["start"] = times["arrival"] + found.get("wait", 0)
    if "duration" in cells:
        times["departure"] = times["start"] + found["duration"]
    return times, unreadable, line.clock


def _timeline(table: Table, anchor: pd.Series, cells: dict[str, pd.Series], options: Options) -> Timeline:
    """Put cells on a timeline. Each column keeps its name, which may tell its unit; a clashing anchor gets a mark."""
    anchor = anchor.rename(f"{anchor.name}*") if any(each.name == anchor.name for each in cells.values()) else anchor
    columns = {"arrival": anchor} | dict(sorted(cells.items()))
    own = replace(table, frame=pd.concat(columns.values(), axis=1), notes={})
    line = Timeline(own, {role: str(each.name) for role, each in columns.items()}, options)
    table.notes |= {note.replace("*'", "'"): warns for note, warns in own.notes.items()}
    return line


def _in_same_order(line: Timeline, options: Options) -> Options:
    return replace(options, dayfirst={"day_first": True, "month_first": False}.get(line.order, options.dayfirst))


def _lengths(table: Table, cells: pd.Series, line: Timeline, options: Options) -> np.ndarray:
    size = unit_size(options.unit or unit_in_name(str(cells.name))) or line.size
    lengths, bare = parse_durations(cells, size, options.decimal, table.semicolons)
    if line.clock.seconds and bare.any() and not size:
        raise InputError(f"The numbers in {cells.name!r} have no unit. Set `unit`, such as {override('unit', 's')}")
    return lengths
