"""The servers that Erlang's formulas ask for in each period."""

import math

import numpy as np

from dgst.planning.staffing.trials import Trials
from dgst.queues.theory import erlang_a, erlang_a_servers


def erlang_schedule(trials: Trials, level: float, formula: str, least: int = 1) -> np.ndarray:
    """Staff each period as a planner would: from its own arrivals and mean service, plus the formula's fitted pause.

    Args:
        formula: "erlang_c" or "erlang_a".
        least: Servers while it is open.
    """
    server_pool = trials.server_pool
    patience = server_pool.patience.exponential_mean if formula == "erlang_a" and server_pool.patience else math.inf
    rates = (
        trials.due * server_pool.concurrency / trials.mean_service
        if trials.can_wait
        else trials.expected / trials.lengths
    )
    means = np.maximum(trials.mean_service + server_pool.allowance(formula), 1e-12)
    places = [
        erlang_a_servers(rate, mean, patience, level, trials.within) if is_open and rate else 0
        for is_open, rate, mean in zip(trials.is_open, rates, means, strict=True)
    ]
    return np.maximum(-(-np.array(places) // server_pool.concurrency), least) * trials.is_open


def smooth_need(trials: Trials, level: float) -> np.ndarray:
    """Return Erlang's need in fractions of a server, from the offered load with pauses. Searches start from it."""
    server_pool = trials.server_pool
    mean = max(trials.mean_work + server_pool.pause.mean + level * server_pool.pause.idle, 1e-12)
    patience = math.inf if server_pool.patience is None else server_pool.patience.exponential_mean
    need = np.zeros(len(trials.load))
    for period in np.flatnonzero(trials.is_open & (trials.load > 0)):
        rate = server_pool.concurrency * trials.load[period] / max(trials.mean_work, 1e-12)
        enough = max(erlang_a_servers(rate, mean, patience, level, trials.within), 1)
        below, above = (
            erlang_a(servers, rate, mean, patience, trials.within).service_level for servers in (enough - 1, enough)
        )
        need[period] = enough - (above - level) / max(above - below, 1e-12)
    return need / server_pool.concurrency
