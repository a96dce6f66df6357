"""The cases of a history that may still be on their way when a simulation begins."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dgst.logs.customers import Customers
from dgst.model.routing.routes import OUTSIDE, RouteSampler, Steps, by_step
from dgst.networks.fitted import FittedNetwork
from dgst.simulation.work.remaining import beyond

_TRIES = 20  # for a next step that the history would not have shown yet
_DRAWS = 400  # of a service under way, from which those beyond its age are taken


class Resumed(NamedTuple):
    """For each case, the visit that it goes on with.

    Args:
        station: ``OUTSIDE`` for one that has left after all.
        arrival, joins: When it arrived or will arrive there, and when it joins the line.
        start: When its service began, or NaN.
    """

    station: np.ndarray
    arrival: np.ndarray
    joins: np.ndarray
    start: np.ndarray


@dataclass(frozen=True)
class UnderWay:
    """
    Args:
        cases: Their first arrivals and covariates.
        done, step: The visits that they have finished, and each one's place in its case.
        station, start: Of the visit that each is at. Between visits those are ``OUTSIDE`` and NaN.
        since: When it arrived there, or finished the last.
        work: Shape (cases, paths): the whole duration of a service under way.
    """

    cases: Customers
    done: Steps
    step: np.ndarray
    station: np.ndarray
    since: np.ndarray
    start: np.ndarray
    work: np.ndarray
    begin: float

    @classmethod
    def of(cls, model: FittedNetwork, history: Customers, begin: float, paths: int, seed: int) -> "UnderWay":
        """``history`` is as it was known at ``begin``."""
        journeys, steps = model.journeys(history, "history")
        visits, lasts = journeys.visits, journeys.lasts
        is_open = visits.is_open[lasts]
        is_recent = (visits.departure[lasts] > begin - journeys.reach) & ~journeys.gave_up[lasts]
        # A queue that was last seen long before the start is taken to have moved on.
        chosen = np.flatnonzero(
            is_recent & (~is_open | (history.until >= begin - max(journeys.reach, history.arrival_tick)))
        )
        is_open, lasts = is_open[chosen], lasts[chosen]
        is_done = np.isin(steps.case, chosen)
        is_done[lasts[is_open]] = False
        done = Steps(*(each[is_done] for each in steps._replace(case=np.searchsorted(chosen, steps.case))))
        start = np.where(is_open & (visits.start[lasts] <= history.until), visits.start[lasts], np.nan)
        work = np.full((len(chosen), paths), np.nan)
        if len(serving := np.flatnonzero(np.isfinite(start))):
            log, served = model.work_log(history, "history")
            log, worker = log.take(np.searchsorted(served, lasts[serving])), model.worker
            rng = np.random.default_rng([seed, 5])
            for rows, draws in worker.blocks(worker.prepare(log, None), _DRAWS, seed):
                work[serving[rows]] = beyond(draws, begin - start[serving[rows]], paths, log.duration_tick, rng)
        most_left = np.take(model.layout.usual.longest, steps.station[lasts])  # as for a new visit
        work = np.minimum(work, (begin - start + most_left)[:, None])
        station = np.where(is_open, steps.station[lasts], OUTSIDE)
        since = np.where(is_open, visits.arrival[lasts], visits.departure[lasts])
        cases = replace(journeys.cases.take(chosen), ids=None)
        return cls(cases, done, journeys.step[is_done], station, since, start, work, begin)

    def resume(
        self, model: FittedNetwork, route_sampler: RouteSampler, places: np.ndarray, rng: np.random.Generator
    ) -> Resumed:
        """On some paths. ``places``, of shape (paths, cases), has their numbers among the ``route_sampler``."""
        for rows in by_step(self.step):
            route_sampler.visit(places[:, self.done.case[rows]].ravel(), np.tile(self.done.station[rows], len(places)))
        known, since, start = (np.tile(each, len(places)) for each in (self.station, self.since, self.start))
        who, layout, clock = places.ravel(), model.layout, self.cases.clock
        station, arrival, joins = known.copy(), since.copy(), np.full(len(who), self.begin)
        left = np.flatnonzero(np.isnan(start))
        for _ in range(_TRIES):
            moving = left[known[left] == OUTSIDE]
            station[moving] = route_sampler.following(who[moving], rng)
            left = left[station[left] != OUTSIDE]
            steps = Steps(np.arange(len(left)), station[left], route_sampler.last[who[left], 0], left)
            way = layout.ways.draw(steps, since[left], rng.standard_normal(len(left)), clock, rng)
            arrival[left] = since[left] + way * (known[left] == OUTSIDE)
            hold = layout.holds.draw(steps, arrival[left], rng.standard_normal(len(left)), clock, rng)
            joins[left] = arrival[left] + hold
            left = left[joins[left] < self.begin]
        return Resumed(station, arrival, np.maximum(joins, self.begin), start)
