"""Load inputs: the number in the system, their ages, and recently finished durations."""

import numpy as np

from dgst.features.load_loop import MEMORY, PER_SLOT, Stays, Systems, arrive_in_turn

# In a simulation, a category's slow averages stop moving after this many customers. The networks trust them almost
# fully, so fed with the networks' own draws they would carry any small bias ever further.
_FROZEN_AFTER = 10.0
_BRIEF = 5000  # slots to look at: Python does so many before numba has started


class Load:
    """Follows customers through one system, or through several futures of it. See :class:`Stays` for the arguments.

    The arrays are kept, not copied: a simulation fills in a customer's departure and value after it has looked.
    """

    def __init__(
        self, arrival: np.ndarray, departure: np.ndarray, value: np.ndarray, keys: np.ndarray, short: float, long: float
    ) -> None:
        self.stays = Stays(arrival, departure, value, keys, short, long, frozen_after=np.inf, settling=0.0)
        self.systems = Systems(
            latest=np.full(1, -1),
            slots=np.zeros((1, keys.max(initial=0) + 1, MEMORY)),
            heap_times=np.empty((1, len(arrival))),
            heap_rows=np.empty((1, len(arrival)), np.int64),
            heap_sizes=np.zeros(1, np.int64),
        )

    def look(self, rows: np.ndarray) -> np.ndarray:
        """Let ``rows`` arrive in turn and return what each saw, NaN where there was nothing to see."""
        keys = self.stays.keys
        out = np.empty((len(rows), keys.shape[1], PER_SLOT), np.float32)
        loop = arrive_in_turn.briefly if keys.size <= _BRIEF else arrive_in_turn
        loop(rows, self.stays, self.systems, out)
        return out.reshape(len(rows), keys.shape[1] * PER_SLOT)

    def branch(self, waiting: np.ndarray, copies: np.ndarray, room: int, settling: float = 0.0) -> None:
        """Turn the one system into several.

        Args:
            waiting: The rows that have arrived with no known departure.
            copies: Shape (systems, len(waiting)): the rows that stand for them in each system, with a departure.
            room: How many more customers each system will see.
            settling: As in :class:`Stays`.
        """
        stays = self.stays = self.stays._replace(frozen_after=_FROZEN_AFTER, settling=settling)
        one = self.systems
        count = len(copies)
        items = np.append(one.heap_rows[0, : one.heap_sizes[0]], one.latest[one.latest >= 0])
        still_counted = np.isin(waiting, items)
        known = np.tile(items[~np.isin(items, waiting)], (count, 1))
        items = np.hstack([known, np.where(still_counted, copies, ~copies)])
        customers = np.where(items >= 0, items, ~items)
        expiry = np.where(items >= 0, stays.arrival[customers] + stays.long, np.inf)
        times = np.minimum(stays.departure[customers], expiry)
        order = np.lexsort((items, times), axis=1)  # a sorted array is a heap
        padding = [(0, 0), (0, room + 1)]
        self.systems = Systems(
            latest=np.full(count, -1),
            slots=one.slots.repeat(count, 0),
            heap_times=np.pad(np.take_along_axis(times, order, 1), padding),
            heap_rows=np.pad(np.take_along_axis(items, order, 1), padding),
            heap_sizes=np.full(count, order.shape[1]),
        )
