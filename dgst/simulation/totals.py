"""Sums over the new cases of a simulation, which add up over its blocks."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from dgst.model.system.mechanisms import SharedProcessor
from dgst.model.system.visits import Visits
from dgst.simulation.scenario import Scenario
from dgst.simulation.timeline import VisitTimes

_AT_ONCE = 2**17  # visits


@dataclass(frozen=True)
class Totals:
    """How much came to each station, and how it went. Each array has an entry for each station.

    Args:
        cases, stays: The number of cases, and the sum of their stays.
        visits, gave_up: The visits that were made, and those of them that gave up.
        waits, service: The sums of their waits and of their durations.
        offered, held: The work that came and the work that was done, each times the servers that it holds.
        backlog: The visits that are there when the horizon ends.
        unusual: How many customers met a load that training never saw, and how many were looked at.
    """

    paths: int
    cases: int
    stays: float
    visits: np.ndarray
    gave_up: np.ndarray
    waits: np.ndarray
    service: np.ndarray
    offered: np.ndarray
    held: np.ndarray
    backlog: np.ndarray
    unusual: np.ndarray

    @classmethod
    def of(
        cls, scenario: Scenario, visits: Visits, timeline: VisitTimes, served: np.ndarray, sizes: np.ndarray | None
    ) -> "Totals":
        """Sum one served block, a stretch at a time so as to take little room."""
        is_new, all_work = ~visits.at_all_visits(visits.is_in_progress), visits.work.detach().numpy()
        count = len(visits.stations)
        sums, ways = np.zeros((7, count)), 0.0
        for first in range(0, len(visits), _AT_ONCE):
            part = slice(first, first + _AT_ONCE)
            reached, arrival, wait, duration = (values[part] for values in timeline)
            is_counted, work = reached & is_new[part], all_work[part] if sizes is None else all_work[part] * sizes[part]
            station = visits.station[part].astype(np.intp)
            counted_at = np.where(is_counted, station, count)  # one more bin takes all that does not count
            values = (None, ~served[part], wait, duration, work, np.where(served[part], work, 0))
            sums[:-1] += [np.bincount(counted_at, weights, count + 1)[:-1] for weights in values]
            is_there = reached & (arrival <= scenario.end) & (arrival + wait + duration > scenario.end)
            sums[-1] += np.bincount(station[is_there], minlength=count)
            ways += visits.way[part].sum(where=is_counted, dtype=float)
        made, gave_up, waits, service, offered, held, backlog = sums
        cases, stays = int((~visits.is_in_progress).sum()), float(ways + waits.sum() + service.sum())
        return cls(len(visits.paths), cases, stays, made, gave_up, waits, service, offered, held, backlog, np.zeros(2))

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))

    @property
    def mean_stay(self) -> float:
        return self.stays / self.cases if self.cases else np.nan

    def by_station(self, scenario: Scenario) -> pd.DataFrame:
        """Return for each station the ``visits`` of a case, and the mean ``wait`` and ``duration`` of one."""
        columns = {
            "visits": self.visits / max(self.cases, 1),
            "wait": self.waits / self.visits.clip(min=1),
            "duration": self.service / (self.visits - self.gave_up).clip(min=1),
        }
        return pd.DataFrame(columns, scenario.layout.stations)

    def by_pool(self, scenario: Scenario) -> pd.DataFrame:
        """Return the sums for each pool, and what follows from them where it has a queue.

        That is the mean number of ``servers`` on duty, and over all that they could do the ``load`` that came and
        their ``utilisation``. Both count the pauses.
        """
        names = ("visits", "gave_up", "waits", "offered", "held", "backlog")
        sums = {name: np.bincount(scenario.layout.pool_of, getattr(self, name)) for name in names}
        servers, places, pauses = np.full((3, len(scenario.queues)), np.nan)
        for number, queue in enumerate(scenario.queues):
            if isinstance(queue.mechanism, SharedProcessor):
                servers[number], places[number], pauses[number] = queue.mechanism.servers, queue.mechanism.capacity, 0
            elif queue.server_pool is not None and queue.roster is not None:
                servers[number] = queue.roster.server_time(scenario.begin, scenario.end) / scenario.length
                places[number] = servers[number] * queue.server_pool.concurrency
                pauses[number] = queue.server_pool.pause.means(servers[number])
        capacity = np.maximum(places * scenario.length * self.paths, 1e-300)
        load = (sums["offered"] + sums["visits"] * pauses) / capacity
        utilisation = (sums["held"] + (sums["visits"] - sums["gave_up"]) * pauses) / capacity
        return pd.DataFrame(sums | {"servers": servers.round(6), "load": load, "utilisation": utilisation})
