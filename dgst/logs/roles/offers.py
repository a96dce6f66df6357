"""Chooses the options that an error or a note offers: the likeliest first, and none that cannot be right."""

import re

import numpy as np
import pandas as pd

from dgst.logs.clock import DAY
from dgst.logs.options import override
from dgst.logs.roles.columns import Columns
from dgst.logs.roles.names import (
    is_ready,
    is_replication,
    is_wait,
    may_be_length,
    may_be_wait,
    meaning,
    names_no_time,
    names_time,
)
from dgst.logs.table import words
from dgst.logs.values.durations import parse_length, unit_in_name, unit_size
from dgst.logs.values.numeric_times import DESCRIPTIONS, EPOCHS, numeric_format

_ENOUGH_ROWS = 5  # fewer numbers could look like a flag, a code or a row number by chance
_AGREEING_SHARE = 0.9  # of rows that must fit, since real logs have errors
_HTTP_CODES = (200, 201, 202, 204, 206, 301, 302, 303, 304, 307, 308, 400, 401, 403, 404, 405, 429, 499, 500, 502, 503)
_TYPICAL_STAYS = (1e-3, 20 * 365 * DAY)  # a unit fits if it puts the median between these, in seconds
_PART_OF_WAIT = 0.1  # a smaller share of all waiting is not worth another arrival
_ROUNDING = 1e-3  # the share by which a length may differ from the rounded times that it spans


def possible_arrivals(columns: Columns, names: list[str]) -> list[str]:
    """Rank the columns that could be the arrival: dates first, then whatever rises most steadily down the rows."""

    def evidence(name: str) -> tuple[bool, bool, float]:
        is_dated = columns.holds[name] != "number" or _is_epoch(columns, name)
        return is_dated, meaning(name) not in ("decoy", "departure"), _steadiness(columns, name)

    possible = [name for name in names if could_be_time(columns, name) and not holds_lengths(columns, name)]
    return sorted(possible, key=evidence, reverse=True)


def holds_lengths(columns: Columns, name: str) -> bool:
    """Whether a column is named as a length of time, and its values do not run on as a clock's do."""
    if columns.holds[name] != "number" or meaning(name) == "gap" or _is_epoch(columns, name):
        return columns.holds[name] == "length"
    if is_wait(name):
        return True
    if meaning(name) in ("arrival", "start") and not re.search(r"time (in|to) ", " ".join(words(name))):
        return False
    is_named = meaning(name) == "duration" or may_be_wait(name) or may_be_length(name) or unit_in_name(name)
    return bool(is_named) and _steadiness(columns, name) < _AGREEING_SHARE


def _steadiness(columns: Columns, name: str) -> float:
    """Return the share of a column's steps down the rows that go the same way."""
    steps = np.diff(pd.Series(columns.seconds(name)).dropna())
    return float(max(np.mean(steps >= 0), np.mean(steps <= 0))) if len(steps) else 0.0


def ending_offers(columns: Columns, times: list[str], lengths: list[str]) -> list[tuple[str, str]]:
    """Rank the possible endings, as pairs of a role, `departure` or `duration`, and a column."""
    offers = [("departure", name) for name in times if could_follow_arrival(columns, name)]
    offers += [("duration", name) for name in lengths if could_be_length(columns, name)]

    def evidence(offer: tuple[str, str]) -> tuple[bool, bool, bool, float]:
        role, name = offer
        is_named = meaning(name) == role
        if role == "departure":
            is_likely = meaning(name) not in ("arrival", "start", "wait")
            stay = pd.Series(columns.elapsed(columns.roles["arrival"], name)).dropna()
            has_open_rows = len(stay) < len(columns.sample)  # as a time of the last update never has
            return is_named, is_likely, True, stay.median() + has_open_rows * _ROUNDING if len(stay) else 0.0
        is_timed = columns.holds[name] != "number" or names_time(name)
        has_fractions = np.any(columns.numbers(name) % 1 > 0)
        if may_be_wait(name):
            return False, False, False, -1.0
        return is_named, True, is_timed, float(has_fractions)

    return sorted(offers, key=evidence, reverse=True)


def unit_offers(numbers: np.ndarray, time_form: str) -> list[str]:
    """Offer the units in which ``numbers`` are credible lengths. That of Unix times in a fine unit comes first."""
    positive = numbers[numbers > 0]
    typical = np.median(positive) if len(positive) else 1.0
    usual = ["s", "ms", "min", "h", "d"]
    shortest, longest = _TYPICAL_STAYS
    units = [unit for unit in (*usual, "us", "ns") if shortest <= typical * (unit_size(unit) or 1.0) <= longest]
    if time_form in EPOCHS:
        units.insert(0, time_form.removeprefix("epoch_"))
    return [override("unit", unit) for unit in dict.fromkeys(units or usual)]


def could_be_time(columns: Columns, name: str) -> bool:
    """Whether a column could hold times, as numbers that are an age, a count, a code, a flag or an id cannot."""
    if columns.holds[name] != "number":
        return True
    if names_no_time(name) or columns.is_id(name):
        return False
    numbers = pd.Series(columns.numbers(name)).dropna()
    if len(numbers) < _ENOUGH_ROWS or names_time(name):
        return True
    first_rows = columns.table.frame[name].head(len(numbers))
    numbers_the_rows = numbers.iloc[0] in (0, 1) and (pd.to_numeric(first_rows, "coerce").diff()[1:] == 1).all()
    is_flag = numbers.isin((-1, 0, 1)).all()
    is_http_status = numbers.isin(_HTTP_CODES).mean() > _AGREEING_SHARE and (numbers == _HTTP_CODES[0]).any()
    return not (numbers_the_rows or is_flag or is_http_status)


