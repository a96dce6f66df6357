"""The point process running freely for all groups and many paths, which says who comes and when."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dgst.logs.clock import WEEK, Clock, snap
from dgst.logs.customers import Customers
from dgst.model.demand.population import Column, ColumnDraws, group_levels
from dgst.model.fitted import Fitted
from dgst.nn.features.arrivals import LONGEST_GAP, usual_mean
from dgst.nn.features.marks import previous_rows
from dgst.nn.rpp import BURN_IN, RPP, State
from dgst.simulation.arrivals.loop import PLACE, ArrivalBuffer, Groups, Lanes, sample_arrivals
from dgst.simulation.arrivals.marks import Recent, Tables
from dgst.simulation.arrivals.stepping import Scratch, Weights
from dgst.simulation.arrivals.time_change import TimeChange, own_time_change, planned_time_change
from dgst.simulation.initial import InitialConditions
from dgst.simulation.limits import require_no_runaway

_MEMORY = 2000  # arrivals of a history that the point process reads
_FEWEST_GAPS = 10  # of a history, to tell its pace by
_TRIAL, _TRIAL_PATHS = 60_000, 20  # the arrivals of a trial run, and its paths if the log allows
_LARGEST_TRIAL = 600_000  # arrivals, where demand has grown far beyond the mean of the log
_PIECE = 131_072  # arrivals that are handed on at once, at most
_BEYOND_LONGEST = 1.2  # a gap may be so many times the longest of the training log


class Arrivals(NamedTuple):
    """Sampled arrivals, in order within each lane, with their ``marks`` and the process's ``states`` after each.

    If who comes next depends on who is still there, ``leave`` must be called with their departures.
    """

    lane: np.ndarray
    time: np.ndarray
    marks: dict[str, ColumnDraws]
    states: Tensor
    leave: Callable[[np.ndarray], None] | None


class Present(NamedTuple):
    """The customers who are there at the start: the lane of each, the levels of its mark, and when it will leave."""

    lane: np.ndarray
    levels: np.ndarray
    departure: np.ndarray


@dataclass(frozen=True)
class Process:
    """The point process at the start of a simulation. ``start`` has one lane for each group."""

    network: RPP
    weights: Weights
    tables: Tables
    time_change: TimeChange
    groups: Groups
    start: Lanes

    @classmethod
    def of(cls, initial: InitialConditions, end: float, paths: int, demand: float, seed: int) -> "Process":
        """Start the process for the groups of ``initial.rates``, and draw the demand on each path."""
        model, network, names = initial.model, initial.model.arrivals, list(initial.rates)
        # An interval report's times are made up.
        pasts = [None if model.memory.interval is not None else initial.pasts.get(name) for name in names]
        tick = network.tick if initial.demand is None else initial.demand.tick
        # A date or a minute that the history has reached is over.
        first = initial.begin if initial.offered is None else max(initial.begin, initial.offered.arrival[-1] + tick)
        last = max(end, first + tick)
        facts = model.memory.gaps
        mean_gaps = np.array([_mean_gap(initial, name) for name in names])
        speeds = np.ones(len(names))
        if initial.demand is None:
            time_change = own_time_change(network, initial.clock, first, last, np.full(len(names), demand), paths)
            pace, longest, is_counted = speeds, np.inf, False
        else:
            time_change = planned_time_change(initial, first, last, paths, demand, seed)
            pace = mean_gaps
            longest = LONGEST_GAP if facts is None else _BEYOND_LONGEST * facts.longest
            is_counted = network.has_plain_gaps or model.counted_because() is not None
            # The time change has the history's level, so the network must not see that level a second time.
            speeds = np.array([_speed(network, past, mean) for past, mean in zip(pasts, mean_gaps, strict=True)])
        lead_in = BURN_IN if facts is None else int(np.clip(facts.lead_in, 1, BURN_IN))
        encoded = [
            _made_up(network, initial.clock, initial.begin, mean, lead_in)
            if past is None
            else _encoded(network, initial.clock, past, speed)
            for past, speed, mean in zip(pasts, speeds, mean_gaps, strict=True)
        ]
        states = _states(network, encoded)
        silences = np.array([_silence(network, initial.clock, past, initial.begin, first) for past in pasts])
        population = initial.population if network.marks else []
        groups = Groups(
            begin=np.full(len(names), float(first)),
            end=np.full(len(names), float(end)),
            pace=pace,
            bias=1.0 if facts is None or initial.demand is None else facts.bias,
            waited=silences * speeds / pace,
            longest=np.full(len(names), float(longest)),
            level=group_levels(population, names),
            tick=float(tick),
            is_counted=bool(is_counted),
            mark_units=_mark_units(network),
            longest_stay=_longest_stay(model),
            unit=network.unit if initial.demand is not None and network.sees_pace else 0.0,
        )
        tables = Tables.of(population, network.marks, model.features.rules.exclusive)
        return cls._started(network, population, tables, time_change, groups, states, pasts)

    @classmethod
    def alone(
        cls, network: RPP, population: list[Column], clock: Clock, pasts: Sequence[Customers], ends: np.ndarray
    ) -> "Process":
        """Start the process with no demand model, on one path: each of ``pasts`` goes on until its one of ``ends``."""
        begins, ones = np.array([past.arrival[-1] for past in pasts]), np.ones(len(pasts))
        time_change = own_time_change(network, clock, begins.min(), ends.max() + network.tick, ones, 1)
        levels = group_levels(population, [next(past.sequences())[0] for past in pasts])
        groups = Groups(
            begin=begins,
            end=ends,
            pace=ones,
            bias=1.0,
            waited=0 * ones,
            longest=np.inf * ones,
            level=levels,
            tick=float(network.tick),
            is_counted=False,
            mark_units=_mark_units(network),
            longest_stay=0.0,
            unit=0.0,
        )
        tables = Tables.of(population, network.marks)
        states = _states(network, [_encoded(network, clock, past, 1.0) for past in pasts])
        return cls._started(network, population, tables, time_change, groups, states, pasts)

    @classmethod
    def _started(
        cls,
        network: RPP,
        population: list[Column],
        tables: Tables,
        time_change: TimeChange,
        groups: Groups,
        states: State,
        pasts: Sequence[Customers | None],
    ) -> "Process":
        recent = [Recent.of(population, network.marks, past) for past in pasts]
        places = np.zeros(len(pasts), PLACE)
        places["next"] = np.nan
        levels, values = map(np.stack, zip(*recent, strict=True))
        until = np.full((len(pasts), tables.first_level[-1] if len(tables.exclusive) else 0), -np.inf)
        start = Lanes(places, states[0].numpy(), states[1].numpy(), levels, values, until, np.ones(until.shape, bool))
        return cls(network, Weights.of(network), tables, time_change, groups, start)

    def expected(self, paths: range) -> float:
        """Return about how many come on these paths."""
        count = len(self.groups.pace)
        return float(self.time_change.planned[paths.start * count : paths.stop * count, -1].sum())

    def run(self, paths: range, rng: np.random.Generator, present: Present | None = None) -> Iterator[Arrivals]:
        """Yield the arrivals on these paths, in one piece or more."""
        lanes = self._lanes(paths)
        if present is not None:
            self._leave(lanes, *present)
        return self._sample(lanes, self.expected(paths), rng)

    def without_presence(self) -> "Process":
        """Return the process for a run in which nobody gets a duration, so that every label is always free."""
        return replace(self, tables=self.tables._replace(exclusive=np.zeros(0, int)))

    def drawn_mean(self, paths: range, rng: np.random.Generator) -> tuple[float, float]:
        """Return the mean gap that the network draws on these paths, in expected arrivals, and its standard error."""
        lanes = self._lanes(paths)
        deque(self._sample(lanes, self.expected(paths), rng), maxlen=0)
        drawn, counts = lanes.places["drawn"], lanes.places["count"]
        mean = drawn.sum() / max(counts.sum(), 1)
        return float(mean), float(np.linalg.norm(drawn - mean * counts) / max(counts.sum(), 1))

    def _lanes(self, paths: range) -> Lanes:
        count = len(self.groups.pace)
        numbers = np.arange(paths.start * count, paths.stop * count)
        lanes = Lanes(*(by_group[numbers % count] for by_group in self.start))
        lanes.places["lane"] = numbers
        return lanes

    def _sample(self, lanes: Lanes, expected: float, rng: np.random.Generator) -> Iterator[Arrivals]:
        scratch = Scratch.of(self.weights)
        ends = self.groups.end[lanes.places["lane"] % len(self.groups.pace)]
        names = list(self.network.marks.kinds) if self.network.marks else []
        room = int(min(1.2 * expected + 1000, _PIECE))
        while True:
            out = ArrivalBuffer(
                lane=np.empty(room, int),
                time=np.empty(room),
                levels=np.empty((room, len(names)), int),
                values=np.empty((room, len(names))),
                state=np.empty((room, self.network.hidden), np.float32),
            )
            size = sample_arrivals(self.weights, self.tables, self.time_change, self.groups, lanes, scratch, rng, out)
            lane, time, levels, values, states = (array[:size] for array in out)
            marks = {name: ColumnDraws(levels[:, column], values[:, column]) for column, name in enumerate(names)}
            leave = partial(self._leave, lanes, lane, levels) if len(self.tables.exclusive) else None
            yield Arrivals(lane, time, marks, torch.from_numpy(states), leave)
            if (lanes.places["next"] >= ends).all():
                return
            require_no_runaway(lanes.places["count"].sum())

    def _leave(self, lanes: Lanes, lane: np.ndarray, levels: np.ndarray, departure: np.ndarray) -> None:
        """Note when these customers' labels are free again. Of two with one label, the later counts."""
        for column in self.tables.exclusive:
            first, end = self.tables.first_level[column : column + 2]
            labelled = np.flatnonzero(levels[:, column] < end - first - 1)
            places = lane[labelled] - lanes.places["lane"][0], first + levels[labelled, column]
            lanes.until[places], lanes.is_known[places] = departure[labelled], True


