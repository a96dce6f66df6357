"""The likelihood of a log's stays under one mechanism.

With the speed g(n), a customer's work is W = ∫ g(n(t)) dt over the stay, and the stay's density is f(W) · g(n) at the
departure. An open row gives the chance that W is larger. log W is linear in the covariates and the calendar, plus a
mixture of normals. Where stays are long, the speed may also follow the time of day, so that a night, in which many are
present and nobody leaves, does not pass for contention.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dgst.features.calendar import HARMONICS, calendar
from dgst.logs.clock import HOUR, MINUTE, spread
from dgst.logs.customers import Customers
from dgst.nn.laws import NormalMixture
from dgst.system.mechanisms import Sharing

_COMPONENTS = 3
_ITERATIONS = 60
_PRIOR_ROWS = 20  # that shrink a category's mean
_LONG_STAY = 10 * MINUTE
_MOST_HOURS = 100_000
_SMOOTHNESS = 2.0  # nats for the square of each change in the slope of log g
_KNOTS = (1, 2, 3, 4, 5, 6, 8, 11, 16, 23, 32)


class Fit(NamedTuple):
    """Each row's log-likelihood, and the speed if it was fitted."""

    rows: np.ndarray
    sharing: Sharing | None


def predictors(log: Customers, training: np.ndarray) -> np.ndarray:
    """Shape (customers, any): the calendar, each number's rank, and the mean log stay of each category."""
    logs = pd.Series(np.log(np.maximum(log.observed, log.duration_tick / 4)))
    logs = (logs - logs.mean()).where(training)
    columns = [np.zeros(len(log))]
    if log.clock.dated:
        columns += list(calendar(log.wall(log.clock), log.arrival_tick, float(np.ptp(log.arrival))).T)
    for name, kind in (log.kinds | {"group": "categorical"} if "group" in log.rows else log.kinds).items():
        if kind == "numeric":
            columns.append(log.rows[name].rank(pct=True).fillna(0.5).to_numpy())
        else:
            like = logs.groupby(pd.factorize(log.rows[name])[0])
            # Without the row itself, or a rare category would give its stay away.
            others = like.transform("sum") - logs.fillna(0)
            columns.append((others / (like.transform("count") - training + _PRIOR_ROWS)).to_numpy())
    table = np.column_stack(columns)
    table = table[:, table.std(0) > 0]
    return (table - table.mean(0)) / table.std(0)


