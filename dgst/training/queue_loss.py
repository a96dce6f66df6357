"""A loss through the simulator: generated service times go into a FIFO queue, and its waits meet the real ones."""

import numpy as np
import torch
from torch import Tensor

from dgst.errors import InputError, whole_number
from dgst.features.features import Features
from dgst.features.inputs import Inputs, gather
from dgst.logs.customers import Customers
from dgst.nn.generator import Generator
from dgst.queues import fifo
from dgst.training.adversarial import capped_crps

_LENGTH, _WINDOWS, _DRAWS = 48, 8, 4  # in each step: customers in a stretch, stretches, and draws of each
_MAX_SERVERS = 1000


def check_queue_log(log: Customers) -> None:
    if "wait" not in log.rows or not (log.rows["wait"] > 0).any() or len(np.unique(log.group)) > 1:
        raise InputError(
            "model.queue_loss needs a log of one group in which customers wait. Name its `start` or `wait`."
        )


class QueueLoss:
    """The CRPS of log waits over stretches of consecutive customers, each begun with the servers as they really were.

    It is a proper score, so if the log is from a FIFO station the true service times still do best.
    """

    def __init__(
        self, log: Customers, features: Features, tensors: Inputs, usable: np.ndarray, servers: int | None
    ) -> None:
        if servers is None:
            starts, ends = np.sort(log.start[~log.is_open]), np.sort(log.departure[~log.is_open])
            servers = int(
                (np.arange(1, len(starts) + 1) - np.searchsorted(ends, starts + log.duration_tick, "right")).max()
            )
        self.servers = whole_number("model.servers", max(servers, 1) if servers == 0 else servers, 1)
        waits = log.rows["wait"].to_numpy()
        spoiled = np.append(0, np.cumsum(~usable | log.is_open | np.isnan(waits)))
        self.firsts = torch.from_numpy(np.flatnonzero(spoiled[_LENGTH:] == spoiled[:-_LENGTH]))
        if not len(self.firsts) or self.servers > _MAX_SERVERS:
            raise InputError(
                f"model.queue_loss needs {_LENGTH} finished customers in a row, and at most {_MAX_SERVERS} servers."
            )
        self.features = features
        self.tensors = tensors
        self.unit = float(np.exp(features.center))
        self.arrival, self.waits = torch.tensor(log.arrival), torch.tensor(waits)
        self.departure = np.minimum(log.departure, log.until)
        self.latest = np.maximum.accumulate(self.departure)

    def _backlog(self, first: int) -> np.ndarray:
        """How long each server is still busy with earlier customers when customer ``first`` arrives."""
        now = self.arrival[first].item()
        earlier = self.departure[min(int(np.searchsorted(self.latest, now)), first) : first] - now
        return np.sort(np.append(np.zeros(self.servers), earlier))[-self.servers :]

    def __call__(self, network: Generator, generator: torch.Generator) -> Tensor:
        """The queue layer runs on the CPU, so on a GPU each step waits for it."""
        device = generator.device
        picks = torch.randint(len(self.firsts), (_WINDOWS,), generator=generator, device=device).cpu()
        rows = self.firsts[picks, None] + torch.arange(_LENGTH, device="cpu")
        inputs = {name: each.to(device) for name, each in gather(self.tensors, rows.T).items()}
        drawn, _ = network.served(inputs, network.context(inputs), _DRAWS, generator, None)
        services = self.features.differentiable_durations(drawn).cpu()
        # The backlog enters as one stand-in customer for each server, at the head of the stretch.
        backlog = torch.from_numpy(np.array([self._backlog(first) for first in rows[:, 0].tolist()]))
        arrivals = torch.cat([0 * backlog, self.arrival[rows] - self.arrival[rows[:, :1]]], 1)
        services = torch.cat([backlog.expand(_DRAWS, -1, -1), services.permute(2, 1, 0)], 2)
        waits = fifo(arrivals, services, self.servers).wait[..., self.servers :].permute(1, 2, 0)
        target = (self.waits[rows] / self.unit).log1p()
        return capped_crps((waits / self.unit).log1p(), target, target, None).mean().float().to(device)
