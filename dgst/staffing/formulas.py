"""The servers that Erlang's formulas ask for in each period."""

import math

import numpy as np

from dgst.queues.theory import erlang_a, erlang_a_servers
from dgst.staffing.trials import Trials


def erlang_schedule(trials: Trials, level: float, formula: str, least: int = 1) -> np.ndarray:
    """As a planner works it out: from each period's own arrivals and mean service, plus the formula's fitted pause.

    Args:
        formula: "erlang_c" or "erlang_a".
        least: Servers while it is open.
    """
    desks = trials.desks
    patience = desks.patience.exponential_mean if formula == "erlang_a" and desks.patience else math.inf
    rates = (
        trials.due * desks.concurrency / trials.mean_service if trials.can_wait else trials.expected / trials.lengths
    )
    means = np.maximum(trials.mean_service + desks.allowance(formula), 1e-12)
    places = [
        erlang_a_servers(rate, mean, patience, level, trials.within) if is_open and rate else 0
        for is_open, rate, mean in zip(trials.is_open, rates, means, strict=True)
    ]
    return np.maximum(-(-np.array(places) // desks.concurrency), least) * trials.is_open


def smooth_need(trials: Trials, level: float) -> np.ndarray:
    """The same from the offered load, with pauses, and in fractions of a server. Searches start from it."""
    desks = trials.desks
    mean = max(trials.mean_work + desks.pause.mean + level * desks.pause.idle, 1e-12)
    patience = math.inf if desks.patience is None else desks.patience.exponential_mean
    need = np.zeros(len(trials.load))
    for place in np.flatnonzero(trials.is_open & (trials.load > 0)):
        rate = desks.concurrency * trials.load[place] / max(trials.mean_work, 1e-12)
        enough = max(erlang_a_servers(rate, mean, patience, level, trials.within), 1)
        below, above = (
            erlang_a(each, rate, mean, patience, trials.within).service_level for each in (enough - 1, enough)
        )
        need[place] = enough - (above - level) / max(above - below, 1e-12)
    return need / desks.concurrency
