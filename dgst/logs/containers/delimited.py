"""Reads CSV and its dialects. Every cell stays text, and every row keeps the number of its line."""

import csv
import re
from collections import Counter
from itertools import pairwise, takewhile
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from dgst.errors import InputError
from dgst.logs import limits
from dgst.logs.containers.access_lines import is_access_log, read_access_log
from dgst.logs.containers.grid import HEADER_WITHIN, find_header, from_rows, tidy, titles
from dgst.logs.containers.queue_log_lines import is_queue_log, read_queue_log
from dgst.logs.containers.workload_lines import (
    EXTRA_FIELDS,
    comments_of,
    has_extra_fields,
    is_workload,
    join_extra_fields,
)
from dgst.logs.table import Table, add_count
from dgst.utils.text import TEXT

_SAMPLE = 2**20
_WRAPPED = re.compile(r'"(?=.*[,;|\t])(?:[^"]|"")*+"')
_RULER = re.compile(r" *-{2,}( +-+)+ *")


def read_delimited(name: str, data: bytes) -> Table:
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    for start in range(0, len(data) - limits.MAX_LINE, limits.MAX_LINE // 2):
        if data.find(b"\n", start, start + limits.MAX_LINE) < 0:
            raise InputError(f"{name} has a line longer than the limit of {limits.MAX_LINE // 2**20} MiB.")
    lines = _first_lines(data)
    if is_workload(lines):
        return _read_workload(name, data, lines)
    if is_queue_log(lines):
        return read_queue_log(name, data)
    if is_access_log(lines):
        return read_access_log(name, data)
    for above, line in pairwise(takewhile(lambda line: '"' not in line, lines[:HEADER_WITHIN])):
        if _RULER.fullmatch(line) and len(above.split()) >= len(line.split()) and _are_parted(above, line):
            return _read_ruled(name, data, line)
    delimiter = _delimiter(lines)
    if delimiter is None and all(_WRAPPED.fullmatch(line) for line in lines if line) and any(lines):
        # A spreadsheet that expected another separator has saved each line as one cell.
        return read_delimited(name, re.sub(rb'(?m)^"|"$|"(")', rb"\1", data))
    if delimiter is None:
        return _read(name, _spaces_to_tabs(data), "\t")
    if any(f'{delimiter} "' in line for line in lines):
        # A quote only opens a field at its very start, so the padding before it has to go.
        mark = re.escape(delimiter.encode())
        data = re.sub(rb'("[^"]*")|(?<=' + mark + rb') +(?=")', rb"\1", data)
    return _read(name, data, delimiter)


def _read_workload(name: str, data: bytes, lines: list[str]) -> Table:
    data = _spaces_to_tabs(re.sub(rb"(?m)^[ \t]*;.*$", b"", data))
    if has_extra_fields(lines):
        table = _read(name, join_extra_fields(data), "\t")
        table.frame = table.frame.rename(columns={table.columns[-1]: EXTRA_FIELDS})
    else:
        table = _read(name, data, "\t")
    table.comments = comments_of(lines)
    return table


def _are_parted(header: str, ruler: str) -> bool:
    return not re.search(r"[,;|\t]", header) and all(
        name == " " for name, dash in zip(header, ruler, strict=False) if dash == " "
    )


def _read_ruled(name: str, data: bytes, ruler: str) -> Table:
    """Read columns of fixed width, which the dashes under the header mark out. Cells may be empty or hold spaces."""
    edges = [0, *(dashes.start() for dashes in re.finditer(r"-+", ruler)), None]
    spans = list(pairwise(edges[:1] + edges[2:]))
    lines = data.decode().removesuffix("\n").split("\n")
    return from_rows(name, [[line[start:end].strip() for start, end in spans] for line in lines], "line")


def _first_lines(data: bytes) -> list[str]:
    end = data.find(b"\n", _SAMPLE)
    return data[: end if end > 0 else None].decode().split("\n")[: 10 * HEADER_WITHIN]


def _split(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Return the records of ``lines``, and how many lines lie before each."""
    previous = csv.field_size_limit(2 * limits.MAX_LINE)
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter)
    rows = []
    before = [0]
    try:
        for row in reader:
            rows.append(row)
            before.append(reader.line_num)
    finally:
        csv.field_size_limit(previous)
    return rows, before


def _delimiter(lines: list[str]) -> str | None:
    if declared := re.fullmatch(r'"?sep=([ -~\t])"?', lines[0]):
        return declared[1]

    def merit(delimiter: str) -> tuple[float, int]:
        rows = [row for row in _split(lines, delimiter)[0] if any(row)]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if not widths:
            return 0, 0
        width = widths.most_common(1)[0][0]
        # Decimal commas split rows evenly too, but they do not split the header.
        start, header = find_header(rows[: 2 * HEADER_WITHIN])
        splits_header = header is not None and len(header) >= max(width - 1, 2)
        share = sum(len(row) > 1 for row in rows[start:]) / max(len(rows) - start, 1)
        splits_most = share > 0.5
        return (splits_header + splits_most if splits_most or start == len(rows) else 0), width

    merits = {delimiter: merit(delimiter) for delimiter in "\t;|,"}
    best = max(merits, key=lambda delimiter: merits[delimiter])
    return best if merits[best][0] else None


def _spaces_to_tabs(data: bytes) -> bytes:
    data = re.sub(rb"[ \t]+", b"\t", re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", data))
    return re.sub(rb"(\d[-/.]\d+[-/.]\d+)\t(?=\d+:\d)", rb"\1 ", data)


def _read(name: str, data: bytes, delimiter: str) -> Table:
    rows, lines_before = _split(_first_lines(data), delimiter)
    start, header = find_header(rows[: 2 * HEADER_WITHIN])
    widths = Counter(len(row) for row in rows[start:] if len(row) > 1)
    usual_width = widths.most_common(1)[0][0] if widths else 1
    width = len(header or []) or usual_width
    if usual_width > width:
        if any(any(row[width:]) for row in rows[start:] if len(row) == usual_width):
            raise InputError(
                f"The header of {name}, line {lines_before[start]}, has {width} names, but its rows have {usual_width} "
                "fields. Name every column, and quote any value that holds the separator."
            )
        width = usual_width
    names = titles(header, width, name)
    offset = 0
    for _ in range(lines_before[start]):
        offset = data.find(b"\n", offset) + 1 or len(data)
    cells, odd = _parse(name, pa.py_buffer(data)[offset:], names, delimiter, b'"' in data)

    # Records are numbered from the first one of data. Those of the wrong width are in `odd`, the rest in `cells`.
    is_odd = np.zeros(len(cells) + len(odd), bool)
    is_odd[list(odd)] = True
    heights = np.ones(len(is_odd), np.int64)  # in lines, since a quoted cell may span several
    if data.count(b"\n", offset) + (not data.endswith(b"\n")) > len(is_odd):
        heights[~is_odd] += sum(pc.count_substring(column, "\n").to_numpy() for column in cells.columns)
        heights[is_odd] += np.array([text.count("\n") for text in odd.values()], np.int64)
    places = lines_before[start] + 1 + np.cumsum(heights) - heights
    if (heights > 1).any():
        _refuse_open_quote(name, data, places[heights > 1], heights[heights > 1], delimiter, width)
    frame = cells.to_pandas(types_mapper={pa.string(): TEXT, pa.large_string(): TEXT}.get)
    table = Table(frame, places[~is_odd], [name], semicolons=delimiter == ";")
    if odd:
        _mend(table, [_split(text.split("\n"), delimiter)[0][0] for text in odd.values()], places[is_odd])
    return tidy(table, header, [row for row in rows[: max(start - 1, 0)] if not "".join(row).startswith("sep=")])


def _parse(name: str, data: Any, names: list[str], delimiter: str, quoted: bool) -> tuple[Any, dict[int, str]]:
    odd: dict[int, str] = {}

    def remember(row: Any) -> str:
        odd[row.number - 1] = row.text
        return "skip"

    types = dict.fromkeys(names, pa.large_string())
    if not len(data):
        return pa.schema(types).empty_table(), odd
    try:
        cells = arrow_csv.read_csv(
            pa.BufferReader(data),
            # With threads, Arrow cannot say which row had the wrong width.
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=limits.MAX_LINE),
            arrow_csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=quoted, ignore_empty_lines=False, invalid_row_handler=remember
            ),
            arrow_csv.ConvertOptions(column_types=types, check_utf8=False),
        )
    except pa.ArrowException as error:
        raise InputError(f"{name} cannot be read as a table; look for an unclosed quote. ({error!s:.200})") from error
    return cells, odd


def _refuse_open_quote(
    name: str, data: bytes, places: np.ndarray, heights: np.ndarray, delimiter: str, width: int
) -> None:
    """Refuse a stray quote that swallows the next records. Real text does not look like records line after line."""
    line_ends = np.append(np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")), len(data))
    mark = delimiter.encode()
    for place, height in zip(places.tolist(), heights.tolist(), strict=True):
        begin = line_ends[place - 2] + 1 if place > 1 else 0
        end = line_ends[min(place + height - 2, len(line_ends) - 1)]
        lines = data[begin:end].split(b"\n")
        inside = [line for line in lines[1:50] if line]
        is_like_record = [line.count(mark) >= width - 1 and len(re.findall(rb"\d+", line)) > 1 for line in inside]
        if (
            inside
            and sum(is_like_record) > 0.8 * len(inside)
            and (len(inside) > 1 or lines[0].count(mark) >= width - 1)
        ):
            raise InputError(f"{name} has a quote on line {place} that is not closed there and swallows other rows.")


def _mend(table: Table, rows: list[list[str]], places: np.ndarray) -> None:
    """Put back rows that only lack or add empty cells at the end. Set the others aside."""
    width = len(table.columns)
    short = sum(1 < len(row) < width for row in rows)
    # Some programs never write trailing empty cells. If this one does, a short row was cut off.
    trims = short > 1 and not (table.frame.iloc[:, -1].eq("") & table.frame.iloc[:, 0].ne("")).any()
    mended = []
    kept = []
    for row, place in zip(rows, places.tolist(), strict=True):
        filled = [cell for cell in row if cell.strip()]
        example = [f"line {place} ({' '.join(filled)!r:.60})"]
        if len(filled) == 1 and len(row) == 1 and not re.match(r"\s*\d(?!\d* rows?\b)", row[0]):
            add_count(table.left_out, "line of text", 1, example)
        elif not filled or (len(row) > width and not "".join(row[width:]).strip()) or (trims and 1 < len(row) < width):
            mended.append([*row, *[""] * width][:width])
            kept.append(place)
        else:
            add_count(table.set_aside, "wrong number of fields", 1, example)
            table.failed += 1
    if trims:
        table.note(f"{short:,} rows end early. Their last cells were taken as empty.")
    if mended:
        places = np.append(table.places, kept)
        order = np.argsort(places, kind="stable")
        whole = pd.concat([table.frame, pd.DataFrame(mended, columns=table.columns, dtype=TEXT)], ignore_index=True)
        table.frame = whole.iloc[order].reset_index(drop=True)
        table.places = places[order]
        table.files = np.zeros(len(places), np.int16)
