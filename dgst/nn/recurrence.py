"""The linear recurrence m[t] = keep[t] · m[t − back[t]] + fresh[t], where each step names the one that it follows."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dgst.utils.kernels import tight_kernel


def recurrence(keep: Tensor, fresh: Tensor, back: Tensor, start: Tensor | None = None) -> Tensor:
    """Compute m[t] = keep[t] · m[t − back[t]] + fresh[t] for every step, with gradients.

    Args:
        keep, fresh: Shape (steps, chains, memories).
        back: Shape (steps, chains). With 0 a step follows none.
        start: Shaped as ``keep``: what such a step has in place of an earlier result. Zero by default.
    """
    start = torch.zeros_like(fresh) if start is None else start
    if keep.device.type == "cpu":
        return _InTurn.apply(keep.contiguous(), fresh.contiguous(), back.contiguous(), start.contiguous())
    return by_doubling(keep, torch.addcmul(fresh, keep * (back == 0)[..., None], start), back)


def earlier(values: Tensor, back: Tensor) -> Tensor:
    """Return ``values`` as they were ``back`` steps earlier. Both have the same shape, with the steps in front."""
    steps = torch.arange(len(back), device=back.device).view(-1, *[1] * (back.ndim - 1))
    return values.gather(0, steps - back)


def by_doubling(keep: Tensor, fresh: Tensor, back: Tensor) -> Tensor:
    """Solve the recurrence in log n tensor steps. In each, a step skips the one it follows, and doubles its reach."""
    follows = torch.arange(len(back), device=back.device)[:, None] - back
    keep = keep * (back > 0)[..., None]
    for _ in range((len(back) - 1).bit_length()):
        places = follows[..., None].expand_as(keep)
        fresh = fresh + keep * fresh.gather(0, places)
        keep = keep * keep.gather(0, places)
        follows = follows.gather(0, follows)
    return fresh


class _InTurn(torch.autograd.Function):
    """The recurrence solved one step after another, which on a CPU is ten times faster than by doubling."""

    @staticmethod
    def forward(context: Any, keep: Tensor, fresh: Tensor, back: Tensor, start: Tensor) -> Tensor:
        memories = torch.empty_like(fresh)
        _forward(*(tensor.detach().numpy() for tensor in (keep, fresh, back, start, memories)))
        context.save_for_backward(keep, back, start, memories)
        return memories

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, Tensor]:
        of_fresh = gradient.clone(memory_format=torch.contiguous_format)
        of_keep, of_start = torch.zeros_like(of_fresh), torch.zeros_like(of_fresh)
        _backward(*(tensor.detach().numpy() for tensor in (*context.saved_tensors, of_keep, of_fresh, of_start)))
        return of_keep, of_fresh, None, of_start


@tight_kernel
def _forward(keep: np.ndarray, fresh: np.ndarray, back: np.ndarray, start: np.ndarray, memories: np.ndarray) -> None:
    for step in range(len(back)):
        for chain in range(back.shape[1]):
            before = memories[step - back[step, chain], chain] if back[step, chain] else start[step, chain]
            for place in range(len(before)):
                memories[step, chain, place] = keep[step, chain, place] * before[place] + fresh[step, chain, place]


@tight_kernel
def _backward(
    keep: np.ndarray,
    back: np.ndarray,
    start: np.ndarray,
    memories: np.ndarray,
    of_keep: np.ndarray,
    of_fresh: np.ndarray,
    of_start: np.ndarray,
) -> None:
    for step in range(len(back) - 1, -1, -1):
        for chain in range(back.shape[1]):
            earlier = step - back[step, chain]
            before = memories[earlier, chain] if earlier < step else start[step, chain]
            of_before = of_fresh[earlier, chain] if earlier < step else of_start[step, chain]
            for place in range(len(before)):
                of_keep[step, chain, place] = of_fresh[step, chain, place] * before[place]
                of_before[place] += of_fresh[step, chain, place] * keep[step, chain, place]
