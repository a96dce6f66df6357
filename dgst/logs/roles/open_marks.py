"""Finds rows that have an end or a duration, but that another column marks as not finished.

A *status* such as "running" says that the customer is still there when observation ends. A *flag* of survival data says
that the duration is *censored*: the customer was last seen at that age, whenever that was.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import MINUTE
from dgst.logs.customers import MADE_UP
from dgst.logs.formats.columns import times_in
from dgst.logs.options import Options, list_override, override
from dgst.logs.roles.columns import Columns
from dgst.logs.roles.content import content, sample_rows
from dgst.logs.roles.names import meaning
from dgst.logs.roles.offers import could_be_length
from dgst.logs.rows.where import Where, names_a_column
from dgst.logs.table import Table, as_text, is_missing, key, words
from dgst.logs.values.durations import UNITS, unit_in_name

NO_MARKS = "none"  # as `still_open`, it asks that no status or flag be heeded

_UNFINISHED = set(
    "running pending inprogress queued ongoing open reopened processing executing onhold todo unresolved notstarted "
    "workinprogress wip inqueue enqueued underway inreview suspended paused stillopen offen inbearbeitung läuft "
    "encours enattente ouvert abierto pendiente encurso enproceso aberto pendente emandamento".split()
)
_UNFINISHED_PREFIXES = ("pending", "waitingfor", "waitingon", "awaiting", "inprogress", "onhold")
# These also describe a member or a patient, so they count only in a column that has a word of `_FINISHED` too.
_PERHAPS_UNFINISHED = set(
    "active new assigned waiting started scheduled submitted hold backlog blocked problem firing alerting triggered "
    "acknowledged investigating".split()
)
_FINISHED = set(
    "closed resolved done completed complete finished solved success succeeded successful failed failure fixed ended "
    "recovered cleared geschlossen erledigt abgeschlossen fermé terminé résolu cerrado resuelto fechado".split()
)
_STATUS_WORDS = {"status", "state", "phase", "statut", "état", "estado", "zustand"}
_SUBJECTS = set(
    "job task run ticket issue incident case request order call build pipeline workflow execution process session "
    "query work service sr current final latest name category fields".split()
)

_CENSORED = {"censored", "iscensored", "rightcensored", "cnsr", "isopen", "stillopen", "ongoing", "isrunning"}
_OBSERVED = {"event", "observed", "eventobserved", "isobserved", "eventoccurred", "eventflag", "uncensored"}
# These are taken for flags only in a table with no arrivals.
_OBSERVED_IN_STUDIES = set("e d delta death dead died deathevent fustat failure churn churned relapse".split())
_EITHER_WAY = {"cens", "censor", "censoring"}  # published data sets use 1 for either
_STUDY_TIMES = set("t time futime survtime stime survival followup tenure lifetime aval week month months".split())
_YES = {"1", "true", "t", "yes", "y"}
_NO = {"0", "false", "f", "no", "n"}
_CENSORED_WORDS = {"censored", "alive", "living"}
_ROUNDED_SHARE = 0.02  # by which a length such as 2d 3h may fall short
_AGREEING_SHARE = 0.9
_MOST_CODES = 3  # a censored one, and up to two ways to end


@dataclass
class OpenMarks:
    """Masks of the rows that a status shows to be still ``present``, and that a flag shows to be ``censored``."""

    present: np.ndarray
    censored: np.ndarray


def placeholders(options: Options) -> list[str]:
    """Return the entries of `still_open` that are values, not conditions."""
    return [entry for entry in options.still_open or [] if not _is_condition(entry)]


def take_durations_alone(columns: Columns) -> bool:
    """Give roles to survival data that has no arrivals. Return whether the table is such."""
    roles = columns.roles
    table = columns.table
    numbers = columns.holding("number")
    has_times = columns.holding("moment", "date", "clock") or any(
        meaning(name) in ("arrival", "gap", "start", "departure") for name in numbers if could_be_length(columns, name)
    )
    if has_times or "departure" in roles:
        return False
    flags = [name for name in columns.free() if _may_be_flag(name) and len(_labels(table.frame[name])) <= _MOST_CODES]
    if not flags and not any(map(_is_condition, columns.options.still_open or [])):
        return False
    lengths = [name for name in columns.holding("number", "length") if name not in flags]
    named = [name for name in lengths if meaning(name) == "duration"]
    if ("duration" in roles or named) and any(key(name) in ("t", "time", "timestamp") for name in lengths):
        return False  # that one is the arrival
    if "duration" not in roles:
        possible = [name for name in lengths if could_be_length(columns, name)]
        likely = named or [name for name in possible if _is_study_time(name)] or possible
        if not likely:
            return False
        if len(likely) > 1:
            choices = "".join(f"\n  {override('duration', name)}" for name in likely[:20])
            raise InputError(f"Cannot tell which column of {table.source} is the `duration`. Add one of:{choices}")
        roles["duration"] = likely[0]
    has_unit = unit_in_name(roles["duration"]) or columns.holds[roles["duration"]] == "length"
    table.frame[MADE_UP] = np.zeros(len(table), "timedelta64[s]" if has_unit else float)
    roles["arrival"] = MADE_UP
    table.warn(
        "No column gives the arrivals, so they were made up to give each open row its age. Only the durations mean "
        f"anything, as for `dgst distributions`. If there is such a column, name it: {override('arrival', 'COLUMN')}"
    )
    return True


def survival_offers(columns: Columns) -> list[str]:
    """Offer the flags that could make survival data of a table of plain numbers with no arrivals."""
    if columns.holding("moment", "date", "clock") or not any(map(_is_study_time, columns.holding("number"))):
        return []
    flags = [name for name in columns.free() if set(_labels(columns.sample[name]).values()) == {"0", "1"}]
    return [f"{_condition(name, 0)}  (for durations alone, censored where that holds)" for name in flags[:5]]


def find_open_marks(
    table: Table, roles: dict[str, str], options: Options, where: Where, ended: np.ndarray
) -> OpenMarks:
    """Heed the conditions in `still_open`, or else the table's statuses and flags.

    Args:
        ended: The rows that would otherwise count as finished.
    """
    marks = OpenMarks(np.zeros(len(table), bool), np.zeros(len(table), bool))
    entries = options.still_open or []
    if conditions := list(filter(_is_condition, entries)):
        for condition in conditions:
            marks.censored |= _select(table, where, condition) & ended
        return marks
    if [entry.lower() for entry in entries] == [NO_MARKS]:
        return marks
    covariates = set(map(key, options.covariate_names))
    for name in (name for name in table.columns if name not in roles.values()):
        if not _is_status(name) and (key(name) in covariates or not _may_be_flag(name)):
            continue
        labels = _labels(table.frame[name])
        if values := _unfinished(name, labels, entries):
            marked = marks.censored if roles["arrival"] == MADE_UP else marks.present
        else:
            values = _censored(name, labels, roles)
            marked = marks.censored
        if values:
            rows = table.frame[name].isin(values).to_numpy()
            marked |= rows
            _warn_of_marks(table, name, rows & ended)
            if marked is marks.censored and (blank := is_missing(table.frame[name]) & ended).any():
                table.warn(f"{blank.sum():,} rows have no {name!r}, and count as finished.")
        elif key(name) in ("finished", "status") and set(labels.values()) <= _YES | _NO:
            _offer_flag(table, name, labels)
    if "duration" in roles and where.timeline.clock.dated:
        _mark_ages(table, roles, where, ended & ~marks.present & ~marks.censored, marks)
    marks.censored &= ended
    return marks


def _mark_ages(table: Table, roles: dict[str, str], where: Where, ended: np.ndarray, marks: OpenMarks) -> None:
    """Mark durations that reach the log's end as ages, where a column that has the other rows' ends is empty."""
    arrival = where.parsed["arrival"]
    duration = where.parsed["duration"]
    sample = sample_rows(table.frame)
    others = [name for name in table.columns if name not in roles.values() and meaning(name) in (None, "departure")]
    for name in (name for name in others if content(table.frame[name], sample[name]) == "moment"):
        if not (empty := is_missing(table.frame[name]) & ended).any():
            continue
        times = times_in(sample[name])
        if where.timeline.order not in times.wall and "any" not in times.wall:
            continue
        ends = arrival + np.nan_to_num(where.parsed.get("wait", 0.0)) + duration
        slack = MINUTE + _ROUNDED_SHARE * duration
        rows = sample_rows(pd.Series(np.arange(len(table)))).to_numpy()
        errors = np.abs(where.timeline.instants(times, where.timeline.order) - ends[rows]) - slack[rows]
        errors = errors[~np.isnan(errors)]
        if len(errors) and np.mean(errors <= 0) >= _AGREEING_SHARE:
            ages = empty & (ends + slack >= np.nanmax(arrival))
            marks.present |= ages
            _warn_of_marks(table, name, ages)


def _is_condition(entry: str) -> bool:
    return bool(re.search(r"\w.*([=<>]| in ).*\S", entry))


def _select(table: Table, where: Where, condition: str) -> np.ndarray:
    if not names_a_column(table, condition):
        table.warn(f"`still_open` {condition!r} names no column of this log, so it marks no row.")
        return np.zeros(len(table), bool)
    try:
        return where.select(condition)
    except InputError as error:
        raise InputError(str(error).replace("`where`", "`still_open`")) from error


def _is_status(name: str) -> bool:
    """Whether a name is that of the customer's own status, as "Job State" is and "Payment Status" is not."""
    parts = set(words(name))
    is_joined = any(key(name) == subject + word for subject in _SUBJECTS for word in ("status", "state"))
    return is_joined or (bool(parts & _STATUS_WORDS) and parts <= _STATUS_WORDS | _SUBJECTS)


