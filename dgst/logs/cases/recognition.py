"""Recognises tables in which several rows make one customer, and finds the columns of their times."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.options import COVARIATE_ROLES, NO_DURATION, OFF, Options, override
from dgst.logs.roles.content import content, head_of, sample_rows
from dgst.logs.roles.guessing import assign
from dgst.logs.roles.names import meaning
from dgst.logs.table import Table, is_missing, key, words

XES_CASE = "case:concept:name"
XES_TIME = "time:timestamp"
XES_ACTIVITY = "concept:name"
_CASE_WORDS = set(
    "case trace ticket incident issue request order claim application instance job call encounter episode visit "
    "fall vorgang".split()
)
_PERSON_WORDS = set("customer client patient user session".split())
_ID_ENDINGS = {"id", "key", "number", "no", "nr", "num", "ref", "reference", "uuid"}
_ACTIVITY_WORDS = set("activity event action task step stage transition aktivität activité actividad".split())
_STATUS_WORDS = set("status state statut état estado zustand".split())
_UPDATE_WORDS = set("updated update modified changed change edited".split())
_REPEATED = 0.02  # of the rows; exports repeat a few by accident
_MOST = 0.9
_MOST_CODES = 100  # of activities that are numbered


@dataclass
class Cases:
    """The columns of a table in which several rows make one customer.

    Args:
        column: Rows with the same value in it are one customer.
        roles: The times of a row. Without an ending, ``arrival`` is when the row's event happened.
        updated: In a ticket whose every row repeats its arrival, the column of when the row was written.
        status, activity: The columns of where a row leaves its case, and of what was done.
    """

    column: str
    roles: dict[str, str]
    updated: str | None
    status: str | None
    activity: str | None

    @property
    def has_ending(self) -> bool:
        return bool({"departure", "duration"} & set(self.roles))


def named_cases(table: Table, options: Options) -> Cases:
    return _describe(table, table.require(options.case or "", "case"), options)


def recognised_cases(table: Table, options: Options) -> Cases | None:
    """Recognise an event log or a ticket's history. If an id repeats in another kind of log, only note that."""
    ids = sorted(filter(_may_be_case, table.columns), key=lambda name: not _names_case(name))
    if not ids or (options.duration or "").lower() == NO_DURATION:
        return None
    if table.find(XES_CASE) and table.find(XES_TIME) and not options.departure and not options.duration:
        cases = _describe(table, table.require(XES_CASE, "case"), options)
        if not cases.has_ending or ".xes" in table.source.lower():
            return cases
    head = head_of(table)
    column = next((name for name in ids if _repeats(head.frame[name])), None)
    has_ids_of_its_own = any(_names_case(name) and not _repeats(head.frame[name]) for name in ids)
    if column is None or (not _names_case(column) and (has_ids_of_its_own or not _activity(head))):
        return None
    try:
        cases = _describe(head, column, options)
    except InputError as error:
        if not _names_case(column) or not _activity(head):
            return None
        raise InputError(f"{error}\n{_offer(column)}") from error
    is_one_arrival = _varying_share(head, column, cases.roles["arrival"]) < 1 - _MOST
    changes = [name for name in (cases.updated, cases.status, cases.activity) if name]
    is_history = any(_varying_share(head, column, name) > 0.5 for name in changes)
    if not cases.has_ending and is_history and (cases.updated or not is_one_arrival):
        if not _names_case(column):
            raise InputError(
                f"{table.source} looks like an event log, in which {column!r} repeats. Add one of:\n  "
                f"{override('case', column)}  (if its rows are one customer)\n  {override('case', OFF)}  (if each is)"
            )
        return _describe(table, column, options)
    if not _names_case(column):
        return None
    has_end_per_row = "departure" in cases.roles and _varying_share(head, column, cases.roles["departure"]) > 0.5
    if is_one_arrival and is_history and (cases.updated or (cases.status and not has_end_per_row)):
        return _describe(table, column, options)
    say = table.warn if is_one_arrival or not cases.has_ending else table.note
    say(f"Each row was read as one customer. {_offer(column)}")
    return None


def case_column(table: Table) -> str | None:
    """Return the likeliest column of case ids among those whose values repeat."""
    ids = sorted(filter(_may_be_case, table.columns), key=lambda name: not _names_case(name))
    head = head_of(table)
    return table.find(XES_CASE) or next((name for name in ids if _repeats(head.frame[name])), None)


def _offer(column: str) -> str:
    return f"The id {column!r} repeats; to join the rows of each into one customer, add {override('case', column)}"


def _names_case(name: str) -> bool:
    """Whether a column's name is that of a case id, as "Case ID", "ticketnumber" and a bare "number" are."""
    parts = words(name)
    if key(name) in {key(XES_CASE), "id", "key", "number"}:
        return True
    is_joined = any(key(name) == word + ending for word in _CASE_WORDS for ending in ("", *_ID_ENDINGS))
    return is_joined or (len(parts) > 2 and parts[-2] in _CASE_WORDS and parts[-1] in _ID_ENDINGS)


