"""Samples the time until a continuous-time Markov chain is absorbed."""

from collections.abc import Sequence

import numpy as np

from dgst.errors import InputError
from dgst.utils.kernels import kernel

_ROUNDING = 1e-9  # a sum of rates this close to zero counts as zero


class PhaseType:
    """A service that passes through phases, and stays an exponential time in each.

    Args:
        start: ω, the probability of starting in each phase.
        rates: S, the rates between phases. What a row lacks to sum to zero is that phase's rate of absorption.
    """

    def __init__(self, start: Sequence[float], rates: Sequence[Sequence[float]]) -> None:
        try:
            self.start = np.array(start, float, ndmin=1)
            self.rates = np.array(rates, float, ndmin=2)
        except (TypeError, ValueError) as error:
            raise InputError("A phase-type law needs a list of probabilities and a square matrix of rates.") from error
        phases = len(self.start)
        if self.start.ndim != 1 or self.rates.shape != (phases, phases):
            raise InputError(
                f"With {phases} phases the rates must have shape {(phases, phases)}; found {self.rates.shape}."
            )
        if (self.start < 0).any() or not np.isclose(self.start.sum(), 1):
            raise InputError(
                f"The starting probabilities must be at least 0 and sum to 1; found {self.start.tolist()}."
            )
        self.leaving = -np.diag(self.rates)
        self.moves = self.rates + np.diag(self.leaving)
        if not np.isfinite(self.rates).all() or (self.moves < 0).any() or (self.rates.sum(1) > _ROUNDING).any():
            raise InputError("Rates between phases must be finite and at least 0, and no row may sum to more than 0.")
        if np.linalg.eigvals(self.rates).real.max() > -_ROUNDING:
            raise InputError("The phase-type law is unstable: from some phase, service never ends.")

    @property
    def mean(self) -> float:
        return float(self.start @ np.linalg.solve(-self.rates, np.ones(len(self.start))))

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        moves = np.cumsum(self.moves / self.leaving[:, None], axis=1)
        return _absorb(count, rng, np.cumsum(self.start), moves, self.leaving)


@kernel
def _absorb(
    count: int, rng: np.random.Generator, start: np.ndarray, moves: np.ndarray, leaving: np.ndarray
) -> np.ndarray:
    """Sample absorption times. ``start`` and rows of ``moves`` are cumulative; a draw past a row's end absorbs."""
    times = np.zeros(count)
    for customer in range(count):
        phase = np.searchsorted(start[:-1], rng.random(), "right")
        while phase < len(start):
            times[customer] += rng.standard_exponential() / leaving[phase]
            phase = np.searchsorted(moves[phase], rng.random(), "right")
    return times
