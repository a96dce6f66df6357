"""Durations for customers who have none yet. Each one's load inputs come from the durations drawn before it."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from dgst.kernels import futures
from dgst.kernels.threads import across
from dgst.logs.log import Log, stack_frames
from dgst.models.inputs import gather
from dgst.models.load import Load
from dgst.models.packing import PackedBlend
from dgst.models.remaining import beyond
from dgst.models.rpp import State

if TYPE_CHECKING:
    from dgst.models.model import Model

_AT_ONCE = 16_384


def pending_durations(model: "Model", past: Log | None, paths: int, seed: int) -> np.ndarray:
    """Shape (paths, open customers of ``past``): a duration for each that is longer than its age."""
    if past is None or not past._open.any():
        return np.empty((paths, 0))
    waiting, rng = np.flatnonzero(past._open), np.random.default_rng([seed, 5])
    pending = np.empty((len(waiting), paths))
    for rows, draws in model._blocks(replace(model._prepare(past, None), rows=waiting), 400, seed):
        pending[rows] = beyond(draws, past._limit[waiting[rows]], paths, model._features.duration_tick, rng)
    return pending.T


class Rollout:
    """One group's future along several paths, stepped together.

    Args:
        past: The group's customers so far, if any.
        pending: Shape (paths, open customers of ``past``): their durations on each path.
        future: The new customers' rows, path after path, each path in arrival order.
        counts: How many there are on each path.
        state: The point process's state on each path.
    """

    def __init__(
        self,
        model: "Model",
        past: Log | None,
        pending: np.ndarray,
        future: Log,
        counts: np.ndarray,
        state: State | None,
    ) -> None:
        self.model, self.features, self.future, self.counts = model, model._features, future, counts
        self.arrival_state = state
        self.past, self.first = past, np.cumsum(counts) - counts
        self.load: Load | None
        self.load, self.offset = self._follow(pending) if self.features.followed is not None else (None, 0)

    def _follow(self, pending: np.ndarray) -> tuple[Load, int]:
        past, future, paths = self.past, self.future, len(self.counts)
        if past is None:
            load = self.features.follow(future)
            load.branch(np.empty(0, int), np.empty((paths, 0), int), self.counts.max())
            return load, 0
        # Each path has its own copy of every open customer.
        waiting = np.flatnonzero(past._open)
        copies = past._rows.iloc[np.tile(waiting, paths)].assign(duration=pending.ravel())
        if "wait" in copies:
            copies["wait"] = np.tile(np.minimum(past._start, past._until)[waiting] - past._arrival[waiting], paths)
        parts = [past._rows.assign(duration=past._duration), copies, future._rows]
        rows = stack_frames(parts)
        load = self.features.follow(replace(future, _rows=rows, _until=np.finfo(float).max / 2))
        for piece in np.array_split(np.arange(len(past)), len(past) // 100_000 + 1):
            load.look(piece)
        load.branch(waiting, len(past) + np.arange(len(copies)).reshape(paths, -1), self.counts.max())
        return load, len(past) + len(copies)

    @torch.inference_mode()
    def run(self, generator: torch.Generator) -> np.ndarray:
        """The duration of each row of ``future``."""
        future, network, paths, features = self.future, self.model._arrivals, len(self.counts), self.features
        wall, gap = future._wall(features.clock), np.diff(future._arrival, prepend=np.nan)
        starts = self.first[self.counts > 0]
        gap[starts] = np.nan if self.past is None else future._arrival[starts] - self.past._arrival[-1]
        fixed = features.fixed_inputs(future)
        waits = future._rows["wait"].to_numpy() if "wait" in future._rows else np.zeros(len(future))
        service, state, out = self.model._service, self._burn_in(generator), np.empty(len(future))
        if self.load is not None:
            packed = PackedBlend(service, features.load_size)
            floor, state = features.load_values(np.zeros(1))[0], packed.state(state, paths)
            scalers = (features.load_arrays, features.center, features.scale, tuple(features.bounds), floor)
        length = max(_AT_ONCE // paths, 1)
        for begin in range(0, self.counts.max(), length):
            steps = np.arange(begin, min(begin + length, self.counts.max()))[:, None]
            alive = steps < self.counts
            rows = np.where(alive, self.first + steps, 0)
            inputs = gather(fixed, torch.from_numpy(rows))
            encoded = network.encode(wall[rows.ravel()], gap[rows.ravel()]).unflatten(0, rows.shape)
            inputs["state"], self.arrival_state = network(encoded, self.arrival_state)
            if self.load is None:
                drawn, state = service.sample(inputs, 1, generator, state)
                values = drawn[..., 0].numpy()
            else:
                values = np.empty(rows.shape)
                chunk = (np.where(alive, self.offset + rows, -1), waits[rows], *packed.chunk(inputs, generator))
                arguments = (packed.arrays, scalers, self.load.customers, self.load.systems, state, chunk, values)
                across(futures.services, paths, 100 * len(rows), torch.get_num_threads(), *arguments)
            out[rows[alive]] = features.durations(values[alive])
        return out

    def _burn_in(self, generator: torch.Generator) -> Any:
        past = self.past
        if past is None or not self.model._service.recurrent:
            return None
        prepared = self.model._prepare(past._take(slice(-1, None)), past._take(slice(-1)) if len(past) > 1 else None)
        rows = torch.arange(len(prepared.joined), device="cpu")[:, None].expand(-1, len(self.counts))
        return self.model._service.sample(gather(prepared.inputs, rows), 1, generator)[1]
