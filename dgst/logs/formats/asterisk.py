"""Reads Asterisk's queue_log, which has a row for each event. A customer is one visit of a call to a queue."""

import numpy as np
import pandas as pd

from dgst.logs.formats.columns import cells, latest, seconds, text
from dgst.logs.formats.layout import FormatLayout
from dgst.logs.options import Options, override
from dgst.logs.table import Table, concatenate, is_missing
from dgst.utils.text import TEXT

_TIME = ("time", "timestamp", "time_id", "datetime", "created", "calldate", "date", "event_time")
_CALL = ("callid", "uniqueid")
_QUEUE = ("queuename", "queue", "qname")
_EVENT = ("event", "verb")
_ENTER, _CONNECT, _END = range(3)
_SERVED = ["COMPLETEAGENT", "COMPLETECALLER", "TRANSFER", "BLINDTRANSFER", "ATTENDEDTRANSFER"]
_SENT_ON = ["EXITWITHTIMEOUT", "EXITWITHKEY", "EXITEMPTY", "SYSCOMPAT"]
_UNSERVED = ["ABANDON", *_SENT_ON]
_STAGES = {"ENTERQUEUE": _ENTER, "CONNECT": _CONNECT} | dict.fromkeys(_SERVED + _UNSERVED, _END)
_SAMPLE = 20_000


def recognise(table: Table) -> bool:
    event = table.find(*_EVENT)
    if not (event and table.find(*_TIME) and table.find(*_CALL)):
        return False
    events = table.frame[event].head(_SAMPLE).astype(TEXT).str.strip().str.upper()
    # A rotated file may have no call in it, but then it has the column `queuename`.
    return bool(events.eq("ENTERQUEUE").any() or (table.find("queuename") and events.str.isalpha().all()))


def adapt(tables: list[Table]) -> tuple[Table, FormatLayout]:
    table = concatenate(tables)
    until = latest(cells(table, *_TIME))
    if len(tables) > 1:
        _drop_overlap(table)
    times = cells(table, *_TIME)
    agents = text(table, "agent", "member", "membername")
    events = pd.DataFrame(
        {
            "call": text(table, *_CALL),
            "queue": text(table, *_QUEUE),
            "name": text(table, *_EVENT).str.upper(),
            "second": seconds(times),
        }
    )
    events["stage"] = events["name"].map(_STAGES)
    restarted = events["second"][events["name"] == "QUEUESTART"].max()
    visits = _visits(events)
    _count_unused(table, events, visits)

    def at(column: pd.Series, stage: int) -> pd.Series:
        return column.reindex(visits[stage]).reset_index(drop=True)

    outcome = at(events["name"], _END)
    calls = pd.DataFrame(
        {
            "callid": at(events["call"], _ENTER),
            "queue": at(events["queue"], _ENTER),
            "agent": at(agents, _CONNECT),
            "entered": at(times, _ENTER),
            "connected": at(times, _CONNECT),
            "ended": at(times, _END),
            "outcome": outcome,
            "unserved": outcome.isin(_UNSERVED) & (visits[_CONNECT] < 0),
        }
    )
    entries = np.isin(np.arange(len(table)), visits[_ENTER])
    table.keep(entries)
    table.frame = calls
    table.absent = {}
    _describe(table)
    options = Options(
        arrival="entered",
        start="connected",
        departure="ended",
        id="callid",
        server=None if is_missing(calls["agent"]).all() else "agent",
        abandoned={"unserved": True},
        categorical=[] if is_missing(calls["queue"]).all() else ["queue"],
    )
    cut_off = outcome.isna() & (at(events["second"], _ENTER) < restarted)
    return table, FormatLayout(defaults=options, unusable={"cut off by a restart": cut_off.to_numpy()}, until=until)


def _drop_overlap(table: Table) -> None:
    first_file = pd.Series(table.files).groupby([text(table, *names) for names in (_TIME, _CALL, _QUEUE, _EVENT)])
    table.drop(table.left_out, "event that is in another file too", table.files != first_file.transform("min").values)


def _visits(events: pd.DataFrame) -> pd.DataFrame:
    """Return for each visit, in the order of the file, the row of its first event of each stage, or -1 for none."""
    steps = events[events["stage"].notna()].copy()
    steps["pair"] = steps.groupby(["call", "queue"], sort=False).ngroup()
    steps["enters"] = steps["stage"] == _ENTER
    # Within a second the stages give the order, unless the call leaves a queue and enters it again.
    moves = steps["second"].diff()
    written = -steps.index if (moves < 0).sum() > (moves > 0).sum() else steps.index
    returns = steps.groupby("pair")["enters"].transform("sum") > 1
    steps["tie"] = np.where(returns, written, steps["stage"])
    steps = steps.sort_values(["pair", "second", "tie"])
    steps["visit"] = steps["enters"].cumsum()
    steps = steps[steps.groupby("pair")["enters"].cumsum() > 0].drop_duplicates(["visit", "stage"])
    rows = steps.reset_index().pivot(index="visit", columns="stage", values="index")
    rows = rows.reindex(columns=[_ENTER, _CONNECT, _END]).fillna(-1).astype(int)
    return rows.sort_values(_ENTER).reset_index(drop=True)


def _count_unused(table: Table, events: pd.DataFrame, visits: pd.DataFrame) -> None:
    unused = ~events.index.isin(visits.to_numpy().ravel())
    calls = events[["call", "queue"]]
    has_entered = (events["stage"] == _ENTER).groupby([calls["call"], calls["queue"]]).transform("any")
    early = (events["stage"].notna() & ~has_entered).to_numpy()
    first_of_early = events.index.isin(calls[early].drop_duplicates().index)
    table.count(table.set_aside, "entered the queue before the log begins", first_of_early)
    table.count(table.left_out, "other event", unused & ~first_of_early)


def _describe(table: Table) -> None:
    calls = table.frame
    table.note("Each ENTERQUEUE is a customer, who waits until CONNECT and is served until the call ends or moves on.")
    if sent_on := calls["outcome"].isin(_SENT_ON).sum():
        only_hang_ups = override("where", f"outcome not in {_SENT_ON}".replace("'", '"'))
        table.warn(
            f"{sent_on:,} calls left a queue by a key, a timeout or a lack of agents, and count as abandoned. "
            f"To leave them out, add {only_hang_ups}"
        )
