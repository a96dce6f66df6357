"""The critic that the generator plays against, Eq. 10."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from dgst.nn.context import Context


class Critic(nn.Module):
    """f(s, h, x) of Eq. 10. It is feed-forward, because cuDNN has no double backward through an RNN.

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

    def forward(self, values: Tensor, context: Tensor) -> Tensor:
        """Scores for ``values`` of shape (..., k), given the result of ``self.context``, shape (..., hidden)."""
        first = torch.relu(self.from_value(values[..., None]) + context[..., None, :])
        return self.out(silu(self.middle(first)))[..., 0]

    def penalty(self, values: Tensor, context: Tensor) -> Tensor:
        """The one-sided term of Eq. 10 at each of ``values``: max(0, |∂f/∂s| - 1)²."""
        values = values.detach().requires_grad_()
        (slope,) = torch.autograd.grad(self(values, context).sum(), values, create_graph=True)
        return torch.relu(slope.abs() - 1) ** 2
