from typing import Any

from dgst.cli.console import say, warn
from dgst.cli.inputs import open_model, read_aloud
from dgst.cli.output import output_folder
from dgst.datasets.opening import names_a_log
from dgst.reports.futures import back_test, futures_page
from dgst.simulation.futures import simulate
from dgst.simulation.scene import Scene
from dgst.utils.files import staged, write_json
from dgst.utils.progress import progress_bar


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = output_folder(config, "simulate")
    model, paths = open_model("simulate", paths)
    log = read_aloud(config["data"], paths, model)[0] if names_a_log(config["data"], paths) else None
    scene = Scene.of(model, log, config["start"], config["holidays"])
    with progress_bar("simulating", None):
        futures = simulate(
            scene, config["horizon"], config["paths"], config["seed"], config["demand"], config["servers"]
        )
    for warning in futures.warnings:
        warn(warning)
    for name, rows in {"simulated": futures.new, "carried": futures.carried}.items():
        if len(rows) or name == "simulated":
            with staged(folder / f"{name}.parquet") as scratch:
                futures.frame(rows, config["include_abandoned"]).to_parquet(scratch, index=False)
    check = None
    if log is not None:
        with progress_bar("back-test", None):
            check = back_test(
                Scene.of(model, log, holidays=config["holidays"]),
                futures.end - futures.start,
                min(futures.paths, 30),
                config["seed"],
            )
    page, metrics = futures_page(model, futures, log, check)
    write_json(folder / "metrics.json", metrics)
    path = page.write(folder)
    say(*page.verdict, "", f"Report: {path.resolve()}")
