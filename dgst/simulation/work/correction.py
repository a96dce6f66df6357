"""The correction that a model of format 2 saved, which is part of the distribution that it simulates."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dgst.model.fitted import Fitted


class Correction(NamedTuple):
    """A rising map that takes each quantile of the networks' own draws onto that of the training log.

    Args:
        logs: Log durations as the networks draw them, in rising order.
        shifts: What the map adds at each. Beyond them the nearest holds.
        center, scale: What standardises a log duration.
    """

    logs: np.ndarray
    shifts: np.ndarray
    center: float
    scale: float

    @classmethod
    def of(cls, model: Fitted) -> "Correction | None":
        """Return the correction that ``model`` saved, or None if it has none."""
        if (saved := model.correction) is None:
            return None
        return cls(np.array(saved["logs"]), np.array(saved["shifts"]), model.features.center, model.features.scale)

    def apply(self, durations: Tensor) -> Tensor:
        """Return the corrected form of the ``durations`` that the networks drew."""
        shifts = np.interp(durations.detach().log().numpy(), self.logs, self.shifts)
        return durations * torch.from_numpy(np.exp(shifts))

    def undo(self, standardised: Tensor) -> Tensor:
        """Return the standardised log durations that the networks must draw for the corrected ones to be these."""
        shifts = np.interp(self.center + self.scale * standardised.numpy(), self.logs + self.shifts, self.shifts)
        return standardised - torch.from_numpy(shifts / self.scale).to(standardised)
