"""``dgst generate``, which writes a synthetic log."""

from typing import Any

from dgst.cli.console import say, warn
from dgst.cli.inputs import open_model, read_aloud, scenario_of
from dgst.cli.output import output_folder
from dgst.datasets.opening import names_a_log
from dgst.errors import InputError
from dgst.simulation.generated import FORMATS, GeneratedLog


def run(paths: list[str], config: dict[str, Any]) -> None:
    if config["format"] not in FORMATS:
        raise InputError(f"`format` must be one of {', '.join(FORMATS)}; found {config['format']!r}.")
    folder = output_folder(config, "generate")
    model, paths = open_model("generate", paths)
    if config["history"] is not None:
        paths = [*paths, str(config["history"])]
    log = read_aloud(config["data"], paths, model)[0] if names_a_log(config["data"], paths) else None
    generated = GeneratedLog.of(scenario_of(model, log, config), config["seed"], config["anonymous"], config["format"])
    path = generated.write(folder)
    for warning in generated.warnings:
        warn(warning)
    say(f"Generated {len(generated.rows):,} {'visits' if model.is_network else 'customers'}: {path.resolve()}")
