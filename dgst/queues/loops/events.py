"""The general case, event by event: a network of stations with any order of service, shifts and abandonment.

Customers make *visits*. Arrays about visits have shape (runs, customers × visits), so a customer's next visit is the
next column. Service is never interrupted. At equal times a change of shift comes first, then a departure.
"""

from typing import NamedTuple

import numpy as np

from dgst.kernels import kernel
from dgst.kernels.heap import pop, push

FIFO, LIFO, PRIORITY = 0, 1, 2
# What ended a wait, if not the departure of the visit with that number. A stranded customer waits for ever,
# and a blocked one was turned away from a full waiting room.
NO_WAIT, SHIFT, ABANDONED, STRANDED, BLOCKED = -1, -2, -3, -4, -5
_NONE = -1  # in place of a station or a visit


class Demand(NamedTuple):
    """
    Args:
        lengths: The real customers of each run, shape (runs,).
        arrivals: Sorted clock times, shape (runs, customers).
        services, routes: The service time and the station of each visit. The station is -1 if the visit is not made.
        patience, priorities: Shape (runs, customers), or (runs, 0) if there are none.
        rests, fading: Shaped likewise. A server is held for rest × exp(−wait / fading) more. This has no gradient.
    """

    lengths: np.ndarray
    arrivals: np.ndarray
    services: np.ndarray
    routes: np.ndarray
    patience: np.ndarray
    priorities: np.ndarray
    rests: np.ndarray
    fading: float


class Stations(NamedTuple):
    """
    Args:
        rules, opening_servers: Each station's order of service, and its servers at first. Shape (stations,).
        shift_times, shift_stations, shift_servers: When which station gets how many servers, in order of time.
    """

    rules: np.ndarray
    opening_servers: np.ndarray
    shift_times: np.ndarray
    shift_stations: np.ndarray
    shift_servers: np.ndarray


class Tape(NamedTuple):
    """What :func:`forward` writes down for :func:`backward`.

    Args:
        links: What ended the wait of each visit.
        orders: The visits in the order that their waits ended.
        counts: How many visits each run has in ``orders``, shape (runs,).
    """

    links: np.ndarray
    orders: np.ndarray
    counts: np.ndarray


class Gradients(NamedTuple):
    """The derivatives of the loss in these parts of :class:`Demand`. They start at zero."""

    arrivals: np.ndarray
    services: np.ndarray
    patience: np.ndarray


