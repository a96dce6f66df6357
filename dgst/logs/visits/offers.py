"""Suggests the options that would read a table as a network, where it looks like one."""

import json
import shlex

import pandas as pd

from dgst.logs.cases.recognition import XES_ACTIVITY, case_column
from dgst.logs.options import Options, override
from dgst.logs.roles.columns import Columns
from dgst.logs.roles.names import GENERIC, meaning
from dgst.logs.table import Table, words

_MOST_STATIONS = 100  # of a column that is offered
_STATION_WORDS = set("activity step stage station task operation event action unit department name".split())
_NO_STATION_WORDS = set("status state resource server staff agent user org lifecycle transition".split())
_SHARED = 0.5  # of the cases with several rows must have several stations


def network_offer(table: Table, options: Options) -> str | None:
    """Return a sentence that offers to read a table as a network, judged by its first rows as they were loaded."""
    head = table.copy()
    columns = Columns(head, {}, options)
    if offer := _offer_station(head, columns, options):
        return f"Its rows look like visits of cases to stations. To learn that network, add {offer}"
    if offer := _offer_stations(columns):
        return f"Its columns look like the times at several stations. To learn that network, add {offer}"
    return None


def _offer_station(table: Table, columns: Columns, options: Options) -> str | None:
    case = table.find(options.case or "") or case_column(table)
    if case is None:
        return None
    by_case = table.frame.groupby(case)
    several = by_case.size() > 1
    labels = [name for name in columns.holding("text") if name != case and not set(words(name)) & _NO_STATION_WORDS]
    labels = [name for name in labels if 1 < table.frame[name].nunique() <= min(_MOST_STATIONS, len(table) / 3)]
    labels = [name for name in labels if several.any() and (by_case[name].nunique()[several] > 1).mean() > _SHARED]
    labels.sort(
        key=lambda name: (name != XES_ACTIVITY, not set(words(name)) & _STATION_WORDS, table.frame[name].nunique())
    )
    return f"{override('case', case)} {override('station', labels[0])}" if labels else None


def _offer_stations(columns: Columns) -> str | None:
    """Offer `stations` for columns such as "triage in" and "triage out", which differ in one word and are in order."""
    timed = columns.holding("moment", "clock")
    stems: dict[str, list[str]] = {}
    for name in timed:
        parts = [word for word in words(name) if word not in GENERIC]
        if stem := " ".join(word for word in parts if meaning(word) not in ("arrival", "start", "departure", "wait")):
            stems.setdefault(stem, []).append(name)
    stations = {
        stem: sorted(names, key=lambda name: sum(columns.precedes(other, name) for other in names))
        for stem, names in stems.items()
        if len(names) in (2, 3)
    }
    if len(stations) < 2:
        return None
    used = pd.Series([name for names in stations.values() for name in names])
    earlier = [name for name in timed if name not in used.values and columns.precedes(name, used[0], clocks=True)]
    arrival = f"{override('arrival', earlier[0])} " if len(earlier) == 1 else ""
    return f"{arrival}data.stations={shlex.quote(json.dumps(stations, ensure_ascii=False))}"
