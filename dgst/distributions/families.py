"""The classical families: for each, where a fit starts and how free numbers become scipy's parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import exp, log
from scipy.special import expit, logit


class Glance(NamedTuple):
    """A rough summary of the data. ``low`` and ``high`` enclose them; for counts they are the least and greatest."""

    mean: float
    sd: float
    log_mean: float
    log_sd: float
    low: float
    high: float


@dataclass(frozen=True)
class Family:
    """A family of scipy.stats, with a way to fit it by optimising unconstrained numbers.

    Args:
        size: How many parameters are estimated, also those read straight off the data.
        start: The free numbers to start from.
        parameters: scipy's keyword arguments for those numbers.
    """

    scipy: str
    size: int
    start: Callable[[Glance], list[float]]
    parameters: Callable[[np.ndarray, Glance], dict[str, float]]
    discrete: bool = False


def _interval(free: np.ndarray, data: Glance) -> dict[str, float]:
    """Return a support that reaches beyond the data, but not below zero."""
    low = data.low * expit(free[0])
    return {"loc": low, "scale": data.high + (data.high - data.low) * exp(free[1]) - low}


def _beta_start(data: Glance) -> list[float]:
    top = 1 if data.high <= 1 else 1.1 * data.high
    share = data.mean / top
    strength = max(share * (1 - share) / (data.sd / top) ** 2 - 1, 0.1)
    return [log(share * strength), log((1 - share) * strength), *[-2.3] * int(data.high > 1)]


def _beta(free: np.ndarray, data: Glance) -> dict[str, float]:
    return {"a": exp(free[0]), "b": exp(free[1]), "scale": 1.0 if data.high <= 1 else data.high * (1 + exp(free[2]))}


def _binomial_start(data: Glance) -> list[float]:
    trials = max(data.mean / max(1 - data.sd**2 / data.mean, 0.02), data.high + 0.3)
    return [log(trials - data.high), log(data.mean)]


def _binomial(free: np.ndarray, data: Glance) -> dict[str, float]:
    trials = int(data.high + round(exp(free[0])))
    return {"n": trials, "p": min(exp(free[1]) / trials, 1.0)}


FAMILIES = {
    "uniform": Family("uniform", 2, lambda d: [5.0, -5.0], _interval),
    "triangular": Family(
        "triang",
        3,
        lambda d: [2.0, -3.0, logit(np.clip((3 * d.mean - 2 * d.low - d.high) / (d.high - d.low), 0.05, 0.95))],
        lambda x, d: {"c": expit(x[2]), **_interval(x, d)},
    ),
    "exponential": Family("expon", 1, lambda d: [log(d.mean)], lambda x, d: {"scale": exp(x[0])}),
    "gamma": Family(
        "gamma",
        2,
        lambda d: [2 * log(d.mean / d.sd), log(d.mean)],
        lambda x, d: {"a": exp(x[0]), "scale": exp(x[1] - x[0])},
    ),
    "weibull": Family(
        "weibull_min",
        2,
        lambda d: [log(1.28 / d.log_sd), d.log_mean + 0.45 * d.log_sd],
        lambda x, d: {"c": exp(x[0]), "scale": exp(x[1])},
    ),
    "normal": Family(
        "norm", 2, lambda d: [0.0, 0.0], lambda x, d: {"loc": d.mean + d.sd * x[0], "scale": d.sd * exp(x[1])}
    ),
    "lognormal": Family(
        "lognorm", 2, lambda d: [log(d.log_sd), d.log_mean], lambda x, d: {"s": exp(x[0]), "scale": exp(x[1])}
    ),
    "beta": Family("beta", 3, _beta_start, _beta),
    "poisson": Family("poisson", 1, lambda d: [log(d.mean)], lambda x, d: {"mu": exp(x[0])}, True),
    "bernoulli": Family("bernoulli", 1, lambda d: [0.0], lambda x, d: {"p": expit(x[0])}, True),
    "binomial": Family("binom", 2, _binomial_start, _binomial, True),
    "discrete uniform": Family(
        "randint",
        2,
        lambda d: [-1.0],
        lambda x, d: {"low": int(d.low), "high": int(d.high + 1 + np.floor(exp(x[0])))},
        True,
    ),
    # It counts failures before the first success, or trials where the data have no zero.
    "geometric": Family(
        "geom", 1, lambda d: [-log(d.mean)], lambda x, d: {"p": expit(x[0]), "loc": -int(d.low == 0)}, True
    ),
}
