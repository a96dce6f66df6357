"""Reads access logs of web servers. nginx stamps a request when it ends, and Apache when it begins."""

import re

import numpy as np
import pandas as pd

from dgst.logs.containers.access_lines import COMMON_FIELDS, UNNAMED
from dgst.logs.formats.columns import seconds, text, times_in
from dgst.logs.formats.layout import FormatLayout
from dgst.logs.options import Options, override
from dgst.logs.table import Table, concatenate, is_missing, key
from dgst.logs.values.durations import unit_in_name
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.timeline import looks_numeric
from dgst.logs.values.times import offset_name
from dgst.utils.text import TEXT

_NGINX_TIMES = ("msec", "time_iso8601", "time_local")
_TIMES = (*_NGINX_TIMES, "time", "timestamp", "@timestamp", "ts")
_NGINX_NAMES = (*_NGINX_TIMES, "remote_addr", "body_bytes_sent", "upstream_response_time", "request_uri")
_LENGTH_NAME = re.compile(r"(rt|d|t|(req|request|resp|response)?(time|duration)|timetaken|took|elapsed)(us|ms|s)?")
_SAMPLE = 2000
_LONGEST_SECONDS = 1e6  # a larger number with decimals is a Unix time
# Whole numbers whose median lies between these could as well be milliseconds.
_MEDIAN_OF_SECONDS = 5
_MEDIAN_OF_MICROSECONDS = 1000


def recognise(table: Table) -> bool:
    if table.columns[: len(COMMON_FIELDS)] == COMMON_FIELDS:
        return True
    length = table.find("request_time")
    if not (length and table.find(*_TIMES) and table.find(*_NGINX_NAMES)):
        return False
    return looks_numeric(table.frame[length])


def adapt(tables: list[Table]) -> tuple[Table, FormatLayout]:
    table = concatenate(tables)
    options = Options(arrival=table.find(*_TIMES))
    numeric = [name for name in table.columns if looks_numeric(table.frame[name])]
    named = [name for name in numeric if _LENGTH_NAME.fullmatch(key(name)) and name != options.arrival]
    candidates = named or [name for name in numeric if name.startswith(UNNAMED)]
    with_decimals = [name for name in candidates if _holds_seconds(table, name)]
    if "requesttime" in map(key, with_decimals):
        _read_as_nginx(table, options, table.require("request_time", "duration"))
    elif with_decimals:
        # The times of the upstream server are parts of the request's.
        _read_as_nginx(table, options, max(with_decimals, key=lambda name: np.nansum(_numbers(table, name))))
    else:
        _read_as_apache(table, options, [name for name in candidates if not np.nansum(_numbers(table, name) % 1)])
    return table, FormatLayout(defaults=options, complete=True)


def _numbers(table: Table, name: str) -> np.ndarray:
    return parse_numbers(table.frame[name], ".")


def _holds_seconds(table: Table, name: str) -> bool:
    """Whether a column holds lengths in seconds, which nginx writes with three decimals."""
    if key(name) == "requesttime" and _is_nginx_table(table):
        return True
    column = table.frame[name]
    sample = column[~is_missing(column)].head(_SAMPLE).astype(TEXT)
    has_decimals = sample.str.fullmatch(r"\d+\.\d{3,}").mean() > 0.5
    in_seconds = unit_in_name(name) in (None, "s")
    return bool(has_decimals and in_seconds and np.nanmedian(_numbers(table, name)) < _LONGEST_SECONDS)


def _is_nginx_table(table: Table) -> bool:
    """Whether the table was JSON or CSV under nginx's own names, where 0.500 may have become 0.5."""
    return table.columns[: len(COMMON_FIELDS)] != COMMON_FIELDS


def _read_as_nginx(table: Table, options: Options, length: str) -> None:
    stamped = str(options.arrival)
    ends = text(table, stamped)
    began = seconds(ends) - np.nan_to_num(_numbers(table, length))
    offsets = pd.Series(times_in(ends).offset).dropna()
    table.frame["request_began"] = pd.to_datetime((began * 1e6).round(), unit="us", utc=bool(len(offsets)))
    options.arrival = "request_began"
    options.duration = length
    options.unit = "s"
    options.decimal = "."
    options.timezone = offset_name(offsets.mode().iloc[0]) if len(offsets) else None
    if offsets.nunique() > 1:  # only text can hold an offset for each row
        local = pd.to_datetime(((began + offsets.reindex(range(len(began)))) * 1e6).round(), unit="us")
        written = offsets.map({offset: offset_name(offset)[3:] or "Z" for offset in offsets.unique()})
        table.frame["request_began"] = (local.dt.strftime("%Y-%m-%dT%H:%M:%S.%f") + written).astype(TEXT).array
        options.timezone = None
    table.note(
        f"{length!r} was taken as nginx's request time in seconds, and {stamped!r} as the request's end. "
        f"If that is its beginning, add {override('arrival', stamped)}"
    )


def _read_as_apache(table: Table, options: Options, candidates: list[str]) -> None:
    if len(candidates) == 2:  # perhaps both %T and %D
        coarse, fine = sorted(candidates, key=lambda name: np.nansum(_numbers(table, name)))
        if np.array_equal(_numbers(table, coarse), _numbers(table, fine) // 1e6, equal_nan=True):
            options.duration = fine
            options.unit = "us"
            table.note(f"{fine!r} was taken as Apache's %D, the request time in microseconds.")
            return
    if not candidates:
        table.note("No field gives a request time, so this is a log of arrivals alone.")
        return
    if len(candidates) > 1:
        choices = " or ".join(override("duration", name) for name in candidates)
        table.warn(f"Several fields could be the request time, so none is by default. Add its `unit` and {choices}")
        return
    options.duration = candidates[0]
    if not unit_in_name(options.duration):
        _guess_unit(table, options, options.duration)


def _guess_unit(table: Table, options: Options, length: str) -> None:
    median = np.nanmedian(_numbers(table, length))
    if median >= _MEDIAN_OF_MICROSECONDS:
        options.unit = "us"
        meant = "%D, the request time in microseconds"
    elif median <= _MEDIAN_OF_SECONDS:
        options.unit = "s"
        meant = "%T, the request time in whole seconds"
    else:
        return
    table.warn(f"By default {length!r} is taken as Apache's {meant}. `unit` and `duration` change that.")
