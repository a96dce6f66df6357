"""Learning the queue at each pool of a network, where one explains the waits.

A station's steps in ``from_waits`` do the reading. What is added here is that a wait may begin with a delay that needs
no server, such as a walk, and that the evidence decides whether a case's size holds at this pool.
"""

import heapq
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from dgst.logs.customers import STATION, Customers, sizes_of
from dgst.logs.rows.sizes import held_at
from dgst.model.system.capacity import in_service, placebo_shift, read_capacity, read_sized_capacity, slack_of
from dgst.model.system.from_waits import (
    NO_PAUSE,
    fit_by_replay,
    has_sizes,
    read_server_pool,
    read_sized_pool,
    with_team,
)
from dgst.model.system.layout import Pool
from dgst.model.system.mechanisms import ServerPool
from dgst.model.system.pauses import with_pause
from dgst.model.system.roster import SLOT, Roster
from dgst.model.system.system import System
from dgst.model.system.team import Team
from dgst.model.system.trial import error_ratio, latest_finished, replayed_waits, shuffled, trials_of, wait_error
from dgst.utils.occupancy import number_present

_FEWEST_WAITS = 10
_MOST_ERROR = 0.9  # of a replay, over that of resampled waits, for a queue to be believed
_PATHS, _MOST_REPLAYED = 4, 40_000
_PROMPT = 0.9  # the share of queued waits that must end just as a server comes free, for there to be no pause
_UNRELATED = 1.3  # waits are no queue's if a large crowd makes them no more than so many times as long
_BEYOND_CHANCE = 2.0  # times as many waits end with a visit as would a few slacks later
_USUAL, _MOST_OVERLAPPING = 0.6, 0.25  # shares of the starts with the usual number in service, and with more


class _Candidate(NamedTuple):
    """One explanation of a pool's waits.

    Args:
        met_no_queue, delays: Which visits found a server, and their waits, which are thus delays.
        error: The ``error_ratio`` of a replay with the real durations.
    """

    server_pool: ServerPool
    met_no_queue: np.ndarray
    delays: np.ndarray
    error: float


def learn_pool(log: Customers, stations: list[int], may_queue: bool | None, seed: int) -> tuple[Pool, np.ndarray]:
    """Learn a pool from the visits to its ``stations``. Also return which of them met no queue, but only a delay.

    ``may_queue`` is None if the evidence decides whether it has a queue.
    """

    def as_delays(remark: str) -> tuple[Pool, np.ndarray]:
        return Pool(stations, System(clock=log.clock, remark=remark)), np.ones(len(log), bool)

    if may_queue is False:
        return as_delays("none was looked for")
    if (~log.is_open).sum() < _FEWEST_WAITS or (log.start - log.arrival > slack_of(log)).sum() < _FEWEST_WAITS:
        return as_delays("hardly anyone waited, so the log does not show its servers")
    team = Team.fit(log)
    candidates = [_candidate(log, seed, team)]
    if has_sizes(log):
        candidates += [_candidate(log, seed, passing=passing) for passing in (False, True)]
    best = min(candidates, key=lambda candidate: candidate.error)
    longest_hold = None
    if (trimmed := _without_overlaps(log)) is not None and (
        other := _candidate(trimmed, seed, team)
    ).error < best.error:
        best = other
        longest_hold = _longest_hold(log, best, seed)
    remark = f"a replay of its waits has {best.error:.2f} times the error of resampling them"
    if not (may_queue or best.error < _MOST_ERROR or best.server_pool.patience):
        return as_delays(remark)
    return Pool(stations, System(best.server_pool, clock=log.clock, remark=remark), longest_hold), best.met_no_queue


def _candidate(log: Customers, seed: int, team: Team | None = None, passing: bool | None = None) -> _Candidate:
    """Split the waits into delays and queueing, and learn the queue. Sizes hold if ``passing`` is given."""
    rng = np.random.default_rng([seed, 13])
    waits = log.start - log.arrival
    met_no_queue = _met_no_queue(log, team, is_sized=passing is not None)
    delays = np.append(waits[met_no_queue], 0.0)
    joined = np.where(met_no_queue, log.start, np.minimum(log.arrival + rng.choice(delays, len(log)), log.start))
    queued = _arriving_at(log, joined)

    server_pool = read_server_pool(queued, team) if passing is None else read_sized_pool(queued, passing)
    if team is not None and not team.is_steady and fit_by_replay(queued, server_pool, team, seed)[0].team:
        server_pool = with_team(server_pool, team, queued)
    server_pool = replace(server_pool, pause=NO_PAUSE)
    is_queued = ~met_no_queue & np.isfinite(waits)
    if is_queued.any() and _ends_as_a_server_comes(log)[is_queued].mean() < _PROMPT:
        server_pool = with_pause(server_pool, trials_of(queued, server_pool, rng), mean_only=True)
    return _Candidate(server_pool, met_no_queue, delays, _error(log, server_pool, delays, rng))


