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
