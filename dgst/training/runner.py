"""Runs a stage under Lightning, quietly."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from dgst.errors import InputError
from dgst.files import staged
from dgst.models.build import Settings
from dgst.progress import progress_bar
from dgst.training.data import Sequences
from dgst.training.stage import Stage


@dataclass
class Runner:
    """
    Args:
        config: The whole configuration.
        folder: Where curves and checkpoints go; None writes nothing.
        progress: Whether to show a bar for each stage.
        label: What to put before each stage's name there.
    """

    config: Settings
    folder: Path | None = None
    progress: bool = True
    label: str = ""

    def run(self, stage: Stage, data: Sequences, max_epochs: int | None = None) -> None:
        """Train, then leave the weights to keep in the stage's network."""
        stage.rows = data.rows
        options = {key: value for key, value in self.config["trainer"].items() if key != "patience"}
        options["max_epochs"] = min(options["max_epochs"], max_epochs or options["max_epochs"])
        slug = stage.stage_name.replace(" ", "-")
        checkpoint = self.folder / "checkpoints" / f"{slug}.ckpt" if self.folder else None
        logger = CSVLogger(self.folder, name="curves", version=slug) if self.folder else False
        with (
            _quiet(),
            progress_bar(self.label + stage.stage_name, options["max_epochs"] * data.steps, self.progress) as update,
        ):
            fixed = {"num_sanity_val_steps": 0, "enable_progress_bar": False, "enable_model_summary": False}
            try:
                trainer = pl.Trainer(
                    logger=logger, callbacks=[_Watch(update, checkpoint)], enable_checkpointing=False, **fixed | options
                )
            except (TypeError, ValueError, MisconfigurationException) as error:
                raise InputError(f"The trainer settings were refused: {error}") from error
            trainer.fit(stage, datamodule=data)
        stage.network.load_state_dict((stage.best if stage.curve else stage.average).state_dict())
        stage.network.cpu().eval()


class _Watch(pl.Callback):
    def __init__(self, update: Callable[..., None], checkpoint: Path | None) -> None:
        self.update, self.checkpoint = update, checkpoint

    def on_train_batch_end(self, trainer: pl.Trainer, stage: Any, outputs: Any, batch: Any, index: int) -> None:
        self.update(completed=stage.record["steps"])

    def on_train_epoch_end(self, trainer: pl.Trainer, stage: Any) -> None:
        self.update(note=f"epoch {len(stage.curve)}, validation {stage.record['best']:.4f}")
        if self.checkpoint:
            with staged(self.checkpoint) as scratch:
                trainer.save_checkpoint(scratch, weights_only=False)


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide Lightning's banners and its advice on data loaders, which does not apply to tensors in memory."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
