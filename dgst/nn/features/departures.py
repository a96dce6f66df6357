"""Departures that follow the clock and the week are modelled as a time change.

A stay is measured in *operational time*, which passes fast when people leave and stands still when nobody does.
"""

import numpy as np
import pandas as pd

from dgst.logs.clock import HOUR, QUARTER, WEEK, spread
from dgst.logs.customers import Customers
from dgst.nn.features.calendar import SINCE_MONDAY, hour_of_week
from dgst.nn.features.profile import Profile, shrunk_factors

_BLURS = (0.1, 0.25, 0.7)  # deviations of log durations, within which a smooth distribution would know no clock
_COPIES = 8  # of each stay, blurred
_BINS, _HOURS_ALIKE = 24, 3  # of the histograms that a clock is judged by: of durations, and of arrivals
_LEAST_GAIN, _CAUTION = 0.02, 3.0  # nats for each customer, and standard errors
_STILL, _LEAST_STILL = 0.03, 0.1  # a pace at which nobody leaves, and a share of the week
_FOLDS = 3


def find_departure_pace(log: Customers, has_modes: bool = False) -> tuple[list[float] | None, float]:
    """Return the pace in each quarter-hour of the week, or None if it predicts no better, and the nats it gains.

    Args:
        has_modes: Whether a network with modes will use it. That learns the coarse shape of the day better by itself,
            and so gets the narrowest blur, unless there are hours in which nobody leaves.
    """
    tick = max(log.duration_tick, log.arrival_tick)
    if not log.clock.dated or tick > HOUR or np.ptp(log.arrival) < WEEK / 2 or np.mean(log.duration > QUARTER) < 0.3:
        return None, 0.0
    rng = np.random.default_rng(0)
    wall = log.wall(log.clock)
    stays = spread(log.duration, log.duration_tick, rng.random(len(log)))
    fold = np.arange(len(log)) * 5 * _FOLDS // len(log) % _FOLDS
    gains = np.zeros((len(_BLURS), len(log)))
    for held in (fold == number for number in range(_FOLDS)):
        reference = _log_densities(wall, stays, ~held, np.ones(1))
        for place, blur in enumerate(_BLURS):
            pace = _pace(wall[~held], stays[~held], blur, rng)
            gains[place, held] = (_log_densities(wall, stays, ~held, pace) - reference)[held]
    means = gains.mean(1)
    is_clear = means >= np.maximum(_LEAST_GAIN, _CAUTION * gains.std(1) / np.sqrt(len(log)))
    if not is_clear.any():
        return None, float(means.max())
    chosen = int(np.argmax(means * is_clear))
    pace = _pace(wall, stays, _BLURS[chosen], rng)
    if has_modes and np.mean(pace < _STILL) < _LEAST_STILL:
        chosen = int(np.argmax(is_clear))
        pace = _pace(wall, stays, _BLURS[chosen], rng)
    return pace.round(4).clip(min=1e-4).tolist(), float(means[chosen])


def _quarters(wall: np.ndarray) -> np.ndarray:
    """Count the times that lie in each quarter of an hour of the week, shape (7, 24, 4)."""
    return np.bincount(((wall + SINCE_MONDAY) % WEEK // QUARTER).astype(int), minlength=672).reshape(7, 24, 4)


def _pace(wall: np.ndarray, stays: np.ndarray, blur: float, rng: np.random.Generator) -> np.ndarray:
    """Return how many leave in each quarter, over how many would with blurred stays. Finer factors are shrunk more."""
    observed = _quarters(wall + stays)
    blurred = wall + stays * np.exp(blur * rng.standard_normal((_COPIES, len(stays))))
    expected = _quarters(blurred.ravel()) / _COPIES
    pace = np.ones(observed.shape)
    # One factor each for the hour, the weekday, the quarter of the day, and the hour of the week.
    for axes, least in (((0, 2), 0.5), ((1, 2), 0.5), ((0,), 3.0), ((2,), 3.0)):
        pace = pace * shrunk_factors(
            observed.sum(axes, keepdims=True), (expected * pace).sum(axes, keepdims=True), least
        )
    return (pace / pace.mean()).ravel()


def _log_densities(wall: np.ndarray, stays: np.ndarray, known: np.ndarray, pace: np.ndarray) -> np.ndarray:
    """Return each log stay's log density, by histograms of the ``known`` operational stays in each part of the day."""
    profile = Profile(pace)
    operational = profile.operational(wall, stays)
    logs = np.log(operational)
    edges = np.unique(np.concatenate([np.quantile(logs[known], np.arange(1, _BINS) / _BINS), [logs.min(), logs.max()]]))
    place = np.searchsorted(edges[1:-1], logs)
    part = hour_of_week(wall) % 24 // _HOURS_ALIKE
    counts = pd.crosstab(part[known], place[known]).reindex(index=range(24), columns=range(_BINS), fill_value=0) + 2
    chances = counts.div(counts.sum(axis=1), axis=0).to_numpy()[part, place]
    widths = np.append(np.diff(edges), 1).clip(min=1e-9)[place]
    return np.log(chances / widths * profile.pace_at(wall + stays) * stays / operational)
