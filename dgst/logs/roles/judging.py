"""Judges what the columns of a table are from their values, whatever they are called."""

import numpy as np
import pandas as pd

from dgst.logs.clock import DAY
from dgst.logs.roles.columns import Columns
from dgst.logs.roles.content import HEAD_ROWS
from dgst.logs.roles.names import meaning, names_time
from dgst.logs.table import Table, words
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.times import parse_times

_ENOUGH_ROWS = 10
_MOSTLY = 0.8
_RELATED = 0.3  # the least rank correlation of departures with their arrivals
_COUNTING_DOWN = -0.8  # a rank correlation with the stay
_COUNT_WORDS = set("present occupancy occupied count census headcount inside parked used".split())


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Return the rank correlation of two arrays, or NaN where too few rows tell."""
    both = pd.DataFrame({"first": first, "second": second}).dropna()
    is_telling = len(both) >= _ENOUGH_ROWS and both.nunique().min() > 1
    return float(both.rank().corr().iloc[0, 1]) if is_telling else np.nan


def runs_with(columns: Columns, arrival: str, name: str) -> bool:
    """Whether a column's times get later as the arrivals do, which those of departures must."""
    if "clock" in (columns.holds[arrival], columns.holds[name]):
        return True
    first = columns.seconds(arrival)
    return not _correlation(first, first + columns.elapsed(arrival, name)) < _RELATED


def is_date_of(columns: Columns, date: str, stamp: str) -> bool:
    """Whether a column of dates only repeats the day of a time stamp beside it."""
    if (columns.holds[date], columns.holds[stamp]) != ("date", "moment") or meaning(stamp) not in (None, meaning(date)):
        return False
    spans = pd.Series(columns.elapsed(date, stamp)).dropna()
    return len(spans) > 0 and spans.between(0, DAY, "left").mean() >= _MOSTLY and spans.max() < 1.5 * DAY


def counts_down(columns: Columns, name: str, lengths: np.ndarray, stamps: list[str]) -> bool:
    """Whether a length is the time left until a deadline, as the later ``stamps`` show."""
    stays = np.fmax.reduce([columns.elapsed(columns.roles["arrival"], stamp) for stamp in stamps])
    correlation = _correlation(lengths, stays)
    is_target = "time to " in " ".join(words(name)) and np.sum(lengths > stays) > np.sum(lengths <= stays)
    return correlation < _COUNTING_DOWN or (is_target and not correlation > _RELATED)


def sequence_column(columns: Columns) -> str | None:
    """Find the column that numbers separate sequences: where it changes, and only there, the clock restarts."""
    head = columns.table.frame.head(HEAD_ROWS)
    arrival = columns.roles["arrival"]
    if columns.holds[arrival] != "number":
        return None
    restarts = np.diff(parse_numbers(head[arrival], columns.options.decimal, columns.table.semicolons)) < 0
    for name in columns.holding("number", "text"):
        codes = pd.factorize(head[name])[0]
        changes = np.diff(codes) != 0
        is_in_runs = restarts.any() and changes.sum() == codes.max() and changes.mean() < _MOSTLY
        if is_in_runs and not (restarts & ~changes).any() and restarts.sum() >= changes.sum() / 2:
            return name
    return None


def feed_advice(columns: Columns) -> str | None:
    """Return advice on how to use the table, if its rows are readings at even steps and not customers."""
    head = columns.table.frame.head(HEAD_ROWS)
    arrival = columns.roles["arrival"]
    readings = [name for name in columns.holding("number") if not columns.is_id(name) and head[name].nunique() > 2]
    if columns.holds[arrival] != "moment" or not readings or any(meaning(name) == "duration" for name in readings):
        return None
    times = parse_times(head[arrival]).best_wall
    steps = np.diff(np.unique(times[np.isfinite(times)]))
    if len(steps) < 2 * _ENOUGH_ROWS or np.mean(np.abs(steps / np.median(steps) - 1) < 0.25) < _MOSTLY:
        return None
    feed = f"{columns.table.source} looks like a feed of readings of {', '.join(map(repr, readings[:4]))} at even steps"
    counts = "If they count those present, train on a log of the entries, and give this file as observed=FILE."
    waits = "Posted waits have no customers and no durations to learn from, but can be held against `dgst simulate`."
    is_count = count_column(columns.table, readings, by_name=True) and not any(map(names_time, readings))
    return f"{feed}, and not of customers. {counts}" + f" {waits}" * (not is_count)


def count_column(table: Table, numbers: list[str], by_name: bool = False) -> str | None:
    """Find the column among ``numbers`` that holds head counts: by its name, or else as the only one that varies."""
    named = [name for name in numbers if set(words(name)) & _COUNT_WORDS]
    candidates = named if named or by_name else [name for name in numbers if table.frame[name].nunique() > 2]
    return candidates[0] if len(candidates) == 1 else None
