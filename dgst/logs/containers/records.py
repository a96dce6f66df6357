"""JSON and JSON Lines: arrays of records, pages of them, and the layouts that pandas writes."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs import limits
from dgst.logs.table import Table, add_count, as_text, column_names

_SPACE = re.compile(r"[\s\ufeff]*")


def read_json(name: str, data: bytes) -> Table:
    text = data.decode()
    try:
        documents, lines, broken = _documents(name, text)
        as_lines = len(documents) + len(broken) > 1 and not any(map(_is_page, documents))
        records = documents if as_lines else [record for each in documents for record in _records(each, 0)]
        flat = [dict(_flatten(record, "", 0)) if isinstance(record, dict) else {} for record in records]
    except RecursionError as error:
        raise InputError(f"{name} is nested deeper than the limit of {limits.MAX_NESTING} levels.") from error
    keys = list(dict.fromkeys(key for record in flat for key in record))
    if not keys:
        raise InputError(f"{name} holds no records. Expected an array of objects, or one object on each line.")
    names = column_names(keys, name)
    frame = pd.DataFrame(
        {title: _column([each.get(key) for each in flat]) for title, key in zip(names, keys, strict=True)}
    )
    table = Table(frame, np.array(lines) if as_lines else np.arange(1, len(flat) + 1), [name], "record")
    add_count(table.set_aside, "line is not JSON", len(broken), [f"line {line}" for line in broken[:5]])
    table.failed = len(broken)
    return table


def _documents(name: str, text: str) -> tuple[list[Any], list[int], list[int]]:
    """Each top-level value and its line, and the lines of a JSON Lines file that are broken."""
    decoder, documents, lines, broken = json.JSONDecoder(strict=False), [], [], []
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


def _is_page(document: Any) -> bool:
    """Whether this wraps records, as opposed to being one: a record has a time or a number among its own values."""
    if not isinstance(document, dict):
        return isinstance(document, list)
    return (
        any(name in document and isinstance(document[name], list | dict) for name in ("items", "data"))
        and not any(isinstance(value, str) and re.search(r"\d:\d\d", value) for value in document.values())
        and len(document) <= 5
        and any(isinstance(value, list) and value and isinstance(value[0], dict) for value in document.values())
    )


def _records(document: Any, depth: int) -> list[Any]:
    if depth > limits.MAX_NESTING:
        raise RecursionError
    if isinstance(document, list):
        if document and all(isinstance(row, list) and not any(isinstance(x, dict) for x in row) for row in document):
            if any(isinstance(cell, list) for cell in document[0]):
                return _records(document[0], depth + 1)
            return [dict(zip(map(str, document[0]), row, strict=False)) for row in document[1:]]
        pages = [_records(item, depth + 1) if _is_page(item) else [item] for item in document]
        return [record for page in pages for record in page]
    if not isinstance(document, dict) or not document:
        return []
    values = list(document.values())
    if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
        return _records([document["columns"], *document["data"]], depth + 1)
    lists = [value for value in values if isinstance(value, list) and value and isinstance(value[0], dict)]
    if all(isinstance(value, list) for value in values) and not lists and len(set(map(len, values))) == 1:
        return [dict(zip(document, row, strict=True)) for row in zip(*values, strict=True)]
    if lists:
        return max(lists, key=len)
    nested = [value for value in values if isinstance(value, dict)]
    if len(nested) == len(values) > 1 and all(value.keys() == values[0].keys() for value in values):
        by_column = all(str(row).isdigit() for row in values[0])
        return [{name: column[row] for name, column in document.items()} for row in values[0]] if by_column else values
    inner = max((_records(value, depth + 1) for value in nested), key=len, default=[])
    return inner if len(inner) > 1 else [document]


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
