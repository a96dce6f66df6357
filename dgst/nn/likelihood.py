"""Service-time models with a density: NS and NTE (Eq. 12), and the mixture."""

import torch
from torch import Tensor, nn

from dgst.errors import InputError
from dgst.nn.context import Context
from dgst.nn.features.features import Features
from dgst.nn.features.inputs import Inputs
from dgst.nn.laws import Invertible, Law, LogGamma, LogLomax, NormalMixture, censored_likelihood
from dgst.nn.modes import Anchors, mixture_head
from dgst.nn.rpp import State
from dgst.nn.service import Service

_PARAMETERS = {"gamma": 2, "exponential": 1, "pareto": 2, "chi-square": 1, "lognormal": 3}
_LOG_SHAPES = (-8, 12)  # beyond these the gamma functions lose their precision


class Likelihood(Service):
    """A network that gives the parameters of one family of laws. Durations are in units of their geometric mean.

    Args:
        context: Sees the arrival state for NS, and not for NTE.
        features: The model's scalers.
        family: gamma, exponential, pareto, chi-square or lognormal.
        components: The number of log-normals to mix.
        anchors: Whether up to three of them count from ``Anchors``.
    """

    kind = "likelihood"

    def __init__(self, context: Context, features: Features, *, family: str, components: int, anchors: bool) -> None:
        super().__init__(context, features.never)
        if family not in _PARAMETERS:
            raise InputError(f"The family must be one of {', '.join(_PARAMETERS)}; found {family!r}.")
        self.family = family
        self.scale = features.scale
        self.components = components if family == "lognormal" else 1
        if family == "lognormal":
            self.head = mixture_head(context.width, components)
        else:
            self.head = nn.Linear(context.width, _PARAMETERS[family])
            with torch.no_grad():
                self.head.weight.mul_(0.1)
                self.head.bias.zero_()
        self.anchors = Anchors(features, self.components, anchors)

    def law(self, context: Tensor, inputs: Inputs) -> Law:
        """Return the law of a served customer's standardised log duration, with the shape (steps, sequences)."""
        out = self.head(context).float()
        if self.family == "lognormal":
            return NormalMixture(self.anchors(out[..., None, :], inputs)[..., 0, :])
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
        """Return a finished row's log density, or an open one's log survival, shape (steps, sequences)."""
        context = self.context(batch)
        logits = self.never_logits(context)
        never = None if logits is None else logits[..., 0]
        return censored_likelihood(self.law(context, batch), batch["target"], batch["open"], never)

    @property
    def has_formula(self) -> bool:
        return self.family == "lognormal"

    def distribution(self, inputs: Inputs, context: Tensor, generator: torch.Generator) -> Invertible:
        law = self.law(context, inputs)
        return law if isinstance(law, NormalMixture) else super().distribution(inputs, context, generator)

    def served(
        self, inputs: Inputs, context: Tensor, draws: int, generator: torch.Generator, state: State | None
    ) -> tuple[Tensor, State | None]:
        return self.law(context, inputs).sample(draws, generator).float(), None
