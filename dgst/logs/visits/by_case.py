"""Reads tables with a row for each case, and a column for each time."""

import numpy as np
import pandas as pd

from dgst.logs.example import VisitShape
from dgst.logs.options import OFF, Options
from dgst.logs.table import Table, is_missing
from dgst.logs.values.timeline import MOMENTS
from dgst.logs.visits.stamps import Stamped, alike, first_given, parse_stamps, take_rows


def stamped_cases(table: Table, options: Options, new_customers: bool) -> Stamped:
    """Give ``table`` a row for each visit, with its times. ``new_customers`` with none yet go to the first station."""
    assert options.stations is not None
    stations = {
        station: dict(zip(MOMENTS[-len(names) :], (table.require(name, "stations") for name in names), strict=True))
        for station, names in options.stations.items()
    }
    case = options.id if options.case in (None, OFF) else options.case
    given = {"case": case, "arrival": options.arrival, "date": options.date}
    roles = {role: table.require(name, role) for role, name in given.items() if name}
    labels = table.frame[roles["case"]] if "case" in roles else pd.Series(np.arange(1, len(table) + 1))
    station_columns = [columns.values() for columns in stations.values()]
    timed = [*filter(None, [roles.get("arrival")]), *(name for names in station_columns for name in names)]
    anchor = first_given([table.frame[name] for name in timed])
    is_visited = np.array([np.any([~is_missing(table.frame[name]) for name in names], 0) for names in station_columns])
    has_no_visit = np.asarray(~is_visited.any(0))
    if "arrival" in roles:  # whoever has come, and been nowhere yet, may be waiting for the first
        is_visited[0] |= has_no_visit & (new_customers | _is_latest(has_no_visit))
    if not is_visited.any(0).all():
        table.count(table.set_aside, "case with no visit", np.asarray(~is_visited.any(0)))
    row, station = np.nonzero(is_visited.T)
    shape = VisitShape(table.columns, {}, stations=stations, first=roles.get("arrival"))
    cells = {role: _gathered(table, stations, role, row, station) for role in MOMENTS}
    take_rows(table, row)
    known = {role: column for role, column in cells.items() if column is not None}
    known |= {"date": table.frame[roles["date"]]} if "date" in roles else {}
    times, unreadable, clock = parse_stamps(table, known, options, anchor.take(row).reset_index(drop=True))
    if "arrival" in roles:
        arrival_cells = {role: table.frame[roles[role]] for role in roles.keys() & {"arrival", "date"}}
        case_arrivals = parse_stamps(table, arrival_cells, options)[0]["arrival"]
        begins = pd.Series(np.fmin(times["arrival"], times["start"])).fillna(np.inf)
        firsts = begins.groupby(row).idxmin().to_numpy()
        times["arrival"][firsts] = np.where(
            np.isnan(case_arrivals[firsts]), times["arrival"][firsts], case_arrivals[firsts]
        )
    table.frame["(cells)"] = known["start"]
    shape.spelled = {"start": "(cells)"} | ({"date": roles["date"]} if "date" in roles else {})
    names = pd.Series(np.array(list(stations), object)[station])
    roles["stations"] = ", ".join(stations)
    return Stamped(labels.take(row).reset_index(drop=True), names, times, unreadable, clock, roles, shape)


def _is_latest(has_no_visit: np.ndarray) -> np.ndarray:
    """Mark the rows after the last one that has a visit."""
    return np.logical_and.accumulate(has_no_visit[::-1])[::-1]


def _gathered(
    table: Table, stations: dict[str, dict[str, str]], role: str, row: np.ndarray, station: np.ndarray
) -> pd.Series | None:
    """Return each visit's cell for ``role``, under the name of the first column that has it."""
    names = {place: roles[role] for place, roles in enumerate(stations.values()) if role in roles}
    if not names:
        return None
    columns = alike([table.frame[name] for name in names.values()])
    parts = [
        column.take(row[station == place]).set_axis(np.flatnonzero(station == place))
        for place, column in zip(names, columns, strict=True)
    ]
    return pd.concat(parts).reindex(range(len(row))).rename(columns[0].name)
