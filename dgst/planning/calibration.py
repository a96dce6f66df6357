"""Service times from indirect observations, by descending through the simulator."""

import copy
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from dgst import queues
from dgst.distributions import learnable
from dgst.distributions.arrivals import Poisson, TimeVaryingPoisson
from dgst.distributions.shapes import PointMasses
from dgst.distributions.sources import sample
from dgst.errors import InputError, positive_number, whole_number
from dgst.kernels.fifo import invert
from dgst.logs.log import Log, require_log
from dgst.planning.observations import Exits, Moments, Observation, Waits

FAMILIES = ("quantile", "exponential", "weibull", "mixture", "categorical")
_SHAPES = (1.0, 4.0, 0.7, 2.0)  # of the Weibull law that each start begins from
# With exits alone, a slow server and slow arrivals look alike, so starts also differ in the load at the peak.
_PEAK_LOADS = (1.0, 0.7, 0.95, 0.4)
_AGREEMENT = 0.1


@dataclass(frozen=True)
class Start:
    """The result of one start. ``fits`` says whether it explains the data about as well as the best does."""

    services: list[Distribution]
    arrivals: TimeVaryingPoisson | None
    loss: float
    fits: bool = True


@dataclass(frozen=True)
class Calibration:
    """
    Attributes:
        starts: Every start, the best first.
        spread, mean_spread: For each station, how far the laws and the means of the starts that fit lie from the
            best one's, as a share of its mean. Stations that could trade places are matched first.
        matches: Whether the best start reproduces the observations.
        exact: Whether the service times were inverted exactly and not fitted.
    """

    starts: list[Start]
    spread: list[float]
    mean_spread: list[float]
    matches: bool = True
    exact: bool = False
    _observed: Tensor | None = None
    _simulated: Tensor | None = None

    @property
    def services(self) -> list[Distribution]:
        return self.starts[0].services

    @property
    def service(self) -> Distribution:
        """The law of the only, or the first, station."""
        return self.services[0]

    @property
    def arrivals(self) -> TimeVaryingPoisson | None:
        return self.starts[0].arrivals

    @property
    def identified(self) -> bool:
        """Whether at least two starts fit, and all that do agree on every law to a tenth of its mean."""
        return self.exact or (sum(each.fits for each in self.starts) > 1 and max(self.spread) <= _AGREEMENT)


def calibrate(
    log: Log | None = None,
    *,
    arrival_rate: Any = None,
    waits: Any = None,
    mean_wait: float | None = None,
    wait_variance: float | None = None,
    horizon: float | None = None,
    exits: Any = None,
    servers: Any = 1,
    period: float | None = None,
    ordered: bool = True,
    family: str | None = None,
    starts: int = 3,
    seed: int = 0,
) -> Calibration:
    """Recover the service times of FIFO stations from one of ``log``, ``waits``, ``mean_wait`` and ``exits``.

    Args:
        log: Every arrival and departure of one station. The service times then follow exactly.
        arrival_rate: A Poisson rate, or an arrival process. With ``exits`` it may be left out, and is then learned.
        waits: Shape (runs, customers), each run from empty. NaN pads short runs.
        mean_wait, wait_variance: Moments of the waits of those who arrive by ``horizon``, or in the steady state.
        exits: Shape (runs, customers): clock times of leaving, each run from empty at time 0.
        servers: A number. With ``exits`` also a list, for a tandem, or a :class:`dgst.queues.Network`.
        period: How long a learned arrival rate stays constant; by default an eighth of a run.
        ordered: Whether ``waits`` are in the order of arrival, which tells much more than their distribution.
        family: quantile, exponential, weibull, mixture or categorical. By default quantile, and weibull for ``exits``.
        starts: How many different starting points to descend from.
    """
    if sum(each is not None for each in (log, waits, mean_wait, exits)) != 1:
        raise InputError("Give exactly one of a log, `waits`, `mean_wait` and `exits`.")
    if log is not None:
        return _exact(require_log("log", log), whole_number("servers", servers, 1))
    starts, seed = whole_number("starts", starts, 1), whole_number("seed", seed)
    family = family or ("quantile" if exits is None else "weibull")
    if family not in FAMILIES or (family == "categorical" and mean_wait is None):
        raise InputError(
            f"`family` must be one of {', '.join(FAMILIES)}, the last only with `mean_wait`; found {family!r}."
        )
    known = arrival_rate is not None or exits is None
    observation: Observation
    if known:
        given = isinstance(arrival_rate, TimeVaryingPoisson)
        arrivals = copy.deepcopy(arrival_rate) if given else Poisson(positive_number("`arrival_rate`", arrival_rate))
        rate = arrivals.requires_grad_(False).rates.mean().item()
    if exits is not None:
        observation = Exits(exits, _network(servers))
        if not known:
            arrivals = _rough_arrivals(observation, positive_number("period", period or observation.end / 8))
    elif waits is not None:
        observation = Waits(waits, rate, whole_number("servers", servers, 1), ordered)
    else:
        optional = {"wait_variance": wait_variance, "horizon": horizon}
        variance, horizon = (
            None if value is None else positive_number(name, value) for name, value in optional.items()
        )
        observation = Moments(
            positive_number("mean_wait", mean_wait), variance, rate, whole_number("servers", servers, 1), horizon
        )
    streams = np.random.SeedSequence(seed).generate_state(starts + 1).tolist()
    with torch.enable_grad():
        results = [
            _descend(observation, copy.deepcopy(arrivals), family, place, stream)
            for place, stream in enumerate(streams[1:])
        ]
    return _compare(observation, results, streams[0])


