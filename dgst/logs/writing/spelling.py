"""The spelling of a time or a length in one column, which is found by trying each way on an example."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from dgst.logs.clock import DAY, Clock, tick_of
from dgst.logs.table import as_text, is_missing
from dgst.logs.values.durations import UNITS
from dgst.logs.values.numbers import parse_numbers
from dgst.utils.grids import grid_step, on_grid

Kind = Literal["stamp", "text", "number", "gap", "timedelta", "stopwatch"]
_ORIGINS = (0.0, -25569 * DAY, -62135596800.0)  # of Unix time, Excel's days and .NET's ticks
_SIZES = sorted({*UNITS.values(), 1e-7})
_ISO = "%Y-%m-%d %H:%M:%S"
_DATES = ("%Y-%m-%d", "%Y%m%d", "%y%m%d", "%d/%m/%y", "%m/%d/%y", "%d.%m.%y")
_CLOCKS = ("%H:%M:%S", "%H:%M", "%I:%M %p", "%I:%M:%S %p", "%H%M", "%H%M%S")
_MOSTLY = 0.8


@dataclass
class Spelling:
    """The way in which a column writes its times or lengths.

    Args:
        kind: A timestamp, text in a ``pattern``, a number, the gap since the last row, a timedelta, or H:MM:SS.
        step: The resolution: in seconds, or for a number in its own unit.
        size, origin: A number's unit, and where it counts from.
        zone: "wall" for local time with no zone, "UTC", or "local" for local time with its offset.
    """

    kind: Kind
    step: float = 0.0
    pattern: str = ""
    size: float = 1.0
    origin: float = 0.0
    zone: str = "wall"

    def cells(self, values: np.ndarray, clock: Clock) -> pd.Series:
        """Return ``values``, on the log's ``clock``, as the column would hold them. What is not finite is missing."""
        is_known = np.isfinite(values)
        values = np.where(is_known, values, 0)
        if self.kind in ("number", "gap"):
            return self._numbers(values, clock).where(is_known)
        if self.kind in ("timedelta", "stopwatch"):
            values = _rounded(values, self.step)
            lengths = pd.to_timedelta(values, "s") if self.kind == "timedelta" else map(_stopwatch, values)
            return pd.Series(lengths, dtype=None if self.kind == "timedelta" else object).where(is_known)
        offsets = clock.wall(values) - values
        stamps = clock.stamps(_rounded(values + offsets, self.step) - offsets if self.step < DAY else values)
        if clock.timezone and self.zone != "local":
            stamps = stamps.dt.tz_localize(None) if self.zone == "wall" else stamps.dt.tz_convert("UTC")
        if self.kind == "stamp":
            return (stamps.dt.normalize() if self.step >= DAY else stamps).where(is_known)
        return stamps.dt.strftime(self.pattern).where(is_known)

    def _numbers(self, values: np.ndarray, clock: Clock) -> pd.Series:
        values = clock.wall(values) if self.origin else values
        numbers = on_grid((values - self.origin) / self.size, self.step)
        numbers = on_grid(np.diff(numbers, prepend=numbers[:1]), self.step) if self.kind == "gap" else numbers
        return pd.Series(numbers).astype("Int64" if self.step and self.step % 1 == 0 else float)

    def unmistakable(self, values: np.ndarray, clock: Clock) -> "Spelling":
        """Return the spelling with the year first, if no day among ``values`` would show which is the month."""
        starts_with = self.pattern[:2]
        if starts_with not in ("%d", "%m") or "%m" not in self.pattern:
            return self
        if (clock.stamps(values[np.isfinite(values)]).dt.day > 12).any():
            return self
        return replace(self, pattern=" ".join([_DATES[0], *self.pattern.split(" ")[1:]]))


def _rounded(values: np.ndarray, step: float) -> np.ndarray:
    return (np.round(values / step) * step).round(6) if step else values


def _stopwatch(seconds: float) -> str:
    minutes, rest = divmod(round(seconds, 6), 60)
    return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{rest:09.6f}".rstrip("0").rstrip(".")


