"""Parses the times of visits, whichever shape their table had."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dgst.logs.clock import Clock
from dgst.logs.example import VisitShape
from dgst.logs.options import Options
from dgst.logs.table import Table, as_text, holds_any, is_missing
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
    table.places = table.places[rows]
    table.files = table.files[rows]


def alike(columns: list[pd.Series]) -> list[pd.Series]:
    """Convert columns to one type, so that their cells can stand in one column."""
    filled = [column for column in columns if not is_missing(column).all()] or columns
    if len({"number" if column.dtype.kind in "iuf" else str(column.dtype) for column in filled}) > 1:
        return [as_text(column).set_axis(column.index).rename(column.name) for column in columns]
    blank = filled[0].iloc[:0]
    return [blank.reindex(cells.index).rename(cells.name) if is_missing(cells).all() else cells for cells in columns]


def first_given(columns: list[pd.Series]) -> pd.Series:
    """Return the first cell of each row that is not empty, under the name of the first column."""
    merged, *others = alike(columns)
    for other in others:
        merged = merged.mask(is_missing(merged), other)
    return merged


def parse_stamps(
    table: Table, cells: dict[str, pd.Series], options: Options, anchor: pd.Series | None = None
) -> tuple[dict[str, np.ndarray], np.ndarray, Clock]:
    """Parse the cells of visits into the ``times``, ``unreadable`` and ``clock`` of ``Stamped``.

    Args:
        cells: For some of the roles of times and lengths, and any ``date``.
        anchor: A time no later than the others of its row, which a bare time of day follows. By default their first.
    """
    cells = {
        role: column if role in ("arrival", "date") else column.mask(holds_any(column, options.still_open or []))
        for role, column in cells.items()
    }
    anchor = first_given([cells[role] for role in MOMENTS if role in cells]) if anchor is None else anchor
    times = {role: np.full(len(anchor), np.nan) for role in MOMENTS}
    timeline = _timeline(table, anchor, {role: cells[role] for role in cells.keys() & {"date", *MOMENTS[1:]}}, options)
    times |= {role: timeline.seconds[role] for role in MOMENTS[1:] if role in cells}
    if "arrival" in cells:
        arrival_cells = {"start": cells["arrival"]} | ({"date": cells["date"]} if "date" in cells else {})
        times["arrival"] = _timeline(table, anchor, arrival_cells, timeline.options_with_day_order()).seconds["start"]
    parsed = times | {role: timeline.lengths(cells[role]) for role in cells.keys() & {"wait", "duration"}}
    unreadable = np.any([np.isnan(parsed[role]) & ~is_missing(cells[role]) for role in cells if role != "date"], 0)
    if "start" not in cells:
        times["start"] = times["arrival"] + parsed.get("wait", 0)
    if "duration" in cells:
        times["departure"] = times["start"] + parsed["duration"]
    return times, unreadable, timeline.clock


def _timeline(table: Table, anchor: pd.Series, cells: dict[str, pd.Series], options: Options) -> Timeline:
    """Put cells on a timeline. Each column keeps its name, which may tell its unit; a clashing anchor gets a mark."""
    anchor = (
        anchor.rename(f"{anchor.name}*") if any(column.name == anchor.name for column in cells.values()) else anchor
    )
    columns = {"arrival": anchor} | dict(sorted(cells.items()))
    time_table = replace(table, frame=pd.concat(columns.values(), axis=1), notes={})
    timeline = Timeline(time_table, {role: str(column.name) for role, column in columns.items()}, options)
    table.notes |= {note.replace("*'", "'"): warns for note, warns in time_table.notes.items()}
    return timeline
