"""Assembles a log from a table with roles. Every row that does not make it is counted, with its reason."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import DAY
from dgst.logs.customers import AGE, MADE_UP, SERVER, Customers, Reading, labelled
from dgst.logs.example import Example
from dgst.logs.formats.layout import FormatLayout
from dgst.logs.options import COVARIATE_ROLES, MAX_FAILED, Options, override
from dgst.logs.roles.content import content, sample_rows
from dgst.logs.roles.names import meaning
from dgst.logs.roles.offers import unit_offers
from dgst.logs.roles.open_marks import OpenMarks, find_open_marks, placeholders
from dgst.logs.roles.unserved import offer_abandoned
from dgst.logs.rows.covariates import categories, read_covariates
from dgst.logs.rows.misreadings import (
    warn_of_choice_by_departure,
    warn_of_decades,
    warn_of_overlap,
    warn_of_patterns,
    warn_of_placeholder,
    warn_of_swapped_times,
)
from dgst.logs.rows.sizes import check_sizes, offer_size
from dgst.logs.rows.strays import core_span
from dgst.logs.rows.ties import spread_ties
from dgst.logs.rows.where import Where
from dgst.logs.table import Counts, Table, as_text, holds_any, is_missing, key
from dgst.logs.values.durations import parse_durations, unit_in_name, unit_size
from dgst.logs.values.timeline import Timeline
from dgst.logs.values.times import LATEST

_COARSELY_STAMPED = ("table", "access")  # the other formats write times as finely as durations
_WITHOUT_OUTCOMES = ("intervals", "access")  # their rows are not single customers, or are all served
_ROUNDING = 1e-12  # a difference of plain times below this is an error of float64
_STRAY_YEARS = 3 * 365 * DAY  # a shorter gap between departures may come from a long stay
_STRAY_SHARE = 0.05  # more late departures than this are a part of the log, not strays


def assemble(table: Table, roles: dict[str, str], options: Options, layout: FormatLayout) -> Customers:
    log = _Assembly(table, roles, options, layout).log()
    warn_of_decades(table, log)
    warn_of_choice_by_departure(table, log)
    if layout.name == "table" and roles["arrival"] != MADE_UP:
        warn_of_patterns(table, log)
        offer_size(table, log)
    log.reading.notes = list(table.notes)
    return log


class _Assembly:
    """The making of one log. ``values`` has the seconds of each role, and ``kept`` marks the rows still in use."""

    def __init__(self, table: Table, roles: dict[str, str], options: Options, layout: FormatLayout) -> None:
        self.table = table
        self.roles = roles
        self.options = options
        self.layout = layout
        for role, name in roles.items():
            if placeholders(options) and role not in ("arrival", "date", "group", "id", "server", *COVARIATE_ROLES):
                table.frame[name] = table.frame[name].mask(holds_any(table.frame[name], placeholders(options)))
        self.timeline = Timeline(table, roles, options)
        self.clock = self.timeline.clock
        self.values = dict(self.timeline.seconds)
        self.values |= {role: self._lengths(role) for role in ("duration", "wait") if role in roles}
        if self.clock.dated and "duration" in roles and "start" not in roles and layout.name in _COARSELY_STAMPED:
            self.values["arrival"] = spread_ties(table, self.values["arrival"], self.values["duration"])
        self.kept = np.ones(len(table), bool)

    def log(self) -> Customers:
        table = self.table
        parsed = self._parsed_times()
        arrival = parsed["arrival"]
        wait = parsed.get("wait")
        start = arrival if wait is None else arrival + np.nan_to_num(wait)
        recorded = parsed["duration"]  # also of the rows that turn out to be open

        until = self._select(parsed)
        customers = int(self.kept.sum()) + sum(entry["count"] for entry in table.set_aside.values())
        quitters = self._set_aside_unserved(parsed)
        marks = self._open_marks(parsed)
        if (marked := marks.present | marks.censored).any():
            parsed["duration"] = np.where(marked, np.nan, recorded)

        self._check_rows(parsed["duration"], wait, marks.present)
        self._fail("negative duration", marks.censored & (recorded < 0))
        self._stop_if_many_failed(customers)
        self._remove_strays(arrival, start + parsed["duration"])
        self._stop_if_many_failed(customers)

        if self.roles["arrival"] == MADE_UP:
            oldest = np.nanmax(recorded[self.kept], initial=0)
            arrival = start = parsed["arrival"] = np.where(marks.censored, oldest - recorded, 0)
        kept = np.flatnonzero(self.kept)
        in_order = kept[np.argsort(arrival[kept], kind="stable")]
        warn_of_overlap(table, arrival, in_order)
        if until is None:
            until = self._last_time(start, recorded, marks.present)
        if marks.censored.any():
            parsed |= _ages(recorded, until - start, marks.censored & self.kept)
        return self._build(parsed, in_order, quitters, until, customers)

    def _parsed_times(self) -> dict[str, np.ndarray]:
        """Return each row's ``arrival``, ``duration`` and any ``wait``, from whichever times the table has."""
        values = self.values
        arrival = values["arrival"]
        wait = self._exact(values["start"] - arrival) if "start" in values else values.get("wait")
        duration = values.get("duration", np.full(len(self.table), np.nan))
        if "departure" in values:
            start = arrival if wait is None else arrival + np.nan_to_num(wait)
            duration = self._exact(values["departure"] - start)
        return {"arrival": arrival, "duration": duration} | ({} if wait is None else {"wait": wait})

    def _select(self, parsed: dict[str, np.ndarray]) -> float | None:
        """Leave out the rows that `where` and `until` exclude, and return any `until` as a time on the clock."""
        if self.options.where is not None:
            selected = Where(self.table, self.timeline, parsed).select(self.options.where)
            self._remove(self.table.left_out, "not selected by `where`", ~selected)
        until = None if self.options.until is None else self.timeline.moment("until", self.options.until)
        if until is not None:
            self._remove(self.table.left_out, "arrived after `until`", parsed["arrival"] > until)
        self.chosen = self.kept.copy()
        return until

    def _set_aside_unserved(self, parsed: dict[str, np.ndarray]) -> np.ndarray:
        """Set aside the rows that had no service, and return the mask of those who abandoned."""
        quitters = self._abandoned(parsed)
        for reason, rows in self.layout.unusable.items():
            self._remove(self.table.set_aside, reason, rows)
        self._remove(self.table.set_aside, "abandoned", quitters)
        if self.options.abandoned is None and self.layout.name not in _WITHOUT_OUTCOMES:
            is_timed = "departure" in self.values or "duration" in self.values
            no_service = ~(parsed["duration"] > 0) & is_timed
            if "wait" in parsed:
                no_service |= np.isnan(parsed["wait"])
            offer_abandoned(self.table, self.roles, self.kept, no_service)
        return quitters

    def _build(
        self, parsed: dict[str, np.ndarray], served: np.ndarray, quitters: np.ndarray, until: float, customers: int
    ) -> Customers:
        """Add the other columns to the times. ``served`` lists rows in arrival order, and ``quitters`` is a mask."""
        table = self.table
        if "group" in self.roles:
            parsed["group"] = self._groups()
        covariates, kinds = read_covariates(table, self.roles, self.options)
        if "server" in self.roles:
            covariates[SERVER] = categories(table.frame[self.roles["server"]])
        frame = pd.DataFrame(parsed | covariates, copy=False)
        rows = frame.take(served)
        reading = Reading(
            table.source, self.layout.name, customers, self.roles, set_aside=table.set_aside, left_out=table.left_out
        )
        abandoned = None
        if self.options.abandoned is not None:
            abandoned = self._abandoned_rows(frame, quitters, rows)
            reading.abandoned = len(abandoned)
            if "wait" not in rows:
                table.note("The log has no `wait` or `start`, so it does not show how patient its customers are.")
        ids = table.frame[self.roles["id"]] if "id" in self.roles else None
        if ids is not None and ids.dtype.kind == "f":
            ids = as_text(ids).rename(ids.name)
        priority, size = (
            next((name for name in kinds if key(name) == key(self.roles.get(role, ""))), None)
            for role in COVARIATE_ROLES
        )
        if size is not None:
            check_sizes(table, rows, size, kinds[size])
        log = Customers(rows, until, self.clock, kinds, reading, ids, cut=self.options.until is not None)
        example = Example.of(table, self.values, self.kept, quitters, self.options)
        return replace(log, abandoned=abandoned, priority=priority, size=size, example=example)

    def _open_marks(self, parsed: dict[str, np.ndarray]) -> OpenMarks:
        """Find the rows that a status or a flag marks as open. A known format has its own ways to tell."""
        ending = self.roles.get("departure") or self.roles.get("duration")
        if ending is None or (self.layout.name != "table" and not self.options.still_open):
            return OpenMarks(np.zeros(len(self.table), bool), np.zeros(len(self.table), bool))
        where = Where(self.table, self.timeline, parsed)
        return find_open_marks(self.table, self.roles, self.options, where, self.kept & ~np.isnan(parsed["duration"]))

    def _last_time(self, start: np.ndarray, recorded: np.ndarray, present: np.ndarray) -> float:
        """Return the end of observation. A time so far counts towards it, but a planned end does not."""
        ends = np.fmax(start, start + recorded)
        if meaning(self.roles.get("departure", "")) == "departure":
            ends[present] = start[present]
        return float(np.nanmax([np.fmax.reduce(ends, where=self.kept, initial=-np.inf), self.layout.until]))

    def _abandoned(self, parsed: dict[str, np.ndarray]) -> np.ndarray:
        if self.options.abandoned is None:
            return np.zeros(len(self.table), bool)
        quitters = Where(self.table, self.timeline, parsed).select_abandoned(self.options.abandoned)
        if not (quitters & self.kept).any() and self.layout.defaults.abandoned is None:
            self.table.warn(f"No customer is {self.options.abandoned!r}, so none is taken to have abandoned.")
        return quitters & self.kept & ~np.isnan(parsed["arrival"])

    def _abandoned_rows(self, frame: pd.DataFrame, quitters: np.ndarray, served: pd.DataFrame) -> pd.DataFrame:
        """Return the rows of those who abandoned. Their wait is how long they stayed, whichever column has that."""
        arrival = self.values["arrival"]
        first, last = served["arrival"].iloc[[0, -1]]
        margin = max(last - first, DAY)  # further out, they are stray dates
        places = np.flatnonzero(quitters & (arrival >= first - margin) & (arrival <= last + margin))
        rows = frame.take(places[np.argsort(arrival[places], kind="stable")])
        if "wait" not in rows:
            return rows.assign(duration=np.nan)
        stayed = rows["wait"].fillna(0) + rows["duration"] if "departure" in self.roles else rows["duration"]
        waits = rows["wait"].where(rows["wait"] > 0, stayed.where(stayed > 0, rows["wait"]))
        return rows.assign(duration=np.nan, wait=waits.where(waits >= 0))

    def _exact(self, differences: np.ndarray) -> np.ndarray:
        """Undo the float64 rounding in differences of times. Dated times are whole microseconds."""
        return differences.round(6) if self.clock.dated else np.where(np.abs(differences) < _ROUNDING, 0, differences)

    def _lengths(self, role: str) -> np.ndarray:
        name = self.roles[role]
        options = self.options
        named = unit_in_name(name)
        # Among columns in different units, `unit` can only be meant for one that names none.
        others = ["wait", "duration", *([] if self.clock.dated else ["arrival"])]
        unnamed = any(not unit_in_name(self.roles[other]) for other in others if other in self.roles)
        unit = named if named and (not options.unit or unnamed) else options.unit
        if named and unit_size(unit) != unit_size(named):
            self.table.warn(f"{name!r} was read in {unit}, as `unit` says, and not in {named}.")
        size = unit_size(unit) or self.timeline.size
        if unit is None and (self.roles["arrival"], name) == ("arrival", role) and self.clock.seconds and not size:
            size = 1.0
            self.table.note(f"Numbers in {name!r} were taken as seconds, as dgst writes them. `unit` changes that.")
        lengths, bare = parse_durations(self.table.frame[name], size, options.decimal, self.table.semicolons)
        if bare.any() and unit and unit != options.unit:
            self.table.note(f"The unit of {name!r}, {unit}, was taken from its name.")
        has_unit = bool(size) or (~bare & ~np.isnan(lengths)).any()
        if self.clock.seconds and bare.any() and not size:
            raise InputError(
                f"The numbers in {name!r} have no unit. Set `unit`: "
                + " or ".join(unit_offers(lengths[bare], self.timeline.form))
                + ("" if getattr(options, role) else f"\nThat column is only a guess; `{role}` names another.")
            )
        if not self.clock.seconds and has_unit:
            raise InputError(
                f"{name!r} has a unit, but the numbers in {self.roles['arrival']!r} have none. Set `unit` to theirs, "
                f"such as {override('unit', named or 's')}"
            )
        return lengths

    def _remove(self, counts: Counts, reason: str, rows: np.ndarray, role: str | None = None) -> int:
        rows = rows & self.kept
        if rows.any():
            self.table.count(counts, reason, rows, self.roles.get(role or ""))
            self.kept &= ~rows
        return int(rows.sum())

    def _fail(self, reason: str, rows: np.ndarray, role: str | None = None) -> None:
        self.table.failed += self._remove(self.table.set_aside, reason, rows, role)

    def _check_rows(self, duration: np.ndarray, wait: np.ndarray | None, present: np.ndarray) -> None:
        ending = "departure" if "departure" in self.values else "duration"
        needs_ending = self.layout.complete or self.roles["arrival"] == MADE_UP  # where no age could be told
        for role, values in self.values.items():
            absent = np.isnan(values) & ~present if role == ending else np.isnan(values)
            missing = np.zeros_like(absent)
            missing[absent] = is_missing(self.table.frame[self.roles[role]][absent])
            if role == ending and missing.any():
                self._fail(f"missing {role}", missing & self._has_left())
            if role == "arrival" or (role == ending and needs_ending):
                self._fail(f"missing {role}", missing)
            if role != "arrival":
                self._check_placeholder(role, (absent & ~missing) | (duration < 0 if role == ending else False))
            self._fail(f"unreadable {role}", absent & ~missing, role)
        if wait is not None:
            self._fail("negative wait", wait < 0, "start" if "start" in self.roles else "wait")
            if ending == "departure":
                # Without a start, the time to departure is waiting and service in unknown parts.
                self._remove(
                    self.table.set_aside, "left with no start of service", np.isnan(wait) & ~np.isnan(duration)
                )
        warn_of_swapped_times(self.table, self.roles, duration)
        self._fail("negative duration", duration < 0, ending)
        if self.clock.dated:
            end = self.values["arrival"] + np.nan_to_num(duration) + (0 if wait is None else np.nan_to_num(wait))
            self._fail("ends centuries later", end > LATEST, ending)

    def _check_placeholder(self, role: str, rejected: np.ndarray) -> None:
        if (rejected := rejected & self.chosen).any():
            warn_of_placeholder(self.table, self.roles[role], rejected)

    def _has_left(self) -> np.ndarray:
        """Mark the customers who have a date or time of departure in another column, and so are not open."""
        frame = self.table.frame
        names = [self.roles.get("departure_date")]
        if "duration" in self.roles and not self.options.duration:
            sample = sample_rows(frame)
            departures = [name for name in frame if meaning(name) == "departure"]
            names = [name for name in departures if content(frame[name], sample[name]) == "moment"]
        if len(names) != 1 or names[0] is None:
            return np.zeros(len(frame), bool)
        return ~is_missing(frame[names[0]]) & ~holds_any(frame[names[0]], placeholders(self.options))

    def _stop_if_many_failed(self, customers: int) -> None:
        table = self.table
        share = self.options.max_failed
        allowed = max(MAX_FAILED * customers, min(2, customers // 3)) if share is None else share * customers
        if table.failed <= allowed and self.kept.any():
            return
        reasons = "".join(
            f"\n  {reason}: {entry['count']:,}, such as {', '.join(entry['examples'][:3])}"
            for reason, entry in (table.set_aside | ({} if self.kept.any() else table.left_out)).items()
        )
        if not table.failed:
            raise InputError(f"{table.source} has no customers left.{reasons}")
        roles = ", ".join(f"{role} = {name!r}" for role, name in self.roles.items())
        warnings = "".join(f"{note}\n" for note in table.warnings)
        raise InputError(
            f"{table.failed:,} of the {customers:,} rows of {table.source} cannot be used:{reasons}\n{warnings}"
            f"The roles were {roles}. Check those, and `dayfirst` or `time_format`. To go on without these rows, add "
            f"{override('max_failed', '1')}"
        )

    def _remove_strays(self, arrival: np.ndarray, departure: np.ndarray) -> None:
        if not self.clock.dated:
            return
        first, last = core_span(np.sort(arrival[self.kept]))
        self._remove(self.table.set_aside, "stray date", (arrival < first) | (arrival > last), "arrival")
        # Long stays are real, so a departure is stray only if years lie between it and all the others.
        ends = np.sort(np.fmax(departure, arrival)[self.kept])
        ends = np.append(last, ends[ends > last])
        jumps = np.flatnonzero(np.diff(ends) > max(3 * (last - first), _STRAY_YEARS))
        if not len(jumps):
            return
        late = departure > ends[jumps[0]]
        if "departure" in self.roles and np.ptp(ends[jumps[0] + 1 :]) < DAY:  # one date for all, such as 2099-12-31
            self._check_placeholder("departure", late)
            self._fail("stray date", late, "departure")
        elif len(ends) - 1 - jumps[0] <= max(1, _STRAY_SHARE * self.kept.sum()):
            self._remove(self.table.set_aside, "stray date", late, "departure")

    def _groups(self) -> pd.Series:
        groups = categories(self.table.frame[self.roles["group"]])
        if groups[self.kept].isna().any():
            self.table.note(f"Rows with no {self.roles['group']!r} form one group, '(missing)'.")
        if groups.isna().any():
            named = labelled(groups)
            return pd.Series(named.set_categories(named.categories.union(["(missing)"])).fillna("(missing)"))
        return groups


def _ages(recorded: np.ndarray, at_end: np.ndarray, censored: np.ndarray) -> dict[str, np.ndarray]:
    """Return the column ``AGE``, unless every censored row was watched until observation ended."""
    ages = np.where(censored, np.minimum(recorded, at_end), np.nan)
    return {} if np.allclose(ages[censored], at_end[censored], rtol=1e-9, atol=1e-6) else {AGE: ages}
