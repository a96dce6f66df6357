"""Every training stage averages the weights, validates, keeps the best, slows down and stops. This is their base."""

import copy
import inspect
import math
from dataclasses import asdict, dataclass
from typing import Any, Self

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from dgst.errors import InputError
from dgst.model.fitted import LearningCurve
from dgst.nn.blueprint import described, rebuilt
from dgst.nn.features.inputs import Inputs
from dgst.nn.rpp import State
from dgst.nn.service import Service
from dgst.settings import ServiceSettings, StageSettings
from dgst.training.checkpoints import Checkpoint
from dgst.training.muon import Muon
from dgst.utils.devices import full_precision, is_fused
from dgst.utils.seeds import seed_device, seeded

_LARGEST_GRADIENT = 2.0
_AVERAGING_DELAY = 9  # steps: the moving average starts short, so that it soon forgets the first weights
# After every second epoch without a gain the learning rates fall, and after so many falls the stage ends.
_SLOWDOWN, _MOST_SLOWDOWNS = 0.4, 3


def weighted_mean(values: Tensor, weight: Tensor) -> Tensor:
    return (torch.where(weight > 0, values, 0) * weight).sum() / weight.sum().clamp(min=1e-6)


@dataclass
class Progress:
    """The record of how far a stage has come, which is saved in its checkpoints.

    Args:
        best, kept: The lowest validation loss, and the epoch that had it, or 0 for none.
        stale: Epochs since the last gain.
        slowed: How often the learning rates have fallen.
    """

    best: float = math.inf
    kept: int = 0
    stale: int = 0
    slowed: int = 0
    steps: int = 0
    done: bool = False


