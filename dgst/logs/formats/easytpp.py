"""Reads EasyTPP's benchmarks: a record for each sequence of marked events, with no durations."""

import pandas as pd

from dgst.logs.formats.layout import FormatLayout
from dgst.logs.options import NO_DURATION, Options
from dgst.logs.table import Table, concatenate
from dgst.logs.values.numbers import parse_numbers


def recognise(table: Table) -> bool:
    return table.place_name == "record" and {"time_since_start", "type_event"} <= set(table.columns)


def adapt(tables: list[Table]) -> tuple[Table, FormatLayout]:
    table = concatenate(tables)
    sequence = pd.Series(table.files.astype(int) * (table.places.max() + 1) + table.places).factorize()[0]
    times = pd.Series(parse_numbers(table.frame["time_since_start"], "."))
    if "time_since_last_event" in table.frame:  # the gaps are what it scores, and need not add up to the times
        gaps = pd.Series(parse_numbers(table.frame["time_since_last_event"], "."))
        gaps = gaps.where(pd.Series(sequence).duplicated(), times)
        times = gaps.groupby(sequence).cumsum()
    table.frame = table.frame.assign(sequence=sequence, time=times)
    options = Options(arrival="time", duration=NO_DURATION, group="sequence", categorical=["type_event"])
    options.time_format = "number"
    return table, FormatLayout(defaults=options)
