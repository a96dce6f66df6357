"""Waits at a known number of servers. A wait ends when an earlier service does."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dgst.errors import InputError
from dgst.logs.customers import Customers
from dgst.model.observations.observed import Observed
from dgst.model.observations.records import Observations
from dgst.model.system.roster import Roster
from dgst.queues import fifo
from dgst.utils.crps import crps

_MOST_SERVERS = 1000
_FEWEST_WAITS = 20
_SHORTEST_RUN = 24  # customers who run freely in a window; with many servers, six for each
_OFF_DUTY = 0.02  # the share of services that may begin with nobody on duty, as at the end of a shift
_TOO_FEW = 2.0  # the factor between the real and the simulated share who wait, that makes a misfit an error


class Waits(Observed):
    """Observed waits, with a loss that compares them to those that given service times imply.

    Customers are taken in the order in which their services began, so any order of service will do.

    A window's first customers begin when they really did, and leave the servers busy. The others run freely. The
    *steps* in their start times over 1, c and 3c customers are scored by CRPS, since levels mostly carry old noise.

    Args:
        servers: A number, or a table or file with ``start`` and ``servers``.
    """

    kind, quantity = "waits", "wait"

    def __init__(self, log: Customers, servers: Any) -> None:
        observations = Observations.waits_of(log)
        if observations.informative < _FEWEST_WAITS:
            raise InputError(
                f"Learning through the queue needs a log in which customers wait, at least {_FEWEST_WAITS} of them. "
                "Name its `start` or `wait`."
            )
        self.log = log
        assert observations.rows is not None
        self.order, self.real, self.group = observations.rows, observations.values, observations.runs
        self.times, self.start = log.arrival[self.order], log.start[self.order]
        # The k-th service can begin once k customers have come, whichever of them it is for. Its own customer's
        # arrival would give away how long the services before it took, since a long one lets an urgent case go ahead.
        self.ready = self.times[np.lexsort((self.times, self.group))]
        self.roster = Roster.given(servers, log.clock).between(log.arrival[0], self.start.max() + np.ptp(self.start))
        self.on_duty = self.roster.at(self.start).astype(int)
        self.team = int(max(np.median(self.on_duty), 1))
        if self.on_duty.max() > _MOST_SERVERS:
            raise InputError(f"Learning through the queue takes at most {_MOST_SERVERS:,} servers.")

        self.earlier = 3 * int(self.on_duty.max())
        self.length = self.earlier + max(_SHORTEST_RUN, 6 * self.team)
        firsts = np.arange(max(len(self.order) - self.length + 1, 0))
        self.firsts = firsts[self.group[firsts] == self.group[firsts + self.length - 1]]
        self.usual = self._exponential_mean()

    def require_windows(self) -> None:
        if len(self.firsts) < self.length:
            raise InputError(
                f"With these servers, learning from waits needs over {2 * self.length:,} customers in a row."
            )

    def _exponential_mean(self) -> float:
        """Estimate the mean service time: while anyone waits all are busy, and each wait's end is one service."""
        is_next = np.diff(self.group, prepend=-1) == 0
        busy_since = np.where(is_next, np.maximum(np.roll(self.start, 1), self.ready), self.start)
        worked = self.roster.server_time_until(self.start) - self.roster.server_time_until(busy_since)
        return float(max(worked.sum() / (self.real > 0).sum(), self.log.arrival_tick / 4))

    def check(self) -> None:
        """Refuse waits that these servers cannot explain."""
        if (is_off_duty := self.on_duty == 0).mean() > _OFF_DUTY:
            self._refuse(is_off_duty, "begin their service when `servers` has nobody on duty")
        place = np.arange(len(self.order)) - np.searchsorted(self.group, self.group)
        # A log may begin in the middle of a queue, so these rows alone prove nothing.
        is_early = (self.real > 0) & (place < self.on_duty) & (self.real[np.arange(len(place)) - place] == 0)
        if is_early.any():
            services = np.random.default_rng(0).exponential(self.usual, (1, len(self.log)))
            if _TOO_FEW * np.mean(self.run(services) > 0) < np.mean(self.real > 0):
                self._refuse(is_early, "wait though fewer have come than there are `servers`")

    def _refuse(self, is_wrong: np.ndarray, reason: str) -> None:
        wrong = self.order[is_wrong]
        rows = ", ".join(map(self.log.place, wrong[:3]))
        raise InputError(
            f"The given servers cannot explain these waits: {len(wrong):,} customers {reason}, such as {rows}. Check "
            "`servers`, and that its times are on the log's clock."
        )

    def loss(self, firsts: np.ndarray, services: Tensor) -> Tensor:
        places = firsts[:, None] + np.arange(self.length)
        earlier = self.earlier
        start, arrival = torch.from_numpy(self.start[places]), torch.from_numpy(self.ready[places])
        now = start[:, earlier, None]

        # When the first free customer begins, the other servers have those who finish last. Each enters the queue as a
        # stand-in with the work that is left.
        most = earlier // 3
        left = (start[:, :earlier] + services[..., :earlier] - now).clamp(min=0).topk(most - 1).values
        left = left * torch.from_numpy(np.arange(most - 1) < self.on_duty[places[:, earlier], None] - 1)
        joining = torch.cat([now.expand(-1, most - 1), torch.maximum(arrival[:, earlier:], now)], -1)
        run = fifo(joining, torch.cat([left.flip(-1), services[..., earlier:]], -1), self.roster.shifts())
        # Who was still busy is only a guess, so the first round of starts does not count.
        misses = ((joining + run.wait)[..., most - 1 :] - start[:, earlier:])[..., self.team - 1 :]

        total = misses.new_zeros(len(firsts))
        spans = {1, self.team, 3 * self.team}
        for span in spans:
            steps = (misses[..., span:] - misses[..., :-span]).flatten(1).T.sort().values
            scores = crps(steps, steps.new_zeros(len(steps))).view(len(firsts), -1).mean(1)
            total = total + scores / (self.usual / self.team * span**0.5)
        return total / len(spans)

    def run(self, services: np.ndarray) -> np.ndarray:
        waits = np.empty((len(services), len(self.order)))
        for places in np.split(np.arange(len(self.order)), np.flatnonzero(np.diff(self.group)) + 1):
            # The first customer's real wait stands for whoever was there before.
            joining = np.maximum(self.ready[places], self.start[places[0]])
            run = fifo(joining, services[:, self.order[places]], self.roster.shifts())
            waits[:, places] = np.maximum(joining + run.wait.numpy() - self.times[places], 0)
        return waits

    def limits(self) -> str:
        return (
            f"Only those who wait tell anything, here {np.mean(self.real > 0):.0%}, so nothing is known of hours with "
            "no queue. A wait cannot tell a service from a pause after it, nor which of several servers came free, so "
            "the mean is far surer than the shortest and the longest durations. All rest on the given servers."
        )
