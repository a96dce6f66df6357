"""Single stations, as differentiable functions and as a layer.

Every function takes ``arrivals``, sorted clock times, and service times, both of shape (..., customers). Leading
dimensions are independent runs, each from empty, and they broadcast. ``lengths`` gives the real customers of each
padded run. ``servers`` is a number, ``Shifts`` or a ``Crew``, whose skills need the customers' ``kinds``.
A customer holds ``sizes`` servers at once. One who does not fit holds up those behind it, unless ``passing`` is true.
A customer whose wait would exceed ``patience`` abandons.
One number can stand for every customer's service time or patience. Timestamps and timedeltas count in seconds.
Whoever finds no free server and ``waiting_room`` others still waiting is turned away.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dgst.errors import InputError, whole_number
from dgst.queues.batch import Batch, as_tensor
from dgst.queues.crews import Servers, StationSpec, checked_servers, on_duty, whole_numbers
from dgst.queues.functions import FifoWaits, Needs, Plan, SharedStays, serve
from dgst.queues.loops import events
from dgst.queues.loops.fifo import MAX_SERVERS
from dgst.queues.results import Run
from dgst.queues.shifts import UNLIMITED
from dgst.queues.speeds import Speed, checked_speeds, total_rates

RULES = {"fifo": events.FIFO, "lifo": events.LIFO, "priority": events.PRIORITY, "head_start": events.HEAD_START}


def _inputs(arrivals: Any, services: Any, lengths: Any, name: str = "services") -> tuple[Batch, Tensor]:
    services = as_tensor(name, services, arrivals.device if isinstance(arrivals, Tensor) else None)
    batch = Batch.of(arrivals, services, lengths)
    return batch, batch.each(name, services)


def _checked_room(waiting_room: int | None) -> int | None:
    return None if waiting_room is None else min(whole_number("waiting_room", waiting_room), UNLIMITED)


def fifo(
    arrivals: Any,
    services: Any,
    servers: Servers = 1,
    *,
    lengths: Any = None,
    patience: Any = None,
    waiting_room: int | None = None,
    sizes: Any = None,
    passing: bool = False,
    kinds: Any = None,
) -> Run:
    """Serve the customers first come, first served."""
    servers = checked_servers(servers)
    has_options = any(each is not None for each in (patience, waiting_room, sizes, kinds))
    if not isinstance(servers, int) or servers > MAX_SERVERS or has_options:
        pool = StationSpec(events.FIFO, servers, passing)
        return by_events(pool, arrivals, services, lengths, waiting_room, patience=patience, sizes=sizes, kinds=kinds)
    batch, services = _inputs(arrivals, services, lengths)
    if servers == 1 and services.device.type != "cpu":
        wait = batch.clean(lindley(batch.arrivals, services))
    else:
        wait = batch.restore(FifoWaits.apply(batch.flat(batch.arrivals), batch.flat(services), batch.lengths, servers))
    return Run(batch.arrivals, wait, services, services, servers, batch.valid)


def lindley(arrivals: Tensor, services: Tensor) -> Tensor:
    """Compute the waits at one FIFO server, with no loop and so on any device."""
    slack = arrivals - arrivals[..., :1] - (services.cumsum(-1) - services)
    return slack.cummax(-1).values - slack


def lifo(
    arrivals: Any,
    services: Any,
    servers: Servers = 1,
    *,
    lengths: Any = None,
    patience: Any = None,
    waiting_room: int | None = None,
    sizes: Any = None,
    passing: bool = False,
    kinds: Any = None,
) -> Run:
    """Serve the customers last come, first served. A service that has begun is not interrupted."""
    pool = StationSpec(events.LIFO, checked_servers(servers), passing)
    return by_events(pool, arrivals, services, lengths, waiting_room, patience=patience, sizes=sizes, kinds=kinds)


def priority(
    arrivals: Any,
    services: Any,
    priorities: Any,
    servers: Servers = 1,
    *,
    lengths: Any = None,
    patience: Any = None,
    waiting_room: int | None = None,
    sizes: Any = None,
    passing: bool = False,
    kinds: Any = None,
) -> Run:
    """Serve the lowest of ``priorities`` first, and equals in FIFO order. A service is never interrupted."""
    pool = StationSpec(events.PRIORITY, checked_servers(servers), passing)
    needs = {"patience": patience, "priorities": priorities, "sizes": sizes, "kinds": kinds}
    return by_events(pool, arrivals, services, lengths, waiting_room, **needs)


def processor_sharing(arrivals: Any, work: Any, *, lengths: Any = None, speed: Speed = None) -> Run:
    """Serve everyone at once and equally fast. Nobody waits, and ``service`` is the stretched time.

    Args:
        speed: ``speed[k]`` is the rate at which each customer is served while k + 1 are present. Beyond its end the
            total rate stays the same, so ``[1]``, the default, is one processor and ``[1, 1, 1, 1]`` four cores.
            Or a function, which is called once with a tensor of the counts from 1 to the number of customers.
    """
    batch, work = _inputs(arrivals, work, lengths, "work")
    stretches = None
    capacity: float | Tensor = 1
    if speed is not None:
        rates = total_rates(speed, batch)
        stretches = torch.arange(1, len(rates) + 1, device="cpu") / rates
        capacity = rates.max()
    stay = batch.restore(SharedStays.apply(batch.flat(batch.arrivals), batch.flat(work), stretches, batch.lengths))
    return Run(batch.arrivals, 0 * stay, stay, work, capacity, batch.valid)


def infinite_server(arrivals: Any, services: Any, *, lengths: Any = None) -> Run:
    """Serve every customer on arrival, so that nobody waits. This is the paper's G/G/∞."""
    batch, services = _inputs(arrivals, services, lengths)
    return Run(batch.arrivals, 0 * services, services, services, math.inf, batch.valid)


