"""The real waits and losses of each half hour: what a replay is fitted to, and held against."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgst.logs.clock import HOUR, MINUTE
from dgst.logs.customers import Customers
from dgst.logs.values.durations import length_of
from dgst.model.system.logged import reported_service
from dgst.model.system.roster import SLOT

_SERVICES = 5  # of mean length, that a period lasts at least
_USUAL_WITHIN = 20.0  # seconds, the call centres' convention
_SHORT_SERVICE = 20 * MINUTE
_ROUND_LENGTHS = np.concatenate(
    [np.outer([1, MINUTE], [1, 2, 5, 10, 20, 30]).ravel(), HOUR * np.array([1, 2, 4, 8, 24])]
)


@dataclass(frozen=True)
class Periods:
    """One group's service in each period. Each array but the first has an entry for each, or NaN if unknown.

    Args:
        period: The period of each of ``log.everyone()``, or -1 for one whose outcome is not known.
        starts, lengths, customers: Its time, and the number whose outcome is known.
        within: The wait that ``level`` is the share served within.
        wait: The mean among the served.
    """

    period: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray
    customers: np.ndarray
    within: float
    level: np.ndarray
    abandoned: np.ndarray
    wait: np.ndarray

    @classmethod
    def of(cls, log: Customers, within: float) -> "Periods":
        """Measure a log's periods. An interval report has its own, and may have its own ``within``."""
        everyone, gave_up = log.everyone()
        if log.service is not None:
            return cls._reported(log, everyone, gave_up, within)
        length = _SERVICES * float(np.nanmean(log.duration))
        length = SLOT * np.ceil(length / SLOT) if log.clock.dated else 4 * length
        waits = everyone.start - everyone.arrival
        is_known = np.isfinite(waits) & everyone.rows["wait"].notna().to_numpy()
        period = np.full(len(everyone), -1)
        numbers, period[is_known] = np.unique(everyone.arrival[is_known] // length, return_inverse=True)
        counts = np.bincount(period[is_known])
        periods = cls(period, numbers * length, np.full(len(counts), length), counts, within, *np.empty((3, 0)))
        level, abandoned, wait = periods.measures(waits[None], gave_up[None])
        return replace(periods, level=level, abandoned=abandoned, wait=wait)

    @classmethod
    def _reported(cls, log: Customers, everyone: Customers, gave_up: np.ndarray, within: float) -> "Periods":
        table = reported_service(log)
        period = np.searchsorted(table.index, everyone.arrival, "right") - 1
        used, period = np.unique(period, return_inverse=True)
        table = table.iloc[used]
        counts = np.bincount(period)
        abandoned = np.bincount(period, gave_up) / counts if log.abandoned is not None else np.full(len(counts), np.nan)
        lengths, level, wait = (table[name].to_numpy() for name in ("length", "level", "wait"))
        within = within if log.within is None else log.within
        return cls(period, table.index.to_numpy(), lengths, counts, within, level, abandoned, wait)

    def measures(self, wait: np.ndarray, abandoned: np.ndarray) -> np.ndarray:
        """Return each period's level, abandonment and wait, averaged over arrays of shape (paths, customers)."""
        is_known = self.period >= 0
        wait, served = wait[:, is_known], ~abandoned[:, is_known]
        in_time, answered, waited = (
            np.bincount(self.period[is_known], values.mean(0))
            for values in (served & (wait <= self.within), served, served * wait)
        )
        return np.array([in_time / self.customers, 1 - answered / self.customers, waited / np.maximum(answered, 1e-9)])


def usual_within(mean_service: float, seconds: bool) -> float:
    """Return the wait that counts as short: 20 s where services take minutes, and else about a tenth of one."""
    if not seconds or mean_service < 10:
        return mean_service / 10
    if mean_service <= _SHORT_SERVICE:
        return _USUAL_WITHIN
    return float(min(_ROUND_LENGTHS, key=lambda length: abs(np.log(length / (mean_service / 10)))))


def within_of(within: Any, mean_service: float, seconds: bool) -> float:
    """Return the argument ``within`` in the log's unit."""
    if within is None:
        return usual_within(mean_service, seconds)
    is_zero = re.fullmatch(r"0[0.:]* ?[a-z]*", str(within))
    return 0.0 if is_zero else length_of("within", within, seconds)
