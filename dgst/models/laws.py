"""Distributions of a positive time with what censoring and seeded sampling need."""

import math
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import softplus

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


class Law(Protocol):
    """A batch of distributions. Values have the batch's shape; draws have one more dimension at the end."""

    def log_prob(self, value: Tensor) -> Tensor: ...

    def log_survival(self, value: Tensor) -> Tensor: ...

    def sample(self, draws: int, generator: torch.Generator) -> Tensor: ...


def uniform(like: Tensor, draws: int, generator: torch.Generator) -> Tensor:
    """Shape (*like.shape, draws), strictly between 0 and 1."""
    values = torch.rand((*like.shape, draws), generator=generator, device=like.device, dtype=like.dtype)
    return values.clamp_min_(torch.finfo(like.dtype).eps / 4)


class Gompertz:
    """The next gap under the intensity of Eq. 2, with a floor: λ*(t) = exp(level + slope · t) + exp(floor).

    For a negative slope the first term has finite mass, so on its own the next arrival might never come. The floor
    makes the law proper, and a Hawkes process with an exponential kernel is then an exact special case.
    """

    def __init__(self, level: Tensor, slope: Tensor, floor: Tensor) -> None:
        self.level, self.slope, self.floor = torch.broadcast_tensors(level, slope, floor)

    def _exponent(self, value: Tensor) -> Tensor:
        return (self.slope * value).clamp(max=50)

    def log_survival(self, value: Tensor) -> Tensor:
        x = self._exponent(value)
        near = x.abs() < 1e-4
        growth = torch.where(near, 1 + x / 2 + x * x / 6, torch.expm1(x) / torch.where(near, 1, x))
        return -(self.level.exp() * growth + self.floor.exp()) * value

    def log_prob(self, value: Tensor) -> Tensor:
        """Eq. 1."""
        return torch.logaddexp(self.level + self._exponent(value), self.floor) + self.log_survival(value)

    def sample(self, draws: int, generator: torch.Generator) -> Tensor:
        # The two terms are independent processes, and the earlier of their arrivals wins.
        first, second = (-uniform(self.level, 2 * draws, generator).log()).chunk(2, -1)
        flat = first * (-self.level[..., None]).exp()
        x = flat * self.slope[..., None]
        bent = torch.where(x.abs() < 1e-6, flat, torch.log1p(x.clamp(min=-1)) / self.slope[..., None])
        return torch.minimum(bent, second * (-self.floor[..., None]).exp())


class NormalMixture:
    """A mixture of normals from ``parameters`` of shape (..., 3 × components): logits, means and raw scales."""

    def __init__(self, parameters: Tensor) -> None:
        logits, self.mean, raw = parameters.chunk(3, -1)
        self.log_weight, self.deviation = logits.log_softmax(-1), softplus(raw) + 2e-3

    def log_prob(self, value: Tensor) -> Tensor:
        z = (value[..., None] - self.mean) / self.deviation
        return (self.log_weight - z * z / 2 - self.deviation.log()).logsumexp(-1) - _LOG_ROOT_2PI

    def log_survival(self, value: Tensor) -> Tensor:
        z = (value[..., None] - self.mean) / self.deviation
        return (self.log_weight + torch.special.log_ndtr(-z)).logsumexp(-1)

    def sample(self, draws: int, generator: torch.Generator) -> Tensor:
        pick, level = uniform(self.mean[..., 0], 2 * draws, generator).chunk(2, -1)
        edges = self.log_weight.exp().cumsum(-1)
        part = torch.searchsorted(edges, pick.contiguous()).clamp_(max=edges.shape[-1] - 1)
        return self.mean.gather(-1, part) + self.deviation.gather(-1, part) * torch.special.ndtri(level)

    @staticmethod
    def initial(components: int) -> Tensor:
        """Parameters that spread the components over a standardised range, so that they do not start alike."""
        means = torch.linspace(-1.5, 1.5, components) if components > 1 else torch.zeros(1)
        return torch.cat([torch.zeros(components), means, torch.full((components,), -0.5)])


class Exponentiated:
    """The law of exp(center + scale · X)."""

    def __init__(self, base: Law, center: Tensor, scale: Tensor) -> None:
        self.base, self.center, self.scale = base, center, scale

    def log_prob(self, value: Tensor) -> Tensor:
        return self.base.log_prob((value.log() - self.center) / self.scale) - (self.scale * value).log()

    def log_survival(self, value: Tensor) -> Tensor:
        return self.base.log_survival((value.log() - self.center) / self.scale)

    def sample(self, draws: int, generator: torch.Generator) -> Tensor:
        return (self.center + self.scale * self.base.sample(draws, generator)).exp()
