"""The input of the commands that take a model, or else a log to train one on first."""

import glob
import os
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from dgst.api import fitted_of
from dgst.cli.console import warn
from dgst.cli.inputs import open_model, read_aloud
from dgst.cli.output import has_own_config
from dgst.configuration import check_training
from dgst.datasets.opening import names_a_log
from dgst.errors import InputError
from dgst.logs.customers import Customers
from dgst.model.fitted import Fitted
from dgst.opening import names_a_model
from dgst.training.continuing import earlier_model
from dgst.training.trainable import check_trainable

TRAINING_KEYS = ("arrivals", "model", "trainer", "logger", "experiment", "slow_demand", "system", "init")


def model_and_log(
    verb: str, paths: list[str], config: dict[str, Any], folder: Path, purpose: str = ""
) -> tuple[Fitted, Customers | None]:
    """Return the model that the first path names and the log after it, or a new model of the whole log in ``folder``.

    Args:
        purpose: What needs durations, if a log to train on must have them.
    """
    if paths and (names_a_model(paths[0]) or has_own_config(Path(paths[0]).expanduser())):
        for word in HydraConfig.get().overrides.task:
            if word.lstrip("+~").partition("=")[0].partition(".")[0] in TRAINING_KEYS:
                raise InputError(f"{word} is for training, but {paths[0]} is trained already. Leave out one of them.")
        model, paths = open_model(verb, paths)
        if not names_a_log(config["data"], paths):
            return model, None
        return model, read_aloud(config["data"], paths, model)[0]
    if not names_a_log(config["data"], paths):
        raise InputError(f"`dgst {verb}` needs a model, or a log to train one on.")
    if paths and not glob.glob(os.path.expanduser(paths[0])) and not Path(paths[0]).expanduser().exists():
        raise InputError(f"No saved model and no log at {paths[0]}, and no pretrained model of that name.")
    check_training(config)
    earlier = earlier_model(config)
    log = read_aloud(config["data"], paths, earlier)[0]
    if purpose:
        log.require_durations(purpose)
    check_trainable(log)
    # Lightning is slow to import, so every mistake above is reported before it.
    from dgst.training.fitting import train_with

    trained = train_with(log, config, earlier)
    trained.save(folder / "model")
    warn(f"The model is kept in {folder / 'model'}. Put that before the log, and it need not be trained again.", "note")
    return fitted_of(trained), log
