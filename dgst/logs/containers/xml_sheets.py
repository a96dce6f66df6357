"""Reads workbooks in the XML of Excel 2003, which many products export under the name .xls."""

import datetime as dt
import re
from typing import Any

from dgst.errors import InputError
from dgst.logs import limits

_ROW = ["Worksheet", "Table", "Row"]
_CELL = [*_ROW, "Cell"]
_DATA = [*_CELL, "Data"]  # that of a comment lies deeper
_DAY_ZERO = dt.datetime(1899, 12, 31)  # a time with no date is written on this day


class Sheets:
    """A collector of the ``cells`` of each worksheet from the elements of a document."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.cells: dict[str, list[list[Any]]] = {}
        self._grid: list[list[Any]] = []
        self._width = 1
        self._merged = 0
        self._type = ""
        self._pieces: list[str] = []

    def enter(self, path: list[str], attributes: dict[str, str], line: int) -> None:
        """Take in an opening element. ``path`` lists the open elements below the root, ending with this one."""
        unprefixed = {name.rpartition(":")[2]: value for name, value in attributes.items()}
        if path == _ROW[:1]:
            self._grid = self.cells.setdefault(unprefixed.get("Name", f"Sheet{len(self.cells) + 1}"), [])
            self._width = 1
        elif path == _ROW:
            # Empty rows and cells are left out, and the next one then says where it stands.
            height = max(self._number(unprefixed, "Index", line), len(self._grid) + 1)
            self._check_size(height, self._width)
            self._grid.extend([] for _ in range(height - len(self._grid)))
            self._merged = 0
        elif path == _CELL:
            row = self._grid[-1]
            width = max(self._number(unprefixed, "Index", line), len(row) + self._merged + 1)
            self._width = max(self._width, width)
            self._check_size(len(self._grid), self._width)
            row.extend([""] * (width - len(row)))
            self._merged = self._number(unprefixed, "MergeAcross", line)
        elif path == _DATA:
            self._type = unprefixed.get("Type", "")
            self._pieces = []

    def text(self, path: list[str], piece: str) -> None:
        if path[: len(_DATA)] == _DATA:
            self._pieces.append(piece)

    def leave(self, path: list[str]) -> None:
        if path == _DATA:
            text = "".join(self._pieces)
            self._grid[-1][-1] = _moment(text) if self._type == "DateTime" else text
        elif path == _ROW[:1]:
            for row in self._grid:
                row.extend([""] * (self._width - len(row)))

    def _number(self, attributes: dict[str, str], name: str, line: int) -> int:
        text = attributes.get(name, "0")
        if not re.fullmatch(r"[0-9]{1,9}", text):
            raise InputError(f"{self.name} has {text!r:.40} as the {name} on line {line}. Save it again as .xlsx.")
        return int(text)

    def _check_size(self, height: int, width: int) -> None:
        if height * width > limits.MAX_CELLS:
            raise InputError(f"A sheet of {self.name} spans more than the limit of {limits.MAX_CELLS:,} cells.")


def _moment(text: str) -> dt.datetime | dt.time | str:
    try:
        moment = dt.datetime.fromisoformat(text.strip())
    except ValueError:
        return text
    return moment.time() if moment.date() == _DAY_ZERO.date() else moment