@kernel
def forward(
    first: int, last: int, demand: Demand, stations: Stations, room: int | None, waits: np.ndarray, tape: Tape
) -> None:
    """Fill in ``waits``, which start at zero, and ``tape``.

    ``room`` is the most who may wait, at a lone station. Numba compiles the loop without it where it is None.
    The events stand in one function because numba counts references to every array that a helper is handed.
    """
    rules, opening_servers, shift_times, shift_stations, shift_servers = stations
    customers = demand.arrivals.shape[1]
    all_visits = demand.routes.shape[1]
    visits = all_visits // max(customers, 1)
    station_count = len(rules)
    impatient = demand.patience.shape[1] > 0
    has_rests = demand.rests.shape[1] > 0
    # A heap of the visits in service, by the time that they end.
    end_times = np.empty(customers)
    end_visits = np.empty(customers, np.int64)
    # Whoever has to wait draws the next ticket. Each station has a heap of tickets, by their rank under its rule.
    ranks = np.empty((station_count, customers))
    tickets = np.empty((station_count, customers), np.int64)
    ticket_visit = np.empty(all_visits, np.int64)
    ticket_time = np.empty(all_visits)
    # Who holds a place in a limited waiting room, and a heap of their tickets by the time that they would give up.
    tracked = 0 if room is None else all_visits
    is_seated = np.empty(tracked, np.bool_)
    deadlines = np.empty(tracked)
    deadline_tickets = np.empty(tracked, np.int64)

    for run in range(first, last):
        length = demand.lengths[run]
        arrival = demand.arrivals[run]
        service = demand.services[run]
        route = demand.routes[run]
        patience = demand.patience[run]
        priority = demand.priorities[run]
        rests = demand.rests[run]
        wait = waits[run]
        link = tape.links[run]
        order = tape.orders[run]
        servers = opening_servers.copy()
        idle = servers.copy()  # negative while more are busy than are on duty
        queued = np.zeros(station_count, np.int64)
        arrived = in_service = shift = issued = taped = seated = deadline_count = 0
        # Time counts from the first arrival, which keeps it exact at Unix-time clocks.
        origin = arrival[0] if length else 0.0

        while True:
            next_arrival = arrival[arrived] - origin if arrived < length else np.inf
            next_end = end_times[0] if in_service else np.inf
            next_shift = shift_times[shift] - origin if shift < len(shift_times) else np.inf
            now = min(next_arrival, next_end, next_shift)
            if now == np.inf:
                break

            # The event may free servers at one station, and may bring one visit to a station.
            freed = joining = _NONE
            cause = SHIFT
            if now == next_shift:
                freed = shift_stations[shift]
                idle[freed] += shift_servers[shift] - servers[freed]
                servers[freed] = shift_servers[shift]
                shift += 1
            elif now == next_end:
                cause = end_visits[0]
                pop(end_times, end_visits, in_service)
                in_service -= 1
                freed = route[cause]
                idle[freed] += 1
                if (cause + 1) % visits:  # not this customer's last column
                    joining = cause + 1
            else:
                joining = arrived * visits
                arrived += 1

            while freed != _NONE and idle[freed] > 0 and queued[freed]:
                ticket = tickets[freed, 0]
                pop(ranks[freed], tickets[freed], queued[freed])
                queued[freed] -= 1
                if room is not None and is_seated[ticket]:
                    is_seated[ticket] = False
                    seated -= 1
                visit = ticket_visit[ticket]
                order[taped] = visit
                taped += 1
                waited = now - ticket_time[ticket]
                # An abandonment does not reorder the line, so it is recorded when that customer's turn comes.
                if impatient and waited > patience[visit // visits]:
                    wait[visit] = patience[visit // visits]
                    link[visit] = ABANDONED
                else:
                    wait[visit] = waited
                    link[visit] = cause
                    rest = rests[visit // visits] * np.exp(-waited / demand.fading) if has_rests else 0.0
                    push(end_times, end_visits, in_service, now + service[visit] + rest, visit)
                    in_service += 1
                    idle[freed] -= 1

            if joining == _NONE or route[joining] == _NONE:
                continue
            station = route[joining]
            if idle[station] > 0:
                rest = rests[joining // visits] if has_rests else 0.0
                push(end_times, end_visits, in_service, now + service[joining] + rest, joining)
                in_service += 1
                idle[station] -= 1
                link[joining] = NO_WAIT
                order[taped] = joining
                taped += 1
            else:
                if room is not None:
                    while deadline_count and deadlines[0] <= now:
                        ticket = deadline_tickets[0]
                        pop(deadlines, deadline_tickets, deadline_count)
                        deadline_count -= 1
                        if is_seated[ticket]:
                            is_seated[ticket] = False
                            seated -= 1
                    if seated >= room:
                        link[joining] = BLOCKED
                        continue
                    is_seated[issued] = True
                    seated += 1
                    if impatient:
                        push(deadlines, deadline_tickets, deadline_count, now + patience[joining // visits], issued)
                        deadline_count += 1
                rank = 0.0  # equal ranks leave in the order of their tickets, which is FIFO
                if rules[station] == PRIORITY:
                    rank = priority[joining // visits]
                elif rules[station] == LIFO:
                    rank = float(-issued)
                push(ranks[station], tickets[station], queued[station], rank, issued)
                queued[station] += 1
                ticket_visit[issued] = joining
                ticket_time[issued] = now
                issued += 1

        # No server will ever come for those who are still waiting.
        for station in range(station_count):
            for ticket in tickets[station, : queued[station]]:
                visit = ticket_visit[ticket]
                wait[visit] = patience[visit // visits] if impatient else np.inf
                link[visit] = ABANDONED if wait[visit] < np.inf else STRANDED
                order[taped] = visit
                taped += 1
        tape.counts[run] = taped


@kernel
def backward(first: int, last: int, tape: Tape, to_waits: np.ndarray, gradients: Gradients) -> None:
    """Walks the tape in reverse. ``to_x`` is the derivative of the loss in x.

    The derivative in a visit's service time is that in its departure, so ``to_service`` gathers those.
    """
    visits = tape.links.shape[1] // max(gradients.arrivals.shape[1], 1)
    for run in range(first, last):
        to_service = gradients.services[run]
        for visit in tape.orders[run, : tape.counts[run]][::-1]:
            link = tape.links[run, visit]
            to_wait = to_waits[run, visit]
            to_joining = 0.0  # in the time at which the visit reached its station
            if link >= 0:
                to_service[link] += to_wait + to_service[visit]
                to_joining = -to_wait
            elif link == NO_WAIT:
                to_joining = to_service[visit]
            elif link == SHIFT:
                to_joining = -to_wait
            elif link == ABANDONED:
                gradients.patience[run, visit // visits] = to_wait
            if visit % visits:  # it joined when the visit before it departed
                to_service[visit - 1] += to_joining
            else:
                gradients.arrivals[run, visit // visits] = to_joining
