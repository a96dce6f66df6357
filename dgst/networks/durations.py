"""The duration of a real visit, given how long the earlier visits of its case took.

A visit's *score* is where its duration fell in its own distribution, as a standard normal number. The scores of one
case have the correlation ρ. After n visits with the sum s, the next is thus normal, with the mean w s and the variance
1 − w n ρ, where w = ρ / (1 + (n − 1) ρ).
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from dgst.logs.customers import CASE, STATION, Customers
from dgst.networks.fitted import FittedNetwork

_RANKED_AMONG = 64  # draws, for a score
_POOL, _SPARE = 256, 4  # the fewest draws that a visit's are taken from, and as a multiple of those wanted
_CORRELATIONS = np.linspace(0, 0.9, 46)
_MOST_ROWS = 30_000  # that ρ is fitted to
_BEYOND_CHANCE = 4.0  # nats


def visit_draws(
    model: FittedNetwork, work: Customers, draws: int, seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Row numbers of a ``work_log`` with their drawn durations, shape (rows, draws), a few at a time."""
    if not model.persistence:
        yield from _free_draws(model, work, draws, seed)
        return
    mean, variance = _next_score(*_earlier(work, _scores(model, work, seed)), model.persistence)
    rng, size = np.random.default_rng([seed, 17]), max(_POOL, _SPARE * draws)
    for rows, pool in _free_draws(model, work, size, seed):
        score = mean[rows, None] + np.sqrt(variance[rows, None]) * rng.standard_normal((len(rows), draws))
        places = np.minimum(ndtr(score) * size, size - 1).astype(int)
        yield rows, np.take_along_axis(np.sort(pool), places, 1)


def persistence_of(model: FittedNetwork, work: Customers, seed: int) -> float:
    """The ρ that predicts the scores of a ``work_log`` best, or 0 if that is no clear gain."""
    work = work.latest(_MOST_ROWS)
    scores = _scores(model, work, seed)
    count, total = _earlier(work, scores)

    def likelihood(correlation: float) -> float:
        mean, variance = _next_score(count, total, correlation)
        return -0.5 * np.nansum((scores - mean) ** 2 / variance + np.log(variance))

    found = np.array([likelihood(each) for each in _CORRELATIONS])
    return float(_CORRELATIONS[found.argmax()]) if found.max() > found[0] + _BEYOND_CHANCE else 0.0


def _free_draws(
    model: FittedNetwork, work: Customers, draws: int, seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Given no other visit, and within what each station allows."""
    longest = np.take(model.layout.usual.longest, work.rows[STATION].cat.codes)
    for rows, block in model.worker.blocks(model.worker.prepare(work, None), draws, seed):
        yield rows, np.minimum(block, longest[rows, None])


def _scores(model: FittedNetwork, work: Customers, seed: int) -> np.ndarray:
    """NaN for a visit that has not ended."""
    rng, levels, half_tick = np.random.default_rng([seed, 16]), np.empty(len(work)), work.duration_tick / 2
    for rows, draws in _free_draws(model, work, _RANKED_AMONG, seed + 1):
        below, up_to = ((draws < work.duration[rows, None] + side * half_tick).sum(1) for side in (-1, 1))
        levels[rows] = rng.uniform(below, up_to + 1) / (_RANKED_AMONG + 1)
    return np.where(work.is_open, np.nan, ndtri(levels))


def _earlier(work: Customers, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number and the sum of the case's earlier scores. None count while one of those visits is under way."""
    case, is_known = work.rows[CASE].to_numpy(), np.isfinite(scores)
    own = pd.DataFrame({"count": is_known.astype(float), "total": np.nan_to_num(scores)})
    before = own.groupby(case).cumsum() - own
    ended = pd.Series(np.where(is_known, work.departure, -np.inf)).groupby(case).cummax().groupby(case).shift()
    is_over = ended.to_numpy() <= work.start + work.duration_tick / 2
    return before["count"].to_numpy() * is_over, before["total"].to_numpy() * is_over


def _next_score(count: np.ndarray, total: np.ndarray, correlation: float) -> tuple[np.ndarray, np.ndarray]:
    """Its mean and variance."""
    weight = correlation / (1 + (count - 1) * correlation)
    return weight * total, 1 - weight * count * correlation
