"""The adversarial models' generator, Eqs. 5 to 7."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from dgst.features.inputs import Inputs
from dgst.nn.context import Context
from dgst.nn.ensemble import chosen, linear
from dgst.nn.laws import Invertible, NormalMixture, censored_likelihood, uniform
from dgst.nn.marginal import Either, Marginal, Ruled, Table
from dgst.nn.modes import Anchors, mixture_head
from dgst.nn.rpp import State
from dgst.nn.rules import Ruling
from dgst.nn.service import Service
from dgst.utils.devices import full_precision

SCALE_OFFSET = 0.5  # so that the scale starts near 1
TABLE = 200  # quantiles of the training log, for resampling
_REACH, _KNOTS = 4.0, 65  # the shared function of z has this many knots, within this distance of zero
_SHARED_GAIN = 6.0  # makes that function learn faster than the rest, since only rare rows move its ends
# The far tails are already those of all training rows together, so the stretch of z fades out towards them.
_FADED_AT = 3.0
_FADING_SHARE = 0.45  # the outer part of that range, over which it fades


class Generator(Service):
    """Φ(z, h, x). RAS, AS, RATE and ATE differ in ``recurrent`` and in whether ``context`` sees the arrival state.

    If the context has several copies, each draw comes from one of them. They share Eqs. 6 and 7.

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
        ruling: The hard rules that every draw keeps. The last of the ``modes`` are those of its piles.
    """

    kind = "adversarial"
    stretch: Tensor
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
        super().__init__(context, never)
        self.recurrent = recurrent
        self.noise = noise
        self.hidden = hidden
        self.resampling = resampling
        if hidden:
            self.from_context = linear(context.each_width, hidden, self.copies)
            self.from_noise = nn.Linear(noise, hidden, bias=False)
        self.rnn = nn.LSTM(hidden, hidden) if recurrent else None
        if hidden:
            self.out = nn.Linear(hidden, 1)
            self.out_noise = nn.Parameter(torch.eye(noise)[0] / 2)
        self.rescale = linear(context.each_width, 2, self.copies) if rescale else None
        # How much wider than in training z is drawn, below and above zero.
        self.register_buffer("stretch", torch.ones(2))
        if rescale:
            self.steps = nn.Parameter(torch.zeros(_KNOTS - 1))
        self.modes = modes
        self.anchors = anchors
        self.ruling = ruling
        self.head = mixture_head(context.each_width, modes, self.copies) if modes else None
        if modes and hidden:  # each starts as a normal law, which Eqs. 5 to 7 then bend
            with torch.no_grad():
                self.out_noise.mul_(2)
                self.out.weight.zero_()
                self.out.bias.zero_()
        if resampling:
            self.register_buffer("resampled", torch.zeros(()))
            self.register_buffer("table", torch.zeros(TABLE))

    def mixtures(self, inputs: Inputs, context: Tensor) -> NormalMixture | None:
        """Each copy's modes, with the shape (steps, sequences, copies), if it has any."""
        if self.head is None:
            return None
        parameters = self.head(context).float().unflatten(-1, (self.copies, -1))
        mixtures = NormalMixture(parameters if self.anchors is None else self.anchors(parameters, inputs))
        return mixtures if self.ruling is None else self.ruling.with_piles(mixtures, inputs)

    def modes_likelihood(self, batch: Inputs, context: Tensor) -> Tensor | None:
        """Each copy's log-likelihood of the targets, with its modes taken as normal laws, if it has any."""
        if (mixtures := self.mixtures(batch, context)) is None:
            return None
        target, is_censored = batch["target"][..., None], batch["open"][..., None]
        never = self.never_logits(context)
        if self.ruling is None:
            return censored_likelihood(mixtures, target, is_censored, never)
        target, meets = self.ruling.free(target, batch)
        return censored_likelihood(mixtures, target, is_censored, never, meets)

    def parameters_of(self, context: Tensor) -> Tensor:
        """The context's part in Eq. 5, then any shift and scale. Shape (steps, sequences, copies, size)."""
        layers = [layer for layer in (self.from_context, self.rescale) if layer is not None]
        return torch.cat([layer(context).unflatten(-1, (self.copies, -1)) for layer in layers], -1).float()

    def forward(self, parameters: Tensor, z: Tensor, state: State | None) -> tuple[Tensor, State | None]:
        """Values of shape (steps, sequences, copies, draws), before any mode is applied, and the next state.

        Args:
            parameters: Shape (steps, sequences, copies, size), from :meth:`parameters_of`.
            z: Shape (steps, sequences, copies, draws, noise).
            state: Of Eq. 6, with one for each sequence, copy and draw; None starts from zero.
        """
        parameters = parameters[..., None, :]
        units = (self.from_noise(z) + parameters[..., : self.hidden]).relu_()  # Eq. 5
        if self.rnn is not None:
            with full_precision(z.device):
                units, state = self.rnn(units.flatten(1, 3), state)  # Eq. 6
        values = self.out(units).view(z.shape[:-1]) + (z * self.out_noise).sum(-1)  # Eq. 7, before its exp
        if self.rescale is not None:
            shift, scale = parameters[..., -2], softplus(parameters[..., -1] + SCALE_OFFSET)
            values = shift + scale * values + self.shared(z[..., 0])
        return values, state

    def shared(self, z: Tensor) -> Tensor:
        """The piecewise-linear function of z that is the same for all customers."""
        place = ((z + _REACH) * ((_KNOTS - 1) / (2 * _REACH))).clamp(0, _KNOTS - 1.001)
        knot = place.long()
        steps = _SHARED_GAIN * self.steps
        heights = steps.cumsum(0)
        return (heights - heights[_KNOTS // 2]).take(knot) + steps.take(knot) * (place - knot - 1)

    def served(
        self, inputs: Inputs, context: Tensor, draws: int, generator: torch.Generator, state: State | None
    ) -> tuple[Tensor, State | None]:
        return self.given(self.draw_noise((*context.shape[:-1], draws), generator), inputs, context, generator, state)

    def given(
        self, z: Tensor, inputs: Inputs, context: Tensor, generator: torch.Generator, state: State | None
    ) -> tuple[Tensor, State | None]:
        """:meth:`served` for this noise, of shape (steps, sequences, draws, noise)."""
        copy = inputs["copy"][..., None] if "copy" in inputs else None
        if (mixtures := self.mixtures(inputs, context)) is not None:
            mode = self._draw_modes(mixtures, copy, z.shape[2], generator)
            copy = mode // self.modes if copy is None and self.copies > 1 else copy
        elif copy is None and self.copies > 1:
            copy = self.draw_copies(z.shape[:-1], generator)
        values = z[..., 0]
        if self.hidden:
            parameters = self.parameters_of(context)
            if copy is not None:
                parameters = chosen(parameters, copy)
            values, state = self(parameters, z.unflatten(2, (parameters.shape[2], -1)), state)
            values = values.flatten(2)
        if mixtures is not None:
            shift, scale = (each.flatten(2).gather(-1, mode) for each in (mixtures.mean, mixtures.deviation))
            values = shift + scale * values
        if self.resampling and "copy" not in inputs and not self.training:
            resampled = self.draw_resampled(z[..., 0], generator)
            values = torch.where(resampled.isnan(), values, resampled)
        if self.ruling is not None:
            values = self.ruling.real(values, inputs, uniform(values[..., 0], values.shape[-1], generator))
        return values, state

    @property
    def has_formula(self) -> bool:
        return bool(self.modes and not self.hidden and (self.stretch == 1).all())

    def marginal(self, inputs: Inputs, generator: torch.Generator) -> Marginal:
        marginal = super().marginal(inputs, generator)
        if self.ruling is None or not self.has_formula:  # draws keep the rules already
            return marginal
        chance = uniform(inputs["ranks"].sum(-1), 1, generator)
        return marginal._replace(ruled=Ruled(self.ruling, inputs, chance))

    def distribution(self, inputs: Inputs, context: Tensor, generator: torch.Generator) -> Invertible:
        """With a formula and rules, that of the free durations."""
        if not self.has_formula or (mixtures := self.mixtures(inputs, context)) is None:
            return super().distribution(inputs, context, generator)
        if not (self.resampling and self.resampled > 0):
            return mixtures.pooled()
        is_resampled = uniform(context[..., 0], 1, generator)[..., 0] < self.resampled
        return Either(mixtures.pooled(), Table(self.table), self.resampled, is_resampled)

    def _draw_modes(
        self, mixtures: NormalMixture, copy: Tensor | None, draws: int, generator: torch.Generator
    ) -> Tensor:
        """Shape (steps, sequences, draws): places among the modes of all copies, or of ``copy`` alone."""
        chances = mixtures.log_weight.detach().exp()
        chances = chances.flatten(2) / self.copies if copy is None else chosen(chances, copy)[..., 0, :]
        level = uniform(chances[..., 0], draws, generator)
        mode = torch.searchsorted(chances.cumsum(-1).contiguous(), level).clamp_(max=chances.shape[-1] - 1)
        return mode if copy is None else mode + self.modes * copy

    def draw_noise(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        z = torch.randn(*shape, self.noise, generator=generator, device=self.stretch.device)
        room = z * (1 - z.abs() / _FADED_AT).clamp_(0, _FADING_SHARE) / _FADING_SHARE
        return z + room * (torch.where(z < 0, self.stretch[0], self.stretch[1]) - 1)

    def draw_copies(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return (self.copies * torch.rand(shape, generator=generator, device=self.stretch.device)).long()

    def draw_resampled(self, like: Tensor, generator: torch.Generator) -> Tensor:
        """Durations from the training log for the share ``resampled`` of the draws, and NaN for the others."""
        level = uniform(like, 1, generator)[..., 0] / self.resampled
        return torch.where(level < 1, Table(self.table).quantile(level), torch.nan)
