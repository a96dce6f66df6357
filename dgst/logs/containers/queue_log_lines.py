"""Reads the lines of Asterisk's queue_log, which have no header and as many fields as their event needs."""

import csv
import re

import numpy as np
import pandas as pd

from dgst.logs.table import Table, count_lines
from dgst.utils.text import TEXT

_FIELDS = ["time", "callid", "queuename", "agent", "event", "data1", "data2", "data3", "data4", "data5"]
_EVENT = _FIELDS.index("event")
_KNOWN_EVENT = re.compile(r"\b(ENTERQUEUE|COMPLETE(AGENT|CALLER)|QUEUESTART|CONFIGRELOAD|\w+MEMBER|(UN)?PAUSE)\b")
_USUAL_HEADER = re.compile(r"\w*time\w*\|\w*id\|q\w*\|\w+\|event\b", re.IGNORECASE)
# Before the time may stand syslog's prefix, or the row's number in a database.
_LINE = re.compile(
    r'(?:[^|]*: |"?\d{1,9}"?[|,;\t])?(?P<fields>"?(?:\d{10}(?:\.\d+)?|[\w/. -]{6,12}[ T]\d\d?:\d\d[\w:.+ -]*+)"?'
    r'(?P<mark>[|,;\t])(?:(?:(?!(?P=mark)).)*+(?P=mark)){3}"?[A-Z_]+"?(?:(?P=mark).*)?)'
)


def is_queue_log(lines: list[str]) -> bool:
    """Whether the lines are Asterisk's text, bare or with a header added. A table with its own header is not."""
    if not any(map(_KNOWN_EVENT.search, lines)):
        return False
    filled = [line for line in lines if line.strip()]
    has_other_header = "event" in filled[0].lower() and not _USUAL_HEADER.match(filled[0])
    starts_well = _LINE.fullmatch(filled[0]) or ("|" in filled[0] and not has_other_header)
    return bool(starts_well) and sum(bool(_LINE.fullmatch(line)) for line in filled) > len(filled) / 2


def read_queue_log(name: str, data: bytes) -> Table:
    rows = []
    places = []
    broken = []
    for place, line in enumerate(data.decode().split("\n"), 1):
        match = _LINE.fullmatch(line)
        cells = _cells(match["fields"], match["mark"]) if match else []
        if len(cells) > _EVENT:
            rows.append([*cells, *[""] * len(_FIELDS)][: len(_FIELDS)])
            places.append(place)
        elif line.strip():
            broken.append(place)
    table = Table(pd.DataFrame(rows, columns=_FIELDS, dtype=TEXT), np.array(places), [name])
    count_lines(table.left_out, "line is no event", broken)
    return table


def _cells(line: str, mark: str) -> list[str]:
    if mark == "|" or '"' not in line:
        return line.split(mark)
    return next(csv.reader([line[: csv.field_size_limit()]], delimiter=mark))
