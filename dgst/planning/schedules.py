"""Scoring and searching schedules on one fixed set of futures, so that every comparison has common random numbers."""

from dataclasses import dataclass

import numpy as np

from dgst import queues
from dgst.errors import InputError
from dgst.queues.theory import erlang_servers

# A period gets no server if it expects fewer arrivals than this, and under this share of the typical customer's period.
_CLOSED, _QUIET = 0.2, 0.1


@dataclass
class Demand:
    """Customers on several paths, in padded arrays of shape (paths, customers).

    Those who arrive before ``edges[0]`` only warm the system up. Those who arrive in a closed period are turned away.
    """

    arrivals: np.ndarray
    services: np.ndarray
    patience: np.ndarray | None
    lengths: np.ndarray
    edges: np.ndarray
    within: float

    def __post_init__(self) -> None:
        valid = np.arange(self.arrivals.shape[1]) < self.lengths[:, None]
        self.period = np.searchsorted(self.edges, self.arrivals, "right") - 1
        self.counted = valid & (self.period >= 0) & (self.period < len(self.edges) - 1)
        self._cells = (np.arange(len(valid))[:, None] * (len(self.edges) - 1) + self.period)[self.counted]
        self.counts = self.totals(np.ones(valid.shape))
        self.expected = self.counts.mean(0)
        typical = self.expected @ self.expected / max(self.expected.sum(), 1e-9)
        self.is_open = (self.expected >= min(_CLOSED, _QUIET * typical)) & (self.expected > 0)
        self.mean_service = self.totals(self.services).sum(0) / np.maximum(self.counts.sum(0), 1)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sums by path and period."""
        shape = (len(self.arrivals), len(self.edges) - 1)
        return np.bincount(self._cells, values[self.counted], shape[0] * shape[1]).reshape(shape)

    def setting(self, servers: np.ndarray) -> tuple[np.ndarray, queues.Shifts, np.ndarray]:
        """The service times, the shifts, and who is turned away. Whoever waits at closing time is still served."""
        refused = servers[self.period.clip(0, len(servers) - 1)] == 0
        open_before = np.maximum.accumulate(np.where(servers > 0, np.arange(len(servers)), 0))
        return (
            np.where(refused, 0, self.services),
            queues.Shifts(self.edges[:-1], np.maximum(servers[open_before], 1)),
            refused,
        )

    def outcome(self, servers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each customer: whether the target was met, the wait, and whether it was served."""
        services, shifts, refused = self.setting(servers)
        run = queues.fifo(self.arrivals, services, shifts, lengths=self.lengths, patience=self.patience)
        served, wait = run.served.numpy() & ~refused, np.where(refused, 0, run.wait.numpy())
        return served & (wait <= self.within), wait, served

    def met(self, servers: np.ndarray) -> np.ndarray:
        """How many met the target in each period, on average."""
        return self.totals(self.outcome(servers)[0]).mean(0)

    def erlang(self, level: float) -> np.ndarray:
        periods = zip(self.is_open, self.expected, np.diff(self.edges), self.mean_service, strict=True)
        return np.array(
            [
                erlang_servers(count / length, max(mean, 1e-12), level, self.within) if is_open else 0
                for is_open, count, length, mean in periods
            ]
        )


def fewest_servers(demand: Demand, level: float, pools: np.ndarray | None, most: int | None) -> np.ndarray:
    """A schedule that meets ``level`` in every open period, and in which no period can spare a server.

    With ``pools``, which labels the periods, it is then thinned for as long as each pool as a whole meets ``level``.
    """
    is_open, needed = demand.is_open, level * demand.expected - 1e-9
    most = most or int(demand.lengths.max()) + 1
    if not is_open.any():
        raise InputError("Hardly anyone arrives within the horizon. Check `start`, `horizon` and `demand`.")
    servers, places = np.minimum(demand.erlang(level), most), np.arange(len(is_open))
    while ((short := is_open & (demand.met(servers) < needed)) & (servers < most)).any():
        servers = servers + (short & (servers < most))
    if short.any() and pools is not None:  # other periods may make up for those at the limit

        def behind(servers: np.ndarray) -> np.ndarray:
            return (np.bincount(pools, demand.met(servers) - needed) < 0)[pools] & np.isin(pools, pools[short])

        while (raised := behind(servers) & is_open & (servers < most)).any():
            servers = servers + raised
        if not (short := short & behind(servers)).any():
            return _thinned(demand, servers, level, pools)
    if short.any():
        place = int(short.argmax())
        load = demand.expected[place] * demand.mean_service[place] / np.diff(demand.edges)[place]
        raise InputError(
            f"The target cannot be met with max_servers={most}: {short.sum()} periods miss it, the first with "
            f"work for {load:.1f} servers. Raise `max_servers`, or lower `level`."
        )
    # Neighbours affect each other, so only every third period is tried at a time.
    trying = servers > 1
    while trying.any():
        for third in range(3):
            lowered = trying & (places % 3 == third)
            while lowered.any() and (short := is_open & (demand.met(servers - lowered) < needed)).any():
                # A shortfall is blamed on the last cut at or before it, or else on the one that follows.
                cuts = np.flatnonzero(lowered)
                blamed = cuts[np.maximum(np.searchsorted(cuts, places[short], "right") - 1, 0)]
                lowered[blamed] = trying[blamed] = False
            servers = servers - lowered
        trying &= servers > 1
    return servers if pools is None else _thinned(demand, servers, level, pools)


def _thinned(demand: Demand, servers: np.ndarray, level: float, pools: np.ndarray) -> np.ndarray:
    """Take servers away where each costs the fewest customers. No period falls below half of ``level``."""
    places, needed = np.arange(len(servers)), level * np.bincount(pools, demand.expected)
    for _ in range(12):
        met, cost = demand.met(servers), np.full(len(servers), np.inf)
        for third in range(3):
            lowered = (servers > 1) & (places % 3 == third)
            after = demand.met(servers - lowered)
            lost = np.convolve(met - after, np.ones(3))[1:-1]
            cost = np.where(lowered & (after >= level / 2 * demand.expected), lost, cost)
        slack, cuts = np.bincount(pools, met) - needed, np.zeros(len(servers), bool)
        for place in np.argsort(cost):
            if cost[place] <= slack[pools[place]] and not cuts[max(place - 1, 0) : place + 2].any():
                slack[pools[place]] -= cost[place]
                cuts[place] = True
        floor = np.minimum(needed, np.bincount(pools, met))
        while cuts.any() and (short := np.bincount(pools, demand.met(servers - cuts)) < floor - 1e-9).any():
            suspects = cuts & short[pools]
            cuts[np.argmax(np.where(suspects if suspects.any() else cuts, cost, -np.inf))] = False
        if not cuts.any():
            break
        servers = servers - cuts
    return servers
