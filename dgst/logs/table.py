"""Holds a table as it was saved, before any column has a role."""

import copy
import datetime as dt
import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dgst.errors import InputError
from dgst.logs import limits
from dgst.logs.customers import TAG_SEPARATOR
from dgst.utils.text import TEXT

_MISSING = (
    "|na|n/a|n.a.|#n/a|<na>|nan|nat|none|null|(null)|nil|\\n|-|--|---|–|—|.|(blank)|(empty)|''|missing|undefined|"
    "0000-00-00|0000-00-00 00:00:00|0001-01-01t00:00:00z|0001-01-01 00:00:00|0001-01-01t00:00:00"
).split("|")
MISSING = frozenset(spelling for word in _MISSING for spelling in (word, word.upper(), word.title())) | {"NaN", "NaT"}
_EXAMPLES = 5
Counts = dict[str, dict[str, Any]]


def key(name: str) -> str:
    """Return a column name without its letter case, padding and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", spaced).casefold())


def is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.StringDtype)


def arrow(column: pd.Series) -> pa.ChunkedArray:
    values = pa.array(column)
    return values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])


def trimmed(column: pd.Series) -> pa.ChunkedArray:
    """Return a column's text without padding, and with null for every spelling of missing."""
    values = pc.utf8_trim(arrow(column), " \t\r\n\u00a0\u202f\u200b\u200e\u200f\ufeff")
    missing = pc.is_in(values, pa.array(sorted(MISSING), values.type))
    return pc.if_else(missing, None, values) if pc.any(missing).as_py() else values


def is_missing(column: pd.Series) -> np.ndarray:
    return trimmed(column).is_null().to_numpy() if is_text(column) else column.isna().to_numpy()


def holds_any(column: pd.Series, texts: list[str]) -> np.ndarray:
    """Mark the cells that are one of ``texts``, whatever the column's type."""
    if is_text(column):
        return column.str.strip().str.lower().isin([text.strip().lower() for text in texts]).to_numpy()
    codes, values = pd.factorize(column)
    return np.append(as_text(values).isin(texts), False)[codes]


def distinct(values: pa.ChunkedArray) -> tuple[np.ndarray, list[str]]:
    """Return each value's code (-1 for null) and the distinct values, so that slow parsers run once for each."""
    unique = pc.unique(values).drop_null()
    return pc.index_in(values, unique).fill_null(-1).to_numpy(), unique.to_pylist()


def cell_text(value: Any) -> str | None:
    """Convert any cell of a workbook, of JSON or of an object column to the text that the parsers want."""
    if isinstance(value, str):
        return value if value.isascii() else value.encode(errors="replace").decode()
    if isinstance(value, list | tuple | set | np.ndarray):
        items = (cell_text(item.get("name", "") if isinstance(item, dict) else item) for item in value)
        return "".join(f"{item}{TAG_SEPARATOR}" for item in items if item)
    if pd.isna(value):
        return None
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        sign = "-" if value.total_seconds() < 0 else ""
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e18:
        return str(int(value))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def as_text(values: Iterable[Any]) -> pd.Series:
    return pd.Series([cell_text(value) for value in values], dtype=TEXT)


