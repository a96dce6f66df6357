"""Streams XML into a table: Stack Exchange's Posts.xml, whose text is never kept, XES, or an Excel 2003 workbook."""

from typing import IO, Any
from xml.parsers import expat

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs import limits
from dgst.logs.containers.workbook import read_sheets
from dgst.logs.containers.xes import Events
from dgst.logs.containers.xml_sheets import Sheets
from dgst.logs.table import Table, column_names, count_lines
from dgst.utils.text import TEXT

_KEPT = ["Id", "PostTypeId", "AcceptedAnswerId", "CreationDate", "Tags", "OwnerUserId", "Score"]


class _Posts:
    """A collector of rows from the elements of Posts.xml, with the interface of ``Events``."""

    def __init__(self) -> None:
        self.rows: list[dict[str, Any]] = []
        self.lines: list[int] = []

    def enter(self, path: list[str], attributes: dict[str, str], line: int) -> None:
        if path[-1:] == ["row"] and "PostTypeId" in attributes:
            self.rows.append({name: attributes.get(name) for name in _KEPT})
            self.lines.append(line)

    def leave(self, path: list[str]) -> None:
        """Do nothing, since a post is whole as soon as it opens."""


class _Document:
    """An XML parser that hands each element to the collector that the document's root calls for."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.collector: _Posts | Events | Sheets = _Posts()
        self.open: list[str] = []
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler = self._enter
        self.parser.EndElementHandler = self._leave
        self.parser.StartDoctypeDeclHandler = self._refuse_doctype

    def _enter(self, tag: str, attributes: dict[str, str]) -> None:
        self.open.append(tag.rpartition(":")[2])
        if len(self.open) > limits.MAX_NESTING:
            raise InputError(f"{self.name} is nested deeper than the limit of {limits.MAX_NESTING} levels.")
        if self.open == ["log"]:
            self.collector = Events()
        elif self.open == ["Workbook"]:
            sheets = self.collector = Sheets(self.name)
            self.parser.CharacterDataHandler = lambda piece: sheets.text(self.open[1:], piece)
        self.collector.enter(self.open[1:], attributes, self.parser.CurrentLineNumber)

    def _leave(self, tag: str) -> None:
        self.collector.leave(self.open[1:])
        self.open.pop()

    def _refuse_doctype(self, *_: Any) -> None:
        raise InputError(
            f"{self.name} has a DOCTYPE, which may define entities and is never read. Posts.xml and XES have none."
        )

    def frames(self, stream: IO[bytes]) -> list[pd.DataFrame]:
        """Parse the stream, and return a frame of rows for each piece of it."""
        frames = []
        columns: set[str] = set()
        fed = 0
        while True:
            piece = stream.read(limits.MAX_LINE // 2)
            self.parser.Parse(piece, not piece)
            fed += len(piece)
            self._check_size(fed)
            if not isinstance(self.collector, Sheets) and (rows := self.collector.rows):
                columns.update(*rows)
                column_names(list(columns), self.name)  # refuses too many
                frames.append(pd.DataFrame(rows, dtype=TEXT))
                rows.clear()
            if not piece:
                return frames

    def _check_size(self, fed: int) -> None:
        if fed - self.parser.CurrentByteIndex > limits.MAX_LINE:
            raise InputError(f"{self.name} has an element longer than the limit of {limits.MAX_LINE // 2**20} MiB.")
        if fed > limits.MAX_BYTES and not isinstance(self.collector, _Posts):
            raise InputError(f"{self.name} is larger than the limit of {limits.MAX_BYTES // 2**30} GiB.")


def read_xml(name: str, stream: IO[bytes], sheet: str | int | None = None) -> Table:
    document = _Document(name)
    try:
        frames = document.frames(stream)
    except (expat.ExpatError, LookupError) as error:
        raise InputError(f"{name} is not well-formed XML: {error}.") from error
    if isinstance(document.collector, Sheets):
        return read_sheets(name, document.collector.cells, sheet)
    loose = document.collector.loose_events if isinstance(document.collector, Events) else []
    if loose and not frames:
        raise InputError(f"All {len(loose):,} events of {name} lie outside a trace. Export it with traces, or as CSV.")
    if not frames:
        raise InputError(
            f"{name} has no posts or events. The only XML that dgst reads is an event log in XES, an Excel 2003 "
            "workbook, or Posts.xml of a Stack Exchange dump. Save any other table as .xlsx or CSV."
        )
    frame = pd.concat(frames, ignore_index=True).astype(TEXT)
    frame.columns = column_names(list(frame.columns), name)
    table = Table(frame, np.array(document.collector.lines, np.int64), [name])
    if isinstance(document.collector, Events):
        empty = document.collector.empty_traces
        count_lines(table.set_aside, "trace with no events", empty)
    if loose:
        count_lines(table.left_out, "event outside a trace", loose)
        table.warn(f"{len(loose):,} events, such as line {loose[0]}, lie outside a trace and were left out.")
    return table
