"""Laws of a service time with parameters to learn. Calling one gives its current torch distribution."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from dgst.distributions.shapes import FoldedMixture, PiecewiseLinear, PointMasses, numbers
from dgst.errors import InputError, positive_number, whole_number
from dgst.queues.sources import sample


def log_parameter(name: str, values: Any) -> nn.Parameter:
    """Return positive numbers as a parameter of their logarithms, so that any step leaves them positive."""
    return nn.Parameter(numbers(name, values, positive=True).detach().log())


def _weights(weights: Any, count: int) -> nn.Parameter:
    logits = log_parameter("weights", [1.0] * count if weights is None else weights)
    if len(logits) != count:
        raise InputError(f"weights must have {count} numbers; found {len(logits)}.")
    return logits


class LearnableLaw(nn.Module):
    def sample(self, shape: Sequence[int], seed: int = 0) -> Tensor:
        """Draw with a seed, and with a pathwise gradient if the law has one."""
        return sample(self(), shape, seed)


class Exponential(LearnableLaw):
    """An exponential law with a learnable mean."""

    def __init__(self, mean: float = 1.0) -> None:
        super().__init__()
        self.log_mean = log_parameter("mean", positive_number("mean", mean))

    def forward(self) -> Distribution:
        return torch.distributions.Exponential((-self.log_mean[0]).exp(), validate_args=False)


class Weibull(LearnableLaw):
    """A Weibull law with a learnable mean and shape. A shape of 1 is exponential, and a larger one more regular."""

    def __init__(self, mean: float = 1.0, shape: float = 1.0) -> None:
        super().__init__()
        self.log_mean = log_parameter("mean", positive_number("mean", mean))
        self.log_shape = log_parameter("shape", positive_number("shape", shape))

    def forward(self) -> Distribution:
        shape = self.log_shape[0].clamp(-2, 4).exp()
        return torch.distributions.Weibull(
            (self.log_mean[0] - torch.lgamma(1 + 1 / shape)).exp(), shape, validate_args=False
        )


class Categorical(LearnableLaw):
    """A law on fixed ``values`` with learnable weights. Train it with ``dgst.queues.score_function``."""

    values: Tensor

    def __init__(self, values: Any, weights: Any = None) -> None:
        super().__init__()
        self.register_buffer("values", numbers("values", values))
        if (self.values.diff() <= 0).any():
            raise InputError("The values of a Categorical must be increasing.")
        self.logits = _weights(weights, len(self.values))

    def forward(self) -> Distribution:
        return PointMasses(self.values, self.logits.softmax(0))


class GaussianMixture(LearnableLaw):
    """A mixture of normals, kept positive by folding it at zero."""

    def __init__(self, means: Any, deviations: Any, weights: Any = None) -> None:
        super().__init__()
        self.log_means, self.log_deviations = log_parameter("means", means), log_parameter("deviations", deviations)
        if self.log_means.shape != self.log_deviations.shape:
            raise InputError("A GaussianMixture needs as many deviations as means.")
        self.logits = _weights(weights, len(self.log_means))

    def forward(self) -> Distribution:
        return FoldedMixture(self.logits.softmax(0), self.log_means.exp(), self.log_deviations.exp())


class QuantileFunction(LearnableLaw):
    """A free piecewise-linear quantile function, with closer knots in the upper tail.

    Args:
        like: A law or a torch distribution to start from; by default the exponential with mean 1.
        pieces: How many equal pieces the body has.
    """

    levels: Tensor
    first_mean: Tensor

    def __init__(self, like: LearnableLaw | Distribution | None = None, pieces: int = 24) -> None:
        super().__init__()
        body = torch.arange(whole_number("pieces", pieces, 1), dtype=torch.float64, device="cpu") / pieces
        tail = 1 - body.new_tensor([1 / 2, 1 / 5, 1 / 15, 1 / 60, 0]) / pieces
        self.register_buffer("levels", torch.cat([body, tail]))
        like = like or Exponential()
        try:
            values = (
                (like() if isinstance(like, LearnableLaw) else like).icdf(self.levels.clamp(1e-3, 1 - 1e-4)).detach()
            )
        except (AttributeError, NotImplementedError) as error:
            raise InputError(f"`like` must have an icdf, as Empirical and Theoretical do; found {like!r}.") from error
        steps = values.diff(prepend=values.new_zeros(1))
        self.log_steps = log_parameter("quantiles", steps.clamp(min=1e-3 * values.mean().item()))
        # A queue feels the mean far more than the shape, so the mean has a parameter of its own, which moves slowly.
        self.register_buffer("first_mean", self._shape().mean.detach())
        self.growth = nn.Parameter(body.new_zeros(()))

    def _shape(self) -> PiecewiseLinear:
        return PiecewiseLinear(self.log_steps.exp().cumsum(0), self.levels)

    def forward(self) -> Distribution:
        shape, mean = self._shape(), self.first_mean * (0.1 * self.growth).exp()
        return PiecewiseLinear(shape.values * mean / shape.mean, self.levels)
