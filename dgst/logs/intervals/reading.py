"""Reads an interval report as a log of made-up customers."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import DAY
from dgst.logs.customers import Customers
from dgst.logs.formats.layout import FormatLayout
from dgst.logs.intervals.absences import unknown_intervals
from dgst.logs.intervals.amounts import count_roles, duration_columns, mean_durations, read_counts
from dgst.logs.intervals.expansion import expand
from dgst.logs.intervals.recognition import Report, label_columns
from dgst.logs.intervals.service import read_service
from dgst.logs.options import NO_DURATION, Options, override
from dgst.logs.roles.names import meaning
from dgst.logs.rows.assemble import assemble
from dgst.logs.table import Table, add_count, is_text

FORMAT = "intervals"
MAX_CUSTOMERS = 50_000_000  # each takes about 100 bytes while it is made
_CARRIED_OVER = 0.02  # of the calls; so many may be offered in one interval and answered in another


def read_report(report: Report, options: Options) -> Customers:
    table = report.table
    for role in ("start", "wait", "server"):
        if getattr(options, role):
            raise InputError(f"An interval report has no single customers, so it takes no `{role}`.")
    if np.isnan(report.grid.length):
        raise InputError(
            f"Cannot tell how long the intervals of {table.source} are: the times in {report.times['arrival']!r} are "
            f"not evenly spaced. Name the column of their ends as `departure`, or add {override('count', 'none')} if "
            "each row is one customer."
        )
    count_names = count_roles(table, options)
    duration_names = duration_columns(table, options, {*count_names.values(), *report.times.values()})
    counts = {role: read_counts(table, name, options) for role, name in count_names.items()}
    if "abandoned" in count_names:
        options = replace(options, abandoned=None)
    intervals, gave_up = _intervals(report, count_names, counts, options)
    usable_rows = intervals.rows.index.to_numpy()
    chosen = np.zeros(len(table), bool)
    chosen[usable_rows] = True
    counts = {role: np.where(chosen, values, 0) for role, values in counts.items()}
    _refuse_absurd(table, count_names, counts)
    served, abandoned = _outcomes(table, count_names, counts)
    abandoned[usable_rows[gave_up]] += served[usable_rows[gave_up]]
    served[usable_rows[gave_up]] = 0
    if not served.any():
        raise InputError(f"{table.source} has no customers: it counts none who was served.")
    offered = served + abandoned
    _note_shared_intervals(report, chosen, offered, options)

    means = (
        mean_durations(table, duration_names, served, options, intervals.clock)[usable_rows] if duration_names else None
    )
    starts, lengths = _spans(report, intervals)
    frame = intervals.rows.assign(arrival=starts)
    rows = expand(frame, lengths, served[usable_rows], means, seed=0)
    quitters = expand(frame, lengths, abandoned[usable_rows], None, seed=1)
    if intervals.cut:
        until = intervals.until
        late = sum(int((customers["arrival"] > until).sum()) for customers in (rows, quitters))
        add_count(table.left_out, "customer who arrived after `until`", late, [])
        rows, quitters = (customers[customers["arrival"] <= until] for customers in (rows, quitters))
        if rows.empty:
            raise InputError(f"{table.source} has no customers before `until`.")
    else:
        until = float(np.fmax((starts + lengths).max(), (rows["arrival"] + rows["duration"]).max()))
    add_count(table.set_aside, "abandoned", len(quitters), [table.place(row) for row in quitters.index.unique()[:5]])

    service, within = read_service(table, options, bool(duration_names) and intervals.clock.seconds)
    if service is not None:
        service = service.iloc[usable_rows].assign(start=starts, length=lengths, offered=offered[usable_rows])
        service = service.join(frame[["group"]]) if "group" in frame else service
    spans = frame.filter(["group"]).assign(start=starts, end=starts + lengths, arrivals=offered[usable_rows])
    unknown = unknown_intervals(table, spans, intervals.clock, report.grid.length)
    roles = intervals.reading.roles | count_names | ({"duration": duration_names[0]} if duration_names else {})
    _note_assumptions(report, bool(duration_names))
    reading = replace(
        intervals.reading,
        rows=len(rows) + sum(entry["count"] for entry in table.set_aside.values()),
        roles=roles,
        notes=list(table.notes),
        set_aside=table.set_aside,
        left_out=table.left_out,
        abandoned=len(quitters),
    )
    return replace(
        intervals,
        rows=rows,
        until=until,
        reading=reading,
        has_durations=bool(duration_names),
        abandoned=quitters if len(quitters) or "abandoned" in count_names else None,
        interval=report.grid.length,
        service=service,
        within=within,
        unknown=unknown,
    )


def _intervals(
    report: Report, counted: dict[str, str], counts: dict[str, np.ndarray], options: Options
) -> tuple[Customers, np.ndarray]:
    """Read the usable rows as if each were one arrival, and mark those that an `abandoned` expression selects."""
    table = report.table
    roles = {role: name for role, name in report.times.items() if role in ("arrival", "date")}
    roles |= {role: table.require(name, role) for role in ("group", "priority") if (name := getattr(options, role))}
    unusable = {f"unreadable {counted[role]!r}": np.isnan(values) for role, values in counts.items()}
    for (reason, rows), name in zip(unusable.items(), counted.values(), strict=True):
        if rows.mean() > options.allowed_failure_share:
            cell = table.frame[name].iloc[rows.argmax()]
            raise InputError(
                f"{table.source} has an {reason}: {cell!r:.40} on {table.place(rows.argmax())} is no count."
            )
    options = replace(options, departure=None, duration=NO_DURATION)
    intervals = assemble(table, roles, options, FormatLayout(FORMAT, unusable=unusable))
    # So far rows were counted. From here on, what is set aside is counted in customers.
    table.set_aside.pop("abandoned", None)
    for reason, entry in table.set_aside.items():
        add_count(table.left_out, f"row with {reason}", entry["count"], entry["examples"])
        table.warn(f"{entry['count']:,} rows were left out ({reason}), such as {', '.join(entry['examples'][:1])}.")
    table.set_aside = {}
    return intervals.everyone()


def _refuse_absurd(table: Table, counted: dict[str, str], counts: dict[str, np.ndarray]) -> None:
    for role, values in counts.items():
        if values.sum() > MAX_CUSTOMERS:
            raise InputError(
                f"{counted[role]!r} adds up to {values.sum():,.0f} customers, past the limit of {MAX_CUSTOMERS:,}. The "
                f"most is on {table.place(int(values.argmax()))}. Check `count`, or keep a shorter period with `where`."
            )


def _outcomes(table: Table, counted: dict[str, str], counts: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return how many were served and how many abandoned in each row."""
    whole = {role: values.astype(np.int64) for role, values in counts.items()}
    abandoned = whole.get("abandoned", np.zeros(len(table), np.int64))
    if "count" not in whole:
        return whole["answered"], abandoned
    offered = whole["count"]
    served = whole.get("answered", np.maximum(offered - abandoned, 0))
    if "answered" in whole and "abandoned" not in whole:
        abandoned = np.maximum(offered - served, 0)
        table.note(f"Those in {counted['count']!r} but not in {counted['answered']!r} were taken to have abandoned.")
    rest = offered - served - abandoned
    missing = int(rest.sum())
    if missing > 0:
        examples = [table.place(row) for row in np.flatnonzero(rest > 0)[:5]]
        add_count(table.set_aside, "offered, but neither answered nor abandoned", missing, examples)
    if missing:
        say = table.warn if abs(missing) > _CARRIED_OVER * offered.sum() else table.note
        say(
            f"{counted['count']!r} adds up to {offered.sum():,}, but the served and the abandoned to "
            f"{offered.sum() - missing:,}. Only these count as demand. With `count` and `abandoned` both named, all "
            "who did not abandon are served."
        )
    return served, abandoned


