"""Statistics of goodness of fit."""

import numpy as np


def uniform_ks(values: np.ndarray) -> float:
    """Return the Kolmogorov-Smirnov distance of ``values`` from the uniform distribution on [0, 1]."""
    ahead = np.sort(values) - np.arange(len(values)) / len(values)
    return float(max(ahead.max(), 1 / len(values) - ahead.min()))
