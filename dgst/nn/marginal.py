"""A customer's marginal distribution maps standard normal numbers to durations, and back."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from dgst.nn.features.inputs import Inputs
from dgst.nn.laws import Invertible
from dgst.nn.rules import Ruling

_LEAST_LEVEL = 1e-5  # so that no single customer's score lies beyond 4.3


class Sampled:
    """A batch of distributions that are known only by ``draws``, which lie along the last dimension."""

    def __init__(self, draws: Tensor) -> None:
        self.draws = draws.sort(-1).values

    def cdf(self, value: Tensor) -> Tensor:
        return ((self.draws < value[..., None]).sum(-1) + 0.5) / (self.draws.shape[-1] + 1)

    def quantile(self, level: Tensor) -> Tensor:
        count = self.draws.shape[-1]
        return self.draws.gather(-1, (level[..., None] * count).long().clamp(max=count - 1))[..., 0]


class QuantileTable(NamedTuple):
    """One distribution for all customers, linear between its ``quantiles`` at even levels from 0 to 1."""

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
    """A mixture of two distributions, in which the ``second`` has the weight ``share``.

    ``quantile`` is that of the part which ``is_second`` has picked at random. At a uniform level it is thus an
    exact draw from the mixture, and rises with the level, though it does not invert ``cdf``.
    """

    first: Invertible
    second: Invertible
    share: Tensor
    is_second: Tensor

    def cdf(self, value: Tensor) -> Tensor:
        return torch.lerp(self.first.cdf(value), self.second.cdf(value), self.share)

    def quantile(self, level: Tensor) -> Tensor:
        return torch.where(self.is_second, self.second.quantile(level), self.first.quantile(level))


class Ruled(NamedTuple):
    """The rules for one batch, with a uniform ``chance`` for each customer. See ``Ruling.real``."""

    ruling: Ruling
    inputs: Inputs
    chance: Tensor


class Marginal(NamedTuple):
    """The distribution of each customer's duration, with the chance of never being served and the hard rules.

    Args:
        served: The distribution of each customer's standardised log duration, if served.
        never: The chance of not being served, if there is any.
        ruled: If given, ``served`` is that of the free duration, and these rules make it a real one.
    """

    served: Invertible
    never: Tensor | None
    ruled: Ruled | None = None

    def durations(self, noise: Tensor, shift: Tensor | None = None) -> Tensor:
        """Return the quantiles at Φ(``noise``), or ``inf`` for never. A ``shift`` moves them as the rules allow."""
        level = ndtr(noise) / (1 if self.never is None else 1 - self.never)
        values = self.served.quantile(level.clamp(max=1))
        shift = torch.zeros_like(values) if shift is None else shift
        if self.ruled is None:
            values = values + shift
        else:
            ruling, inputs, chance = self.ruled
            values = ruling.real(values[..., None], inputs, chance, shift[..., None])[..., 0]
        return values if self.never is None else values.masked_fill(level > 1, torch.inf)

    def scores(self, target: Tensor, is_open: Tensor, chance: Tensor, shift: float = 0.0) -> Tensor:
        """Return the standard normal noise that would give ``target``.

        For an open row, or one in a point mass, it may lie anywhere in a range. The uniform ``chance`` says where.
        """
        if self.ruled is None:
            low = high = self.served.cdf(target - shift)
        else:
            low, high = self.ruled.ruling.levels(self.served, target, self.ruled.inputs, shift)
        served = 1 if self.never is None else 1 - self.never
        level = torch.lerp(low * served, (high * served).masked_fill(is_open, 1), chance)
        return ndtri(level.clamp(_LEAST_LEVEL, 1 - _LEAST_LEVEL))
