"""Shows from a sample of rows what the columns of a table hold, and how their times relate."""

import numpy as np
import pandas as pd

from dgst.logs.clock import DAY, HOUR
from dgst.logs.options import Options
from dgst.logs.roles.content import SAMPLE_ROWS, content, sample_rows
from dgst.logs.roles.names import ID_WORDS, may_be_length, meaning, stem
from dgst.logs.table import Table, is_text, key, words
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.numeric_times import DESCRIPTIONS, clock_numbers, dated_numbers, numeric_format
from dgst.logs.values.timeline import MOMENTS, looks_numeric
from dgst.logs.values.times import ORDERS, Times, parse_times

_OUT_OF_ORDER = 0.05  # rows in the wrong order for each in the right one, since real logs have errors
_ID_ROWS = 5000
_ID_DISTINCT_SHARE = 0.98  # below 1, since exports repeat a few rows
_SMALL_HOURS = 4 * HOUR  # few systems do nine tenths of their business before this time of day
_UNRELATED = 6 * HOUR  # two times of one visit are usually closer than this
_ENOUGH_CLOCKS = 5  # fewer could all lie in the small hours by chance


class Columns:
    """A sample of a table's columns, with what each holds and the roles given so far.

    Attributes:
        roles: The column behind each role so far. Whoever guesses adds to it.
        holds: What each column holds, in the words of ``content``.
        dates: For a column of clock times, its own column of dates.
    """

    def __init__(self, table: Table, roles: dict[str, str], options: Options) -> None:
        self.table = table
        self.roles = roles
        self.options = options
        self.sample = sample_rows(table.frame)
        self.holds = {name: content(table.frame[name], self.sample[name]) for name in table.columns}
        self._parsed: dict[str, Times] = {}
        if options.time_format and "%" in options.time_format:
            for name in self.holding("text", "number", "length"):
                if parse_times(table.frame[name].head(SAMPLE_ROWS), options.time_format).readable.any():
                    self.holds[name] = "moment"
        self._join_calendar()
        self._find_half_dated()
        self.dates = self._pair_dates()
        self._find_lengths()

    def free(self) -> list[str]:
        """Return the columns that have no role yet."""
        return [name for name in self.holds if name not in self.roles.values()]

    def holding(self, *kinds: str) -> list[str]:
        return [name for name in self.free() if self.holds[name] in kinds]

    def is_covariate(self, name: str) -> bool:
        return key(name) in map(key, self.options.covariate_names)

    def is_id(self, name: str) -> bool:
        parts = words(name)
        if not parts or parts[-1] not in ID_WORDS or self.holds[name] not in ("number", "text"):
            return False
        sample = self.table.frame[name].head(_ID_ROWS)
        return sample.nunique() >= _ID_DISTINCT_SHARE * len(sample)

    def numbers(self, name: str) -> np.ndarray:
        """Return a column's sample as numbers, with whichever decimal mark reads more of it."""
        marks = self.options.decimal or ".,"
        return min((parse_numbers(self.sample[name], mark) for mark in marks), key=lambda read: np.isnan(read).sum())

    def times(self, name: str) -> Times:
        """Return a column's sample as times. Plain numbers stay as they are."""
        if name not in self._parsed:
            self._parsed[name] = self._parse(name)
        return self._parsed[name]

    def seconds(self, name: str) -> np.ndarray:
        """Return a column's sample of times in seconds, in whichever day order reads more of it."""
        return self.times(name).best_wall

    def elapsed(self, first: str, second: str) -> np.ndarray:
        """Return the time from one column of times to another. A time of day is taken to come within a day."""
        if "clock" in (self.holds[first], self.holds[second]):
            return (self.seconds(second) - self.seconds(first)) % DAY
        spans = [self.times(second).under(order) - self.times(first).under(order) for order in ORDERS[:2]]
        return max(spans, key=lambda span: (span >= 0).sum())

    def precedes(self, first: str, second: str, clocks: bool = False) -> bool:
        """Whether one time comes before the other. Times of day do not show it, so for them ``clocks`` is returned."""
        if "clock" in (self.holds[first], self.holds[second]):
            return clocks
        spans = self.elapsed(first, second)
        return bool((spans > 0).any() and (spans < 0).sum() <= _OUT_OF_ORDER * (spans >= 0).sum())

    def is_half_dated(self, name: str) -> bool:
        """Whether some cells are times of day and others have a date too."""
        return self.holds[name] in ("clock", "moment") and self.times(name).mixture is not None

    def follows(self, clock: str, other: str) -> bool:
        """Whether a column like 00:38:10 is nearer to the times of ``other`` than to zero, as no length would be."""
        return self._has_am_or_pm(clock) or not _median(self.elapsed(other, clock)) > _median(self.seconds(clock))

    def comes_soon(self, clock: str, other: str) -> bool:
        return not _median(self.elapsed(other, clock)) > _UNRELATED

    def looks_like_length(self, clock: str, other: str) -> bool:
        """Whether a column's times of day would nearly all be in the small hours, and far from ``other``'s."""
        seconds = pd.Series(self.seconds(clock)).dropna()
        if len(seconds) < _ENOUGH_CLOCKS or not 0 < seconds.quantile(0.9) < _SMALL_HOURS or self._has_am_or_pm(clock):
            return False
        return _UNRELATED < _median(self.elapsed(other, clock)) < DAY - _UNRELATED

    def _parse(self, name: str) -> Times:
        cells = self.sample[name]
        if cells.dtype.kind == "m" and self.holds[name] == "number":
            return Times({"any": cells.dt.total_seconds().to_numpy(float)})
        if not looks_numeric(cells):
            return parse_times(cells)
        numbers = self.numbers(name)
        if self.holds[name] == "clock" and (clocks := clock_numbers(numbers)):
            return clocks
        form = numeric_format(name, numbers)
        is_dated = self.holds[name] != "number" and form in DESCRIPTIONS
        return dated_numbers(numbers, form) if is_dated else Times({"any": numbers})

    def _has_am_or_pm(self, name: str) -> bool:
        cells = self.sample[name]
        return is_text(cells) and bool(cells.str.contains(r"(?i)\d\s*[ap]\.?m\b").any())

    def _join_calendar(self) -> None:
        """Make the dates for clock times out of columns for year, month and day."""
        parts = {part: name for part in ("year", "month", "day") if (name := self.table.find(part))}
        if len(parts) == 3 and self.holding("clock") and not self.holding("date"):
            numbers = {part: parse_numbers(self.table.frame[name], ".") for part, name in parts.items()}
            name = "-".join(parts.values())
            self.table.frame[name] = pd.to_datetime(pd.DataFrame(numbers), errors="coerce")
            self.sample[name] = self.table.frame[name].loc[self.sample.index]
            self.holds[name] = content(self.table.frame[name], self.sample[name])

    def _find_half_dated(self) -> None:
        """Recognise a date and a clock as a pair, even if some rows have the whole moment in either."""
        timed = [name for name, holds in self.holds.items() if holds in ("clock", "moment", "date")]
        for date in timed:
            for clock in (name for name in timed if name != date and stem(name) == stem(date)):
                if self.holds[date] == "clock":
                    continue
                has_midnights = self.holds[date] == "date" or (self.seconds(date) % DAY == 0).any()
                if self.is_half_dated(clock) and has_midnights:
                    self.holds[date] = "date"
                    self.holds[clock] = "clock"
                elif self.holds[clock] == "clock" and np.mean(self.seconds(date) % DAY == 0) > 0.5:
                    self.holds[date] = "date"

    def _pair_dates(self) -> dict[str, str]:
        """Pair each column of clock times with its own column of dates: one named like it, or the one before it."""
        dates = [name for name, holds in self.holds.items() if holds == "date"]
        stems = {stem(date) for date in dates} - {""}
        for name, holds in self.holds.items():
            if holds == "number" and stem(name) in stems and "time" in key(name) and not self.options.time_format:
                self.holds[name] = "clock" if clock_numbers(parse_numbers(self.sample[name], ".")) else holds
        clocks = [name for name, holds in self.holds.items() if holds == "clock"]
        before = dict(zip(self.table.columns[1:], self.table.columns, strict=False))
        in_pairs = len(clocks) > 1 and all(before.get(clock) in dates for clock in clocks)
        paired = {clock: _date_of(clock, dates) or (before[clock] if in_pairs else None) for clock in clocks}
        return {clock: date for clock, date in paired.items() if date}

    def _find_lengths(self) -> None:
        """Tell lengths such as 00:38:10 from times of day, by comparing them with the likeliest arrival."""
        timed = [name for name, holds in self.holds.items() if holds in ("clock", "moment")]
        timed.sort(key=lambda name: (name != self.roles.get("arrival"), may_be_length(name), _order_in_visit(name)))
        for name in self.holding("clock"):
            others = [other for other in timed if other != name and self.holds[other] != "length"]
            if name in self.dates or not others:
                continue
            if may_be_length(name):
                is_length = not self.follows(name, others[0])
            else:
                is_length = meaning(name) not in ("arrival", "departure") and self.looks_like_length(name, others[0])
            if is_length:
                self.holds[name] = "length"


def _order_in_visit(name: str) -> int:
    role = meaning(name)
    return MOMENTS.index(role) if role in MOMENTS else len(MOMENTS)


def _median(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan


def _date_of(clock: str, dates: list[str]) -> str | None:
    """Return the date column named like this column of clock times, as "End Date" is like "End Time"."""
    alike = [date for date in dates if stem(date) == stem(clock)]
    alike = alike or [date for date in dates if meaning(date) == meaning(clock) is not None]
    return alike[0] if len(alike) == 1 else None
