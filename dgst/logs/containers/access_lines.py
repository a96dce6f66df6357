"""Reads the lines of a web server's access log: the Common Log Format, and whatever fields were added to it."""

import re
from itertools import islice

import numpy as np
import pandas as pd

from dgst.logs.table import Table, column_names, count_lines
from dgst.utils.text import TEXT

COMMON_FIELDS = ["remote_addr", "time_local", "method", "path", "status", "bytes"]
UNNAMED = "field "  # and the place among the added fields, from 1
_QUOTED = r'"(?:[^"\\]|\\.)*+"'
_LINE = re.compile(
    r"(?P<client>[^\s\[\"]+) [^\[\"]*+\[(?P<time>\d[^\]]{15,40})\] (?P<before>[^\"]*+)"
    rf"(?P<request>{_QUOTED}) (?P<status>\d{{3}}|-) (?P<bytes>\d+|-)(?P<after>\s.*)?"
)
# nginx lists the values of several upstream servers in one field, as in "0.1, 0.2".
_FIELD = re.compile(rf"(?:([A-Za-z_]\w*+)[=:](?!//))?({_QUOTED}|\[[^\]\[]*+\]|\S+(?:(?:(?<=,)| :) \S+)*)")
_SECONDS_AND_MICROSECONDS = re.compile(r"(?<!\S)\**(\d+)/(\d+)\**(?!\S)")
_COLON_AFTER_YEAR = re.compile(r"(?<=/\d{4}):")
_MOST_FIELDS = 100
_BATCH = 100_000


def is_access_log(lines: list[str]) -> bool:
    filled = [line for line in lines if line.strip()]
    return sum(bool(_LINE.fullmatch(line)) for line in filled) > len(filled) / 2


def read_access_log(name: str, data: bytes) -> Table:
    frames = []
    places = []
    broken = []
    lines = enumerate(data.decode().split("\n"), 1)
    while batch := list(islice(lines, _BATCH)):
        records = []
        for place, line in batch:
            if match := _LINE.fullmatch(line):
                records.append(_record(match))
                places.append(place)
            elif line.strip():
                broken.append(place)
        column_names(list({field for record in records for field in record}), name)  # refuses too many
        frames.append(pd.DataFrame(records, dtype=TEXT))
    table = Table(pd.concat(frames, ignore_index=True).astype(TEXT), np.array(places), [name], failed=len(broken))
    count_lines(table.set_aside, "line is no request", broken)
    return table


def _record(line: re.Match[str]) -> dict[str, str]:
    method, _, target = line["request"][1:-1].partition(" ")
    path = target.partition(" ")[0].partition("?")[0]
    time = _COLON_AFTER_YEAR.sub(" ", line["time"])
    record = dict(zip(COMMON_FIELDS, (line["client"], time, method, path, line["status"], line["bytes"]), strict=True))
    added = _SECONDS_AND_MICROSECONDS.sub(r"\1 \2", line["before"] + (line["after"] or ""))
    for place, (label, value) in enumerate(_FIELD.findall(added)[:_MOST_FIELDS], 1):
        record.setdefault(label or f"{UNNAMED}{place}", value.strip('"[]'))
    return record
