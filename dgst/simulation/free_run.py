"""Durations for customers who have none yet. Each sees the history as it stood at the start, and no other's draw."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from dgst.features.inputs import Inputs, gather
from dgst.features.keys import Turns
from dgst.features.stale import Snapshot
from dgst.features.stretches import noise_inputs
from dgst.fitted import Fitted
from dgst.logs.customers import Customers, stack_frames
from dgst.nn.noise import MEMORIES, NoiseGenerator
from dgst.simulation.level import Level, draw_level
from dgst.simulation.newcomers import states_along
from dgst.utils.threads import few_threads

_AT_ONCE = 4096  # customers over all paths, whose tensors then stay in the processor's cache
_WHOLE = np.dtype((np.void, 4 * MEMORIES))


class FreeRun:
    """One group's future along several paths.

    Args:
        past: The group's customers so far, if any.
        future: The new customers' rows, path after path, each path in arrival order.
        counts: How many there are on each path.
        states: The arrival state after each of them, if that is known already.
        begin: The time at which the paths part.
    """

    def __init__(
        self,
        model: Fitted,
        past: Customers | None,
        future: Customers,
        counts: np.ndarray,
        states: Tensor | None,
        begin: float,
    ) -> None:
        self.model, self.features = model, model.features
        self.past, self.future = past, future
        self.counts, self.begin, self.end = counts, begin, float(future.arrival.max())
        self.first_rows = np.cumsum(counts) - counts
        self.fixed = self.features.fixed_inputs(future)
        if model.settings.model.arrival_state:
            self.fixed["state"] = states_along(model.arrivals, past, future, counts) if states is None else states

        columns = list(dict.fromkeys(name for names in self.features.keyed for name in names))
        parts = [each.rows[["arrival", *columns]] for each in (past, future) if each is not None]
        keys = self.features.keys(stack_frames(parts))
        self.snapshot = Snapshot(self.features, past, keys, begin)
        self.keys = keys[len(keys) - len(future) :]
        path = np.repeat(np.arange(len(counts)), counts)
        self.turns = Turns.of(self.keys, future.arrival, path, self.snapshot.came_at)

    def durations(self, generator: torch.Generator) -> np.ndarray:
        """One for each row of ``future``."""
        rng = np.random.default_rng([generator.initial_seed(), 8])
        values = np.empty(len(self.future))
        with few_threads(), torch.inference_mode():
            level = draw_level(self.model, self.past, self.begin, self.end, len(self.counts), rng)
            if self.model.noise is None:
                drawn = self._independent(generator)
            else:
                drawn = self._dependent(self.model.noise, level, generator, rng)
            for rows, alive, found in drawn:
                values[rows[alive]] = found.numpy()[alive]
        return self.features.durations(values + np.repeat(level.step, self.counts))

    def _independent(self, generator: torch.Generator) -> Iterator[tuple[np.ndarray, np.ndarray, Tensor]]:
        states = None if self.past is None else self.model.states_after(self.past, len(self.counts), generator)
        for rows, alive, _, inputs in self._chunks(np.arange(len(self.counts))):
            values, states = self.model.service.sample(inputs, 1, generator, states)
            yield rows, alive, values[..., 0]

    def _dependent(
        self, network: NoiseGenerator, level: Level, generator: torch.Generator, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Tensor]]:
        """A path keeps to one copy of an ensemble, whose error is thus shared by its customers as a real one is."""
        memories = rng.standard_normal((self.turns.chain.max() + 2, MEMORIES), np.float32)  # the last for padding
        memories[self.turns.chain[self.first_rows[self.counts > 0], 0]] = level.memories[self.counts > 0]
        copies, shares = self.model.service.copies()
        paths = len(self.counts)
        copy_of_path = np.searchsorted(np.cumsum(shares)[:-1], (np.arange(paths) + rng.random()) / paths)
        for place, copy in enumerate(copies):
            own = np.flatnonzero(copy_of_path == place)
            for rows, alive, turns, inputs in self._chunks(own):
                inputs |= noise_inputs(self.features, turns)
                is_in_chunk = inputs["back"] <= torch.arange(len(rows), device="cpu")[:, None, None]
                inputs["back"] = inputs["back"] * is_in_chunk
                noise, renewed = network(inputs, generator, torch.from_numpy(memories.take(turns.chain, axis=0)))
                # As one item for each key, which copies faster. A chain's last is assigned last, and so stays.
                chains = np.where(alive[..., None], turns.chain, -1)
                memories.view(_WHOLE)[chains, 0] = renewed.numpy().view(_WHOLE)[..., 0]
                yield rows, alive, copy.marginal(inputs, generator).durations(self._wandering(noise, level, own, rows))

    def _wandering(self, noise: Tensor, level: Level, paths: np.ndarray, rows: np.ndarray) -> Tensor:
        """``noise`` with the level's wander mixed in, which leaves it standard normal."""
        passed = (self.future.arrival[rows] - self.begin) / max(self.end - self.begin, 1e-300)
        points, size = level.wander.shape[1], level.size[paths]
        wander = level.wander[paths, (passed * points).astype(int).clip(0, points - 1)]
        return torch.from_numpy(np.sqrt(1 - size**2) * noise.numpy() + size * wander).float()

    def _chunks(self, paths: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, Turns, Inputs]]:
        """Rows of ``future``, shape (steps, paths); which of them are no padding; their turns; and their inputs."""
        counts = self.counts[paths]
        longest, length = counts.max(initial=0), max(_AT_ONCE // max(len(paths), 1), 1)
        for first in range(0, longest, length):
            steps = np.arange(first, min(first + length, longest))[:, None]
            alive = steps < counts
            rows = np.where(alive, self.first_rows[paths] + steps, 0)
            turns = self.turns.take(rows)
            inputs = gather(self.fixed, torch.from_numpy(rows))
            if self.features.followed is not None:
                inputs |= self.snapshot.inputs(self.keys.take(rows, axis=0), turns, self.future.arrival[rows])
            yield rows, alive, turns, inputs
