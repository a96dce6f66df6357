"""Recognises a table that a model's ``simulate`` gave, when it is handed back to that model."""

from dataclasses import replace
from typing import NamedTuple

from dgst.errors import InputError
from dgst.logs.customers import KIND_OF_OPTION, STATION, Kind
from dgst.logs.options import NO_DURATION, Options
from dgst.logs.table import Table, is_missing


class Own(NamedTuple):
    """A description of a model's simulated tables: their covariates, and whether lengths are in seconds."""

    kinds: dict[str, Kind]
    seconds: bool
    is_network: bool


def own_options(table: Table, given: Options, model_tables: Own) -> Options:
    """Return options that read a simulated table, which the training log's do not fit; for any other, ``given``."""
    columns = [name for name in table.columns if name != "path"]
    lead = ["case", STATION, "arrival", "wait", "duration"] if model_tables.is_network else ["arrival", "duration"]
    if columns[: len(lead)] != lead or not set(model_tables.kinds) <= set(columns) or "open" in columns:
        return given
    if "path" not in table.frame and given.reusable() and given.arrival in ("arrival", None):
        return given
    roles = {name: name for name in (*lead, "wait", "group", "abandoned") if name in columns}
    if is_missing(table.frame["duration"]).all():
        roles["duration"] = NO_DURATION
    if "path" in table.frame and table.frame["path"].nunique() > 1 and given.where is None:
        if "group" in roles or model_tables.is_network:
            raise InputError(f"{table.source} has several simulated paths. Keep one, as with where='path == 0'.")
        roles["group"] = "path"
        table.note("Each simulated path was read as a group of its own.")
    listed = {
        option: [name for name, its_kind in model_tables.kinds.items() if its_kind == kind]
        for option, kind in KIND_OF_OPTION.items()
    }
    options = Options(**roles | listed, format="table", unit="s" if model_tables.seconds else None)  # type: ignore[arg-type]
    return replace(options, where=given.where, until=given.until, timezone=given.timezone)
