"""Reads what an interval report tells of its queue: the agents on duty, the service level and the mean wait."""

import re

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import MINUTE
from dgst.logs.intervals.names import service_kind
from dgst.logs.options import Options, override
from dgst.logs.table import Table, is_missing, is_text, words
from dgst.logs.values.durations import length_of, parse_durations, unit_in_name, unit_size
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.timeline import looks_numeric

_SECOND_BEST = {"scheduled", "rostered", "available"}
_LEVEL_WAIT = re.compile(r"(\d+(?:\.\d+)?)[\s-]*(s|secs?|seconds?|m|mins?|minutes?)?\b", re.IGNORECASE)


def read_service(table: Table, options: Options, is_timed: bool) -> tuple[pd.DataFrame | None, float | None]:
    """Return each row's ``agents``, ``level`` as a share and ``wait``, NaN where unknown; and that level's wait.

    Without the agents the rest teaches nothing, so there is then no table.
    """
    names: dict[str, str] = {}
    # Those who were there say more than those who were scheduled or idle, and a share more than a bare "SL".
    for name in sorted(table.columns, key=lambda name: (bool(_SECOND_BEST & set(words(name))), "%" not in name)):
        column = table.frame[name]
        kind = service_kind(name)
        if kind and not is_missing(column).all() and (kind != "agents" or looks_numeric(column)):
            names.setdefault(kind, name)
    if "agents" not in names or not is_timed:
        if others := [names[kind] for kind in ("level", "wait") if kind in names]:
            table.note(f"{others[0]!r} was not used, since it teaches nothing without a column of the agents on duty.")
        return None, None
    columns = {"agents": parse_numbers(table.frame[names["agents"]], options.decimal, table.semicolons)}
    _refuse_outside(table, names["agents"], columns["agents"], np.inf, "number of agents")
    within = None if options.within is None else length_of("within", options.within, True)
    if "level" in names:
        within = _within(names["level"]) if within is None else within
        if within is None:
            table.warn(f"{names['level']!r} was not used. Say which wait it means, as in {override('within', '20s')}")
            del names["level"]
        else:
            columns["level"] = _shares(table, names["level"], options)
    if "wait" in names:
        columns["wait"] = _waits(table, names["wait"], options)
    table.note(f"The queue is learned from {', '.join(map(repr, names.values()))}. Whoever gave up counts as a miss.")
    return pd.DataFrame(columns).reindex(columns=["agents", "level", "wait"]), within


def _within(name: str) -> float | None:
    """Return the seconds of waiting that a header such as "SL 20s" names. In "SL 80/20" it is the last number."""
    if clock := re.search(r"(\d+):(\d\d)(?![:\d])", name):
        return int(clock[1]) * MINUTE + int(clock[2]) or None
    stripped = re.sub(
        r"\d+\s*%(?=.*\d)|\d+%| \(\d\)$", "", name
    )  # without the goal, or the number of a repeated header
    numbers = _LEVEL_WAIT.findall(stripped.replace("_", " "))
    if not numbers:
        return None
    amount, unit = next((number for number in numbers if number[1]), numbers[-1])
    return float(amount) * (MINUTE if unit.lower().startswith("m") else 1)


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
    """Read mean waits. Bare numbers are seconds, and two fields minutes and seconds, unless the name says not."""
    column = table.frame[name]
    size = unit_size(unit_in_name(name) or options.unit) or 1.0
    if is_text(column):
        column = column.str.strip().str.replace(r"^:", "0:", regex=True)
        size = MINUTE if column.str.fullmatch(r"\d+:\d\d").any() else size
    return parse_durations(column, size, options.decimal, table.semicolons)[0]


def _refuse_outside(table: Table, name: str, values: np.ndarray, most: float, what: str) -> None:
    if (is_wrong := (values < 0) | (values > most)).any():
        row = int(is_wrong.argmax())
        raise InputError(f"{table.frame[name].iloc[row]!r:.40} on {table.place(row)} of {name!r} is no {what}.")
