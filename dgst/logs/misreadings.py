"""Warnings about readings that are valid but could well be wrong."""

import numpy as np
import pandas as pd

from dgst.logs.clock import DAY, HOUR
from dgst.logs.options import list_override, override
from dgst.logs.table import Table, cell_text, holds_any

_SAMPLE = 20_000
_ENOUGH_HOURS = 30  # fewer times could all lie between 1 and 12 by chance
_ENOUGH_MIDNIGHTS = 5  # fewer departures could all be at midnight by chance
_SWAPPED_RATIO = 9  # negative durations for each positive one; a few are only errors
_OPEN_MARKS = {
    ("censored", "is_censored", "is_open"): ["1", "True", "yes"],
    ("status", "state"): ["open", "running", "in progress", "ongoing"],
}


def warn_of_lost_times(table: Table, roles: dict[str, str], walls: dict[str, np.ndarray]) -> None:
    """Times of day that were lost in the export, in whole or in part."""
    clocks = {role: wall[:: len(wall) // _SAMPLE + 1] % DAY for role, wall in walls.items()}
    hours = pd.Series(np.concatenate(list(clocks.values())) // HOUR).dropna()
    if len(hours) >= _ENOUGH_HOURS and (hours.min(), hours.max()) == (1, 12):
        table.warn("The hours run from 1 to 12 only. If AM and PM were lost, export the times again.")
    ends = pd.Series(clocks.get("departure", []), dtype=float).dropna()
    if len(ends) >= _ENOUGH_MIDNIGHTS and not ends.any() and (clocks["arrival"] > 0).mean() > 0.5:
        table.warn(f"{roles['departure']!r} has no time of day, so each departure counts from the midnight before it.")


def warn_of_swapped_times(table: Table, roles: dict[str, str], duration: np.ndarray) -> None:
    """A bus departs before it arrives, and a book is checked out before it is checked in."""
    if "departure" in roles and (duration < 0).sum() > _SWAPPED_RATIO * (duration > 0).sum():
        swapped = f"{override('arrival', roles['departure'])} {override('departure', roles['arrival'])}"
        table.warn(f"If the two times are the other way round, add {swapped}")


def warn_of_placeholder(table: Table, name: str, rejected: np.ndarray) -> None:
    """One value in most of the ``rejected`` cells, such as Unknown or 9999-12-31, may stand for "not yet"."""
    counts = table.frame[name][rejected].value_counts()
    if len(counts) and counts.iloc[0] > max(1, rejected.sum() / 2):
        value = str(cell_text(counts.index[0])).strip()
        table.warn(f"If {value!r} in {name!r} means not yet, add {list_override('still_open', [value])}")


def warn_of_open_marks(table: Table, finished: np.ndarray) -> None:
    """Some exports give open rows their age so far, or zero, and mark them in another column."""
    rows = np.flatnonzero(finished)[-_SAMPLE:]
    for names, marks in _OPEN_MARKS.items():
        name = table.find(*names)
        if name and (marked := holds_any(table.frame[name].iloc[rows], marks)).any():
            table.warn(
                f"{name!r} marks some rows as open, such as {table.place(rows[marked.argmax()])}, but they have a "
                "duration and count as finished. Empty it to make them open."
            )


def warn_of_overlap(table: Table, arrival: np.ndarray, kept: np.ndarray) -> None:
    """Exports of overlapping periods. ``kept`` lists the rows in order of arrival."""
    if len(table.names) == 1:
        return
    shared = (np.diff(arrival[kept]) == 0) & (np.diff(table.files[kept]) != 0)
    rows = kept[np.isin(arrival[kept], arrival[kept[1:][shared]])][: 10 * _SAMPLE]
    cells = table.frame.iloc[rows]
    repeated = (
        cells.duplicated()
        & ~cells.set_index(table.files[rows]).reset_index(allow_duplicates=True).duplicated().to_numpy()
    )
    if repeated.any():
        place = table.place(rows[repeated.argmax()])
        table.warn(f"{repeated.sum():,} rows, such as {place}, are also in another file, and count twice.")
