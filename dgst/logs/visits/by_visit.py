"""Reads tables with a row for each visit, or for each start and each completion."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.cases.recognition import XES_TIME, case_column
from dgst.logs.example import VisitShape
from dgst.logs.options import OFF, Options, override
from dgst.logs.roles.columns import Columns
from dgst.logs.roles.guessing import assign
from dgst.logs.roles.names import meaning
from dgst.logs.rows.covariates import categories
from dgst.logs.table import Table, as_text, is_text
from dgst.logs.values.timeline import MOMENTS
from dgst.logs.visits.stamps import Stamped, parse_stamps, take_rows

_TIMES = (*MOMENTS, "wait", "duration", "date")
_WORDS = {  # of a lifecycle, as XES has them and as people vary them
    "arrival": "schedule scheduled assign assigned enqueue enqueued queue queued arrive arrived arrival",
    "start": "start started begin began begun",
    "departure": "complete completed end ended finish finished done stop stopped",
}
_STAGES = {word: MOMENTS.index(role) for role, spellings in _WORDS.items() for word in spellings.split()}
_MOSTLY = 0.5  # of a column's cells must be such words


def stamped_visits(table: Table, options: Options) -> Stamped:
    """Read the case, the station and the times of each visit. ``table`` is left with a row for each."""
    station = table.require(options.station or "", "station")
    case = table.require(options.case, "case") if options.case not in (None, OFF) else case_column(table)
    if case is None or case == station:
        raise InputError(f"`station` needs the column of whose visit a row is. Add it, as {override('case', 'NAME')}")
    names = {"case": case, "station": station}
    roles = _time_roles(table, replace(options, id=case))
    cells = {role: table.frame[name] for role, name in roles.items()}
    if len(roles.keys() - {"date"}) == 1:
        return _stamped_events(table, names, roles, options)
    times, unreadable, clock = parse_stamps(table, cells, options)
    shape = VisitShape(table.columns, roles)
    return Stamped(table.frame[case], table.frame[station], times, unreadable, clock, names | roles, shape)


def _time_roles(table: Table, options: Options) -> dict[str, str]:
    """Return the columns of a visit's times. Unlike a customer, a visit need not have an arrival."""
    given = {role: table.require(name, role) for role in _TIMES if (name := getattr(options, role))}
    if "start" in given and "arrival" not in given:
        free = Columns(table, dict(given), options).holding("moment")
        arrivals = [name for name in free if meaning(name) == "arrival"]
        if len(arrivals) != 1:
            roles = _guessed(table, replace(options, arrival=given["start"], start=None))
            return {role: name for role, name in roles.items() if role != "arrival"} | {"start": given["start"]}
        table.note(f"Guessed from names and values: arrival = {arrivals[0]!r}.")
        options = replace(options, arrival=arrivals[0])
    if not given.keys() - {"date"} and (time := _only_time(table, options)):
        return {"arrival": time} | given
    if not given and (ordered := _three_in_order(table, options)):
        table.note(f"Guessed from their order: {', '.join(f'{role} = {name!r}' for role, name in ordered.items())}.")
        return ordered
    roles = _guessed(table, options)
    if not options.arrival and not roles.keys() & {"start", "wait"} and meaning(roles["arrival"]) == "start":
        roles["start"] = roles.pop("arrival")
    return roles


def _visit_times(columns: Columns) -> list[str]:
    """Return the columns that could be times of a row's visit, and not of its whole case."""
    return [name for name in columns.holding("moment") if meaning(name) != "decoy" and not name.startswith("case:")]


def _three_in_order(table: Table, options: Options) -> dict[str, str] | None:
    """Return the roles of a table's only three times, if they follow each other in every row."""
    columns = Columns(table, {}, options)
    timed = _visit_times(columns)
    places = {sum(columns.precedes(other, name) for other in timed): name for name in timed}
    if len(timed) != 3 or sorted(places) != [0, 1, 2]:
        return None
    return {role: places[place] for place, role in enumerate(MOMENTS)}


def _only_time(table: Table, options: Options) -> str | None:
    columns = Columns(table, {}, options)
    timed = _visit_times(columns)
    has_lengths = any(meaning(name) == "duration" for name in columns.holding("number", "length"))
    if len(timed) == 1 and not has_lengths:
        return timed[0]
    return table.find(XES_TIME) if _lifecycle(table) else None