def learn_bias(model: Fitted) -> float:
    """Estimate ``GapFacts.bias`` from a few trial runs. It is 1 unless it clearly is not."""
    if model.demand is None or model.arrivals.has_plain_gaps or model.counted_because() is not None:
        return 1.0
    initial, rate = InitialConditions.of(model, None), sum(model.memory.rates.values())
    if len(initial.rates) == 1 and all(outlook.level.is_steady for outlook in initial.outlooks.values()):
        return 1.0  # there was no level to follow, and any factor would only spoil a beat
    length = min(float(np.ptp(model.memory.span)), max(_TRIAL / _TRIAL_PATHS / rate, min(WEEK, _TRIAL / rate)))
    paths = range(int(np.clip(_TRIAL / (rate * length), 2, 10 * _TRIAL_PATHS)))
    length = initial.shortened(length, _LARGEST_TRIAL / len(paths))
    process = Process.of(initial, initial.begin + length, len(paths), 1.0, 0).without_presence()
    bias = 1.0
    for trial in range(3):
        tried = replace(process, groups=process.groups._replace(bias=bias))
        mean, error = tried.drawn_mean(paths, np.random.default_rng(trial))
        if abs(mean - 1) < 2 * error or not mean:
            break
        bias *= mean
    return bias


def _longest_stay(model: Fitted) -> float:
    features = model.worker.features
    is_endless = features.never or model.memory.has_waits
    return np.inf if is_endless else float(np.exp(features.center + features.scale * features.bounds[1]))


