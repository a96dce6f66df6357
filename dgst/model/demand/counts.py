"""Arrivals as a table of days and hours, which is all that the demand model reads of a log."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from dgst.logs.clock import DAY, HOUR, Clock

PARTS = 12  # of an hour, for the shape within it
_SHORTEST_DAILY_SPAN = 1.5 * DAY
_STRETCHES = 60  # that a log with no calendar is cut into, if each then has enough arrivals
_FEWEST_PER_STRETCH, _MOST_PER_STRETCH = 30, 1000


class Bins(NamedTuple):
    """A span of time cut at each full hour. All but ``edges`` have one entry for each piece.

    Args:
        edges: The times between the pieces, from the span's start to its end.
        day, hour: Where on the wall clock each lies. When clocks go back, an hour comes twice.
        low, high: The part of that hour that it covers, from 0 to 1.
    """

    edges: np.ndarray
    day: np.ndarray
    hour: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def cut_at(self, times: np.ndarray) -> "Bins":
        """Return the same span, cut at these times too."""
        edges = np.union1d(self.edges, times)
        piece = np.searchsorted(self.edges[1:-1], edges[:-1], "right")
        slope = ((self.high - self.low) / np.diff(self.edges))[piece]
        low, high = (self.low[piece] + slope * (each - self.edges[piece]) for each in (edges[:-1], edges[1:]))
        return Bins(edges, self.day[piece], self.hour[piece], low, high)


@dataclass(frozen=True)
class Grid:
    """The days and hours into which time is cut.

    A log with no dates, or of less than two days, has no calendar. Its *days* are then equal stretches of time with
    one *hour* each. A log of dates without times has one hour a day too.
    """

    day_length: float
    hours: int
    has_calendar: bool

    @classmethod
    def suiting(cls, clock: Clock, tick: float, span: float, per_group: float) -> Self:
        """Choose the grid for a log of this resolution and length, with so many arrivals in each group."""
        if clock.dated and span >= _SHORTEST_DAILY_SPAN:
            return cls(DAY, 24 if tick <= HOUR else 1, True)
        stretches = max(np.clip(per_group / _FEWEST_PER_STRETCH, 1, _STRETCHES), per_group / _MOST_PER_STRETCH)
        return cls(math.ceil(span / stretches / tick) * tick, 1, False)

    @property
    def hour_length(self) -> float:
        return self.day_length / self.hours

    @property
    def week(self) -> int:
        """The number of days after which the pattern repeats."""
        return 7 if self.has_calendar else 1

    def bins(self, clock: Clock, start: float, end: float) -> Bins:
        step = min(self.hour_length, HOUR) if self.has_calendar else self.hour_length
        wall = clock.wall(np.array([start]))[0]
        first = start - (wall - math.floor(wall / step + 1e-9) * step)
        fine = first + step * np.arange(max(math.ceil((end - first) / step - 1e-9), 1) + 1)
        # The middle of a step is safe from rounding at its ends.
        middles = clock.wall(fine[:-1] + step / 2)
        places = (middles // self.hour_length).astype(np.int64)
        # Steps are joined only where an hour of the grid is a whole day.
        opening = np.arange(len(places)) if step == self.hour_length else np.flatnonzero(np.diff(places, prepend=-1e18))
        places = places[opening]
        edges = np.concatenate([[start], fine[opening[1:]], [end]])
        hour_starts = fine[opening] - (middles[opening] - step / 2 - places * self.hour_length)
        low = ((edges[:-1] - hour_starts) / self.hour_length).clip(0, 1)
        high = ((edges[1:] - hour_starts) / self.hour_length).clip(0, 1)
        return Bins(edges, places // self.hours, places % self.hours, low, high)


@dataclass(frozen=True)
class Counts:
    """One group's arrivals by day and hour.

    Args:
        first_day: The number of the table's first day. On a calendar, day 0 is 1 January 1970.
        arrivals: Shape (days, hours).
        watched: Shape (days, hours): the share of each hour that the log covers.
        parts: Shape (hours, PARTS): the arrivals of all days, by the part of the hour that they came in.
        seam: The day from which the table is of another log than before, with no known link between their levels.
    """

    first_day: int
    arrivals: np.ndarray
    watched: np.ndarray
    parts: np.ndarray
    seam: int | None = None

    @classmethod
    def of(cls, times: np.ndarray, bins: Bins, grid: Grid, unknown: np.ndarray | None = None) -> Self:
        """Count the arrivals at ``times``, which lie within ``bins``. The ``unknown`` spans were not watched."""
        is_watched = np.ones(len(bins.day), bool)
        if unknown is not None and len(unknown):
            bins = bins.cut_at(unknown.ravel().clip(bins.edges[0], bins.edges[-1]))
            begun, ended = (np.searchsorted(each, bins.edges[:-1], "right") for each in unknown.T)
            is_watched = begun == ended
        first_day = int(bins.day[0])
        shape = (int(bins.day.max()) - first_day + 1, grid.hours)
        cells = (bins.day - first_day) * grid.hours + bins.hour
        piece = np.searchsorted(bins.edges[1:-1], times, "right")
        within = bins.low[piece] + (times - bins.edges[piece]) / grid.hour_length
        part = np.minimum((within * PARTS + 1e-6).astype(int), PARTS - 1)
        parts = np.bincount(bins.hour[piece] * PARTS + part, minlength=grid.hours * PARTS)
        return cls(
            first_day=first_day,
            arrivals=np.bincount(cells[piece], minlength=math.prod(shape)).reshape(shape).astype(float),
            watched=np.bincount(cells, (bins.high - bins.low) * is_watched, math.prod(shape)).reshape(shape),
            parts=parts.reshape(-1, PARTS).astype(float),
        )

    @property
    def days(self) -> np.ndarray:
        return self.first_day + np.arange(len(self.arrivals))

    @property
    def last_day(self) -> int:
        return self.first_day + len(self.arrivals) - 1

    def latest(self, days: int) -> Self:
        dropped = max(len(self.arrivals) - days, 0)
        return replace(
            self, first_day=self.first_day + dropped, arrivals=self.arrivals[dropped:], watched=self.watched[dropped:]
        )

    def on_days_of(self, other: "Counts") -> Self:
        """Return these counts on the days of another table, with zeros where they do not reach."""
        places = other.days - self.first_day
        inside = ((places >= 0) & (places < len(self.arrivals)))[:, None]
        places = places.clip(0, len(self.arrivals) - 1)
        arrivals, watched = (np.where(inside, table[places], 0) for table in (self.arrivals, self.watched))
        return replace(self, first_day=other.first_day, arrivals=arrivals, watched=watched)

    def before(self, day: int, hour: int) -> Self:
        """Return the counts without that hour and all later ones."""
        kept = (self.days[:, None] < day) | ((self.days[:, None] == day) & (np.arange(len(self.parts)) < hour))
        rows = kept.any(1)
        return replace(
            self, arrivals=np.where(kept, self.arrivals, 0)[rows], watched=np.where(kept, self.watched, 0)[rows]
        )

    def known_at(self, hours: float) -> Self:
        """Return the counts without the hours that were still being watched so many hours after day 0 began."""
        watched = np.flatnonzero(self.watched)
        per_day = len(self.parts)
        if not len(watched) or hours >= self.first_day * per_day + watched[-1] + self.watched.flat[watched[-1]] - 1e-6:
            return self
        # The parts are summed over all days, so the later ones cannot be taken out.
        return replace(self.before(*divmod(math.floor(hours), per_day)), parts=np.zeros_like(self.parts))

    def then(self, later: Self) -> Self:
        """Join this table and a ``later`` one. The days between them were not watched."""
        first_day = min(self.first_day, later.first_day)
        arrivals, watched = np.zeros((2, later.last_day - first_day + 1, len(self.parts)))
        for table in (self, later):
            arrivals[table.days - first_day] += table.arrivals
            watched[table.days - first_day] += table.watched
        return replace(later, first_day=first_day, arrivals=arrivals, watched=watched, parts=self.parts + later.parts)

    def to_json(self) -> dict[str, Any]:
        # Nearly every hour is watched whole, so only the others are listed.
        odd = np.flatnonzero(self.watched.round(6) != 1)
        return {
            "first_day": self.first_day,
            "arrivals": self.arrivals.round().astype(int).tolist(),
            "watched": [odd.tolist(), self.watched.flat[odd].tolist()],
            "parts": self.parts.round().astype(int).tolist(),
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        arrivals = np.array(saved["arrivals"], float)
        watched = np.ones_like(arrivals)
        odd, shares = saved["watched"]
        watched.flat[odd] = shares
        return cls(saved["first_day"], arrivals, watched, np.array(saved["parts"], float))
