"""The Kaplan-Meier estimate, which respects rows that are still open."""

import numpy as np


def kaplan_meier(durations: np.ndarray, is_open: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct finished durations, and the share of customers who stay longer than each.

    An open row gives its age as its duration.
    """
    times, ended = np.unique(durations[~is_open], return_counts=True)
    at_risk = len(durations) - np.searchsorted(np.sort(durations), times)
    return times, np.cumprod(1 - ended / at_risk)


def survival_quantiles(durations: np.ndarray, is_open: np.ndarray, count: int, of_finished: bool = False) -> np.ndarray:
    """Return ``count`` equally likely quantiles. Unfinished ones are ``inf``, or left out with ``of_finished``."""
    times, survival = kaplan_meier(durations, is_open)
    levels = (np.arange(count) + 0.5) / count * (1 - survival[-1] if of_finished else 1)
    return np.append(times, np.inf)[np.searchsorted(1 - survival, levels)]
