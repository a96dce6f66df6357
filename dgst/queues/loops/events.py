"""The general case, event by event: a network of pools with any order of service, shifts and abandonment.

Customers make *visits*. Arrays about visits have shape (runs, visits), and a customer's next visit is the next
column. Service is never interrupted. At equal times a change of shift comes first, then a departure.
Customers wait in *lines*. A station has one, unless they differ in who may serve them or in whether they fit.
"""

from typing import NamedTuple

import numpy as np

from dgst.utils.kernels import inlined, kernel
from dgst.utils.kernels.heap import pop, push

FIFO, LIFO, PRIORITY, HEAD_START = 0, 1, 2, 3
# What ended a wait, if not the departure of the visit with that number. A stranded customer waits for ever,
# and a blocked one was turned away from a full waiting room.
NO_WAIT, SHIFT, ABANDONED, STRANDED, BLOCKED = -1, -2, -3, -4, -5
_NONE = -1  # in place of a station or a visit


class EventInputs(NamedTuple):
    """
    Args:
        lengths: The real customers of each run, shape (runs,).
        arrivals: Sorted clock times, shape (runs, customers).
        services, routes: The service time and the station of each visit. The station is -1 if the visit is not made.
        opens: Whether each visit is the first of its customer.
        patience, priorities: For each visit, or shape (runs, 0) if there are none.
        delays, pauses: Shaped likewise, both or neither: the time before a visit joins its line, and the time for which
            its server is held after the customer has moved on. A pause has no gradient.
        rests, fading: Shaped likewise. A server is held for rest × exp(−wait / fading) more. This has no gradient.
    """

    lengths: np.ndarray
    arrivals: np.ndarray
    services: np.ndarray
    routes: np.ndarray
    opens: np.ndarray
    patience: np.ndarray
    priorities: np.ndarray
    delays: np.ndarray
    pauses: np.ndarray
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


class Eligibility(NamedTuple):
    """Who fits where, if servers or customers are unequal.

    Args:
        sizes: The servers that each visit holds at once.
        lines: That of each visit. Those of one line have the same kind, and where others may pass the same size.
        first_lines, first_servers: Where each station's lines and named servers begin, and the last ones end.
            A station with none of those has equal servers.
        passing: For each station, whether those who fit may pass one who does not.
        speeds: Of each named server. The first few of a station are those on duty.
        skills: Shape (named servers, lines): whether it may serve that line.
        takers: Is filled with the named server of each visit, or the slowest of them.
    """

    sizes: np.ndarray
    lines: np.ndarray
    first_lines: np.ndarray
    first_servers: np.ndarray
    passing: np.ndarray
    speeds: np.ndarray
    skills: np.ndarray
    takers: np.ndarray


class Tape(NamedTuple):
    """What ``forward`` writes down for ``backward``.

    Args:
        links: What ended the wait of each visit.
        orders: The visits in the order that their waits ended.
        counts: How many visits each run has in ``orders``, shape (runs,).
    """

    links: np.ndarray
    orders: np.ndarray
    counts: np.ndarray


class EventGradients(NamedTuple):
    """The derivatives of the loss for each visit: in when it joins its line, and in two parts of ``EventInputs``."""

    joining: np.ndarray
    services: np.ndarray
    patience: np.ndarray


@inlined
def _goes_on(opens: np.ndarray, route: np.ndarray, visit: int) -> bool:
    """Whether the customer makes another visit."""
    return visit + 1 < len(route) and not opens[visit + 1] and route[visit + 1] != _NONE


@inlined
def _able(fit: Eligibility, station: int, line: int, on_duty: int, holders: np.ndarray) -> int:
    """How many of a station's named servers are idle, and may serve this line."""
    count = 0
    for server in range(fit.first_servers[station], fit.first_servers[station] + on_duty):
        count += holders[server] == _NONE and fit.skills[server, line]
    return count


@inlined
def _take(
    fit: Eligibility, run: int, visit: int, station: int, on_duty: int, holders: np.ndarray, since: np.ndarray
) -> float:
    """Give a visit those of the able servers who have been idle longest. Returns the speed of the slowest."""
    speed = np.inf
    for _ in range(fit.sizes[run, visit]):
        best = _NONE
        for server in range(fit.first_servers[station], fit.first_servers[station] + on_duty):
            is_able = holders[server] == _NONE and fit.skills[server, fit.lines[run, visit]]
            if is_able and (best == _NONE or since[server] < since[best]):
                best = server
        holders[best] = visit
        if fit.speeds[best] < speed:
            speed, fit.takers[run, visit] = fit.speeds[best], best
    return speed


