"""A log of visits, case by case."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from dgst.logs.customers import CASE, STATION, Customers

_USUAL = 0.99  # of the times between two visits
_RARELY = 0.05  # a station is no first or last one if under this share of its visits are
_MOST_REACH = 1 / 3  # of the log's length
_LAST_BITS = 2  # steps from one float to the next


class Journeys:
    """Every visit, also those given up, by case and then in turn. Cases are numbered in the order in which they came.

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
        self.case, self.gave_up = case[self.place], gave_up[self.place]
        self.is_first = np.diff(self.case, prepend=-1) != 0
        self.is_last = np.append(self.is_first[1:], True)
        self.firsts, self.lasts = np.flatnonzero(self.is_first), np.flatnonzero(self.is_last)
        self.step = np.arange(len(case)) - self.firsts[self.case]

    def stations_among(self, names: list[str]) -> np.ndarray:
        """Each visit's place in ``names``, or -1."""
        own = self.visits.rows[STATION].cat
        return pd.Index(names).get_indexer(own.categories)[own.codes]

    @cached_property
    def ready(self) -> np.ndarray:
        """When the case's earlier visits had all ended. NaN for a first visit."""
        return pd.Series(self.visits.departure).groupby(self.case).cummax().groupby(self.case).shift().to_numpy()

    def since_ready(self, times: np.ndarray) -> np.ndarray:
        """An end is a sum of floats, so one that the log stamps with the same time may differ in its last bits."""
        with np.errstate(invalid="ignore"):
            spans = times - self.ready
            return np.where(np.abs(spans) <= _LAST_BITS * np.spacing(np.abs(times)), 0.0, spans)

    @cached_property
    def gap(self) -> np.ndarray:
        """From ``ready`` until the visit's service began. It is negative where they overlap, and NaN where unknown."""
        gap = self.since_ready(self.visits.start)
        return np.where(np.isfinite(gap), gap, np.nan)

    @cached_property
    def reach(self) -> float:
        """The time after a visit within which the next one nearly always shows."""
        gaps = self.gap[self.gap >= 0]
        return float(min(np.quantile(gaps, _USUAL), _MOST_REACH * np.ptp(self.log.arrival))) if len(gaps) else 0.0

    @cached_property
    def is_recent(self) -> np.ndarray:
        """The visits after which the export ended too soon to show what came next."""
        return self.visits.departure > self.log.until - self.reach

    @cached_property
    def is_under_way(self) -> np.ndarray:
        """The cases whose last visit is open, or recent and at a station where cases hardly ever end."""
        is_unfinished = self.is_recent & _is_rare(self.is_last, self.visits, ~self.is_recent) & ~self.gave_up
        return (self.visits.is_open | is_unfinished)[self.lasts]

    @cached_property
    def began_earlier(self) -> np.ndarray:
        """The cases that appear soon after the export begins, at a station where cases hardly ever begin."""
        is_early = self.visits.arrival < self.visits.arrival[0] + self.reach
        return (is_early & _is_rare(self.is_first, self.visits, ~is_early))[self.firsts]

    @cached_property
    def cases(self) -> Customers:
        """Each case's arrival, first station and covariates, as a log with no durations."""
        rows = self.visits.rows.iloc[self.firsts][["arrival", "duration", *self.log.kinds, CASE]]
        return replace(self.visits, rows=rows.assign(duration=np.nan), has_durations=False, shape=None, example=None)

    def entries(self) -> Customers:
        """Those of ``cases`` that were seen to arrive, as the model of arrivals reads them."""
        rows = self.cases.rows[~self.began_earlier].drop(columns=CASE)
        return replace(self.cases, rows=rows.assign(**{STATION: rows[STATION].cat.remove_unused_categories()}))

    def stays(self) -> np.ndarray:
        """Each case's, or the time until the export ended for one that was under way."""
        ends = np.maximum.reduceat(self.visits.departure, self.firsts)
        return np.where(self.is_under_way, self.log.until, np.minimum(ends, self.log.until)) - self.cases.arrival


def _is_rare(holds: np.ndarray, visits: Customers, telling: np.ndarray) -> np.ndarray:
    """For each visit, whether that hardly ever holds for the ``telling`` visits of its station."""
    station = visits.rows[STATION].cat.codes.to_numpy()
    return (np.bincount(station, holds & telling) < _RARELY * np.bincount(station, telling))[station]
