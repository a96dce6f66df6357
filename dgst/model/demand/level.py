"""The level of demand from day to day.

A day's expected arrivals are its *base* (see ``days.py``) times exp(slow + fast + weekday). The slow part
wanders and has a damped trend, the fast part fades within days, and each weekday may drift. How much each of them moves
is unknown, so a bank of Kalman filters tries many amounts at once. Each is weighed by how well it has forecast the
history one to seven days ahead, and each simulated path follows one of them.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, gammaln, ndtr, softmax

from dgst.model.demand.days import Days
from dgst.model.demand.sharing import CommonRandomNumbers

_SLOW, _TREND, _FAST, _WEEKDAYS = 0, 1, 2, 3  # places in a filter's state
_SIZE = _WEEKDAYS + 7
_DAMPING = 0.97  # what is left of the trend after a day
_FADING = 0.75  # and of the fast part
_LEADS = 7  # days ahead that the filters are tried on
_FILTERED_DAYS, _TRIED_DAYS = 400, 150
_HALF_LIFE = 70  # days: older tries count less
_TEMPER = 0.5  # the filters are all wrong, and blending them widely forecasts better than trusting the best
_RARE = 0.08  # the share of days that are unlike the others
_CLIP = 2.5  # standard deviations: a day further out moves the state no more than this
_STEP_DAYS = 3  # so many such days in a row, all on one side, are a step in the level
_FREAK = 0.003  # the chance, for every filter alike, of a day that none can be blamed for missing
_EVIDENCE = 0.002  # a history must be this unlikely at a constant Poisson rate before any spread is added
_FEWEST_STEADY = 14  # days, to tell that bursts are all that moves them
_WIDER = 1.3  # on the variances: the filters are tried with a weekly pattern that has seen the same days
_UNKNOWN = 0.25  # the variance of the log level at the start, and between two logs that do not join up
_SETTLING = 60  # days over which the wandering slows, since no back-test reaches that far

# The amounts that the bank tries, as multiples of the variance of a day around its neighbours.
_NOISES = (0.05, 0.3, 0.8)
_FASTS = (0, 0.1, 0.3, 0.8)
_SLOWS = [(0, 0), (0.002, 0), (0.015, 0), (0.1, 0), (0.002, 1e-5), (0.015, 1.5e-4), (0.015, 1.5e-3)]  # with the trend's
_DRIFTS = (0, 0.004)  # of the weekdays
_GROWTH = 6e-6  # one more variance of the trend, not scaled: a steady log too may grow by 1% a day


class Bank(NamedTuple):
    """The variances that each Kalman filter assumes for what moves a day's arrivals.

    Args:
        clumping: The variance of a count over its mean, from chance alone.
        noise, rare_noise: Of a factor on each day alone, and the same on a rare day.
        slow, trend, fast, weekday: Of the daily change in that part of the state.
    """

    clumping: np.ndarray
    noise: np.ndarray
    rare_noise: np.ndarray
    slow: np.ndarray
    trend: np.ndarray
    fast: np.ndarray
    weekday: np.ndarray

    def changes(self) -> np.ndarray:
        """Return the variance of the daily change in each part of the state, shape (filters, state)."""
        return np.column_stack([self.slow, self.trend, self.fast, *[self.weekday] * 7])


def _transition() -> np.ndarray:
    matrix = np.eye(_SIZE)
    matrix[_SLOW, _TREND] = matrix[_TREND, _TREND] = _DAMPING
    matrix[_FAST, _FAST] = _FADING
    return matrix


def _reading(day: int) -> np.ndarray:
    """Return the vector that picks the parts of the state whose sum is that day's log level."""
    vector = np.zeros(_SIZE)
    vector[[_SLOW, _FAST, _WEEKDAYS + day % 7]] = 1
    return vector


_TRANSITION = _transition()
_READINGS = np.array([_reading(day) for day in range(7)])


