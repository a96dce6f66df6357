"""Reads how many customers each interval of a report had, and how long they took on average."""

import re

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import HOUR, MINUTE, Clock
from dgst.logs.intervals.names import count_kind, is_plain_count, length_kind, statistic
from dgst.logs.options import NO_DURATION, Options, override
from dgst.logs.roles.content import sample_rows
from dgst.logs.table import Table, is_missing, is_text
from dgst.logs.values.durations import parse_durations, unit_in_name, unit_size
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.timeline import looks_numeric

_THOUSANDS = r"[1-9]\d{0,2}(?:[.,]\d{3})+"
_SECONDS_RANGE = (30, 2 * HOUR)  # a bare mean below it may be minutes, and one above it milliseconds
_ENOUGH_INTERVALS = 6  # to see whether a time grows with the count
_CLEARLY_STEADIER = 0.75  # a ratio of standard deviations


def count_columns(table: Table) -> dict[str, list[str]]:
    """Return the columns whose names and values fit each kind of count. Bare names displace the others."""
    by_kind: dict[str, list[str]] = {}
    for name in table.columns:
        if (kind := count_kind(name)) and _holds_counts(sample_rows(table.frame[name])):
            by_kind.setdefault(kind, []).append(name)
    for kind, names in by_kind.items():
        names = [name for name in names if is_plain_count(name)] or names
        # Beside "Answered" or "Handled incoming", a bare "Handled" also counts transfers and outbound calls.
        by_kind[kind] = [name for name in names if re.search("answer|incoming|inbound", name.lower())] or names
    return by_kind


def _holds_counts(sample: pd.Series) -> bool:
    return looks_numeric(sample) and not (is_text(sample) and sample.str.contains("%").any())


def count_roles(table: Table, options: Options) -> dict[str, str]:
    """Return the columns of ``count`` (all arrivals), ``answered`` and ``abandoned``, as far as the report has them."""
    by_kind = count_columns(table)
    roles = {}
    if isinstance(options.abandoned, str) and (abandoned := table.find(options.abandoned)):
        roles["abandoned"] = abandoned
    candidates = {
        "count": by_kind.get("offered") or [name for name in by_kind.get("volume", []) if is_plain_count(name)],
        "answered": by_kind.get("answered", []),
        "abandoned": by_kind.get("abandoned", []),
    }
    if options.count:
        name = table.require(options.count, "count")
        roles["answered" if name in candidates["answered"] else "count"] = name
        if options.abandoned is not None or name not in [*candidates["count"], *candidates["answered"]]:
            return roles
        del candidates["count"]
    for role, names in candidates.items():
        if role not in roles and len(names) > 1:
            key = "abandoned" if role == "abandoned" else "count"
            raise undecided(table, f"the column of `{key}`", [override(key, name) for name in names])
        if role not in roles and names:
            roles[role] = names[0]
    return roles


def undecided(table: Table, what: str, choices: list[str]) -> InputError:
    start = f"{table.source} looks like a report with a row for each interval, but {what} is unclear. Add one of:"
    return InputError("\n  ".join([start, *choices, f"{override('count', 'none')}  (if each row is one customer)"]))


def read_counts(table: Table, name: str, options: Options) -> np.ndarray:
    """Read a column of counts as whole numbers. An empty cell is zero, and NaN marks what is no count."""
    column = table.frame[name]
    decimal = options.decimal
    if is_text(column) and decimal is None:
        marked = column[column.str.contains(r"\d[.,]\d")].str.strip()
        if len(marked) and marked.str.fullmatch(_THOUSANDS).all():
            column = column.str.replace(r"[.,]", "", regex=True)
    counts = np.where(is_missing(column), 0, parse_numbers(column, decimal, table.semicolons))
    counts[counts < 0] = np.nan
    if (np.nan_to_num(counts) % 1).any():
        table.warn(f"{name!r} holds fractions. They were rounded in a way that keeps their sum.")
        rounded = np.diff(np.nancumsum(counts).round(), prepend=0)
        counts = np.where(np.isnan(counts), np.nan, rounded)
    return counts


def duration_columns(table: Table, options: Options, taken: set[str]) -> list[str]:
    """Return the column of the handling time, or those of its parts: talk, hold and wrap-up."""
    if options.duration:
        is_alone = options.duration.lower() == NO_DURATION and not table.find(NO_DURATION)
        return [] if is_alone else [table.require(options.duration, "duration")]
    by_kind: dict[str, list[str]] = {}
    for name in table.columns:
        if (kind := length_kind(name)) and name not in taken and not is_missing(table.frame[name]).all():
            by_kind.setdefault(kind, []).append(name)
    whole = next((kind for kind in ("handle", "talk", "service") if kind in by_kind), None)
    if whole is None:
        unused = [name for name in table.columns if name not in taken and (statistic(name) or unit_in_name(name))]
        say = table.warn if unused else table.note
        hint = f" If {unused[0]!r} is the mean one, add {override('duration', unused[0])}" if unused else ""
        say(f"No column gives a handling time, so this is a log of arrivals alone.{hint}")
        return []
    chosen = []
    for kind in ("talk", "hold", "wrap") if whole == "talk" else (whole,):
        names = by_kind.get(kind, [])
        # A mean hold is often that of the calls which were held, so the total is safer.
        preferred = "total" if kind == "hold" else "mean"
        names = [name for name in names if statistic(name) == preferred] or names
        if len(names) > 1:
            raise undecided(table, "the handling time", [override("duration", name) for name in names])
        chosen += names
    if len(chosen) > 1:
        table.warn(f"The duration is the sum of {', '.join(map(repr, chosen))}. `duration` names one column instead.")
    return chosen


