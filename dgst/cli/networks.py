"""What the commands do for the model of a network."""

from pathlib import Path
from typing import Any

import torch

from dgst.cli.console import say, say_page, say_table, warn
from dgst.cli.inputs import what_if
from dgst.cli.output import writing_paths
from dgst.errors import InputError
from dgst.evaluation.reports.networks import network_page, ranking_rows, replay_checks, replay_section, station_rows
from dgst.evaluation.reports.page import Page, Section, log_section
from dgst.evaluation.scores.evaluation import assess_network
from dgst.evaluation.scores.networks import NetworkReplay
from dgst.logs.customers import Customers
from dgst.networks.drawing import scene_of
from dgst.networks.fitted import FittedNetwork
from dgst.networks.futures import NetworkSimulation
from dgst.networks.generated import generated_table
from dgst.networks.serving import CARRIED
from dgst.planning.bottlenecks import future_pools, rank
from dgst.simulation.generated import write_table
from dgst.utils.files import staged, write_json
from dgst.utils.progress import progress_bar

_RANKED_VISITS, _RANKED_PATHS = 20_000, 12  # on each path of a report's ranking, at the log's mean rate
_MOST_RANKED_VISITS = 100_000  # and where demand has grown


def report(
    model: FittedNetwork,
    scored: tuple[Customers, Customers | None],
    whole: Customers,
    warnings: list[str],
    config: dict[str, Any],
    folder: Path,
) -> None:
    """``scored`` are a log and its history."""
    with progress_bar("replaying", None):
        metrics, replay = assess_network(model, *scored, config["draws"], config["seed"])
        visits = sum(model.layout.usual.visits)
        rate = model.entries.memory.rates[""] * visits
        horizon = min(max(whole.arrival[-1] - whole.arrival[0], 1 / rate) / 4, _RANKED_VISITS / rate)
        horizon = scene_of(model, whole).shortened(horizon, _MOST_RANKED_VISITS / visits)
        ranked = rank(future_pools(model, whole, float(horizon), _RANKED_PATHS, config["seed"]))
    write_json(folder / "metrics.json", metrics)
    page = network_page(metrics, replay, ranked, whole, warnings)
    say_page(page)
    say_table(ranking_rows(ranked[0], whole.clock))
    say("", f"Report: {page.write(folder).resolve()}")


def _simulation(model: FittedNetwork, log: Customers | None, config: dict[str, Any], paths: int) -> NetworkSimulation:
    arguments = (config[key] for key in ("seed", "demand", "start", "holidays", "servers", "speed"))
    return NetworkSimulation(future_pools(model, log, config["horizon"], paths, *arguments), config["demand"])


@torch.no_grad()
def simulate(model: FittedNetwork, log: Customers | None, config: dict[str, Any], folder: Path) -> None:
    simulation, with_lost = _simulation(model, log, config, config["paths"]), config["include_abandoned"]
    loads = simulation.pools.loads
    with writing_paths(folder, loads.paths) as write:
        for rows in simulation.parts():
            new = simulation.frame(rows, False, with_lost).astype({"case": str}).astype({"case": "int64"})
            carried = simulation.frame(rows[rows[CARRIED]], True, with_lost).astype({"case": str})
            write(new, carried, rows["path"].nunique())
    stations, clock = simulation.stations(), loads.initial.clock
    stay = simulation.mean_stay
    write_json(folder / "metrics.json", {"stay": stay, "stations": stations.to_dict("index")})
    header, *table = station_rows(stations, clock)
    verdict = [f"Over {clock.length(loads.end - loads.initial.begin)}, a case stays {clock.length(stay)} on average."]
    text = f"On {loads.paths} paths. Visits are for each case, and waits and durations for each visit."
    page = Page(
        "Simulation", [*what_if(config), *verdict, *simulation.warnings()], [Section("Stations", text, header, table)]
    )
    say_page(page)
    say_table([header, *table])
    say("", f"Report: {page.write(folder).resolve()}")


@torch.no_grad()
def generate(model: FittedNetwork, log: Customers | None, config: dict[str, Any], folder: Path) -> None:
    if config["format"] == "swf":
        raise InputError("SWF has a row for each job, and no stations. Choose format=csv, parquet or jsonl.")
    simulation = _simulation(model, log, config, 1)
    table = generated_table(simulation, config["anonymous"])
    path = write_table(folder, config["format"], table, model.form.form, model.entries.memory.options)
    for warning in simulation.warnings():
        warn(warning)
    say(f"Generated {len(table):,} rows: {path.resolve()}")


@torch.no_grad()
def replay(
    model: FittedNetwork,
    scored: tuple[Customers, Customers | None],
    warnings: list[str],
    config: dict[str, Any],
    folder: Path,
) -> None:
    log, history = scored
    with progress_bar("replaying", None):
        found = NetworkReplay.of(model, log, history, *(config[key] for key in ("seed", "paths", "servers", "speed")))
    with staged(folder / "replayed.parquet") as scratch:
        found.simulation.frame(found.visits, include_abandoned=True).astype({"case": str}).to_parquet(
            scratch, index=False
        )
    write_json(folder / "metrics.json", metrics := found.metrics())
    stay, is_what_if = metrics["stay"], config["servers"] is not None or config["speed"] is not None
    verdict = [
        f"A case stays {log.clock.length(stay['replayed'])} in the replay, and stayed {log.clock.length(stay['real'])}."
    ]
    sections = [replay_section(found, log.clock), log_section(log)]
    checks = [] if is_what_if else replay_checks(found, log.clock)
    page = Page(
        f"Replay of {log.reading.source}", [*verdict, *found.simulation.warnings(), *warnings], sections, checks
    )
    say_page(page)
    say_table([sections[0].header, *sections[0].rows])
    say("", f"Report: {page.write(folder).resolve()}")
