"""Letting the point process run freely, on many paths at once."""

import numpy as np
import torch
from torch import Tensor

from dgst.errors import InputError
from dgst.features.calendar import cycles
from dgst.kernels.threads import across
from dgst.logs.clock import HOUR, WEEK, Clock
from dgst.logs.customers import Customers
from dgst.nn.laws import Law, uniform
from dgst.nn.rpp import BURN_IN, RPP, State
from dgst.simulation.arrival_loop import Paths, Process, Timing, arrivals
from dgst.legacy.packing import linear_weights, lstm_weights
from dgst.threads import available_threads

MAX_CUSTOMERS = 50_000_000
_AT_ONCE = 200_000  # arrivals in one call of the loop, over all paths
_FEWEST_STEPS = 64
_COST = 20  # of an arrival, in steps of the simplest loop
_MEMORY = 2000  # arrivals of a history that the point process reads


@torch.no_grad()
def state_after(network: RPP, log: Customers, clock: Clock, rows: np.ndarray | None = None, paths: int = 1) -> State:
    """The network's state once it has read ``rows`` of one group, by default the whole log, once for each path."""
    rows = np.arange(len(log))[-_MEMORY:] if rows is None else rows
    hidden, cell = network(network.encode(clock.wall(log.arrival[rows]), log.gap[rows])[:, None])[1]
    return hidden.repeat(1, paths, 1), cell.repeat(1, paths, 1)


@torch.no_grad()
def primed_state(network: RPP, clock: Clock, time: float, rate: float, paths: int, rng: np.random.Generator) -> State:
    """The state after a made-up past of Poisson arrivals up to ``time``, which tells the network a group's rate."""
    before = -np.cumsum(rng.exponential(1 / rate, (BURN_IN + 1, paths)), axis=0)[::-1]
    now = clock.wall(np.array([time]))
    reach = np.ceil(-before.min() / WEEK) * WEEK
    walls = now - reach + network.profile.real(now - reach, reach + before - before[-1])
    gaps = np.round(np.diff(walls, axis=0) / network.tick) * network.tick
    return network(network.encode(walls[1:].ravel(), gaps.ravel()).unflatten(0, gaps.shape))[1]


@torch.inference_mode()
def run_arrivals(
    network: RPP,
    state: State,
    last: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    clock: Clock,
    generator: torch.Generator,
    demand: float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Arrivals from ``start`` until ``end`` on each path, as path numbers and times, in order within each path.

    Args:
        state, last: Each path's state after its last arrival, and the time of that arrival.
        start: Nobody arrived between ``last`` and this time.
        clock: Gives the time of day.
        demand: How many times faster than usual operational time passes.
    """
    # The scaled unit also scales gaps back for the LSTM, which so stays among the states it was trained on.
    unit = network.unit / demand
    paths, _ = _start(network, state, last, start, clock, generator, unit)
    process = _process(network, unit)
    timing = _timing(network, clock, last.min(), end.max())
    rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator, device="cpu")))
    steps = _FEWEST_STEPS
    found: list[tuple[np.ndarray, np.ndarray]] = []
    while not found or (paths.latest + paths.gaps < end).any():
        times, _ = _advance(network, process, timing, paths, end, steps, rng)
        steps = min(2 * steps, max(_AT_ONCE // len(last), _FEWEST_STEPS))
        found.append((np.nonzero(~np.isnan(times))[0], times[~np.isnan(times)]))
        if sum(len(path) for path, _ in found) > MAX_CUSTOMERS:
            raise InputError(
                f"The simulation passed {MAX_CUSTOMERS:,} customers. Shorten `horizon` or use fewer `paths`."
            )
    return np.concatenate([path for path, _ in found]), np.concatenate([times for _, times in found])


@torch.inference_mode()
def draw_gaps(
    network: RPP, state: State, last: np.ndarray, start: float, clock: Clock, generator: torch.Generator, count: int
) -> np.ndarray:
    """Shape (paths, count + 1): the time from ``start`` to the next arrival, then the gaps, in the network's unit."""
    paths, first = _start(network, state, last, np.full(len(last), start), clock, generator, network.unit)
    # These arrivals are never shown, so a change of the clocks among them does not matter.
    timing = _timing(network, clock, start, start)
    timing = timing._replace(offsets=timing.offsets[:1])
    rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator, device="cpu")))
    _, gaps = _advance(network, _process(network, network.unit), timing, paths, np.full(len(last), np.inf), count, rng)
    return np.column_stack([first, gaps])


def _start(
    network: RPP,
    state: State,
    last: np.ndarray,
    start: np.ndarray,
    clock: Clock,
    generator: torch.Generator,
    unit: float,
) -> tuple[Paths, np.ndarray]:
    """The paths with their first gaps drawn, and how much of each gap lies after ``start``, in ``unit``."""
    profile, tick = network.profile, network.tick
    hidden, cell = (each[0] for each in state)
    waited = torch.from_numpy(profile.operational(clock.wall(last), np.maximum(start - last, 0)) / unit)
    whole = _beyond(network.law(hidden), waited, generator)
    gaps = profile.real(clock.wall(last), whole.numpy() * unit)
    paths = Paths(
        input_and_hidden=np.pad(hidden.numpy(), [(0, 0), (network.rnn.input_size, 0)]),
        cells=cell.numpy().copy(),
        latest=last.astype(float),
        gaps=np.maximum(np.round(gaps / tick), np.ceil((start - last) / tick)) * tick,
    )
    return paths, (whole - waited).numpy()


def _advance(
    network: RPP, process: Process, timing: Timing, paths: Paths, end: np.ndarray, steps: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Up to ``steps`` more arrivals on each path, and the gap drawn after each."""
    shape = (len(end), steps)
    if network.has_intensity:
        noise = rng.standard_exponential((*shape, 2))
    else:
        noise = np.stack([rng.random(shape), rng.standard_normal(shape)], -1)
    times, drawn = np.full((2, *shape), np.nan)
    threads = available_threads()
    across(arrivals, len(end), _COST * steps, threads, process, timing, paths, end, noise, times, drawn)
    return times, drawn


def _process(network: RPP, unit: float) -> Process:
    _, mean, deviation = network.scaler.tolist()
    slope = network.slope.item() if network.has_intensity else 0.0
    return Process(lstm_weights(network.rnn), linear_weights(network.head), slope, unit, mean, deviation)


def _timing(network: RPP, clock: Clock, first: float, last: float) -> Timing:
    origin = first // HOUR * HOUR
    offsets = np.zeros(1) if clock.timezone in (None, "UTC") else clock.offset(np.arange(origin, last + HOUR, HOUR))
    daily, weekly = cycles(network.tick, network.span) if network.calendar else (False, False)
    return Timing(
        operational_hours=network.profile.operational_hours,
        flat=network.profile.flat,
        tick=float(network.tick),
        daily=bool(daily),
        weekly=bool(weekly),
        origin=origin,
        offsets=offsets,
    )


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
