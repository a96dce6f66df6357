"""``dgst inspect``, which says how a log is read."""

from typing import Any

from dgst.cli.console import say, say_table
from dgst.datasets.opening import open_log
from dgst.logs.options import Options
from dgst.logs.summary import Advice, facts, inference_offer, removals, station_facts
from dgst.logs.visits.offers import network_offer


def run(paths: list[str], config: dict[str, Any]) -> None:
    log, table = open_log(config["data"], paths)
    rows = [*facts(log), *removals(log), *(("note", note) for note in log.reading.notes)]
    if table is not None:
        advice = Advice(log, table)
        if advice.suggestion:
            rows.append(("suggested covariates", f"{advice.suggestion}  (keep those known at arrival)"))
        rows += [("avoid", f"{name!r} may give away the duration: {reason}") for name, reason in advice.avoid.items()]
        rows += [("warning", warning) for warning in advice.warnings]
    if offer := inference_offer(log):
        rows.append(("no durations", offer))
    loaded = None if table is None else table.loaded
    if loaded is not None and (offer := network_offer(loaded, Options(case=log.reading.roles.get("case")))):
        rows.append(("network", offer))
    say_table(rows)
    if log.is_network:
        say("")
        say_table(station_facts(log))
