from typing import Any

from dgst.cli.console import say, say_table, warn
from dgst.cli.model_or_log import model_and_log
from dgst.cli.output import output_folder
from dgst.evaluation.reports.networks import bottleneck_sentence, opening_sections, ranking_rows
from dgst.evaluation.reports.page import Page
from dgst.networks.model import network_of
from dgst.planning.bottlenecks import future_pools, rank
from dgst.utils.files import write_csv
from dgst.utils.progress import progress_bar

_KEYS = ("horizon", "paths", "seed", "demand", "start", "holidays", "servers", "speed")


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = output_folder(config, "bottlenecks")
    model, log = model_and_log("bottlenecks", paths, config, folder, needs="stations")
    with progress_bar("ranking", None):
        ranking, simulation = rank(future_pools(network_of(model, "bottlenecks"), log, *(config[key] for key in _KEYS)))
    for warning in simulation.warnings():
        warn(warning)
    clock = simulation.pools.loads.initial.clock
    write_csv(folder / "bottlenecks.csv", ranking.assign(stations=ranking["stations"].map(" + ".join)))
    page = Page(
        "Bottlenecks",
        [bottleneck_sentence(ranking, clock), *simulation.warnings()],
        opening_sections(ranking, simulation),
    )
    say(page.verdict[0], "")
    say_table(ranking_rows(ranking, clock))
    say("", f"Ranking: {(folder / 'bottlenecks.csv').resolve()}", f"Report: {page.write(folder).resolve()}")
