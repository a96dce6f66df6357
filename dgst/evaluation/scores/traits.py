"""The traits of a stretch of a log: numbers that a generated stretch must match to pass for real."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from dgst.logs.clock import DAY, HOUR, MINUTE, snap
from dgst.logs.customers import Customers
from dgst.nn.features.marks import Marks, previous_rows
from dgst.nn.features.point_masses import PointMass, find_point_masses
from dgst.nn.features.repeats import NEAR, find_exclusive, overlaps

_IN_WINDOW = 5  # arrivals on average, in the windows whose counts are compared
_FEWEST = 30  # rows that a trait is measured on
_LONG_STAY = HOUR


@dataclass(frozen=True)
class Trait:
    """One number that can be measured on any stretch of a log.

    Args:
        words: What it is, to go before "is" in a sentence.
        measure: Gives NaN where a stretch does not show it.
        kind: A "share", or a "ratio" or a "length", which are compared as logarithms.
        least: The smallest difference that is worth naming.
    """

    name: str
    words: str
    measure: Callable[[Customers], float]
    kind: str
    least: float


def traits_of(log: Customers) -> list[Trait]:
    """Return the traits that suit ``log``, which is one group's. Its rules are sought anew, whatever a model found."""
    tick = log.arrival_tick
    window = float(snap(np.array(max(_IN_WINDOW * np.ptp(log.arrival) / len(log), tick)), tick))
    traits = [
        Trait("counts", "the spread of counts (Poisson has 1)", partial(_count_spread, window=window), "ratio", 0.25),
        Trait("gaps", "the spread of gaps (Poisson has 1)", partial(_gap_spread, tick=tick), "ratio", 0.1),
    ]
    if log.clock.dated and tick < HOUR:
        traits.append(Trait("timetable", "how closely arrivals keep to the minute", _same_minute, "ratio", 0.15))
    if log.clock.dated and tick < DAY:
        traits.append(Trait("arrival_clock", "how closely arrivals follow the hour", _arrival_hours, "ratio", 0.15))
    marks = Marks.fit(log)
    names = [] if marks is None else list(marks.kinds)
    for name in names[:1]:
        traits.append(
            Trait("repeats", f"the share with the last one's {name}", partial(_repeats, name=name), "share", 0.05)
        )
    whole = [name for name, kind in log.kinds.items() if kind == "numeric" and (log.rows[name].dropna() % 1 == 0).all()]
    if whole:
        words = f"the share with a fraction in {' or '.join(whole)}"
        traits.append(Trait("fractions", words, partial(_fractions, names=whole), "share", 0.002))
    left = log.take(np.flatnonzero(~log.is_open & ~log.is_lost))
    return traits + _of_durations(left, names) if log.has_durations and len(left) >= _FEWEST else traits


def _of_durations(log: Customers, names: list[str]) -> list[Trait]:
    traits = []
    point_masses = find_point_masses(log)[0]
    tick = log.duration_tick
    if log.clock.dated and tick < DAY:
        traits.append(
            Trait("departure_clock", "how closely long stays end by the clock", _departure_hours, "ratio", 0.15)
        )
    if point_masses and point_masses[0].offsets:
        words = f"the share over the limit of {point_masses[0].name(log.clock)}"
        traits.append(Trait("over_limit", words, partial(_over, limit=point_masses[0], tick=tick), "share", 0.01))
    if point_masses:
        words = f"the share that lasts just {' or '.join(mass.name(log.clock) for mass in point_masses[:3])}"
        measure = partial(_in_point_mass, point_masses=point_masses, tick=tick)
        traits.append(Trait("piles", words, measure, "share", 0.04))  # the saved key for point masses
    copied = max([None, *names], key=lambda name: _near_copies(log, name, tick))
    kind = "last" if copied is None else f"last with the same {copied}"
    measure = partial(_near_copies, name=copied, tick=tick)
    traits.append(Trait("near_copies", f"the share whose duration is within 3% of the {kind}", measure, "share", 0.05))
    labelled = [name for name in names if log.kinds[name] == "categorical"]
    for name in (list(find_exclusive(log, labelled)) or labelled)[:1]:
        words = f"the share who come while their {name} is still there"
        traits.append(Trait("presence", words, partial(_present, name=name), "share", 0.05))
    if "wait" in log.rows:
        traits.append(Trait("wait", "the mean wait", _mean_wait, "length", 0.2))
    return traits


