"""Learning a server pool from a log with waits. A station and each pool of a network take the same steps.

What can be read off the log is read off, and the rest is fitted through a replay.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dgst.logs.customers import Customers, sizes_of
from dgst.model.system.capacity import Capacity, read_capacity, read_sized_capacity
from dgst.model.system.logged import has_roster, read_concurrency
from dgst.model.system.mechanisms import Pause, ServerPool
from dgst.model.system.order import read_order
from dgst.model.system.patience import Patience
from dgst.model.system.pauses import with_pause
from dgst.model.system.team import Team
from dgst.model.system.trial import error_ratio, latest_finished, replayed_waits, trials_of, wait_error

NO_PAUSE = Pause(evidence="the next service begins at once")
_TOLERANCE = 1.05  # how much worse than resampled waits a replay may be, and still count as the log's mechanism
_CLOSE, _MOST_REPLAYED = 0.8, 200_000  # the ratio of two mean waits, and customers
_TEAM_GAIN = 0.05  # by which a changing team's differences must lower a replay's error


def learn_server_pool(log: Customers, seed: int) -> tuple[ServerPool, bool, str]:
    """Return a station's server pool, whether it explains the waits well enough to be believed, and the evidence."""
    if has_sizes(log):
        return _learn_sized_pool(log, seed)
    team = Team.fit(log)
    server_pool = read_server_pool(log, team, read_concurrency(log))
    if not (log.start > log.arrival).any():
        return replace(server_pool, pause=Pause(evidence="nobody waited")), True, "The log has waits, and all are zero."
    is_constant = all(capacity.is_exact and len(capacity.weekly) == 1 for capacity in server_pool.capacities.values())
    if is_constant and _starts_follow_departures(log):
        return replace(server_pool, pause=NO_PAUSE), True, "Waits end just when someone leaves."
    server_pool, error = fit_by_replay(log, server_pool, team, seed)
    evidence = f"A replay of the waits has {error:.2f} times the error of resampling them."
    return server_pool, has_roster(log) or error <= _TOLERANCE, evidence


def has_sizes(log: Customers) -> bool:
    """Whether some of the log's customers are said to hold several servers."""
    return bool((sizes_of(log.rows, log.size) > 1).any())


def read_server_pool(log: Customers, team: Team | None, concurrency: int = 1) -> ServerPool:
    """Read off the servers, patience and order of a pool with no pause. It gets the ``team`` if that is steady."""
    capacities = {name: read_capacity(part, concurrency) for name, part in log.by_group().items()}
    server_pool = ServerPool(capacities, Pause(), Patience.fit(*log.everyone()), read_order(log), concurrency)
    return with_team(server_pool, team, log) if team is not None and team.is_steady else server_pool


def read_sized_pool(log: Customers, passing: bool) -> ServerPool:
    """Read off a pool whose customers hold several servers. ``passing`` says whether small ones pass large ones."""
    sizes = sizes_of(log.rows, log.size)
    capacities = {name: read_sized_capacity(part) for name, part in log.by_group().items()}
    pause = Pause(evidence="none is fitted where customers hold several servers")
    order = read_order(log, (lambda first, other: sizes[other] <= sizes[first]) if passing else None)
    return ServerPool(capacities, pause, Patience.fit(*log.everyone()), order, size=log.size, passing=passing)


def with_team(server_pool: ServerPool, team: Team, log: Customers) -> ServerPool:
    """Return the pool with ``team`` as its servers, and the order read again among those whom a server could take."""
    capacities = server_pool.capacities
    if team.is_steady and team.column is not None:
        # With skills, some wait while a server is idle, so the number in service does not show the servers.
        capacities = dict.fromkeys(capacities, Capacity([float(len(team.names))], "team", most=len(team.names)))
    order = read_order(log, partial(team.could_serve, log.rows))
    return replace(server_pool, capacities=capacities, order=order, team=team)


def fit_by_replay(log: Customers, server_pool: ServerPool, team: Team | None, seed: int) -> tuple[ServerPool, float]:
    """Return the pool with its pause, and with a changing ``team`` if that clearly helps, and its ``error_ratio``."""

    def fitted(candidate: ServerPool) -> tuple[ServerPool, float]:
        rng = np.random.default_rng([seed, 7])
        trials = trials_of(log, candidate, rng)
        candidate = with_pause(candidate, trials)
        return candidate, error_ratio(*np.sum([trial.errors(candidate, rng) for trial in trials], axis=0))

    best, error = fitted(server_pool)
    if team is not None and server_pool.team is None:
        # Who is on duty when is not learned, so a changing team is only a mix, which may explain nothing.
        mixed, mixed_error = fitted(with_team(server_pool, team, log))
        if mixed_error < (1 - _TEAM_GAIN) * error:
            return mixed, mixed_error
    return best, error


def _learn_sized_pool(log: Customers, seed: int) -> tuple[ServerPool, bool, str]:
    """Learn a station whose customers hold several servers. A replay of the real durations shows whether any pass."""
    groups = {name: latest_finished(part, _MOST_REPLAYED) for name, part in log.by_group().items()}
    groups = {name: part for name, part in groups.items() if len(part)}
    real = np.concatenate([part.start - part.arrival for part in groups.values()])

    def replayed(server_pool: ServerPool) -> np.ndarray:
        return np.hstack(
            [
                replayed_waits(part, server_pool, part.duration[None], np.random.default_rng(seed), group=name)
                for name, part in groups.items()
            ]
        )

    candidates = [read_sized_pool(log, passing) for passing in (False, True)]
    replays = [replayed(candidate) for candidate in candidates]
    best = int(np.argmin([wait_error(waits, real, log.duration_tick) for waits in replays]))
    mean, real_mean = replays[best].mean(), real.mean()
    length = log.clock.length
    evidence = f"With the real durations, a replay's mean wait is {length(mean)} against {length(real_mean)} in truth"
    if real_mean and not _CLOSE < mean / real_mean < 1 / _CLOSE:
        evidence += f", or {mean / real_mean:.2g} times it. So a what-if is only rough"
    return candidates[best], True, f"{evidence}."


def _starts_follow_departures(log: Customers) -> bool:
    """Whether nearly every wait ends the moment that someone leaves, so that there are no pauses."""
    starts = log.start[(log.start > log.arrival) & (log.start <= log.until)]
    ends = np.sort(log.departure)
    slack = 1.51 * log.duration_tick + 8 * np.spacing(abs(log.until))
    slack = max(slack, 1e-3 * np.nanmedian(log.duration))
    return bool(np.mean(np.searchsorted(ends, starts + slack, "right") > np.searchsorted(ends, starts - slack)) > 0.95)
