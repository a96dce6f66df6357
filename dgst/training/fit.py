"""From a log to a model: scalers, then arrivals, then service times on the frozen arrival states."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from dgst.distributions.survival import survival_quantiles
from dgst.errors import InputError, whole_number
from dgst.logs.log import Log, require_log
from dgst.models.blend import Blend
from dgst.models.build import Settings, build_arrivals, build_critic, build_service
from dgst.models.features import Features
from dgst.models.generator import Generator
from dgst.models.inputs import Inputs
from dgst.models.model import Model
from dgst.models.population import fit_population
from dgst.models.rpp import RPP
from dgst.models.seeds import seeded
from dgst.models.service import Service
from dgst.models.simulation import crowding
from dgst.settings import check_training, compose
from dgst.training.adversarial import Adversarial, WarmStart
from dgst.training.data import Sequences, validation_rows
from dgst.training.held_out import blend_share, widen
from dgst.training.likelihoods import ArrivalsStage, LikelihoodStage
from dgst.training.queue_loss import QueueLoss, check_queue_log
from dgst.training.ranks import helpers
from dgst.training.runner import Runner
from dgst.training.stage import Stage
from dgst.training.tracking import tracked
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
    with tracked(config) as loggers:
        return train(require_log("log", log), Runner(config, progress=progress, loggers=loggers))


def train(log: Log, runner: Runner, arrivals: RPP | None = None) -> Model:
    """Train the model of ``runner.config``, on ``arrivals`` if those were already fitted to this log."""
    config = runner.config
    check_training(config)
    check_trainable(log)
    if config["model"].get("queue_loss"):
        check_queue_log(log)
    with torch.random.fork_rng(devices=[]), helpers(config["trainer"], partial(train, log, Runner(config), arrivals)):
        training = _Training(log, runner)
        arrivals = arrivals or training.arrivals()
        service = training.services(arrivals)
    trained = _describe(log, training.features) | {
        "stages": training.stages,
        "members": ["adversarial" if isinstance(member, Generator) else "likelihood" for member in service.members],
    }
    kept = {key: config[key] for key in ("seed", "arrivals", "model")}
    return Model(kept, training.features, arrivals, service, trained)


def _describe(log: Log, features: Features) -> dict[str, Any]:
    """What a model remembers of its log, for baselines and simulations."""
    quantiles = survival_quantiles(log._observed, log._open, 1000)
    span, groups = log._arrival[-1] - log._arrival[0], dict(log._sequences())
    crowds = [crowding(log._arrival[rows], log._departure[rows], features.long_stay) for rows in groups.values()]
    return {
        "rows": len(log),
        "span": [float(log._arrival[0]), float(log._arrival[-1])],
        "options": log.reading.options,
        "quantiles": (quantiles if features.never else np.minimum(quantiles, log._observed.max())).tolist(),
        "rates": {name: len(rows) / span for name, rows in groups.items()},
        "crowd": np.quantile(np.concatenate(crowds), [0.001, 0.999]).tolist(),
        "population": fit_population(log),
    }


def train_arrivals(log: Log, runner: Runner) -> RPP:
    job = partial(train_arrivals, log, Runner(runner.config))
    with torch.random.fork_rng(devices=[]), helpers(runner.config["trainer"], job):
        return _Training(log, runner).arrivals()


class _Training:
    def __init__(self, log: Log, runner: Runner) -> None:
        self.log, self.runner, self.config = log, runner, runner.config
        self.patience = self.config["trainer"]["patience"]
        switches = {key: self.config["model"][key] for key in ("load", "pairs", "groups")}
        self.features = Features.fit(log, ~validation_rows(len(log)), **switches)
        self.stages: list[dict[str, Any]] = []

    def arrivals(self) -> RPP:
        settings, log, seed = self.config["arrivals"], self.log, self._seed("arrivals")
        network = build_arrivals(settings, self.features)
        network.fit_scalers(log)
        tensors = network.targets(log)
        known, validation = tensors.pop("known").numpy(), validation_rows(len(log))
        tensors["encoded"] = network.encode_all(log)
        fitted, held = known & ~validation, known & validation
        if not fitted.any() or not held.any():
            fitted = held = known
        data = Sequences(
            log, tensors, fitted, held, window=settings["window"], batch_size=settings["batch_size"], seed=seed
        )
        self._run(ArrivalsStage("arrivals", network, settings, seed, self.patience), data)
        return network

    def services(self, arrivals: RPP) -> Blend:
        settings = self.config["model"]
        tensors = self.features.inputs(self.log) | {"state": arrivals.states(self.log)}
        tensors |= self.features.targets(self.log, np.random.default_rng([self.config["seed"], 1]))
        if settings["load"]:
            self.features.forget(self.log, tensors["load"], np.random.default_rng([self.config["seed"], 2]))
        counts = {settings["kind"]: settings["members"]}
        if settings["kind"] == "blend":
            counts = {"likelihood": settings["members"], "adversarial": settings["generators"]}
        families = [
            [self._service(settings | {"kind": kind}, tensors, fold, count > 1) for fold in range(count)]
            for kind, count in counts.items()
        ]
        shares = [1.0]
        if len(families) == 2:
            # Only the first of each family has not seen the first fold's validation rows.
            share = blend_share(
                families[0][0], families[1][0], self.log, tensors, validation_rows(len(self.log)), self.config["seed"]
            )
            # That estimate is noisy, so it goes only halfway from counting every network alike.
            share = (share + len(families[0]) / sum(counts.values())) / 2
            shares = [share, 1 - share]
        kept = [(each, share / len(family)) for family, share in zip(families, shares, strict=True) for each in family]
        return Blend([each for each, _ in kept], [share for _, share in kept])

    def _service(self, settings: Settings, tensors: Inputs, fold: int, numbered: bool) -> Service:
        seed, suffix = self._seed(settings["kind"], fold), f" {fold + 1}" * numbered
        state_size, validation = tensors["state"].shape[1], validation_rows(len(self.log), fold)
        network = build_service(settings, self.features, state_size)
        data = Sequences(
            self.log,
            tensors,
            ~validation * np.geomspace(1 / settings["recency"], 1, len(self.log)),
            validation,
            window=settings["window"] if network.recurrent else 1,
            batch_size=settings["batch_size"],
            seed=seed,
        )
        if not isinstance(network, Generator):
            self._run(LikelihoodStage(f"likelihood{suffix}", network, settings, seed, self.patience), data)
            return network
        best, queue_loss = float("inf"), None
        if settings["queue_loss"]:
            queue_loss = QueueLoss(self.log, self.features, tensors, ~validation, settings["servers"])
        if settings["warm_start"]:
            warm = WarmStart(f"warm start{suffix}", network, settings, seed, self.patience)
            # CRPS hardly feels the law's shape, so by chance it could favour weights that have not yet learned it.
            # Only a small log overfits within a few epochs.
            warm.queue_loss, warm.least_epochs = queue_loss, 5 if len(self.log) > 10_000 else 1
            best = self._run(warm, data)
        if settings["adversarial_steps"]:
            self._seed("critic", fold)
            critic = build_critic(settings, self.features, state_size)
            patience = self.patience if settings["select"] else None
            stage = Adversarial(f"adversarial{suffix}", network, critic, settings, seed, patience)
            # The warm start's weights stay unless the game improves on them.
            stage.record["best"], stage.queue_loss = best, queue_loss
            self._run(stage, data, -(-settings["adversarial_steps"] // data.steps))
        if settings["warm_start"] and settings["select"]:
            widen(network, self.log, tensors, validation, seed)
        return network

    def _seed(self, *stream: str | int) -> int:
        seed = seeded(self.config["seed"], *stream).initial_seed()
        torch.manual_seed(seed)
        return seed

    def _run(self, stage: Stage, data: Sequences, max_epochs: int | None = None) -> float:
        self.runner.fit(stage, data, max_epochs)
        self.stages.append(stage.summary())
        return stage.record["best"]
