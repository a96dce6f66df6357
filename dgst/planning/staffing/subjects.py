"""What is staffed: the one pool of a model, or a pool of a network."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from dgst.api import Model, fitted_of, read_history
from dgst.errors import InputError
from dgst.logs.customers import stack_frames
from dgst.logs.log import Log
from dgst.logs.read import Source
from dgst.model.system.mechanisms import Crowd
from dgst.networks.drawing import NetworkLoads, Visits, scene_of
from dgst.networks.model import NetworkModel, network_of
from dgst.networks.serving import CARRIED, QUEUED, Pools, visit_rows
from dgst.planning.staffing.cautions import model_cautions, require_staffable
from dgst.simulation.doubts import count_unusual, unusual_load
from dgst.simulation.drawing import Workloads
from dgst.simulation.initial import InitialConditions
from dgst.simulation.serving import crowd_of


class Subject:
    """The pool of a model of one station.

    Attributes:
        pool: A model with its system, and the durations of its work.
        stay: How long customers take to fill the system.
        visits: To the pool, for each arrival.
    """

    def __init__(self, model: Model, history: Log | Source | None, holidays: Any) -> None:
        self.pool = fitted_of(model)
        self.initial = InitialConditions.of(self.pool, read_history(self.pool, history), holidays=holidays)
        require_staffable(self.initial)
        self.stay, self.visits = self.pool.mean_work, 1.0

    @torch.no_grad()
    def crowd(
        self, initial: InitialConditions, end: float, paths: int, seed: int, demand: float
    ) -> tuple[Crowd, list[str]]:
        """Futures, and any reason to doubt them."""
        workloads = Workloads.of_future(initial, end, paths, seed, demand)
        block = workloads.whole()
        is_queued = self.pool.system.server_pool is not None  # the plan's own servers decide its crowds
        doubts = [] if is_queued or block.new.empty else unusual_load(initial, count_unusual(initial, block.new))
        return crowd_of(block, initial.begin)[0], [
            *workloads.doubts,
            *model_cautions(self.pool, initial.clock),
            *doubts,
        ]


class NetworkSubject(Subject):
    """A pool of a network. Its visits come as they would if nobody waited there, with the other pools as they are."""

    def __init__(self, model: Model, history: Log | Source | None, holidays: Any, station: Any) -> None:
        self.network = network = network_of(model, "station")
        layout, worker = network.layout, network.worker
        if station is None and len(layout.pools) > 1:
            raise InputError(
                f"`staff` plans one pool of a network. Name its `station`: {', '.join(layout.stations[:30])}."
            )
        self.number = 0 if station is None else int(layout.pool_of[layout.station_named(station, "`station`")])
        self.history = read_history(network.entries, history)
        self.initial = scene_of(network, self.history, holidays=holidays)
        pool, usual = layout.pools[self.number], layout.usual
        visits, work = np.array([usual.visits, usual.work])[:, pool.stations]
        self.stay, self.visits = usual.stay, float(visits.sum())
        memory = replace(worker.memory, quantiles=[float(np.average(work, weights=visits))])
        self.pool = replace(worker, system=pool.system, memory=memory)

    @torch.no_grad()
    def crowd(
        self, initial: InitialConditions, end: float, paths: int, seed: int, demand: float
    ) -> tuple[Crowd, list[str]]:
        loads = NetworkLoads.of_future(self.network, initial, self.history, end, paths, seed, demand)
        pools = Pools.of(loads).with_roster(self.number, None)

        def at_the_pool(visits: Visits) -> Any:
            fared = pools.serve(visits, pools.luck(visits))
            rows = visit_rows(pools, visits, fared)
            in_service = visits.in_service[fared.reached]
            joins = np.where(in_service, rows["arrival"], rows["arrival"] + rows["wait"] - rows[QUEUED])
            rows = rows.assign(arrival=joins, duration=fared.work.numpy()[fared.reached], **{CARRIED: in_service})
            return rows[pools.layout.pool_of[visits.steps.station[fared.reached]] == self.number]

        rows = stack_frames(list(loads.blocks(at_the_pool)))
        rows = rows.iloc[np.lexsort((rows["arrival"], ~rows[CARRIED], rows["path"]))]
        crowd = Crowd(
            rows, rows["path"].to_numpy(), rows["duration"].to_numpy(), initial.begin, rows[CARRIED].to_numpy()
        )
        if self.pool.system.server_pool is not None:
            return crowd, loads.doubts
        unqueued = "No queue was found at this pool. The plan counts only waits for a server, and not its delays."
        return crowd, [*loads.doubts, unqueued]


def subject_of(model: Model, history: Log | Source | None, holidays: Any, station: Any) -> Subject:
    if station is not None or isinstance(model, NetworkModel):
        return NetworkSubject(model, history, holidays, station)
    return Subject(model, history, holidays)
