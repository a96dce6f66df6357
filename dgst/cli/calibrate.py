"""``dgst calibrate``, which finds the service times that explain what was observed of a queue."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dgst import distributions, queues
from dgst.cli.console import say, warn
from dgst.cli.inputs import read_aloud
from dgst.cli.output import output_folder
from dgst.datasets.opening import names_a_log
from dgst.distributions.calibration.calibrate import calibrate
from dgst.errors import InputError
from dgst.evaluation.reports.calibration import calibration_page
from dgst.logs.customers import Customers
from dgst.logs.log import Log
from dgst.logs.options import Options
from dgst.logs.read import Loaded, read_tables
from dgst.logs.roles.names import meaning
from dgst.logs.table import Table, concatenate, key
from dgst.logs.values.numbers import parse_numbers
from dgst.model.observations.records import Observations
from dgst.utils.arrays import floats
from dgst.utils.files import write_json
from dgst.utils.progress import progress_bar

_PLURALS = {"waits": "wait", "exits": "departure"}
_RUN_COLUMNS = ("run", "path", "replication")
_CALIBRATE_KEYS = (
    "mean_wait",
    "wait_variance",
    "horizon",
    "arrival_rate",
    "period",
    "servers",
    "ordered",
    "family",
    "starts",
    "seed",
)
_LEAST_KNOWN_WAITS = 0.9  # as a share of a log; with fewer, its runs were cut short by customers who gave up
_CASE_RATE = 0.95
_CASE_HORIZON = 500
_CASE_RUNS = 4000
_CASE_CUSTOMERS = 600  # in each run; about 475 arrive before the horizon


class _Columns(NamedTuple):
    """The columns of a file that could play each role."""

    arrival: list[str]
    start: list[str]
    wait: list[str]
    departure: list[str]
    duration: list[str]


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = output_folder(config, "calibrate")
    arguments = {name: config[name] for name in _CALIBRATE_KEYS}
    if config["observed"] not in (None, "departures", "waits", "exits"):
        raise InputError(f"`observed` must be departures, waits or exits; found {config['observed']!r}.")
    if config["routing"] is not None:
        arguments["servers"] = _network(config["servers"], config["routing"])
    remarks = []
    if names_a_log(config["data"], paths):
        arguments |= _observations(paths, config)
    elif config["mean_wait"] is None:
        if given := [name for name in ("wait_variance", "horizon", "arrival_rate") if config[name] is not None]:
            raise InputError(f"`{given[0]}` needs observations. Add a file, or `mean_wait`.")
        if arguments["servers"] != 1:
            raise InputError("`servers` and `routing` need observations. Add a file, or `mean_wait`.")
        remarks = [
            "This is the case study: M/M/1 with a mean service time of 1, "
            f"at a rate of {_CASE_RATE} until time {_CASE_HORIZON}."
        ]
        warn("No observations were given, so this runs the case study.", "note")
        arguments |= _case_study(config["seed"]) | {"family": config["family"] or "categorical"}
    with progress_bar("calibrating", None), warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = calibrate(**arguments)
    page, metrics = calibration_page(fit)
    page.verdict[1:1] = remarks
    write_json(folder / "metrics.json", metrics)
    path = page.write(folder)
    for text in fit.warnings:
        warn(text)
    say(*(text for text in page.verdict if text not in fit.warnings), "", f"Report: {path.resolve()}")


def _network(servers: Any, routing: Any) -> queues.Network:
    routing = np.atleast_2d(floats("routing", routing))
    counts = servers if isinstance(servers, list) else [servers] * len(routing)
    return queues.Network([queues.Station(servers=count) for count in counts], routing)


def _case_study(seed: int) -> dict[str, Any]:
    shape = (_CASE_RUNS, _CASE_CUSTOMERS)
    arrivals = distributions.Poisson(_CASE_RATE).sample(shape, seed).detach()
    services = distributions.sample(distributions.Exponential(1.0), shape, seed + 1).detach()
    waits = queues.fifo(arrivals, services).wait[arrivals <= _CASE_HORIZON]
    return {
        "arrival_rate": _CASE_RATE,
        "horizon": _CASE_HORIZON,
        "mean_wait": waits.mean().item(),
        "wait_variance": waits.var().item(),
    }


def _observations(paths: list[str], config: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of ``calibrate`` that the files give: a whole log, or waits, or exits."""
    data = config["data"]
    column = config["column"]
    source = paths or data.get("source")
    if not source or data.get("format"):
        return {"log": Log(read_aloud(data, paths)[0])}
    options = Options(sheet=data["sheet"], encoding=data["encoding"], decimal=data["decimal"])
    loaded = Loaded(read_tables(source, options))
    table = concatenate(read_tables(loaded, options))
    group = table.require(data["group"], "group") if data["group"] else table.find(*_RUN_COLUMNS)
    data = data | {"source": loaded, "group": group}
    others = [name for name in table.columns if name != group]
    candidates = _Columns(*(_candidates(role, others, data) for role in _Columns._fields))
    observed = config["observed"] or _guess_observed(candidates, column)
    if observed == "departures":
        return {"log": Log(read_aloud(data, [])[0])}
    names = [column] if column else (candidates.wait if observed == "waits" else candidates.departure)
    if observed == "waits" and candidates.arrival and len(names or candidates.start) == 1:
        # Up to the start of service the file is a log, whose durations are the waits.
        cleared = dict.fromkeys(("start", "wait", "departure", "duration"))
        ending = {"duration": names[0]} if names else {"departure": candidates.start[0]}
        return _logged_waits(read_aloud(data | cleared | ending, [])[0], config["arrival_rate"])
    names = names or others
    if len(names) != 1:
        raise InputError(
            f"Name the column of {observed} with column=NAME. The candidates: {', '.join(map(repr, names))}."
        )
    for name in ("where", "until", "unit"):
        if data[name] is not None:
            raise InputError(f"data.{name} needs a log with arrivals. Prepare the {observed} in the file itself.")
    runs = pd.factorize(table.frame[group])[0] if group else np.zeros(len(table), int)
    return {observed: _padded(_numbers(table, names[0], options), runs, f"{observed} from {names[0]!r}")}


