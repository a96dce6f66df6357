"""The event loop, which serves a network of server pools with any order of service, shifts and abandonment.

Customers make *visits*. Arrays about visits have shape (runs, visits), and a customer's next visit is the next
column. Service is never interrupted. At equal times a change of shift comes first, then a departure.
Customers wait in *lines*. A station has one, unless they differ in who may serve them or in whether they fit.

Read from ``_simulate``. Each event may free servers at one station and may bring one visit to a station. The visit
``_join``s a line, and ``_dispatch`` gives idle servers to the first in line. ``_start`` then puts what follows from
that service on the *calendar*, the heap of future events. The steps make no arrays: all that changes is in ``State``.
Numba compiles the loop without the code for ``room`` or ``eligibility`` where that argument is None.
"""

from typing import Any, NamedTuple

import numpy as np

from dgst.utils.kernels import inlined, kernel, tight_kernel
from dgst.utils.kernels.heap import pop, push

FIFO, LIFO, PRIORITY, HEAD_START = 0, 1, 2, 3
# What ended a wait, if not the departure of the visit with that number. A stranded customer waits for ever,
# and a blocked one was turned away from a full waiting room.
# These are numpy's integers, since numba would compile a step anew for each of Python's that it is handed.
NO_WAIT, SHIFT, ABANDONED, STRANDED, BLOCKED = np.array([-1, -2, -3, -4, -5])
_NONE: Any = np.int64(-1)  # in place of a station, a line or a visit
# A ticket has its serial number in the high bits, so that equal ranks leave in order of joining, and then its visit.
_VISIT_BITS = 32
_VISIT_MASK = 2**_VISIT_BITS - 1
_ON_ITS_WAY = 2**_VISIT_BITS  # is added to a visit on the calendar that is due to join a line, and not to depart


