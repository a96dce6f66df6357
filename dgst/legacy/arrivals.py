"""The point process running freely in a compiled loop."""

import math

import numpy as np
import torch

from dgst.features.calendar import cycles
from dgst.kernels.threads import across
from dgst.legacy.arrival_loop import Paths, Process, Timing, arrivals
from dgst.legacy.packing import linear_weights, lstm_weights
from dgst.logs.clock import HOUR, Clock
from dgst.nn.rpp import RPP, State
from dgst.simulation.process import Process as Outset
from dgst.simulation.process import first_gaps, refuse_to_pass_limit
from dgst.utils.threads import available_threads

_AT_ONCE = 200_000  # arrivals in one call of the loop, over all paths
_FEWEST_GAPS, _MOST_GAPS = 4000, 300_000
_FEWEST_STEPS = 64
_COST = 20  # of an arrival, in steps of the simplest loop


@torch.inference_mode()
def run_arrivals(
    outset: Outset, start: np.ndarray, end: np.ndarray, generator: torch.Generator, demand: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """See :meth:`dgst.simulation.process.Process.run`."""
    network, state, last, clock = outset.network, outset.state, outset.last, outset.clock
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
        refuse_to_pass_limit(sum(len(path) for path, _ in found))
    return np.concatenate([path for path, _ in found]), np.concatenate([times for _, times in found])


@torch.inference_mode()
def draw_gaps(
    outset: Outset, start: float, needed: int, is_counted: bool, generator: torch.Generator, rng: np.random.Generator
) -> np.ndarray:
    """For each path, the time from ``start`` to the next arrival, then the gaps, in the network's unit."""
    network, state, last, clock = outset.network, outset.state, outset.last, outset.clock
    count = math.ceil(np.clip(needed, _FEWEST_GAPS, _MOST_GAPS) / len(last))
    if is_counted:
        return rng.standard_exponential((len(last), count))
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
    hidden, cell = (each[0] for each in state)
    after_start, gaps = first_gaps(network, network.law(hidden), last, start, clock, generator, unit)
    paths = Paths(
        input_and_hidden=np.pad(hidden.numpy(), [(0, 0), (network.rnn.input_size, 0)]),
        cells=cell.numpy().copy(),
        latest=last.astype(float),
        gaps=gaps,
    )
    return paths, after_start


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
