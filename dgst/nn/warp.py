"""The generator of durations that are learned through the queue."""

import math

import torch
from torch import Tensor, nn

from dgst.nn.context import Context
from dgst.nn.features.inputs import Inputs
from dgst.nn.rpp import State
from dgst.nn.service import Service

LOG_EXPONENTIAL = (-0.5772, math.pi / 6**0.5)  # the mean and deviation of the logarithm of a unit exponential
_REACH, _PIECES = 3.5, 14  # Q is linear in so many pieces of z within this distance of zero, and goes on beyond
_SHAPE_GAIN, _SCALE_GAIN = 8.0, 0.6  # how fast Q and each customer's own scale learn, beside the shift


class Warp(Service):
    """A generator of shift(x) + scale(x) · Q(z), where z is standard normal and Q a rising function that all share.

    A queue shows little of any one customer, so this has few ways to overfit, and every weight has a pathwise gradient.
    It starts as one exponential distribution for all.
    """

    kind = "warp"
    first_steps: Tensor

    def __init__(self, context: Context, never: bool = False) -> None:
        super().__init__(context, never)
        self.head = nn.Linear(context.width, 2)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)
        self.stretches = nn.Parameter(torch.zeros(_PIECES + 1))  # logarithms: of each piece, and last of all
        center, scale = LOG_EXPONENTIAL
        heights = ((-torch.special.log_ndtr(-torch.linspace(-_REACH, _REACH, _PIECES + 1))).log() - center) / scale
        self.median = heights[_PIECES // 2].item()
        self.register_buffer("first_steps", heights.diff(), persistent=False)

    def shape(self, z: Tensor) -> Tensor:
        """Apply Q, the rising piecewise-linear function that all customers share, to the noise ``z``."""
        steps = self.first_steps * (_SHAPE_GAIN * (self.stretches[:-1] + self.stretches[-1])).exp()
        heights = steps.cumsum(0) - steps
        place = (z + _REACH) * (_PIECES / (2 * _REACH))
        piece = place.long().clamp(0, _PIECES - 1)
        return self.median - heights[_PIECES // 2] + heights.take(piece) + steps.take(piece) * (place - piece)

    def served(
        self, inputs: Inputs, context: Tensor, draws: int, generator: torch.Generator, state: State | None
    ) -> tuple[Tensor, State | None]:
        shift, log_scale = self.head(context).float().chunk(2, -1)
        z = torch.randn(*context.shape[:-1], draws, generator=generator, device=context.device)
        return shift + (_SCALE_GAIN * log_scale).clamp(-3, 1).exp() * self.shape(z), None
