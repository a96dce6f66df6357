"""A replay beside what really happened, and beside what the past alone would have said."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dgst.evaluation.scores.bands import EDGES, by_band, half_hours
from dgst.logs.clock import DAY, HOUR, MINUTE
from dgst.logs.customers import Customers
from dgst.logs.values.durations import length_of
from dgst.model.fitted import Fitted
from dgst.simulation.carried import departures
from dgst.simulation.futures import Futures
from dgst.utils.occupancy import mean_in_system

_STRETCHES = 24  # in place of the hours of the day, where the log has no two days
_USUAL_WITHIN = 20.0  # seconds, the call centres' convention
_SHORT_SERVICE = 20 * MINUTE
_ROUND_LENGTHS = (
    1,
    2,
    5,
    10,
    20,
    30,
    *(MINUTE * n for n in (1, 2, 5, 10, 20, 30)),
    *(HOUR * n for n in (1, 2, 4, 8, 24)),
)


def usual_within(mean_service: float, seconds: bool) -> float:
    """The wait that counts as short: 20 s where services take minutes, and else about a tenth of one."""
    if not seconds or mean_service < 10:
        return mean_service / 10
    if mean_service <= _SHORT_SERVICE:
        return _USUAL_WITHIN
    return float(min(_ROUND_LENGTHS, key=lambda length: abs(np.log(length / (mean_service / 10)))))


def within_of(within: Any, mean_service: float, seconds: bool) -> float:
    """The argument ``within`` in the log's unit."""
    if within is None:
        return usual_within(mean_service, seconds)
    is_zero = re.fullmatch(r"0[0.:]* ?[a-z]*", str(within))
    return 0.0 if is_zero else length_of("within", within, seconds)


@dataclass(frozen=True)
class Replayed:
    """
    Args:
        real, simulated: A row for each hour of the day, or each stretch of time, and a last one for all. The columns
            are ``wait``, ``stay``, ``service_level``, ``abandoned`` and ``present``.
        past: That last row for the history, if there is one.
        edges: The times between the stretches; None for hours of the day.
        periods: Where desks were replayed, the table of ``dgst.evaluation.scores.bands.half_hours``.
    """

    real: pd.DataFrame
    simulated: pd.DataFrame
    past: pd.Series | None
    edges: np.ndarray | None
    within: float
    has_waits: bool
    periods: pd.DataFrame | None = None

    def metrics(self) -> dict[str, Any]:
        found = {"real": self.real.iloc[-1], "simulated": self.simulated.iloc[-1], "history": self.past}
        metrics = {"within": self.within} | {name: row.to_dict() for name, row in found.items() if row is not None}
        if self.periods is not None:
            bands = by_band(self.periods).rename(columns={"expected": "simulated"})
            metrics["bands"] = bands.assign(up_to=np.array(EDGES)[bands.index + 1]).to_dict("records")
        return metrics


def compare_replay(
    model: Fitted, futures: Futures, log: Customers, history: Customers | None, within: float
) -> Replayed:
    by_hour = log.clock.dated and futures.end - futures.start >= 2 * DAY and log.arrival_tick <= HOUR
    if by_hour:
        first = futures.start - log.clock.wall(np.array([futures.start]))[0] % HOUR
        edges = np.append(np.arange(first, futures.end, HOUR), futures.end).clip(futures.start)
        labels = (log.clock.wall(edges[:-1]) % DAY // HOUR).astype(int)
    else:
        edges = np.linspace(futures.start, futures.end, _STRETCHES + 1)
        labels = np.arange(_STRETCHES)
    rows = _rows_of(log)
    # Those who have not left are not counted on either side, since their outcome is not known.
    known = np.isfinite(rows["duration"].to_numpy())
    real = _table(rows, known, edges, labels, within, 1)
    simulated = _table(futures.new, np.tile(known, futures.paths), edges, labels, within, futures.paths)
    past = None
    if history is not None and history.has_durations and np.ptp(history.arrival) > 0:
        earlier = _rows_of(history)
        span = history.arrival[[0, -1]]
        past = _table(earlier, np.isfinite(earlier["duration"].to_numpy()), span, np.zeros(1, int), within, 1).iloc[-1]
    periods = None
    if (
        (server_pool := model.system.server_pool)
        and "wait" in log.rows
        and not model.system.from_stays
        and not log.is_open.all()
    ):
        periods = half_hours(futures, log, server_pool, within, model.mean_work)
    return Replayed(real, simulated, past, None if by_hour else edges, within, "wait" in log.rows, periods)


def _rows_of(log: Customers) -> pd.DataFrame:
    everyone, abandoned = log.everyone()
    wait = np.minimum(everyone.start, everyone.until) - everyone.arrival
    duration = np.where(everyone.is_open, np.inf, everyone.duration)
    return pd.DataFrame({"arrival": everyone.arrival, "wait": wait, "duration": duration, "abandoned": abandoned})


def _table(
    rows: pd.DataFrame, known: np.ndarray, edges: np.ndarray, labels: np.ndarray, within: float, paths: int
) -> pd.DataFrame:
    arrival, departure = rows["arrival"].to_numpy(), departures(rows)
    wait = rows["wait"].fillna(0).to_numpy() if "wait" in rows else np.zeros(len(rows))
    abandoned = rows["abandoned"].to_numpy()
    each = pd.DataFrame(
        {
            "wait": wait,
            "stay": np.minimum(departure, np.finfo(float).max / len(rows)) - arrival,
            "service_level": (wait <= within) & ~abandoned,
            "abandoned": abandoned,
        }
    )[known]
    label = labels[np.searchsorted(edges[1:-1], arrival[known], "right")]
    table = each.groupby(label).mean().reindex(range(labels.max() + 1))
    # A mean of a handful of customers would only distract.
    table[np.bincount(label, minlength=len(table)) < 5 * paths] = np.nan
    area = mean_in_system(arrival, departure, edges) * np.diff(edges) / paths
    table["present"] = np.bincount(labels, area) / np.maximum(np.bincount(labels, np.diff(edges)), 1e-300)
    table.loc[len(table)] = [*each.mean(), area.sum() / np.ptp(edges)]
    return table.astype(float)
