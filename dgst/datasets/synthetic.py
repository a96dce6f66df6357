"""The paper's synthetic systems: Hawkes arrivals into infinite servers or into one shared processor."""

from typing import Any

import numpy as np
import pandas as pd

from dgst.datasets.hawkes import Hawkes
from dgst.datasets.phase_type import PhaseType
from dgst.errors import InputError, positive_number, whole_number
from dgst.logs import limits
from dgst.logs.customers import Customers, Reading
from dgst.queues.loops.sharing import share


def generate(settings: dict[str, Any]) -> Customers:
    """The log of a ``data`` config such as h-ps: ``runs`` independent runs from empty, of ``size`` customers each."""
    size, runs = whole_number("data.size", settings["size"], 1), whole_number("data.runs", settings["runs"], 1)
    if size * runs > limits.MAX_ROWS:
        raise InputError(f"data.size times data.runs is past the limit of {limits.MAX_ROWS:,} rows.")
    rng = np.random.default_rng(whole_number("data.seed", settings["seed"]))
    hawkes, work = Hawkes(**settings["hawkes"]), PhaseType(**settings["phases"])
    capacity = settings["capacity"]
    if capacity is not None:
        _require_stable(hawkes, work, positive_number("data.capacity", capacity))
    arrivals, durations = np.empty((2, runs, size))
    for run in range(runs):
        # Later arrivals slow down the last customers of a shared processor too.
        count = size if capacity is None else size + 2000
        arrival, duration = hawkes.sample(count, rng), work.sample(count, rng)
        if capacity is not None:
            share(arrival, duration / capacity, duration, np.empty(2 * count, np.int64))
        arrivals[run], durations[run] = arrival[:size], duration[:size]
    rows = pd.DataFrame({"arrival": arrivals.ravel(), "duration": durations.ravel()}, copy=False)
    if runs > 1:
        rows["group"] = pd.Categorical(np.repeat(np.arange(runs), size))
        rows = rows.sort_values("arrival", kind="stable")
    reading = Reading(f"the synthetic system {settings['system']}", "synthetic", len(rows))
    return Customers(rows, float((arrivals + durations).max()), reading=reading)


def mean_queue_length(hawkes: Hawkes, service: PhaseType, times: np.ndarray) -> np.ndarray:
    """Eq. 14, summed over the phases.

    It solves m' = β(λ* - m) + αm and q' = ωm + Sᵀq in one matrix exponential, which has no singular case.
    """
    from scipy.linalg import expm

    flow = np.zeros((len(service.start) + 2,) * 2)
    flow[1, :2] = hawkes.decay * hawkes.baseline, hawkes.jump - hawkes.decay
    flow[2:, 1], flow[2:, 2:] = service.start, service.rates.T
    return (expm(times[:, None, None] * flow)[:, 2:, :2] @ [1, hawkes.initial]).sum(1)


def _require_stable(hawkes: Hawkes, work: PhaseType, capacity: float) -> None:
    rate = hawkes.baseline / (1 - hawkes.jump / hawkes.decay)
    if hawkes.inhibition:  # there is no closed form
        rate = 100_000 / hawkes.sample(100_000, np.random.default_rng(0))[-1]
    if rate * work.mean >= capacity:
        raise InputError(
            f"The shared processor is unstable: work arrives at {rate * work.mean:.3g} per unit of time, and its "
            f"capacity is {capacity:g}. Raise data.capacity."
        )