class Stays:
    """A log as a line of events, group after group, between which the number present stays the same."""

    def __init__(self, log: Customers, training: np.ndarray, rng: np.random.Generator) -> None:
        self.log = log
        self.training = torch.from_numpy(training)
        self.predictors = torch.from_numpy(predictors(log, training))
        self.jitter = rng.random(len(log))
        span = log.until - log.arrival[0]
        hours = span / HOUR * len(np.unique(log.group))
        self.has_clock = log.clock.dated and np.nanmedian(log.duration) > _LONG_STAY and 48 < hours < _MOST_HOURS

    def fit(self, start: np.ndarray, speed: Sharing | None = None, learn_speed: bool = False) -> Fit:
        """With services that begin at ``start``, at a given ``speed`` or a learned one, or else at speed 1."""
        log = self.log
        lengths, present, walls, begins, ends = self._events(start)
        knots = _knots(present[ends - 1])
        place = torch.from_numpy(
            np.interp(np.log(np.arange(present.max() + 1).clip(1)), np.log(knots), range(len(knots)))
        )
        below = place.long().clamp(max=len(knots) - 2)
        fixed = torch.zeros(len(place), dtype=torch.float64, device="cpu")
        if speed is not None:
            fixed = torch.from_numpy(np.log(speed.speed(np.arange(len(place)))))
        clock = torch.from_numpy(calendar(walls, 1.0, np.inf)).double() if self.has_clock else None
        is_open = torch.from_numpy(log.is_open)
        intervals, counts = torch.from_numpy(lengths), torch.from_numpy(present)
        first, last = torch.from_numpy(begins), torch.from_numpy(ends)
        floor = log.duration_tick / 1000
        logs = np.log(np.maximum(np.minimum(log.departure, log.until) - start, log.duration_tick / 4))[~log.is_open]
        scale = max(float(logs.std()), 1e-3)

        def parameter(size: int) -> Tensor:
            return torch.zeros(size, dtype=torch.float64, device="cpu", requires_grad=True)

        slopes, rhythm, effects = (
            parameter(len(knots) - 1),
            parameter(2 * HARMONICS + 7),
            parameter(self.predictors.shape[1]),
        )
        mixture = NormalMixture.initial(_COMPONENTS).double().requires_grad_()

        def log_speeds() -> Tensor:
            return torch.nn.functional.pad((slopes * torch.from_numpy(np.diff(np.log(knots)))).cumsum(0), (1, 0))

        def likelihood() -> Tensor:
            table = fixed + torch.lerp(log_speeds()[below], log_speeds()[below + 1], place - below)
            log_speed = table[counts] if clock is None else table[counts] + clock @ rhythm
            received = torch.nn.functional.pad((intervals * log_speed.exp()).cumsum(0), (1, 0))
            log_work = (received[last] - received[first]).clamp(min=floor).log()
            residual = (log_work - log_work[~is_open].mean()) / scale - self.predictors @ effects
            law = NormalMixture(mixture)
            density = law.log_prob(residual) - np.log(scale) - log_work + log_speed[last - 1]
            return density.masked_scatter(is_open, law.log_survival(residual[is_open]))

        optimizer = torch.optim.LBFGS(
            [mixture, effects, rhythm, *([slopes] if learn_speed else [])],
            max_iter=_ITERATIONS,
            tolerance_change=1e-6,
            line_search_fn="strong_wolfe",
        )

        def step() -> Tensor:
            optimizer.zero_grad()
            prior = _SMOOTHNESS * slopes.diff().square().sum() + effects.square().sum() + rhythm.square().sum()
            loss = (prior - likelihood()[self.training].sum()) / self.training.sum()
            loss.backward()
            return loss

        with torch.enable_grad():
            optimizer.step(step)
        with torch.no_grad():
            learned = Sharing(knots.tolist(), log_speeds().exp().tolist()) if learn_speed else speed
            return Fit(likelihood().nan_to_num(-1e3).numpy(), learned)

    def _events(self, start: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each interval's length, number present and wall time, and the events that begin and end each service."""
        log = self.log
        start = np.minimum(start, log.until)
        length = np.maximum(np.minimum(log.departure, log.until) - start, 0)
        end = start + spread(length, log.duration_tick, self.jitter)
        begins, ends = np.empty((2, len(log)), np.int64)
        parts = []
        passed = 0
        for _, rows in log.sequences():
            hours = np.arange(log.arrival[0], log.until, HOUR) if self.has_clock else np.empty(0)
            times = np.concatenate([start[rows], end[rows], hours])
            order = np.argsort(times, kind="stable")
            place = np.empty(len(times), np.int64)
            place[order] = passed + np.arange(len(times))
            begins[rows], ends[rows] = place[: len(rows)], place[len(rows) : 2 * len(rows)]
            change = np.repeat([1, -1, 0], [len(rows), len(rows), len(hours)])
            parts.append((np.diff(times[order], append=times.max()), np.cumsum(change[order]), times[order]))
            passed += len(times)
        lengths, present, times = map(np.concatenate, zip(*parts, strict=True))
        return lengths, present, log.clock.wall(times + lengths / 2) if self.has_clock else times, begins, ends


def _knots(present: np.ndarray) -> np.ndarray:
    """Numbers present at which log g may bend, within those that departures commonly saw."""
    low, high = np.quantile(present.clip(1), [0.002, 0.995]).round()
    if high > _KNOTS[-1]:
        return np.unique(np.geomspace(low, max(high, low + 1), len(_KNOTS) - 2).round())
    return np.unique([low, *(knot for knot in _KNOTS if low < knot < high / 1.3), max(high, low + 1)])
