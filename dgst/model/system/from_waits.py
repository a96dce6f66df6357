"""The system behind a log with waits. What cannot be read off is fitted through the queue layer."""

from dataclasses import replace
from functools import partial

import numpy as np

from dgst.logs.customers import Customers, sizes_of
from dgst.model.system.capacity import Capacity, read_capacity, read_pool
from dgst.model.system.logged import has_roster, read_concurrency
from dgst.model.system.mechanisms import Pause, ServerPool
from dgst.model.system.order import read_order
from dgst.model.system.patience import Patience
from dgst.model.system.pauses import with_pause
from dgst.model.system.roster import Roster
from dgst.model.system.serving import Queue
from dgst.model.system.team import Team
from dgst.model.system.trial import replayed_waits, trials_of

_TOLERANCE = 1.05  # how much worse than resampled waits a replay may be, and still count as the log's mechanism
_CLOSE, _MOST_REPLAYED = 0.8, 200_000  # the ratio of two mean waits, and customers
_TEAM_GAIN = 0.05  # by which a changing team's differences must lower a replay's error


def learn_server_pool(log: Customers, seed: int) -> tuple[ServerPool, bool, str]:
    """The desks, whether they explain the log's waits well enough to be believed, and the evidence in words."""
    if log.size is not None and (sizes_of(log.rows, log.size) > 1).any():
        return _of_sizes(log, seed)
    concurrency = read_concurrency(log)
    capacities = {name: read_capacity(part, part.everyone()[0], concurrency) for name, part in log.by_group().items()}
    server_pool = ServerPool(capacities, Pause(), Patience.fit(*log.everyone()), read_order(log), concurrency)
    if (team := Team.fit(log)) is not None and team.is_steady:
        server_pool = _with_team(server_pool, team, log)
    is_always_full = all(each.is_exact and len(each.weekly) == 1 for each in server_pool.capacities.values())
    if not (log.start > log.arrival).any():
        return replace(server_pool, pause=Pause(evidence="nobody waited")), True, "The log has waits, and all are zero."
    if is_always_full and _starts_follow_departures(log):
        pause = Pause(evidence="the next service begins at once")
        return replace(server_pool, pause=pause), True, "Waits end just when someone leaves."
    server_pool, error = _tried(log, server_pool, seed)
    if team is not None and server_pool.team is None:
        # Who is on duty when is not learned, so a changing team is only a mix, which may explain nothing.
        other, own = _tried(log, _with_team(replace(server_pool, pause=Pause(), allowances={}), team, log), seed)
        server_pool, error = (other, own) if own < (1 - _TEAM_GAIN) * error else (server_pool, error)
    evidence = f"A replay of the waits has {error:.2f} times the error of resampling them."
    return server_pool, has_roster(log) or error <= _TOLERANCE, evidence


def _tried(log: Customers, server_pool: ServerPool, seed: int) -> tuple[ServerPool, float]:
    """With its pause, and the error of a replay over that of resampled waits."""
    rng = np.random.default_rng([seed, 7])
    trials = trials_of(log, server_pool, rng)
    server_pool = with_pause(server_pool, trials)
    replayed, resampled = np.sum([trial.scores(server_pool, rng) for trial in trials], axis=0)
    return server_pool, float(replayed / max(resampled, 1e-300))


def _with_team(server_pool: ServerPool, team: Team, log: Customers) -> ServerPool:
    """With skills, some wait while a server is idle, so the number in service does not show the servers."""
    capacities = server_pool.capacities
    if team.is_steady and team.column is not None:
        capacities = dict.fromkeys(capacities, Capacity([float(len(team.names))], "team", most=len(team.names)))
    order = read_order(log, partial(team.could_serve, log.rows))
    return replace(server_pool, capacities=capacities, order=order, team=team)


def _of_sizes(log: Customers, seed: int) -> tuple[ServerPool, bool, str]:
    """A pool whose customers hold several servers. Whether small ones pass shows in a replay of the real durations."""
    sizes, groups = sizes_of(log.rows, log.size), log.by_group()
    capacities = {name: read_pool(part) for name, part in groups.items()}
    pause = Pause(evidence="none is fitted where customers hold several servers")
    plain = ServerPool(capacities, pause, Patience.fit(*log.everyone()), size=log.size)
    order = read_order(log, lambda first, other: sizes[other] <= sizes[first])
    tried = []
    for server_pool in (replace(plain, order=read_order(log)), replace(plain, order=order, passing=True)):
        real, replayed = np.hstack([_replayed(part, name, server_pool, seed) for name, part in groups.items()])
        unit = max(real.mean(), log.duration_tick) / 10
        tried.append(
            (
                np.abs(np.log1p(replayed / unit) - np.log1p(real / unit)).mean(),
                server_pool,
                real.mean(),
                replayed.mean(),
            )
        )
    _, server_pool, real_mean, mean = min(tried, key=lambda each: each[0])
    length = log.clock.length
    evidence = f"With the real durations, a replay's mean wait is {length(mean)} against {length(real_mean)} in truth"
    if not _CLOSE < mean / max(real_mean, 1e-300) < 1 / _CLOSE and real_mean:
        evidence += f", or {mean / real_mean:.2g} times it. So a what-if is only rough"
    return server_pool, True, f"{evidence}."


def _replayed(log: Customers, name: str, server_pool: ServerPool, seed: int) -> np.ndarray:
    """Shape (2, customers): the real waits of one group's latest, and those of a replay in which nobody gives up."""
    log = log.latest(_MOST_REPLAYED)
    log = log.take(np.flatnonzero(~log.is_open))
    if not len(log):
        return np.empty((2, 0))
    queue = Queue(server_pool, Roster.constant(server_pool.capacity(name).weekly[0]))
    return np.vstack(
        [log.start - log.arrival, replayed_waits(log, queue, log.duration[None], np.random.default_rng(seed))]
    )


def _starts_follow_departures(log: Customers) -> bool:
    """Whether nearly every wait ends the moment that someone leaves, so that there are no pauses."""
    starts = log.start[(log.start > log.arrival) & (log.start <= log.until)]
    ends = np.sort(log.departure)
    slack = 1.51 * log.duration_tick + 8 * np.spacing(abs(log.until))
    slack = max(slack, 1e-3 * np.nanmedian(log.duration))
    return bool(np.mean(np.searchsorted(ends, starts + slack, "right") > np.searchsorted(ends, starts - slack)) > 0.95)
