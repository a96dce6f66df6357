"""Tensors with one row for each customer, made a piece at a time so that long logs fit in memory."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

Inputs: TypeAlias = dict[str, Tensor]
"""Named tensors about the same customers. In a batch, each has the shape (steps, sequences) in front.

What a service network reads:
    state: (..., hidden), the point process's state h after the arrival.
    calendar: (..., 13), the time of day and week. Only where the log has dates.
    load: (..., 10 × slots), what could be seen of the system at the arrival. Only with ``model.load``.
    stale: (..., 1 + slots), how much a frozen history hides from ``load``. Nothing, if left out.
    ranks: (..., numbers), each numeric covariate's rank in [0, 1], or -1 where it is missing.
    codes: (..., columns), integer codes of the categories and tags.

What its rules read, where it has such rules, in float64 and in the log's unit:
    piles: (..., point masses), the length of each point mass, or NaN. Any limit is the first.
    edge: (...), the shortest duration that counts as meeting the limit.
    phase: (...), the time of the arrival since the start of its week.

What it is trained on:
    target: (...), the standardised log duration, or for an open customer the limit.
    limit: (...), the longest duration that could have been seen, on the same scale.
    open: (...), whether the customer has yet to leave.

What the noise generator and its critic read:
    gaps: (..., keys), the time since the last customer with each key, in usual gaps.
    back: (..., keys), how many steps back that customer lies, or 0 if not in this sequence.
    position: (...), the number of customers before this one in its stretch.
    score: (...), the noise that would have given the real duration.
    edge_score: (...), the noise from which a customer meets its limit. Only where there is one.
    quantiles, pile: (..., levels), each customer's quantiles, and the point mass of each. Only with near copies.

What the point process reads and is trained on:
    encoded: (..., width), the gap before the arrival, the calendar, and the mark.
    low, high, width: (...), the range of the gap that follows; see ``dgst.nn.RPP.targets``.
    following: (..., 2), that gap as the point process would read it. It and the next five are there only with marks.
    depths: (..., recent), how many leading covariates the next mark shares with each recent one; -1 for none there.
    classes, fresh_chance: (..., covariates), the class of each of its values, and its log chance in the population.
    shares: (..., covariates, classes), the chance of every class in the population.
    unlike_chance: (...), that of its first value, if recent customers' values are avoided.

In a batch of ``dgst.training.Sequences``:
    weight: (...), each row's weight in the loss. It is zero for padding and for rows held out.
    fresh: (sequences,), whether each sequence starts anew, and does not go on from the last batch.
    holder: (...), for an ensemble, the copy that is validated and not trained on each row, or -1.

What a generator that is an ensemble also takes:
    copy: (...), the copy that draws for each customer. Without it, each draw picks one at random.
"""

_PIECE = 200_000
_LONG = 2_000_000


def pieces(first: int, last: int) -> Iterator[np.ndarray]:
    for start in range(first, last, _PIECE):
        yield np.arange(start, min(start + _PIECE, last))


def storage(rows: int, width: int) -> Tensor:
    """Allocate a tensor for inputs. They are standardised, so for a long log half precision does."""
    return torch.empty(rows, width, dtype=torch.float16 if rows > _LONG else torch.float32, device="cpu")


def collect(first: int, last: int, make: Callable[[np.ndarray], np.ndarray | Tensor]) -> Tensor:
    """Join the results of ``make(rows)`` for all rows from ``first`` to ``last``, in order."""
    out = None
    for rows in pieces(first, last):
        part = torch.as_tensor(make(rows), device="cpu")
        if out is None:
            out = storage(last - first, part.shape[1])
        out[rows[0] - first : rows[-1] + 1 - first] = part
    assert out is not None
    return out


def gather(tensors: Inputs, rows: Tensor) -> Inputs:
    """Pick ``rows`` from each tensor, with the shape of ``rows`` in front, as the networks take them."""
    flat = rows.flatten()
    picked = {name: tensor.index_select(0, flat).unflatten(0, rows.shape) for name, tensor in tensors.items()}
    return {name: tensor.float() if tensor.dtype == torch.float16 else tensor for name, tensor in picked.items()}
