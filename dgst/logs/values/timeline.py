"""Puts the time columns of a table on one clock: day order, dates for bare clock times, and time zones."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import DAY, HOUR, Clock
from dgst.logs.options import Options, override
from dgst.logs.roles.names import meaning
from dgst.logs.rows.misreadings import warn_of_lost_times
from dgst.logs.table import Table, as_text, from_frame, is_missing, is_text
from dgst.logs.values.durations import parse_durations, unit_in_name, unit_size
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.numeric_times import (
    DESCRIPTIONS,
    EXCEL_2050,
    NUMERIC_FORMATS,
    ambiguous_numbers,
    clock_numbers,
    dated_numbers,
    numeric_format,
    refuse_digits,
)
from dgst.logs.values.offsets import clock_of_offsets
from dgst.logs.values.times import Times, parse_times

MOMENTS = ("arrival", "start", "departure")
_EXAMPLES = {True: "a date and time such as 2024-05-31 18:00", False: "a number, like the log's times"}
_FIRST_YYMMDD = 101  # 1 January 2000
_YYMMDD_1969 = 690_000  # two-digit years from 69 on are in the 1900s, as in strptime
_BLANK_DATES_SHARE = 0.3  # fewer blanks are missing dates, not repeats of the one above
_MIXED_ORDERS = 0.02  # dates in the rarer order for each in the commoner; fewer are typing errors
_NUMERIC_SAMPLE = 2000
_DAYS_MATTER = 1.5 * DAY  # a shorter log is forecast without a calendar


class Timeline:
    """The time columns of a table on one ``clock``: ``seconds[role]`` holds each, with NaN where it has no reading.

    Args:
        clock: That of a log that has already been read, to put these times on.
    """

    def __init__(self, table: Table, roles: dict[str, str], options: Options, clock: Clock | None = None) -> None:
        self.earlier_offsets = clock.earlier_offsets if clock else ()
        self.table = table
        self.roles = roles
        self.options = options
        self.size: float | None = None
        self.order = "any"
        self.form = ""  # which of NUMERIC_FORMATS the arrivals are in, if any
        if options.time_format and "%" not in options.time_format and options.time_format not in NUMERIC_FORMATS:
            known = ", ".join(NUMERIC_FORMATS)
            raise InputError(
                f"`time_format` must be a strptime pattern or one of {known}; found {options.time_format!r}."
            )
        columns = {role: self._column(role) for role in roles if role in MOMENTS or role.endswith("date")}
        numbers = {role: values for role, values in columns.items() if isinstance(values, np.ndarray)}
        times = {role: values for role, values in columns.items() if isinstance(values, Times)}
        if "arrival" in numbers and "date" in roles:
            raise InputError(
                f"Beside the dates in {roles['date']!r}, {roles['arrival']!r} must hold times of day such as 14:05. "
                f"If it is a running clock that needs no dates, add {override('time_format', 'number')}"
            )
        if "arrival" in numbers and not any(column.readable.any() for column in times.values()):
            self._set_undated(numbers | {role: column.under("day_first") for role, column in times.items()})
        elif numbers:
            role = next(iter(numbers))
            raise InputError(
                f"The column {roles[role]!r} holds plain numbers, but other time columns hold dates, so it cannot be "
                f"`{role}`. Name another column, or use it as `duration` or `wait` with a `unit`."
            )
        else:
            self._set_dated(times)

    def moment(self, name: str, value: Any) -> float:
        """Convert an argument such as ``until`` to a time on this clock."""
        cell = as_text([value])
        number = parse_numbers(cell, ".")
        if not self.clock.dated:
            seconds = number * (self.size or 1.0)
        else:
            form = numeric_format(name, number)
            times = dated_numbers(number, form) if form in DESCRIPTIONS else parse_times(cell)
            order = self.order
            if order == "any":
                order = self._day_order({name: times}, lambda order: [times.under(order), np.zeros(1)], str(value))
            seconds = self.instants(times, order) + (np.nan if times.clock_only else 0)
        if np.isnan(seconds[0]):
            raise InputError(f"`{name}` must be {_EXAMPLES[self.clock.dated]}; found {value!r}.")
        return float(seconds[0])

    def instants(self, times: Times, order: str) -> np.ndarray:
        wall = times.under(order)
        if not self.clock.timezone:
            return wall
        return np.where(np.isnan(times.offset), self.clock.from_wall(wall)[0], wall - times.offset)

    def lengths(self, cells: pd.Series) -> np.ndarray:
        """Parse a column of durations or waits in the unit of this timeline."""
        size = unit_size(self.options.unit or unit_in_name(str(cells.name))) or self.size
        lengths, bare = parse_durations(cells, size, self.options.decimal, self.table.semicolons)
        if self.clock.seconds and bare.any() and not size:
            raise InputError(f"The numbers in {cells.name!r} have no unit. Set `unit`, such as {override('unit', 's')}")
        return lengths

    def options_with_day_order(self) -> Options:
        """Return options that read further columns in the order of day and month that was settled here."""
        dayfirst = {"day_first": True, "month_first": False}.get(self.order, self.options.dayfirst)
        return replace(self.options, dayfirst=dayfirst)

    def _column(self, role: str) -> Times | np.ndarray:
        """Parse the column of a role: into ``Times``, or into an array if it is a running clock with no dates."""
        name = self.roles[role]
        column = self.table.frame[name]
        form = self.options.time_format
        if role == "arrival" and meaning(name) == "gap":
            return self._add_up(column)
        if role == "date":
            column = self._fill_down(column)
        if form and "%" in form:
            return parse_times(column, form if (role == "date") == ("date" in self.roles) else None)
        if column.dtype.kind == self.table.frame[self.roles["arrival"]].dtype.kind == "m" and "date" not in self.roles:
            self.size = 1.0
            return column.dt.total_seconds().to_numpy(float)
        if column.dtype.kind in "mM" or not looks_numeric(column):
            return parse_times(column)
        return self._numeric_column(role, column)

    def _numeric_column(self, role: str, column: pd.Series) -> Times | np.ndarray:
        """Read numbers as the dates or times of day that they encode, or return them as a running clock."""
        name = self.roles[role]
        options = self.options
        form = options.time_format
        numbers = parse_numbers(column, options.decimal, self.table.semicolons)
        if role.endswith("date") and _are_yymmdd(numbers):
            self.table.note(f"The dates in {name!r} were read as YYMMDD.")
            return dated_numbers(numbers + np.where(numbers >= _YYMMDD_1969, 19e6, 20e6), "digits")
        beside_date = role in MOMENTS and bool({"date", f"{role}_date"} & set(self.roles))
        if beside_date and not form and (clocks := clock_numbers(numbers)):
            self.table.note(f"The numbers in {name!r} were read as times of day.")
            return clocks
        form = form or numeric_format(name, numbers, options.unit is not None)
        if form == "ambiguous" and role != "arrival" and role in MOMENTS:
            form = self.form or "excel"
        if form == "ambiguous":
            raise ambiguous_numbers(name)
        if role == "arrival":
            self.form = form
            is_explained = options.time_format or "date" in self.roles or options.unit or unit_in_name(name)
            if form in ("number", "epoch_s") and not is_explained:
                refuse_digits(name, numbers, form)
        if form == "number" or (role in MOMENTS and self.form == "number"):
            return numbers
        if is_text(column) and column.head(100).str.fullmatch(r"\d[.,]\d{1,5}E\+\d\d").mean() > 0.5:
            raise InputError(
                f"A spreadsheet has rounded the times in {name!r} to numbers such as {column.iloc[0]}. Export it again."
            )
        if column.dtype == np.float32:
            self.table.warn(f"{name!r} is float32, which holds such times only to a few minutes.")
        self.table.note(f"The numbers in {name!r} were read as {DESCRIPTIONS[form]}.")
        return dated_numbers(numbers, form)

    def _add_up(self, column: pd.Series) -> np.ndarray:
        gaps, bare = parse_durations(column, None, self.options.decimal, self.table.semicolons)
        self.table.note(
            f"{column.name!r} holds the gaps between arrivals, which were added up in the order of the rows."
        )
        self.size = None if bare.any() else 1.0
        self.form = "number"
        return pd.Series(gaps).mask(gaps < 0).cumsum().to_numpy()

    def _fill_down(self, dates: pd.Series) -> pd.Series:
        """Fill blank dates from above, since sheets kept by hand give each date once, or in a merged cell."""
        blank = is_missing(dates)
        if blank[0] or blank.mean() < _BLANK_DATES_SHARE or dates[~blank].duplicated().any():
            return dates
        self.table.warn(f"{blank.sum():,} rows with no {dates.name!r} were given that of the row above.")
        return dates.mask(blank).ffill()

    def _set_undated(self, numbers: dict[str, np.ndarray]) -> None:
        name = self.roles["arrival"]
        if self.size:
            self.seconds = numbers
            self.clock = Clock(seconds=True)
            return
        unit = unit_in_name(name) or self.options.unit
        self.size = unit_size(unit)
        if self.size and not self.options.unit:
            self.table.note(f"The unit of the times, {unit}, was taken from the name {name!r}.")
        sizes = {role: self.size and (unit_size(unit_in_name(self.roles[role])) or self.size) for role in numbers}
        self.seconds = {role: values * (sizes[role] or 1.0) for role, values in numbers.items()}
        self.clock = Clock(seconds=self.size is not None)

    def _set_dated(self, times: dict[str, Times]) -> None:
        for note in (note for column in times.values() for note in column.notes):
            self.table.note(note)
        if times["arrival"].clock_only and "date" not in times:
            if any(not column.clock_only and column.readable.any() for column in times.values()):
                raise InputError(f"{self.roles['arrival']!r} has times of day but no dates. Name the `date` column.")
            self.table.warn("The times have no date, so all arrivals were taken to fall on one day.")
            self.seconds = self._walls(times, "any")
            self.clock = Clock(seconds=True)
            return
        if "date" in times and times["date"].clock_only:
            raise InputError(f"The `date` column {self.roles['date']!r} has times of day, not dates.")
        self.order = self._day_order(times, lambda order: list(self._walls(times, order).values()), None)
        walls = self._walls(times, self.order)
        warn_of_lost_times(self.table, self.roles, walls)
        self._localise(walls, times)

    def _walls(self, times: dict[str, Times], order: str) -> dict[str, np.ndarray]:
        """Return each role's wall-clock seconds under a day order, with a date for every bare time of day."""
        walls: dict[str, np.ndarray] = {}
        for role in (role for role in MOMENTS if role in times):
            wall = times[role].under(order)
            date = times.get("date" if role == "arrival" else f"{role}_date")
            mixture = times[role].mixture
            if date and (times[role].clock_only or mixture):
                joined = date.under(order) // DAY * DAY + times[role].time_of_day(order)
                wall = joined if times[role].clock_only else np.where(np.isnan(wall), joined, wall)
            elif times[role].clock_only and walls:
                # The first such time after the one before it. A little earlier is an error, not a day-long stay.
                before = np.fmax.reduce(list(walls.values()))
                midnight = walls["arrival"] - times["arrival"].time_of_day(order)
                wall = np.where(wall >= DAY, midnight + wall, before + (wall - before + HOUR) % DAY - HOUR)
                if mixture and ("date" in times or not times["arrival"].clock_only):
                    wall = np.where(np.isnan(wall), mixture.under(order), wall)
            walls[role] = wall
        return walls

    def _day_order(self, times: dict[str, Times], read: Callable[[str], list[np.ndarray]], example: str | None) -> str:
        """Settle the order of day, month and year. ``read`` gives the times that an order would lead to."""
        dated = {
            role: column.mixture if column.clock_only and column.mixture else column for role, column in times.items()
        }
        ambiguous = {role: column for role, column in dated.items() if "any" not in column.wall}
        if not ambiguous:
            return "any"
        if self.options.dayfirst is not None:
            return "day_first" if self.options.dayfirst else "month_first"
        day, month, year = (
            np.concatenate([column.wall[order] for column in ambiguous.values()])
            for order in ("day_first", "month_first", "year_first")
        )
        has_day = ~np.isnan(day)
        has_month = ~np.isnan(month)
        has_year = ~np.isnan(year)
        # 22-01-15 also reads as 22 January 2015, but then a month of rows is scattered over decades.
        if has_year.sum() >= max(has_day.sum(), has_month.sum(), 1):
            spans = [np.ptp(wall[~np.isnan(wall)]) for wall in (day, month) if not np.isnan(wall).all()]
            if not spans or min(spans) > max(5 * np.ptp(year[has_year]), 300 * DAY):
                self.table.note("Dates were read as year, month, day.")
                return "year_first"
        only_day = int((has_day & ~has_month).sum())
        only_month = int((has_month & ~has_day).sum())
        name = self.roles.get(next(iter(ambiguous)), next(iter(ambiguous)))
        mend = f"Set `dayfirst`: {override('dayfirst', 'true')} or {override('dayfirst', 'false')}"
        if min(only_day, only_month) > _MIXED_ORDERS * max(only_day, only_month):
            raise InputError(
                f"The dates in {name!r} mix two orders: {only_day:,} can only be day first and {only_month:,} only "
                f"month first. Export them in one form. {mend} sets the others aside."
            )
        if only_day or only_month:
            self.table.note(
                f"Dates were read {'day' if only_day > only_month else 'month'} first, the order that fits."
            )
            return "day_first" if only_day > only_month else "month_first"
        # Both orders fit. The choice is harmless only if it shifts every time by the same amount.
        shift = np.concatenate(read("day_first")) - np.concatenate(read("month_first"))
        if np.nanmax(shift, initial=-np.inf) > np.nanmin(shift, initial=np.inf):
            if example is None:
                wall = next(iter(ambiguous.values())).wall
                row = int(np.argmax(np.abs(np.nan_to_num(wall["day_first"] - wall["month_first"])) > 0))
                example = f"{self.table.frame[name].iloc[row]}, {self.table.place(row)},"
            raise InputError(f"In {name!r}, the date {example} could be day first or month first. {mend}")
        dotted = name in self.table.frame and bool(self.table.frame[name].head(100).str.match(r"\s*\d+\.").any())
        if np.nanmax(np.abs(shift), initial=0):
            self.table.note(
                f"Dates were read {'day' if dotted else 'month'} first. The other order would change no duration or "
                "gap, only the calendar date; `dayfirst` sets it."
            )
        return "day_first" if dotted else "month_first"

    def _localise(self, walls: dict[str, np.ndarray], times: dict[str, Times]) -> None:
        """Choose the time zone of ``clock``, and convert the wall-clock times to ``seconds`` on it."""
        offsets = {role: np.broadcast_to(times[role].offset, wall.shape) for role, wall in walls.items()}
        naive = {role: np.isnan(offsets[role]) & ~np.isnan(wall) for role, wall in walls.items()}
        aware = [role for role, wall in walls.items() if (~naive[role] & ~np.isnan(wall)).any()]
        zone = self.options.timezone
        self.clock = Clock(True, zone, True, self.earlier_offsets)
        if aware and zone is None:
            if mixed := [role for role in walls if naive[role].any()]:
                raise InputError(
                    f"Some times carry an offset from UTC, but {self.table.place(int(naive[mixed[0]].argmax()))} of "
                    f"{self.roles[mixed[0]]!r} has none. Say which zone it is in with `timezone`, such as "
                    f"{override('timezone', 'UTC')}"
                )
            first = aware[0]
            named = times[first].zone
            self.clock = (
                Clock(True, named, True) if named else clock_of_offsets(self.table, walls[first], offsets[first])
            )
            if self.clock.is_utc and np.nanmax(walls[first]) - np.nanmin(walls[first]) > _DAYS_MATTER:
                self.table.note(
                    "The times are in UTC, and so are days, weekdays and holidays. If customers live by another clock, "
                    f"name its `timezone`, such as {override('timezone', 'America/Chicago')}"
                )
        self.seconds = walls
        if self.clock.timezone is None:
            return
        early = {}
        late = {}
        for role, wall in walls.items():
            local = self.clock.from_wall(wall) if naive[role].any() else (wall, wall)
            early[role], late[role] = (np.where(naive[role], reading, wall - offsets[role]) for reading in local)
        # When clocks go back an hour comes twice. Take the reading that gives the shortest stay that is possible.
        last = list(walls)[-1]
        only_after = (early[last] == late[last]) & (late["arrival"] <= early[last]) & (last != "arrival")
        self.seconds = {"arrival": np.where(only_after, late["arrival"], early["arrival"])}
        for role in list(walls)[1:]:
            before = np.fmax.reduce(list(self.seconds.values()))
            self.seconds[role] = np.where(early[role] < before, late[role], early[role])
        if twice := int(np.logical_or.reduce([early[role] < late[role] for role in walls]).sum()):
            self.table.note(f"{twice:,} rows fall in an hour that came twice. Each got its shortest possible duration.")


