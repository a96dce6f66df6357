"""The number present, from entries and exits where the counter at the door misses some of either.

Every miss stays in the running difference, so its level drifts and soon says nothing. Its quick changes still show how
long after their entries people leave. That gives the mean stay, and so the level that the difference should have.
"""

import numpy as np
from scipy import optimize, signal, special
from scipy.ndimage import uniform_filter1d

_MOST_BINS = 200_000  # that the stays are fitted to
_BLOCKS = 8  # stretches of the log, whose levels are compared
_DRIFT, _LEAST_DRIFT = 0.5, 2.0  # of the mean number present, and customers
_SMOOTHED = 40  # mean stays, over which the drift is taken to be even


def without_drift(entries: np.ndarray, exits: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the number present after each of these equal bins, and the net number of exits that were missed."""
    present = np.cumsum(entries - exits).astype(float)
    survival = _survival(entries[:_MOST_BINS], exits[:_MOST_BINS])
    expected = signal.fftconvolve(entries, survival)[: len(entries)]
    drift = present - expected
    levels = [part.mean() for part in np.array_split(drift, _BLOCKS)]
    if np.ptp(levels) < max(_DRIFT * expected.mean(), _LEAST_DRIFT) and present.min() >= 0:
        return present, 0.0
    drift = uniform_filter1d(drift, int(np.clip(_SMOOTHED * survival.sum(), 3, len(drift) / _BLOCKS)), mode="reflect")
    return np.maximum(present - drift, 0), float(drift[-1] - drift[0])


def _survival(entries: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """Return the chance of still being there after each later bin, by the gamma law that predicts the exits best."""
    longest = len(entries) // _BLOCKS

    def of(point: np.ndarray) -> np.ndarray:
        mean, shape = np.exp(point.clip([-2, -1.5], [np.log(longest), 6]))
        ages = np.arange(int(min(mean * (4 + 8 / shape), longest)) + 2) + 0.5
        return special.gammaincc(shape, ages * shape / mean)

    def error(point: np.ndarray) -> float:
        leaving = signal.fftconvolve(entries, -np.diff(of(point), prepend=1))[: len(entries)]
        return float(np.mean((exits - leaving) ** 2))

    starts = [np.array([mean, shape]) for mean in np.arange(0, np.log(longest), 0.4) for shape in (0.0, 2.0)]
    return of(
        optimize.minimize(
            error, min(starts, key=error), method="Nelder-Mead", options={"fatol": np.inf, "xatol": 0.005}
        ).x
    )
