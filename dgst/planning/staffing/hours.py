"""Opening hours: the periods that given ones cover, or whole stretches that are learned."""

import numpy as np
from scipy.ndimage import median_filter

from dgst.errors import InputError
from dgst.logs.clock import DAY, HOUR, MINUTE, WEEK
from dgst.nn.features.calendar import SINCE_MONDAY
from dgst.planning.staffing.shifts import opening_hours
from dgst.simulation.initial import InitialConditions

# A period is quiet if it has fewer customers than this, and under this share of the typical customer's period.
_FEW, _QUIET = 0.2, 0.1
_STRAY = 0.002  # under this share it is quiet in any case, and a stretch of such periods is closed
_SHORTEST_CLOSURE = 2 * HOUR
_NIGHT, _SERVED_IN_A_NIGHT = 12 * HOUR, 0.7  # a quiet stretch is open if it serves so many in so long
_RECENT = 8 * WEEK
_TELLING = 10  # customers whom a stretch should have served over those weeks, for their absence to show it closed


def open_periods(
    open_minutes: np.ndarray | None, initial: InitialConditions, edges: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """Return which periods are open: by the given minutes of the week, or else as the ``expected`` arrivals show."""
    if open_minutes is None:
        return learned_hours(initial, edges, expected) if expected.any() else np.zeros(len(expected), bool)
    is_open = given_hours(open_minutes, initial, edges, expected)
    if expected.any() and not is_open.any():
        raise InputError("It is never open within the horizon. Check `hours`, `start` and `horizon`.")
    return is_open


def given_hours(is_open: np.ndarray, initial: InitialConditions, edges: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return which periods have an open minute of the week, but for holidays on which nobody is expected."""
    if is_open.all():
        return np.ones(len(expected), bool)
    if not initial.clock.dated:
        raise InputError("`hours` needs a log with dates and times.")
    wall = initial.clock.wall(edges[:-1])
    weeks, minutes = np.divmod((np.array([wall, wall + np.diff(edges)]) + SINCE_MONDAY) / MINUTE, len(is_open))
    before = weeks * is_open.sum() + np.append(0, np.cumsum(is_open))[minutes.round().astype(int)]
    days, day = np.unique(wall // DAY, return_inverse=True)
    holidays = {} if initial.demand is None else initial.demand.holidays.between(int(days[0]), int(days[-1]))
    is_shut = np.isin(days, list(holidays)) & (np.bincount(day, expected) < 1)
    return (before[1] > before[0]) & ~is_shut[day]


def learned_hours(initial: InitialConditions, edges: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return which periods lie outside long stretches in which hardly anyone is ever served."""
    length = float(np.median(np.diff(edges)))
    served, weeks = _usually_served(initial, edges, expected)
    typical = expected @ expected / max(expected.sum(), 1e-9)
    served = np.where(expected < _STRAY * typical, 0, served)  # the queue at closing time keeps nothing open
    few = np.clip(_FEW, _STRAY * typical, _QUIET * typical)
    shortest = max(round(_SHORTEST_CLOSURE / length), 1) if initial.clock.seconds else 2
    has_few = (np.minimum(served, expected) < few) | (served == 0)
    is_quiet = median_filter(has_few, shortest + 1 - shortest % 2, mode="nearest")
    is_open = np.ones(len(expected), bool)
    for first, end in opening_hours(is_quiet):
        rate, due = served[first:end].mean(), expected[first:end]
        is_long = end - first >= shortest or first == 0 or end == len(expected)
        is_empty = rate < _STRAY * typical or (initial.clock.seconds and rate * _NIGHT / length < _SERVED_IN_A_NIGHT)
        is_open[first:end] = not (is_long and is_empty and (due.mean() < few or weeks * due.sum() > _TELLING))
    # A closure may begin or end a little early, but never while people come as they do in open hours.
    return is_open | (served >= np.maximum(few, 5 * _FEW))


def _usually_served(initial: InitialConditions, edges: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the services that begin in each period (arrivals, if waits are unknown), and the weeks that show it."""
    log, clock, server_pool = initial.history, initial.clock, initial.model.system.server_pool
    weeks = 0 if log is None or not clock.dated else int(min(np.ptp(log.arrival) + DAY, _RECENT) // WEEK)
    wall = clock.wall(edges[:-1])
    if log is None or not weeks or "wait" not in log.rows:
        weekly = [] if server_pool is None else next(iter(server_pool.capacities.values())).weekly
        if not clock.dated or len(weekly) <= 1:
            return expected, 0
        on_duty = np.array(weekly)[((wall + SINCE_MONDAY) % WEEK * len(weekly) // WEEK).astype(int)]
        return expected * (on_duty > 0), np.inf
    starts = log.start[(log.start <= log.until) & (log.start > log.arrival[-1] - weeks * WEEK)]
    in_week = np.sort(clock.wall(starts) % WEEK)
    rounds, rest = np.divmod(np.array([wall, wall + np.diff(edges)]), WEEK)
    served = np.diff(rounds * len(in_week) + np.searchsorted(in_week, rest), axis=0)[0] / weeks
    day = np.unique(wall // DAY, return_inverse=True)[1]
    is_shut = np.bincount(day, expected) < _STRAY * np.bincount(day, served)  # as a holiday is
    return served * ~is_shut[day], weeks
