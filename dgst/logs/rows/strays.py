"""Finds dates that lie far from all the others in a log."""

import numpy as np

from dgst.logs.clock import DAY


def core_span(times: np.ndarray) -> tuple[float, float]:
    """Return the first and last of sorted ``times``, but for a few at either end that lie far from all the rest."""
    most_strays = max(2, len(times) // 100) if len(times) >= 20 else 1
    inner = times[most_strays:-most_strays]
    if len(inner) < 4:
        return times[0], times[-1]
    long_gap = 10 * np.diff(inner).max()
    far = max(np.ptp(inner) / 2, long_gap, 7 * DAY if len(times) >= 200 else 365 * DAY)

    def strays(edge: np.ndarray) -> int:
        """Count the times at the start of ``edge`` that lie beyond a long gap, or trickle in over as long a time."""
        gaps = np.diff(edge)
        first = int(np.flatnonzero(gaps > far).max(initial=-1)) + 1
        counts = np.arange(1, len(edge)) - first
        elapsed = edge[1:] - edge[first]
        is_apart = (gaps > long_gap / 10) & (edge[-1] - edge[:-1] > 3 * DAY)
        is_trickle = is_apart & (elapsed > far) & (counts * np.ptp(inner) < 0.002 * len(inner) * elapsed)
        return max(first, int(np.flatnonzero(is_trickle).max(initial=-1)) + 1)

    return times[strays(times[: most_strays + 1])], times[-1 - strays(-times[: -most_strays - 2 : -1])]
