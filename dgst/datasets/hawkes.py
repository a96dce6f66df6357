"""Hawkes processes with exponential kernels: the linear one of Eq. 13, and a nonlinear one with inhibition."""

import math
from dataclasses import dataclass

import numpy as np

from dgst.errors import InputError, positive_number
from dgst.kernels import kernel


@dataclass(frozen=True)
class Hawkes:
    """λ(t) = φ(baseline + e^(-βt) (initial - baseline) + Σ α e^(-β(t - a)) - Σ γ e^(-δ(t - a))).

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
            if value != 0 or name not in ("initial", "jump", "inhibition"):
                positive_number(f"The Hawkes process's {name}", value)
        if self.jump >= self.decay:
            raise InputError(
                f"The Hawkes process is unstable: each arrival causes jump / decay = {self.jump / self.decay:.3g} "
                "more on average. Make jump smaller than decay."
            )

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The first ``count`` arrival times, by thinning."""
        return _thin(count, rng, *map(float, vars(self).values()))


@kernel
def _thin(
    count: int,
    rng: np.random.Generator,
    initial: float,
    base: float,
    jump: float,
    decay: float,
    dip: float,
    fade: float,
) -> np.ndarray:
    times, now, excited, inhibited, found = np.empty(count), 0.0, initial - base, 0.0, 0
    while found < count:
        # Until the next arrival, excitation only moves towards zero and inhibition only subtracts.
        bound = base + max(excited, 0.0)
        if dip:
            bound += math.log1p(math.exp(-bound))
        step = rng.standard_exponential() / bound
        now, excited = now + step, excited * math.exp(-decay * step)
        rate = base + excited
        if dip:
            inhibited *= math.exp(-fade * step)
            rate = np.logaddexp(0.0, rate - inhibited)
        if rng.random() * bound <= rate:
            times[found], found, excited, inhibited = now, found + 1, excited + jump, inhibited + dip
    return times