def _candidates(role: str, columns: list[str], data: dict[str, Any]) -> list[str]:
    if data[role]:
        return [data[role]]
    return [name for name in columns if (meaning(name) or _PLURALS.get(key(name))) == role]


def _guess_observed(columns: _Columns, column: str | None) -> str:
    if column is not None or (columns.wait and columns.departure and not columns.arrival):
        raise InputError("Say what the file holds: observed=waits or observed=exits.")
    has_waits = columns.wait or (columns.arrival and columns.start)
    if has_waits and not (columns.departure or columns.duration):
        return "waits"
    if columns.departure and not (columns.arrival or columns.start or columns.duration):
        return "exits"
    return "departures"


def _logged_waits(log: Customers, rate: Any) -> dict[str, Any]:
    # A run ends at its first customer who is still waiting.
    known = ~pd.Series(log.is_open).groupby(log.group).cummax().to_numpy()
    if known.sum() < _LEAST_KNOWN_WAITS * len(log):
        raise InputError("Some customers never began service. Leave them out with data.where.")
    waits = _padded(log.duration[known], log.group[known], "waits in seconds" if log.clock.seconds else "waits")
    has_gaps = len(log) > len(waits)  # some run has a second customer
    mean_gap = np.nanmean(log.gap) if has_gaps else 0
    if rate is None and mean_gap > 0:
        rate = 1 / mean_gap
        warn(f"The arrivals are taken to be Poisson, at their mean rate of {rate:.4g}.", "note")
    return {"waits": waits, "arrival_rate": rate}


def _padded(values: np.ndarray, runs: np.ndarray, what: str) -> np.ndarray:
    """Return the values with one row for each run, filled up with NaN to the length of the longest."""
    padded = Observations("waits", values, runs).padded()
    noun = "run" if len(padded) == 1 else "runs"
    warn(f"Read {len(values):,} {what}, in {len(padded):,} {noun} from empty.", "note")
    return padded


def _numbers(table: Table, name: str, options: Options) -> np.ndarray:
    column = table.frame[table.require(str(name), "column")]
    numbers = parse_numbers(column, options.decimal, table.semicolons)
    if table.failed:
        raise InputError(f"{table.source} has rows that cannot be read: {', '.join(table.set_aside)}.")
    if np.isnan(numbers).any():
        row = int(np.isnan(numbers).argmax())
        raise InputError(f"{name!r} must hold plain numbers in one unit; {table.place(row)} has {column.iloc[row]!r}.")
    return numbers
