"""Durations for customers who have none yet. Each one's load inputs come from the durations drawn before it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from dgst.features.inputs import Inputs, gather
from dgst.fitted import Fitted
from dgst.kernels.threads import across
from dgst.legacy import loops
from dgst.legacy.load import Branches
from dgst.legacy.packing import PackedBlend
from dgst.logs.customers import FOREVER, Customers, stack_frames
from dgst.nn.generator import Generator
from dgst.nn.rpp import State
from dgst.utils.threads import available_threads, few_threads

_AT_ONCE = 16_384  # customers in one call of the loop, over all paths
_COST = 100  # of a customer, in steps of the simplest loop
_PATHS_PER_THREAD = 32  # of torch
_SETTLING = 2000.0  # customers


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
        model: Fitted,
        past: Customers | None,
        pending: np.ndarray,
        future: Customers,
        counts: np.ndarray,
        state: State | None,
    ) -> None:
        self.model = model
        self.features = model.features
        self.past, self.future = past, future
        self.counts = counts
        self.first_rows = np.cumsum(counts) - counts
        self.pending = pending
        self.arrival_state = state

    def _follow(self) -> tuple[Branches, int]:
        """The load at the end of the past, branched into paths, and the row at which the future begins in it."""
        past, future = self.past, self.future
        paths = len(self.counts)
        if past is None:
            # Anchored modes follow the averages closely, and a few draws from an empty start make poor ones.
            is_anchored = any(isinstance(member, Generator) and member.modes for member in self.model.service)
            load, nobody = self.features.follow(future), np.empty((paths, 0), int)
            return Branches.of(load, nobody[0], nobody, self.counts.max(), _SETTLING * is_anchored), 0
        # Each path has its own copy of every open customer.
        waiting = np.flatnonzero(past.is_open)
        copies = past.rows.iloc[np.tile(waiting, paths)].assign(duration=self.pending.ravel())
        if "wait" in copies:
            copies["wait"] = np.tile(np.minimum(past.start, past.until)[waiting] - past.arrival[waiting], paths)
        parts = [past.rows.assign(duration=past.duration), copies, future.rows]
        rows = stack_frames(parts)
        load = self.features.follow(replace(future, rows=rows, until=FOREVER))
        load.admit(len(past))
        copy_rows = len(past) + np.arange(len(copies)).reshape(paths, -1)
        return Branches.of(load, waiting, copy_rows, self.counts.max()), len(past) + len(copies)

    def run(self, generator: torch.Generator) -> np.ndarray:
        """The duration of each row of ``future``."""
        with few_threads(max(len(self.counts) // _PATHS_PER_THREAD, 1)), torch.inference_mode():
            return self._durations(generator)

    def _durations(self, generator: torch.Generator) -> np.ndarray:
        out = np.empty(len(self.future))
        states = None if self.past is None else self.model.states_after(self.past, len(self.counts), generator)
        if self.features.followed is None:
            for rows, alive, inputs in self._chunks():
                drawn, states = self.model.service.sample(inputs, 1, generator, states)
                out[rows[alive]] = self.features.durations(drawn[..., 0].numpy()[alive])
            return out

        paths = len(self.counts)
        load, offset = self._follow()
        packed = PackedBlend(self.model.service, self.features)
        recurrence = packed.recurrence(states, paths)
        waits = self.future.rows["wait"].to_numpy() if "wait" in self.future.rows else np.zeros(len(out))
        for rows, alive, inputs in self._chunks():
            values = np.empty(rows.shape)
            chunk = packed.chunk(np.where(alive, offset + rows, -1), waits[rows], inputs, generator)
            arguments = (packed.members, packed.scalers, load, recurrence, chunk, values)
            across(loops.services, paths, _COST * len(rows), available_threads(), *arguments)
            out[rows[alive]] = self.features.durations(values[alive])
        return out

    def _chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray, Inputs]]:
        """Rows of ``future``, shape (steps, paths); which of them are no padding; and their inputs but the load."""
        future, network = self.future, self.model.arrivals
        wall = future.wall(self.features.clock)
        gap = np.diff(future.arrival, prepend=np.nan)
        starts = self.first_rows[self.counts > 0]
        gap[starts] = np.nan if self.past is None else future.arrival[starts] - self.past.arrival[-1]
        fixed = self.features.fixed_inputs(future)
        length = max(_AT_ONCE // len(self.counts), 1)
        for begin in range(0, self.counts.max(), length):
            steps = np.arange(begin, min(begin + length, self.counts.max()))[:, None]
            alive = steps < self.counts
            rows = np.where(alive, self.first_rows + steps, 0)
            inputs = gather(fixed, torch.from_numpy(rows))
            encoded = network.encode(wall[rows.ravel()], gap[rows.ravel()]).unflatten(0, rows.shape)
            inputs["state"], self.arrival_state = network(encoded, self.arrival_state)
            yield rows, alive, inputs
