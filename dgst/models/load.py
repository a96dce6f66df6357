"""Load inputs: the number in the system, their ages, and recently finished durations."""

from typing import Any

import numpy as np

from dgst.kernels.load import MEMORY, PER_SLOT, arrive_in_turn

# In a simulation, a category's slow averages stop moving after this many customers. The networks trust them almost
# fully, so fed with the networks' own draws they would carry any small bias ever further.
_ANCHORED = 10.0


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
        self.customers: tuple[Any, ...] = (arrival, departure, value, keys, short, long, np.inf)
        heap = (np.empty((1, len(arrival))), np.empty((1, len(arrival)), np.int64), np.zeros(1, np.int64))
        self.systems: tuple[np.ndarray, ...] = (np.full(1, -1), np.zeros((1, keys.max(initial=0) + 1, MEMORY)), *heap)

    def look(self, rows: np.ndarray) -> np.ndarray:
        """Let ``rows`` arrive in turn and return what each saw, NaN where there was nothing to see."""
        keys = self.customers[3]
        out = np.empty((len(rows), keys.shape[1], PER_SLOT), np.float32)
        (arrive_in_turn.briefly if keys.size <= 5000 else arrive_in_turn)(rows, self.customers, self.systems, out)
        return out.reshape(len(rows), keys.shape[1] * PER_SLOT)

    def branch(self, waiting: np.ndarray, copies: np.ndarray, room: int) -> None:
        """Turn the one system into several.

        Args:
            waiting: The rows that have arrived with no known departure.
            copies: Shape (systems, len(waiting)): the rows that stand for them in each system, with a departure.
            room: How many more customers each system will see.
        """
        self.customers = (*self.customers[:-1], _ANCHORED)
        arrival, departure, *_, long, _ = self.customers
        previous, slots, times, rows, sizes = self.systems
        items, systems = np.append(rows[0, : sizes[0]], previous[previous >= 0]), len(copies)
        counted = np.isin(waiting, items)
        known = np.tile(items[~np.isin(items, waiting)], (systems, 1))
        items = np.hstack([known, np.where(counted, copies, ~copies)])
        customers = np.where(items >= 0, items, ~items)
        expiry = np.where(items >= 0, arrival[customers] + long, np.inf)
        times = np.minimum(departure[customers], expiry)
        # A sorted array is a heap.
        order = np.lexsort((items, times), axis=1)
        times, items = (np.pad(np.take_along_axis(each, order, 1), [(0, 0), (0, room + 1)]) for each in (times, items))
        sizes = np.full(systems, order.shape[1])
        self.systems = (np.full(systems, -1), slots.repeat(systems, 0), times, items, sizes)
