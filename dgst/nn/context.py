"""Encode a customer's inputs as one vector."""

import torch
from torch import Tensor, nn

from dgst.nn.ensemble import Layer, keep_part, linear, summed
from dgst.nn.features.calendar import CALENDAR
from dgst.nn.features.features import Features
from dgst.nn.features.inputs import Inputs

_BINS = 16
# A field with a handful of labels is well learned and seldom meets a new one, so it gets less of the dropout.
_LARGE_VOCABULARY, _LEAST_DROPOUT_SHARE = 50, 0.05
_INITIAL_EMBEDDING = 0.02  # the deviation of its weights: small, so that a rare label starts out as an ordinary one


class Context(nn.Module):
    """An encoder that joins a customer's inputs, (h, x) in the paper, and applies ``depth`` hidden layers.

    It maps ``Inputs`` of shape (...) to a tensor of shape (..., ``width``).

    Args:
        features: The model's scalers and vocabularies.
        state_size: The size of the arrival state h.
        width: The size of each hidden layer.
        depth: The number of hidden layers.
        embedding: The size of the categories' embedding.
        arrival_state, calendar, load: Whether to see h, the time of day and week, and the load inputs.
        stale: Whether to see how much a frozen history hides from the load inputs.
        numeric_bins: Whether a number is also encoded piecewise linearly, by its quantiles.
        dropout: The chance, in training, that a category is shown as an unseen one.
        copies: An ensemble of so many. Their results lie side by side, each ``each_width`` long.
    """

    rare: Tensor
    dropout_share: Tensor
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
        copies: int = 1,
        stale: bool = False,
    ) -> None:
        super().__init__()
        self.copies = copies
        covariates = features.covariates
        sizes = {}
        if arrival_state:
            sizes["state"] = state_size
        if calendar and features.clock.dated:
            sizes["calendar"] = CALENDAR
        if load:
            sizes["load"] = features.load_size
        # Where each of those lies in the result of `joined`, after the constant.
        self.columns: dict[str, slice] = {}
        size = 1
        for name, count in sizes.items():
            self.columns[name] = slice(size, size + count)
            size += count
        self._optional = slice(1, size)
        self.stale = slice(size, size + features.stale_size * (stale and load))
        size = self.stale.stop

        self.dropout = dropout
        vocabularies = torch.tensor(covariates.vocabulary_sizes, dtype=torch.float32)
        dropout_share = (vocabularies / _LARGE_VOCABULARY).clamp(_LEAST_DROPOUT_SHARE, 1)
        self.register_buffer("dropout_share", dropout_share, persistent=False)
        self.register_buffer("rare", torch.tensor(covariates.rare_codes, dtype=torch.int32), persistent=False)
        self.register_buffer("edges", torch.arange(_BINS if numeric_bins else 0, dtype=torch.float32), persistent=False)
        size += len(covariates.knots) * (2 + len(self.edges))  # each number's rank, whether it is missing, its bins
        self.embed = nn.Embedding(covariates.n_codes, copies * embedding, padding_idx=0) if covariates.fields else None
        if self.embed is not None:
            size += embedding
            with torch.no_grad():
                self.embed.weight.mul_(_INITIAL_EMBEDDING)

        layers: list[nn.Module] = []
        for _ in range(depth):
            layers += [linear(size, width, copies), nn.SiLU()]
            size = width
        self.layers = nn.Sequential(*layers)
        self.each_width = size
        self.width = copies * size

    def linear_layers(self) -> list[Layer]:
        return [layer for layer in self.layers if isinstance(layer, Layer)]

    def keep_only(self, copy: int, is_shared: bool = False) -> None:
        """Drop the other copies' embeddings. ``dgst.nn.ensemble.keep_only`` drops their layers."""
        if self.embed is not None:
            keep_part(self.embed, "weight", self.embed.weight.chunk(self.copies, 1)[copy], is_shared)
        self.copies, self.width = 1, self.each_width

    def input_sizes(self) -> Tensor:
        """Sum the norms of the first layer's weights for each arrival state, calendar and load input."""
        if not self.layers:
            return self.edges.new_zeros(())
        return self.layers.get_parameter("0.weight")[..., self._optional].norm(dim=-2).sum() / self.copies

    def forward(self, inputs: Inputs) -> Tensor:
        """Return each customer's encoding, shape (..., width)."""
        return self.layers(self.joined(inputs))

    def joined(self, inputs: Inputs) -> Tensor:
        """Return the inputs side by side, before any layer, for one copy after another."""
        ranks = inputs["ranks"]
        missing = ranks < 0
        # The constant keeps the first layer alive in a model with no inputs at all.
        parts = [ranks.new_ones(*ranks.shape[:-1], 1), *(inputs[name] for name in self.columns)]
        if size := self.stale.stop - self.stale.start:
            parts.append(inputs["stale"] if "stale" in inputs else ranks.new_zeros(*ranks.shape[:-1], size))
        if ranks.shape[-1]:
            bins = (ranks[..., None] * _BINS - self.edges).clamp(0, 1) - 0.5
            parts += [torch.where(missing, 0, 4 * ranks - 2), missing.to(ranks.dtype), bins.flatten(-2)]
        parts = [part[..., None, :].expand(*ranks.shape[:-1], self.copies, -1) for part in parts]
        if self.embed is not None:
            codes = inputs["codes"]
            if self.training and self.dropout:
                is_dropped = torch.rand(codes.shape, device=codes.device) < self.dropout * self.dropout_share
                codes = torch.where(is_dropped & (codes > 0), self.rare, codes)
            parts.append(summed(self.embed, codes).unflatten(-1, (self.copies, -1)))
        return torch.cat(parts, -1).flatten(-2)
