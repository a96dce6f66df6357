"""The ranking of a model's pools by what one more server would gain."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from dgst.api import Model, fitted_of, read_history
from dgst.errors import InputError, whole_number
from dgst.logs.log import Log
from dgst.logs.read import Source
from dgst.model.routing.routes import OUTSIDE
from dgst.model.system.mechanisms import SharedProcessor
from dgst.model.system.serving import Outcome, Queue, serve
from dgst.model.system.visits import Visits
from dgst.queues import Estimate
from dgst.simulation.cautions import simulation_warnings
from dgst.simulation.sampling import sample
from dgst.simulation.sampling.sampler import Sampler
from dgst.simulation.scenario import Scenario
from dgst.simulation.timeline import VisitTimes
from dgst.simulation.totals import Totals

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
    """Rank the pools by what one more server would gain. Every pool is tried on the same futures.

    A single station is one pool, or one for each group. The arguments are those of ``dgst.Model.simulate``.

    Returns:
        A row for each pool, the most rewarding first: its ``stations``, the mean number of ``servers`` on duty, their
        ``utilisation``, and the mean ``wait`` of a visit. ``gain`` is the fall in a case's mean stay with one more
        server whenever the pool is open. ``elasticity`` is the percentage by which that stay grows for each percent
        more work there, and its ``method`` is a gradient or a difference. The ``_low`` and ``_high`` columns are 95%
        intervals over the paths. Where cases give up, ``fewer_lost`` is the fall in the share that does. A pool with
        no queue has no servers and no gain.
    """
    fitted = fitted_of(model)
    changes = {"start": start, "holidays": holidays, "demand": demand, "servers": servers, "speed": speed}
    scenario = Scenario.future(fitted, read_history(fitted, history), horizon, **changes)
    return Ranking.of(scenario, paths, seed).table


@dataclass(frozen=True)
class Ranking:
    """The table of ``bottlenecks``, and the totals and warnings of the unchanged simulation that it starts from."""

    table: pd.DataFrame
    scenario: Scenario
    totals: Totals
    warnings: list[str]

    @classmethod
    @torch.no_grad()
    def of(cls, scenario: Scenario, paths: int, seed: int) -> "Ranking":
        scenario.model.require_durations()
        if scenario.model.features.never:
            raise InputError("In this model some customers are never served, so no server would shorten a mean stay.")
        layout = scenario.layout
        sampler = sample(scenario, whole_number("paths", paths, 2), seed)
        is_smooth = np.array([_is_smooth(scenario, number) for number in range(len(layout.pools))])
        totals, sums = zip(*sampler.blocks(lambda visits: _try_pools(sampler, visits, is_smooth)), strict=True)
        total = reduce(add, totals)
        by_path = _Sums(*(np.concatenate(parts, -1) for parts in zip(*sums, strict=True)))

        pools = total.by_pool(scenario)
        table = pd.DataFrame({"stations": [layout.stations_of(pool) for pool in layout.pools]})
        table = table.assign(servers=pools["servers"], utilisation=pools["utilisation"])
        table["wait"] = pools["waits"] / pools["visits"].clip(lower=1)
        table[["gain", "gain_low", "gain_high"]] = _ratio(by_path.gains, by_path.cases)
        table[["elasticity", "elasticity_low", "elasticity_high"]] = _ratio(by_path.slopes, by_path.stays)
        table["method"] = np.where(is_smooth, "gradient", "difference")
        if any(pool.system.has_patience for pool in layout.pools):
            table["fewer_lost"] = _ratio(by_path.saved, by_path.cases)[:, 0]
        table = table.sort_values(["gain", "elasticity"], ascending=False, ignore_index=True)
        return cls(table, scenario, total, simulation_warnings(sampler, total))


class _Sums(NamedTuple):
    """Sums over the new cases of each path.

    Args:
        cases, stays: Shape (paths,): their number, and their stays.
        gains, saved: Shape (pools, paths): the fall in their stays and in their losses with one more server.
        slopes: The same shape: the derivative of their stays in the logarithm of the pool's work.
    """

    cases: np.ndarray
    stays: np.ndarray
    gains: np.ndarray
    saved: np.ndarray
    slopes: np.ndarray


def _ratio(parts: np.ndarray, wholes: np.ndarray) -> np.ndarray:
    """Return for each pool the ratio of sums over the paths, and the ends of its 95% interval. 0 if nobody came."""
    if not wholes.any():
        return np.zeros((len(parts), 3))
    ratios = parts.sum(1) / wholes.sum()
    residuals = torch.from_numpy((parts - ratios[:, None] * wholes) / wholes.mean())
    margins = np.array([Estimate(of_pool).margin for of_pool in residuals])
    return np.column_stack([ratios, ratios - margins, ratios + margins])


def _try_pools(sampler: Sampler, visits: Visits, is_smooth: np.ndarray) -> tuple[Totals, _Sums]:
    """Serve one block unchanged, and then with more servers and with other work at each pool in turn."""
    queues = sampler.scenario.queues
    attributes = sampler.attributes(visits)
    work = visits.work
    paths = len(visits.paths)
    is_new = ~visits.is_in_progress
    path, is_new_visit = visits.at_all_visits(visits.path), visits.at_all_visits(is_new)

    def stays(outcome: Outcome) -> np.ndarray:
        return np.bincount(visits.path, outcome.stays(visits).numpy() * is_new, paths)

    def losses(outcome: Outcome) -> np.ndarray:
        return np.bincount(path, outcome.reached(visits) & ~outcome.served & is_new_visit, paths)

    unchanged = serve(visits, queues, attributes)
    gains, saved, slopes = np.zeros((3, len(queues), paths))
    if is_smooth.any():
        with torch.enable_grad():
            leaf = work.clone().requires_grad_()
            (gradient,) = torch.autograd.grad(serve(visits, queues, attributes, leaf).stays(visits)[is_new].sum(), leaf)
        np.add.at(slopes, (visits.pool, path), (gradient * work).numpy())
    for number, queue in enumerate(queues):
        if not is_smooth[number]:
            factors = (torch.from_numpy(1 + step * (visits.pool == number)) for step in (_STEP, -_STEP))
            more, less = (stays(serve(visits, queues, attributes, work * factor)) for factor in factors)
            slopes[number] = (more - less) / (2 * _STEP)
        if queue.mechanism is not None:
            larger = serve(visits, [*queues[:number], _with_one_more(queue), *queues[number + 1 :]], attributes)
            gains[number], saved[number] = stays(unchanged) - stays(larger), losses(unchanged) - losses(larger)
    sums = _Sums(np.bincount(visits.path, is_new, paths), stays(unchanged), gains, saved, slopes)
    return Totals.of(
        sampler.scenario, visits, VisitTimes.of(visits, unchanged), unchanged.served, attributes.sizes
    ), sums


def _with_one_more(queue: Queue) -> Queue:
    """Return the pool with one more server whenever it is open."""
    if isinstance(queue.mechanism, SharedProcessor):
        return Queue(queue.mechanism.resized(queue.mechanism.servers + 1))
    assert queue.roster is not None
    return replace(queue, roster=replace(queue.roster, servers=queue.roster.servers + (queue.roster.servers > 0)))


def _is_smooth(scenario: Scenario, number: int) -> bool:
    """Return whether stays change without jumps as this pool's work does, so that their gradient is unbiased.

    They jump where two visits change places in a line or swap unequal servers, where one gives up, and where one
    misses the end of a shift.
    """
    queue, routing = scenario.queues[number], scenario.model.routing
    if queue.roster is not None and np.ptp(queue.roster.servers):
        return False
    if (pool := queue.server_pool) is not None and (
        pool.tells_visits_apart or pool.order.rule != "fifo" or pool.pause.idle
    ):
        return False
    if routing is None:
        return True
    steps = np.array([flow[:2] for flow in routing.usual.flows if OUTSIDE not in flow[:2]], int).reshape(-1, 2)
    before, after = routing.layout.pool_of[steps].T
    graph = coo_array((np.ones(len(steps)), (before, after)), (len(scenario.queues),) * 2).tocsr()
    later = after[np.isin(before, breadth_first_order(graph, number, return_predecessors=False))]
    return all(scenario.queues[pool].mechanism is None for pool in later)
