"""From counts for each hour to arrival times. The demand model gives the counts, the point process the spacing."""

from typing import NamedTuple

import numpy as np

from dgst.demand.counts import PARTS, Bins
from dgst.demand.outlook import Outlook

_CANDIDATES = 6  # runs of gaps that are tried for each hour
_LONG_GAPS = 0.999  # the quantile at which gaps are cut, so that one silence does not set their mean
_EXCESS = 2.5  # gaps are those of a burst up to where there are so many times more than a Poisson process has
_FEWEST_IN_BURSTS = 0.02  # the share of gaps, below which that could be chance
_FULLEST = 0.9  # the most of an hour that its bursts may take


class Gaps(NamedTuple):
    """Consecutive gaps of the point process, shape (lanes, any): in operational time, and on the clock if known."""

    operational: np.ndarray
    real: np.ndarray | None = None


def _in_bursts(pool: np.ndarray) -> np.ndarray:
    """Which gaps are too short for chance. ``pool`` has a mean of 1."""
    ordered = np.sort(pool)
    share = np.arange(1, len(pool) + 1) / len(pool)
    beyond_chance = ordered[(share > _EXCESS * -np.expm1(-ordered)) & (share > _FEWEST_IN_BURSTS)]
    return pool <= beyond_chance.max(initial=0)


def _running_total(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The sum of ``values`` before each of ``places``, which may go round them several times."""
    totals = np.append(0, np.cumsum(values))
    rounds, rest = np.divmod(places, len(values))
    return rounds * totals[-1] + totals[rest]


def spaced(
    counts: np.ndarray, expected: np.ndarray, lengths: np.ndarray, gaps: Gaps, rng: np.random.Generator
) -> np.ndarray:
    """For each arrival, path by path and hour by hour, the share of its hour's operational time that has passed.

    An hour of n arrivals takes a run of n gaps that lasts about as long as the hour should. They are laid round a
    circle, which is cut at random. For exponential gaps that gives exactly a Poisson process. Gaps within a burst keep
    their length on the clock, and the others stretch to fill the hour. Only a path's first hour begins where its gaps
    do, and so goes on from the history.

    Args:
        counts, expected: The arrivals in each hour, and the mean that they were drawn around. Shape (paths, hours).
        lengths: Those of the hours on the clock.
    """
    pool = np.minimum(gaps.operational, np.quantile(gaps.operational, _LONG_GAPS)).ravel() + 1e-12
    pool /= pool.mean()
    path, hour = np.nonzero(counts)
    size = counts[path, hour]
    starts = rng.integers(len(pool), size=(len(size), _CANDIDATES))
    tried = _running_total(pool, starts + size[:, None]) - _running_total(pool, starts)
    start = starts[np.arange(len(size)), np.abs(np.log(tried / expected[path, hour, None] + 1e-300)).argmin(1)]
    cut = rng.random(len(size))
    is_first = hour == 0
    start[is_first] = path[is_first] * gaps.operational.shape[1]
    cut[is_first] = 0
    opening = is_first.astype(int)  # the first hour has one more gap, the one before its first arrival

    cell = np.repeat(np.arange(len(size)), size)
    places = (start + opening - np.cumsum(size) + size)[cell] + np.arange(len(cell))

    def passed(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their sum in each hour, and in its hour before each arrival."""
        before = _running_total(values, start)
        return _running_total(values, start + size + opening) - before, _running_total(values, places) - before[cell]

    is_fixed = np.zeros(len(pool), bool) if gaps.real is None else _in_bursts(pool)
    loose, loose_before = passed(np.where(is_fixed, 0, pool))
    share = loose_before / np.maximum(loose, 1e-300)[cell]
    if gaps.real is not None and is_fixed.any():
        fixed, fixed_before = passed(np.where(is_fixed, gaps.real.ravel(), 0))
        taken = np.minimum(fixed / lengths[hour], _FULLEST)
        share = (1 - taken)[cell] * share + (taken / np.maximum(fixed, 1e-300))[cell] * fixed_before
    return (share + cut[cell]) % 1


def on_the_clock(shares: np.ndarray, piece: np.ndarray, bins: Bins, outlook: Outlook) -> np.ndarray:
    """The times by which these ``shares`` of the arrivals of their ``piece`` of ``bins`` have come."""
    hour, low, high = bins.hour[piece], bins.low[piece], bins.high[piece]
    first, last = (outlook.passed(bins.hour, end)[piece] for end in (bins.low, bins.high))
    # All hours in one table: hour h runs from h to h + 1.
    cumulative = outlook.cumulative_parts()
    table = np.append((np.arange(len(cumulative))[:, None] + cumulative[:, :-1]).ravel(), len(cumulative))
    fraction = np.interp(hour + first + shares * (last - first), table, np.arange(len(table)) / PARTS) - hour
    along = ((fraction - low) / np.maximum(high - low, 1e-12)).clip(0, 1 - 1e-9)
    return bins.edges[piece] + along * np.diff(bins.edges)[piece]
