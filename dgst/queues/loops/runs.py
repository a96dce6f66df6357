"""The arrays that the loops of a single station with no shifts take and fill."""

from typing import NamedTuple

import numpy as np


class StationInputs(NamedTuple):
    """The customers of each run at one station.

    Args:
        lengths: The real customers of each run, shape (runs,).
        arrivals, services: Sorted clock times, and the work that each customer brings. Shape (runs, customers).
    """

    lengths: np.ndarray
    arrivals: np.ndarray
    services: np.ndarray


class StationGradients(NamedTuple):
    """The derivatives of the loss in these parts of ``StationInputs``."""

    arrivals: np.ndarray
    services: np.ndarray
