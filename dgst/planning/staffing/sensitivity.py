"""The elasticities of a station's outputs in its inputs, from one differentiable run."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dgst import queues
from dgst.errors import InputError
from dgst.queues.batch import Batch, as_tensor
from dgst.queues.stations import needs_of

INPUTS = ("arrival rate", "mean service time", "service variability", "patience")
OUTPUTS = ("mean wait", "time in system", "queue length", "utilisation")
COLUMNS = {"output": str, "input": str, "elasticity": float, "low": float, "high": float, "case": int}
_CASE_EDGES = (0.8, 1.25)  # the sizes of an elasticity at which one case gives way to the next
_STEP = 0.02  # of the finite differences


def sensitivity(
    arrivals: Any, services: Any, servers: int | queues.Shifts = 1, *, lengths: Any = None, patience: Any = None
) -> pd.DataFrame:
    """Return the elasticities of a FIFO station, with 95% intervals over its runs. Arguments are as in ``queues.fifo``.

    Each row has an ``output``, an ``input``, the ``elasticity`` with its ``low`` and ``high``, and its ``case``: 1
    below 0.8 in size, 3 above 1.25, and 2 between. Variability is the standard deviation at a fixed mean. With shifts
    the gradient misses small jumps, and the figures are rough. With ``patience`` it would miss most of the effect, so
    the same customers are run again with each input 2% higher and lower.
    """
    services = as_tensor("services", services).detach().double()
    batch = Batch.of(arrivals, services, lengths)
    if len(batch.lengths) < 2 or not batch.lengths.any():
        raise InputError(
            "Intervals need the shape (runs, customers), with 2 runs or more and some customers; "
            f"found {tuple(batch.arrivals.shape)}."
        )
    times = batch.flat(batch.arrivals).detach()
    services = batch.flat(batch.each("services", services))
    limits = needs_of(batch, patience).patience
    mean = services.sum() / batch.lengths.sum()

    def outputs(factors: Tensor) -> Tensor:
        rate, length, variability, endurance = factors
        # Faster arrivals are slower everything else on a compressed clock. That keeps each customer in the same shift.
        work = (services + (variability - 1) * (services - mean)).clamp(min=0) * length * rate
        limit = None if limits is None else limits.detach() * endurance * rate
        statistics = queues.fifo(times, work, servers, lengths=batch.lengths, patience=limit).statistics()
        wait, stay, queue, busy = (statistics[name].runs for name in ("wait", "stay", "queue_length", "utilisation"))
        return torch.stack([wait / rate[:, 0], stay / rate[:, 0], queue, busy])

    # Each run has its own copy of each factor, so one backward pass gives every run's derivatives.
    factors = services.new_ones(len(INPUTS), len(services), 1)
    factors[1] += 1e-9  # where events tie a derivative has two sides, and this picks that of longer services
    with torch.enable_grad():
        measured = outputs(factors.requires_grad_(limits is None))
        if limits is None:
            slopes = torch.stack(
                [torch.autograd.grad(by_run.nansum(), factors, retain_graph=True)[0][..., 0] for by_run in measured]
            )
        else:
            steps = _STEP * torch.eye(len(INPUTS), dtype=torch.float64, device="cpu")[..., None, None]
            slopes = torch.stack([outputs(factors + step) - outputs(factors - step) for step in steps], 1) / (2 * _STEP)
    inputs = INPUTS[:-1] if patience is None else INPUTS
    rows = []
    for output, values, derivatives in zip(OUTPUTS, measured, slopes, strict=True):
        known = ~values.isnan()
        values = values.detach()[known]
        for name, slope in zip(inputs, derivatives[:, known], strict=False):
            ratio = (slope.mean() / values.mean()).item() if values.mean() > 0 else 0.0
            margin = queues.Estimate((slope - ratio * values) / values.mean().clamp(min=1e-300)).margin
            case = 1 + int(np.searchsorted(_CASE_EDGES, abs(ratio)))
            rows.append((output, name, ratio, ratio - margin, ratio + margin, case))
    return pd.DataFrame(rows, columns=list(COLUMNS))