class Stage(pl.LightningModule):
    """A Lightning module that trains ``network`` on a subclass's per-row ``loss``, with batches from ``Sequences``.

    After each epoch it validates a moving average of the weights, and logs ``training`` and ``validation`` for
    callbacks. When the fit ends, ``network`` holds the average that did best. ``Trainer.validate`` and ``test``
    score ``network`` as it stands.

    Args:
        settings: ``recipe.settings.arrivals`` or ``recipe.settings.model``.
        name: What users see beside the progress bar and in the report.
        seed: The seed of the noise and the dropout.
        patience: Stop after this many epochs without a gain. None runs every epoch and keeps the last weights.

    Attributes:
        curve: The training and validation loss of each epoch.
        generator: The source of a step's random numbers.
    """

    stage_name = "stage"
    measure = "loss"
    tolerance = 2e-4  # the least fall of the validation loss that is a gain
    has_one_loss = True  # in each step, for all its weights. DDP can average the gradients of no other kind.
    least_epochs = 1  # no earlier epoch's weights are kept

    def __init__(
        self,
        network: nn.Module,
        settings: StageSettings,
        *,
        name: str | None = None,
        seed: int = 0,
        patience: int | None = 4,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.stage_name = name or self.stage_name
        self.settings = settings
        self.seed = seed
        self.patience = patience
        self.network: Any = network.train()
        self.average: Any = copy.deepcopy(network).requires_grad_(False)
        self.best: Any = copy.deepcopy(self.average)
        self.progress = Progress()
        self.curve: list[list[float]] = []
        self.state: State | None = None
        self.resumed: Checkpoint | None = None
        self._has_stepped = False
        self.rows = 1  # of the log, once the fit has begun

    def loss(self, network: Any, batch: Inputs) -> Tensor:
        """Return each row's loss, shape (window, lanes). It is minimised in training and decides what is kept."""
        raise NotImplementedError

    def extra_loss(self, batch: Inputs) -> Tensor | float:
        """Return a number to add to the loss of ``self.network`` in training, and not in validation. Override it."""
        return 0.0

    def improve(self, batch: Inputs) -> Tensor:
        """Take one step, and return the loss for the training curve."""
        loss = weighted_mean(self.loss(self.network, batch), batch["weight"])
        self.descend(self.trainer.optimizers, loss + self.prior() + self.extra_loss(batch))
        return loss

    def prior(self) -> Tensor | float:
        """Return a group lasso that switches off the inputs that a small log cannot tell from noise."""
        if isinstance(self.settings, ServiceSettings) and self.settings.sparsity:
            return self.settings.sparsity / self.rows * self.network.context.input_sizes()
        return 0.0

    def carried(self, batch: Inputs) -> State | None:
        """Return the recurrent state that the last batch left, zeroed in lanes that start anew."""
        if self.state is None:
            return None
        hidden, cell = self.state
        keep = (~batch["fresh"]).repeat_interleave(hidden.shape[1] // len(batch["fresh"]))[:, None]
        return hidden.detach() * keep, cell.detach() * keep

    def descend(self, optimizers: list[torch.optim.Optimizer], loss: Tensor) -> None:
        """Take one step of ``optimizers`` down ``loss``, with the gradient clipped. It never waits for the device."""
        parameters = [weight for optimizer in optimizers for weight in optimizer.param_groups[0]["params"]]
        for parameter in parameters:
            parameter.grad = None
        scaler: Any = getattr(self.trainer.precision_plugin, "scaler", None)
        with full_precision(self.device):
            if self.has_one_loss:
                self.manual_backward(loss)  # Lightning scales the loss, and DDP averages the gradients
            else:
                (loss if scaler is None else scaler.scale(loss)).backward(inputs=parameters)
                self._average_gradients(parameters)
            gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
            norm = nn.utils.get_total_norm(gradients, foreach=is_fused(self.device))
            norm = norm if scaler is None else norm / scaler.scale(torch.ones_like(norm))
            nn.utils.clip_grads_with_norm_(parameters, _LARGEST_GRADIENT, norm, foreach=is_fused(self.device))
            # Lightning counts the steps of its own wrappers, so each batch takes one. That also updates any scaler.
            is_counted = not self._has_stepped
            self._has_stepped = True
            for optimizer in optimizers[is_counted:]:
                if scaler is None:
                    optimizer.step()
                else:
                    scaler.unscale_(optimizer)
                    scaler.step(optimizer)
            if is_counted:
                self._wrapped(optimizers[0]).step()
            elif scaler is not None:
                scaler.update()

    def _wrapped(self, optimizer: torch.optim.Optimizer) -> Any:
        wrappers: Any = self.optimizers()
        wrappers = wrappers if isinstance(wrappers, list) else [wrappers]
        return next((wrapper for wrapper in wrappers if wrapper.optimizer is optimizer), optimizer)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **given: Any) -> Self:
        """Open what Lightning saved. Networks that a ``Recipe`` built, and the settings, need not be given.

        ``network`` then has the weights that had validated best, as after a fit.
        """
        saved = torch.load(checkpoint_path, "cpu", weights_only=True).get("arguments", {})
        wanted = inspect.signature(cls).parameters
        named = {name: parameter for name, parameter in wanted.items() if parameter.kind != parameter.VAR_KEYWORD}
        takes_options = len(named) < len(wanted)
        with torch.random.fork_rng(devices=[]):
            for name, description in saved.items():
                is_usable = description is not None or name == "patience"
                if name not in given and is_usable and (name in wanted or takes_options):
                    given[name] = rebuilt(description)
        needed = [name for name, parameter in named.items() if parameter.default is parameter.empty]
        if missing := [name for name in needed if name not in given]:
            raise InputError(f"The checkpoint cannot build the stage's `{missing[0]}`. Pass it as {missing[0]}=...")
        stage = super().load_from_checkpoint(checkpoint_path, *arguments, **given)
        stage.on_fit_end()
        return stage

    def summary(self) -> LearningCurve:
        return LearningCurve(self.stage_name, self.measure, self.curve, self.progress.kept)

    def checkpoint(self) -> Checkpoint:
        """Return enough to go on exactly as if never stopped. All random numbers follow from the seed and the epoch."""
        tensors = dict(self.state_dict())
        for number, optimizer in enumerate(self.trainer.optimizers):
            for place, state in optimizer.state_dict()["state"].items():
                tensors |= {f"optimizer.{number}.{place}.{key}": value for key, value in state.items()}
        return {"record": asdict(self.progress), "curve": self.curve}, tensors

    # Lightning's hooks, in the order that it calls them.

    def configure_optimizers(self) -> Any:
        settings = self.settings
        muon = None
        hidden: set[Tensor] = set()
        if isinstance(settings, ServiceSettings) and isinstance(self.network, Service) and settings.muon_learning_rate:
            matrices = [layer.weight for layer in self.network.context.linear_layers()]
            hidden = set(matrices)
            muon = Muon(matrices, settings.muon_learning_rate, settings.muon_weight_decay) if matrices else None
        others = [weight for weight in self.network.parameters() if weight not in hidden]
        adam = torch.optim.AdamW(
            others, settings.learning_rate, weight_decay=settings.weight_decay, fused=is_fused(self.device)
        )
        return adam if muon is None else [adam, muon]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.progress = Progress(**checkpoint["progress"])
        self.curve = checkpoint["curve"]

    def on_fit_start(self) -> None:
        self.rows = getattr(getattr(self.trainer, "datamodule", None), "rows", self.rows)
        self._averaged = list(self.average.parameters())
        self._trained = list(self.network.parameters())
        if (resumed := self.trainer.strategy.broadcast(self.resumed)) is not None:
            self._resume(resumed)

    def on_train_epoch_start(self) -> None:
        self._restart("training", len(self.curve))
        seed_device(self.generator.initial_seed() + 1, self.device)  # dropout
        self._take_first_process_s_weights()
        self.training_sum = torch.zeros((), device=self.device)
        remaining = 1 - len(self.curve) / self._epochs
        factor = remaining if self.patience is None else _SLOWDOWN**self.progress.slowed
        for optimizer in self.trainer.optimizers:
            optimizer.param_groups[0]["lr"] = factor * optimizer.defaults["lr"]

    def transfer_batch_to_device(self, batch: Inputs, device: torch.device, dataloader_idx: int) -> Inputs:
        return batch if device.type == "cpu" else {name: tensor.to(device) for name, tensor in batch.items()}

    def training_step(self, batch: Inputs, index: int) -> None:
        self._has_stepped = False
        self.training_sum += self.improve(batch).detach()
        self.progress.steps += 1
        steps = self.progress.steps
        decay = min(self.settings.averaging, steps / (steps + _AVERAGING_DELAY))
        with torch.no_grad():
            torch._foreach_lerp_(self._averaged, self._trained, 1 - decay)

    def on_validation_epoch_start(self) -> None:
        # The same noise in every epoch, so that a difference in the score is one in the weights.
        self._restart("validation")
        self.validation_sums = torch.zeros(2, device=self.device)

    def validation_step(self, batch: Inputs, index: int) -> None:
        weight = batch["weight"]
        network = self.average if self._is_fitting else self.network
        self.validation_sums[0] += weighted_mean(self.loss(network, batch), weight) * weight.sum()
        self.validation_sums[1] += weight.sum()

    def on_validation_epoch_end(self) -> None:
        if self.trainer.sanity_checking:
            return
        if not self._is_fitting:
            total, count = self.trainer.strategy.reduce(self.validation_sums, reduce_op="sum").tolist()
            self.log("test" if self.trainer.testing else "validation", total / count if count else math.nan)
            return
        sums = torch.cat([self.validation_sums, self.training_sum[None]])
        total, count, training = self.trainer.strategy.reduce(sums, reduce_op="sum").tolist()
        validation = total / count if count else math.nan
        training /= self.trainer.num_training_batches * self.trainer.world_size
        self._require_finite(training + validation)
        self.curve.append([training, validation])
        self.log_dict({"training": training, "validation": validation}, logger=False)
        self._log_epoch(len(self.curve), self.progress.steps)
        self._judge(validation)
        self.trainer.should_stop |= self.progress.done

    on_test_epoch_start, test_step, on_test_epoch_end = (
        on_validation_epoch_start,
        validation_step,
        on_validation_epoch_end,
    )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        names = [name for name in ("network", "critic", "settings", "seed", "patience") if hasattr(self, name)]
        checkpoint["arguments"] = {name: described(getattr(self, name)) for name in names} | {"name": self.stage_name}
        checkpoint["progress"] = asdict(self.progress)
        checkpoint["curve"] = list(self.curve)

    def on_fit_end(self) -> None:
        self.network.load_state_dict((self.best if self.curve else self.average).state_dict())
        self.network.cpu().eval()

    @property
    def _is_fitting(self) -> bool:
        return self.trainer.state.fn == "fit"

    @property
    def _epochs(self) -> float:
        limit = self.trainer.max_epochs
        return limit if limit is not None and limit > 0 else math.inf

    def _judge(self, validation: float) -> None:
        """Keep this epoch's weights if they are the best, and decide whether to slow down or stop."""
        progress, epoch = self.progress, len(self.curve)
        if 1 < epoch <= self.least_epochs:
            progress.best = math.inf
        progress.stale = 0 if validation < progress.best - self.tolerance else progress.stale + 1
        if validation < progress.best or self.patience is None:
            progress.best = validation
            progress.kept = epoch
            self.best.load_state_dict(self.average.state_dict())
        progress.done = epoch == self._epochs
        if self.patience is not None:
            if progress.stale and progress.stale % 2 == 0:
                progress.slowed += 1
            progress.done |= progress.stale >= self.patience or progress.slowed > _MOST_SLOWDOWNS

    def _resume(self, checkpoint: Checkpoint) -> None:
        description, tensors = checkpoint
        self.progress = Progress(**description["record"])
        self.curve = description["curve"]
        self.load_state_dict({name: tensor for name, tensor in tensors.items() if not name.startswith("optimizer.")})
        for number, optimizer in enumerate(self.trainer.optimizers):
            state: dict[int, dict[str, Tensor]] = {}
            for name, tensor in tensors.items():
                if name.startswith(f"optimizer.{number}."):
                    _, _, place, key = name.split(".")
                    state.setdefault(int(place), {})[key] = tensor
            optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
        for epoch in range(1, len(self.curve) + 1):  # a new logger starts its file anew
            self._log_epoch(epoch, self.progress.steps * epoch // len(self.curve))
        self.trainer.should_stop = self.progress.done

    def _average_gradients(self, parameters: list[Tensor]) -> None:
        if self.trainer.world_size == 1:
            return
        gradients = [torch.zeros_like(weight) if weight.grad is None else weight.grad for weight in parameters]
        flat = self.trainer.strategy.reduce(torch.cat([part.flatten() for part in gradients]), reduce_op="mean")
        means = flat.split([weight.numel() for weight in parameters])
        for parameter, gradient, mean in zip(parameters, gradients, means, strict=True):
            parameter.grad = gradient.copy_(mean.view_as(parameter))

    def _take_first_process_s_weights(self) -> None:
        """Copy the first process's weights to all. Unlike machines round differently, so theirs would drift apart."""
        for tensor in self.parameters() if self.trainer.world_size > 1 else ():
            torch.distributed.broadcast(tensor.detach(), 0)

    def _log_epoch(self, epoch: int, steps: int) -> None:
        training, validation = self.curve[epoch - 1]
        named = {f"{self.stage_name}/training": training, f"{self.stage_name}/validation": validation}
        for logger in self.loggers:
            logger.log_metrics({"epoch": epoch, **named}, steps)
            logger.save()

    def _restart(self, *stream: str | int) -> None:
        rank = self.global_rank
        stream = (*stream, rank) if rank else stream
        self.state = None
        self.generator = seeded(self.seed, *stream, device=self.device)

    def _require_finite(self, value: float) -> None:
        if not math.isfinite(value):
            raise InputError(
                f"The loss is not finite in epoch {len(self.curve) + 1} of the stage {self.stage_name!r}, so no "
                "model was saved. Lower `arrivals.learning_rate` or `model.learning_rate`, and check the log with "
                "`dgst inspect`."
            )