class EventInputs(NamedTuple):
    """The customers of each run and what their visits need. An option that is not used has shape (runs, 0).

    Args:
        lengths: The real customers of each run, shape (runs,).
        arrivals: Sorted clock times, shape (runs, customers).
        services, routes: The service time and the station of each visit. The station is -1 if the visit is not made.
        opens: Whether each visit is the first of its customer.
        patience, priorities: Optional, for each visit.
        delays: Optional: the time before a visit joins its line.
        pauses: Optional: the time for which its server is held after the customer has moved on. It has no gradient.
        rests, fading: Optional: a server is held for rest × exp(−wait / fading) more. This has no gradient.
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
    """The stations' orders of service, and their numbers of servers over time.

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
    """The tables that say who may be served by whom, if servers or customers are unequal.

    Args:
        sizes: The servers that each visit holds at once.
        lines: The line of each visit. Visits of one line have the same kind, and where others may pass the same size.
        first_lines, first_servers: Where each station's lines and named servers begin, and the last ones end.
            A station with no named servers has equal ones.
        passing: For each station, whether those who fit may pass one who does not.
        speeds: The speed of each named server. The first few of a station are those on duty.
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
    """The record that ``forward`` writes, and from which ``backward`` finds the gradients.

    Args:
        waits: The wait of each visit, which starts at zero. While a visit waits, this is the time at which it joined.
        links: What ended the wait of each visit.
        orders: The visits in the order that their waits ended, or shape (runs, 0) if no gradient is wanted.
        counts: How many visits each run has in ``orders``, shape (runs,). It starts at zero.
    """

    waits: np.ndarray
    links: np.ndarray
    orders: np.ndarray
    counts: np.ndarray


class EventGradients(NamedTuple):
    """The derivatives of the loss for each visit: in when it joins its line, and in two parts of ``EventInputs``."""

    joining: np.ndarray
    services: np.ndarray
    patience: np.ndarray


_PROGRESS = np.dtype(
    [
        ("run", int),
        ("now", float),  # counts from the run's first arrival, which keeps it exact at Unix-time clocks
        ("arrived", int),  # customers so far
        ("next_visit", int),  # from where to look for the first visit of the next customer
        ("shifts", int),  # changes of shift so far
        ("scheduled", int),  # events on the calendar
        ("tickets", int),  # issued so far
        ("seated", int),  # visits in a limited waiting room
        ("deadlines", int),  # entries in that room's heap
    ]
)
_POOL = np.dtype(
    [
        ("on_duty", int),
        ("idle", int),  # negative while more are busy than are on duty
        ("held_up_until", float),  # when the first in line gives up, if it does not fit and holds up the others
    ]
)
_LINE = np.dtype([("begin", int), ("length", int)])  # its heap's part of the ranks and tickets
_SERVER = np.dtype([("visit", int), ("idle_since", float)])


class State(NamedTuple):
    """Everything that changes during a run. Only as much of a heap is touched as is in use at once.

    Args:
        progress: One record with the clock and the counters.
        pools, lines, servers: A record for each station, each line and each named server.
        event_times, event_visits: The calendar, a heap of the visits that hold servers or are on their way to a line.
        ranks, tickets: For each line a heap of those who wait, by their rank under the station's rule.
    """

    progress: np.ndarray
    pools: np.ndarray
    lines: np.ndarray
    servers: np.ndarray
    event_times: np.ndarray
    event_visits: np.ndarray
    ranks: np.ndarray
    tickets: np.ndarray


class WaitingRoom(NamedTuple):
    """A limited waiting room, with who holds a seat and a heap of the visits by when they would give it up."""

    seats: int
    is_seated: np.ndarray
    deadlines: np.ndarray
    visits: np.ndarray


class _loop(tight_kernel):
    """A tight kernel that fuses no product with a sum, since the last bit of a time can decide who is served."""

    options = tight_kernel.options | {"fastmath": False}


class _step(inlined):
    """An inlined part of a ``_loop``."""

    options = inlined.options | {"fastmath": False}


def forward(
    first: int,
    last: int,
    demand: EventInputs,
    stations: Stations,
    seats: int | None,
    eligibility: Eligibility | None,
    tape: Tape,
) -> None:
    """Simulate runs ``first`` to ``last`` − 1 onto ``tape``. At most ``seats`` may wait, at a lone station."""
    visits = demand.routes.shape[1]
    most_events = demand.arrivals.shape[1] + visits * _moves_on_apart(demand)
    state = State(
        progress=np.empty(1, _PROGRESS),
        pools=np.empty(len(stations.rules), _POOL),
        lines=np.empty(len(stations.rules) if eligibility is None else eligibility.first_lines[-1], _LINE),
        servers=np.empty(0 if eligibility is None else len(eligibility.speeds), _SERVER),
        event_times=np.empty(most_events),
        event_visits=np.empty(most_events, np.int64),
        ranks=np.empty(visits),
        tickets=np.empty(visits, np.int64),
    )
    room = None
    if seats is not None:
        room = WaitingRoom(seats, np.empty(visits, bool), np.empty(visits), np.empty(visits, np.int64))
    _simulate(first, last, demand, stations, room, eligibility, state, tape)


@_loop
def _simulate(
    first: int,
    last: int,
    demand: EventInputs,
    stations: Stations,
    room: WaitingRoom | None,
    eligibility: Eligibility | None,
    state: State,
    tape: Tape,
) -> None:
    """Take each run from empty through all its events, in order of time."""
    progress = state.progress[0]
    for run in range(first, last):
        _reset(run, demand.routes, stations.opening_servers, eligibility, state)
        origin = demand.arrivals[run, 0] if demand.lengths[run] else 0.0
        while True:
            arrived, shifts = progress["arrived"], progress["shifts"]
            next_shift = stations.shift_times[shifts] - origin if shifts < len(stations.shift_times) else np.inf
            next_scheduled = state.event_times[0] if progress["scheduled"] else np.inf
            held_up, next_deadline = (_NONE, np.inf) if eligibility is None else _first_held_up(state.pools)
            next_arrival = demand.arrivals[run, arrived] - origin if arrived < demand.lengths[run] else np.inf
            now = progress["now"] = min(next_arrival, next_scheduled, next_shift, next_deadline)
            if now == np.inf:
                break

            freed = joining = _NONE  # the station at which a service may now start, and the visit that comes to one
            cause = SHIFT
            if now == next_shift:
                freed = _change_shift(stations, state.pools, progress)
            elif now == next_scheduled:
                visit = state.event_visits[0]
                pop(state.event_times, state.event_visits, progress["scheduled"])
                progress["scheduled"] -= 1
                if visit >= _ON_ITS_WAY:
                    joining = visit - _ON_ITS_WAY
                else:
                    freed, cause = np.int64(demand.routes[run, visit]), visit
                    _release(run, visit, freed, now, eligibility, state.pools, state.servers)
                    if not _moves_on_apart(demand) and _goes_on(demand.routes, demand.opens, run, visit):
                        joining = visit + 1
            elif now == next_deadline:
                freed, cause = held_up, ABANDONED
            else:
                joining = _arrive(demand.opens, demand.delays, state)

            # Those who already wait get the freed servers before the visit joins its line.
            if freed != _NONE:
                _dispatch(freed, cause, _NONE, demand, room, eligibility, state, tape)
            if joining != _NONE and _join(joining, demand, stations.rules, room, eligibility, state, tape):
                station = np.int64(demand.routes[run, joining])
                _dispatch(station, SHIFT, joining, demand, room, eligibility, state, tape)
        _strand(run, demand.patience, state, tape)


@_step
def _reset(
    run: int, routes: np.ndarray, opening_servers: np.ndarray, eligibility: Eligibility | None, state: State
) -> None:
    """Begin a run with every server idle, and give each line room for all the visits that will come to it."""
    progress = state.progress[0]
    progress["run"] = run
    progress["arrived"] = progress["next_visit"] = progress["shifts"] = progress["scheduled"] = 0
    progress["tickets"] = progress["seated"] = progress["deadlines"] = 0
    for station in range(len(state.pools)):
        pool = state.pools[station]
        pool["on_duty"] = pool["idle"] = opening_servers[station]
        pool["held_up_until"] = np.inf
    for server in state.servers:
        server["visit"], server["idle_since"] = _NONE, -np.inf
    for line in state.lines:
        line["length"] = 0
    for visit in range(routes.shape[1] if len(state.lines) > 1 else 0):  # a lone line has all the room
        if routes[run, visit] != _NONE:
            state.lines[routes[run, visit] if eligibility is None else eligibility.lines[run, visit]]["length"] += 1
    begin = 0
    for line in state.lines:
        line["begin"] = begin
        begin += line["length"]
        line["length"] = 0


@_step
def _moves_on_apart(demand: EventInputs) -> bool:
    """Whether a customer may reach its next line at another time than its servers are released."""
    return demand.delays.shape[1] > 0 or demand.pauses.shape[1] > 0


@_step
def _goes_on(routes: np.ndarray, opens: np.ndarray, run: int, visit: int) -> bool:
    """Whether the customer makes another visit after this one."""
    return visit + 1 < routes.shape[1] and not opens[run, visit + 1] and routes[run, visit + 1] != _NONE


@_step
def _first_held_up(pools: np.ndarray) -> tuple[int, float]:
    """Return the station at which a customer who holds up the line gives up first, and when."""
    first, time = _NONE, np.inf
    for station in range(len(pools)):
        if pools[station]["held_up_until"] < time:
            first, time = station, pools[station]["held_up_until"]
    return first, time


@_step
def _change_shift(stations: Stations, pools: np.ndarray, progress: np.ndarray) -> int:
    """Make the next change in a number of servers, and return its station."""
    station = stations.shift_stations[progress["shifts"]]
    on_duty = stations.shift_servers[progress["shifts"]]
    progress["shifts"] += 1
    pools[station]["idle"] += on_duty - pools[station]["on_duty"]
    pools[station]["on_duty"] = on_duty
    return station


@_step
def _arrive(opens: np.ndarray, delays: np.ndarray, state: State) -> int:
    """Let the next customer in. Return its first visit, unless a delay puts that on the calendar."""
    progress = state.progress[0]
    run, visit = progress["run"], progress["next_visit"]
    while not opens[run, visit]:
        visit += 1
    progress["arrived"] += 1
    progress["next_visit"] = visit + 1
    if delays.shape[1] and delays[run, visit] > 0:
        _schedule(state, progress["now"] + delays[run, visit], _ON_ITS_WAY + visit)
        return _NONE
    return visit


@_step
def _schedule(state: State, time: float, visit: int) -> None:
    """Put an event on the calendar: the visit's release of its servers, or with ``_ON_ITS_WAY`` its joining a line."""
    progress = state.progress[0]
    push(state.event_times, state.event_visits, progress["scheduled"], time, visit)
    progress["scheduled"] += 1


