"""Reads files or a table in memory into a log. ``read_log`` is the public entry."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from dgst.errors import InputError
from dgst.logs.cases.joining import read_cases
from dgst.logs.cases.recognition import Cases, named_cases, recognised_cases
from dgst.logs.containers import read_table
from dgst.logs.containers.in_memory import InMemory, table_in_memory
from dgst.logs.containers.sources import expand, streams
from dgst.logs.customers import Customers
from dgst.logs.formats import check_format, interpret
from dgst.logs.formats.layout import FormatLayout
from dgst.logs.formats.simulated import Own, own_options
from dgst.logs.intervals.reading import read_report
from dgst.logs.intervals.recognition import Report, count_offers, named_report, recognised_report
from dgst.logs.log import Log
from dgst.logs.options import OFF, SHAPES, Options
from dgst.logs.roles.content import head_of
from dgst.logs.roles.guessing import assign
from dgst.logs.rows.assemble import assemble
from dgst.logs.rows.lost import mark_lost
from dgst.logs.rows.where import names_a_column
from dgst.logs.table import Table, key
from dgst.logs.values.durations import unit_size
from dgst.logs.visits.offers import network_offer
from dgst.logs.visits.reading import read_visits
from dgst.utils.text import inferring_text

Source: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | InMemory


@dataclass(frozen=True)
class Loaded:
    """The tables of files that have been read, for a command that looks at them before it makes a log of them."""

    tables: list[Table]


def read_log(
    source: Source,
    *,
    arrival: str | None = None,
    departure: str | None = None,
    duration: str | None = None,
    start: str | None = None,
    wait: str | None = None,
    date: str | None = None,
    group: str | None = None,
    id: str | None = None,
    server: str | None = None,
    abandoned: str | Mapping[str, Any] | None = None,
    priority: str | None = None,
    case: str | None = None,
    count: str | None = None,
    open_rows: str | None = None,
    covariates: Sequence[str] | None = None,
    categorical: Sequence[str] | None = None,
    tags: Sequence[str] | None = None,
    unit: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
    still_open: Sequence[str] | None = None,
    until: Any = None,
    where: str | Mapping[str, Any] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    format: str | None = None,
    max_failed: float | None = None,
    within: Any = None,
    new_customers: bool = False,
    size: str | None = None,
    station: str | None = None,
    stations: Mapping[str, Sequence[str]] | None = None,
) -> Log:
    """Read the log of a service system. What is left out is recognised, or the error says what to add.

    Args:
        source: A path, a folder, a glob, or a list of paths. Or data in memory: a pandas or polars DataFrame, a
            polars LazyFrame, an Arrow table (anything with ``__arrow_c_stream__``), or a dict of columns of equal
            length, such as ``{"arrival": [0, 4], "duration": [3, 2]}``.
        arrival: The column of arrival times.
        departure, duration: When each customer left, or how long the service took. Empty means still open.
            ``duration="none"`` reads the arrivals alone, as a log with no such column is.
        start, wait: When service began, or how long the customer waited for it.
        date: The column of dates, if the times are clocks such as 14:05.
        group: A column that separates systems, such as sites. They share one model.
        id: A column that names each customer in predictions.
        server: The column of who served each customer.
        abandoned: Those who left unserved, written as ``where`` is, or a column of true and false. Their wait is how
            long they stayed. They count as demand, and not in ``len(log)``.
        priority: A covariate that decides the order of service.
        size: A covariate with the number of servers that each customer holds at once, such as a job's processors.
            "none" reads a cluster's log without it.
        case: Rows with the same value in this column are one customer, from its first time to its last. "none" joins
            no rows.
        station: Each row is one visit of its ``case`` to the station in this column, and the log is that of a network.
            An ``arrival`` that is absent or empty is the end of the case's last visit, or for a first visit its start.
        stations: The same where each row is a case: for each station its start and end columns, or three with its
            arrival first. Empty cells mean no visit.
        count: Each row is an interval with this many arrivals. Then ``duration`` is their mean, and ``abandoned`` may
            name a column of counts. "none" reads each row as one customer.
        open_rows: Whether old rows with no departure are "lost" records or customers who are "staying". By default,
            "auto", they are lost if the finished stays show a limit that they are far beyond.
        covariates: Columns known at arrival. Numbers are numeric, and text is categorical.
        categorical, tags: Covariates that are labels, or lists of labels, whatever they look like.
        unit: The unit of bare numbers: ms, s, min, h or d.
        dayfirst: Whether 01/02/2024 is in February.
        timezone: The zone of times that carry no offset, and of the time of day, such as "Europe/Oslo".
        time_format: A strptime pattern, or epoch_s, epoch_ms, epoch_us, epoch_ns, excel, digits or number.
        decimal: The decimal mark, "." or ",".
        still_open: Values that mean "not yet" as an empty departure does, such as "Unknown" or "9999-12-31". Or a
            condition like ``where`` that marks censored rows; or "none", to heed no status or flag.
        until: The end of observation. By default, the last time in the log.
        where: The rows to keep: ``"type == 'PS' and size > 3"``, or ``{"type": "PS"}``.
        sheet: The name of a worksheet or of a JSON array, or a worksheet's number from 0.
        encoding: The text encoding, such as "cp1250".
        format: A known format, a kind of file, or "table" to recognise none.
        max_failed: The share of rows that may be unreadable before reading stops; 0.2 by default.
        within: The wait that an interval report's service level means, such as "20s", if its header does not say.
        new_customers: Whether the log may lack a departure or duration, as one to predict for does.
    """
    options = Options(**{name: value for name, value in locals().items() if name not in ("source", "new_customers")})
    return Log(read_with_warnings(source, options, new_customers))


def read_with_warnings(source: Source, options: Options, new_customers: bool, own: Own | None = None) -> Customers:
    log, table = read(source, options, new_customers, own)
    logger = logging.getLogger("dgst")
    for note in table.warnings:
        logger.warning("%s: %s", table.source, note)
    set_aside = log.reading.set_aside
    if counts := [f"{entry['count']:,} {reason}" for reason, entry in set_aside.items() if reason != "abandoned"]:
        logger.warning("Set aside in %s: %s. See log.reading.", log.reading.source, ", ".join(counts))
    return log


@inferring_text()
def read(
    source: Source | Loaded, given: Options, new_customers: bool = False, own: Own | None = None
) -> tuple[Customers, Table]:
    """Return the log and the table that it came from. ``new_customers`` need have no departure or duration.

    ``own`` describes the simulated tables of the model that the log is for, so that those can be read too.
    """
    check_format(given.format)
    unit_size(given.unit)
    tables = read_tables(source, given)
    given = given if own is None else own_options(tables[0], given, own)
    is_network = given.station is not None or given.stations is not None
    table, layout = interpret(tables, "table" if is_network else given.format)
    if not len(table):
        reasons = ", ".join(
            f"{entry['count']:,} {reason}" for reason, entry in (table.left_out | table.set_aside).items()
        )
        raise InputError(f"{table.source} has no customers: {reasons}.")
    options = layout.complete_options(given)
    options = replace(options, size=None if options.size == OFF else options.size)
    listed = set(map(key, options.covariate_names))
    if options.priority and key(options.priority) not in listed:
        options = replace(options, categorical=[*(options.categorical or []), options.priority])
    if options.size and key(options.size) not in listed:
        options = replace(options, covariates=[*(options.covariates or []), options.size])
    if new_customers:
        layout.complete = False
        options = replace(options, abandoned=options.abandoned if names_a_column(table, options.abandoned) else None)
        for role in ("departure", "duration", "start", "wait", "server", *SHAPES):
            if getattr(options, role) != OFF and not table.find(getattr(options, role) or ""):
                options = replace(options, **{role: None})
        options = _options_for_new_cases(table, options)
    if options.station or options.stations:
        log = read_visits(table, options, new_customers)
    else:
        log, table = _read_one_station(table, options, layout, new_customers)
    log.reading.options = given.reusable()
    return log, table


def _read_one_station(
    table: Table, options: Options, layout: FormatLayout, new_customers: bool
) -> tuple[Customers, Table]:
    if report := _interval_report(table, options, layout):
        return read_report(report, options), report.table
    loaded = head_of(table) if layout.name == "table" and not new_customers else None
    try:
        cases = _cases(table, options, layout)
        log = read_cases(table, cases, options) if cases else _read_customers(table, options, layout, new_customers)
    except InputError as error:
        if loaded is not None and (offer := network_offer(loaded, options)):
            raise InputError(f"{error}\n{offer}") from error
        raise
    table.loaded = loaded
    return mark_lost(log, table, options.open_rows), table


def _options_for_new_cases(table: Table, options: Options) -> Options:
    """Adapt a network's options to cases yet to come: a plain list of arrivals, perhaps with first stations."""
    columns = [name for names in (options.stations or {}).values() for name in names]
    if not all(map(table.find, columns)):
        return replace(options, stations=None, case=None, id=options.id or options.case)
    if options.station and not (options.departure or options.duration):
        first_station = [options.station] if table.find(options.station) else []
        if (
            not first_station
            or not options.case
            or not table.frame[table.require(options.case, "case")].duplicated().any()
        ):
            named: dict[str, Any] = {
                "arrival": options.arrival or options.start,
                "id": options.case,
                "start": None,
                "case": OFF,
            }
            return replace(options, **named, station=None, categorical=[*(options.categorical or []), *first_station])
    return options


