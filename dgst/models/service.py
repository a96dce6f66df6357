"""What all service-time networks share: a context, and the chance of never being served."""

import torch
from torch import Tensor, nn

from dgst.models.context import Context
from dgst.models.inputs import Inputs
from dgst.models.laws import uniform
from dgst.models.rpp import State


class Service(nn.Module):
    """Inputs have shape (steps, sequences, ...). Durations are on the standardised log scale."""

    recurrent = False

    def __init__(self, context: Context, never: bool) -> None:
        super().__init__()
        self.context = context
        self.never = nn.Linear(context.width, 1) if never else None
        if self.never is not None:
            nn.init.constant_(self.never.bias, -2.0)

    def never_logit(self, context: Tensor) -> Tensor | None:
        return None if self.never is None else self.never(context)[..., 0]

    def served(
        self, inputs: Inputs, context: Tensor, draws: int, generator: torch.Generator, state: State | None
    ) -> tuple[Tensor, State | None]:
        """Draws of shape (steps, sequences, draws), given that the customer is served, and the next state."""
        raise NotImplementedError

    def sample(
        self, inputs: Inputs, draws: int, generator: torch.Generator, state: State | None = None
    ) -> tuple[Tensor, State | None]:
        """Like :meth:`served`, with ``inf`` for a customer who never is."""
        context = self.context(inputs)
        values, state = self.served(inputs, context, draws, generator, state)
        values = values.nan_to_num(nan=float("nan"))
        if (logit := self.never_logit(context)) is not None:
            values = values.masked_fill(uniform(logit, draws, generator) < logit.sigmoid()[..., None], torch.inf)
        return values, state
