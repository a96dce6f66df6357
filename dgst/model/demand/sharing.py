"""The correlation of the groups' good and bad days, and random numbers that have the same."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgst.model.demand.days import Days

_LATEST_DAYS, _FEWEST_DAYS = 120, 5
_SIGNIFICANT = 1.5  # standard errors by which the groups must move together
_CLIP = 3.0  # standard deviations: one odd day counts for no more


class GroupCorrelation(NamedTuple):
    """The extent to which one group's daily rate moves with the other groups'.

    Args:
        correlation: Between two groups, of all that moves a day's rate.
        swing: The least variance of this group's daily rate, over its square. A small group cannot show it alone.
    """

    correlation: float = 0.0
    swing: float = 0.0


@dataclass(frozen=True)
class CommonRandomNumbers:
    """One group's random numbers. Every group has the same ``common`` stream, and must draw from it alike."""

    own: np.random.Generator
    common: np.random.Generator
    correlation: float

    def normal(self, shape: tuple[int, ...]) -> np.ndarray:
        independent = self.own.standard_normal(shape)
        if not self.correlation:
            return independent
        return np.sqrt(1 - self.correlation) * independent + np.sqrt(self.correlation) * self.common.standard_normal(
            shape
        )


def fit_sharing(groups: list[Days], clumpings: list[float]) -> list[GroupCorrelation]:
    """Estimate each group's correlation from how its days lay around their neighbours. Chance is shared by none."""
    last = max(days.numbers[-1] for days in groups)
    expected, errors = np.zeros((2, len(groups), _LATEST_DAYS))
    for row, days in enumerate(groups):
        used = days.is_usable & (days.numbers > last - _LATEST_DAYS)
        age = last - days.numbers[used]
        expected[row, age] = (days.base * days.rough_levels)[used]
        errors[row, age] = days.totals[used] - expected[row, age]
    reach = _CLIP * np.sqrt((errors**2).sum(1) / (expected**2).sum(1).clip(1e-9))[:, None] * expected
    errors = errors.clip(-reach, reach)
    together = _over_pairs(errors)
    by_chance = np.sqrt(2 * _over_pairs(errors**2).sum().clip(min=0))
    if np.sum(_over_pairs(expected) > 1e-6) < _FEWEST_DAYS or together.sum() <= _SIGNIFICANT * by_chance:
        return [GroupCorrelation()] * len(groups)
    shared = together.sum() / _over_pairs(expected).sum()
    sizes = (expected**2).sum(1).clip(1e-9)
    variances = (errors**2).sum(1) / sizes
    beyond_chance = variances - np.array(clumpings) * expected.sum(1) / sizes
    swings = np.maximum(beyond_chance, np.minimum(shared, variances))
    correlation = min(together.sum() / _over_pairs(np.sqrt(swings)[:, None] * expected).sum(), 1.0)
    return [GroupCorrelation(float(correlation), float(min(swing, shared / correlation))) for swing in swings]


def _over_pairs(values: np.ndarray) -> np.ndarray:
    """Sum, for each day, the products of every two different groups' values."""
    return values.sum(0) ** 2 - (values**2).sum(0)
