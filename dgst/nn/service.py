"""All service-time networks share a context, and a chance of never being served."""

from abc import ABC, abstractmethod
from copy import deepcopy
from typing import Self

import torch
from torch import Tensor, nn

from dgst.nn.context import Context
from dgst.nn.ensemble import keep_only, linear
from dgst.nn.features.inputs import Inputs
from dgst.nn.laws import Invertible, uniform
from dgst.nn.marginal import Marginal, Sampled
from dgst.nn.rpp import State

_INITIAL_NEVER = -2.0  # a logit: about one in eight
_DRAWS = 128  # that stand for a distribution with no formula
KINDS: dict[str, type["Service"]] = {}


class Service(nn.Module, ABC):
    """The base class of service-time networks. A subclass writes ``served``, and names its ``kind``.

    A preset with that ``kind`` then trains it on CRPS, so its draws need gradients. It is built as
    ``cls(context, never)``. Opening a saved model needs the class to be defined, since a file names no code.

    Inputs have shape (steps, sequences, ...). Durations are on the standardised log scale.

    Args:
        context: Turns the inputs into one vector.
        never: Whether a customer may never be served.
    """

    kind: str  # its name in a saved model
    recurrent = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls

    def __init__(self, context: Context, never: bool) -> None:
        super().__init__()
        self.context = context
        self.copies = context.copies
        self.never = linear(context.each_width, 1, self.copies) if never else None
        if self.never is not None:
            nn.init.constant_(self.never.bias, _INITIAL_NEVER)

    def never_logits(self, context: Tensor) -> Tensor | None:
        """Return each copy's log odds of never being served, shape (steps, sequences, copies); None if everyone is."""
        return None if self.never is None else self.never(context).float()

    def never_chance(self, inputs: Inputs, context: Tensor) -> Tensor | None:
        """Return the chance of never being served, shape (steps, sequences): the copies' mean, or the ``copy``'s."""
        if (logits := self.never_logits(context)) is None:
            return None
        return (logits.gather(-1, inputs["copy"][..., None]) if "copy" in inputs else logits).sigmoid().mean(-1)

    @abstractmethod
    def served(
        self, inputs: Inputs, context: Tensor, draws: int, generator: torch.Generator, state: State | None
    ) -> tuple[Tensor, State | None]:
        """Draw a served customer's durations, shape (steps, sequences, draws), and return the next state too."""

    def sample(
        self, inputs: Inputs, draws: int, generator: torch.Generator, state: State | None = None
    ) -> tuple[Tensor, State | None]:
        """Draw durations as ``served`` does, with ``inf`` for a customer who is never served."""
        context = self.context(inputs)
        values, state = self.served(inputs, context, draws, generator, state)
        values = values.nan_to_num(nan=float("nan"))  # an overflow must not pass for never
        if (never := self.never_chance(inputs, context)) is not None:
            values = values.masked_fill(uniform(never, draws, generator) < never[..., None], torch.inf)
        return values, state

    @property
    def has_formula(self) -> bool:
        """Whether ``distribution`` is exact."""
        return False

    def distribution(self, inputs: Inputs, context: Tensor, generator: torch.Generator) -> Invertible:
        """Return a served customer's distribution. Draws stand for it, unless a subclass has a formula."""
        return Sampled(self.served(inputs, context, _DRAWS, generator, None)[0])

    def marginal(self, inputs: Inputs, generator: torch.Generator) -> Marginal:
        """Return each customer's distribution, which turns a standard normal number into a duration and back."""
        context = self.context(inputs)
        return Marginal(self.distribution(inputs, context, generator), self.never_chance(inputs, context))

    def only(self, copy: int, *, shared: bool = False) -> Self:
        """Return one copy of an ensemble as a network. If ``shared``, its gradients reach this one's weights."""
        if self.copies == 1:
            return self
        network = deepcopy(self, {id(weight): weight for weight in self.parameters() if shared})
        keep_only(network, copy, shared)
        network.context.keep_only(copy, shared)
        network.copies = 1
        return network
