"""First come, first served with a fixed number of servers, and its gradient. Arrays have shape (runs, customers)."""

import numpy as np

from dgst.kernels import kernel
from dgst.kernels.heap import replace_top

# The server's number rides in the last bits of its free time, so more servers than this would blur the order.
MAX_SERVERS = 1024


@kernel
def forward(
    first: int,
    last: int,
    lengths: np.ndarray,
    arrivals: np.ndarray,
    services: np.ndarray,
    servers: int,
    waits: np.ndarray,
    links: np.ndarray,
) -> None:
    """``links`` gets the customer whose departure each one waited for, or -1."""
    leaves = 1
    while leaves < servers:
        leaves *= 2
    free, holder, tree = np.empty(leaves), np.empty(leaves, np.int32), np.empty(2 * leaves, np.int64)
    for run in range(first, last):
        arrival, service, wait, link = arrivals[run], services[run], waits[run], links[run]
        # A tournament over the servers. The bits of a float that is not negative sort like the float itself.
        free[:], holder[:], tree[:] = 0.0, -1, np.iinfo(np.int64).max
        tree[leaves : leaves + servers] = np.arange(servers)
        for node in range(leaves - 1, 0, -1):
            tree[node] = min(tree[2 * node], tree[2 * node + 1])
        winner, origin = tree[1], arrival[0]
        for customer in range(lengths[run]):
            server = np.uint64(winner & (leaves - 1))
            now, ready = abs(arrival[customer] - origin), free[server]
            start = max(now, ready)
            wait[customer], link[customer] = start - now, holder[server] | -np.int32(ready <= now)
            done = start + service[customer]
            free[server], holder[server] = done, customer
            winner = np.float64(done).view(np.int64) & -leaves | np.int64(server)
            place = server + np.uint64(leaves)
            while place > np.uint64(1):
                tree[place] = winner
                winner = min(winner, tree[place ^ np.uint64(1)])
                place >>= np.uint64(1)
        wait[lengths[run] :], link[lengths[run] :] = 0.0, -1


@kernel
def backward(
    first: int, last: int, links: np.ndarray, to_waits: np.ndarray, to_arrivals: np.ndarray, to_services: np.ndarray
) -> None:
    """Walks the links in reverse, which is infinitesimal perturbation analysis."""
    for run in range(first, last):
        link, to_wait, to_arrival, to_service = links[run], to_waits[run], to_arrivals[run], to_services[run]
        to_service[:] = 0.0
        for customer in range(len(link) - 1, -1, -1):
            before, later = link[customer], to_service[customer]
            passed = (to_wait[customer] + later) * (before >= 0)
            to_service[np.uint64(max(before, 0))] += passed
            to_arrival[customer] = later - passed


@kernel
def invert(arrival: np.ndarray, departure: np.ndarray, servers: int) -> np.ndarray:
    """When each customer's service began, given every arrival and departure of one run."""
    free, names, start = np.full(servers, -np.inf), np.arange(servers), np.empty(len(arrival))
    for customer in range(len(arrival)):
        start[customer] = max(arrival[customer], free[0])
        replace_top(free, names, servers, departure[customer], names[0])
    return start


@kernel
def first_fault(values: np.ndarray, lengths: np.ndarray, ordered: bool) -> tuple[int, int]:
    """The run and place of a value that is not finite, or is out of order (if ``ordered``) or else negative."""
    for run in range(len(values)):
        row, faults = values[run, : lengths[run]], 0
        if ordered:
            for place in range(1, len(row)):
                faults += not row[place] >= row[place - 1]
            faults += len(row) > 0 and not (np.isfinite(row[0]) and np.isfinite(row[-1]))
        else:
            for place in range(len(row)):
                faults += not ((row[place] >= 0) & (row[place] < np.inf))
        for place in range(len(row) if faults else 0):
            if not np.isfinite(row[place]) or row[place] < (row[max(place - 1, 0)] if ordered else 0.0):
                return run, place
    return -1, -1
