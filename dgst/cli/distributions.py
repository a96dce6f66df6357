from typing import Any

from dgst.cli.console import say, say_table
from dgst.cli.inputs import read_aloud
from dgst.cli.output import output_folder
from dgst.distributions.fitting import rank
from dgst.evaluation.ranking import ranking_page
from dgst.files import write_csv
from dgst.progress import progress_bar


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = output_folder(config, "distributions")
    log, _ = read_aloud(config["data"], paths)
    with progress_bar("fitting", None):
        table = rank(log, config["of"], config["seed"])
    write_csv(folder / "metrics.csv", table.drop(columns=["scipy", "step", "parameters"]))
    page = ranking_page(table, log, config["of"])
    path = page.write(folder)
    say_table([row[:-1] for row in (page.sections[0].header, *page.sections[0].rows)])
    say("", *page.verdict, "", f"Report: {path.resolve()}")
