"""``dgst bottlenecks``, which ranks the pools by what one more server gains."""

from typing import Any

from dgst.cli.console import say, say_table, warn
from dgst.cli.inputs import scenario_of, what_if
from dgst.cli.model_or_log import model_and_log
from dgst.cli.output import output_folder
from dgst.evaluation.reports.networks import bottleneck_sentence, ranking_rows, ranking_sections
from dgst.evaluation.reports.page import Page
from dgst.planning.bottlenecks import Ranking
from dgst.utils.files import write_csv
from dgst.utils.progress import progress_bar


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = output_folder(config, "bottlenecks")
    model, log = model_and_log("bottlenecks", paths, config, folder, purpose="Ranking bottlenecks")
    with progress_bar("ranking", None):
        ranking = Ranking.of(scenario_of(model, log, config), config["paths"], config["seed"])
    for warning in ranking.warnings:
        warn(warning)
    write_csv(folder / "bottlenecks.csv", ranking.table.assign(stations=ranking.table["stations"].map(" + ".join)))
    verdict = [*what_if(config), bottleneck_sentence(ranking)]
    page = Page("Bottlenecks", [*verdict, *ranking.warnings], ranking_sections(ranking))
    say(*verdict, "")
    say_table(ranking_rows(ranking.table, ranking.scenario.initial.clock))
    say("", f"Ranking: {(folder / 'bottlenecks.csv').resolve()}", f"Report: {page.write(folder).resolve()}")
