"""Find point masses, the lengths that many durations share: a wall time, a time-out, a booked length.

The length is a constant, a covariate in some unit, or one for each label of a covariate. A point mass that nearly no
duration exceeds is a *limit*.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dgst.logs.clock import DAY, HOUR, MINUTE, Clock, snap
from dgst.logs.customers import Customers, labelled

_UNITS = (1.0, MINUTE, HOUR, DAY, 1e-3)  # that a covariate may count in
_MOST_POINT_MASSES, _MOST_LABELS = 16, 30
_FEWEST_ROWS, _LEAST_SHARE, _LEAST_SHARE_AT_LIMIT = 15, 0.004, 0.005  # of a point mass
_CONTRAST = 4.0  # a point mass is so many times as dense as what lies beside it
_TOPS = (1.0, 0.999, 0.99)  # quantiles at which a limit may lie, since a few records are wrong
_MOST_OVER = 0.15  # the rows over a limit, for each that meets it
_WIDEST = 0.05  # of a limit's point mass, over the limit
_NEIGHBOURS = 0.05  # the reach within which a length is compared with others, over that length
_ROUND_LENGTHS, _ROUND_NUMBERS = (DAY, HOUR, 15 * MINUTE, 5 * MINUTE, MINUTE, 10.0, 5.0, 1.0), (100.0, 10.0, 5.0, 1.0)
_LEAST_HEAPED = 0.02
_OFFSETS = 129  # quantiles


@dataclass
class PointMass:
    """A length that a share of the durations has exactly, or a limit that they meet.

    Args:
        column: The covariate that gives the length, if any.
        length: The constant, the covariate's unit, or a length for each of its labels.
        share: The share of the training log's durations that belong to it.
        offsets: For a limit alone: even quantiles of how far after it those who meet it end. A scheduler kills a job
            a little late, and a careful program stops a little early.
    """

    column: str | None
    length: float | dict[str, float]
    share: float = 0.0
    offsets: list[float] | None = None

    def lengths(self, rows: pd.DataFrame) -> np.ndarray:
        """Return the point mass's length for each row, or NaN where it has none."""
        if isinstance(self.length, dict):
            labels = labelled(rows[self.column])
            known = [self.length.get(label, np.nan) for label in labels.categories]
            return np.append(known, np.nan)[labels.codes]
        lengths = np.full(len(rows), 1.0) if self.column is None else rows[self.column].to_numpy(float)
        return np.where((lengths > 0) & np.isfinite(lengths), lengths * self.length, np.nan)

    def edges(self, lengths: np.ndarray) -> np.ndarray:
        """Return the shortest duration that belongs to the point mass, for each of these lengths."""
        return lengths if self.offsets is None else np.maximum(lengths + self.offsets[0], (1 - _WIDEST) * lengths)

    def holds(self, rows: pd.DataFrame, durations: np.ndarray, tick: float) -> np.ndarray:
        """Whether each duration belongs to the point mass."""
        beyond = durations - self.edges(self.lengths(rows))
        return np.abs(beyond) <= tick / 2 if self.offsets is None else beyond >= -tick / 2

    def name(self, clock: Clock) -> str:
        if isinstance(self.length, dict):
            return f"a length for each {self.column}"
        if self.column is None:
            return clock.length(self.length)
        return self.column if self.length == 1 else f"{self.column} × {clock.length(self.length)}"


def find_point_masses(log: Customers) -> tuple[list[PointMass], list[list[float]]]:
    """Find the point masses of customers who have all left, any limit first, and the ``_heaps`` of the others."""
    masses = _point_masses(log, [])
    if heaps := _heaps(log.duration[~in_point_masses(log, masses)], log.duration_tick, log.clock):
        masses = _point_masses(log, [step for step, _ in heaps])
        heaps = _heaps(log.duration[~in_point_masses(log, masses)], log.duration_tick, log.clock)
    return masses, heaps


def in_point_masses(log: Customers, point_masses: list[PointMass]) -> np.ndarray:
    holds = [point_mass.holds(log.rows, log.duration, log.duration_tick) for point_mass in point_masses]
    return np.any([np.zeros(len(log), bool), *holds], 0)


def _point_masses(log: Customers, steps: list[float]) -> list[PointMass]:
    """Find the point masses. A length that is a multiple of one of ``steps`` must stand out among such multiples."""
    tick = log.duration_tick
    rows, durations = log.rows, log.duration
    limits = [_as_limit(point_mass, rows, durations, tick) for point_mass in _possible_limits(log)]
    masses = sorted(filter(None, limits), key=lambda point_mass: -round(point_mass.share, 2))[:1]
    if masses and masses[0].column is None and len(np.unique(durations)) <= _MOST_POINT_MASSES:
        masses = []  # the longest of a few lengths is no limit
    is_free = ~masses[0].holds(rows, durations, tick) if masses else np.ones(len(log), bool)
    fewest = max(_FEWEST_ROWS, _LEAST_SHARE * len(log))
    for point_mass in [*_of_covariates(log), *_common_lengths(durations, fewest)]:
        misses = np.abs(durations - point_mass.lengths(rows))
        is_held = is_free & (misses <= tick / 2)
        if is_held.sum() < fewest:
            continue
        length = np.median(durations[is_held])
        step = max((step for step in steps if length % step == 0), default=tick)
        comparable = misses[np.abs(misses - snap(misses, step)) <= tick / 2]
        if length and _stands_out(is_held.sum(), comparable, length, step):
            masses.append(replace(point_mass, share=float(is_held.mean())))
            is_free &= ~is_held
    return masses[:_MOST_POINT_MASSES]


