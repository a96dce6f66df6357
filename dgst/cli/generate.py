from typing import Any

from dgst.cli import networks
from dgst.cli.console import say, warn
from dgst.cli.inputs import open_model, parts_of, read_aloud
from dgst.cli.output import output_folder
from dgst.datasets.opening import names_a_log
from dgst.errors import InputError
from dgst.simulation.generated import FORMATS, Generated
from dgst.simulation.initial import InitialConditions


def run(paths: list[str], config: dict[str, Any]) -> None:
    if config["format"] not in FORMATS:
        raise InputError(f"`format` must be one of {', '.join(FORMATS)}; found {config['format']!r}.")
    folder = output_folder(config, "generate")
    opened, paths = open_model("generate", paths)
    model, network = parts_of(opened)
    if config["history"] is not None:
        paths = [*paths, str(config["history"])]
    log = read_aloud(config["data"], paths, model)[0] if names_a_log(config["data"], paths) else None
    if network is not None:
        return networks.generate(network, log, config, folder)
    initial = InitialConditions.of(model, log, config["start"], config["holidays"])
    generated = Generated.of(
        initial, *(config[key] for key in ("horizon", "seed", "anonymous", "demand", "servers", "speed"))
    )
    path = generated.write(folder, config["format"])
    for warning in generated.warnings:
        warn(warning)
    say(f"Generated {len(generated.log):,} customers: {path.resolve()}")
