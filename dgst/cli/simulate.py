from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dgst.cli import networks
from dgst.cli.console import say, warn
from dgst.cli.inputs import open_model, parts_of, read_aloud, what_if
from dgst.cli.output import output_folder, writing_paths
from dgst.datasets.opening import names_a_log
from dgst.evaluation.reports.futures import Outline, back_test, futures_page
from dgst.simulation.futures import Futures, Simulation
from dgst.simulation.initial import InitialConditions
from dgst.utils.files import write_json
from dgst.utils.progress import progress_bar


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = output_folder(config, "simulate")
    opened, paths = open_model("simulate", paths)
    model, network = parts_of(opened)
    log = read_aloud(config["data"], paths, model)[0] if names_a_log(config["data"], paths) else None
    if network is not None:
        return networks.simulate(network, log, config, folder)
    initial = InitialConditions.of(model, log, config["start"], config["holidays"])
    arguments = (config[key] for key in ("horizon", "paths", "seed", "demand", "servers", "speed"))
    simulation = Simulation.of_future(initial, *arguments)
    outline = Outline.of(simulation, _written(simulation, folder, config["include_abandoned"]))
    for warning in simulation.warnings():
        warn(warning)
    check = None
    if log is not None:
        with progress_bar("back-test", None):
            whole = InitialConditions.of(model, log, holidays=config["holidays"])
            check = back_test(whole, outline.end - outline.start, min(outline.paths, 30), config["seed"])
    page, metrics = futures_page(model, outline, simulation.warnings(), log, check)
    page.verdict[:0] = what_if(config)
    write_json(folder / "metrics.json", metrics)
    path = page.write(folder)
    say(*page.verdict, "", f"Report: {path.resolve()}")


def _written(simulation: Simulation, folder: Path, include_abandoned: bool) -> Iterator[Futures]:
    """Its parts, each written as it is ready."""
    with writing_paths(folder, simulation.workloads.paths) as write:
        for part in simulation.parts():
            write(part.frame(part.new, include_abandoned), part.frame(part.carried, include_abandoned), part.paths)
            yield part
