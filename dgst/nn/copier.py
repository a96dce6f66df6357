"""The copier makes near copies. It is the part of the recurrent generator that works on durations, not on noise."""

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
REMEMBERED = 4  # of a key's last customer: its own draw, its duration, its point mass, and the key's lasting noise
_DRAW, _DURATION, _POINT_MASS, _LASTING_NOISE = range(REMEMBERED)


class Copier(nn.Module):
    """Moves a customer's duration x towards that of the last customer with one of its keys:

        x ← s · x + (1 − s) · last

    For most customers s is exactly 1, and for a near copy it is close to 0. A small network gives log s from the gaps,
    from how close the two draws were anyway, and from noise, part of which lasts and so makes runs of copies. Only
    draws that are close and in the same point mass, or in none, are moved, so each distribution hardly changes.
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
        self,
        values: Tensor,
        point_masses: Tensor,
        inputs: Inputs,
        generator: torch.Generator,
        start: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the durations after copying, and each customer's memory, shape (steps, sequences, REMEMBERED).

        Args:
            values, point_masses: Shape (steps, sequences): standardised log durations, and each one's point mass or 0.
            inputs: ``gaps`` and ``back``.
            start: Shaped as the memory. Where ``back`` is 0, that of the key's last customer, or NaN.
        """
        back = inputs["back"][..., self.key]
        gaps = inputs["gaps"].log().clamp(-9, 9) / 3
        start = values.new_full((*values.shape, REMEMBERED), torch.nan) if start is None else start
        drawn = values.nan_to_num(posinf=0)
        point_masses = point_masses.float().masked_fill(values.isinf(), torch.nan)
        last_drawn = torch.where(back > 0, earlier(drawn, back), start[..., _DRAW])
        last_point_mass = torch.where(back > 0, earlier(point_masses, back), start[..., _POINT_MASS])
        distance = (drawn - last_drawn.nan_to_num()).abs()

        def followed(keep: Tensor, fresh: Tensor, place: int) -> Tensor:
            return recurrence(keep[..., None], fresh[..., None], back, start[..., place, None].nan_to_num())[..., 0]

        z = torch.randn(2, *values.shape, generator=generator, device=values.device)
        keep = (_GAIN * self.lasting).sigmoid().expand_as(drawn)
        lasting_noise = followed(keep, (1 - keep * keep).sqrt() * z[0], _LASTING_NOISE)
        of_draw = [drawn, distance.clamp(max=2), (distance + 0.01).log() / 2, (point_masses > 0).float(), z[1]]
        is_same_customer = (gaps == gaps[..., self.key, None]).float()  # whether it shares each other key too
        units = self.units(torch.cat([gaps, is_same_customer, torch.stack(of_draw, -1)], -1)).relu()
        log_share = _GAIN * (self.out(units)[..., 0] + self.spread * lasting_noise)
        log_share = log_share + 4 * softplus(distance / _REACH - 2)
        share = log_share.clamp(-12, 0).exp().masked_fill(last_point_mass != point_masses, 1)
        copied = followed(1 - share, share * drawn, _DURATION)
        memory = torch.stack([drawn, copied, point_masses, lasting_noise], -1)
        return torch.where(values.isinf(), values, copied), memory

    def view(self, values: Tensor, inputs: Inputs) -> Tensor:
        """Return the critic's view: how near a duration is to the last, whether that was a copy too, and of what."""
        back = inputs["back"][..., self.key]
        steps = self.scale * (values - earlier(values, back)).abs() + _LEAST_STEP
        near = torch.stack([(1.5 * (math.log(step) - steps.log())).sigmoid() for step in _STEPS], -1)
        near = near * ((back > 0) & ~inputs["open"] & ~earlier(inputs["open"], back))[..., None]
        copy = near[..., 1] + near[..., 2]
        return torch.cat([2 * near, torch.stack([copy * earlier(copy, back) / 2, copy * values.tanh() / 2], -1)], -1)


COPY_VIEW = len(_STEPS) + 2
