"""A replay by band of simulated service level. A total can be right because errors in two bands cancel."""

import numpy as np
import pandas as pd

from dgst.evaluation.scores.outcomes import Outcomes, is_in_time
from dgst.model.routing.cases import logs_by_pool
from dgst.model.system.mechanisms import ServerPool
from dgst.model.system.periods import Periods
from dgst.model.system.roster import Roster
from dgst.queues.theory import erlang_c_level
from dgst.simulation.scenario import Scenario

EDGES = (0, 0.3, 0.5, 0.7, 0.9, 1)


def service_levels(scenario: Scenario, simulated: Outcomes, within: float) -> pd.DataFrame | None:
    """Return the ``customers`` of each pool's periods, and their ``real``, ``simulated`` and ``erlang_c`` level.

    Only pools with a learned queue count. None if there is no such pool.
    """
    assert scenario.log is not None
    model, layout = scenario.model, scenario.layout
    station = pd.Series(simulated.station(layout.stations[0]))
    tables = []
    for pool, queue, log in zip(layout.pools, scenario.queues, logs_by_pool(model, layout, scenario.log), strict=True):
        if pool.system.server_pool is None or queue.roster is None or log.is_open.all():
            continue
        periods = Periods.of(log, within)
        table = pd.DataFrame({"customers": periods.customers, "real": periods.level})
        table["simulated"] = _levels(periods, simulated.visits[station.isin(layout.stations_of(pool)).to_numpy()])
        table["erlang_c"] = _erlang(periods, queue.roster, pool.system.server_pool, model.usual_at(pool)[0])
        tables.append(table.dropna())
    return pd.concat(tables, ignore_index=True) if tables else None


def _levels(periods: Periods, visits: pd.DataFrame) -> np.ndarray:
    """Return the share of the visits in each period that were served in time, or NaN where none came."""
    arrival = visits["arrival"].to_numpy()
    period = np.searchsorted(periods.starts, arrival, "right") - 1
    is_inside = (period >= 0) & (arrival < (periods.starts + periods.lengths)[period])
    in_time = is_in_time(visits, periods.within)
    return in_time[is_inside].groupby(period[is_inside]).mean().reindex(range(len(periods.starts))).to_numpy()


def _erlang(periods: Periods, roster: Roster, server_pool: ServerPool, mean_work: float) -> list[float]:
    """Return the level from each period's own customers and servers, with the pause that fitted the training log."""
    servers = roster.at(periods.starts + periods.lengths / 2).astype(int) * server_pool.concurrency
    mean, rates = mean_work + server_pool.allowance("erlang_c"), periods.customers / periods.lengths
    return [erlang_c_level(count, rate, mean, periods.within) for count, rate in zip(servers, rates, strict=True)]


def band_of(level: np.ndarray | float) -> np.ndarray:
    """Return the number of the band, between two ``EDGES``, that each service level falls in."""
    return np.searchsorted(EDGES[1:-1], level)


def by_band(periods: pd.DataFrame, column: str = "simulated") -> pd.DataFrame:
    """Return the ``customers``, and the ``real`` and the ``expected`` share, in each band of ``column``."""
    band = band_of(periods[column].to_numpy())
    customers = periods["customers"].groupby(band).sum()
    shares = periods[["real", column]].mul(periods["customers"], axis=0).groupby(band).sum().div(customers, axis=0)
    return shares.set_axis(["real", "expected"], axis=1).assign(customers=customers)
