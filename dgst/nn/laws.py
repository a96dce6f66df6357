"""Distributions of a positive time, with the methods that censoring and seeded sampling need."""

import copy
import math
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad, softplus

from dgst.nn.quantiles import mixture_quantiles

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
LEAST_DEVIATION = 2e-3  # of a normal component, so that repeated values earn no infinite density
_LEAST_DENSITY = 1e-6  # between two distant modes, where a quantile jumps
_LARGEST_EXPONENT = 50  # the chance of a longer gap is nil anyway, and its gradient would overflow


class Law(Protocol):
    """A batch of distributions. Values have the batch's shape; draws have one more dimension at the end."""

    def log_prob(self, value: Tensor) -> Tensor: ...

    def log_survival(self, value: Tensor) -> Tensor: ...

    def sample(self, draws: int, generator: torch.Generator) -> Tensor: ...


class Invertible(Protocol):
    """A batch of distributions with a quantile function. Arguments and results have the batch's shape."""

    def cdf(self, value: Tensor) -> Tensor: ...

    def quantile(self, level: Tensor) -> Tensor: ...


def uniform(like: Tensor, draws: int, generator: torch.Generator) -> Tensor:
    """Draw uniform numbers strictly between 0 and 1, shape (*like.shape, draws)."""
    values = torch.rand((*like.shape, draws), generator=generator, device=like.device, dtype=like.dtype)
    return values.clamp_min_(torch.finfo(like.dtype).eps / 4)


class Gompertz:
    """The law of the next gap under Eq. 2's intensity, with a floor: λ*(t) = exp(level + slope · t) + exp(floor).

    For a negative slope the first term has finite mass, so on its own the next arrival might never come. The floor
    makes the law proper, and a Hawkes process with an exponential kernel is then an exact special case. The three
    arguments broadcast to the batch's shape.
    """

    def __init__(self, level: Tensor, slope: Tensor, floor: Tensor) -> None:
        self.level, self.slope, self.floor = torch.broadcast_tensors(level, slope, floor)

    def _exponent(self, value: Tensor) -> Tensor:
        return (self.slope * value).clamp(max=_LARGEST_EXPONENT)

    def log_survival(self, value: Tensor) -> Tensor:
        x = self._exponent(value)
        near = x.abs() < 1e-4
        growth = torch.where(near, 1 + x / 2 + x * x / 6, torch.expm1(x) / torch.where(near, 1, x))
        return -(self.level.exp() * growth + self.floor.exp()) * value

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log density of a gap, by Eq. 1."""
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
        # With the components in front in memory, every operation runs over contiguous customers, which is far faster.
        logits, mean, raw = parameters.movedim(-1, 0).contiguous().chunk(3)
        parts = (logits.log_softmax(0), mean, softplus(raw) + LEAST_DEVIATION)
        self.log_weight, self.mean, self.deviation = (part.movedim(0, -1) for part in parts)

    def log_prob(self, value: Tensor) -> Tensor:
        z = (value[..., None] - self.mean) / self.deviation
        return (self.log_weight - z * z / 2 - self.deviation.log()).logsumexp(-1) - _LOG_ROOT_2PI

    def log_survival(self, value: Tensor) -> Tensor:
        z = (value[..., None] - self.mean) / self.deviation
        return (self.log_weight + torch.special.log_ndtr(-z)).logsumexp(-1)

    def sample(self, draws: int, generator: torch.Generator) -> Tensor:
        pick, level = uniform(self.mean[..., 0], 2 * draws, generator).chunk(2, -1)
        edges = self.log_weight.exp().cumsum(-1).contiguous()
        part = torch.searchsorted(edges, pick.contiguous()).clamp_(max=edges.shape[-1] - 1)
        return self.mean.gather(-1, part) + self.deviation.gather(-1, part) * torch.special.ndtri(level)

    def pooled(self) -> "NormalMixture":
        """Merge the mixtures along the batch's last dimension into one, in equal parts."""
        pooled = copy.copy(self)
        pooled.log_weight = self.log_weight.flatten(-2) - math.log(self.log_weight.shape[-2])
        pooled.mean, pooled.deviation = self.mean.flatten(-2), self.deviation.flatten(-2)
        return pooled

    def with_last(self, odds: Tensor, means: Tensor, deviation: float) -> "NormalMixture":
        """Return a copy with its last few components at these ``means``, and ``odds`` added to their logits."""
        changed = copy.copy(self)
        others = self.mean.shape[-1] - means.shape[-1]
        changed.log_weight = (self.log_weight + pad(odds, (others, 0))).log_softmax(-1)
        changed.mean = torch.cat([self.mean[..., :others], means.expand(*self.mean.shape[:-1], -1)], -1)
        changed.deviation = pad(self.deviation[..., :others], (0, means.shape[-1]), value=deviation)
        return changed

    def cdf(self, value: Tensor) -> Tensor:
        return (self.log_weight.exp() * torch.special.ndtr((value[..., None] - self.mean) / self.deviation)).sum(-1)

    def quantile(self, level: Tensor) -> Tensor:
        """Return the value x at which the distribution function F reaches ``level``.

        Its gradient is (∂level − ∂F) / f at x, where f is the density. So it reaches the components' weights too.
        """
        level = level.clamp(1e-6, 1 - 1e-6).expand(self.mean.shape[:-1])
        with torch.no_grad():
            parts = (self.log_weight.exp(), self.mean, self.deviation)
            weight, mean, deviation = (
                part.movedim(-1, 0).reshape(part.shape[-1], -1).cpu().float().numpy() for part in parts
            )
            z = torch.special.ndtri(level).flatten().cpu().float().numpy()
            value = torch.from_numpy(mixture_quantiles(weight, mean, deviation, z)).view(level.shape).to(self.mean)
        if not (torch.is_grad_enabled() and (self.mean.requires_grad or level.requires_grad)):
            return value
        density = self.log_prob(value).detach().exp().clamp(min=_LEAST_DENSITY)
        shift = (level - self.cdf(value)) / density
        return value + (shift - shift.detach())

    @staticmethod
    def initial(components: int) -> Tensor:
        """Return parameters that spread the components over a standardised range, so that they do not start alike."""
        means = torch.linspace(-1.5, 1.5, components) if components > 1 else torch.zeros(1)
        return torch.cat([torch.zeros(components), means, torch.full((components,), -0.5)])


