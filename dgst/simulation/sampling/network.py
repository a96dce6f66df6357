"""The sampler of a network: each case's route, and the work and the delays of its visits."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dgst.logs.customers import CASE, STATION, Customers, label, stack_frames
from dgst.model.routing.cases import known_cases, require_visits, work_inputs, work_log
from dgst.model.routing.routes import RouteSampler, Steps, by_step
from dgst.model.system.visits import Visits
from dgst.simulation.sampling.sampler import Sampler
from dgst.simulation.sampling.under_way import Resumed, UnderWay
from dgst.simulation.scenario import Scenario
from dgst.simulation.work.free_run import FreeRun, Newcomers
from dgst.utils.seeds import stream_seed

_MOST_DIGITS = 18  # of a case's number, which must fit 64 bits
_CASES_AT_ONCE = 40_000
LEVEL_ROWS = 40_000  # of a history's visits, that show the present level of the work


class NetworkSampler(Sampler):
    """Draws a route for each case, and then the work and the delays along it.

    The column ``CASE`` numbers the new cases of each path from 0, and likewise those in progress.

    Attributes:
        under_way: The history's cases that may still be on their way, if there is a history.
    """

    fewest_in_block = 60_000

    def __init__(self, scenario: Scenario, paths: int, seed: int) -> None:
        if (history := scenario.initial.log) is not None:
            require_visits(history, "history")
        super().__init__(scenario, paths, seed)
        self.routing = self.model.network
        if scenario.cases is not None:
            scenario.layout.numbers_of(scenario.cases.rows[STATION], "The log")
        self.under_way, past = None, None
        if (history := self._history_so_far()) is not None:
            self.under_way = UnderWay.of(self.model, history, scenario.begin, self.paths, self.seed)
            past = work_log(self.model, history, "history")[0].latest(LEVEL_ROWS)
        self.conditions = self._work_conditions(past)

    def _history_so_far(self) -> Customers | None:
        """Return the history's visits as they were known at the start, without the cases at unknown stations."""
        initial = self.scenario.initial
        if initial.log is None:
            return None
        history = known_cases(self.model, initial.log)
        if history is not initial.log:
            self.warnings.append(
                "The history has stations that the model does not know. Their cases count only as demand."
            )
        # A future that begins with the history's last arrival does not draw that one again.
        is_reached = initial.history is not None and initial.history.arrival[-1] >= initial.begin
        drawn_from = float(np.nextafter(initial.begin, np.inf)) if is_reached else initial.begin
        if history is None or history.arrival[0] >= drawn_from:
            return None
        return replace(history.between(-np.inf, drawn_from), until=min(history.until, initial.begin))

    def case_names(self, numbers: np.ndarray, is_in_progress: bool) -> np.ndarray | pd.Categorical:
        """Return a real case's own name. Drawn cases are numbered beyond any that the cases in progress have."""
        earlier = pd.Series([], dtype="category") if self.under_way is None else self.under_way.cases.rows[CASE]
        if is_in_progress:
            return earlier.array.remove_unused_categories().take(numbers)
        if self.scenario.cases is not None:
            return self.scenario.cases.rows[CASE].array.take(numbers)
        names = map(label, earlier.unique())
        last = max((int(name) for name in names if name.isdecimal() and len(name) <= _MOST_DIGITS), default=0)
        return numbers.astype(np.int64) + (last + 1)

    def block(self, paths: range) -> Visits:
        visits = Visits.joined(self._pieces(paths))
        return visits if self.under_way is None else visits.in_order()

    def _pieces(self, paths: range) -> Iterator[Visits]:
        """Draw a few cases at a time, so that a long path takes little room beyond its visits."""
        assert self.conditions is not None
        arrivals_rng = np.random.default_rng(stream_seed(self.seed, "arrivals", paths.start))
        rng = np.random.default_rng(stream_seed(self.seed, "routes", paths.start))
        run = FreeRun(self.conditions, paths, stream_seed(self.seed, "work", paths.start))
        counts, under_way = np.zeros(len(paths), int), self.under_way
        for new in self.source.newcomers(paths, None, arrivals_rng):
            path = new.lane - paths.start
            numbers = counts[path] + np.arange(len(path)) - np.searchsorted(path, path)
            counts += np.bincount(path, minlength=len(paths))
            rows = new.log.rows.assign(path=new.lane.astype(np.int32), **{CASE: numbers.astype(np.int32)})
            for first in range(0, max(len(rows), 1), _CASES_AT_ONCE):
                piece = self._visits(rows[first : first + _CASES_AT_ONCE], under_way, paths, run, rng)
                yield piece if under_way is None else piece.in_order()
                under_way = None

    def _visits(
        self, new: pd.DataFrame, under_way: UnderWay | None, paths: range, run: FreeRun, rng: np.random.Generator
    ) -> Visits:
        """Draw the visits of the ``new`` cases, and those that are left of the cases ``under_way``."""
        layout, begin = self.scenario.layout, self.scenario.begin
        rows = new if under_way is None else stack_frames([new, under_way.on_paths(paths, new.columns)])
        cases = Customers(rows, self.scenario.end, self.scenario.initial.clock, self.model.kinds)
        route_sampler = RouteSampler(self.routing.routes, cases)
        state = Resumed.of_new(layout.numbers_of(new[STATION], "The history"), new["arrival"].to_numpy())
        if under_way is not None:
            resumed = under_way.resume(self.routing, route_sampler, len(new), paths, rng)
            state = Resumed(*map(np.concatenate, zip(state, resumed, strict=True)))
        steps = route_sampler.sample(state.station, rng)

        in_service = np.isfinite(state.start)
        done = np.where(in_service, begin - state.start, 0)
        is_first = np.diff(steps.case, prepend=-1) != 0
        work = self._work(
            run, cases, steps, np.where(is_first, state.left[steps.case], np.nan), done[steps.case] * is_first
        )
        way, hold = self._delays(steps, np.maximum(state.arrival, begin), state.joins, work.detach().numpy(), rng)

        counts = np.bincount(steps.case, minlength=len(rows)).astype(np.int32)
        kept = counts > 0  # a case that seemed under way may have left after all
        rows = rows.drop(columns=["duration", STATION]).assign(arrival=state.arrival)
        return Visits(
            cases=rows if kept.all() else rows[kept].reset_index(drop=True),
            paths=paths,
            begin=begin,
            is_in_progress=(np.arange(len(rows)) >= len(new))[kept],
            in_service=in_service[kept],
            waited=np.maximum(np.fmin(state.start, begin) - state.arrival, 0)[kept],
            done=done[kept],
            counts=counts[kept],
            stations=layout.stations,
            station=steps.station.astype(np.int16),
            pool=layout.pool_of[steps.station],
            work=work,
            way=way,
            hold=hold,
        )

    def _work(self, run: FreeRun, cases: Customers, steps: Steps, left: np.ndarray, done: np.ndarray) -> Tensor:
        """Draw each visit's work. For a service under way that is what is ``left``, which is NaN for all others."""
        log = work_inputs(cases, steps, self.scenario.layout.stations, self.model.kinds)
        lane = cases.rows["path"].to_numpy(np.int64)[steps.case]
        states = torch.zeros(len(log), self.model.worker.arrivals.hidden, device="cpu")
        if self.under_way is None:
            work = run.work(Newcomers(log, lane, states))
        else:  # on each path, the cases under way came before the new ones
            order = np.lexsort((log.arrival, lane))
            work = run.work(Newcomers(log.take(order), lane[order], states))[np.argsort(order)]
        work = torch.minimum(work, torch.from_numpy(np.take(self.routing.usual.longest, steps.station)))
        work = torch.where(torch.from_numpy(np.isnan(left)), work, torch.from_numpy(left))
        return self._at_speed(work, steps.station, log.rows, done)

    def _delays(
        self, steps: Steps, entry: np.ndarray, joins: np.ndarray, work: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw each visit's ``way`` and ``hold``, for all first visits, then for all second ones, and so on.

        A delay may end by the clock, so each case keeps a time, which runs as if nobody waited in a queue.

        Args:
            entry, joins: For each case, when it enters, and when its first visit joins the queue, or NaN if not known.
        """
        routing, clock = self.routing, self.scenario.initial.clock
        way, hold = np.zeros(len(work), np.float32), np.zeros(len(work), np.float32)
        now = entry.copy()
        way_scores, hold_scores = rng.standard_normal((2, len(entry)))
        for step, rows in enumerate(by_step(np.arange(len(work)) - np.searchsorted(steps.case, steps.case))):
            these = Steps(*(column[rows] for column in steps))
            case = these.case
            if step:
                way[rows] = routing.ways.draw(these, now[case], way_scores, clock, rng)
            hold[rows] = routing.holds.draw(these, now[case] + way[rows], hold_scores, clock, rng)
            if not step:
                hold[rows] = np.where(np.isnan(joins[case]), hold[rows], joins[case] - now[case])
            now[case] += way[rows] + hold[rows] + work[rows]
        return way, hold
