"""The compiled loops as autograd functions of float64 CPU tensors with one row per run."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dgst.errors import InputError
from dgst.queues.batch import array
from dgst.queues.crews import StationSpec, all_speeds, eligibility_of, on_duty
from dgst.queues.loops import events, fifo, sharing
from dgst.queues.loops.runs import StationGradients, StationInputs
from dgst.queues.shifts import Shifts
from dgst.utils.kernels.threads import across
from dgst.utils.threads import available_threads


def _run(kernel: Callable[..., None], shape: Sequence[int], *arrays: Any) -> None:
    if shape[1]:
        across(kernel, shape[0], shape[1], available_threads(), *arrays)


class FifoWaits(torch.autograd.Function):
    """The waits at a FIFO station with a fixed number of servers, differentiable in arrivals and services."""

    @staticmethod
    def forward(ctx: Any, arrivals: Tensor, services: Tensor, lengths: np.ndarray, servers: int) -> Tensor:
        demand = StationInputs(lengths, array(arrivals), array(services))
        waits = np.empty(arrivals.shape)
        ctx.links = np.empty(arrivals.shape, np.int32)
        _run(fifo.forward, waits.shape, demand, servers, waits, ctx.links)
        return torch.from_numpy(waits)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, to_waits: Tensor) -> tuple[Tensor | None, ...]:
        gradients = StationGradients(arrivals=np.empty(to_waits.shape), services=np.empty(to_waits.shape))
        _run(fifo.backward, to_waits.shape, ctx.links, array(to_waits), gradients)
        return *map(torch.from_numpy, gradients), None, None


class SharedStays(torch.autograd.Function):
    """The stays at a shared processor, differentiable in the arrivals, the work and the stretches.

    ``stretches[k]`` is the time that a unit of work takes with k + 1 present. None is one processor of speed 1.
    """

    @staticmethod
    def forward(ctx: Any, arrivals: Tensor, work: Tensor, stretches: Tensor | None, lengths: np.ndarray) -> Tensor:
        demand = StationInputs(lengths, array(arrivals), array(work))
        stays = np.zeros(arrivals.shape)
        ctx.lengths = lengths
        ctx.events = np.empty((len(stays), 2 * stays.shape[1]), np.int64)
        ctx.stretches = None if stretches is None else array(stretches)
        _run(sharing.forward, stays.shape, demand, ctx.stretches, stays, ctx.events)
        if ctx.needs_input_grad[2]:  # copies, as the caller may change either in place
            ctx.demand = demand._replace(arrivals=demand.arrivals.copy())
            ctx.stays = stays.copy()
        return torch.from_numpy(stays)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, to_stays: Tensor) -> tuple[Tensor | None, ...]:
        gradients = StationGradients(arrivals=np.zeros(to_stays.shape), services=np.zeros(to_stays.shape))
        _run(sharing.backward, to_stays.shape, ctx.lengths, ctx.stretches, ctx.events, array(to_stays), gradients)
        if not ctx.needs_input_grad[2]:
            return *map(torch.from_numpy, gradients), None, None
        to_stretches = np.zeros((len(to_stays), len(ctx.stretches)))
        recorded = (ctx.demand, ctx.stretches, ctx.stays, ctx.events)
        _run(sharing.backward_to_stretches, to_stays.shape, *recorded, gradients.services, to_stretches)
        return *map(torch.from_numpy, gradients), torch.from_numpy(to_stretches.sum(0)), None


def _laid_out(stations: Sequence[StationSpec]) -> events.Stations:
    """Return the stations' rules and shifts as the arrays that the event loop takes."""
    rosters = [on_duty(station.servers) for station in stations]
    changing = {number: roster for number, roster in enumerate(rosters) if isinstance(roster, Shifts)}
    times = np.concatenate([np.zeros(0), *(roster.times for roster in changing.values())])
    servers = np.concatenate([np.zeros(0), *(roster.servers for roster in changing.values())])
    numbers = np.repeat(list(changing), [len(roster.times) for roster in changing.values()])
    order = np.argsort(times, kind="stable")
    return events.Stations(
        rules=np.array([station.rule for station in stations]),
        opening_servers=np.array(
            [roster.servers[0] if isinstance(roster, Shifts) else roster for roster in rosters], np.int64
        ),
        shift_times=times[order],
        shift_stations=numbers[order].astype(np.int64),
        shift_servers=servers[order].astype(np.int64),
    )


class Plan(NamedTuple):
    """The route of every customer. Its fields are those of the same names in ``events.EventInputs``."""

    lengths: np.ndarray
    routes: np.ndarray
    opens: np.ndarray


class Needs(NamedTuple):
    """The options in which visits may differ, each of shape (runs, visits). ``rests`` come with their fading."""

    patience: Tensor | None = None
    priorities: Tensor | None = None
    sizes: np.ndarray | None = None
    kinds: np.ndarray | None = None
    delays: Tensor | None = None
    pauses: Tensor | None = None
    rests: tuple[np.ndarray, float] | None = None


