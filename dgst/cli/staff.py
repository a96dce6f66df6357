"""``dgst staff``, which plans servers and shifts, and checks the model against the past."""

import re
import warnings
from typing import Any

import numpy as np

from dgst.api import Model
from dgst.cli.console import say, warn
from dgst.cli.model_or_log import TRAINING_KEYS, model_and_log
from dgst.cli.output import output_folder
from dgst.errors import InputError
from dgst.evaluation.reports.page import Section
from dgst.evaluation.reports.staffing import past_check, staffing_page
from dgst.evaluation.scores.demand import back_test
from dgst.evaluation.scores.replay import latest_replay
from dgst.logs.customers import Customers
from dgst.logs.log import Log
from dgst.logs.options import Options
from dgst.logs.read import read_tables
from dgst.logs.table import concatenate
from dgst.logs.values.durations import length_of
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.timeline import moment_of
from dgst.model.fitted import Fitted
from dgst.model.system.layout import pool_name
from dgst.planning.staffing.request import check_targets
from dgst.planning.staffing.staff import staff
from dgst.planning.staffing.subjects import planned_pool
from dgst.simulation.initial import InitialConditions
from dgst.utils.files import write_csv, write_json
from dgst.utils.progress import progress_bar


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = output_folder(config, "staff")
    check_targets(*(config[key] for key in ("level", "scope", "shrinkage", "max_occupancy", "confidence")))
    model, log = model_and_log("staff", paths, config, folder, purpose="Staffing")
    arguments = {key: value for key, value in config.items() if key not in ("out", "overwrite", "data", *TRAINING_KEYS)}
    if isinstance(config["schedule"], str):
        arguments |= _schedule(config["schedule"], config, model)
    with progress_bar("staffing", None), warnings.catch_warnings(action="ignore", category=UserWarning):
        result = staff(Model(model), None if log is None else Log(log), **arguments)
    for text in result.warnings:
        warn(text)
    write_csv(folder / "schedule.csv", result.schedule)
    written = [f"Schedule: {(folder / 'schedule.csv').resolve()}"]
    if result.shifts is None:
        (folder / "shifts.csv").unlink(missing_ok=True)  # those of a run that this one overwrites
    else:
        write_csv(folder / "shifts.csv", result.shifts)
        written.append(f"Shifts: {(folder / 'shifts.csv').resolve()}")
    write_json(folder / "metrics.json", result.metrics)
    with progress_bar("replaying", None):
        page = staffing_page(result, *_past_check(model, log, result.metrics["within"], config))
    if model.is_network:
        page.verdict.insert(0, _pool_sentence(model, config["station"]))
    path = page.write(folder)
    say(*page.verdict[: -len(result.warnings) or None], "", *written, f"Report: {path.resolve()}")


def _pool_sentence(model: Fitted, station: Any) -> str:
    layout = model.layout()
    name = pool_name(layout.stations_of(layout.pools[planned_pool(layout, station)]))
    return f"This plan is for {name}, where each visit counts as a customer. Other pools keep their learned rosters."


def _past_check(
    model: Fitted, log: Customers | None, within: float, config: dict[str, Any]
) -> tuple[str, list[Section]]:
    """Hold the model against the end of its history, as far as that can be done."""
    if log is None or not log.has_durations:
        return "No log with durations was given, so the model could not be checked against the past.", []
    if not any(system.server_pool for system in model.systems) or (log.interval is not None and log.service is None):
        return past_check(None, False, back_test(InitialConditions.of(model, log), config["seed"]), config["level"])
    return past_check(*latest_replay(model, log, within, config["seed"]), None, config["level"])


def _schedule(text: str, config: dict[str, Any], model: Fitted) -> dict[str, Any]:
    """Return the arguments of ``staff`` for a list or a file of servers. A column ``start`` gives the periods."""
    if re.fullmatch(r"\[?[\d, ]+\]?", text):
        return {"schedule": [int(count) for count in re.findall(r"\d+", text)]}
    table = concatenate(read_tables(text, Options()))
    arguments: dict[str, Any] = {"schedule": parse_numbers(table.frame[table.require("servers", "schedule")])}
    if (column := table.find("start")) and len(table) > 1:
        clock = model.features.clock
        try:
            starts = np.array([moment_of("start", cell, clock) for cell in table.frame[column]])
        except InputError as error:
            raise InputError(f"In {table.source}, {error} Or drop the column, and set `start` and `period`.") from None
        if not np.allclose(np.diff(starts), period := (starts[-1] - starts[0]) / (len(starts) - 1), rtol=1e-3):
            raise InputError(
                f"The periods of {table.source} must follow each other at equal steps, with 0 servers when closed."
            )
        asked = period if config["period"] is None else length_of("period", config["period"], clock.seconds)
        if not np.isclose(asked, period, 1e-3):
            raise InputError(f"The periods of {table.source} are {clock.length(period)} long. Leave out `period`.")
        given = {"start": table.frame[column][0], "period": period, "horizon": period * len(starts)}
        arguments |= {name: value for name, value in given.items() if config[name] is None}
    return arguments
