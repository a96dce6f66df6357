"""Tells what a column holds from its values."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from dgst.logs.clock import DAY
from dgst.logs.roles.names import GENERIC, meaning, says_in_unit
from dgst.logs.table import Table, is_missing, is_text, words
from dgst.logs.values.durations import parse_length
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.numeric_times import DESCRIPTIONS, EXCEL_2050, numeric_format
from dgst.logs.values.timeline import MOMENTS, looks_numeric
from dgst.logs.values.times import parse_times

SAMPLE_ROWS = 300  # enough to tell what a column holds, and few enough to try every parser on
HEAD_ROWS = 20_000  # enough to see ids and intervals recur
_TIMES_SHARE = 0.3  # of readable times; low, since placeholders may fill most of a column of departures
_LENGTHS_SHARE = 0.5
_LONGEST_LENGTH = 200  # characters; the rest of a longer text is not worth parsing
_NINE_DIGITS = 1e8  # more than the digits of a date
_Rows = TypeVar("_Rows", pd.DataFrame, pd.Series)


def sample_rows(rows: _Rows) -> _Rows:
    """Return at most ``SAMPLE_ROWS`` rows, evenly spread."""
    return rows.iloc[:: len(rows) // SAMPLE_ROWS + 1]


def head_of(table: Table) -> Table:
    """Return a copy of the first ``HEAD_ROWS`` rows."""
    rows = slice(HEAD_ROWS)
    return replace(table, frame=table.frame.iloc[rows], places=table.places[rows], files=table.files[rows]).copy()


def content(column: pd.Series, sample: pd.Series) -> str:
    """Return what a column holds: moment, date, clock, length, number, empty or text.

    Args:
        sample: Its cells in the ``sample_rows``. The rest of the column is looked at only if those are all missing.
    """
    name = str(column.name)
    sample = sample[~is_missing(sample)]
    if not len(sample):
        sample = column[~is_missing(column)].head(SAMPLE_ROWS)
    if not len(sample):
        return "empty"
    if meaning(name) == "gap":
        return "number"
    if sample.dtype.kind == "m":
        return "number" if meaning(name) in MOMENTS else "length"
    return _numeric_content(name, sample) if looks_numeric(sample) else _other_content(name, sample)


def _numeric_content(name: str, sample: pd.Series) -> str:
    numbers = parse_numbers(sample, ".")
    if is_text(sample) and np.isnan(numbers).any():
        numbers = np.fmax(numbers, parse_numbers(sample, ","))
    form = numeric_format(name, numbers)
    name_words = set(words(name))
    could_be_dates = form in ("digits", "excel") or numbers.min() > EXCEL_2050  # such as 240314
    if "date" in name_words and could_be_dates and numbers.max() < _NINE_DIGITS:
        return "date" if (numbers % 1 == 0).all() else "moment"
    named_as_time = meaning(name) in MOMENTS or name_words & {*GENERIC, "timestamp", "ts"}
    return "moment" if form in DESCRIPTIONS and named_as_time else "number"


def _other_content(name: str, sample: pd.Series) -> str:
    times = parse_times(sample)
    if times.readable.mean() > _TIMES_SHARE:
        if times.clock_only:
            return "length" if meaning(name) in ("duration", "wait") or says_in_unit(name) else "clock"
        # Some exports write a length as a moment in 1970.
        if meaning(name) == "duration" and 0 <= np.nanmax(times.under("day_first"), initial=-1) < 365 * DAY:
            return "length"
        return "date" if times.date_only else "moment"
    lengths = [_is_length(text) for text in sample.astype(str)]
    return "length" if np.mean(lengths) > _LENGTHS_SHARE else "text"


def _is_length(text: str) -> bool:
    return not np.isnan(parse_length(text[:_LONGEST_LENGTH])) or text.replace(":", "", 1).isdigit()
