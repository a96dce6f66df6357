"""The arrivals that each day should bring before its level is known, and the days that say nothing about the level.

A day's *base* is its weekday's factor, times the yearly season, times a holiday's effect, times that of a
recurring day such as the month's last.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from dgst.model.demand.counts import Counts
from dgst.model.demand.recurring import MARGIN, factors_of, kinds_of_day, recurring_effects

_WINDOW = 15  # days around a day, whose median is its rough level
_EMPTY = 0.05  # a day with less than this share of its usual arrivals is empty ...
_SURELY_SOME = 8  # ... if it usually has at least so many
_CLOSED_WEEKS = 3  # a weekday that was empty so often in a row has closed
_WEEKDAY_DAYS = 120  # the latest days, which the weekdays' factors start from
_YEAR = 365.25
_SEASONAL_DAYS = 700
_SEASON_WIDTH = 10  # days: the deviation of the kernel that smooths the yearly season
_WORKING = 0.4  # a weekday or a holiday with a smaller factor is no working day
_SURELY_CLOSED = 5  # arrivals that must have stayed away, to show that a holiday is closed
_HOLIDAY_SCATTER = 0.15  # how much one holiday's effect differs from year to year, and from the other holidays'


@dataclass(frozen=True)
class Pattern:
    """The calendar's factors, which give the base of any day.

    Args:
        weekdays: A factor for each day's number modulo 7.
        season: A factor for each of 366 days of the year.
        holiday_effects: A factor for each holiday that the history shows.
        usual_effect: The factor for any other holiday.
        recurring: A factor for each kind of day that stands out; see ``dgst.model.demand.recurring``.
    """

    weekdays: np.ndarray
    season: np.ndarray
    holiday_effects: dict[str, float]
    usual_effect: float
    recurring: dict[str, float] = field(default_factory=dict)

    def base(self, days: np.ndarray, holidays: Mapping[int, str]) -> np.ndarray:
        """Return the base of each of ``days``. ``holidays`` must reach ``MARGIN`` days beyond them."""
        base = self.weekdays[days % 7] * self.season[_day_of_year(days)] * self._effects(days, holidays)
        return base * factors_of(self.recurring, self.kinds(days, holidays)) if self.recurring else base

    def kinds(self, days: np.ndarray, holidays: Mapping[int, str]) -> dict[str, np.ndarray]:
        """Return a mask over ``days`` for each recurring kind of day."""
        span = np.arange(days[0] - MARGIN, days[-1] + MARGIN + 1)
        is_weekday = self.weekdays[span % 7] > _WORKING
        is_shut = self._effects(span, holidays) < _WORKING
        kinds = kinds_of_day(span, is_weekday & ~is_shut, is_weekday & is_shut)
        return {name: is_of_kind[days - span[0]] for name, is_of_kind in kinds.items()}

    def _effects(self, days: np.ndarray, holidays: Mapping[int, str]) -> np.ndarray:
        effects = self.holiday_effects
        if self.weekdays.min() < _WORKING:  # a holiday that is moved off a weekend is the same holiday
            effects = {_twin(name): effect for name, effect in effects.items()} | effects
        return np.array([effects.get(holidays[day], self.usual_effect) if day in holidays else 1.0 for day in days])

    def holiday_noise(self, days: np.ndarray, holidays: Mapping[int, str]) -> np.ndarray:
        """Return the variance that a holiday's uncertain effect adds to each day."""
        return np.where(np.isin(days, list(holidays)), _HOLIDAY_SCATTER**2, 0.0)


@dataclass(frozen=True)
class Days:
    """A history as the level's filters read it. The arrays have one entry for each day.

    Args:
        totals: The arrivals.
        base: The base of the part of the day that was watched.
        is_usable: Whether the day tells anything of the level.
        partial_noise: The variance that comes of seeing only a part of the day.
        seam: See ``Counts``.
        rough_levels: The usual arrivals for each unit of base, over the days around.
        typical: The arrivals of a typical recent day.
        scatter, rare_scatter: The relative deviation of ordinary days from those around them, and of rare ones.
        weekday_variance: How unsure the log of each weekday's factor is.
    """

    numbers: np.ndarray
    totals: np.ndarray
    base: np.ndarray
    is_usable: np.ndarray
    partial_noise: np.ndarray
    seam: int | None
    rough_levels: np.ndarray
    typical: float
    scatter: float
    rare_scatter: float
    has_weekdays: bool
    weekday_variance: float


