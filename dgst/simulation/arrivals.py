"""One group's future arrivals."""

import math
from typing import NamedTuple

import numpy as np
import torch

from dgst.demand.counts import Bins
from dgst.errors import InputError
from dgst.nn.rpp import State
from dgst.simulation.arrival_paths import MAX_CUSTOMERS, draw_gaps, primed_state, run_arrivals, state_after
from dgst.simulation.bursts import on_the_clock, spaced
from dgst.simulation.scene import Scene

_FEWEST_GAPS, _MOST_GAPS = 4000, 300_000  # that the point process draws, over all paths, to space the arrivals with
_MOST_CELLS = 100_000_000  # paths times hours


class Arrivals(NamedTuple):
    """Path by path, and in order within each. ``state`` is the point process's on each path before the first."""

    path: np.ndarray
    time: np.ndarray
    state: State


def check_size(scene: Scene, end: float, paths: int, demand: float) -> None:
    _refuse_beyond_limit(sum(scene.rates.values()) * demand * (end - scene.begin) * paths)
    if scene.demand is not None and paths * (end - scene.begin) / scene.demand.grid.hour_length > _MOST_CELLS:
        raise InputError("That is past the limit of a simulation's length. Shorten `horizon` or use fewer `paths`.")


def _refuse_beyond_limit(customers: float) -> None:
    if customers > MAX_CUSTOMERS:
        raise InputError(
            f"That is about {customers:,.0f} customers, past the limit of {MAX_CUSTOMERS:,}. Shorten `horizon` or use "
            "fewer `paths`."
        )


def draw_arrivals(
    scene: Scene, name: str, end: float, paths: int, demand: float, generator: torch.Generator, rng: np.random.Generator
) -> Arrivals:
    network, clock, begin = scene.model.arrivals, scene.clock, scene.begin
    is_counted = scene.model.memory.interval is not None
    past = None if is_counted else scene.pasts.get(name)
    if past is None:
        state = primed_state(network, clock, begin, scene.rates[name], paths, rng)
        latest = np.full(paths, begin)
    else:
        state = state_after(network, past, clock, paths=paths)
        # Time that nobody watched is not a silence.
        latest = np.full(paths, begin - (min(begin, past.until) - past.arrival[-1]))
    if scene.demand is None:
        ends = np.full(paths, end)
        path, time = run_arrivals(network, state, latest, np.full(paths, begin), ends, clock, generator, demand)
        order = np.argsort(path, kind="stable")
        return Arrivals(path[order], time[order], state)

    tick = scene.demand.tick
    # A date or a minute that the history has reached is over.
    first = begin if scene.offered is None else max(begin, scene.offered.arrival[-1] + tick)
    if first >= end:
        return Arrivals(np.empty(0, int), np.empty(0), state)
    bins, shift = _bins(scene, first, end)
    outlook = scene.outlooks[name]
    holidays = scene.demand.holidays.between(int(bins.day[0]), int(bins.day[-1]))
    counts, expected = outlook.draw(bins, holidays, paths, demand, rng)
    _refuse_beyond_limit(counts.sum())
    steps = math.ceil(np.clip(counts.sum(), _FEWEST_GAPS, _MOST_GAPS) / paths)
    if is_counted:  # counts show no bursts, so within an hour the arrivals are Poisson
        gaps = rng.standard_exponential((paths, steps))
    else:
        gaps = draw_gaps(network, state, latest, begin, clock, generator, steps)
    path, piece = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    time = on_the_clock(spaced(counts, expected, gaps, rng), piece, bins, outlook) + shift
    time -= clock.wall(time) % tick
    if tick < 1:  # undo the rounding error of that subtraction
        time = np.round(time / tick) * tick
    time = np.where(time < begin, time + tick, time)
    order = np.lexsort((time, path))
    order = order[time[order] < end]
    return Arrivals(path[order], time[order], state)


def _bins(scene: Scene, first: float, end: float) -> tuple[Bins, float]:
    """The hours to draw counts for, and what to add to their times."""
    assert scene.demand is not None
    grid = scene.demand.grid
    if grid.has_calendar:
        return grid.bins(scene.clock, first, end), 0.0
    # Only whole stretches have a known variance, so they are drawn from `first` on, and cut afterwards.
    shift = float(scene.clock.wall(np.array([first]))[0] % grid.day_length) - grid.day_length
    length = math.ceil((end - first) / grid.day_length) * grid.day_length
    return grid.bins(scene.clock, first - shift, first - shift + length), shift
