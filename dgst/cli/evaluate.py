"""``dgst evaluate``, which scores a model on a log, and the report that ``dgst train`` shares."""

from pathlib import Path
from typing import Any

from dgst.cli.console import say, say_page, say_table
from dgst.cli.inputs import history_log, open_model, read_aloud
from dgst.cli.output import output_folder
from dgst.evaluation.reports.evaluation import evaluation_page, score_rows
from dgst.evaluation.reports.networks import ranking_rows
from dgst.evaluation.scores.evaluation import ArrivalEvaluation, assess_any, observed_for
from dgst.evaluation.scores.findings import Findings
from dgst.logs.customers import Customers
from dgst.utils.files import write_json


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = output_folder(config, "evaluate")
    model, paths = open_model("evaluate", paths)
    log, warnings = read_aloud(config["data"], paths, model)
    observed = observed_for(model, log, config["servers"], config["observed"])
    result = assess_any(model, log, history_log(config, model), config["draws"], config["seed"], observed)
    report(result, log, warnings, folder)


def report(result: ArrivalEvaluation, whole: Customers, warnings: list[str], folder: Path) -> None:
    write_json(folder / "metrics.json", result.metrics)
    findings = Findings.of(result, whole)
    page = evaluation_page(findings, warnings)
    path = page.write(folder)
    say_page(page)
    if findings.ranking is not None:
        say_table(ranking_rows(findings.ranking.table, whole.clock))
        say("")
    if rows := score_rows(result):
        say_table([["", result.metrics["model"], "baseline"], *(row[:3] for row in rows)])
        say("")
    say(f"Report: {path.resolve()}")
