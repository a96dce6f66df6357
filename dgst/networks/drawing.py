"""Drawing the workload of a network: each case's route, and the work and the delays of its visits."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dgst.errors import InputError, whole_number
from dgst.logs.customers import CASE, STATION, Customers, label, stack_frames
from dgst.logs.visits.journeys import Journeys
from dgst.model.routing.routes import OUTSIDE, RouteSampler, Steps, by_step
from dgst.networks.fitted import FittedNetwork, work_inputs
from dgst.networks.under_way import UnderWay
from dgst.simulation.arrivals.time_change import refuse_beyond_limit
from dgst.simulation.drawing import Workloads
from dgst.simulation.initial import InitialConditions
from dgst.simulation.work.free_run import FreeRun, Newcomers, WorkConditions
from dgst.utils.seeds import stream_seed
from dgst.utils.threads import few_threads, in_order

Result = TypeVar("Result")

CAME = "(came)"  # the column of when a case made its very first visit
_IN_BLOCK = 60_000  # visits, unless a single path has more
_MOST_DIGITS = 18  # of a case's number, which must fit 64 bits
_LEVEL_ROWS = 40_000  # of a history's visits, that show the present level of the work


@dataclass(frozen=True)
class Visits:
    """The workload of some consecutive paths. Arrays have an entry for each visit, by path, by case and in turn.

    Args:
        cases: With ``path`` and the covariates. Their ``arrival`` is that of the first visit here, and ``CAME`` that of
            their very first. Those of the history come first on each path, and those in service before all.
        work: What is left of it, with its gradients.
        way, hold: The delays before the arrival and after it.
        waited, done: The wait and the service that lie before the start.
    """

    paths: range
    cases: Customers
    steps: Steps
    work: Tensor
    way: np.ndarray
    hold: np.ndarray
    waited: np.ndarray
    done: np.ndarray
    is_carried: np.ndarray
    in_service: np.ndarray

    @cached_property
    def is_first(self) -> np.ndarray:
        return np.diff(self.steps.case, prepend=-1) != 0

    @cached_property
    def path(self) -> np.ndarray:
        """Counted from the first of ``paths``."""
        return self.cases.rows["path"].to_numpy()[self.steps.case] - self.paths.start


class NetworkLoads:
    """Those of many paths, which are drawn block by block on all cores.

    Args:
        new: The first arrivals on all paths, with ``path``, any ``CASE``, their station and their covariates.
        history: Its visits.
    """

    @few_threads()
    def __init__(
        self,
        model: FittedNetwork,
        initial: InitialConditions,
        new: pd.DataFrame,
        history: Customers | None,
        end: float,
        paths: int,
        seed: int,
    ) -> None:
        self.model, self.initial, self.new, self.end, self.paths, self.seed = model, initial, new, end, paths, seed
        self.visits_each = len(new) / paths * sum(model.layout.usual.visits)
        refuse_beyond_limit(self.visits_each * paths)
        self.shown_clock = initial.shown_clock
        self.doubts: list[str] = []
        self.under_way, past = None, None
        whole, history = history, None if history is None else model.known(history)
        self.is_history_cut = history is not whole
        # A future that begins with the history's last arrival does not draw that one again.
        is_reached = initial.history is not None and initial.history.arrival[-1] >= initial.begin
        drawn_from = float(np.nextafter(initial.begin, np.inf)) if is_reached else initial.begin
        if history is not None and history.arrival[0] < drawn_from:
            history = replace(history.between(-np.inf, drawn_from), until=min(history.until, initial.begin))
            self.under_way = UnderWay.of(model, history, initial.begin, paths, seed)
            past = model.work_log(history, "history")[0].latest(_LEVEL_ROWS)
        self.conditions = WorkConditions.of(model.worker, past, [""], initial.begin, end, paths, seed)

    @classmethod
    def of_future(
        cls,
        model: FittedNetwork,
        initial: InitialConditions,
        history: Customers | None,
        end: float,
        paths: int,
        seed: int,
        demand: float,
    ) -> "NetworkLoads":
        """``initial`` is that of the first arrivals."""
        entries = Workloads.of_future(initial, end, paths, seed, demand)
        loads = cls(model, initial, entries.whole().new, history, end, paths, seed)
        loads.doubts = entries.doubts
        return loads

    @classmethod
    def of_log(
        cls, model: FittedNetwork, log: Customers, history: Customers | None, paths: int, seed: int
    ) -> "NetworkLoads":
        paths, seed, cases = whole_number("paths", paths, 1), whole_number("seed", seed), model.first_arrivals(log)
        refuse_beyond_limit(paths * len(cases))
        model.layout.numbers_of(cases.rows[STATION], "The log")
        new = cases.rows.iloc[np.tile(np.arange(len(cases)), paths)].assign(path=np.arange(paths).repeat(len(cases)))
        initial = InitialConditions.before(model.entries, cases, None)
        loads = cls(model, initial, new, history, float(cases.arrival[-1]) + cases.arrival_tick, paths, seed)
        loads.shown_clock = log.clock
        return loads

    def blocks(self, then: Callable[[Visits], Result]) -> Iterator[Result]:
        """What ``then`` makes of each block, in the order of the paths. The paths of one have one network."""
        most, blocks = max(int(_IN_BLOCK / max(self.visits_each, 1)), 1), []
        for _, alike in groupby(range(self.paths), lambda path: id(self.conditions.networks[path])):
            own = list(alike)
            blocks += [range(part[0], part[-1] + 1) for part in np.array_split(own, -(-len(own) // most))]
        return in_order(lambda paths: then(self._block(paths)), blocks)

    def _cases(self, paths: range) -> tuple[Customers, np.ndarray]:
        """By path, with those under way first, and for each of those its place on each path."""
        new = self.new.iloc[slice(*np.searchsorted(self.new["path"], [paths.start, paths.stop]))]
        earlier = self.new[:0] if self.under_way is None else self.under_way.cases.rows
        if CASE not in new:
            new = new.assign(**{CASE: _unused_numbers(earlier) + new.groupby("path").cumcount()})
        tiled = earlier.iloc[np.tile(np.arange(len(earlier)), len(paths))].assign(path=np.repeat(paths, len(earlier)))
        new = new[["path", "arrival", "duration", STATION, CASE, *self.model.kinds]]
        if len(earlier):
            new = new.astype({CASE: "category"})
        rows = stack_frames([tiled, new]) if len(earlier) else new
        order = np.argsort(rows["path"].to_numpy(), kind="stable")
        cases = Customers(rows.iloc[order].reset_index(drop=True), self.end, self.initial.clock, self.model.kinds)
        return cases, np.argsort(order)[: len(tiled)].reshape(len(paths), -1)

    def _block(self, paths: range) -> Visits:
        model, begin = self.model, self.initial.begin
        rng = np.random.default_rng(stream_seed(self.seed, "routes", paths.start))
        cases, places = self._cases(paths)
        route_sampler, carried = RouteSampler(model.layout.routes, cases), places.ravel()
        station, arrival = model.layout.numbers_of(cases.rows[STATION], "The history"), cases.arrival.copy()
        joins, start, whole = np.full((3, len(cases)), np.nan)
        if self.under_way is not None:
            resumed = self.under_way.resume(model, route_sampler, places, rng)
            station[carried], arrival[carried], joins[carried], start[carried] = resumed
            whole[carried] = self.under_way.work[:, paths.start : paths.stop].T.ravel()
        steps = route_sampler.sample(station, rng)
        work = self._work(paths, cases, steps)
        firsts = np.flatnonzero(np.diff(steps.case, prepend=-1))
        waited, done, left = np.zeros((3, len(steps.case)))
        own = steps.case[firsts]
        in_service = np.zeros(len(steps.case), bool)
        in_service[firsts] = np.isfinite(start[own])
        done[in_service] = begin - start[steps.case[in_service]]
        left[in_service] = whole[steps.case[in_service]] - done[in_service]
        work = torch.where(torch.from_numpy(in_service), torch.from_numpy(left), work)
        waited[firsts] = np.maximum(np.fmin(start[own], begin) - arrival[own], 0)
        entered = np.maximum(arrival, begin)
        way, hold = self._delays(steps, entered, joins, work.detach().numpy(), rng)
        cases = replace(cases, rows=cases.rows.assign(**{CAME: cases.arrival}, arrival=arrival))
        visits = Visits(paths, cases, steps, work, way, hold, waited, done, np.isfinite(joins)[steps.case], in_service)
        return _in_order_of_entry(visits, np.lexsort((arrival, np.isnan(start), cases.rows["path"])))

    def _work(self, paths: range, cases: Customers, steps: Steps) -> Tensor:
        model = self.model
        log = work_inputs(cases, steps, model.layout.stations, model.kinds)
        states = torch.zeros(len(log), model.worker.arrivals.hidden, device="cpu")
        run = FreeRun(self.conditions, paths, stream_seed(self.seed, "work", paths.start))
        work = run.work(Newcomers(log, cases.rows["path"].to_numpy()[steps.case], states))
        return torch.minimum(work, torch.from_numpy(np.take(model.layout.usual.longest, steps.station)))

    def _delays(
        self, steps: Steps, entered: np.ndarray, joins: np.ndarray, work: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Each ``way`` and ``hold``. Where they follow the clock, it is read as if nobody waited in a queue."""
        layout, clock = self.model.layout, self.initial.clock
        way, hold = found = np.zeros((2, len(work)))
        now, scores = entered.copy(), rng.standard_normal((2, len(entered)))
        for step, rows in enumerate(by_step(np.arange(len(work)) - np.searchsorted(steps.case, steps.case))):
            own = Steps(*(each[rows] for each in steps))
            if step:
                way[rows] = layout.ways.draw(own, now[own.case], scores[0], clock, rng)
            hold[rows] = layout.holds.draw(own, now[own.case] + way[rows], scores[1], clock, rng)
            if not step:
                hold[rows] = np.where(np.isnan(joins[own.case]), hold[rows], joins[own.case] - now[own.case])
            now[own.case] += way[rows] + hold[rows] + work[rows]
        return found