def could_follow_arrival(columns: Columns, name: str) -> bool:
    if not could_be_time(columns, name):
        return False
    spans = pd.Series(columns.elapsed(columns.roles["arrival"], name)).dropna()
    return spans.empty or bool((spans > 0).any() and (spans >= 0).mean() > 0.5)


def could_be_length(columns: Columns, name: str) -> bool:
    if columns.holds[name] != "number":
        return name not in columns.dates
    numbers = columns.numbers(name)
    is_negative = (numbers < 0).sum() > (numbers > 0).sum()
    return could_be_time(columns, name) and not is_negative and not _is_epoch(columns, name)


def offer_start(columns: Columns, times: list[str]) -> None:
    """Note the unused ``times`` that lie between the arrival and the departure."""
    arrival = columns.roles["arrival"]
    departure = columns.roles["departure"]
    stays = columns.elapsed(arrival, departure)
    waits = {}
    for name in times:
        if meaning(name) in ("decoy", "departure") or not could_be_time(columns, name):
            continue
        spans = columns.elapsed(arrival, name)
        known = ~np.isnan(spans + stays)
        wait = spans[known]
        is_inside = (wait > 0) & (wait < stays[known])
        if is_inside.any() and np.mean((wait >= 0) & (wait <= stays[known])) >= _AGREEING_SHARE:
            waits[name] = np.median(wait)
    if ranked := sorted(waits, key=lambda name: (meaning(name) != "start", waits[name])):
        choices = " or ".join(override("start", name) for name in ranked[:3])
        columns.table.note(
            f"{ranked[0]!r} lies between {arrival!r} and {departure!r}. If service begins then, add {choices}"
        )


def offer_later_arrival(columns: Columns) -> None:
    """Point to an unused time that parts the wait in two, as a job's does that first waits for other jobs."""
    arrival = columns.roles["arrival"]
    start = columns.roles["start"]
    if columns.holds[arrival] != "moment":
        return
    waits = columns.elapsed(arrival, start)
    for name in sorted(columns.holding("moment"), key=is_ready, reverse=True):
        before = columns.elapsed(arrival, name)
        known = ~np.isnan(before + waits)
        before = before[known]
        whole = waits[known]
        is_inside = known.any() and np.mean((before >= 0) & (before <= whole)) >= _AGREEING_SHARE
        if is_inside and before.sum() > _PART_OF_WAIT * whole.sum() and np.mean(before < whole) > 0.5:
            say = columns.table.warn if is_ready(name) else columns.table.note
            say(
                f"{name!r} lies between {arrival!r} and {start!r}. If the wait for a server begins only then, add "
                f"{override('arrival', name)} {override('start', start)}"
            )
            return


def offer_service_time(columns: Columns) -> None:
    """Note an unused length of time that is a part of each stay, as a simulator's time in service is."""
    arrival = columns.roles["arrival"]
    departure = columns.roles["departure"]
    named = [name for name in columns.holding("number", "length") if names_time(name) and not is_wait(name)]
    for name in (name for name in named if meaning(name) in (None, "duration") and not columns.is_covariate(name)):
        lengths = lengths_in(columns, name)
        stays = columns.elapsed(arrival, departure)
        known = ~np.isnan(lengths) & (stays > 0)
        shares = lengths[known] / stays[known]
        if len(shares) < _ENOUGH_ROWS or np.mean((shares > 0) & (shares <= 1 + _ROUNDING)) < _AGREEING_SHARE:
            continue
        if np.mean(shares > _AGREEING_SHARE) < _AGREEING_SHARE:  # otherwise it only repeats the stay
            columns.table.note(
                f"{name!r} is a part of the time from {arrival!r} to {departure!r}. If it is the service, and the "
                f"rest is waiting, add {override('duration', name)}"
            )
            return


def offer_group(columns: Columns) -> None:
    """Warn of a simulator's runs, which all start at time zero."""
    for name in columns.holding("number", "text"):
        if is_replication(name) and 1 < columns.sample[name].nunique() <= len(columns.sample) / 2:
            columns.table.warn(
                f"{name!r} seems to number separate runs, which were read as one system. To keep them apart, add "
                f"{override('group', name)}"
            )
            return


def lengths_in(columns: Columns, name: str) -> np.ndarray:
    """Return a column's sample of lengths in the unit of the log's times, or NaN if its own unit is unknown."""
    if columns.holds[name] == "length":
        cells = columns.sample[name].astype(str).str.replace(r"^(-?\d+:\d\d)$", r"\1:00", regex=True)  # taken as hours
        return np.array([parse_length(str(cell)) for cell in cells])
    if columns.holds[columns.roles["arrival"]] == "number":
        return columns.numbers(name)
    return columns.numbers(name) * (unit_size(unit_in_name(name)) or np.nan)


def _is_epoch(columns: Columns, name: str) -> bool:
    """Whether a column's numbers are dates. Lengths in nanoseconds are as large, but vary far more."""
    return numeric_format(name, columns.numbers(name)) in DESCRIPTIONS