@dataclass(frozen=True)
class DemandLevel:
    """The level of demand, as the filters know it after the last day of a history.

    Args:
        day: That day's number.
        weights: Shape (filters,).
        mean, covariance: Of each filter's state, shapes (filters, state) and (filters, state, state).
        surprises: For each day of the history, how many standard deviations it lay from its forecast of the day before.
    """

    day: int
    bank: Bank
    weights: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    surprises: np.ndarray

    def draw(self, days: np.ndarray, paths: int, random_numbers: CommonRandomNumbers) -> tuple[np.ndarray, Bank]:
        """Draw the factor on the base of these consecutive days, shape (paths, days), and each path's filter."""
        rng = random_numbers.own
        picked = rng.permutation(np.searchsorted(self.weights.cumsum()[:-1], (np.arange(paths) + rng.random()) / paths))
        bank = Bank(*(variances[picked] for variances in self.bank))
        mean, covariance, changes = self.mean[picked], self.covariance[picked], bank.changes()
        values, vectors = np.linalg.eigh(covariance)
        start = _paired(random_numbers, mean.shape)
        if random_numbers.correlation:  # eigenvectors come in any order and sign, so they would undo what groups share
            start = np.einsum("pji,pj->pi", vectors, start)
        state = mean + np.einsum("pij,pj->pi", vectors, np.sqrt(values.clip(min=0)) * start)
        factors = np.empty((paths, len(days)))
        for ahead in range(days[-1] - self.day + 1):
            if ahead:
                settling = np.ones(_SIZE)
                settling[[_SLOW, _TREND]] = 1 / (1 + (ahead / _SETTLING) ** 2)
                state = state @ _TRANSITION.T + np.sqrt(settling * changes) * _paired(random_numbers, state.shape)
                covariance = _advance(covariance, settling * changes)
            if self.day + ahead >= days[0]:
                reading = _READINGS[(self.day + ahead) % 7]
                # The filters track the mean, so spread must not raise it.
                factors[:, self.day + ahead - days[0]] = np.exp(state @ reading - covariance @ reading @ reading / 2)
        return factors, bank

    def growth(self, days: float) -> float:
        """Return the factor by which the trend is expected to move the level in so many days."""
        summed_damping = _DAMPING * (1 - _DAMPING**days) / (1 - _DAMPING)
        return float(self.weights @ np.exp(summed_damping * self.mean[:, _TREND]))

    @property
    def swing(self) -> float:
        """The variance of the next day's factor, with that day's own noise."""
        reading = _READINGS[(self.day + 1) % 7]
        unsure = _advance(self.covariance, self.bank.changes()) @ reading @ reading
        return float(self.weights @ (unsure + (1 - _RARE) * self.bank.noise + _RARE * self.bank.rare_noise))

    @property
    def is_steady(self) -> bool:
        return len(self.weights) == 1

    @property
    def estimate(self) -> tuple[float, float]:
        """The mean and variance of the slow part of the log level."""
        mean = self.weights @ self.mean[:, _SLOW]
        return mean, self.weights @ (self.covariance[:, _SLOW, _SLOW] + (self.mean[:, _SLOW] - mean) ** 2)

    def informed(self, mean: float, variance: float) -> "DemandLevel":
        """Return the level after one more reading of its slow part, which has this mean and variance."""
        shared = self.covariance[:, _SLOW]
        gain = shared / (shared[:, _SLOW, None] + variance)
        covariance = self.covariance - gain[:, :, None] * shared[:, None, :]
        return replace(self, mean=self.mean + gain * (mean - self.mean[:, _SLOW, None]), covariance=covariance)

    def moved_to(self, day: int) -> "DemandLevel":
        """Return the level as if the history had ended on that day."""
        return replace(self, day=day)


