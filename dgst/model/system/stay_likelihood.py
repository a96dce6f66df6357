"""The likelihood of a log's stays under one mechanism.

With the speed g(n), a customer's work is W = ∫ g(n(t)) dt over the stay, and the stay's density is f(W) · g(n) at the
departure. An open row gives the chance that W is larger. log W is linear in the covariates and the calendar, plus a
mixture of normals.

Two more things would pass for contention if they were left out, so every mechanism has them. Where stays are long, the
speed also follows the clock, since at night many are present and nobody leaves. And log W is linear in that of the last
few arrivals, and in the size of its own batch, since a crowd is large just when like customers have brought much work.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dgst.logs.clock import HOUR, MINUTE, QUARTER, spread
from dgst.logs.customers import Customers
from dgst.model.system.classes import predictors
from dgst.model.system.mechanisms import SharedProcessor
from dgst.nn.features.calendar import HARMONICS, calendar
from dgst.nn.features.departures import find_departure_pace
from dgst.nn.features.profile import Profile
from dgst.nn.laws import NormalMixture

_COMPONENTS = 3
_ITERATIONS = 60
_LONG_STAY = 10 * MINUTE
_MOST_HOURS = 50_000
_SMOOTHNESS = 2.0  # nats for the square of each change in the slope of log g
_LAST = (1, 4, 30, 300)  # arrivals, whose mean log work each customer's may follow
_TOGETHER = 0.1  # of the median stay
_KNOTS = (1, 2, 3, 4, 5, 6, 8, 11, 16, 23, 32)


class LikelihoodFit(NamedTuple):
    """The result of a fit: each row's log-likelihood, and the speed if that was learned."""

    rows: np.ndarray
    sharing: SharedProcessor | None


