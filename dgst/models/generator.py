"""The adversarial models' generator, Eqs. 5 to 7, and their critic, Eq. 10."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu, softplus

from dgst.models.context import Context
from dgst.models.inputs import Inputs
from dgst.models.rpp import State
from dgst.models.service import Service

_REACH, _KNOTS = 4.0, 65
_PACE = 6.0  # makes the shared function learn faster than the rest, since only rare rows move its ends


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

    stretch: Tensor

    def __init__(
        self, context: Context, never: bool, *, hidden: int, noise: int, recurrent: bool, rescale: bool
    ) -> None:
        super().__init__(context, never)
        self.recurrent, self.noise = recurrent, noise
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
        """Standardised log durations for noise ``z`` of shape (steps, sequences, draws, noise)."""
        u = self.from_noise(z).add_(self.from_context(context)[:, :, None]).relu_()  # Eq. 5
        if self.rnn is not None:
            u, state = self.rnn(u.flatten(1, 2), state)  # Eq. 6
        values = self.out(u).view(z.shape[:-1]) + z @ self.out_noise  # Eq. 7, before its exp
        if self.rescale is not None:
            shift, scale = self.rescale(context).chunk(2, -1)
            values = shift + softplus(scale + 0.5) * values + self.shared(z[..., 0])
        return values, state

    def shared(self, z: Tensor) -> Tensor:
        place = ((z + _REACH) * ((_KNOTS - 1) / (2 * _REACH))).clamp(0, _KNOTS - 1.001)
        knot, heights = place.long(), (steps := _PACE * self.steps).cumsum(0)
        return (heights - heights[_KNOTS // 2])[knot] + steps[knot] * (place - knot - 1)

    def served(
        self, inputs: Inputs, context: Tensor, draws: int, generator: torch.Generator, state: State | None
    ) -> tuple[Tensor, State | None]:
        return self(context, self.draw_noise((*context.shape[:-1], draws), generator), state)

    def draw_noise(self, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
        z = torch.randn(*shape, self.noise, generator=generator, device=self.stretch.device)
        # The far tails are already those of all training rows together, so the stretch fades out towards them.
        room = z * (1 - z.abs() / 3).clamp_(0, 0.45) / 0.45
        return z + room * (torch.where(z < 0, self.stretch[0], self.stretch[1]) - 1)


class Critic(nn.Module):
    """f(s, h, x) of Eq. 10. It is feed-forward, because cuDNN has no double backward through an RNN."""

    def __init__(self, context: Context, hidden: int) -> None:
        super().__init__()
        self.context = nn.Sequential(context, nn.Linear(context.width, hidden))
        self.from_value = nn.Linear(1, hidden)
        self.middle = nn.Linear(hidden, hidden)
        self.out = nn.Linear(hidden, 1)

    def forward(self, values: Tensor, context: Tensor) -> Tensor:
        """Scores for ``values`` of shape (..., k), given the result of ``self.context``, shape (..., hidden)."""
        first = torch.relu(self.from_value(values[..., None]) + context[..., None, :])
        return self.out(silu(self.middle(first)))[..., 0]

    def penalty(self, values: Tensor, context: Tensor) -> Tensor:
        """The one-sided term of Eq. 10 at each of ``values``: max(0, |∂f/∂s| - 1)²."""
        values = values.detach().requires_grad_()
        (slope,) = torch.autograd.grad(self(values, context).sum(), values, create_graph=True)
        return torch.relu(slope.abs() - 1) ** 2