def _paired(random_numbers: CommonRandomNumbers, shape: tuple[int, ...]) -> np.ndarray:
    """Draw antithetic normal numbers, whose second half mirrors the first, so that few paths have the right mean."""
    half = random_numbers.normal((-(-shape[0] // 2), *shape[1:]))
    return np.concatenate([half, -half])[: shape[0]]


def _advance(covariance: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Return the covariance a day later."""
    count = len(covariance)
    # Two products of large matrices are much faster than many of small ones.
    half = (covariance.reshape(-1, _SIZE) @ _TRANSITION.T).reshape(count, _SIZE, _SIZE)
    moved = (half.swapaxes(1, 2).reshape(-1, _SIZE) @ _TRANSITION.T).reshape(count, -1)
    moved[:, :: _SIZE + 1] += changes
    return moved.reshape(count, _SIZE, _SIZE)


def _bank(days: Days, clumping: float) -> Bank:
    """Return filters whose variances lie around the log's own day-to-day scatter."""
    size = max(days.typical, 1.0)
    scatter = max(days.scatter**2 - min(clumping, 1) / size, days.scatter**2 / 3, 0.1 / size)
    rare = max(6 * scatter, min(days.rare_scatter**2, 0.25))
    # A variance below Poisson's can be told only from large counts.
    clumpings = [0.1, 0.5] if clumping < 1 and size >= 30 else [max(clumping, 1.0)]
    slows = [*_SLOWS, (0, _GROWTH / scatter)]
    rows = []
    for dispersion, noise, fast, (slow, trend), weekday in product(
        clumpings, _NOISES, _FASTS, slows, _DRIFTS if days.has_weekdays else (0,)
    ):
        rows.append(
            (dispersion, noise * scatter, rare, slow * scatter, trend * scatter, fast * scatter, weekday * scatter)
        )
    return Bank(*np.array(rows).T)


def _log_chance(count: np.ndarray, mean: np.ndarray, clumping: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the log chance of ``count`` under the negative binomial of variance clumping × mean + variance × mean²."""
    unit = np.minimum(clumping, 1)
    count, mean = count / unit, np.maximum(mean / unit, 1e-9)
    size = 1 / np.maximum(variance + (clumping / unit - 1) / mean, 1e-9)
    ways = gammaln(count + size) - gammaln(size) - gammaln(count + 1)
    return ways - size * np.log1p(mean / size) + count * np.log(mean / (mean + size)) - np.log(unit)


class _Filters:
    def __init__(self, days: Days, bank: Bank, first: int) -> None:
        self.days, self.bank = days, bank
        self.changes = bank.changes()
        count = len(bank.noise)
        self.mean = np.zeros((count, _SIZE))
        self.mean[:, _SLOW] = np.log(days.rough_levels[first])
        variances = np.zeros((count, _SIZE))
        variances[:, _SLOW] = _UNKNOWN
        variances[:, _TREND] = bank.trend / (1 - _DAMPING**2)
        variances[:, _FAST] = bank.fast / (1 - _FADING**2)
        variances[:, _WEEKDAYS:] = days.weekday_variance
        self.covariance = variances[:, :, None] * np.eye(_SIZE)
        self.streak = np.zeros(count)  # days in a row that were clipped, with their sign
        self.streak_sum = np.zeros(count)
        # What a forecast `lead` days ahead reads of today's state, and of each day's change in between.
        powers = np.array([np.linalg.matrix_power(_TRANSITION, lead) for lead in range(_LEADS + 1)])
        self.readings = np.einsum("wi,lij->wlj", _READINGS, powers)
        self.added = np.einsum("wlj,fj->wlf", (self.readings[:, :-1] ** 2).cumsum(1), self.changes)

    def advance(self) -> None:
        self.mean = self.mean @ _TRANSITION.T
        self.covariance = _advance(self.covariance, self.changes)

    def observe(self, place: int) -> np.ndarray:
        """Learn from one day. Returns each filter's surprise, in standard deviations."""
        days, bank = self.days, self.bank
        reading = _READINGS[days.numbers[place] % 7]
        expected = days.base[place] * np.exp(self.mean @ reading)
        noise = bank.clumping / expected + bank.noise + days.partial_noise[place]
        error = days.totals[place] / expected - 1
        deviation = np.sqrt(self.covariance @ reading @ reading + noise)
        surprise = error / deviation
        # Counts are skewed: the larger their relative noise, the further above the mean an ordinary one may lie.
        clipped = error.clip(-_CLIP * deviation, _CLIP * deviation * (1 + deviation / 2))
        side = np.sign(error - clipped)
        goes_on = side * self.streak > 0
        self.streak = np.where(goes_on, self.streak, 0) + side
        self.streak_sum = np.where(goes_on, self.streak_sum, 0) + error
        stepped = np.abs(self.streak) >= _STEP_DAYS
        if stepped.any():
            step = np.log(np.maximum(1 + self.streak_sum[stepped] / _STEP_DAYS, 0.05))
            self.mean[stepped, _SLOW] += step
            self.covariance[stepped, _SLOW, _SLOW] += step**2 / 4 + noise[stepped]
            clipped[stepped] = ((1 + error[stepped]) / np.exp(step) - 1).clip(-0.5, 0.5)
            self.streak[stepped] = 0
        shared = self.covariance @ reading
        gain = shared / (shared @ reading + noise)[:, None]
        # The error is relative and the state a logarithm. They agree for small moves, and this keeps large ones true.
        pull = gain @ reading
        self.mean += gain * (np.log1p(pull * clipped) / np.maximum(pull, 1e-12))[:, None]
        self.covariance -= gain[:, :, None] * shared[:, None, :]
        return surprise

    def score(self, place: int) -> np.ndarray:
        """Return the mean log chance that each filter now gives to each of the next days."""
        days, bank = self.days, self.bank
        ahead = place + 1 + np.flatnonzero(days.is_usable[place + 1 : place + 1 + _LEADS])
        if not len(ahead):
            return np.zeros(len(bank.noise))
        weekday, lead = days.numbers[ahead] % 7, ahead - place
        readings = self.readings[weekday, lead]
        expected = days.base[ahead, None] * np.exp(readings @ self.mean.T)
        pairs = (readings[:, :, None] * readings[:, None, :]).reshape(len(ahead), -1)
        variance = pairs @ self.covariance.reshape(-1, _SIZE**2).T + self.added[weekday, lead - 1]
        variance = np.expm1(variance.clip(max=5)) + days.partial_noise[ahead, None]
        count = days.totals[ahead, None]
        ordinary = _log_chance(count, expected, bank.clumping, variance + bank.noise)
        rare = _log_chance(count, expected, bank.clumping, variance + bank.rare_noise)
        freak = _FREAK / (days.base[ahead, None] * days.typical + count + 1)
        return np.log((1 - _RARE) * np.exp(ordinary) + _RARE * np.exp(rare) + freak).sum(0) / _LEADS


def _is_steady(days: Days, dispersion: float) -> bool:
    """Whether the days, the weeks, the months and the latest few days all fit one rate, with this much chance."""
    totals, base = days.totals[days.is_usable][::-1], days.base[days.is_usable][::-1]
    if not totals.any():
        return True
    expected = base * totals.sum() / base.sum()
    places = np.arange(len(totals))
    for blocks in (places, places // 7, places // 28, places >= 3, places >= 10):
        observed, mean = np.bincount(blocks, totals), np.bincount(blocks, expected)
        misfit = ((observed - mean) ** 2 / np.maximum(mean, 1)).sum() / dispersion
        if len(observed) > 1 and chdtrc(len(observed) - 1, misfit) < _EVIDENCE:
            return False
    return True


def _steady_level(days: Days, dispersion: float) -> DemandLevel:
    """Return one filter in which nothing moves. All that is unsure is the rate's estimate."""
    arrivals = days.totals[days.is_usable].sum() + 0.5
    mean = np.zeros((1, _SIZE))
    mean[0, _SLOW] = np.log(arrivals / days.base[days.is_usable].sum())
    covariance = np.zeros((1, _SIZE, _SIZE))
    covariance[0, _SLOW, _SLOW] = np.log1p(dispersion / arrivals)
    bank = Bank(np.full(1, dispersion), *np.zeros((6, 1)))
    return DemandLevel(int(days.numbers[-1]), bank, np.ones(1), mean, covariance, np.zeros(len(days.numbers)))


def filter_level(days: Days, clumping: float, bursts: float | None = None) -> DemandLevel:
    """Run the bank of filters over a history, unless one steady rate explains it.

    Args:
        clumping: The variance of an hour's count over its mean.
        bursts: The same for a day's, as far as bursts that are over within the day explain it, if that is known.
    """
    if clumping == 1 and _is_steady(days, 1.0):
        return _steady_level(days, 1.0)
    if bursts is not None and days.is_usable.sum() >= _FEWEST_STEADY and _is_steady(days, bursts):
        return _steady_level(days, bursts)
    bank = _bank(days, clumping)
    count = len(days.numbers)
    first = max(count - _FILTERED_DAYS, 0)
    filters = _Filters(days, bank, first)
    scores = np.zeros(len(bank.noise))
    surprises = np.zeros((count, len(bank.noise)))
    for place in range(first, count):
        filters.advance()
        if days.numbers[place] == days.seam:
            filters.covariance[:, _SLOW, _SLOW] += _UNKNOWN
        if not days.is_usable[place]:
            continue
        surprises[place] = filters.observe(place)
        if count - place <= _TRIED_DAYS:
            scores = 0.5 ** (1 / _HALF_LIFE) * scores + filters.score(place)
    weights = softmax(_TEMPER * scores)
    bank = Bank(bank.clumping, *(_WIDER * variances for variances in bank[1:]))
    return DemandLevel(
        int(days.numbers[-1]), bank, weights, filters.mean, _WIDER * filters.covariance, surprises @ weights
    )


def draw_totals(expected: np.ndarray, extra: np.ndarray, bank: Bank, random_numbers: CommonRandomNumbers) -> np.ndarray:
    """Draw whole numbers around ``expected``, shape (paths, days), with each path's noise and each day's ``extra``."""
    rng, clumping = random_numbers.own, bank.clumping[:, None]
    chances = ndtr(random_numbers.normal(expected.shape)) if random_numbers.correlation else rng.random(expected.shape)
    variance = np.where(chances < _RARE, bank.rare_noise[:, None], bank.noise[:, None]) + extra
    if random_numbers.correlation:  # groups can share a log-normal factor, and not a gamma one
        spread = np.log1p(variance)
        expected = expected * np.exp(np.sqrt(spread) * random_numbers.normal(expected.shape) - spread / 2)
        variance = np.zeros_like(variance)
    variance = variance + (clumping - 1).clip(min=0) / np.maximum(expected, 1e-9)
    size = 1 / np.maximum(variance, 1e-12)
    mean = expected * rng.gamma(size) / size
    by_chance = np.minimum(clumping, 1)
    fixed = np.floor((1 - by_chance) * mean + rng.random(mean.shape))
    return fixed.astype(np.int64) + rng.poisson(by_chance * mean)