def _may_be_flag(name: str) -> bool:
    return key(name) in {*_CENSORED, *_OBSERVED, *_OBSERVED_IN_STUDIES, *_EITHER_WAY, "status", "finished"}


def _is_study_time(name: str) -> bool:
    parts = [part for part in words(name) if part not in UNITS and part != "time"]
    return "".join(parts) in {"", *_STUDY_TIMES}


def _labels(column: pd.Series) -> dict[object, str]:
    """Map each distinct value of a column to its text without case and punctuation."""
    values = pd.Series(column.unique())
    values = values[~is_missing(values)].head(1000)
    return dict(zip(values, map(key, as_text(values)), strict=True))


def _unfinished(name: str, labels: dict[object, str], also: list[str]) -> list[object]:
    """Return the values of a status that mean "not yet"."""
    if not _is_status(name):
        return []
    texts = {value: label.lstrip("0123456789") for value, label in labels.items()}  # as in "2 - In Progress"
    wanted = _UNFINISHED | {key(entry) for entry in also if key(entry)}
    if _FINISHED & set(texts.values()):
        wanted |= _PERHAPS_UNFINISHED
    return [value for value, text in texts.items() if text in wanted or text.startswith(_UNFINISHED_PREFIXES)]


def _censored(name: str, labels: dict[object, str], roles: dict[str, str]) -> list[object]:
    """Return the values of a flag that mean "censored"."""
    texts = set(labels.values())
    is_study = roles["arrival"] == MADE_UP
    observed = set(_OBSERVED)
    if is_study:
        observed |= {*_OBSERVED_IN_STUDIES, "finished"}
    if "duration" in roles and _is_study_time(roles["duration"]) and is_study:
        observed.add("status")  # as in R's survival package; elsewhere 0 may be an exit code
    if "censored" in texts or (is_study and texts & _CENSORED_WORDS):
        wanted = _CENSORED_WORDS
    elif key(name) in _CENSORED and texts <= _YES | _NO:
        wanted = _YES
    elif key(name) in observed and texts <= _YES | _NO and (is_study or texts & _YES):
        wanted = _NO
    elif key(name) in observed and texts == {"1", "2"} and is_study:
        wanted = {"1"}
    elif 1 < len(texts) <= _MOST_CODES and (key(name) in _EITHER_WAY or (is_study and not texts & _FINISHED)):
        choices = [_condition(name, value) for value in sorted(labels, key=labels.__getitem__)]
        choices.append(f"{override('still_open', NO_MARKS)}  (if every row has finished)")
        raise InputError("\n  ".join([f"Cannot tell which value of {name!r} marks an open row. Add one of:", *choices]))
    else:
        return []
    return [value for value, label in labels.items() if label in wanted]


def _condition(name: str, value: object) -> str:
    return list_override("still_open", [f"{name} == {as_text([value])[0].strip()}"])


def _warn_of_marks(table: Table, name: str, rows: np.ndarray) -> None:
    if not rows.any():
        return
    first = int(rows.argmax())
    value = as_text([table.frame[name].iloc[first]]).fillna("")[0]
    table.warn(
        f"{name!r} marks {rows.sum():,} rows as open although they have an end or a duration, such as "
        f"{table.place(first)} ({value!r}). To count them as finished, add {override('still_open', NO_MARKS)}"
    )


def _offer_flag(table: Table, name: str, labels: dict[object, str]) -> None:
    for value in (value for value, label in labels.items() if label in _NO and len(labels) > 1):
        table.note(f"{name!r} was not used. If it tells which rows are still open, add {_condition(name, value)}")
