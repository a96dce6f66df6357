"""The load inputs are the number in the system, their ages, and recently finished durations."""

import numpy as np

from dgst.nn.features import load_loop
from dgst.nn.features.load_loop import MEMORY, PER_SLOT, LoadState, Stays

_BRIEF = 5000  # slots to look at: Python does so many before numba has started


class Load:
    """Follows customers through a system, only ever forward in time. See ``Stays`` for the arguments."""

    def __init__(
        self, arrival: np.ndarray, departure: np.ndarray, value: np.ndarray, keys: np.ndarray, short: float, long: float
    ) -> None:
        self.stays = Stays(arrival, departure, value, keys, short, long)
        self.system = LoadState(
            slots=np.zeros((keys.max(initial=0) + 1, MEMORY)),
            heap_times=np.empty(len(arrival)),
            heap_rows=np.empty(len(arrival), np.int64),
            sizes=np.zeros(2, np.int64),
        )

    def admit(self, count: int) -> None:
        """Let the first ``count`` customers arrive."""
        load_loop.admit(count, self.stays, self.system)

    def look(self, rows: np.ndarray) -> np.ndarray:
        """Return what each of ``rows`` saw on arrival, or NaN for nothing to see. Shape (rows, slots × PER_SLOT)."""
        return self.look_back(rows, rows)[0].reshape(len(rows), -1)

    def look_back(self, rows: np.ndarray, cutoffs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the slots of each of ``rows`` when its cutoff arrived, and how many had come to them by then.

        Args:
            cutoffs: A row for each, in rising order.

        Returns:
            Shapes (rows, slots, PER_SLOT) and (rows, slots).
        """
        keys = self.stays.keys
        out = np.empty((len(rows), keys.shape[1], PER_SLOT), np.float32)
        arrived = np.empty(out.shape[:2], np.int64)
        loop = load_loop.look_back.briefly if keys.size <= _BRIEF else load_loop.look_back
        loop(rows, cutoffs, self.stays, self.system, out, arrived)
        return out, arrived

    def look_at_all(self, now: float) -> np.ndarray:
        """Return what every slot shows at the time ``now``, shape (all slots, PER_SLOT)."""
        out = np.empty((len(self.system.slots), PER_SLOT), np.float32)
        load_loop.look_at_all(now, self.stays, self.system, out)
        return out
