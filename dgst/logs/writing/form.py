"""The form of a log: its columns, and how each is written. It holds no row of the log."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from dgst.logs.clock import Clock
from dgst.logs.customers import RESERVED, SERVER, Customers
from dgst.logs.example import Example
from dgst.logs.options import COVARIATE_ROLES
from dgst.logs.roles.names import meaning
from dgst.logs.table import is_missing, key
from dgst.logs.writing.spelling import Spelling, spelling_of_length, spelling_of_time
from dgst.utils.files import plain

_LENGTHS = ("duration", "wait")
_TIMES = {"arrival": "arrival", "start": "start", "departure": "departure", "date": "arrival"}
_TIMES |= {f"{role}_date": role for role in ("start", "departure")}


@dataclass
class Field:
    """One column.

    Args:
        holds: A role, a covariate's name, or "outcome".
        is_empty_if_abandoned: Whether it is empty for a customer who gave up.
        outcomes: What an outcome says of those who were served, and of those who gave up.
    """

    name: str
    holds: str
    spelling: Spelling | None = None
    is_empty_if_abandoned: bool = False
    outcomes: list[Any] = field(default_factory=list)


@dataclass
class Form:
    fields: list[Field]
    semicolons: bool = False

    @classmethod
    def of(cls, log: Customers, own: bool = False) -> Self:
        """That of ``log``. With ``own``, or if its rows were not customers, that of ``dgst.Log.to_frame``."""
        if own or log.example is None:
            return cls._own(log)
        example, roles = log.example, log.reading.roles
        fields = {name: _outcome(name, example) for name in example.outcomes}
        by_key = {key(name): name for name in example.cells}
        for name in log.kinds:
            column = by_key.get(key(name.removesuffix("_") if name[:-1] in RESERVED else name), name)
            fields[column] = Field(column, name)
        for role, name in roles.items():
            if (
                role not in COVARIATE_ROLES
                and name in example.cells
                and not (role in ("group", "server") and name in fields)
            ):
                fields[name] = _of_role(role, name, example, log)
        places = {name: place for place, name in enumerate(example.cells)}
        return cls(sorted(fields.values(), key=lambda each: places.get(each.name, len(places))), example.semicolons)

    @classmethod
    def _own(cls, log: Customers) -> Self:
        time = Spelling("stamp", log.arrival_tick, zone="local") if log.clock.dated else Spelling("number")
        length = Spelling("number", log.duration_tick if log.duration_tick >= 1e-3 else 0.0)
        fields = [Field("arrival", "arrival", time), Field("duration", "duration", length, True), Field("open", "open")]
        fields += [Field("wait", "wait", length)] * ("wait" in log.rows) + [Field("group", "group")] * (
            "group" in log.rows
        )
        fields += [Field(name, name) for name in log.kinds]
        return cls(fields + [Field("abandoned", "outcome", outcomes=[False, True])] * (log.abandoned is not None))

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        fields = [
            Field(**each | {"spelling": each["spelling"] and Spelling(**each["spelling"])}) for each in saved["fields"]
        ]
        return cls(fields, saved["semicolons"])

    def table(self, rows: pd.DataFrame, clock: Clock, has_day_order: bool = False) -> pd.DataFrame:
        """``rows``, which have the columns of a log's own and ``abandoned``, in this form.

        Args:
            has_day_order: Whether a reader will be told if the day or the month comes first.
        """
        rows = rows.reset_index(drop=True)
        abandoned = rows["abandoned"].to_numpy(bool)
        values = {"arrival": rows["arrival"].to_numpy(), "duration": rows["duration"].to_numpy()}
        values["wait"] = rows["wait"].fillna(0).to_numpy() if "wait" in rows else np.zeros(len(rows))
        values["start"] = values["arrival"] + values["wait"]
        values["departure"] = values["start"] + values["duration"]
        columns = {}
        for each in self.fields:
            if each.spelling is not None:
                spelling = each.spelling if has_day_order else each.spelling.unmistakable(values["arrival"], clock)
                cells = spelling.cells(values[_TIMES.get(each.holds, each.holds)], clock)
            else:
                cells = _plain_cells(each, rows)
            columns[each.name] = cells.mask(abandoned) if each.is_empty_if_abandoned and abandoned.any() else cells
        return pd.DataFrame(columns)


def _plain_cells(column: Field, rows: pd.DataFrame) -> pd.Series:
    if column.outcomes:
        return pd.Series(np.array(column.outcomes, object)[rows["abandoned"].to_numpy(int)]).infer_objects()
    if column.holds in rows:
        cells = rows[column.holds]
        is_whole = cells.dtype.kind == "f" and (cells.dropna() % 1 == 0).all() and not cells.abs().max() > 2**53
        return cells.astype("Int64" if cells.hasnans else int) if is_whole else cells
    if column.holds == "open":
        return rows["duration"] == np.inf
    return rows[SERVER] if column.holds == "server" else pd.Series(np.arange(1, len(rows) + 1))


def _outcome(name: str, example: Example) -> Field:
    cells = example.cells[name]
    usual = [cells[own].mode(dropna=False) for own in (~example.abandoned, example.abandoned)]
    values = [None if each.empty or pd.isna(each[0]) else plain(each[0]) for each in usual]
    return Field(
        name, "outcome", outcomes=[each if isinstance(each, int | float | None) else str(each) for each in values]
    )


def _of_role(role: str, name: str, example: Example, log: Customers) -> Field:
    cells, served = example.cells[name], ~example.abandoned
    spelling = None
    if role in _LENGTHS:
        spelling = spelling_of_length(cells[served], example.values[role][served])
    elif role in _TIMES:
        values, pattern = example.values[_TIMES[role]][served], log.reading.options.get("time_format")
        spelling = spelling_of_time(cells[served], values, log.clock, pattern, meaning(name) == "gap")
    is_empty = bool(example.abandoned.any() and is_missing(cells[example.abandoned]).mean() > 0.5)
    return Field(name, role, spelling, is_empty)