def _mark_units(network: RPP) -> int:
    return network.mark_head.out.in_features if network.marks else 0


def _mean_gap(initial: InitialConditions, group: str) -> float:
    """Return a group's mean gap in the network's unit: as it was in training if known, and else as it is now."""
    facts = initial.model.memory.gaps
    if facts is not None and group in facts.means:
        return facts.means[group]
    demand = initial.demand
    rate = initial.rates[group] if demand is None else initial.outlooks[group].daily / demand.grid.day_length
    return 1 / (rate * initial.model.arrivals.unit)


def _speed(network: RPP, past: Customers | None, mean_gap: float) -> float:
    """Return the factor on the latest gaps of ``past`` that gives them this mean."""
    if past is None or len(past) <= _FEWEST_GAPS:
        return 1.0
    latest = usual_mean(network.operational_gaps(past.take(slice(-_MEMORY, None)))[1:])
    return mean_gap * network.unit / latest if latest else 1.0


def _silence(network: RPP, clock: Clock, past: Customers | None, begin: float, first: float) -> float:
    """Return the time from the last arrival to ``first``, in the network's unit. Unobserved time does not count."""
    if past is None:
        return 0.0
    length = max(min(begin, past.until) - past.arrival[-1] - network.tick / 2, 0) + max(first - begin, 0)
    return float(network.profile.operational(clock.wall(past.arrival[-1:]), np.array([length]))[0] / network.unit)


@torch.no_grad()
def _states(network: RPP, encoded: list[Tensor]) -> State:
    """Return each group's h and cell after its ``encoded`` arrivals, shape (groups, hidden)."""
    hidden, cell = zip(*(network(inputs[:, None])[1] for inputs in encoded), strict=True)
    return torch.cat(hidden)[:, 0], torch.cat(cell)[:, 0]


def _encoded(network: RPP, clock: Clock, past: Customers, speed: float) -> Tensor:
    latest = past.take(slice(-_MEMORY, None))
    marks = network.mark_inputs(latest, previous_rows(np.zeros(len(latest))))
    return network.encode(clock.wall(latest.arrival), past.gap[-_MEMORY:], marks, speed)


def _made_up(network: RPP, clock: Clock, time: float, mean_gap: float, count: int) -> Tensor:
    """Encode Poisson arrivals up to ``time``. Their gaps are even quantiles, so that chance gives them no level."""
    levels = np.random.default_rng(0).permutation(count) + 0.5
    before = np.append(0, np.cumsum(np.log(levels / count)))[::-1] * mean_gap * network.unit
    reach = np.ceil(-before[0] / WEEK) * WEEK
    origin = clock.wall(np.array([time])) - reach
    walls = origin + network.profile.real(origin, reach + before)
    return network.encode(walls, np.append(np.nan, snap(np.diff(walls), network.tick)))
