"""A last, monotone correction of simulated durations.

A network that is right about each customer can still be a few percent off in the mean, or miss a rare long tail, and
near full load a queue multiplies that many times. So each quantile of a free run is moved onto the log's own.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from dgst.survival import survival_quantiles

_KNOTS = 120
_BEYOND = 1.0  # real durations that lie beyond the outermost knots


@dataclass(frozen=True)
class Correction:
    """At these generated log durations, add these ``shifts``. Beyond them the nearest holds."""

    logs: list[float]
    shifts: list[float]

    @classmethod
    def fit(cls, generated: np.ndarray, observed: np.ndarray, is_open: np.ndarray, floor: float) -> "Correction":
        """
        Args:
            observed, is_open: The same customers' real durations; an open one's age.
            floor: A duration of zero counts as this.
        """
        real = np.minimum(survival_quantiles(observed, is_open, len(observed)), observed.max())
        reach = logit(1 - _BEYOND / len(real))
        levels = expit(np.linspace(-reach, reach, _KNOTS))
        real_logs, logs = (np.log(np.maximum(np.quantile(each, levels), floor)) for each in (real, generated))
        distinct = np.append(True, np.diff(logs) > 0)
        return cls(logs[distinct].tolist(), (real_logs - logs)[distinct].tolist())

    def __call__(self, durations: np.ndarray) -> np.ndarray:
        return durations * np.exp(np.interp(np.log(durations), self.logs, self.shifts))
