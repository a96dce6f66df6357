"""What all service-time networks share: a context, and the chance of never being served."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from dgst.features.inputs import Inputs
from dgst.nn.context import Context
from dgst.nn.laws import uniform
from dgst.nn.rpp import State

_INITIAL_NEVER = -2.0  # a logit: about one in eight


class Service(nn.Module, ABC):
    """The contract of a service-time network: a subclass writes :meth:`served`.

    Inputs have shape (steps, sequences, ...). Durations are on the standardised log scale.

    Args:
        context: Turns the inputs into one vector.
        never: Whether a customer may never be served.
    """

    kind: str  # its name in a saved model
    recurrent = False

    def __init__(self, context: Context, never: bool) -> None:
        super().__init__()
        self.context = context
        self.never = nn.Linear(context.width, 1) if never else None
        if self.never is not None:
            nn.init.constant_(self.never.bias, _INITIAL_NEVER)

    def never_logit(self, context: Tensor) -> Tensor | None:
        """The log odds of never being served, shape (steps, sequences); None if everyone is."""
        return None if self.never is None else self.never(context)[..., 0]

    @abstractmethod
    def served(
        self, inputs: Inputs, context: Tensor, draws: int, generator: torch.Generator, state: State | None
    ) -> tuple[Tensor, State | None]:
        """Draws of shape (steps, sequences, draws), given that the customer is served, and the next state."""

    def sample(
        self, inputs: Inputs, draws: int, generator: torch.Generator, state: State | None = None
    ) -> tuple[Tensor, State | None]:
        """Like :meth:`served`, with ``inf`` for a customer who never is."""
        context = self.context(inputs)
        values, state = self.served(inputs, context, draws, generator, state)
        values = values.nan_to_num(nan=float("nan"))  # an overflow must not pass for never
        if (logit := self.never_logit(context)) is not None:
            values = values.masked_fill(uniform(logit, draws, generator) < logit.sigmoid()[..., None], torch.inf)
        return values, state
