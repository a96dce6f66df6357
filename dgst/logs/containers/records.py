"""Reads JSON and JSON Lines: arrays of records, pages of them, and the layouts that pandas writes."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs import limits
from dgst.logs.containers.grid import from_rows
from dgst.logs.containers.replies import failed_replies, graphql_arrays, spans_of_traces
from dgst.logs.options import override
from dgst.logs.table import Table, as_text, cell_text, column_names, count_lines

_TIME = re.compile(r"\d:\d\d|\d[-/.]\d+[-/.]\d|^/Date\(")
_SPACE = re.compile(r"[\s\ufeff]*")


def read_json(name: str, data: bytes, sheet: str | int | None) -> Table:
    try:
        documents, lines, broken = _documents(name, data.decode())
        finder = _Finder(name, sheet)
        table = _from_replies(finder, documents) or _from_documents(finder, documents, lines, bool(broken))
        if finder.joined:
            table.note("Several arrays of like records were read as one. The column 'array' names each record's.")
    except RecursionError as error:
        raise InputError(f"{name} is nested deeper than the limit of {limits.MAX_NESTING} levels.") from error
    count_lines(table.set_aside, "line is not JSON", broken)
    table.failed = len(broken)
    return table


def _from_replies(finder: "_Finder", documents: list[Any]) -> Table | None:
    if spans := spans_of_traces(documents):
        return _table(finder.name, spans, range(1, len(spans) + 1))
    arrays = graphql_arrays(documents)
    if not any(_is_timed(record) for records in arrays.values() for record in records[:20]):
        return None
    records = finder.choose(arrays)
    table = _table(finder.name, records, range(1, len(records) + 1))
    if failed := failed_replies(documents):
        table.warn(f"{failed:,} of the pages report errors, so records may be missing.")
    return table


def _from_documents(finder: "_Finder", documents: list[Any], lines: list[int], has_broken_lines: bool) -> Table:
    as_lines = len(documents) + has_broken_lines > 1 and not _are_pages(documents)
    if rows := _grid(documents if as_lines or len(documents) != 1 else documents[0]):
        return from_rows(finder.name, rows, "record")
    if as_lines:
        return _table(finder.name, documents, lines)
    records = [record for page in _without_empty_pages(documents) for record in finder.records(page, 0)]
    return _table(finder.name, records, range(1, len(records) + 1))


def _without_empty_pages(pages: list[Any]) -> list[Any]:
    """Drop any page after the last, which has an empty array where the others have their records."""
    names = {name for page in pages if isinstance(page, dict) for name in _arrays(page)}

    def is_empty(page: Any) -> bool:
        return isinstance(page, dict) and not _arrays(page) and any(page.get(name) == [] for name in names)

    return [page for page in pages if not is_empty(page)]


def _table(name: str, records: list[Any], places: Sequence[int]) -> Table:
    if records and all(map(_is_sequence, records[:20])):
        events = [(event, place) for record, place in zip(records, places, strict=True) for event in _events(record)]
        records, places = [event for event, _ in events], [place for _, place in events]
    flat = [dict(_flatten(record, "", 0)) if isinstance(record, dict) else {} for record in records]
    keys = list(dict.fromkeys(key for record in flat for key in record))
    if not keys:
        raise InputError(f"{name} holds no records. Expected an array of objects, or one object on each line.")
    names = column_names(keys, name)
    frame = pd.DataFrame(
        {title: _column([record.get(key) for record in flat]) for title, key in zip(names, keys, strict=True)}
    )
    return Table(frame, np.array(places), [name], "record")


def _is_sequence(record: Any) -> bool:
    """Whether a record has a list with the time of each of its events, and so is no single customer."""
    if not isinstance(record, dict) or _is_timed(record):
        return False
    times = [values for name, values in record.items() if isinstance(values, list) and name.lower().startswith("time")]
    return any(all(isinstance(time, int | float) for time in values) for values in times)


def _events(record: Any) -> list[Any]:
    """Split a record into an event for each place in its longest lists, each with the record's other fields."""
    lists = (
        {name: values for name, values in record.items() if isinstance(values, list)}
        if isinstance(record, dict)
        else {}
    )
    if not lists:
        return [record]
    count = max(map(len, lists.values()))
    longest = {name: values for name, values in lists.items() if len(values) == count}
    return [record | {name: values[place] for name, values in longest.items()} for place in range(count)]


def _documents(name: str, text: str) -> tuple[list[Any], list[int], list[int]]:
    """Return each top-level value and its line, and the lines of a JSON Lines file that are broken."""
    decoder = json.JSONDecoder(strict=False)
    documents = []
    lines = []
    broken = []
    by_line = bool(re.match(r"\s*\{[^\n]*\n\s*\{", text)) and not re.match(r"\s*\{[^\n]*[\[,]\s*\n", text)
    for number, part in enumerate(text.split("\n") if by_line else [text], 1):
        at = 0
        while (at := _SPACE.match(part, at).end()) < len(part):  # type: ignore[union-attr]
            try:
                document, at = decoder.raw_decode(part, at)
            except ValueError as error:
                if not by_line:
                    raise InputError(f"{name} is not valid JSON: {error}.") from error
                broken.append(number)
                break
            documents.append(document)
            lines.append(number if by_line else len(documents))
    return documents, lines, broken


