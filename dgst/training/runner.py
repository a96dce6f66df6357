"""Run a stage under Lightning: quietly, from its checkpoint, and with the other processes if there are any."""

import inspect
import logging
import os
import signal
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import pytorch_lightning as pl
import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from lightning_fabric.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from pytorch_lightning.callbacks import Checkpoint as CheckpointCallback
from pytorch_lightning.loggers import CSVLogger, Logger
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from dgst.configuration import Config
from dgst.errors import InputError
from dgst.training.checkpoints import Checkpoints
from dgst.training.cluster import MEETING_FILE, launcher, processes, rank
from dgst.training.data import Sequences
from dgst.training.stage import Stage
from dgst.utils.devices import CPU, accelerator, devices, processes_here
from dgst.utils.environment import variables
from dgst.utils.progress import progress_bar
from dgst.utils.seeds import keeping_random_state
from dgst.utils.threads import few_threads

Value = TypeVar("Value")

_ROWS_PER_THREAD = 1024  # of a batch, below which a thread gains next to nothing
_IS_RENAMED = "forward_sync_buffers" in inspect.signature(torch.nn.parallel.DistributedDataParallel).parameters
_BUFFERS_OPTION = "forward_sync_buffers" if _IS_RENAMED else "broadcast_buffers"  # torch 2.13 has the new name
_QUIET = {
    "num_sanity_val_steps": 0,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
}


@dataclass
class Runner:
    """A runner fits one stage after another, each under a Lightning trainer of its own.

    Args:
        config: The whole configuration.
        checkpoints: Where they and the curves go; None writes nothing.
        progress: Whether to show a bar for each stage.
        label: What to put before each stage's name there.
        loggers: Where curves go besides.
        device: Where the last stage ran.
    """

    config: Config
    checkpoints: Checkpoints | None = None
    progress: bool = True
    label: str = ""
    loggers: list[Logger] = field(default_factory=list)
    device: torch.device = CPU

    def fit(self, stage: Stage, data: Sequences, max_epochs: int | None = None) -> None:
        """Train, then leave the weights to keep in the stage's network."""
        most = self.config["trainer"]["max_epochs"]
        epochs = min(most, max_epochs or most)
        slug = stage.stage_name.replace(" ", "-")
        shown = self.progress and rank() == 0
        with (
            _contained(),
            progress_bar(self.label + stage.stage_name, epochs * data.steps, shown) as update,
            # Under Slurm, Lightning resumes from any hpc_ckpt file in its root folder, whoever wrote it.
            tempfile.TemporaryDirectory(prefix="dgst-") as empty,
        ):
            stage.resumed = self.checkpoints.resumed.get(slug) if self.checkpoints else None
            trainer = self._trainer(_Watch(update, self.checkpoints, slug), epochs, empty)
            _meet_through_file(trainer)
            self.device = trainer.strategy.root_device
            threads = max(data.batch_rows // _ROWS_PER_THREAD, 1) if self.device == CPU else 1
            try:
                with keeping_random_state(self.device), few_threads(threads):
                    trainer.fit(stage, datamodule=data)
            except SystemExit as stop:  # Lightning's way to end after a signal
                raise SystemExit(143) if trainer.received_sigterm else KeyboardInterrupt from stop

    def agreed(self, value: Value) -> Value:
        """Return the first process's ``value``, as unlike machines may not quite agree. Call it after a stage."""
        box = [value]
        if processes(self.config["trainer"]) > 1 and torch.distributed.is_initialized():
            torch.distributed.broadcast_object_list(box)
        return box[0]

    def _trainer(self, watch: "_Watch", epochs: int, empty: str) -> pl.Trainer:
        settings = self.config["trainer"]
        options = {key: value for key, value in settings.items() if key != "patience"}
        options |= {"max_epochs": epochs, "accelerator": accelerator(settings), "devices": devices(settings)}
        curves = [CSVLogger(self.checkpoints.folder, name="curves", version=watch.slug)] if self.checkpoints else []
        try:
            options = instantiate(options, _convert_="all")
            callbacks = [watch, *_listed(options.pop("callbacks", None))]
            savers = [callback for callback in callbacks if isinstance(callback, CheckpointCallback)]
            loggers = [*curves, *self.loggers, *_listed(options.pop("logger", None))]
            plugins = [_environment(settings), *_listed(options.pop("plugins", None))]
            saving: dict[str, Any] = {
                "enable_checkpointing": bool(savers),
                "default_root_dir": "." if savers else empty,
            }
            if processes(settings) > 1 and options.get("strategy", "auto") in ("auto", "ddp"):
                # Buffers hold scalers, which no step changes.
                options["strategy"] = DDPStrategy(**{_BUFFERS_OPTION: False})  # type: ignore[arg-type]
            return pl.Trainer(
                logger=loggers or False, callbacks=callbacks, plugins=plugins, **_QUIET | saving | options
            )
        except (TypeError, ValueError, RuntimeError, MisconfigurationException, InstantiationException) as error:
            raise InputError(f"The trainer settings were refused: {error}") from error


def _meet_through_file(trainer: pl.Trainer) -> None:
    """Join the other processes that dgst started. Lightning then finds the group made, and opens no TCP store."""
    if MEETING_FILE not in os.environ or torch.distributed.is_initialized():
        return
    chosen = getattr(trainer.strategy, "process_group_backend", None)
    backend = chosen or torch.distributed.get_default_backend_for_device(trainer.strategy.root_device)
    store = torch.distributed.FileStore(os.environ[MEETING_FILE], trainer.world_size)
    torch.distributed.init_process_group(backend, store=store, rank=rank(), world_size=trainer.world_size)


def _listed(given: Any) -> list[Any]:
    """Return as a list what a config gives: one object, a list of them, or a mapping of names to them."""
    if isinstance(given, dict):
        return list(given.values())
    if isinstance(given, list):
        return given
    return [] if given in (None, True, False) else [given]


def _environment(settings: Config) -> ClusterEnvironment:
    """Choose the cluster environment. Lightning would take any Slurm job for srun's, and requeue with its own files."""
    by = launcher(settings)
    if by == "srun":
        # It also refuses `srun --ntasks`, though the number of tasks was checked.
        with variables(SLURM_NTASKS_PER_NODE=str(processes_here(settings))):
            return SLURMEnvironment(auto_requeue=False)
    return TorchElasticEnvironment() if by == "torchrun" and processes(settings) > 1 else LightningEnvironment()


class _Watch(pl.Callback):
    def __init__(self, update: Callable[..., None], checkpoints: Checkpoints | None, slug: str) -> None:
        self.update, self.checkpoints, self.slug = update, checkpoints, slug

    def on_train_batch_end(self, trainer: pl.Trainer, stage: Any, outputs: Any, batch: Any, index: int) -> None:
        self.update(completed=stage.progress.steps)

    def on_train_epoch_end(self, trainer: pl.Trainer, stage: Any) -> None:
        if self.checkpoints:
            self.checkpoints.write(self.slug, stage.checkpoint())
        self.update(note=f"epoch {len(stage.curve)}, validation {stage.progress.best:.4f}")

    def on_fit_start(self, trainer: pl.Trainer, stage: Any) -> None:
        if stage.resumed:
            self.update(note=f"resumed after epoch {len(stage.resumed[0]['curve'])}")


@contextmanager
def _contained() -> Iterator[None]:
    """Hide Lightning's banners and its advice on data loaders, and put back the Ctrl-C that it switches off."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels, interrupt = [logger.level for logger in loggers], signal.getsignal(signal.SIGINT)
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        if interrupt is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, interrupt)
