"""The queue at each pool of servers, where one explains the waits."""

import heapq
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from dgst.logs.clock import WEEK
from dgst.logs.customers import STATION, Customers
from dgst.model.system.capacity import in_service, placebo_shift, read_capacity, slack_of
from dgst.model.system.errors import paired_crps
from dgst.model.system.layout import Pool
from dgst.model.system.mechanisms import Pause, ServerPool
from dgst.model.system.order import read_order
from dgst.model.system.patience import Patience
from dgst.model.system.pauses import with_pause
from dgst.model.system.roster import SLOT, Roster
from dgst.model.system.serving import Queue
from dgst.model.system.system import System
from dgst.model.system.trial import replayed_waits, trials_of
from dgst.utils.occupancy import number_present

_FEWEST_WAITS = 10
_MOST_ERROR = 0.9  # of a replay, over that of resampled waits, for a queue to be believed
_PATHS, _MOST_REPLAYED = 4, 40_000
_PROMPT = 0.9  # the share of queued waits that must end just as a server comes free, for there to be no pause
_UNRELATED = 1.3  # waits are no queue's if a large crowd makes them no more than so many times as long
_BEYOND_CHANCE = 2.0  # times as many waits end with a visit as would a few slacks later
_USUAL, _MOST_OVERLAPPING = 0.6, 0.25  # shares of the starts with the usual number in service, and with more


class _Account(NamedTuple):
    """Of a pool's waits: its queue, which visits met none, their waits, and the error of a replay."""

    server_pool: ServerPool
    free: np.ndarray
    delays: np.ndarray
    error: float


def learn_pool(log: Customers, stations: list[int], may_queue: bool | None, seed: int) -> tuple[Pool, np.ndarray]:
    """From the visits to these stations. Also which of the served met no queue, so that their wait is a delay.

    ``may_queue`` is None if the evidence decides.
    """

    def as_delays(remark: str) -> tuple[Pool, np.ndarray]:
        return Pool(stations, System(clock=log.clock, remark=remark)), np.ones(len(log), bool)

    if may_queue is False:
        return as_delays("none was looked for")
    if (~log.is_open).sum() < _FEWEST_WAITS or (log.start - log.arrival > slack_of(log)).sum() < _FEWEST_WAITS:
        return as_delays("hardly anyone waited, so the log does not show its servers")
    accounts = [_account(each, seed) for each in (log, _without_overlaps(log)) if each is not None]
    best = min(accounts, key=lambda each: each.error)
    remark = f"a replay of its waits has {best.error:.2f} times the error of resampling them"
    if not (may_queue or best.error < _MOST_ERROR or best.server_pool.patience):
        return as_delays(remark)
    longest_hold = None if best is accounts[0] else _longest_hold(log, best, seed)
    return Pool(stations, System(best.server_pool, clock=log.clock, remark=remark), longest_hold), best.free


def _account(log: Customers, seed: int) -> _Account:
    rng = np.random.default_rng([seed, 13])
    is_prompt, free = _ends_as_a_server_comes(log), _met_no_queue(log)
    waits = log.start - log.arrival
    delays = np.append(waits[free], 0.0)
    joined = np.where(free, log.start, np.minimum(log.arrival + rng.choice(delays, len(log)), log.start))
    rows = log.rows.assign(arrival=np.minimum(joined, log.until), wait=log.rows["wait"] - (joined - log.arrival))
    queued = replace(log, rows=rows.assign(wait=rows["wait"].clip(lower=0)).sort_values("arrival", kind="stable"))
    capacity = read_capacity(queued, queued.everyone()[0])
    pause = Pause(evidence="the next service begins at once")
    server_pool = ServerPool({"": capacity}, pause, Patience.fit(*queued.everyone()), read_order(queued))
    is_queued = ~free & np.isfinite(waits)
    if is_queued.any() and is_prompt[is_queued].mean() < _PROMPT:
        server_pool = with_pause(server_pool, trials_of(queued, server_pool, rng), is_plain=True)
    return _Account(server_pool, free, delays, _error(log, server_pool, delays, rng))


def _ends_as_a_server_comes(log: Customers, shift: float = 0.0) -> np.ndarray:
    """The waits that end with another visit, or as a half hour begins."""
    slack, ends = slack_of(log), np.sort(log.departure)
    start = np.minimum(log.start, log.until) + shift
    follows = np.searchsorted(ends, start + slack, "right") > np.searchsorted(ends, start - slack)
    on_the_hour = log.clock.dated & (log.clock.wall(start) % SLOT <= slack)
    return (follows | on_the_hour) & (log.start - log.arrival > slack)


