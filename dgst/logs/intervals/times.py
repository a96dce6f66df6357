"""Finds when each interval of a report begins, and how long it lasts."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import DAY, MINUTE, Clock
from dgst.logs.intervals.names import count_kind, is_measure, names_interval
from dgst.logs.options import Options, override
from dgst.logs.roles.content import content, sample_rows
from dgst.logs.roles.names import meaning
from dgst.logs.table import Table, as_text, is_text, key, words
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.timeline import Timeline
from dgst.utils.text import TEXT

_CLOCK = r"(\d{1,2})(?:[:.h]?(\d\d))?(?::\d\d(?:\.0+)?)?\s*([ap]m)?"
_DASH = r"\s*(?:[-–—~]|to|bis)\s*"
_CLOCK_RANGE = re.compile(rf"(?:(.*\d{{2}}),?[ T]+)??{_CLOCK}{_DASH}{_CLOCK}", re.IGNORECASE)
_MOMENT_RANGE = re.compile(r"(.{6,}\d:\d\d\S*(?: [ap]m)?)(?:\s+(?:[-–—]|to)\s+|/)(.{6,}\d:\d\d.*)", re.IGNORECASE)
_WITH_OFFSET = re.compile(r".{6,}\d:\d\d(:\d\d)?\S*\s?-\d\d:?\d\d")
_OFFSETS_IN_A_ZONE = 2  # in summer and in winter
_MOST = 0.9  # of cells or of gaps, since reports have totals rows and odd intervals
_RARE_GAP = 0.02  # a gap as rare as this comes from an odd row
_TIME_KEYS = ("time", "t", "timestamp", "minute", "day", "uhrzeit", "zeit", "heure", "hora")


@dataclass
class IntervalGrid:
    """The intervals of a report, one for each row.

    Args:
        starts: As the wall clock shows them; NaN where unreadable.
        moments: The starts as times on ``clock``.
        lengths: What the column of ends gives, if there is one.
        step: The distance between neighbouring starts, or NaN if they keep to none.
        density: The share of the gaps between distinct starts that are one step.
    """

    clock: Clock
    starts: np.ndarray
    moments: np.ndarray
    lengths: np.ndarray | None
    step: float
    density: float

    @property
    def length(self) -> float:
        """The length that most intervals have."""
        return self.step if self.lengths is None else float(pd.Series(self.lengths).mode().min())


def time_roles(table: Table, options: Options) -> dict[str, str]:
    """Return the columns of ``arrival``, ``date``, ``departure`` and ``departure_date``, if any column holds times.

    Labels such as 08:00-08:30 and bare hours are rewritten in ``table`` as clocks.
    """
    _join_parts(table)
    given = {role: getattr(options, role) for role in ("arrival", "date", "departure")}
    roles = {role: table.require(name, role) for role, name in given.items() if name}
    taken = {table.find(name) for name in (options.count, options.duration, options.group) if name}
    free = [name for name in table.columns if name not in taken and not is_measure(name)]
    for name in [roles["arrival"]] if "arrival" in roles else free:
        if end := _split_ranges(table, name):
            roles |= {"arrival": name, "departure": end}
            break
    sample = sample_rows(table.frame)
    holds = {name: content(table.frame[name], sample[name]) for name in dict.fromkeys([*free, *roles.values()])}
    timed = [name for name in free if holds[name] in ("moment", "date", "clock") and meaning(name) != "decoy"]
    ends = [name for name in timed if meaning(name) == "departure"]
    dates = [name for name in timed if holds[name] == "date"]
    if "arrival" not in roles:
        starts = [name for name in timed if name not in ends] or ends
        unread = [name for name in free if name not in timed and _may_be_time(name)]
        if not (arrival := _start_column(table, starts, dates, unread)):
            return {}
        roles["arrival"] = arrival
    arrival = roles["arrival"]
    if holds[arrival] not in ("moment", "date") and dates:
        roles.setdefault("date", next((name for name in dates if name not in ends), dates[0]))
    if holds[arrival] == "number" and "date" in roles:
        _hours_to_clocks(table, arrival)
    ends = [name for name in ends if name not in roles.values()]
    alike = [name for name in ends if name not in dates or arrival in dates]
    if alike and "departure" not in roles:
        roles["departure"] = alike[0]
        if holds[alike[0]] == "clock" and (end_dates := [name for name in ends if name in dates]):
            roles["departure_date"] = end_dates[0]
    return roles


def _join_parts(table: Table) -> None:
    """Make one column of a year, a month and a day, and one of the three cells 8:00, - and 8:30AM."""
    frame = table.frame
    parts = {part: name for part in ("year", "month", "day") if (name := table.find(part))}
    if len(parts) == 3 and not table.find("date"):
        numbers = pd.DataFrame({part: parse_numbers(frame[name], ".") for part, name in parts.items()})
        frame["-".join(parts.values())] = pd.to_datetime(numbers, errors="coerce")
    for start, dash, end in zip(table.columns, table.columns[1:], table.columns[2:], strict=False):
        if all(is_text(frame[name]) for name in (start, dash, end)) and frame[dash].str.strip().eq("-").all():
            labels = frame[start].str.strip() + "-" + frame[end].str.strip()
            if labels.str.fullmatch(r"\d+:\d\d-\d+:\d\d ?[APap]?[Mm]?").all():
                table.frame = frame.assign(**{start: labels}).drop(columns=[dash, end])
                return


def _may_be_time(name: str) -> bool:
    is_named = names_interval(name) or key(name) in _TIME_KEYS or meaning(name) in ("arrival", "start")
    return is_named and not count_kind(name)


def _start_column(table: Table, starts: list[str], dates: list[str], unread: list[str]) -> str | None:
    """Return the finest column of times. Beside a date, one named for the interval must not be passed over."""
    varied = [name for name in [*starts, *unread] if table.frame[name].nunique() > 1]
    fine = [name for name in starts if name in varied and name not in dates]
    days = [name for name in starts if name in varied and name in dates]
    slots = [name for name in unread if name in varied]
    if days and not table.frame[days[0]].duplicated().any():
        slots = []
    slots = [name for name in slots if key(name) != "day" or not dates]
    choices = fine or slots or days or starts
    choices = [name for name in choices if names_interval(name) or meaning(name) == "start"] or choices
    choices = [name for name in choices if not {"utc", "gmt"} & set(words(name))] or choices
    if len(choices) > 1:
        start = f"Cannot tell which column of {table.source} is the start of each interval. Add one of:"
        raise InputError("\n  ".join([start, *(override("arrival", name) for name in choices)]))
    return choices[0] if choices else None


def _split_ranges(table: Table, name: str) -> str | None:
    """Split labels such as 08:00-08:30, if the column has them: keep the starts, and return a new column of ends."""
    column = table.frame[name]
    if not is_text(column):
        return None
    sample = sample_rows(column).dropna().str.strip().str[:100]
    sample = sample[sample != ""]
    if not len(sample) or sample.map(_range).notna().mean() < 0.5:
        return None
    if not _may_be_time(name) and not sample.str.contains(":").any():
        return None
    if sample.str.fullmatch(_WITH_OFFSET.pattern).all() and sample.str[-5:].nunique() <= _OFFSETS_IN_A_ZONE:
        return None
    ranges = {text: _range(text.strip()[:100]) or (text, None) for text in column.dropna().unique()}
    end = f"end of {name}"
    table.frame[name] = column.map({text: pair[0] for text, pair in ranges.items()}).astype(TEXT)
    table.frame[end] = column.map({text: pair[1] for text, pair in ranges.items()}).astype(TEXT)
    return end


def _range(text: str) -> tuple[str, str] | None:
    if moments := _MOMENT_RANGE.fullmatch(text):
        return moments[1], moments[2]
    if not (clocks := _CLOCK_RANGE.fullmatch(text)):
        return None
    date, hour, minute, half, end_hour, end_minute, end_half = clocks.groups("")
    if end_half and not half:  # as in 11:30-12:00PM, which begins in the morning
        crosses_twelve = int(hour) % 12 > int(end_hour) % 12
        half = {"am": "pm", "pm": "am"}[end_half.lower()] if crosses_twelve else end_half
    return f"{date} {hour}:{minute or '00'} {half}".strip(), f"{end_hour}:{end_minute or '00'} {end_half}".strip()


def _hours_to_clocks(table: Table, name: str) -> None:
    hours = pd.Series(parse_numbers(table.frame[name], "."))
    known = hours.dropna()
    if not set(words(name)) & {"hour", "hr", "stunde", "heure", "hora"} or not known.isin(range(25)).all():
        return
    if known.max() == 24 and known.min() > 0:
        hours -= 1
        table.note(f"The hours in {name!r} run to 24, so hour 1 was taken to begin at midnight.")
    table.frame[name] = as_text(hours) + ":00"


def grid_of(table: Table, roles: dict[str, str], options: Options) -> IntervalGrid:
    timeline = Timeline(table.copy(), roles, options)
    clock = timeline.clock
    walls = {role: _wall(clock, times) for role, times in timeline.seconds.items()}
    starts = walls["arrival"]
    gaps = np.diff(np.unique(starts[~np.isnan(starts)])).round(6)
    step = _step(gaps)
    lengths = None
    if "departure" in walls:
        # Where clocks change, days keep their length on the wall clock, and shorter intervals in seconds.
        times = walls if step >= DAY else timeline.seconds
        lengths = (times["departure"] - times["arrival"]).round(6)
        # An end may be the last second, minute or day inside the interval, as in 08:00-08:29.
        for last in (1e-3, 1.0, MINUTE, DAY):
            lengths = np.where(np.isclose(lengths + last, step, rtol=0), step, lengths)
        lengths = np.where(lengths > 0, lengths, np.nan)
        lengths = None if np.isnan(lengths).all() else lengths
    density = float(np.mean(gaps == step)) if len(gaps) else 0.0
    return IntervalGrid(clock, starts, timeline.seconds["arrival"], lengths, step, density)


def _wall(clock: Clock, times: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(times), np.nan, clock.wall(np.nan_to_num(times)))


def _step(gaps: np.ndarray) -> float:
    """Return the shortest usual gap, if most others are multiples of it."""
    if not len(gaps):
        return np.nan
    step = float(np.quantile(gaps, _RARE_GAP, method="lower"))
    multiples = gaps / step
    return step if np.isclose(multiples, multiples.round(), rtol=0, atol=1e-6).mean() >= _MOST else np.nan
