"""The level of durations in a simulation: where it stands at the start, and how it moves on each path.

The critic sees only stretches of the training log, and so no change slower or later than those. Two more parts of the
level allow for that: a *wander* of unknown size and pace, and a lasting *step*, such as a new script for calls. Both
are Gaussian, as the generator's slow memories are. So the scores of the latest customers give the exact posterior of
all three, and each path draws from it.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy import signal, stats
from scipy.special import softmax

from dgst.features.inputs import gather
from dgst.features.stretches import stretch_inputs
from dgst.fitted import Fitted
from dgst.logs.clock import WEEK
from dgst.logs.customers import Customers
from dgst.nn.noise import MEMORIES
from dgst.utils.seeds import seeded

_MOST_ROWS, _FEWEST_ROWS = 16_384, 60
_MOST_BLOCKS, _SMALLEST_BLOCK = 64, 15
_FEWEST_STRETCHES = 6
_ARRIVALS_READ = 2000  # before the first row that is scored
# Sizes are standard deviations in scores. Each value comes with its chance before the history is seen.
_WANDER_SIZES = {0.05: 0.1, 0.1: 0.45, 0.2: 0.45}
_WANDER_TIMES = (1 / 8, 1 / 2, 2)  # τ, in the reach of the model's history
_STEP_AGES = {0: 0.91, 1: 0.03, 1 / 2: 0.03, 1 / 4: 0.03}  # the share of the scored rows that came after a step
_STEP_SIZE = 0.5
_POINTS_IN_TIME, _MOST_POINTS = 16, 2048  # at which the wander is drawn: within the shortest τ, and in all
_SHIFTS = np.sinh(np.linspace(-4, 4, 17)) / 8  # of standardised log durations, at which a step's effect is worked out


class Level(NamedTuple):
    """Each array has the paths in front.

    Args:
        memories: Shape (paths, MEMORIES), those of the whole group at the start.
        step: What to add to standardised log durations.
        size: That of the wander, which takes this share of each customer's noise.
        wander: Shape (paths, points), standard normal, at even times from the start to the end.
    """

    memories: np.ndarray
    step: np.ndarray
    size: np.ndarray
    wander: np.ndarray


class _Case(NamedTuple):
    size: float
    time: float
    age: float
    chance: float


def draw_level(
    model: Fitted, past: Customers | None, begin: float, end: float, paths: int, rng: np.random.Generator
) -> Level:
    features = model.features
    is_known = past is not None and len(past) >= _FEWEST_ROWS and model.settings.slow_demand
    # Where the training log's customers shared nothing, the level is taken to stand still.
    sizes = {0.0: 1.0} if model.noise is None else _WANDER_SIZES
    times = [features.reach * each for each in _WANDER_TIMES[: 1 if model.noise is None else None]]
    ages = _STEP_AGES if is_known else {0.0: 1.0}
    cases = [_Case(size, time, age, sizes[size] * ages[age]) for size, time, age in product(sizes, times, ages)]
    chances = np.array([case.chance for case in cases])

    length = (end - begin) / features.usual_gap
    points = int(np.clip(_POINTS_IN_TIME * length / times[0], 1, _MOST_POINTS))
    level = Level(
        rng.standard_normal((paths, MEMORIES)), np.zeros(paths), np.zeros(paths), rng.standard_normal((paths, points))
    )
    evidence = None
    if past is not None and is_known:
        evidence = _Evidence(model, _Scored(model, past), begin)
        chances = softmax(np.log(chances) + [evidence.log_likelihood(case) for case in cases])
    # Stratified, so that even a few paths show each case about as often as it is likely.
    picks = np.searchsorted(np.cumsum(chances / chances.sum())[:-1], (rng.permutation(paths) + rng.random()) / paths)
    for pick in np.unique(picks):
        case, own = cases[pick], np.flatnonzero(picks == pick)
        if evidence is not None:
            evidence.draw_start(case, level, own, rng)
        keep = np.exp(-length / points / case.time)
        level.wander[own, 1:] *= np.sqrt(1 - keep**2)
        level.wander[own] = signal.lfilter([1], [1, -keep], level.wander[own])
        level.size[own] = case.size
    return level


class _Evidence:
    """The mean scores of blocks of the latest customers."""

    def __init__(self, model: Fitted, history: "_Scored", begin: float) -> None:
        self.history = history
        count = len(history.arrival)
        self.blocks = np.array_split(np.arange(count), min(count // _SMALLEST_BLOCK, _MOST_BLOCKS))
        scores = history.scores()
        self.means = np.array([scores[block].mean() for block in self.blocks])
        self.ages = (
            np.array([begin - history.arrival[block].mean() for block in self.blocks]) / model.features.usual_gap
        )
        # A memory that fades within a block is part of the block's own noise, which successive differences measure.
        self.noise = max(np.mean(np.diff(self.means) ** 2) / 2, 1 / len(self.blocks[0]))
        weights, times = np.empty((2, 0))
        if model.noise is not None:
            weights, times = (each[0].detach().numpy() for each in (model.noise.weights, model.noise.log_times.exp()))
        self.lasting = np.flatnonzero(times > np.median(-np.diff(self.ages)))
        self.weights, self.times = weights[self.lasting], times[self.lasting]

    def _is_after_step(self, case: _Case) -> np.ndarray:
        return np.arange(len(self.means)) >= (1 - case.age) * len(self.means)

    def _covariances(self, case: _Case) -> tuple[np.ndarray, np.ndarray]:
        """Of the means with each other, and of the memories, the wander and the step at the start with the means."""
        weights, times = np.append(self.weights, case.size)[:, None], np.append(self.times, case.time)[:, None]
        apart = np.abs(self.ages[:, None] - self.ages)
        step = _STEP_SIZE * self._is_after_step(case)
        between = (weights[..., None] ** 2 * np.exp(-apart / times[..., None])).sum(0) + np.outer(step, step)
        return between + self.noise * np.eye(len(step)), np.vstack([weights * np.exp(-self.ages / times), step])

    def log_likelihood(self, case: _Case) -> float:
        return float(stats.multivariate_normal.logpdf(self.means, cov=self._covariances(case)[0]))

    def draw_start(self, case: _Case, level: Level, paths: np.ndarray, rng: np.random.Generator) -> None:
        between, with_start = self._covariances(case)
        gain = np.linalg.solve(between, with_start.T).T
        drawn = rng.multivariate_normal(gain @ self.means, np.eye(len(gain)) - gain @ with_start.T, len(paths))
        level.memories[paths[:, None], self.lasting] = drawn[:, :-2]
        level.wander[paths, 0] = drawn[:, -2]
        if case.age:
            first = self.blocks[self._is_after_step(case).argmax()][0]
            level.step[paths] = self.history.shift_for(_STEP_SIZE * drawn[:, -1], first)


class _Scored:
    """One group's latest customers, with the distribution that a simulation would have given each."""

    def __init__(self, model: Fitted, past: Customers) -> None:
        if past.interval is not None:  # its customers are made up, so a sample can stand for the whole fortnight
            past = past.between(past.arrival[-1] - 2 * WEEK, np.inf).thinned(_MOST_ROWS)
        # The first stretch would have no history, unlike the simulation.
        length = max(min(model.features.stretch, len(past) // _FEWEST_STRETCHES), 1)
        rows = np.arange(length, len(past))[-_MOST_ROWS:]
        self.arrival = past.arrival[rows]
        stretch = (rows - len(past)) // length
        inputs = stretch_inputs(model.features, past, rows, stretch, model.settings.seed)
        read = past.take(slice(-len(rows) - _ARRIVALS_READ, None))
        inputs["state"] = model.arrivals.states(read, len(read) - len(rows))
        self.inputs = gather(inputs, torch.arange(len(rows), device="cpu")[:, None])
        generator = seeded(model.settings.seed, "level")
        self.marginal = model.service[0].marginal(self.inputs, generator)
        self.chance = torch.rand(len(rows), 1, generator=generator, device="cpu")
        self.shifted: np.ndarray | None = None

    def scores(self, shift: float = 0.0) -> np.ndarray:
        """If all distributions were moved up by ``shift``."""
        return self.marginal.scores(self.inputs["target"] - shift, self.inputs["open"], self.chance)[:, 0].numpy()

    def shift_for(self, rise: np.ndarray, first: int) -> np.ndarray:
        """The shifts that account for such a rise in the mean score of the rows from ``first`` on."""
        if self.shifted is None:
            self.shifted = np.array([self.scores(shift) for shift in _SHIFTS])
        means = self.shifted[:, first:].mean(1)
        return np.interp(rise, means[len(_SHIFTS) // 2] - means, _SHIFTS)