def _interval_report(table: Table, options: Options, layout: FormatLayout) -> Report | None:
    if options.count not in (None, OFF):
        return named_report(table, options)
    is_undecided = options.count is None and options.case in (None, OFF) and layout.name == "table"
    names_customers = options.start or options.wait or options.server or options.id
    return recognised_report(table, options) if is_undecided and not names_customers else None


def _cases(table: Table, options: Options, layout: FormatLayout) -> Cases | None:
    if options.case not in (None, OFF):
        return named_cases(table, options)
    return recognised_cases(table, options) if options.case is None and layout.name == "table" else None


def _read_customers(table: Table, options: Options, layout: FormatLayout, new_customers: bool) -> Customers:
    try:
        roles = assign(table, options, layout.name != "table", new_customers)
    except InputError as error:
        if layout.name == "table" and options.count is None and (offers := count_offers(table, options)):
            raise InputError("\n  ".join([str(error), *offers])) from error
        raise
    log = assemble(table, roles, options, layout)
    if not new_customers and not {"departure", "duration"} & set(roles):
        log = replace(log, has_durations=False)
    return log


def read_tables(source: Source | Loaded, options: Options) -> list[Table]:
    """Return one table for each file. The caller is free to change them."""
    if isinstance(source, Loaded):
        return [table.copy() for table in source.tables]
    in_memory = table_in_memory(source)
    if in_memory is not None:
        tables = [in_memory]
    else:
        tables = [read_table(name, stream, options) for path in expand(source) for name, stream in streams(path)]
    if not any(len(table) or table.failed for table in tables):
        raise InputError(f"{tables[0].source if tables else source} is empty: it has no rows.")
    return tables
