"""One group's demand as its history shows it, and draws of the counts to come."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dgst.model.demand.counts import PARTS, Bins, Counts, Grid
from dgst.model.demand.days import Days, Pattern, describe_days, empty_days, fit_pattern, lasting
from dgst.model.demand.level import DemandLevel, draw_totals, filter_level
from dgst.model.demand.shape import DailyShape, fit_shape
from dgst.model.demand.sharing import CommonRandomNumbers, GroupCorrelation
from dgst.utils.seeds import stream_seed

# A day is worth naming if it lies so many standard deviations from its forecast, and this far from its neighbours.
_SURGE, _NOTABLE = 4.0, 1.3
_LONGEST_GAP = 28  # days between a history and a forecast, beyond which the level gets no less sure
_LEAST_BURSTS = 0.01
_FEWEST_PEERS = 20  # groups
_ALONE = GroupCorrelation()


@dataclass(frozen=True)
class SpecialDay:
    """A day that was kept from moving the level. ``kind`` is missing, closed, holiday, surge or dip."""

    day: int
    kind: str
    arrivals: int
    name: str = ""


@dataclass(frozen=True)
class Outlook:
    """One group's demand to come: its calendar pattern, the shape of its day, and its level."""

    pattern: Pattern
    shape: DailyShape
    level: DemandLevel
    special_days: list[SpecialDay]
    history: Days
    sharing: GroupCorrelation = _ALONE

    @property
    def daily(self) -> float:
        """The rough number of arrivals on a mean day, at the latest level."""
        return float(self.history.rough_levels[-1] * self.pattern.weekdays.mean())

    @property
    def dispersion(self) -> float:
        """The variance of a usual hour's arrivals over their mean. Where a day has one hour, it shows in the days."""
        hours = self.shape.shares.shape[1]
        if hours == 1:
            return max(self.history.scatter**2 * self.history.typical, 1.0)
        return self.shape.clumping + self.shape.busyness * self.daily / hours

    def cumulative_parts(self) -> np.ndarray:
        """Return the share of each hour's arrivals that have come by the end of each part: (hours, PARTS + 1)."""
        return np.pad(self.shape.parts.cumsum(1), [(0, 0), (1, 0)])

    def passed(self, hour: np.ndarray, fraction: np.ndarray) -> np.ndarray:
        """Return the share of the arrivals of ``hour`` that come in its first ``fraction``."""
        part = np.minimum((fraction * PARTS).astype(int), PARTS - 1)
        return self.cumulative_parts()[hour, part] + self.shape.parts[hour, part] * (fraction * PARTS - part)

    def draw(
        self, bins: Bins, holidays: Mapping[int, str], paths: int, demand: float, rng: np.random.Generator, seed: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw the arrivals in ``bins``, and return them with those expected at each path's level: (paths, bins).

        Args:
            rng: This group's own stream.
            seed: The same for all groups, for the good and bad days that they share.
        """
        random_numbers = CommonRandomNumbers(
            rng, np.random.default_rng(stream_seed(seed, "shared days")), self.sharing.correlation
        )
        shape = self.shape
        days, place = np.unique(bins.day, return_inverse=True)
        covered = self.passed(bins.hour, bins.high) - self.passed(bins.hour, bins.low)
        shares = shape.shares[bins.day % 7, bins.hour] * covered
        day_shares = np.bincount(place, shares)
        level = self.level.moved_to(int(np.clip(self.level.day, days[0] - _LONGEST_GAP, days[0])))
        factors, bank = level.draw(days, paths, random_numbers)
        whole_days = demand * factors * self.pattern.base(days, holidays)
        extra = self.pattern.holiday_noise(days, holidays) + _partial_noise(day_shares, shape)
        extra += max(self.sharing.swing - level.swing, 0)
        totals = draw_totals(whole_days * day_shares, extra, bank, random_numbers)
        expected = whole_days[:, place] * shares
        rates = expected * _busyness(expected, bins, shape, rng) + 1e-300
        counts = np.empty(expected.shape, np.int64)
        ends = np.searchsorted(place, np.arange(len(days) + 1))
        for number, that_day in enumerate(map(slice, ends[:-1], ends[1:])):
            counts[:, that_day] = _split(totals[:, number], rates[:, that_day], min(shape.clumping, 1), rng)
        return counts, expected


def _partial_noise(shares: np.ndarray, shape: DailyShape) -> np.ndarray:
    """Return the variance from the hours' busyness, which evens out over a whole day but not over a part of one."""
    return shape.busyness * (1 - shares.clip(max=1)) ** 4


def _busyness(expected: np.ndarray, bins: Bins, shape: DailyShape, rng: np.random.Generator) -> np.ndarray:
    """Draw a factor of mean 1 on each hour's rate, correlated between neighbours, and one more for batches."""
    hour = np.cumsum(np.diff(bins.hour, prepend=bins.hour[0]) != 0)  # pieces of one hour share its factor
    noise = rng.standard_normal((len(expected), hour[-1] + 1))
    for step in range(1, noise.shape[1] if shape.persistence else 0):
        noise[:, step] = shape.persistence * noise[:, step - 1] + np.sqrt(1 - shape.persistence**2) * noise[:, step]
    variance = np.log1p(shape.busyness)
    factors = np.exp(np.sqrt(variance) * noise - variance / 2)[:, hour]
    if shape.clumping > 1:
        size = np.maximum(expected, 1e-9) / (shape.clumping - 1)
        factors *= rng.gamma(size) / size + 1e-12
    return factors


def _split(totals: np.ndarray, rates: np.ndarray, by_chance: float, rng: np.random.Generator) -> np.ndarray:
    """Share each path's total among the hours: the part ``by_chance`` at random, and the rest evenly."""
    shares = rates / rates.sum(1, keepdims=True)
    loose = rng.binomial(totals, by_chance)
    reached = np.floor((totals - loose)[:, None] * shares.cumsum(1).clip(max=1) + rng.random((len(totals), 1)))
    return rng.multinomial(loose, shares) + np.diff(reached, axis=1, prepend=0).astype(np.int64)


def _bursts(days: Days, shape: DailyShape, grid: Grid) -> float | None:
    """Return the variance over the mean of a day's arrivals that needs no change of level, or None for dates alone."""
    totals, base = days.totals[days.is_usable], days.base[days.is_usable]
    if not grid.has_calendar:  # each stretch is short, so neighbours have much the same level
        rates, rate = totals / base, totals.sum() / base.sum()
        scales = rate * (1 / base[1:] + 1 / base[:-1])
        return max(float(np.mean(np.diff(rates) ** 2 / scales)), _LEAST_BURSTS) if len(rates) > 1 and rate else None
    if grid.hours == 1:
        return None
    hourly = totals.mean() * (shape.shares**2).sum(1).mean()
    return shape.clumping + shape.busyness * hourly * (1 + shape.persistence) / (1 - shape.persistence)


def among_peers(outlooks: list[Outlook]) -> list[Outlook]:
    """Shrink each group's level towards the others', as far as chance explains their differences."""
    if len(outlooks) < _FEWEST_PEERS:
        return outlooks
    means, variances = np.array([outlook.level.estimate for outlook in outlooks]).T
    bases = np.log([outlook.pattern.weekdays.mean() for outlook in outlooks])
    between = max(np.var(means + bases) - variances.mean(), variances.mean() / len(outlooks))
    usual = np.average(means + bases, weights=1 / (between + variances))
    return [
        replace(outlook, level=outlook.level.informed(usual - base, between))
        for outlook, base in zip(outlooks, bases, strict=True)
    ]


def outlook_of(
    counts: Counts,
    grid: Grid,
    holidays: Mapping[int, str],
    has_parts: bool,
    pooled: Counts | None = None,
    least_clumping: float = 0.0,
) -> Outlook:
    """Fit one group's shape, pattern and level to its history, and name the days that stand out.

    Args:
        has_parts: Whether the log's clock is fine enough to show a shape within the hour.
        pooled: The counts of all groups together on the same days, if there are several.
        least_clumping: Of a count's variance over its mean.
    """
    days = counts.days
    is_holiday = np.isin(days, list(holidays))
    is_empty = empty_days(counts, grid.week)
    if pooled is not None:
        # While the other groups go on, one that stays empty has really stopped.
        is_empty = (is_empty & ~lasting(is_empty)) | empty_days(pooled, grid.week)
    shape = fit_shape(counts, ~is_empty & ~is_holiday, pooled, has_parts)
    shape = replace(shape, clumping=max(shape.clumping, least_clumping))
    coverage = (counts.watched * shape.shares[days % 7]).sum(1)
    # An export often begins and ends with a few stragglers from days that it does not cover.
    is_empty |= (coverage < 0.9) & empty_days(counts, grid.week, coverage)
    pattern, weekday_variance = fit_pattern(counts, coverage, is_empty, holidays, grid.has_calendar)
    base = coverage * pattern.base(days, holidays)
    is_usable = (base > 1e-3) & ~is_empty & ~is_holiday
    if not is_usable.any():
        base = np.maximum(base, 1e-9)
        is_usable = base == base.max()
    history = describe_days(
        counts, base, is_usable, _partial_noise(coverage, shape), grid.has_calendar, weekday_variance
    )
    level = filter_level(history, shape.clumping, _bursts(history, shape, grid))

    kinds = np.full(len(days), "", object)
    ratios = history.totals / np.maximum(base * history.rough_levels, 1e-9)
    kinds[(level.surprises > _SURGE) & (ratios > _NOTABLE)] = "surge"
    kinds[(level.surprises < -_SURGE) & (ratios < 1 / _NOTABLE)] = "dip"
    kinds[is_empty] = "missing"
    kinds[is_holiday & (coverage > 0)] = "holiday"
    kinds[is_empty & (is_holiday | (pattern.weekdays[days % 7] < 0.1))] = "closed"
    special = [
        SpecialDay(int(days[place]), kinds[place], int(history.totals[place]), holidays.get(days[place], ""))
        for place in np.flatnonzero(kinds != "")
    ]
    return Outlook(pattern, shape, level, special, history)