def _may_be_case(name: str) -> bool:
    parts = words(name)
    is_id = bool(parts) and parts[-1] in _ID_ENDINGS and not set(parts) & (_ACTIVITY_WORDS | _STATUS_WORDS)
    return _names_case(name) or is_id or key(name) in _PERSON_WORDS


def _repeats(column: pd.Series) -> bool:
    """Whether values recur as ids do. A few values that fill the whole column are kinds, such as those of "Issue"."""
    values = column[~is_missing(column)]
    distinct = values.nunique()
    is_id_like = values.head(100).astype(str).str.contains(r"\d").any() or distinct > np.sqrt(len(values))
    return bool(is_id_like and 1 < distinct < (1 - _REPEATED) * len(values))


def _varying_share(table: Table, case: str, name: str) -> float:
    """Return the share of the cases with several rows in which the column ``name`` has several values."""
    groups = table.frame[name].mask(is_missing(table.frame[name])).groupby(table.frame[case])
    several = groups.size() > 1
    return float((groups.nunique()[several] > 1).mean()) if several.any() else 0.0


def _describe(table: Table, column: str, options: Options) -> Cases:
    sample = sample_rows(table.frame)
    holds = {name: content(table.frame[name], sample[name]) for name in table.columns if name != column}
    timed = [name for name, kind in holds.items() if kind in ("moment", "date", "clock")]
    head = head_of(table)
    varying = [name for name in timed if _varying_share(head, column, name) > 0.5]
    roles = _event_time(table, timed, varying, holds, options) or _row_times(table, column, options)
    free = [name for name in varying if name not in roles.values() and holds[name] != "clock"]
    updated = None
    if roles["arrival"] not in varying and free:
        named = [name for name in free if set(words(name)) & _UPDATE_WORDS]
        updated = next(iter(named or [name for name in free if meaning(name) != "decoy"]), None)
    statuses = [name for name in holds if set(words(name)) & _STATUS_WORDS and holds[name] in ("text", "number")]
    # In a table of changes, the new status is the one that counts.
    statuses = [name for name in statuses if not set(words(name)) & {"old", "from", "previous", "prev"}]
    changing = [name for name in statuses if _varying_share(head, column, name) > 0]
    bare_names = [name for name in statuses if set(words(name)) <= _STATUS_WORDS | _CASE_WORDS]
    status = next(iter([name for name in changing if name in bare_names] or changing or bare_names), None)
    return Cases(column, roles, updated, status, _activity(head))


def _event_time(
    table: Table, timed: list[str], varying: list[str], holds: dict[str, str], options: Options
) -> dict[str, str]:
    """Return the time roles of rows with one time, whatever it is called; none if they may have a start and an end."""
    lengths = [name for name, kind in holds.items() if kind in ("number", "length") and meaning(name) == "duration"]
    if options.arrival or options.departure or options.duration:
        return {}
    if stamp := table.find(XES_TIME):
        starts = [name for name in varying if meaning(name) == "start"]
        return {"arrival": starts[0], "departure": stamp} if starts else {"arrival": stamp}
    if lengths or any(kind == "empty" and meaning(name) == "departure" for name, kind in holds.items()):
        return {}
    timed = [name for name in timed if meaning(name) != "decoy" or set(words(name)) & _UPDATE_WORDS]
    if len(timed) == 1:
        return {"arrival": timed[0]} | ({"date": table.require(options.date, "date")} if options.date else {})
    by_kind = {holds[name]: name for name in timed}
    if len(timed) == 2 and by_kind.keys() == {"date", "clock"}:
        return {"arrival": by_kind["clock"], "date": by_kind["date"]}
    return {}


def _row_times(table: Table, column: str, options: Options) -> dict[str, str]:
    """Return the times that the table would have if each row were one customer."""
    guessed = table.copy()
    roles = assign(guessed, replace(options, id=column), known=False, new_customers=True)
    times = {role: name for role, name in roles.items() if role not in ("id", "group", "server", *COVARIATE_ROLES)}
    for name in set(times.values()) - set(table.columns):
        table.frame[name] = guessed.frame[name]
    return times


def _activity(table: Table) -> str | None:
    if name := table.find(XES_ACTIVITY):
        return name
    names = [name for name in table.columns if set(words(name)) & (_ACTIVITY_WORDS | _STATUS_WORDS)]
    names.sort(key=lambda name: not set(words(name)) & _ACTIVITY_WORDS)
    labels = [name for name in names if table.frame[name].duplicated().any()]
    holds = {name: content(table.frame[name], sample_rows(table.frame[name])) for name in labels}
    coded = [name for name in labels if holds[name] == "number" and set(words(name)) & _ACTIVITY_WORDS]
    coded = [name for name in coded if table.frame[name].nunique() <= min(_MOST_CODES, len(table) / 4)]
    return next(iter([name for name in labels if holds[name] == "text"] or coded), None)