@_step
def _release(
    run: int,
    visit: int,
    station: int,
    now: float,
    eligibility: Eligibility | None,
    pools: np.ndarray,
    servers: np.ndarray,
) -> None:
    """Make the servers that a visit held idle."""
    pools[station]["idle"] += 1 if eligibility is None else eligibility.sizes[run, visit]
    if eligibility is not None:
        for number in range(eligibility.first_servers[station], eligibility.first_servers[station + 1]):
            if servers[number]["visit"] == visit:
                servers[number]["visit"], servers[number]["idle_since"] = _NONE, now


@_step
def _join(
    visit: int,
    demand: EventInputs,
    rules: np.ndarray,
    room: WaitingRoom | None,
    eligibility: Eligibility | None,
    state: State,
    tape: Tape,
) -> bool:
    """Put a visit in its line and return True, unless it is not made or finds the waiting room full."""
    progress = state.progress[0]
    run, now = progress["run"], progress["now"]
    station = demand.routes[run, visit]
    if station == _NONE:
        return False
    if room is not None and not _take_seat(visit, state.pools[station]["idle"], demand.patience, room, progress):
        tape.links[run, visit] = BLOCKED
        return False
    rank = 0.0  # equal ranks leave by ticket, which is FIFO
    if rules[station] == PRIORITY:
        rank = demand.priorities[run, visit]
    elif rules[station] == HEAD_START:
        rank = now - demand.priorities[run, visit]
    elif rules[station] == LIFO:
        rank = float(-progress["tickets"])
    ticket = progress["tickets"] << _VISIT_BITS | visit
    progress["tickets"] += 1
    line = state.lines[station if eligibility is None else eligibility.lines[run, visit]]
    push(state.ranks[line["begin"] :], state.tickets[line["begin"] :], line["length"], rank, ticket)
    line["length"] += 1
    tape.waits[run, visit] = now
    return True


