"""From a trained model and a waiting target to the servers for each period."""

import math
import re
import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch

from dgst import queues
from dgst.errors import InputError, whole_number
from dgst.fitted import Fitted
from dgst.logs.clock import DAY, HOUR, MINUTE, WEEK, Clock
from dgst.logs.customers import Customers
from dgst.logs.log import Log
from dgst.logs.read import Source
from dgst.logs.timeline import moment_of
from dgst.logs.values.durations import length_of
from dgst.model import Model, fitted_of, read_history
from dgst.planning.schedules import Demand, fewest_servers
from dgst.planning.sensitivity import sensitivity
from dgst.simulation.futures import future_workloads, unusual_load
from dgst.simulation.scene import Scene

_MAX_PERIODS = 20_000


@dataclass(frozen=True)
class Staffing:
    """
    Attributes:
        schedule: For each period: ``start``, expected ``arrivals``, ``load``, ``servers``, the ``service_level`` with
            its 95% interval ``low`` to ``high``, and Erlang C's servers and simulated level.
        metrics: The same for the whole horizon, as ``metrics.json`` holds it.
        sensitivities: See :func:`dgst.sensitivity`.
    """

    schedule: pd.DataFrame
    metrics: dict[str, Any]
    sensitivities: pd.DataFrame
    warnings: list[str]
    clock: Clock
    edges: np.ndarray


