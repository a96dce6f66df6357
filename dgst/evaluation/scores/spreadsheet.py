"""The forecast that a spreadsheet gives: the mean of the last four weeks, with the spread of its own recent errors."""

import numpy as np
from scipy import stats

WEEKS = 4


def four_week_average(past: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the mean for each period of the next week, and the dispersion k of a variance of mean + k × mean².

    Args:
        past: Counts of shape (weeks, periods of a week), the latest last.
    """
    targets = range(max(len(past) - WEEKS, 1), len(past))
    means = np.array([past[max(week - WEEKS, 0) : week].mean(0) for week in targets]).reshape(-1, past.shape[1])
    excess = ((past[list(targets)] - means) ** 2 - means).sum()
    return past[-WEEKS:].mean(0), float(max(excess / max((means**2).sum(), 1e-9), 1e-9))


def spreadsheet_draws(past: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Return draws of the next week, shape (periods, draws): jittered even quantiles of a negative binomial."""
    mean, dispersion = four_week_average(past)
    levels = (np.arange(draws) + rng.random((len(mean), draws))) / draws
    return stats.nbinom.ppf(levels, 1 / dispersion, 1 / (1 + dispersion * np.maximum(mean, 1e-6)[:, None]))
