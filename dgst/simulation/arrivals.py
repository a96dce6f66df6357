"""One group's future arrivals."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from dgst.demand.counts import Bins
from dgst.errors import InputError
from dgst.legacy import arrivals as legacy
from dgst.simulation.bursts import Gaps, on_the_clock, spaced
from dgst.simulation.process import MAX_CUSTOMERS, Process, primed_state, state_after
from dgst.simulation.scene import Scene

_FEWEST_GAPS, _MOST_GAPS = 16_000, 50_000  # that the point process draws, over all lanes, to space the arrivals with
_LANE = 250  # gaps
_MOST_CELLS = 100_000_000  # paths times hours


class Arrivals(NamedTuple):
    """Path by path, and in order within each. ``process`` stands before the first."""

    path: np.ndarray
    time: np.ndarray
    process: Process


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
    scene: Scene,
    name: str,
    end: float,
    paths: int,
    demand: float,
    generator: torch.Generator,
    rng: np.random.Generator,
    seed: int = 0,
) -> Arrivals:
    """``generator`` and ``rng`` are the group's own. ``seed`` draws the good and bad days that all groups share."""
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
    process = Process(network, state, latest, clock, lambda: scene.population, name, past)
    if scene.demand is None:
        run = partial(legacy.run_arrivals, process) if scene.model.is_legacy else process.run
        path, time = run(np.full(paths, begin), np.full(paths, end), generator, demand)
        order = np.argsort(path, kind="stable")
        return Arrivals(path[order], time[order], process)

    tick = scene.demand.tick
    # A date or a minute that the history has reached is over.
    first = begin if scene.offered is None else max(begin, scene.offered.arrival[-1] + tick)
    if first >= end:
        return Arrivals(np.empty(0, int), np.empty(0), process)
    bins, shift = _bins(scene, first, end)
    outlook = scene.outlooks[name]
    holidays = scene.demand.holidays.around(int(bins.day[0]), int(bins.day[-1]))
    counts, expected = outlook.draw(bins, holidays, paths, demand, rng, seed)
    _refuse_beyond_limit(counts.sum())
    if scene.model.is_legacy:
        gaps = Gaps(legacy.draw_gaps(process, begin, counts.sum(), is_counted, generator, rng))
    else:
        gaps = _draw_gaps(process, begin, counts.sum(), is_counted, generator, rng)
    path, piece = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    time = on_the_clock(spaced(counts, expected, np.diff(bins.edges), gaps, rng), piece, bins, outlook) + shift
    time -= clock.wall(time) % tick
    if tick < 1:  # undo the rounding error of that subtraction
        time = np.round(time / tick) * tick
    time = np.where(time < begin, time + tick, time)
    order = np.lexsort((time, path))
    order = order[time[order] < end]
    return Arrivals(path[order], time[order], process)


def _draw_gaps(
    process: Process, begin: float, needed: int, is_counted: bool, generator: torch.Generator, rng: np.random.Generator
) -> Gaps:
    wanted = int(np.clip(needed, _FEWEST_GAPS, _MOST_GAPS))
    lanes = max(len(process.last), wanted // _LANE)
    steps = math.ceil(wanted / lanes)
    network = process.network
    if is_counted or (network.has_exponential and network.plain[0]):  # counts show no bursts
        return Gaps(rng.standard_exponential((lanes, steps)))
    return Gaps(*process.gaps(begin, lanes, steps, generator))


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