def _heaps(durations: np.ndarray, tick: float, clock: Clock) -> list[list[float]]:
    """Find the steps, coarsest first, that some durations are rounded to, each with the share that is.

    One vendor's meter may count whole minutes, and people who note a time by hand prefer fives.
    """

    def is_round(values: np.ndarray, step: float) -> np.ndarray:
        return np.abs(values - snap(values, step)) < tick / 2

    heaps = []
    steps = _ROUND_LENGTHS if clock.seconds else _ROUND_NUMBERS
    for step in (step for step in steps if step > 2 * tick):
        long_enough = durations[durations > step / 2]
        finer = max((other for other in steps if other < step and step % other == 0), default=tick)
        # Chance gives one in so many of those that are round by a finer step, or by the tick.
        by_chance = max(is_round(long_enough, unit).sum() * unit / step for unit in (max(finer, tick), tick))
        excess = is_round(long_enough, step).sum() - by_chance
        if excess > max(_LEAST_HEAPED * len(durations), _CONTRAST * np.sqrt(by_chance) + _FEWEST_ROWS, by_chance / 2):
            heaps.append([step, float(excess / (len(long_enough) - by_chance))])
            durations = durations[~is_round(durations, step)]
    return heaps


def _of_covariates(log: Customers) -> Iterator[PointMass]:
    for name, kind in log.kinds.items():
        if kind == "numeric":
            yield from (PointMass(name, unit) for unit in (_UNITS if log.clock.seconds else _UNITS[:1]))
        elif kind == "categorical":  # labels may be numbers too
            labels = labelled(log.rows[name]).categories
            numbers = pd.Series(pd.to_numeric(labels, errors="coerce"), labels)
            if len(labels) <= _MOST_LABELS and (numbers > 0).all():
                yield from (PointMass(name, (unit * numbers).to_dict()) for unit in _UNITS[:3])


def _common_lengths(durations: np.ndarray, fewest: float) -> list[PointMass]:
    counts = pd.Series(durations[durations > 0]).value_counts()
    return [PointMass(None, float(length)) for length in counts.index[counts >= fewest][: 4 * _MOST_POINT_MASSES]]


def _possible_limits(log: Customers) -> Iterator[PointMass]:
    """Yield the lengths that could be a limit, the simplest first."""
    durations = pd.Series(log.duration)
    yield from (PointMass(None, float(durations.quantile(top, "lower"))) for top in _TOPS)
    yield from _of_covariates(log)
    for name, kind in log.kinds.items():
        if kind == "categorical" and log.rows[name].nunique() <= _MOST_LABELS:
            by_label = durations.groupby(labelled(log.rows[name]), observed=True)
            tops = by_label.quantile(_TOPS[1], "lower")
            has_point_mass = by_label.agg(
                lambda part: (part >= part.quantile(_TOPS[1], "lower")).sum() >= _FEWEST_ROWS / 3
            )
            yield PointMass(name, tops[has_point_mass.astype(bool)].to_dict())


def _stands_out(count: int, misses: np.ndarray, length: float, tick: float) -> bool:
    """Whether so many at one length are far more than the ticks beside it have. ``misses`` are distances from it."""
    ticks = max(round(_NEIGHBOURS * length / tick), 2)
    usual = np.sum((misses > tick / 2) & (misses <= (ticks + 0.5) * tick)) / (2 * ticks)
    return bool(count > _CONTRAST * (usual + np.sqrt(usual)))


def _as_limit(point_mass: PointMass, rows: pd.DataFrame, durations: np.ndarray, tick: float) -> PointMass | None:
    """Return ``point_mass`` as a limit, with its offsets, if the durations end in a dense band at its length."""
    lengths = point_mass.lengths(rows)
    offsets, lengths = (durations - lengths)[lengths > 0], lengths[lengths > 0]
    fewest = max(_FEWEST_ROWS, _LEAST_SHARE_AT_LIMIT * len(rows))
    if len(lengths) < fewest:
        return None
    reach = _WIDEST * np.quantile(lengths, 0.7)
    bands = []  # each candidate's excess share of rows, its width and its upper end
    for top in np.quantile(offsets, _TOPS, method="lower"):
        for width in [0, *np.geomspace(max(tick, reach / 1000), max(tick, reach), 16)] if abs(top) <= reach else []:
            eligible = offsets[lengths * _WIDEST >= width]  # a short limit has no room for a wide band
            inside = np.sum((eligible >= top - width - tick / 2) & (eligible <= top))
            before = np.sum((eligible >= top - 2 * width - 1.5 * tick) & (eligible < top - width - tick / 2))
            is_dense = inside > _CONTRAST * (before + np.sqrt(before))
            if is_dense and inside >= fewest and np.sum(eligible > top) <= _MOST_OVER * inside:
                bands.append(((inside - 2 * before) / len(eligible), width, top))
    if not bands:
        return None
    most = max(bands)[0]  # take the narrowest band that holds nearly so much
    width, top = min((width, top) for excess, width, top in bands if excess >= 0.9 * most)
    met = offsets[(offsets >= top - width - tick / 2) & (offsets <= top) & (lengths * _WIDEST >= width)]
    levels = np.linspace(0, 1, _OFFSETS)
    limit = replace(point_mass, offsets=np.quantile(met, levels, method="lower").tolist())
    count = limit.holds(rows, durations, tick).sum()
    return replace(limit, share=float(count / len(rows))) if count >= fewest else None
