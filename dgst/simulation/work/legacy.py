"""All that is special about models of formats 1 and 2: their networks never saw a stale history."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dgst.model.fitted import Fitted
from dgst.nn.features.keys import Numbering
from dgst.nn.features.load import Load
from dgst.nn.features.load_loop import DEVIATION, MEDIUM_AVERAGE, NUMBER_FINISHED, PER_SLOT, SLOW_AVERAGE
from dgst.nn.generator import Generator
from dgst.nn.service import Service
from dgst.settings import ServiceSettings
from dgst.simulation.work.free_run import FreeRun, Newcomers, WorkConditions

_MOST_PASSES = 20
_SETTLED = 0.003  # the change in one pass of the mean and the deviation of log durations
# A category's slow averages are held once so many have left. The networks trust them almost fully, so fed with the
# networks' own draws they would carry any small bias ever further.
_HELD_AFTER, _HELD = 10, [MEDIUM_AVERAGE, SLOW_AVERAGE, DEVIATION]
_SETTLING = 2000  # customers before that, where modes follow the averages and there is no history to give good ones


def is_legacy(model: Fitted) -> bool:
    return model.settings.model.stale is None


def free_run(conditions: WorkConditions, paths: range, seed: int) -> FreeRun:
    """The kind that suits the model."""
    return (_InPasses if is_legacy(conditions.model) else FreeRun)(conditions, paths, seed)


class _Stays(NamedTuple):
    """The customers of one path so far, after those of the history."""

    arrival: np.ndarray
    departure: np.ndarray
    duration: np.ndarray
    keys: np.ndarray


class _InPasses(FreeRun):
    """Draws the same customers again, with the load that the durations of the last pass give, until they settle."""

    def __init__(self, conditions: WorkConditions, paths: range, seed: int) -> None:
        if (
            len(conditions.model.service) > 1
        ):  # each customer picks a member, and so sees the load that all of them make
            conditions = replace(
                conditions, networks=[cast(Service, conditions.model.service)] * len(conditions.networks)
            )
        super().__init__(conditions, paths, seed)
        self.paths, self.keys, past = paths, Numbering(), conditions.past
        start = _Stays(*np.empty((3, 0)), np.empty((0, self.features.load_size // PER_SLOT), int))  # type: ignore[call-arg]
        if past is not None and conditions.snapshot is not None:
            start = _Stays(past.arrival, past.departure, past.duration, self.features.keys(past.rows, self.keys))
        self.known, self.stays = len(start.arrival), dict.fromkeys(paths, start)
        has_modes = isinstance(self.network, Generator) and self.network.modes
        self.settling = _SETTLING if has_modes and past is None else 0

    def work(self, new: Newcomers, load: Tensor | None = None) -> Tensor:
        work = super().work(new)
        if self.conditions.snapshot is not None and len(work):
            work = self._settled(new, work)
        if (correction := self.conditions.model.correction) is None:
            return work
        # Format 2 saved a map of each quantile of such a run onto that of the training log.
        shifts = np.interp(work.detach().log().numpy(), correction["logs"], correction["shifts"])
        return work * torch.from_numpy(np.exp(shifts))

    def _settled(self, new: Newcomers, work: Tensor) -> Tensor:
        seed = int(torch.randint(2**62, (), generator=self.generator, device="cpu"))
        keys, order = self.features.keys(new.log.rows, self.keys), np.argsort(new.log.arrival, kind="stable")
        path = new.lane[order] // len(self.conditions.groups)
        rows = {number: order[path == number] for number in np.unique(path)}
        earlier, load = dict(self.stays), np.empty((len(work), self.features.load_size), np.float32)
        for _ in range(_MOST_PASSES):
            durations = work.detach().numpy()
            added = _Stays(new.log.arrival, new.log.start + durations, durations, keys)
            for number, own in rows.items():
                pairs = zip(earlier[number], added, strict=True)
                self.stays[number] = _Stays(*(np.concatenate([before, now[own]]) for before, now in pairs))
                load[own] = self._seen(self.stays[number])[-len(own) :]
            scaled = torch.from_numpy(self.features.scale_load(load))
            before, work = work, FreeRun(self.conditions, self.paths, seed).work(new, scaled)
            if (_moments(work) - _moments(before)).abs().max() < _SETTLED:
                break
        return work

    def _seen(self, stays: _Stays) -> np.ndarray:
        """The load that each simulated customer finds."""
        features, origin, rows = self.features, stays.arrival[0], np.arange(self.known, len(stays.arrival))
        values, short, long = features.load_values(stays.duration), features.short_stay, features.long_stay
        load = Load(stays.arrival - origin, stays.departure - origin, values, stays.keys, short, long)
        load.admit(self.known)
        at_start = load.look_at_all(stays.arrival[max(self.known - 1, 0)] - origin)
        seen = load.look(rows).reshape(len(rows), -1, PER_SLOT)
        for column in range(1, seen.shape[1]):
            # Each key's slot as it was at the start, and then as each of its customers finds it.
            slots, keys = (
                np.vstack([at_start, seen[:, column]]),
                np.append(range(len(at_start)), stays.keys[rows, column]),
            )
            is_held = np.expm1(slots[:, NUMBER_FINISHED]) > _HELD_AFTER - 0.5
            is_held[len(at_start) :][: self.settling] = False
            held = np.flatnonzero(is_held)
            first = pd.Series(held).groupby(keys[held]).transform("first").to_numpy()
            slots[held[:, None], _HELD] = slots[first[:, None], _HELD]
            seen[:, column] = slots[len(at_start) :]
        return seen.reshape(len(rows), -1)


def _moments(work: Tensor) -> Tensor:
    logs = work.detach()[work.isfinite()].log()
    return torch.stack([logs.mean(), logs.var(correction=0).sqrt()])


def modernised(earlier: Fitted, model: ServiceSettings, default: ServiceSettings) -> ServiceSettings:
    """Such a model learns stale histories as it goes on. With modes, the default also gains its noise."""
    if not is_legacy(earlier):
        return model
    model = replace(model, stale=default.stale)
    if model.name == default.name and model.modes and model.warm_start:
        return replace(model, dependence=True, recurrent=True, adversarial_steps=None, stretch=default.stretch)
    return model
