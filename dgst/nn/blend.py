"""A blend makes one service-time network of several: each draw comes from one of them."""

from collections.abc import Iterator, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from dgst.nn.features.inputs import Inputs
from dgst.nn.laws import uniform
from dgst.nn.rpp import State
from dgst.nn.service import Service

States = list[State | None]


class Blend(nn.Module):
    """A weighted mixture of ``Service`` networks. ``blend[0]`` is the first; most models have no other.

    Args:
        members: The networks.
        weights: How often each is drawn from; alike by default.
    """

    weights: Tensor
    has_formula = False

    def __init__(self, members: Sequence[Service], weights: Sequence[float] | None = None) -> None:
        super().__init__()
        weights = [1.0] * len(members) if weights is None else weights
        self.members = nn.ModuleList(members)
        self.recurrent = any(member.recurrent for member in members)
        self.register_buffer("weights", torch.tensor(weights) / (sum(weights) or 1))

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, place: int) -> Service:
        return cast(Service, self.members[place])

    def __iter__(self) -> Iterator[Service]:
        return cast(Iterator[Service], iter(self.members))

    def pick(self, level: Tensor) -> Tensor:
        """Return the index of the member that each uniform number chooses."""
        return torch.searchsorted(self.weights.cumsum(0)[:-1], level)

    def copies(self) -> tuple[list[Service], list[float]]:
        """Return every copy of every member as a network of its own, and how often each is drawn from.

        They share this blend's weights, so their gradients reach it.
        """
        networks = [member.only(copy, shared=True) for member in self for copy in range(member.copies)]
        weights = zip(self, self.weights.tolist(), strict=True)
        return networks, [weight / member.copies for member, weight in weights for _ in range(member.copies)]

    def sample(
        self, inputs: Inputs, draws: int, generator: torch.Generator, state: States | None = None
    ) -> tuple[Tensor, States]:
        """Draw standardised log durations, shape (steps, sequences, draws), and return each member's next state too."""
        states = state or [None] * len(self)
        results = [
            member.sample(inputs, draws, generator, member_state)
            for member, member_state in zip(self, states, strict=True)
        ]
        values = results[0][0]
        if len(results) > 1:
            picked = self.pick(uniform(values[..., 0], draws, generator))
            values = torch.stack([drawn for drawn, _ in results]).gather(0, picked[None])[0]
        return values, [member_state for _, member_state in results]
