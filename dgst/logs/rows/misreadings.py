"""Warns of readings that are valid but could well be wrong."""

import numpy as np
import pandas as pd

from dgst.logs.clock import DAY, HOUR, MINUTE
from dgst.logs.customers import Customers
from dgst.logs.options import list_override, override
from dgst.logs.table import Table, cell_text

_SAMPLE = 20_000
_ENOUGH_HOURS = 30  # fewer times could all lie between 1 and 12 by chance
_ENOUGH_MIDNIGHTS = 5  # fewer departures could all be at midnight by chance
_SWAPPED_RATIO = 9  # negative durations for each positive one; a few are only errors
_DECADES = 20 * 365 * DAY
_ENOUGH_ROWS = 10  # fewer durations could fall into a pattern by chance
_ENOUGH_EARLY = 20  # fewer of the first customers could all stay long by chance
_LONG_SILENCE = 3  # times the median stay, and times the longest gap between departures
_NEARLY_ALL = 0.95
_SHORTEST_INTERVAL = 5 * MINUTE  # that a report of counts would have


def warn_of_lost_times(table: Table, roles: dict[str, str], walls: dict[str, np.ndarray]) -> None:
    """Warn of times of day that were lost in the export, in whole or in part."""
    clocks = {role: wall[:: len(wall) // _SAMPLE + 1] % DAY for role, wall in walls.items()}
    hours = pd.Series(np.concatenate(list(clocks.values())) // HOUR).dropna()
    if len(hours) >= _ENOUGH_HOURS and (hours.min(), hours.max()) == (1, 12):
        table.warn("The hours run from 1 to 12 only. If AM and PM were lost, export the times again.")
    ends = pd.Series(clocks.get("departure", []), dtype=float).dropna()
    if len(ends) >= _ENOUGH_MIDNIGHTS and not ends.any() and (clocks["arrival"] > 0).mean() > 0.5:
        table.warn(f"{roles['departure']!r} has no time of day, so each departure counts from the midnight before it.")


def warn_of_swapped_times(table: Table, roles: dict[str, str], duration: np.ndarray) -> None:
    """Warn if most departures precede their arrivals, as a bus's do, or a book's that is checked out and then in."""
    if "departure" in roles and (duration < 0).sum() > _SWAPPED_RATIO * (duration > 0).sum():
        swapped = f"{override('arrival', roles['departure'])} {override('departure', roles['arrival'])}"
        table.warn(f"If the two times are the other way round, add {swapped}")


def warn_of_placeholder(table: Table, name: str, rejected: np.ndarray) -> None:
    """Warn that a value in most of the ``rejected`` cells, such as Unknown or 9999-12-31, may mean "not yet"."""
    counts = table.frame[name][rejected].value_counts()
    if len(counts) and counts.iloc[0] > max(1, rejected.sum() / 2):
        value = str(cell_text(counts.index[0])).strip()
        table.warn(f"If {value!r} in {name!r} means not yet, add {list_override('still_open', [value])}")


def warn_of_decades(table: Table, log: Customers) -> None:
    """Warn of lengths of decades, which may be Unix times or lengths in the wrong unit."""
    for part in ("duration", "wait"):
        if not log.clock.seconds or part not in log.rows or not (long := log.rows[part].to_numpy() > _DECADES).any():
            continue
        first = int(long.argmax())
        table.warn(
            f"The {part} lasts decades in {long.sum():,} rows, such as {table.place(log.rows.index[first])} "
            f"({log.clock.length(log.rows[part].iloc[first])}). Check the roles and the `unit`."
        )


def warn_of_choice_by_departure(table: Table, log: Customers) -> None:
    """Warn of an export such as "closed in May": for a long time at its start customers come, and none leaves."""
    if not log.has_durations or (is_done := ~log.is_open).sum() <= _ENOUGH_EARLY:
        return
    arrival = log.arrival[is_done]
    departure = log.departure[is_done]
    first = departure.min()
    silence = first - arrival[_ENOUGH_EARLY]
    if silence <= 0 or silence <= _LONG_SILENCE * np.median(departure - arrival):
        return
    if silence > _LONG_SILENCE * np.diff(np.sort(departure)).max():  # or it may be a weekend like any other
        table.warn(
            f"Nobody left before {log.clock.moment(first)}, though {(arrival < first).sum():,} customers had come. If "
            "the export holds only those who left within a period, demand seems to rise and stays seem to shrink. "
            "Export by the time of arrival instead."
        )


def warn_of_patterns(table: Table, log: Customers) -> None:
    """Warn of durations that the layout of the table explains, as no customer's would be."""
    rows = log.rows.iloc[:_SAMPLE].dropna(subset="duration")
    if len(rows) < _ENOUGH_ROWS:
        return
    arrival = rows["arrival"].to_numpy()
    duration = rows["duration"].to_numpy()
    gaps = np.diff(arrival)
    usual = float(np.median(duration))
    is_fixed = _nearly_all_equal(duration, usual)
    could_be_interval = log.clock.seconds and usual >= _SHORTEST_INTERVAL
    if not duration.any():
        table.warn("Every duration is zero. Check the roles: the two times may be those of one event.")
    elif is_fixed and could_be_interval and _nearly_all_equal(gaps[gaps > 0] % usual, 0):
        table.warn(
            f"Nearly every row lasts {log.clock.length(usual)} and begins on that grid. If the rows are intervals and "
            f"not customers, name the column that counts the arrivals: {override('count', 'COLUMN')}"
        )
    elif usual > 0 and (_nearly_all_equal(duration[:-1], gaps) or _nearly_all_equal(duration[1:], gaps)):
        table.warn(
            "Nearly every duration equals the gap between two arrivals. The rows may be intervals, changes of state, "
            "or services from their start, and not customers from their arrival."
        )
    elif "duration" in log.reading.roles and not log.clock.dated and _rises_with(duration, arrival):
        name = log.reading.roles["duration"]
        table.warn(f"{name!r} rises with the arrivals. If it is when they left, add {override('departure', name)}")


def _nearly_all_equal(values: np.ndarray, others: np.ndarray | float) -> bool:
    return len(values) > 0 and bool(np.isclose(values, others, rtol=1e-6, atol=1e-6).mean() >= _NEARLY_ALL)


def _rises_with(duration: np.ndarray, arrival: np.ndarray) -> bool:
    if (duration < arrival).any() or not np.ptp(arrival) or not np.ptp(duration):
        return False
    return bool(np.corrcoef(duration, arrival)[0, 1] > _NEARLY_ALL)


def warn_of_overlap(table: Table, arrival: np.ndarray, kept: np.ndarray) -> None:
    """Warn of rows repeated in exports of overlapping periods. ``kept`` lists the rows in order of arrival."""
    if len(table.names) == 1:
        return
    shared = (np.diff(arrival[kept]) == 0) & (np.diff(table.files[kept]) != 0)
    rows = kept[np.isin(arrival[kept], arrival[kept[1:][shared]])][: 10 * _SAMPLE]
    cells = table.frame.iloc[rows]
    with_files = cells.set_index(table.files[rows]).reset_index(allow_duplicates=True)
    repeated = cells.duplicated() & ~with_files.duplicated().to_numpy()
    if repeated.any():
        place = table.place(rows[repeated.argmax()])
        table.warn(f"{repeated.sum():,} rows, such as {place}, are also in another file, and count twice.")
