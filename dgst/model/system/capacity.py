"""The usual number of servers, read off a log with waits."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from dgst.logs.clock import DAY, WEEK
from dgst.logs.customers import SERVER, Customers, sizes_of
from dgst.logs.rows.sizes import held_at
from dgst.model.system.logged import has_roster
from dgst.model.system.roster import SLOT, SLOTS_PER_WEEK, Roster, slot_edges, slot_of_week
from dgst.utils.occupancy import mean_in_system

Evidence = Literal["servers", "waits", "bound", "stays", "given", "team", "sizes"]
_RECENT = 6 * WEEK  # of the log, which the weekly roster is the mean of
_FEWEST_WAITS = 5
_CONSTANT = 0.9  # the share of waits that must end with one and the same number in service
_WAITS_IN_SLOT, _OVERHANG = 10, 0.02  # on average, to show a roster; the share of starts with more busy than it has
_FAULTY, _TAIL = 0.02, 0.05  # the share of starts at which too many may seem held, and their counts over the mode's
_WAITING = 0.3  # customers in the queue on average, who show that a closed half hour is waited through


@dataclass(frozen=True)
class Capacity:
    """The usual number of servers of one group, and what showed it.

    Args:
        weekly: One number of servers, or one for each half hour of the week from Monday.
        evidence: What showed it: the column of *servers*, the number in service during *waits*, or the *stays*. Where
            nobody waited it is only a lower *bound*. Or it was *given*, or a *team* that is always on duty, or
            the most that customers' *sizes* added up to.
        unseen: The share of arrivals that come in half hours for which only a lower bound is known.
        most: The largest team that the log shows, if known.
    """

    weekly: list[float]
    evidence: Evidence
    unseen: float = 0.0
    most: float | None = None

    @property
    def is_exact(self) -> bool:
        return self.evidence in ("waits", "team")


def slack_of(log: Customers) -> float:
    """Return how far apart a start and the departure that made room for it may be, once both are rounded."""
    tick = log.duration_tick
    is_fine = not log.is_open.all() and tick < np.nanmedian(log.duration) / 20
    return (1.01 if is_fine else 1e-9) * tick + 8 * float(np.spacing(abs(log.until)))


def placebo_shift(log: Customers) -> float:
    """Return a time that parts a start from the departure that made room for it. What still meets then is chance."""
    return 7 * slack_of(log) + log.duration_tick


def in_service(log: Customers) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return for each service that has begun its start, the number then in service, and whether it was waited for."""
    begun = log.start <= log.until
    start, end = log.start[begun], log.departure[begun]
    slack = slack_of(log)
    busy = np.searchsorted(np.sort(start), start, "right") - np.searchsorted(np.sort(end), start + slack, "right")
    return start, np.maximum(busy, 1), (start - log.arrival[begun]) > slack