class Exponentiated:
    """The law of exp(center + scale · X), where X has the law ``base``."""

    def __init__(self, base: Law, center: Tensor, scale: Tensor) -> None:
        self.base, self.center, self.scale = base, center, scale

    def log_prob(self, value: Tensor) -> Tensor:
        return self.base.log_prob((value.log() - self.center) / self.scale) - (self.scale * value).log()

    def log_survival(self, value: Tensor) -> Tensor:
        return self.base.log_survival((value.log() - self.center) / self.scale)

    def sample(self, draws: int, generator: torch.Generator) -> Tensor:
        return (self.center + self.scale * self.base.sample(draws, generator)).exp()


class WithExponential:
    """A mixture of ``base`` and an exponential law. ``odds`` are the log odds of the latter."""

    def __init__(self, base: Law, odds: Tensor, log_rate: Tensor) -> None:
        self.base, self.odds, self.log_rate = base, odds, log_rate

    def _mixed(self, of_exponential: Tensor, of_base: Tensor) -> Tensor:
        return torch.logaddexp(of_exponential + self.odds, of_base) + logsigmoid(-self.odds)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._mixed(self.log_rate - self.log_rate.exp() * value, self.base.log_prob(value))

    def log_survival(self, value: Tensor) -> Tensor:
        return self._mixed(-self.log_rate.exp() * value, self.base.log_survival(value))

    def sample(self, draws: int, generator: torch.Generator) -> Tensor:
        pick, level = uniform(self.odds, 2 * draws, generator).chunk(2, -1)
        exponential = -level.log() / self.log_rate.exp()[..., None]
        return torch.where(pick < self.odds.sigmoid()[..., None], exponential, self.base.sample(draws, generator))


class LogGamma:
    """The law of log(G) / scale, where G is gamma with this shape and rate."""

    def __init__(self, shape: Tensor, log_rate: Tensor, scale: float) -> None:
        self.shape, self.log_rate = torch.broadcast_tensors(shape.double(), log_rate.double())
        self.scale = self.shape.new_tensor(scale)

    def log_prob(self, value: Tensor) -> Tensor:
        log_x = self.scale * value + self.log_rate
        return self.shape * log_x - log_x.exp() - self.shape.lgamma() + self.scale.log()

    def log_survival(self, value: Tensor) -> Tensor:
        x = (self.scale * value + self.log_rate).exp()
        shape = self.shape.detach()
        # torch has no derivative of the incomplete gamma function in its shape, so take a central difference.
        step = 1e-5 * shape
        slope = (_log_upper_gamma(shape + step, x) - _log_upper_gamma(shape - step, x)).detach() / (2 * step)
        return _log_upper_gamma(shape, x) + slope * (self.shape - shape)

    def sample(self, draws: int, generator: torch.Generator) -> Tensor:
        shape = self.shape[..., None].expand(*self.shape.shape, draws)
        # The public sampler takes no generator.
        gamma = torch._standard_gamma(shape, generator)  # noqa: SLF001
        return (gamma.log() - self.log_rate[..., None]) / self.scale


def _log_upper_gamma(shape: Tensor, x: Tensor) -> Tensor:
    # Far out the function underflows, and its asymptotic series takes over.
    far = x > 4 * shape + 200
    tail = torch.where(far, x, shape + 1)
    series = (shape - 1) * tail.log() - tail - shape.lgamma() - torch.log1p(-(shape - 1) / tail)
    return torch.where(far, series, torch.special.gammaincc(shape, torch.where(far, shape, x)).clamp(min=1e-300).log())


class LogLomax:
    """The law of log(P) / scale, where P is Pareto of the second kind, whose support starts at zero."""

    def __init__(self, shape: Tensor, log_size: Tensor, scale: float) -> None:
        self.shape, self.log_size, self.scale = shape, log_size, scale

    def log_prob(self, value: Tensor) -> Tensor:
        hazard = (self.shape * self.scale).log() + logsigmoid(self.scale * value - self.log_size)
        return hazard + self.log_survival(value)

    def log_survival(self, value: Tensor) -> Tensor:
        return -self.shape * softplus(self.scale * value - self.log_size)

    def sample(self, draws: int, generator: torch.Generator) -> Tensor:
        x = -uniform(self.shape, draws, generator).log() / self.shape[..., None]
        return (self.log_size[..., None] + x + (-torch.expm1(-x)).log()) / self.scale


def censored_likelihood(
    law: Law, target: Tensor, is_open: Tensor, never: Tensor | None, is_cut: Tensor | None = None
) -> Tensor:
    """Return a finished row's log density, or an open one's log survival.

    Args:
        never: The log odds of never finishing.
        is_cut: The rows that did finish, but only because they met a limit.
    """
    result = law.log_prob(target)
    is_longer = is_open if is_cut is None else is_open | is_cut
    if target.device.type != "cpu" or is_longer.any():  # elsewhere, asking would cost more than it saves
        result = torch.where(is_longer, law.log_survival(target), result)
    if never is None:
        return result
    result = result + logsigmoid(-never)
    return torch.where(is_open, torch.logaddexp(result, logsigmoid(never).to(result.dtype)), result)
