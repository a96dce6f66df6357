"""Reads the Anonymous Bank call log of Guedj and Mandelbaum."""

from dgst.logs.formats.layout import FormatLayout
from dgst.logs.options import Options
from dgst.logs.table import Table, concatenate, holds_any
from dgst.logs.values.numbers import parse_numbers
from dgst.utils.text import TEXT

_QUEUED = "outcome: hung up in the queue"


def recognise(table: Table) -> bool:
    return all(table.find(name) for name in ("date", "vru_entry", "q_time", "outcome", "ser_time"))


def adapt(tables: list[Table]) -> tuple[Table, FormatLayout]:
    table = concatenate(tables)
    outcome = table.frame[table.require("outcome", "format")].astype(TEXT).str.strip().str.upper()
    # Whoever hung up in the voice unit never asked for an agent.
    table.frame[_QUEUED] = (outcome == "HANG") & (parse_numbers(table.frame[table.require("q_time", "format")]) > 0)
    if server := table.find("server"):
        table.frame[server] = table.frame[server].mask(holds_any(table.frame[server], ["NO_SERVER"]))
    # The clocks of the voice unit and the agents disagree, so the recorded lengths are used and not their differences.
    options = Options(
        arrival="vru_entry",
        date="date",
        wait="q_time",
        duration="ser_time",
        id=table.find("call_id"),
        categorical=[name for name in ("type", "priority") if table.find(name)],
        server=server,
        abandoned={_QUEUED: True},
        priority=table.find("priority"),
        unit="s",
    )
    unusable = {
        "hung up before service": (outcome == "HANG").to_numpy(),
        "phantom call": (outcome == "PHANTOM").to_numpy(),
    }
    return table, FormatLayout(defaults=options, unusable=unusable, complete=True)
