"""Joins the rows of each case into one customer."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.cases.recognition import Cases
from dgst.logs.cases.statuses import unfinished_statuses
from dgst.logs.customers import Customers
from dgst.logs.formats.layout import FormatLayout
from dgst.logs.options import OFF, Options, override
from dgst.logs.roles.guessing import assign
from dgst.logs.rows.assemble import assemble
from dgst.logs.rows.covariates import categories
from dgst.logs.rows.misreadings import warn_of_placeholder
from dgst.logs.rows.where import Where, names_a_column
from dgst.logs.table import Table, as_text, holds_any, is_missing
from dgst.logs.values.timeline import Timeline

FORMAT = "cases"
_LISTED = 8  # statuses in a note


def read_cases(table: Table, cases: Cases, options: Options) -> Customers:
    """Return a log with one customer for each case. ``table`` is left with the first row of each."""
    return _Joining(table, cases, options).log()


class _Joining:
    def __init__(self, table: Table, cases: Cases, options: Options) -> None:
        self.table = table
        self.cases = cases
        self.options = options
        self.roles = cases.roles
        self.heeds_statuses = [entry.lower() for entry in options.still_open or []] != [OFF]
        for role in self.roles.keys() & {"start", "departure", "duration"}:
            column = table.frame[self.roles[role]]
            table.frame[self.roles[role]] = column.mask(holds_any(column, options.still_open or []))
        self.timeline = Timeline(table, self.roles, options)
        self.rows = self._timed_rows()
        self.by_case = self.rows.groupby("case")
        self.first = self.rows.index[~self.rows["case"].duplicated()].to_numpy()
        self.last = self.rows.index[~self.rows["case"].duplicated(keep="last")].to_numpy()

    def log(self) -> Customers:
        table = self.table
        cases = self.cases
        is_open = self._marked_open()
        departure, unreadable = self._departures(is_open)
        arrival = self.by_case["arrival"].min().to_numpy()
        times = {"arrival": arrival, "departure": np.where(is_open, np.nan, departure)}
        if "start" in self.rows:
            times["start"] = self.by_case["start"].min().to_numpy()
        latest = float(self.rows[["written", "end"]].max().max())
        self._note_joining()
        self._keep_first_rows()
        names = self._write(times)
        options = replace(self.options, id=self.options.id or cases.column, still_open=None, date=None, duration=None)
        has_no_unit = not self.timeline.clock.seconds
        options = replace(options, time_format="number" if has_no_unit else None, wait=None, start=None)
        options = replace(options, **names)
        roles = assign(table, options, known=True, new_customers=False)
        layout = FormatLayout(FORMAT, unusable={"finished, but with no readable end": unreadable}, until=latest)
        log = assemble(table, roles, options, layout)
        log.reading.roles = roles | {"case": cases.column}
        return log

    def _timed_rows(self) -> pd.DataFrame:
        """Return the usable rows, indexed as in the table and sorted by case and then by when they happened."""
        table = self.table
        times = dict(self.timeline.seconds)
        if "wait" in self.roles:
            times["start"] = times["arrival"] + self.timeline.lengths(table.frame[self.roles["wait"]])
        times["end"] = times.pop("departure", np.full(len(table), np.nan))
        if "duration" in self.roles:
            times["end"] = times.get("start", times["arrival"]) + self.timeline.lengths(
                table.frame[self.roles["duration"]]
            )
        times["written"] = times["arrival"]
        if self.cases.updated:
            pair = {role: name for role, name in self.roles.items() if role in ("arrival", "date")}
            options = self.timeline.options_with_day_order()
            updates = Timeline(table.copy(), pair | {"departure": self.cases.updated}, options)
            times["written"] = np.fmax(times["arrival"], updates.seconds["departure"])
        ids = categories(table.frame[self.cases.column]).cat.codes.to_numpy()
        untimed = np.isnan(times["arrival"])
        faults = {f"row with no {self.cases.column!r}": ids < 0, "row with no readable time": untimed & (ids >= 0)}
        usable = ~untimed & (ids >= 0)
        for reason, rows in faults.items():
            if rows.any():
                problem = f"{rows.sum():,} × {reason}, such as {table.place(int(rows.argmax()))}"
                if rows.mean() > self.options.allowed_failure_share or not usable.any():
                    raise InputError(
                        f"{table.source} has {problem}. Check `case`, `arrival` and `time_format`. To go on without "
                        f"these rows, add {override('max_failed', '1')}"
                    )
                table.count(table.left_out, reason, rows)
                table.warn(f"Left out: {problem}. Their cases may seem shorter than they were.")
        frame = pd.DataFrame(times)[usable].assign(case=pd.factorize(ids[usable])[0])
        # Ties in time follow the file, which may list the newest row first.
        steps = frame.groupby("case")["written"].diff()
        if (steps < 0).sum() > (steps > 0).sum():
            frame = frame.iloc[::-1]
        return frame.iloc[np.lexsort((frame["written"], frame["case"]))]

    def _marked_open(self) -> np.ndarray:
        """Mark the cases whose last row has a status that is not final, or something that `still_open` lists."""
        table = self.table
        entries = self.options.still_open or []
        is_open = np.zeros(len(self.last), bool)
        if not self.heeds_statuses:
            return is_open
        conditions = [entry for entry in entries if names_a_column(table, entry) and set(entry) & set("=<>[")]
        for condition in conditions:
            is_open |= Where(table, self.timeline, {}).select(condition)[self.last]
        for name in filter(None, (self.cases.status, self.cases.activity)):
            is_open |= holds_any(table.frame[name].iloc[self.last], entries)
        if self.cases.status and not conditions:
            statuses = table.frame[self.cases.status].iloc[self.rows.index]
            unfinished = unfinished_statuses(statuses, self.rows.index.isin(self.last))
            is_open |= statuses.loc[self.last].isin(unfinished).to_numpy()
            if not self.cases.has_ending and is_open.all():
                table.warn(f"No case ends with a final status. To ignore statuses, add {override('still_open', OFF)}")
        if is_open.any() and (label := self.cases.status or self.cases.activity):
            values = as_text(table.frame[label].iloc[self.last[is_open]].unique()[:_LISTED])
            table.note(
                f"{is_open.sum():,} cases are open, since their last {label!r} is {' or '.join(map(repr, values))}. "
                f"`still_open` lists more such values, and {override('still_open', OFF)} heeds none."
            )
        return is_open

    def _departures(self, is_open: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return when each case ended, and which cases did so at a time that cannot be read."""
        if not self.cases.has_ending:
            return self.by_case["written"].max().to_numpy(), np.zeros(len(is_open), bool)
        ending = self.table.frame[self.roles.get("departure") or self.roles["duration"]]
        is_blank = pd.Series(is_missing(ending)[self.rows.index], self.rows.index)
        unreadable = self.rows["end"].isna() & ~is_blank
        ends = self.by_case["end"].max().to_numpy()
        # A ticket's early rows may lack the end that a later one has. An activity with no end is in progress.
        is_in_progress = is_blank.loc[self.last].to_numpy()
        departures = np.where(is_in_progress, np.nan, ends)
        is_closed = is_in_progress & ~is_open & self.heeds_statuses
        if self.cases.updated and self.cases.status and is_closed.any():
            departures[is_closed] = self.by_case["written"].max().to_numpy()[is_closed]
            self.table.warn(
                f"{is_closed.sum():,} cases have a final status but no {ending.name!r}, and end at their last update."
            )
        warn_of_placeholder(self.table, str(ending.name), self.table.frame.index.isin(unreadable.index[unreadable]))
        return departures, unreadable.groupby(self.rows["case"]).any().to_numpy() & np.isnan(departures) & ~is_open

    def _note_joining(self) -> None:
        cases = self.cases
        self.table.note(
            f"{len(self.rows):,} rows were joined by {cases.column!r} into {len(self.first):,} customers, each from "
            f"its first time to its last. Other columns are its first row's; {override('case', OFF)} joins none."
        )
        if not cases.has_ending and not cases.status and not self.options.still_open:
            self.table.note(
                "No column gives a status, so every case counts as finished, also one that the export cut short. "
                "`still_open` lists the activities that a finished case does not end with."
            )

    def _keep_first_rows(self) -> None:
        table = self.table
        names = dict.fromkeys(filter(None, (self.cases.status, self.cases.activity)))
        lasts = {f"last {name}": table.frame[name].array.take(self.last) for name in names}
        table.frame = table.frame.take(self.first).reset_index(drop=True).assign(**lasts)
        table.outcomes = set(lasts)
        table.places = table.places[self.first]
        table.files = table.files[self.first]

    def _write(self, times: dict[str, np.ndarray]) -> dict[str, Any]:
        """Put each case's times in the table, and return their columns."""
        clock = self.timeline.clock
        defaults = {"departure": f"last {self.cases.updated or self.roles['arrival']}", "start": "first start"}
        names = {role: self.roles.get(role) or defaults[role] for role in times}
        for role, seconds in times.items():
            if clock.dated:
                column = clock.stamps(np.nan_to_num(seconds)).mask(np.isnan(seconds))
            else:
                column = pd.Series(pd.to_timedelta(seconds, "s") if clock.seconds else seconds)
            self.table.frame[names[role]] = column
        return names
