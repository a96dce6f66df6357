"""The point process running freely, on many lanes at once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dgst.demand.population import Column, periods
from dgst.errors import InputError
from dgst.features.marks import previous_rows
from dgst.logs.clock import WEEK, Clock, snap
from dgst.logs.customers import Customers
from dgst.nn.laws import Law, uniform
from dgst.nn.rpp import BURN_IN, RPP, State
from dgst.simulation.marks import MarkLanes
from dgst.utils.threads import few_threads

MAX_CUSTOMERS = 50_000_000
_MEMORY = 2000  # arrivals of a history that the point process reads
_NEVER = 1e10  # a gap that outlasts any horizon, in typical gaps
_LONGEST_RUN = 5000 * WEEK  # beyond which dates would overflow


@torch.no_grad()
def state_after(network: RPP, log: Customers, clock: Clock, rows: np.ndarray | None = None, paths: int = 1) -> State:
    """The network's state once it has read ``rows`` of one group, by default the whole log, once for each path."""
    rows = np.arange(len(log))[-_MEMORY:] if rows is None else rows
    marks = network.mark_inputs(log.take(rows), previous_rows(np.zeros(len(rows))))
    hidden, cell = network(network.encode(clock.wall(log.arrival[rows]), log.gap[rows], marks)[:, None])[1]
    return hidden.repeat(1, paths, 1), cell.repeat(1, paths, 1)


@torch.no_grad()
def primed_state(network: RPP, clock: Clock, time: float, rate: float, paths: int, rng: np.random.Generator) -> State:
    """The state after a made-up past of Poisson arrivals up to ``time``, which tells the network a group's rate."""
    before = -np.cumsum(rng.exponential(1 / rate, (BURN_IN + 1, paths)), axis=0)[::-1]
    now = clock.wall(np.array([time]))
    reach = np.ceil(-before.min() / WEEK) * WEEK
    walls = now - reach + network.profile.real(now - reach, reach + before - before[-1])
    gaps = snap(np.diff(walls, axis=0), network.tick)
    return network(network.encode(walls[1:].ravel(), gaps.ravel()).unflatten(0, gaps.shape))[1]


@dataclass
class Process:
    """One group's point process at the start of a simulation.

    Args:
        state, last: Each path's state after its last arrival, and the time of that arrival.
        clock: Gives the time of day.
        population: Gives what fresh marks are drawn from, which a forecast seldom needs.
        past: The group's history, whose last marks may be copied.
    """

    network: RPP
    state: State
    last: np.ndarray
    clock: Clock
    population: Callable[[], list[Column]]
    group: str = ""
    past: Customers | None = None

    def run(
        self, start: np.ndarray, end: np.ndarray, generator: torch.Generator, demand: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Arrivals from ``start`` until ``end`` on each path, as path numbers and times, in order within each path.

        Args:
            start: Nobody arrived between ``last`` and this time.
            demand: How many times faster than usual operational time passes.
        """
        found, count = [(np.empty(0, int), np.empty(0))], 0
        for times, _, _ in self._arrivals(np.arange(len(end)), start, generator, demand, end):
            paths = np.flatnonzero(times < end)
            if not len(paths):
                break
            found.append((paths, times[paths]))
            refuse_to_pass_limit(count := count + len(paths))
        return np.concatenate([paths for paths, _ in found]), np.concatenate([times for _, times in found])

    def gaps(self, start: float, lanes: int, count: int, generator: torch.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The time from ``start`` to the next arrival, then ``count`` gaps, in the network's unit and on the clock.

        Both have the shape (lanes, count + 1). The first lanes are the paths, and any others begin as those do.
        """
        paths = np.arange(lanes) % len(self.last)
        steps = self._arrivals(paths, np.full(lanes, start), generator, 1.0, np.inf)
        _, drawn, real = np.stack([next(steps) for _ in range(count + 1)], -1)
        return drawn, real

    def walk(self, paths: np.ndarray, goes_on: np.ndarray, generator: torch.Generator) -> "Walk":
        """Lanes that start from the states of ``paths``."""
        network, lanes = self.network, None
        if network.marks is not None:
            past = self.past if self.past is not None and network.marks.are_in(self.past) else None
            lanes = MarkLanes(self.population(), network.marks, self.group, past, goes_on)
        rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator, device="cpu")))
        return Walk(network, (self.state[0][0, paths], self.state[1][0, paths]), lanes, rng)

    def _arrivals(
        self, paths: np.ndarray, start: np.ndarray, generator: torch.Generator, demand: float, end: np.ndarray | float
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Without end: each lane's next arrival, with the gap before it in the network's unit and on the clock."""
        network, clock, now = self.network, self.clock, self.last[paths]
        walk = self.walk(paths, np.ones(len(paths), bool), generator)
        # The scaled unit also scales gaps back for the LSTM, which so stays among the states it was trained on.
        unit = network.unit / demand
        with torch.no_grad():
            law = network.law(walk.state[0])
        drawn, gap = first_gaps(network, law, now, start, clock, generator, unit)
        while True:
            yield now + gap, drawn, gap
            now = np.minimum(now + gap, np.minimum(end, start + _LONGEST_RUN) if clock.dated else end)
            wall = clock.wall(now)
            with torch.no_grad(), few_threads():
                walk.step(network.encode(wall, gap, speed=demand), periods(wall))
                drawn = network.law(walk.state[0]).sample(1, generator)[:, 0].clamp(max=_NEVER).numpy()
            gap = snap(network.profile.real(wall, drawn * unit), network.tick)


@dataclass
class Walk:
    """The point process reading one arrival after another on each lane, and drawing their marks."""

    network: RPP
    state: State
    marks: MarkLanes | None
    rng: np.random.Generator

    def step(self, encoded: Tensor, period: np.ndarray) -> None:
        """``encoded`` has no marks yet, and gets the drawn ones."""
        if self.marks is not None:
            chances = self.network.mark_logits(self.state[0], encoded).exp_()
            drawn = self.marks.draw(chances.numpy(), period, self.rng)
            encoded[:, -drawn.shape[1] :] = torch.from_numpy(drawn)
        self.state = self.network.step(encoded, self.state)


def refuse_to_pass_limit(customers: int) -> None:
    if customers > MAX_CUSTOMERS:
        raise InputError(f"The simulation passed {MAX_CUSTOMERS:,} customers. Shorten `horizon` or use fewer `paths`.")


def first_gaps(
    network: RPP, law: Law, last: np.ndarray, start: np.ndarray, clock: Clock, generator: torch.Generator, unit: float
) -> tuple[np.ndarray, np.ndarray]:
    """How much of each path's first gap lies after ``start``, in ``unit``, and the whole gap on the clock."""
    profile, tick = network.profile, network.tick
    waited = torch.from_numpy(profile.operational(clock.wall(last), np.maximum(start - last, 0)) / unit)
    whole = _beyond(law, waited, generator)
    gaps = profile.real(clock.wall(last), whole.numpy() * unit)
    return (whole - waited).numpy(), np.maximum(np.round(gaps / tick), np.ceil((start - last) / tick)) * tick


def _beyond(law: Law, waited: Tensor, generator: torch.Generator) -> Tensor:
    """One draw for each path, given that it exceeds ``waited``, by bisection on the survival function."""
    low = waited.clamp(min=1e-12)
    target = law.log_survival(low) + uniform(low, 1, generator)[:, 0].log()
    high = low + 1e12
    for _ in range(60):
        middle = (low * high).sqrt()
        short = law.log_survival(middle) > target
        low, high = torch.where(short, middle, low), torch.where(short, high, middle)
    return high
