"""Rosters: how many servers are on duty, and when."""

import os
import re
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import DAY, MINUTE, WEEK, Clock
from dgst.logs.customers import SERVER, Customers
from dgst.logs.options import Options
from dgst.logs.read import read_tables
from dgst.logs.table import concatenate
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.timeline import moments_of
from dgst.nn.features.calendar import SINCE_MONDAY
from dgst.queues.shifts import Shifts

SLOT = 30 * MINUTE
SLOTS_PER_WEEK = round(WEEK / SLOT)
_MOST_SERVERS = 1e9
_MOST_REPEATS = 1_000_000  # periods


def slot_edges(clock: Clock, first: float, last: float) -> np.ndarray:
    """Return the starts of the half hours from the one that holds ``first`` to the one after ``last``."""
    start = first - clock.wall(np.array([first]))[0] % SLOT
    return start + SLOT * np.arange(int((last - start) // SLOT) + 2)


def slot_of_week(wall: np.ndarray) -> np.ndarray:
    return ((wall + SINCE_MONDAY) % WEEK // SLOT).astype(int) % SLOTS_PER_WEEK


@dataclass(frozen=True)
class Roster:
    """The number of servers on duty over time.

    Args:
        times, servers: ``servers[k]`` are on duty from ``times[k]``. The first also holds before, and the last after.
        cycle: The length after which it all begins again instead, if it does.
        clock: Whose wall clock it repeats by.
    """

    times: np.ndarray
    servers: np.ndarray
    cycle: float | None = None
    clock: Clock = field(default_factory=Clock)

    @classmethod
    def constant(cls, servers: float) -> "Roster":
        return cls(np.zeros(1), np.array([float(servers)]))

    @classmethod
    def weekly(cls, by_slot: list[float], clock: Clock, first: float, last: float) -> "Roster":
        """Repeat a week's half hours, which begin on Monday, from ``first`` to ``last``. One number is a constant."""
        if len(by_slot) == 1:
            return cls.constant(by_slot[0])
        edges = slot_edges(clock, first, last)
        return cls(edges, np.array(by_slot)[slot_of_week(clock.wall(edges))])

    @classmethod
    def on_duty(cls, log: Customers) -> "Roster":
        """Count the named servers who began a service in each half hour, or were busy with one all through it."""
        known = log.rows[SERVER].notna().to_numpy() & (log.start <= log.until)
        start, end = log.start[known], np.minimum(log.departure, log.until)[known]
        edges = slot_edges(log.clock, log.arrival[0], start.max(initial=log.arrival[-1]))
        first = ((start - edges[0]) // SLOT).astype(int)
        slots = np.maximum(np.minimum((end - edges[0]) // SLOT, len(edges)).astype(int) - first, 1)
        within = np.arange(slots.sum()) - np.repeat(np.cumsum(slots) - slots, slots)
        server = log.rows[SERVER].cat.codes.to_numpy()[known]
        pairs = pd.DataFrame({"slot": np.repeat(first, slots) + within, "server": np.repeat(server, slots)})
        servers = np.bincount(pairs.drop_duplicates()["slot"], minlength=len(edges))
        return cls(edges, servers.astype(float))

    @classmethod
    def given(cls, servers: Any, clock: Clock, name: str = "servers") -> "Roster":
        """Read a user's argument: a number, or a table or file with the columns ``start`` and ``servers``."""
        if isinstance(servers, Roster):
            return servers
        if isinstance(servers, str) and re.fullmatch(r"\d+", servers):
            servers = int(servers)
        if isinstance(servers, Real) and not isinstance(servers, bool):
            if not (1 <= float(servers) < _MOST_SERVERS and float(servers) % 1 == 0):
                raise InputError(f"`{name}` must be a whole number of at least 1; found {servers!r}.")
            return cls.constant(float(servers))
        if not isinstance(servers, str | os.PathLike | pd.DataFrame | dict):
            raise InputError(
                f"`{name}` must be a number, or a table with `start` and `servers`; found {servers!r:.60}."
            )
        table = concatenate(read_tables(servers, Options()))
        counts = parse_numbers(table.frame[table.require("servers", name)])
        if not ((counts >= 0) & (counts < _MOST_SERVERS) & (counts % 1 == 0)).all() or not counts.any():
            raise InputError(
                f"In `{name}`, the column `servers` must hold whole numbers from 0 up, and not only zeros."
            )
        times = moments_of("start", table.frame[table.require("start", name)], clock)
        order = np.argsort(times)
        times, counts = times[order], counts[order]
        steps = np.diff(times)
        if (steps == 0).any():
            raise InputError(
                f"`{name}` gives {clock.moment(times[1:][steps == 0][0])} twice. Keep one row for each start."
            )
        steps = np.diff(clock.wall(times))  # which a change of the clocks leaves even
        steps = steps if len(steps) and np.allclose(steps, steps[0]) else np.diff(times)
        length = len(times) * steps[0] if len(steps) and np.allclose(steps, steps[0]) else None
        is_whole_days = clock.dated and length is not None and round(length) % DAY == 0
        return cls(times, counts, length if is_whole_days else None, clock)

    def between(self, first: float, last: float) -> "Roster":
        """Return the roster with its cycle written out from ``first`` to ``last``."""
        if self.cycle is None:
            return self
        wall = self.clock.wall(self.times)
        earliest, latest = ((self.clock.wall(np.array([first, last])) - wall[0]) // self.cycle).astype(int)
        repeats = np.arange(earliest, min(latest, earliest + _MOST_REPEATS // len(wall)) + 1)
        times = (wall + self.cycle * repeats[:, None]).ravel()
        if self.clock.timezone:
            times = self.clock.from_wall(times)[0]
        # The periods of an hour that the clocks skip never begin.
        begins = times < np.minimum.accumulate(np.append(times[1:], np.inf)[::-1])[::-1]
        return Roster(times[begins], np.tile(self.servers, len(repeats))[begins])

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.servers[np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)]

    def server_time(self, first: float, last: float) -> float:
        return float(np.diff(self.server_time_until(np.array([first, last])))[0])

    def server_time_until(self, times: np.ndarray) -> np.ndarray:
        """Return the total time on duty from the roster's first time to each of ``times``."""
        before = np.append(0, np.cumsum(np.diff(self.times) * self.servers[:-1]))
        place = np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)
        return before[place] + (times - self.times[place]) * self.servers[place]

    def usual_week(self, clock: Clock, first: float, last: float) -> list[float]:
        """Return the mean on duty from ``first`` to ``last``: for each half hour of the week, or as one number."""
        if not np.ptp(self.servers) or not clock.dated:
            return [max(round(self.server_time(first, last) / (last - first)), 1)]
        starts = slot_edges(clock, first, last)[:-1]
        week = pd.Series(self.at(starts + SLOT / 2)).groupby(slot_of_week(clock.wall(starts))).mean()
        week = week.reindex(range(SLOTS_PER_WEEK))
        week = week.fillna(week.groupby(week.index % (SLOTS_PER_WEEK // 7)).transform("mean")).fillna(week.mean())
        return week.round().tolist()

    def shifts(self, concurrency: int = 1) -> int | Shifts:
        """Return the places for the queue layer. They never end with nobody on duty, so that every wait ends."""
        servers = self.servers.copy()
        servers[-1] = max(servers[-1], 1)
        servers *= concurrency
        changes = np.diff(servers, prepend=-1) != 0
        return int(servers[0]) if changes.sum() == 1 else Shifts(self.times[changes], servers[changes])
