"""From a log to a model: scalers, then arrivals, then service times on the frozen arrival states."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from dgst.distributions.survival import survival_quantiles
from dgst.errors import InputError, whole_number
from dgst.logs.log import Log, require_log
from dgst.models.build import Settings, build_arrivals, build_critic, build_service
from dgst.models.features import Features, Inputs
from dgst.models.generator import Generator
from dgst.models.model import Model, seeded
from dgst.models.rpp import RPP
from dgst.models.service import Service
from dgst.settings import check_training, compose
from dgst.training.adversarial import Adversarial, WarmStart
from dgst.training.data import Sequences, validation_rows
from dgst.training.likelihoods import ArrivalsStage, LikelihoodStage
from dgst.training.runner import Runner
from dgst.training.stage import Stage
from dgst.training.trainable import check_trainable


def fit(log: Log, model: str = "ras", seed: int = 0, overrides: Sequence[str] = (), *, progress: bool = True) -> Model:
    """Train on ``log``, a tenth of which decides when to stop. Nothing is written to disk.

    Args:
        log: The training customers.
        model: The name of a preset.
        seed: The same seed gives the same model on the same machine.
        overrides: Hydra overrides, as on the command line: ``["trainer.max_epochs=5"]``.
        progress: Whether to show a bar for each stage on standard error.
    """
    if isinstance(overrides, str):
        raise InputError(f"overrides must be a list of key=value strings, such as [{overrides!r}].")
    config = compose("train", [f"model={model}", f"seed={whole_number('seed', seed)}", *overrides])
    return train(require_log("log", log), Runner(config, progress=progress))


def train(log: Log, runner: Runner, arrivals: RPP | None = None) -> Model:
    """Train the model of ``runner.config``, on ``arrivals`` if those were already fitted to this log."""
    config = runner.config
    check_training(config)
    check_trainable(log)
    with torch.random.fork_rng(devices=[]):
        training = _Training(log, runner)
        arrivals = arrivals or training.arrivals()
        tensors = training.features.inputs(log) | {"state": arrivals.states(log)}
        tensors |= training.features.targets(log, np.random.default_rng([config["seed"], 1]))
        service = training.service(config["model"], tensors, arrivals.hidden)
    quantiles = survival_quantiles(np.where(log._open, log._limit, log._duration), log._open, 1000)
    if not training.features.never:
        quantiles = np.minimum(quantiles, max(np.nanmax(log._duration), log._limit[log._open].max(initial=0)))
    trained = {
        "rows": len(log),
        "span": [log._arrival[0], log._arrival[-1]],
        "roles": log._reading.roles,
        "format": log._reading.format,
        "options": log._reading.options,
        "quantiles": quantiles.tolist(),
        "stages": training.stages,
    }
    kept = {key: config[key] for key in ("seed", "arrivals", "model")}
    return Model(kept, training.features, arrivals, service, trained)


class _Training:
    def __init__(self, log: Log, runner: Runner) -> None:
        self.log, self.runner, self.config = log, runner, runner.config
        self.patience = self.config["trainer"]["patience"]
        self.validation = validation_rows(len(log))
        model = self.config["model"]
        self.features = Features.fit(log, ~self.validation, **{key: model[key] for key in ("load", "pairs", "groups")})
        self.stages: list[dict[str, Any]] = []

    def arrivals(self) -> RPP:
        settings, log, seed = self.config["arrivals"], self.log, self._seed("arrivals")
        network = build_arrivals(settings, self.features)
        network.fit_scalers(log)
        tensors = network.targets(log, np.random.default_rng(seed))
        known = tensors.pop("known").numpy()
        del tensors["real_gap"]
        tensors["encoded"] = network.encode(log._wall(network.clock), log._gap)
        fitted, held = known & ~self.validation, known & self.validation
        if not fitted.any() or not held.any():
            fitted = held = known
        data = Sequences(
            log, tensors, fitted, held, window=settings["window"], batch_size=settings["batch_size"], seed=seed
        )
        self._run(ArrivalsStage("arrivals", network, settings, seed, self.patience), data)
        return network

    def service(self, settings: Settings, tensors: Inputs, state_size: int) -> Service:
        seed = self._seed("service")
        network = build_service(settings, self.features, state_size)
        data = Sequences(
            self.log,
            tensors,
            ~self.validation,
            self.validation,
            window=settings["window"] if network.recurrent else 1,
            batch_size=settings["batch_size"],
            seed=seed,
        )
        if not isinstance(network, Generator):
            self._run(LikelihoodStage("service times", network, settings, seed, self.patience), data)
            return network
        best = float("inf")
        if settings["warm_start"]:
            best = self._run(WarmStart("warm start", network, settings, seed, self.patience), data)
        if settings["adversarial_epochs"]:
            self._seed("critic")
            critic = build_critic(settings, self.features, state_size)
            stage = Adversarial(
                "adversarial", network, critic, settings, seed, self.patience if settings["select"] else None
            )
            # The warm start's weights stay unless the game improves on them.
            stage.record["best"] = best
            self._run(stage, data, settings["adversarial_epochs"])
        return network

    def _seed(self, name: str) -> int:
        seed = seeded(self.config["seed"], name).initial_seed()
        torch.manual_seed(seed)
        return seed

    def _run(self, stage: Stage, data: Sequences, max_epochs: int | None = None) -> float:
        self.runner.run(stage, data, max_epochs)
        self.stages.append(stage.summary())
        return stage.record["best"]
