"""Compute load inputs from a *frozen history*: one that ends at a cutoff, some time before the customer arrives.

A simulation knows no duration after its start, so all its customers have a frozen history. They do know who has come
since. The input ``stale`` says how much is hidden, and is zero for a history that is up to date.
"""

import numpy as np
import torch

from dgst.logs.customers import Customers
from dgst.nn.features.features import Features
from dgst.nn.features.inputs import Inputs, pieces, storage
from dgst.nn.features.keys import Numbering, Turns
from dgst.nn.features.load_loop import (
    CAME_AT,
    FAST_AVERAGE,
    LAST_DURATION,
    MEAN_AGE,
    MEDIUM_AVERAGE,
    NUMBER_FINISHED,
    NUMBER_PRESENT,
    PER_SLOT,
    SINCE_ARRIVAL,
    SINCE_DEPARTURE,
    SLOW_AVERAGE,
)
from dgst.utils.kernels import tight_kernel

_MOST_HIDDEN = 16  # customers of a key. More tell nothing new, and in a long simulation would leave the trained range.
# After so many, only a key's slow average is shown. The rest would give a long simulation a lasting error by chance.
_FORGOTTEN = 128
_BLANK_SHARE = (
    0.3  # of the training rows with a frozen history, that see no history at all, as in a simulation from empty
)
_NOTHING = np.full(PER_SLOT, np.nan, np.float32)
_NOTHING[[NUMBER_PRESENT, NUMBER_FINISHED]] = 0


def _inputs(
    features: Features, at_cutoff: np.ndarray, slots: np.ndarray, gap: np.ndarray, hidden: np.ndarray, age: np.ndarray
) -> Inputs:
    """Return the inputs ``load`` and ``stale`` from the slots as they stood at the cutoff.

    Args:
        at_cutoff: Shape (any, PER_SLOT): what each slot showed then.
        slots: Shape (n, slots of a customer): each customer's rows of ``at_cutoff``.
        gap, hidden: Shaped alike: the time since each slot's last arrival, and its arrivals since the cutoff.
        age: Shape (n,), the time since the cutoff.
    """
    load = np.empty((len(slots), features.load_size), np.float32)
    _fill_load(at_cutoff, slots, np.log1p(gap / np.float32(features.short_stay)), hidden, *features.load_arrays, load)
    lengths = np.empty((len(slots), 1 + slots.shape[1]), np.float32)
    # Training seldom hides more than half its reach, so a simulation stops there.
    lengths[:, 0] = np.minimum(age / features.usual_gap, features.reach / 2)
    lengths[:, 1:] = np.minimum(hidden, _MOST_HIDDEN)
    return {"load": torch.from_numpy(load), "stale": torch.from_numpy(np.log1p(lengths) / 3)}


@tight_kernel
def _fill_load(
    at_cutoff: np.ndarray,
    slots: np.ndarray,
    since_arrival: np.ndarray,
    hidden: np.ndarray,
    mean: np.ndarray,
    deviation: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write each customer's load inputs into ``out``, scaled as ``Features.scale_load`` does."""
    for row in range(len(slots)):
        for column in range(slots.shape[1]):
            slot = out[row, column * PER_SLOT :]
            for place in range(PER_SLOT):
                slot[place] = at_cutoff[slots[row, column], place]
            slot[SINCE_ARRIVAL] = since_arrival[row, column]
            if hidden[row, column] >= _FORGOTTEN:
                slot[LAST_DURATION] = slot[FAST_AVERAGE] = slot[MEDIUM_AVERAGE] = slot[SLOW_AVERAGE]
                slot[NUMBER_PRESENT] = slot[MEAN_AGE] = slot[SINCE_DEPARTURE] = np.nan
    for row in range(len(out)):
        for place in range(out.shape[1]):
            value = mean[place] if np.isnan(out[row, place]) else min(max(out[row, place], low[place]), high[place])
            out[row, place] = (value - mean[place]) / deviation[place]


def frozen_inputs(
    features: Features, log: Customers, rows: np.ndarray, cutoffs: np.ndarray, is_blank: np.ndarray | None = None
) -> Inputs:
    """Return ``load`` and ``stale`` for ``rows`` of a log, each with the history at its cutoff, an earlier row."""
    load = features.follow(log)
    turns = Turns.of(load.stays.keys, log.arrival)
    inputs = {"load": storage(len(rows), features.load_size), "stale": storage(len(rows), features.stale_size)}
    order = np.argsort(cutoffs, kind="stable")
    for piece in pieces(0, len(rows)):
        places = order[piece]
        customers, cutoff = rows[places], cutoffs[places]
        at_cutoff, count = load.look_back(customers, cutoff)
        if is_blank is not None:
            at_cutoff[is_blank[places]] = _NOTHING
        age = log.arrival[customers] - log.arrival[cutoff]
        slots = np.arange(count.size).reshape(count.shape)
        hidden = (turns.count[customers] - count).astype(np.int32)
        of_piece = _inputs(features, at_cutoff.reshape(-1, PER_SLOT), slots, turns.gap[customers], hidden, age)
        for name, values in of_piece.items():
            inputs[name][places] = values.to(inputs[name].dtype)
    return inputs


def randomly_frozen(features: Features, log: Customers, rng: np.random.Generator, step: int = 1) -> Inputs:
    """Freeze every ``step``-th row's history at a cutoff of its own, so that training cannot recognise a stretch."""
    rows = np.arange(0, len(log), step)
    hidden = (features.reach * rng.random(len(rows)) ** 3).astype(int)
    return frozen_inputs(features, log, rows, np.maximum(rows - hidden, 0), rng.random(len(rows)) < _BLANK_SHARE)


class Snapshot:
    """The load at the start of a simulation, which all its customers see.

    Args:
        past: The customers until then, if any.
        begin: The start.

    Attributes:
        came_at: For each slot, the time of its last arrival, or NaN.
    """

    def __init__(self, features: Features, past: Customers | None, begin: float) -> None:
        self.features = features
        self.cutoff = begin
        self.numbering = Numbering()
        at_cutoff, came_at = np.empty((0, PER_SLOT), np.float32), np.empty(0)
        if past is not None:
            self.cutoff = min(begin, past.until)
            load = features.follow(past, features.keys(past.rows, self.numbering))
            load.admit(len(past))
            at_cutoff = load.look_at_all(self.cutoff - past.arrival[0])
            came_at = load.system.slots[:, CAME_AT] + past.arrival[0]
        self.at_cutoff = np.vstack([at_cutoff, _NOTHING])
        self.came_at = np.append(came_at, np.nan)
        self.slots(self.numbering.names[:1])  # builds the index's table, which threads must not do at once

    def slots(self, names: np.ndarray) -> np.ndarray:
        """Return the slots of the keys with these hashes. All keys that the past lacks share the last slot."""
        return self.numbering.names.get_indexer(names)

    def inputs(self, slots: np.ndarray, turns: Turns, arrival: np.ndarray) -> Inputs:
        """Return the inputs ``load`` and ``stale`` for simulated customers."""
        return _inputs(self.features, self.at_cutoff, slots, turns.gap, turns.count, arrival - self.cutoff)
