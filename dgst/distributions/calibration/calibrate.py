"""Service times from indirect observations, by descending through the simulator."""

import copy
import warnings
from dataclasses import dataclass, field
from itertools import permutations
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from dgst import queues
from dgst.distributions.arrivals import Poisson, TimeVaryingPoisson
from dgst.distributions.calibration.descent import descend
from dgst.distributions.calibration.inversion import inverted
from dgst.distributions.calibration.observations import Exits, Moments, Observation, WaitLoss
from dgst.distributions.shapes import PointMasses
from dgst.errors import InputError, positive_number, whole_number
from dgst.logs.clock import Clock
from dgst.logs.customers import Customers
from dgst.logs.log import Log, customers_of
from dgst.model.observations.records import Observations

FAMILIES = ("quantile", "exponential", "weibull", "mixture", "categorical")
AGREEMENT = 0.1
_ENOUGH = 400  # observations: with fewer, chance alone moves the law by more than that
_LOSS_RATIO = 1.5  # a start fits if its loss is within this factor of the best, apart from chance
_MISMATCH = 5  # tolerances: a larger loss is not chance
_LOGGED_AGREEMENT = 0.02  # the share by which an inverted mean may differ from the logged one without a warning
_MOST_RATES = 500  # that can be learned from exits
_NEEDS = {
    "arrival_rate": ("waits", "mean_wait", "exits"),
    "family": ("waits", "mean_wait", "exits"),
    "wait_variance": ("mean_wait",),
    "horizon": ("mean_wait",),
    "period": ("exits",),
}


@dataclass(frozen=True)
class Start:
    """The result of one start. ``fits`` says whether it explains the data about as well as the best does."""

    services: list[Distribution]
    arrivals: TimeVaryingPoisson | None
    loss: float
    fits: bool = True


