"""Finds the table in a grid of cells: the header below any title, and the rows that are no records."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from dgst.logs.table import MISSING, Table, column_names
from dgst.utils.text import TEXT

HEADER_WITHIN = 100
_VALUE = re.compile(r"^[-+]?[.,]?\d[\d\s.,:/+-]*(?:$|[a-zA-Z]{1,3}\b)|\d:\d\d|\d[-/.]\d+[-/.]\d|\d,? \d{4}$")
_DATE = re.compile(r"\d[-/. ]\w+[-/. ]\d")
_TOTAL = re.compile(
    r"\W*((grand|sub)[ -]?)?(totals?|totaal|totale|totalt|sum|summe|gesamt|average|mean|count|合計|итого)\b"
    r"|\W*\d+ (rows?|records?)\b",
    re.IGNORECASE,
)


def find_header(rows: list[list[str]]) -> tuple[int, list[str] | None]:
    """Return the index of the first row of data, and the header if there is one."""
    cells = [[] if _is_rule(row) else [cell.strip() for cell in row if cell.strip() not in MISSING] for row in rows]
    value_counts = [sum(bool(_VALUE.search(cell)) for cell in row) for row in cells]  # of numbers, dates and times
    filled = [index for index, row in enumerate(cells) if row]
    if not filled:
        return len(rows), None
    width = max((len(rows[index]) for index in filled if value_counts[index]), default=len(rows[filled[-1]]))
    precedes_data = {index: value_counts[after] > 0 for index, after in pairwise(filled)}

    def merit(index: int) -> tuple[bool, int, bool, int]:
        name_count = len(cells[index]) - value_counts[index]
        is_plausible = value_counts[index] < 2 or name_count > 2 * value_counts[index]
        fits_width = len(cells[index]) <= width + 1
        return is_plausible, name_count if fits_width else 0, precedes_data.get(index, False), -index

    candidates = filled[:HEADER_WITHIN]
    best = max(candidates, key=merit)
    values = value_counts[best]
    data_above = sum(index < best and value_counts[index] >= 2 and len(rows[index]) >= width for index in filled)
    is_like_data = values >= 2 and any(index > best and value_counts[index] == values for index in candidates)
    if not merit(best)[0] or data_above > 5 or is_like_data or len(cells[best]) == values:
        return next(index for index in filled if value_counts[index]), None
    return best + 1, rows[best]


def _is_rule(row: list[str]) -> bool:
    return bool(re.fullmatch(r"[-=+: ]*--[-=+: ]*", "".join(row)[:1000]))


def titles(header: list[str] | None, width: int, source: str) -> list[str]:
    return column_names([*(header or []), *[""] * (width - len(header or []))], source)


def from_rows(name: str, rows: list[list[str]], place_name: str) -> Table:
    start, header = find_header(rows[: 2 * HEADER_WITHIN])
    names = titles(header, max(map(len, rows), default=0), name)
    frame = pd.DataFrame(rows[start:], columns=names, dtype=TEXT)
    return tidy(Table(frame, np.arange(start, len(rows)) + 1, [name], place_name), header, rows[: max(start - 1, 0)])


def tidy(table: Table, header: list[str] | None, above: list[list[str]]) -> Table:
    """Leave out blank rows, repeated headers and totals, and say so."""
    if header is None:
        table.note("There is no header, so the columns are named 'column 1', 'column 2' and so on.")
    elif title_rows := sum(any(cell.strip() for cell in row) for row in above):
        rows, were = ("rows", "were") if title_rows > 1 else ("row", "was")
        table.note(f"{title_rows} {rows} above the header {were} skipped.")
    table.drop(table.left_out, "blank row", _rows_equal(table.frame, [""] * len(table.columns)))
    if len(table) and _is_rule(rule := table.frame.iloc[0].fillna("").tolist()):
        table.drop(table.left_out, "ruled line", _rows_equal(table.frame, [cell.strip() for cell in rule]))
    if header:
        repeated = _rows_equal(table.frame, [cell.strip() for cell in header])
        table.drop(table.left_out, "repeated header", repeated)
    totals = np.zeros(len(table), bool)
    for row in range(max(len(table) - 10, 0), len(table)):
        cells = [cell for cell in table.frame.iloc[row].dropna() if cell.strip()]
        labelled = bool(_TOTAL.match(cells[0])) and not any(_DATE.search(cell) for cell in cells)
        totals[row] = labelled and not table.frame.iloc[: min(row, 1000)].eq(cells[0]).to_numpy().any()
    table.drop(table.left_out, "totals row", totals)
    return table


def _rows_equal(frame: pd.DataFrame, cells: list[str]) -> np.ndarray:
    rows = None
    for name, cell in zip(frame.columns, cells, strict=False):
        column = frame[name] if rows is None else frame[name].iloc[rows]
        same = (column.str.strip().str.lstrip("\ufeff").fillna("") == cell).to_numpy()
        rows = np.flatnonzero(same) if rows is None else rows[same]
        if not len(rows):
            break
    mask = np.zeros(len(frame), bool)
    if rows is not None:
        mask[rows] = True
    return mask
