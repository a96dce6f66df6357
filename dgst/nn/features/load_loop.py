"""The loop behind the load inputs: what could be seen of the system at the moment each customer arrived.

A *slot* is a set of customers that is followed on its own: a whole group, or one category within it. Each customer
belongs to a few slots. A departure counts only for arrivals strictly after it, so nothing looks ahead.
"""

from typing import NamedTuple

import numpy as np

from dgst.utils.kernels import kernel
from dgst.utils.kernels.heap import pop, push

# What a slot remembers.
MEMORY = 11
_PRESENT, _ARRIVAL_SUM, FINISHED, _LAST, _FAST, MEDIUM, SLOW, SQUARE, _LEFT_AT, CAME_AT, _ARRIVED = range(MEMORY)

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
    """The customers whose load is followed, as arrays.

    Args:
        arrival, departure: Times, shape (n,). An open customer's departure is ``inf``.
        value: Standardised log durations, shape (n,).
        keys: Each customer's slots, shape (n, slots per customer). The first is the whole group.
        short: The time that counts as short.
        long: The age at which a customer stops counting as present. Otherwise those who never leave would add up,
            and the inputs would drift away from anything seen in training.
    """

    arrival: np.ndarray
    departure: np.ndarray
    value: np.ndarray
    keys: np.ndarray
    short: float
    long: float


class LoadState(NamedTuple):
    """The state of the followed system at one moment.

    Args:
        slots: Shape (slots, MEMORY).
        heap_times, heap_rows: Who leaves when. A row ~i has already stopped counting as present.
        sizes: The size of the heap, and the number of customers who have arrived.
    """

    slots: np.ndarray
    heap_times: np.ndarray
    heap_rows: np.ndarray
    sizes: np.ndarray


@kernel
def enter(slot: np.ndarray, now: float) -> None:
    slot[_PRESENT] += 1
    slot[_ARRIVAL_SUM] += now
    slot[CAME_AT] = now
    slot[_ARRIVED] += 1


@kernel
def leave(slot: np.ndarray, arrival: float) -> None:
    slot[_PRESENT] -= 1
    slot[_ARRIVAL_SUM] = slot[_ARRIVAL_SUM] - arrival if slot[_PRESENT] else 0.0


@kernel
def learn(slot: np.ndarray, departure: float, value: float) -> None:
    slot[FINISHED] += 1
    slot[_LAST] = value
    slot[_LEFT_AT] = departure
    # Each average is an ordinary mean until it has seen as many customers as it remembers.
    even = 1 / slot[FINISHED]
    slot[_FAST] += max(even, _FAST_WEIGHT) * (value - slot[_FAST])
    slot[MEDIUM] += max(even, _MEDIUM_WEIGHT) * (value - slot[MEDIUM])
    slot[SQUARE] += max(even, _MEDIUM_WEIGHT) * (value * value - slot[SQUARE])
    slot[SLOW] += max(even, _SLOW_WEIGHT) * (value - slot[SLOW])


@kernel
def look(slot: np.ndarray, now: float, short: float, out: np.ndarray) -> None:
    """Write what can be seen of ``slot`` into ``out``, with NaN where there is nothing to see."""
    out[:] = np.nan
    out[NUMBER_PRESENT] = np.log1p(slot[_PRESENT])
    if slot[_PRESENT]:
        out[MEAN_AGE] = np.log1p(max(now - slot[_ARRIVAL_SUM] / slot[_PRESENT], 0.0) / short)
    if slot[_ARRIVED]:
        out[SINCE_ARRIVAL] = np.log1p((now - slot[CAME_AT]) / short)
    out[NUMBER_FINISHED] = np.log1p(min(slot[FINISHED], _MOST_COUNTED))
    if slot[FINISHED]:
        out[LAST_DURATION] = slot[_LAST]
        out[FAST_AVERAGE] = slot[_FAST]
        out[MEDIUM_AVERAGE] = slot[MEDIUM]
        out[SLOW_AVERAGE] = slot[SLOW]
        out[DEVIATION] = np.sqrt(max(slot[SQUARE] - slot[MEDIUM] ** 2, 0.0))
        out[SINCE_DEPARTURE] = np.log1p((now - slot[_LEFT_AT]) / short)


@kernel
def _let_leave(now: float, stays: Stays, system: LoadState) -> None:
    """Remove the customers who leave before ``now``, and learn their durations."""
    times, queued, size = system.heap_times, system.heap_rows, system.sizes[0]
    while size and times[0] < now:
        time, item = times[0], queued[0]
        pop(times, queued, size)
        size -= 1
        gone = item if item >= 0 else ~item
        departure = stays.departure[gone]
        for key in stays.keys[gone]:
            if item >= 0:
                leave(system.slots[key], stays.arrival[gone])
            if time == departure:
                learn(system.slots[key], time, stays.value[gone])
        if time < departure < np.inf:
            push(times, queued, size, departure, ~gone)
            size += 1
    system.sizes[0] = size


@kernel
def admit(count: int, stays: Stays, system: LoadState) -> None:
    """Let customers arrive in turn, until the first ``count`` have."""
    for row in range(system.sizes[1], count):
        now = stays.arrival[row]
        _let_leave(now, stays, system)
        for key in stays.keys[row]:
            enter(system.slots[key], now)
        push(system.heap_times, system.heap_rows, system.sizes[0], min(stays.departure[row], now + stays.long), row)
        system.sizes[0] += 1
        system.sizes[1] += 1


@kernel
def look_back(
    rows: np.ndarray, cutoffs: np.ndarray, stays: Stays, system: LoadState, out: np.ndarray, arrived: np.ndarray
) -> None:
    """Write each row's slots as they stood when its cutoff, another row, arrived, and how many had come to them."""
    for place, row in enumerate(rows):
        now = stays.arrival[cutoffs[place]]
        admit(cutoffs[place], stays, system)
        _let_leave(now, stays, system)
        for column, key in enumerate(stays.keys[row]):
            look(system.slots[key], now, stays.short, out[place, column])
            arrived[place, column] = system.slots[key, _ARRIVED]


@kernel
def look_at_all(now: float, stays: Stays, system: LoadState, out: np.ndarray) -> None:
    _let_leave(now, stays, system)
    for key in range(len(out)):
        look(system.slots[key], now, stays.short, out[key])
