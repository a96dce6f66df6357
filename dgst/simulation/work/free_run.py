"""Sampling durations for new customers. Each sees the history frozen at the start, and no other's draw."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dgst.logs.customers import CASE, Customers
from dgst.model.fitted import Fitted
from dgst.nn.copier import REMEMBERED, Copier
from dgst.nn.features.frozen_history import Snapshot
from dgst.nn.features.inputs import Inputs, gather
from dgst.nn.features.keys import Numbering, Turns, combined
from dgst.nn.features.stretches import noise_inputs
from dgst.nn.marginal import Ruled
from dgst.nn.noise import MEMORIES, NoiseGenerator
from dgst.nn.rpp import BURN_IN, State
from dgst.nn.service import Service
from dgst.simulation.work.level import DurationLevel, draw_level
from dgst.utils.seeds import stream_seed

_AT_ONCE = 4096  # customers, whose tensors then stay in the processor's cache


class Newcomers(NamedTuple):
    """A batch of customers who need work, in order of arrival in each lane, with the point process's state after each.

    If who comes next depends on who is still there, ``leave`` must be called with their departures.
    """

    log: Customers
    lane: np.ndarray
    states: Tensor
    leave: Callable[[np.ndarray], None] | None = None


@dataclass(frozen=True)
class WorkConditions:
    """The initial conditions that all free runs of one simulation share.

    A *lane* is one group on one path, and has the number path × groups + group.

    Args:
        past: The customers so far, if any.
        snapshot: The load at the start, or None if the networks see no load.
        networks: For each path, the copy of the ensemble that it keeps to. That copy's error is thus shared by the
            path's customers, as a real one is.
        lead_ins: For a recurrent network, the inputs of each group's last few customers.
    """

    model: Fitted
    past: Customers | None
    groups: Sequence[str]
    begin: float
    end: float
    snapshot: Snapshot | None
    level: DurationLevel
    networks: list[Service]
    lead_ins: dict[str, Inputs]

    @classmethod
    def of(
        cls,
        model: Fitted,
        past: Customers | None,
        groups: Sequence[str],
        begin: float,
        end: float,
        paths: int,
        seed: int,
    ) -> "WorkConditions":
        """Draw each path's network and level for a simulation from ``begin`` to ``end``."""
        copies, shares = model.service.copies()
        strata = (np.arange(paths) + np.random.default_rng(stream_seed(seed, "copies")).random()) / paths
        lead_ins = {}
        if past is not None and model.service.recurrent:
            inputs = model.prepare(past, None).inputs
            for name, rows in past.sequences():
                lead_ins[name] = gather(inputs, torch.from_numpy(rows[-BURN_IN:, None]))
        return cls(
            model=model,
            past=past,
            groups=groups,
            begin=begin,
            end=end,
            snapshot=None if model.features.followed is None else Snapshot(model.features, past, begin),
            level=draw_level(model, past, groups, begin, end, paths, seed),
            networks=[copies[pick] for pick in np.searchsorted(np.cumsum(shares)[:-1], strata)],
            lead_ins=lead_ins,
        )


