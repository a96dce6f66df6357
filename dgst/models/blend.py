"""Several service-time networks as one: each draw comes from one of them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dgst.models.inputs import Inputs
from dgst.models.laws import uniform
from dgst.models.service import Service


class Blend(nn.Module):
    """Every model has one. Most have a single member."""

    weights: Tensor

    def __init__(self, members: Sequence[Service], weights: Sequence[float]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)
        self.recurrent = any(member.recurrent for member in members)
        self.register_buffer("weights", torch.tensor(weights) / sum(weights))

    def sample(self, inputs: Inputs, draws: int, generator: torch.Generator, state: Any = None) -> tuple[Tensor, Any]:
        """Standardised log durations of shape (steps, sequences, draws), and each member's next state."""
        members: Any = self.members
        states = state or [None] * len(members)
        results = [member.sample(inputs, draws, generator, each) for member, each in zip(members, states, strict=True)]
        values = results[0][0]
        if len(results) > 1:
            pick = torch.searchsorted(self.weights.cumsum(0)[:-1], uniform(values[..., 0], draws, generator))
            values = torch.stack([each for each, _ in results]).gather(0, pick[None])[0]
        return values, [each for _, each in results]
