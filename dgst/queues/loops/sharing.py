"""Exact processor sharing, through virtual time: the work that one customer present throughout has received.

The *stretch* is the time that a unit of work takes: ``stretches[k]`` with k + 1 present, or else the number
present. Numba compiles a loop of its own for arguments that are None, so an unused table costs nothing.
"""

import numpy as np

from dgst.queues.loops.runs import StationGradients, StationInputs
from dgst.utils.kernels import kernel
from dgst.utils.kernels.heap import pop, push


@kernel
def share(
    arrival: np.ndarray,
    work: np.ndarray,
    stay: np.ndarray,
    events: np.ndarray,
    stretches: np.ndarray | None = None,
) -> None:
    """Fill in each customer's ``stay``, and ``events`` in order: i for an arrival and ~i for a departure."""
    count = len(arrival)
    # A heap of those present, by the virtual time at which they finish.
    finish = np.empty(count)
    present = np.empty(count, np.int64)
    size = arrived = 0
    # Time counts from the start of the busy period, which keeps it exact at Unix-time clocks.
    origin = now = virtual = 0.0
    for event in range(2 * count):
        stretch = float(size) if stretches is None else stretches[size - 1]
        next_departure = now + (finish[0] - virtual) * stretch if size else np.inf
        if arrived < count and arrival[arrived] - origin < next_departure:
            if size:
                virtual += (arrival[arrived] - origin - now) / stretch
            else:
                origin = arrival[arrived]
                virtual = 0.0
            now = arrival[arrived] - origin
            push(finish, present, size, virtual + work[arrived], arrived)
            size += 1
            events[event] = arrived
            arrived += 1
        else:
            now = max(next_departure, now)
            virtual = finish[0]
            gone = present[0]
            stay[gone] = now - (arrival[gone] - origin)
            events[event] = ~gone
            pop(finish, present, size)
            size -= 1


@kernel
def forward(
    first: int, last: int, demand: StationInputs, stretches: np.ndarray | None, stays: np.ndarray, events: np.ndarray
) -> None:
    for run in range(first, last):
        share(demand.arrivals[run, : demand.lengths[run]], demand.services[run], stays[run], events[run], stretches)


@kernel
def backward(
    first: int,
    last: int,
    lengths: np.ndarray,
    stretches: np.ndarray | None,
    events: np.ndarray,
    to_stays: np.ndarray,
    gradients: StationGradients,
) -> None:
    """Undo each event in turn, carrying the derivatives in the clock and in virtual time."""
    for run in range(first, last):
        to_now = to_virtual = 0.0
        size = 0
        for event in events[run, : 2 * lengths[run]][::-1]:
            if event < 0:
                size += 1
                stretch = float(size) if stretches is None else stretches[size - 1]
                to_now += to_stays[run, ~event]
                gradients.services[run, ~event] = to_virtual + to_now * stretch
                to_virtual = -to_now * stretch
            else:
                size -= 1
                to_virtual = to_virtual + gradients.services[run, event] if size else 0.0
                stretch = float(max(size, 1)) if stretches is None else stretches[size - 1]
                to_elapsed = to_virtual / stretch
                gradients.arrivals[run, event] = to_now - to_stays[run, event] + to_elapsed
                to_now = -to_elapsed


@kernel
def backward_to_stretches(
    first: int,
    last: int,
    demand: StationInputs,
    stretches: np.ndarray,
    stays: np.ndarray,
    events: np.ndarray,
    to_work: np.ndarray,
    to_stretches: np.ndarray,
) -> None:
    """Add each run's derivatives to ``to_stretches``, given those in the work.

    To serve a little less between two events is to give everyone then present that much more work.
    """
    for run in range(first, last):
        arrival = demand.arrivals[run]
        size = 0
        origin = before = to_present_work = 0.0
        for event in events[run, : 2 * demand.lengths[run]]:
            if size:
                now = arrival[event] - origin if event >= 0 else arrival[~event] - origin + stays[run, ~event]
                to_stretches[run, size - 1] += to_present_work * (now - before) / stretches[size - 1] ** 2
                before = now
            else:
                origin = arrival[event]
                before = to_present_work = 0.0
            if event >= 0:
                size += 1
                to_present_work += to_work[run, event]
            else:
                size -= 1
                to_present_work -= to_work[run, ~event]
