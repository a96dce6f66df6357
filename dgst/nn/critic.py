"""The critic that the generator plays against, Eq. 10."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from dgst.nn.context import Context
from dgst.nn.features.inputs import Inputs

_REACH = 4.0  # standard deviations, beyond which the outermost pieces go on
_CHANNELS = 24
_INITIAL_PULL = 2.0


def gradient_penalty(size: Tensor, steepness: float) -> Tensor:
    """Return the one-sided penalty of Eq. 10, max(0, size − 1)², plus ``steepness`` × size², for slopes of a size."""
    return torch.relu(size - 1) ** 2 + steepness * size**2


class Critic(nn.Module):
    """The critic f(s, h, x) of Eq. 10. It is feed-forward, because cuDNN has no double backward through an RNN.

    Args:
        context: Gives (h, x). The critic has its own.
        hidden: The size of its layers.
    """

    def __init__(self, context: Context, hidden: int) -> None:
        super().__init__()
        self.context = nn.Sequential(context, nn.Linear(context.width, hidden))
        self.from_value = nn.Linear(1, hidden)
        self.middle = nn.Linear(hidden, hidden)
        self.out = nn.Linear(hidden, 1)

    def condition(self, inputs: Inputs, centre: Tensor) -> Tensor:
        """Encode each customer for scoring. ``centre``, shape (..., 1), is the generator's draw for z = 0."""
        return self.context(inputs)

    def steepness(self, context: Tensor) -> Tensor | float:
        """Return the mean square of each customer's slopes, or 0 if this critic does not have them to hand."""
        return 0.0

    def forward(self, values: Tensor, context: Tensor) -> Tensor:
        """Score ``values`` of shape (..., k), given the result of ``condition``."""
        first = torch.relu(self.from_value(values[..., None]) + context[..., None, :])
        return self.out(silu(self.middle(first)))[..., 0]

    def slope(self, values: Tensor, context: Tensor) -> Tensor:
        """Compute ∂f/∂s at each of ``values``, such that it has a gradient itself."""
        values = values.detach().requires_grad_()
        return torch.autograd.grad(self(values, context).sum(), values, create_graph=True)[0]

    def penalty(self, values: Tensor, context: Tensor, steepness: float = 0.0) -> Tensor:
        """Compute the ``gradient_penalty`` of the slope at each of ``values``."""
        return gradient_penalty(self.slope(values, context).abs(), steepness)


class SlopeCritic(Critic):
    """A critic that is piecewise linear in the duration s. The context gives the slope of each piece.

    The best critic's slope is the sign of the gap between two distribution functions. Here that is one layer away from
    the context, where an ordinary network must first learn to multiply s by it.

    The pieces count from the generator's centre for that customer, and the slopes see how far that lies from a centre
    that the critic learns. Without this the critic must track the generator's every move. It then lags, and the
    generator takes its spread from the covariates in place of the noise.

    Args:
        knots: The number of pieces.
        window: With more than 1, a causal convolution over so many consecutive customers is added, which can tell
            whether durations depend on those before them. It too has a double backward.
    """

    def __init__(self, context: Context, knots: int, window: int = 1) -> None:
        nn.Module.__init__(self)
        self.knots = knots
        self.window = window
        self.piece = 2 * _REACH / knots
        self.context = nn.Sequential(context, nn.Linear(context.width, 1 + knots + (_CHANNELS if window > 1 else 0)))
        self.pull = nn.Parameter(torch.full((knots,), _INITIAL_PULL))
        if window > 1:
            self.from_value = nn.Linear(1, _CHANNELS)
            self.middle = nn.Linear(window * _CHANNELS, _CHANNELS)
            self.out = nn.Linear(_CHANNELS, 1)

    def condition(self, inputs: Inputs, centre: Tensor) -> Tensor:
        """Return each customer's slopes, then the convolution's inputs, then ``centre``."""
        encoded = self.context(inputs).float()
        slopes = encoded[..., : self.knots] + self.pull * (encoded[..., -1:] - centre)
        return torch.cat([slopes, encoded[..., self.knots : -1], centre], -1)

    def steepness(self, context: Tensor) -> Tensor:
        return context[..., : self.knots].square().mean(-1)

    def _pieces(self, values: Tensor) -> Tensor:
        return ((values.detach() + _REACH) / self.piece).long().clamp(0, self.knots - 1)

    def forward(self, values: Tensor, context: Tensor) -> Tensor:
        """Score ``values`` of shape (steps, sequences, k), given the result of ``condition``."""
        slopes = context[..., : self.knots]
        values = values - context[..., -1:].detach()
        piece = self._pieces(values)
        heights = slopes.cumsum(-1) * self.piece  # at the end of each piece
        heights = heights - heights[..., self.knots // 2, None]
        scores = heights.gather(-1, piece) + slopes.gather(-1, piece) * (values + _REACH - (piece + 1) * self.piece)
        if self.window == 1:
            return scores
        first = torch.relu(self.from_value(values[..., None]) + context[..., None, self.knots : -1])
        earlier = torch.cat([first.new_zeros(self.window - 1, *first.shape[1:]), first])
        windows = torch.cat([earlier[lag : lag + len(first)] for lag in range(self.window)], -1)
        return scores + self.out(silu(self.middle(windows)))[..., 0]

    def slope(self, values: Tensor, context: Tensor) -> Tensor:
        if self.window > 1:
            return super().slope(values, context)
        return context.gather(-1, self._pieces(values - context[..., -1:]))
