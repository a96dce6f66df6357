"""Present real customers as a simulation would have met them: in stretches, each with the history at its start.

Their *scores* are the noise that would have given their real durations. The critic compares those with generated
noise, and a simulation reads the present level from the latest of them.
"""

import numpy as np
import torch

from dgst.logs.customers import Customers
from dgst.nn.features.features import Features
from dgst.nn.features.frozen_history import frozen_inputs
from dgst.nn.features.inputs import Inputs
from dgst.nn.features.keys import Turns

_SHORTEST_GAP, _LONGEST_GAP = 1e-4, 1e9  # in usual gaps: those of a tie, and of a key's first customer


def noise_inputs(features: Features, turns: Turns) -> Inputs:
    """Return the inputs ``gaps``, ``back`` and ``position``, for the noise generator and its critic."""
    gaps = torch.from_numpy(turns.gap / np.float32(features.usual_gap)).nan_to_num_(_LONGEST_GAP)
    return {
        "gaps": gaps.clamp_(_SHORTEST_GAP, _LONGEST_GAP),
        "back": torch.from_numpy(turns.back),
        "position": torch.from_numpy(turns.count[..., 0]),
    }


def stretch_inputs(features: Features, log: Customers, rows: np.ndarray, stretch: np.ndarray, seed: int) -> Inputs:
    """Return the inputs and targets of ``rows``, but for the arrival state.

    Args:
        stretch: Numbers the stretches. The rows of each lie together, in order, and are of one group.
    """
    customers = log.take(rows)
    inputs = features.fixed_inputs(customers) | features.targets(customers, np.random.default_rng([seed, 7]))
    is_lost = torch.tensor(customers.is_lost, device="cpu")
    inputs["open"] = inputs["open"] | is_lost
    inputs["target"] = inputs["target"].masked_fill(is_lost, -torch.inf)
    if features.followed is not None:
        inputs |= frozen_inputs(features, log, rows, rows[np.searchsorted(stretch, stretch)])
    return inputs
