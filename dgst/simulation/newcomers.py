"""Who comes: the marks of simulated arrivals, and the point process's state after each."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dgst.demand.population import Drawn, draw_population, periods
from dgst.features.inputs import storage
from dgst.features.marks import previous_rows
from dgst.logs.customers import Customers
from dgst.nn.rpp import RPP
from dgst.simulation.process import Process, state_after
from dgst.utils.threads import few_threads

# Marks are drawn one after another, so a long path is cut into lanes that run side by side. Each first reads the last
# few gaps before it. A run of copies ends where a lane does, once in a thousand customers.
_LANE, _OVERLAP = 1024, 16
_MOST_LANES = 1024  # at once
_AT_ONCE = 16_384  # arrivals over all paths


def draw_newcomers(
    process: Process, path: np.ndarray, arrival: np.ndarray, generator: torch.Generator
) -> tuple[pd.DataFrame, Tensor | None]:
    """The covariates and any wait of each arrival, and its arrival state if drawing them gave that too."""
    rng = np.random.default_rng([generator.initial_seed(), 12])
    wall = process.clock.wall(arrival)
    known: dict[str, Drawn] = {}
    states = None
    if process.network.draws_marks and len(arrival):
        with few_threads(), torch.inference_mode():
            known, states = _draw_marks(process, path, arrival, wall, generator)
    return draw_population(process.population(), wall, process.group, rng, known), states


def _gaps(path: np.ndarray, arrival: np.ndarray, past: Customers | None) -> np.ndarray:
    gap = np.diff(arrival, prepend=np.nan)
    is_first = np.diff(path, prepend=-1) != 0
    gap[is_first] = np.nan if past is None else arrival[is_first] - past.arrival[-1]
    return gap


def _draw_marks(
    process: Process, path: np.ndarray, arrival: np.ndarray, wall: np.ndarray, generator: torch.Generator
) -> tuple[dict[str, Drawn], Tensor]:
    network = process.network
    assert network.marks is not None
    gap, period = _gaps(path, arrival, process.past), periods(wall)
    place = np.arange(len(path)) - np.searchsorted(path, path)
    edges = np.append(np.flatnonzero(place % _LANE == 0), len(path))
    shape = (len(path), len(network.marks))
    levels, values, states = np.empty(shape, np.int32), np.empty(shape), storage(len(path), network.hidden)
    for lanes in np.array_split(np.arange(len(edges) - 1), (len(edges) - 2) // _MOST_LANES + 1):
        first, end = edges[lanes], edges[lanes + 1]
        goes_on = place[first] == 0
        begin = first - _OVERLAP * ~goes_on
        walk = process.walk(path[first], goes_on, generator)
        assert walk.marks is not None
        longest, length = (end - begin).max(), max(_AT_ONCE // len(lanes), 1)
        for step in range(0, longest, length):
            rows = begin + np.arange(step, min(step + length, longest))[:, None]
            is_own = (rows >= first) & (rows < end)
            rows = np.minimum(rows, end - 1)
            encoded = network.encode(wall[rows.ravel()], gap[rows.ravel()]).unflatten(0, rows.shape)
            found = []
            for inputs, now in zip(encoded, period[rows], strict=True):
                walk.step(inputs, now)
                found.append((*walk.marks.latest(), walk.state[0].numpy()))
            # Lane by lane, so that the rows are written in order.
            kept = rows.T[is_own.T]
            for whole, parts in zip((levels, values, states.numpy()), zip(*found, strict=True), strict=True):
                whole[kept] = np.stack(parts, 1)[is_own.T]
    return {
        name: Drawn(levels[:, column], values[:, column]) for column, name in enumerate(network.marks.kinds)
    }, states


@few_threads()
@torch.inference_mode()
def states_along(network: RPP, past: Customers | None, future: Customers, counts: np.ndarray) -> Tensor:
    """The arrival state after each of ``future``, whose rows are so many on each path, path after path."""
    path = np.repeat(np.arange(len(counts)), counts)
    wall, gap = future.wall(network.clock), _gaps(path, future.arrival, past)
    marks = network.mark_inputs(future, previous_rows(path))
    state = None if past is None else state_after(network, past, past.local_clock(network.clock), paths=len(counts))
    states, length = storage(len(future), network.hidden), max(_AT_ONCE // len(counts), 1)
    for first in range(0, counts.max(), length):
        steps = np.arange(first, min(first + length, counts.max()))[:, None]
        alive = steps < counts
        rows = np.where(alive, np.cumsum(counts) - counts + steps, 0).ravel()
        encoded = network.encode(wall[rows], gap[rows], None if marks is None else marks[rows])
        hidden, state = network(encoded.unflatten(0, alive.shape), state)
        states[rows[alive.ravel()]] = hidden[alive].to(states.dtype)
    return states


def states_on_all_paths(network: RPP, past: Customers | None, future: Customers, paths: int) -> Tensor:
    """The same where every path has the same arrivals and marks."""
    count = len(future) // paths
    one = replace(future, rows=future.rows[:count])
    return states_along(network, past, one, np.array([count])).repeat(paths, 1)
