"""Each customer gets a mixture of normals, some of which count from recent durations of like customers."""

import torch
from torch import Tensor, nn

from dgst.nn.ensemble import Layer, linear
from dgst.nn.features.features import Features
from dgst.nn.features.inputs import Inputs
from dgst.nn.features.load_loop import ANCHORS, LAST_DURATION, PER_SLOT
from dgst.nn.laws import NormalMixture

_ANCHORED_GAIN = 0.3  # an anchored mean is only a correction, so it learns more slowly


def mixture_head(width: int, components: int, copies: int = 1) -> Layer:
    """Build a layer that gives the parameters of a ``NormalMixture``, at first much the same for all customers."""
    head = linear(width, 3 * components, copies)
    with torch.no_grad():
        head.weight.mul_(0.1)
        head.bias.copy_(NormalMixture.initial(components))
    return head


class Anchors(nn.Module):
    """Adds recent durations to the first means of a mixture, which always keeps one free.

    They are the slow average, the last and the fast average of the durations of customers with the same covariates.
    A network copies an input only roughly, which is too little where jobs repeat.

    Args:
        components: The size of the mixture, without its modes at point masses.
        wanted: If false, nothing is added.
        each: Whether to go on with the last duration for each covariate alone, which a new combination has too.
    """

    places: Tensor
    scaler: Tensor

    def __init__(self, features: Features, components: int, wanted: bool, each: bool = False) -> None:
        super().__init__()
        joint = features.load_size - PER_SLOT  # where the inputs of the customers with all the same covariates begin
        places = [joint + place for place in ANCHORS]
        if each:
            places += [slot + LAST_DURATION for slot in range(PER_SLOT, joint, PER_SLOT)]
        places = places[: components - 1 if wanted else 0]
        components += len(features.rules.piles)
        scaler = [[features.load_scaler[row][place] for place in places] for row in (0, 1)]
        self.means = slice(components, components + len(places))
        self.register_buffer("places", torch.tensor(places).long(), persistent=False)
        self.register_buffer("scaler", torch.tensor(scaler), persistent=False)

    def forward(self, parameters: Tensor, inputs: Inputs) -> Tensor:
        """Add the anchors to the means in ``parameters``, shape (steps, sequences, copies, 3 × components)."""
        if not len(self.places):
            return parameters
        # Worked out with the parameters in front in memory, which is faster, and how a mixture wants them.
        mean, deviation = self.scaler.view(2, -1, *[1] * (parameters.ndim - 1))
        anchors = inputs["load"].movedim(-1, 0).index_select(0, self.places)[..., None]
        parameters = parameters.movedim(-1, 0).clone(memory_format=torch.contiguous_format)
        parameters[self.means] = torch.addcmul(mean, deviation, anchors).add(
            parameters[self.means], alpha=_ANCHORED_GAIN
        )
        return parameters.movedim(0, -1)
