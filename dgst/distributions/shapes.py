"""Torch distributions of a time that torch itself lacks. Each is a single law, with no batch shape."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from dgst.errors import InputError
from dgst.utils.arrays import floats, sizes


def numbers(name: str, values: Any, positive: bool = False) -> Tensor:
    """Return ``values`` as a float64 vector, and refuse any that is negative or not finite."""
    vector = (values.double() if isinstance(values, Tensor) else torch.from_numpy(floats(name, values))).flatten()
    if not len(vector) or not (vector.isfinite() & (vector > 0 if positive else vector >= 0)).all():
        raise InputError(f"{name} must be one or more finite numbers, {'above' if positive else 'at least'} 0.")
    return vector


def interpolate(at: Tensor, known: Tensor, values: Tensor) -> Tensor:
    """Evaluate the piecewise-linear function through (known, values), continued beyond its ends, differentiably."""
    piece = (torch.searchsorted(known.detach(), at.detach().contiguous(), right=True) - 1).clamp(0, len(known) - 2)
    slopes = values.diff() / known.diff().clamp(min=1e-300)
    return take(values, piece) + take(slopes, piece) * (at - take(known, piece))


def take(values: Tensor, places: Tensor) -> Tensor:
    """Return ``values[places]``, with a backward pass that is several times faster than indexing's."""
    return values.gather(0, places.flatten()).view(places.shape)


class ByInversion(Distribution):
    """A distribution that draws ``icdf`` of uniform numbers, on the device of ``anchor``."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.nonnegative

    def __init__(self, anchor: Tensor) -> None:
        super().__init__(validate_args=False)
        self._anchor = anchor

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.icdf(torch.rand(sizes(sample_shape), dtype=torch.float64, device=self._anchor.device))


class PiecewiseLinear(ByInversion):
    """A distribution whose CDF runs straight from one of (``values``, ``levels``) to the next."""

    has_rsample = True

    def __init__(self, values: Tensor, levels: Tensor) -> None:
        super().__init__(values)
        self.values, self.levels = values, levels

    @property
    def mean(self) -> Tensor:
        return self.levels.diff() @ (self.values[1:] + self.values[:-1]) / 2

    @property
    def variance(self) -> Tensor:
        low, high = self.values[:-1], self.values[1:]
        return self.levels.diff() @ (low * low + low * high + high * high) / 3 - self.mean**2

    def icdf(self, value: Tensor) -> Tensor:
        return interpolate(value.double(), self.levels, self.values)

    def cdf(self, value: Tensor) -> Tensor:
        return torch.where(
            value >= self.values[-1], 1, interpolate(value.double(), self.values, self.levels).clamp(0, 1)
        )

    def log_prob(self, value: Tensor) -> Tensor:
        piece = (torch.searchsorted(self.values.detach(), value.double().contiguous(), right=True) - 1).clamp(
            0, len(self.values) - 2
        )
        inside = (value >= self.values[0]) & (value <= self.values[-1])
        return torch.where(inside, take((self.levels.diff() / self.values.diff()).log(), piece), -math.inf)


class PointMasses(ByInversion):
    """A distribution on increasing ``values`` with given probabilities, which have no pathwise gradient."""

    def __init__(self, values: Tensor, probs: Tensor) -> None:
        super().__init__(values)
        self.values, self.probs = values, probs

    @property
    def mean(self) -> Tensor:
        return self.probs @ self.values

    @property
    def variance(self) -> Tensor:
        return self.probs @ (self.values - self.mean) ** 2

    def icdf(self, value: Tensor) -> Tensor:
        return take(
            self.values, torch.searchsorted(self.probs.detach().cumsum(0)[:-1], value.double().contiguous(), right=True)
        )

    def cdf(self, value: Tensor) -> Tensor:
        below = torch.cat([self.probs.new_zeros(1), self.probs.cumsum(0)])
        return take(below, torch.searchsorted(self.values, value.double().contiguous(), right=True))

    def log_prob(self, value: Tensor) -> Tensor:
        place = torch.searchsorted(self.values[:-1], value.double().contiguous())
        return torch.where(take(self.values, place) == value, take(self.probs.log(), place), -math.inf)


class FoldedMixture(ByInversion):
    """The absolute value of a mixture of normals. Its pathwise gradient is implicit, and so reaches the weights too."""

    has_rsample = True

    def __init__(self, weights: Tensor, means: Tensor, deviations: Tensor) -> None:
        super().__init__(means)
        self.weights, self.means, self.deviations = weights, means, deviations

    def _both(self, value: Tensor) -> tuple[Tensor, Tensor]:
        return (value[..., None] - self.means) / self.deviations, (-value[..., None] - self.means) / self.deviations

    @property
    def mean(self) -> Tensor:
        ratio = self.means / self.deviations
        folded = self.deviations * (2 / math.pi) ** 0.5 * torch.exp(-(ratio**2) / 2) + self.means * torch.erf(
            ratio / 2**0.5
        )
        return self.weights @ folded

    @property
    def variance(self) -> Tensor:
        return self.weights @ (self.means**2 + self.deviations**2) - self.mean**2

    def cdf(self, value: Tensor) -> Tensor:
        upper, lower = self._both(value.clamp(min=0))
        return (torch.special.ndtr(upper) - torch.special.ndtr(lower)) @ self.weights

    def log_prob(self, value: Tensor) -> Tensor:
        upper, lower = self._both(value)
        parts = torch.logaddexp(-(upper**2) / 2, -(lower**2) / 2) + (self.weights / self.deviations).log()
        return torch.where(value >= 0, parts.logsumexp(-1) - math.log(2 * math.pi) / 2, -math.inf)

    def _with_gradient(self, value: Tensor) -> Tensor:
        level = self.cdf(value)
        return value - (level - level.detach()) / self.log_prob(value).detach().exp().clamp(min=1e-12)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            part = PointMasses(torch.arange(len(self.means), device=self.means.device), self.weights).sample(
                sample_shape
            )
            value = torch.normal(self.means[part], self.deviations[part]).abs()
        return self._with_gradient(value)

    def icdf(self, value: Tensor) -> Tensor:
        with torch.no_grad():
            quantile = torch.zeros_like(value, dtype=torch.float64)
            step = (self.means.abs() + 9 * self.deviations).max()
            for _ in range(48):
                step = step / 2
                further = quantile + step
                quantile = torch.where(self.cdf(further) < value, further, quantile)
        return self._with_gradient(quantile)
