"""A plan and its measures: for each period, in all, in a busy week, and if things turn out otherwise."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch

from dgst import queues
from dgst.logs.clock import HOUR, Clock
from dgst.planning.staffing.sensitivity import sensitivity
from dgst.planning.staffing.trials import ServiceOutcome, Trials

DEMANDS = (0.8, 0.9, 1.0, 1.1, 1.2)  # of the curve
_STAFF_SHARES = (0.7, 0.85, 1.0, 1.15, 1.3)
_BUSY_SHARE = 0.2  # of the futures, those with the most work
WHAT_IF = 1.1  # the factor on demand and on service times
_SENSITIVITY_CUSTOMERS = 300_000


@dataclass(frozen=True)
class Staffing:
    """A plan of servers for each period, and what it would give. ``dgst.staff`` returns one.

    Attributes:
        schedule: For each period: ``start``, expected ``arrivals``, ``load``, ``servers``, the ``service_level`` with
            its 95% interval ``low`` to ``high``, and the servers and simulated level of Erlang C, and of Erlang A where
            customers give up. With ``shrinkage``, ``max_occupancy`` or ``shifts`` it has ``scheduled``, and with
            ``shifts`` also ``on_shift``.
        metrics: The same for the whole horizon, as ``metrics.json`` holds it.
        sensitivities: See ``dgst.sensitivity``.
        shifts: ``start``, ``end`` and ``agents``, if they were asked for. All service levels are then theirs.
        curve: The ``service_level`` for several ``hours`` on duty, at several factors on the ``demand``.
    """

    schedule: pd.DataFrame
    metrics: dict[str, Any]
    sensitivities: pd.DataFrame
    warnings: list[str]
    clock: Clock
    edges: np.ndarray
    shifts: pd.DataFrame | None = None
    curve: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def is_idle(self) -> bool:
        """Whether nobody comes while it is open, so that there is no service to measure."""
        return bool(np.isnan(self.metrics["service_level"]))


def hours(trials: Trials, servers: np.ndarray, clock: Clock) -> float:
    """Return the time on duty in hours, or in the log's own unit where that is unknown."""
    return float(servers @ trials.lengths / (HOUR if clock.seconds else 1))


def share(parts: np.ndarray, wholes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ratio of sums over paths, and half its 95% interval."""
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = parts.sum(0) / wholes.sum(0)
        residuals = torch.from_numpy((parts - ratio * wholes) / wholes.mean(0)).reshape(len(parts), -1)
    return ratio, np.reshape([queues.Estimate(column).margin for column in residuals.T], ratio.shape)


def overall(trials: Trials, outcome: ServiceOutcome) -> dict[str, Any]:
    everyone = trials.counts.sum(1)
    level, margin = share(trials.totals(outcome.met).sum(1), everyone)

    def mean(values: np.ndarray) -> float:
        return float(trials.totals(values).sum() / max(everyone.sum(), 1))

    return {
        "service_level": float(level),
        "service_level_95": [float(max(level - margin, 0)), float(min(level + margin, 1))],
        "mean_wait": mean(outcome.wait),
        "unserved": mean(~outcome.served),
        "abandoned": mean(outcome.gave_up),
    }


def spread_of_futures(trials: Trials, outcome: ServiceOutcome, level: float) -> dict[str, Any]:
    """Return the service in the middle future and in the busiest ones, and the share of futures that meet ``level``."""
    arrivals, met = trials.counts.sum(1), trials.totals(outcome.met).sum(1)
    levels = np.where(arrivals > 0, met / np.maximum(arrivals, 1), 1)
    busiest = np.argsort(trials.totals(trials.work).sum(1))[-max(round(_BUSY_SHARE * trials.paths), 1) :]
    busy_level = met[busiest].sum() / max(arrivals[busiest].sum(), 1)
    return {
        "normal": {"arrivals": float(np.median(arrivals)), "service_level": float(np.median(levels))},
        "busy": {"arrivals": float(arrivals[busiest].mean()), "service_level": float(busy_level)},
        "futures_on_target": float(np.mean(levels >= level)),
    }


def what_ifs(trials: Trials, servers: np.ndarray, seed: int) -> dict[str, dict[str, Any]]:
    cases = {
        "more_demand": (trials.with_demand(WHAT_IF, np.random.default_rng([seed, 2])), servers),
        "longer_service": (trials.with_work(WHAT_IF), servers),
        "one_fewer": (trials, servers - (servers > 1)),
        "one_more": (trials, servers + (servers > 0)),
    }
    return {name: overall(case, case.run(counts)) for name, (case, counts) in cases.items()}


def trade_off(trials: Trials, servers: np.ndarray, clock: Clock, seed: int) -> pd.DataFrame:
    """Return the service level of the same schedule made larger and smaller, at several demands."""
    # Rounding the running total keeps the hours in proportion, even with few servers.
    scaled = [np.diff(np.round(np.cumsum(servers * factor)), prepend=0).astype(int) for factor in _STAFF_SHARES]
    scaled = [np.where(servers > 0, np.maximum(counts, 1), 0) for counts in scaled]
    rows = []
    for demand in DEMANDS:
        case = trials.with_demand(demand, np.random.default_rng([seed, 2]))
        for counts in scaled:
            rows.append((demand, hours(trials, counts, clock), case.met(counts).sum() / max(case.counts.sum(), 1)))
    return pd.DataFrame(rows, columns=["demand", "hours", "service_level"])


def elasticities(trials: Trials, servers: np.ndarray) -> pd.DataFrame:
    """Return the table of ``dgst.sensitivity``, as if in order of arrival and with pauses as part of the work."""
    visits, pool = trials.visits, trials.server_pool
    held = (trials.work + trials.attributes.pauses * pool.allowance("erlang_a")) * ~trials.turned_away(servers)
    paths = max(_SENSITIVITY_CUSTOMERS // visits.padding.shape[1], 10)
    arrivals, services, patience = (
        None if values is None else visits.padding.pad(values)[:paths]
        for values in (visits.entry, held, trials.attributes.patience)
    )
    shifts = trials.roster(servers).shifts(pool.concurrency)
    return sensitivity(arrivals, services, shifts, lengths=visits.padding.lengths[:paths], patience=patience)
