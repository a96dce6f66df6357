"""Reads the columns of a known format, before the options say how to read them."""

import numpy as np
import pandas as pd

from dgst.logs.table import Table, as_text, is_missing, is_text
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.numeric_times import DESCRIPTIONS, dated_numbers, numeric_format
from dgst.logs.values.timeline import looks_numeric
from dgst.logs.values.times import Times, parse_times
from dgst.utils.text import TEXT


def cells(table: Table, *names: str | None) -> pd.Series:
    """Return the first of ``names`` that is a column, or else an empty one."""
    name = table.find(*filter(None, names))
    return table.frame[name] if name else pd.Series(index=table.frame.index, dtype=TEXT)


def text(table: Table, *names: str | None) -> pd.Series:
    """Return the first of ``names`` that is a column as text without padding, with "" for an empty cell."""
    column = cells(table, *names)
    return (column if is_text(column) else as_text(column)).str.strip().fillna("")


def first_filled(column: pd.Series, *fallbacks: pd.Series) -> pd.Series:
    """Return ``column`` with each missing cell taken from the first of ``fallbacks`` that has it."""
    for fallback in fallbacks:
        wanted = is_missing(column) & ~is_missing(fallback)
        if not wanted.any():
            continue
        if column.dtype != fallback.dtype:
            column = as_text(column)
            fallback = as_text(fallback)
        column = column.mask(wanted, fallback)
    return column


def times_in(column: pd.Series) -> Times:
    """Parse a column of dates and times, whether written as text or as numbers."""
    if not looks_numeric(column):
        return parse_times(column)
    numbers = parse_numbers(column, ".")
    form = numeric_format(str(column.name), numbers)
    return dated_numbers(numbers, form) if form in DESCRIPTIONS else Times({"any": numbers})


def seconds(column: pd.Series) -> np.ndarray:
    """Return seconds since 1970, good for comparing rows. Day and month are in the order that reads more of them."""
    times = times_in(column)
    return times.best_wall - np.nan_to_num(times.offset)


def latest(column: pd.Series) -> float:
    """Return the last time in UTC, or NaN if the column does not say which zone it is in."""
    times = times_in(column)
    return np.fmax.reduce(times.wall["any"] - times.offset, initial=np.nan) if "any" in times.wall else np.nan


def drop_repeats(table: Table, reason: str, identity: list[pd.Series], recency: np.ndarray) -> None:
    """Drop repeats: among rows that agree in all of ``identity``, keep the one with the greatest ``recency``."""
    order = np.argsort(np.nan_to_num(recency), kind="stable")
    repeated = pd.DataFrame(dict(enumerate(identity))).iloc[order].duplicated(keep="last").sort_index().to_numpy()
    table.drop(table.left_out, reason, repeated & ~is_missing(identity[0]))


def lift(table: Table, prefix: str) -> None:
    """Make the columns under a wrapper, such as node.title, available without its ``prefix`` too."""
    inner = {name.removeprefix(prefix): table.frame[name] for name in table.columns if name.startswith(prefix)}
    table.frame = table.frame.assign(**{name: column for name, column in inner.items() if name not in table.frame})