def _guessed(table: Table, options: Options) -> dict[str, str]:
    if table.find(XES_TIME) and not (options.departure or options.duration) and options.arrival != XES_TIME:
        options = replace(options, departure=XES_TIME)
    roles = assign(table, options, known=False, new_customers=True)
    return {role: name for role, name in roles.items() if role in _TIMES}


def _stages(column: pd.Series) -> np.ndarray:
    """Return each cell's place among the ``MOMENTS``, or -1."""
    codes, values = pd.factorize(column)
    return np.append(as_text(values).str.strip().str.lower().map(_STAGES).fillna(-1), -1).astype(int)[codes]


def _lifecycle(table: Table) -> str | None:
    """Return the column that tells a start from a completion."""
    heads = {name: _stages(column.head(1000)) for name, column in table.frame.items() if is_text(column)}
    return next(
        (name for name, stages in heads.items() if np.mean(stages >= 0) > _MOSTLY and {1, 2} <= set(stages)), None
    )


def _stamped_events(table: Table, names: dict[str, str], roles: dict[str, str], options: Options) -> Stamped:
    """Read the visits of a table in which each row is an event with one time."""
    time = next(name for role, name in roles.items() if role != "date")
    lifecycle = _lifecycle(table)
    dates = {"date": roles["date"]} if "date" in roles else {}
    if lifecycle is not None:
        table.drop(
            table.left_out, f"{lifecycle!r} is no arrival, start or completion", _stages(table.frame[lifecycle]) < 0
        )
    cells = {role: table.frame[name] for role, name in ({"arrival": time} | dates).items()}
    parsed, unreadable, clock = parse_stamps(table, cells, options)
    case, station = (categories(table.frame[names[role]]).cat.codes.to_numpy() for role in ("case", "station"))
    if lifecycle is None:
        table.note(
            f"Each visit has only the time {time!r}, which was taken as its end. It began when the one before it "
            "ended, so its duration includes any wait."
        )
        ends = pd.Series(parsed["arrival"])
        starts = ends.sort_values(kind="stable").groupby(pd.Series(case)).shift().sort_index().fillna(ends).to_numpy()
        times = {"arrival": starts, "start": starts, "departure": ends.to_numpy()}
        shape = VisitShape(table.columns, {"departure": time} | dates)
    else:
        stage = _stages(table.frame[lifecycle])
        words = {MOMENTS[code]: str(table.frame[lifecycle][stage == code].mode()[0]) for code in np.unique(stage)}
        shape = VisitShape(table.columns, {"departure": time} | dates, lifecycle=lifecycle, words=words)
        last, times = _paired(case, station, stage, parsed["arrival"])
        take_rows(table, last)
        unreadable = unreadable[last]
        names = names | {"lifecycle": lifecycle}
    labels = table.frame[names["case"]], table.frame[names["station"]]
    return Stamped(*labels, times, unreadable, clock, names | {"time": time} | dates, shape)


def _paired(
    case: np.ndarray, station: np.ndarray, stage: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the last row of each visit, and its times. A completion with no start took no time."""
    order = _in_turn(case, station, stage, time)
    case, station, stage = case[order], station[order], stage[order]
    begins = np.append(True, (np.diff(case) != 0) | (np.diff(station) != 0) | (np.diff(stage) <= 0))
    visit = begins.cumsum() - 1
    times = np.full((len(MOMENTS), visit[-1] + 1), np.nan)
    times[stage, visit] = time[order]
    times[1] = np.where(np.isnan(times[1]), times[2], times[1])
    last = order[np.append(begins[1:], True)]
    as_listed = np.argsort(last)
    return last[as_listed], dict(zip(MOMENTS, times[:, as_listed], strict=True))


def _in_turn(case: np.ndarray, station: np.ndarray, stage: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Order events by case, station and time. At one time the nth completion follows the nth start, however listed."""
    by_time = np.argsort(time, kind="stable")
    nth = np.empty(len(time), int)
    nth[by_time] = pd.Series(by_time).groupby([codes[by_time] for codes in (case, station, stage)]).cumcount()
    return np.lexsort((stage, nth, time, station, case))
