"""Sampling the duration of a customer who is still open, given its age."""

from dataclasses import replace

import numpy as np

from dgst.logs.customers import Customers
from dgst.model.fitted import Fitted

_PENDING_DRAWS = 400
_ENOUGH = 25  # draws
_TAIL_SLOPES = (0.01, 2)  # the range of one over the Pareto law's index
_HIGHEST_LEVEL = 1 - 1e-4


def pending_durations(model: Fitted, past: Customers | None, paths: int, seed: int) -> np.ndarray:
    """Draw a duration beyond its age for each open customer of ``past``, with shape (paths, open customers)."""
    if past is None or not past.is_open.any():
        return np.empty((paths, 0))
    open_rows = np.flatnonzero(past.is_open)
    rng = np.random.default_rng([seed, 5])
    pending = np.empty((len(open_rows), paths))
    for rows, draws in model.blocks(replace(model.prepare(past, None), rows=open_rows), _PENDING_DRAWS, seed):
        pending[rows] = beyond(draws, past.limit[open_rows[rows]], paths, model.features.duration_tick, rng)
    return pending.T


def beyond(draws: np.ndarray, age: np.ndarray, count: int, tick: float, rng: np.random.Generator) -> np.ndarray:
    """Sample ``count`` durations for each row that exceed its ``age``, from that row's unconditional ``draws``.

    Where too few draws reach that far, the tail is continued as a Pareto law, fitted to the longest draws.
    """
    draws = np.sort(draws, axis=1)
    age = np.maximum(age, tick / 100)[:, None]
    total = draws.shape[1]
    finite = np.isfinite(draws).sum(1, keepdims=True)
    too_short = (draws <= age).sum(1, keepdims=True)
    strata = rng.permuted(np.tile(np.arange(count), (len(draws), 1)), axis=1)
    level = (strata + rng.random((len(draws), count))) / count
    direct = np.take_along_axis(draws, (too_short + level * (total - too_short)).astype(int).clip(max=total - 1), 1)

    # Hill's estimate of the tail from the longest finite draws.
    longest = np.take_along_axis(draws, (finite - 1 - np.arange(_ENOUGH + 1)).clip(min=0), 1)
    logs = np.log(np.where(np.isfinite(longest), longest, age))
    slope = np.clip((logs[:, :-1] - logs[:, -1:]).mean(1, keepdims=True), *_TAIL_SLOPES)
    # The expected number of finite draws beyond the age competes with those who are never served.
    finishing = np.minimum(finite, _ENOUGH) * np.exp(-np.clip((np.log(age) - logs[:, -1:]) / slope, 0, 500))
    never = total - finite
    level_in_tail = level * (finishing + never) / np.maximum(finishing, 1e-300)
    tail = np.where(level_in_tail < 1, age * (1 - np.minimum(level_in_tail, _HIGHEST_LEVEL)) ** -slope, np.inf)
    is_direct = (finite - too_short >= _ENOUGH) | (finite <= _ENOUGH)
    return np.where(is_direct & (direct > age), direct, tail)
