"""Turns the stamps of visits into a log, with each case's visits in turn and every irregular one counted."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs import limits
from dgst.logs.clock import Clock
from dgst.logs.customers import CASE, LOST, STATION, Customers, Kind, labelled, sizes_of
from dgst.logs.formats.layout import FormatLayout
from dgst.logs.options import LISTS, Options
from dgst.logs.roles.guessing import assign
from dgst.logs.rows.assemble import assemble
from dgst.logs.rows.covariates import categories
from dgst.logs.rows.lost import mark_lost
from dgst.logs.table import Table, key
from dgst.logs.values.timeline import MOMENTS
from dgst.logs.visits.by_case import stamped_cases
from dgst.logs.visits.by_visit import stamped_visits
from dgst.logs.visits.journeys import Journeys
from dgst.logs.visits.stamps import take_rows

FORMAT = "visits"
_RENAMED = {name: f"{name}_" for name in ("case", STATION, "path")}  # covariates with the name of a simulation's column


def read_visits(table: Table, options: Options, new_customers: bool) -> Customers:
    """Read a network's log, with one customer for each visit. ``table`` is left with a row for each."""
    stamped = stamped_cases(table, options, new_customers) if options.stations else stamped_visits(table, options)
    case = categories(stamped.case)
    station = pd.Series(labelled(categories(stamped.station)))
    _check_limits(table, case, station)
    codes = case.cat.codes.to_numpy()
    order = _in_turn(codes, stamped.times)
    if misplaced := _misplaced(codes, order) * (not options.stations):
        table.note(f"{misplaced:,} visits were listed out of order, and were put in the order of their times.")
    take_rows(table, order)
    case, station = (labels.take(order).reset_index(drop=True) for labels in (case, station))
    times = _with_arrivals(codes[order], {role: stamps[order] for role, stamps in stamped.times.items()})
    faults = {"visit with no case": case.isna().to_numpy(), "visit with no station": station.isna().to_numpy()}
    times["arrival"][stamped.unreadable[order]] = np.nan
    log = _assembled(table, times, stamped.clock, options, faults, stamped.roles.get("station"))

    def labelled_rows(rows: pd.DataFrame) -> pd.DataFrame:
        rows = rows.rename(columns=_RENAMED)
        rows.insert(3, STATION, station.take(rows.index).cat.set_categories(stations))
        return rows.assign(**{CASE: case.take(rows.index)})

    everyone = log.everyone()[0].rows
    stations = list(station.take(everyone.index).unique())
    kinds: dict[str, Kind] = {STATION: "categorical"}
    kinds |= {_RENAMED.get(name, name): kind for name, kind in log.kinds.items()}
    size = log.size and _RENAMED.get(log.size, log.size)
    abandoned = None if log.abandoned is None else labelled_rows(log.abandoned)
    log = replace(log, rows=labelled_rows(log.rows), abandoned=abandoned, kinds=kinds, size=size)
    others = {role: name for role, name in log.reading.roles.items() if role not in MOMENTS}
    log.reading.roles = stamped.roles | others
    log = replace(log, shape=stamped.shape, clock=stamped.clock, ids=None)
    log = mark_lost(_with_lost_ends(log, table), table, options.open_rows)
    _note_irregular(Journeys(log), table)
    log.reading.notes = list(table.notes)
    return log


def _check_limits(table: Table, case: pd.Series, station: pd.Series) -> None:
    if (count := len(station.cat.categories)) > limits.MAX_STATIONS:
        raise InputError(
            f"{table.source} has {count:,} stations, which is past the limit of {limits.MAX_STATIONS:,}. Check "
            "`station`, or give like steps one name."
        )
    visits = case.value_counts()
    if len(visits) and visits.iloc[0] > limits.MAX_VISITS:
        raise InputError(
            f"In {table.source}, the case {str(visits.index[0])!r} has {visits.iloc[0]:,} visits, which is past the "
            f"limit of {limits.MAX_VISITS:,}. Check `case`: it must name one journey, and not a customer who returns."
        )


def _in_turn(case: np.ndarray, times: dict[str, np.ndarray]) -> np.ndarray:
    """Return the order of the rows by case, and then as they happened."""
    begins = np.where(np.isnan(times["arrival"]), np.fmin(times["start"], times["departure"]), times["arrival"])
    return np.lexsort((times["departure"], times["start"], begins, case))


