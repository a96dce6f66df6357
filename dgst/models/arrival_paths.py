"""Letting the point process run freely, on many paths at once."""

import numpy as np
import torch
from torch import Tensor

from dgst.errors import InputError
from dgst.kernels import futures
from dgst.kernels.threads import across
from dgst.logs.clock import HOUR, WEEK, Clock
from dgst.logs.log import Log
from dgst.models.features import cycles
from dgst.models.laws import Law, uniform
from dgst.models.packing import linear_weights, lstm_weights
from dgst.models.rpp import BURN_IN, RPP, State

MAX_CUSTOMERS, _AT_ONCE = 50_000_000, 200_000
_MEMORY = 2000  # arrivals of a history that the point process reads


@torch.no_grad()
def state_after(network: RPP, log: Log, clock: Clock, rows: np.ndarray | None = None, paths: int = 1) -> State:
    """The network's state once it has read ``rows`` of one group, by default the whole log, once for each path."""
    rows = np.arange(len(log))[-_MEMORY:] if rows is None else rows
    hidden, cell = network(network.encode(clock.wall(log._arrival[rows]), log._gap[rows])[:, None])[1]
    return hidden.repeat(1, paths, 1), cell.repeat(1, paths, 1)


@torch.no_grad()
def primed_state(network: RPP, clock: Clock, time: float, rate: float, paths: int, rng: np.random.Generator) -> State:
    """The state after a made-up past of Poisson arrivals up to ``time``, which tells the network a group's rate."""
    before = -np.cumsum(rng.exponential(1 / rate, (BURN_IN + 1, paths)), axis=0)[::-1]
    now, reach = clock.wall(np.array([time])), np.ceil(-before.min() / WEEK) * WEEK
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
    profile, tick, unit = network.profile, network.tick, network.scaler[0].item() / demand
    waited = torch.from_numpy(profile.operational(clock.wall(last), np.maximum(start - last, 0)) / unit)
    gaps = profile.real(clock.wall(last), _beyond(network.law(state[0][0]), waited, generator).numpy() * unit)
    gaps = np.maximum(np.round(gaps / tick), np.ceil((start - last) / tick)) * tick
    origin, hidden = last.min() // HOUR * HOUR, state[0][0].numpy()
    offsets = (
        np.zeros(1) if clock.timezone in (None, "UTC") else clock.offset(np.arange(origin, end.max() + HOUR, HOUR))
    )
    daily, weekly = cycles(tick, network.span) if network.calendar else (False, False)
    timing = (profile.passed, profile.flat, float(tick), int(daily), int(weekly), origin, offsets)
    # The scaled unit also scales gaps back for the LSTM, which so stays among the states it was trained on.
    slope, scaler = network.slope.item() if network.intensity else 0.0, (unit, *network.scaler[1:].tolist())
    packed = (lstm_weights(network.rnn), linear_weights(network.head), slope, scaler)
    lanes = (
        np.pad(hidden, [(0, 0), (network.rnn.input_size, 0)]),
        state[1][0].numpy().copy(),
        last.astype(float),
        gaps,
    )
    rng, steps = np.random.default_rng(int(torch.randint(2**62, (), generator=generator, device="cpu"))), 64
    found: list[tuple[np.ndarray, np.ndarray]] = []
    while not found or (lanes[2] + gaps < end).any():
        shape, steps = (len(last), steps), min(2 * steps, max(_AT_ONCE // len(last), 64))
        noise = (
            rng.standard_exponential((*shape, 2))
            if network.intensity
            else np.stack([rng.random(shape), rng.standard_normal(shape)], -1)
        )
        times = np.full(shape, np.nan)
        across(
            futures.arrivals,
            len(last),
            20 * shape[1],
            torch.get_num_threads(),
            packed,
            timing,
            lanes,
            end,
            noise,
            times,
        )
        found.append((np.nonzero(~np.isnan(times))[0], times[~np.isnan(times)]))
        if sum(len(paths) for paths, _ in found) > MAX_CUSTOMERS:
            raise InputError(
                f"The simulation passed {MAX_CUSTOMERS:,} customers. Shorten `horizon` or use fewer `paths`."
            )
    return np.concatenate([paths for paths, _ in found]), np.concatenate([times for _, times in found])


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