def read_capacity(log: Customers, concurrency: int = 1) -> Capacity:
    """Read off the usual number of servers of one group."""
    start, held, waited = in_service(log)
    if not len(start):
        return Capacity([1.0], "bound", 1.0)
    busy = -(-held // concurrency)
    capacity = _usual(log, start, busy, waited, concurrency)
    most = Roster.on_duty(log).servers.max() if has_roster(log) else busy.max()
    return replace(capacity, most=float(max(most, *capacity.weekly)))


def read_sized_capacity(log: Customers) -> Capacity:
    """Read off one group's servers where customers hold several: the most held, but for a few faulty records."""
    sizes = sizes_of(log.rows, log.size)
    begun = log.start <= log.until
    slack = 1.01 * log.duration_tick + 8 * np.spacing(abs(log.until))
    held = np.append(held_at(log.start, log.departure, sizes, log.start[begun], slack), 1)
    values, counts = np.unique(held[held >= np.quantile(held, 1 - _FAULTY)], return_counts=True)
    # A full pool is common, so faults show as a thin tail beyond a point mass.
    most = values[counts >= _TAIL * counts.max()].max() if counts.max() > _FAULTY * len(held) else values.max()
    most = float(max(most, sizes_of(log.everyone()[0].rows, log.size).max()))
    return Capacity([most], "sizes" if (log.start > log.arrival).sum() >= _FEWEST_WAITS else "bound", most=most)


def _usual(log: Customers, start: np.ndarray, busy: np.ndarray, waited: np.ndarray, concurrency: int) -> Capacity:
    """Return the simplest capacity that fits: a lower bound, a constant, a repeating roster, or a mean week."""
    if waited.sum() < _FEWEST_WAITS:
        named = log.rows[SERVER].nunique() if SERVER in log.rows and not has_roster(log) else 0
        if not has_roster(log):
            return Capacity([float(max(busy.max(), min(named, 2 * busy.max())))], "bound", 1.0)
    else:
        commonest = int(np.bincount(busy[waited]).argmax())
        if np.mean(busy[waited] == commonest) >= _CONSTANT and np.mean(busy > commonest) < 0.01:
            return Capacity([float(commonest)], "waits")
    if not log.clock.dated or np.ptp(log.arrival) < DAY / 2:
        return Capacity([float(np.quantile(busy[waited], 0.95).round())], "waits")
    if (repeating := _repeating(log, start, busy, waited)) is not None:
        return repeating
    edges = slot_edges(log.clock, max(log.arrival[0], log.arrival[-1] - _RECENT), log.arrival[-1])
    if has_roster(log):
        servers, is_exact = Roster.on_duty(log).at(edges[:-1]), np.ones(len(edges) - 1, bool)
    else:
        servers, is_exact = _most_in_service(log, edges, start, busy, waited, concurrency)
    return _weekly(log.everyone()[0], edges, servers, is_exact, "servers" if has_roster(log) else "waits")


def _repeating(log: Customers, start: np.ndarray, busy: np.ndarray, waited: np.ndarray) -> Capacity | None:
    """Return a roster that repeats every day, or else every week, if nearly all waits end with its number busy."""
    edges = slot_edges(log.clock, log.arrival[0], log.arrival[-1])
    waiting = pd.Series(mean_in_system(log.arrival, log.start, edges))
    for slots in (SLOTS_PER_WEEK // 7, SLOTS_PER_WEEK):
        slot = slot_of_week(log.clock.wall(start)) % slots
        counts = pd.crosstab(slot[waited], busy[waited])
        if (
            counts.empty
            or waited.sum() < _WAITS_IN_SLOT * len(counts)
            or counts.max(axis=1).sum() < _CONSTANT * waited.sum()
        ):
            continue
        shown = counts.idxmax(axis=1).reindex(range(slots))
        around = pd.concat([shown] * 3).reset_index(drop=True)
        nearby = np.fmin(around.ffill(), around.bfill())[slots : 2 * slots].to_numpy()
        most = pd.Series(busy).groupby(slot).max().reindex(range(slots)).to_numpy()
        # Where none waited there are at least as many as were busy. Where they wait and none begins, it is closed.
        queue = waiting.groupby(slot_of_week(log.clock.wall(edges[:-1])) % slots).mean().reindex(range(slots))
        is_closed = np.isnan(most) & (queue > _WAITING).to_numpy()
        servers = np.where(is_closed, 0, shown.fillna(pd.Series(np.fmax(nearby, most))))
        if np.mean(busy > servers[slot]) < _OVERHANG:
            bounded = float(np.mean(shown.isna().to_numpy()[slot]))
            return Capacity(np.resize(servers, SLOTS_PER_WEEK).tolist(), "waits", bounded)
    return None


def _most_in_service(
    log: Customers, edges: np.ndarray, start: np.ndarray, busy: np.ndarray, waited: np.ndarray, concurrency: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return for each half hour the most in service, and whether a wait ended in it, so that those were all."""
    inside = (start >= edges[0]) & (start < edges[-1])
    slot = ((start[inside] - edges[0]) // SLOT).astype(int)
    most = np.zeros(len(edges) - 1)
    np.maximum.at(most, slot, busy[inside])
    # Long services may fill a half hour in which none begins.
    throughout = np.floor(mean_in_system(log.start, log.departure, edges) / concurrency + 1e-6)
    return np.where(most > 0, most, throughout), np.bincount(slot, waited[inside], len(most)) > 0


def _weekly(
    everyone: Customers, edges: np.ndarray, servers: np.ndarray, is_exact: np.ndarray, evidence: Evidence
) -> Capacity:
    """Average the ``servers`` of each half hour into one week. Where not ``is_exact``, they are a lower bound."""
    wall = everyone.clock.wall(edges[:-1])
    halves = pd.DataFrame({"slot": slot_of_week(wall), "servers": servers, "exact": is_exact})
    halves["arrivals"] = np.histogram(everyone.arrival, edges)[0]
    halves["waiting"] = mean_in_system(everyone.arrival, everyone.start, edges)
    # A day with no rows, such as a holiday, says nothing of the usual roster, unless that weekday is always so.
    is_working = halves.groupby(wall // DAY)[["arrivals", "servers"]].transform("sum").sum(axis=1) > 0
    halves = halves[is_working | ~is_working.groupby(halves["slot"]).transform("any")]
    by_slot = halves.groupby("slot")
    exact = halves["servers"].where(halves["exact"]).groupby(halves["slot"]).transform("mean")
    # Where nobody waited there were at least as many as were busy, and probably as many as in other weeks.
    halves["servers"] = halves["servers"].where(halves["exact"], np.fmax(halves["servers"], exact))
    is_known = by_slot["exact"].any()
    usual = halves.groupby("slot")["servers"].mean().where(is_known, by_slot["servers"].max())
    # Round up and down in turn, so that the hours on duty add up as they did.
    usual = pd.Series(np.diff(np.floor(usual.cumsum() + 0.5), prepend=0), usual.index)
    # A stray arrival in a closed half hour must not wait until morning, unless the log's customers really do.
    usual = usual.where(by_slot["waiting"].mean() > _WAITING, usual.clip(lower=1))
    bounded = by_slot["arrivals"].sum()[~is_known].sum() / max(halves["arrivals"].sum(), 1)
    # A log of less than a week lends its days to the weekdays that it lacks.
    week = usual.reindex(range(SLOTS_PER_WEEK))
    time_of_day = week.index % (SLOTS_PER_WEEK // 7)
    week = week.fillna(week.groupby(time_of_day).transform("mean").round()).fillna(usual.median().round())
    return Capacity(week.tolist() if week.any() else [1.0], evidence, float(bounded))
