"""The loop behind the load inputs: what could be seen of the system at the moment each customer arrived.

A *slot* is a set of customers that is followed on its own: a whole group, or one category within it. Each customer
belongs to a few slots. A departure counts only for arrivals strictly after it, so nothing looks ahead.
"""

from typing import NamedTuple

import numpy as np

from dgst.kernels import kernel
from dgst.kernels.heap import pop, push

# What a slot remembers.
MEMORY = 11
_PRESENT, _ARRIVAL_SUM, _FINISHED, _LAST, _FAST, _MEDIUM, _SLOW, _SQUARE, _LEFT_AT, _CAME_AT, _SEEN = range(MEMORY)

# What an arriving customer sees of each slot.
PER_SLOT = 10
(
    NUMBER_PRESENT,
    MEAN_AGE,
    SINCE_ARRIVAL,
    NUMBER_FINISHED,
    LAST_DURATION,
    FAST_AVERAGE,
    MEDIUM_AVERAGE,
    SLOW_AVERAGE,
    DEVIATION,
    SINCE_DEPARTURE,
) = range(PER_SLOT)
ANCHORS = (SLOW_AVERAGE, LAST_DURATION, FAST_AVERAGE)  # recent durations that a network may count from

# The weight of the newest duration in each average. They remember about 3, 12 and 70 customers.
_FAST_WEIGHT, _MEDIUM_WEIGHT, _SLOW_WEIGHT = 0.3, 0.08, 0.015
# The count saturates, so that it says how far to trust the averages and not how old the log is.
_MOST_COUNTED = 30.0


class Stays(NamedTuple):
    """
    Args:
        arrival, departure: Times, shape (n,). An open customer's departure is ``inf``.
        value: Standardised log durations, shape (n,).
        keys: Each customer's slots, shape (n, slots per customer). The first is the whole group.
        short: The time that counts as short.
        long: The age at which a customer stops counting as present. Otherwise those who never leave would pile up,
            and the inputs would drift away from anything seen in training.
        frozen_after: The number of departures after which a category's slower averages stop moving.
        settling: None stops before the whole group has had so many departures.
    """

    arrival: np.ndarray
    departure: np.ndarray
    value: np.ndarray
    keys: np.ndarray
    short: float
    long: float
    frozen_after: float
    settling: float


class Systems(NamedTuple):
    """The state of each system that is followed. Every array has the systems in front.

    Args:
        latest: The row that arrived last, or -1. It is not in the heap yet.
        slots: Shape (systems, slots, MEMORY).
        heap_times, heap_rows, heap_sizes: Who leaves when. A row ~i has already stopped counting as present.
    """

    latest: np.ndarray
    slots: np.ndarray
    heap_times: np.ndarray
    heap_rows: np.ndarray
    heap_sizes: np.ndarray


@kernel
def _leave(slot: np.ndarray, arrival: float) -> None:
    slot[_PRESENT] -= 1
    slot[_ARRIVAL_SUM] = slot[_ARRIVAL_SUM] - arrival if slot[_PRESENT] else 0.0


@kernel
def _learn(slot: np.ndarray, departure: float, value: float, frozen_after: float) -> None:
    slot[_FINISHED] += 1
    slot[_LAST] = value
    slot[_LEFT_AT] = departure
    # Each average is a plain mean until it has seen as many customers as it remembers.
    even = 1 / slot[_FINISHED]
    slot[_FAST] += max(even, _FAST_WEIGHT) * (value - slot[_FAST])
    if slot[_FINISHED] <= frozen_after:
        slot[_MEDIUM] += max(even, _MEDIUM_WEIGHT) * (value - slot[_MEDIUM])
        slot[_SQUARE] += max(even, _MEDIUM_WEIGHT) * (value * value - slot[_SQUARE])
        slot[_SLOW] += max(even, _SLOW_WEIGHT) * (value - slot[_SLOW])


@kernel
def _look(slot: np.ndarray, now: float, short: float, out: np.ndarray) -> None:
    out[NUMBER_PRESENT] = np.log1p(slot[_PRESENT])
    if slot[_PRESENT]:
        out[MEAN_AGE] = np.log1p(max(now - slot[_ARRIVAL_SUM] / slot[_PRESENT], 0.0) / short)
    if slot[_SEEN]:
        out[SINCE_ARRIVAL] = np.log1p((now - slot[_CAME_AT]) / short)
    out[NUMBER_FINISHED] = np.log1p(min(slot[_FINISHED], _MOST_COUNTED))
    if slot[_FINISHED]:
        out[LAST_DURATION] = slot[_LAST]
        out[FAST_AVERAGE] = slot[_FAST]
        out[MEDIUM_AVERAGE] = slot[_MEDIUM]
        out[SLOW_AVERAGE] = slot[_SLOW]
        out[DEVIATION] = np.sqrt(max(slot[_SQUARE] - slot[_MEDIUM] ** 2, 0.0))
        out[SINCE_DEPARTURE] = np.log1p((now - slot[_LEFT_AT]) / short)


@kernel
def arrive(row: int, system: int, stays: Stays, systems: Systems, out: np.ndarray) -> None:
    """Bring ``system`` up to the arrival of ``row``, and write what it sees into ``out``, NaN for nothing."""
    arrival, departure, keys = stays.arrival, stays.departure, stays.keys
    times, queued = systems.heap_times[system], systems.heap_rows[system]
    size = systems.heap_sizes[system]
    slots = systems.slots[system]
    now = arrival[row]
    # The customer before this one is scheduled only now: a simulation drew its duration in between.
    latest = systems.latest[system]
    if latest >= 0:
        push(times, queued, size, min(departure[latest], arrival[latest] + stays.long), latest)
        size += 1
    while size and times[0] < now:
        time, item = times[0], queued[0]
        pop(times, queued, size)
        size -= 1
        gone = item if item >= 0 else ~item
        frozen_after = stays.frozen_after if slots[keys[gone, 0], _FINISHED] >= stays.settling else np.inf
        for column in range(keys.shape[1]):
            if item >= 0:
                _leave(slots[keys[gone, column]], arrival[gone])
            if time == departure[gone]:
                _learn(slots[keys[gone, column]], time, stays.value[gone], frozen_after if column else np.inf)
        if time < departure[gone] < np.inf:
            push(times, queued, size, departure[gone], ~gone)
            size += 1
    systems.latest[system] = row
    systems.heap_sizes[system] = size
    out[:] = np.nan
    for column in range(keys.shape[1]):
        slot = slots[keys[row, column]]
        _look(slot, now, stays.short, out[column])
        slot[_PRESENT] += 1
        slot[_ARRIVAL_SUM] += now
        slot[_CAME_AT] = now
        slot[_SEEN] = 1.0


@kernel
def arrive_in_turn(rows: np.ndarray, stays: Stays, systems: Systems, out: np.ndarray) -> None:
    for place, row in enumerate(rows):
        arrive(row, 0, stays, systems, out[place])
