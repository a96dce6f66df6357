"""The loop behind the load inputs: what could be seen of the system at the moment each customer arrived.

A *slot* is a set of customers that is followed on its own: a whole group, or one category within it. Each customer
belongs to a few slots. A departure counts only for arrivals strictly after it, so nothing looks ahead.
"""

from typing import Any

import numpy as np

from dgst.kernels import kernel
from dgst.kernels.heap import pop, push

# What a slot remembers.
_PRESENT, _ARRIVAL_SUM, _FINISHED, _LAST, _FAST, _MEDIUM, _SLOW, _SQUARE, _LEFT_AT, _CAME_AT, _SEEN = range(11)
MEMORY, PER_SLOT = 11, 10
ANCHORS = (7, 4, 5)  # where `_look` puts the slow average, the last duration and the fast average


@kernel
def _leave(slot: np.ndarray, arrival: float) -> None:
    slot[_PRESENT] -= 1
    slot[_ARRIVAL_SUM] = slot[_ARRIVAL_SUM] - arrival if slot[_PRESENT] else 0.0


@kernel
def _learn(slot: np.ndarray, departure: float, value: float, anchored: float) -> None:
    slot[_FINISHED] += 1
    slot[_LAST], slot[_LEFT_AT] = value, departure
    # Each average is a plain mean until it has seen as many customers as it remembers.
    even = 1 / slot[_FINISHED]
    slot[_FAST] += max(even, 0.3) * (value - slot[_FAST])
    if slot[_FINISHED] <= anchored:
        slot[_MEDIUM] += max(even, 0.08) * (value - slot[_MEDIUM])
        slot[_SQUARE] += max(even, 0.08) * (value * value - slot[_SQUARE])
        slot[_SLOW] += max(even, 0.015) * (value - slot[_SLOW])


@kernel
def _look(slot: np.ndarray, now: float, short: float, out: np.ndarray) -> None:
    out[0] = np.log1p(slot[_PRESENT])
    if slot[_PRESENT]:
        out[1] = np.log1p(max(now - slot[_ARRIVAL_SUM] / slot[_PRESENT], 0.0) / short)
    if slot[_SEEN]:
        out[2] = np.log1p((now - slot[_CAME_AT]) / short)
    # The count saturates, so that it says how far to trust the averages and not how old the log is.
    out[3] = np.log1p(min(slot[_FINISHED], 30.0))
    if slot[_FINISHED]:
        out[4], out[5], out[6], out[7] = slot[_LAST], slot[_FAST], slot[_MEDIUM], slot[_SLOW]
        out[8] = np.sqrt(max(slot[_SQUARE] - slot[_MEDIUM] ** 2, 0.0))
        out[9] = np.log1p((now - slot[_LEFT_AT]) / short)


@kernel
def arrive(row: int, system: int, customers: Any, systems: Any, out: np.ndarray) -> None:
    """Bring ``system`` up to the arrival of ``row``, and write what it sees into ``out``, NaN for nothing."""
    arrival, departure, value, keys, short, long, anchored = customers
    previous, slots, heap_times, heap_rows, heap_sizes = systems
    now, times, queued, mine, size = (
        arrival[row],
        heap_times[system],
        heap_rows[system],
        slots[system],
        heap_sizes[system],
    )
    # The customer before this one is scheduled only now: a simulation drew its duration in between.
    last = previous[system]
    if last >= 0:
        push(times, queued, size, min(departure[last], arrival[last] + long), last)
        size += 1
    while size and times[0] < now:
        time, item = times[0], queued[0]
        pop(times, queued, size)
        size -= 1
        gone = item if item >= 0 else ~item
        for column in range(keys.shape[1]):
            if item >= 0:
                _leave(mine[keys[gone, column]], arrival[gone])
            if time == departure[gone]:
                _learn(mine[keys[gone, column]], time, value[gone], anchored if column else np.inf)
        if time < departure[gone] < np.inf:
            push(times, queued, size, departure[gone], ~gone)
            size += 1
    previous[system], heap_sizes[system] = row, size
    out[:] = np.nan
    for column in range(keys.shape[1]):
        slot = mine[keys[row, column]]
        _look(slot, now, short, out[column])
        slot[_PRESENT] += 1
        slot[_ARRIVAL_SUM] += now
        slot[_CAME_AT], slot[_SEEN] = now, 1.0


@kernel
def arrive_in_turn(rows: np.ndarray, customers: Any, systems: Any, out: np.ndarray) -> None:
    for place, row in enumerate(rows):
        arrive(row, 0, customers, systems, out[place])
