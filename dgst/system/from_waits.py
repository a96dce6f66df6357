"""The system behind a log with waits. What cannot be read off is fitted through the queue layer."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import minimize, minimize_scalar

from dgst.logs.clock import DAY, HOUR, WEEK
from dgst.logs.customers import Customers
from dgst.system.capacity import read_capacity
from dgst.system.errors import paired_crps
from dgst.system.mechanisms import Crowd, Desks, Outcome, Pause
from dgst.system.order import read_order
from dgst.system.patience import Patience
from dgst.system.roster import Roster, has_roster, logged_roster

_MOST_ROWS = 40_000  # the latest, over all groups, that are replayed
_MOST_GROUPS = 5
_REPLAYED = 80_000  # customers over all paths
_NEIGHBOURS = 200  # a customer's work is that of one at most so many places away
_LEVELS = (0.001, 0.25, 0.5, 0.8)  # quantiles of the positive waits, at which the shares served are compared
_LEAST_GAIN = 0.05  # by which a further parameter must lower the loss
_TOLERANCE = 1.05  # how much worse than resampled waits a replay may be, and still count as the log's mechanism


class _Trial:
    """One group's latest customers, replayed with other work and fixed random numbers."""

    def __init__(self, log: Customers, name: str, desks: Desks, rng: np.random.Generator, paths: int) -> None:
        everyone, self.abandoned = log.everyone()
        self.waits = everyone.start - everyone.arrival
        self.is_known = np.isfinite(self.waits) & everyone.rows["wait"].notna().to_numpy()
        self.hours = (everyone.wall(log.clock) % DAY // HOUR if log.clock.dated else np.zeros(len(everyone))).astype(
            int
        )
        durations = log.duration[~log.is_open]
        # Real durations would know how busy their half hour was, which generated ones will not.
        near = np.searchsorted(log.arrival[~log.is_open], everyone.arrival)
        near = near + rng.integers(-_NEIGHBOURS, _NEIGHBOURS + 1, (paths, len(everyone)))
        rows = everyone.rows.iloc[np.tile(np.arange(len(everyone)), paths)]
        path = np.repeat(np.arange(paths), len(everyone))
        work = durations[near.ravel() % len(durations)]
        self.crowd = Crowd(rows, path, work, float(everyone.arrival[0]), np.zeros(len(path), bool))
        self.luck = desks.luck(self.crowd, rng)
        weekly = Roster.weekly(desks.capacity(name).weekly, log.clock, log.arrival[0], log.arrival[-1] + WEEK)
        self.roster = logged_roster(log, desks.is_constant(name)) or weekly
        self.teams = self.roster.at(everyone.arrival)
        self.paths = paths
        positive = self.waits[self.is_known & (self.waits > 0)]
        self.limits = np.quantile(positive, _LEVELS) if len(positive) else np.zeros(1)
        self.observed = self._shares(self.waits[None], self.abandoned[None])

    def run(self, desks: Desks) -> Outcome:
        outcome = desks.run(self.crowd, self.roster, self.luck)
        return Outcome(*(part.reshape(self.paths, -1) for part in outcome))

    def _shares(self, waits: np.ndarray, abandoned: np.ndarray) -> np.ndarray:
        """For each customer with a known wait, the chance of being served within each limit, and of giving up."""
        events = [(waits <= limit) & ~abandoned for limit in self.limits]
        return np.array([event.mean(0)[self.is_known] for event in (*events, abandoned)])

    def loss(self, desks: Desks) -> float:
        """The squared misses of those shares, for each size of team. Means of many, so that variance earns nothing."""
        outcome = self.run(desks)
        misses = self._shares(outcome.wait, outcome.abandoned) - self.observed
        team = np.unique(self.teams[self.is_known], return_inverse=True)[1]
        sums = np.array([np.bincount(team, row) for row in misses])
        return float((sums**2 / np.bincount(team)).sum())

    def scores(self, desks: Desks, rng: np.random.Generator) -> np.ndarray:
        """The summed CRPS of log waits: of the replay, and of waits resampled from the same hour of the day."""
        unit = max(self.limits[-1], 1e-9) / 4
        known = np.flatnonzero(self.is_known)
        real = np.log1p(self.waits[known] / unit)
        hours = pd.Series(real).groupby(self.hours[known])
        resampled = np.array(
            [hours.transform(lambda part: rng.permutation(part.to_numpy())) for _ in range(self.paths)]
        )
        replayed = np.log1p(self.run(desks).wait[:, known] / unit)
        return np.array([paired_crps(each, real).sum() for each in (replayed, resampled)])


