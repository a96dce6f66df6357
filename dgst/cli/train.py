"""``dgst train``, which fits a model and reports on the held-out end of its log."""

import gc
import os
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from dgst.api import fitted_of
from dgst.cli.console import warn
from dgst.cli.evaluate import report
from dgst.cli.inputs import training_log
from dgst.cli.output import output_folder, write_config
from dgst.configuration import check_training
from dgst.errors import InputError, whole_number
from dgst.evaluation.scores.evaluation import assess_any
from dgst.logs.customers import Customers
from dgst.logs.summary import inference_offer
from dgst.model.fitted import Fitted
from dgst.model.observations.observed import Observed
from dgst.model.observations.reading import Clues
from dgst.training.checkpoints import Checkpoints
from dgst.training.cluster import check_launch, rank, requeued_on_signal, slurm_job
from dgst.training.continuing import check_continuation, continued_settings, earlier_model
from dgst.training.launching import together
from dgst.training.resuming import open_checkpoints
from dgst.training.tracking import tracked
from dgst.training.trainable import split_for_training
from dgst.utils.files import write_text

_JOB_FILE = "slurm-job"


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = None if rank() else _folder_of_requeued_job(config) or output_folder(config, "train")
    check_training(config)
    check_launch(config["trainer"])
    whole_number("draws", config["draws"], 2)
    earlier = earlier_model(config)
    log, warnings = training_log(config, paths, earlier)
    first, last = split_for_training(log, config["test_fraction"])
    observed: tuple[Observed | None, Observed | None] = (None, None)
    if clues := Clues.given(log, config["servers"], config["observed"]):
        learned = clues.about(first, log)
        learned.require_windows()
        try:
            observed = (learned, clues.about(last, log))
        except InputError as error:
            observed = (learned, None)
            warnings.append(
                f"The log is enough to learn from, but its held-out last {config['test_fraction']:.0%} is too short to "
                f"check the durations on. Raise `test_fraction` for that. Of that part alone: {error}"
            )
    elif offer := inference_offer(log):
        warn(offer, "note")
    if earlier is not None:
        check_continuation(earlier, first)
        continued_settings(earlier, config)
    checkpoints = None
    if folder is not None:
        given = {word.lstrip("+").partition("=")[0] for word in HydraConfig.get().overrides.task}
        checkpoints, config = open_checkpoints(folder, first, config, given)
        write_config(folder, config, paths)
        if job := slurm_job():
            write_text(folder / _JOB_FILE, job)
    with requeued_on_signal():
        together(config["trainer"], partial(_train, log, first, last, warnings, config, earlier, checkpoints, observed))


def _train(
    log: Customers,
    first: Customers,
    last: Customers,
    warnings: list[str],
    config: dict[str, Any],
    earlier: Fitted | None,
    checkpoints: Checkpoints | None,
    observed: tuple[Observed | None, Observed | None],
) -> None:
    # Lightning is slow to import, so every mistake is reported before it.
    from dgst.training.fitting import train_model
    from dgst.training.runner import Runner

    if rank() or checkpoints is None:
        train_model(first, Runner(config), earlier, observed[0])
        return
    folder = checkpoints.folder
    with tracked(config, folder) as loggers:
        trained = train_model(first, Runner(config, checkpoints, loggers=loggers), earlier, observed[0])
        trained.save(folder / "model")
        checkpoints.finish()
        gc.collect()  # Lightning's objects hold every row's tensors in cycles, and scoring needs the room
        result = assess_any(fitted_of(trained), last, first, config["draws"], config["seed"], observed[1])
        report(result, log, warnings, folder)
    (folder / _JOB_FILE).unlink(missing_ok=True)


def _folder_of_requeued_job(config: dict[str, Any]) -> Path | None:
    """Return the folder of this Slurm job's unfinished run. With no ``out``, its name has the first start's time."""
    if not int(os.environ.get("SLURM_RESTART_COUNT", 0)) or HydraConfig.get().mode == RunMode.MULTIRUN:
        return None
    folders = Path("runs").glob("*-train*") if config["out"] is None else [Path(config["out"]).expanduser()]
    marks = [folder / _JOB_FILE for folder in sorted(folders)]
    return next((mark.parent for mark in marks if mark.is_file() and mark.read_text() == slurm_job()), None)