def _network(servers: Any) -> queues.Network:
    if isinstance(servers, queues.Network):
        return servers
    return queues.Network(
        [queues.Station(servers=each) for each in (servers if isinstance(servers, list | tuple) else [servers])]
    )


def _rough_arrivals(observation: Exits, period: float) -> TimeVaryingPoisson:
    edges = period * np.arange(min(np.ceil(observation.end / period - 1e-9), 500) + 1)
    counts = np.histogram(observation.exits.numpy(), edges)[0] / len(observation.exits)
    return TimeVaryingPoisson(np.maximum(counts, 0.05 * counts.mean()) / edges[1], edges[1])


def _initial(family: str, mean: float, shape: float) -> nn.Module:
    weibull = learnable.Weibull(mean, shape)
    if family == "weibull":
        return weibull
    if family == "exponential":
        return learnable.Exponential(mean)
    if family == "quantile":
        return learnable.QuantileFunction(weibull())
    if family == "mixture":
        means = weibull().icdf(torch.tensor([0.15, 0.5, 0.85], dtype=torch.float64, device="cpu")).detach()
        return learnable.GaussianMixture(means, means * 0.4 / shape)
    edges = torch.linspace(0, 6 * mean, 25, dtype=torch.float64, device="cpu")
    return learnable.Categorical((edges[1:] + edges[:-1]) / 2, weibull().cdf(edges).diff().detach() + 1e-4)


