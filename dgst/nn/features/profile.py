"""The weekly profile of demand is modelled as a time change.

The point process runs on *operational time*, which passes faster in busy hours and almost stops when the system is
closed. So λ(t) = pace(t) · λ*(operational time), and the likelihood stays exact.
"""

import numpy as np

from dgst.logs.clock import DAY, HOUR, WEEK
from dgst.nn.features.calendar import SINCE_MONDAY, hour_of_week

FLAT = np.ones(168)


def fit_pace(wall: np.ndarray, tick: float) -> np.ndarray:
    """Estimate the relative arrival rate in each hour of the week, shrunk to hour × weekday where counts are small."""
    if tick > HOUR or np.ptp(wall) < DAY:
        return FLAT
    counts = np.bincount(hour_of_week(wall), minlength=168).reshape(7, 24)
    hours = np.arange(wall.min() // HOUR, wall.max() // HOUR + 1) * HOUR
    expected = np.bincount(hour_of_week(hours), minlength=168).reshape(7, 24) * (len(wall) / len(hours))
    pace = np.ones((7, 1)) * shrunk_factors(counts.sum(0), expected.sum(0), 3)
    pace = pace * shrunk_factors(counts.sum(1), (expected * pace).sum(1), 10)[:, None]
    pace = pace * shrunk_factors(counts, expected * pace, 20)
    return (pace / pace.mean()).ravel()


def shrunk_factors(counts: np.ndarray, expected: np.ndarray, least: float) -> np.ndarray:
    """Estimate counts over expected by empirical Bayes: the less they vary beyond Poisson noise, the nearer to 1."""
    variance = ((counts - expected) ** 2 - expected).sum() / max((expected**2).sum(), 1e-300)
    weight = max(least, 1 / max(variance, 1e-6))
    return (counts + weight) / (expected + weight)


class Profile:
    """A weekly time change, which converts between real and operational time.

    Args:
        pace: The speed of operational time in each of some equal parts of the week, from Monday on.
        lead: Is added to every time on the wall clock.
    """

    def __init__(self, pace: np.ndarray, lead: float = 0.0) -> None:
        self.pace, self.lead = pace, lead
        self.part = WEEK / len(pace)
        self.real_times = np.arange(len(pace) + 1) * self.part
        self.operational_times = np.append(0, np.cumsum(pace)) * self.part
        self.flat = bool(np.all(pace == 1))

    def _phase(self, wall: np.ndarray) -> np.ndarray:
        return (wall + self.lead + SINCE_MONDAY) % WEEK

    def pace_at(self, wall: np.ndarray) -> np.ndarray:
        return self.pace[(self._phase(wall) // self.part).astype(int)]

    def operational(self, wall: np.ndarray, gap: np.ndarray) -> np.ndarray:
        """Return the operational time that passes in ``gap`` seconds from ``wall``."""
        return self._convert(self._phase(wall), gap, self.real_times, self.operational_times)

    def real(self, wall: np.ndarray, operational: np.ndarray) -> np.ndarray:
        """Return the seconds from ``wall`` in which so much ``operational`` time passes."""
        start = np.interp(self._phase(wall), self.real_times, self.operational_times)
        return self._convert(start, operational, self.operational_times, self.real_times)

    def _convert(self, start: np.ndarray, length: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        if self.flat:
            return length
        weeks, rest = np.divmod(start + length, source[-1])
        converted = weeks * target[-1] + np.interp(rest, source, target) - np.interp(start, source, target)
        return np.maximum(converted, 1e-9 * length)
