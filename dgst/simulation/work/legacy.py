"""Sampling work from models of formats 1 and 2, whose networks were never trained on a frozen history."""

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
from dgst.simulation.work.correction import Correction
from dgst.simulation.work.free_run import FreeRun, Newcomers, WorkConditions

_MOST_PASSES = 20
_SETTLED = 0.003  # the change in one pass of the mean and the deviation of log durations
# A category's slow averages are held once so many have left. The networks trust them almost fully, so fed with the
# networks' own draws they would carry any small bias ever further.
_HELD_AFTER = 10
_HELD = [MEDIUM_AVERAGE, SLOW_AVERAGE, DEVIATION]
_SETTLING = 2000  # customers before that, where modes follow the averages and there is no history to give good ones


def is_legacy(model: Fitted) -> bool:
    """Whether ``model`` is of format 1 or 2, which lack ``stale``, the setting for training on frozen histories."""
    return model.settings.model.stale is None


def free_run(conditions: WorkConditions, paths: range, seed: int) -> FreeRun:
    """Return the sampler of work for ``paths`` that suits the model's format."""
    return (_InPasses if is_legacy(conditions.model) else FreeRun)(conditions, paths, seed)


class _Stays(NamedTuple):
    """The customers of one path so far, with those of the history first."""

    arrival: np.ndarray
    departure: np.ndarray
    duration: np.ndarray
    keys: np.ndarray

    def extended(self, others: "_Stays", rows: np.ndarray) -> "_Stays":
        """Return these customers followed by the ``rows`` of ``others``."""
        return _Stays(*(np.concatenate([earlier, later[rows]]) for earlier, later in zip(self, others, strict=True)))


class _InPasses(FreeRun):
    """A free run that draws the same customers again, with the load that its last pass gives, until they settle.

    A draw takes any saved correction first, and the level's step after that. ``Scored`` undoes both in reverse.
    """

    def __init__(self, conditions: WorkConditions, paths: range, seed: int) -> None:
        model, past, level = conditions.model, conditions.past, conditions.level
        self.paths = paths
        self.correction = Correction.of(model)
        self.step_factors = (model.features.scale * level.step.double()).exp()
        conditions = replace(conditions, level=level._replace(step=torch.zeros_like(level.step)))
        if len(model.service) > 1:  # each customer picks a member, and so sees the load that all of them make
            conditions = replace(conditions, networks=[cast(Service, model.service)] * len(conditions.networks))
        super().__init__(conditions, paths, seed)

        self.key_numbers = Numbering()
        history = _Stays(np.empty(0), np.empty(0), np.empty(0), np.empty((0, self.features.load_size // PER_SLOT), int))
        if past is not None and conditions.snapshot is not None:
            keys = self.features.keys(past.rows, self.key_numbers)
            history = _Stays(past.arrival, past.departure, past.duration, keys)
        self.history_size = len(history.arrival)
        self.stays = dict.fromkeys(paths, history)
        has_modes = any(isinstance(member, Generator) and member.modes for member in model.service)
        self.settling = _SETTLING if has_modes and past is None else 0

    def work(self, new: Newcomers, load: Tensor | None = None) -> Tensor:
        step_factors = self.step_factors[new.lane]
        draws = super().work(new)
        if self.conditions.snapshot is not None and len(draws):
            draws = self._settled(new, draws, step_factors)
        return (draws if self.correction is None else self.correction.apply(draws)) * step_factors

    def _settled(self, new: Newcomers, draws: Tensor, step_factors: Tensor) -> Tensor:
        """Draw again, with common random numbers, until the draws agree with the load that they make.

        That load has the step, as the history's has. It lacks the correction, as it did when that was fitted.
        """
        seed = int(torch.randint(2**62, (), generator=self.generator, device="cpu"))
        keys = self.features.keys(new.log.rows, self.key_numbers)
        by_arrival = np.argsort(new.log.arrival, kind="stable")
        paths = new.lane[by_arrival] // len(self.conditions.groups)
        rows_by_path = {path: by_arrival[paths == path] for path in np.unique(paths)}
        earlier = dict(self.stays)
        load = np.empty((len(draws), self.features.load_size), np.float32)
        for _ in range(_MOST_PASSES):
            durations = (draws * step_factors).detach().numpy()
            added = _Stays(new.log.arrival, new.log.start + durations, durations, keys)
            for path, rows in rows_by_path.items():
                self.stays[path] = earlier[path].extended(added, rows)
                load[rows] = self._load_at_arrivals(self.stays[path])[-len(rows) :]
            moments = _log_moments(draws)
            scaled = torch.from_numpy(self.features.scale_load(load))
            draws = FreeRun(self.conditions, self.paths, seed).work(new, scaled)
            if (_log_moments(draws) - moments).abs().max() < _SETTLED:
                break
        return draws

    def _load_at_arrivals(self, stays: _Stays) -> np.ndarray:
        """Return the load that each simulated customer of one path finds, with the categories' slow averages held."""
        features = self.features
        origin = stays.arrival[0]
        arrival, departure = stays.arrival - origin, stays.departure - origin
        values = features.load_values(stays.duration)
        load = Load(arrival, departure, values, stays.keys, features.short_stay, features.long_stay)
        load.admit(self.history_size)
        at_start = load.look_at_all(arrival[max(self.history_size - 1, 0)])
        rows = np.arange(self.history_size, len(arrival))
        slots = load.look(rows).reshape(len(rows), -1, PER_SLOT)
        for column in range(1, slots.shape[1]):  # the first is the whole group's
            slots[:, column] = self._held(at_start, slots[:, column], stays.keys[rows, column])
        return slots.reshape(len(rows), -1)

    def _held(self, at_start: np.ndarray, at_arrivals: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """Return ``at_arrivals`` with each key's slow averages kept as they were when enough had first left.

        Args:
            at_start: Every key's slot at the start.
            at_arrivals: The slot that each customer finds for its entry in ``keys``.
        """
        slots = np.vstack([at_start, at_arrivals])
        keys = np.append(range(len(at_start)), keys)
        is_held = np.expm1(slots[:, NUMBER_FINISHED]) > _HELD_AFTER - 0.5
        is_held[len(at_start) :][: self.settling] = False
        held = np.flatnonzero(is_held)
        first_held = pd.Series(held).groupby(keys[held]).transform("first").to_numpy()
        slots[held[:, None], _HELD] = slots[first_held[:, None], _HELD]
        return slots[len(at_start) :]


def _log_moments(durations: Tensor) -> Tensor:
    logs = durations.detach()[durations.isfinite()].log()
    return torch.stack([logs.mean(), logs.var(correction=0).sqrt()])


def modernised(earlier: Fitted, model: ServiceSettings, default: ServiceSettings) -> ServiceSettings:
    """Return the settings with which training goes on from ``earlier``.

    A model of format 1 or 2 then learns frozen histories. If it has modes, the default preset also gains its noise.
    """
    if not is_legacy(earlier):
        return model
    model = replace(model, stale=default.stale)
    if model.name == default.name and model.modes and model.warm_start:
        return replace(model, dependence=True, recurrent=True, adversarial_steps=None, stretch=default.stretch)
    return model
