"""Load inputs: what could be seen of the system at the moment each customer arrived.

A *slot* is a set of customers that is followed on its own: a whole group, or one category within it. Each customer
belongs to a few slots. A departure counts only for arrivals strictly after it, so nothing looks ahead.
"""

import numpy as np

from dgst.kernels import kernel
from dgst.kernels.heap import pop, push

# What a slot remembers.
_PRESENT, _ARRIVAL_SUM, _FINISHED, _LAST, _FAST, _MEDIUM, _SLOW, _SQUARE, _LEFT_AT, _CAME_AT, _SEEN = range(11)
PER_SLOT = 10


@kernel
def _leave(slot: np.ndarray, arrival: float) -> None:
    slot[_PRESENT] -= 1
    slot[_ARRIVAL_SUM] = slot[_ARRIVAL_SUM] - arrival if slot[_PRESENT] else 0.0


@kernel
def _learn(slot: np.ndarray, departure: float, value: float) -> None:
    slot[_FINISHED] += 1
    slot[_LAST], slot[_LEFT_AT] = value, departure
    # Each average is a plain mean until it has seen as many customers as it remembers.
    even = 1 / slot[_FINISHED]
    slot[_FAST] += max(even, 0.3) * (value - slot[_FAST])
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
def _advance(
    rows: np.ndarray,
    systems: np.ndarray,
    arrival: np.ndarray,
    departure: np.ndarray,
    value: np.ndarray,
    keys: np.ndarray,
    previous: np.ndarray,
    slots: np.ndarray,
    heap_times: np.ndarray,
    heap_rows: np.ndarray,
    heap_sizes: np.ndarray,
    short: float,
    long: float,
) -> np.ndarray:
    out = np.full((len(rows), keys.shape[1], PER_SLOT), np.nan, np.float32)
    for place, row in enumerate(rows):
        system, now = systems[place], arrival[row]
        times, queued, mine, size = heap_times[system], heap_rows[system], slots[system], heap_sizes[system]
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
            for key in keys[gone]:
                if item >= 0:
                    _leave(mine[key], arrival[gone])
                if time == departure[gone]:
                    _learn(mine[key], time, value[gone])
            if time < departure[gone] < np.inf:
                push(times, queued, size, departure[gone], ~gone)
                size += 1
        previous[system], heap_sizes[system] = row, size
        for column, key in enumerate(keys[row]):
            slot = mine[key]
            _look(slot, now, short, out[place, column])
            slot[_PRESENT] += 1
            slot[_ARRIVAL_SUM] += now
            slot[_CAME_AT], slot[_SEEN] = now, 1.0
    return out.reshape(len(rows), keys.shape[1] * PER_SLOT)


class Load:
    """Follows customers through one system, or through several futures of it.

    Args:
        arrival, departure: Times, shape (n,). An open customer's departure is ``inf``.
        value: Standardised log durations, shape (n,).
        keys: Each customer's slots, shape (n, slots per customer).
        short: The time that counts as short.
        long: The age at which a customer stops counting as present. Otherwise those who never leave would pile up,
            and the inputs would drift away from anything seen in training.

    The arrays are kept, not copied: a simulation fills in a customer's departure and value after it has looked.
    """

    def __init__(
        self, arrival: np.ndarray, departure: np.ndarray, value: np.ndarray, keys: np.ndarray, short: float, long: float
    ) -> None:
        self.arrival, self.departure, self.value, self._keys = arrival, departure, value, keys
        self._limits = (short, long)
        heap = (np.empty((1, len(arrival))), np.empty((1, len(arrival)), np.int64), np.zeros(1, np.int64))
        self._state: tuple[np.ndarray, ...] = (np.full(1, -1), np.zeros((1, keys.max(initial=0) + 1, _SEEN + 1)), *heap)

    def look(self, rows: np.ndarray, systems: np.ndarray | None = None) -> np.ndarray:
        """Let ``rows`` arrive in turn and return what each saw, NaN where there was nothing to see."""
        systems = np.zeros_like(rows) if systems is None else systems
        advance = _advance.briefly if self._keys.size <= 5000 and len(self._state[0]) == 1 else _advance
        return advance(rows, systems, self.arrival, self.departure, self.value, self._keys, *self._state, *self._limits)

    def branch(self, waiting: np.ndarray, copies: np.ndarray, room: int) -> None:
        """Turn the one system into several.

        Args:
            waiting: The rows that have arrived with no known departure.
            copies: Shape (systems, len(waiting)): the rows that stand for them in each system, with a departure.
            room: How many more customers each system will see.
        """
        previous, slots, times, rows, sizes = self._state
        items, systems = np.append(rows[0, : sizes[0]], previous[previous >= 0]), len(copies)
        counted = np.isin(waiting, items)
        known = np.tile(items[~np.isin(items, waiting)], (systems, 1))
        items = np.hstack([known, np.where(counted, copies, ~copies)])
        customers = np.where(items >= 0, items, ~items)
        expiry = np.where(items >= 0, self.arrival[customers] + self._limits[1], np.inf)
        times = np.minimum(self.departure[customers], expiry)
        # A sorted array is a heap.
        order = np.lexsort((items, times), axis=1)
        times, items = (np.pad(np.take_along_axis(each, order, 1), [(0, 0), (0, room + 1)]) for each in (times, items))
        sizes = np.full(systems, order.shape[1])
        self._state = (np.full(systems, -1), slots.repeat(systems, 0), times, items, sizes)
