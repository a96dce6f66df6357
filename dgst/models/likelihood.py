"""Service-time models with a density: NS and NTE (Eq. 12), and the mixture."""

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, softplus

from dgst.errors import InputError
from dgst.kernels.load import ANCHORS, PER_SLOT
from dgst.models.context import Context
from dgst.models.features import Features
from dgst.models.inputs import Inputs
from dgst.models.laws import Law, NormalMixture, uniform
from dgst.models.rpp import State
from dgst.models.service import Service

_PARAMETERS = {"gamma": 2, "exponential": 1, "pareto": 2, "chi-square": 1, "lognormal": 3}


class LogGamma:
    """The law of log(G) / scale, where G is gamma with this shape and rate."""

    def __init__(self, shape: Tensor, log_rate: Tensor, scale: float) -> None:
        self.shape, self.log_rate = torch.broadcast_tensors(shape.double(), log_rate.double())
        self.scale = self.shape.new_tensor(scale)

    def log_prob(self, value: Tensor) -> Tensor:
        log_x = self.scale * value + self.log_rate
        return self.shape * log_x - log_x.exp() - self.shape.lgamma() + self.scale.log()

    def log_survival(self, value: Tensor) -> Tensor:
        x, shape = (self.scale * value + self.log_rate).exp(), self.shape.detach()
        # torch has no derivative of the incomplete gamma function in its shape, so take a central difference.
        step = 1e-5 * shape
        slope = (_log_upper_gamma(shape + step, x) - _log_upper_gamma(shape - step, x)).detach() / (2 * step)
        return _log_upper_gamma(shape, x) + slope * (self.shape - shape)

    def sample(self, draws: int, generator: torch.Generator) -> Tensor:
        shape = self.shape[..., None].expand(*self.shape.shape, draws)
        return (torch._standard_gamma(shape, generator).log() - self.log_rate[..., None]) / self.scale


def _log_upper_gamma(shape: Tensor, x: Tensor) -> Tensor:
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


class Likelihood(Service):
    """A network gives the parameters of one family. Durations are in units of their geometric mean.

    Args:
        context: Sees the arrival state for NS, and not for NTE.
        features: The model's scalers.
        family: gamma, exponential, pareto, chi-square or lognormal.
        components: The number of log-normals to mix.
        anchors: Whether up to three of them count from the slow average, the last and the fast average of the
            durations of customers with the same covariates. A network copies an input only roughly, which is too
            little where jobs repeat.
    """

    anchors: Tensor
    anchor_scaler: Tensor
    pace: Tensor

    def __init__(self, context: Context, features: Features, *, family: str, components: int, anchors: bool) -> None:
        super().__init__(context, features.never)
        if family not in _PARAMETERS:
            raise InputError(f"The family must be one of {', '.join(_PARAMETERS)}; found {family!r}.")
        self.family, self.scale = family, features.scale
        self.head = nn.Linear(context.width, _PARAMETERS[family] * (components if family == "lognormal" else 1))
        with torch.no_grad():
            self.head.weight.mul_(0.1)
            self.head.bias.copy_(NormalMixture.initial(components) if family == "lognormal" else torch.tensor(0.0))
        # One component always stays free.
        places = [features.load_size - PER_SLOT + place for place in ANCHORS[: (components - 1) * anchors]]
        self.anchored = slice(components, components + len(places))
        scaler = torch.tensor([[features.load_scaler[row][place] for place in places] for row in (0, 1)])
        pace = torch.ones(self.head.out_features)
        pace[self.anchored] = 0.3
        for name, value in (("anchors", torch.tensor(places).long()), ("anchor_scaler", scaler), ("pace", pace)):
            self.register_buffer(name, value, persistent=False)

    def law(self, context: Tensor, inputs: Inputs) -> Law:
        """The law of the standardised log duration of a customer who is served."""
        out = self.head(context)
        if len(self.anchors):
            out, (mean, deviation) = out * self.pace, self.anchor_scaler
            out[..., self.anchored] += mean + deviation * inputs["load"][..., self.anchors]
        if self.family == "lognormal":
            return NormalMixture(out)
        first, last = out[..., 0], out[..., -1]
        # The mean of a wide law lies far above its geometric mean, so the outputs count from there.
        log_mean = first * self.scale + min(self.scale**2 / 2, 2 * self.scale)
        shape = last.clamp(-8, 12).exp()
        if self.family == "exponential":
            return LogGamma(torch.ones_like(first), -log_mean, self.scale)
        if self.family == "chi-square":
            return LogGamma(shape, first.new_tensor(0.5).log(), self.scale)
        if self.family == "gamma":
            return LogGamma(shape, shape.log() - log_mean, self.scale)
        return LogLomax(shape, first * self.scale + shape.log(), self.scale)

    def log_likelihood(self, batch: Inputs) -> Tensor:
        """The density of a finished row, and the chance that an open one lasts at least this long."""
        context, target, is_open = self.context(batch), batch["target"], batch["open"]
        law = self.law(context, batch)
        result = law.log_prob(target)
        if is_open.any():
            result = torch.where(is_open, law.log_survival(target), result)
        if (logit := self.never_logit(context)) is None:
            return result
        result = result + logsigmoid(-logit)
        return torch.where(is_open, torch.logaddexp(result, logsigmoid(logit).to(result.dtype)), result)

    def served(
        self, inputs: Inputs, context: Tensor, draws: int, generator: torch.Generator, state: State | None
    ) -> tuple[Tensor, State | None]:
        return self.law(context, inputs).sample(draws, generator).float(), None
