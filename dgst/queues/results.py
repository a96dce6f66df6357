"""The outcome at a station: a record for each customer, and statistics with intervals over the runs."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from dgst.errors import InputError
from dgst.queues.shifts import Shifts, server_time


@dataclass(frozen=True)
class Estimate:
    """A statistic in each of several independent runs, with a Student t interval for its mean."""

    runs: Tensor
    confidence: float = 0.95

    def __post_init__(self) -> None:
        if not isinstance(self.confidence, Real) or not 0 < self.confidence < 1:
            raise InputError(f"confidence must lie between 0 and 1, such as 0.95; found {self.confidence!r}.")

    @property
    def mean(self) -> Tensor:
        """The differentiable mean over the runs, without those in which the statistic is undefined."""
        return self.runs.nanmean()

    @property
    def margin(self) -> float:
        """Half the width of the confidence interval, which is NaN for a single run."""
        from scipy.special import stdtrit

        values = self.runs.detach()[~self.runs.isnan()]
        if len(values) < 2:
            return math.nan
        return float(stdtrit(len(values) - 1, (1 + self.confidence) / 2) * values.std().item() / len(values) ** 0.5)

    @property
    def low(self) -> float:
        return self.mean.item() - self.margin

    @property
    def high(self) -> float:
        return self.mean.item() + self.margin

    def __repr__(self) -> str:
        return f"{self.mean.item():.4g} ± {self.margin:.2g}"


def per_run(total: Tensor, count: Tensor) -> Tensor:
    """Return ``total / count``, NaN where ``count`` is 0, with a gradient that stays finite."""
    return torch.where(count > 0, total / torch.where(count > 0, count, 1), torch.nan)


def _largest(values: Tensor, counted: Tensor) -> Tensor:
    """Return the largest ``counted`` value of each run, or 0 if it has none."""
    masked = torch.where(counted, values, -torch.inf)
    return torch.where(counted.any(-1), nn.functional.pad(masked, (0, 1), value=-torch.inf).amax(-1), 0)


@dataclass(frozen=True)
class Run:
    """The outcome of every customer at a station, as tensors of shape (..., customers) with zeros for padding.

    Attributes:
        arrival: The clock time of arrival.
        wait: The time until service or abandonment; ``inf`` if no server ever comes.
        service: The time in service. A shared processor stretches it beyond the work, and an abandoner's is 0.
    """

    arrival: Tensor
    wait: Tensor
    service: Tensor
    _work: Tensor
    _servers: float | Tensor | Shifts
    _valid: Tensor | None = None
    _served: Tensor | None = None
    _blocked: Tensor | None = None
    _server: Tensor | None = None

    @property
    def start(self) -> Tensor:
        return self.arrival + self.wait

    @property
    def stay(self) -> Tensor:
        """The time in the system. Unlike ``departure - arrival``, it loses no digits to a large clock."""
        return self.wait + self.service

    @property
    def departure(self) -> Tensor:
        return self.arrival + self.stay

    @property
    def valid(self) -> Tensor:
        """Whether each entry is a real customer, and not padding."""
        return torch.ones_like(self.arrival, dtype=torch.bool) if self._valid is None else self._valid

    @property
    def served(self) -> Tensor:
        return self.valid if self._served is None else self._served

    @property
    def blocked(self) -> Tensor:
        """Whether each customer was turned away from a full waiting room, unserved and with a wait of 0."""
        return torch.zeros_like(self.arrival, dtype=torch.bool) if self._blocked is None else self._blocked

    @property
    def server(self) -> Tensor:
        """The member of a ``Crew`` who served each customer; -1 for nobody, and where servers are all alike."""
        return torch.full_like(self.arrival, -1, dtype=torch.long) if self._server is None else self._server

    def records(self) -> pd.DataFrame:
        """Return a table with one row for each customer of each run."""
        valid = self.valid.reshape(self.arrival.shape[:-1].numel(), self.arrival.shape[-1]).cpu().numpy()
        columns = dict(zip(("run", "customer"), np.nonzero(valid), strict=True))
        names = ["arrival", "wait", "start", "service", "departure", "served"]
        if self._blocked is not None:
            names.append("blocked")
        if self._server is not None:
            names.append("server")
        for name in names:
            columns[name] = getattr(self, name).detach().cpu().numpy().reshape(valid.shape)[valid]
        return pd.DataFrame(columns)

    def statistics(self, confidence: float = 0.95) -> dict[str, Estimate]:
        """Estimate means over customers, and over the time from a run's first arrival to its last departure.

        They are ``wait``, ``longest_wait``, ``stay``, ``delayed`` (the share who wait at all), ``unserved``,
        ``queue_length``, ``in_system``, ``throughput`` and ``utilisation``, which services that run past a shift can
        take above 1. With a waiting room there is also the share ``blocked``, who count with a wait of 0. Whoever is
        left with no server for ever counts only under ``unserved``.
        """
        left = self.valid & self.wait.isfinite()
        wait, stay, work = (torch.where(left, each, 0) for each in (self.wait, self.stay, self._work))
        count = left.sum(-1)
        first = -_largest(-self.arrival, left)
        length = _largest(self.arrival - first[..., None] + stay, left)
        values = {
            "wait": per_run(wait.sum(-1), count),
            "longest_wait": torch.where(count > 0, _largest(wait, left), torch.nan),
            "stay": per_run(stay.sum(-1), count),
            "delayed": per_run((wait > 0).sum(-1).to(wait.dtype), count),
            "unserved": per_run((self.valid & ~self.served).sum(-1).to(wait.dtype), self.valid.sum(-1)),
            "queue_length": per_run(wait.sum(-1), length),
            "in_system": per_run(stay.sum(-1), length),
            "throughput": per_run(self.served.sum(-1).to(wait.dtype), length),
        }
        if self._blocked is not None:
            values["blocked"] = per_run(self._blocked.sum(-1).to(wait.dtype), self.valid.sum(-1))
        if self._servers != math.inf:
            values["utilisation"] = per_run(work.sum(-1), server_time(self._servers, first, first + length))
        return {name: Estimate(each.flatten(), confidence) for name, each in values.items()}
