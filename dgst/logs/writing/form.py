"""The form of a log: its columns, and how each is written. It holds no row of the log."""

from dataclasses import dataclass, field
from typing import Any, Protocol, Self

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


class Timed(Protocol):
    """Anything that knows the clock and the resolution of a log's times, such as a log or a model's features."""

    @property
    def clock(self) -> Clock: ...
    @property
    def arrival_tick(self) -> float: ...
    @property
    def duration_tick(self) -> float: ...


@dataclass
class Field:
    """One column of a log, with what it holds and how that is spelled.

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
    """The columns of a log, in their order."""

    fields: list[Field]
    semicolons: bool = False

    @classmethod
    def of(cls, log: Customers, own: bool = False) -> Self:
        """Find the form of ``log``. With ``own``, or if its rows were not customers, take that of ``Log.to_frame``."""
        if own or log.example is None:
            columns = [name for name in ("wait", "group") if name in log.rows] + list(log.kinds)
            return cls.of_frame(log, columns + ["abandoned"] * (log.abandoned is not None))
        example, roles = log.example, log.reading.roles
        fields = {name: _outcome(name, example) for name in example.outcomes}
        by_key = {key(name): name for name in example.cells}
        for name in log.kinds:
            column = by_key.get(key(name.removesuffix("_") if name[:-1] in RESERVED else name), name)
            fields[column] = Field(column, name)
        for role, name in roles.items():
            is_also_covariate = role in ("group", "server") and name in fields
            if role not in COVARIATE_ROLES and name in example.cells and not is_also_covariate:
                fields[name] = _of_role(role, name, example, log)
        places = {name: place for place, name in enumerate(example.cells)}
        return cls(sorted(fields.values(), key=lambda each: places.get(each.name, len(places))), example.semicolons)

    @classmethod
    def of_frame(cls, times: Timed, columns: list[str]) -> Self:
        """Return the form of ``dgst.Log.to_frame``, with these further ``columns``."""
        time = Spelling("stamp", times.arrival_tick, zone="local") if times.clock.dated else Spelling("number")
        length = Spelling("number", times.duration_tick if times.duration_tick >= 1e-3 else 0.0)
        special = {
            "wait": Field("wait", "wait", length),
            "abandoned": Field("abandoned", "outcome", outcomes=[False, True]),
        }
        fields = [Field("arrival", "arrival", time), Field("duration", "duration", length, True), Field("open", "open")]
        return cls(fields + [special.get(name, Field(name, name)) for name in columns])

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        fields = [
            Field(**column | {"spelling": column["spelling"] and Spelling(**column["spelling"])})
            for column in saved["fields"]
        ]
        return cls(fields, saved["semicolons"])

    def table(self, rows: pd.DataFrame, clock: Clock, has_day_order: bool = False) -> pd.DataFrame:
        """Write ``rows``, which have the columns of a log's own and ``abandoned``, as a table in this form.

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
        for column in self.fields:
            if column.spelling is not None:
                spelling = column.spelling if has_day_order else column.spelling.unmistakable(values["arrival"], clock)
                cells = spelling.cells(values[_TIMES.get(column.holds, column.holds)], clock)
            else:
                cells = _plain_cells(column, rows)
            columns[column.name] = cells.mask(abandoned) if column.is_empty_if_abandoned and abandoned.any() else cells
        return pd.DataFrame(columns)


def _plain_cells(column: Field, rows: pd.DataFrame) -> pd.Series:
    if column.outcomes:
        outcomes = pd.Series(column.outcomes, dtype=object).infer_objects()
        return outcomes.take(rows["abandoned"].to_numpy(int)).reset_index(drop=True)
    if column.holds in rows:
        cells = rows[column.holds]
        is_whole = cells.dtype.kind == "f" and (cells.dropna() % 1 == 0).all() and not cells.abs().max() > 2**53
        return cells.astype("Int64" if cells.hasnans else int) if is_whole else cells
    if column.holds == "open":
        return rows["duration"] == np.inf
    return rows[SERVER] if column.holds == "server" else pd.Series(np.arange(1, len(rows) + 1))


def _outcome(name: str, example: Example) -> Field:
    cells = example.cells[name]
    usual = [cells[rows].mode(dropna=False) for rows in (~example.abandoned, example.abandoned)]
    values = [None if value.empty or pd.isna(value[0]) else plain(value[0]) for value in usual]
    return Field(
        name, "outcome", outcomes=[value if isinstance(value, int | float | None) else str(value) for value in values]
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