def needs_of(batch: Batch, patience: Any = None, priorities: Any = None, sizes: Any = None, kinds: Any = None) -> Needs:
    """Check the customers' options, and return them as the event loop takes them, for one visit each."""
    if patience is not None:
        patience = batch.each("patience", patience, checked=False)
        batch.check("patience", patience.nan_to_num(nan=math.nan))  # inf is for those who never give up
    if priorities is not None:
        priorities = batch.each("priorities", priorities, checked=False)
        if priorities.isnan().any():
            raise InputError("priorities must be numbers; found NaN.")
    patience, priorities = (None if each is None else batch.flat(each) for each in (patience, priorities))
    return Needs(patience, priorities, whole_numbers(batch, "sizes", sizes, 1), whole_numbers(batch, "kinds", kinds, 0))


def by_events(
    pool: StationSpec,
    arrivals: Any,
    services: Any,
    lengths: Any,
    waiting_room: int | None = None,
    rests: tuple[np.ndarray, float] | None = None,
    **options: Any,
) -> Run:
    """Run one station through the general event loop. ``options`` are the arguments of ``needs_of``."""
    room = _checked_room(waiting_room)
    batch, services = _inputs(arrivals, services, lengths)
    flat = batch.flat(batch.arrivals)
    needs = needs_of(batch, **options)._replace(rests=rests)
    routes = np.where(np.arange(flat.shape[1]) < batch.lengths[:, None], 0, -1).astype(np.int16)
    outcome = serve(flat, batch.flat(services), Plan(batch.lengths, routes, routes == 0), [pool], needs, room)
    wait, served, blocked, speed, server = (None if field is None else batch.restore(field) for field in outcome)
    assert wait is not None and served is not None
    services = torch.where(served, services if speed is None else services / speed, 0)
    held = services if needs.sizes is None else services * batch.restore(torch.from_numpy(needs.sizes))
    blocked = None if room is None else blocked
    return Run(batch.arrivals, wait, services, held, on_duty(pool.servers), batch.valid, served, blocked, server)


class Station(nn.Module):
    """A queueing station as a layer. It is also the part that a ``Network`` is built from.

    Args:
        discipline: fifo, lifo, priority, head_start, processor_sharing or infinite_server. With head_start, each
            customer counts as having waited longer by its ``priorities``.
        waiting_room: The most customers who may wait. By default there is no limit.
        speed: As in ``processor_sharing``. A parameter or a module is learned with the station.
        passing: Whether customers who fit may pass one whose ``sizes`` does not.
    """

    def __init__(
        self,
        discipline: str = "fifo",
        servers: Servers = 1,
        *,
        waiting_room: int | None = None,
        speed: Speed = None,
        passing: bool = False,
    ) -> None:
        super().__init__()
        if discipline not in (known := [*RULES, "processor_sharing", "infinite_server"]):
            raise InputError(f"The discipline must be one of {', '.join(known)}; found {discipline!r}.")
        if discipline not in RULES and servers != 1:
            raise InputError(f"A station with {discipline} takes no number of servers.")
        if waiting_room is not None and discipline not in RULES:
            raise InputError(f"Nobody waits at a station with {discipline}, so it takes no waiting_room.")
        if speed is not None and discipline != "processor_sharing":
            raise InputError(f"A station with {discipline} takes no speed. Use processor_sharing.")
        if speed is not None and not callable(speed):
            checked_speeds(speed)
        self.discipline, self.servers = discipline, checked_servers(servers)
        self.waiting_room = _checked_room(waiting_room)
        self.speed, self.passing = speed, passing

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled station, with defaults for the options that it did not yet have."""
        super().__setstate__({"waiting_room": None, "speed": None, "passing": False} | state)

    @property
    def pool(self) -> StationSpec:
        if self.discipline not in RULES:
            return StationSpec(events.FIFO, UNLIMITED)
        return StationSpec(RULES[self.discipline], self.servers, self.passing)

    def extra_repr(self) -> str:
        room = "" if self.waiting_room is None else f", waiting_room={self.waiting_room}"
        return f"{self.discipline!r}, servers={self.servers}{room}"

    def forward(
        self,
        arrivals: Any,
        services: Any,
        *,
        lengths: Any = None,
        patience: Any = None,
        priorities: Any = None,
        sizes: Any = None,
        kinds: Any = None,
    ) -> Run:
        if priorities is not None and self.discipline not in ("priority", "head_start"):
            raise InputError(f"A station with {self.discipline} takes no priorities.")
        needs = {"patience": patience, "sizes": sizes, "kinds": kinds}
        room = self.waiting_room
        if self.discipline == "fifo":
            return fifo(
                arrivals, services, self.servers, lengths=lengths, waiting_room=room, passing=self.passing, **needs
            )
        if self.discipline in RULES:
            return by_events(self.pool, arrivals, services, lengths, room, priorities=priorities, **needs)
        if given := [name for name, each in needs.items() if each is not None]:
            raise InputError(f"Nobody waits at a station with {self.discipline}, so it takes no {given[0]}.")
        if self.discipline == "processor_sharing":
            return processor_sharing(arrivals, services, lengths=lengths, speed=self.speed)
        return infinite_server(arrivals, services, lengths=lengths)
