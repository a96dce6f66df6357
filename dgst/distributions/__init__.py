"""Inputs for the queue layer: laws of service times and processes of arrivals, learnable or classical."""

from typing import TYPE_CHECKING

from dgst.lazy import lazy_names

if TYPE_CHECKING:
    from dgst.distributions.arrivals import DoublyStochastic, Poisson, TimeVaryingPoisson
    from dgst.distributions.learnable import Categorical, Exponential, GaussianMixture, QuantileFunction, Weibull
    from dgst.distributions.sources import sample
    from dgst.distributions.trained import Trained

_HOMES = {
    "arrivals": "DoublyStochastic Poisson TimeVaryingPoisson",
    "learnable": "Categorical Exponential GaussianMixture QuantileFunction Weibull",
    "sources": "sample",
    "trained": "Trained",
}
__all__ = [
    "Categorical",
    "DoublyStochastic",
    "Exponential",
    "GaussianMixture",
    "Poisson",
    "QuantileFunction",
    "TimeVaryingPoisson",
    "Trained",
    "Weibull",
    "sample",
]
__getattr__ = lazy_names(__name__, {name: home for home, names in _HOMES.items() for name in names.split()})
