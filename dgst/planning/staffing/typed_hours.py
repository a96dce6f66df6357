"""The parser of opening hours as people type them."""

import re
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from dgst.errors import InputError

_DAY, _NOON = 24 * 60, 12 * 60  # minutes
_EARLIEST = 4 * 60  # a bare time before this is one of the afternoon
_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_SPELLINGS = {
    r"[‐‑‒–—−]|\b(to|until|till|through|thru)\b": "-",
    r"\bweekdays?\b": "mon-fri",
    r"\bweekends?\b": "sat-sun",
    r"\b(daily|every ?day)\b": "mon-sun",
    r"\b24 ?[/x] ?7\b": "mon-sun 00:00-24:00",
    r"\b(24 ?(h|hrs?|hours)|all day)\b": "00:00-24:00",
    r"\b(12 ?)?(noon|midday)\b": "12pm",
    r"\b(12 ?)?midnight\b": "12am",
    r"\b([ap])\.m\b\.?|(?<=\d)([ap])\.m\b\.?": r"\1\2m",
    r"\b(open|from|on)\b": " ",
}
_TIME = r"(\d\d?)(?:[:.h]?(\d\d)|h)?\s*(?:([ap])m?\b)?"
_TIMES = re.compile(rf"{_TIME}\s*-\s*{_TIME}")
_DAY_RANGE = re.compile(r"([a-z]+)\.?(?:\s*-\s*([a-z]+)\.?)?")


class _Time(NamedTuple):
    """A time of day as it was typed. ``half`` is "a" or "p"."""

    hour: str
    minute: str
    half: str

    @property
    def may_be_afternoon(self) -> bool:
        """Whether it could mean the afternoon: true for "5" and "5:30", and false for "05:00", "17" and "5am"."""
        return not self.half and not self.hour.startswith("0") and int(self.hour) <= 12

    def minutes(self, half: str = "") -> int:
        hour, half = int(self.hour), self.half or half
        if int(self.minute or 0) > 59 or (half and not 1 <= hour <= 12):
            raise ValueError
        return 60 * (hour % 12 + 12 * (half == "p") if half else hour) + int(self.minute or 0)


def weekly_hours(hours: Any) -> np.ndarray:
    """Return whether each minute of the week from Monday is open."""
    text = (",".join(map(str, hours)) if isinstance(hours, list | tuple) else str(hours)).lower()
    for spelling, standard in _SPELLINGS.items():
        text = re.sub(spelling, standard, text)
    try:
        return _week(re.split(r"[,;&\n]|\band\b", text))
    except ValueError:
        raise InputError(
            f'`hours` must be such as "08:00-16:00", "Mon-Fri 9am-5pm, Sat 9-1" or "24/7"; found {hours!r}.'
        ) from None


def _week(parts: list[str]) -> np.ndarray:
    """Return the open minutes. Days with no times take the next part's, and times with no days take the last part's."""
    by_day = np.zeros((7, 2 * _DAY), bool)  # a day's hours may run on into the next
    days, waiting = list(range(7)), list[int]()
    for part in filter(str.strip, parts):
        spans = [_span(_Time(*groups[:3]), _Time(*groups[3:])) for groups in _TIMES.findall(part)]
        words, is_closed = re.subn(r"\bclosed\b", "", _TIMES.sub(" ", part))
        waiting += _days(words)
        if spans or is_closed:
            days, waiting = waiting or days, []
        if is_closed:
            by_day[days] = False
        for opens, closes in spans:
            by_day[days, opens:closes] = True
    if waiting or not by_day.any():
        raise ValueError
    return (by_day[:, :_DAY] | np.roll(by_day[:, _DAY:], 1, 0)).ravel()


def _days(words: str) -> list[int]:
    if _DAY_RANGE.sub("", words).strip(" :/"):
        raise ValueError
    days = []
    for first, last in _DAY_RANGE.findall(words):
        begin, end = _day(first), _day(last or first)
        days += [(begin + step) % 7 for step in range((end - begin) % 7 + 1)]
    return days


def _day(word: str) -> int:
    (day,) = (place for place, name in enumerate(_DAYS) if f"{name}s".startswith(word) or word == f"{name[:3]}s")
    return day


def _span(first: _Time, second: _Time) -> tuple[int, int]:
    """Return a span in minutes from the midnight before. A bare "9-5" ends that afternoon, "22-6" next morning."""
    opens, closes = first.minutes(), second.minutes()
    if first.may_be_afternoon and second.may_be_afternoon and 0 < opens < _EARLIEST and opens < closes:  # "1-5"
        opens, closes = opens + _NOON, closes + _NOON
    if second.half == "p" and first.may_be_afternoon and first.minutes("p") < closes:  # as in "1-5pm"
        opens = first.minutes("p")
    if second.may_be_afternoon and closes <= opens < closes + _NOON:
        closes += _NOON
    if opens >= _DAY or closes > _DAY or opens == closes != 0 or (opens == closes and not second.half):
        raise ValueError
    return opens, closes + _DAY * (closes <= opens)


def hours_text(is_open: np.ndarray) -> str:
    """Write the result of ``weekly_hours`` as text, such as "Mon-Fri 09:00-17:00"."""

    def of_day(day: int) -> str:
        edges = np.flatnonzero(np.diff(is_open[day * _DAY : (day + 1) * _DAY], prepend=False, append=False))
        times = [f"{minute // 60:02}:{minute % 60:02}" for minute in edges]
        return " and ".join(f"{opens}-{closes}" for opens, closes in zip(times[::2], times[1::2], strict=True))

    parts = []
    for times, alike in groupby(range(7), of_day):
        first, *others = (_DAYS[day][:3].title() for day in alike)
        parts += [f"{'-'.join([first, *others[-1:]])} {times}"] * bool(times)
    return ", ".join(parts)