def _descend(
    observation: Observation, arrivals: TimeVaryingPoisson, family: str, place: int, seed: int
) -> tuple[TimeVaryingPoisson, nn.ModuleList]:
    rng = np.random.default_rng(seed)
    # In a network each start lets another station be the slowest.
    stations = len(observation.means)
    scales = np.roll(np.geomspace(1, 0.5, stations), place) * np.exp(0.05 * rng.standard_normal(stations) * (place > 0))
    if isinstance(observation, Exits):
        scales = scales * _PEAK_LOADS[place % len(_PEAK_LOADS)]
    shape = _SHAPES[place % len(_SHAPES)] ** (1 if stations == 1 else 0.4)
    laws = nn.ModuleList(
        _initial(family, mean * scale, shape) for mean, scale in zip(observation.means, scales, strict=True)
    )
    if family == "categorical":
        assert isinstance(observation, Moments)
        _by_score_function(observation, arrivals, laws[0], rng)
        return arrivals, laws
    parameters = [each for each in (*arrivals.parameters(), *laws.parameters()) if each.requires_grad]
    optimizer = torch.optim.LBFGS(
        parameters, max_iter=60, max_eval=70, tolerance_change=2e-3, history_size=30, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        with torch.no_grad():  # a wild trial step must not overflow
            wild = any(each.abs().max() > 60 for each in parameters)
        loss = (
            nn.utils.parameters_to_vector(parameters).square().sum() * 1e6
            if wild
            else observation.loss(observation.simulate(arrivals, [law() for law in laws], seed)) / observation.noise
        )
        loss.backward()
        return loss

    optimizer.step(closure)
    return arrivals, laws


def _by_score_function(
    observation: Moments, arrivals: TimeVaryingPoisson, law: nn.Module, rng: np.random.Generator
) -> None:
    """Categorical weights have no pathwise gradient, so this is stochastic descent with fresh runs at every step."""
    steps, shape = 150, (max(observation.shape[0] // 3, 8), observation.shape[1])
    optimizer = torch.optim.Adam(law.parameters(), 0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for seed in rng.integers(2**31, size=steps).tolist():
        times, services = arrivals.sample(shape, seed), sample(law, shape, seed + 1)
        waits, counted = queues.fifo(times, services, observation.servers).wait, observation.counted(times)
        relevant = counted if observation.horizon else torch.ones_like(counted)
        log_probs = torch.where(relevant, law().log_prob(services), 0)
        optimizer.zero_grad()
        queues.moment_loss(waits, observation.mean, observation.variance, valid=counted, log_probs=log_probs).backward()
        nn.utils.clip_grad_norm_(law.parameters(), 1.0)
        optimizer.step()
        schedule.step()


@torch.no_grad()
def _compare(
    observation: Observation, results: list[tuple[TimeVaryingPoisson, nn.ModuleList]], seed: int
) -> Calibration:
    """Judge all starts on the same fresh random numbers."""
    laws = [[law() for law in each.requires_grad_(False)] for _, each in results]
    simulated = [
        observation.simulate(arrivals, services, seed) for (arrivals, _), services in zip(results, laws, strict=True)
    ]
    losses = [observation.loss(each).item() for each in simulated]
    order, tolerance = np.argsort(losses), observation.tolerance
    found = [
        Start(laws[at], results[at][0].requires_grad_(False), losses[at], losses[at] <= 1.5 * min(losses) + tolerance)
        for at in order
    ]
    levels = (torch.arange(2000, dtype=torch.float64, device="cpu") + 0.5) / 2000
    best, *others = (torch.stack([law.icdf(levels) for law in each.services]) for each in found if each.fits)
    spread = mean_spread = best.new_zeros(len(best))
    for other in others:
        orders = [list(each) for each in permutations(range(len(best)))] if len(best) <= 5 else [list(range(len(best)))]
        other = min((other[each] for each in orders), key=lambda moved: (moved - best).abs().sum().item())
        spread = torch.maximum(spread, (other - best).abs().mean(1) / best.mean(1))
        mean_spread = torch.maximum(mean_spread, (other.mean(1) / best.mean(1) - 1).abs())
    shown = simulated[order[0]].diff() if isinstance(observation, Exits) else simulated[order[0]]
    matches = min(losses) <= 5 * tolerance
    return Calibration(
        found, spread.tolist(), mean_spread.tolist(), matches, False, observation.observed, shown.flatten()
    )


def _exact(log: Log, servers: int) -> Calibration:
    found = []
    for _, rows in log._sequences():
        arrival, departure = log._arrival[rows] - log._arrival[0], (log._start - log._arrival[0] + log._duration)[rows]
        departure = np.where(log._open[rows], np.inf, departure)
        # Of those who arrived within one tick, the one who left first is taken to have come first.
        order = np.lexsort((departure, arrival))
        with np.errstate(invalid="ignore"):
            found.append(
                (departure[order] - invert(arrival[order], departure[order], servers))[np.isfinite(departure[order])]
            )
    services = np.concatenate(found)
    if not len(services):
        raise InputError("No customer of the log has left, so there are no service times to recover.")
    if impossible := int((services < -1.5 * log._duration_tick).sum()):
        raise InputError(
            f"This cannot be a FIFO station with servers={servers}: {impossible:,} customers left before a server "
            "could have been free for them. Raise `servers`, or check that service is in the order of arrival."
        )
    values, counts = torch.from_numpy(np.maximum(services, 0)).unique(return_counts=True)
    return Calibration(
        [Start([PointMasses(values, counts.double() / counts.sum())], None, 0.0)], [0.0], [0.0], exact=True
    )
