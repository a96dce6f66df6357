"""The level of durations at the start of a simulation, inferred from the history and drawn for each path.

The scores of the latest customers show where the group's slow memories stand. They may also show a lasting step, such
as a new script for calls, which no memory of the training log explains. Both are Gaussian, so conditioning is exact.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from scipy.special import softmax

from dgst.features.inputs import gather
from dgst.features.stretches import stretch_inputs
from dgst.fitted import Fitted
from dgst.logs.clock import WEEK
from dgst.logs.customers import Customers
from dgst.nn.noise import MEMORIES
from dgst.seeds import seeded

_MOST_ROWS, _FEWEST_ROWS = 16_384, 60
_MOST_BLOCKS, _SMALLEST_BLOCK = 64, 15
_ARRIVALS_READ = 2000  # before the first row that is scored
_STEP_AGES = (1, 1 / 2, 1 / 4)  # the shares of the rows that may have come after a step
_STEP_CHANCE = 0.1  # before the history is seen
_STEP_SIZE = 0.5  # its standard deviation, in scores
_SHIFTS = np.sinh(np.linspace(-4, 4, 17)) / 8  # of standardised log durations, at which a step's effect is worked out


class Level(NamedTuple):
    """
    Args:
        memories: Shape (paths, MEMORIES), those of the whole group.
        step: Shape (paths,), what to add to standardised log durations.
    """

    memories: np.ndarray
    step: np.ndarray


def draw_level(model: Fitted, past: Customers | None, begin: float, paths: int, rng: np.random.Generator) -> Level:
    level = Level(rng.standard_normal((paths, MEMORIES)), np.zeros(paths))
    if past is None or len(past) < _FEWEST_ROWS or not model.settings.slow_demand:
        return level
    history = _Scored(model, past)
    blocks = np.array_split(np.arange(len(history.arrival)), min(len(history.arrival) // _SMALLEST_BLOCK, _MOST_BLOCKS))
    scores = history.scores()
    means = np.array([scores[block].mean() for block in blocks])
    ages = np.array([begin - history.arrival[block].mean() for block in blocks]) / model.features.usual_gap

    # A memory that fades within a block is part of the block's own noise, which successive differences measure.
    weights, times = _slow_memories(model)
    lasting = np.flatnonzero(times > np.median(-np.diff(ages)))
    weights, times = weights[lasting, None], times[lasting, None]
    apart = np.abs(ages[:, None] - ages)
    covariance = (weights[..., None] ** 2 * np.exp(-apart / times[..., None])).sum(0)
    covariance += np.eye(len(means)) * max(np.mean(np.diff(means) ** 2) / 2, 1 / len(blocks[0]))
    with_memories = weights * np.exp(-ages / times)

    # The first case is no step.
    after = [np.arange(len(means)) >= (1 - share) * len(means) for share in (0, *_STEP_AGES)]
    covariances = [covariance + _STEP_SIZE**2 * np.outer(each, each) for each in after]
    prior = np.log([1 - _STEP_CHANCE] + [_STEP_CHANCE / len(_STEP_AGES)] * len(_STEP_AGES))
    chances = softmax(prior + [stats.multivariate_normal.logpdf(means, cov=each) for each in covariances])
    cases = rng.choice(len(after), paths, p=chances)
    for case in np.unique(cases):
        own = np.flatnonzero(cases == case)
        with_unknown = np.vstack([with_memories, _STEP_SIZE * after[case]])
        gain = np.linalg.solve(covariances[case], with_unknown.T).T
        drawn = rng.multivariate_normal(gain @ means, np.eye(len(gain)) - gain @ with_unknown.T, len(own))
        level.memories[own[:, None], lasting] = drawn[:, :-1]
        if after[case].any():
            level.step[own] = history.shift_for(_STEP_SIZE * drawn[:, -1], first=blocks[after[case].argmax()][0])
    return level


def _slow_memories(model: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """The weight and the time τ of each of the whole group's."""
    if model.noise is None:
        return np.empty(0), np.empty(0)
    return model.noise.weights[0, :-1].detach().numpy(), model.noise.log_times[0].detach().exp().numpy()


class _Scored:
    """One group's latest customers, with the distribution that a simulation would have given each."""

    def __init__(self, model: Fitted, past: Customers) -> None:
        if past.interval is not None:  # its customers are made up, so a sample can stand for the whole fortnight
            past = past.between(past.arrival[-1] - 2 * WEEK, np.inf).thinned(_MOST_ROWS)
        rows = np.arange(len(past))[-_MOST_ROWS:]
        self.arrival = past.arrival[rows]
        stretch = (rows - len(past)) // model.features.stretch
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
