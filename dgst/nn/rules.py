"""The hard rules of durations, as a map from what a network draws to what really happens.

A network draws a *free* duration, from smooth modes and from one very narrow mode for each point mass. It counts in
operational time, and may lie beyond the limit. The map turns it into real time, rounds some, and cuts it at the limit.
Both kinds are standardised logarithms.
"""

import math

import torch
from torch import Tensor, nn

from dgst.nn.features.features import Features
from dgst.nn.features.inputs import Inputs
from dgst.nn.laws import Invertible, NormalMixture

_NARROW = 1e-4  # the deviation of a point mass's mode
_WITHIN = 6 * _NARROW  # a free duration so near a point mass belongs to it
_NOWHERE = 30.0  # where a point mass lies for a customer who has none, and minus its logit
_PAST_SHORTEST = 0.05  # of the shortest duration: enough operational time to get through hours in which nobody leaves


class Ruling(nn.Module):
    """The map between free and real durations. It has no weights. Values have the shape (steps, sequences, any)."""

    offsets: Tensor
    odds: Tensor
    real_times: Tensor
    operational_times: Tensor

    def __init__(self, features: Features) -> None:
        super().__init__()
        rules = features.rules
        self.center, self.scale = features.center, features.scale
        self.shortest = features.bounds[0]
        self.n_point_masses = len(rules.piles)
        self.has_limit = rules.limit is not None
        self.heaps = rules.heaps
        self.has_clock = rules.departure_pace is not None
        profile = rules.departure_clock
        free = max(1 - sum(point_mass.share for point_mass in rules.piles), 1e-3)
        arrays = {
            "offsets": rules.limit.offsets if rules.limit else [],
            "odds": [math.log(point_mass.share / free) for point_mass in rules.piles],
            "real_times": profile.real_times,
            "operational_times": profile.operational_times,
        }
        for name, array in arrays.items():
            self.register_buffer(name, torch.tensor(array, dtype=torch.float64), persistent=False)

    def _standardised(self, durations: Tensor) -> Tensor:
        return ((durations.log() - self.center) / self.scale).float()

    def _converted(self, values: Tensor, inputs: Inputs, source: Tensor, target: Tensor) -> Tensor:
        """Convert durations from one clock to the other, counting from each customer's arrival."""
        if not self.has_clock:
            return values
        phase = inputs["phase"][..., None]
        start = _interpolated(phase, self.real_times, source)
        length = (self.center + self.scale * values.double().clamp(-_NOWHERE, _NOWHERE)).exp().clamp(max=1e12)
        end = start + length
        weeks = (end / source[-1]).floor()
        passed = weeks * target[-1] + _interpolated(end - weeks * source[-1], source, target)
        passed = passed - _interpolated(phase, self.real_times, target)
        return torch.where(values.isfinite(), self._standardised(torch.maximum(passed, 1e-6 * length)), values)

    def _freed(self, values: Tensor, inputs: Inputs) -> Tensor:
        return self._converted(values, inputs, self.real_times, self.operational_times)

    def _places(self, inputs: Inputs) -> Tensor:
        """Return each point mass's real duration, or for the limit its lower edge: (steps, sequences, point masses)."""
        lengths = inputs["piles"]
        if self.has_limit:
            lengths = torch.cat([inputs["edge"][..., None], lengths[..., 1:]], -1)
        return self._standardised(lengths).nan_to_num(_NOWHERE)

    def with_point_masses(self, mixtures: NormalMixture, inputs: Inputs) -> NormalMixture:
        """Return ``mixtures``, of shape (steps, sequences, copies), with their last modes at the point masses."""
        if not self.n_point_masses:
            return mixtures
        smooth = mixtures.mean.shape[-1] - self.n_point_masses
        places = self._places(inputs)
        odds = (self.odds.float() + math.log(smooth)).masked_fill(places == _NOWHERE, -_NOWHERE)
        means = self._freed(places, inputs)
        if self.has_limit:  # its mode lies just beyond it
            means = torch.cat([means[..., :1] + 2 * _WITHIN, means[..., 1:]], -1)
        return mixtures.with_last(odds[..., None, :], means[..., None, :], _NARROW)

    def point_mass_of(self, values: Tensor, inputs: Inputs) -> Tensor:
        """Return the length of the point mass that each real duration belongs to, or 0."""
        lengths = torch.zeros_like(values, dtype=torch.float64)
        places = self._places(inputs) if self.n_point_masses else values
        for index in reversed(range(self.n_point_masses)):
            beyond = values - places[..., index, None]
            is_held = beyond >= -_WITHIN if self.has_limit and not index else beyond.abs() <= _WITHIN
            lengths = torch.where(is_held & values.isfinite(), inputs["piles"][..., index, None].nan_to_num(), lengths)
        return lengths

    def free(self, values: Tensor, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """Return the free durations of real ones, and whether each met its limit and so is known only to be longer."""
        if not self.has_limit:
            return self._freed(values, inputs), torch.zeros_like(values, dtype=torch.bool)
        edge = self._places(inputs)[..., :1]
        return self._freed(torch.minimum(values, edge), inputs), values >= edge - _WITHIN

    def real(self, values: Tensor, inputs: Inputs, chance: Tensor, shift: Tensor | float = 0.0) -> Tensor:
        """Return the real durations that free ones become under the rules.

        Args:
            chance: Uniform numbers, which say where in the point mass at a limit each would end.
            shift: Is added to those that are in no point mass.
        """
        shifted = values + shift
        if self.has_clock and not self.training:  # a loss must see how far too short a draw is
            shifted = torch.maximum(shifted, self._least(values, inputs))
        real = self._converted(shifted, inputs, self.operational_times, self.real_times)
        real = self._heaped(real) if self.heaps else real
        if not self.n_point_masses:
            return real
        places = self._places(inputs)
        free_places = self._freed(places, inputs)
        for index in range(self.has_limit, self.n_point_masses):
            is_held = (values - free_places[..., index, None]).abs() <= _WITHIN
            real = torch.where(is_held, places[..., index, None], real)
        if not self.has_limit:
            return real
        meets = (values >= free_places[..., :1]) | (real >= places[..., :1])
        return torch.where(meets, self._at_limit(inputs, chance), real)

    def _least(self, like: Tensor, inputs: Inputs) -> Tensor:
        """Return the least free duration, which is no shorter than any draw may be and ends when people do leave."""
        shortest = torch.full_like(like[..., :1], self.shortest)
        extra = self.scale * shortest + math.log(_PAST_SHORTEST)
        return torch.logaddexp(self.scale * self._freed(shortest, inputs), extra) / self.scale

    def _heaped(self, values: Tensor) -> Tensor:
        """Round the durations that are near a round one, and spread the others out to fill the room."""
        lengths = (self.center + self.scale * values.double().clamp(-_NOWHERE, _NOWHERE)).exp()
        for step, share in self.heaps:
            nearest = (lengths / step).round() * step
            off = lengths - nearest
            heaped = nearest + off.sign() * (off.abs() - share * step / 2).clamp(min=0) / max(1 - share, 1e-9)
            lengths = torch.where(nearest > 0, heaped, lengths)
        return self._standardised(lengths)

    def _at_limit(self, inputs: Inputs, chance: Tensor) -> Tensor:
        limit, edge = inputs["piles"][..., :1], inputs["edge"][..., None]
        offset = self.offsets[(chance * len(self.offsets)).long().clamp(max=len(self.offsets) - 1)]
        # A short limit has less room before it.
        room = ((edge - limit) / self.offsets[0].clamp(max=-1e-300)).clamp(0, 1)
        return self._standardised(limit + torch.where(offset < 0, room * offset, offset)).nan_to_num(_NOWHERE)

    def levels(self, law: Invertible, values: Tensor, inputs: Inputs, shift: float) -> tuple[Tensor, Tensor]:
        """Return the levels of the free ``law`` between which each real duration lies, shape (steps, sequences).

        They differ for one in a point mass, which has a whole range of levels to itself.
        """
        free, meets = (part[..., 0] for part in self.free(values[..., None], inputs))
        free = torch.where(self.point_mass_of(values[..., None], inputs)[..., 0] > 0, free, free - shift)
        return law.cdf(free - _WITHIN), law.cdf(free + _WITHIN).masked_fill(meets, 1)


def _interpolated(values: Tensor, source: Tensor, target: Tensor) -> Tensor:
    above = torch.searchsorted(source, values.detach().contiguous()).clamp(1, len(source) - 1)
    along = (values - source[above - 1]) / (source[above] - source[above - 1])
    return torch.lerp(target[above - 1], target[above], along)
