"""A trained model as an input of the queue layer."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor, nn

from dgst.api import Model, fitted_of, read_for, read_history
from dgst.errors import InputError, whole_number
from dgst.logs.log import Log
from dgst.logs.read import Source
from dgst.simulation.sampling import sample
from dgst.simulation.scenario import Scenario
from dgst.simulation.workload import require_workload
from dgst.utils.arrays import sizes


class Trained(nn.Module):
    """The work of ``dgst.Model.workload`` for the served customers of ``log``, as a source of service times.

    Its parameters are those of the model's service network and generator of noise, so optimising them changes the
    model. They stay on the CPU, where simulations run, and ``to`` moves only what it gives.

    Attributes:
        arrivals: The customers' clock times, shape (customers,).
    """

    arrivals: Tensor

    def __init__(self, model: Model, log: Log | Source, history: Log | Source | None = None) -> None:
        super().__init__()
        self._model = fitted_of(model)
        require_workload(self._model)
        if self._model.is_network:
            raise InputError(
                "This gives one service time for each customer, so it takes the model of one station. "
                "`model.workload(log=...)` gives the work of a network's visits."
            )
        self._log, self._history = read_for(self._model, log, new_customers=True), read_history(self._model, history)
        self._model.features.check(self._log)
        if len(list(self._log.sequences())) > 1:
            raise InputError("A queue holds one system, but the log has several groups. Select one with `where`.")
        self.service, self.noise = self._model.worker.service, self._model.worker.noise
        self.register_buffer("arrivals", torch.tensor(self._log.arrival, device="cpu"))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(fn, recurse=False)

    def forward(self, runs: int = 1, seed: int = 0) -> Tensor:
        """Draw service times of shape (runs, customers)."""
        scenario = Scenario.replay(self._model, self._log, self._history, include_abandoned=False)
        visits = sample(scenario, whole_number("runs", runs, 1), seed).whole()
        return visits.work[~visits.is_in_progress].view(-1, len(self._log)).to(self.arrivals.device)

    def sample(self, shape: Sequence[int], seed: int = 0) -> Tensor:
        shape = sizes(shape)
        if shape[-1:] != self.arrivals.shape:
            raise InputError(f"The shape must end in the log's {len(self.arrivals)} customers; found {shape}.")
        return self(math.prod(shape[:-1]), seed).reshape(shape)
