"""A number of servers that changes over time."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dgst.errors import InputError, whole_number
from dgst.utils.arrays import floats

UNLIMITED = 2**53  # the most servers that the kernels count


class Shifts:
    """A number of servers that changes at given times.

    ``servers[k]`` are on duty from ``times[k]``. The first number also holds before, and the last for ever.

    When the number falls, services under way are finished, and none starts until fewer than the new number are busy.
    """

    def __init__(self, times: Any, servers: Any) -> None:
        self.times, self.servers = np.atleast_1d(floats("times", times), floats("servers", servers))
        if self.times.ndim != 1 or self.times.shape != self.servers.shape or not len(self.times):
            raise InputError(
                f"Shifts needs one number of servers for each time; found {self.servers.shape} for {self.times.shape}."
            )
        if not np.isfinite(self.times).all() or (np.diff(self.times) <= 0).any():
            raise InputError("The times of Shifts must be finite and increasing.")
        if not (np.isfinite(self.servers) & (self.servers >= 0) & (self.servers == self.servers.round())).all():
            raise InputError("The servers of Shifts must be whole numbers of at least 0.")
        self.servers = self.servers.clip(max=UNLIMITED)

    def __repr__(self) -> str:
        return f"Shifts({self.times.tolist()}, {self.servers.astype(int).tolist()})"


def check_servers(servers: int | Shifts) -> int | Shifts:
    return servers if isinstance(servers, Shifts) else min(whole_number("servers", servers, 1), UNLIMITED)


def server_time(servers: float | Tensor | Shifts, start: Tensor, end: Tensor) -> Tensor:
    """Integrate the number of servers on duty from ``start`` to ``end``."""
    if not isinstance(servers, Shifts):
        return servers * (end - start)
    edges = start.new_tensor(np.concatenate([[-np.inf], servers.times[1:], [np.inf]]))
    overlap = torch.minimum(edges[1:], end[..., None]) - torch.maximum(edges[:-1], start[..., None])
    return overlap.clamp(min=0) @ start.new_tensor(servers.servers)
