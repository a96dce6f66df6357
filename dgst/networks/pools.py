"""The queue at each pool of servers, where one explains the waits."""

import heapq
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dgst.logs.clock import WEEK
from dgst.logs.customers import STATION, Customers
from dgst.system.capacity import in_service, read_capacity, slack_of
from dgst.system.errors import paired_crps
from dgst.system.mechanisms import Crowd, Desks, Pause
from dgst.system.order import read_order
from dgst.system.patience import Patience
from dgst.system.pauses import with_pause
from dgst.system.roster import SLOT, Roster
from dgst.system.system import System
from dgst.system.trial import trials_of
from dgst.utils.occupancy import number_present

_FEWEST_WAITS = 10
_MOST_ERROR = 0.9  # of a replay, over that of resampled waits, for a queue to be believed
_PATHS, _MOST_REPLAYED = 4, 40_000
_PROMPT = 0.9  # the share of queued waits that must end just as a server comes free, for there to be no pause
_UNRELATED = 1.3  # waits are no queue's if a large crowd makes them no more than so many times as long
_BEYOND_CHANCE, _PLACEBO = 2.0, 7  # times as many waits end with a visit as would a few slacks later
_USUAL, _MOST_OVERLAPPING = 0.6, 0.25  # shares of the starts with the usual number in service, and with more


@dataclass
class Pool:
    """
    Args:
        stations: Those whose visits its servers take.
        system: Its queue. It has no mechanism where the waits are delays, and its ``remark`` says why.
    """

    stations: list[int]
    system: System

    def to_json(self) -> dict[str, Any]:
        return {"stations": self.stations, "system": self.system.to_json()}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Pool":
        return cls(saved["stations"], System.from_json(saved["system"]))


@dataclass
class Queueing:
    """One account of a pool's visits.

    Args:
        log: Those that were served, each for as long as it held its server.
        free: Which of them met no queue, so that their wait is a delay.
    """

    log: Customers
    free: np.ndarray
    system: System
    error: float = 1.0


def learn_queueing(log: Customers, may_queue: bool | None, seed: int) -> Queueing:
    """From the visits to one pool. ``may_queue`` is None if the evidence decides."""

    def as_delays(remark: str) -> Queueing:
        return Queueing(log, np.ones(len(log), bool), System(clock=log.clock, remark=remark))

    if may_queue is False:
        return as_delays("none was looked for")
    if (~log.is_open).sum() < _FEWEST_WAITS or (log.start - log.arrival > slack_of(log)).sum() < _FEWEST_WAITS:
        return as_delays("hardly anyone waited, so the log does not show its servers")
    accounts = [_account(each, seed) for each in (log, _without_overlaps(log)) if each is not None]
    best = min(accounts, key=lambda each: each.error)
    remark = f"a replay of its waits has {best.error:.2f} times the error of resampling them"
    if best.log is not log:
        remark += ", once each service ends when the next begins"
    if may_queue or best.error < _MOST_ERROR or best.system.has_patience:
        return replace(best, system=replace(best.system, remark=remark))
    return as_delays(remark)


def _account(log: Customers, seed: int) -> Queueing:
    rng = np.random.default_rng([seed, 13])
    is_prompt, free = _ends_as_a_server_comes(log), _met_no_queue(log)
    waits = log.start - log.arrival
    delays = np.append(waits[free], 0.0)
    joined = np.where(free, log.start, np.minimum(log.arrival + rng.choice(delays, len(log)), log.start))
    rows = log.rows.assign(arrival=np.minimum(joined, log.until), wait=log.rows["wait"] - (joined - log.arrival))
    queued = replace(log, rows=rows.assign(wait=rows["wait"].clip(lower=0)).sort_values("arrival", kind="stable"))
    capacity = read_capacity(queued, queued.everyone()[0])
    pause = Pause(evidence="the next service begins at once")
    desks = Desks({"": capacity}, pause, Patience.fit(*queued.everyone()), read_order(queued))
    is_queued = ~free & np.isfinite(waits)
    if is_queued.any() and is_prompt[is_queued].mean() < _PROMPT:
        desks = with_pause(desks, trials_of(queued, desks, rng), is_plain=True)
    return Queueing(log, free, System(desks, clock=log.clock), _error(log, desks, delays, rng))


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
    by_chance = _ends_as_a_server_comes(log, _PLACEBO * slack_of(log) + log.duration_tick).sum()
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


def _error(log: Customers, desks: Desks, delays: np.ndarray, rng: np.random.Generator) -> float:
    """The CRPS of log waits in a replay with the real durations, over that of waits resampled by station."""
    log = log.latest(_MOST_REPLAYED)
    log, desks = log.take(np.flatnonzero(~log.is_open)), replace(desks, patience=None)
    if not len(log):
        return 1.0
    roster = Roster.weekly(desks.capacity("").weekly, log.clock, log.arrival[0], log.until + WEEK)
    replayed = rng.choice(delays, (_PATHS, len(log)))
    for waits in replayed:
        order = np.argsort(log.arrival + waits, kind="stable")
        rows = log.rows.assign(arrival=log.arrival + waits).iloc[order]
        crowd = Crowd(rows, np.zeros(len(log), int), log.duration[order], log.arrival[0], np.zeros(len(log), bool))
        waits[order] += desks.run(crowd, roster, desks.luck(crowd, rng)).wait
    real = pd.Series(log.start - log.arrival)
    by_station = real.groupby(log.rows[STATION].cat.codes.to_numpy())
    resampled = np.array([by_station.transform(lambda part: rng.permutation(part.to_numpy())) for _ in range(_PATHS)])
    unit = max(real.mean() / 4, log.duration_tick)
    errors = [
        paired_crps(np.log1p(each / unit), np.log1p(real.to_numpy() / unit)).sum() for each in (replayed, resampled)
    ]
    return float(max(errors[0], 0) / max(errors[1], 1e-300))
