"""Durations for customers who have none yet. Each one's load inputs come from the durations drawn before it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from dgst.logs.log import Log, stack_frames
from dgst.models.inputs import Inputs, gather
from dgst.models.load import Load
from dgst.models.remaining import beyond
from dgst.models.rpp import State

if TYPE_CHECKING:
    from dgst.models.model import Model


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
        self.service_state: Any = None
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

    def run(self, draws: int, generator: torch.Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield rows of ``future`` and their draws. A row's first draw is what happens to that customer."""
        future, network, paths = self.future, self.model._arrivals, len(self.counts)
        wall = future._wall(self.features.clock)
        gap = np.diff(future._arrival, prepend=np.nan)
        starts = self.first[self.counts > 0]
        gap[starts] = np.nan if self.past is None else future._arrival[starts] - self.past._arrival[-1]
        fixed = self.features.fixed_inputs(future)
        self._burn_in(draws, generator)
        length = int(np.clip(32768 // (paths * draws), 1, 256))
        for begin in range(0, self.counts.max(), length):
            steps = np.arange(begin, min(begin + length, self.counts.max()))[:, None]
            alive = steps < self.counts
            rows = np.where(alive, self.first + steps, 0)
            with torch.inference_mode():
                inputs = gather(fixed, torch.from_numpy(rows))
                encoded = network.encode(wall[rows.ravel()], gap[rows.ravel()]).unflatten(0, rows.shape)
                inputs["state"], self.arrival_state = network(encoded, self.arrival_state)
                if self.load is None:
                    durations = self._draw(inputs, draws, generator)
                else:
                    durations = self._step_through(self.load, inputs, rows, alive, draws, generator)
            yield rows[alive], durations[alive]

    def _draw(self, inputs: Inputs, draws: int, generator: torch.Generator) -> np.ndarray:
        values, self.service_state = self.model._service.sample(inputs, draws, generator, self.service_state)
        return self.features.durations(values.numpy())

    def _step_through(
        self, load: Load, inputs: Inputs, rows: np.ndarray, alive: np.ndarray, draws: int, generator: torch.Generator
    ) -> np.ndarray:
        durations = np.empty((*rows.shape, draws))
        seen = np.zeros((1, len(self.counts), self.features.load_size), np.float32)
        waits = np.nan_to_num(self.future._rows["wait"].to_numpy()[rows]) if "wait" in self.future._rows else 0 * rows
        steps = [
            dict(zip(inputs, each, strict=True)) for each in zip(*(t.split(1) for t in inputs.values()), strict=True)
        ]
        for step, (now, going) in enumerate(zip(steps, alive, strict=True)):
            paths = np.flatnonzero(going)
            arriving = self.offset + rows[step, paths]
            seen[0, paths] = self.features.scale_load(load.look(arriving, paths))
            now["load"] = torch.from_numpy(seen)
            durations[step] = self._draw(now, draws, generator)[0]
            lasting = durations[step, paths, 0]
            load.departure[arriving] = load.arrival[arriving] + waits[step, paths] + lasting
            load.value[arriving] = self.features.load_values(lasting)
        return durations

    def _burn_in(self, draws: int, generator: torch.Generator) -> None:
        if self.past is not None and self.model._service.recurrent:
            prepared = self.model._prepare(
                self.past._take(slice(-1, None)), self.past._take(slice(-1)) if len(self.past) > 1 else None
            )
            rows = torch.arange(len(prepared.joined), device="cpu")[:, None].expand(-1, len(self.counts))
            with torch.inference_mode():
                self._draw(gather(prepared.inputs, rows), draws, generator)
