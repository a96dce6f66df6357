"""Reads several worksheets as one log, such as a sheet for each month or each site."""

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.containers.grid import HEADER_WITHIN, from_rows
from dgst.logs.options import override
from dgst.logs.table import Table, as_text, concatenate, key
from dgst.logs.values.times import parse_times
from dgst.utils.text import TEXT

_SAMPLE = 50
_COPY_SHARE = 0.5  # of a sheet's rows; with more of them in other sheets, it is a selection or a copy


def _keys(table: Table) -> set[str]:
    return set(map(key, table.columns))


def sheets_like(model: Table, name: str, grids: dict[str, list[list[str]]]) -> dict[str, Table]:
    """Return a table for each of ``grids`` that has the header of ``model`` and rows below it."""
    header = _keys(model)
    tables = {
        title: from_rows(name, rows, "row")
        for title, rows in grids.items()
        if any(set(map(key, row)) == header for row in rows[:HEADER_WITHIN])
    }
    return {title: table for title, table in tables.items() if len(table)}


def join_sheets(name: str, tables: dict[str, Table], titles: list[str]) -> Table:
    """Join sheets into one table with a column that names each row's sheet, or ask which of ``titles`` to read."""
    choices = "".join(f"\n  {override('sheet', title)}" for title in tables or titles)

    def refusal(reason: str) -> InputError:
        return InputError(f"{name} has several sheets{reason}. Choose one with `sheet`, or list like ones:{choices}")

    if not tables:
        raise refusal("")
    narrowest = min(map(_keys, tables.values()), key=len)
    if not all(narrowest <= _keys(table) and len(_keys(table)) < 2 * len(narrowest) for table in tables.values()):
        raise refusal(" with different columns")
    if not all(map(_has_dates, tables.values())) and not parse_times(as_text(tables)).readable.all():
        raise refusal(" whose times have no dates")
    for title, table in tables.items():
        table.names = [f"{name}[{title}]"]
    whole = concatenate(list(tables.values()))
    rows = pd.util.hash_pandas_object(whole.frame, index=False)
    repeated = pd.Series(whole.files).groupby(rows).transform("nunique") > 1
    if repeated.groupby(whole.files).mean().max() > _COPY_SHARE:
        raise refusal(" that repeat each other's rows")
    if repeated.any():
        whole.warn(f"{repeated.sum():,} rows, such as {whole.place(repeated.argmax())}, are in several sheets.")
    column = "worksheet" if whole.find("sheet") else "sheet"
    whole.frame[column] = pd.Series(np.array(list(tables))[whole.files], dtype=TEXT)
    whole.note(
        f"{len(tables)} sheets of like columns were read as one log. `sheet` chooses among them. "
        f"If each is a system of its own, add {override('group', column)}"
    )
    if unread := [title for title in titles if title not in tables]:
        whole.note(f"Sheets with no times in them were not read: {', '.join(map(repr, unread))}.")
    return whole


def _has_dates(table: Table) -> bool:
    if table.find("year") and table.find("day"):
        return True
    columns = (parse_times(table.frame[name].head(_SAMPLE)) for name in table.columns)
    return any(times.readable.any() and not times.clock_only for times in columns)
