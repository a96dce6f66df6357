"""Scores of draws against observed durations. Open rows count: both sides are capped where observation ends."""

from dataclasses import dataclass

import numpy as np

from dgst.logs.clock import snap
from dgst.logs.customers import Customers

_KEPT_DRAWS = 2_000_000  # over all rows, so that a long log's draws fit in memory
LEVELS = np.concatenate([[0.005], np.linspace(0.01, 0.99, 50), [0.995]])  # of the points of a Q-Q plot


def crps(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The unbiased ensemble CRPS of each row of ``draws``, which must be sorted along the row."""
    count = draws.shape[1]
    half_spread = (draws * np.arange(1.0 - count, count, 2)).sum(1) / (count * (count - 1))
    return np.maximum(np.abs(draws - observed[:, None]).mean(1) - half_spread, 0)  # only rounding goes below


def two_sample_ks(first: np.ndarray, second: np.ndarray) -> float:
    """The Kolmogorov-Smirnov distance: the widest gap between two empirical distribution functions."""
    first, second = np.sort(first, axis=None), np.sort(second, axis=None)
    # The gap between the two step functions is widest just at or just before a step of either one.
    gaps = [
        np.searchsorted(first, first, side) / len(first) - np.searchsorted(second, first, side) / len(second)
        for side in ("left", "right")
    ]
    return float(np.abs(gaps).max())


def uniform_ks(values: np.ndarray) -> float:
    """The same distance from the uniform distribution on [0, 1]."""
    ahead = np.sort(values) - np.arange(len(values)) / len(values)
    return float(max(ahead.max(), 1 / len(values) - ahead.min()))


@dataclass
class Tally:
    """Per-row scores of one forecaster on one log, gathered a block of rows at a time.

    Args:
        draws: How many each row gets.
        capped: Whether to cap at the end of observation. It must be true if any row is open or any draw infinite.

    Attributes:
        error, crps, log_crps: Each row's scores.
        pit: The share of each row's draws that lie below its observation.
        kept: The first draws of each row, not capped, with shape (rows, at most ``draws``).
        jitter: A uniform number for each row, which breaks its ties.
    """

    log: Customers
    draws: int
    capped: bool
    seed: int

    def __post_init__(self) -> None:
        log = self.log
        self.observed = log.observed
        self.jitter = np.random.default_rng([self.seed, 2]).random(len(log))
        self.error, self.crps, self.log_crps, self.pit = np.empty((4, len(log)))
        self.kept = np.empty((len(log), int(np.clip(_KEPT_DRAWS // len(log), 1, self.draws))))

    def add(self, rows: np.ndarray, draws: np.ndarray) -> None:
        """Score ``draws``, of shape (len(rows), draws)."""
        tick = self.log.duration_tick
        observed = self.observed[rows]
        self.kept[rows] = draws[:, : self.kept.shape[1]]
        draws = np.sort(self.cap(draws, rows), axis=1)
        self.error[rows] = np.abs(draws.mean(1) - observed)
        self.crps[rows] = crps(draws, observed)
        shortest = tick / 2  # anything shorter is recorded as zero, which has no logarithm
        self.log_crps[rows] = crps(np.log(np.maximum(draws, shortest)), np.log(np.maximum(observed, shortest)))
        # The rank of the observation among the draws, with ties broken at random, is uniform for a true model.
        recorded = snap(draws, tick)
        seen = snap(observed, tick)[:, None]
        below = (recorded < seen).sum(1)
        tied = (recorded == seen).sum(1)
        self.pit[rows] = (below + self.jitter[rows] * (tied + 1)) / (draws.shape[1] + 1)

    def cap(self, draws: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """``draws`` cut off at the longest duration that could have been seen for each row."""
        return np.minimum(draws, self.log.limit[rows, None]) if self.capped else draws

    def scores(self) -> dict[str, float | None]:
        """Rows whose departure was lost do not count, unless there are no others."""
        tick = self.log.duration_tick
        known = ~self.log.is_lost | self.log.is_lost.all()
        positive = known & (self.observed > 0)
        pit = self.pit[known]
        return {
            "ks": two_sample_ks(snap(self.observed[known], tick), snap(self.cap(self.kept)[known], tick)),
            "error": float(self.error[known].mean()),
            "crps": float(self.crps[known].mean()),
            "log_crps": float(self.log_crps[positive].mean()) if positive.any() else None,
            "pit_ks": uniform_ks(pit),
            "coverage_50": _coverage(pit, 0.5),
            "coverage_90": _coverage(pit, 0.9),
        }


def _coverage(pit: np.ndarray, level: float) -> float:
    """The share of observations inside the central interval that should hold the share ``level``."""
    return float(np.mean(np.abs(pit - 0.5) <= level / 2))


def off_zero(durations: np.ndarray, tick: float) -> np.ndarray:
    """For a logarithmic axis: a zero becomes the middle of the lengths that round to it."""
    return np.maximum(durations, tick / 4)


def generated_quantiles(tally: Tally) -> np.ndarray:
    """Of all rows' draws together, at ``LEVELS``."""
    return np.quantile(off_zero(tally.cap(tally.kept), tally.log.duration_tick), LEVELS)