@dataclass(frozen=True)
class Calibration:
    """The service times that ``calibrate`` recovered, and how far they can be trusted.

    Attributes:
        starts: Every start, the best first.
        spread, mean_spread: For each station, how far the laws and the means of the starts that fit lie from the
            best one's, as a share of its mean. Stations that could trade places are matched first.
        matches: Whether the best start reproduces the observations.
        exact: Whether the service times were inverted exactly and not fitted.
        warnings: Reasons to doubt the result.
    """

    starts: list[Start]
    spread: list[float]
    mean_spread: list[float]
    matches: bool = True
    exact: bool = False
    warnings: list[str] = field(default_factory=list)
    source: str = ""
    clock: Clock = field(default_factory=Clock)
    observed: Tensor | None = None
    simulated: Tensor | None = None

    @property
    def services(self) -> list[Distribution]:
        return self.starts[0].services

    @property
    def service(self) -> Distribution:
        """The law of the service times at the only, or the first, station."""
        return self.services[0]

    @property
    def arrivals(self) -> TimeVaryingPoisson | None:
        return self.starts[0].arrivals

    @property
    def identified(self) -> bool:
        """Whether there is no warning, at least two starts fit, and those agree on every law to a tenth of its mean."""
        agree = sum(each.fits for each in self.starts) > 1 and max(self.spread) <= AGREEMENT
        return not self.warnings and (self.exact or agree)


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

    The loss is a Pearson distance between smoothed histograms. For waits it also compares how much the wait rises from
    one customer to a later one, which shows the service times most directly. The optimiser is L-BFGS, with common
    random numbers at every step. Waits at several servers, and categorical laws, take Adam with fresh ones.

    Args:
        log: Every arrival and departure of one station. The service times then follow exactly.
        arrival_rate: A Poisson rate, or an arrival process. With ``exits`` it may be left out, and is then learned.
        waits: Shape (runs, customers), each run from empty. NaN pads short runs.
        mean_wait, wait_variance: Moments of the waits of those who arrive by ``horizon``, or in the steady state.
        exits: Shape (runs, customers): clock times of leaving, each run from empty at time 0.
        servers: A number. With ``exits`` also a list, for a tandem, or a ``dgst.queues.Network``.
        period: How long a learned arrival rate stays constant; by default an eighth of a run.
        ordered: Whether ``waits`` are in the order of arrival, which tells much more than their distribution.
        family: quantile, exponential, weibull, mixture or categorical. By default quantile, and weibull for ``exits``.
        starts: How many different starting points to descend from.
    """
    kinds = {"a log": log, "waits": waits, "mean_wait": mean_wait, "exits": exits}
    if len(named := [name for name, value in kinds.items() if value is not None]) != 1:
        raise InputError("Give exactly one of a log, `waits`, `mean_wait` and `exits`.")
    for name, value in zip(_NEEDS, (arrival_rate, family, wait_variance, horizon, period), strict=True):
        if value is not None and named[0] not in _NEEDS[name]:
            raise InputError(f"`{name}` goes with {' or '.join(_NEEDS[name])}, not with {named[0]}. Leave it out.")
    if exits is None and isinstance(servers, list | tuple | queues.Network):
        raise InputError(f"A network is calibrated from exits. With {named[0]}, `servers` must be one number.")
    if log is not None:
        return _announced(_exact(customers_of(log), whole_number("servers", servers, 1)))
    if arrival_rate is None and exits is None:
        raise InputError(f"With {named[0]}, also give `arrival_rate`: the arrivals per unit of the waits' time.")
    if ordered not in (True, False):
        raise InputError(f"`ordered` must be true or false; found {ordered!r}.")
    starts = whole_number("starts", starts, 1)
    seed = whole_number("seed", seed)
    family = family or ("quantile" if exits is None else "weibull")
    if family not in FAMILIES or (family == "categorical" and mean_wait is None):
        raise InputError(
            f"`family` must be one of {', '.join(FAMILIES)}, the last only with `mean_wait`; found {family!r}."
        )
    known = arrival_rate is not None
    observation: Observation
    if known:
        given = isinstance(arrival_rate, TimeVaryingPoisson)
        arrivals = copy.deepcopy(arrival_rate) if given else Poisson(positive_number("`arrival_rate`", arrival_rate))
        rate = arrivals.requires_grad_(False).rates.mean().item()
    if exits is not None:
        observation = Exits(Observations.of_runs("exit times", "exits", exits), _network(servers))
        if not known:
            arrivals = _rough_arrivals(observation, positive_number("period", period or observation.end / 8))
    elif waits is not None:
        observation = WaitLoss(
            Observations.of_runs("waits", "waits", waits), rate, whole_number("servers", servers, 1), ordered
        )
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
            descend(observation, copy.deepcopy(arrivals), family, place, stream)
            for place, stream in enumerate(streams[1:])
        ]
    return _announced(_compare(observation, results, streams[0]))


def _announced(fit: Calibration) -> Calibration:
    for text in fit.warnings:
        warnings.warn(text, stacklevel=3)
    return fit


def _network(servers: Any) -> queues.Network:
    if isinstance(servers, queues.Network):
        return servers
    return queues.Network(
        [queues.Station(servers=each) for each in (servers if isinstance(servers, list | tuple) else [servers])]
    )


def _rough_arrivals(observation: Exits, period: float) -> TimeVaryingPoisson:
    count = np.ceil(observation.end / period - 1e-9)
    if count > _MOST_RATES:
        raise InputError(
            f"That is {count:,.0f} arrival rates to learn, past the limit of {_MOST_RATES}. Make `period` longer."
        )
    edges = period * np.arange(max(count, 1) + 1)
    counts = np.histogram(observation.exits.numpy(), edges)[0] / len(observation.exits)
    return TimeVaryingPoisson(np.maximum(counts, 0.05 * counts.mean()) / edges[1], edges[1])


def _quantiles(laws: list[Distribution]) -> Tensor:
    levels = (torch.arange(2000, dtype=torch.float64, device="cpu") + 0.5) / 2000
    return torch.stack([law.icdf(levels) for law in laws])


def matched(laws: list[Distribution], best: list[Distribution]) -> list[Distribution]:
    """Return ``laws`` in the order nearest to ``best``, since exits hardly tell which station is which."""
    if not 1 < len(laws) <= 5:
        return laws
    quantiles, targets = _quantiles(laws), _quantiles(best)
    order = min(
        permutations(range(len(laws))), key=lambda places: (quantiles[list(places)] - targets).abs().sum().item()
    )
    return [laws[place] for place in order]


@torch.no_grad()
def _compare(
    observation: Observation, results: list[tuple[TimeVaryingPoisson, nn.ModuleList]], seed: int
) -> Calibration:
    """Judge all starts on common random numbers that none of them was fitted to."""
    laws = [[law() for law in each.requires_grad_(False)] for _, each in results]
    simulated = [
        observation.simulate(arrivals, services, seed) for (arrivals, _), services in zip(results, laws, strict=True)
    ]
    losses = [observation.loss(each).item() for each in simulated]
    order = np.argsort(losses)
    worst_fitting = _LOSS_RATIO * min(losses) + observation.tolerance
    starts = [
        Start(
            services=laws[at],
            arrivals=results[at][0].requires_grad_(False),
            loss=losses[at],
            fits=losses[at] <= worst_fitting,
        )
        for at in order
    ]
    best, *others = (_quantiles(matched(start.services, starts[0].services)) for start in starts if start.fits)
    spread = mean_spread = best.new_zeros(len(best))
    for other in others:
        spread = torch.maximum(spread, (other - best).abs().mean(1) / best.mean(1))
        mean_spread = torch.maximum(mean_spread, (other.mean(1) / best.mean(1) - 1).abs())
    shown = simulated[order[0]]
    if isinstance(observation, Exits):
        shown = shown.diff()
    elif isinstance(observation, WaitLoss):
        shown = shown[observation.valid]
    matches = min(losses) <= _MISMATCH * observation.tolerance
    parameters = sum(each.numel() for each in results[0][1].parameters())
    return Calibration(
        starts=starts,
        spread=spread.tolist(),
        mean_spread=mean_spread.tolist(),
        matches=matches,
        warnings=_warnings(observation, matches, parameters),
        source=observation.describe(simulated[order[0]]),
        observed=observation.observed,
        simulated=shown.flatten(),
    )


def _warnings(observation: Observation, matches: bool, parameters: int) -> list[str]:
    notes = []
    if not matches:
        note = "No start reproduces the observations. Check the arrival rate, the servers and the family."
        if isinstance(observation, WaitLoss) and observation.ordered:
            note += " If the waits are not in the order of arrival, set `ordered` to false."
        notes.append(note)
    if observation.evidence < _ENOUGH:
        notes.append(
            f"Only {observation.evidence} observations depend on a service time, so the law is rough even where the "
            f"starts agree. It takes about {_ENOUGH}."
        )
    if isinstance(observation, Moments) and parameters > (1 if observation.variance is None else 2):
        notes.append(
            "Moments of the waits do not identify a law with more parameters than there are moments. Use "
            "family=exponential, or family=weibull with `wait_variance`, if either is true."
        )
    return notes


def _exact(log: Customers, servers: int) -> Calibration:
    services = inverted(log, servers)
    values, counts = torch.from_numpy(services).unique(return_counts=True)
    start = Start([PointMasses(values, counts.double() / counts.sum())], None, 0.0)
    notes = []
    logged_mean = np.nanmean(log.duration)
    if (
        "wait" in log.rows
        and abs(services.mean() - logged_mean) > _LOGGED_AGREEMENT * logged_mean + log.duration_tick / 2
    ):
        unit = " s" if log.clock.seconds else ""
        notes.append(
            f"The log's own starts give a mean service time of {logged_mean:.4g}{unit}. Either "
            f"there were not always {servers} servers, or they spend time between customers."
        )
    noun = "server" if servers == 1 else "servers"
    source = f"It comes from the {len(services):,} customers who have left, at {servers} {noun}."
    return Calibration([start], [0.0], [0.0], exact=True, warnings=notes, source=source, clock=log.clock)
