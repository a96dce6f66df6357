"""Near copies: the part of the recurrent generator that works on durations, and not on their noise."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from dgst.nn.features.features import Features
from dgst.nn.features.inputs import Inputs
from dgst.nn.recurrence import earlier, recurrence

_FIRST_OPENNESS, _FIRST_SPREAD = 2.0, 2.0  # the mean and deviation of log s before training
_GAIN = 2.0
_REACH = 0.5  # in deviations of log durations: two draws further apart soon stop being copied, whatever the weights
_STEPS = (0.004, 0.015, 0.05, 0.2)  # in log durations, that the critic tells apart
_LEAST_STEP = 1e-4
REMEMBERED = 4  # of a key's last customer: its own draw, its duration, its pile, and the key's mood


class Copier(nn.Module):
    """Moves a customer's duration x towards that of the last customer with one of its keys:

        x ← s · x + (1 − s) · last

    For most customers s is exactly 1, and for a near copy it is close to 0. A small network gives log s from the gaps,
    from how close the two draws were anyway, and from noise, part of which lasts and so makes runs of copies. Only
    draws that are close and in the same pile, or in none, are moved. That leaves each distribution nearly as it was.
    """

    def __init__(self, features: Features, hidden: int) -> None:
        super().__init__()
        assert features.rules.copied is not None
        self.key, self.scale = features.rules.copied, features.scale
        self.units = nn.Linear(2 * (1 + len(features.keyed)) + 5, hidden)
        self.out = nn.Linear(hidden, 1)
        self.spread = nn.Parameter(torch.tensor(_FIRST_SPREAD / _GAIN))
        self.lasting = nn.Parameter(torch.zeros(()))
        with torch.no_grad():
            self.out.weight.mul_(0.1)
            self.out.bias.fill_(_FIRST_OPENNESS / _GAIN)

    def forward(
        self, values: Tensor, piles: Tensor, inputs: Inputs, generator: torch.Generator, start: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The durations after copying, and what is remembered of each customer, shape (steps, sequences, REMEMBERED).

        Args:
            values, piles: Shape (steps, sequences): standardised log durations, and the pile of each or 0.
            inputs: ``gaps`` and ``back``.
            start: Shaped as what is remembered. Where ``back`` is 0, that of the key's last customer, or NaN.
        """
        back, gaps = inputs["back"][..., self.key], inputs["gaps"].log().clamp(-9, 9) / 3
        start = values.new_full((*values.shape, REMEMBERED), torch.nan) if start is None else start
        own, piles = values.nan_to_num(posinf=0), piles.float().masked_fill(values.isinf(), torch.nan)
        last_own, last_point_mass = (
            torch.where(back > 0, earlier(each, back), start[..., place]) for each, place in ((own, 0), (piles, 2))
        )
        distance = (own - last_own.nan_to_num()).abs()

        def followed(keep: Tensor, fresh: Tensor, place: int) -> Tensor:
            return recurrence(keep[..., None], fresh[..., None], back, start[..., place, None].nan_to_num())[..., 0]

        z = torch.randn(2, *values.shape, generator=generator, device=values.device)
        keep = (_GAIN * self.lasting).sigmoid().expand_as(own)
        mood = followed(keep, (1 - keep * keep).sqrt() * z[0], 3)
        seen = torch.stack([own, distance.clamp(max=2), (distance + 0.01).log() / 2, (piles > 0).float(), z[1]], -1)
        is_same_customer = (gaps == gaps[..., self.key, None]).float()  # whether it shares each other key too
        units = self.units(torch.cat([gaps, is_same_customer, seen], -1)).relu()
        log_share = _GAIN * (self.out(units)[..., 0] + self.spread * mood) + 4 * softplus(distance / _REACH - 2)
        share = log_share.clamp(-12, 0).exp().masked_fill(last_point_mass != piles, 1)
        copied = followed(1 - share, share * own, 1)
        return torch.where(values.isinf(), values, copied), torch.stack([own, copied, piles, mood], -1)

    def view(self, values: Tensor, inputs: Inputs) -> Tensor:
        """What the critic sees of copies: how near each is to the last, whether that was a copy too, and of what."""
        back = inputs["back"][..., self.key]
        steps = self.scale * (values - earlier(values, back)).abs() + _LEAST_STEP
        near = torch.stack([(1.5 * (math.log(step) - steps.log())).sigmoid() for step in _STEPS], -1)
        near = near * ((back > 0) & ~inputs["open"] & ~earlier(inputs["open"], back))[..., None]
        copy = near[..., 1] + near[..., 2]
        return torch.cat([2 * near, torch.stack([copy * earlier(copy, back) / 2, copy * values.tanh() / 2], -1)], -1)


COPY_VIEW = len(_STEPS) + 2
