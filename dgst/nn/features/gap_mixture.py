"""Fit one mixture to all of a log's gaps, by expectation maximisation."""

import numpy as np
from scipy.special import softmax

_MOST_GAPS, _ROUNDS = 4000, 30
_LEAST_DEVIATION = 0.06  # of log gaps
_LEAST_WEIGHT = 0.002  # so that training can still bring a component back


def fit_gap_mixture(gaps: np.ndarray, components: int, mean: float | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit so many log-normals, and return their weights and the means and deviations of their log gaps.

    With a ``mean``, an exponential law takes part too, and has the last weight.
    """
    logs = np.log(gaps[:: len(gaps) // _MOST_GAPS + 1])[:, None]
    means = np.quantile(logs, np.linspace(0.02, 0.98, components)) if components > 1 else logs.mean(0)
    deviations = np.full(components, max(logs.std() / 2, _LEAST_DEVIATION))
    exponential = [] if mean is None else [logs - np.log(mean) - np.exp(logs) / mean]
    weights = np.append(np.ones(components), [components] * len(exponential))
    for _ in range(_ROUNDS):
        normal = -(((logs - means) / deviations) ** 2) / 2 - np.log(deviations * np.sqrt(2 * np.pi))
        shares = softmax(np.hstack([normal, *exponential]) + np.log(weights), 1)
        weights = shares.mean(0) + _LEAST_WEIGHT / components
        memberships = shares[:, :components] + 1e-12
        means = (memberships * logs).sum(0) / memberships.sum(0)
        deviations = np.sqrt((memberships * (logs - means) ** 2).sum(0) / memberships.sum(0) + _LEAST_DEVIATION**2)
    return weights / weights.sum(), means, deviations
