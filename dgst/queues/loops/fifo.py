"""The loop of a FIFO station with a fixed number of servers, and its gradient. Arrays have shape (runs, customers)."""

import numpy as np

from dgst.queues.loops.runs import StationGradients, StationInputs
from dgst.utils.kernels import kernel
from dgst.utils.kernels.heap import replace_top

# The server's number rides in the last bits of its free time, so more servers than this would blur the order.
MAX_SERVERS = 1024


@kernel
def forward(first: int, last: int, demand: StationInputs, servers: int, waits: np.ndarray, links: np.ndarray) -> None:
    """Fill in ``waits``, and ``links`` with the customer whose departure each one waited for, or -1.

    A tournament finds the server that is free first. Its entries are the bits of a free time, which sort like the
    time itself as it is not negative, with the server's number in the last ones. Unsigned indices spare numba its
    check for negative ones.
    """
    leaves = 1
    while leaves < servers:
        leaves *= 2
    free_at = np.empty(leaves)
    last_served = np.empty(leaves, np.int32)
    tree = np.empty(2 * leaves, np.int64)
    for run in range(first, last):
        length = demand.lengths[run]
        arrival = demand.arrivals[run]
        service = demand.services[run]
        wait = waits[run]
        link = links[run]
        free_at[:] = 0.0
        last_served[:] = -1
        tree[:] = np.iinfo(np.int64).max
        tree[leaves : leaves + servers] = np.arange(servers)
        for node in range(leaves - 1, 0, -1):
            tree[node] = min(tree[2 * node], tree[2 * node + 1])
        winner = tree[1]
        origin = arrival[0]
        for customer in range(length):
            server = np.uint64(winner & (leaves - 1))
            now = abs(arrival[customer] - origin)  # the bits of -0.0 would sort wrongly
            ready = free_at[server]
            start = max(now, ready)
            wait[customer] = start - now
            link[customer] = last_served[server] | -np.int32(ready <= now)  # -1 if it was idle; avoids a branch
            departure = start + service[customer]
            free_at[server] = departure
            last_served[server] = customer
            winner = np.float64(departure).view(np.int64) & -leaves | np.int64(server)
            place = server + np.uint64(leaves)
            while place > np.uint64(1):
                tree[place] = winner
                winner = min(winner, tree[place ^ np.uint64(1)])
                place >>= np.uint64(1)
        wait[length:] = 0.0
        link[length:] = -1


@kernel
def backward(first: int, last: int, links: np.ndarray, to_waits: np.ndarray, gradients: StationGradients) -> None:
    """Follow the links in reverse, which is infinitesimal perturbation analysis. ``to_x`` is the derivative in x."""
    for run in range(first, last):
        link = links[run]
        to_wait = to_waits[run]
        to_arrival = gradients.arrivals[run]
        to_service = gradients.services[run]
        to_service[:] = 0.0
        for customer in range(len(link) - 1, -1, -1):
            ahead = link[customer]
            to_departure = to_service[customer]
            # One who did not wait passes 0 to the first customer, which avoids a branch.
            passed = (to_wait[customer] + to_departure) * (ahead >= 0)
            to_service[np.uint64(max(ahead, 0))] += passed
            to_arrival[customer] = to_departure - passed


@kernel
def invert(arrival: np.ndarray, departure: np.ndarray, servers: int) -> np.ndarray:
    """Return when each customer's service began, given every arrival and departure of one run."""
    free_at = np.full(servers, -np.inf)
    names = np.arange(servers)
    start = np.empty(len(arrival))
    for customer in range(len(arrival)):
        start[customer] = max(arrival[customer], free_at[0])
        replace_top(free_at, names, servers, departure[customer], names[0])
    return start


@kernel
def first_fault(values: np.ndarray, lengths: np.ndarray, ordered: bool) -> tuple[int, int]:
    """Find the first value that is not finite, or is out of order (if ``ordered``) or else negative.

    Returns its run and place, or (-1, -1) if there is none.
    """
    for run in range(len(values)):
        row = values[run, : lengths[run]]
        faults = 0  # counting first avoids a branch for each value
        if ordered:
            for place in range(1, len(row)):
                faults += not row[place] >= row[place - 1]
            faults += len(row) > 0 and not (np.isfinite(row[0]) and np.isfinite(row[-1]))
        else:
            for place in range(len(row)):
                faults += not ((row[place] >= 0) & (row[place] < np.inf))
        if not faults:
            continue
        for place in range(len(row)):
            least = row[max(place - 1, 0)] if ordered else 0.0
            if not np.isfinite(row[place]) or row[place] < least:
                return run, place
    return -1, -1
