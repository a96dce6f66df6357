"""The speed at which a shared processor serves each customer, by the number present."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dgst.errors import InputError
from dgst.queues.batch import Batch, as_tensor

Speed = Callable[[Tensor], Any] | Any  # a function of the number present, or a table that starts at one present


def checked_speeds(values: Any) -> Tensor:
    """Check a table of speeds, and return it in float64 on the CPU."""
    speeds = as_tensor("speed", values).to("cpu", torch.float64)
    if speeds.ndim != 1 or not len(speeds):
        raise InputError(
            f"speed must list the speeds with 1, 2, ... present, such as [1, 0.8]; found shape {tuple(speeds.shape)}."
        )
    faults = (~(speeds.isfinite() & (speeds > 0))).nonzero()
    if len(faults):
        place = int(faults[0])
        raise InputError(
            f"speed must be positive and finite; found {speeds[place].item()} with {place + 1} present. "
            "Clamp it to such a range."
        )
    return speeds


def total_rates(speed: Speed, batch: Batch) -> Tensor:
    """Return the work done per unit of time with 1, 2, ... present, at least up to all the customers of a run."""
    most = max(batch.arrivals.shape[-1], 1)
    if callable(speed):
        counts = torch.arange(1, most + 1, dtype=batch.dtype, device=batch.arrivals.device)
        speed = as_tensor("speed", speed(counts))
        if speed.shape != counts.shape:
            raise InputError(
                f"speed must return one speed for each count, shape {tuple(counts.shape)}; found {tuple(speed.shape)}."
            )
    speeds = checked_speeds(speed)
    rates = speeds * torch.arange(1, len(speeds) + 1, device="cpu")
    beyond = rates[-1].expand(max(most - len(rates), 0))
    return torch.cat([rates, beyond])
