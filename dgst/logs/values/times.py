"""Parses a column of moments. The order of day and month and the time zone are left to be settled across columns."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dgst.errors import InputError
from dgst.logs.clock import DAY, HOUR, MINUTE
from dgst.logs.table import as_text, distinct, is_text, trimmed, words
from dgst.logs.values.dates import AFTER_HOUR, Stamp, after_hour, foreign_zone, normalise, parse_stamp

ORDERS = ("day_first", "month_first", "year_first")
EARLIEST = -5.3e9
LATEST = 8.5e9  # about 1800 and 2240: anything else is a placeholder, not a time
_OFFSET = r".*\d:?\d\d(?:[.,]\d+)? ?(?:[AP]M)? ?(?:UTC|GMT)?(?P<offset>[+-]\d\d:?\d\d)"
_NO_DATE = (-25569, -25568, -25567)  # 1899-12-30 to 1900-01-01, the days that programs give to a bare clock


@dataclass
class Times:
    """A parsed column of moments, with a reading for each order of day and month that it could be in.

    Args:
        wall: Seconds since 1970 as written, under each of ``ORDERS`` or under "any". NaN where there is no reading.
        offset: The written offset from UTC, in seconds: for each row, one for all, or NaN for none.
        clock_only: Whether the column has times of day with no date. Then ``wall`` counts from midnight.
        date_only: Whether it has dates with no time of day.
        zone: The time zone, if the column names one.
        mixture: If only some cells have a date, the cells of the rarer kind. Those are NaN in ``wall``.
    """

    wall: dict[str, np.ndarray]
    offset: np.ndarray | float = np.nan
    clock_only: bool = False
    date_only: bool = False
    zone: str | None = None
    notes: list[str] = field(default_factory=list)
    mixture: "Times | None" = None

    def under(self, order: str) -> np.ndarray:
        return self.wall["any"] if "any" in self.wall else self.wall[order]

    def time_of_day(self, order: str) -> np.ndarray:
        """Return the seconds since midnight of every cell, whether it has a date or not."""
        seconds = self.under(order) if self.clock_only else self.under(order) % DAY
        return seconds if self.mixture is None else np.fmax(seconds, self.mixture.time_of_day(order))

    @property
    def best_wall(self) -> np.ndarray:
        """The seconds as written, in whichever day order reads the most cells."""
        return min(self.wall.values(), key=lambda wall: np.isnan(wall).sum())

    @property
    def readable(self) -> np.ndarray:
        return np.logical_or.reduce([~np.isnan(wall) for wall in self.wall.values()])


def parse_times(column: pd.Series, pattern: str | None = None) -> Times:
    """Parse a column of timestamps, or of text in any usual form or in the strptime ``pattern``."""
    times = _parse_times(column, pattern)
    wall = times.under("day_first")
    days = wall[:: len(wall) // 1000 + 1] // DAY
    if not times.date_only and any((days == day).any() and (days[~np.isnan(days)] == day).all() for day in _NO_DATE):
        clocks = np.where(np.isin(wall // DAY, _NO_DATE), wall % DAY, np.nan)
        times.wall = {"any": clocks}
        times.clock_only = True
    if _in_utc(str(column.name)) and np.isnan(times.offset).all():
        times.offset = 0.0
        times.zone = "UTC"
    return times


def _in_utc(name: str) -> bool:
    return bool({"utc", "gmt"} & set(words(name))) and not re.search(r"[-+−] ?\d", name)


def _parse_times(column: pd.Series, pattern: str | None) -> Times:
    if column.dtype.kind == "M":
        return _from_timestamps(column)
    values = trimmed(column if is_text(column) else as_text(column))
    if pattern:
        if re.fullmatch(r"(%[YymdHMS])+", pattern):  # a number has lost its leading zeros
            values = pc.utf8_lpad(values, len(pattern) + 2 * pattern.count("Y"), "0")
        try:
            stamps = pd.to_datetime(values.to_pandas(), format=pattern, errors="coerce", utc="%z" in pattern)
        except ValueError as error:
            raise InputError(f"The `time_format` {pattern!r} was refused: {error}") from error
        times = _from_timestamps(stamps)
        return _as_written(times, _written_offsets(values)) if "%z" in pattern else times
    first = pc.index(values.is_valid(), True).as_py()
    zone = foreign_zone(values[first].as_py()) if first >= 0 else None
    if zone:
        values = pc.replace_substring(values, f" {zone}", "")
    times = _iso(values) or _any_form(values)
    if zone:
        times.notes.append(f"Times in {zone} were taken as written. If its clocks change, set `timezone`.")
    return times


def _from_timestamps(column: pd.Series) -> Times:
    zone = column.dt.tz
    micros = (column.dt.tz_convert(None) if zone else column).dt.as_unit("us").to_numpy()
    wall = micros.view("int64") / 1e6
    wall[np.isnat(micros) | (wall < EARLIEST) | (wall > LATEST)] = np.nan
    if zone is None:
        return Times({"any": wall}, date_only=_all_midnight(wall))
    name = str(getattr(zone, "key", None) or getattr(zone, "zone", None) or "")
    times = Times({"any": wall}, 0.0, zone=name or "UTC")
    if name or np.isnan(wall).all():
        return times
    if (fixed := zone.utcoffset(None)) is not None:
        return replace(times, zone=offset_name(fixed.total_seconds()))
    return _as_written(times, (column.dt.tz_localize(None) - column.dt.tz_convert(None)).dt.total_seconds().to_numpy())


def _as_written(in_utc: Times, offsets: np.ndarray) -> Times:
    return Times({"any": in_utc.wall["any"] + offsets}, offsets)


def _written_offsets(values: pa.ChunkedArray) -> np.ndarray:
    """Return each value's offset from UTC in seconds, and 0 where there is none, as after a Z."""
    codes, texts = distinct(pc.struct_field(pc.extract_regex(values, _OFFSET), "offset").fill_null("+0000"))
    seconds = [int(f"{text[0]}1") * (int(text[1:3]) * HOUR + int(text[-2:]) * MINUTE) for text in texts]
    return np.array(seconds, float)[codes]


