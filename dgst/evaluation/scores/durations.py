"""Scores of draws against observed durations. Open rows count: both sides are capped where observation ends."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dgst.distributions.goodness import uniform_ks
from dgst.logs.clock import snap
from dgst.logs.customers import Customers
from dgst.utils.crps import crps

_KEPT_DRAWS = 2_000_000  # over all rows, so that a long log's draws fit in memory
LEVELS = np.concatenate([[0.005], np.linspace(0.01, 0.99, 50), [0.995]])  # of the points of a Q-Q plot


def two_sample_ks(first: np.ndarray, second: np.ndarray) -> float:
    """Return the Kolmogorov-Smirnov distance: the widest gap between two empirical distribution functions."""
    first, second = np.sort(first, axis=None), np.sort(second, axis=None)
    # The gap between the two step functions is widest just at or just before a step of either one.
    gaps = [
        np.searchsorted(first, first, side) / len(first) - np.searchsorted(second, first, side) / len(second)
        for side in ("left", "right")
    ]
    return float(np.abs(gaps).max())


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

    def add(self, rows: np.ndarray, draws: np.ndarray | Tensor) -> None:
        """Score ``draws``, of shape (len(rows), draws), on the device that they are on."""
        tick = self.log.duration_tick
        draws = torch.as_tensor(draws)
        observed, limit = draws.new_tensor(np.stack([self.observed[rows], self.log.limit[rows]]))
        self.kept[rows] = draws[:, : self.kept.shape[1]].cpu().numpy()
        draws = _sorted(torch.minimum(draws, limit[:, None]) if self.capped else draws)
        shortest = tick / 2  # anything shorter is recorded as zero, which has no logarithm
        drawn_ticks, observed_ticks = (draws / tick).round(), (observed / tick).round()[:, None]
        columns = [
            (draws.mean(1) - observed).abs(),
            crps(draws, observed),
            crps(draws.clamp(min=shortest).log(), observed.clamp(min=shortest).log()),
            (drawn_ticks < observed_ticks).sum(1, dtype=draws.dtype),
            (drawn_ticks == observed_ticks).sum(1, dtype=draws.dtype),
        ]
        self.error[rows], self.crps[rows], self.log_crps[rows], below, tied = torch.stack(columns).cpu().numpy()
        # The rank of the observation among the draws, with ties broken at random, is uniform for a true model.
        self.pit[rows] = (below + self.jitter[rows] * (tied + 1)) / (draws.shape[1] + 1)

    def cap(self, draws: np.ndarray) -> np.ndarray:
        """Return ``draws`` cut off at the longest duration that could have been observed for each row."""
        return np.minimum(draws, self.log.limit[:, None]) if self.capped else draws

    def scores(self) -> dict[str, float | None]:
        """Return the scores over all rows. Those whose departure was lost do not count, unless there are no others."""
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


def _sorted(draws: Tensor) -> Tensor:
    """Sort each row. On a CPU, NumPy's sort is several times faster."""
    return torch.from_numpy(np.sort(draws.numpy())) if draws.device.type == "cpu" else draws.sort().values


def _coverage(pit: np.ndarray, level: float) -> float:
    """Return the share of observations inside the central interval that should hold the share ``level``."""
    return float(np.mean(np.abs(pit - 0.5) <= level / 2))


def off_zero(durations: np.ndarray, tick: float) -> np.ndarray:
    """Return durations fit for a logarithmic axis: a zero becomes the middle of the lengths that round to it."""
    return np.maximum(durations, tick / 4)


def generated_quantiles(tally: Tally) -> np.ndarray:
    """Return the quantiles at ``LEVELS`` of all rows' draws together."""
    return np.quantile(off_zero(tally.cap(tally.kept), tally.log.duration_tick), LEVELS)