class StayEvents:
    """A log as a line of events, group after group, between which the number present stays the same."""

    def __init__(self, log: Customers, training: np.ndarray, rng: np.random.Generator) -> None:
        self.log = log
        self.training = torch.from_numpy(training)
        self.predictors = torch.from_numpy(np.column_stack([predictors(log, training), _company(log)]))
        self.jitter = rng.random(len(log))
        span = log.until - log.arrival[0]
        hours = span / HOUR * len(np.unique(log.group))
        self.has_clock = log.clock.dated and np.nanmedian(log.duration) > _LONG_STAY and 48 < hours < _MOST_HOURS
        left = log.take(np.flatnonzero(training & ~log.is_open))
        pace = find_departure_pace(left)[0] if self.has_clock and len(left) > _KNOTS[-1] else None
        self.profile = Profile(np.array(pace or [1.0]))

    def fit(
        self, start: np.ndarray, speed: SharedProcessor | None = None, learn_speed: bool = False, lag: float = 0.0
    ) -> LikelihoodFit:
        """Fit the stays if services begin at ``start``, at a given ``speed`` or a learned one, or else at speed 1.

        With a ``lag``, the speed depends on the crowd of so long before, which is a placebo.
        """
        log = self.log
        lengths, present, walls, begins, ends = self._events(start, lag)
        by_clock = torch.from_numpy(np.log(self.profile.pace_at(walls)))
        in_order = torch.from_numpy(np.argsort(log.group, kind="stable"))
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

        slopes = parameter(len(knots) - 1)
        rhythm = parameter(2 * HARMONICS + 7)
        effects = parameter(self.predictors.shape[1])
        memory = parameter(len(_LAST))
        mixture = NormalMixture.initial(_COMPONENTS).double().requires_grad_()

        def log_speeds() -> Tensor:
            return torch.nn.functional.pad((slopes * torch.from_numpy(np.diff(np.log(knots)))).cumsum(0), (1, 0))

        def likelihood() -> Tensor:
            table = fixed + torch.lerp(log_speeds()[below], log_speeds()[below + 1], place - below)
            log_speed = table[counts] if clock is None else table[counts] + clock @ rhythm + by_clock
            received = torch.nn.functional.pad((intervals * log_speed.exp()).cumsum(0), (1, 0))
            log_work = (received[last] - received[first]).clamp(min=floor).log()
            residual = (log_work - log_work[~is_open].mean()) / scale - self.predictors @ effects
            residual = residual.index_add(0, in_order, -_last_means(residual[in_order]) @ memory)
            law = NormalMixture(mixture)
            density = law.log_prob(residual) - np.log(scale) - log_work + log_speed[last - 1]
            return density.masked_scatter(is_open, law.log_survival(residual[is_open]))

        optimizer = torch.optim.LBFGS(
            [mixture, effects, rhythm, memory, *([slopes] if learn_speed else [])],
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
            learned = SharedProcessor(knots.tolist(), log_speeds().exp().tolist()) if learn_speed else speed
            return LikelihoodFit(likelihood().nan_to_num(-1e3).numpy(), learned)

    def _events(self, start: np.ndarray, lag: float) -> tuple[np.ndarray, ...]:
        """Return each interval's length, number present and wall time, and the events that bound each service."""
        log = self.log
        start = np.minimum(start, log.until)
        length = np.maximum(np.minimum(log.departure, log.until) - start, 0)
        end = start + spread(length, log.duration_tick, self.jitter)
        begins, ends = np.empty((2, len(log)), np.int64)
        parts = []
        passed = 0
        for _, rows in log.sequences():
            step = HOUR if self.profile.flat else QUARTER
            hours = np.arange(log.arrival[0] // step * step, log.until, step) if self.has_clock else np.empty(0)
            crowd = [start[rows] + lag, end[rows] + lag] if lag else []
            times = np.concatenate([start[rows], end[rows], hours, *crowd])
            order = np.argsort(times, kind="stable")
            place = np.empty(len(times), np.int64)
            place[order] = passed + np.arange(len(times))
            begins[rows], ends[rows] = place[: len(rows)], place[len(rows) : 2 * len(rows)]
            counts = [len(rows), len(rows), len(hours), *[len(rows) * bool(lag)] * 2]
            change = np.repeat([0, 0, 0, 1, -1] if lag else [1, -1, 0, 0, 0], counts)
            parts.append((np.diff(times[order], append=times.max()), np.cumsum(change[order]), times[order]))
            passed += len(times)
        lengths, present, times = map(np.concatenate, zip(*parts, strict=True))
        return lengths, present, log.clock.wall(times + lengths / 2) if self.has_clock else times, begins, ends


def _company(log: Customers) -> np.ndarray:
    """Return the standardised logarithm of how many came at nearly the same time as each customer."""
    reach = _TOGETHER * np.nanmedian(log.observed)
    counts = np.empty(len(log))
    for _, rows in log.sequences():
        times = log.arrival[rows]
        counts[rows] = np.log(np.searchsorted(times, times + reach, "right") - np.searchsorted(times, times - reach))
    return (counts - counts.mean()) / max(counts.std(), 1e-9)


def _last_means(values: Tensor) -> Tensor:
    """Return the mean of the last few values before each, for every span of ``_LAST``: shape (n, spans)."""
    totals = torch.nn.functional.pad(values.cumsum(0), (_LAST[-1] + 1, 0))
    before = totals[_LAST[-1] : -1]
    return torch.stack([(before - totals[_LAST[-1] - span : -1 - span]) / span for span in _LAST], 1)


def _knots(present: np.ndarray) -> np.ndarray:
    """Return the numbers present at which log g may bend, within those that departures commonly met."""
    low, high = np.quantile(present.clip(1), [0.002, 0.995]).round()
    if high > _KNOTS[-1]:
        return np.unique(np.geomspace(low, max(high, low + 1), len(_KNOTS) - 2).round())
    return np.unique([low, *(knot for knot in _KNOTS if low < knot < high / 1.3), max(high, low + 1)])