def offset_name(offset: float) -> str:
    if not offset:
        return "UTC"
    hours, seconds = divmod(abs(offset), HOUR)
    return f"UTC{'-' if offset < 0 else '+'}{hours:02.0f}:{seconds // MINUTE:02.0f}"


def _all_midnight(wall: np.ndarray) -> bool:
    return not (wall[:1000] % DAY > 0).any() and not (wall % DAY > 0).any()


def _iso(values: pa.ChunkedArray) -> Times | None:
    """Parse quickly with Arrow a column that is ISO 8601 throughout, with no offset or all in UTC."""
    utc = bool(pc.all(pc.ends_with(values, "Z")).as_py())
    # Arrow spends long on every value that it rejects, so a sample goes first.
    for part in (values.drop_null()[:50] if values.null_count else values[:50], values):
        try:
            stamps = pc.cast(part, pa.timestamp("us", "UTC" if utc else None))
        except pa.ArrowInvalid:
            return None
    times = _from_timestamps(stamps.to_pandas())
    return times if np.isnan(times.wall["any"]).sum() == values.null_count else None


def _any_form(values: pa.ChunkedArray) -> Times:
    """Parse times in any form. Each is cut at its first colon, and the few distinct halves are parsed once each."""
    pieces = pc.split_pattern(values, ":", max_splits=1)
    has_colon = pc.equal(pc.list_value_length(pieces), 2).fill_null(False).to_numpy()
    pieces = pieces.filter(pa.array(has_colon))
    head_codes, heads = distinct(pc.list_element(pieces, 0))
    tail_codes, tails = distinct(pc.list_element(pieces, 1))
    del pieces
    matches = (AFTER_HOUR.fullmatch(normalise(tail)) for tail in tails)
    tail_fields = [after_hour(match) if match else (np.nan, 0, np.nan) for match in matches]
    into_hour, half_of_day, offset = np.array(tail_fields).reshape(-1, 3).T
    head = _stamps([f"{text}:00" for text in heads])
    hour = _on_24_hour_clock(head["seconds"][head_codes] / HOUR, half_of_day.astype(np.int8)[tail_codes])
    seconds = np.full(len(values), np.nan)
    seconds[has_colon] = hour * HOUR + into_hour[tail_codes]
    offsets = np.full(len(values), np.nan)
    offsets[has_colon] = offset[tail_codes]
    codes = np.full(len(values), -1, np.int32)
    codes[has_colon] = head_codes

    # Whatever did not fit that shape is parsed whole: a date alone, or a year after the time.
    rest = np.isnan(seconds) & values.is_valid().to_numpy()
    rest_codes, texts = distinct(values.filter(pa.array(rest)))
    whole = _stamps(texts)
    codes[rest] = rest_codes + len(heads)
    seconds[rest] = np.nan_to_num(whole["seconds"])[rest_codes]
    offsets[rest] = whole["offset"][rest_codes]
    parts = {name: np.concatenate([head[name], whole[name], [Stamp._field_defaults[name]]]) for name in head}
    return _from_parts(parts, codes, seconds, offsets)


def _on_24_hour_clock(hour: np.ndarray, half_of_day: np.ndarray) -> np.ndarray:
    """Convert hours that are marked as ``after_hour`` marks them. An impossible one becomes NaN."""
    converted = np.where(half_of_day, hour % 12 + np.where(half_of_day == 2, 12, 0), hour)
    return np.where(hour > np.where(half_of_day, 12, 23), np.nan, converted)


def _from_parts(parts: dict[str, np.ndarray], codes: np.ndarray, seconds: np.ndarray, offsets: np.ndarray) -> Times:
    """Join each row's time of day to its date, which ``codes`` picks from the ``Stamp`` fields in ``parts``."""
    row_counts = np.bincount(codes[codes >= 0], minlength=len(parts["clock_only"]))
    clock_only = parts["clock_only"] > 0
    days = {order: parts[order] for order in ORDERS}
    if all(np.array_equal(days["day_first"], day, equal_nan=True) for day in days.values()):
        days = {"any": days["day_first"]}
    times = Times({order: day[codes] * DAY + seconds for order, day in days.items()}, offsets)
    times.date_only = not (seconds > 0).any()
    if parts["short_year"][row_counts > 0].any():
        times.notes.append("Years written like 0014 were read as 2014.")
    if not row_counts[clock_only].any():
        return times
    is_bare = clock_only | np.isin(parts["day_first"], _NO_DATE)
    clocks = Times({"any": np.where(is_bare[codes], seconds, np.nan)}, offsets, clock_only=True)
    times.wall = {order: np.where(is_bare[codes], np.nan, wall) for order, wall in times.wall.items()}
    if row_counts[is_bare].sum() <= row_counts.sum() / 2:
        return replace(times, mixture=clocks)
    return replace(clocks, mixture=times if times.readable.any() else None)


def _stamps(texts: list[str]) -> dict[str, np.ndarray]:
    fields = np.array([parse_stamp(text) for text in texts], float).reshape(-1, len(Stamp._fields))
    return dict(zip(Stamp._fields, fields.T, strict=True))
