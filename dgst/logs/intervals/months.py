"""Recognises counts by month, quarter or year, which are too coarse to learn from."""

import numpy as np

from dgst.logs.clock import DAY
from dgst.logs.intervals.times import IntervalGrid
from dgst.logs.roles.content import content, sample_rows
from dgst.logs.table import Table, words

TOO_COARSE = (
    "Counts by month, or by a longer time, are too coarse to learn arrivals from. Export them by week, day, hour or "
    "less, or with a row for each customer."
)
_MONTH_WORDS = {"month", "monat", "mois", "mes"}
_FINER_WORDS = {"week", "day", "weekday", "hour", "time", "interval", "arrival"}
_SHORTEST_MONTH = 28 * DAY
_FEWEST_MONTHS = 3


def are_months(grid: IntervalGrid) -> bool:
    """Whether the intervals begin, or end, on the same day of different months."""
    starts = np.unique(grid.starts[~np.isnan(grid.starts)])
    if not grid.clock.dated or len(starts) < _FEWEST_MONTHS or np.diff(starts).min() < _SHORTEST_MONTH:
        return False
    days = (starts // DAY).astype("int64").astype("datetime64[D]")
    return any(len(np.unique(dates - dates.astype("datetime64[M]"))) == 1 for dates in (days, days + 1))


def names_months(table: Table) -> bool:
    """Whether a column such as "Month" holds labels like Jan 2024, and no other tells the time more finely."""
    parts = {word for name in table.columns for word in words(name)}
    if not parts & _MONTH_WORDS or any(set(words(name)) <= {*_FINER_WORDS, "of"} for name in table.columns):
        return False
    sample = sample_rows(table.frame)
    return not any(content(table.frame[name], sample[name]) in ("moment", "date") for name in table.columns)
