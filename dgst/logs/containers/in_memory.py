"""Makes a table of data that is already in memory: pandas, polars, Arrow, or a dict of columns."""

import sys
from collections.abc import Mapping, Set, Sized
from typing import Any, Protocol, TypeAlias, runtime_checkable

import pandas as pd
import pyarrow as pa

from dgst.errors import InputError
from dgst.logs.table import Table, from_frame


@runtime_checkable
class ArrowStream(Protocol):
    """Anything with the Arrow stream interface, such as a pyarrow Table or a polars DataFrame."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


class LazyFrame(Protocol):
    """A polars LazyFrame."""

    def collect(self) -> ArrowStream: ...


InMemory: TypeAlias = pd.DataFrame | ArrowStream | LazyFrame | Mapping[str, Any]


def table_in_memory(source: object) -> Table | None:
    """Return the table that ``source`` holds in memory, or None if it is something else, such as a path."""
    if isinstance(source, pd.DataFrame):
        return from_frame(source, "the DataFrame")
    if isinstance(source, pd.Series):
        raise InputError("Cannot read the Series as a table. Give named columns, as its to_frame() does.")
    if isinstance(source, Mapping):
        return from_frame(_frame_of_columns(source), "the dict")
    # Whoever holds a LazyFrame has imported polars already, so dgst need not depend on it.
    polars = sys.modules.get("polars")
    if polars and isinstance(source, polars.LazyFrame):
        try:
            return _from_arrow(source.collect(), "the LazyFrame")
        except polars.exceptions.PolarsError as error:
            raise InputError(f"The LazyFrame cannot be collected. Mend its query: {error}") from error
    if isinstance(source, ArrowStream):
        return _from_arrow(source, f"the {type(source).__name__}")
    return None


def _from_arrow(source: ArrowStream, name: str) -> Table:
    try:
        table = pa.RecordBatchReader.from_stream(source).read_all().flatten()
        fields = [field.with_type(_convertible(field.type)) for field in table.schema]
        frame = table.cast(pa.schema(fields, table.schema.metadata)).to_pandas(split_blocks=True)
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"Cannot read {name} as a table. Give named columns of text, numbers or times. Arrow says: {error}"
        ) from error
    return from_frame(frame, name)


def _convertible(kind: pa.DataType) -> pa.DataType:
    """Return the nearest type that pyarrow can hand to pandas. Polars uses string views and unsigned category codes."""
    if pa.types.is_string_view(kind):
        return pa.large_string()
    if pa.types.is_dictionary(kind):
        return pa.dictionary(pa.int32(), _convertible(kind.value_type))
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return pa.large_list(_convertible(kind.value_type))
    return kind


def _frame_of_columns(given: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {name: _column(name, values) for name, values in given.items()}
    if len({len(column) for column in columns.values()}) > 1:
        lengths = ", ".join(f"{name!r} has {len(column):,}" for name, column in columns.items())
        raise InputError(f"Every column of the dict needs one value for each customer, but {lengths}.")
    return pd.DataFrame(columns, copy=False)


def _column(name: Any, values: Any) -> pd.Series:
    """Convert a dict's value to a column. Rows are matched by position, whatever index a pandas Series carries."""
    if isinstance(values, pd.Series):
        return values.reset_index(drop=True)
    needed = f"The column {name!r} of the dict must be a list or a flat array, with one value for each customer"
    if not isinstance(values, Sized) or isinstance(values, str | bytes | Mapping | Set):
        raise InputError(f"{needed}; found {values!r:.60}.")
    dimensions = getattr(values, "ndim", 1)
    if dimensions != 1:
        raise InputError(f"{needed}; found {dimensions} dimensions.")
    try:
        if isinstance(values, ArrowStream | pa.Array):
            chunks = pa.chunked_array([values] if isinstance(values, pa.Array) else values)
            return chunks.cast(_convertible(chunks.type)).to_pandas()
        return pd.Series(values)
    except (pa.ArrowException, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{needed}: {error}") from error