@dataclass
class Table:
    """The cells of one or more files, with where each row came from and what the reader has noted so far.

    Args:
        frame: Columns of text, numbers, timestamps or timedeltas. A list is text, joined by ``TAG_SEPARATOR``.
        places: Where each row stands in its file, counted in ``place_name``s from 1.
        names: The files, which ``files`` indexes for each row.
        semicolons: Whether a file was separated by semicolons, which goes with decimal commas.
        comments: Lines above the table that its format gives a meaning.
        notes: Every guess and conversion, and whether it could well be wrong.
        left_out: Records that are no customers. set_aside: Customers that cannot be used. Both by reason.
        failed: How many of the latter could not be read.
        absent: For a column that some file lacks, that file.
        categorical: Columns that were stored as categories.
        foreknown: The keys of columns that the table's format vouches are known at arrival.
        outcomes: The columns that were taken from the last row of each case.
        loaded: Its first rows as they were before any were joined, if it could be the log of a network.
    """

    frame: pd.DataFrame
    places: np.ndarray
    names: list[str]
    place_name: str = "line"
    files: np.ndarray = field(default_factory=lambda: np.empty(0, np.int16))
    semicolons: bool = False
    comments: list[str] = field(default_factory=list)
    notes: dict[str, bool] = field(default_factory=dict)
    left_out: Counts = field(default_factory=dict)
    set_aside: Counts = field(default_factory=dict)
    failed: int = 0
    absent: dict[str, str] = field(default_factory=dict)
    categorical: set[str] = field(default_factory=set)
    foreknown: set[str] = field(default_factory=set)
    outcomes: set[str] = field(default_factory=set)
    loaded: "Table | None" = None

    def __post_init__(self) -> None:
        if len(self.files) != len(self.frame):
            self.files = np.zeros(len(self.frame), np.int16)

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    @property
    def source(self) -> str:
        return ", ".join(self.names[:3]) + (f" and {len(self.names) - 3} more" if len(self.names) > 3 else "")

    def copy(self) -> "Table":
        """Return a table that can be changed without changing this one. Cells are shared until written to."""
        records: dict[str, Any] = {
            name: value for name, value in vars(self).items() if isinstance(value, list | dict | set)
        }
        return replace(self, frame=self.frame.copy(deep=False), **copy.deepcopy(records))

    def find(self, *names: str) -> str | None:
        """Return the first of ``names`` that is a column, letter case and punctuation aside."""
        for name in names:
            if name in self.frame:
                return name
            alike = [column for column in self.columns if key(column) == key(name) != ""]
            if len(alike) == 1:
                return alike[0]
        return None

    def require(self, name: str, role: str) -> str:
        column = self.find(name)
        if column is None:
            close = difflib.get_close_matches(name, self.columns, 1, 0.7)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            listed = ", ".join(map(repr, self.columns[:60]))
            raise InputError(f"{self.source} has no column {name!r} for `{role}`.{hint} Its columns: {listed}.")
        if column in self.absent:
            raise InputError(f"{self.absent[column]} has no column {column!r} for `{role}`, unlike the other files.")
        if f"{column} (2)" in self.frame and not self.frame[column].equals(self.frame[f"{column} (2)"]):
            self.warn(f"Several columns are named {column!r}. The first is `{role}`; the next is '{column} (2)'.")
        return column

    def note(self, text: str) -> None:
        """Record a guess or a conversion."""
        self.notes[text] = False

    def warn(self, text: str) -> None:
        """Record a guess or a conversion that could well be wrong."""
        self.notes[text] = True

    @property
    def warnings(self) -> list[str]:
        return [note for note, warns in self.notes.items() if warns]

    def place(self, row: int) -> str:
        where = f"{self.place_name} {self.places[row]}"
        return f"{self.names[self.files[row]]} {where}" if len(self.names) > 1 else where

    def count(self, counts: Counts, reason: str, rows: np.ndarray, column: str | None = None) -> None:
        """Add the rows of a mask to ``counts``, with examples that show ``column``."""
        examples = [
            self.place(row) + (f" ({str(self.frame[column].iloc[row])!r:.60})" if column else "")
            for row in np.flatnonzero(rows)[:_EXAMPLES]
        ]
        add_count(counts, reason, int(rows.sum()), examples)

    def drop(self, counts: Counts, reason: str, rows: np.ndarray) -> None:
        if rows.any():
            self.count(counts, reason, rows)
            self.keep(~rows)

    def keep(self, rows: np.ndarray) -> None:
        self.frame = self.frame[rows].reset_index(drop=True)
        self.places = self.places[rows]
        self.files = self.files[rows]


def add_count(counts: Counts, reason: str, count: int, examples: list[str]) -> None:
    if count:
        entry = counts.setdefault(reason, {"count": 0, "examples": []})
        entry.update(count=entry["count"] + count, examples=(entry["examples"] + examples)[:_EXAMPLES])


