"""The simulation of a controlled network, with its compiled path as an autograd function."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from dgst.control import loops, reference
from dgst.control.loops import (
    GREEDY,
    SAMPLE,
    SHARE,
    Classes,
    Controller,
    Cuts,
    Draws,
    PathGradients,
    RunSums,
    StateTape,
)
from dgst.control.networks import ControlledNetwork
from dgst.control.perceptron import Perceptron
from dgst.control.policies import RULES, Layers, Policy, shares
from dgst.control.reference import Estimator
from dgst.errors import InputError, whole_number
from dgst.utils.kernels.threads import across

_MAX_TAPE = 500_000_000  # numbers, which take 4 GB
_NUMBERS_PER_CLASS = 6  # at each event: a queue length, a share, two clocks and two draws
_EVENT_COST = 10  # an event takes about as long as this many steps of a simple loop
_DISCOUNT = 0.999  # per event, of the cost to go in REINFORCE
_LEAST_CHANCE = 1e-300  # keeps a logarithm finite


class Inputs(NamedTuple):
    """The tensors that a run is differentiable in, in the order of ``PathGradients``. ``Perceptron`` has shapes."""

    weights: Tensor
    biases: Tensor
    buffers: Tensor
    speed: Tensor


def simulate(
    network: ControlledNetwork,
    policy: Policy,
    events: int,
    paths: int = 1,
    *,
    seed: int = 0,
    estimator: Estimator | str = "pathwise",
    speed: Tensor | None = None,
    device: Any = None,
) -> tuple[Tensor, Tensor]:
    """Run from empty, and return each path's total cost and time, differentiable in the policy and in ``speed``.

    Args:
        estimator: "pathwise", "ipa", an ``Estimator``, or "reinforce". Servers share their capacity, except
            under REINFORCE, where each draws one class at every event.
        speed: Service rates to use in place of the network's.
        device: Run the plain PyTorch version there. By default the compiled one runs on the CPU.
    """
    if isinstance(estimator, str) and estimator not in ("pathwise", "ipa", "reinforce"):
        raise InputError(f"The estimator must be pathwise, ipa or reinforce; found {estimator!r}.")
    mode = mode_of(policy, sampled=estimator == "reinforce")
    if not isinstance(estimator, Estimator):
        estimator = Estimator.ipa() if estimator == "ipa" else Estimator()
    events = whole_number("events", events, 1)
    paths = whole_number("paths", paths, 1)
    if events * paths * len(network) * _NUMBERS_PER_CLASS > _MAX_TAPE:
        raise InputError("That many events and paths do not fit on a tape. Use fewer for each gradient.")
    seed = whole_number("seed", seed)
    drawn = draws(network, events, [(seed, path) for path in range(paths)], mode)
    place = device or "cpu"
    layers = policy.layers(network, place)
    buffers = buffers_of(network, policy).to(place)
    speed = torch.tensor(network.speed, device=place) if speed is None else speed.to(place, torch.float64)
    if speed.shape != (len(network),):
        raise InputError(f"speed must have shape ({len(network)},); found {tuple(speed.shape)}.")
    if device is not None:
        if mode == SAMPLE and torch.is_grad_enabled():
            raise InputError("REINFORCE has gradients only on the compiled path. Leave `device` out.")
        noise, coins = map(speed.new_tensor, drawn)
        return reference.run(network, layers, buffers, speed, mode, estimator, noise, coins)
    classes, controller, inputs = prepare(network, layers, buffers, speed, mode)
    if mode == SAMPLE:
        totals, tape = forward(classes, controller, drawn, taped=True)
        surrogate = _reinforce(network, layers, controller.buffers, tape)
        return torch.from_numpy(totals.cost) + surrogate - surrogate.detach(), torch.from_numpy(totals.time)
    return _Episode.apply(classes, controller, estimator, drawn, *inputs)


def mode_of(policy: Policy, sampled: bool) -> int:
    if policy.name in RULES:
        return GREEDY
    return SAMPLE if sampled else SHARE


def buffers_of(network: ControlledNetwork, policy: Policy) -> Tensor:
    if policy.sizes is not None:
        return policy.sizes
    return torch.full((len(network),), torch.inf, dtype=torch.float64, device="cpu")


def draws(network: ControlledNetwork, events: int, seeds: list[tuple[int, ...]], mode: int) -> Draws:
    """Draw a stream for each clock, so that under any policy the same jobs arrive and bring the same work."""
    noise = np.zeros((len(seeds), 2 * len(network), events + 1))
    coins = np.empty((len(seeds), events if mode == SAMPLE else 0, len(network.servers)))
    running = np.flatnonzero(np.append(network.rates.any(1), np.ones(len(network))))
    for path, seed in enumerate(seeds):
        rng = np.random.default_rng(seed)
        for clock in running:
            rng.standard_exponential(out=noise[path, clock])
        rng.random(out=coins[path])
    return Draws(noise, coins)


def prepare(
    network: ControlledNetwork, layers: Layers, buffers: Tensor, speed: Tensor, mode: int
) -> tuple[Classes, Controller, Inputs]:
    """Return the network and policy as the loops take them, and the tensors of which they hold copies."""
    widths = np.array([len(network), *(len(bias) for _, bias in layers)])
    widest = int(widths.max())
    weights = torch.stack([pad(weight, (0, widest - weight.shape[1], 0, widest - len(weight))) for weight, _ in layers])
    biases = torch.stack([pad(bias, (0, widest - len(bias))) for _, bias in layers])
    classes = network.arrays()._replace(speed=_copy(speed))
    controller = Controller(Perceptron(widths, _copy(weights), _copy(biases)), _copy(buffers), mode)
    return classes, controller, Inputs(weights, biases, buffers, speed)


def _copy(values: Tensor) -> np.ndarray:
    """Return a contiguous copy, which is safe from a change in place before the backward pass."""
    return values.detach().numpy().copy()


def forward(classes: Classes, controller: Controller, drawn: Draws, taped: bool) -> tuple[RunSums, StateTape]:
    paths, clocks, length = drawn.noise.shape
    steps = length - 1 if taped else 0
    tape = StateTape(
        queues=np.empty((paths, steps, len(classes.server))),
        shares=np.empty((paths, steps, len(classes.server))),
        clocks=np.empty((paths, steps, clocks)),
        events=np.empty((paths, steps), np.int32),
    )
    totals = RunSums(cost=np.empty(paths), time=np.empty(paths), rejected=np.empty(paths))
    across(
        loops.forward, paths, _EVENT_COST * length, torch.get_num_threads(), classes, controller, drawn, tape, totals
    )
    return totals, tape


class _Episode(torch.autograd.Function):
    """The cost and time of each path. The loops read copies of ``inputs``, which are here to receive gradients."""

    @staticmethod
    def forward(
        ctx: Any, classes: Classes, controller: Controller, estimator: Estimator, drawn: Draws, *inputs: Tensor
    ) -> tuple[Tensor, Tensor]:
        totals, ctx.tape = forward(classes, controller, drawn, taped=any(ctx.needs_input_grad))
        ctx.classes = classes
        ctx.controller = controller
        ctx.cuts = Cuts(
            beta=float(estimator.beta),
            cut_work=bool(estimator.cut_work),
            cut_arrivals=bool(estimator.cut_arrivals),
            cut_empty=bool(estimator.cut_empty),
        )
        ctx.shapes = [each.shape for each in inputs]
        return torch.from_numpy(totals.cost), torch.from_numpy(totals.time)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, to_cost: Tensor, to_time: Tensor) -> tuple[Tensor | None, ...]:
        paths, steps = ctx.tape.events.shape
        to_totals = RunSums(cost=_copy(to_cost), time=_copy(to_time), rejected=np.zeros(paths))
        gradients = PathGradients(*(np.zeros((paths, *shape)) for shape in ctx.shapes))
        arguments = (ctx.classes, ctx.controller, ctx.cuts, ctx.tape, to_totals, gradients)
        across(loops.backward, paths, _EVENT_COST * steps, torch.get_num_threads(), *arguments)
        return None, None, None, None, *(torch.from_numpy(each.sum(0)) for each in gradients)


def _reinforce(network: ControlledNetwork, layers: Layers, buffers: np.ndarray, tape: StateTape) -> Tensor:
    """Return a number for each path whose gradient estimates that of the cost.

    Each action is weighted by its discounted cost to go, less that of the other paths at the same step.
    """
    from scipy.signal import lfilter

    joined = np.append(np.arange(len(network)), network.onward)[tape.events]
    ahead = np.take_along_axis(tape.queues, joined[..., None], 2)[..., 0]
    rejected = (joined >= 0) & (ahead >= buffers[joined])
    costs = tape.queues @ network.holding * tape.clocks.min(2) + np.where(rejected, network.rejection[joined], 0)
    to_go = lfilter([1], [1, -_DISCOUNT], costs[:, ::-1])[:, ::-1]
    baseline = (to_go.sum(0) - to_go) / max(len(to_go) - 1, 1)
    chosen = torch.from_numpy(tape.shares) > 0
    chances = torch.where(chosen, shares(network, layers, torch.from_numpy(tape.queues)), 1)
    log_chances = chances.clamp(min=_LEAST_CHANCE).log().sum(2)
    return (log_chances * torch.from_numpy(to_go - baseline)).sum(1)
