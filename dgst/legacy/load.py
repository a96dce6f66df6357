"""The load inputs along several futures of one system, which learn from the durations drawn on them."""

from typing import NamedTuple

import numpy as np

from dgst.features.load import Load
from dgst.features.load_loop import FINISHED, MEDIUM, SLOW, SQUARE, Stays, enter, learn, leave, look
from dgst.kernels import kernel
from dgst.kernels.heap import pop, push

# A category's slow averages stop moving after this many customers. The networks trust them almost fully, so fed with
# the networks' own draws they would carry any small bias ever further.
_FROZEN_AFTER = 10.0


class Branches(NamedTuple):
    """The state of each future. Every array but those of ``stays`` has the futures in front.

    Args:
        stays: A simulation fills in a customer's departure and value after it has looked.
        frozen_after: The number of departures after which a category's slower averages stop moving.
        settling: None stops before the whole group has had so many departures.
        latest: The row that arrived last, or -1. It is not in the heap yet.
    """

    stays: Stays
    frozen_after: float
    settling: float
    latest: np.ndarray
    slots: np.ndarray
    heap_times: np.ndarray
    heap_rows: np.ndarray
    heap_sizes: np.ndarray

    @classmethod
    def of(cls, load: Load, waiting: np.ndarray, copies: np.ndarray, room: int, settling: float = 0.0) -> "Branches":
        """
        Args:
            waiting: The rows that have arrived with no known departure.
            copies: Shape (futures, len(waiting)): the rows that stand for them in each future, with a departure.
            room: How many more customers each future will see.
        """
        stays, one, count = load.stays, load.system, len(copies)
        items = one.heap_rows[: one.sizes[0]]
        still_counted = np.isin(waiting, items)
        known = np.tile(items[~np.isin(items, waiting)], (count, 1))
        items = np.hstack([known, np.where(still_counted, copies, ~copies)])
        customers = np.where(items >= 0, items, ~items)
        expiry = np.where(items >= 0, stays.arrival[customers] + stays.long, np.inf)
        times = np.minimum(stays.departure[customers], expiry)
        order = np.lexsort((items, times), axis=1)  # a sorted array is a heap
        padding = [(0, 0), (0, room + 1)]
        return cls(
            stays=stays,
            frozen_after=_FROZEN_AFTER,
            settling=settling,
            latest=np.full(count, -1),
            slots=one.slots[None].repeat(count, 0),
            heap_times=np.pad(np.take_along_axis(times, order, 1), padding),
            heap_rows=np.pad(np.take_along_axis(items, order, 1), padding),
            heap_sizes=np.full(count, order.shape[1]),
        )


@kernel
def _learn(slot: np.ndarray, departure: float, value: float, frozen_after: float) -> None:
    slow_averages = slot[MEDIUM], slot[SQUARE], slot[SLOW]
    learn(slot, departure, value)
    if slot[FINISHED] > frozen_after:
        slot[MEDIUM], slot[SQUARE], slot[SLOW] = slow_averages


@kernel
def arrive(row: int, future: int, branches: Branches, out: np.ndarray) -> None:
    """Bring one future up to the arrival of ``row``, and write what it sees into ``out``."""
    stays = branches.stays
    arrival, departure, keys = stays.arrival, stays.departure, stays.keys
    times, queued = branches.heap_times[future], branches.heap_rows[future]
    size, slots, now = branches.heap_sizes[future], branches.slots[future], arrival[row]
    # The customer before this one is scheduled only now: its duration was drawn in between.
    latest = branches.latest[future]
    if latest >= 0:
        push(times, queued, size, min(departure[latest], arrival[latest] + stays.long), latest)
        size += 1
    while size and times[0] < now:
        time, item = times[0], queued[0]
        pop(times, queued, size)
        size -= 1
        gone = item if item >= 0 else ~item
        frozen_after = branches.frozen_after if slots[keys[gone, 0], FINISHED] >= branches.settling else np.inf
        for column, key in enumerate(keys[gone]):
            if item >= 0:
                leave(slots[key], arrival[gone])
            if time == departure[gone]:
                _learn(slots[key], time, stays.value[gone], frozen_after if column else np.inf)
        if time < departure[gone] < np.inf:
            push(times, queued, size, departure[gone], ~gone)
            size += 1
    branches.latest[future] = row
    branches.heap_sizes[future] = size
    for column, key in enumerate(keys[row]):
        look(slots[key], now, stays.short, out[column])
        enter(slots[key], now)
