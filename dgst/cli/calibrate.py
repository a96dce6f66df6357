import warnings
from typing import Any

import numpy as np
import pandas as pd

from dgst import distributions, queues
from dgst.arrays import floats
from dgst.cli.console import say, warn
from dgst.cli.inputs import read_aloud
from dgst.cli.output import output_folder
from dgst.datasets.opening import names_a_log
from dgst.errors import InputError
from dgst.files import write_json
from dgst.logs.customers import Customers
from dgst.logs.log import Log
from dgst.logs.names import meaning
from dgst.logs.options import Options
from dgst.logs.read import read_tables
from dgst.logs.table import Table, concatenate, key
from dgst.logs.values.numbers import parse_numbers
from dgst.planning.calibration import calibrate
from dgst.progress import progress_bar
from dgst.reports.calibration import calibration_page

_PLURALS = {"waits": "wait", "exits": "departure"}
_RUNS = ("run", "path", "replication")
_PASSED = (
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


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder, arguments = output_folder(config, "calibrate"), {name: config[name] for name in _PASSED}
    if config["observed"] not in (None, "departures", "waits", "exits"):
        raise InputError(f"`observed` must be departures, waits or exits; found {config['observed']!r}.")
    if config["routing"] is not None:
        counts, routing = config["servers"], np.atleast_2d(floats("routing", config["routing"]))
        counts = counts if isinstance(counts, list) else [counts] * len(routing)
        arguments["servers"] = queues.Network([queues.Station(servers=each) for each in counts], routing)
    remarks = []
    if names_a_log(config["data"], paths):
        arguments |= _observations(paths, config)
    elif config["mean_wait"] is None:
        if given := [name for name in ("wait_variance", "horizon", "arrival_rate") if config[name] is not None]:
            raise InputError(f"`{given[0]}` needs observations. Add a file, or `mean_wait`.")
        if arguments["servers"] != 1:
            raise InputError("`servers` and `routing` need observations. Add a file, or `mean_wait`.")
        remarks = ["This is the case study: M/M/1 with a mean service time of 1, at a rate of 0.95 until time 500."]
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


def _case_study(seed: int) -> dict[str, Any]:
    shape = (4000, 600)
    arrivals = distributions.Poisson(0.95).sample(shape, seed).detach()
    run = queues.fifo(arrivals, distributions.sample(distributions.Exponential(1.0), shape, seed + 1).detach())
    waits = run.wait[arrivals <= 500]
    return {"arrival_rate": 0.95, "horizon": 500, "mean_wait": waits.mean().item(), "wait_variance": waits.var().item()}


def _observations(paths: list[str], config: dict[str, Any]) -> dict[str, Any]:
    data, observed, column = config["data"], config["observed"], config["column"]
    if not (paths or data.get("source")) or data.get("format"):
        return {"log": Log(read_aloud(data, paths)[0])}
    options = Options(sheet=data["sheet"], encoding=data["encoding"], decimal=data["decimal"])
    table = concatenate(read_tables(paths or data["source"], options))
    group = table.require(data["group"], "group") if data["group"] else table.find(*_RUNS)
    data, columns = data | {"group": group}, [name for name in table.columns if name != group]
    arrival, start, wait, departure, duration = (
        [data[role]] if data[role] else [name for name in columns if (meaning(name) or _PLURALS.get(key(name))) == role]
        for role in ("arrival", "start", "wait", "departure", "duration")
    )
    if observed is None:
        if column is not None or (wait and departure and not arrival):
            raise InputError("Say what the file holds: observed=waits or observed=exits.")
        if (wait or (arrival and start)) and not departure + duration:
            observed = "waits"
        else:
            observed = "exits" if departure and not arrival + start + duration else "departures"
    if observed == "departures":
        return {"log": Log(read_aloud(data, paths)[0])}
    names = [column] if column else (wait if observed == "waits" else departure)
    if observed == "waits" and arrival and len(names or start) == 1:
        # Up to the start of service the file is a log, whose durations are the waits.
        roles = dict.fromkeys(("start", "wait", "departure", "duration"))
        roles["duration" if names else "departure"] = (names or start)[0]
        return _logged_waits(read_aloud(data | roles, paths)[0], config["arrival_rate"])
    if len(names := names or columns) != 1:
        raise InputError(
            f"Name the column of {observed} with column=NAME. The candidates: {', '.join(map(repr, names))}."
        )
    for name in ("where", "until", "unit"):
        if data[name] is not None:
            raise InputError(f"data.{name} needs a log with arrivals. Prepare the {observed} in the file itself.")
    runs = pd.factorize(table.frame[group])[0] if group else np.zeros(len(table), int)
    return {observed: _padded(_numbers(table, names[0], options), runs, f"{observed} from {names[0]!r}")}


def _logged_waits(log: Customers, rate: Any) -> dict[str, Any]:
    # A run ends at its first customer who is still waiting.
    known = ~pd.Series(log.is_open).groupby(log.group).cummax().to_numpy()
    if known.sum() < 0.9 * len(log):
        raise InputError("Some customers never began service. Leave them out with data.where.")
    waits = _padded(log.duration[known], log.group[known], "waits" + " in seconds" * log.clock.seconds)
    if rate is None and (gap := np.nanmean(log.gap) if len(log) > len(waits) else 0) > 0:
        warn(f"The arrivals are taken to be Poisson, at their mean rate of {(rate := 1 / gap):.4g}.", "note")
    return {"waits": waits, "arrival_rate": rate}


def _padded(values: np.ndarray, runs: np.ndarray, what: str) -> np.ndarray:
    rows = pd.DataFrame({"run": runs, "value": values})
    padded = rows.assign(place=rows.groupby("run").cumcount()).pivot(index="run", columns="place", values="value")
    warn(f"Read {len(rows):,} {what}, in {len(padded):,} run{'s' * (len(padded) != 1)} from empty.", "note")
    return padded.to_numpy()


def _numbers(table: Table, name: str, options: Options) -> np.ndarray:
    column = table.frame[table.require(str(name), "column")]
    numbers = parse_numbers(column, options.decimal, table.semicolons)
    if table.failed:
        raise InputError(f"{table.source} has rows that cannot be read: {', '.join(table.set_aside)}.")
    if np.isnan(numbers).any():
        row = int(np.isnan(numbers).argmax())
        raise InputError(f"{name!r} must hold plain numbers in one unit; {table.place(row)} has {column.iloc[row]!r}.")
    return numbers
