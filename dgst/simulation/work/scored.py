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
from dgst.utils.seeds import seeded

_MOST_ROWS, _FEWEST_ROWS = 16_384, 60  # of a group
_MOST_IN_ALL, _ENOUGH_ROWS = 100_000, 500  # over all groups, unless that leaves one less than enough
_FEWEST_STRETCHES = 6
_ARRIVALS_READ = 2000  # before the first row that is scored
_SHIFTS = np.sinh(np.linspace(-4, 4, 17)) / 8  # of standardised log durations, at which a step's effect is worked out


@dataclass(frozen=True)
class Scored:
    """
    Args:
        places: For each group with enough customers, where they lie in the other arrays.
        chance: The uniform number that places an open row's score.
    """

    places: dict[str, np.ndarray]
    arrival: np.ndarray
    inputs: Inputs
    marginal: Marginal
    chance: Tensor

    @classmethod
    def of(cls, model: Fitted, past: Customers) -> "Scored | None":
        groups = len(np.unique(past.group))
        most = int(np.clip(_MOST_IN_ALL // groups, _ENOUGH_ROWS, _MOST_ROWS))
        if past.interval is not None:  # its customers are made up, so a sample can stand for the whole fortnight
            past = past.between(past.arrival[-1] - 2 * WEEK, np.inf).thinned(most * groups)
        places, chosen, firsts, read = {}, list[np.ndarray](), [], []
        for name, own in past.sequences():
            if len(own) >= _FEWEST_ROWS:
                # The first stretch would have no history, unlike the simulation.
                length = min(model.features.stretch, len(own) // _FEWEST_STRETCHES)
                rows = own[length:][-most:]
                places[name] = sum(map(len, chosen)) + np.arange(len(rows))
                chosen.append(rows)
                firsts.append((np.arange(len(rows)) == 0) | (np.arange(-len(rows), 0) % length == 0))
                read.append(own[-len(rows) - _ARRIVALS_READ :])
        if not places:
            return None
        rows, seen = np.concatenate(chosen), np.sort(np.concatenate(read))
        inputs = stretch_inputs(model.features, past, rows, np.concatenate(firsts).cumsum(), model.settings.seed)
        inputs["state"] = model.arrivals.states(past.take(seen))[np.searchsorted(seen, rows)]
        inputs = gather(inputs, torch.arange(len(rows), device="cpu")[:, None])
        generator = seeded(model.settings.seed, "level")
        marginal = model.service[0].marginal(inputs, generator)
        return cls(
            places, past.arrival[rows], inputs, marginal, torch.rand(len(rows), 1, generator=generator, device="cpu")
        )

    def _scores(self, shift: float) -> Tensor:
        """If all distributions were moved up by ``shift``."""
        return self.marginal.scores(self.inputs["target"], self.inputs["open"], self.chance, shift)[:, 0].double()

    @cached_property
    def scores(self) -> Tensor:
        return self._scores(0.0)

    @cached_property
    def _falls(self) -> Tensor:
        """Shape (shifts, rows): by how much each shift lowers each score."""
        return self.scores - torch.stack([self._scores(shift) for shift in _SHIFTS])

    def shift_for(self, rises: Tensor, places: np.ndarray) -> Tensor:
        """The shifts that account for such rises in the mean score of the rows at ``places``."""
        falls, shifts = self._falls[:, places].mean(1), torch.from_numpy(_SHIFTS)
        above = torch.searchsorted(falls.detach(), rises.detach().contiguous()).clamp(1, len(shifts) - 1)
        along = (rises - falls[above - 1]) / (falls[above] - falls[above - 1]).clamp(min=1e-9)
        return torch.lerp(shifts[above - 1], shifts[above], along.clamp(0, 1))
