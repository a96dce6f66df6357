"""Decides whether old open rows are departures that were never recorded, or customers who truly stay."""

from dataclasses import replace

import numpy as np

from dgst.logs.customers import AGE, LOST, MADE_UP, Customers
from dgst.logs.options import override
from dgst.logs.table import Table

_OLD = 0.99  # an open row is old if it has outlasted this share of the finished stays
_OLD_SPAN = 0.1  # or most of them, and this share of the whole log
_IMPLAUSIBLE = 1.5  # times the longest finished stay
_ROOM = 4  # stays show a limit only if the log had room for some this many times as long
_FEWEST_FINISHED = 30  # the longest of fewer says little about a limit
_MOST_LOST = 0.2  # of those who came early enough to tell; more are a way of the system, and no fault of its records
_STATED_OPEN = ("github", "stackexchange")  # formats whose open rows are known to be open


def mark_lost(log: Customers, table: Table, open_rows: str | None) -> Customers:
    """Return ``log`` with the column ``LOST`` if any departure was lost, and with a note if it has old open rows."""
    unfinished = log.rows["duration"].isna().to_numpy()
    if AGE in log.rows:  # the log itself says when these were last seen
        unfinished = unfinished & log.rows[AGE].isna().to_numpy()
    has_times = log.has_durations and log.reading.roles.get("arrival") != MADE_UP
    if not has_times or not unfinished.any() or log.is_open.all():
        return log
    stays = (log.departure - log.arrival)[~log.is_open]
    ages = log.until - log.arrival
    median, rare = np.quantile(stays, [0.5, _OLD], method="higher")
    old = unfinished & (ages > np.clip(_OLD_SPAN * ages[0], median, rare))
    if not old.any():
        return log
    longest = float(stays.max())
    could_tell = ages > _IMPLAUSIBLE * longest
    implausible = unfinished & could_tell
    reason_to_stay = _reason_to_stay(log, stays, implausible, could_tell)
    if open_rows == "staying" or (reason_to_stay and open_rows != "lost"):
        reason = "`open_rows` says so" if open_rows == "staying" else reason_to_stay
        table.note(
            f"Old open rows ({old.sum():,}, the oldest {log.clock.length(ages[old].max())}) were taken as customers "
            f"who are still there, since {reason}. If their departures were lost, add {override('open_rows', 'lost')}"
        )
    else:
        lost = old if reason_to_stay else implausible
        reason = f"no finished stay exceeds {log.clock.length(longest)}"
        say = table.warn
        if open_rows == "lost":
            reason = "`open_rows` says so"
            say = table.note
        say(
            f"Old open rows ({lost.sum():,}, the youngest {log.clock.length(ages[lost].min())}) were taken as lost "
            f"departures, since {reason}. They count as arrivals, and not as present. If they are still there, add "
            f"{override('open_rows', 'staying')}"
        )
        abandoned = None if log.abandoned is None else log.abandoned.assign(**{LOST: False})
        durations = log.rows["duration"].to_numpy(float, copy=True)
        stand_ins = np.random.default_rng(0).choice(log.duration[~log.is_open], lost.sum())
        durations[lost] = np.minimum(stand_ins, np.where(np.isfinite(log.start), log.limit, ages)[lost])
        log = replace(log, rows=log.rows.assign(duration=durations, **{LOST: lost | log.is_lost}), abandoned=abandoned)
    log.reading.notes = list(dict.fromkeys([*log.reading.notes, *table.notes]))
    return log


def _reason_to_stay(log: Customers, stays: np.ndarray, implausible: np.ndarray, could_tell: np.ndarray) -> str:
    """Return why the old open rows need not be lost records, or "" if they must be."""
    longest = log.clock.length(stays.max())
    if log.reading.format in _STATED_OPEN:
        return "this format records every departure"
    if not implausible.any() or log.until - log.arrival[0] < _ROOM * stays.max():
        return f"finished stays last up to {longest} and show no limit"
    if len(stays) < _FEWEST_FINISHED or not stays.any():
        return "too few stays have finished to show a limit"
    if (share := implausible.sum() / could_tell.sum()) > _MOST_LOST:
        return f"{share:.0%} of the earlier customers are open, which is too many for lost records"
    return ""
