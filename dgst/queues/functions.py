"""The kernels as autograd functions of float64 CPU tensors with one row per run."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dgst.kernels.threads import across
from dgst.queues.batch import array
from dgst.queues.loops import events, fifo, sharing
from dgst.queues.shifts import Shifts


def _run(kernel: Callable[..., None], shape: Sequence[int], *arrays: Any) -> None:
    if shape[1]:
        across(kernel, shape[0], shape[1], torch.get_num_threads(), *arrays)


class FifoWaits(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, arrivals: Tensor, services: Tensor, lengths: np.ndarray, servers: int) -> Tensor:
        waits, ctx.links = np.empty(arrivals.shape), np.empty(arrivals.shape, np.int32)
        _run(fifo.forward, waits.shape, lengths, array(arrivals), array(services), servers, waits, ctx.links)
        return torch.from_numpy(waits)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, to_waits: Tensor) -> tuple[Tensor | None, ...]:
        gradients = [np.empty(to_waits.shape) for _ in range(2)]
        _run(fifo.backward, to_waits.shape, ctx.links, array(to_waits), *gradients)
        return *map(torch.from_numpy, gradients), None, None


class SharedStays(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, arrivals: Tensor, work: Tensor, lengths: np.ndarray) -> Tensor:
        stays, ctx.lengths = np.zeros(arrivals.shape), lengths
        ctx.events = np.empty((len(stays), 2 * stays.shape[1]), np.int64)
        _run(sharing.forward, stays.shape, lengths, array(arrivals), array(work), stays, ctx.events)
        return torch.from_numpy(stays)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, to_stays: Tensor) -> tuple[Tensor | None, ...]:
        gradients = [np.zeros(to_stays.shape) for _ in range(2)]
        _run(sharing.backward, to_stays.shape, ctx.lengths, ctx.events, array(to_stays), *gradients)
        return *map(torch.from_numpy, gradients), None


class EventWaits(torch.autograd.Function):
    """Returns each visit's wait, and whether it was served. ``stations`` has each one's rule and servers."""

    @staticmethod
    def forward(
        ctx: Any,
        arrivals: Tensor,
        services: Tensor,
        patience: Tensor | None,
        priorities: Tensor | None,
        routes: np.ndarray,
        lengths: np.ndarray,
        stations: Sequence[tuple[int, int | Shifts]],
    ) -> tuple[Tensor, Tensor]:
        rules = np.array([rule for rule, _ in stations])
        opening = np.array([each.servers[0] if isinstance(each, Shifts) else each for _, each in stations], np.int64)
        changes = [
            (time, station, count)
            for station, (_, each) in enumerate(stations)
            if isinstance(each, Shifts)
            for time, count in zip(each.times, each.servers, strict=True)
        ]
        optional = [np.empty((len(lengths), 0)) if each is None else array(each) for each in (patience, priorities)]
        waits, ctx.shape = np.zeros(routes.shape), arrivals.shape
        ctx.tape = (
            np.full(routes.shape, events.STRANDED, np.int32),
            np.empty(routes.shape, np.int32),
            np.zeros(len(lengths), int),
        )
        inputs = (lengths, array(arrivals), array(services), routes, *optional, rules, opening)
        _run(events.forward, routes.shape, *inputs, np.array(sorted(changes), float).reshape(-1, 3), waits, *ctx.tape)
        served = torch.from_numpy(ctx.tape[0] > events.ABANDONED)
        ctx.mark_non_differentiable(served)
        return torch.from_numpy(waits), served

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, to_waits: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        gradients = [np.zeros(shape) for shape in (ctx.shape, to_waits.shape, ctx.shape)]
        _run(events.backward, to_waits.shape, *ctx.tape, array(to_waits), *gradients)
        wanted = zip(gradients, ctx.needs_input_grad, strict=False)
        return *(torch.from_numpy(each) if needed else None for each, needed in wanted), None, None, None, None
