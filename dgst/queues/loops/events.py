"""The general case, event by event: a network of stations with any order of service, shifts and abandonment.

Customers make *visits*. Arrays about visits have shape (runs, customers × visits), with -1 as the station of one that
is not made. Service is never interrupted. At equal times a change of shift comes first, then a departure.
"""

import numpy as np

from dgst.kernels import kernel
from dgst.kernels.heap import pop, push

FIFO, LIFO, PRIORITY = 0, 1, 2
# What ended a wait, if not the departure of the visit with that number.
NO_WAIT, SHIFT, ABANDONED, STRANDED = -1, -2, -3, -4


@kernel
def forward(
    first: int,
    last: int,
    lengths: np.ndarray,
    arrivals: np.ndarray,
    services: np.ndarray,
    routes: np.ndarray,
    patience: np.ndarray,
    priorities: np.ndarray,
    rules: np.ndarray,
    opening: np.ndarray,
    shifts: np.ndarray,
    waits: np.ndarray,
    links: np.ndarray,
    orders: np.ndarray,
    counts: np.ndarray,
) -> None:
    """
    Args:
        patience, priorities: One for each customer, or arrays with no columns.
        rules, opening: Each station's order of service, and its servers at first.
        shifts: Rows of (time, station, servers), in order of time.
        orders, counts: Get the visits in the order that their waits ended, and how many there are.
    """
    customers, stations = arrivals.shape[1], len(rules)
    visits = routes.shape[1] // max(customers, 1)
    ends, ending = np.empty(customers), np.empty(customers, np.int64)
    keys, tickets = np.empty((stations, customers)), np.empty((stations, customers), np.int64)
    owner, since = np.empty(routes.shape[1], np.int64), np.empty(routes.shape[1])
    for run in range(first, last):
        arrival, service, route, wait, link, order = (
            arrivals[run],
            services[run],
            routes[run],
            waits[run],
            links[run],
            orders[run],
        )
        idle, servers, queued = opening.copy(), opening.copy(), np.zeros(stations, np.int64)
        coming = serving = shift = issued = done = 0
        origin = arrival[0] if lengths[run] else 0.0
        while True:
            next_arrival = arrival[coming] - origin if coming < lengths[run] else np.inf
            next_end = ends[0] if serving else np.inf
            next_shift = shifts[shift, 0] - origin if shift < len(shifts) else np.inf
            now, joining, freed, cause = min(next_arrival, next_end, next_shift), -1, -1, SHIFT
            if now == np.inf:
                break
            if now == next_shift:
                freed = int(shifts[shift, 1])
                idle[freed] += int(shifts[shift, 2]) - servers[freed]
                servers[freed], shift = int(shifts[shift, 2]), shift + 1
            elif now == next_end:
                cause, freed = ending[0], route[ending[0]]
                pop(ends, ending, serving)
                serving, idle[freed] = serving - 1, idle[freed] + 1
                if (cause + 1) % visits and route[cause + 1] >= 0:
                    joining = cause + 1
            else:
                joining, coming = coming * visits, coming + 1
            while freed >= 0 and idle[freed] > 0 and queued[freed]:
                ticket = tickets[freed, 0]
                pop(keys[freed], tickets[freed], queued[freed])
                visit, queued[freed] = owner[ticket], queued[freed] - 1
                wait[visit], link[visit], order[done] = now - since[ticket], cause, visit
                done += 1
                # Nobody else is affected by an abandonment, so it is only noticed when that customer's turn comes.
                if patience.shape[1] and wait[visit] > patience[run, visit // visits]:
                    wait[visit], link[visit] = patience[run, visit // visits], ABANDONED
                else:
                    push(ends, ending, serving, now + service[visit], visit)
                    serving, idle[freed] = serving + 1, idle[freed] - 1
            if joining < 0 or route[joining] < 0:
                continue
            station = route[joining]
            if idle[station] > 0:
                push(ends, ending, serving, now + service[joining], joining)
                serving, idle[station] = serving + 1, idle[station] - 1
                link[joining], order[done] = NO_WAIT, joining
                done += 1
            else:
                key = priorities[run, joining // visits] if rules[station] == PRIORITY else -issued * rules[station]
                push(keys[station], tickets[station], queued[station], float(key), issued)
                owner[issued], since[issued] = joining, now
                issued, queued[station] = issued + 1, queued[station] + 1
        for station in range(stations):
            for ticket in tickets[station, : queued[station]]:
                visit = owner[ticket]
                wait[visit] = patience[run, visit // visits] if patience.shape[1] else np.inf
                link[visit], order[done] = ABANDONED if wait[visit] < np.inf else STRANDED, visit
                done += 1
        counts[run] = done


@kernel
def backward(
    first: int,
    last: int,
    links: np.ndarray,
    orders: np.ndarray,
    counts: np.ndarray,
    to_waits: np.ndarray,
    to_arrivals: np.ndarray,
    to_services: np.ndarray,
    to_patience: np.ndarray,
) -> None:
    """The derivative in a visit's service time is that in its departure, so ``to_services`` gathers those."""
    visits = links.shape[1] // max(to_arrivals.shape[1], 1)
    for run in range(first, last):
        to_service = to_services[run]
        for visit in orders[run, : counts[run]][::-1]:
            link, to_wait = links[run, visit], to_waits[run, visit]
            to_ready = -to_wait
            if link >= 0:
                to_service[link] += to_wait + to_service[visit]
            elif link == NO_WAIT:
                to_ready = to_service[visit]
            elif link != SHIFT:
                to_ready = 0.0
                if link == ABANDONED:
                    to_patience[run, visit // visits] = to_wait
            if visit % visits:
                to_service[visit - 1] += to_ready
            else:
                to_arrivals[run, visit // visits] = to_ready
