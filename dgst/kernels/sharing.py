"""Exact processor sharing, through virtual time: the work that one customer present throughout has received."""

import numpy as np

from dgst.kernels import kernel
from dgst.kernels.heap import pop, push


@kernel
def share(arrival: np.ndarray, work: np.ndarray, stay: np.ndarray, events: np.ndarray) -> None:
    """Fill in each customer's ``stay``, and ``events`` in order: i for an arrival and ~i for a departure."""
    count = len(arrival)
    finish, present = np.empty(count), np.empty(count, np.int64)
    size = coming = 0
    # Time counts from the start of the busy period, which keeps it exact at Unix-time clocks.
    origin = now = virtual = 0.0
    for event in range(2 * count):
        leaves = now + (finish[0] - virtual) * size if size else np.inf
        if coming < count and arrival[coming] - origin < leaves:
            if size:
                virtual += (arrival[coming] - origin - now) / size
            else:
                origin, virtual = arrival[coming], 0.0
            now = arrival[coming] - origin
            push(finish, present, size, virtual + work[coming], coming)
            events[event] = coming
            size, coming = size + 1, coming + 1
        else:
            now, virtual, gone = max(leaves, now), finish[0], present[0]
            stay[gone], events[event] = now - (arrival[gone] - origin), ~gone
            pop(finish, present, size)
            size -= 1