def spelling_of_length(cells: pd.Series, values: np.ndarray) -> Spelling:
    step = tick_of(values, True)
    if cells.dtype.kind == "m":
        return Spelling("timedelta", step)
    return _as_numbers(cells, values, (0.0,)) or Spelling("stopwatch", step)


def spelling_of_time(cells: pd.Series, values: np.ndarray, clock: Clock, pattern: str | None, is_gap: bool) -> Spelling:
    """Find how a column spells times, or only their date or clock. ``pattern`` is the reading's ``time_format``."""
    if is_gap:
        return Spelling("gap", grid_step(_numbers_in(cells)))
    if not clock.dated:
        return spelling_of_length(cells, values)
    is_known = np.isfinite(values) & ~is_missing(cells)
    cells, values = cells[is_known], values[is_known]
    step = tick_of(clock.wall(values) % DAY + DAY, True) if len(values) else 1.0
    if cells.dtype.kind == "M":
        is_date = bool(len(cells)) and (cells == cells.dt.normalize()).all()
        return Spelling("stamp", DAY if is_date else step, zone=_zone_of(cells.dt.tz))
    if numbers := _as_numbers(cells, values, _ORIGINS[:1]) or _as_numbers(cells, clock.wall(values), _ORIGINS[1:]):
        return numbers
    texts = as_text(cells).str.strip()
    for candidate in _patterns(texts, pattern):
        for zone in ("UTC", "local") if "%z" in candidate or candidate.endswith("Z") else ("wall", "UTC"):
            tried = Spelling("text", step, candidate, zone=zone)
            if len(texts) and np.mean(_plainly(tried.cells(values, clock)) == _plainly(texts)) >= _MOSTLY:
                return tried
    has_zone = clock.timezone is not None and texts.str.contains(r"(?:Z|[+-]\d\d:?\d\d)$").any()
    return Spelling(
        "text", step, _ISO + ".%f" * (step < 1) + "%z" * bool(has_zone), zone="local" if has_zone else "wall"
    )


def _zone_of(zone: object) -> str:
    return "wall" if zone is None else "UTC" if str(zone) == "UTC" else "local"


def _numbers_in(cells: pd.Series) -> np.ndarray:
    return min((parse_numbers(cells, mark) for mark in ".,"), key=lambda numbers: np.isnan(numbers).sum())


def _as_numbers(cells: pd.Series, values: np.ndarray, origins: tuple[float, ...]) -> Spelling | None:
    numbers = _numbers_in(cells)
    is_known = np.isfinite(values) & (values != 0)
    for origin in origins:
        for size in sorted(_SIZES, key=lambda size: size != 1):
            fits = np.isclose(origin + numbers * size, values, rtol=1e-9, atol=0.51 if origin else 0)[is_known]
            if np.isfinite(numbers).any() and fits.sum() >= _MOSTLY * len(fits):
                return Spelling("number", grid_step(numbers), size=size, origin=origin)
    return None


def _patterns(texts: pd.Series, given: str | None) -> Iterator[str]:
    if given and "%" in given:
        yield given
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a day order that the text contradicts
        samples = texts[:: len(texts) // 5 + 1]
        guesses = [guess_datetime_format(text, dayfirst=dayfirst) for text in samples for dayfirst in (False, True)]
    for guess in dict.fromkeys(filter(None, guesses)):
        yield from [guess.replace("%z", "Z"), guess] if "%z" in guess else [guess]
    yield from [*_DATES, *_CLOCKS, *(f"{date} {clock}" for date in _DATES[3:] for clock in _CLOCKS[:4])]


def _plainly(texts: pd.Series) -> np.ndarray:
    """Strip what a pattern cannot choose: zeros before a number or after a fraction, and the colon of an offset."""
    texts = texts.str.replace(r"([+-]\d\d):(\d\d)$", r"\1\2", regex=True)
    texts = texts.str.replace(r"(:\d\d\.\d*?)0+\b", r"\1", regex=True)
    return texts.str.replace(r"\b0+(\d)", r"\1", regex=True).to_numpy(object)
