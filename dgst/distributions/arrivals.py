"""Arrival processes with rates to learn. Each gives the first so many arrivals after time 0, differentiably."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dgst.distributions.learnable import log_parameter
from dgst.distributions.shapes import numbers
from dgst.errors import InputError, positive_number, whole_number
from dgst.queues.sources import ArrivalProcess
from dgst.utils.arrays import sizes


class TimeVaryingPoisson(ArrivalProcess):
    """A Poisson process whose rate is ``rates[k]`` in the k-th ``period``.

    After the last period the rate stays or, if ``cyclic``, starts again. A rate of 0 is a closed period, and stays 0 in
    training.
    """

    def __init__(self, rates: Any, period: float, cyclic: bool = False) -> None:
        super().__init__()
        rates = numbers("rates", rates).detach()
        if not (rates.any() if cyclic else rates[-1]):
            raise InputError("Arrivals must go on for ever: the last rate must be above 0, or any one if cyclic=True.")
        self.log_rates = nn.Parameter(rates.log())
        self.period = positive_number("period", period)
        self.cyclic = cyclic

    @property
    def rates(self) -> Tensor:
        return self.log_rates.exp()

    def sample(self, shape: Sequence[int], seed: int = 0) -> Tensor:
        """Draw clock times of shape (..., customers), as a Poisson process of rate 1 through the inverse of ∫λ."""
        # A stream of their own, or the gaps would equal the service times that were drawn with the same seed.
        stream = int(np.random.SeedSequence([whole_number("seed", seed), 1]).generate_state(1)[0])
        generator = torch.Generator(self.log_rates.device).manual_seed(stream)
        mass = self.log_rates.new_empty(sizes(shape)).exponential_(generator=generator).cumsum(-1)
        rates = self._drawn_rates(mass.shape[:-1], generator)
        if rates.shape[-1] == 1:
            return mass / rates
        passed = nn.functional.pad(rates.cumsum(-1), (1, 0)) * self.period
        cycles = (mass / passed[..., -1:]).detach().floor() * self.cyclic
        mass = mass - cycles * passed[..., -1:]
        piece = torch.searchsorted(passed[..., 1:-1].detach().contiguous(), mass.detach(), right=True)
        within = (mass - passed.gather(-1, piece)) / rates.gather(-1, piece)
        # Rounding at the edge of a period must not put two arrivals out of order.
        times = (cycles * rates.shape[-1] + piece) * self.period + within
        return times + (times.cummax(-1).values - times).detach()

    def log_prob(self, times: Tensor) -> Tensor:
        """Return the log density of each run's arrivals, shape (...), for the score function."""
        count, periods = len(self.log_rates), (times / self.period).floor()
        piece = (periods % count if self.cyclic else periods.clamp(max=count - 1)).long()
        cycles, last = (periods[..., -1] // count) * self.cyclic, piece[..., -1]
        rest = times[..., -1] - (cycles * count + last) * self.period
        passed = (cycles * self.rates.sum() + (self.rates.cumsum(0) - self.rates)[last]) * self.period
        return self.log_rates[piece].sum(-1) - passed - rest * self.rates[last]

    def _drawn_rates(self, runs: torch.Size, generator: torch.Generator) -> Tensor:
        return self.rates.expand(*runs, -1)


class Poisson(TimeVaryingPoisson):
    """A Poisson process with one learnable rate."""

    def __init__(self, rate: float = 1.0) -> None:
        super().__init__([positive_number("rate", rate)], 1.0)


class DoublyStochastic(TimeVaryingPoisson):
    """A Poisson process in which each run multiplies ``rates`` by its own log-normal factors, of mean 1.

    Args:
        volatility: The standard deviation of a log factor. It is learnable.
        persistence: The correlation between the log factors of neighbouring periods.
    """

    def __init__(self, rates: Any, period: float, volatility: float = 0.3, persistence: float = 0.8) -> None:
        super().__init__(rates, period)
        if not 0 <= persistence <= 1:
            raise InputError(f"persistence must lie between 0 and 1; found {persistence!r}.")
        self.log_volatility = log_parameter("volatility", positive_number("volatility", volatility))
        self.persistence = persistence

    def log_prob(self, times: Tensor) -> Tensor:
        raise InputError("Doubly stochastic arrivals have no closed density. Use their pathwise gradient.")

    def _drawn_rates(self, runs: torch.Size, generator: torch.Generator) -> Tensor:
        noise = self.log_rates.new_empty((*runs, len(self.log_rates))).normal_(generator=generator)
        for period in range(1, noise.shape[-1]):
            noise[..., period] = (
                self.persistence * noise[..., period - 1] + (1 - self.persistence**2) ** 0.5 * noise[..., period]
            )
        volatility = self.log_volatility.exp()
        return (self.log_rates + volatility * noise - volatility**2 / 2).exp()
