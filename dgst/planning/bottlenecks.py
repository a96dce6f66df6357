"""Where one more server helps most."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from dgst.api import Model, read_history
from dgst.errors import InputError, whole_number
from dgst.logs.customers import Customers
from dgst.logs.log import Log
from dgst.logs.read import Source
from dgst.model.routing.routes import OUTSIDE
from dgst.networks.drawing import Visits, future_loads
from dgst.networks.fitted import FittedNetwork
from dgst.networks.futures import NetworkSimulation
from dgst.networks.model import network_of
from dgst.networks.serving import Fared, Pools, stays, visit_rows
from dgst.queues import Estimate

_STEP = 0.05  # the share by which a pool's work is raised and lowered


def bottlenecks(
    model: Model,
    history: Log | Source | None = None,
    *,
    horizon: Any = None,
    paths: int = 20,
    seed: int = 0,
    demand: float = 1.0,
    start: Any = None,
    holidays: Any = None,
    servers: Any = None,
    speed: Any = None,
) -> pd.DataFrame:
    """Rank the pools of a network by what one more server would gain. Every pool is tried on the same futures.

    The arguments are those of ``dgst.Model.simulate``.

    Returns:
        A row for each pool, the most rewarding first: its ``stations``, the mean number of ``servers`` on duty, their
        ``utilisation``, and the mean ``wait`` of a visit. ``gain`` is the fall in a case's mean stay with one more
        server whenever the pool is open. ``elasticity`` is the percentage by which that stay grows for each percent
        more work there, and its ``method`` is a gradient or a difference. The ``_low`` and ``_high`` columns are 95%
        intervals over the paths. Where cases give up, ``fewer_lost`` is the fall in the share that does. A pool with
        no queue has no servers and no gain.
    """
    network = network_of(model, "bottlenecks")
    past, what_if = read_history(network.entries, history), (demand, start, holidays, servers, speed)
    return rank(future_pools(network, past, horizon, paths, seed, *what_if))[0]


def future_pools(
    model: FittedNetwork,
    history: Customers | None,
    horizon: Any,
    paths: int,
    seed: int,
    demand: float = 1.0,
    start: Any = None,
    holidays: Any = None,
    servers: Any = None,
    speed: Any = None,
) -> Pools:
    return Pools.of(future_loads(model, history, horizon, paths, seed, demand, start, holidays), servers, speed)


def rank(pools: Pools) -> tuple[pd.DataFrame, NetworkSimulation]:
    """The table of ``bottlenecks``, and the simulation that it starts from."""
    loads, layout, simulation = pools.loads, pools.layout, NetworkSimulation(pools)
    whole_number("paths", loads.paths, 2)
    if loads.new.empty:
        raise InputError("Nobody arrives within the horizon. Check `start`, `horizon` and `demand`.")
    trial = _Trial(pools)
    sums = []
    with torch.no_grad():
        for rows, own in loads.blocks(trial.run):
            simulation.count(rows)
            sums.append(own)
    cases, stay, gains, slopes, saved = (np.concatenate(each, -1) for each in zip(*sums, strict=True))
    visits, _, waits, *_ = simulation.by_pool
    span = loads.initial.begin, loads.end
    table = pd.DataFrame({"stations": [[layout.stations[each] for each in pool.stations] for pool in layout.pools]})
    table["servers"] = [np.nan if each is None else each.server_time(*span) / np.ptp(span) for each in pools.rosters]
    table["servers"] = table["servers"].round(6)
    table["utilisation"], table["wait"] = simulation.utilisation(), waits / np.maximum(visits, 1)
    for name, parts, wholes in (("gain", gains, cases), ("elasticity", slopes, stay)):
        table[name] = parts.sum(1) / wholes.sum()
        residuals = torch.from_numpy((parts - table[name].to_numpy()[:, None] * wholes) / wholes.mean())
        margins = np.array([Estimate(each).margin for each in residuals])
        table[f"{name}_low"], table[f"{name}_high"] = table[name] - margins, table[name] + margins
    table["method"] = np.where(trial.is_smooth, "gradient", "difference")
    if any(pool.system.has_patience for pool in layout.pools):
        table["fewer_lost"] = saved.sum(1) / cases.sum()
    return table.sort_values(["gain", "elasticity"], ascending=False, ignore_index=True), simulation


class _Trial:
    def __init__(self, pools: Pools) -> None:
        self.pools = pools
        self.larger = {
            number: pools.with_roster(number, replace(roster, servers=roster.servers + (roster.servers > 0)))
            for number, roster in enumerate(pools.rosters)
            if roster is not None
        }
        self.is_smooth = np.array([_is_smooth(pools, number) for number in range(len(pools.rosters))])

    def run(self, visits: Visits) -> tuple[pd.DataFrame, tuple[np.ndarray, ...]]:
        """The visits in the unchanged network, and sums by path.

        Those are of new cases and their stays, and for each pool of the gain, slope and cases saved.
        """
        pools, count, paths = self.pools, len(self.pools.rosters), len(visits.paths)
        luck, is_new = pools.luck(visits), ~visits.is_carried
        pool_of, is_new_case = pools.layout.pool_of[visits.steps.station], is_new[visits.is_first]
        path_of_case = visits.path[visits.is_first]

        def totals(fared: Fared) -> np.ndarray:
            stay = np.bincount(path_of_case, stays(visits, fared).numpy() * is_new_case, paths)
            return np.array([stay, np.bincount(visits.path, fared.reached & ~fared.served & is_new, paths)])

        work = pools.work_of(visits).detach()
        with torch.enable_grad():
            leaf = work.clone().requires_grad_()
            unchanged = pools.serve(visits, luck, leaf)
            (to_work,) = torch.autograd.grad(stays(visits, unchanged)[is_new_case].sum(), leaf)
        slopes = np.bincount(pool_of * paths + visits.path, (to_work * work).numpy(), count * paths)
        slopes = slopes.reshape(count, paths)
        for number in np.flatnonzero(~self.is_smooth).tolist():
            factors = (torch.from_numpy(1 + step * (pool_of == number)) for step in (_STEP, -_STEP))
            more, less = (totals(pools.serve(visits, luck, work * factor)) for factor in factors)
            slopes[number] = (more - less)[0] / (2 * _STEP)
        usual, changes = totals(unchanged), np.zeros((2, count, paths))
        for number, larger in self.larger.items():
            changes[:, number] = usual - totals(larger.serve(visits, luck, work))
        sums = np.bincount(path_of_case, is_new_case, paths), usual[0], changes[0], slopes, changes[1]
        return visit_rows(pools, visits, unchanged), sums


def _is_smooth(pools: Pools, number: int) -> bool:
    """Whether stays change without jumps as this pool's work does, so that their gradient is unbiased.

    They jump where two visits change places in a line, where one gives up, and where one misses the end of a shift.
    """
    layout, roster, server_pool = pools.layout, pools.rosters[number], pools.layout.pools[number].system.server_pool
    if roster is not None and np.ptp(roster.servers):
        return False
    if server_pool is not None and (
        server_pool.patience is not None or server_pool.order.rule != "fifo" or server_pool.order.column
    ):
        return False
    steps = np.array([flow[:2] for flow in layout.usual.flows if OUTSIDE not in flow[:2]], int).reshape(-1, 2)
    before, after = layout.pool_of[steps].T
    graph = coo_array((np.ones(len(steps)), (before, after)), (len(layout.pools),) * 2).tocsr()
    later = after[np.isin(before, breadth_first_order(graph, number, return_predecessors=False))]
    return all(pools.rosters[each] is None for each in later)