def _unused_numbers(earlier: pd.DataFrame) -> int:
    """The first number for new cases, beyond any that these have."""
    names = map(label, earlier[CASE].unique() if len(earlier) else [])
    return max((int(name) for name in names if name.isdecimal() and len(name) <= _MOST_DIGITS), default=0) + 1


def _in_order_of_entry(visits: Visits, order: np.ndarray) -> Visits:
    """With the cases in this order, and without those that have no visit left."""
    order = order[np.isin(order, visits.steps.case)]
    rank = np.full(len(visits.cases), OUTSIDE)
    rank[order] = np.arange(len(order))
    rows = np.argsort(rank[visits.steps.case], kind="stable")
    steps = Steps(*(each[rows] for each in visits.steps._replace(case=rank[visits.steps.case])))
    arrays: dict[str, Any] = {
        name: each[rows] for name, each in vars(visits).items() if isinstance(each, np.ndarray | Tensor)
    }
    return replace(visits, cases=visits.cases.take(order), steps=steps, **arrays)


def scene_of(
    model: FittedNetwork, history: Customers | None, start: Any = None, holidays: Any = None
) -> InitialConditions:
    """That of the first arrivals."""
    if history is not None and not history.is_network:
        raise InputError(
            "The model is of a network, so the history needs visits. Read it with `station` or `stations`."
        )
    return InitialConditions.of(
        model.entries, None if history is None else Journeys(history).entries(), start, holidays
    )


def future_loads(
    model: FittedNetwork,
    history: Customers | None,
    horizon: Any,
    paths: int,
    seed: int,
    demand: float,
    start: Any,
    holidays: Any,
) -> NetworkLoads:
    """The arguments are those of ``dgst.Model.simulate``."""
    initial = scene_of(model, history, start, holidays)
    return NetworkLoads.of_future(model, initial, history, initial.begin + initial.length(horizon), paths, seed, demand)
