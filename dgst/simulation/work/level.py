"""The level of durations in a simulation: where it stands at the start, and how it moves on each path.

The critic sees only stretches of the training log, and so no change slower or later than those. Two more parts of the
level allow for that: a *wander*, and a lasting *step*, such as a new script for calls. The whole training log shows how
large the one is, and how common the other. Both are Gaussian, as the generator's slow memories are. So the scores of
the latest customers give the exact posterior of all three, and each path draws from it. It is worked out in torch,
since it depends on the networks' weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # loads its slow parts only when they are used, which opening a model does not
import torch
from scipy.special import softmax
from torch import Tensor

from dgst.logs.customers import Customers
from dgst.model.fitted import Fitted
from dgst.model.level_prior import WANDER_TIMES, LevelPrior, wanders_of
from dgst.nn.noise import MEMORIES
from dgst.simulation.work.scored import Scored
from dgst.utils.seeds import stream_seed

_MOST_BLOCKS, _SMALLEST_BLOCK = 64, 15
_STILL = 4.0  # nats
_WINDOWS, _WINDOW = 6, 18_000  # that stand for a whole log, and their rows
_STEP_CHANCES = np.array([0.01, 0.03, 0.09, 0.27])  # that such rows hold one, all alike until a log tells them apart
_STEP_SIZE = 0.5
_POINTS_IN_TIME, _MOST_POINTS = 16, 2048  # at which the wander is drawn: within the shortest τ, and in all


class DurationLevel(NamedTuple):
    """The level of durations that was drawn for each lane. Every tensor has the lanes in front.

    Args:
        memories: The noise's memories of the whole group at the start, with shape (lanes, MEMORIES).
        step: What to add to standardised log durations.
        size: The wander's standard deviation, which is the share that it takes of each customer's noise.
        wander: Standard normal values at even times from the start to the end, with shape (lanes, points).
    """

    memories: Tensor
    step: Tensor
    size: Tensor
    wander: Tensor


@torch.no_grad()
def learn_level(model: Fitted, log: Customers) -> tuple[list[float], float]:
    """Estimate the chance of each size and τ of the wander, and that of a step, from the training ``log``."""
    wanders = wanders_of(model, 1.0)
    cases = LevelPrior.crossed(wanders, [1.0] * len(wanders), 0.5)
    likelihoods = np.zeros((len(wanders), len(_STEP_CHANCES)))
    for end in np.linspace(len(log), min(_WINDOW, len(log)), min(-(-len(log) // _WINDOW), _WINDOWS)).astype(int):
        past = log.take(slice(max(end - 2 * _WINDOW, 0), end))
        if (scored := Scored.of(model, past)) is None:
            continue
        for name in scored.places:
            chances = _Evidence(model, scored, name, past.arrival[-1]).chances(cases).reshape(len(wanders), -1)
            steady, stepped = chances[:, :1], chances[:, 1:].sum(1, keepdims=True)
            likelihoods += np.log(steady * (1 - _STEP_CHANCES) + stepped * _STEP_CHANCES + 1e-300)
    # Where the scores passed for independent, a wander must be all the more evident.
    likelihoods[: len(WANDER_TIMES)] += _STILL * (model.noise is None)
    joint = softmax(likelihoods)
    return joint.sum(1).clip(min=1e-9).tolist(), float(joint.sum(0) @ _STEP_CHANCES)


def draw_level(
    model: Fitted, past: Customers | None, groups: Sequence[str], begin: float, end: float, paths: int, seed: int
) -> DurationLevel:
    """Draw the level for each path and each of ``groups``, path after path, given the end of ``past``."""
    scored = Scored.of(model, past) if past is not None and model.settings.slow_demand else None
    length = (end - begin) / model.features.usual_gap
    levels = []
    for name in groups:
        evidence = _Evidence(model, scored, name, begin) if scored is not None and name in scored.places else None
        levels.append(_draw(model, evidence, length, paths, np.random.default_rng(stream_seed(seed, "level", name))))
    return DurationLevel(*(torch.stack(parts, 1).flatten(0, 1).float() for parts in zip(*levels, strict=True)))


def _draw(
    model: Fitted, evidence: "_Evidence | None", length: float, paths: int, rng: np.random.Generator
) -> DurationLevel:
    """Draw one group's level on each path, over a ``length`` in usual gaps."""
    cases = LevelPrior.of(model, evidence is not None)
    chances = cases.chance if evidence is None else evidence.chances(cases)
    # Stratified, so that even a few paths show each case about as often as it is likely.
    picks = np.searchsorted(np.cumsum(chances / chances.sum())[:-1], (rng.permutation(paths) + rng.random()) / paths)
    start = torch.from_numpy(rng.standard_normal((paths, MEMORIES + 2)))  # the memories, the wander and the step
    step = start.new_zeros(paths)
    if evidence is not None:
        start = evidence.posterior(cases, picks, start)
        step = evidence.shifts(cases.age[picks], _STEP_SIZE * start[:, -1])

    points = int(np.clip(_POINTS_IN_TIME * length / cases.time.min(), 1, _MOST_POINTS)) if cases.size.any() else 1
    keeps = np.exp(-length / points / cases.time[picks])
    news = rng.standard_normal((paths, points)) * np.sqrt(1 - keeps[:, None] ** 2)
    news[:, 0] = 0
    for keep in np.unique(keeps):
        news[keeps == keep] = scipy.signal.lfilter([1], [1, -keep], news[keeps == keep])
    wander = torch.from_numpy(news) + start[:, -2, None] * torch.from_numpy(keeps[:, None] ** np.arange(points))
    return DurationLevel(start[:, :MEMORIES], step, torch.from_numpy(cases.size[picks]), wander)


