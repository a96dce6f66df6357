"""Load inputs from a *stale* history: one that ends at a cutoff, some time before the customer arrives.

A simulation knows no duration after its start, so all its customers have a stale history. They do know who has come
since. The input ``stale`` says how much is hidden, and is zero for a fresh history.
"""

import numpy as np
import torch

from dgst.features.features import Features
from dgst.features.inputs import Inputs, pieces, storage
from dgst.features.keys import Turns
from dgst.features.load_loop import (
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
from dgst.logs.customers import Customers

_MOST_HIDDEN = 16  # customers of a key. More tell nothing new, and in a long simulation would leave the trained range.
# After so many, only a key's slow average is shown. The rest would give a long simulation a lasting error by chance.
_FORGOTTEN = 128
_BLANK_SHARE = 0.08  # of the stale rows of training, that see no history at all
_NOTHING = np.full(PER_SLOT, np.nan, np.float32)
_NOTHING[[NUMBER_PRESENT, NUMBER_FINISHED]] = 0


def _inputs(features: Features, seen: np.ndarray, gap: np.ndarray, hidden: np.ndarray, age: np.ndarray) -> Inputs:
    """
    Args:
        seen: Shape (..., slots, PER_SLOT), the slots at the cutoff.
        gap, hidden: Shape (..., slots), the time since each slot's last arrival, and its arrivals since the cutoff.
        age: Shape (...), the time since the cutoff.
    """
    seen[..., SINCE_ARRIVAL] = np.log1p(gap / np.float32(features.short_stay))
    is_old = hidden >= _FORGOTTEN
    for place in (LAST_DURATION, FAST_AVERAGE, MEDIUM_AVERAGE):
        np.copyto(seen[..., place], seen[..., SLOW_AVERAGE], where=is_old)
    for place in (NUMBER_PRESENT, MEAN_AGE, SINCE_DEPARTURE):
        np.copyto(seen[..., place], np.nan, where=is_old)
    # Training seldom hides more than half its reach, so a simulation stops there.
    lengths = [np.minimum(age / features.usual_gap, features.reach / 2)[..., None], np.minimum(hidden, _MOST_HIDDEN)]
    return {
        "load": torch.from_numpy(features.scale_load(seen.reshape(*age.shape, -1))),
        "stale": torch.from_numpy(np.concatenate(lengths, -1, dtype=np.float32)).log1p_() / 3,
    }


def stale_inputs(
    features: Features, log: Customers, rows: np.ndarray, cutoffs: np.ndarray, is_blank: np.ndarray | None = None
) -> Inputs:
    """``load`` and ``stale`` for ``rows`` of a log, each with the history that its cutoff, an earlier row, had."""
    load = features.follow(log)
    turns = Turns.of(load.stays.keys, log.arrival)
    found = {"load": storage(len(rows), features.load_size), "stale": storage(len(rows), features.stale_size)}
    order = np.argsort(cutoffs, kind="stable")
    for piece in pieces(0, len(rows)):
        places = order[piece]
        own, cutoff = rows[places], cutoffs[places]
        seen, count = load.look_back(own, cutoff)
        if is_blank is not None:
            seen[is_blank[places]] = _NOTHING
        age = log.arrival[own] - log.arrival[cutoff]
        for name, values in _inputs(features, seen, turns.gap[own], turns.count[own] - count, age).items():
            found[name][places] = values.to(found[name].dtype)
    return found


def randomly_stale(features: Features, log: Customers, rng: np.random.Generator, step: int = 1) -> Inputs:
    """For training on every ``step``-th row. Each has its own cutoff, or the network could recognise a stretch."""
    rows = np.arange(0, len(log), step)
    hidden = (features.reach * rng.random(len(rows)) ** 3).astype(int)
    return stale_inputs(features, log, rows, np.maximum(rows - hidden, 0), rng.random(len(rows)) < _BLANK_SHARE)


class Snapshot:
    """The load at the start of a simulation, which all its customers see.

    Args:
        past: The customers until then, if any.
        keys: Those of ``past`` and then of the simulated customers.
        begin: The start.

    Attributes:
        came_at: For each key, the time of its last arrival, or NaN.
    """

    def __init__(self, features: Features, past: Customers | None, keys: np.ndarray, begin: float) -> None:
        self.features = features
        self.cutoff = begin
        self.seen = np.tile(_NOTHING, (keys.max(initial=0) + 1, 1))
        self.came_at = np.full(len(self.seen), np.nan)
        if past is not None:
            self.cutoff = min(begin, past.until)
            load = features.follow(past, keys)
            load.admit(len(past))
            self.seen = load.look_at_all(self.cutoff - past.arrival[0])
            has_come = ~np.isnan(self.seen[:, SINCE_ARRIVAL])
            self.came_at[has_come] = load.system.slots[has_come, CAME_AT] + past.arrival[0]

    def inputs(self, keys: np.ndarray, turns: Turns, arrival: np.ndarray) -> Inputs:
        """``load`` and ``stale`` for simulated customers."""
        return _inputs(self.features, self.seen.take(keys, axis=0), turns.gap, turns.count, arrival - self.cutoff)
