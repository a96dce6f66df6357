"""Parses lengths of time: numbers with a unit, HH:MM:SS, and "1h 20m"."""

import re

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import DAY, HOUR, MINUTE, WEEK
from dgst.logs.options import override
from dgst.logs.table import distinct, is_text, trimmed, words
from dgst.logs.values.dates import parse_stamp
from dgst.logs.values.numbers import parse_numbers

UNITS = {
    spelling: size
    for size, spellings in {
        1e-9: "ns nanos nanosecond nanoseconds",
        1e-6: "us µs μs micros microsecond microseconds",
        1e-3: "ms msec msecs millis millisecond milliseconds",
        1.0: "s sec secs second seconds sek sekunden secondes segundos 秒 초",
        MINUTE: "m min mins minute minutes minuten minutos minuti 分 分钟 분 мин",
        HOUR: "h hr hrs hour hours std stunde stunden heure heures hora horas 時間 小时 시간 ч",
        DAY: "d day days tag tage jour jours día días 天",
        WEEK: "w wk week weeks",
    }.items()
    for spelling in spellings.split()
}
_OTHER_SENSE = set("m w us std hour day minute week stunde heure hora tag jour día 時間 시간".split())
_ONE_SENSE = set("milliseconds seconds minutes hours days ms sec secs mins hrs".split())
_AMOUNT = r"\d+(?:[.,]\d+)?"
_PART = re.compile(rf"({_AMOUNT})\s*([^\W\d]+)\.?[\s,]*(?:and\s+)?")
_CLOCK = re.compile(r"(?:(\d+)(?:\s*d(?:ays?)?,?\s*|[-.: ]))?(\d+):([0-5]?\d):([0-5]?\d(?:[.,]\d+)?)")
_TWO_FIELDS = re.compile(r"(\d+):([0-5]\d(?:[.,]\d+)?)")


def unit_size(unit: str | None) -> float | None:
    if unit is not None and str(unit).lower() not in UNITS:
        raise InputError(f"Unknown `unit` {unit!r}. Use ms, s, min, h or d.")
    return None if unit is None else UNITS[str(unit).lower()]


def unit_in_name(name: str) -> str | None:
    """Return the unit that a name such as "Duration_hours" or "time (min)" ends with."""
    parts = words(name)
    if parts and parts[-1] in UNITS and parts[-1] not in _OTHER_SENSE:
        return parts[-1]
    return next((part for part in parts if part in _ONE_SENSE), None)


def parse_length(text: str) -> float:
    """Parse a length of time into seconds, or return NaN unless ``text`` carries its own unit."""
    text = text.strip().lower()
    sign, text = (-1, text[1:]) if text.startswith(("-", "−")) else (1, text)
    if clock := _CLOCK.fullmatch(text):
        days, hours, minutes, seconds = (float(part.replace(",", ".")) for part in clock.groups("0"))
        return sign * (days * DAY + hours * HOUR + minutes * MINUTE + seconds)
    if stamp := re.fullmatch(r"(1970-\d\d-\d\d) (\d\d:\d\d:\d\d)", text):  # as ServiceNow writes lengths
        return sign * (parse_stamp(stamp[1]).day_first * DAY + parse_length(stamp[2]))
    if iso := re.fullmatch(r"p((?:[\d.,]+[wd])*)(?:t(.+))?", text):
        text = iso[1] + (iso[2] or "")
    text = re.sub(r"^(\d+ ?h ?[0-5]\d)$", r"\1m", text)
    parts = _PART.findall(text)
    if not parts or _PART.sub("", text) or any(unit not in UNITS for _, unit in parts):
        return np.nan
    amounts = (re.sub(r"(?<=[1-9]),(?=\d{3}$)", "", amount).replace(",", ".") for amount, _ in parts)
    return sign * sum(float(amount) * UNITS[unit] for amount, (_, unit) in zip(amounts, parts, strict=True))


def parse_durations(
    column: pd.Series, size: float | None, decimal: str | None, semicolons: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell in seconds, and a mask of the bare numbers, which are multiplied by ``size`` if given."""
    if column.dtype.kind == "m":
        return column.dt.total_seconds().to_numpy(float), np.zeros(len(column), bool)
    numbers = parse_numbers(column, decimal, semicolons)
    bare = ~np.isnan(numbers)
    lengths = numbers * (size or 1.0)
    if is_text(column) and not bare.all():
        codes, texts = distinct(trimmed(column[~bare]))
        worded = [parse_length(text[:200]) for text in texts]
        first = _first_field(str(column.name), texts, worded) or size
        for place, text in enumerate(texts):
            if fields := _TWO_FIELDS.fullmatch(text):
                if first not in (HOUR, MINUTE):
                    raise InputError(
                        f"In the column {column.name!r}, {text!r} could be hours and minutes or minutes and seconds. "
                        f"Set `unit` to that of the first field: {override('unit', 'h')} or {override('unit', 'min')}"
                    )
                worded[place] = (int(fields[1]) + float(fields[2].replace(",", ".")) / 60) * first
        lengths[~bare] = np.append(worded, np.nan)[codes]
    return lengths, bare


def _first_field(name: str, texts: list[str], lengths: list[float]) -> float | None:
    """Return the unit of the 5 in 5:30, if the column's name or its other values show it."""
    if pattern := re.search(r"\b(h+:mm|m+:ss)\b(?!:)", re.sub(r"h+:mm:ss", "", name.lower())):
        return HOUR if pattern[1].startswith("h") else MINUTE
    # Stopwatches add the hours once there are any: 54:00, then 1:02:00.
    short = [int(fields[1]) for text in texts if (fields := _TWO_FIELDS.fullmatch(text))]
    long = [length for text, length in zip(texts, lengths, strict=True) if short and _CLOCK.fullmatch(text)]
    return MINUTE if long and HOUR <= min(long) < DAY and max(short) < 60 else None


def length_of(name: str, value: str | float, seconds: bool) -> float:
    """Convert an argument such as "7d", a timedelta or a plain number to the log's own unit."""
    try:
        length = float(value)
    except (TypeError, ValueError):
        if not seconds:
            raise InputError(f"The log's times have no unit, so `{name}` must be a number; found {value!r}.") from None
        length = value.total_seconds() if hasattr(value, "total_seconds") else parse_length(str(value))
    if isinstance(value, bool) or not 0 < length < np.inf:
        raise InputError(f"`{name}` must be a positive length of time, such as 20s, 30min or 7d; found {value!r}.")
    return length
