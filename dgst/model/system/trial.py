"""Judging a mechanism by a replay: a log's own customers run through it, and their waits are held against the real.

Learning runs a queue only through ``FixedCustomers``, and measures how far it is off only with ``wait_error``.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dgst.logs.clock import DAY, HOUR, WEEK
from dgst.logs.customers import Customers
from dgst.model.system.logged import logged_roster
from dgst.model.system.mechanisms import ServerPool
from dgst.model.system.periods import Periods
from dgst.model.system.roster import Roster
from dgst.model.system.serving import Attributes, Queue, serve
from dgst.model.system.visits import Visits

_MOST_ROWS, _MOST_GROUPS = 40_000, 5  # the latest rows over all groups, that are replayed
_REPLAYED = 120_000  # customers over all paths
_NEIGHBOURS = 200  # a customer's work is that of one at most so many places away
_SHORT_WAIT = 0.25  # the quantile of the positive waits that the level is taken at
_BAND_CENTRES = np.linspace(0.1, 0.9, 5)
_PRIOR_CUSTOMERS = 0.01  # the share of all who are imagined in each band with no miss, so that a thin one counts little
_SCATTER_WEIGHT = 0.2


class Replayed(NamedTuple):
    """The outcome of a replay. Each array has the shape (paths, customers)."""

    wait: np.ndarray
    service: np.ndarray
    gave_up: np.ndarray


class FixedCustomers:
    """Some customers on several paths, with common random numbers for every queue that they are run through.

    Args:
        rows, work: The customers, and their work with the shape (paths, customers).
        queue: It decides which attributes are drawn, such as patience and head starts.
    """

    def __init__(self, rows: pd.DataFrame, work: np.ndarray, queue: Queue, rng: np.random.Generator) -> None:
        self.paths = len(work)
        self.visits = Visits.repeated(rows, work)
        self.attributes = Attributes.draw(self.visits, [queue], rng)

    def run(self, queue: Queue, patience: float = 1.0) -> Replayed:
        """Serve the customers at ``queue``. ``patience`` multiplies everyone's."""
        attributes = self.attributes
        if attributes.patience is not None:
            attributes = attributes._replace(patience=attributes.patience * patience)
        outcome = serve(self.visits, [queue], attributes)
        arrays = outcome.wait.numpy(), outcome.service.numpy(), ~outcome.served
        return Replayed(*(values.reshape(self.paths, -1) for values in arrays))


def latest_finished(log: Customers, count: int) -> Customers:
    """Return those among the latest ``count`` customers whose service has ended."""
    log = log.latest(count)
    return log.take(np.flatnonzero(~log.is_open))


def replayed_waits(
    log: Customers,
    server_pool: ServerPool,
    durations: np.ndarray,
    rng: np.random.Generator,
    holds: np.ndarray | None = None,
    group: str = "",
) -> np.ndarray:
    """Return the waits of served customers at the usual roster, given ``durations`` of shape (paths, customers).

    Nobody gives up, since these did not. Recorded durations hold their servers' speeds already, so those are left out.
    ``holds``, shaped as ``durations``, are delays before each customer joins the queue. They count as waiting.
    """
    team = server_pool.team and replace(server_pool.team, speeds=[1.0] * len(server_pool.team.names))
    roster = Roster.weekly(server_pool.capacity(group).weekly, log.clock, log.arrival[0], log.until + WEEK)
    queue = Queue(replace(server_pool, patience=None, team=team), roster)
    waits = np.zeros(durations.shape) if holds is None else holds.copy()
    for path, work in enumerate(durations):  # each has its own order of joining the queue
        joins = log.arrival + waits[path]
        order = np.argsort(joins, kind="stable")
        replay = FixedCustomers(log.rows.assign(arrival=joins).iloc[order], work[None, order], queue, rng)
        waits[path, order] += replay.run(queue).wait[0]
    return waits


def shuffled(values: np.ndarray, classes: np.ndarray, paths: int, rng: np.random.Generator) -> np.ndarray:
    """Return ``values`` in a new random order within each class, with the shape (paths, values)."""
    by_class = pd.Series(values).groupby(classes)
    return np.array([by_class.transform(lambda part: rng.permutation(part.to_numpy())) for _ in range(paths)])


