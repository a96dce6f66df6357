"""The classical input models, as torch distributions: the data themselves, their CDF, a histogram, a family."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dgst.distributions.shapes import ByInversion, PiecewiseLinear, PointMasses, numbers
from dgst.errors import InputError, positive_number
from dgst.utils.arrays import floats, sizes


class Resample(PointMasses):
    """The distribution that picks one of the observations at random for each draw."""

    def __init__(self, observations: Any) -> None:
        values, counts = numbers("observations", observations).unique(return_counts=True)
        super().__init__(values, counts.double() / counts.sum())


class Replay(Resample):
    """A source that gives every run the observations in their own order, again from the first if need be.

    A run lies along the last dimension.
    """

    def __init__(self, observations: Any) -> None:
        super().__init__(observations)
        self.observations = numbers("observations", observations)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = sizes(sample_shape)
        places = torch.arange(shape[-1] if shape else 1, device=self.observations.device) % len(self.observations)
        return self.observations[places].expand(shape or (1,)).reshape(shape).clone()


class Empirical(PiecewiseLinear):
    """The distribution whose CDF runs straight between the sorted observations, at (i - 1) / (n - 1) at the i-th."""

    def __init__(self, observations: Any) -> None:
        values = numbers("observations", observations).sort().values
        if len(values) < 2:
            raise InputError("An empirical distribution needs at least 2 observations.")
        super().__init__(values, torch.linspace(0, 1, len(values), dtype=torch.float64, device=values.device))


class Pooled(PiecewiseLinear):
    """The distribution of a histogram, which picks a bin by its count and then a uniform value between its edges."""

    def __init__(self, edges: Any, counts: Any) -> None:
        edges, counts = numbers("edges", edges), numbers("counts", counts)
        if len(edges) != len(counts) + 1 or (edges.diff() <= 0).any() or not counts.any():
            raise InputError("Pooled data need increasing edges, one more than counts, and a count above 0.")
        super().__init__(edges, torch.cat([counts.new_zeros(1), counts.cumsum(0)]) / counts.sum())


class Theoretical(ByInversion):
    """A family of scipy.stats with its parameters, as in ``Theoretical("gamma", a=2, scale=3)``.

    A time cannot be negative, so a draw below zero becomes zero, as in the fits of ``rank``.

    Args:
        step: Multiplies the draws, as a discrete family that counts minutes needs.
    """

    def __init__(self, family: str, step: float = 1.0, **parameters: float) -> None:
        from scipy import stats

        super().__init__(torch.zeros((), device="cpu"))
        if not isinstance(getattr(stats, str(family), None), stats.rv_continuous | stats.rv_discrete):
            raise InputError(
                f"scipy.stats has no family {family!r}. Try expon, gamma, weibull_min, lognorm or poisson."
            )
        named = getattr(stats, family)
        self.step, self._discrete = positive_number("step", step), isinstance(named, stats.rv_discrete)
        try:
            self.frozen = named(**parameters)
            self._below = float(self.frozen.cdf(-0.5 if self._discrete else -1e-300))
        except TypeError as error:
            takes = ", ".join(filter(None, [named.shapes, "loc", "scale" * (not self._discrete)]))
            raise InputError(f"{family} takes one number for each of {takes}; found {parameters}.") from error
        if not self._below < 1:
            raise InputError(f"{family} with {parameters} is not a law of times. Check the parameters.")

    def _moment(self, order: int) -> Tensor:
        moment = self.frozen.moment(order) if self._below < 1e-12 else self.frozen.expect(lambda x: x**order, lb=0)
        return self._tensor(self.step**order * moment)

    @property
    def mean(self) -> Tensor:
        return self._moment(1)

    @property
    def variance(self) -> Tensor:
        return self._moment(2) - self.mean**2

    def icdf(self, value: Tensor) -> Tensor:
        levels = np.maximum(floats("value", value), 1e-300)
        return self._tensor(self.step * np.maximum(self.frozen.ppf(levels), 0))

    def _steps(self, value: Tensor) -> np.ndarray:
        steps = floats("value", value) / self.step
        return steps.round(9) if self._discrete else steps  # 0.3 / 0.1 is just short of 3

    def cdf(self, value: Tensor) -> Tensor:
        steps = self._steps(value)
        return self._tensor(np.where(steps < 0, 0.0, self.frozen.cdf(steps)))

    def log_prob(self, value: Tensor) -> Tensor:
        steps = self._steps(value)
        density = self.frozen.logpmf(steps) if self._discrete else self.frozen.logpdf(steps) - np.log(self.step)
        if self._below:
            density = np.where(steps == 0, self.frozen.logcdf(0), density)
        return self._tensor(np.where(steps < 0, -np.inf, density))

    def _tensor(self, values: Any) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device="cpu")
