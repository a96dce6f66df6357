"""The adversarial models' generator, Eqs. 5 to 7."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from dgst.features.inputs import Inputs
from dgst.nn.anchors import Anchors
from dgst.nn.context import Context
from dgst.nn.ensemble import chosen, linear
from dgst.nn.laws import uniform
from dgst.nn.rpp import State
from dgst.nn.service import Service

SCALE_OFFSET = 0.5  # so that the scale starts near 1
PULL_OFFSET = -3.0  # and an anchor's pull near 0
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
        hidden: D, the size of u and of the generator's own state.
        noise: The size of z.
        recurrent: Whether to apply Eq. 6.
        rescale: Whether to add what the paper does not have: a shift and a scale straight from the context, and a
            piecewise-linear function of z that all customers share, which can hold a rare and distant mode.
        anchors: With these, even none, the generator is *shaped*. The context shifts and scales z before the shared
            function, which moves weight between its modes, and weighs each unit of u straight into the result. Each
            anchor takes a learned part in the shift, and pulls draws within a learned distance onto itself.
        resampling: Whether a share of the draws, set after training, may be the training log's own durations.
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
        anchors: Anchors | None = None,
        resampling: bool = False,
    ) -> None:
        super().__init__(context, never)
        self.recurrent = recurrent
        self.noise = noise
        self.hidden = hidden
        self.resampling = resampling
        self.from_context = linear(context.each_width, hidden, self.copies)
        self.from_noise = nn.Linear(noise, hidden, bias=False)
        self.rnn = nn.LSTM(hidden, hidden) if recurrent else None
        self.out = nn.Linear(hidden, 1)
        self.out_noise = nn.Parameter(torch.eye(noise)[0] / 2)
        self.rescale = linear(context.each_width, 2, self.copies) if rescale else None
        # How much wider than in training z is drawn, below and above zero.
        self.register_buffer("stretch", torch.ones(2))
        if rescale:
            self.steps = nn.Parameter(torch.zeros(_KNOTS - 1))
        self.anchors = anchors
        self.shaping = None
        if anchors is not None:
            self.shaping = linear(context.each_width, 2 + hidden + 2 * len(anchors), self.copies)
            nn.init.zeros_(self.shaping.weight)
            nn.init.zeros_(self.shaping.bias)
        if resampling:
            self.register_buffer("resampled", torch.zeros(()))
            self.register_buffer("table", torch.zeros(TABLE))

    @torch.no_grad()
    def start_from(self, quantile: Callable[[Tensor], Tensor]) -> None:
        """Before training, make a shaped generator draw from the law with this quantile function, whoever comes."""
        if self.resampling:
            self.table.copy_(quantile((torch.arange(TABLE) + 0.5) / TABLE))
        if self.shaping is None or self.rescale is None:
            return
        heights = quantile(torch.special.ndtr(torch.linspace(-_REACH, _REACH, _KNOTS)))
        self.steps.copy_(heights.diff() / _SHARED_GAIN)
        for parameter in (self.out_noise, self.out.bias, self.rescale.weight, self.rescale.bias):
            parameter.zero_()
        self.rescale.bias[..., 0] = heights[_KNOTS // 2]

    def parameters_of(self, inputs: Inputs, context: Tensor) -> Tensor:
        """All that each copy makes of a customer before any noise, shape (steps, sequences, copies, size)."""
        layers = [layer for layer in (self.from_context, self.rescale, self.shaping) if layer is not None]
        parts = [layer(context).unflatten(-1, (self.copies, -1)) for layer in layers]
        if self.anchors:
            parts.append(self.anchors(inputs)[..., None, :].expand(*parts[0].shape[:-1], -1))
        return torch.cat(parts, -1).float()

    def forward(self, parameters: Tensor, z: Tensor, state: State | None) -> tuple[Tensor, State | None]:
        """Standardised log durations of shape (steps, sequences, copies, draws), and the next state.

        Args:
            parameters: Shape (steps, sequences, copies, size), from :meth:`parameters_of`.
            z: Shape (steps, sequences, copies, draws, noise).
            state: Of Eq. 6, with one for each sequence, copy and draw; None starts from zero.
        """
        parameters = parameters[..., None, :]
        hidden = self.hidden
        units = (self.from_noise(z) + parameters[..., :hidden]).relu_()  # Eq. 5
        recalled = units
        if self.rnn is not None:
            recalled, state = self.rnn(units.flatten(1, 3), state)  # Eq. 6
        values = self.out(recalled).view(z.shape[:-1]) + (z * self.out_noise).sum(-1)  # Eq. 7, before its exp
        if self.rescale is None:
            return values, state
        shift, scale = parameters[..., hidden], softplus(parameters[..., hidden + 1] + SCALE_OFFSET)
        if self.anchors is None:
            return shift + scale * values + self.shared(z[..., 0]), state
        count = len(self.anchors)
        inner, weights, gates, pulls, anchors = parameters[..., hidden + 2 :].split([2, hidden, *[count] * 3], -1)
        moved = inner[..., 0] + softplus(inner[..., 1] + SCALE_OFFSET) * z[..., 0]
        values = shift + scale * (values + self.shared(moved))
        values = values + (weights * units).sum(-1) + (gates * anchors).sum(-1)
        pulls = softplus(pulls + PULL_OFFSET)
        return values - (values[..., None] - anchors).clamp(-pulls, pulls).sum(-1), state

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
        parameters = self.parameters_of(inputs, context)
        if "copy" in inputs:
            parameters = chosen(parameters, inputs["copy"][..., None])
        elif self.copies > 1:
            parameters = chosen(parameters, self.draw_copies(z.shape[:-1], generator))
        values, state = self(parameters, z.unflatten(2, (parameters.shape[2], -1)), state)
        values = values.flatten(2)
        if self.resampling and "copy" not in inputs and not self.training:
            resampled = self.draw_resampled(z[..., 0], generator)
            values = torch.where(resampled.isnan(), values, resampled)
        return values, state

    def draw_noise(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        z = torch.randn(*shape, self.noise, generator=generator, device=self.stretch.device)
        room = z * (1 - z.abs() / _FADED_AT).clamp_(0, _FADING_SHARE) / _FADING_SHARE
        return z + room * (torch.where(z < 0, self.stretch[0], self.stretch[1]) - 1)

    def draw_copies(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return torch.randint(self.copies, shape, generator=generator, device=self.stretch.device)

    def draw_resampled(self, like: Tensor, generator: torch.Generator) -> Tensor:
        """Durations from the training log for the share ``resampled`` of the draws, and NaN for the others."""
        level = uniform(like, 1, generator)[..., 0] / self.resampled
        place = level.clamp(max=1 - 1e-6) * (TABLE - 1)
        below = place.long()
        drawn = torch.lerp(self.table.take(below), self.table.take(below + 1), place - below)
        return torch.where(level < 1, drawn, torch.nan)