class FreeRun:
    """A sampler of work for some paths that have the same network.

    It remembers their customers from one call of ``work`` to the next. A *chain* is those of one path who have one key.
    """

    def __init__(self, conditions: WorkConditions, paths: range, seed: int) -> None:
        self.conditions = conditions
        self.features = conditions.model.features
        self.network = conditions.networks[paths.start]
        self.generator = torch.Generator("cpu").manual_seed(seed)
        self.lane_states: dict[int, State | None] = {}
        self.numbering = Numbering()
        # These have an entry for each chain.
        self.slots = np.empty(0, int)  # in the snapshot
        self.came_at = np.empty(0)  # the last arrival
        self.counts = np.empty(0, np.int32)  # of its customers so far
        self.memories = torch.empty(0, MEMORIES, device="cpu")  # of its noise
        self.copied = torch.empty(0, REMEMBERED, device="cpu")  # what near copies remember

    def work(self, new: Newcomers, load: Tensor | None = None) -> Tensor:
        """Draw a float64 duration for each of ``new``. With ``load`` they see that, and not the snapshot."""
        if not len(new.lane):
            return new.states.new_zeros(0).double()
        snapshot = self.conditions.snapshot
        arrival = new.log.arrival
        fixed = self.features.fixed_inputs(new.log) | {"state": new.states} | ({} if load is None else {"load": load})
        chains = self._chains(new)
        values = []
        for rows in self._chunks(new.lane):
            inputs = {
                name: part[rows].float() if part.dtype == torch.half else part[rows] for name, part in fixed.items()
            }
            turns = Turns.of(chains[rows], arrival[rows], self.came_at, self.counts)
            if snapshot is not None and load is None:
                inputs |= snapshot.inputs(self.slots[chains[rows]], turns, arrival[rows])
            inputs |= noise_inputs(self.features, turns)
            inputs = {name: part[:, None] for name, part in inputs.items()}
            values.append(self._draw(inputs, chains[rows], new.lane[rows], arrival[rows])[:, 0])
        if [CASE] in self.features.keyed:  # all visits of a case come in one call
            self._forget(chains[:, 1 + self.features.keyed.index([CASE])])
        return self.features.differentiable_durations(torch.cat(values))

    def _forget(self, chains: np.ndarray) -> None:
        """Drop these chains, so that they take no room and their keys are new when they come again."""
        is_kept = np.bincount(chains, minlength=len(self.numbering)) == 0
        self.numbering.names = self.numbering.names[is_kept]
        self.slots, self.came_at, self.counts = (values[is_kept] for values in (self.slots, self.came_at, self.counts))
        self.memories, self.copied = self.memories[is_kept], self.copied[is_kept]

    def _chunks(self, lane: np.ndarray) -> Iterator[slice]:
        """Split the rows into chunks. A recurrent network has a state for each lane, so its chunks keep to one."""
        cuts = np.flatnonzero(np.diff(lane)) + 1 if self.network.recurrent else np.zeros(0, int)
        edges = np.union1d(np.arange(0, len(lane), _AT_ONCE), [*cuts, len(lane)])
        return map(slice, edges[:-1], edges[1:])

    def _chains(self, new: Newcomers) -> np.ndarray:
        """Return the numbers of each customer's chains, with shape (customers, keys)."""
        path = new.lane // len(self.conditions.groups)
        chains = []
        for column, names in enumerate(self.features.key_names(new.log.rows)):
            known = len(self.numbering)
            chains.append(self.numbering(combined(names, path)))
            example = np.empty(len(self.numbering), int)
            example[chains[-1]] = np.arange(len(names))
            example = example[known:]  # a customer of each new chain
            memories = torch.randn(len(example), MEMORIES, generator=self.generator, device="cpu")
            if column == 0:  # the key of the whole group
                memories = self.conditions.level.memories[new.lane[example]]
            self._start_chains(names[example], memories)
        return np.column_stack(chains)

    def _start_chains(self, names: np.ndarray, memories: Tensor) -> None:
        """Add a chain for each key in ``names``, which starts from the history."""
        snapshot = self.conditions.snapshot
        slots = np.zeros(len(names), int) if snapshot is None else snapshot.slots(names)
        came_at = np.full(len(names), np.nan) if snapshot is None else snapshot.came_at[slots]
        self.slots = np.append(self.slots, slots)
        self.came_at = np.append(self.came_at, came_at)
        self.counts = np.append(self.counts, np.zeros(len(names), np.int32))
        self.memories = torch.cat([self.memories, memories])
        self.copied = torch.cat([self.copied, self.copied.new_full((len(names), REMEMBERED), torch.nan)])

    def _draw(self, inputs: Inputs, chains: np.ndarray, lane: np.ndarray, arrival: np.ndarray) -> Tensor:
        """Draw the standardised log durations of one chunk, with shape (customers, 1)."""
        step = self.conditions.level.step.take(torch.from_numpy(lane))[:, None]
        if (shared := self.conditions.model.noise) is not None:
            noise = self._wandering(self._shared_noise(shared, inputs, chains), lane, arrival)
        elif self.network.has_formula:  # unlike a direct draw, a quantile has a gradient for the weights of the modes
            noise = self._wandering(torch.randn(len(lane), 1, generator=self.generator, device="cpu"), lane, arrival)
        else:
            state = self._state_of(lane[0]) if self.network.recurrent else None
            values, self.lane_states[lane[0]] = self.network.sample(inputs, 1, self.generator, state)
            return values[..., 0] + step
        marginal = self.network.marginal(inputs, self.generator)
        values = marginal.durations(noise, step)
        if shared is None or shared.copier is None:
            return values
        return self._with_copies(shared.copier, values, marginal.ruled, inputs, chains[:, shared.copier.key])

    def _with_copies(
        self, copier: Copier, values: Tensor, ruled: Ruled | None, inputs: Inputs, chains: np.ndarray
    ) -> Tensor:
        """Return ``values`` with some replaced by near copies of earlier ones in their chain."""

        def point_masses_of(draws: Tensor) -> Tensor:
            if ruled is None:
                return torch.zeros_like(draws)
            return ruled.ruling.point_mass_of(draws[..., None], inputs)[..., 0]

        places = torch.from_numpy(chains.copy())
        point_masses = point_masses_of(values)
        copied, remembered = copier(values, point_masses, inputs, self.generator, self.copied[places, None])
        last = _last_of_chains(inputs["back"][:, :, copier.key].numpy())
        self.copied.index_copy_(0, places[last], remembered[last, 0])
        # Nobody copies a job beyond its own limit.
        return torch.where(point_masses_of(copied) == point_masses, copied, values)

    def _state_of(self, lane: int) -> State | None:
        conditions = self.conditions
        lead_in = conditions.lead_ins.get(conditions.groups[lane % len(conditions.groups)])
        if lane in self.lane_states or lead_in is None:
            return self.lane_states.get(lane)
        return self.network.sample(lead_in, 1, self.generator)[1]

    def _shared_noise(self, network: NoiseGenerator, inputs: Inputs, chains: np.ndarray) -> Tensor:
        if not torch.is_grad_enabled():
            return network.renew(inputs, self.generator, self.memories, chains)
        places = torch.from_numpy(chains.ravel())
        start = self.memories.index_select(0, places).view(len(chains), 1, -1, MEMORIES)
        noise, renewed = network(inputs, self.generator, start)
        last = _last_of_chains(inputs["back"][:, 0].numpy())
        self.memories.index_copy_(0, places[last], renewed.view(-1, MEMORIES).index_select(0, last))
        return noise

    def _wandering(self, noise: Tensor, lane: np.ndarray, arrival: np.ndarray) -> Tensor:
        """Mix the level's wander into ``noise``, which stays standard normal."""
        conditions = self.conditions
        level = conditions.level
        points = level.wander.shape[1]
        point = ((arrival - conditions.begin) * (points / max(conditions.end - conditions.begin, 1e-300))).astype(int)
        wander = level.wander.take(torch.from_numpy(lane * points + point.clip(0, points - 1)))[:, None]
        size = level.size.take(torch.from_numpy(lane))[:, None]
        return (1 - size * size).sqrt() * noise + size * wander


def _last_of_chains(back: np.ndarray) -> Tensor:
    """Return the flat places in ``back``, of shape (customers, keys), that no later customer follows."""
    steps = back.ravel()
    is_last = np.ones(back.size, bool)
    is_last[(np.arange(back.size) - steps * back.shape[1])[steps > 0]] = False
    return torch.from_numpy(np.flatnonzero(is_last))
