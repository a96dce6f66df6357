"""The cases of a history that may still be on their way when a simulation begins."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dgst.logs.customers import CASE, Customers
from dgst.model.fitted import Fitted
from dgst.model.routing.cases import journeys_of, served_work
from dgst.model.routing.routes import OUTSIDE, RouteSampler, Steps, by_step
from dgst.model.routing.routing import Routing
from dgst.simulation.work.remaining import beyond

_TRIES = 20  # for a next step that the history would not have shown yet
_DRAWS = 400  # of a service under way, from which those beyond its age are taken


class Resumed(NamedTuple):
    """The visit that each case begins or goes on with.

    Args:
        station: ``OUTSIDE`` for a case that has left after all.
        arrival, joins: When it arrived or will arrive there, and when it joins the queue, or NaN if that is not drawn.
        start, left: When its service began and the work that is left of that, or NaN.
    """

    station: np.ndarray
    arrival: np.ndarray
    joins: np.ndarray
    start: np.ndarray
    left: np.ndarray

    @classmethod
    def of_new(cls, station: np.ndarray, arrival: np.ndarray) -> "Resumed":
        return cls(station, arrival, *np.full((3, len(station)), np.nan))


@dataclass(frozen=True)
class UnderWay:
    """Where each such case stands at the start.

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
    def of(cls, model: Fitted, history: Customers, begin: float, paths: int, seed: int) -> "UnderWay":
        """Find them in ``history``, which is as it was known at ``begin``."""
        journeys, steps = journeys_of(model, history, "history")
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
            log, served = served_work(model.network, journeys, steps, model.kinds)
            log, worker = log.take(np.searchsorted(served, lasts[serving])), model.worker
            rng = np.random.default_rng([seed, 5])
            for rows, draws in worker.blocks(worker.prepare(log, None), _DRAWS, seed):
                work[serving[rows]] = beyond(draws, begin - start[serving[rows]], paths, log.duration_tick, rng)
        most_left = np.take(model.network.usual.longest, steps.station[lasts])  # as for a new visit
        work = np.minimum(work, (begin - start + most_left)[:, None])
        station = np.where(is_open, steps.station[lasts], OUTSIDE)
        since = np.where(is_open, visits.arrival[lasts], visits.departure[lasts])
        cases = replace(journeys.cases.take(chosen), ids=None)
        return cls(cases, done, journeys.step[is_done], station, since, start, work, begin)

    def on_paths(self, paths: range, columns: pd.Index) -> pd.DataFrame:
        """Return the cases once for each path, with these ``columns``. ``CASE`` is then their place in ``cases``."""
        places = np.tile(np.arange(len(self.cases), dtype=np.int32), len(paths))
        rows = self.cases.rows.assign(**{CASE: 0}).iloc[places]
        return rows.assign(path=np.repeat(paths, len(self.cases)).astype(np.int32), **{CASE: places})[columns]

    def resume(
        self, routing: Routing, route_sampler: RouteSampler, first: int, paths: range, rng: np.random.Generator
    ) -> Resumed:
        """Draw where the cases of ``on_paths`` go on. The ``route_sampler`` has them from the place ``first`` on.

        A step that the history would have shown already is drawn again.
        """
        who, clock = first + np.arange(len(paths) * len(self.cases)), self.cases.clock
        by_path = who.reshape(len(paths), -1)
        for rows in by_step(self.step):
            route_sampler.visit(by_path[:, self.done.case[rows]].ravel(), np.tile(self.done.station[rows], len(paths)))
        known, since, start = (np.tile(values, len(paths)) for values in (self.station, self.since, self.start))
        station, arrival, joins = known.copy(), since.copy(), np.full(len(who), self.begin)
        undrawn = np.flatnonzero(np.isnan(start))
        for _ in range(_TRIES):
            moving = undrawn[known[undrawn] == OUTSIDE]
            station[moving] = route_sampler.following(who[moving], rng)
            undrawn = undrawn[station[undrawn] != OUTSIDE]
            steps = Steps(np.arange(len(undrawn)), station[undrawn], route_sampler.last[who[undrawn], 0], undrawn)
            way = routing.ways.draw(steps, since[undrawn], rng.standard_normal(len(undrawn)), clock, rng)
            arrival[undrawn] = since[undrawn] + way * (known[undrawn] == OUTSIDE)
            hold = routing.holds.draw(steps, arrival[undrawn], rng.standard_normal(len(undrawn)), clock, rng)
            joins[undrawn] = arrival[undrawn] + hold
            undrawn = undrawn[joins[undrawn] < self.begin]
            if not len(undrawn):
                break
        left = self.work[:, paths.start : paths.stop].T.ravel() - (self.begin - start)
        return Resumed(station, arrival, np.maximum(joins, self.begin), start, left)