def _count_spread(log: Customers, window: float) -> float:
    """Return the variance of a window's count over its mean. Only neighbours are compared, so a trend adds little."""
    counts = np.bincount(((log.arrival - log.arrival[0]) / window + 1e-9).astype(int))[:-1]
    return float(np.mean(np.diff(counts) ** 2) / 2 / counts.mean()) if len(counts) > 5 else np.nan


def _gap_spread(log: Customers, tick: float) -> float:
    """Return Shinomoto's local variation of the gaps, which compares each with the next."""
    gaps = np.diff(log.arrival) + tick / 2
    return float(3 * np.mean((np.diff(gaps) / (gaps[1:] + gaps[:-1])) ** 2))


def _pairs(cell: np.ndarray, occasion: np.ndarray) -> float:
    """Count the pairs of customers who share a cell on different occasions."""
    counts = pd.Series(cell).groupby([cell, occasion]).size()
    return float((counts.groupby(level=0).sum() ** 2).sum() - (counts**2).sum())


def _same_minute(log: Customers) -> float:
    """Return how much more often than by chance two who came in the same hour of different days share the minute."""
    wall, step = log.wall(log.clock), max(log.arrival_tick, MINUTE)
    period = DAY if np.ptp(wall) > 3 * DAY else HOUR
    of_hour = _pairs(wall % period // HOUR, wall // period)
    return HOUR / step * _pairs(wall % period // step, wall // period) / of_hour if of_hour > 100 * _FEWEST else np.nan


def _same_hour(wall: np.ndarray) -> float:
    """Return how many times more often than by chance two times on different days share the hour."""
    if len(wall) < _FEWEST or np.ptp(wall) < 2 * DAY:
        return np.nan
    return 24 * _pairs(wall % DAY // HOUR, wall // DAY) / _pairs(0 * wall, wall // DAY)


def _arrival_hours(log: Customers) -> float:
    return _same_hour(log.wall(log.clock))


def _departure_hours(log: Customers) -> float:
    return _same_hour(log.clock.wall(log.departure[(log.duration > _LONG_STAY) & ~log.is_lost]))


def _repeats(log: Customers, name: str) -> float:
    codes = pd.factorize(log.rows[name])[0]
    return float(np.mean(codes[1:] == codes[:-1]))


def _fractions(log: Customers, names: list[str]) -> float:
    return float((log.rows[names] % 1 > 0).any(axis=1).mean())


def _among_finished(log: Customers, holds: np.ndarray) -> float:
    is_finished = ~log.is_open & ~log.is_lost
    return float(holds[is_finished].mean()) if is_finished.sum() >= _FEWEST else np.nan


def _over(log: Customers, limit: PointMass, tick: float) -> float:
    assert limit.offsets is not None
    return _among_finished(log, log.duration > limit.lengths(log.rows) + np.quantile(limit.offsets, 0.95) + tick)


def _in_point_mass(log: Customers, point_masses: list[PointMass], tick: float) -> float:
    share = _among_finished(log, np.any([mass.holds(log.rows, log.duration, tick) for mass in point_masses], 0))
    return share - _over(log, point_masses[0], tick) if point_masses[0].offsets else share


def _near_copies(log: Customers, name: str | None, tick: float) -> float:
    previous = previous_rows(np.zeros(len(log)) if name is None else pd.factorize(log.rows[name])[0])
    logs = np.log(np.maximum(snap(log.duration, tick), tick / 2))
    return _among_finished(log, (previous >= 0) & (np.abs(logs - logs[previous]) < NEAR))


def _present(log: Customers, name: str) -> float:
    return float(overlaps(log, pd.factorize(log.rows[name])[0]).mean())


def _mean_wait(log: Customers) -> float:
    return float(log.rows["wait"].mean()) if "wait" in log.rows else np.nan
