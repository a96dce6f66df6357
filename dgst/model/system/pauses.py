"""Fitting what no log records: the pause after a service, and from a report also the patience."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from dgst.model.system.mechanisms import Pause, ServerPool
from dgst.model.system.patience import Patience
from dgst.model.system.trial import Trial
from dgst.queues.theory import erlang_a

_FADING = 0.025  # of the mean service time
_LEAST_GAIN, _CLEAR_GAIN = 0.03, 0.15  # by which a pause, and then each further parameter, must lower the loss
_NOISE = 3.0  # over the number of customers: a gain that chance could give
_MOST_CASES = 400  # periods that Erlang's formulas are worked out for
# The parameters: the mean pause and its idle part, over the mean service time; the exponent; the log of the patience.
_MEAN, _IDLE, _EXPONENT, _PATIENCE = range(4)
_FIRST_STEPS = np.array([0.1, 0.3, 0.3, 0.6])


class _Loss:
    """The mean loss of some trials, as a function of the four parameters."""

    def __init__(self, server_pool: ServerPool, trials: list[Trial]) -> None:
        self.server_pool = server_pool
        self.trials = trials
        self.on_duty = np.concatenate([trial.on_duty for trial in trials])
        self.team = float(max(np.median(self.on_duty), 1))
        self.largest = float(max(np.quantile(self.on_duty, 0.95), self.team))

    def pause(self, point: np.ndarray) -> Pause:
        service = self.trials[0].mean_service
        mean, idle = np.abs(point[[_MEAN, _IDLE]] * service).tolist()
        exponent = float(np.clip(point[_EXPONENT], -1, 1))
        return Pause(mean, self.team, exponent, self.largest, idle, _FADING * service)

    def __call__(self, point: np.ndarray) -> float:
        tried = replace(self.server_pool, pause=self.pause(point))
        losses = [trial.loss(tried, math.exp(point[_PATIENCE])) for trial in self.trials]
        return float(np.average(losses, weights=[len(trial.on_duty) for trial in self.trials]))


class _PauseFit(NamedTuple):
    """A fitted point, with its loss and the parameters of the pause that were free."""

    point: np.ndarray
    loss: float
    free: list[int]


def with_pause(
    server_pool: ServerPool, trials: list[Trial], learns_patience: bool = False, mean_only: bool = False
) -> ServerPool:
    """Return the server pool with the simplest pause that the periods of the ``trials`` call for.

    Args:
        learns_patience: Whether to fit the mean of an exponential patience too.
        mean_only: Whether the pause may have only a mean.
    """
    loss = _Loss(server_pool, trials)
    always = [_PATIENCE] if learns_patience else []
    none = _PauseFit(*_search(loss, np.zeros(4), always), [])
    best = _simplest(loss, none, always, mean_only)
    evidence = "none brings a replay clearly nearer to the log"
    if best.free:
        evidence = f"it lowers a replay's error by {1 - best.loss / none.loss:.0%}"
    server_pool = replace(server_pool, pause=replace(loss.pause(best.point), evidence=evidence))
    if learns_patience and server_pool.patience is not None:
        mean = server_pool.patience.exponential_mean * math.exp(best.point[_PATIENCE])
        server_pool = replace(server_pool, patience=Patience.exponential(mean))
    if best.free and not mean_only:
        return replace(server_pool, allowances=_allowances(server_pool, trials))
    return server_pool


def _simplest(loss: _Loss, none: _PauseFit, always: list[int], mean_only: bool) -> _PauseFit:
    """Try one mean, then an idle part too, then an exponent. Each must clearly improve on the best so far."""

    def fit(start: np.ndarray, free: list[int]) -> _PauseFit:
        return _PauseFit(*_search(loss, start, free + always), free)

    def better(best: _PauseFit, other: _PauseFit, gain: float) -> _PauseFit:
        chance = _NOISE / len(loss.on_duty) if best.free else 0
        return other if other.loss < (1 - gain) * best.loss - chance else best

    mean, idle = np.eye(4)[[_MEAN, _IDLE]]
    line = scipy.optimize.minimize_scalar(
        lambda size: loss(none.point + size * mean), bounds=(0, 3), options={"xatol": 0.004}
    )
    start = none.point + line.x * mean
    best = better(none, fit(start, [_MEAN]) if always else _PauseFit(start, line.fun, [_MEAN]), _LEAST_GAIN)
    if mean_only:
        return best
    best = better(best, fit(none.point + line.x * (mean / 4 + 2 * idle), [_MEAN, _IDLE]), _CLEAR_GAIN)
    if best.free and len(np.unique(loss.on_duty)) >= 3:
        best = better(best, fit(best.point, [*best.free, _EXPONENT]), _CLEAR_GAIN)
    return best


def _search(loss: Callable[[np.ndarray], float], start: np.ndarray, free: list[int]) -> tuple[np.ndarray, float]:
    """Return the best point that differs from ``start`` in the ``free`` parameters, and its loss."""
    if not free:
        return start, loss(start)
    directions = np.diag(_FIRST_STEPS)[free]
    simplex = np.vstack([np.zeros(len(free)), np.eye(len(free))])
    options = {"initial_simplex": simplex, "xatol": 0.04, "fatol": np.inf, "maxfev": 16 * len(free)}
    result = scipy.optimize.minimize(
        lambda steps: loss(start + steps @ directions), simplex[0], method="Nelder-Mead", options=options
    )
    return start + result.x @ directions, result.fun


def _allowances(server_pool: ServerPool, trials: list[Trial]) -> dict[str, float]:
    """Return for each of Erlang's formulas the one pause with which it fits the same periods best."""
    cases = []
    for trial in trials:
        periods = trial.periods
        level = periods.level
        if np.isnan(level).all():
            level = periods.measures(*trial.run(server_pool))[0]
        servers = trial.roster.at(periods.starts + periods.lengths / 2).astype(int) * server_pool.concurrency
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
        return float(
            scipy.optimize.minimize_scalar(loss, bounds=(0, 3 * service), options={"xatol": 0.004 * service}).x
        )

    allowances = {"erlang_c": allowance(math.inf)}
    if server_pool.patience is not None:
        allowances["erlang_a"] = allowance(server_pool.patience.exponential_mean)
    return allowances
