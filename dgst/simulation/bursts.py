"""From counts for each hour to arrival times. The demand model gives the counts, the point process the spacing."""

import numpy as np

from dgst.demand.counts import PARTS, Bins
from dgst.demand.outlook import Outlook

_CANDIDATES = 6  # runs of gaps that are tried for each hour
_LONG_GAPS = 0.999  # the quantile at which gaps are cut, so that one silence does not set their mean


def spaced(counts: np.ndarray, expected: np.ndarray, gaps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each arrival, path by path and hour by hour, the share of its hour's operational time that has passed.

    An hour of n arrivals takes a run of n gaps that lasts about as long as the hour should. They are laid round a
    circle, which is cut at random. For exponential gaps that gives exactly a Poisson process, and ties and bursts stay
    whole. Only a path's first hour begins where its gaps do, and so goes on from the history.

    Args:
        counts, expected: The arrivals in each hour, and the mean that they were drawn around. Shape (paths, hours).
        gaps: Consecutive gaps of the point process, shape (paths, any).
    """
    pool = np.minimum(gaps, np.quantile(gaps, _LONG_GAPS)).ravel() + 1e-12
    passed = np.append(0, np.cumsum(pool / pool.mean()))

    def reached(place: np.ndarray) -> np.ndarray:
        rounds, rest = np.divmod(place, len(pool))
        return rounds * passed[-1] + passed[rest]

    path, hour = np.nonzero(counts)
    size = counts[path, hour]
    starts = rng.integers(len(pool), size=(len(size), _CANDIDATES))
    misses = np.abs(np.log((reached(starts + size[:, None]) - reached(starts)) / expected[path, hour, None] + 1e-300))
    start = starts[np.arange(len(size)), misses.argmin(1)]
    cut = rng.random(len(size))
    is_first = hour == 0
    start[is_first] = path[is_first] * gaps.shape[1]
    cut[is_first] = 0
    opening = is_first.astype(int)  # the first hour has one more gap, the one before its first arrival
    length = reached(start + size + opening) - reached(start)

    cell = np.repeat(np.arange(len(size)), size)
    within = np.arange(len(cell)) - (np.cumsum(size) - size)[cell]
    share = (reached((start + opening)[cell] + within) - reached(start)[cell]) / np.maximum(length, 1e-300)[cell]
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