def _spans(report: Report, intervals: Customers) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and the length of each of ``intervals``."""
    grid = report.grid
    name = report.times["arrival"]
    starts = intervals.arrival
    lengths = np.full(len(intervals), grid.length)
    if grid.lengths is not None:
        lengths = np.nan_to_num(grid.lengths[intervals.rows.index], nan=grid.length)
        if (odd := lengths != grid.length).any():
            place = report.table.place(intervals.rows.index[odd.argmax()])
            report.table.warn(f"{odd.sum():,} intervals, such as {place}, are not as long as the others.")
    elif meaning(name) == "departure":
        report.table.note(f"{name!r} was taken as the end of each interval.")
        starts = starts - (lengths if grid.length < DAY else lengths - DAY)  # a week ends with its last day
    if intervals.clock.timezone and grid.length >= DAY:  # a day on which clocks change is not 24 hours long
        lengths = intervals.clock.from_wall(intervals.clock.wall(starts) + lengths)[0] - starts
    return starts, lengths


def _note_shared_intervals(report: Report, chosen: np.ndarray, arrivals: np.ndarray, options: Options) -> None:
    table = report.table
    starts = pd.Series(report.grid.moments[chosen])
    if not starts.duplicated().any():
        return
    labels = label_columns(report)
    frame = table.frame[chosen].reset_index(drop=True)
    if (repeated := frame[labels].assign(**{"(start)": starts}).duplicated() & (not options.group)).any():
        place = table.place(np.flatnonzero(chosen)[repeated.argmax()])
        table.warn(f"{repeated.sum():,} rows, such as {place}, repeat an interval. Their counts were added up.")
    elif not options.group:
        apart = next((name for name in labels if not frame[[name]].assign(at=starts).duplicated().any()), labels[0])
        table.note(f"The rows of each interval were added up. To keep them apart, add {override('group', apart)}")
    for name in labels:
        sums = pd.Series(arrivals[chosen]).groupby(frame[name], dropna=False).sum()
        if len(sums) > 2 and 2 * sums.max() == sums.sum():
            table.warn(f"{sums.idxmax()!r} in {name!r} is the sum of the others. If it is a total, use `where`.")
        if options.abandoned is None and is_text(frame[name]):
            for value in (value for value in sums.index if str(value).lower().startswith("abandon")):
                condition = f"`{name}` == {value!r}"
                table.warn(f"All rows count as served. For those who left, add {override('abandoned', condition)}")


def _note_assumptions(report: Report, has_durations: bool) -> None:
    law = ", and so is the shape of the service law: log-normal, with a coefficient of variation of 1 and each "
    report.table.note(
        f"Each row was read as an interval of {report.grid.clock.length(report.grid.length)}; "
        f"{override('count', 'none')} reads it as one customer. The times within an interval are assumed"
        + (f"{law}interval's own mean." if has_durations else ".")
    )
