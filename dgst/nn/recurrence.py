"""The linear recurrence m[t] = keep[t] · m[t − back[t]] + fresh[t], where each step names the one that it follows."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dgst.kernels import kernel


def recurrence(keep: Tensor, fresh: Tensor, back: Tensor) -> Tensor:
    """
    Args:
        keep, fresh: Shape (steps, chains, memories).
        back: Shape (steps, chains). With 0 a step follows none, and its result is ``fresh``.
    """
    if keep.device.type == "cpu":
        return _InTurn.apply(keep.contiguous(), fresh.contiguous(), back.contiguous())
    return by_doubling(keep, fresh, back)


def by_doubling(keep: Tensor, fresh: Tensor, back: Tensor) -> Tensor:
    """In log n tensor steps. Each lets a step skip the one that it follows, and so doubles how far it has looked."""
    follows = torch.arange(len(back), device=back.device)[:, None] - back
    keep = keep * (back > 0)[..., None]
    for _ in range((len(back) - 1).bit_length()):
        places = follows[..., None].expand_as(keep)
        fresh = fresh + keep * fresh.gather(0, places)
        keep = keep * keep.gather(0, places)
        follows = follows.gather(0, follows)
    return fresh


class _InTurn(torch.autograd.Function):
    """One step after another, which on a CPU is ten times faster."""

    @staticmethod
    def forward(context: Any, keep: Tensor, fresh: Tensor, back: Tensor) -> Tensor:
        memories = fresh.detach().clone()
        _forward(keep.detach().numpy(), back.numpy(), memories.numpy())
        context.save_for_backward(keep, back, memories)
        return memories

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        of_fresh = gradient.clone(memory_format=torch.contiguous_format)
        of_keep = torch.zeros_like(of_fresh)
        keep, back, memories = (each.detach().numpy() for each in context.saved_tensors)
        _backward(keep, back, memories, of_keep.numpy(), of_fresh.numpy())
        return of_keep, of_fresh, None


@kernel
def _forward(keep: np.ndarray, back: np.ndarray, memories: np.ndarray) -> None:
    for step in range(len(back)):
        for chain in range(back.shape[1]):
            earlier = step - back[step, chain]
            for place in range(keep.shape[2] if earlier < step else 0):
                memories[step, chain, place] += keep[step, chain, place] * memories[earlier, chain, place]


@kernel
def _backward(
    keep: np.ndarray, back: np.ndarray, memories: np.ndarray, of_keep: np.ndarray, of_fresh: np.ndarray
) -> None:
    for step in range(len(back) - 1, -1, -1):
        for chain in range(back.shape[1]):
            earlier = step - back[step, chain]
            for place in range(keep.shape[2] if earlier < step else 0):
                of_keep[step, chain, place] = of_fresh[step, chain, place] * memories[earlier, chain, place]
                of_fresh[earlier, chain, place] += of_fresh[step, chain, place] * keep[step, chain, place]
