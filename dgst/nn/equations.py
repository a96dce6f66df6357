"""The paper's generator, Eqs. 5 to 7, and a variant of it with a learned shift and scale."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from dgst.nn.context import Context
from dgst.nn.ensemble import chosen, linear
from dgst.nn.features.inputs import Inputs
from dgst.nn.rpp import State
from dgst.nn.service import Service
from dgst.utils.devices import full_precision

SCALE_OFFSET = 0.5  # so that the scale starts near 1
_REACH, _KNOTS = 4.0, 65  # the shared function of z has this many knots, within this distance of zero
_SHARED_GAIN = 6.0  # makes that function learn faster than the rest, since only rare rows move its ends
# The far tails are already those of all training rows together, so the stretch of z fades out towards them.
_FADED_AT = 3.0
_FADING_SHARE = 0.45  # the outer part of that range, over which it fades


class Equations(Service):
    """The generator Φ(z, h, x) as the paper has it. With no ``hidden`` units, a draw is z itself.

    If the context has several copies, each draw comes from one of them. They share Eqs. 6 and 7.
    """

    stretch: Tensor

    def __init__(self, context: Context, never: bool, hidden: int, noise: int, recurrent: bool) -> None:
        super().__init__(context, never)
        self.recurrent, self.noise, self.hidden = recurrent, noise, hidden
        if hidden:
            self.from_context = linear(context.each_width, hidden, self.copies)
            self.from_noise = nn.Linear(noise, hidden, bias=False)
        self.rnn = nn.LSTM(hidden, hidden) if recurrent else None
        if hidden:
            self.out = nn.Linear(hidden, 1)
            self.out_noise = nn.Parameter(torch.eye(noise)[0] / 2)
        # How much wider than in training z is drawn, below and above zero.
        self.register_buffer("stretch", torch.ones(2))

    def parameters_of(self, context: Tensor) -> Tensor:
        """Compute the context's part in Eq. 5, shape (steps, sequences, copies, size)."""
        return self.from_context(context).unflatten(-1, (self.copies, -1)).float()

    def forward(self, parameters: Tensor, z: Tensor, state: State | None) -> tuple[Tensor, State | None]:
        """Return the values before any mode is applied, shape (steps, sequences, copies, draws), and the next state.

        Args:
            parameters: Shape (steps, sequences, copies, size), from ``parameters_of``.
            z: Shape (steps, sequences, copies, draws, noise).
            state: The LSTM's of Eq. 6, for each sequence, copy and draw; None starts from zero.
        """
        units = (self.from_noise(z) + parameters[..., None, : self.hidden]).relu_()  # Eq. 5
        if self.rnn is not None:
            with full_precision(z.device):
                units, state = self.rnn(units.flatten(1, 3), state)  # Eq. 6
        return self.out(units).view(z.shape[:-1]) + (z * self.out_noise).sum(-1), state  # Eq. 7, before its exp

    def served(
        self, inputs: Inputs, context: Tensor, draws: int, generator: torch.Generator, state: State | None
    ) -> tuple[Tensor, State | None]:
        return self.given(self.draw_noise((*context.shape[:-1], draws), generator), inputs, context, generator, state)

    def given(
        self, z: Tensor, inputs: Inputs, context: Tensor, generator: torch.Generator, state: State | None
    ) -> tuple[Tensor, State | None]:
        """Draw as ``served`` does, from the noise ``z`` of shape (steps, sequences, draws, noise)."""
        copy = inputs["copy"][..., None] if "copy" in inputs else None
        if copy is None and self.copies > 1:
            copy = self.draw_copies(z.shape[:-1], generator)
        return self._of_copies(z, context, copy, state)

    def _of_copies(
        self, z: Tensor, context: Tensor, copy: Tensor | None, state: State | None
    ) -> tuple[Tensor, State | None]:
        if not self.hidden:
            return z[..., 0], state
        parameters = self.parameters_of(context)
        parameters = parameters if copy is None else chosen(parameters, copy)
        values, state = self(parameters, z.unflatten(2, (parameters.shape[2], -1)), state)
        return values.flatten(2), state

    def draw_noise(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        z = torch.randn(*shape, self.noise, generator=generator, device=self.stretch.device)
        room = z * (1 - z.abs() / _FADED_AT).clamp_(0, _FADING_SHARE) / _FADING_SHARE
        return z + room * (torch.where(z < 0, self.stretch[0], self.stretch[1]) - 1)

    def draw_copies(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        return (self.copies * torch.rand(shape, generator=generator, device=self.stretch.device)).long()


class Rescaled(Equations):
    """A generator that, with ``rescale``, shifts and scales Eq. 7 by the context and adds a shared function of z."""

    def __init__(self, context: Context, never: bool, hidden: int, noise: int, recurrent: bool, rescale: bool) -> None:
        super().__init__(context, never, hidden, noise, recurrent)
        self.rescale = linear(context.each_width, 2, self.copies) if rescale else None
        if rescale:
            self.steps = nn.Parameter(torch.zeros(_KNOTS - 1))

    def parameters_of(self, context: Tensor) -> Tensor:
        """Compute the context's part in Eq. 5, followed by any shift and scale."""
        parameters = super().parameters_of(context)
        if self.rescale is None:
            return parameters
        return torch.cat([parameters, self.rescale(context).unflatten(-1, (self.copies, -1)).float()], -1)

    def forward(self, parameters: Tensor, z: Tensor, state: State | None) -> tuple[Tensor, State | None]:
        values, state = super().forward(parameters, z, state)
        if self.rescale is None:
            return values, state
        shift, scale = parameters[..., -2, None], softplus(parameters[..., -1, None] + SCALE_OFFSET)
        return shift + scale * values + self.shared(z[..., 0]), state

    def shared(self, z: Tensor) -> Tensor:
        """Apply the piecewise-linear function of z that all customers share. It can hold a rare, distant mode."""
        place = ((z + _REACH) * ((_KNOTS - 1) / (2 * _REACH))).clamp(0, _KNOTS - 1.001)
        knot = place.long()
        steps = _SHARED_GAIN * self.steps
        heights = steps.cumsum(0)
        return (heights - heights[_KNOTS // 2]).take(knot) + steps.take(knot) * (place - knot - 1)
