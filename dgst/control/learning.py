"""The training of a policy, and the measurement of its long-run cost."""

import copy
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
import torch

from dgst.control import compiled, policies
from dgst.control.networks import ControlledNetwork
from dgst.control.policies import Policy
from dgst.control.reference import Estimator
from dgst.errors import InputError, positive_number, whole_number
from dgst.queues.results import Estimate
from dgst.utils.progress import progress_bar

_DRAWS_AT_ONCE = 8_000_000
_CANDIDATES = 10  # averaged policies that are validated in the course of training
_SHARPEN = 6.0  # the factor on the scores of a more decisive copy
_SHARPENED = 3  # how many of the best candidates get such a copy
_VALIDATION_RUNS = 16
_TRAINED_PER_VALIDATED = 200  # events in all of training, for each one in a validation run
_GRADIENT_NORM = 1e-3  # so small that nearly every gradient is scaled down to it
_LEAST_NEW_WEIGHT = 0.04  # the averaged policy remembers at most about 25 updates
_VALIDATION = 1 << 60  # keeps the seeds of validation apart from any that a user evaluates with
_EVALUATION = 1 << 40  # keeps the seeds of evaluation apart from those of training


@dataclass(frozen=True)
class Costs:
    """The long-run cost of a policy, as ``evaluate`` estimates it.

    Attributes:
        cost, margin: The mean cost per unit of time, and half its 95% interval.
        runs: The cost per unit of time of each run.
        rejections: Jobs turned away per unit of time.
    """

    cost: float
    margin: float
    runs: np.ndarray
    rejections: float

    def __repr__(self) -> str:
        return f"Costs({self.cost:.4g} ± {self.margin:.2g})"


def _require(network: Any, policy: Any) -> None:
    if not isinstance(network, ControlledNetwork) or not isinstance(policy, Policy):
        raise InputError("Expected a network from control.network, and a policy from control.policy or control.train.")