def _arriving_at(log: Customers, times: np.ndarray) -> Customers:
    """Return the log with each arrival moved to ``times``, and each start where it was."""
    waits = (log.rows["wait"] - (times - log.arrival)).clip(lower=0)
    rows = log.rows.assign(arrival=np.minimum(times, log.until), wait=waits)
    return replace(log, rows=rows.sort_values("arrival", kind="stable"))


def _ends_as_a_server_comes(log: Customers, shift: float = 0.0) -> np.ndarray:
    """Mark the waits that end with another visit, or as a half hour begins. A ``shift`` in time gives a placebo."""
    slack = slack_of(log)
    ends = np.sort(log.departure)
    start = np.minimum(log.start, log.until) + shift
    follows = np.searchsorted(ends, start + slack, "right") > np.searchsorted(ends, start - slack)
    on_the_hour = log.clock.dated & (log.clock.wall(start) % SLOT <= slack)
    return (follows | on_the_hour) & (log.start - log.arrival > slack)


def _met_no_queue(log: Customers, team: Team | None, is_sized: bool) -> np.ndarray:
    """Mark the visits whose wait did not end as a server came free, if that shows, or else who found one idle."""
    waits = log.start - log.arrival
    crowd = number_present(log.arrival, log.departure, log.arrival)
    is_prompt = _ends_as_a_server_comes(log)
    by_chance = _ends_as_a_server_comes(log, placebo_shift(log)).sum()
    is_delay = np.isfinite(waits) & ~is_prompt
    if is_delay.any() and is_prompt.sum() > _BEYOND_CHANCE * by_chance + _FEWEST_WAITS:
        is_crowded = crowd > np.median(crowd[is_delay])
        crowded, quiet = (waits[is_delay & side] for side in (is_crowded, ~is_crowded))
        if not len(crowded) or crowded.mean() <= _UNRELATED * quiet.mean() + slack_of(log):
            return is_delay
    if is_sized:
        needed = held_at(log.arrival, log.departure, sizes_of(log.rows, log.size), log.arrival)
        has_room = needed <= read_sized_capacity(log).weekly[0]
    else:
        weekly = read_capacity(log).weekly
        has_room = crowd < Roster.weekly(weekly, log.clock, log.arrival[0], log.arrival[-1]).at(log.arrival)
    if team is not None and team.is_steady:  # an idle server may lack the skill
        has_room &= crowd < team.skills.sum(0)[team.kinds(log.rows)]
    return np.isfinite(waits) & (has_room | (waits <= slack_of(log)))


def _without_overlaps(log: Customers) -> Customers | None:
    """Return the log with overlapping services cut short, or None unless there are a few.

    Where a service begins while all servers still seem busy, the one that would end first ends then.
    """
    _, busy, waited = in_service(log)
    servers = int(np.bincount(busy[waited], minlength=2).argmax())
    if np.mean(busy[waited] == servers) < _USUAL or not 0 < np.mean(busy > servers) < _MOST_OVERLAPPING:
        return None
    durations = log.rows["duration"].to_numpy(copy=True)
    ends: list[tuple[float, int]] = []
    done = np.flatnonzero(~log.is_open)
    for row in done[np.argsort(log.start[done], kind="stable")].tolist():
        if len(ends) == servers:
            end, other = heapq.heappop(ends)
            durations[other] -= max(end - log.start[row], 0)
        heapq.heappush(ends, (log.departure[row], row))
    return replace(log, rows=log.rows.assign(duration=durations.round(6)))


def _error(log: Customers, server_pool: ServerPool, delays: np.ndarray, rng: np.random.Generator) -> float:
    """Return the ``error_ratio`` of a replay with the real durations, against waits resampled by station."""
    if not len(log := latest_finished(log, _MOST_REPLAYED)):
        return 1.0
    real = log.start - log.arrival
    durations = np.tile(log.duration, (_PATHS, 1))
    replayed = replayed_waits(log, server_pool, durations, rng, rng.choice(delays, durations.shape))
    resampled = shuffled(real, log.rows[STATION].cat.codes.to_numpy(), _PATHS, rng)
    return error_ratio(*(wait_error(waits, real, log.duration_tick) for waits in (replayed, resampled)))


def _longest_hold(log: Customers, candidate: _Candidate, seed: int) -> float | None:
    """Return the cap on resampled durations with which a replay has the real mean wait, or None if it needs none.

    The cap is at least their median.
    """
    log = latest_finished(log, _MOST_REPLAYED)
    station = log.rows[STATION].cat.codes.to_numpy()
    durations = shuffled(log.duration, station, _PATHS, np.random.default_rng([seed, 14]))

    def excess(cap: float) -> float:
        rng = np.random.default_rng([seed, 15])
        holds = rng.choice(candidate.delays, durations.shape)
        waits = replayed_waits(log, candidate.server_pool, np.minimum(durations, cap), rng, holds)
        return float(waits.mean() - np.mean(log.start - log.arrival))

    shortest, longest = np.quantile(log.duration, [0.5, 1]).tolist()
    if excess(longest) <= 0:
        return None
    return shortest if excess(shortest) >= 0 else float(scipy.optimize.brentq(excess, shortest, longest, rtol=0.02))
