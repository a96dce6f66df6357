"""The adversarial models' generator, whose draws keep to the training log's own durations and rules."""

import torch
from torch import Tensor

from dgst.nn.context import Context
from dgst.nn.features.inputs import Inputs
from dgst.nn.laws import Invertible, NormalMixture, censored_likelihood, uniform
from dgst.nn.marginal import Either, Marginal, QuantileTable, Ruled
from dgst.nn.modal import Modal
from dgst.nn.modes import Anchors
from dgst.nn.rpp import State
from dgst.nn.rules import Ruling

TABLE = 200  # quantiles of the training log, for resampling


class Generator(Modal):
    """The generator of durations, Φ(z, h, x), of the models RAS, AS, RATE and ATE.

    Those differ in ``recurrent`` and in whether ``context`` sees the arrival state. The base classes have Eqs. 5 to 7,
    the shift and scale, and the modes. This one adds resampling and the rules.

    Args:
        context: Gives (h, x), or a deeper encoding of them.
        never: Whether a customer may never be served.
        hidden: D, the size of u and of the generator's own state. With 0, each of the ``modes`` is simply normal.
        noise: The size of z.
        recurrent: Whether to apply Eq. 6.
        rescale: Whether to add what the paper does not have: a shift and a scale straight from the context, and a
            piecewise-linear function of z that all customers share, which can hold a rare and distant mode.
        modes: In place of that, the context gives so many shifts and scales, and the chance of each. A draw takes one.
        anchors: What the first modes count from.
        resampling: Whether a share of the draws, set after training, may be the training log's own durations.
        ruling: The hard rules that every draw keeps. The last of the ``modes`` are those of its point masses.
    """

    kind = "adversarial"
    resampled: Tensor
    table: Tensor

    def __init__(
        self,
        context: Context,
        never: bool,
        *,
        hidden: int,
        noise: int,
        recurrent: bool,
        rescale: bool,
        modes: int = 0,
        anchors: Anchors | None = None,
        resampling: bool = False,
        ruling: Ruling | None = None,
    ) -> None:
        super().__init__(
            context, never, modes, anchors, hidden=hidden, noise=noise, recurrent=recurrent, rescale=rescale
        )
        self.resampling, self.ruling = resampling, ruling
        if resampling:
            self.register_buffer("resampled", torch.zeros(()))
            self.register_buffer("table", torch.zeros(TABLE))

    def mixtures(self, inputs: Inputs, context: Tensor) -> NormalMixture | None:
        """Return each copy's modes, with the last ones at any point masses, or None if there are no modes."""
        mixtures = super().mixtures(inputs, context)
        return mixtures if mixtures is None or self.ruling is None else self.ruling.with_point_masses(mixtures, inputs)

    def modes_likelihood(self, batch: Inputs, context: Tensor) -> Tensor | None:
        """Return each copy's log-likelihood of the targets with its modes taken as normal laws, or None with none."""
        if (mixtures := self.mixtures(batch, context)) is None:
            return None
        target, is_censored = batch["target"][..., None], batch["open"][..., None]
        never = self.never_logits(context)
        if self.ruling is None:
            return censored_likelihood(mixtures, target, is_censored, never)
        target, meets = self.ruling.free(target, batch)
        return censored_likelihood(mixtures, target, is_censored, never, meets)

    def given(
        self, z: Tensor, inputs: Inputs, context: Tensor, generator: torch.Generator, state: State | None
    ) -> tuple[Tensor, State | None]:
        """Draw as ``served`` does, from the noise ``z`` of shape (steps, sequences, draws, noise)."""
        values, state = super().given(z, inputs, context, generator, state)
        if self.resampling and "copy" not in inputs and not self.training:
            resampled = self.draw_resampled(z[..., 0], generator)
            values = torch.where(resampled.isnan(), values, resampled)
        if self.ruling is not None:
            values = self.ruling.real(values, inputs, uniform(values[..., 0], values.shape[-1], generator))
        return values, state

    def marginal(self, inputs: Inputs, generator: torch.Generator) -> Marginal:
        marginal = super().marginal(inputs, generator)
        if self.ruling is None or not self.has_formula:  # draws keep the rules already
            return marginal
        chance = uniform(inputs["ranks"].sum(-1), 1, generator)
        return marginal._replace(ruled=Ruled(self.ruling, inputs, chance))

    def distribution(self, inputs: Inputs, context: Tensor, generator: torch.Generator) -> Invertible:
        """Return each customer's distribution. With a formula, it is that of the free durations, before any rules."""
        if not self.has_formula or (mixtures := self.mixtures(inputs, context)) is None:
            return super().distribution(inputs, context, generator)
        if not (self.resampling and self.resampled > 0):
            return mixtures.pooled()
        is_resampled = uniform(context[..., 0], 1, generator)[..., 0] < self.resampled
        return Either(mixtures.pooled(), QuantileTable(self.table), self.resampled, is_resampled)

    def draw_resampled(self, like: Tensor, generator: torch.Generator) -> Tensor:
        """Draw durations from the training log for the share ``resampled`` of the draws, and NaN for the others."""
        level = uniform(like, 1, generator)[..., 0] / self.resampled
        return torch.where(level < 1, QuantileTable(self.table).quantile(level), torch.nan)
