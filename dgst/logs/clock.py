"""What the numbers on a log's time axis mean, and how finely its clock ticks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

MINUTE = 60.0
HOUR = 3600.0
DAY = 86400.0
WEEK = 604800.0
_QUARTER = 15 * MINUTE  # offsets from UTC only change on the quarter hour
_UNITS = [("years", 365.25 * DAY), ("days", DAY), ("h", HOUR), ("min", MINUTE), ("s", 1.0), ("ms", 1e-3)]
_TICKS = [DAY, HOUR, 15 * MINUTE, 5 * MINUTE, MINUTE, 1.0, 1e-1, 1e-2, 1e-3]


@dataclass(frozen=True)
class Clock:
    """
    Args:
        dated: Times are seconds since 1970: in UTC if there is a ``timezone``, else on the wall clock.
        timezone: The zone whose wall clock customers live by.
        seconds: Durations are seconds. If not, they are bare numbers in the log's own unit.
    """

    dated: bool = False
    timezone: str | None = None
    seconds: bool = False

    def stamps(self, times: np.ndarray) -> pd.Series:
        """``times`` as users see them: timestamps on a dated clock, else numbers."""
        if not self.dated:
            return pd.Series(times, dtype=float)
        stamps = pd.Series(np.round(np.asarray(times) * 1e6).astype("int64").view("datetime64[us]"))
        return stamps.dt.tz_localize("UTC").dt.tz_convert(self.timezone) if self.timezone else stamps

    def wall(self, times: np.ndarray) -> np.ndarray:
        """Seconds since 1970 as the local wall clock counts them."""
        return times if self.timezone in (None, "UTC") else times + self.offset(times)

    def from_wall(self, wall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The earlier and the later moment at which the wall clock showed this. They differ when clocks go back.

        A time that was skipped is read on the clock that had not yet been put forward.
        """
        quarters, distinct = pd.factorize(np.nan_to_num(wall) // _QUARTER * _QUARTER)
        before = self.offset(distinct - DAY)
        after = self.offset(distinct + DAY)
        fits_before = self.offset(distinct - before) == before
        fits_after = self.offset(distinct - after) == after
        early = np.where(fits_before | ~fits_after, before, after)
        late = np.where(fits_after, after, before)
        return wall - early[quarters], wall - late[quarters]

    def offset(self, times: np.ndarray) -> np.ndarray:
        """How far the wall clock is ahead of ``times``."""
        quarters, distinct = pd.factorize(np.floor(times / _QUARTER) * _QUARTER)
        return (self.stamps(distinct).dt.tz_localize(None).to_numpy().view("int64") / 1e6 - distinct)[quarters]

    def moment(self, time: float) -> str:
        return f"{self.stamps(np.array([time]))[0]:%Y-%m-%d %H:%M:%S}" if self.dated else f"{time:.10g}"

    def unit(self, typical: float) -> tuple[str, float]:
        """The name and size of the unit in which a person would give a duration near ``typical``."""
        if not self.seconds:
            return "time units", 1.0
        return next(((name, size) for name, size in _UNITS if typical >= size), ("s", 1.0))

    def length(self, duration: float) -> str:
        if not np.isfinite(duration):
            return "unknown" if np.isnan(duration) else "never"
        name, size = self.unit(duration)
        number = f"{duration / size:,.0f}" if duration / size >= 1000 else f"{duration / size:.3g}"
        return (
            f"{number} {name.removesuffix('s') if number == '1' and len(name) > 3 else name}"
            if self.seconds
            else number
        )


def tick_of(values: np.ndarray, seconds: bool) -> float:
    """The coarsest ordinary step that ``values`` are multiples of; a tiny one if they are continuous."""
    values = values[np.isfinite(values) & (values != 0)]
    if not len(values):
        return 1.0
    values = values[:: len(values) // 100_000 + 1]
    for tick in _TICKS if seconds else _TICKS[_TICKS.index(1.0) :]:
        if np.mean(np.abs(values - np.round(values / tick) * tick) < 1e-6 * min(1.0, 1e3 * tick)) >= 0.98 and (
            np.median(np.abs(values)) >= tick / 2
        ):
            return tick
    return float(1e-6 * min(1.0, np.median(np.abs(values))))


def tick_bounds(values: np.ndarray, tick: float) -> tuple[np.ndarray, np.ndarray]:
    """The range of lengths that round to each recorded one."""
    return np.maximum(values - tick / 2, 0), values + tick / 2


def spread(values: np.ndarray, tick: float, uniform: np.ndarray) -> np.ndarray:
    """Place each recorded length within the tick that rounds to it, so that a zero becomes a small positive."""
    low, high = tick_bounds(values, tick)
    return high - uniform * (high - low)


def snap(values: np.ndarray, tick: float) -> np.ndarray:
    """``values`` as a clock with this tick would record them."""
    return np.round(values / tick) * tick