def _grid(document: Any) -> list[list[str]] | None:
    """Return the cells of an array of arrays, bare or as pandas and spreadsheets wrap it."""
    if isinstance(document, dict):
        header = [document["columns"]] if isinstance(document.get("columns"), list) else []
        rows = document.get("data", document.get("values"))
        document = [*header, *rows] if isinstance(rows, list) else None
    if not isinstance(document, list) or not all(isinstance(row, list) for row in document):
        return None
    if not any(document) or any(isinstance(cell, list | dict) for cell in next(filter(None, document))):
        return None
    width = max(map(len, document))
    return [[cell_text(cell) or "" for cell in row] + [""] * (width - len(row)) for row in document]


def _arrays(document: dict[str, Any]) -> dict[str, list[Any]]:
    return {
        name: value
        for name, value in document.items()
        if isinstance(value, list) and value and isinstance(value[0], dict)
    }


def _is_timed(record: Any) -> bool:
    """Whether a date, a clock or a Unix time is among a record's own values."""
    return isinstance(record, dict) and any(
        _TIME.search(value[:40]) if isinstance(value, str) else isinstance(value, int | float) and value > 1e9
        for _, value in _flatten(record, "", 0)
    )


def _is_page(document: Any) -> bool:
    """Whether a document wraps records, as opposed to being one: it has no time of its own, and they have."""
    if not isinstance(document, dict):
        return isinstance(document, list)
    arrays = _arrays(document)
    inner = any(_is_timed(array[0]) for array in arrays.values()) or (
        len(document) <= 5 and bool({"items", "data"} & set(arrays))
    )
    if not inner and len(document) == 1 and isinstance(document.get("data"), dict):
        return _wraps(document["data"])
    return inner and not _is_timed(document)


def _are_pages(items: list[Any]) -> bool:
    """Whether a list holds pages of records. Among records, one that merely lacks its times is no page."""
    return all(_is_page(item) or not _is_timed(item) for item in items) and any(map(_is_page, items))


def _wraps(document: dict[str, Any]) -> bool:
    """Whether a page lies below single keys, as in GraphQL's replies."""
    inner = list(document.values())
    return _is_page(document) or (len(inner) == 1 and isinstance(inner[0], dict) and _wraps(inner[0]))


@dataclass
class _Finder:
    """A search for the records in a JSON document. ``sheet`` names their array where there are several."""

    name: str
    sheet: str | int | None
    joined: bool = False

    def records(self, document: Any, depth: int) -> list[Any]:
        if depth > limits.MAX_NESTING:
            raise RecursionError
        if isinstance(document, list):
            paged = _are_pages(document)
            items = _without_empty_pages(document) if paged else document
            pages = [self._page(item, depth) if paged and _is_page(item) else [item] for item in items]
            return [record for page in pages for record in page]
        if not isinstance(document, dict) or not document:
            return []
        values = list(document.values())
        if arrays := _arrays(document):
            return self.choose(arrays)
        if all(isinstance(value, list) for value in values) and len(set(map(len, values))) == 1:
            return [dict(zip(document, row, strict=True)) for row in zip(*values, strict=True)]
        nested = [value for value in values if isinstance(value, dict)]
        if len(nested) == len(values) > 1 and all(value.keys() & values[0].keys() for value in values):
            if all(str(row).isdigit() for row in values[0]):
                rows = dict.fromkeys(row for column in values for row in column)
                return [{name: column.get(row) for name, column in document.items()} for row in rows]
            if not all(map(_is_page, values)):
                return values
        inner = {name: self.records(value, depth + 1) for name, value in document.items() if isinstance(value, dict)}
        inner = {name: records for name, records in inner.items() if len(records) > 1}
        return self.choose(inner) if inner else [document]

    def _page(self, page: Any, depth: int) -> list[Any]:
        """Return a page's records, each with the page's own labels, such as a site."""
        labels = (
            {name: value for name, value in page.items() if isinstance(value, str)} if isinstance(page, dict) else {}
        )
        return [labels | record if isinstance(record, dict) else record for record in self.records(page, depth + 1)]

    def choose(self, arrays: dict[str, list[Any]]) -> list[Any]:
        if str(self.sheet) in arrays:
            return arrays[str(self.sheet)]
        arrays = {name: array for name, array in arrays.items() if any(map(_is_timed, array[:20]))} or arrays
        if len(arrays) == 1:
            return next(iter(arrays.values()))
        fields = [
            {field for record in array if isinstance(record, dict) for field in record} for array in arrays.values()
        ]
        if all(names == fields[0] for names in fields):
            self.joined = True
            return [
                {"array": name} | record if isinstance(record, dict) else record
                for name in arrays
                for record in arrays[name]
            ]
        choices = "".join(f"\n  {override('sheet', name)}" for name in list(arrays)[:20])
        raise InputError(f"{self.name} has several arrays of records. Choose one with `sheet`:{choices}")


def _flatten(record: dict[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    if depth > limits.MAX_NESTING:
        raise RecursionError
    for name, value in record.items():
        if isinstance(value, dict) and value:
            yield from _flatten(value, f"{prefix}{name}.", depth + 1)
        else:
            yield f"{prefix}{name}", value


def _column(values: list[Any]) -> pd.Series:
    kinds = set(map(type, values)) - {type(None)}
    if kinds and kinds <= {int, float} and all(abs(value or 0) < 2**53 for value in values if isinstance(value, int)):
        return pd.Series(values, dtype=float if float in kinds or None in values else int)
    return as_text(values)
