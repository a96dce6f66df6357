"""``dgst.fit``: from a log to a model of whichever kind suits it."""

import os
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

from dgst.api import Model
from dgst.configuration import Config, check_training, training_config
from dgst.logs.customers import Customers
from dgst.logs.log import Log, customers_of
from dgst.model.fitted import Fitted
from dgst.model.observations.observed import Observed
from dgst.model.observations.reading import Clues
from dgst.training.continuing import earlier_model
from dgst.training.launching import together
from dgst.training.networks import train_network
from dgst.training.runner import Runner
from dgst.training.sequence import train
from dgst.training.tracking import tracked


def fit(
    log: Log,
    model: str = "ras",
    seed: int = 0,
    overrides: Sequence[str] = (),
    *,
    progress: bool = True,
    init: Model | str | os.PathLike[str] | None = None,
    servers: Any = None,
    observed: Any = None,
) -> Model:
    """Train on ``log``, part of which decides when to stop. Nothing is written to disk.

    Args:
        log: The training customers. If it has stations, the model is that of a network.
        model: The name of a preset.
        seed: The same seed gives the same model on the same machine.
        overrides: Hydra overrides, as on the command line: ``["trainer.max_epochs=5"]``.
        progress: Whether to show a bar for each stage on standard error.
        init: A model, or the path or name of one, to go on from. It is left unchanged, and decides the preset.
            A network goes on with a network's log, and learns its routes, pools and delays anew from that.
        servers: For a log with waits and no durations, which are then learned through the queue: those on duty, as a
            number, or a table or file with ``start`` and ``servers``.
        observed: For the same without waits: a table or file with ``time`` and the number ``present``, or with each
            ``exit``.
    """
    config = training_config(model, seed, overrides)
    customers = customers_of(log)
    given = (config[key] if value is None else value for key, value in (("servers", servers), ("observed", observed)))
    clues = Clues.given(customers, *given)
    observations = None if clues is None else clues.about(customers)
    if observations is not None and observations.remark:
        warnings.warn(observations.remark, stacklevel=2)
    return train_with(customers, config, earlier_model(config, init), progress, observations)


def train_with(
    log: Customers,
    config: Config,
    earlier: Fitted | None = None,
    progress: bool = True,
    observed: Observed | None = None,
) -> Model:
    """Train a model with a composed ``config``, on as many processes as that asks for."""
    return together(config["trainer"], partial(_train_tracked, log, config, earlier, progress, observed))


def _train_tracked(
    log: Customers, config: Config, earlier: Fitted | None, progress: bool, observed: Observed | None
) -> Model:
    with tracked(config) as loggers:
        return train_model(log, Runner(config, progress=progress, loggers=loggers), earlier, observed)


def train_model(log: Customers, runner: Runner, earlier: Fitted | None, observed: Observed | None) -> Model:
    """Do this process's part of the training."""
    check_training(runner.config)
    if log.is_network:
        return Model(train_network(log, runner, earlier))
    return Model(train(log, runner, earlier=earlier, observed=observed))
