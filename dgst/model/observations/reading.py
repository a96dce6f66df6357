"""The arguments ``servers`` and ``observed`` of a log with no durations, checked against its arrivals."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import HOUR
from dgst.logs.customers import Customers
from dgst.logs.options import Options
from dgst.logs.read import read_tables
from dgst.logs.roles.columns import Columns
from dgst.logs.roles.judging import count_column
from dgst.logs.table import Table, concatenate, is_missing
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.timeline import moments_of
from dgst.model.observations.counts import HeadCounts
from dgst.model.observations.doors import without_drift
from dgst.model.observations.observed import Observed
from dgst.model.observations.records import Observations
from dgst.model.observations.waits import Waits

_SEVERAL_PLACES = 0.3  # the share of counts at the time of another
_FEWEST_COUNTS = 20
_MOMENTS_PER_ARRIVAL = 4  # at which exits are counted
_SHIFTS = sorted(np.arange(-14, 14.5, 0.5).tolist(), key=abs)  # hours between two time zones


@dataclass(frozen=True)
class Clues:
    """The servers or the counts that a user knows besides the log. Exactly one of the two is given."""

    servers: Any = None
    observed: Any = None

    @classmethod
    def given(cls, log: Customers, servers: Any, observed: Any) -> "Clues | None":
        if servers is None and observed is None:
            return None
        if log.has_durations:
            raise InputError(
                "`servers` and `observed` are for a log with no durations. To hide a log's own, read it with "
                "duration=none."
            )
        if log.interval is not None and observed is None:
            raise InputError("`servers` needs each customer's wait, and this log has counts. Give `observed` instead.")
        if servers is not None and observed is not None:
            raise InputError("Give `servers` to learn from waits, or `observed` to learn from counts, but not both.")
        return cls(servers, observed)

    def about(self, log: Customers, whole: Customers | None = None) -> Observed:
        """Return the observations for the time of ``log``, which may be a part of the ``whole`` log."""
        if self.observed is None:
            waits = Waits(log, self.servers)
            if whole is None or whole.arrival[0] == log.arrival[0]:
                waits.check()
            return waits
        whole = whole or log
        if not isinstance(self.observed, str | os.PathLike | pd.DataFrame | dict):
            raise InputError(f"`observed` must be a table or a file; found {self.observed!r:.60}.")
        table = concatenate(read_tables(self.observed, Options()))
        is_exits = table.find("exit") is not None and table.find("present") is None
        times, present, remark = _from_exits(table, whole) if is_exits else (*_from_counts(table, whole), "")
        inside = (times >= log.arrival[0]) & (times <= log.arrival[-1] + _slack(log))
        if inside.sum() < _FEWEST_COUNTS:
            raise InputError(
                f"`observed` has {inside.sum():,} counts from {log.span_text}, and needs at least {_FEWEST_COUNTS}."
            )
        counts = Observations("head counts", present[inside], np.zeros(inside.sum(), int), times[inside])
        return HeadCounts(log, counts, "exit times" if is_exits else "head counts", remark)


def _slack(log: Customers) -> float:
    """Return how much later than its time says a customer may have come."""
    return log.interval or log.arrival_tick


def _refuse(table: Table, rows: np.ndarray, problem: str, mend: str) -> None:
    if len(rows):
        places = ", ".join(table.place(int(row)) for row in rows[:3])
        raise InputError(
            f"In `observed`, {problem}: {places}{f' and {len(rows) - 3:,} more' * (len(rows) > 3)}. {mend}"
        )


def _times(table: Table, name: str, rows: np.ndarray, log: Customers) -> tuple[np.ndarray, np.ndarray]:
    """Return ``rows`` in order of time, and their times."""
    times = moments_of(name, table.frame[table.require(name, "observed")].iloc[rows], log.clock)
    rows, times = rows[np.argsort(times, kind="stable")], np.sort(times)
    if not len(times) or times[-1] < log.arrival[0] or times[0] > log.arrival[-1]:
        _refuse(table, rows, "the times are on another clock", f"The log runs from {log.span_text}.")
        raise InputError("`observed` has no rows with a value.")
    return rows, times


def _from_exits(table: Table, log: Customers) -> tuple[np.ndarray, np.ndarray, str]:
    """Return a grid of times, the number present at each, and a remark if the counter seems to miss some."""
    rows, exits = _times(
        table, "exit", np.flatnonzero(~is_missing(table.frame[table.require("exit", "observed")])), log
    )
    is_early = exits < log.arrival[0]
    mend = "The log must hold every arrival since the system was empty, on the same clock."
    _refuse(table, rows[is_early], "an exit comes before any arrival that it could belong to", mend)
    times = np.linspace(log.arrival[0], min(exits[-1], log.arrival[-1]), _MOMENTS_PER_ARRIVAL * len(log))
    present, missed = without_drift(
        *(np.diff(np.searchsorted(each, times, "right"), prepend=0) for each in (log.arrival, exits))
    )
    if not missed:
        return times, present, ""
    which, others = ("exits", "entries") if missed > 0 else ("entries", "exits")
    remark = (
        f"The counter seems to miss some: about {abs(missed):,.0f} more {which} than {others}, or "
        f"{abs(missed) / len(log):.1%} of all. So the mean stay comes from how soon exits follow entries."
    )
    return times, present, remark


def _from_counts(table: Table, log: Customers) -> tuple[np.ndarray, np.ndarray]:
    columns = Columns(table, {}, Options())
    moments = columns.holding("moment", "date")
    time = table.find("time") or (moments[0] if len(moments) == 1 else None)
    counted = table.find("present") or count_column(table, [name for name in columns.holding("number") if name != time])
    if time is None or counted is None:
        listed = ", ".join(map(repr, table.columns[:20]))
        raise InputError(f"`observed` needs the columns `time` and `present`, or `exit`; found {listed}.")
    column = table.frame[table.require(counted, "observed")]
    rows, times = _times(table, time, np.flatnonzero(~is_missing(column)), log)
    if np.mean(np.diff(times) == 0) > _SEVERAL_PLACES and columns.holding("text"):
        raise InputError(
            f"`observed` has several counts for each time. Keep those of one {columns.holding('text')[0]!r}."
        )
    present = parse_numbers(column)[rows]
    _refuse(table, rows[~(present >= 0)], "`present` is no count", "Leave it empty where nobody counted.")
    is_inside = (times >= log.arrival[0]) & (times <= log.arrival[-1] + _slack(log))
    rows, times, present = rows[is_inside], times[is_inside], present[is_inside]
    if len(rows):
        is_impossible = _more_than_came(times, present, log)
        shift = next(
            (hours for hours in _SHIFTS if is_impossible.any() and _fits(times + hours * HOUR, present, log)), 0
        )
        mend = "Check that the log has every arrival, and that both are on one clock."
        if shift and log.clock.seconds:
            mend = f"The counts seem to be on another clock: they would fit if they were {shift:+g} h later."
        _refuse(table, rows[is_impossible], "more are present than have come", mend)
    return times, present


def _more_than_came(times: np.ndarray, present: np.ndarray, log: Customers) -> np.ndarray:
    """Mark each count that rose by more than the arrivals since the last. One in the same tick may go either way.

    The first count may include some who came before the log began.
    """
    earliest = np.searchsorted(log.arrival, times[:-1] - _slack(log), "right")
    come = np.searchsorted(log.arrival, times[1:] + _slack(log)) - earliest
    return np.append(False, np.diff(present) > come)


def _fits(times: np.ndarray, present: np.ndarray, log: Customers) -> bool:
    is_inside = (times >= log.arrival[0]) & (times <= log.arrival[-1])
    return is_inside.sum() > len(times) / 2 and not _more_than_came(times[is_inside], present[is_inside], log).any()
