"""The distribution of the next arrival's mark, given the arrival state and the gap before it."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from dgst.nn.features.inputs import Inputs
from dgst.nn.features.marks import CLASSES, RECENT

WIDEST_LOGIT = 20.0
_FIRST_FRESH = 4.0  # a logit, at which three in four marks are fresh
_STATE_GAIN = 5.0  # h starts small, and with ordinary first weights the head would take long to notice it


class MarkLaw(NamedTuple):
    """The law of a mark, which is fresh, or copies a recent customer's first few covariates and has the rest fresh.

    A fresh value has its chance in the population, times exp(``tilt``) of its class. Copying serves any number of
    users, and the tilt a few types. A mark can also avoid the recent ones, as a car that is plugged in cannot come
    again. All three arguments are logits.

    Attributes:
        source: Shape (..., 2 + RECENT): fresh, fresh and unlike the recent ones, or a copy of each of those.
        depth: Shape (..., 2, covariates): how many are copied, from the last customer and from an earlier one.
        tilt: Shape (..., covariates, CLASSES).
    """

    source: Tensor
    depth: Tensor
    tilt: Tensor

    def log_prob(self, marks: Inputs) -> Tensor:
        """Return the log chance of the marks that ``Inputs`` describes, from ``depths`` to ``unlike_chance``."""
        own_tilt = self.tilt.gather(-1, marks["classes"].long()[..., None])[..., 0]
        fresh = marks["fresh_chance"] + own_tilt - (marks["shares"] * self.tilt.exp()).sum(-1).log()
        # The chance of the covariates from each one on, if they are fresh. The last entry is that of none.
        rest = nn.functional.pad(fresh.double().flip(-1).cumsum(-1).flip(-1), (0, 1)).exp()
        up_to = nn.functional.pad((self.depth.softmax(-1) * rest[..., None, 1:]).cumsum(-1), (1, 0))
        depths = marks["depths"].long()
        shared = depths.clamp(min=0)
        given = [
            rest[..., :1],
            rest[..., 1:2] * marks["unlike_chance"][..., None],
            up_to[..., 0, :].gather(-1, shared[..., :1]),
            up_to[..., 1, :].gather(-1, shared[..., 1:]),
        ]
        source = self.source.masked_fill(nn.functional.pad(depths < 0, (2, 0)), -torch.inf).softmax(-1)
        return (source * torch.cat(given, -1)).sum(-1).log()


class MarkHead(nn.Module):
    """A small network that gives the next mark's ``MarkLaw`` from the arrival state h and the next gap."""

    def __init__(self, state_size: int, gap_size: int, covariates: int, hidden: int) -> None:
        super().__init__()
        self.sizes = [2 + RECENT, 2 * covariates, covariates * CLASSES]
        self.first = nn.Linear(state_size + gap_size, hidden)
        self.out = nn.Linear(hidden, sum(self.sizes))
        with torch.no_grad():
            self.first.weight[:, state_size:].normal_()  # the gap is few of the inputs, and tells much
            self.first.weight[:, :state_size] *= _STATE_GAIN
            self.out.weight.mul_(0.1)
            self.out.bias.zero_()
            self.out.bias[0] = _FIRST_FRESH

    def logits(self, hidden: Tensor, gap: Tensor) -> Tensor:
        """Return the logits of the law's three parts side by side, bounded so that their exponentials are finite."""
        return self.out(self.first(torch.cat([hidden, gap], -1)).relu_()).float().clamp(-WIDEST_LOGIT, WIDEST_LOGIT)

    def forward(self, hidden: Tensor, gap: Tensor) -> MarkLaw:
        source, depth, tilt = self.logits(hidden, gap).split(self.sizes, -1)
        return MarkLaw(source, depth.unflatten(-1, (2, -1)), tilt.unflatten(-1, (-1, CLASSES)))
