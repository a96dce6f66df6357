"""The simulator's entrance, and its compiled path as an autograd function."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from dgst.control import loops as pathwise
from dgst.control import plain
from dgst.control.loops import GREEDY, SAMPLE, SHARE
from dgst.control.networks import Network
from dgst.control.plain import Estimator
from dgst.control.policies import RULES, Layers, Policy, shares
from dgst.errors import InputError, whole_number
from dgst.kernels.threads import across

_MAX_TAPE = 500_000_000
_DISCOUNT = 0.999


def simulate(
    network: Network,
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
        estimator: "pathwise", "ipa", an :class:`Estimator`, or "reinforce". Servers share their capacity, except
            under REINFORCE, where each draws one class at every event.
        speed: Service rates to use in place of the network's.
        device: Run the plain PyTorch version there. By default the compiled one runs on the CPU.
    """
    if isinstance(estimator, str) and estimator not in ("pathwise", "ipa", "reinforce"):
        raise InputError(f"The estimator must be pathwise, ipa or reinforce; found {estimator!r}.")
    cuts = estimator if isinstance(estimator, Estimator) else Estimator.ipa() if estimator == "ipa" else Estimator()
    mode = GREEDY if policy.name in RULES else SAMPLE if estimator == "reinforce" else SHARE
    if whole_number("events", events, 1) * whole_number("paths", paths, 1) * len(network) * 6 > _MAX_TAPE:
        raise InputError("That many events and paths do not fit on a tape. Use fewer for each gradient.")
    noise, coins = draws(network, events, [(whole_number("seed", seed), path) for path in range(paths)], mode)
    place = device or "cpu"
    layers, buffers = policy.layers(network, place), buffers_of(network, policy).to(place)
    speed = torch.tensor(network.speed, device=place) if speed is None else speed.to(place, torch.float64)
    if speed.shape != (len(network),):
        raise InputError(f"speed must have shape ({len(network)},); found {tuple(speed.shape)}.")
    if device is not None:
        if mode == SAMPLE and torch.is_grad_enabled():
            raise InputError("REINFORCE has gradients only on the compiled path. Leave `device` out.")
        return plain.run(network, layers, buffers, speed, mode, cuts, speed.new_tensor(noise), speed.new_tensor(coins))
    if mode == SAMPLE:
        return _reinforce(network, layers, buffers, speed, noise, coins)
    sizes, weights, biases = pack(layers)
    totals = _Episode.apply(weights, biases, buffers, speed, sizes, network, mode, cuts, noise, coins)
    return totals[:, 0], totals[:, 1]


def buffers_of(network: Network, policy: Policy) -> Tensor:
    return (
        torch.full((len(network),), torch.inf, dtype=torch.float64, device="cpu")
        if policy.sizes is None
        else policy.sizes
    )


def draws(network: Network, events: int, seeds: list[tuple[int, ...]], mode: int) -> tuple[np.ndarray, np.ndarray]:
    """Each clock has its own stream, so that under any policy the same jobs arrive and bring the same work."""
    noise = np.zeros((len(seeds), 2 * len(network), events + 1))
    coins = np.empty((len(seeds), events * (mode == SAMPLE), len(network.servers)))
    for path, seed in enumerate(seeds):
        rng = np.random.default_rng(seed)
        for clock in np.flatnonzero(np.append(network.rates.any(1), np.ones(len(network)))):
            rng.standard_exponential(out=noise[path, clock])
        rng.random(out=coins[path])
    return noise, coins


def pack(layers: Layers) -> tuple[np.ndarray, Tensor, Tensor]:
    sizes = np.array([len(layers[0][0]), *(len(bias) for _, bias in layers)])
    width = int(sizes.max())
    weights = torch.stack([pad(weight, (0, width - weight.shape[1], 0, width - len(weight))) for weight, _ in layers])
    return sizes, weights.contiguous(), torch.stack([pad(bias, (0, width - len(bias))) for _, bias in layers])


def forward(
    network: Network,
    sizes: np.ndarray,
    tensors: list[Tensor],
    mode: int,
    noise: np.ndarray,
    coins: np.ndarray,
    taped: bool,
) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Each path's cost, time and rejections; and the network, policy and tape as the kernels take them."""
    weights, biases, buffers, speed = (each.detach().contiguous().numpy().copy() for each in tensors)
    arrays, policy = (*network.arrays()[:2], speed, *network.arrays()[3:]), (sizes, weights, biases, buffers)
    paths, n = len(noise), len(network)
    steps = (noise.shape[2] - 1) * taped
    tape = (*(np.empty((paths, steps, width)) for width in (n, 2 * n, n)), np.empty((paths, steps), np.int32))
    totals = np.empty((paths, 3))
    across(
        pathwise.forward,
        paths,
        10 * noise.shape[2],
        torch.get_num_threads(),
        arrays,
        policy,
        mode,
        noise,
        coins,
        tape,
        totals,
    )
    return totals, (arrays, policy, tape)


class _Episode(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        *tensors, sizes, network, mode, ctx.cuts, noise, coins = inputs
        totals, ctx.saved = forward(network, sizes, tensors, mode, noise, coins, any(ctx.needs_input_grad))
        ctx.shapes = [each.shape for each in tensors]
        return torch.from_numpy(totals)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, to_totals: Tensor) -> tuple[Tensor | None, ...]:
        (arrays, policy, tape), cuts, paths = ctx.saved, ctx.cuts, len(to_totals)
        gradients = tuple(np.zeros((paths, *shape)) for shape in ctx.shapes)
        options = (float(cuts.beta), bool(cuts.cut_work), bool(cuts.cut_arrivals), bool(cuts.cut_empty))
        size, threads = 10 * tape[0].shape[1], torch.get_num_threads()
        across(
            pathwise.backward,
            paths,
            size,
            threads,
            arrays,
            policy,
            options,
            tape,
            to_totals.contiguous().numpy(),
            gradients,
        )
        return *(torch.from_numpy(each.sum(0)) for each in gradients), *[None] * 6


def _reinforce(
    network: Network, layers: Layers, buffers: Tensor, speed: Tensor, noise: np.ndarray, coins: np.ndarray
) -> tuple[Tensor, Tensor]:
    """Each action is weighted by its discounted cost to go, less that of the other paths at the same step."""
    from scipy.signal import lfilter

    sizes, weights, biases = pack(layers)
    totals, (_, _, (states, clocks, actions, happened)) = forward(
        network, sizes, [weights, biases, buffers, speed], SAMPLE, noise, coins, True
    )
    joined = np.append(np.arange(len(network)), network.onward)[happened]
    full = (joined >= 0) & (
        np.take_along_axis(states, joined[..., None], 2)[..., 0] >= buffers.detach().numpy()[joined]
    )
    costs = states @ network.holding * clocks.min(2) + full * network.rejection[joined]
    to_go = lfilter([1], [1, -_DISCOUNT], costs[:, ::-1])[:, ::-1]
    advantage = to_go - (to_go.sum(0) - to_go) / max(len(to_go) - 1, 1)
    chances = torch.where(torch.from_numpy(actions) > 0, shares(network, layers, torch.from_numpy(states)), 1)
    surrogate = (chances.clamp(min=1e-300).log().sum(2) * torch.from_numpy(advantage)).sum(1)
    return torch.from_numpy(totals[:, 0]) + surrogate - surrogate.detach(), torch.from_numpy(totals[:, 1])
