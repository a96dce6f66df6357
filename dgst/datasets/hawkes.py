"""Samples Hawkes processes with exponential kernels: the linear one of Eq. 13, and a nonlinear one with inhibition."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgst.errors import InputError, positive_number
from dgst.utils.kernels import kernel


@dataclass(frozen=True)
class Hawkes:
    """A self-exciting arrival process, which may also inhibit itself.

    Its intensity is λ(t) = φ(baseline + e^(-βt) (initial - baseline) + Σ α e^(-β(t - a)) - Σ γ e^(-δ(t - a))).

    Without inhibition φ is the identity, which is Eq. 13. With it, φ is the softplus.

    Args:
        initial, baseline, jump, decay: λ0, λ*, α and β.
        inhibition, inhibition_decay: γ and δ.
    """

    initial: float = 2.0
    baseline: float = 1.0
    jump: float = 0.75
    decay: float = 1.0
    inhibition: float = 0.0
    inhibition_decay: float = 1.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            may_be_zero = name in ("initial", "jump", "inhibition")
            if not (may_be_zero and value == 0):
                positive_number(f"The Hawkes process's {name}", value)
        if self.jump >= self.decay:
            raise InputError(
                f"The Hawkes process is unstable: each arrival causes jump / decay = {self.jump / self.decay:.3g} "
                "more on average. Make jump smaller than decay."
            )

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Sample the first ``count`` arrival times by thinning."""
        rates = _Rates(**{name: float(value) for name, value in vars(self).items()})
        return _thin(count, rng, rates)


class _Rates(NamedTuple):
    """The fields of ``Hawkes``, in a form that a kernel takes."""

    initial: float
    baseline: float
    jump: float
    decay: float
    inhibition: float
    inhibition_decay: float


@kernel
def _thin(count: int, rng: np.random.Generator, rates: _Rates) -> np.ndarray:
    """Propose times at a rate that bounds the intensity, and keep each with probability intensity / bound."""
    times = np.empty(count)
    accepted = 0
    now = 0.0
    excited = rates.initial - rates.baseline
    inhibited = 0.0
    while accepted < count:
        # Until the next arrival, excitation only moves towards zero and inhibition only subtracts.
        bound = rates.baseline + max(excited, 0.0)
        if rates.inhibition:
            bound += math.log1p(math.exp(-bound))  # which makes it the softplus of itself
        step = rng.standard_exponential() / bound
        now += step
        excited *= math.exp(-rates.decay * step)
        intensity = rates.baseline + excited
        if rates.inhibition:
            inhibited *= math.exp(-rates.inhibition_decay * step)
            intensity = np.logaddexp(0.0, intensity - inhibited)
        if rng.random() * bound <= intensity:
            times[accepted] = now
            accepted += 1
            excited += rates.jump
            inhibited += rates.inhibition
    return times