@_step
def _take_seat(visit: int, idle: int, patience: np.ndarray, room: WaitingRoom, progress: np.ndarray) -> bool:
    """Clear the seats of those who have given up, and seat the visit. Return False if it must be turned away."""
    while progress["deadlines"] and room.deadlines[0] <= progress["now"]:
        _leave_seat(room.visits[0], room, progress)
        pop(room.deadlines, room.visits, progress["deadlines"])
        progress["deadlines"] -= 1
    if progress["seated"] >= room.seats and idle <= 0:
        return False
    room.is_seated[visit] = True
    progress["seated"] += 1
    if patience.shape[1]:
        deadline = progress["now"] + patience[progress["run"], visit]
        push(room.deadlines, room.visits, progress["deadlines"], deadline, visit)
        progress["deadlines"] += 1
    return True


@_step
def _leave_seat(visit: int, room: WaitingRoom, progress: np.ndarray) -> None:
    """Free the visit's seat, if it still has one."""
    progress["seated"] -= room.is_seated[visit]
    room.is_seated[visit] = False


@_step
def _dispatch(
    station: int,
    cause: int,
    newcomer: int,
    demand: EventInputs,
    room: WaitingRoom | None,
    eligibility: Eligibility | None,
    state: State,
    tape: Tape,
) -> None:
    """Start services at a station for as long as a server is idle and the first in line fits.

    An abandonment does not reorder the line, so it is only recorded here, when that customer's turn comes.

    Args:
        cause: What ends these waits: a visit that departed, ``SHIFT``, or ``ABANDONED`` for the next to give up.
        newcomer: The visit that has just joined, if any.
    """
    progress, pool = state.progress[0], state.pools[station]
    run, now = progress["run"], progress["now"]
    pool["held_up_until"] = np.inf
    while pool["idle"] > 0:
        number, fits = (station, True) if eligibility is None else _best_line(station, eligibility, state)
        if number == _NONE or not state.lines[number]["length"]:
            return
        line = state.lines[number]
        visit = state.tickets[line["begin"]] & _VISIT_MASK
        joined = tape.waits[run, visit]
        patience = demand.patience[run, visit] if demand.patience.shape[1] else np.inf
        if not fits and joined + patience > now:
            pool["held_up_until"] = joined + patience
            return

        pop(state.ranks[line["begin"] :], state.tickets[line["begin"] :], line["length"])
        line["length"] -= 1
        if room is not None:
            _leave_seat(visit, room, progress)
        if not fits or now - joined > patience:
            _end_wait(tape, run, visit, patience, ABANDONED)
            if cause == ABANDONED:
                cause = visit
        else:
            link = NO_WAIT if visit == newcomer else SHIFT if cause == ABANDONED else cause
            _end_wait(tape, run, visit, now - joined, link)
            _start(visit, station, now - joined, demand, eligibility, state)


