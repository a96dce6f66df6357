"""The adversarial models' generator, Eqs. 5 to 7."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from dgst.features.inputs import Inputs
from dgst.nn.context import Context
from dgst.nn.rpp import State
from dgst.nn.service import Service

SCALE_OFFSET = 0.5  # so that the scale starts near 1
_REACH, _KNOTS = 4.0, 65  # the shared function of z has this many knots, within this distance of zero
_SHARED_GAIN = 6.0  # makes that function learn faster than the rest, since only rare rows move its ends
# The far tails are already those of all training rows together, so the stretch of z fades out towards them.
_FADED_AT = 3.0
_FADING_SHARE = 0.45  # the outer part of that range, over which it fades


class Generator(Service):
    """Φ(z, h, x). RAS, AS, RATE and ATE differ in ``recurrent`` and in whether ``context`` sees the arrival state.

    Args:
        context: Gives (h, x), or a deeper encoding of them.
        never: Whether a customer may never be served.
        hidden: D, the size of u and of the generator's own state.
        noise: The size of z.
        recurrent: Whether to apply Eq. 6.
        rescale: Whether to add what the paper does not have: a shift and a scale straight from the context, and a
            piecewise-linear function of z that all customers share, which can hold a rare and distant mode.
    """

    kind = "adversarial"
    stretch: Tensor

    def __init__(
        self, context: Context, never: bool, *, hidden: int, noise: int, recurrent: bool, rescale: bool
    ) -> None:
        super().__init__(context, never)
        self.recurrent = recurrent
        self.noise = noise
        self.from_context = nn.Linear(context.width, hidden)
        self.from_noise = nn.Linear(noise, hidden, bias=False)
        self.rnn = nn.LSTM(hidden, hidden) if recurrent else None
        self.out = nn.Linear(hidden, 1)
        self.out_noise = nn.Parameter(torch.eye(noise)[0] / 2)
        self.rescale = nn.Linear(context.width, 2) if rescale else None
        # How much wider than in training z is drawn, below and above zero.
        self.register_buffer("stretch", torch.ones(2))
        if rescale:
            self.steps = nn.Parameter(torch.zeros(_KNOTS - 1))

    def forward(self, context: Tensor, z: Tensor, state: State | None) -> tuple[Tensor, State | None]:
        """Standardised log durations of shape (steps, sequences, draws), and the next state.

        Args:
            context: Shape (steps, sequences, width), from ``self.context``.
            z: Shape (steps, sequences, draws, noise).
            state: Of Eq. 6, with one for each sequence and draw; None starts from zero.
        """
        u = self.from_noise(z).add_(self.from_context(context)[:, :, None]).relu_()  # Eq. 5
        if self.rnn is not None:
            u, state = self.rnn(u.flatten(1, 2), state)  # Eq. 6
        values = self.out(u).view(z.shape[:-1]) + z @ self.out_noise  # Eq. 7, before its exp
        if self.rescale is not None:
            shift, scale = self.rescale(context).chunk(2, -1)
            values = shift + softplus(scale + SCALE_OFFSET) * values + self.shared(z[..., 0])
        return values, state

    def shared(self, z: Tensor) -> Tensor:
        """The piecewise-linear function of z that is the same for all customers."""
        place = ((z + _REACH) * ((_KNOTS - 1) / (2 * _REACH))).clamp(0, _KNOTS - 1.001)
        knot = place.long()
        steps = _SHARED_GAIN * self.steps
        heights = steps.cumsum(0)
        return (heights - heights[_KNOTS // 2])[knot] + steps[knot] * (place - knot - 1)

    def served(
        self, inputs: Inputs, context: Tensor, draws: int, generator: torch.Generator, state: State | None
    ) -> tuple[Tensor, State | None]:
        return self(context, self.draw_noise((*context.shape[:-1], draws), generator), state)

    def draw_noise(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        z = torch.randn(*shape, self.noise, generator=generator, device=self.stretch.device)
        room = z * (1 - z.abs() / _FADED_AT).clamp_(0, _FADING_SHARE) / _FADING_SHARE
        return z + room * (torch.where(z < 0, self.stretch[0], self.stretch[1]) - 1)
