"""The level of durations in a simulation: where it stands at the start, and how it moves on each path.

The critic sees only stretches of the training log, and so no change slower or later than those. Two more parts of the
level allow for that: a *wander*, as large as the whole training log shows it, and a lasting *step*, such as a new
script for calls. Both are Gaussian, as the generator's slow memories are. So the scores of the latest customers give
the exact posterior of all three, and each path draws from it. It is worked out in torch, since it depends on the
networks' weights.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy import signal
from scipy.special import softmax
from torch import Tensor

from dgst.fitted import Fitted
from dgst.logs.customers import Customers
from dgst.nn.noise import MEMORIES
from dgst.simulation.scored import Scored
from dgst.utils.seeds import stream_seed

_MOST_BLOCKS, _SMALLEST_BLOCK = 64, 15
_WANDER_SIZES = (0.0, 0.05, 0.1, 0.2, 0.3)  # standard deviations, in scores
_WANDER_TIMES = (1 / 8, 1 / 2, 2)  # τ, in the reach of the model's history
_STRANGER = 1.5  # times what the training log shows, since the networks were fitted to its rows and not to the future's
_STILL = 4.0  # nats
_WINDOWS, _WINDOW = 6, 18_000  # that stand for a whole log, and their rows
# A step is something new, of which the training log need show none. So these chances are not learned.
_STEP_AGES = {0: 0.91, 1: 0.03, 1 / 2: 0.03, 1 / 4: 0.03}  # the share of the scored rows that came after a step
_STEP_SIZE = 0.5
_POINTS_IN_TIME, _MOST_POINTS = 16, 2048  # at which the wander is drawn: within the shortest τ, and in all


class Level(NamedTuple):
    """Each tensor has the lanes in front.

    Args:
        memories: Shape (lanes, MEMORIES), those of the whole group at the start.
        step: What to add to standardised log durations.
        size: That of the wander, which takes this share of each customer's noise.
        wander: Shape (lanes, points), standard normal, at even times from the start to the end.
    """

    memories: Tensor
    step: Tensor
    size: Tensor
    wander: Tensor


class _Cases(NamedTuple):
    """Each array has an entry for each way in which the level may move."""

    size: np.ndarray
    time: np.ndarray
    age: np.ndarray
    chance: np.ndarray

    @classmethod
    def of(cls, model: Fitted, may_have_stepped: bool, factor: float | None = None) -> "_Cases":
        """With the chances that the training log gave. Before format 4 they were not saved, and count alike."""
        is_learned = model.memory.wander is not None
        may_move = is_learned or model.noise is not None
        factor = factor or (_STRANGER if is_learned else 1.0)
        sizes = [factor * each for each in _WANDER_SIZES[: None if may_move else 1]]
        times = [max(model.features.reach, 1) * each for each in _WANDER_TIMES[: None if may_move else 1]]
        wanders = list(product(sizes, times))
        chances = model.memory.wander or [1.0] * len(wanders)
        ages = _STEP_AGES if may_have_stepped else {0.0: 1.0}
        rows = [
            (*wander, age, chance * ages[age]) for wander, chance in zip(wanders, chances, strict=True) for age in ages
        ]
        return cls(*np.array(rows).T)


@torch.no_grad()
def learn_wander(model: Fitted, log: Customers) -> list[float]:
    """The chance of each size and pace of the wander, given how the level of the training ``log`` moved."""
    cases = _Cases.of(replace(model, memory=replace(model.memory, wander=[])), may_have_stepped=True, factor=1.0)
    likelihoods = np.zeros(len(cases.size) // len(_STEP_AGES))
    for end in np.linspace(len(log), min(_WINDOW, len(log)), min(-(-len(log) // _WINDOW), _WINDOWS)).astype(int):
        past = log.take(slice(max(end - 2 * _WINDOW, 0), end))
        if (scored := Scored.of(model, past)) is None:
            continue
        for name in scored.places:
            chances = _Evidence(model, scored, name, past.arrival[-1]).chances(cases)
            likelihoods += np.log(chances.reshape(len(likelihoods), -1).sum(1) + 1e-300)
    # Where the scores passed for independent, a wander must be all the more evident.
    likelihoods[: len(_WANDER_TIMES)] += _STILL * (model.noise is None)
    return softmax(likelihoods).clip(min=1e-9).tolist()


def usual_wander(model: Fitted) -> float:
    """Its root mean square size."""
    cases = _Cases.of(model, may_have_stepped=False)
    return float(np.sqrt(np.average(cases.size**2, weights=cases.chance)))


def draw_level(
    model: Fitted, past: Customers | None, groups: Sequence[str], begin: float, end: float, paths: int, seed: int
) -> Level:
    """For each path and each of ``groups``, path after path."""
    scored = Scored.of(model, past) if past is not None and model.settings.slow_demand else None
    length = (end - begin) / model.features.usual_gap
    levels = []
    for name in groups:
        evidence = _Evidence(model, scored, name, begin) if scored is not None and name in scored.places else None
        levels.append(_draw(model, evidence, length, paths, np.random.default_rng(stream_seed(seed, "level", name))))
    return Level(*(torch.stack(parts, 1).flatten(0, 1).float() for parts in zip(*levels, strict=True)))


def _draw(model: Fitted, evidence: "_Evidence | None", length: float, paths: int, rng: np.random.Generator) -> Level:
    """One group's, over a ``length`` in usual gaps."""
    cases = _Cases.of(model, evidence is not None)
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
        news[keeps == keep] = signal.lfilter([1], [1, -keep], news[keeps == keep])
    wander = torch.from_numpy(news) + start[:, -2, None] * torch.from_numpy(keeps[:, None] ** np.arange(points))
    return Level(start[:, :MEMORIES], step, torch.from_numpy(cases.size[picks]), wander)


class _Evidence:
    """The mean scores of blocks of one group's latest customers."""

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

    def _covariances(self, cases: _Cases) -> tuple[Tensor, Tensor]:
        """For each case: of the means with each other, and of the memories, the wander and the step with the means."""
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
    def chances(self, cases: _Cases) -> np.ndarray:
        """Of each case, now that the means are known."""
        root = torch.linalg.cholesky(self._covariances(cases)[0])
        surprises = torch.linalg.solve_triangular(root, self.means[:, None], upper=False)
        likelihoods = -surprises.square().sum((1, 2)) / 2 - root.diagonal(dim1=1, dim2=2).log().sum(1)
        return (likelihoods + torch.from_numpy(np.log(cases.chance))).softmax(0).numpy()

    def posterior(self, cases: _Cases, picks: np.ndarray, normal: Tensor) -> Tensor:
        """The start on each path, given its case and the means. ``normal`` is what it would be without them."""
        used, own = np.unique(picks, return_inverse=True)
        between, with_start = self._covariances(_Cases(*(each[used] for each in cases)))
        gain = torch.linalg.solve(between, with_start.mT).mT
        root = torch.linalg.cholesky(torch.eye(normal.shape[1], device="cpu") - gain @ with_start.mT)
        return (gain @ self.means)[own] + (root[own] @ normal[..., None])[..., 0]

    def shifts(self, ages: np.ndarray, rises: Tensor) -> Tensor:
        """The change in standardised log durations that accounts for a step of each age and each rise in the scores."""
        shifts = torch.zeros_like(rises)
        for age in np.unique(ages[ages > 0]):
            places = np.concatenate(self.blocks[self._first_after_step(age) :])
            shifts = torch.where(torch.from_numpy(ages == age), self.scored.shift_for(rises, places), shifts)
        return shifts