def mean_durations(table: Table, names: list[str], served: np.ndarray, options: Options, clock: Clock) -> np.ndarray:
    """Return the mean duration of each row's ``served``, summed over the columns ``names``."""
    parts = [_mean_of(table, name, served, options, clock) for name in names]
    means = parts[0] + np.nansum(parts[1:], axis=0)
    known = (means > 0) & (served > 0)
    unknown = ~known & (served > 0)
    if not unknown.any():
        return means
    row = int(unknown.argmax())
    problem = (
        f"{names[0]!r} gives no time for {served[unknown].sum():,.0f} customers, such as those on {table.place(row)} "
        f"({table.frame[names[0]].iloc[row]!r:.40})."
    )
    if not known.any() or served[unknown].sum() > options.allowed_failure_share * served.sum():
        raise InputError(
            f"{problem} Name another `duration`, or add {override('duration', NO_DURATION)} for the arrivals alone, "
            f"or {override('max_failed', '1')} to give them the mean of the others."
        )
    table.warn(f"{problem} They were given the mean of the others.")
    return np.where(known, means, np.average(means[known], weights=served[known]))


def _mean_of(table: Table, name: str, served: np.ndarray, options: Options, clock: Clock) -> np.ndarray:
    column = table.frame[name]
    size = unit_size(options.unit if options.unit and clock.dated else unit_in_name(name) or options.unit)
    if is_text(column):
        column = column.str.strip().str.replace(r"^:", "0:", regex=True)
        is_two_fields = column.str.fullmatch(r"\d+:\d\d").any() and "h:mm" not in name.lower()
        if is_two_fields and statistic(name) == "mean" and size != HOUR and not looks_numeric(column):
            size = MINUTE
            table.note(f"Times such as 5:08 in {name!r} were read as minutes and seconds.")
    lengths, bare = parse_durations(column, size, options.decimal, table.semicolons)
    if not clock.seconds and (size or not bare[lengths > 0].all()):
        raise InputError(f"{name!r} has a unit, but the intervals have none. Add theirs: {override('unit', 'min')}")
    if _is_total(table, name, lengths, served, options):
        lengths = lengths / np.where(served > 0, served, np.nan)
        table.note(f"{name!r} was taken as the total of each interval, and divided by the number served.")
    usable = (lengths > 0) & (served > 0)
    if not usable.any() or not clock.seconds:
        return lengths
    typical = np.median(lengths[usable])
    if bare[usable].any() and not size:
        is_part = length_kind(name) in ("hold", "wrap") and not options.duration
        if not is_part and not _SECONDS_RANGE[0] <= typical <= _SECONDS_RANGE[1]:
            units = " or ".join(override("unit", unit) for unit in ("s", "ms", "min", "h", "d"))
            raise InputError(f"The numbers in {name!r} have no unit. Set `unit`: {units}")
        table.warn(f"The numbers in {name!r} were taken as seconds. `unit` changes that.")
    elif typical > _SECONDS_RANGE[1] and not size:
        table.warn(f"{name!r} gives {clock.length(typical)} a customer. A spreadsheet may have made minutes hours.")
    return lengths


def _is_total(table: Table, name: str, lengths: np.ndarray, served: np.ndarray, options: Options) -> bool:
    """Whether a column holds totals and not means. Where its name does not say, a total grows with the count."""
    if said := statistic(name):
        return said == "total"
    usable = (lengths > 0) & (served > 0)
    grows = is_steady = False
    if usable.sum() >= _ENOUGH_INTERVALS:
        spread_as_mean = np.log(lengths[usable]).std()
        spread_as_total = np.log(lengths[usable] / served[usable]).std()
        grows = spread_as_total < _CLEARLY_STEADIER * spread_as_mean
        is_steady = spread_as_mean < _CLEARLY_STEADIER * spread_as_total
    rename = f"If it is their total, rename it 'Total {name}'."
    if options.duration:
        if grows:
            table.warn(f"{name!r} was taken as the mean of each interval, but it grows with the count. {rename}")
        return False
    if usable.any() and not grows and not is_steady:
        raise undecided(table, f"the meaning of {name!r}", [f"{override('duration', name)}  (a mean. {rename})"])
    if is_steady:
        table.note(f"{name!r} was taken as the mean of each interval, since it does not grow with the count.")
    return grows
