"""Reads spans of Jaeger, whose times and durations are in microseconds."""

import numpy as np

from dgst.logs.formats.columns import cells, drop_repeats, lift
from dgst.logs.formats.layout import FormatLayout
from dgst.logs.options import Options, override
from dgst.logs.table import Table, concatenate
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.numeric_times import numeric_format

_STORED = "_source."  # as Elasticsearch returns them
_SAMPLE = 100


def recognise(table: Table) -> bool:
    def has(name: str) -> str | None:
        return table.find(name, _STORED + name)

    start = has("startTime")
    if not (start and has("duration") and (has("spanID") or has("operationName"))):
        return False
    return numeric_format(start, parse_numbers(table.frame[start].head(_SAMPLE), ".")) == "epoch_us"


def adapt(tables: list[Table]) -> tuple[Table, FormatLayout]:
    table = concatenate(tables)
    lift(table, _STORED)
    identity = [cells(table, name) for name in ("spanID", "traceID", "startTime")]
    drop_repeats(table, "repeated span", identity, np.zeros(len(table)))
    if table.find("traceID"):
        _mark_roots(table)
    labels = [table.find("serviceName", "process.serviceName"), table.find("operationName")]
    options = Options(
        arrival=table.find("startTime"),
        duration=table.find("duration"),
        id=table.find("spanID"),
        categorical=[name for name in labels if name],
        unit="us",
    )
    return table, FormatLayout(defaults=options, complete=True)


def _mark_roots(table: Table) -> None:
    """Add the column ``root``, true for the span of a trace that starts first, or the longest of those that do."""
    starts = parse_numbers(cells(table, "startTime"), ".")
    durations = parse_numbers(cells(table, "duration"), ".")
    inner = cells(table, "traceID").iloc[np.lexsort((-durations, starts))].duplicated().sort_index()
    table.frame["root"] = ~inner
    if inner.any():
        table.warn(
            f"Each span is a customer, though {inner.sum():,} of them continue a trace that another began. For one "
            f"customer per request, add {override('where', 'root == True')}"
        )
