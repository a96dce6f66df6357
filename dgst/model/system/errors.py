"""How far a few simulated paths lie from what happened."""

import numpy as np


def paired_crps(paths: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The CRPS of each column of ``paths``, with the spread taken from neighbouring paths alone."""
    return np.abs(paths - observed).mean(0) - np.abs(paths - np.roll(paths, 1, 0)).mean(0) / 2
