"""Single stations.

Every function takes ``arrivals``, sorted clock times, and service times, both of shape (..., customers). Leading
dimensions are independent runs, each from empty, and they broadcast. ``lengths`` gives the real customers of each
padded run. ``servers`` is a number or :class:`Shifts`. A customer whose wait would exceed ``patience`` abandons.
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
from dgst.queues.functions import EventWaits, FifoWaits, SharedStays
from dgst.queues.loops import events
from dgst.queues.loops.fifo import MAX_SERVERS
from dgst.queues.results import Run
from dgst.queues.shifts import UNLIMITED, Shifts, check_servers
from dgst.queues.speeds import Speed, checked_speeds, total_rates

RULES = {"fifo": events.FIFO, "lifo": events.LIFO, "priority": events.PRIORITY}


def _inputs(arrivals: Any, services: Any, lengths: Any, name: str = "services") -> tuple[Batch, Tensor]:
    services = as_tensor(name, services, arrivals.device if isinstance(arrivals, Tensor) else None)
    batch = Batch.of(arrivals, services, lengths)
    return batch, batch.each(name, services)


def _checked_room(waiting_room: int | None) -> int | None:
    return None if waiting_room is None else min(whole_number("waiting_room", waiting_room), UNLIMITED)


def fifo(
    arrivals: Any,
    services: Any,
    servers: int | Shifts = 1,
    *,
    lengths: Any = None,
    patience: Any = None,
    waiting_room: int | None = None,
) -> Run:
    """First come, first served."""
    servers = check_servers(servers)
    if isinstance(servers, Shifts) or servers > MAX_SERVERS or patience is not None or waiting_room is not None:
        return by_events("fifo", arrivals, services, servers, lengths, patience, None, waiting_room)
    batch, services = _inputs(arrivals, services, lengths)
    if servers == 1 and services.device.type != "cpu":
        wait = batch.clean(lindley(batch.arrivals, services))
    else:
        wait = batch.restore(FifoWaits.apply(batch.flat(batch.arrivals), batch.flat(services), batch.lengths, servers))
    return Run(batch.arrivals, wait, services, services, servers, batch.valid)


def lindley(arrivals: Tensor, services: Tensor) -> Tensor:
    """The waits at one FIFO server, with no loop and so on any device."""
    slack = arrivals - arrivals[..., :1] - (services.cumsum(-1) - services)
    return slack.cummax(-1).values - slack


def lifo(
    arrivals: Any,
    services: Any,
    servers: int | Shifts = 1,
    *,
    lengths: Any = None,
    patience: Any = None,
    waiting_room: int | None = None,
) -> Run:
    """Last come, first served. A service that has begun is not interrupted."""
    return by_events("lifo", arrivals, services, check_servers(servers), lengths, patience, None, waiting_room)


def priority(
    arrivals: Any,
    services: Any,
    priorities: Any,
    servers: int | Shifts = 1,
    *,
    lengths: Any = None,
    patience: Any = None,
    waiting_room: int | None = None,
) -> Run:
    """The lowest of ``priorities`` first, and FIFO among equals. A service that has begun is not interrupted."""
    return by_events(
        "priority", arrivals, services, check_servers(servers), lengths, patience, priorities, waiting_room
    )


def processor_sharing(arrivals: Any, work: Any, *, lengths: Any = None, speed: Speed = None) -> Run:
    """Everyone is served at once and equally fast. Nobody waits, and ``service`` is the stretched time.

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
    """Nobody waits. This is the paper's G/G/∞."""
    batch, services = _inputs(arrivals, services, lengths)
    return Run(batch.arrivals, 0 * services, services, services, math.inf, batch.valid)


def customer_options(batch: Batch, patience: Any, priorities: Any, needed: bool) -> tuple[Tensor | None, Tensor | None]:
    """Patience and priorities as the event kernel takes them."""
    if needed and priorities is None:
        raise InputError("A priority station needs `priorities`, one number for each customer.")
    if patience is not None:
        patience = batch.each("patience", patience, checked=False)
        batch.check("patience", patience.nan_to_num(nan=math.nan))  # inf is for those who never give up
    if priorities is not None:
        priorities = batch.each("priorities", priorities, checked=False)
        if priorities.isnan().any():
            raise InputError("priorities must be numbers; found NaN.")
    return None if patience is None else batch.flat(patience), None if priorities is None else batch.flat(priorities)


def by_events(
    rule: str,
    arrivals: Any,
    services: Any,
    servers: int | Shifts,
    lengths: Any,
    patience: Any,
    priorities: Any,
    waiting_room: int | None,
    rests: tuple[np.ndarray, float] | None = None,
) -> Run:
    room = _checked_room(waiting_room)
    batch, services = _inputs(arrivals, services, lengths)
    flat = batch.flat(batch.arrivals)
    options = customer_options(batch, patience, priorities, needed=rule == "priority")
    routes = np.zeros(flat.shape, np.int16)
    stations = [(RULES[rule], servers)]
    results = EventWaits.apply(flat, batch.flat(services), *options, routes, batch.lengths, stations, room, rests)
    wait, served, blocked = map(batch.restore, results)
    services = torch.where(served, services, 0)
    return Run(
        batch.arrivals, wait, services, services, servers, batch.valid, served, None if room is None else blocked
    )


class Station(nn.Module):
    """A station as a layer. It is also the part that a :class:`Network` is built from.

    Args:
        discipline: fifo, lifo, priority, processor_sharing or infinite_server.
        waiting_room: The most customers who may wait. By default there is no limit.
        speed: As in :func:`processor_sharing`. A parameter or a module is learned with the station.
    """

    def __init__(
        self,
        discipline: str = "fifo",
        servers: int | Shifts = 1,
        *,
        waiting_room: int | None = None,
        speed: Speed = None,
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
        self.discipline, self.servers = discipline, check_servers(servers)
        self.waiting_room = _checked_room(waiting_room)
        self.speed = speed

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Opens a station that was pickled without a waiting room or a speed."""
        if "waiting_room" not in state:
            state = {**state, "waiting_room": None, "speed": None}
        super().__setstate__(state)

    def extra_repr(self) -> str:
        room = "" if self.waiting_room is None else f", waiting_room={self.waiting_room}"
        return f"{self.discipline!r}, servers={self.servers}{room}"

    def forward(
        self, arrivals: Any, services: Any, *, lengths: Any = None, patience: Any = None, priorities: Any = None
    ) -> Run:
        if priorities is not None and self.discipline != "priority":
            raise InputError(f"A station with {self.discipline} takes no priorities.")
        if self.discipline == "fifo":
            return fifo(
                arrivals, services, self.servers, lengths=lengths, patience=patience, waiting_room=self.waiting_room
            )
        if self.discipline in RULES:
            return by_events(
                self.discipline, arrivals, services, self.servers, lengths, patience, priorities, self.waiting_room
            )
        if patience is not None:
            raise InputError(f"Nobody waits at a station with {self.discipline}, so it takes no patience.")
        if self.discipline == "processor_sharing":
            return processor_sharing(arrivals, services, lengths=lengths, speed=self.speed)
        return infinite_server(arrivals, services, lengths=lengths)
