"""Makes up customers that fit the counts and means of intervals."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

VARIATION = 1.0  # the coefficient of variation of durations, which is that of Erlang's formulas
_SIGMA = np.sqrt(np.log1p(VARIATION**2))
_MICROSECONDS = 1e6


def expand(
    intervals: pd.DataFrame, lengths: np.ndarray, counts: np.ndarray, means: np.ndarray | None, seed: int
) -> pd.DataFrame:
    """Expand each row of ``intervals`` into ``counts`` customers, in arrival order and under that row's index.

    Args:
        intervals: Columns as in ``Customers.rows``, with each interval's start as its ``arrival``.
        means: The mean duration in each interval, or None for no durations.
    """
    rng = np.random.default_rng(seed)
    owner = np.repeat(np.arange(len(intervals)), counts)
    ticks = np.maximum(np.floor(lengths * _MICROSECONDS), 1)[owner]
    arrival = intervals["arrival"].to_numpy()[owner] + np.floor(rng.random(len(owner)) * ticks) / _MICROSECONDS
    # Durations rise within each interval and arrivals are in no order, so sorting by arrival shuffles the durations.
    duration = np.full(len(owner), np.nan) if means is None else _durations(owner, counts, means, rng)
    order = np.argsort(arrival)
    return intervals.take(owner[order]).assign(arrival=arrival[order], duration=duration[order])


def _durations(owner: np.ndarray, counts: np.ndarray, means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Sample one log-normal duration from each of an interval's equally likely strata, scaled to its mean."""
    rank = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    levels = (rank + rng.random(len(owner))) / counts[owner]
    tiny = np.finfo(float).eps
    draws = np.exp(_SIGMA * ndtri(levels.clip(tiny, 1 - tiny)))
    sums = np.bincount(owner, draws, len(counts))
    return draws * (means * counts)[owner] / sums[owner]
