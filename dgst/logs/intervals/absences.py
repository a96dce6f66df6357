"""Judges whether the intervals that have no row were closed, empty, or missing from the export."""

import numpy as np
import pandas as pd

from dgst.logs.clock import DAY, Clock
from dgst.logs.customers import labelled
from dgst.logs.table import Table

_USUALLY_OPEN = 0.5  # an interval is one of the opening hours if this share of like days have a row for it
_SOMETIMES_OPEN = 0.25  # or this share of them, and most days of any kind
_NEVER_EMPTY = 5  # arrivals; where the lower quartile is as high, under 1% of the intervals would have none
_SATURDAY = 5
_THURSDAY = 3  # the weekday of day 0


def unknown_intervals(table: Table, rows: pd.DataFrame, clock: Clock, length: float) -> pd.DataFrame | None:
    """Return the ``start``, ``end`` and ``group`` of open intervals with no row that are too busy to have been empty.

    Args:
        rows: The ``start``, ``end``, ``arrivals`` and any ``group`` of each row of the report.
    """
    if not clock.dated or length > DAY or DAY % length:
        return None
    groups = labelled(rows["group"]) if "group" in rows else np.full(len(rows), "")
    parts = []
    closed: set[float] = set()
    for name, group_rows in rows.groupby(groups, observed=True):
        counts = _by_day_and_time(group_rows, clock)
        closed |= _absent_days(counts)
        parts.append(_absent_intervals(counts, group_rows, clock, length).assign(group=name))
    if closed:
        first = pd.Timestamp(min(closed) * DAY, unit="s")
        table.warn(
            f"{len(closed):,} days that are usually open, such as {first:%Y-%m-%d}, have no row and count as closed."
        )
    absent = pd.concat(parts, ignore_index=True).sort_values("start")
    unknown = absent[absent["is_busy"]]
    if len(quiet := absent[~absent["is_busy"]]):
        table.note(
            f"{len(quiet):,} open intervals, such as {clock.moment(quiet['start'].iloc[0])}, have no row. They count "
            "as empty, since the report is near zero at such times."
        )
    if unknown.empty:
        return None
    table.warn(
        f"{len(unknown):,} open intervals, such as {clock.moment(unknown['start'].iloc[0])}, have no row. Their demand "
        "is taken as unknown, since the report is never near zero at such times. If nobody came, add rows with 0."
    )
    return unknown.assign(end=unknown["start"] + length)[["start", "end", "group"]].reset_index(drop=True)


def _by_day_and_time(rows: pd.DataFrame, clock: Clock) -> pd.DataFrame:
    """Tabulate arrivals by day and time of day, for the days that have any row, with NaN for no row."""
    days, times = np.divmod(clock.wall(rows["start"].to_numpy()).round(3), DAY)
    return rows["arrivals"].groupby([days, times]).sum().unstack().astype(float)


def _weekdays(days: np.ndarray) -> np.ndarray:
    return (days.astype(int) + _THURSDAY) % 7


def _absent_days(counts: pd.DataFrame) -> set[float]:
    """Return the whole days that have no row, on weekdays that mostly have some."""
    days = np.arange(counts.index[0], counts.index[-1] + 1)
    has_rows = pd.Series(np.isin(days, counts.index))
    is_usual = has_rows.groupby(_weekdays(days)).transform("mean") > _USUALLY_OPEN
    return set(days[(is_usual & ~has_rows).to_numpy()])


def _absent_intervals(counts: pd.DataFrame, rows: pd.DataFrame, clock: Clock, length: float) -> pd.DataFrame:
    """Return the ``start`` of each interval that like days have and its own lacks, and if it ``is_busy`` on those."""
    weekdays = _weekdays(counts.index.to_numpy())
    is_absent = counts.isna().to_numpy(copy=True)
    is_busy = np.zeros_like(is_absent)
    is_usual = counts.notna().mean().to_numpy() >= _USUALLY_OPEN
    for weekday in np.unique(weekdays):
        on_weekday = weekdays == weekday
        # A working day that the report has only once is compared with the other working days.
        alike = counts[on_weekday if on_weekday.sum() > 1 or weekday >= _SATURDAY else weekdays < _SATURDAY]
        share = alike.notna().mean().to_numpy()
        is_absent[on_weekday] &= (share >= _USUALLY_OPEN) | ((share >= _SOMETIMES_OPEN) & is_usual)
        is_busy[on_weekday] = (alike.quantile(0.25) >= _NEVER_EMPTY).to_numpy()
    days, times = np.nonzero(is_absent)
    walls = counts.index.to_numpy()[days] * DAY + counts.columns.to_numpy()[times]
    starts = clock.from_wall(walls)[0] if clock.timezone and len(walls) else walls
    # A longer row may cover the interval, and so does the next hour when clocks go forward.
    rows = rows.sort_values("start")
    before = np.searchsorted(rows["start"].to_numpy(), starts + length, "left") - 1
    ends = np.maximum.accumulate(rows["end"].to_numpy())
    is_gap = (before >= 0) & (ends[before] <= starts) & (starts < ends[-1])
    return pd.DataFrame({"start": starts, "is_busy": is_busy[days, times]})[is_gap]
