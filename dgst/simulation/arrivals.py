"""Who comes and when: the point process running freely, for all groups and many paths."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dgst.demand.population import Column, Drawn, group_levels
from dgst.features.arrivals import LONGEST_GAP, usual_mean
from dgst.features.marks import previous_rows
from dgst.logs.clock import WEEK, Clock, snap
from dgst.logs.customers import Customers
from dgst.nn.rpp import BURN_IN, RPP, State
from dgst.simulation.course import Course, own_course, planned_course, refuse_beyond_limit
from dgst.simulation.marks import Recent, Tables
from dgst.simulation.scene import Scene
from dgst.simulation.stepping import Scratch, Weights
from dgst.simulation.walk_loop import PLACE, Found, Groups, Lanes, walk

_MEMORY = 2000  # arrivals of a history that the point process reads
_FEWEST_GAPS = 10  # of a history, to tell its pace by
_PIECE = 131_072  # arrivals that are handed on at once, at most
_BEYOND_LONGEST = 1.2  # a gap may be so many times the longest of the training log


class Arrivals(NamedTuple):
    """In order within each lane, with the ``marks`` that the point process drew, and its ``states`` after each."""

    lane: np.ndarray
    time: np.ndarray
    marks: dict[str, Drawn]
    states: Tensor


@dataclass(frozen=True)
class Process:
    """The point process at the start of a simulation. ``start`` has one lane for each group."""

    network: RPP
    weights: Weights
    tables: Tables
    course: Course
    groups: Groups
    start: Lanes

    @classmethod
    def of(cls, scene: Scene, end: float, paths: int, demand: float, seed: int) -> "Process":
        """For the groups of ``scene.rates``, with the demand on each path drawn."""
        model, network, names = scene.model, scene.model.arrivals, list(scene.rates)
        # An interval report's times are made up.
        pasts = [None if model.memory.interval is not None else scene.pasts.get(name) for name in names]
        tick = network.tick if scene.demand is None else scene.demand.tick
        # A date or a minute that the history has reached is over.
        first = scene.begin if scene.offered is None else max(scene.begin, scene.offered.arrival[-1] + tick)
        last = max(end, first + tick)
        facts = model.memory.gaps
        mean_gaps = np.array([_mean_gap(scene, name) for name in names])
        speeds = np.ones(len(names))
        if scene.demand is None:
            course = own_course(network, scene.clock, first, last, np.full(len(names), demand), paths)
            pace, longest, is_counted = speeds, np.inf, False
        else:
            course = planned_course(scene, first, last, paths, demand, seed)
            pace, longest = mean_gaps, LONGEST_GAP if facts is None else _BEYOND_LONGEST * facts.longest
            is_counted = network.has_plain_gaps or model.counted_because() is not None
            # The course has the history's level, so the network must not see that level a second time.
            speeds = np.array([_speed(network, past, mean) for past, mean in zip(pasts, mean_gaps, strict=True)])
        states = _states(network, scene.clock, pasts, speeds, mean_gaps, scene.begin)
        silences = np.array([_silence(network, scene.clock, past, scene.begin, first) for past in pasts])
        population = scene.population if network.marks else []
        groups = Groups(
            begin=np.full(len(names), float(first)),
            end=np.full(len(names), float(end)),
            pace=pace,
            waited=silences * speeds / pace,
            longest=np.full(len(names), float(longest)),
            level=group_levels(population, names),
            tick=float(tick),
            is_counted=bool(is_counted),
            mark_units=_mark_units(network),
        )
        return cls._started(network, population, course, groups, states, pasts)

    @classmethod
    def alone(
        cls, network: RPP, population: list[Column], clock: Clock, pasts: Sequence[Customers], ends: np.ndarray
    ) -> "Process":
        """With no demand: one path on which each of ``pasts`` goes on from its last arrival, until its end."""
        begins, ones = np.array([past.arrival[-1] for past in pasts]), np.ones(len(pasts))
        course = own_course(network, clock, begins.min(), ends.max() + network.tick, ones, 1)
        levels = group_levels(population, [next(past.sequences())[0] for past in pasts])
        groups = Groups(
            begins, ends, ones, 0 * ones, np.inf * ones, levels, float(network.tick), False, _mark_units(network)
        )
        return cls._started(network, population, course, groups, _states(network, clock, pasts, ones, ones, 0), pasts)

    @classmethod
    def _started(
        cls,
        network: RPP,
        population: list[Column],
        course: Course,
        groups: Groups,
        states: State,
        pasts: Sequence[Customers | None],
    ) -> "Process":
        recent = [Recent.of(population, network.marks, past) for past in pasts]
        places = np.zeros(len(pasts), PLACE)
        places["next"] = np.nan
        start = Lanes(places, states[0].numpy(), states[1].numpy(), *map(np.stack, zip(*recent, strict=True)))
        return cls(network, Weights.of(network), Tables.of(population, network.marks), course, groups, start)

    def expected(self, paths: range) -> float:
        """About how many come on these paths."""
        count = len(self.groups.pace)
        return float(self.course.planned[paths.start * count : paths.stop * count, -1].sum())

    def run(self, paths: range, rng: np.random.Generator) -> Iterator[Arrivals]:
        """The arrivals on these paths, in pieces. There is at least one."""
        count = len(self.groups.pace)
        numbers = np.arange(paths.start * count, paths.stop * count)
        lanes, scratch = Lanes(*(each[numbers % count] for each in self.start)), Scratch.of(self.weights)
        lanes.places["lane"] = numbers
        names = list(self.network.marks.kinds) if self.network.marks else []
        room = int(min(1.2 * self.expected(paths) + 1000, _PIECE))
        while True:
            found = Found(
                lane=np.empty(room, int),
                time=np.empty(room),
                levels=np.empty((room, len(names)), int),
                values=np.empty((room, len(names))),
                state=np.empty((room, self.network.hidden), np.float32),
            )
            size = walk(self.weights, self.tables, self.course, self.groups, lanes, scratch, rng, found)
            lane, time, levels, values, states = (each[:size] for each in found)
            marks = {name: Drawn(levels[:, column], values[:, column]) for column, name in enumerate(names)}
            yield Arrivals(lane, time, marks, torch.from_numpy(states))
            if size < room:
                return
            refuse_beyond_limit(lanes.places["count"].sum())


def _mark_units(network: RPP) -> int:
    return network.mark_head.out.in_features if network.marks else 0


def _mean_gap(scene: Scene, group: str) -> float:
    """In the network's unit: as it was in training if that is known, and else as it is now."""
    facts = scene.model.memory.gaps
    if facts is not None and group in facts.means:
        return facts.means[group]
    rate = scene.rates[group] if scene.demand is None else scene.outlooks[group].daily / scene.demand.grid.day_length
    return 1 / (rate * scene.model.arrivals.unit)