def _twin(name: str) -> str:
    return name.removesuffix(" (observed)") if name.endswith(" (observed)") else f"{name} (observed)"


def _day_of_year(days: np.ndarray) -> np.ndarray:
    return (days % _YEAR).astype(int)


def _around(values: np.ndarray, known: np.ndarray, how: str, window: int = _WINDOW) -> np.ndarray:
    """Return the "mean" or "median" of the ``known`` values around each day, or else the last that there was.

    pandas gives the same, but takes too long over hundreds of small groups.
    """
    known = known & np.isfinite(values)
    if not known.any():
        return np.zeros(len(values))
    padded = np.full(len(values) + window - 1, np.nan)
    padded[window // 2 :][: len(values)][known] = values[known]
    windows = np.sort(np.lib.stride_tricks.sliding_window_view(padded, window))  # with the unknown ones last
    counts = np.sum(~np.isnan(windows), 1)
    days = np.maximum.accumulate(np.where(counts > 0, np.arange(len(counts)), np.argmax(counts > 0)))
    if how == "mean":
        return np.nansum(windows, 1)[days] / counts[days]
    return (windows[days, (counts[days] - 1) // 2] + windows[days, counts[days] // 2]) / 2


def _rough_levels(ratios: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the median around each day, or the mean where counts are too small for that."""
    medians = _around(ratios, known, "median")
    return np.where(medians >= _SURELY_SOME, medians, _around(ratios, known, "mean"))


def empty_days(counts: Counts, week: int, coverage: np.ndarray | None = None) -> np.ndarray:
    """Mark the days that have next to no arrivals although their weekday usually has many.

    Args:
        week: The number of days after which the pattern repeats.
        coverage: The share of each day's usual arrivals that falls in the hours watched. By default only whole days
            are judged.
    """
    totals = counts.arrivals.sum(1)
    is_whole = counts.watched.mean(1) > 0.9
    usual = _usual_totals(totals, counts.days % week, week, is_whole)
    expected = usual * (is_whole if coverage is None else coverage)
    return (expected >= _SURELY_SOME) & (totals < _EMPTY * expected)


def _usual_totals(totals: np.ndarray, weekday: np.ndarray, week: int, is_whole: np.ndarray) -> np.ndarray:
    """Estimate each day's arrivals as its weekday's factor times the level around it, unmoved by empty days."""
    # Days in the middle of an outage must not drag their weekday's median down.
    is_running = is_whole & (_around(totals, is_whole, "mean", window=3) > 0)
    medians = pd.Series(totals[is_running]).groupby(weekday[is_running]).median().reindex(range(week))
    if not medians.max() > 0:
        return np.zeros(len(totals))
    # The busiest weekday has the factor 1, and so has one that was never watched.
    factors = (medians / medians.max()).fillna(1).to_numpy()[weekday]
    shows_level = is_whole & (factors > 0.2) & (totals > 0)
    level = _around(totals / np.maximum(factors, 1e-9), shows_level, "median")
    return level * factors


def lasting(is_empty: np.ndarray) -> np.ndarray:
    """Mark the empty days at the end, if they are so many that the arrivals have stopped."""
    trailing = np.logical_and.accumulate(is_empty[-2::-1])[::-1]  # the last day is seldom whole
    return np.append(trailing, False) & (trailing.sum() >= _WINDOW)


def fit_pattern(
    counts: Counts, coverage: np.ndarray, is_empty: np.ndarray, holidays: Mapping[int, str], has_calendar: bool
) -> tuple[Pattern, float]:
    """Fit the calendar's factors, and return them with the variance of the weekdays' log factors.

    Args:
        coverage: The share of each day's usual arrivals that falls in the hours watched.
    """
    if not has_calendar:
        return Pattern(np.ones(7), np.ones(366), {}, 1.0), 0.0
    days, totals = counts.days, counts.arrivals.sum(1) / np.maximum(coverage, 1e-9)
    pattern, variance = _basic_pattern(days, totals, coverage, is_empty, holidays)
    kinds = pattern.kinds(days, holidays)
    ordinary = (coverage > 0.5) & ~is_empty & ~np.isin(days, list(holidays))
    recurring: dict[str, float] = {}
    # Recurring days bend the weekdays' factors until they are known, so both are fitted twice.
    for _ in range(2):
        weekly = pattern.weekdays[days % 7]
        known = ordinary & (weekly > 0.1)
        recurring = recurring_effects(kinds, totals, known, partial(_expected, totals, known, weekly))
        if not recurring:
            break
        pattern, variance = _basic_pattern(days, totals / factors_of(recurring, kinds), coverage, is_empty, holidays)
    return replace(pattern, recurring=recurring), variance


def _expected(totals: np.ndarray, known: np.ndarray, weekly: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return weekly * factors * _rough_levels(totals / np.maximum(weekly * factors, 1e-9), known)


def _basic_pattern(
    days: np.ndarray, totals: np.ndarray, coverage: np.ndarray, is_empty: np.ndarray, holidays: Mapping[int, str]
) -> tuple[Pattern, float]:
    """Fit the weekdays, the season and the holidays, which is all of the pattern but the recurring days."""
    is_holiday = np.isin(days, list(holidays))
    ordinary = (coverage > 0.5) & ~is_empty & ~is_holiday
    weekdays, variance = _weekdays(days, totals, ordinary)
    is_open = weekdays[days % 7] > 0.1
    ratios = totals / np.maximum(weekdays[days % 7], 1e-9)
    season = _season(days, ratios, ordinary & is_open)
    expected = weekdays[days % 7] * _around(ratios, ordinary & is_open, "mean")
    effects, usual = _holiday_effects(days, totals, expected, is_holiday & (coverage > 0.5), holidays)
    for weekday in range(7):
        latest = np.flatnonzero((days % 7 == weekday) & (coverage > 0.9) & ~is_holiday)[-_CLOSED_WEEKS:]
        others_came = _around(totals, coverage > 0.9, "median", 7)[latest] > 0
        if len(latest) == _CLOSED_WEEKS and (is_empty[latest] & others_came).all():
            weekdays[weekday] *= (totals[latest].sum() + 0.1) / expected[latest].sum()
    return Pattern(weekdays, season, effects, usual), variance


def _weekdays(days: np.ndarray, totals: np.ndarray, ordinary: np.ndarray) -> tuple[np.ndarray, float]:
    """Return each weekday's factor, shrunk to 1 as far as chance explains the differences, and their variance."""
    used = ordinary & (ordinary[::-1].cumsum()[::-1] <= _WEEKDAY_DAYS)
    weekday = days[used] % 7
    repeats = np.bincount(weekday, minlength=7)
    if not totals[used].any():
        return np.ones(7), 0.0
    factors = np.ones(7)
    for _ in range(4):
        is_open = ordinary & (factors[days % 7] > 0.1)
        level = _around(totals / np.maximum(factors[days % 7], 1e-9), is_open, "mean")[used]
        # One surge must not become its weekday's habit.
        ratios = pd.Series(totals[used] / np.maximum(level, 1e-9))
        medians = ratios.groupby(weekday).transform("median").to_numpy()
        reach = 6 * np.median(np.abs(ratios - medians)) + 4 / np.sqrt(np.maximum(level, 1e-9))
        kept = np.clip(ratios.to_numpy(), medians - reach, medians + reach) * level
        factors = np.where(repeats > 0, np.bincount(weekday, kept, 7) / np.bincount(weekday, level, 7).clip(1e-9), 1)
        factors /= factors.mean()
    spare = used.sum() - (repeats > 0).sum()
    squares = ((kept - level * factors[weekday]) ** 2).sum() / max(level @ level, 1e-9) * used.sum()
    # Until a weekday has come twice, its days are taken to scatter by a tenth.
    noise = (squares + 2 * (0.1**2 + 1 / max(level.mean(), 1e-9))) / (spare + 2) / np.maximum(repeats, 1)
    # Twice the noise, so that chance alone seldom passes for a weekly pattern.
    spread = max(np.sum((factors - 1) ** 2) / 6 - 2 * noise.mean(), 0)
    # A quiet weekday is less noisy than a busy one, which lets a closed one stay closed.
    weekday_noise = noise * np.clip(factors, 0.01, 1)
    shrunk = 1 + spread / (spread + weekday_noise) * (factors - 1)
    return np.maximum(shrunk, 1e-6), float(min(spread, 3 * noise.mean()))


def _season(days: np.ndarray, ratios: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the yearly season, as far as the years agree on it."""
    if known.sum() < 0.5 * _SEASONAL_DAYS or np.ptp(days[known]) < _SEASONAL_DAYS:
        return np.ones(366)
    logs = np.log(_around(ratios, known, "mean", 7) + 0.1 * ratios[known].mean())
    # The change over a whole year holds no season, so it shows the growth.
    year = round(_YEAR)
    growth = _around(logs[year:] - logs[:-year], known[year:] & known[:-year], "mean", year)
    trend = np.pad(growth, (year // 2, year - year // 2), mode="edge").cumsum() / year
    residuals = logs - trend - (logs - trend)[known].mean()
    both = known[year:] & known[:-year]
    if both.sum() < year / 3 or not residuals[known].std() > 0:
        return np.ones(366)
    agreement = np.corrcoef(residuals[year:][both], residuals[:-year][both])[0, 1]
    if not agreement > 0.3:
        return np.ones(366)
    years = np.ptp(days[known]) / _YEAR
    trust = years * agreement / (1 + (years - 1) * agreement)
    apart = np.abs(np.arange(366)[:, None] - _day_of_year(days[known]))
    kernel = np.exp(-((np.minimum(apart, _YEAR - apart) / _SEASON_WIDTH) ** 2) / 2) + 1e-12
    return np.exp(trust * (kernel @ residuals[known]) / kernel.sum(1))


def _holiday_effects(
    days: np.ndarray, totals: np.ndarray, expected: np.ndarray, shown: np.ndarray, holidays: Mapping[int, str]
) -> tuple[dict[str, float], float]:
    """Return each holiday's arrivals over an ordinary day's, shrunk to the ratio of all holidays, and that ratio.

    One that was always closed is not shrunk, and if all were, so are those that the history does not show.
    """
    shown = shown & (expected > 0.1 * expected.mean())
    if not shown.any():
        return {}, 1.0
    ratios = totals[shown] / expected[shown]
    precision = 1 / (1 / expected[shown] + (_HOLIDAY_SCATTER / 2) ** 2)
    # No effect counts as one holiday of two arrivals.
    usual = (precision @ ratios + 2) / (precision.sum() + 2)
    between = max(np.average((ratios - usual) ** 2, weights=precision), (_HOLIDAY_SCATTER / 2) ** 2)
    names = np.array([holidays[day] for day in days[shown]])
    came, due = totals[shown], expected[shown]
    if _always_closed(came, due):
        usual = float(came.sum() / due.sum())
        return dict.fromkeys(map(str, names), usual), usual
    effects = {}
    for name in np.unique(names):
        named = names == name
        effects[str(name)] = float(
            (precision[named] @ ratios[named] + usual / between) / (precision[named].sum() + 1 / between)
        )
        if _always_closed(came[named], due[named]):
            effects[str(name)] = float(came[named].sum() / due[named].sum())
    return effects, float(usual)


def _always_closed(totals: np.ndarray, expected: np.ndarray) -> bool:
    return bool(expected.sum() >= _SURELY_CLOSED and (totals < _EMPTY * expected).all())


def describe_days(
    counts: Counts,
    base: np.ndarray,
    is_usable: np.ndarray,
    partial_noise: np.ndarray,
    has_weekdays: bool,
    weekday_variance: float,
) -> Days:
    totals = counts.arrivals.sum(1)
    telling = is_usable & (base > 0.3 * base[is_usable].mean())
    ratios = totals / np.maximum(base, 1e-9)
    levels = _rough_levels(ratios, telling)
    expected = (base * levels)[telling][-_WEEKDAY_DAYS:]
    errors = np.sort(np.abs(totals[telling][-_WEEKDAY_DAYS:] - expected) / np.maximum(expected, 0.5))
    return Days(
        numbers=counts.days,
        totals=totals,
        base=base,
        is_usable=is_usable,
        partial_noise=partial_noise,
        seam=counts.seam,
        rough_levels=levels + 0.5 / base[is_usable].sum(),
        typical=float(np.median(expected)),
        scatter=float(np.quantile(errors, 0.68)) if len(errors) >= 4 else 0.1,  # as one deviation of a normal law
        rare_scatter=float(np.quantile(errors, 0.96)),
        has_weekdays=has_weekdays,
        weekday_variance=weekday_variance,
    )
