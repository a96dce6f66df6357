"""Letting the point process run freely, on many paths at once."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dgst.errors import InputError
from dgst.logs.clock import HOUR, WEEK, Clock
from dgst.logs.log import Log
from dgst.models.laws import Law, uniform
from dgst.models.rpp import BURN_IN, RPP, State

MAX_CUSTOMERS = 50_000_000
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
    wall = _wall_lookup(clock, last.min(), end.max())
    paths, now, made = np.arange(len(last)), last, 0
    found_paths, found_times = [paths[:0]], [now[:0]]
    waited = torch.from_numpy(profile.operational(wall(last), np.maximum(start - last, 0)) / unit)
    while len(paths):
        law = network.law(state[0][0])
        drawn = law.sample(1, generator)[:, 0] if made else _beyond(law, waited, generator)
        before = wall(now)
        gap = np.round(profile.real(before, drawn.numpy() * unit) / tick) * tick
        if not made:
            gap = np.maximum(gap, np.ceil((start - last) / tick) * tick)
        now = now + gap
        if not (going := now < end).all():
            paths, now, end, gap, before = paths[going], now[going], end[going], gap[going], before[going]
            state = (state[0][:, going], state[1][:, going])
        found_paths.append(paths)
        found_times.append(now)
        made += len(paths)
        if made > MAX_CUSTOMERS:
            raise InputError(
                f"The simulation passed {MAX_CUSTOMERS:,} customers. Shorten `horizon` or use fewer `paths`."
            )
        if len(paths):
            state = network(network.encode(before + gap, gap, demand)[None], state)[1]
    return np.concatenate(found_paths), np.concatenate(found_times)


def _wall_lookup(clock: Clock, first: float, last: float) -> Callable[[np.ndarray], np.ndarray]:
    """``clock.wall``, without pandas in every step."""
    if clock.timezone in (None, "UTC"):
        return lambda times: times
    origin = first // HOUR * HOUR
    offsets = clock.offset(np.arange(origin, last + HOUR, HOUR))
    return lambda times: times + offsets[((times - origin) // HOUR).astype(int)]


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