def _speed(network: RPP, past: Customers | None, mean_gap: float) -> float:
    """The factor on the latest gaps of ``past`` that gives them this mean."""
    if past is None or len(past) <= _FEWEST_GAPS:
        return 1.0
    return mean_gap * network.unit / usual_mean(network.operational_gaps(past.take(slice(-_MEMORY, None)))[1:])


def _silence(network: RPP, clock: Clock, past: Customers | None, begin: float, first: float) -> float:
    """From the last arrival to ``first``, in the network's unit. Time that nobody watched is not a silence."""
    if past is None:
        return 0.0
    length = max(min(begin, past.until) - past.arrival[-1] - network.tick / 2, 0) + max(first - begin, 0)
    return float(network.profile.operational(clock.wall(past.arrival[-1:]), np.array([length]))[0] / network.unit)


@torch.no_grad()
def _states(
    network: RPP,
    clock: Clock,
    pasts: Sequence[Customers | None],
    speeds: np.ndarray,
    mean_gaps: np.ndarray,
    begin: float,
) -> State:
    """Each group's h and cell, shape (groups, hidden): after its past, or else after a made-up one at its rate."""
    hidden, cell = torch.empty(2, len(pasts), network.hidden, device="cpu")
    for group, past in enumerate(pasts):
        if past is None:
            encoded = _made_up(network, clock, begin, mean_gaps[group])
        else:
            latest = past.take(slice(-_MEMORY, None))
            marks = network.mark_inputs(latest, previous_rows(np.zeros(len(latest))))
            encoded = network.encode(clock.wall(latest.arrival), past.gap[-_MEMORY:], marks, speeds[group])
        hidden[group], cell[group] = (each[0, 0] for each in network(encoded[:, None])[1])
    return hidden, cell


def _made_up(network: RPP, clock: Clock, time: float, mean_gap: float) -> Tensor:
    """Poisson arrivals up to ``time``, encoded. Their gaps are even quantiles, so that luck gives them no level."""
    levels = np.random.default_rng(0).permutation(BURN_IN) + 0.5
    before = np.append(0, np.cumsum(np.log(levels / BURN_IN)))[::-1] * mean_gap * network.unit
    reach = np.ceil(-before[0] / WEEK) * WEEK
    origin = clock.wall(np.array([time])) - reach
    walls = origin + network.profile.real(origin, reach + before)
    return network.encode(walls[1:], snap(np.diff(walls), network.tick))
