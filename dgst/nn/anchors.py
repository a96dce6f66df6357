"""Recent durations of like customers, for a network to count from."""

import torch
from torch import Tensor, nn

from dgst.features.features import Features
from dgst.features.inputs import Inputs
from dgst.features.load_loop import ANCHORS, PER_SLOT


class Anchors(nn.Module):
    """The slow average, the last and the fast average of the durations of customers with the same covariates.

    A network copies an input only roughly, which is too little where jobs repeat.

    Args:
        count: How many of the three to give.
    """

    places: Tensor
    scaler: Tensor

    def __init__(self, features: Features, count: int) -> None:
        super().__init__()
        places = [features.load_size - PER_SLOT + place for place in ANCHORS[:count]]
        scaler = [[features.load_scaler[row][place] for place in places] for row in (0, 1)]
        self.register_buffer("places", torch.tensor(places).long(), persistent=False)
        self.register_buffer("scaler", torch.tensor(scaler), persistent=False)

    def __len__(self) -> int:
        return len(self.places)

    def forward(self, inputs: Inputs) -> Tensor:
        """Shape (..., count), as standardised log durations."""
        mean, deviation = self.scaler
        return mean + deviation * inputs["load"].index_select(-1, self.places)
