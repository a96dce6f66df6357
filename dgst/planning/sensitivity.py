"""By how many percent each output of a station changes per percent of each input, from one differentiable run."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from dgst import queues
from dgst.errors import InputError
from dgst.queues.batch import Batch, as_tensor

INPUTS = ("arrival rate", "mean service time", "service variability", "patience")
OUTPUTS = ("mean wait", "time in system", "queue length", "utilisation")
CASES = {1: "less than the input", 2: "about as much", 3: "much more"}


def sensitivity(
    arrivals: Any, services: Any, servers: int | queues.Shifts = 1, *, lengths: Any = None, patience: Any = None
) -> pd.DataFrame:
    """Elasticities of a FIFO station, with 95% intervals over its runs. The arguments are those of ``queues.fifo``.

    Each row has an ``output``, an ``input``, the ``elasticity`` with its ``low`` and ``high``, and its ``case``: 1
    below 0.8 in size, 3 above 1.25, and 2 between. Variability is the standard deviation at a fixed mean. With shifts
    or abandonment the gradient misses jumps, and the figures are rough.
    """
    batch = Batch.of(arrivals, services := as_tensor("services", services).detach().double(), lengths)
    if batch.arrivals.ndim != 2 or len(batch.arrivals) < 2:
        raise InputError(
            f"Intervals need the shape (runs, customers) with 2 runs or more; found {tuple(batch.arrivals.shape)}."
        )
    services = batch.each("services", services)
    mean = services.sum() / max(batch.lengths.sum(), 1)
    with torch.enable_grad():
        # Each run has its own copy of each factor, so one backward pass gives every run's derivatives.
        factors = services.new_ones(len(INPUTS), len(services), 1, requires_grad=True)
        rate, length, variability, endurance = factors
        # Faster arrivals are slower everything else on a compressed clock. That keeps each customer in the same shift.
        work = (services + (variability - 1) * (services - mean)) * length * rate
        limits = (
            None
            if patience is None
            else batch.each("patience", patience, checked=False).clamp(max=1e100) * endurance * rate
        )
        found = queues.fifo(batch.arrivals.detach(), work, servers, lengths=lengths, patience=limits).statistics()
        outputs = [
            found["wait"].runs / rate[:, 0],
            found["stay"].runs / rate[:, 0],
            found["queue_length"].runs,
            found["utilisation"].runs,
        ]
        slopes = [torch.autograd.grad(each.nansum(), factors, retain_graph=True)[0][..., 0] for each in outputs]
    rows = []
    for output, values, derivatives in zip(OUTPUTS, outputs, slopes, strict=True):
        known = ~values.isnan()
        values = values.detach()[known]
        for name, slope in zip(INPUTS[: 3 + (patience is not None)], derivatives[:, known], strict=False):
            ratio = (slope.mean() / values.mean()).item() if values.mean() > 0 else 0.0
            margin = queues.Estimate((slope - ratio * values) / values.mean().clamp(min=1e-300)).margin
            case = 1 + int(np.searchsorted([0.8, 1.25], abs(ratio)))
            rows.append((output, name, ratio, ratio - margin, ratio + margin, case))
    return pd.DataFrame(rows, columns=["output", "input", "elasticity", "low", "high", "case"])
