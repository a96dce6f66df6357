"""The subject of a plan: one pool of a model, and the visits that come to it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from dgst.errors import InputError
from dgst.logs.customers import STATION
from dgst.model.system.layout import Layout
from dgst.model.system.serving import Attributes, Queue, serve
from dgst.model.system.system import System
from dgst.model.system.visits import Visits
from dgst.planning.staffing.cautions import model_cautions, require_staffable
from dgst.simulation.cautions import count_unusual, unusual_load
from dgst.simulation.sampling import sample
from dgst.simulation.scenario import Scenario
from dgst.simulation.timeline import VisitTimes
from dgst.utils.seeds import stream_seed


def planned_pool(layout: Layout, station: Any) -> int:
    """Return the number of the pool of ``station``, which may be None if there is only one pool."""
    if station is None and len(layout.pools) > 1:
        raise InputError(f"`staff` plans one pool of a network. Name its `station`: {', '.join(layout.stations[:30])}.")
    return 0 if station is None else int(layout.pool_of[layout.station_named(station, "`station`")])


@dataclass(frozen=True)
class Subject:
    """The pool that a plan is for. All other pools keep their learned rosters.

    Args:
        pool: Its number in the layout.
        mean_work, visits_per_case: The mean work of its visits, and how many of those an arriving case makes.
    """

    pool: int
    system: System
    mean_work: float
    visits_per_case: float

    @classmethod
    def of(cls, scenario: Scenario, station: Any) -> "Subject":
        """Return the pool of ``station`` as a subject, or refuse a model that cannot be staffed."""
        require_staffable(scenario.initial)
        number = planned_pool(scenario.layout, station)
        pool = scenario.layout.pools[number]
        return cls(number, pool.system, *scenario.model.usual_at(pool))

    @torch.no_grad()
    def visits(self, scenario: Scenario, paths: int, seed: int) -> tuple[Visits, list[str]]:
        """Return the visits to the pool as they would come if nobody waited there, and any warnings."""
        sampler = sample(scenario, paths, seed)
        visits = Visits.joined(list(sampler.blocks(lambda block: self._at_pool(scenario, block, seed))))
        warnings = [*sampler.warnings, *model_cautions(scenario.model, self.system, scenario.initial.clock)]
        if self.system.server_pool is None:  # otherwise the plan's own servers decide its crowds
            new = visits.cases.assign(duration=visits.work.numpy())[~visits.is_in_progress]
            warnings += unusual_load(scenario, count_unusual(scenario, new))
        return visits, warnings

    def _at_pool(self, scenario: Scenario, block: Visits, seed: int) -> Visits:
        """Turn each visit of a block to this pool into a customer of its own, who arrives as it joins the queue."""
        if not scenario.model.is_network:  # the plan's queue replaces any waits that were only drawn
            return replace(block, hold=np.zeros(len(block)))
        queues = [Queue() if number == self.pool else queue for number, queue in enumerate(scenario.queues)]
        rng = np.random.default_rng(stream_seed(seed, "serve", block.paths.start))
        timeline = VisitTimes.of(block, serve(block, queues, Attributes.draw(block, queues, rng)))
        is_here = timeline.reached & (block.pool == self.pool)
        in_service = block.at_first_visits(block.in_service)[is_here]
        joins = timeline.arrival[is_here] + timeline.wait[is_here] * ~in_service
        cases = block.rows(is_here, ["path", STATION, *scenario.model.kinds]).assign(arrival=joins)
        return Visits.of(cases, block.paths, block.begin, block.work[is_here], in_service=in_service).in_order()
