"""Find the timetable of arrivals that keep to the minute: trains, lessons, appointments."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from dgst.logs.clock import DAY, HOUR, MINUTE
from dgst.nn.features.calendar import hour_of_week

_FOLDS = 5
_BLURS = (0.01, 1.0, 4.0)  # in minutes
_FEWEST_DAYS = 2
_LEAST_GAIN, _CAUTION = 0.02, 3.0  # nats for each arrival, and standard errors
_ROUNDS = 60
_LEAST_EVEN = 0.002  # the share of arrivals that may come at any minute


def find_timetable(wall: np.ndarray, tick: float) -> tuple[list[list[float]] | None, float]:
    """Return the rate of each minute of each weekday relative to its hour, and the nats that it gains on other days.

    Several guesses, from the sharpest to none at all, are blended as suits the days that each was not made from.
    There is no timetable if that gains next to nothing.
    """
    days = np.unique(wall // DAY, return_inverse=True)[1]
    if tick >= HOUR or days.max() + 1 < _FEWEST_DAYS:
        return None, 0.0
    width = int(max(tick // MINUTE, 1))  # a coarse clock shows only the first minute of each tick
    minute = hour_of_week(wall) * 60 + (wall % HOUR // MINUTE).astype(int)
    fold = days % _FOLDS
    counts = np.bincount(fold * 168 * 60 + minute, minlength=_FOLDS * 168 * 60)
    counts = counts.reshape(_FOLDS, 7, 24, -1, width).sum(-1)
    guesses = np.stack([_guesses(counts.sum(0) - held, width) for held in counts], 1)
    weights = _blend(guesses[:, counts > 0], counts[counts > 0])
    gains = np.log(np.tensordot(weights, guesses, 1)).repeat(width, -1).reshape(_FOLDS, -1)[fold, minute]
    by_hour = np.bincount((wall // HOUR - wall.min() // HOUR).astype(int), gains)  # a burst is one piece of evidence
    if gains.mean() < max(_LEAST_GAIN, _CAUTION * np.linalg.norm(by_hour) / len(gains)):
        return None, float(gains.mean())
    rates = np.tensordot(weights, _guesses(counts.sum(0), width), 1).repeat(width, -1)
    return rates.reshape(7, -1).round(3).clip(min=0.001).tolist(), float(gains.mean())


def _guesses(counts: np.ndarray, width: int) -> np.ndarray:
    """Guess rates with a mean of 1 in every hour, shape (guesses, 7, 24, parts of an hour). The first is even."""
    of_weekend = np.stack([counts[:5].sum(0)] * 5 + [counts[5:].sum(0)] * 2)
    pools = [counts.sum((0, 1), keepdims=True), counts.sum(0, keepdims=True), of_weekend, counts]
    guesses = [np.ones(counts.shape)]
    for pool in pools:
        for blur in _BLURS:
            blurred = gaussian_filter1d(pool.reshape(len(pool), -1).astype(float), blur / width, mode="wrap")
            rates = blurred.reshape(pool.shape) + 1e-9
            guesses.append(np.broadcast_to(rates / rates.mean(-1, keepdims=True), counts.shape))
    return np.array(guesses)


def _blend(guesses: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Find the likeliest weights of the guesses, by expectation maximisation."""
    weights = np.full(len(guesses), 1 / len(guesses))
    for _ in range(_ROUNDS):
        weights = weights * (guesses @ (counts / (weights @ guesses))) / counts.sum()
    weights[0] += _LEAST_EVEN
    return weights / weights.sum()
