"""The latest customers of a history, with the score that each would have had in a simulation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dgst.logs.clock import WEEK
from dgst.logs.customers import Customers
from dgst.model.fitted import Fitted
from dgst.nn.features.inputs import Inputs, gather
from dgst.nn.features.stretches import stretch_inputs
from dgst.nn.marginal import Marginal
from dgst.simulation.work.correction import Correction
from dgst.utils.seeds import seeded

_MOST_ROWS, _FEWEST_ROWS = 16_384, 60  # of a group
_MOST_IN_ALL, _ENOUGH_ROWS = 100_000, 500  # over all groups, unless that leaves one less than enough
_FEWEST_STRETCHES = 6
_ARRIVALS_READ = 2000  # before the first row that is scored
_SHIFTS = np.sinh(np.linspace(-4, 4, 17)) / 8  # of standardised log durations, at which a step's effect is worked out


@dataclass(frozen=True)
class Scored:
    """The latest customers of a history, whose scores are the standard normal noise that gives their real durations.

    Args:
        places: For each group with enough customers, where they lie in the other arrays.
        chance: The uniform number that places an open row's score.
        correction: What a simulation applies to the draws from ``marginal``, in format 2 alone.
    """

    places: dict[str, np.ndarray]
    arrival: np.ndarray
    inputs: Inputs
    marginal: Marginal
    chance: Tensor
    correction: Correction | None

    @classmethod
    def of(cls, model: Fitted, past: Customers) -> "Scored | None":
        """Score the latest customers of each group in ``past``, or return None if no group has enough."""
        groups = len(np.unique(past.group))
        most = int(np.clip(_MOST_IN_ALL // groups, _ENOUGH_ROWS, _MOST_ROWS))
        if past.interval is not None:  # its customers are made up, so a sample can stand for the whole fortnight
            past = past.between(past.arrival[-1] - 2 * WEEK, np.inf).thinned(most * groups)
        places: dict[str, np.ndarray] = {}
        chosen: list[np.ndarray] = []
        opens_stretch, with_lead_in = [], []
        for name, group_rows in past.sequences():
            if len(group_rows) >= _FEWEST_ROWS:
                # The first stretch would have no history, unlike the simulation.
                length = min(model.features.stretch, len(group_rows) // _FEWEST_STRETCHES)
                rows = group_rows[length:][-most:]
                places[name] = sum(map(len, chosen)) + np.arange(len(rows))
                chosen.append(rows)
                opens_stretch.append((np.arange(len(rows)) == 0) | (np.arange(-len(rows), 0) % length == 0))
                with_lead_in.append(group_rows[-len(rows) - _ARRIVALS_READ :])
        if not places:
            return None
        rows = np.concatenate(chosen)
        inputs = stretch_inputs(model.features, past, rows, np.concatenate(opens_stretch).cumsum(), model.settings.seed)
        rows_read = np.sort(np.concatenate(with_lead_in))
        inputs["state"] = model.arrivals.states(past.take(rows_read))[np.searchsorted(rows_read, rows)]
        inputs = gather(inputs, torch.arange(len(rows), device="cpu")[:, None])
        generator = seeded(model.settings.seed, "level")
        marginal = model.service[0].marginal(inputs, generator)
        chance = torch.rand(len(rows), 1, generator=generator, device="cpu")
        return cls(places, past.arrival[rows], inputs, marginal, chance, Correction.of(model))

    def _scores(self, shift: float) -> Tensor:
        """Return the scores that the rows would have if all their distributions were moved up by ``shift``."""
        target = self.inputs["target"]
        if self.correction is not None:  # or the error that it mends would pass for a step, and be mended twice
            target = self.correction.undo(target - shift) + shift
        return self.marginal.scores(target, self.inputs["open"], self.chance, shift)[:, 0].double()

    @cached_property
    def scores(self) -> Tensor:
        return self._scores(0.0)

    @cached_property
    def _falls(self) -> Tensor:
        """The amount by which each shift lowers each score, with shape (shifts, rows)."""
        return self.scores - torch.stack([self._scores(shift) for shift in _SHIFTS])

    def shift_for(self, rises: Tensor, places: np.ndarray) -> Tensor:
        """Return the shifts that account for these ``rises`` in the mean score of the rows at ``places``."""
        falls = self._falls[:, places].mean(1)
        shifts = torch.from_numpy(_SHIFTS)
        above = torch.searchsorted(falls.detach(), rises.detach().contiguous()).clamp(1, len(shifts) - 1)
        along = (rises - falls[above - 1]) / (falls[above] - falls[above - 1]).clamp(min=1e-9)
        return torch.lerp(shifts[above - 1], shifts[above], along.clamp(0, 1))
