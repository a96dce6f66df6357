"""A replay by band of simulated service level. A total can be right because errors in two bands cancel."""

import numpy as np
import pandas as pd

from dgst.logs.customers import Customers, labelled
from dgst.model.system.mechanisms import ServerPool
from dgst.model.system.periods import Periods
from dgst.model.system.roster import Roster
from dgst.queues.theory import erlang_c_level
from dgst.simulation.futures import Futures

EDGES = (0, 0.3, 0.5, 0.7, 0.9, 1)


def half_hours(
    futures: Futures, log: Customers, server_pool: ServerPool, within: float, mean_work: float
) -> pd.DataFrame:
    """Each period's ``customers``, and its ``real``, ``simulated`` and ``erlang_c`` share served in time."""
    everyone = log.everyone()[0]
    outcome = [futures.new[name].to_numpy().reshape(futures.paths, -1) for name in ("wait", "abandoned")]
    tables = []
    for name, part in log.by_group().items():
        if part.is_open.all():
            continue
        own = np.asarray(labelled(everyone.rows["group"]) == name) if "group" in everyone.rows else slice(None)
        periods = Periods.of(part, within)
        table = pd.DataFrame({"customers": periods.customers, "real": periods.level})
        table["simulated"] = periods.measures(*(each[:, own] for each in outcome))[0]
        table["erlang_c"] = _erlang(periods, futures.rosters[name], server_pool, mean_work)
        tables.append(table.dropna())
    return pd.concat(tables, ignore_index=True)


def _erlang(periods: Periods, roster: Roster, server_pool: ServerPool, mean_work: float) -> list[float]:
    """From each period's own customers and servers, with the one pause that fitted the training log."""
    servers = roster.at(periods.starts + periods.lengths / 2).astype(int) * server_pool.concurrency
    mean, rates = mean_work + server_pool.allowance("erlang_c"), periods.customers / periods.lengths
    return [erlang_c_level(each, rate, mean, periods.within) for each, rate in zip(servers, rates, strict=True)]


def band_of(level: np.ndarray | float) -> np.ndarray:
    return np.searchsorted(EDGES[1:-1], level)


def by_band(periods: pd.DataFrame, column: str = "simulated") -> pd.DataFrame:
    """``customers``, and the ``real`` and the ``expected`` share, for each band of ``column`` that has any."""
    band = band_of(periods[column].to_numpy())
    customers = periods["customers"].groupby(band).sum()
    shares = periods[["real", column]].mul(periods["customers"], axis=0).groupby(band).sum().div(customers, axis=0)
    return shares.set_axis(["real", "expected"], axis=1).assign(customers=customers)
