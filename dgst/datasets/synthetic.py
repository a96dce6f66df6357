"""Simulates the paper's synthetic systems: Hawkes arrivals into infinite servers or into one shared processor."""

from typing import Any

import numpy as np
import pandas as pd

from dgst.datasets.hawkes import Hawkes
from dgst.datasets.phase_type import PhaseType
from dgst.errors import InputError, positive_number, whole_number
from dgst.logs import limits
from dgst.logs.customers import Customers, Reading
from dgst.queues.loops.sharing import share

_LATER_ARRIVALS = 2000  # simulated past the end of a run, since they slow down a shared processor's last customers
_RATE_SAMPLE = 100_000  # arrivals from which a mean rate with no closed form is measured


def generate(settings: dict[str, Any]) -> Customers:
    """Simulate a ``data`` config such as h-ps: ``runs`` independent runs from empty, of ``size`` customers each."""
    size = whole_number("data.size", settings["size"], 1)
    runs = whole_number("data.runs", settings["runs"], 1)
    if size * runs > limits.MAX_ROWS:
        raise InputError(f"data.size times data.runs is past the limit of {limits.MAX_ROWS:,} rows.")
    rng = np.random.default_rng(whole_number("data.seed", settings["seed"]))
    hawkes = Hawkes(**settings["hawkes"])
    work = PhaseType(**settings["phases"])
    capacity = settings["capacity"]
    if capacity is not None:
        _require_stable(hawkes, work, positive_number("data.capacity", capacity))
    arrivals, durations = np.empty((2, runs, size))
    for run in range(runs):
        count = size if capacity is None else size + _LATER_ARRIVALS
        arrival = hawkes.sample(count, rng)
        duration = work.sample(count, rng)
        if capacity is not None:
            share(arrival, duration / capacity, duration, np.empty(2 * count, np.int64))
        arrivals[run] = arrival[:size]
        durations[run] = duration[:size]
    rows = pd.DataFrame({"arrival": arrivals.ravel(), "duration": durations.ravel()}, copy=False)
    if runs > 1:
        rows["group"] = pd.Categorical(np.repeat(np.arange(runs), size))
        rows = rows.sort_values("arrival", kind="stable")
    reading = Reading(f"the synthetic system {settings['system']}", "synthetic", len(rows))
    return Customers(rows, float((arrivals + durations).max()), reading=reading)


def mean_queue_length(hawkes: Hawkes, service: PhaseType, times: np.ndarray) -> np.ndarray:
    """Compute the mean number in service at ``times``, which is Eq. 14 summed over the phases.

    It solves m' = β(λ* - m) + αm and q' = ωm + Sᵀq in one matrix exponential, which has no singular case.
    """
    from scipy import linalg  # slow to import, and only this function needs it

    states = 2 + len(service.start)  # the constant 1, the mean intensity m, and the mean count q in each phase
    flow = np.zeros((states, states))
    flow[1, 0] = hawkes.decay * hawkes.baseline
    flow[1, 1] = hawkes.jump - hawkes.decay
    flow[2:, 1] = service.start
    flow[2:, 2:] = service.rates.T
    in_phase = linalg.expm(times[:, None, None] * flow)[:, 2:, :2] @ [1, hawkes.initial]
    return in_phase.sum(1)


def _require_stable(hawkes: Hawkes, work: PhaseType, capacity: float) -> None:
    rate = hawkes.baseline / (1 - hawkes.jump / hawkes.decay)
    if hawkes.inhibition:  # there is no closed form
        rate = _RATE_SAMPLE / hawkes.sample(_RATE_SAMPLE, np.random.default_rng(0))[-1]
    if rate * work.mean >= capacity:
        raise InputError(
            f"The shared processor is unstable: work arrives at {rate * work.mean:.3g} per unit of time, and its "
            f"capacity is {capacity:g}. Raise data.capacity."
        )