def _met_no_queue(log: Customers) -> np.ndarray:
    """Those whose wait did not end as a server came free, if that shows. Otherwise those who found one idle."""
    waits, is_prompt = log.start - log.arrival, _ends_as_a_server_comes(log)
    crowd = number_present(log.arrival, log.departure, log.arrival)
    by_chance = _ends_as_a_server_comes(log, placebo_shift(log)).sum()
    free = np.isfinite(waits) & ~is_prompt
    if free.any() and is_prompt.sum() > _BEYOND_CHANCE * by_chance + _FEWEST_WAITS:
        is_crowded = crowd > np.median(crowd[free])
        crowded, quiet = (waits[free & own].sum() / max((free & own).sum(), 1) for own in (is_crowded, ~is_crowded))
        if crowded <= _UNRELATED * quiet + slack_of(log):
            return free
    weekly = read_capacity(log, log.everyone()[0]).weekly
    on_duty = Roster.weekly(weekly, log.clock, log.arrival[0], log.arrival[-1]).at(log.arrival)
    return np.isfinite(waits) & ((crowd < on_duty) | (waits <= slack_of(log)))


def _without_overlaps(log: Customers) -> Customers | None:
    """Where a few services begin while all servers still seem busy, the one that would end first ends then."""
    _, busy, waited = in_service(log)
    servers = int(np.bincount(busy[waited], minlength=2).argmax())
    if np.mean(busy[waited] == servers) < _USUAL or not 0 < np.mean(busy > servers) < _MOST_OVERLAPPING:
        return None
    durations, ends = log.rows["duration"].to_numpy(copy=True), list[tuple[float, int]]()
    done = np.flatnonzero(~log.is_open)
    for row in done[np.argsort(log.start[done], kind="stable")].tolist():
        if len(ends) == servers:
            end, other = heapq.heappop(ends)
            durations[other] -= max(end - log.start[row], 0)
        heapq.heappush(ends, (log.departure[row], row))
    return replace(log, rows=log.rows.assign(duration=durations.round(6)))


def _replayable(log: Customers) -> Customers:
    log = log.latest(_MOST_REPLAYED)
    return log.take(np.flatnonzero(~log.is_open))


def _shuffled(log: Customers, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Shape (paths, visits), within each station."""
    by_station = pd.Series(values).groupby(log.rows[STATION].cat.codes.to_numpy())
    return np.array([by_station.transform(lambda part: rng.permutation(part.to_numpy())) for _ in range(_PATHS)])


def _replayed(
    log: Customers, server_pool: ServerPool, delays: np.ndarray, work: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The waits for ``work`` of shape (paths, visits), with nobody giving up."""
    roster = Roster.weekly(server_pool.capacity("").weekly, log.clock, log.arrival[0], log.until + WEEK)
    return replayed_waits(log, Queue(server_pool, roster), work, rng, rng.choice(delays, work.shape))


def _error(log: Customers, server_pool: ServerPool, delays: np.ndarray, rng: np.random.Generator) -> float:
    """The CRPS of log waits in a replay with the real durations, over that of waits resampled by station."""
    if not len(log := _replayable(log)):
        return 1.0
    real = log.start - log.arrival
    sides = _replayed(log, server_pool, delays, np.tile(log.duration, (_PATHS, 1)), rng), _shuffled(log, real, rng)
    unit = max(real.mean() / 4, log.duration_tick)
    replayed, resampled = (paired_crps(np.log1p(each / unit), np.log1p(real / unit)).sum() for each in sides)
    return float(max(replayed, 0) / max(resampled, 1e-300))


def _longest_hold(log: Customers, account: _Account, seed: int) -> float | None:
    """That with which a replay of resampled durations has the real mean wait, but at least their median."""
    log = _replayable(log)
    work = _shuffled(log, log.duration, np.random.default_rng([seed, 14]))

    def excess(hold: float) -> float:
        rng = np.random.default_rng([seed, 15])
        waits = _replayed(log, account.server_pool, account.delays, np.minimum(work, hold), rng)
        return float(waits.mean() - np.mean(log.start - log.arrival))

    shortest, longest = np.quantile(log.duration, [0.5, 1]).tolist()
    if excess(longest) <= 0:
        return None
    return shortest if excess(shortest) >= 0 else float(scipy.optimize.brentq(excess, shortest, longest, rtol=0.02))
