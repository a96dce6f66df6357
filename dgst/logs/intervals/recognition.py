"""Tells a report with a row for each interval from a log with a row for each customer."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import MINUTE
from dgst.logs.intervals.amounts import count_columns, undecided
from dgst.logs.intervals.months import TOO_COARSE, are_months, names_months
from dgst.logs.intervals.names import count_kind, is_measure, is_plain_count, length_kind, names_interval, statistic
from dgst.logs.intervals.times import IntervalGrid, grid_of, time_roles
from dgst.logs.options import Options, override
from dgst.logs.roles.content import HEAD_ROWS, content, head_of, sample_rows
from dgst.logs.roles.names import meaning
from dgst.logs.table import Table, is_missing, is_text, words
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.timeline import looks_numeric
from dgst.logs.values.times import parse_times

_TOTALS = re.compile(
    r"\W*((grand|sub)[ -]?)?(totals?|totaal|totale|sum|summe|summary|gesamt|average|all( \w+s)?)\W*"
    r"|.*\s(sub)?totals?\W*|\W*(sub)?totals?(:| for | of | \d).*",
    re.IGNORECASE,
)
_LABEL_WORDS = set("queue skill split team site channel group campaign service line store agent vdn csq".split())
_ID_WORDS = {"id", "key", "ref", "reference", "uuid", "name"}
_DENSE = 0.6  # of the gaps between starts; the others are nights, weekends and empty intervals
_MOST = 0.9
_MOST_OFFERS = 5
_FEWEST_STARTS = 4  # fewer could be evenly spaced by chance
_ROWS_PER_LABEL = 3  # a column with more distinct values than this allows names customers, and not queues


@dataclass
class Report:
    """An interval report: its table without totals rows, its columns of times, and the intervals that these give."""

    table: Table
    times: dict[str, str]
    grid: IntervalGrid


def named_report(table: Table, options: Options) -> Report:
    """Return the report that ``count`` says this table is."""
    table.require(options.count or "", "count")
    _refuse_months(table, not options.arrival and names_months(table))
    if report := _report(table, options):
        _refuse_months(table, are_months(report.grid))
        return report
    listed = ", ".join(map(repr, table.columns[:60]))
    raise InputError(f"Cannot tell when the intervals of {table.source} start. Name one as `arrival`: {listed}.")


def recognised_report(table: Table, options: Options) -> Report | None:
    """Return ``table`` as a report if its names, counts and times all say it is one. ``table`` is not changed."""
    if not any(map(count_kind, table.columns)):
        _refuse_unnamed_counts(table, options)
        return None
    if len(table) > HEAD_ROWS and _head_rules_out(table, options):
        return None
    by_kind = count_columns(table)
    counts = [name for kind, names in by_kind.items() if kind != "abandoned" for name in names]
    counts = [name for name in counts if _exceeds_one(table.frame[name])]
    bare_counts = [name for name in counts if is_plain_count(name)]
    has_mean = any(length_kind(name) and statistic(name) for name in table.columns)
    has_outcomes = len(by_kind.keys() - {"volume"}) > 1
    has_interval = any("interval" in words(name) for name in table.columns)
    is_evident = has_mean or has_outcomes or has_interval
    has_ending = _has_ending(table, options)
    if not counts or (has_ending and not bare_counts and not is_evident) or _has_seconds(table):
        return None
    are_counts = bool(bare_counts) and (is_evident or not has_ending)
    _refuse_months(table, are_counts and not options.arrival and names_months(table))
    try:
        report = _report(table.copy(), options)
    except InputError:
        if bare_counts and is_evident and (has_mean or not has_ending):
            raise
        return None
    if report is None and has_outcomes and has_mean and bare_counts:
        raise undecided(table, "the start of each", [override("arrival", "COLUMN")])
    _refuse_months(table, are_counts and report is not None and are_months(report.grid))
    if report is None or not _keeps_to_intervals(report, is_evident):
        return None
    if not has_outcomes and not has_interval and _repeats_intervals(report):
        return None
    choices = [override("count", name) for name in counts]
    if not bare_counts and not {"offered", "answered"} & by_kind.keys():
        raise undecided(table, "the column of `count`", choices)
    if has_ending and not is_evident:
        has_ids = any(set(words(name)) & _ID_WORDS and table.frame[name].is_unique for name in table.columns)
        if options.departure or options.duration or has_ids:
            table.warn(f"Each row was read as one customer. If it is an interval of many, add {choices[0]}")
            return None
        if report.grid.lengths is None:
            raise undecided(table, "whether its rows are customers", choices)
    return report


def _refuse_months(table: Table, is_monthly: bool) -> None:
    if is_monthly:
        raise InputError(
            f"{table.source} seems to count its customers by month. {TOO_COARSE} If each row is one customer, add "
            f"{override('count', 'none')}"
        )


def _head_rules_out(table: Table, options: Options) -> bool:
    """Whether the first rows suffice to show that a long table is a log of customers."""
    try:
        return recognised_report(head_of(table), options) is None
    except InputError:  # the other rows may settle it, as they do the order of day and month
        return False


def count_offers(table: Table, options: Options) -> list[str]:
    """List the options that would read a table as a report, after it could not be read as customers."""
    try:
        report = None if _has_seconds(table) else _report(head_of(table), options)
    except InputError:
        return []
    if report is not None and are_months(report.grid):
        return [f"The rows seem to be months. {TOO_COARSE}"]
    if report is None or not report.grid.clock.dated or not report.grid.step > MINUTE or _repeats_intervals(report):
        return []
    names = [name for name in table.columns if name not in report.times.values() and not is_measure(name)]
    return [
        f"{override('count', name)}  (if each row is an interval with this many arrivals)"
        for name in names
        if looks_numeric(table.frame[name])
    ][:_MOST_OFFERS]


def _refuse_unnamed_counts(table: Table, options: Options) -> None:
    """Ask for `count` if intervals stand beside a mean handling time, which makes a report whatever its names."""
    has_mean = any(length_kind(name) and statistic(name) == "mean" for name in table.columns)
    if has_mean and any(map(names_interval, table.columns)) and not options.departure and not _has_seconds(table):
        numbers = [name for name in table.columns if not is_measure(name) and looks_numeric(table.frame[name])]
        if choices := [override("count", name) for name in numbers if not names_interval(name)]:
            raise undecided(table, "the column of `count`", choices)


def _exceeds_one(column: pd.Series) -> bool:
    """Whether a column has a value above one. A column of zeros and ones marks single customers."""
    return any((parse_numbers(sample_rows(column), mark) > 1).any() for mark in ".,")


def _has_ending(table: Table, options: Options) -> bool:
    names = [name for name in table.columns if not count_kind(name) and not statistic(name)]
    return bool(options.departure) or any(meaning(name) in ("departure", "duration") for name in names)


def _has_seconds(table: Table) -> bool:
    """Whether customers arrive at odd seconds. This spares a long log the closer look."""
    sample = sample_rows(table.frame)
    for name in table.columns:
        may_be_arrival = meaning(name) in ("arrival", "start", None) and not is_measure(name)
        if may_be_arrival and content(table.frame[name], sample[name]) == "moment":
            seconds = parse_times(sample[name]).under("day_first") % MINUTE
            if len(np.unique(seconds[seconds > 0])) > 1:
                return True
    return False


def _report(table: Table, options: Options) -> Report | None:
    for name in table.columns:
        column = table.frame[name]
        if is_text(column):
            totals = column.isin([text for text in column.dropna().unique() if _TOTALS.fullmatch(text[:200])])
            if not (totals | is_missing(column)).all() or totals.mean() < 0.5:
                table.drop(table.left_out, "totals row", totals.to_numpy())
    times = time_roles(table, options)
    if not times:
        return None
    untimed = is_missing(table.frame[times["arrival"]])
    if untimed.any() and not untimed.all():
        place = table.place(int(untimed.argmax()))
        table.warn(f"Rows with no {times['arrival']!r}, such as {place}, were taken as totals.")
        table.drop(table.left_out, "totals row", untimed)
    return Report(table, times, grid_of(table, times, options))


def _keeps_to_intervals(report: Report, is_evident: bool) -> bool:
    """Whether the times are those of intervals. The less the names say, the more regular the times must be."""
    grid = report.grid
    starts = grid.starts[~np.isnan(grid.starts)]
    if not len(starts) or (grid.clock.dated and np.mean(starts % MINUTE == 0) < _MOST):
        return False
    if grid.lengths is not None:
        is_even = np.mean(grid.lengths == grid.length) >= (_DENSE if is_evident else _MOST)
        if not is_even:
            return is_evident and names_interval(report.times["arrival"])
        if is_evident:
            return True
    if is_evident:
        # Customers' times that are written to the minute keep to a step too, but leave most steps empty.
        return grid.clock.seconds and (grid.step != MINUTE or grid.density >= _DENSE) and _is_round(starts, grid)
    is_regular = grid.density >= _DENSE and grid.length == grid.step and len(np.unique(starts)) >= _FEWEST_STARTS
    return grid.clock.seconds and is_regular


def _repeats_intervals(report: Report) -> bool:
    """Whether rows share a time with nothing, such as a queue, to tell them apart."""
    rows = report.table.frame[label_columns(report)].assign(**{"(start)": report.grid.starts})
    return bool(np.mean(~rows.duplicated()) < _MOST)


def _is_round(starts: np.ndarray, grid: IntervalGrid) -> bool:
    return not np.isnan(grid.step) or not (starts % (5 * MINUTE)).any()


def label_columns(report: Report) -> list[str]:
    """Return the columns that tell the rows of one interval apart, such as the queue."""
    frame = report.table.frame
    names = [name for name in frame if name not in report.times.values() and not count_kind(name)]
    named = [name for name in names if set(words(name)) & _LABEL_WORDS and set(words(name)) <= {*_LABEL_WORDS, "id"}]
    texts = [name for name in names if content(frame[name], sample_rows(frame[name])) == "text"]
    labels = dict.fromkeys([*named, *texts])
    return [name for name in labels if 1 < frame[name].nunique() <= max(2, len(frame) / _ROWS_PER_LABEL)]
