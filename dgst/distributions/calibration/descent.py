"""One start of a calibration: where it begins, and how it descends."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from dgst import queues
from dgst.distributions import learnable
from dgst.distributions.arrivals import TimeVaryingPoisson
from dgst.distributions.calibration.observations import Exits, Moments, Observation, WaitLoss
from dgst.queues.sources import sample

_SHAPES = (1.0, 4.0, 0.7, 2.0)  # of the Weibull law that each start begins from
# With exits alone, a slow server and slow arrivals look alike, so starts also differ in the load at the peak.
_PEAK_LOADS = (1.0, 0.7, 0.95, 0.4)
_JITTER = 0.05  # of the log means of every start but the first
_STEPS = 150  # of Adam
_STEP_SIZES = {"log_mean": 0.02, "log_steps": 0.2, "growth": 0.2}
_OTHER_STEP_SIZE = 0.05
# A trial step that takes a parameter past this would overflow, so it gets a steep penalty and is not simulated.
_WILD = 60
_PENALTY = 1e6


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


def descend(
    observation: Observation, arrivals: TimeVaryingPoisson, family: str, place: int, seed: int
) -> tuple[TimeVaryingPoisson, nn.ModuleList]:
    """Fit the arrivals and each station's law from starting point number ``place``, and return both."""
    rng = np.random.default_rng(seed)
    # In a network each start lets another station be the slowest.
    stations = len(observation.means)
    scales = np.roll(np.geomspace(1, 0.5, stations), place)
    jitter = _JITTER * rng.standard_normal(stations)
    if place > 0:
        scales = scales * np.exp(jitter)
    if isinstance(observation, Exits):
        scales = scales * _PEAK_LOADS[place % len(_PEAK_LOADS)]
    shape = _SHAPES[place % len(_SHAPES)] ** (1 if stations == 1 else 0.4)
    laws = nn.ModuleList(
        _initial(family, mean * scale, shape) for mean, scale in zip(observation.means, scales, strict=True)
    )
    if family == "categorical":
        assert isinstance(observation, Moments)
        _stochastic(laws[0], partial(_scored, observation, arrivals, laws[0]), rng)
        return arrivals, laws
    if isinstance(observation, WaitLoss) and observation.servers > 1:
        # Servers trade places at the smallest change, so with fixed numbers the loss is too rough for a line search.
        _stochastic(laws[0], lambda fresh: observation.loss(observation.simulate(arrivals, [laws[0]()], fresh)), rng)
        return arrivals, laws
    parameters = [tensor for tensor in (*arrivals.parameters(), *laws.parameters()) if tensor.requires_grad]
    # The tolerance also bounds the step, and moments are matched along a narrow valley.
    tolerance = 1e-5 if isinstance(observation, Moments) else 2e-3
    optimizer = torch.optim.LBFGS(
        parameters, max_iter=60, max_eval=70, tolerance_change=tolerance, history_size=30, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        if any(tensor.detach().abs().max() > _WILD for tensor in parameters):
            loss = nn.utils.parameters_to_vector(parameters).square().sum() * _PENALTY
        else:
            simulated = observation.simulate(arrivals, [law() for law in laws], seed)
            loss = observation.loss(simulated) / observation.noise
        loss.backward()
        return loss

    optimizer.step(closure)
    return arrivals, laws


def _stochastic(law: nn.Module, loss: Callable[[int], Tensor], rng: np.random.Generator) -> None:
    """Fit ``law`` by Adam, with fresh runs at every step."""
    optimizer = torch.optim.Adam(
        [
            {"params": [tensor], "lr": _STEP_SIZES.get(name, _OTHER_STEP_SIZE)}
            for name, tensor in law.named_parameters()
        ],
        betas=(0.8, 0.95),
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _STEPS)
    for seed in rng.integers(2**31, size=_STEPS).tolist():
        optimizer.zero_grad()
        loss(seed).backward()
        nn.utils.clip_grad_norm_(law.parameters(), 1.0)
        optimizer.step()
        schedule.step()


def _scored(observation: Moments, arrivals: TimeVaryingPoisson, law: nn.Module, seed: int) -> Tensor:
    """Return the score-function loss for categorical weights, which have no pathwise gradient."""
    shape = (max(observation.shape[0] // 3, 8), observation.shape[1])
    times = arrivals.sample(shape, seed)
    services = sample(law, shape, seed + 1)
    waits = queues.fifo(times, services, observation.servers).wait
    counted = observation.counted(times)
    relevant = counted if observation.horizon else torch.ones_like(counted)
    log_probs = torch.where(relevant, law().log_prob(services), 0)
    return queues.moment_loss(waits, observation.mean, observation.variance, valid=counted, log_probs=log_probs)
