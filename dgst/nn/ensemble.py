"""Run several copies of a layer as one batched product, so that an ensemble trains in one pass."""

import torch
from torch import Tensor, nn


class Copies(nn.Module):
    """A batch of linear layers, which maps shape (..., copies × inputs) to (..., copies × outputs)."""

    def __init__(self, inputs: int, outputs: int, copies: int) -> None:
        super().__init__()
        reach = inputs**-0.5  # as nn.Linear starts
        self.weight = nn.Parameter(torch.empty(copies, outputs, inputs).uniform_(-reach, reach))
        self.bias = nn.Parameter(torch.empty(copies, outputs).uniform_(-reach, reach))

    def forward(self, values: Tensor) -> Tensor:
        copies, _, inputs = self.weight.shape
        by_copy = values.reshape(-1, copies, inputs).transpose(0, 1)
        outputs = torch.baddbmm(self.bias[:, None], by_copy, self.weight.mT)
        return outputs.transpose(0, 1).reshape(*values.shape[:-1], -1)


Layer = nn.Linear | Copies


def linear(inputs: int, outputs: int, copies: int) -> Layer:
    return nn.Linear(inputs, outputs) if copies == 1 else Copies(inputs, outputs, copies)


def keep_part(layer: nn.Module, name: str, part: Tensor, is_shared: bool) -> None:
    """Replace a parameter by a ``part`` of it. If ``is_shared``, gradients still reach the whole."""
    delattr(layer, name)
    setattr(layer, name, part.contiguous() if is_shared else nn.Parameter(part.detach().clone()))


def keep_only(network: nn.Module, copy: int, is_shared: bool = False) -> None:
    """Turn every layer of ``network`` into that of one copy."""
    for layer in network.modules():
        if isinstance(layer, Copies):
            keep_part(layer, "weight", layer.weight[copy, None], is_shared)
            keep_part(layer, "bias", layer.bias[copy, None], is_shared)


def summed(embedding: nn.Embedding, codes: Tensor) -> Tensor:
    """Sum the embeddings of ``codes`` along their last dimension."""
    if torch.is_grad_enabled() or codes.device.type != "cpu":
        return embedding(codes).sum(-2)
    return nn.functional.embedding_bag(codes.flatten(0, -2), embedding.weight, mode="sum").unflatten(
        0, codes.shape[:-1]
    )


def chosen(values: Tensor, copy: Tensor) -> Tensor:
    """Pick the copies ``copy``, shape (..., k), from ``values``, (..., copies, size). The result is (..., k, size)."""
    copies, size = values.shape[-2:]
    first = torch.arange(0, values.numel() // size, copies, device=values.device).view(*copy.shape[:-1], 1)
    return values.reshape(-1, size).index_select(0, (first + copy).flatten()).view(*copy.shape, size)
