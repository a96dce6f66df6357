"""Reads the format of dgst itself, which ``Log.to_frame`` writes."""

import pandas as pd

from dgst.logs.customers import RESERVED
from dgst.logs.formats.layout import FormatLayout
from dgst.logs.options import NO_DURATION, Options
from dgst.logs.table import Table, as_text, concatenate, is_missing
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.numeric_times import numeric_format
from dgst.logs.values.timeline import looks_numeric


def recognise(table: Table) -> bool:
    return table.columns[:3] == ["arrival", "duration", "open"]


def adapt(tables: list[Table]) -> tuple[Table, FormatLayout]:
    table = concatenate(tables)
    roles = {role: role for role in ("arrival", "duration", "wait", "group") if role in table.frame}
    arrival: pd.Series = table.frame["arrival"]
    is_running_clock = looks_numeric(arrival) and not numeric_format("", parse_numbers(arrival, "."), True).startswith(
        "epoch"
    )
    covariates = [name for name in table.columns if name not in RESERVED]
    options = Options(covariates=covariates)
    if table.columns[-1] == "abandoned" and as_text(table.frame["abandoned"]).str.lower().isin(["true", "false"]).all():
        options = Options(covariates=covariates[:-1], abandoned="abandoned")
    if is_missing(table.frame["duration"]).all() and as_text(table.frame["open"]).str.lower().eq("false").all():
        roles["duration"] = NO_DURATION
    for role, name in (roles | ({"time_format": "number"} if is_running_clock else {})).items():
        setattr(options, role, name)
    return table, FormatLayout(defaults=options)
