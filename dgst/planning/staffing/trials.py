"""One fixed set of futures to try schedules on, so that every comparison has common random numbers."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import convolve1d

from dgst.logs.clock import DAY, HOUR, WEEK, Clock
from dgst.model.system.mechanisms import ServerPool
from dgst.model.system.roster import Roster
from dgst.model.system.serving import Attributes, Queue, serve
from dgst.model.system.visits import Visits
from dgst.utils.occupancy import mean_in_system

_BUSY = 0.2  # servers' worth of long stays, that keep a period open
_GOLDEN = 0.6180339887  # its multiples spread evenly between 0 and 1
_PATIENT = HOUR  # the least `within` of work that can wait
_NEIGHBOURS = (1, 2, 3, 2, 1)
_LONG_STAY = 0.75  # of a period: with longer services, much of a period's work arrived before it


class ServiceOutcome(NamedTuple):
    """Each customer's outcome: whether served in time, the wait, whether served at all, and whether it gave up."""

    met: np.ndarray
    wait: np.ndarray
    served: np.ndarray
    gave_up: np.ndarray


@dataclass(eq=False)
class Trials:
    """Sampled customers on several paths, to try schedules on. Those before ``edges[0]`` only fill the system.

    Args:
        work: That of each visit, in place of its own.
        edges: The times between the periods.
        within: The longest wait that is in time.
        hours: Which periods are open; all by default. A system of long stays is also open while anyone is in it.
        clock: Tells the time of day.
    """

    visits: Visits
    work: np.ndarray
    server_pool: ServerPool
    attributes: Attributes
    edges: np.ndarray
    within: float
    hours: np.ndarray | None = None
    clock: Clock = field(default_factory=Clock)

    def __post_init__(self) -> None:
        self.paths = len(self.visits.paths)
        self.lengths = np.diff(self.edges)
        self.arrival = self.visits.cases["arrival"].to_numpy()
        periods = len(self.lengths)
        self.period = np.searchsorted(self.edges, self.arrival, "right") - 1
        self._counted = (self.period >= 0) & (self.period < periods)
        self._cells = (self.visits.path * periods + self.period)[self._counted]
        self.counts = self.totals(np.ones(len(self.period)))
        self.expected = self.counts.mean(0)
        if self._counted.any() and not self.has_long_stays:
            is_outgoing = self._outgoing()
            self.work = np.where(is_outgoing, 0, self.work)
            self.attributes = self.attributes._replace(pauses=np.where(is_outgoing, 0, self.attributes.pauses))

    def _outgoing(self) -> np.ndarray:
        """Return the earlier customers whom the outgoing team finishes. The plan takes over only its usual number."""
        visits = self.visits
        is_under_way = visits.in_service | ((self.arrival >= visits.begin) & (self.period < 0))
        busy = (is_under_way & (visits.entry + self.work > self.edges[0])).sum() / self.paths
        kept = self.load[0] * self.server_pool.concurrency / max(busy, 1e-9)
        return is_under_way & (np.arange(len(is_under_way)) * _GOLDEN % 1 >= kept)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sum a value of each customer by path and period."""
        shape = (self.paths, len(self.lengths))
        return np.bincount(self._cells, values[self._counted], shape[0] * shape[1]).reshape(shape)

    @cached_property
    def mean_work(self) -> float:
        return float(self.work[self._counted].mean())

    @cached_property
    def has_long_stays(self) -> bool:
        return bool(self.mean_work > _LONG_STAY * self.lengths[0]) and not self.can_wait

    @cached_property
    def mean_service(self) -> np.ndarray:
        """The mean work of each period's arrivals and its neighbours', since one period's alone is noisy."""
        sums = (self.totals(self.work).sum(0), self.counts.sum(0))
        work, counts = (convolve1d(by_period, _NEIGHBOURS, mode="constant") for by_period in sums)
        return np.where(counts > 0, work / np.maximum(counts, 1), self.mean_work)

    @property
    def can_wait(self) -> bool:
        """Whether work that comes while it is closed is done later, as e-mail is, and is not turned away."""
        return bool(self.clock.seconds and self.within >= max(_PATIENT, 2 * self.lengths[0], 4 * self.mean_work))

    @cached_property
    def load(self) -> np.ndarray:
        """The offered load: how many servers would be busy in each period if nobody ever waited."""
        if not self.has_long_stays:
            return self.expected * self.mean_service / self.lengths / self.server_pool.concurrency
        joining = self.visits.entry
        present = mean_in_system(joining, joining + self.work, self.edges).clip(0)
        return present / self.paths / self.server_pool.concurrency

    @cached_property
    def is_open(self) -> np.ndarray:
        if self.hours is None:
            return np.ones(len(self.lengths), bool)
        return self.hours | (self.load >= _BUSY) if self.has_long_stays else self.hours

    @cached_property
    def due(self) -> np.ndarray:
        """The load of work that can wait, spread evenly over the open periods in which it is in time, or the next."""
        count, reach = len(self.lengths), int(self.within // self.lengths[0])
        open_periods = np.flatnonzero(np.resize(self.is_open, 2 * count + reach))
        first = np.searchsorted(open_periods, np.arange(count))
        end = np.maximum(np.searchsorted(open_periods, np.arange(count) + reach), first + 1)
        changes = np.zeros(len(open_periods) + 1)
        np.add.at(changes, first, self.load / (end - first))
        np.subtract.at(changes, end, self.load / (end - first))
        return np.bincount(open_periods % count, changes.cumsum()[:-1].clip(0), count)

    def is_reachable(self) -> np.ndarray:
        """Return which periods' customers could all be served in time."""
        if not self.can_wait:
            return self.is_open
        roster = self.roster(self.is_open.astype(int))
        ends = roster.server_time_until(self.edges[:-1] + self.within), roster.server_time_until(self.edges[:-1])
        return ends[0] > ends[1]

    def roster(self, servers: np.ndarray) -> Roster:
        """Return the roster. Those waiting at closing time are still served, and for work that can wait it repeats."""
        if self.can_wait:
            length = np.ptp(self.clock.wall(self.edges[[0, -1]]))
            cycle = length // WEEK * WEEK or length // DAY * DAY or DAY
            inside = self.clock.wall(self.edges) - self.clock.wall(self.edges[:1]) < cycle
            repeated = Roster(self.edges[inside], np.append(servers, 0)[inside].astype(float), cycle, self.clock)
            around = repeated.between(self.visits.begin, self.edges[-1] + self.within + WEEK)
            before, after = around.times < self.edges[0], around.times >= self.edges[-1]
            times = np.concatenate([around.times[before], self.edges[:-1], around.times[after]])
            return Roster(times, np.concatenate([around.servers[before], servers, around.servers[after]]))
        open_before = np.maximum.accumulate(np.where(servers > 0, np.arange(len(servers)), 0))
        return Roster(self.edges[:-1], np.maximum(servers[open_before], 1).astype(float))

    def turned_away(self, servers: np.ndarray) -> np.ndarray:
        """Return who comes in a closed period, and so brings no work."""
        if self.can_wait or servers.all():
            return np.zeros(len(self.period), bool)
        return (servers == 0)[self.period.clip(0, len(servers) - 1)]

    def run(self, servers: np.ndarray) -> ServiceOutcome:
        """Serve all customers with these servers in each period."""
        refused, work, attributes = self.turned_away(servers), self.work, self.attributes
        if refused.any():
            work, attributes = work * ~refused, attributes._replace(pauses=attributes.pauses * ~refused)
        queue = Queue(self.server_pool, self.roster(servers))
        outcome = serve(self.visits, [queue], attributes, torch.from_numpy(work))
        served = outcome.served & ~refused
        wait = np.where(refused | self.visits.in_service, 0, outcome.wait.numpy())
        return ServiceOutcome(served & (wait <= self.within), wait, served, ~outcome.served & ~refused)

    def met(self, servers: np.ndarray) -> np.ndarray:
        """Return how many are served in time, by path and period."""
        return self.totals(self.run(servers).met)

    def overtime(self, servers: np.ndarray, outcome: ServiceOutcome) -> float:
        """Return the mean time for which more servers are busy than are on duty, summed over those servers."""
        start = self.visits.entry + outcome.wait
        end = start + np.where(outcome.served, self.work, 0)
        cuts = np.cumsum(self.visits.padding.lengths)[:-1]
        paths = zip(np.split(start, cuts), np.split(end, cuts), strict=True)
        excess = sum(
            (mean_in_system(*path, self.edges) / self.server_pool.concurrency - servers).clip(0) for path in paths
        )
        return float(excess @ self.lengths / self.paths)

    def with_work(self, factor: float) -> "Trials":
        return replace(self, work=self.work * factor)

    def with_demand(self, factor: float, rng: np.random.Generator) -> "Trials":
        """Drop some customers at random, or lend each path some of another's. ``factor`` is at most 2."""
        if factor == 1:
            return self
        visits = self.visits
        is_new, chance = self.arrival >= visits.begin, rng.random(len(visits))
        kept = np.flatnonzero(~is_new | (chance < factor))
        lent = np.flatnonzero(is_new & (chance < factor - 1))
        rows = np.append(kept, lent)
        path = np.append(visits.path[kept], (visits.path[lent] + 1) % self.paths)
        order = np.lexsort((visits.entry[rows], path))
        rows = rows[order]
        changed = replace(visits, cases=visits.cases[["arrival"]]).take(rows)
        changed = replace(changed, cases=changed.cases.assign(path=visits.paths.start + path[order]))
        return replace(self, visits=changed, work=self.work[rows], attributes=self.attributes.take(rows))