def _are_yymmdd(numbers: np.ndarray) -> bool:
    return np.nanmin(numbers) >= _FIRST_YYMMDD and np.nanmedian(numbers) > EXCEL_2050 > np.nanmax(numbers) / 20


def moment_of(name: str, value: Any, clock: Clock) -> float:
    """Convert an argument such as ``start`` to a time on the clock of a log that has already been read."""
    table = Table(pd.DataFrame({name: as_text([value])}), np.ones(1, int), [f"`{name}`"])
    options = Options(timezone=clock.timezone, time_format=None if clock.dated else "number")
    timeline = Timeline(table, {"arrival": name}, options, clock)
    if timeline.clock.dated != clock.dated or np.isnan(timeline.seconds["arrival"][0]):
        raise InputError(f"`{name}` must be {_EXAMPLES[clock.dated]}; found {value!r}.")
    return float(timeline.seconds["arrival"][0])


def moments_of(name: str, values: Any, clock: Clock) -> np.ndarray:
    """Convert an argument with one time or many to an array of times on the clock of a log."""
    column = pd.Series(values if pd.api.types.is_list_like(values) else [values]).reset_index(drop=True)
    if column.empty:
        return np.empty(0)
    options = Options(timezone=clock.timezone, time_format=None if clock.dated else "number")
    timeline = Timeline(from_frame(column.to_frame(name), f"`{name}`"), {"arrival": name}, options, clock)
    moments = timeline.seconds["arrival"]
    if timeline.clock.dated != clock.dated or np.isnan(moments).any():
        wrong = column[np.isnan(moments).argmax()]
        raise InputError(f"Each of `{name}` must be {_EXAMPLES[clock.dated]}; found {wrong!r}.")
    return moments


def looks_numeric(column: pd.Series) -> bool:
    if not is_text(column):
        return column.dtype.kind in "iuf" and bool(column.notna().any())
    sample = column.iloc[:: len(column) // _NUMERIC_SAMPLE + 1]
    sample = sample[~is_missing(sample)]
    if not len(sample):
        sample = column[~is_missing(column)].head(_NUMERIC_SAMPLE)
    numeric = ~np.isnan(parse_numbers(sample, ".")) | ~np.isnan(parse_numbers(sample, ","))
    return bool(len(sample)) and numeric.mean() > 0.5
