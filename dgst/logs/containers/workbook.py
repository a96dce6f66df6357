"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile

from python_calamine import CalamineError, CalamineWorkbook

from dgst.errors import InputError
from dgst.logs import limits
from dgst.logs.containers.grid import from_rows
from dgst.logs.options import override
from dgst.logs.table import Table, cell_text

_CELL = re.compile(rb'<(?:\w+:)?c\b[^>]*?\br="([A-Z]+)(\d+)"[^>]*?(?<!/)>')
_TIME = re.compile(r"\d:\d\d|\d[-/.]\d+[-/.]\d")


def read_workbook(name: str, data: bytes, sheet: str | int | None) -> Table:
    try:
        errors = _scan(name, data) if data.startswith(b"PK") else False
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        grids = {title: _grid(book, title) for title in _chosen(name, book.sheet_names, sheet)}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{name} cannot be opened as a workbook: {error}") from error
    grids = {title: rows for title, rows in grids.items() if any(map(any, rows))}
    if not grids:
        raise InputError(f"{name} is empty.")
    logs = [title for title, rows in grids.items() if sum(any(map(_TIME.search, row)) for row in rows[:200]) > 2]
    if len(grids) > 1 and len(logs) != 1:
        choices = "\n".join(f"  {override('sheet', title)}" for title in logs or grids)
        raise InputError(f"{name} has several sheets. Choose one with `sheet`:\n{choices}")
    title = logs[0] if logs else next(iter(grids))
    if errors:
        _mark_errors(grids[title], data, book.sheet_names.index(title))
    table = from_rows(name, grids[title], "row")
    if len(grids) > 1:
        table.note(f"Read the sheet {title!r}, the only one with times in it.")
    return table


def _chosen(name: str, titles: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return titles
    if named := [title for title in titles if title.strip().casefold() == str(sheet).strip().casefold()]:
        return named[:1]
    if str(sheet).isdigit() and int(sheet) < len(titles):
        return [titles[int(sheet)]]
    raise InputError(f"{name} has no `sheet` {sheet!r}. Its sheets, counted from 0: {', '.join(map(repr, titles))}.")


def _grid(book: CalamineWorkbook, title: str) -> list[list[str]]:
    rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
    return [[cell_text(cell) or "" for cell in row] for row in rows]


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def _scan(name: str, data: bytes) -> bool:
    """Refuse a sheet whose rectangle is too large to hold, and say whether any cell holds an error."""
    errors = False
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for member in archive.namelist():
            if "worksheets/" in member and member.endswith(".xml"):
                content = archive.read(member)
                cells = _CELL.findall(content)
                columns = max(map(_column_number, {letters for letters, _ in cells}), default=0)
                if columns * max((int(row) for _, row in cells), default=0) > limits.MAX_CELLS:
                    raise InputError(f"A sheet of {name} spans more than the limit of {limits.MAX_CELLS:,} cells.")
                errors |= b't="e"' in content
    return errors


def _mark_errors(rows: list[list[str]], data: bytes, sheet: int) -> None:
    """Calamine reads #VALUE! as an empty cell, which as a departure would mean still open."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        link = re.findall(rb'<(?:\w+:)?sheet\b[^>]*?:id="([^"]+)"', archive.read("xl/workbook.xml"))[sheet]
        links = re.findall(rb"<Relationship\b[^>]*>", archive.read("xl/_rels/workbook.xml.rels"))
        target = next(re.findall(rb'Target="([^"]+)"', each)[0] for each in links if b'Id="%s"' % link in each)
        content = archive.read("xl/" + target.decode().removeprefix("/xl/"))
    for cell in _CELL.finditer(content):
        if b't="e"' in cell[0] and (value := re.search(rb"v>(#[^<]*)<", content[cell.end() : cell.end() + 10_000])):
            row, column = int(cell[2]) - 1, _column_number(cell[1]) - 1
            if row < len(rows) and column < len(rows[row]):
                rows[row][column] = value[1].decode(errors="replace")