def _misplaced(case: np.ndarray, order: np.ndarray) -> int:
    """Count the visits listed before the one that they followed. A file that lists the newest first has none."""
    steps = np.diff(order)[np.diff(case[order]) == 0]
    return int(min((steps < 0).sum(), (steps > 0).sum()))


def _with_arrivals(case: np.ndarray, times: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Fill in missing arrivals: the end of the case's last visit, or for a first visit its start."""
    latest = pd.Series(np.fmax.reduce(list(times.values()))).groupby(case).cummax()
    implied = np.fmin(latest.groupby(case).shift().to_numpy(), np.fmin(times["start"], times["departure"]))
    return times | {"arrival": np.where(np.isnan(times["arrival"]), implied, times["arrival"])}


def _assembled(
    table: Table,
    times: dict[str, np.ndarray],
    clock: Clock,
    options: Options,
    faults: dict[str, np.ndarray],
    station: str | None,
) -> Customers:
    """Assemble the log as if each visit were a customer, and these ``times`` were in the table."""
    names = {role: f"({role} of the visit)" for role in MOMENTS}
    for role, seconds in times.items():
        if clock.dated:
            table.frame[names[role]] = clock.stamps(np.nan_to_num(seconds)).mask(np.isnan(seconds))
        else:
            table.frame[names[role]] = pd.to_timedelta(seconds, "s") if clock.seconds else seconds
    lists = {kind: [name for name in getattr(options, kind) or [] if key(name) != key(station or "")] for kind in LISTS}
    unused: dict[str, Any] = dict.fromkeys(
        ("duration", "wait", "date", "id", "still_open", "unit", "station", "stations")
    )
    options = replace(options, **unused | names | lists, time_format=None if clock.seconds else "number")
    if options.priority and key(options.priority) == key(station or ""):
        options = replace(options, priority=None)
    roles = assign(table, options, known=True, new_customers=False)
    try:
        return assemble(table, roles, options, FormatLayout(FORMAT, unusable=faults))
    finally:
        table.frame = table.frame.drop(columns=list(names.values()))


def _with_lost_ends(log: Customers, table: Table) -> Customers:
    """Mark as lost each visit with no end whose case went on, and give it its station's usual duration."""
    rows = log.rows
    following = rows.groupby(CASE, observed=True)["arrival"].shift(-1)
    is_lost = rows["duration"].isna() & following.notna()
    if not is_lost.any():
        return log
    table.warn(
        f"{is_lost.sum():,} visits have no end, though their cases went on, such as "
        f"{table.place(rows.index[is_lost][0])}. They count in the routes, and not in the durations."
    )
    usual = rows.groupby(STATION, observed=True)["duration"].transform("median").fillna(0)
    waits = rows["wait"].mask(is_lost & rows["wait"].isna(), 0)
    room = (log.until - rows["arrival"] - waits).clip(lower=0)
    rows = rows.assign(duration=rows["duration"].mask(is_lost, np.minimum(usual, room)), wait=waits, **{LOST: is_lost})
    return replace(log, rows=rows, abandoned=None if log.abandoned is None else log.abandoned.assign(**{LOST: False}))


def _note_irregular(journeys: Journeys, table: Table) -> None:
    if overlapping := int((journeys.gap < 0).sum()):
        table.note(f"{overlapping:,} visits began before the one before them ended. A simulation takes them in turn.")
    if under_way := int(journeys.is_under_way.sum()):
        table.note(f"{under_way:,} cases were still under way when the export ended. Their last steps are not learned.")
    if begun := int(journeys.began_earlier.sum()):
        table.note(f"{begun:,} cases seem to have begun before the export did. They do not count as first arrivals.")
    if (name := journeys.log.size) is not None:
        sizes = sizes_of(journeys.visits.rows, name)
        is_odd = (sizes > 1) & (sizes < sizes_of(journeys.cases.rows, name)[journeys.case])
        if is_odd.any():
            table.warn(
                f"{is_odd.sum():,} visits have a {name!r} that is neither 1 nor the largest of their case, such as "
                f"{table.place(journeys.visits.rows.index[is_odd][0])}. A simulated case has one size, the largest."
            )
