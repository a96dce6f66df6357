"""What can be observed of a queue, and how far a simulation with given inputs is from it.

Each kind simulates with fixed random numbers, so its loss is a deterministic function of the inputs' parameters.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from dgst import queues
from dgst.distributions.arrivals import TimeVaryingPoisson
from dgst.distributions.shapes import FoldedMixture, PiecewiseLinear, take
from dgst.errors import InputError

_SIMULATED = (60_000, 250_000)  # the least and most customers in one evaluation


def draw(law: Distribution, shape: Sequence[int], seed: int) -> Tensor:
    """Draws by inversion of evenly spread uniform numbers, which move smoothly with the parameters."""
    generator, count = torch.Generator().manual_seed(seed), int(np.prod(shape))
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
        found = np.quantile(positive, levels[1:]) if len(positive) else [1.0]
        self.knots = torch.from_numpy(np.unique([0.0, *found]))
        self.target = self.shares(observed)
        self.noise = len(self.knots) / observed.numel()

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
    """
    Attributes:
        means: A first guess at each station's mean service time.
        noise: About what the loss of the true inputs would be.
    """

    means: list[float]
    noise: float
    observed: Tensor | None = None

    @property
    def tolerance(self) -> float:
        """A difference in the loss that chance could make."""
        return 2 * self.noise

    def simulate(self, arrivals: TimeVaryingPoisson, services: list[Distribution], seed: int) -> Tensor:
        raise NotImplementedError

    def loss(self, simulated: Tensor) -> Tensor:
        raise NotImplementedError


def _runs(name: str, values: Any) -> Tensor:
    try:
        found = torch.atleast_2d(
            torch.tensor(
                np.array(values.detach().cpu().numpy() if isinstance(values, Tensor) else values, float), device="cpu"
            )
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of shape (runs, customers). Pad short runs with NaN.") from error
    missing = found.isnan()
    if found.ndim != 2 or (~missing).sum() < 50:
        raise InputError(
            f"{name} must have shape (runs, customers) and at least 50 values; found {tuple(found.shape)}."
        )
    if (found[~missing] < 0).any() or found.isinf().any() or (missing[:, :-1] & ~missing[:, 1:]).any():
        raise InputError(f"{name} must be finite and not negative, with NaN only as padding at the end of a run.")
    return found


def _copies(count: int, times: int) -> int:
    return max(round(np.clip(times * count, *_SIMULATED) / count), 1)


class _AtOneStation(Observation):
    def __init__(self, servers: int, shape: tuple[int, int]) -> None:
        self.servers, self.shape = servers, shape

    def simulate(self, arrivals: TimeVaryingPoisson, services: list[Distribution], seed: int) -> Tensor:
        return queues.fifo(
            arrivals.sample(self.shape, seed), draw(services[0], self.shape, seed + 1), self.servers
        ).wait


class Waits(_AtOneStation):
    """Each customer's wait. The rises from one customer to the next show the service times most directly."""

    def __init__(self, waits: Any, rate: float, servers: int, ordered: bool) -> None:
        waits = _runs("waits", waits)
        valid, self.ordered = ~waits.isnan(), ordered
        self.observed = waits[valid]
        if not (self.observed > 0).any():
            raise InputError("Nobody waited, so the waits say nothing about the service times.")
        # Long runs forget their empty start, so more and shorter ones serve as well.
        pattern = valid[:, : _SIMULATED[1]]
        pattern = pattern[:: -(-int(pattern.sum()) // _SIMULATED[1])]
        self.valid = pattern.repeat(_copies(int(pattern.sum()), 3), 1)
        super().__init__(servers, (len(self.valid), self.valid.shape[1]))
        knots = int(np.clip((self.observed > 0).sum().item() ** 0.33, 4, 40))
        self.levels, self.rises = Histogram(self.observed, knots), Histogram(waits.diff()[valid[:, 1:]], knots)
        self.noise = self.levels.noise + self.rises.noise
        self.means = [
            servers
            / rate
            * float(np.clip((self.observed > 0).double().mean().item() ** (1 / servers**0.5), 0.05, 0.95))
        ]

    def loss(self, simulated: Tensor) -> Tensor:
        padded = not self.valid.all()
        waits, rises = (
            (simulated[self.valid], simulated.diff()[self.valid[:, 1:]]) if padded else (simulated, simulated.diff())
        )
        assert self.observed is not None
        # Waits are strongly correlated, so their histogram is noisier than that of the rises, and counts for less.
        loss = self.levels(waits) + 0.05 * ((waits.mean() + 1e-12).log() - self.observed.mean().log()) ** 2
        return 0.3 * loss + self.rises(rises) if self.ordered else loss


class Moments(_AtOneStation):
    """The mean, and perhaps the variance, of the waits of those who arrive by ``horizon``, or in the steady state."""

    def __init__(self, mean: float, variance: float | None, rate: float, servers: int, horizon: float | None) -> None:
        customers = 10_000 if horizon is None else int(rate * horizon + 5 * (rate * horizon) ** 0.5 + 5)
        super().__init__(servers, (max(_SIMULATED[1] // customers, 4), customers))
        self.mean, self.variance, self.horizon, self.noise = mean, variance, horizon, 1e-2
        load = mean * rate / servers
        self.means = [servers / rate * min(((load**2 + 4 * load) ** 0.5 - load) / 2, 0.99)]  # exact for M/M/1

    def counted(self, arrivals: Tensor) -> Tensor:
        if self.horizon is None:
            return (torch.arange(self.shape[1], device="cpu") >= self.shape[1] // 5).expand(arrivals.shape)
        return arrivals <= self.horizon

    def simulate(self, arrivals: TimeVaryingPoisson, services: list[Distribution], seed: int) -> Tensor:
        return super().simulate(arrivals, services, seed)[self.counted(arrivals.sample(self.shape, seed))]

    def loss(self, simulated: Tensor) -> Tensor:
        loss = ((simulated.mean() + 1e-12) / self.mean).log() ** 2
        return loss if self.variance is None else loss + ((simulated.var() + 1e-12) / self.variance).log() ** 2


class Exits(Observation):
    """When customers left a network that started empty at time 0."""

    def __init__(self, exits: Any, network: queues.Network) -> None:
        exits = _runs("exits", exits).sort(1).values
        counts = (~exits.isnan()).sum(1)
        # Runs are compared over the customers that nearly all of them have.
        self.count = int(counts.double().quantile(0.02, interpolation="lower"))
        if self.count < 10:
            raise InputError(f"Each run of exits needs at least 10 customers; some have {self.count}.")
        self.network, self.exits = network, exits[counts >= self.count, : self.count]
        self.observed, self.runs = self.exits.diff().flatten(), len(self.exits) * _copies(self.exits.numel(), 3)
        self.blocks = torch.arange(self.count - 1, device="cpu").tensor_split(
            int(np.clip(self.exits.numel() // 3000, 1, min(8, self.count // 5)))
        )
        self.gaps = [Histogram(self.exits.diff()[:, block], 10) for block in self.blocks]
        self.marks = torch.tensor(
            np.unique(np.append(np.geomspace(1, self.count, 12), np.linspace(1, self.count, 24)).astype(int) - 1)
        )
        self.steps = self._steps(self.exits)
        self.end, self.noise = (
            self.exits[:, -1].mean().item(),
            (11 * len(self.blocks) + len(self.marks)) / self.exits.numel(),
        )
        busiest = (
            self.observed.view(len(self.exits), -1).mean(0).unfold(0, max(self.count // 8, 1), 1).mean(1).min().item()
        )
        self.means = [busiest * (each.servers if isinstance(each.servers, int) else 1) for each in network.stations]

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
        pace = ((self._steps(simulated).mean(0) - self.steps.mean(0)) ** 2 / (spread + 1e-12)).sum()
        return shapes / len(self.blocks) + pace / self.count
