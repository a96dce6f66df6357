"""Arranges a log of visits case by case."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from dgst.logs.customers import CASE, STATION, Customers, sizes_of

_USUAL = 0.99  # of the times between two visits
_RARELY = 0.05  # a station is no first or last one if under this share of its visits are
_MOST_REACH = 1 / 3  # of the log's length
_LAST_BITS = 2  # steps from one float to the next


class Journeys:
    """The visits of a log, abandoned ones too, sorted by case and then in turn. Cases are numbered as they came.

    Attributes:
        visits: Those rows, which are thus not in the order of arrival.
        place: Where each stands in ``log.everyone()``.
        case, step: For each visit, the number of its case, and how many that had made before.
        firsts, lasts: For each case, its first and its last visit.
    """

    def __init__(self, log: Customers) -> None:
        self.log = log
        everyone, gave_up = log.everyone()
        case = pd.factorize(everyone.rows[CASE])[0]
        self.place = np.argsort(case, kind="stable")
        self.visits = everyone.take(self.place)
        self.case = case[self.place]
        self.gave_up = gave_up[self.place]
        self.is_first = np.diff(self.case, prepend=-1) != 0
        self.is_last = np.append(self.is_first[1:], True)
        self.firsts = np.flatnonzero(self.is_first)
        self.lasts = np.flatnonzero(self.is_last)
        self.step = np.arange(len(case)) - self.firsts[self.case]

    def stations_among(self, names: list[str]) -> np.ndarray:
        """Return the place of each visit's station in ``names``, or -1."""
        stations = self.visits.rows[STATION].cat
        return pd.Index(names).get_indexer(stations.categories)[stations.codes]

    @cached_property
    def ready(self) -> np.ndarray:
        """The time at which the earlier visits of each visit's case had all ended, with NaN for a first visit."""
        return pd.Series(self.visits.departure).groupby(self.case).cummax().groupby(self.case).shift().to_numpy()

    def since_ready(self, times: np.ndarray) -> np.ndarray:
        """Return the time from ``ready`` until ``times``, with rounding errors set to zero.

        An end is a sum of floats, so one that the log stamps with the same time may differ in its last bits.
        """
        with np.errstate(invalid="ignore"):
            spans = times - self.ready
            return np.where(np.abs(spans) <= _LAST_BITS * np.spacing(np.abs(times)), 0.0, spans)

    @cached_property
    def gap(self) -> np.ndarray:
        """The time from ``ready`` until each visit's service began: negative for an overlap, and NaN if unknown."""
        gap = self.since_ready(self.visits.start)
        return np.where(np.isfinite(gap), gap, np.nan)

    @cached_property
    def reach(self) -> float:
        """The time after a visit within which the next one nearly always shows."""
        gaps = self.gap[self.gap >= 0]
        return float(min(np.quantile(gaps, _USUAL), _MOST_REACH * np.ptp(self.log.arrival))) if len(gaps) else 0.0

    @cached_property
    def is_recent(self) -> np.ndarray:
        """Whether the export ended too soon after each visit to show what came next."""
        return self.visits.departure > self.log.until - self.reach

    @cached_property
    def is_under_way(self) -> np.ndarray:
        """Whether each case is in progress: its last visit is open, or recent and where cases hardly ever end."""
        is_unfinished = self.is_recent & _is_rare(self.is_last, self.visits, ~self.is_recent) & ~self.gave_up
        return (self.visits.is_open | is_unfinished)[self.lasts]

    @cached_property
    def began_earlier(self) -> np.ndarray:
        """Whether each case appears soon after the export begins, at a station where cases hardly ever begin."""
        is_early = self.visits.arrival < self.visits.arrival[0] + self.reach
        return (is_early & _is_rare(self.is_first, self.visits, ~is_early))[self.firsts]

    @cached_property
    def cases(self) -> Customers:
        """A log with no durations that has each case's arrival, first station and covariates.

        A case's size is the largest among its visits, since an export may give 1 where the size does not hold.
        """
        rows = self.visits.rows.iloc[self.firsts][["arrival", "duration", *self.log.kinds, CASE]]
        if (size := self.log.size) is not None:
            largest = pd.Series(sizes_of(self.visits.rows, size)).groupby(self.case).idxmax()
            rows = rows.assign(**{size: self.visits.rows[size].array.take(largest.to_numpy())})
        return replace(self.visits, rows=rows.assign(duration=np.nan), has_durations=False, shape=None, example=None)

    def entries(self) -> Customers:
        """Return the ``cases`` whose arrival was observed, as the model of arrivals reads them."""
        rows = self.cases.rows[~self.began_earlier].drop(columns=CASE)
        return replace(self.cases, rows=rows.assign(**{STATION: rows[STATION].cat.remove_unused_categories()}))

    def stays(self) -> np.ndarray:
        """Return each case's time in the system, up to the end of the export for one that was in progress."""
        ends = np.maximum.reduceat(self.visits.departure, self.firsts)
        return np.where(self.is_under_way, self.log.until, np.minimum(ends, self.log.until)) - self.cases.arrival


def _is_rare(holds: np.ndarray, visits: Customers, telling: np.ndarray) -> np.ndarray:
    """Return for each visit whether ``holds`` is hardly ever true of the ``telling`` visits of its station."""
    station = visits.rows[STATION].cat.codes.to_numpy()
    return (np.bincount(station, holds & telling) < _RARELY * np.bincount(station, telling))[station]
