"""Inputs of the queue layer, checked once and laid out for the kernels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dgst.errors import InputError
from dgst.queues.loops.fifo import first_fault
from dgst.utils.arrays import floats


def as_tensor(name: str, values: Any, device: torch.device | None = None) -> Tensor:
    if isinstance(values, Tensor):
        return values if values.is_floating_point() else values.double()
    return torch.from_numpy(floats(name, values)).to(device or "cpu")


def clock_times(values: Any, device: torch.device | None = None) -> Tensor:
    """Return arrivals as a tensor, and refuse a type that is too coarse for their size."""
    times, kind = as_tensor("arrivals", values, device), str(getattr(values, "dtype", ""))
    coarse = kind.lower().endswith(("float32", "float16")) and not times.is_meta
    if coarse and (times.isfinite() & (times.abs() > 1e8)).any():
        raise InputError(f"arrivals this large have lost their seconds in {kind}. Keep them in float64 from the start.")
    return times


def array(values: Tensor) -> np.ndarray:
    return values.detach().numpy()


@dataclass
class Batch:
    """The checked arrivals of a batch of runs, which gives other inputs the same shape and padding.

    Args:
        arrivals: Shape (..., customers), on the caller's device.
        lengths: The real customers of each run, shape (runs,).
        valid: Their mask, or None if there is no padding.
    """

    arrivals: Tensor
    lengths: np.ndarray
    valid: Tensor | None
    dtype: torch.dtype

    @classmethod
    def of(cls, arrivals: Any, services: Tensor, lengths: Any) -> "Batch":
        """Check the arrivals and lengths. The shape, (..., customers), is that of arrivals and services broadcast."""
        arrivals = clock_times(arrivals, services.device)
        if arrivals.device != services.device:
            raise InputError(f"arrivals are on {arrivals.device} and services on {services.device}. Use one device.")
        try:
            if not arrivals.ndim or (services.ndim and arrivals.shape[-1] != services.shape[-1]):
                raise RuntimeError
            shape = torch.broadcast_shapes(arrivals.shape, services.shape)
        except RuntimeError:
            raise InputError(
                f"arrivals and services must both have shape (..., customers); found {tuple(arrivals.shape)} and "
                f"{tuple(services.shape)}."
            ) from None
        counts, valid = np.full(shape[:-1].numel(), shape[-1]), None
        if lengths is not None:
            given = as_tensor("lengths", lengths).cpu()
            if given.shape != shape[:-1] or not ((given >= 0) & (given <= shape[-1]) & (given == given.round())).all():
                raise InputError(
                    f"lengths must have shape {tuple(shape[:-1])}, with whole numbers from 0 to {shape[-1]}."
                )
            counts = given.long().flatten().numpy()
            valid = torch.arange(shape[-1], device=arrivals.device) < given.to(arrivals.device)[..., None]
        batch = cls(arrivals.expand(shape), counts, valid, torch.promote_types(arrivals.dtype, services.dtype))
        batch.check("arrivals", batch.arrivals, ordered=True)
        batch.arrivals = batch.clean(batch.arrivals)
        return batch

    def each(self, name: str, values: Any, checked: bool = True) -> Tensor:
        """Broadcast ``values`` to one for each customer, with zeros for padding."""
        values = as_tensor(name, values, self.arrivals.device)
        try:
            values = values.expand(self.arrivals.shape)
        except RuntimeError:
            raise InputError(
                f"{name} must have shape {tuple(self.arrivals.shape)}; found {tuple(values.shape)}."
            ) from None
        if checked:
            self.check(name, values)
        return self.clean(values)

    def clean(self, values: Tensor) -> Tensor:
        return values if self.valid is None else torch.where(self.valid, values, 0)

    def flat(self, values: Tensor) -> Tensor:
        """Return ``values`` for the loops: shape (runs, all else), float64, contiguous and on the CPU."""
        size = values.shape[self.arrivals.ndim - 1 :].numel()
        return values.to("cpu", torch.float64).reshape(len(self.lengths), size).contiguous()

    def restore(self, values: Tensor, *extra: int) -> Tensor:
        """Undo ``flat``: return a loop's result in the caller's shape and type, and on its device."""
        dtype = self.dtype if values.is_floating_point() else None
        return values.view(*self.arrivals.shape, *extra).to(self.arrivals.device, dtype)

    def check(self, name: str, values: Tensor, ordered: bool = False) -> None:
        if values.is_meta or not values.numel():
            return
        flat = array(self.flat(values))
        per_customer = flat.shape[1] // self.arrivals.shape[-1]
        run, place = first_fault(flat, self.lengths * per_customer, ordered)
        if run >= 0:
            rule = "finite clock times, sorted within each run" if ordered else "finite and not negative"
            hint = " Mark padding with `lengths`." if not np.isfinite(flat[run, place]) else ""
            customer = place // per_customer
            raise InputError(
                f"{name} must be {rule}; found {flat[run, place]} for customer {customer} of run {run}.{hint}"
            )