@torch.no_grad()
def evaluate(
    network: ControlledNetwork, policy: Policy, events: int = 200_000, runs: int = 100, seed: int = 0
) -> Costs:
    """Estimate the cost per unit of time over ``events`` events from empty. At each, every server draws one class.

    No seed here gives random numbers that training has used.
    """
    _require(network, policy)
    events = whole_number("events", events, 1)
    runs = whole_number("runs", runs, 1)
    seed = whole_number("seed", seed)
    mode = compiled.mode_of(policy, sampled=True)
    layers = policy.layers(network)
    buffers = compiled.buffers_of(network, policy)
    network.require_stable(buffers.isfinite().numpy())
    classes, controller, _ = compiled.prepare(network, layers, buffers, torch.from_numpy(network.speed), mode)
    draws_per_run = 2 * len(network) * events
    at_once = 2 * max(_DRAWS_AT_ONCE // (2 * draws_per_run), 1)  # an even number, to keep two cores busy
    parts = []
    for first in range(0, runs, at_once):
        seeds: list[tuple[int, ...]] = [(seed, run, _EVALUATION) for run in range(first, min(first + at_once, runs))]
        totals, _ = compiled.forward(classes, controller, compiled.draws(network, events, seeds, mode), taped=False)
        parts.append(totals)
    cost, time, rejected = np.concatenate(parts, axis=1)
    cost_rates = cost / time
    return Costs(
        cost=float(np.mean(cost_rates)),
        margin=Estimate(torch.from_numpy(cost_rates)).margin,
        runs=cost_rates,
        rejections=float(np.mean(rejected / time)),
    )


def train(
    network: ControlledNetwork,
    policy: Policy | str = "neural",
    seed: int = 0,
    *,
    updates: int = 1000,
    events: int = 20_000,
    paths: int = 2,
    learning_rate: float | None = None,
    estimator: Estimator | str | None = None,
    progress: bool = True,
) -> Policy:
    """Learn a scheduling policy, and the buffer size of each class that has a rejection cost.

    Without buffers, it keeps the best of ten moving averages of the weights, judged on seeds of its own. A neural
    policy's scores are then made six times as large, for firmer choices, if that lowers its cost there. Buffer sizes
    move by one against the sign of their gradient at each update, and end at their mean over the second half.

    Args:
        policy: A name, or a policy to go on from, which is left unchanged.
        updates: Steps of Adam, each on ``paths`` fresh episodes of ``events`` events.
        learning_rate: Its start; it falls to zero. By default 0.003 for the neural policy and 0.05 for a soft rule.
        estimator: See ``simulate``. By default "ipa", which learns better schedules, and "pathwise" where
            there are buffers to learn.
    """
    if isinstance(policy, str) and isinstance(network, ControlledNetwork):
        policy = policies.policy(policy, network, seed=seed)
    _require(network, policy)
    assert isinstance(policy, Policy)
    updates = whole_number("updates", updates, 1)
    seed = whole_number("seed", seed)
    learner = copy.deepcopy(policy)
    weights = list(learner.parameters())
    limited = torch.from_numpy(network.limited)
    if not weights and not limited.any():
        raise InputError(f"The rule {policy.name} has nothing to learn. Use its soft form, or give a `rejection` cost.")
    estimator = estimator or ("pathwise" if limited.any() else "ipa")
    if limited.any() and (estimator in ("ipa", "reinforce") or getattr(estimator, "beta", 1) == 0):
        raise InputError("Buffer sizes have a gradient only under the pathwise estimator.")
    if limited.any() and learner.sizes is None:
        learner.sizes = torch.where(limited, 1.0, torch.inf).double()
        learner.classes = len(network)
    rate = positive_number("learning_rate", learning_rate or (0.003 if policy.name == "neural" else 0.05))
    optimizer = torch.optim.Adam([{"params": weights}], rate, betas=(0.8, 0.9))
    streams = np.random.SeedSequence(seed).generate_state(updates).tolist()
    validation_events = max(updates * events * paths // _TRAINED_PER_VALIDATED, 1)
    average = copy.deepcopy(learner)
    sizes = []
    candidates = []
    with progress_bar("policy", updates, progress) as update, torch.enable_grad():
        for step, stream in enumerate(streams):
            # The rate holds for the first third, and then falls to zero.
            optimizer.param_groups[0]["lr"] = rate * min(1, 1.5 * (1 - step / updates))
            if learner.sizes is not None:
                learner.sizes = learner.sizes.detach().requires_grad_()
            cost, time = compiled.simulate(network, learner, events, paths, seed=stream, estimator=estimator)
            learner.curve.append((cost / time).mean().item())
            optimizer.zero_grad()
            (cost / time.detach()).mean().backward()
            if not np.isfinite(learner.curve[-1]):
                raise InputError(f"The cost is not finite in update {step + 1}. Lower `learning_rate`.")
            if weights:
                _step(optimizer, weights)
            if learner.sizes is not None and learner.sizes.grad is not None:
                slope = torch.where(limited, learner.sizes.grad.nan_to_num(), 0)
                learner.sizes = (learner.sizes.detach() - slope.sign()).clamp(min=0)
                sizes.append(learner.sizes)
            new_weight = max(_LEAST_NEW_WEIGHT, 4 / (step + 4))  # the first updates are soon forgotten
            for averaged, weight in zip(average.parameters(), weights, strict=True):
                averaged.data.lerp_(weight.detach(), new_weight)
            if learner.sizes is None and (step + 1) * _CANDIDATES % updates < _CANDIDATES:
                candidates.append(_validated(network, average, 1.0, validation_events, seed))
            update(advance=1, note=f"cost {np.mean(learner.curve[-20:]):.4g}")
    if learner.sizes is not None:
        learner.sizes = (torch.stack(sizes[len(sizes) // 2 :]).mean(0).round() if sizes else learner.sizes).detach()
    # Training shares capacity while evaluation draws actions, so the last policy is not always the best, and a more
    # decisive one is often better.
    candidates.sort(key=itemgetter(0))
    if policy.name == "neural":
        candidates += [
            _validated(network, best, _SHARPEN, validation_events, seed) for _, best in candidates[:_SHARPENED]
        ]
    if candidates:
        learner.load_state_dict(min(candidates, key=itemgetter(0))[1].state_dict())
    learner.zero_grad()
    return learner


def _step(optimizer: torch.optim.Optimizer, weights: list[torch.nn.Parameter]) -> None:
    """Take one step along the gradient's direction. Its length means little, and has wild outliers."""
    norm = torch.nn.utils.get_total_norm([each.grad for each in weights if each.grad is not None])
    if norm.isfinite():
        torch.nn.utils.clip_grads_with_norm_(weights, _GRADIENT_NORM, norm)
        optimizer.step()


def _validated(
    network: ControlledNetwork, policy: Policy, factor: float, events: int, seed: int
) -> tuple[float, Policy]:
    """Return the validation cost of a copy whose scores are ``factor`` times as large, and that copy."""
    policy = copy.deepcopy(policy)
    for weight in list(policy.weights)[-2:]:
        weight.data.mul_(factor)
    return evaluate(network, policy, events, _VALIDATION_RUNS, _VALIDATION + seed).cost, policy
