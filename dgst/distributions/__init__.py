"""Inputs for the queue layer: laws of service times and processes of arrivals, learnable or classical."""

from typing import TYPE_CHECKING

from dgst.utils.lazy import lazy_names

if TYPE_CHECKING:
    from dgst.distributions.arrivals import DoublyStochastic, Poisson, TimeVaryingPoisson
    from dgst.distributions.classical import Empirical, Pooled, Replay, Resample, Theoretical
    from dgst.distributions.fitting import rank
    from dgst.distributions.learnable import Categorical, Exponential, GaussianMixture, QuantileFunction, Weibull
    from dgst.distributions.trained import Trained
    from dgst.queues.sources import sample

_HOMES = {
    "arrivals": "DoublyStochastic Poisson TimeVaryingPoisson",
    "classical": "Empirical Pooled Replay Resample Theoretical",
    "fitting": "rank",
    "learnable": "Categorical Exponential GaussianMixture QuantileFunction Weibull",
    "..queues.sources": "sample",
    "trained": "Trained",
}
__all__ = [
    "Categorical",
    "DoublyStochastic",
    "Empirical",
    "Exponential",
    "GaussianMixture",
    "Poisson",
    "Pooled",
    "QuantileFunction",
    "Replay",
    "Resample",
    "Theoretical",
    "TimeVaryingPoisson",
    "Trained",
    "Weibull",
    "rank",
    "sample",
]
__getattr__ = lazy_names(__name__, {name: home for home, names in _HOMES.items() for name in names.split()})
