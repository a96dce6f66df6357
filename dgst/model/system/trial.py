"""A log's own customers, replayed through the queue layer to try out desks on."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dgst.logs.clock import DAY, HOUR, WEEK
from dgst.logs.customers import Customers
from dgst.model.system.errors import paired_crps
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


def replayed_waits(
    log: Customers, queue: Queue, work: np.ndarray, rng: np.random.Generator, holds: np.ndarray | None = None
) -> np.ndarray:
    """Return the waits of the log's customers with ``work`` of shape (paths, customers), if nobody gives up.

    ``holds``, of the same shape, are delays before each customer joins the queue. They count as waiting.
    """
    visits = Visits.repeated(log.rows, work, **{} if holds is None else {"hold": holds.ravel()})
    queues = [
        queue if queue.server_pool is None else replace(queue, mechanism=replace(queue.server_pool, patience=None))
    ]
    outcome = serve(visits, queues, Attributes.draw(visits, queues, rng))
    return (visits.hold + outcome.wait.numpy()).reshape(work.shape)


class Trial:
    """One group's customers on several paths, with other work and fixed random numbers."""

    def __init__(
        self, log: Customers, name: str, server_pool: ServerPool, rng: np.random.Generator, paths: int
    ) -> None:
        self.log, self.paths = log, paths
        everyone = log.everyone()[0]
        durations = log.duration[~log.is_open]
        self.mean_service = float(durations.mean())
        durations = (
            durations if server_pool.team is None else durations * server_pool.team.speed_of(log.rows)[~log.is_open]
        )
        # Real durations would know how busy their half hour was, which generated ones will not.
        near = np.searchsorted(log.arrival[~log.is_open], everyone.arrival)
        near = near + rng.integers(-_NEIGHBOURS, _NEIGHBOURS + 1, (paths, len(everyone)))
        self.visits = Visits.repeated(everyone.rows, durations[near % len(durations)])
        self.attributes = Attributes.draw(self.visits, [Queue(server_pool)], rng)
        weekly = Roster.weekly(server_pool.capacity(name).weekly, log.clock, log.arrival[0], log.arrival[-1] + WEEK)
        self.roster = logged_roster(log, server_pool.is_constant(name)) or weekly
        self.teams = self.roster.at(everyone.arrival)
        waits = everyone.start - everyone.arrival
        positive = waits[np.isfinite(waits) & (waits > 0)]
        self.periods = Periods.of(log, np.quantile(positive, _SHORT_WAIT) if len(positive) else self.mean_service / 10)

    def run(self, server_pool: ServerPool, patience: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Return the waits and who gives up, both of shape (paths, customers). ``patience`` multiplies everyone's."""
        attributes = self.attributes
        if attributes.patience is not None:
            attributes = attributes._replace(patience=attributes.patience * patience)
        outcome = serve(self.visits, [Queue(server_pool, self.roster)], attributes)
        return outcome.wait.numpy().reshape(self.paths, -1), ~outcome.served.reshape(self.paths, -1)

    def loss(self, server_pool: ServerPool, patience: float = 1.0) -> float:
        """The squared misses by period, and their means in each band of simulated level.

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
        speed = level - periods.level
        if np.isnan(periods.level).all():  # on a scale from 0 to 1, as the level is
            speed = np.exp(-wait / self.mean_service * 4) - np.exp(-periods.wait / self.mean_service * 4)
        speed, abandoned = np.nan_to_num(speed), np.nan_to_num(abandoned - periods.abandoned)
        banded = speed if speed.any() else abandoned
        by_band = (banded * weights) @ in_band / (weights @ in_band + _PRIOR_CUSTOMERS)
        scatter = (speed.prod(0) + abandoned.prod(0)) @ weights
        return float((by_band.mean(0) ** 2).mean() + (abandoned.mean(0) @ weights) ** 2 + _SCATTER_WEIGHT * scatter)

    def scores(self, server_pool: ServerPool, rng: np.random.Generator) -> np.ndarray:
        """The summed CRPS of log waits: of the replay, and of waits resampled from the same hour of the day."""
        everyone = self.log.everyone()[0]
        known = np.flatnonzero(self.periods.period >= 0)
        waits = (everyone.start - everyone.arrival)[known]
        unit = max(np.quantile(waits[waits > 0], 0.8) if (waits > 0).any() else 0, 1e-9) / 4
        real = np.log1p(waits / unit)
        hour = everyone.wall(everyone.clock)[known] % DAY // HOUR if everyone.clock.dated else 0 * known
        hours = pd.Series(real).groupby(hour)
        resampled = [hours.transform(lambda part: rng.permutation(part.to_numpy())) for _ in range(self.paths)]
        replayed = np.log1p(self.run(server_pool)[0][:, known] / unit)
        return np.array([paired_crps(each, real).sum() for each in (replayed, np.array(resampled))])


def trials_of(log: Customers, server_pool: ServerPool, rng: np.random.Generator) -> list[Trial]:
    """Of the latest customers of the largest groups."""
    groups = {name: part for name, part in log.by_group().items() if not part.is_open.all()}
    largest = sorted(groups, key=lambda name: -len(groups[name]))[:_MOST_GROUPS]
    parts = {name: groups[name].latest(_MOST_ROWS // len(largest)) for name in largest}
    paths = 2 * int(np.clip(_REPLAYED // sum(map(len, parts.values())) // 2, 2, 10))
    return [Trial(part, name, server_pool, rng, paths) for name, part in parts.items()]
