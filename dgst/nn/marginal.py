"""One customer's distribution, as a map between durations and standard normal numbers."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

_LEAST_LEVEL = 1e-5  # so that no single customer's score lies beyond 4.3


class Invertible(Protocol):
    """A batch of distributions. Arguments and results have the batch's shape."""

    def cdf(self, value: Tensor) -> Tensor: ...

    def quantile(self, level: Tensor) -> Tensor: ...


class Drawn:
    """Distributions that are known only by ``draws``, which lie along the last dimension."""

    def __init__(self, draws: Tensor) -> None:
        self.draws = draws.sort(-1).values

    def cdf(self, value: Tensor) -> Tensor:
        return ((self.draws < value[..., None]).sum(-1) + 0.5) / (self.draws.shape[-1] + 1)

    def quantile(self, level: Tensor) -> Tensor:
        count = self.draws.shape[-1]
        return self.draws.gather(-1, (level[..., None] * count).long().clamp(max=count - 1))[..., 0]


class Table(NamedTuple):
    """One distribution for all, from its ``quantiles`` at even levels from 0 to 1, with straight lines in between."""

    quantiles: Tensor

    def cdf(self, value: Tensor) -> Tensor:
        steps = len(self.quantiles) - 1
        above = torch.searchsorted(self.quantiles, value.detach().contiguous()).clamp(1, steps)
        low, high = self.quantiles.take(above - 1), self.quantiles.take(above)
        return (above - 1 + ((value - low) / (high - low).clamp(min=1e-12)).clamp(0, 1)) / steps

    def quantile(self, level: Tensor) -> Tensor:
        place = level.clamp(max=1 - 1e-6) * (len(self.quantiles) - 1)
        below = place.long()
        return torch.lerp(self.quantiles.take(below), self.quantiles.take(below + 1), place - below)


class Either(NamedTuple):
    """A mixture that has the ``share`` of its ``second`` part.

    :meth:`quantile` is that of the part which ``is_second`` has picked at random. At a uniform level it is thus an
    exact draw from the mixture, and rises with the level, though it does not invert :meth:`cdf`.
    """

    first: Invertible
    second: Invertible
    share: Tensor
    is_second: Tensor

    def cdf(self, value: Tensor) -> Tensor:
        return torch.lerp(self.first.cdf(value), self.second.cdf(value), self.share)

    def quantile(self, level: Tensor) -> Tensor:
        return torch.where(self.is_second, self.second.quantile(level), self.first.quantile(level))


class Marginal(NamedTuple):
    """
    Args:
        served: The distribution of each customer's standardised log duration, if served.
        never: The chance of not being served, if there is any.
    """

    served: Invertible
    never: Tensor | None

    def durations(self, noise: Tensor) -> Tensor:
        """The quantiles at Φ(``noise``), with ``inf`` for never."""
        level = ndtr(noise)
        if self.never is None:
            return self.served.quantile(level)
        level = level / (1 - self.never)
        return self.served.quantile(level.clamp(max=1)).masked_fill(level > 1, torch.inf)

    def scores(self, target: Tensor, is_open: Tensor, chance: Tensor) -> Tensor:
        """The noise that would give ``target``. An open row's lies anywhere beyond, as the uniform ``chance`` says."""
        level = self.served.cdf(target) * (1 if self.never is None else 1 - self.never)
        level = torch.where(is_open, level + chance * (1 - level), level)
        return ndtri(level.clamp(_LEAST_LEVEL, 1 - _LEAST_LEVEL))
