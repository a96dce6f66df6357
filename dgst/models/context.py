"""From a customer's inputs to one vector."""

import torch
from torch import Tensor, nn

from dgst.models.features import CALENDAR, Features
from dgst.models.inputs import Inputs

_BINS = 16


class Context(nn.Module):
    """The inputs side by side, (h, x) in the paper, then ``depth`` hidden layers.

    Args:
        features: The model's scalers and vocabularies.
        state_size: The size of the arrival state h.
        width: The size of each hidden layer.
        depth: The number of hidden layers.
        embedding: The size of the categories' embedding.
        arrival_state, calendar, load: Whether to see h, the time of day and week, and the load inputs.
        numeric_bins: Whether a number is also encoded piecewise linearly, by its quantiles.
        dropout: The chance, in training, that a category is shown as an unseen one.
    """

    rare: Tensor
    doubt: Tensor
    edges: Tensor

    def __init__(
        self,
        features: Features,
        state_size: int,
        *,
        width: int,
        depth: int,
        embedding: int,
        arrival_state: bool,
        calendar: bool,
        load: bool,
        numeric_bins: bool,
        dropout: float,
    ) -> None:
        super().__init__()
        covariates = features.covariates
        sizes = {
            "state": state_size * arrival_state,
            "calendar": CALENDAR * (calendar and features.clock.dated),
            "load": features.load_size * load,
        }
        self.dropout, self.shared = dropout, sum(sizes.values())
        self.names = [name for name, size in sizes.items() if size]
        self.register_buffer("rare", torch.tensor(covariates.rare_codes, dtype=torch.int32), persistent=False)
        # A field with a handful of labels is well learned, and seldom meets a new one.
        doubt = (torch.tensor(covariates.vocabulary_sizes, dtype=torch.float32) / 50).clamp(0.05, 1)
        self.register_buffer("doubt", doubt, persistent=False)
        self.register_buffer("edges", torch.arange(_BINS * numeric_bins, dtype=torch.float32), persistent=False)
        self.embed = nn.Embedding(covariates.n_codes, embedding, padding_idx=0) if covariates.fields else None
        size = 1 + sum(sizes.values()) + len(covariates.knots) * (2 + len(self.edges))
        if self.embed is not None:
            size += embedding
            with torch.no_grad():
                self.embed.weight.mul_(0.02)
        layers: list[nn.Module] = []
        for _ in range(depth):
            layers += [nn.Linear(size, width), nn.SiLU()]
            size = width
        self.layers, self.width = nn.Sequential(*layers), size

    def input_sizes(self) -> Tensor:
        """The sum, over the arrival state, calendar and load inputs, of the norm of each one's first weights."""
        if not self.layers:
            return self.edges.new_zeros(())
        return self.layers.get_parameter("0.weight")[:, 1 : 1 + self.shared].norm(dim=0).sum()

    def forward(self, inputs: Inputs) -> Tensor:
        """Shape (..., width)."""
        return self.layers(self.joined(inputs))

    def joined(self, inputs: Inputs) -> Tensor:
        ranks = inputs["ranks"]
        missing = ranks < 0
        # The constant keeps the first layer alive in a model with no inputs at all.
        parts = [ranks.new_ones(*ranks.shape[:-1], 1), *(inputs[name] for name in self.names)]
        if ranks.shape[-1]:
            bins = (ranks[..., None] * _BINS - self.edges).clamp(0, 1) - 0.5
            parts += [torch.where(missing, 0, 4 * ranks - 2), missing.to(ranks.dtype), bins.flatten(-2)]
        if self.embed is not None:
            codes = inputs["codes"]
            if self.training and self.dropout:
                hidden = torch.rand(codes.shape, device=codes.device) < self.dropout * self.doubt
                codes = torch.where(hidden & (codes > 0), self.rare, codes)
            parts.append(self.embed(codes).sum(-2))
        return torch.cat(parts, -1)
