"""The form of a network's log, with a row for each visit, for each event or for each case."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dgst.logs.clock import Clock
from dgst.logs.customers import STATION, Customers
from dgst.logs.example import VisitShape
from dgst.logs.writing.form import Field, Form
from dgst.logs.writing.spelling import Spelling

_LABELS = ("case", "station", "server")


@dataclass
class VisitForm:
    """The columns and the shape of a network's log.

    Args:
        form: That of a table with a row for each visit. Where the log had another shape, it spells all times alike.
    """

    form: Form
    shape: VisitShape

    @classmethod
    def of(cls, log: Customers) -> "VisitForm":
        assert log.shape is not None and log.example is not None
        values = log.example.values
        values = values | {
            "wait": values["start"] - values["arrival"],
            "duration": values["departure"] - values["start"],
        }
        roles = {role: name for role, name in log.reading.roles.items() if role in _LABELS} | log.shape.spelled
        kinds = {name: kind for name, kind in log.kinds.items() if name != STATION}
        reading, example = replace(log.reading, roles=roles), log.example._replace(values=values)
        return cls(Form.of(replace(log, kinds=kinds, reading=reading, example=example)), log.shape)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "VisitForm":
        return cls(Form.from_json(saved["form"]), VisitShape(**saved["shape"]))

    def table(self, rows: pd.DataFrame, clock: Clock, has_day_order: bool) -> pd.DataFrame:
        """Write visits in this form. ``rows`` are as in ``Form.table``, in order of arrival, with case and station."""
        shape = self.shape
        if shape.stations is None and shape.lifecycle is None:
            return self.form.table(rows, clock, has_day_order)
        time_field = next(column for column in self.form.fields if column.holds in ("start", "departure"))
        others = [column for column in self.form.fields if column is not time_field]
        spelling = time_field.spelling
        assert spelling is not None
        if not has_day_order:
            spelling = spelling.unmistakable(rows["arrival"].to_numpy(), clock)
        times = {"arrival": rows["arrival"], "start": rows["arrival"] + rows["wait"]}
        times["departure"] = times["start"] + rows["duration"]
        if shape.stations is None:
            table = self._events(rows, times, Form([*others, Field(time_field.name, "arrival", spelling)]), clock)
        else:
            table = self._cases(rows, times, Form(others), spelling, clock)
        return table[[name for name in shape.columns if name in table]]

    def _events(self, rows: pd.DataFrame, times: dict[str, pd.Series], form: Form, clock: Clock) -> pd.DataFrame:
        words = self.shape.words or {}
        events = pd.concat(rows.assign(arrival=times[role], **{"(word)": word}) for role, word in words.items())
        events = events.iloc[np.lexsort((events.index, events["arrival"]))]
        return form.table(events, clock, True).assign(**{str(self.shape.lifecycle): events["(word)"].to_numpy()})

    def _cases(
        self, rows: pd.DataFrame, times: dict[str, pd.Series], form: Form, spelling: Spelling, clock: Clock
    ) -> pd.DataFrame:
        firsts = rows.drop_duplicates("case")
        columns = {} if self.shape.first is None else {self.shape.first: firsts["arrival"].to_numpy()}
        for station, names in (self.shape.stations or {}).items():
            visits = rows[rows[STATION] == station].drop_duplicates("case")
            for role, name in names.items():
                columns[name] = times[role][visits.index].set_axis(visits["case"]).reindex(firsts["case"]).to_numpy()
        table = form.table(firsts, clock, True).set_axis(range(len(firsts)))
        return pd.concat(
            [table, pd.DataFrame({name: spelling.cells(moments, clock) for name, moments in columns.items()})], axis=1
        )