@kernel
def forward(
    first: int,
    last: int,
    demand: EventInputs,
    stations: Stations,
    room: int | None,
    fit: Eligibility | None,
    waits: np.ndarray,
    tape: Tape,
) -> None:
    """Fill in ``waits``, which start at zero, and ``tape``.

    ``room`` is the most who may wait, at a lone station. Numba compiles the loop without it, or without ``fit``, where
    that is None. The events stand in one function because numba counts references to every array that a helper is
    handed.
    """
    rules, opening_servers, shift_times, shift_stations, shift_servers = stations
    customers = demand.arrivals.shape[1]
    all_visits = demand.routes.shape[1]
    station_count = len(rules)
    line_count = station_count if fit is None else fit.first_lines[-1]
    impatient = demand.patience.shape[1] > 0
    has_rests = demand.rests.shape[1] > 0
    has_delays = demand.delays.shape[1] > 0
    # A heap of the visits that hold a server, by when that ends. One that is on its way counts from `all_visits` on.
    end_times = np.empty(customers + all_visits * has_delays)
    end_visits = np.empty(len(end_times), np.int64)
    # Whoever has to wait draws the next ticket. Each line has a heap of tickets, by their rank under its rule.
    ranks = np.empty(all_visits)
    tickets = np.empty(all_visits, np.int64)
    ticket_visit = np.empty(all_visits, np.int64)
    ticket_time = np.empty(all_visits)
    # Who holds a place in a limited waiting room, and a heap of their tickets by the time that they would give up.
    tracked = 0 if room is None else all_visits
    is_seated = np.empty(tracked, np.bool_)
    deadlines = np.empty(tracked)
    deadline_tickets = np.empty(tracked, np.int64)
    # The visit that each named server holds, and since when it has been idle.
    holders = np.empty(0 if fit is None else len(fit.speeds), np.int64)
    idle_since = np.empty(len(holders))

    for run in range(first, last):
        length = demand.lengths[run]
        arrival = demand.arrivals[run]
        service = demand.services[run]
        route = demand.routes[run]
        opens = demand.opens[run]
        delays = demand.delays[run]
        patience = demand.patience[run]
        priority = demand.priorities[run]
        rests = demand.rests[run]
        wait = waits[run]
        link = tape.links[run]
        order = tape.orders[run]
        servers = opening_servers.copy()
        idle = servers.copy()  # negative while more are busy than are on duty
        queued = np.zeros(line_count, np.int64)
        heaps = np.zeros(line_count + 1, np.int64)  # where each line's begins
        for visit in range(all_visits):
            if route[visit] != _NONE:
                heaps[1 + (route[visit] if fit is None else fit.lines[run, visit])] += 1
        heaps = heaps.cumsum()
        # When the first in line at each station gives up, if it holds up others until then.
        unblocked = np.full(station_count, np.inf)
        holders[:], idle_since[:] = _NONE, -np.inf
        arrived = next_first = under_way = shift = issued = taped = seated = deadline_count = 0
        # Time counts from the first arrival, which keeps it exact at Unix-time clocks.
        origin = arrival[0] if length else 0.0

        while True:
            next_arrival = arrival[arrived] - origin if arrived < length else np.inf
            next_end = end_times[0] if under_way else np.inf
            next_shift = shift_times[shift] - origin if shift < len(shift_times) else np.inf
            next_unblocked = np.inf if fit is None else unblocked.min()
            now = min(next_arrival, next_end, next_shift, next_unblocked)
            if now == np.inf:
                break

            # The event may free servers at one station, and may bring one visit to a station.
            freed = joining = _NONE
            cause = SHIFT
            is_unblocked = False
            if now == next_shift:
                freed = shift_stations[shift]
                idle[freed] += shift_servers[shift] - servers[freed]
                servers[freed] = shift_servers[shift]
                shift += 1
            elif now == next_end and end_visits[0] >= all_visits:
                joining = end_visits[0] - all_visits
                pop(end_times, end_visits, under_way)
                under_way -= 1
            elif now == next_end:
                cause = end_visits[0]
                pop(end_times, end_visits, under_way)
                under_way -= 1
                freed = route[cause]
                idle[freed] += 1 if fit is None else fit.sizes[run, cause]
                if fit is not None:
                    for server in range(fit.first_servers[freed], fit.first_servers[freed + 1]):
                        if holders[server] == cause:
                            holders[server], idle_since[server] = _NONE, now
                if not has_delays and _goes_on(opens, route, cause):
                    joining = cause + 1
            elif now == next_unblocked:
                freed, is_unblocked = int(unblocked.argmin()), True
            else:
                while not opens[next_first]:
                    next_first += 1
                joining = next_first
                arrived, next_first = arrived + 1, next_first + 1
                if has_delays and delays[joining] > 0:
                    push(end_times, end_visits, under_way, now + delays[joining], all_visits + joining)
                    under_way, joining = under_way + 1, _NONE
            if joining != _NONE and route[joining] == _NONE:
                joining = _NONE

            # First those who waited at the freed station are served, and then the visit joins its own.
            for is_joining in (False, True):
                station = freed
                if is_joining:
                    if joining == _NONE:
                        break
                    station, cause, rank = route[joining], SHIFT, 0.0  # equal ranks leave by ticket, which is FIFO
                    if rules[station] == PRIORITY:
                        rank = priority[joining]
                    elif rules[station] == HEAD_START:
                        rank = now - priority[joining]
                    elif rules[station] == LIFO:
                        rank = float(-issued)
                    line = station if fit is None else fit.lines[run, joining]
                    if room is not None:
                        while deadline_count and deadlines[0] <= now:
                            ticket = deadline_tickets[0]
                            pop(deadlines, deadline_tickets, deadline_count)
                            deadline_count -= 1
                            seated -= is_seated[ticket]
                            is_seated[ticket] = False
                        if seated >= room and idle[station] <= 0:
                            link[joining] = BLOCKED
                            break
                        is_seated[issued] = True
                        seated += 1
                        if impatient:
                            deadline = now + patience[joining]
                            push(deadlines, deadline_tickets, deadline_count, deadline, issued)
                            deadline_count += 1
                    push(ranks[heaps[line] :], tickets[heaps[line] :], queued[line], rank, issued)
                    queued[line] += 1
                    ticket_visit[issued] = joining
                    ticket_time[issued] = now
                    issued += 1
                if station == _NONE:
                    continue

                unblocked[station] = np.inf
                while idle[station] > 0:
                    # The best first in line, of those that a server may take.
                    line = station if fit is None and queued[station] else _NONE
                    fits, has_names = True, False
                    if fit is not None:
                        has_names = fit.first_servers[station] < fit.first_servers[station + 1]
                        for other in range(fit.first_lines[station], fit.first_lines[station + 1]):
                            if not queued[other]:
                                continue
                            top, best = heaps[other], heaps[line]
                            if line != _NONE and (ranks[best], tickets[best]) < (ranks[top], tickets[top]):
                                continue
                            able = idle[station]
                            if has_names:
                                able = min(able, _able(fit, station, other, servers[station], holders))
                            size = fit.sizes[run, ticket_visit[tickets[top]]]
                            if able >= (size if fit.passing[station] else 1):
                                line, fits = other, able >= size
                    if line == _NONE:
                        break
                    ticket = tickets[heaps[line]]
                    visit = ticket_visit[ticket]
                    waited = now - ticket_time[ticket]
                    # An abandonment does not reorder the line, so it is recorded when that customer's turn comes.
                    gave_up = impatient and waited > patience[visit]
                    if not fits:
                        deadline = ticket_time[ticket] + patience[visit] if impatient else np.inf
                        gave_up = deadline <= now
                        if not gave_up:
                            unblocked[station] = deadline
                            break
                    pop(ranks[heaps[line] :], tickets[heaps[line] :], queued[line])
                    queued[line] -= 1
                    if room is not None:
                        seated -= is_seated[ticket]
                        is_seated[ticket] = False
                    order[taped] = visit
                    taped += 1
                    if gave_up:
                        wait[visit] = patience[visit]
                        link[visit] = ABANDONED
                        cause, is_unblocked = visit if is_unblocked else cause, False
                        continue
                    wait[visit] = waited
                    link[visit] = NO_WAIT if is_joining and visit == joining else cause
                    held = service[visit]
                    if fit is not None and has_names:
                        held /= _take(fit, run, visit, station, servers[station], holders, idle_since)
                    if has_delays:
                        if _goes_on(opens, route, visit):
                            comes = now + held + delays[visit + 1]
                            push(end_times, end_visits, under_way, comes, all_visits + visit + 1)
                            under_way += 1
                        held = max(held + demand.pauses[run, visit], 0.0)
                    if has_rests:
                        held += rests[visit] * np.exp(-waited / demand.fading)
                    push(end_times, end_visits, under_way, now + held, visit)
                    under_way += 1
                    idle[station] -= 1 if fit is None else fit.sizes[run, visit]

        # No server will ever come for those who are still waiting.
        for line in range(line_count):
            for ticket in tickets[heaps[line] : heaps[line] + queued[line]]:
                visit = ticket_visit[ticket]
                wait[visit] = patience[visit] if impatient else np.inf
                link[visit] = ABANDONED if wait[visit] < np.inf else STRANDED
                order[taped] = visit
                taped += 1
        tape.counts[run] = taped


@kernel
def backward(
    first: int, last: int, tape: Tape, opens: np.ndarray, to_waits: np.ndarray, gradients: EventGradients
) -> None:
    """Walks the tape in reverse. ``to_x`` is the derivative of the loss in x.

    The derivative in a visit's service time is that in its departure, so ``to_service`` gathers those.
    """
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
                to_joining, to_service[visit] = to_service[visit], 0.0  # others may have waited for it to give up
                gradients.patience[run, visit] = to_wait + to_joining
            gradients.joining[run, visit] = to_joining
            if not opens[run, visit]:  # it set out when the visit before it departed
                to_service[visit - 1] += to_joining
