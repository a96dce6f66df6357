"""The loss through the simulator: generated service times go into a queue, and what comes out meets the log."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from dgst.errors import InputError
from dgst.model.observations.observed import Observed
from dgst.model.observations.reading import Clues
from dgst.model.system.capacity import in_service
from dgst.nn.features.inputs import Inputs, gather
from dgst.nn.service import Service
from dgst.settings import ServiceSettings
from dgst.training.data import Sequences, validation_rows
from dgst.training.stage import Stage

if TYPE_CHECKING:
    from dgst.training.recipe import Recipe

_DRAWS = 6  # an even number
_ROWS, _ROWS_BESIDE = 2048, 512  # of a step: alone, and beside another loss
_VALIDATION_ROWS = 40_000
_STEPS, _ROWS_FOR_A_STEP = (40, 100), 200  # of an epoch: the fewest and the most, and what sets them between


class QueueLoss:
    """A loss for how far a network's service times, sent through the queue, are from what was observed.

    ``loss(network, generator)`` is a scalar on some random stretches of the training rows, to return from a stage's
    ``extra_loss``. The queue layer runs on the CPU, so on a GPU each step waits for it.

    Args:
        recipe: Its point process must be trained already.
        servers: For a log with waits, a number or a roster. By default the recipe's, or the most ever busy at once.
        observed: In place of that, a table or file of head counts or exit times, as ``dgst.fit`` takes it.
    """

    def __init__(self, recipe: "Recipe", servers: Any = None, observed: Any = None) -> None:
        log = recipe.log
        self.observed: Observed
        if recipe.observed is not None and servers is None and observed is None:
            self.observed = recipe.observed
        else:
            if servers is None and observed is None:
                servers = int(in_service(log)[1].max())
            self.observed = Clues(servers, observed).about(log)
        self.observed.require_windows()
        self.features, self.tensors = recipe.features, recipe.service_tensors()
        # A window validates if its middle does, and trains if none of it does.
        firsts, length = self.observed.firsts, self.observed.length
        is_held = validation_rows(len(log))[self.observed.order]
        held_before = np.append(0, np.cumsum(is_held))
        self.training = firsts[held_before[firsts + length] == held_before[firsts]]
        if len(self.training) < length:  # where stays are long, every window reaches some held-out rows
            self.training = firsts[~is_held[firsts + length // 2]]
        self.validation = firsts[is_held[firsts + length // 2]]
        if not len(self.training) or not len(self.validation):
            raise InputError("The log is too short to learn through the queue and to hold some of it out.")

    def __call__(self, network: Service, generator: torch.Generator) -> Tensor:
        count = max(_ROWS_BESIDE // self.observed.length, 1)
        picks = torch.randint(len(self.training), (count,), generator=generator, device=generator.device)
        return self.of_windows(network, self.training[picks.cpu().numpy()], generator).mean()

    def of_windows(self, network: Service, firsts: np.ndarray, generator: torch.Generator) -> Tensor:
        """Return the loss of each of the windows that begin at ``firsts``."""
        device = generator.device
        rows = torch.from_numpy(self.observed.rows(firsts).T.copy())
        inputs = {name: tensor.to(device) for name, tensor in gather(self.tensors, rows).items()}
        drawn, _ = network.served(inputs, network.context(inputs), _DRAWS, generator, None)
        services = self.features.differentiable_durations(drawn).cpu()
        return self.observed.loss(firsts, services.permute(2, 1, 0)).float().to(device)

    def data(self, seed: int = 0) -> Sequences:
        """Return the batches for ``QueueStage``. They hold ``first``, the row at which each window begins."""
        length = self.observed.length
        validation = self.validation[:: max(len(self.validation) * length // _VALIDATION_ROWS, 1)]
        firsts = np.append(self.training, validation)
        log = self.observed.log
        windows = replace(log, rows=log.rows[["arrival"]].iloc[firsts])
        is_held = np.arange(len(firsts)) >= len(self.training)
        tensors = {"first": torch.from_numpy(firsts)}
        data = Sequences(windows, tensors, ~is_held, is_held, window=1, batch_size=max(_ROWS // length, 2), seed=seed)
        data.steps = int(np.clip(len(log) // _ROWS_FOR_A_STEP, *_STEPS))
        data.rows = len(log)
        data.validation_lanes = 4 * data.lanes
        return data


class QueueStage(Stage):
    """A stage that trains a service network on a ``QueueLoss`` alone, with batches from its ``data``."""

    stage_name = "through the queue"
    measure = "queue loss"
    tolerance = 2e-5
    least_epochs = 12  # the loss is noisy, so an early epoch may validate best by chance

    def __init__(self, network: Service, loss: QueueLoss, settings: ServiceSettings, **options: Any) -> None:
        super().__init__(network, settings, **options)
        self.queue_loss = loss

    def loss(self, network: Service, batch: Inputs) -> Tensor:
        return self.queue_loss.of_windows(network, batch["first"][0].cpu().numpy(), self.generator)[None]
