"""Fitting what no log records: the pause after a service, and from a report also the patience."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from dgst.queues.theory import erlang_a
from dgst.system.mechanisms import Desks, Pause
from dgst.system.patience import Patience
from dgst.system.trial import Trial

_FADING = 0.025  # of the mean service time
_LEAST_GAIN, _CLEAR_GAIN = 0.03, 0.15  # by which a pause, and then each further parameter, must lower the loss
_NOISE = 3.0  # over the number of customers: a gain that chance could give
_MOST_CASES = 400  # periods that Erlang's formulas are worked out for
# The parameters: the mean pause and its idle part, over the mean service time; the exponent; the log of the patience.
_MEAN, _IDLE, _EXPONENT, _PATIENCE = range(4)
_FIRST_STEPS = np.array([0.1, 0.3, 0.3, 0.6])


def with_pause(desks: Desks, trials: list[Trial], learns_patience: bool = False) -> Desks:
    """The simplest pause that the periods call for. ``learns_patience`` also fits the mean of an exponential one."""
    teams = np.concatenate([trial.teams for trial in trials])
    team = float(max(np.median(teams), 1))
    largest = float(max(np.quantile(teams, 0.95), team))
    service, share = trials[0].mean_service, [len(trial.teams) / len(teams) for trial in trials]

    def pause(point: np.ndarray) -> Pause:
        mean, idle = np.abs(point[[_MEAN, _IDLE]] * service).tolist()
        return Pause(mean, team, float(np.clip(point[_EXPONENT], -1, 1)), largest, idle, _FADING * service)

    def loss(point: np.ndarray) -> float:
        tried = replace(desks, pause=pause(point))
        return float(np.dot(share, [trial.loss(tried, math.exp(point[_PATIENCE])) for trial in trials]))

    always = [_PATIENCE] if learns_patience else []
    point, best = _search(loss, np.zeros(4), always)
    plain = minimize_scalar(
        lambda mean: loss(point + np.array([mean, 0, 0, 0])), bounds=(0, 3), options={"xatol": 0.004}
    )
    starts = [(point + np.array([plain.x, 0, 0, 0]), [_MEAN], _LEAST_GAIN)]
    starts.append((point + np.array([plain.x / 4, 2 * plain.x, 0, 0]), [_MEAN, _IDLE], _CLEAR_GAIN))
    chosen: list[int] = []
    for start, free, gain in starts:
        found, value = (start, plain.fun) if free + always == [_MEAN] else _search(loss, start, free + always)
        if value < (1 - gain) * best - _NOISE / len(teams) * bool(chosen):
            point, best, chosen = found, value, free
    if chosen and len(np.unique(teams)) >= 3:
        found, value = _search(loss, point, [*chosen, _EXPONENT, *always])
        point = found if value < (1 - _CLEAR_GAIN) * best - _NOISE / len(teams) else point

    desks = replace(desks, pause=pause(point))
    if learns_patience and desks.patience is not None:
        desks = replace(
            desks, patience=Patience.exponential(desks.patience.exponential_mean * math.exp(point[_PATIENCE]))
        )
    return replace(desks, allowances=_allowances(desks, trials)) if chosen else desks


def _search(loss: Callable[[np.ndarray], float], start: np.ndarray, free: list[int]) -> tuple[np.ndarray, float]:
    """The best point that differs from ``start`` in the ``free`` parameters, and its loss."""
    if not free:
        return start, loss(start)
    directions = np.diag(_FIRST_STEPS)[free]
    simplex = np.vstack([np.zeros(len(free)), np.eye(len(free))])
    options = {"initial_simplex": simplex, "xatol": 0.04, "fatol": np.inf, "maxfev": 16 * len(free)}
    found = minimize(lambda steps: loss(start + steps @ directions), simplex[0], method="Nelder-Mead", options=options)
    return start + found.x @ directions, found.fun


def _allowances(desks: Desks, trials: list[Trial]) -> dict[str, float]:
    """For each of Erlang's formulas, the one pause with which it fits the same periods best."""
    cases = []
    for trial in trials:
        periods = trial.periods
        level = periods.level if not np.isnan(periods.level).all() else periods.measures(trial.run(desks))[0]
        servers = trial.roster.at(periods.starts + periods.lengths / 2).astype(int) * desks.concurrency
        rows = zip(servers, periods.customers / periods.lengths, level, periods.customers, strict=True)
        cases += [(*row, trial.mean_service, periods.within) for row in rows if not np.isnan(row[2])]
    cases = cases[:: len(cases) // _MOST_CASES + 1]

    def allowance(patience: float) -> float:
        def loss(pause: float) -> float:
            return sum(
                count * (erlang_a(servers, rate, service + pause, patience, within).service_level - level) ** 2
                for servers, rate, level, count, service, within in cases
            )

        service = trials[0].mean_service
        return float(minimize_scalar(loss, bounds=(0, 3 * service), options={"xatol": 0.004 * service}).x)

    found = {"erlang_c": allowance(math.inf)}
    return found | ({} if desks.patience is None else {"erlang_a": allowance(desks.patience.exponential_mean)})