def paired_crps(paths: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Compute the CRPS of each column of ``paths``, with the spread taken from neighbouring paths alone."""
    return np.abs(paths - observed).mean(0) - np.abs(paths - np.roll(paths, 1, 0)).mean(0) / 2


def wait_error(paths: np.ndarray, real: np.ndarray, tick: float) -> float:
    """Compute the summed CRPS of log waits, for ``paths`` of shape (paths, customers) against the ``real`` waits.

    Waits far below the mean, or below the clock's ``tick``, count as alike. One path gives the absolute error.
    """
    unit = max(real.mean() / 4, tick)
    return float(paired_crps(np.log1p(paths / unit), np.log1p(real / unit)).sum())


def error_ratio(replayed: float, resampled: float) -> float:
    """Return the ``wait_error`` of a replay over that of resampled waits. Below 1, the mechanism explains something."""
    return float(max(replayed, 0) / max(resampled, 1e-300))


class Trial:
    """A replay of one group's customers with resampled work, on which pauses and teams are tried out.

    Attributes:
        on_duty: The servers on duty at each arrival.
        periods: The real waits and losses, which the ``loss`` is measured against.
    """

    def __init__(
        self, log: Customers, group: str, server_pool: ServerPool, rng: np.random.Generator, paths: int
    ) -> None:
        self.log = log
        everyone = log.everyone()[0]
        work = log.duration[~log.is_open]
        self.mean_service = float(work.mean())
        if server_pool.team is not None:
            work = work * server_pool.team.speed_of(log.rows)[~log.is_open]
        # Real durations would know how busy their half hour was, which generated ones will not.
        near = np.searchsorted(log.arrival[~log.is_open], everyone.arrival)
        near = near + rng.integers(-_NEIGHBOURS, _NEIGHBOURS + 1, (paths, len(everyone)))
        self.replay = FixedCustomers(everyone.rows, work[near % len(work)], Queue(server_pool), rng)
        weekly = Roster.weekly(server_pool.capacity(group).weekly, log.clock, log.arrival[0], log.arrival[-1] + WEEK)
        self.roster = logged_roster(log, server_pool.is_constant(group)) or weekly
        self.on_duty = self.roster.at(everyone.arrival)
        waits = everyone.start - everyone.arrival
        positive = waits[np.isfinite(waits) & (waits > 0)]
        self.periods = Periods.of(log, np.quantile(positive, _SHORT_WAIT) if len(positive) else self.mean_service / 10)

    def run(self, server_pool: ServerPool, patience: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Return the waits and who gives up, both of shape (paths, customers). ``patience`` multiplies everyone's."""
        waits, _, gave_up = self.replay.run(Queue(server_pool, self.roster), patience)
        return waits, gave_up

    def loss(self, server_pool: ServerPool, patience: float = 1.0) -> float:
        """Compute the smooth loss that pauses are fitted by: squared misses by period, and by band of level.

        A fit to the total can be too hopeful where the level is high and too gloomy where it is low. Plans aim high, so
        each band counts alike, however few periods it has. Each square is a product of two halves of the paths, so
        that variance earns nothing.
        """
        periods = self.periods
        waits, gave_up = self.run(server_pool, patience)
        halves = np.array([periods.measures(waits[half::2], gave_up[half::2]) for half in (0, 1)])
        level, abandoned, wait = np.moveaxis(halves, 1, 0)
        in_band = np.maximum(1 - np.abs(level.mean(0)[:, None] - _BAND_CENTRES) / np.diff(_BAND_CENTRES)[0], 0)
        weights = periods.customers / periods.customers.sum()
        level_misses = level - periods.level
        if np.isnan(periods.level).all():  # the mean wait stands in, on a scale from 0 to 1
            level_misses = np.exp(-wait / self.mean_service * 4) - np.exp(-periods.wait / self.mean_service * 4)
        level_misses = np.nan_to_num(level_misses)
        loss_misses = np.nan_to_num(abandoned - periods.abandoned)
        banded = level_misses if level_misses.any() else loss_misses
        by_band = (banded * weights) @ in_band / (weights @ in_band + _PRIOR_CUSTOMERS)
        scatter = (level_misses.prod(0) + loss_misses.prod(0)) @ weights
        return float((by_band.mean(0) ** 2).mean() + (loss_misses.mean(0) @ weights) ** 2 + _SCATTER_WEIGHT * scatter)

    def errors(self, server_pool: ServerPool, rng: np.random.Generator) -> list[float]:
        """Return the ``wait_error`` of the replay, and that of waits resampled from the same hour of the day."""
        everyone = self.log.everyone()[0]
        known = np.flatnonzero(self.periods.period >= 0)
        real = (everyone.start - everyone.arrival)[known]
        hour = everyone.wall(everyone.clock)[known] % DAY // HOUR if everyone.clock.dated else 0 * known
        sides = self.run(server_pool)[0][:, known], shuffled(real, hour, self.replay.paths, rng)
        return [wait_error(paths, real, self.log.duration_tick) for paths in sides]


def trials_of(log: Customers, server_pool: ServerPool, rng: np.random.Generator) -> list[Trial]:
    """Return a trial of the latest customers for each of the largest groups."""
    groups = {name: part for name, part in log.by_group().items() if not part.is_open.all()}
    largest = sorted(groups, key=lambda name: -len(groups[name]))[:_MOST_GROUPS]
    parts = {name: groups[name].latest(_MOST_ROWS // len(largest)) for name in largest}
    paths = 2 * int(np.clip(_REPLAYED // sum(map(len, parts.values())) // 2, 2, 10))
    return [Trial(part, name, server_pool, rng, paths) for name, part in parts.items()]
