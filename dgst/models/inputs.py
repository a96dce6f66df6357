"""Tensors with one row for each customer, made a piece at a time so that long logs fit in memory."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

Inputs = dict[str, Tensor]
_PIECE, _LONG = 200_000, 2_000_000


def pieces(first: int, last: int) -> Iterator[np.ndarray]:
    for start in range(first, last, _PIECE):
        yield np.arange(start, min(start + _PIECE, last))


def storage(rows: int, width: int) -> Tensor:
    """Inputs are standardised, so for a long log half precision does."""
    return torch.empty(rows, width, dtype=torch.float16 if rows > _LONG else torch.float32, device="cpu")


def collect(first: int, last: int, make: Callable[[np.ndarray], np.ndarray | Tensor]) -> Tensor:
    """``make(rows)`` for all rows from ``first`` to ``last``, in order."""
    out = None
    for rows in pieces(first, last):
        part = torch.as_tensor(make(rows), device="cpu")
        out = storage(last - first, part.shape[1]) if out is None else out
        out[rows[0] - first : rows[-1] + 1 - first] = part
    assert out is not None
    return out


def gather(tensors: Inputs, rows: Tensor) -> Inputs:
    """Those rows of each tensor, with the shape of ``rows`` in front, as the networks take them."""
    flat = rows.flatten()
    found = {name: each.index_select(0, flat).unflatten(0, rows.shape) for name, each in tensors.items()}
    return {name: each.float() if each.dtype == torch.float16 else each for name, each in found.items()}
