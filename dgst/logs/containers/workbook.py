"""Reads Excel and OpenDocument workbooks."""

import datetime as dt
import io
import re
import zipfile
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook

from dgst.errors import InputError
from dgst.logs import limits
from dgst.logs.containers.grid import from_rows
from dgst.logs.containers.sheets import join_sheets, sheets_like
from dgst.logs.table import Table, cell_text

_CELL = re.compile(rb'<(?:\w+:)?c\b[^>]*?\br="([A-Z]+)(\d+)"[^>]*?(?<!/)>')
_UNCALCULATED = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")
_TEXT_DATE = re.compile(r"\s*(\d\d?)[-/.](\d\d?)[-/.]\d{2,4}\b")
_TIME = re.compile(r"\d:\d\d|\d[-/.]\d+[-/.]\d")


def read_workbook(name: str, data: bytes, sheet: str | int | None) -> Table:
    try:
        errors = _scan(name, data) if data.startswith(b"PK") else False
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        cells = {
            title: book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            for title in _chosen(name, book.sheet_names, sheet)
        }
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{name} cannot be opened as a workbook: {error}") from error
    return _table_of(name, cells, (data, book.sheet_names) if errors else None)


def read_sheets(name: str, cells: dict[str, list[list[Any]]], sheet: str | int | None) -> Table:
    """Return the table in a workbook whose ``cells`` have been read already."""
    return _table_of(name, {title: cells[title] for title in _chosen(name, list(cells), sheet)}, None)


def _table_of(name: str, cells: dict[str, list[list[Any]]], with_errors: tuple[bytes, list[str]] | None) -> Table:
    """Make one table of the sheets. ``with_errors`` is the file and all its sheets' titles, if cells lack values."""
    swapped = {title: _swap_back(rows) for title, rows in cells.items()}
    grids = {title: [list(map(_text, row)) for row in rows] for title, rows in cells.items()}
    grids = {title: rows for title, rows in grids.items() if any(map(any, rows))}
    if not grids:
        raise InputError(f"{name} is empty.")
    logs = [title for title, rows in grids.items() if sum(any(map(_TIME.search, row)) for row in rows[:200]) > 2]
    if with_errors:
        data, titles = with_errors
        for title, rows in grids.items():
            _mark_errors(rows, data, titles.index(title))
    tables = {title: from_rows(name, rows, "row") for title, rows in grids.items() if title in logs or len(grids) == 1}
    # A sheet with a row or two is too short to show times, but its header shows that it belongs.
    if logs:
        others = {title: rows for title, rows in grids.items() if title not in logs}
        tables |= sheets_like(tables[logs[0]], name, others)
    if len(tables) == 1:
        [(title, table)] = tables.items()
        if len(grids) > 1:
            table.note(f"Read the sheet {title!r}, the only one with times in it.")
    else:
        table = join_sheets(name, {title: tables[title] for title in grids if title in tables}, list(grids))
    if count := sum(swapped[title] for title in tables):
        table.warn(
            f"Excel seems to have swapped day and month in {count:,} cells, and left the other dates as text. "
            "They were swapped back."
        )
    return table


def _chosen(name: str, titles: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return titles
    if named := [title for title in titles if title.strip().casefold() == str(sheet).strip().casefold()]:
        return named[:1]
    listed = [part.strip() for part in str(sheet).split(",")]
    if set(listed) <= set(titles):
        return listed
    if str(sheet).isdigit() and int(sheet) < len(titles):
        return [titles[int(sheet)]]
    raise InputError(f"{name} has no `sheet` {sheet!r}. Its sheets, counted from 0: {', '.join(map(repr, titles))}.")


def _text(cell: Any) -> str:
    # A time of 24 hours or more that is shown as a clock comes as a date in January 1900.
    if isinstance(cell, dt.datetime) and (cell.year, cell.month) == (1900, 1):
        cell -= dt.datetime(1899, 12, 31)
    return cell_text(cell) or ""


def _swap_back(rows: list[list[Any]]) -> int:
    """Undo Excel's swap of day and month in place, and return the number of cells mended.

    Excel in another locale converts the dates that fit its own day order, wrongly, and leaves the others as text.
    """
    count = 0
    for place, column in enumerate(zip(*rows, strict=False)):
        dates = {row: cell for row, cell in enumerate(column) if isinstance(cell, dt.date)}
        if not dates or any(date.day > 12 for date in dates.values()):
            continue
        texts = [match for cell in column if isinstance(cell, str) and (match := _TEXT_DATE.match(cell))]
        fields = [sorted(map(int, match.groups())) for match in texts]
        # Later days of the same months are among the texts, which shows that a date's "day" is its month.
        months = {month for month, _ in fields}
        as_day, as_month = (sum(getattr(date, part) in months for date in dates.values()) for part in ("day", "month"))
        if len(fields) >= 3 and all(day > 12 for _, day in fields) and (as_day > as_month or len(months) == 12):
            for row, date in dates.items():
                rows[row][place] = date.replace(month=date.day, day=date.month)
            count += len(dates)
    return count


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def _scan(name: str, data: bytes) -> bool:
    """Refuse a sheet whose rectangle is too large to hold, and say whether any cell lacks its value."""
    errors = False
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for member in archive.namelist():
            if "worksheets/" in member and member.endswith(".xml"):
                content = archive.read(member)
                cells = _CELL.findall(content)
                columns = max(map(_column_number, {letters for letters, _ in cells}), default=0)
                if columns * max((int(row) for _, row in cells), default=0) > limits.MAX_CELLS:
                    raise InputError(f"A sheet of {name} spans more than the limit of {limits.MAX_CELLS:,} cells.")
                errors |= b't="e"' in content or bool(_UNCALCULATED.search(content))
    return errors


def _mark_errors(rows: list[list[str]], data: bytes, sheet: int) -> None:
    """Fill in #VALUE! and uncalculated formulas, which Calamine reads as empty and so would mean still open."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        link = re.findall(rb'<(?:\w+:)?sheet\b[^>]*?:id="([^"]+)"', archive.read("xl/workbook.xml"))[sheet]
        links = re.findall(rb"<Relationship\b[^>]*>", archive.read("xl/_rels/workbook.xml.rels"))
        target = next(
            re.findall(rb'Target="([^"]+)"', relation)[0] for relation in links if b'Id="%s"' % link in relation
        )
        content = archive.read("xl/" + target.decode().removeprefix("/xl/"))
    for cell in _CELL.finditer(content):
        inner = content[cell.end() : content.find(b"c>", cell.end()) + 2]
        error = re.search(rb"v>(#[^<]*)<", inner) if b't="e"' in cell[0] else None
        if error or (b't="str"' not in cell[0] and _UNCALCULATED.search(inner)):
            row = int(cell[2]) - 1
            column = _column_number(cell[1]) - 1
            if row < len(rows) and column < len(rows[row]):
                rows[row][column] = error[1].decode(errors="replace") if error else "#NOT CALCULATED"