@_step
def _best_line(station: int, eligibility: Eligibility, state: State) -> tuple[int, bool]:
    """Return the line whose first ranks best among those that a server may take, and whether that visit fits."""
    run, pool = state.progress[0]["run"], state.pools[station]
    first_server = eligibility.first_servers[station]
    has_names = first_server < eligibility.first_servers[station + 1]
    best, fits = _NONE, True
    best_rank, best_ticket = np.inf, 0
    for line in range(eligibility.first_lines[station], eligibility.first_lines[station + 1]):
        if not state.lines[line]["length"]:
            continue
        top = state.lines[line]["begin"]
        rank, ticket = state.ranks[top], state.tickets[top]
        if best != _NONE and (best_rank < rank or (best_rank == rank and best_ticket < ticket)):
            continue
        able = pool["idle"]
        if has_names:
            skilled = 0
            for server in range(first_server, first_server + pool["on_duty"]):
                skilled += _is_able(server, line, state.servers, eligibility.skills)
            able = min(able, skilled)
        size = eligibility.sizes[run, ticket & _VISIT_MASK]
        if able >= (size if eligibility.passing[station] else 1):
            best, fits = line, able >= size
            best_rank, best_ticket = rank, ticket
    return best, fits


@_step
def _is_able(server: int, line: int, servers: np.ndarray, skills: np.ndarray) -> bool:
    """Whether a named server is idle and may serve this line."""
    return (servers[server]["visit"] == _NONE) & skills[server, line]  # `and` would cost a branch


@_step
def _start(
    visit: int, station: int, waited: float, demand: EventInputs, eligibility: Eligibility | None, state: State
) -> None:
    """Begin a service, and schedule the release of its servers and, if that is apart, the customer's next visit."""
    progress, pool = state.progress[0], state.pools[station]
    run, now = progress["run"], progress["now"]
    held = demand.services[run, visit]
    pool["idle"] -= 1 if eligibility is None else eligibility.sizes[run, visit]
    if eligibility is not None and eligibility.first_servers[station] < eligibility.first_servers[station + 1]:
        held /= _take_servers(run, visit, station, pool["on_duty"], eligibility, state.servers)
    if _moves_on_apart(demand):
        if _goes_on(demand.routes, demand.opens, run, visit):
            delay = demand.delays[run, visit + 1] if demand.delays.shape[1] else 0.0
            _schedule(state, now + held + delay, _ON_ITS_WAY + visit + 1)
        pause = demand.pauses[run, visit] if demand.pauses.shape[1] else 0.0
        held = max(held + pause, 0.0)
    if demand.rests.shape[1]:
        held += demand.rests[run, visit] * np.exp(-waited / demand.fading)
    _schedule(state, now + held, visit)


@_step
def _take_servers(
    run: int, visit: int, station: int, on_duty: int, eligibility: Eligibility, servers: np.ndarray
) -> float:
    """Give a visit the able servers who have been idle longest, and return the speed of the slowest."""
    first_server, line = eligibility.first_servers[station], eligibility.lines[run, visit]
    speed = np.inf
    for _ in range(eligibility.sizes[run, visit]):
        best = _NONE
        for server in range(first_server, first_server + on_duty):
            is_able = _is_able(server, line, servers, eligibility.skills)
            if is_able and (best == _NONE or servers[server]["idle_since"] < servers[best]["idle_since"]):
                best = server
        servers[best]["visit"] = visit
        if eligibility.speeds[best] < speed:
            speed = eligibility.speeds[best]
            eligibility.takers[run, visit] = best
    return speed


@_step
def _end_wait(tape: Tape, run: int, visit: int, wait: float, link: int) -> None:
    """Write down how long a visit waited, and what ended that."""
    tape.waits[run, visit] = wait
    tape.links[run, visit] = link
    if tape.orders.shape[1]:
        tape.orders[run, tape.counts[run]] = visit
        tape.counts[run] += 1


@_step
def _strand(run: int, patience: np.ndarray, state: State, tape: Tape) -> None:
    """End the waits of those still in line after the last event, for whom no server will ever come."""
    for line in state.lines:
        for place in range(line["begin"], line["begin"] + line["length"]):
            visit = state.tickets[place] & _VISIT_MASK
            wait = patience[run, visit] if patience.shape[1] else np.inf
            _end_wait(tape, run, visit, wait, ABANDONED if wait < np.inf else STRANDED)


@kernel
def backward(
    first: int, last: int, tape: Tape, opens: np.ndarray, to_waits: np.ndarray, gradients: EventGradients
) -> None:
    """Fill in ``gradients`` by reading the tape in reverse. ``to_x`` is the derivative of the loss in x.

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
