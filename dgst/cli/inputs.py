"""The logs and models that commands take."""

from typing import TYPE_CHECKING, Any

from dgst.cli.console import warn
from dgst.datasets.opening import names_a_log, open_log
from dgst.errors import InputError
from dgst.logs.customers import Customers
from dgst.logs.summary import Advice, removals

if TYPE_CHECKING:
    from dgst.model.fitted import Fitted
    from dgst.simulation.scenario import Scenario


def read_aloud(
    data: dict[str, Any],
    paths: list[str],
    model: "Fitted | None" = None,
    new_customers: bool = False,
    is_training: bool = False,
) -> tuple[Customers, list[str]]:
    """Read a log, the way that ``model``'s was, and say what was guessed and set aside. Return it with its warnings."""
    log, table = open_log(
        data, paths, model.memory.options if model else None, new_customers, model.own_tables if model else None
    )
    for note in log.reading.notes:
        warn(note, "note")
    for heading, text in removals(log):
        warn(text, heading)
    warnings = []
    if table is not None and not new_customers:
        advice = Advice(log, table, unused=is_training and len(log.kinds) <= log.is_network)
        warnings = advice.warnings
        if advice.suggestion:
            warnings.append(
                f"No covariates were used, though some columns seem to tell durations. If they are known at arrival, "
                f"add {advice.suggestion}"
            )
    for warning in warnings:
        warn(warning)
    return log, warnings


def training_log(
    config: dict[str, Any], paths: list[str], earlier: "Fitted | None" = None
) -> tuple[Customers, list[str]]:
    if not names_a_log(config["data"], paths):
        from dgst.configuration import compose

        if any(value is not None for value in config["data"].values()):
            raise InputError("The `data.` keys say how to read a log, but none was given. Add its path.")
        warn("No log was given, so this trains on the synthetic system data=h-ps.", "note")
        config["data"] = compose("inspect", ["data=h-ps"])["data"]
    return read_aloud(config["data"], paths, earlier, is_training=earlier is None)


def history_log(config: dict[str, Any], model: "Fitted") -> Customers | None:
    if config["history"] is None:
        return None
    data = {key: value for key, value in config["data"].items() if key not in ("system", "dataset", "source", "until")}
    return read_aloud(data, [config["history"]], model)[0]


def open_model(verb: str, paths: list[str]) -> tuple["Fitted", list[str]]:
    """Return the model that the first path names, and the other paths."""
    if not paths:
        raise InputError(f"`dgst {verb}` needs a model first: a run folder, its model/ folder, or a pretrained name.")
    from dgst.api import fitted_of
    from dgst.opening import load_model

    return fitted_of(load_model(paths[0])), paths[1:]


def scenario_of(model: "Fitted", log: Customers | None, config: dict[str, Any]) -> "Scenario":
    """Return the future after ``log`` that a command's keys ask for."""
    from dgst.simulation.scenario import Scenario

    keys = ("horizon", "start", "holidays", "demand", "servers", "speed")
    return Scenario.future(model, log, **{key: config[key] for key in keys if key in config})


def what_if(config: dict[str, Any]) -> list[str]:
    """Return a sentence on what a simulation changes, if anything."""
    usual = {"demand": (None, 1), "servers": (None,), "speed": (None, 1)}
    changes = [f"{key}={config[key]}" for key, unchanged in usual.items() if config.get(key) not in unchanged]
    return [f"A what-if, with {' and '.join(changes)} in place of what the log shows."] if changes else []
