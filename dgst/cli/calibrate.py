import warnings
from typing import Any

import numpy as np
import pandas as pd

from dgst import distributions, queues
from dgst.cli.console import say, warn
from dgst.cli.inputs import read_aloud
from dgst.cli.output import output_folder
from dgst.errors import InputError
from dgst.evaluation.calibration import calibration_page
from dgst.files import write_json
from dgst.logs.datasets import names_a_log
from dgst.logs.options import Options
from dgst.logs.read import read_tables
from dgst.logs.roles import meaning
from dgst.logs.table import Table, concatenate, key
from dgst.logs.values.numbers import parse_numbers
from dgst.planning.calibration import calibrate
from dgst.progress import progress_bar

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
        stations = [queues.Station(servers=each) for each in np.ravel(config["servers"]).tolist()]
        arguments["servers"] = queues.Network(stations, config["routing"])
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
    data, observed = config["data"], config["observed"]
    if not (paths or data.get("source")) or data.get("departure") or data.get("duration"):
        return {"log": read_aloud(data, paths)[0]}
    options = Options(sheet=data["sheet"], encoding=data["encoding"], decimal=data["decimal"])
    table = concatenate(read_tables(paths or data["source"], options))
    meant = {
        role: [name for name in table.columns if meaning(name) == role]
        for role in ("arrival", "wait", "departure", "duration")
    }
    meant["wait"] += [name for name in table.columns if key(name) == "waits"]
    meant["departure"] += [name for name in table.columns if key(name) == "exits"]
    whole = (meant["arrival"] or not meant["wait"] + meant["departure"]) and (
        meant["departure"] or meant["duration"] or not meant["wait"]
    )
    if observed == "departures" or (observed is None and config["column"] is None and whole):
        return {"log": read_aloud(data | {"group": data["group"] or table.find(*_RUNS)}, paths)[0]}
    if observed is None:
        if config["column"] is not None or bool(meant["wait"]) == bool(meant["departure"]):
            raise InputError("Say what the file holds: observed=waits or observed=exits.")
        observed = "waits" if meant["wait"] else "exits"
    names = (
        [config["column"]]
        if config["column"]
        else meant["wait" if observed == "waits" else "departure"] or table.columns
    )
    if len(names) != 1:
        raise InputError(
            f"Name the column of {observed} with column=NAME. The candidates: {', '.join(map(repr, names))}."
        )
    group = table.require(data["group"], "group") if data["group"] else table.find(*_RUNS)
    rows = pd.DataFrame(
        {"run": pd.factorize(table.frame[group])[0] if group else 0, "value": _numbers(table, names[0], options)}
    )
    found: dict[str, Any] = {}
    if observed == "waits" and len(meant["arrival"]) == 1 and config["arrival_rate"] is None:
        rows = rows.assign(arrival=_numbers(table, meant["arrival"][0], options)).sort_values("arrival", kind="stable")
        found["arrival_rate"] = 1 / rows.groupby("run")["arrival"].diff().mean()
    warn(f"Read {len(rows):,} {observed} from {names[0]!r}, in {rows['run'].nunique():,} runs from empty.", "note")
    padded = rows.assign(place=rows.groupby("run").cumcount()).pivot(index="run", columns="place", values="value")
    return found | {observed: padded.to_numpy()}


def _numbers(table: Table, name: str, options: Options) -> np.ndarray:
    column = table.frame[table.require(str(name), "column")]
    numbers = parse_numbers(column, options.decimal, table.semicolons)
    if table.failed:
        raise InputError(f"{table.source} has rows that cannot be read: {', '.join(table.set_aside)}.")
    if np.isnan(numbers).any():
        row = int(np.isnan(numbers).argmax())
        raise InputError(f"{name!r} must hold plain numbers in one unit; {table.place(row)} has {column.iloc[row]!r}.")
    return numbers
