from pathlib import Path
from typing import Any

from dgst.cli.console import warn
from dgst.cli.evaluate import report
from dgst.cli.inputs import training_log
from dgst.cli.output import output_folder, write_config
from dgst.configuration import check_training
from dgst.errors import InputError, whole_number
from dgst.model import Model
from dgst.scores.evaluation import assess_any
from dgst.training.checkpoints import Checkpoint, describe_run, read_checkpoint
from dgst.training.ranks import rank
from dgst.training.tracking import tracked
from dgst.training.trainable import split_for_training


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = None if rank() else output_folder(config, "train")
    check_training(config)
    whole_number("draws", config["draws"], 2)
    log, warnings = training_log(config, paths)
    first, last = split_for_training(log, config["test_fraction"])
    identity = describe_run(first, config)
    resumed = _checkpoints(folder, config, identity) if folder else {}
    # Lightning is slow to import, so every mistake above is reported before it.
    from dgst.training.fitting import train
    from dgst.training.runner import Runner

    if folder is None:
        train(first, Runner(config))
        return
    write_config(folder, config, paths)
    with tracked(config, folder) as loggers:
        model = train(first, Runner(config, folder, loggers=loggers, run=identity, resumed=resumed))
        Model(model).save(folder / "model")
        report(assess_any(model, last, first, config["draws"], config["seed"]), log, warnings, folder)


def _checkpoints(folder: Path, config: dict[str, Any], identity: dict[str, Any]) -> dict[str, Checkpoint]:
    found = sorted(folder.glob("checkpoints/*.safetensors"))
    if not config["resume"]:
        if found and not config["overwrite"]:
            warn(f"{folder} holds an unfinished run, which starts again. resume=true would have continued it.", "note")
        for path in found:
            path.unlink()
        return {}
    if config["out"] is None:
        raise InputError("resume=true needs the `out` of the run to continue.")
    if not found and (folder / "model").exists() and not config["overwrite"]:
        raise InputError(
            f"{folder} holds a finished model and no checkpoints. Choose another `out`, or add overwrite=true."
        )
    return {path.stem: read_checkpoint(path, identity) for path in found}
