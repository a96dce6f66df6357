"""The losses of calibration: how far a simulation, with arrivals of its own, is from the observations.

Each kind simulates with common random numbers, so its loss is a deterministic function of the inputs' parameters.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from dgst import queues
from dgst.distributions.arrivals import TimeVaryingPoisson
from dgst.distributions.shapes import FoldedMixture, PiecewiseLinear, take
from dgst.errors import InputError
from dgst.model.observations.records import Observations
from dgst.queues.theory import erlang_mean

_SIMULATED = (60_000, 250_000)  # the least and most customers in one evaluation
# Waits are strongly correlated, so their histogram is noisier than that of the rises, and counts for less.
_LEVELS_WEIGHT = 0.3
_MEAN_WEIGHT = 0.05  # of the squared error in the log of the mean wait, beside that histogram
_GAP_KNOTS = 10  # of each histogram of the times between exits
_EXITS_PER_BLOCK = 3000  # enough to fill such a histogram


def draw(law: Distribution, shape: Sequence[int], seed: int) -> Tensor:
    """Draw by inverting evenly spread uniform numbers, so that the draws move smoothly with the parameters."""
    generator = torch.Generator().manual_seed(seed)
    count = int(np.prod(shape))
    levels = ((torch.randperm(count, generator=generator, device="cpu") + 0.5).double() / count).view(*shape)
    if isinstance(law, FoldedMixture):  # its inverse is too slow to take for every draw
        knots = torch.special.ndtr(torch.linspace(-4.5, 4.5, 300, dtype=torch.float64, device="cpu"))
        law = PiecewiseLinear(law.icdf(knots), knots)
    return law.icdf(levels).clamp(0, 1e100)


class Histogram:
    """Pearson's distance between smoothed histograms, with about equally many observed values around each knot.

    Squared differences of quantiles mostly feel the mean. This feels the shape as well.
    """

    def __init__(self, observed: Tensor, knots: int) -> None:
        levels = np.append(np.arange(knots) / knots, 1 - np.array([0.4, 0.12, 0.02]) / knots)
        positive = observed[observed > 0].numpy()
        quantiles = np.quantile(positive, levels[1:]) if len(positive) else [1.0]
        self.knots = torch.from_numpy(np.unique([0.0, *quantiles]))
        self.target = self.shares(observed)

    def shares(self, values: Tensor) -> Tensor:
        values = values.flatten().clamp(0, self.knots[-1].item())
        piece = torch.searchsorted(self.knots[1:-1], values.detach())
        upper = (values - take(self.knots, piece)) / take(self.knots.diff(), piece)
        sums = values.new_zeros(len(self.knots) - 1).index_add(0, piece, upper)
        counts = torch.bincount(piece, minlength=len(sums))
        return (torch.nn.functional.pad(counts - sums, (0, 1)) + torch.nn.functional.pad(sums, (1, 0))) / len(values)

    def __call__(self, values: Tensor) -> Tensor:
        return ((self.shares(values) - self.target) ** 2 / (self.target + 0.05 / len(self.knots))).sum()


class Observation:
    """One kind of data about a queue, with a way to simulate the same and to compare the two.

    Attributes:
        means: A first guess at each station's mean service time.
        noise: About what the loss of the true inputs would be.
        evidence: How many of the observations depend on a service time.
    """

    means: list[float]
    noise: float
    observed: Tensor | None = None
    evidence: float = np.inf

    @property
    def tolerance(self) -> float:
        """The difference in the loss that chance could make."""
        return 2 * self.noise

    def simulate(self, arrivals: TimeVaryingPoisson, services: list[Distribution], seed: int) -> Tensor:
        raise NotImplementedError

    def loss(self, simulated: Tensor) -> Tensor:
        raise NotImplementedError

    def describe(self, simulated: Tensor) -> str:
        """Say in words what was observed, beside what the fit gives."""
        raise NotImplementedError


def _copies(count: int, times: int) -> int:
    return max(round(np.clip(times * count, *_SIMULATED) / count), 1)


def _rises(waits: Tensor, lag: int) -> Tensor:
    return waits[:, lag:] - waits[:, :-lag]


class _AtOneStation(Observation):
    def __init__(self, servers: int, shape: tuple[int, int]) -> None:
        self.servers, self.shape = servers, shape

    def simulate(self, arrivals: TimeVaryingPoisson, services: list[Distribution], seed: int) -> Tensor:
        return queues.fifo(
            arrivals.sample(self.shape, seed), draw(services[0], self.shape, seed + 1), self.servers
        ).wait


class WaitLoss(_AtOneStation):
    """The observed wait of each customer. Its rises from one to the next show the service times most directly."""

    def __init__(self, observations: Observations, rate: float, servers: int, ordered: bool) -> None:
        waits = torch.from_numpy(observations.padded())
        valid = ~waits.isnan()
        self.ordered = ordered
        self.observed = waits[valid]
        if not observations.informative:
            raise InputError("Nobody waited, so the waits say nothing about the service times.")
        # Long runs forget their empty start, so more and shorter ones serve as well.
        most = _SIMULATED[1] if servers == 1 else 100_000  # several servers take more steps
        pattern = valid[:, :most]
        pattern = pattern[:: math.ceil(int(pattern.sum()) / most)]
        self.valid = pattern.repeat(_copies(int(pattern.sum()), 3 if servers == 1 else 1), 1)
        super().__init__(servers, (len(self.valid), self.valid.shape[1]))
        self.evidence = observations.informative
        knots = int(np.clip(self.evidence**0.33, 4, 40))
        # With c servers, a service time shows in the wait of someone about c places later.
        lags = sorted({1, math.ceil(servers / 2), min(servers, 2), servers})
        self.levels = Histogram(self.observed, knots)
        self.rises = {
            lag: Histogram(_rises(waits, lag)[valid[:, lag:]], knots) for lag in lags if self.valid[:, lag:].any()
        }
        histograms = [self.levels, *self.rises.values()]
        self.noise = sum(len(histogram.knots) for histogram in histograms) / min(
            len(self.observed), int(self.valid.sum())
        )
        delayed = (self.observed > 0).double().mean().item()
        utilisation = float(np.clip(delayed ** (1 / servers**0.5), 0.05, 0.95))  # at one server the two are equal
        self.means = [servers / rate * utilisation]

    def loss(self, simulated: Tensor) -> Tensor:
        padded = not self.valid.all()
        waits = simulated[self.valid] if padded else simulated
        assert self.observed is not None
        loss = self.levels(waits) + _MEAN_WEIGHT * ((waits.mean() + 1e-12).log() - self.observed.mean().log()) ** 2
        if not self.ordered:
            return loss
        return _LEVELS_WEIGHT * loss + sum(
            histogram(_rises(simulated, lag)[self.valid[:, lag:]] if padded else _rises(simulated, lag))
            for lag, histogram in self.rises.items()
        )

    def describe(self, simulated: Tensor) -> str:
        assert self.observed is not None
        return (
            f"The {len(self.observed):,} waits have a mean of {self.observed.mean():.4g}, "
            f"and the fit gives {simulated[self.valid].mean():.4g}."
        )


class Moments(_AtOneStation):
    """The mean, and perhaps the variance, of the waits of those who arrive by ``horizon``, or in the steady state."""

    def __init__(self, mean: float, variance: float | None, rate: float, servers: int, horizon: float | None) -> None:
        if horizon is not None and not 2 <= rate * horizon <= _SIMULATED[1]:
            raise InputError(
                f"`horizon` must hold from 2 to {_SIMULATED[1]:,} arrivals; found {rate * horizon:,.3g}. Give it in "
                "the unit of `arrival_rate`, or leave it out for the steady state."
            )
        customers = (
            max(10_000, 50 * servers) if horizon is None else int(rate * horizon + 5 * (rate * horizon) ** 0.5 + 5)
        )
        super().__init__(servers, (max(_SIMULATED[1] // customers, 4), customers))
        self.mean = mean
        self.variance = variance
        self.horizon = horizon
        self.noise = 1e-2
        self.means = [min(erlang_mean(servers, rate, mean), 0.99 * servers / rate)]

    def counted(self, arrivals: Tensor) -> Tensor:
        if self.horizon is None:
            return (torch.arange(self.shape[1], device="cpu") >= self.shape[1] // 5).expand(arrivals.shape)
        return arrivals <= self.horizon

    def simulate(self, arrivals: TimeVaryingPoisson, services: list[Distribution], seed: int) -> Tensor:
        return super().simulate(arrivals, services, seed)[self.counted(arrivals.sample(self.shape, seed))]

    def loss(self, simulated: Tensor) -> Tensor:
        loss = ((simulated.mean() + 1e-12) / self.mean).log() ** 2
        return loss if self.variance is None else loss + ((simulated.var() + 1e-12) / self.variance).log() ** 2

    def describe(self, simulated: Tensor) -> str:
        text = f"The mean wait is {self.mean:.4g}, and the fit gives {simulated.mean():.4g}."
        if self.variance is None:
            return text
        return f"{text} The variance is {self.variance:.4g}, and the fit gives {simulated.var():.4g}."


class Exits(Observation):
    """The observed times at which customers left a network that started empty at time 0."""

    def __init__(self, observations: Observations, network: queues.Network) -> None:
        exits = torch.from_numpy(observations.padded())
        counts = (~exits.isnan()).sum(1)
        # Runs are compared over the customers that nearly all of them have.
        self.count = int(counts.double().quantile(0.02, interpolation="lower"))
        if self.count < 10:
            raise InputError(f"Each run of exits needs at least 10 customers; some have {self.count}.")
        self.network = network
        self.exits = exits[counts >= self.count, : self.count]
        first = self.exits[:, 0].mean().item()
        span = (self.exits[:, -1] - self.exits[:, 0]).mean().item()
        if not first < 10 * span:
            raise InputError(
                f"exits must count from the moment each run began empty, but the first comes at {first:.4g} and the "
                f"others within {span:.4g} of it. Subtract each run's opening time."
            )
        self.evidence = self.exits.numel()
        self.observed = self.exits.diff().flatten()
        self.runs = len(self.exits) * _copies(self.exits.numel(), 3)
        # The gaps change in the course of a run, so each block of customers has its own histogram.
        blocks = int(np.clip(self.exits.numel() // _EXITS_PER_BLOCK, 1, min(8, self.count // 5)))
        self.blocks = torch.arange(self.count - 1, device="cpu").tensor_split(blocks)
        self.gaps = [Histogram(self.exits.diff()[:, block], _GAP_KNOTS) for block in self.blocks]
        # The marked exits are those whose times are compared. They lie closer together at the start.
        marks = np.append(np.geomspace(1, self.count, 12), np.linspace(1, self.count, 24))
        self.marks = torch.tensor(np.unique(marks.astype(int) - 1))
        self.steps = self._steps(self.exits)
        self.end = self.exits[:, -1].mean().item()
        self.noise = ((_GAP_KNOTS + 1) * len(self.blocks) + len(self.marks)) / self.exits.numel()
        mean_gaps = self.observed.view(len(self.exits), -1).mean(0)
        busiest = mean_gaps.unfold(0, max(self.count // 8, 1), 1).mean(1).min().item()
        busiest = max(busiest, 1e-3 * span / self.count)  # a coarse clock can tie a whole stretch
        self.means = [busiest * (node.servers if isinstance(node.servers, int) else 1) for node in network.stations]

    def _steps(self, exits: Tensor) -> Tensor:
        return exits[:, self.marks].diff(prepend=exits.new_zeros(len(exits), 1))

    def simulate(self, arrivals: TimeVaryingPoisson, services: list[Distribution], seed: int) -> Tensor:
        shape = (self.runs, self.count + self.count // 20 + 5)  # later customers can overtake
        routes = self.network.sample_routes(shape, seed)
        times = torch.zeros(routes.shape, dtype=torch.float64, device="cpu")
        for station, law in enumerate(services):
            here = routes == station
            times = times.masked_scatter(here, draw(law, (int(here.sum()),), seed + 1 + station))
        exits = self.network(arrivals.sample(shape, seed), times, routes).departure
        return (exits if (exits.diff() >= 0).all() else exits.sort(1).values)[:, : self.count]

    def loss(self, simulated: Tensor) -> Tensor:
        gaps = simulated.diff()
        shapes = sum(histogram(gaps[:, block]) for histogram, block in zip(self.gaps, self.blocks, strict=True))
        # The mean time between marked exits, each in units of its own spread, or of a Poisson one for a single run.
        spans = self.marks.diff(prepend=self.marks.new_tensor([-1]))
        spread = self.steps.var(0) if len(self.steps) >= 10 else (self.end / self.count) ** 2 * spans
        timing = ((self._steps(simulated).mean(0) - self.steps.mean(0)) ** 2 / (spread + 1e-12)).sum()
        return shapes / len(self.blocks) + timing / self.count

    def describe(self, simulated: Tensor) -> str:
        return (
            f"The first {self.count:,} exits of {len(self.exits):,} runs were compared. The last of them comes at "
            f"{self.end:.4g} on average, and the fit gives {simulated[:, -1].mean():.4g}."
        )
