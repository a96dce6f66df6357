"""Reads Amazon Connect's contact records. A contact arrives when queued, and its service is the agent's talk time."""

import re

import numpy as np
import pandas as pd

from dgst.logs.formats.columns import cells, drop_repeats, first_filled, seconds, text
from dgst.logs.formats.layout import FormatLayout
from dgst.logs.options import Options, override
from dgst.logs.table import Table, concatenate, is_missing, key
from dgst.logs.values.durations import parse_durations, unit_in_name, unit_size

_ID = ("ContactId", "Contact.Id", "Id")
_AGENT = ("Agent.Username", "Username", "AgentInfo.Id", "Agent.Id", "Agent.ARN", "Agent name", "Agent")
_QUEUE = ("Queue.Name", "QueueInfo.Id", "Queue.Id", "Queue.ARN", "Queue")


def recognise(table: Table) -> bool:
    talk = _field(table, "AgentInteractionDuration")
    has_service = talk or (_field(table, "ConnectedToAgentTimestamp") and _field(table, "DisconnectTimestamp"))
    return bool(has_service and (_field(table, "EnqueueTimestamp") or _field(table, "InitiationTimestamp")))


def adapt(tables: list[Table]) -> tuple[Table, FormatLayout]:
    table = concatenate(tables)
    # A record is delivered again whenever it is updated.
    drop_repeats(table, "repeated contact", [cells(table, *_ID)], seconds(_cells(table, "LastUpdateTimestamp")))
    shows_queueing = bool(_field(table, "EnqueueTimestamp"))
    if shows_queueing:
        unqueued = is_missing(_cells(table, "EnqueueTimestamp"))
        table.drop(table.left_out, "contact that reached no queue or agent", unqueued & ~_was_answered(table))
    else:
        table.warn("With no EnqueueTimestamp, the wait and the abandoned contacts include the time in the menus.")
    answered = _was_answered(table)
    connected = _cells(table, "ConnectedToAgentTimestamp")
    initiated = _cells(table, "InitiationTimestamp")
    left_queue = first_filled(_cells(table, "DequeueTimestamp"), _cells(table, "DisconnectTimestamp").mask(answered))
    moved = ~answered & ~is_missing(_cells(table, "NextContactId"))
    queued = first_filled(_cells(table, "EnqueueTimestamp"), connected, initiated) if shows_queueing else initiated
    table.frame["queued"] = queued
    table.frame["wait_ended"] = first_filled(connected, left_queue)
    table.frame["unserved"] = ~answered & ~moved & ~is_missing(left_queue)
    _add_service_times(table, answered)
    _warn_of_outbound(table)
    if queue := _filled(table, _QUEUE):
        table.frame["queue"] = table.frame[queue]
    talk = _field(table, "AgentInteractionDuration")
    options = Options(
        arrival="queued",
        duration="talk_time",
        id=table.find(*_ID),
        server=_filled(table, _AGENT),
        abandoned={"unserved": True},
        categorical=["queue"] if queue else [],
        unit=unit_in_name(talk or "") or "s",
    )
    if not is_missing(table.frame["wait_ended"])[answered].all():
        options.start = "wait_ended"
    elif _field(table, "QueueDuration"):
        table.frame["queue_wait"] = pd.to_timedelta(_lengths(table, "QueueDuration"), unit="s")
        options.wait = "queue_wait"
    unusable = {
        "moved to another queue or a callback": moved,
        "answered, with no talk time": answered & _has_ended(table) & table.frame["talk_time"].isna().to_numpy(),
    }
    return table, FormatLayout(defaults=options, unusable=unusable, services=["handle_time", *filter(None, [talk])])


def _field(table: Table, name: str) -> str | None:
    """Return the column for a field, however it was flattened: Agent.Name, agent_name or "Name (ms)"."""
    ending = re.compile(rf"{key(name)}(ms|millis|seconds|utc)?$")
    return min((column for column in table.columns if ending.search(key(column))), key=len, default=None)


def _cells(table: Table, name: str) -> pd.Series:
    return cells(table, _field(table, name))


def _filled(table: Table, names: tuple[str, ...]) -> str | None:
    """Return the first of these columns that has a value. A null object leaves an empty column under its name."""
    return next((table.find(name) for name in names if not is_missing(cells(table, name)).all()), None)


def _lengths(table: Table, name: str) -> np.ndarray:
    size = unit_size(unit_in_name(_field(table, name) or "") or "s")
    return parse_durations(_cells(table, name), size, None, table.semicolons)[0]


def _was_answered(table: Table) -> np.ndarray:
    connected = ~is_missing(_cells(table, "ConnectedToAgentTimestamp"))
    return connected | (_lengths(table, "AgentInteractionDuration") > 0)


def _has_ended(table: Table) -> np.ndarray:
    return ~is_missing(_cells(table, "DisconnectTimestamp"))


def _add_service_times(table: Table, answered: np.ndarray) -> None:
    talk = _lengths(table, "AgentInteractionDuration")
    hold = np.nan_to_num(_lengths(table, "CustomerHoldDuration"))
    wrap_up = np.nan_to_num(_lengths(table, "AfterContactWorkDuration"))
    if (untimed := answered & np.isnan(talk) & _has_ended(table)).any():
        together = seconds(_cells(table, "DisconnectTimestamp")) - seconds(_cells(table, "ConnectedToAgentTimestamp"))
        talk = np.where(untimed, (together - hold).round(3), talk)
        table.note(f"The talk time of {untimed.sum():,} contacts is that from connection to disconnection.")
    talk = np.where(answered, talk, np.nan)
    table.frame["talk_time"] = pd.to_timedelta(talk, unit="s")
    table.frame["handle_time"] = pd.to_timedelta(talk + hold + wrap_up, unit="s")
    if hold.any() or wrap_up.any():
        table.note(
            "'talk_time' leaves out holds and after-contact work. To count them, as staffing should, add "
            f"{override('duration', 'handle_time')}"
        )


def _warn_of_outbound(table: Table) -> None:
    method = _field(table, "InitiationMethod")
    if outbound := text(table, method).eq("OUTBOUND").sum():
        others = override("where", f'`{method}` != "OUTBOUND"')
        table.warn(f"{outbound:,} outbound calls count as customers. To leave them out, add {others}")