def count_lines(counts: Counts, reason: str, lines: list[int]) -> None:
    """Add the numbered lines of a file to ``counts``."""
    add_count(counts, reason, len(lines), [f"line {line}" for line in lines[:_EXAMPLES]])


def column_names(header: Sequence[Any], source: str) -> list[str]:
    """Return a header's names, trimmed and numbered so that no two are alike."""
    if len(header) > limits.MAX_COLUMNS:
        raise InputError(f"{source} has {len(header):,} columns, which is past the limit of {limits.MAX_COLUMNS:,}.")
    names: dict[str, None] = {}
    for place, cell in enumerate(header, 1):
        base = " ".join(str(cell).replace("\ufeff", "").split()) or f"column {place}"
        name = base
        number = 1
        while name in names:
            number += 1
            name = f"{base} ({number})"
        names[name] = None
    return list(names)


def from_frame(frame: pd.DataFrame, name: str) -> Table:
    if any(level is not None for level in frame.index.names) or isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.reset_index(drop=bool(set(frame.index.names) & set(frame.columns)))
    frame = frame.reset_index(drop=True)
    names = column_names(list(frame.columns), name)
    columns = {title: _to_supported_type(frame.iloc[:, place]) for place, title in enumerate(names)}
    stored = {title for title, dtype in zip(names, frame.dtypes, strict=True) if isinstance(dtype, pd.CategoricalDtype)}
    return Table(pd.DataFrame(columns, copy=False), np.arange(1, len(frame) + 1), [name], "row", categorical=stored)


def _to_supported_type(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.ArrowDtype):
        column = arrow(column).to_pandas()
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.cat.categories.array.take(column.cat.codes.to_numpy(), allow_fill=True))
    if column.dtype == object:
        column = column.infer_objects()
    if is_text(column):
        return column.astype(TEXT)
    if column.dtype.kind in "iuf":
        return column if isinstance(column.dtype, np.dtype) else column.astype(float)
    if column.dtype.kind in "mM":
        return column
    return pd.Series(index=column.index, dtype=TEXT) if column.isna().all() else as_text(column)


def concatenate(tables: list[Table]) -> Table:
    """Join several files into one table. Columns are matched by name, and those that a file lacks are remembered."""
    if len(tables) == 1:
        return tables[0]
    titles: dict[str, str] = {}
    for table in tables:
        renamed = {column: titles.get(key(column), column) for column in table.columns}
        if len(set(renamed.values())) == len(renamed):
            table.frame = table.frame.rename(columns=renamed)
        titles |= {key(column): column for column in table.columns if key(column) not in titles}
    columns = {}
    absent = {}
    for name in dict.fromkeys(column for table in tables for column in table.columns):
        parts = [table.frame.get(name) for table in tables]
        kinds = {"number" if part.dtype.kind in "iuf" else str(part.dtype) for part in parts if part is not None}
        if len(kinds) > 1:
            parts = [part if part is None or is_text(part) else as_text(part) for part in parts]
        empty = next(part for part in parts if part is not None).iloc[:0]
        for place, table in enumerate(tables):
            if parts[place] is None:
                parts[place] = empty.reindex(range(len(table)))
                # A JSON record may simply omit what is missing.
                if len(table) and table.place_name != "record":
                    absent[name] = table.source
        columns[name] = pd.concat(parts, ignore_index=True)
    whole = Table(
        pd.DataFrame(columns, copy=False),
        np.concatenate([table.places for table in tables]),
        [table.source for table in tables],
        tables[0].place_name,
        np.repeat(np.arange(len(tables)), [len(table) for table in tables]),
        semicolons=any(table.semicolons for table in tables),
        notes={note: warns for table in tables for note, warns in table.notes.items()},
        failed=sum(table.failed for table in tables),
        absent=absent,
        categorical=tables[0].categorical,
    )
    for table in tables:
        for joined_counts, counts in ((whole.left_out, table.left_out), (whole.set_aside, table.set_aside)):
            for reason, entry in counts.items():
                add_count(
                    joined_counts,
                    reason,
                    entry["count"],
                    [f"{table.source} {example}" for example in entry["examples"]],
                )
    return whole