def _demand(arrivals: Tensor, services: Tensor, plan: Plan, needs: Needs) -> events.EventInputs:
    """Gather the inputs of the event loop as arrays, with an empty one for each option that is not given."""
    absent = np.empty((len(plan.lengths), 0))

    def optional(values: Tensor | None) -> np.ndarray:
        return absent if values is None else array(values)

    rests, fading = needs.rests or (absent, 1.0)
    return events.EventInputs(
        lengths=plan.lengths,
        arrivals=array(arrivals),
        services=array(services),
        routes=plan.routes,
        opens=plan.opens,
        patience=optional(needs.patience),
        priorities=optional(needs.priorities),
        delays=optional(needs.delays),
        pauses=optional(needs.pauses),
        rests=rests,
        fading=float(fading),
    )


class EventWaits(torch.autograd.Function):
    """The event loop, which gives each visit's wait, whether it was served, and whether it was turned away.

    The tensors are those of ``demand`` and ``eligibility`` again, for their gradients. ``room`` limits how many wait,
    and is for a lone station only.
    """

    @staticmethod
    def forward(
        ctx: Any,
        arrivals: Tensor,
        services: Tensor,
        patience: Tensor | None,
        delays: Tensor | None,
        speeds: Tensor,
        demand: events.EventInputs,
        stations: Sequence[StationSpec],
        eligibility: events.Eligibility | None,
        room: int | None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        shape = demand.routes.shape
        ctx.opens, ctx.lengths, ctx.customers = demand.opens, demand.lengths, arrivals.shape[1]
        ctx.tape = events.Tape(
            waits=np.zeros(shape),
            links=np.full(shape, events.STRANDED, np.int32),
            orders=np.empty(shape if any(ctx.needs_input_grad) else (shape[0], 0), np.int32),
            counts=np.zeros(len(demand.lengths), int),
        )
        _run(events.forward, shape, demand, _laid_out(stations), room, eligibility, ctx.tape)
        ctx.eligibility = eligibility
        ctx.work = array(services).copy() if len(speeds) and any(ctx.needs_input_grad) else None
        served = torch.from_numpy(ctx.tape.links > events.ABANDONED)
        blocked = torch.from_numpy(ctx.tape.links == events.BLOCKED)
        ctx.mark_non_differentiable(served, blocked)
        return torch.from_numpy(ctx.tape.waits), served, blocked

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, to_waits: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        gradients = events.EventGradients(*np.zeros((3, *to_waits.shape)))
        _run(events.backward, to_waits.shape, ctx.tape, ctx.opens, array(to_waits), gradients)
        to_arrivals = np.zeros((len(ctx.lengths), ctx.customers))
        to_arrivals[np.arange(ctx.customers) < ctx.lengths[:, None]] = gradients.joining[ctx.opens]
        to_speeds: np.ndarray = np.zeros(0)
        if ctx.work is not None:  # so far the derivatives are in the time held, which is work over speed
            takers = ctx.eligibility.takers
            speeds = np.append(ctx.eligibility.speeds, 1)[takers]
            gradients.services[:] /= speeds
            by_visit = (gradients.services * ctx.work / speeds).ravel()
            to_speeds = -np.bincount(takers.ravel() + 1, by_visit, len(ctx.eligibility.speeds) + 1)[1:]
        to_inputs = (to_arrivals, gradients.services, gradients.patience, gradients.joining, to_speeds)
        wanted = zip(to_inputs, ctx.needs_input_grad, strict=False)
        return *(torch.from_numpy(to_input) if needed else None for to_input, needed in wanted), *[None] * 4


class EventResult(NamedTuple):
    """The outcome of each visit. ``speed`` is None where all are 1. ``server`` counts within its pool, or is -1."""

    wait: Tensor
    served: Tensor
    blocked: Tensor
    speed: Tensor | None
    server: Tensor | None


def serve(
    arrivals: Tensor, services: Tensor, plan: Plan, pools: Sequence[StationSpec], needs: Needs, room: int | None = None
) -> EventResult:
    """Run the visits through the server pools, event by event. At most ``room`` may wait, at a lone station."""
    if needs.priorities is None and any(pool.rule in (events.PRIORITY, events.HEAD_START) for pool in pools):
        raise InputError("A priority station needs `priorities`, one number for each customer.")
    eligibility = eligibility_of(pools, plan.routes, plan.opens, needs.sizes, needs.kinds)
    if eligibility is not None and room is not None:
        raise InputError("A `waiting_room` cannot go with `sizes` or a Crew. Leave one of them out.")
    speeds = all_speeds(pools)
    demand = _demand(arrivals, services, plan, needs)
    wait, served, blocked = EventWaits.apply(
        arrivals, services, needs.patience, needs.delays, speeds, demand, pools, eligibility, room
    )
    if eligibility is None or not len(speeds):
        return EventResult(wait, served, blocked, None, None)
    speed = torch.cat([speeds, speeds.new_ones(1)])[torch.from_numpy(eligibility.takers).long()]
    server = np.where(eligibility.takers < 0, -1, eligibility.takers - eligibility.first_servers[plan.routes])
    return EventResult(wait, served, blocked, speed, torch.from_numpy(server))
