"""What every training stage does: average the weights, validate, keep the best, slow down and stop."""

import copy
import math
import re
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from dgst.errors import InputError
from dgst.models.build import Settings
from dgst.models.inputs import Inputs
from dgst.models.rpp import State
from dgst.models.seeds import seeded
from dgst.training.checkpoints import Checkpoint
from dgst.training.muon import Muon


def weighted_mean(values: Tensor, weight: Tensor) -> Tensor:
    return (torch.where(weight > 0, values, 0) * weight).sum() / weight.sum().clamp(min=1e-6)


class Stage(pl.LightningModule):
    """Trains ``network`` on the per-row ``loss`` of a subclass. Afterwards ``best`` holds the weights to keep.

    Args:
        name: What users see beside the progress bar.
        settings: With ``learning_rate``, ``weight_decay`` and ``averaging``, the decay of the weights' moving average.
        patience: Stop after this many epochs without a gain. None runs every epoch and keeps the last weights.
    """

    measure = "loss"
    tolerance = 2e-4
    least_epochs = 1  # no earlier epoch's weights are kept

    def __init__(self, name: str, network: nn.Module, settings: Settings, seed: int, patience: int | None) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.stage_name, self.settings, self.seed, self.patience = name, settings, seed, patience
        self.network: Any = network.train()
        self.average: Any = copy.deepcopy(network).requires_grad_(False)
        self.best: Any = copy.deepcopy(self.average)
        self.record: dict[str, Any] = {"best": math.inf, "kept": 0, "stale": 0, "slowed": 0, "steps": 0, "done": False}
        self.curve: list[list[float]] = []
        self.state: State | None = None
        # The runner sets these.
        self.rows, self.epochs = 1, 1
        self.resumed: Checkpoint | None = None

    def loss(self, network: Any, batch: Inputs) -> Tensor:
        """Shape (window, lanes). It is minimised in training and decides what is kept."""
        raise NotImplementedError

    def configure_optimizers(self) -> Any:
        rate, decay = self.settings["learning_rate"], self.settings["weight_decay"]
        muon_rate = self.settings.get("muon_learning_rate")
        hidden = {layer.weight: None for layer in self.network.context.layers[::2]} if muon_rate else {}
        others = [each for each in self.network.parameters() if each not in hidden]
        adam = torch.optim.AdamW(others, rate, weight_decay=decay, fused=True)
        return (
            [adam, Muon(list(hidden), muon_rate, self.settings["muon_weight_decay"])] if muon_rate and hidden else adam
        )

    def carried(self, batch: Inputs) -> State | None:
        """The state that the last batch left, forgotten in lanes that start anew."""
        if self.state is None:
            return None
        keep = (~batch["fresh"]).repeat_interleave(self.state[0].shape[1] // len(batch["fresh"]))[:, None]
        return self.state[0].detach() * keep, self.state[1].detach() * keep

    def descend(self, optimizers: list[torch.optim.Optimizer], loss: Tensor) -> None:
        parameters = [each for optimizer in optimizers for each in optimizer.param_groups[0]["params"]]
        for parameter in parameters:
            parameter.grad = None
        loss.backward(inputs=parameters)
        if (world := self.trainer.world_size) > 1:
            for parameter in parameters:
                parameter.grad = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
            # The loss goes along, so that all processes stop together if it is not finite in one.
            flat = torch.cat([loss.detach().view(1), *(each.grad.flatten() for each in parameters)]) / world
            torch.distributed.all_reduce(flat)
            loss, *gradients = flat.split([1, *(each.numel() for each in parameters)])
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.grad.copy_(gradient.view_as(parameter))
        size = nn.utils.clip_grad_norm_(parameters, 2.0, foreach=True)
        self._require_finite((loss.detach() + size).item())
        for optimizer in optimizers:
            optimizer.step()

    def on_train_epoch_start(self) -> None:
        self._restart("training", len(self.curve))
        torch.manual_seed(self.generator.initial_seed() + 1)  # dropout
        self.training_sum = torch.zeros((), device=self.device)
        if self.patience is None:
            self._scale_rates(1 - len(self.curve) / self.epochs)
        else:
            self._scale_rates(0.4 ** self.record["slowed"])

    def transfer_batch_to_device(self, batch: Inputs, device: torch.device, dataloader_idx: int) -> Inputs:
        return batch if device.type == "cpu" else {name: each.to(device) for name, each in batch.items()}

    def training_step(self, batch: Inputs, index: int) -> None:
        self.training_sum += self.improve(batch).detach()
        self.record["steps"] += 1
        steps = self.record["steps"]
        pace = 1 - min(self.settings["averaging"], steps / (steps + 9))
        with torch.no_grad():
            torch._foreach_lerp_(self._averaged, self._trained, pace)

    def improve(self, batch: Inputs) -> Tensor:
        loss = weighted_mean(self.loss(self.network, batch), batch["weight"])
        self.descend(self.trainer.optimizers, loss + self.prior())
        return loss

    def prior(self) -> Tensor | float:
        """A group lasso that switches off the inputs that a small log cannot tell from noise."""
        strength = self.settings.get("sparsity")
        return strength / self.rows * self.network.context.input_sizes() if strength else 0.0

    def on_validation_epoch_start(self) -> None:
        # The same noise in every epoch, so that a difference in the score is one in the weights.
        self._restart("validation")
        self.validation_sums = torch.zeros(2, device=self.device)

    def validation_step(self, batch: Inputs, index: int) -> None:
        weight = batch["weight"]
        self.validation_sums[0] += weighted_mean(self.loss(self.average, batch), weight) * weight.sum()
        self.validation_sums[1] += weight.sum()

    def on_validation_epoch_end(self) -> None:
        total, count = self.trainer.strategy.reduce(self.validation_sums, reduce_op="sum")
        score = (total / count).item()
        self._require_finite(score)
        training = self.training_sum.item() / self.trainer.num_training_batches
        self.curve.append([training, score])
        for logger in self.loggers:
            names = (f"{self.stage_name}/training", f"{self.stage_name}/validation")
            logger.log_metrics({"epoch": len(self.curve), names[0]: training, names[1]: score}, self.record["steps"])
        record = self.record
        if 1 < len(self.curve) <= self.least_epochs:
            record["best"] = math.inf
        record["stale"] = 0 if score < record["best"] - self.tolerance else record["stale"] + 1
        if score < record["best"] or self.patience is None:
            record.update(best=score, kept=len(self.curve))
            self.best.load_state_dict(self.average.state_dict())
        if self.patience is not None and record["stale"] and record["stale"] % 2 == 0:
            record["slowed"] += 1
        stale = self.patience is not None and (record["stale"] >= self.patience or record["slowed"] > 3)
        record["done"] = stale or len(self.curve) == self.epochs
        self.trainer.should_stop |= record["done"]

    def checkpoint(self) -> Checkpoint:
        """Enough to go on exactly as if never stopped, since all random numbers follow from the seed and the epoch."""
        tensors = dict(self.state_dict())
        for number, optimizer in enumerate(self.trainer.optimizers):
            for place, state in optimizer.state_dict()["state"].items():
                tensors |= {f"optimizer.{number}.{place}.{key}": value for key, value in state.items()}
        return {"record": self.record, "curve": self.curve}, tensors

    def on_fit_start(self) -> None:
        self._averaged, self._trained = list(self.average.parameters()), list(self.network.parameters())
        if (resumed := self.trainer.strategy.broadcast(self.resumed)) is None:
            return
        description, tensors = resumed
        self.record, self.curve = description["record"], description["curve"]
        self.load_state_dict({name: each for name, each in tensors.items() if not name.startswith("optimizer.")})
        for number, optimizer in enumerate(self.trainer.optimizers):
            state: dict[int, dict[str, Tensor]] = {}
            for name in filter(re.compile(rf"optimizer\.{number}\.").match, tensors):
                _, _, place, key = name.split(".")
                state.setdefault(int(place), {})[key] = tensors[name]
            optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
        self.trainer.should_stop = self.record["done"]

    def on_train_end(self) -> None:
        if self.trainer.world_size > 1:
            every = torch.as_tensor(self.all_gather(nn.utils.parameters_to_vector(self._trained).detach()))
            if not (every == every[0]).all():
                raise RuntimeError(f"The processes ended the stage {self.stage_name!r} with different weights.")

    def summary(self) -> dict[str, Any]:
        """The training curve, as a model keeps it. ``kept`` is the epoch whose weights were kept, or 0 for none."""
        return {"stage": self.stage_name, "measure": self.measure, "curve": self.curve, "kept": self.record["kept"]}

    def _restart(self, *stream: str | int) -> None:
        self.state, self.generator = (
            None,
            seeded(self.seed, *stream, *[self.global_rank] * (self.global_rank > 0), device=self.device),
        )

    def _scale_rates(self, factor: float) -> None:
        for optimizer in self.trainer.optimizers:
            optimizer.param_groups[0]["lr"] = factor * optimizer.defaults["lr"]

    def _require_finite(self, value: float) -> None:
        if not math.isfinite(value):
            raise InputError(
                f"The loss is not finite in epoch {len(self.curve) + 1} of the stage {self.stage_name!r}, so no "
                "model was saved. Lower `arrivals.learning_rate` or `model.learning_rate`, and check the log with "
                "`dgst inspect`."
            )