class _Evidence:
    """The evidence about one group's level, which is the mean scores of blocks of its latest customers."""

    def __init__(self, model: Fitted, scored: Scored, group: str, begin: float) -> None:
        self.scored, self.places = scored, scored.places[group]
        self.blocks = np.array_split(self.places, min(len(self.places) // _SMALLEST_BLOCK, _MOST_BLOCKS))
        self.means = torch.stack(
            [part.mean() for part in scored.scores[self.places].split(list(map(len, self.blocks)))]
        )
        ages = np.array([begin - scored.arrival[block].mean() for block in self.blocks]) / model.features.usual_gap
        self.ages = torch.from_numpy(ages)
        # A memory that fades within a block is part of the block's own noise, which successive differences measure.
        self.noise = (self.means.diff().square().mean() / 2).clamp(min=1 / len(self.blocks[0]))
        self.weights, self.times = self.ages.new_zeros(MEMORIES), self.ages.new_ones(MEMORIES)
        if model.noise is not None:
            self.times = torch.cat([model.noise.log_times[0].double().exp(), self.times[:1]])
            is_lasting = self.times > max(np.median(-np.diff(ages)), 1)
            self.weights = model.noise.weights[0].double() * is_lasting

    def _first_after_step(self, age: np.ndarray) -> np.ndarray:
        return np.ceil((1 - age) * len(self.blocks)).astype(int).clip(max=len(self.blocks) - 1)

    def _covariances(self, cases: LevelPrior) -> tuple[Tensor, Tensor]:
        """Compute each case's covariances: among the means, and of the memories, wander and step with the means."""
        weights, times = (
            torch.cat([own.expand(len(cases.size), -1), torch.from_numpy(added)[:, None]], 1)[..., None]
            for own, added in ((self.weights, cases.size), (self.times, cases.time))
        )
        apart = (self.ages[:, None] - self.ages).abs()
        is_after = np.arange(len(self.blocks)) >= self._first_after_step(cases.age)[:, None]
        step = torch.from_numpy(_STEP_SIZE * is_after)[:, None]
        between = (weights[..., None] ** 2 * (-apart / times[..., None]).exp()).sum(1) + step.mT * step
        with_start = torch.cat([weights * (-self.ages / times).exp(), step], 1)
        return between + self.noise * torch.eye(len(apart), device="cpu"), with_start

    @torch.no_grad()
    def chances(self, cases: LevelPrior) -> np.ndarray:
        """Return the posterior chance of each case, given the mean scores."""
        root = torch.linalg.cholesky(self._covariances(cases)[0])
        surprises = torch.linalg.solve_triangular(root, self.means[:, None], upper=False)
        likelihoods = -surprises.square().sum((1, 2)) / 2 - root.diagonal(dim1=1, dim2=2).log().sum(1)
        return (likelihoods + torch.from_numpy(np.log(cases.chance))).softmax(0).numpy()

    def posterior(self, cases: LevelPrior, picks: np.ndarray, normal: Tensor) -> Tensor:
        """Return each path's start, given its case and the means. ``normal`` is what it would be without them."""
        used, own = np.unique(picks, return_inverse=True)
        between, with_start = self._covariances(LevelPrior(*(each[used] for each in cases)))
        gain = torch.linalg.solve(between, with_start.mT).mT
        root = torch.linalg.cholesky(torch.eye(normal.shape[1], device="cpu") - gain @ with_start.mT)
        return (gain @ self.means)[own] + (root[own] @ normal[..., None])[..., 0]

    def shifts(self, ages: np.ndarray, rises: Tensor) -> Tensor:
        """Return the change in standardised log durations that accounts for each step's age and rise in the scores."""
        shifts = torch.zeros_like(rises)
        for age in np.unique(ages[ages > 0]):
            places = np.concatenate(self.blocks[self._first_after_step(age) :])
            shifts = torch.where(torch.from_numpy(ages == age), self.scored.shift_for(rises, places), shifts)
        return shifts
