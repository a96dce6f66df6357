"""Reads runs and jobs of GitHub Actions: REST pages, ``gh run list --json``, or a CSV of either."""

import numpy as np

from dgst.logs.formats.columns import cells, drop_repeats, first_filled, latest, seconds, text
from dgst.logs.formats.layout import FormatLayout
from dgst.logs.options import Options
from dgst.logs.table import Table, concatenate, is_missing
from dgst.logs.values.numbers import parse_numbers
from dgst.utils.text import TEXT

_ID = ("id", "databaseId")
_ATTEMPT = ("run_attempt", "attempt")
_STARTED = ("run_started_at", "started_at")
_OWN_NAMES = ("run_started_at", "run_attempt", "workflow_name", "workflowDatabaseId")
_SHARED_NAMES = ("conclusion", "databaseId", "head_branch", "head_sha", "runner_name")
_WAITING = ["queued", "waiting", "pending", "requested"]
_UNFINISHED = [*_WAITING, "in_progress"]
_STATES = [*_UNFINISHED, "completed", "success", "failure", "cancelled", "skipped", "timed_out", "action_required"]
_SAMPLE = 100
_STATES_SHARE = 0.8  # below 1, since GitHub has rarer states too


def recognise(table: Table) -> bool:
    if not (table.find(*_STARTED, "created_at") and table.find("completed_at", "updated_at")):
        return False
    state = table.find("status", "conclusion")
    if state is None:
        return bool(table.find("run_started_at") or (table.find("workflow_name") and table.find(*_SHARED_NAMES)))
    if not table.find(*_OWN_NAMES, *_SHARED_NAMES):
        return False
    states = table.frame[state].head(_SAMPLE)
    return bool(states[~is_missing(states)].astype(TEXT).str.lower().isin(_STATES).mean() > _STATES_SHARE)


def adapt(tables: list[Table]) -> tuple[Table, FormatLayout]:
    table = concatenate(tables)
    ended = table.require(table.find("completed_at") or "updated_at", "departure")
    until = latest(table.frame[ended])
    # Pages overlap when runs begin during a download.
    identity = [cells(table, *_ID), cells(table, *_ATTEMPT)]
    drop_repeats(table, "repeated run or job", identity, seconds(table.frame[ended]))
    table.drop(table.left_out, "skipped run or job", text(table, "conclusion").str.lower().eq("skipped").to_numpy())
    layout = _jobs(table) if table.find("completed_at") else _runs(table)
    table.frame[ended] = table.frame[ended].mask(_are_unfinished(table))
    name = table.find("name") if table.find("completed_at") else table.find("workflow_name", "name")
    layout.defaults.departure = ended
    layout.defaults.id = table.find(*_ID)
    layout.defaults.categorical = [name] if name else []
    layout.until = until
    return table, layout


def _are_unfinished(table: Table) -> np.ndarray:
    if table.find("status"):
        return text(table, "status").str.lower().isin(_UNFINISHED).to_numpy()
    if table.find("conclusion"):
        return is_missing(cells(table, "conclusion"))
    if not table.find("completed_at"):
        table.warn("With no `status`, runs that are still going count as finished. Export that field too.")
    return np.zeros(len(table), bool)


def _are_reruns(table: Table) -> np.ndarray:
    return parse_numbers(cells(table, *_ATTEMPT), ".") > 1


def _runs(table: Table) -> FormatLayout:
    """Lay out runs. Each arrives when its latest attempt starts, since a re-run keeps the first's creation time."""
    started = table.find(*_STARTED)
    if started is None:
        table.warn("With no start time, a re-run's duration includes the pause before it. Export `startedAt` too.")
        options = Options(arrival=table.find("created_at"))
        return FormatLayout(defaults=options, unusable={"re-run with no start time": _are_reruns(table)})
    table.frame[started] = first_filled(table.frame[started], cells(table, "created_at"))
    table.note(f"A run lasts from {started!r} to its last update. Only its jobs show the wait for a runner.")
    return FormatLayout(defaults=Options(arrival=started))


def _jobs(table: Table) -> FormatLayout:
    created = table.find("created_at")
    started = table.find("started_at")
    if not (created and started):
        return FormatLayout(defaults=Options(arrival=created or started, server=table.find("runner_name")))
    # Re-running the failed jobs lists the others again, newly created but with their old times.
    copied = _are_reruns(table) & (seconds(table.frame[started]) < seconds(table.frame[created]))
    table.drop(table.left_out, "job copied from an earlier attempt", copied)
    options = Options(arrival=created, start=started)
    # GitHub fills in a start for jobs that no runner has taken.
    unstarted = text(table, "status").str.lower().isin(_WAITING).to_numpy()
    no_runner = is_missing(cells(table, "runner_name"))
    if not no_runner.all():
        unserved = no_runner & text(table, "conclusion").str.lower().eq("cancelled").to_numpy()
        unstarted = unstarted | unserved
        table.frame["unserved"] = unserved
        options.server = table.find("runner_name")
        options.abandoned = {"unserved": True} if unserved.any() else None
    table.frame[started] = table.frame[started].mask(unstarted)
    return FormatLayout(defaults=options)
