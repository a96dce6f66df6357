"""The controlled network in plain PyTorch, one autograd step per event. It runs on any device, and is the oracle."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from dgst.control.loops import GREEDY, KNOTS_PER_UNIT, NEVER, SAMPLE, SLOWEST
from dgst.control.networks import ControlledNetwork
from dgst.control.policies import Layers, shares
from dgst.errors import InputError


@dataclass(frozen=True)
class Estimator:
    """A choice of where gradients flow. The default is PATHWISE as its authors' code has it.

    That gives a direction, not a derivative. Without the cuts it is many times too large.

    Args:
        beta: The sharpness of the straight-through choice of the next event, in 1 / time. With 0 there is none.
        cut_work, cut_arrivals: Whether the work left, and the times to the next arrivals, forget their gradient.
        cut_empty: Whether a class forgets its gradient whenever it is empty.
    """

    beta: float = 10.0
    cut_work: bool = True
    cut_arrivals: bool = False
    cut_empty: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.beta, int | float) or not 0 <= self.beta < float("inf"):
            raise InputError(f"beta must be a number of at least 0; found {self.beta!r}.")

    @classmethod
    def ipa(cls) -> "Estimator":
        """Return infinitesimal perturbation analysis, which is unbiased, but noisy and blind to buffer sizes."""
        return cls(0.0, False, False, False)


def run(
    network: ControlledNetwork,
    layers: Layers,
    buffers: Tensor,
    speed: Tensor,
    mode: int,
    estimator: Estimator,
    noise: Tensor,
    coins: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return each path's total cost and time. ``noise``, shape (paths, 2n, events + 1), has each clock's own draws."""
    n = len(network)
    paths = len(noise)
    holding, rejection, routing, tables, rates = map(
        noise.new_tensor, (network.holding, network.rejection, network.routing, network.tables, network.rates)
    )
    same = torch.eye(n, dtype=noise.dtype, device=noise.device)
    change = torch.cat([same, routing - same])  # Dᵀ
    server = torch.tensor(network.server, device=noise.device)
    earlier = (server[:, None] == server).to(noise.dtype).triu(1)

    def fresh(used: Tensor, now: Tensor) -> tuple[Tensor, Tensor]:
        place = noise.gather(2, used[..., None])[..., 0].T * KNOTS_PER_UNIT
        knot = place.long().clamp(max=tables.shape[1] - 2)
        mass, work = torch.lerp(tables.gather(1, knot), tables.gather(1, knot + 1), place - knot).chunk(2)
        return _gaps(rates, network.period, now.detach(), mass).T, work.T

    queue = noise.new_zeros(paths, n)
    cost = noise.new_zeros(paths)
    now = noise.new_zeros(paths)
    used = noise.new_zeros(paths, 2 * n, dtype=torch.long)
    gaps, work = fresh(used, now)
    for step in range(noise.shape[2] - 1):
        share = shares(network, layers, queue, mode == GREEDY)
        if mode == SAMPLE:
            left = coins[:, step, server] - share @ earlier
            share = ((left >= 0) & (left < share)).to(share.dtype)
        rate = share * speed
        working = rate > SLOWEST
        clocks = torch.cat([gaps, torch.where(working, work / torch.where(working, rate, 1), NEVER)], 1)
        elapsed, event = clocks.min(1)
        hard = chosen = one_hot(event, 2 * n).to(queue.dtype)
        if estimator.beta:
            soft = (-estimator.beta * clocks).softmax(1)
            chosen = hard + (soft - soft.detach())
        after = queue + chosen @ change
        if estimator.cut_empty:
            after = after.relu()
        overflow = (after - buffers).relu()
        cost = cost + queue @ holding * elapsed + overflow @ rejection
        now = now + elapsed
        queue = after - overflow
        used = used + hard.long()
        new_gaps, new_work = fresh(used, now)
        gaps = gaps - elapsed[:, None] + hard[:, :n] * new_gaps
        work = work - rate * elapsed[:, None] + hard[:, n:] * new_work
        if estimator.cut_arrivals:
            gaps = gaps.detach()
        if estimator.cut_work:
            work = work.detach()
    return cost, now


def _gaps(rates: Tensor, period: float, now: Tensor, mass: Tensor) -> Tensor:
    """Return the time from ``now`` in which each class's arrival rate adds up to ``mass``, shape (classes, paths)."""
    if rates.shape[1] == 1:
        return torch.where(rates > 0, mass / rates, NEVER)
    passed = pad(rates.cumsum(1), (1, 0)) * period
    within = now % (period * rates.shape[1])
    piece = (within / period).long()
    goal = passed[:, piece] + rates[:, piece] * (within - piece * period) + mass
    cycles = (goal / passed[:, -1:]).floor()
    goal = goal % passed[:, -1:]
    piece = torch.searchsorted(passed[:, 1:-1].contiguous(), goal.contiguous(), right=True)
    end = (cycles * rates.shape[1] + piece) * period + (goal - passed.gather(1, piece)) / rates.gather(1, piece)
    return torch.where(passed[:, -1:] > 0, end - within, NEVER)