def staff(
    model: Model,
    history: Log | Source | None = None,
    *,
    level: float = 0.8,
    within: Any = None,
    scope: str = "period",
    period: Any = None,
    horizon: Any = None,
    start: Any = None,
    patience: Any = None,
    demand: float = 1.0,
    schedule: Any = None,
    max_servers: int | None = None,
    paths: int = 100,
    seed: int = 0,
    holidays: Any = None,
) -> Staffing:
    """Find the fewest FIFO servers for each period such that the share ``level`` is served ``within`` a wait.

    Lengths of time are text such as "20s", or numbers in the log's unit.

    Args:
        history: A log whose recent demand to continue.
        within: By default 20 s, or a tenth of the mean service time where the log has no unit.
        scope: Whether the target holds in every "period", or only over each "day" or the whole "horizon".
        period: By default 30 min, or ten mean service times where the log has no unit.
        horizon, start, demand, paths, holidays: As in :meth:`Model.simulate`.
        patience: The mean of an exponential time after which a waiting customer gives up, and counts as a miss.
        schedule: Servers to score instead: one number, or one for each period, repeated to fill the horizon.
    """
    fitted = fitted_of(model)
    fitted.require_durations()
    past = read_history(fitted, history)
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(
            f"`level` must be a share between 0 and 1, such as 0.8; found {level!r}. No staff can promise 100%."
        )
    if scope not in ("period", "day", "horizon"):
        raise InputError(f"`scope` must be period, day or horizon; found {scope!r}.")
    if fitted.features.never:
        raise InputError("In this model some customers are never served, so no number of servers is enough.")
    if len(fitted.memory.rates if past is None else list(past.sequences())) > 1:
        raise InputError(
            "The model has several groups, and staffing is for one. Give a log and select one with `where`."
        )
    clock = fitted.features.clock if past is None else past.local_clock(fitted.features.clock)
    mean, most = (
        float(fitted.memory.durations.mean()),
        None if max_servers is None else whole_number("max_servers", max_servers, 1),
    )
    within = (
        0.0
        if re.fullmatch(r"0[0.:]* ?[a-z]*", str(within))
        else length_of("within", within or (20 if clock.seconds else mean / 10), clock.seconds)
    )
    if period is None:
        period = 30 * MINUTE if clock.seconds else 10 * mean
    edges = _edges(fitted, past, clock, length_of("period", period, clock.seconds), horizon, start)
    paths = whole_number("paths", paths, 2)
    # Starting a little early fills the system, as it would be when the first period begins.
    early = edges[0] - min(5 * mean, DAY if clock.dated else np.inf)
    if past is not None:
        early = min(max(early, past.arrival[0] + past.arrival_tick), edges[0])
    # The search and the reported figures use different paths, so that the figures are not flattered.
    scene = Scene.of(fitted, past, holidays=holidays).at(early)
    (workload,) = future_workloads(scene, edges[-1], 2 * paths if schedule is None else paths, seed, demand).values()
    endurance = None if patience is None else length_of("patience", patience, clock.seconds)
    judged = _demand(workload.new, range(paths), edges, within, endurance, [seed, 0])
    if not judged.counts.any():
        raise InputError("Nobody arrives within the horizon. Check `start`, `horizon` and `demand`.")
    if schedule is None:
        pools = {
            "period": None,
            "day": ((edges[:-1] - edges[0]) // DAY).astype(int),
            "horizon": np.zeros(len(edges) - 1, int),
        }[scope]
        searched = _demand(workload.new, range(paths, 2 * paths), edges, within, endurance, [seed, 1])
        servers, erlang = fewest_servers(searched, level, pools, most), searched.erlang(level)
    else:
        servers, erlang = _given(schedule, len(edges) - 1), judged.erlang(level)
    result = _describe(judged, servers, erlang, clock, {"level": level, "within": within})
    if schedule is None and result.metrics["service_level_95"][1] < level:
        result.warnings.append(
            "The schedule misses the target on futures that the search did not see. Raise `paths`, or make `period` "
            "longer if many arrive in closed periods."
        )
    result.warnings.extend(filter(None, [_double_counting(fitted), *unusual_load(scene, [workload.new])]))
    for text in result.warnings:
        warnings.warn(text, stacklevel=2)
    return result


def _edges(
    model: Fitted, history: Customers | None, clock: Clock, period: float, horizon: Any, start: Any
) -> np.ndarray:
    if start is None:
        begin = Scene.of(model, history).begin
        if clock.dated:
            begin += -clock.wall(np.array([begin]))[0] % (period if DAY % period == 0 else MINUTE)
    else:
        begin = moment_of("start", start, clock)
    usual = WEEK if clock.dated else 2000 / sum(model.memory.rates.values())
    count = math.ceil(length_of("horizon", usual if horizon is None else horizon, clock.seconds) / period - 1e-9)
    if count > _MAX_PERIODS:
        raise InputError(f"That is {count:,} periods, past the limit of {_MAX_PERIODS:,}. Make `period` longer.")
    return begin + period * np.arange(count + 1)


def _demand(
    rows: pd.DataFrame, paths: range, edges: np.ndarray, within: float, patience: float | None, seed: list[int]
) -> Demand:
    rows = rows[rows["path"].between(paths[0], paths[-1])]
    path = rows["path"].to_numpy() - paths[0]
    lengths = np.bincount(path, minlength=len(paths))
    arrivals, services = np.zeros((2, len(paths), max(lengths.max(), 1)))
    valid = np.arange(arrivals.shape[1]) < lengths[:, None]
    arrivals[valid], services[valid] = rows["arrival"], rows["duration"]
    limits = None if patience is None else np.random.default_rng(seed).exponential(patience, arrivals.shape)
    return Demand(arrivals, services, limits, lengths, edges, within)


def _given(schedule: Any, count: int) -> np.ndarray:
    try:
        servers = np.array(schedule["servers"] if isinstance(schedule, pd.DataFrame) else schedule, float, ndmin=1)
    except (TypeError, ValueError, KeyError):
        servers = np.empty(0)
    if servers.ndim != 1 or not len(servers) or not ((servers >= 0) & (servers < 1e9) & (servers % 1 == 0)).all():
        raise InputError("`schedule` must be a whole number of servers, or one for each period.")
    if len(servers) > count:
        raise InputError(
            f"The schedule has {len(servers)} periods, but the horizon only {count}. Set `period` and `horizon`."
        )
    return np.resize(servers, count).astype(int)


def _share(parts: np.ndarray, wholes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ratio of sums over paths, and half its 95% interval."""
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = parts.sum(0) / wholes.sum(0)
        residuals = torch.from_numpy((parts - ratio * wholes) / wholes.mean(0)).reshape(len(parts), -1)
    return ratio, np.reshape([queues.Estimate(column).margin for column in residuals.T], ratio.shape)


def _describe(
    demand: Demand, servers: np.ndarray, erlang: np.ndarray, clock: Clock, metrics: dict[str, Any]
) -> Staffing:
    lengths, everyone = np.diff(demand.edges), demand.counts.sum(1)
    load = demand.expected * demand.mean_service / lengths
    table = pd.DataFrame({"start": clock.stamps(demand.edges[:-1]), "arrivals": demand.expected, "load": load})
    for prefix, counts in (("", servers), ("erlang_c_", erlang)):
        met, wait, served = (demand.totals(each) for each in demand.outcome(counts))
        (each, margins), (overall, margin) = _share(met, demand.counts), _share(met.sum(1), everyone)
        table[f"{prefix}servers"], table[f"{prefix}service_level"] = counts, each
        found = {
            "server_hours" if clock.seconds else "server_time": float(
                counts @ lengths / (HOUR if clock.seconds else 1)
            ),
            "service_level": float(overall),
            "service_level_95": [float(max(overall - margin, 0)), float(min(overall + margin, 1))],
            "mean_wait": float(wait.sum() / max(everyone.sum(), 1)),
            "unserved": float(1 - served.sum() / max(everyone.sum(), 1)),
        }
        if prefix:
            metrics["erlang_c"] = found
        else:
            table["low"], table["high"] = (each - margins).clip(0), (each + margins).clip(max=1)
            metrics |= found
    services, shifts, _ = demand.setting(servers)
    elasticities = sensitivity(demand.arrivals, services, shifts, lengths=demand.lengths, patience=demand.patience)
    overloaded = (load >= servers) & (demand.expected >= 1) & (table["service_level"] < metrics["level"] / 2)
    notes = []
    if overloaded.any():
        first = int(overloaded.argmax())
        notes.append(
            f"The system is overloaded in {overloaded.sum()} of {len(servers)} periods, first at "
            f"{clock.moment(demand.edges[first])}, with work for {load[first]:.1f} and {servers[first]} on duty."
        )
    elif demand.patience is None and load @ lengths > servers @ lengths:
        notes.append(
            f"The system is overloaded: the schedule covers {servers @ lengths / (load @ lengths):.0%} of the work. "
            "The rest is done after hours or after the horizon, by servers that are not counted."
        )
    return Staffing(
        table, metrics | {"sensitivities": elasticities.to_dict("records")}, elasticities, notes, clock, demand.edges
    )


def _double_counting(model: Fitted) -> str | None:
    if model.memory.has_waits:
        return None
    return (
        "The model's log had no `start` or `wait`, so its durations are response times. If they include time in a "
        "queue, queueing is counted twice here, and the schedule has too many servers."
    )
