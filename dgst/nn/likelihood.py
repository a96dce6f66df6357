"""Service-time models with a density: NS and NTE (Eq. 12), and the mixture."""

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from dgst.errors import InputError
from dgst.features.features import Features
from dgst.features.inputs import Inputs
from dgst.nn.anchors import Anchors
from dgst.nn.context import Context
from dgst.nn.laws import Law, LogGamma, LogLomax, NormalMixture
from dgst.nn.rpp import State
from dgst.nn.service import Service

_PARAMETERS = {"gamma": 2, "exponential": 1, "pareto": 2, "chi-square": 1, "lognormal": 3}
_ANCHORED_GAIN = 0.3  # an anchored mean is only a correction, so it learns more slowly
_LOG_SHAPES = (-8, 12)  # beyond these the gamma functions lose their precision


class Likelihood(Service):
    """A network gives the parameters of one family. Durations are in units of their geometric mean.

    Args:
        context: Sees the arrival state for NS, and not for NTE.
        features: The model's scalers.
        family: gamma, exponential, pareto, chi-square or lognormal.
        components: The number of log-normals to mix.
        anchors: Whether up to three of them count from :class:`Anchors`.
    """

    kind = "likelihood"
    gain: Tensor

    def __init__(self, context: Context, features: Features, *, family: str, components: int, anchors: bool) -> None:
        super().__init__(context, features.never)
        if family not in _PARAMETERS:
            raise InputError(f"The family must be one of {', '.join(_PARAMETERS)}; found {family!r}.")
        self.family = family
        self.scale = features.scale
        self.components = components if family == "lognormal" else 1
        self.head = nn.Linear(context.width, _PARAMETERS[family] * self.components)
        with torch.no_grad():
            self.head.weight.mul_(0.1)
            self.head.bias.copy_(NormalMixture.initial(components) if family == "lognormal" else torch.tensor(0.0))
        self.anchors = Anchors(features, components - 1 if anchors else 0)  # one component always stays free
        self.anchored = slice(components, components + len(self.anchors))
        gain = torch.ones(self.head.out_features)
        gain[self.anchored] = _ANCHORED_GAIN
        self.register_buffer("gain", gain, persistent=False)

    def law(self, context: Tensor, inputs: Inputs) -> Law:
        """The law of the standardised log duration of a customer who is served, with shape (steps, sequences)."""
        out = self.head(context).float()
        if self.anchors:
            out = out * self.gain
            out[..., self.anchored] += self.anchors(inputs)
        if self.family == "lognormal":
            return NormalMixture(out)
        first, last = out[..., 0], out[..., -1]
        # The mean of a wide law lies far above its geometric mean, so the outputs count from there.
        log_mean = first * self.scale + min(self.scale**2 / 2, 2 * self.scale)
        shape = last.clamp(*_LOG_SHAPES).exp()
        if self.family == "exponential":
            return LogGamma(torch.ones_like(first), -log_mean, self.scale)
        if self.family == "chi-square":
            return LogGamma(shape, first.new_full((), 0.5).log(), self.scale)
        if self.family == "gamma":
            return LogGamma(shape, shape.log() - log_mean, self.scale)
        return LogLomax(shape, first * self.scale + shape.log(), self.scale)

    def log_likelihood(self, batch: Inputs) -> Tensor:
        """Shape (steps, sequences): a finished row's log density, or an open one's log survival."""
        context = self.context(batch)
        target, is_open = batch["target"], batch["open"]
        law = self.law(context, batch)
        result = law.log_prob(target)
        if target.device.type != "cpu" or is_open.any():  # elsewhere, asking would cost more than it saves
            result = torch.where(is_open, law.log_survival(target), result)
        if (logits := self.never_logits(context)) is None:
            return result
        logit = logits[..., 0]
        result = result + logsigmoid(-logit)
        return torch.where(is_open, torch.logaddexp(result, logsigmoid(logit).to(result.dtype)), result)

    def served(
        self, inputs: Inputs, context: Tensor, draws: int, generator: torch.Generator, state: State | None
    ) -> tuple[Tensor, State | None]:
        return self.law(context, inputs).sample(draws, generator).float(), None
