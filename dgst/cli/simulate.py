"""``dgst simulate``, which writes futures and back-tests them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dgst.cli.console import say, say_table, warn
from dgst.cli.inputs import open_model, read_aloud, scenario_of, what_if
from dgst.cli.output import output_folder, with_text_cases
from dgst.datasets.opening import names_a_log
from dgst.errors import whole_number
from dgst.evaluation.reports.futures import futures_page
from dgst.evaluation.scores.futures import FuturesTest, Outline
from dgst.logs.customers import stack_frames
from dgst.simulation.result import Simulation, simulate_in_parts
from dgst.simulation.scenario import Scenario
from dgst.utils.files import parquet_in_parts, write_json
from dgst.utils.progress import progress_bar

_TESTED_PATHS = 30
_WRITTEN_AT_ONCE = 1_000_000  # rows


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = output_folder(config, "simulate")
    model, paths = open_model("simulate", paths)
    log = read_aloud(config["data"], paths, model)[0] if names_a_log(config["data"], paths) else None
    scenario = scenario_of(model, log, config)
    outline = Outline.of(_written(scenario, config, folder))
    for warning in outline.warnings():
        warn(warning)
    with progress_bar("back-test", None):
        test = FuturesTest.of(scenario, min(config["paths"], _TESTED_PATHS), config["seed"])
    write_json(folder / "metrics.json", outline.metrics() | ({} if test is None else {"back_test": test.metrics()}))
    page = futures_page(outline, test)
    page.verdict[:0] = what_if(config)
    path = page.write(folder)
    say(*page.verdict, "")
    if model.is_network:
        say_table(next(section.table for section in page.sections if section.rows))
        say("")
    say(f"Report: {path.resolve()}")


def _written(scenario: Scenario, config: dict[str, Any], folder: Path) -> Iterator[Simulation]:
    """Yield the parts of the simulation, each written as it is ready. The file gets its name once all is written."""
    paths = whole_number("paths", config["paths"], 1)
    with_lost = config["include_abandoned"]
    parts = simulate_in_parts(scenario, paths, config["seed"])
    in_progress = []
    done = 0
    with progress_bar("simulating", paths) as update, parquet_in_parts(folder / "simulated.parquet") as write:
        for part in parts:
            for first in range(0, max(len(part.new), 1), _WRITTEN_AT_ONCE):
                write(part.frame(part.new[first : first + _WRITTEN_AT_ONCE], with_lost))
            in_progress.append(part.frame(part.in_progress, with_lost))
            done += part.paths
            update(advance=part.paths, note=f"{done} of {paths} paths")
            yield part
        (folder / "carried.parquet").unlink(missing_ok=True)
        if any(map(len, in_progress)):
            with parquet_in_parts(folder / "carried.parquet") as write_in_progress:
                write_in_progress(with_text_cases(stack_frames(in_progress)))
