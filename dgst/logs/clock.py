"""Defines what the numbers on a log's time axis mean, and how finely its clock ticks."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

MINUTE = 60.0
HOUR = 3600.0
DAY = 86400.0
WEEK = 604800.0
QUARTER = 15 * MINUTE  # offsets from UTC only change on the quarter hour
_UNITS = [("years", 365.25 * DAY), ("days", DAY), ("h", HOUR), ("min", MINUTE), ("s", 1.0), ("ms", 1e-3)]
_TICKS = [DAY, HOUR, 15 * MINUTE, 5 * MINUTE, MINUTE, 1.0, 1e-1, 1e-2, 1e-3]


@dataclass(frozen=True)
class Clock:
    """The time axis of a log: whether it has dates, its time zone and its unit.

    Args:
        dated: Times are seconds since 1970: in UTC if there is a ``timezone``, else on the wall clock.
        timezone: The zone whose wall clock customers live by.
        seconds: Durations are seconds. If not, they are bare numbers in the log's own unit.
        earlier_offsets: If the log gave changing offsets in place of a zone: the time until which each held, and the
            offset. ``timezone`` is then the latest.
    """

    dated: bool = False
    timezone: str | None = None
    seconds: bool = False
    earlier_offsets: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "earlier_offsets", tuple(map(tuple, self.earlier_offsets)))  # JSON gives lists

    @property
    def is_utc(self) -> bool:
        return self.timezone == "UTC" and not self.earlier_offsets

    @property
    def has_only_offsets(self) -> bool:
        """Whether the clock has offsets from UTC but no place, and so cannot know when the clocks will change."""
        return self.timezone is not None and self.timezone[:4] in ("UTC", "UTC+", "UTC-")

    def is_carried_on_by(self, other: "Clock", times: np.ndarray) -> bool:
        """Whether ``other`` tells this place's time at ``times`` better, because the clocks may have changed."""
        if not self.has_only_offsets or (self.is_utc and not other.has_only_offsets):
            return False
        if other.is_utc:  # an export in UTC says nothing of the place, unless its clocks are known to show UTC
            return any(offset == 0 for _, offset in self.earlier_offsets)
        return bool((np.abs(other.offset(times) - self.offset(times)) <= HOUR).all())

    def after(self, earlier: "Clock", moment: float) -> "Clock":
        """Return this clock with the offsets of an ``earlier`` log of the same place until ``moment``."""
        start = moment // QUARTER * QUARTER
        if self == earlier or not self.has_only_offsets or not earlier.is_carried_on_by(self, np.array([start])):
            return self
        before = [(until, offset) for until, offset in earlier.earlier_offsets if until < start]
        since = [(until, offset) for until, offset in self.earlier_offsets if until > start]
        joint = (start, float(earlier.offset(np.array([start - QUARTER]))[0]))
        return replace(self, earlier_offsets=(*before, joint, *since))

    def stamps(self, times: np.ndarray) -> pd.Series:
        """Return ``times`` as users see them: timestamps on a dated clock, else numbers."""
        if not self.dated:
            return pd.Series(times, dtype=float)
        stamps = pd.Series(np.round(np.asarray(times) * 1e6).astype("int64").view("datetime64[us]"))
        return stamps.dt.tz_localize("UTC").dt.tz_convert(self.timezone) if self.timezone else stamps

    def wall(self, times: np.ndarray) -> np.ndarray:
        """Convert ``times`` to seconds since 1970 as the local wall clock counts them."""
        return times if self.timezone is None or self.is_utc else times + self.offset(times)

    def from_wall(self, wall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the earlier and later moment at which the wall clock showed ``wall``, unequal when clocks go back.

        A time that was skipped is read on the clock that had not yet been put forward.
        """
        quarters, distinct = pd.factorize(np.nan_to_num(wall) // QUARTER * QUARTER)
        before = self.offset(distinct - DAY)
        after = self.offset(distinct + DAY)
        fits_before = self.offset(distinct - before) == before
        fits_after = self.offset(distinct - after) == after
        early = np.where(fits_before | ~fits_after, before, after)
        late = np.where(fits_after, after, before)
        return wall - early[quarters], wall - late[quarters]

    def offset(self, times: np.ndarray) -> np.ndarray:
        """Return how many seconds the wall clock is ahead of each of ``times``."""
        quarters = np.floor(times / QUARTER)
        if len(times) and np.ptp(quarters) < len(times):  # counting through them all is faster than finding them
            first = quarters.min()
            distinct = QUARTER * np.arange(first, quarters.max() + 1)
            quarters = (quarters - first).astype(np.intp)
        else:
            quarters, distinct = pd.factorize(quarters * QUARTER)
        offsets = self.stamps(distinct).dt.tz_localize(None).to_numpy().view("int64") / 1e6 - distinct
        for until, offset in reversed(self.earlier_offsets):
            offsets[distinct < until] = offset
        return offsets[quarters]

    def moment(self, time: float) -> str:
        if not self.dated:
            return f"{time:.10g}"
        return f"{Clock(dated=True).stamps(self.wall(np.array([time])))[0]:%Y-%m-%d %H:%M:%S}"

    def unit(self, typical: float) -> tuple[str, float]:
        """Return the name and size of the unit in which a person would give a duration near ``typical``."""
        if not self.seconds:
            return "time units", 1.0
        return next(((name, size) for name, size in _UNITS if typical >= size), ("s", 1.0))

    def length(self, duration: float) -> str:
        if not np.isfinite(duration):
            return "unknown" if np.isnan(duration) else "never"
        name, size = self.unit(duration)
        number = f"{duration / size:,.0f}" if duration / size >= 1000 else f"{duration / size:.3g}"
        if number == "1" and name in ("years", "days"):
            name = name.removesuffix("s")
        return f"{number} {name}" if self.seconds else number


def tick_of(values: np.ndarray, seconds: bool) -> float:
    """Return the coarsest ordinary step that ``values`` are multiples of; a tiny one if they are continuous."""
    values = values[np.isfinite(values) & (values != 0)]
    if not len(values):
        return 1.0
    values = values[:: len(values) // 100_000 + 1]
    for tick in _TICKS if seconds else _TICKS[_TICKS.index(1.0) :]:
        is_multiple = np.abs(values - snap(values, tick)) < 1e-6 * min(1.0, 1e3 * tick)
        if is_multiple.mean() >= 0.98 and np.median(np.abs(values)) >= tick / 2:
            return tick
    return float(1e-6 * min(1.0, np.median(np.abs(values))))


def tick_bounds(values: np.ndarray, tick: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper bounds of the lengths that round to each recorded one."""
    return np.maximum(values - tick / 2, 0), values + tick / 2


def spread(values: np.ndarray, tick: float, uniform: np.ndarray) -> np.ndarray:
    """Place each recorded length within the tick that rounds to it, so that a zero becomes a small positive."""
    low, high = tick_bounds(values, tick)
    return high - uniform * (high - low)


def snap(values: np.ndarray, tick: float) -> np.ndarray:
    """Round ``values`` as a clock with this tick would record them."""
    return np.round(values / tick) * tick
