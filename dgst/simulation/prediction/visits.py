"""The duration of a real visit, given the level of the work in the history and the earlier visits of its case.

A visit's *score* is where its duration fell in its own distribution, as a standard normal number. The scores of one
case have the correlation ρ. After n visits with the sum s, the next is thus normal, with the mean w s and the variance
1 − w n ρ, where w = ρ / (1 + (n − 1) ρ).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtr, ndtri

from dgst.logs.customers import CASE, STATION, Customers
from dgst.model.fitted import Fitted, Prepared
from dgst.model.routing.cases import known_cases, require_visits, work_log
from dgst.simulation.sampling.network import LEVEL_ROWS
from dgst.simulation.work.level import draw_level

_RANKED_AMONG = 64  # draws, for a score
_POOL, _SPARE = 256, 4  # the fewest draws that a visit's are taken from, and as a multiple of those wanted
_CORRELATIONS = np.linspace(0, 0.9, 46)
_MOST_ROWS = 30_000  # that ρ is fitted to
_BEYOND_CHANCE = 4.0  # nats


@dataclass(frozen=True)
class VisitDraws:
    """Draws the durations of a ``work_log``, as ``Fitted.blocks`` does those of a station.

    Args:
        past: The work of the history's latest visits. Each draw takes a level of the work from it, as a path does.
        persistence: ρ, or 0 to ignore a case's earlier visits.
    """

    model: Fitted
    past: Customers | None
    persistence: float

    @classmethod
    def after(cls, model: Fitted, history: Customers | None, work: Customers) -> "VisitDraws":
        """Prepare to draw for ``work``, knowing what ``history`` showed before its first case came."""
        past = None
        if history is not None:
            require_visits(history, "history")
            begin = float(work.arrival[0])
            if (known := known_cases(model, history)) is not None and known.arrival[0] < begin:
                known = replace(known.between(-np.inf, begin), until=min(known.until, begin))
                past = work_log(model, known, "history")[0].latest(LEVEL_ROWS)
        return cls(model, past, model.network.persistence)

    def blocks(self, prepared: Prepared, draws: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield places in ``prepared.rows`` with their drawn durations, shape (rows, draws), a few at a time."""
        if self.past is None and not self.persistence:
            yield from _free_draws(self.model, prepared, draws, seed)
            return
        work = prepared.joined.take(prepared.rows)
        mean, variance = np.zeros(len(work)), np.ones(len(work))
        if self.persistence:
            mean, variance = _next_score(*_earlier(work, _scores(self.model, prepared, seed)), self.persistence)
        shared, weight, factor = self._level(work, draws, seed)
        point = (np.arange(len(work)) * shared.shape[1]) // len(work)
        longest = _longest(self.model, work)
        rng = np.random.default_rng([seed, 17])
        size = max(_POOL, _SPARE * draws)
        for rows, pool in _free_draws(self.model, prepared, size, seed):
            score = mean[rows, None] + np.sqrt(variance[rows, None]) * rng.standard_normal((len(rows), draws))
            score = np.sqrt(1 - weight**2) * score + weight * shared[:, point[rows]].T
            places = np.minimum(ndtr(score) * size, size - 1).astype(int)
            pool.sort()
            ceiling = np.maximum(longest[rows], pool[:, -1])[:, None]
            yield rows, np.minimum(np.take_along_axis(pool, places, 1) * factor, ceiling)

    @torch.no_grad()
    def _level(self, work: Customers, draws: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each draw's wander over time, the wander's weight in a score, and the factor of a lasting step."""
        if self.past is None:
            return np.zeros((draws, 1)), np.zeros(draws), np.ones(draws)
        worker = self.model.worker
        level = draw_level(worker, self.past, [""], work.arrival[0], work.arrival[-1], draws, seed)
        return level.wander.numpy(), level.size.numpy(), np.exp(worker.features.scale * level.step.double().numpy())


def persistence_of(model: Fitted, work: Customers, seed: int) -> float:
    """Return the ρ that predicts the scores of a ``work_log`` best, or 0 if that is no clear gain."""
    work = work.latest(_MOST_ROWS)
    scores = _scores(model, model.worker.prepare(work, None), seed)
    count, total = _earlier(work, scores)

    def likelihood(correlation: float) -> float:
        mean, variance = _next_score(count, total, correlation)
        return -0.5 * np.nansum((scores - mean) ** 2 / variance + np.log(variance))

    likelihoods = np.array([likelihood(correlation) for correlation in _CORRELATIONS])
    return float(_CORRELATIONS[likelihoods.argmax()]) if likelihoods.max() > likelihoods[0] + _BEYOND_CHANCE else 0.0


def _longest(model: Fitted, work: Customers) -> np.ndarray:
    """Return the longest duration that each visit's station and any time limit allow."""
    longest = np.take(model.network.usual.longest, work.rows[STATION].cat.codes)
    return model.worker.features.rules.cut(work.rows.assign(duration=longest))


def _free_draws(model: Fitted, prepared: Prepared, draws: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield durations that know of no other visit: work within what each station allows, over its server's speed."""
    visits = prepared.joined.rows.iloc[prepared.rows]
    station = visits[STATION].cat.codes.to_numpy()
    longest = np.take(model.network.usual.longest, station)
    rng = np.random.default_rng([seed, 18])
    for rows, work in model.worker.blocks(prepared, draws, seed):
        durations = np.minimum(work, longest[rows, None])
        for team, is_theirs in model.network.layout.unequal_teams(station[rows]):
            durations[is_theirs] /= team.draw_speeds(visits.iloc[rows[is_theirs]], draws, rng)
        yield rows, durations


def _scores(model: Fitted, prepared: Prepared, seed: int) -> np.ndarray:
    """Return each visit's score, or NaN for one that has not ended."""
    work = prepared.joined.take(prepared.rows)
    rng = np.random.default_rng([seed, 16])
    levels = np.empty(len(work))
    half_tick = work.duration_tick / 2
    for rows, draws in _free_draws(model, prepared, _RANKED_AMONG, seed + 1):
        below, up_to = ((draws < work.duration[rows, None] + side * half_tick).sum(1) for side in (-1, 1))
        levels[rows] = rng.uniform(below, up_to + 1) / (_RANKED_AMONG + 1)
    return np.where(work.is_open, np.nan, ndtri(levels))


def _earlier(work: Customers, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the number and the sum of the case's earlier scores. None count while one of those visits is under way."""
    case = work.rows[CASE].to_numpy()
    is_known = np.isfinite(scores)
    terms = pd.DataFrame({"count": is_known.astype(float), "total": np.nan_to_num(scores)})
    before = terms.groupby(case).cumsum() - terms
    ended = pd.Series(np.where(is_known, work.departure, -np.inf)).groupby(case).cummax().groupby(case).shift()
    is_over = ended.to_numpy() <= work.start + work.duration_tick / 2
    return before["count"].to_numpy() * is_over, before["total"].to_numpy() * is_over


def _next_score(count: np.ndarray, total: np.ndarray, correlation: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of the score that follows so many with this sum."""
    weight = correlation / (1 + (count - 1) * correlation)
    return weight * total, 1 - weight * count * correlation
