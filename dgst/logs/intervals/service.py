"""The columns of an interval report that tell of its queue: the agents on duty, the service level and the mean wait."""

import re

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import MINUTE
from dgst.logs.options import Options, override
from dgst.logs.table import Table, is_text, words
from dgst.logs.timeline import looks_numeric
from dgst.logs.values.durations import length_of, parse_durations, unit_in_name, unit_size
from dgst.logs.values.numbers import parse_numbers

_AGENTS = set("agents agent staff staffed servers fte ftes headcount operators advisors positions reps".split())
_ON_DUTY = set("on duty logged in actual staffed avg average mean number no of present working count total".split())
_PLANS = set("target goal forecast required planned threshold max maximum longest min minimum".split())
_WAITS = set("wait waiting delay queue queued".split())
_MEANS = {"avg", "average", "mean"}
_LEVEL_WAIT = re.compile(r"(\d+)\s*(s|secs?|seconds|m|mins?|minutes)?\b", re.IGNORECASE)


def _kind(name: str) -> str | None:
    parts = set(words(re.sub(r"(?<=[A-Za-z])(?=\d)", " ", name)))
    if parts & (_PLANS - ({"min"} if unit_in_name(name) == "min" else set())) or any("aban" in each for each in parts):
        return None
    if parts & {"sl", "sla", "svl", "gos", "tsf", "servicelevel"} or {"service", "level"} <= parts:
        return "level"
    if parts & {"answered", "answer"} and parts & {"within", "in"} and ("%" in name or parts & {"pct", "percent"}):
        return "level"
    if "asa" in parts or {"speed", "answer"} <= parts or (parts & _WAITS and parts & _MEANS):
        return "wait"
    return "agents" if parts & _AGENTS and parts <= _AGENTS | _ON_DUTY | {"scheduled", "available"} else None


def read_service(table: Table, options: Options, is_timed: bool) -> tuple[pd.DataFrame | None, float | None]:
    """For each row, ``agents``, ``level`` as a share and ``wait``, NaN where unknown; and the wait of that level.

    Without the agents the rest teaches nothing, so there is then no table.
    """
    found: dict[str, str] = {}
    # Those who were there say more than those who were scheduled.
    for name in sorted(table.columns, key=lambda name: "scheduled" in words(name)):
        if (kind := _kind(name)) and (kind != "agents" or looks_numeric(table.frame[name])):
            found.setdefault(kind, name)
    if "agents" not in found or not is_timed:
        if others := [found[kind] for kind in ("level", "wait") if kind in found]:
            table.note(f"{others[0]!r} was not used, since it teaches nothing without a column of the agents on duty.")
        return None, None
    columns = {"agents": parse_numbers(table.frame[found["agents"]], options.decimal, table.semicolons)}
    _refuse_outside(table, found["agents"], columns["agents"], np.inf, "number of agents")
    within = None if options.within is None else length_of("within", options.within, True)
    if "level" in found:
        within = _within(found["level"]) if within is None else within
        if within is None:
            table.warn(f"{found['level']!r} was not used. Say which wait it means, as in {override('within', '20s')}")
            del found["level"]
        else:
            columns["level"] = _shares(table, found["level"], options)
    if "wait" in found:
        columns["wait"] = _waits(table, found["wait"], options)
    table.note(f"The queue is learned from {', '.join(map(repr, found.values()))}. Whoever gave up counts as a miss.")
    return pd.DataFrame(columns).reindex(columns=["agents", "level", "wait"]), within


def _within(name: str) -> float | None:
    """From a header such as "SL 20s". In "SL 80/20" it is the last number."""
    numbers = _LEVEL_WAIT.findall(re.sub(r"\d+\s*%", "", name))
    return float(numbers[-1][0]) * (MINUTE if numbers[-1][1].lower().startswith("m") else 1) if numbers else None


def _shares(table: Table, name: str, options: Options) -> np.ndarray:
    column = table.frame[name]
    has_signs = is_text(column) and column.str.contains("%").any()
    numbers = parse_numbers(
        column.str.replace("%", "").str.strip() if has_signs else column, options.decimal, table.semicolons
    )
    shares = numbers / 100 if has_signs or (numbers > 1).any() else numbers
    _refuse_outside(table, name, shares, 1, "service level")
    return shares


def _waits(table: Table, name: str, options: Options) -> np.ndarray:
    """Bare numbers are seconds, and two fields minutes and seconds, unless the name says otherwise."""
    column, size = table.frame[name], unit_size(unit_in_name(name) or options.unit) or 1.0
    if is_text(column):
        column = column.str.strip().str.replace(r"^:", "0:", regex=True)
        size = MINUTE if column.str.fullmatch(r"\d+:\d\d").any() else size
    return parse_durations(column, size, options.decimal, table.semicolons)[0]


def _refuse_outside(table: Table, name: str, values: np.ndarray, most: float, what: str) -> None:
    if (is_wrong := (values < 0) | (values > most)).any():
        row = int(is_wrong.argmax())
        raise InputError(f"{table.frame[name].iloc[row]!r:.40} on {table.place(row)} of {name!r} is no {what}.")
