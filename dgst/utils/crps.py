"""The continuous ranked probability score of draws."""

from typing import Any

import numpy as np


def crps(draws: Any, observed: Any) -> Any:
    """Compute the unbiased ensemble CRPS of each row of ``draws``, an array or tensor that is sorted along its rows."""
    count = draws.shape[1]
    ranks = np.arange(1.0 - count, count, 2)
    half_spread = (draws * (ranks if isinstance(draws, np.ndarray) else draws.new_tensor(ranks))).sum(1)
    score = abs(draws - observed[:, None]).mean(1) - half_spread / (count * (count - 1))
    return score.clip(min=0)  # only rounding goes below
