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


@kernel
def forward(
    first: int,
    last: int,
    lengths: np.ndarray,
    arrivals: np.ndarray,
    work: np.ndarray,
    stays: np.ndarray,
    events: np.ndarray,
) -> None:
    for run in range(first, last):
        share(arrivals[run, : lengths[run]], work[run], stays[run], events[run])


@kernel
def backward(
    first: int,
    last: int,
    lengths: np.ndarray,
    events: np.ndarray,
    to_stays: np.ndarray,
    to_arrivals: np.ndarray,
    to_work: np.ndarray,
) -> None:
    """Undoes each event in turn, carrying the derivatives in the clock and in virtual time."""
    for run in range(first, last):
        to_now, to_virtual, size = 0.0, 0.0, 0
        for event in events[run, : 2 * lengths[run]][::-1]:
            if event < 0:
                size += 1
                to_now += to_stays[run, ~event]
                to_work[run, ~event], to_virtual = to_virtual + to_now * size, -to_now * size
            else:
                size -= 1
                to_virtual = to_virtual + to_work[run, event] if size else 0.0
                to_arrivals[run, event] = to_now - to_stays[run, event] + to_virtual / max(size, 1)
                to_now = -to_virtual / max(size, 1)
