"""``dgst replay``, which simulates a log's own arrivals and compares the outcome with the log."""

from typing import Any

from dgst.cli.console import say, say_page, say_table
from dgst.cli.inputs import history_log, open_model, read_aloud, what_if
from dgst.cli.output import output_folder, with_text_cases
from dgst.errors import InputError
from dgst.evaluation.reports.replay import replay_page
from dgst.evaluation.scores.replay import ReplayScore
from dgst.utils.files import staged, write_json
from dgst.utils.progress import progress_bar


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = output_folder(config, "replay")
    model, paths = open_model("replay", paths)
    log, warnings = read_aloud(config["data"], paths, model)
    model.require_durations()
    log.require_durations("Comparing a replay with what happened")
    if log.interval is not None:
        raise InputError("An interval report shows no waits to compare a replay with. `dgst staff` scores a roster.")
    history = history_log(config, model)
    asked = {key: config[key] for key in ("within", "servers", "speed")}
    with progress_bar("replaying", None):
        replay = ReplayScore.of(model, log, history, config["paths"], config["seed"], **asked)
    with staged(folder / "replayed.parquet") as scratch:
        with_text_cases(replay.simulation.replay_frame()).to_parquet(scratch, index=False)
    write_json(folder / "metrics.json", replay.metrics())
    page = replay_page(replay, warnings)
    page.verdict[:0] = what_if(config)
    path = page.write(folder)
    say_page(page)
    say_table(page.sections[0].table)
    say("", f"Report: {path.resolve()}")
