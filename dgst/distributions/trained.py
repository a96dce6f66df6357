"""A trained model as an input of the queue layer."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from dgst.errors import InputError, whole_number
from dgst.features.inputs import gather
from dgst.logs.log import Log
from dgst.logs.read import Source
from dgst.model import Model, fitted_of, read_for, read_history
from dgst.utils.arrays import sizes
from dgst.utils.seeds import seeded


class Trained(nn.Module):
    """The model's service times for the customers of ``log``, with gradients that reach its networks.

    Its parameters are those of the model itself, so optimising them changes the model. A likelihood model's draws
    carry no gradient to its mixture weights.

    Attributes:
        arrivals: The customers' clock times, shape (customers,).
    """

    arrivals: Tensor

    def __init__(self, model: Model, log: Log | Source, history: Log | Source | None = None) -> None:
        super().__init__()
        fitted = fitted_of(model)
        customers = read_for(fitted, log)
        prepared = fitted.prepare(customers, read_history(fitted, history))
        if fitted.features.never:
            raise InputError("In this model some customers are never served, and no queue could get past them.")
        if len(list(customers.sequences())) > 1:
            raise InputError("A queue holds one system, but the log has several groups. Select one with `where`.")
        self.service, self._features = fitted.service, fitted.features
        self._inputs = gather(prepared.inputs, torch.from_numpy(prepared.rows)[:, None])
        self.register_buffer("arrivals", torch.tensor(customers.arrival, device="cpu"))

    def forward(self, runs: int = 1, seed: int = 0) -> Tensor:
        """Service times of shape (runs, customers)."""
        generator = seeded(whole_number("seed", seed), device=self.arrivals.device)
        inputs = {name: each.to(self.arrivals.device) for name, each in self._inputs.items()}
        values, _ = self.service.sample(inputs, whole_number("runs", runs, 1), generator)
        return self._features.differentiable_durations(values[:, 0].T)

    def sample(self, shape: Sequence[int], seed: int = 0) -> Tensor:
        shape = sizes(shape)
        if shape[-1:] != self.arrivals.shape:
            raise InputError(f"The shape must end in the log's {len(self.arrivals)} customers; found {shape}.")
        return self(math.prod(shape[:-1]), seed).reshape(shape)
