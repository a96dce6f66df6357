from typing import Any

from dgst.cli import networks
from dgst.cli.console import say, say_table
from dgst.cli.inputs import history_log, open_model, parts_of, read_aloud
from dgst.cli.output import output_folder
from dgst.errors import InputError
from dgst.evaluation.reports.replay import replay_page
from dgst.evaluation.scores.replay import compare_replay, within_of
from dgst.simulation.futures import replay
from dgst.utils.files import staged, write_json
from dgst.utils.progress import progress_bar


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = output_folder(config, "replay")
    opened, paths = open_model("replay", paths)
    model, network = parts_of(opened)
    log, warnings = read_aloud(config["data"], paths, model)
    if network is not None:
        return networks.replay(network, (log, history_log(config, model)), warnings, config, folder)
    model.require_durations()
    log.require_durations("Comparing a replay with what happened")
    if log.interval is not None:
        raise InputError("An interval report shows no waits to compare a replay with. `dgst staff` scores a roster.")
    history = history_log(config, model)
    within = within_of(config["within"], model.mean_work, log.clock.seconds)
    with progress_bar("replaying", None):
        futures = replay(model, log, history, config["servers"], config["paths"], config["seed"], config["speed"])
    with staged(folder / "replayed.parquet") as scratch:
        futures.replay_frame().to_parquet(scratch, index=False)
    replayed = compare_replay(model, futures, log, history, within)
    write_json(folder / "metrics.json", replayed.metrics() | {"system": model.system.kind})
    page = replay_page(model, replayed, log, [*futures.warnings, *warnings], config["servers"] is None)
    path = page.write(folder)
    say(*page.verdict, "")
    say_table([page.sections[0].header, *page.sections[0].rows])
    say("", f"Report: {path.resolve()}")