def learn_desks(log: Customers, seed: int) -> tuple[Desks, bool]:
    """The desks, and whether they explain the log's waits well enough to be believed."""
    groups = log.by_group()
    capacities = {name: read_capacity(part, part.everyone()[0]) for name, part in groups.items()}
    desks = Desks(capacities, Pause(), Patience.fit(*log.everyone()), read_order(log))
    if not (log.start > log.arrival).any():
        return desks, True
    rng = np.random.default_rng([seed, 7])
    largest = sorted((name for name in groups if not groups[name].is_open.all()), key=lambda name: -len(groups[name]))
    largest = largest[:_MOST_GROUPS]
    parts = {name: groups[name].latest(_MOST_ROWS // len(largest)) for name in largest}
    paths = int(np.clip(_REPLAYED // sum(map(len, parts.values())), 2, 20))
    trials = [_Trial(part, name, desks, rng, paths) for name, part in parts.items()]
    is_always_full = all(each.evidence == "waits" and len(each.weekly) == 1 for each in capacities.values())
    if not (is_always_full and _starts_follow_departures(log)):
        desks = _with_pause(desks, trials, float(np.nanmean(log.duration)))
        replayed, resampled = np.sum([trial.scores(desks, rng) for trial in trials], axis=0)
        return desks, has_roster(log) or bool(replayed <= _TOLERANCE * resampled)
    return desks, True


def _starts_follow_departures(log: Customers) -> bool:
    """Whether nearly every wait ends the moment that someone leaves, so that there are no pauses."""
    starts = log.start[(log.start > log.arrival) & (log.start <= log.until)]
    ends = np.sort(log.departure)
    slack = 1.51 * log.duration_tick + 8 * np.spacing(abs(log.until))
    slack = max(slack, 1e-3 * np.nanmedian(log.duration))
    return bool(np.mean(np.searchsorted(ends, starts + slack, "right") > np.searchsorted(ends, starts - slack)) > 0.95)


def _with_pause(desks: Desks, trials: list[_Trial], mean_service: float) -> Desks:
    teams = np.concatenate([trial.teams for trial in trials])
    team = float(max(np.median(teams), 1))
    largest = float(max(np.quantile(teams, 0.95), team))

    def with_pause(share: float, exponent: float = 0.0) -> Desks:
        mean = float(abs(share) * mean_service)
        return replace(desks, pause=Pause(mean, team, float(np.clip(exponent, -1, 1)), largest))

    def loss(*parameters: float) -> float:
        return sum(trial.loss(with_pause(*parameters)) for trial in trials)

    # The pause is searched as a share of the mean service time.
    plain = minimize_scalar(loss, bounds=(0, 3), method="bounded", options={"xatol": 0.004})
    if plain.fun > (1 - _LEAST_GAIN) * loss(0):
        return desks
    if len(np.unique(teams)) < 3:
        return with_pause(plain.x)
    simplex = [[plain.x, 0], [1.15 * plain.x, 0], [plain.x, 0.3]]
    options = {"initial_simplex": simplex, "xatol": 0.01, "fatol": np.inf, "maxfev": 30}
    scaled = minimize(lambda point: loss(*point), simplex[0], method="Nelder-Mead", options=options)
    return with_pause(*scaled.x) if scaled.fun < plain.fun / 2 else with_pause(plain.x)
