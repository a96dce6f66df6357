"""Runs a stage under Lightning: quietly, from its checkpoint, and in several processes if asked."""

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import CSVLogger, Logger
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from dgst.configuration import Config
from dgst.errors import InputError
from dgst.progress import progress_bar
from dgst.training.checkpoints import Checkpoint, write_checkpoint
from dgst.training.data import Sequences
from dgst.training.ranks import processes, rank
from dgst.training.stage import Stage

_FIXED = {
    "num_sanity_val_steps": 0,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "enable_checkpointing": False,
    "use_distributed_sampler": False,
}


@dataclass
class Runner:
    """
    Args:
        config: The whole configuration.
        folder: Where curves and checkpoints go; None writes nothing.
        progress: Whether to show a bar for each stage.
        label: What to put before each stage's name there.
        loggers: Where curves go besides.
        run: What identifies the log and the settings, for the checkpoints.
        resumed: The checkpoints to go on from, by the name of their file.
    """

    config: Config
    folder: Path | None = None
    progress: bool = True
    label: str = ""
    loggers: list[Logger] = field(default_factory=list)
    run: Config = field(default_factory=dict)
    resumed: dict[str, Checkpoint] = field(default_factory=dict)

    def fit(self, stage: Stage, data: Sequences, max_epochs: int | None = None) -> None:
        """Train, then leave the weights to keep in the stage's network."""
        options = {key: value for key, value in self.config["trainer"].items() if key != "patience"}
        epochs = options["max_epochs"] = min(options["max_epochs"], max_epochs or options["max_epochs"])
        slug = stage.stage_name.replace(" ", "-")
        shown = self.progress and rank() == 0
        if processes(options) > 1:
            options["strategy"] = _DataParallel()
        with _contained(), progress_bar(self.label + stage.stage_name, epochs * data.steps, shown) as update:
            curves = [CSVLogger(self.folder, name="curves", version=slug)] if self.folder else []
            path = self.folder / "checkpoints" / f"{slug}.safetensors" if self.folder else None
            stage.resumed = self.resumed.get(slug)
            watch = _Watch(update, path, self.run)
            try:
                trainer = pl.Trainer(logger=[*curves, *self.loggers] or False, callbacks=[watch], **_FIXED | options)
            except (TypeError, ValueError, MisconfigurationException) as error:
                raise InputError(f"The trainer settings were refused: {error}") from error
            try:
                trainer.fit(stage, datamodule=data)
            except SystemExit as stop:  # Lightning's way to end after a signal
                raise SystemExit(143) if trainer.received_sigterm else KeyboardInterrupt from stop


class _DataParallel(DDPStrategy):
    """DDP without the module wrapper, which allows one backward pass a step. ``Stage.descend`` averages gradients."""

    def configure_ddp(self) -> None:
        assert self.model is not None
        for tensor in self.model.state_dict().values():
            torch.distributed.broadcast(tensor, 0)


class _Watch(pl.Callback):
    def __init__(self, update: Callable[..., None], checkpoint: Path | None, run: Config) -> None:
        self.update, self.checkpoint, self.run = update, checkpoint, run

    def on_train_batch_end(self, trainer: pl.Trainer, stage: Any, outputs: Any, batch: Any, index: int) -> None:
        self.update(completed=stage.progress.steps)

    def on_train_epoch_end(self, trainer: pl.Trainer, stage: Any) -> None:
        if self.checkpoint:
            write_checkpoint(self.checkpoint, stage.checkpoint(), self.run)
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
