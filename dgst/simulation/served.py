"""From a block of visits, through the system, to the rows of a simulation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dgst.logs.customers import CASE, SERVER, STATION
from dgst.model.system.serving import serve
from dgst.model.system.visits import Visits
from dgst.simulation.sampling.sampler import Sampler
from dgst.simulation.scenario import Scenario
from dgst.simulation.timeline import VisitTimes
from dgst.simulation.totals import Totals


@dataclass(frozen=True)
class ServedBlock:
    """The columns of a served block, still case by case. It holds no ``Visits``, which a long path has no room for.

    Args:
        columns: Those of ``Simulation.new`` but ``path``, with an entry for each visit, even one never made.
        is_new, is_in_progress: Which visits were made, by a new case and by one of the history.
        path_ends: Where the visits of each of ``paths`` end.
        is_direct: Whether each case makes one visit, so that the visits are in order of arrival already.
    """

    columns: dict[str, Any]
    is_new: np.ndarray
    is_in_progress: np.ndarray
    paths: range
    path_ends: np.ndarray
    is_direct: bool
    totals: Totals

    @classmethod
    def of(cls, sampler: Sampler, visits: Visits) -> "ServedBlock":
        scenario, model = sampler.scenario, sampler.model
        attributes = sampler.attributes(visits)
        outcome, sizes = serve(visits, scenario.queues, attributes), attributes.sizes
        del attributes
        timeline, served, slots = VisitTimes.of(visits, outcome), outcome.served, outcome.server
        del outcome
        totals = Totals.of(scenario, visits, timeline, served, sizes)

        covariates = {name: visits.column(name) for name in ("group", *model.kinds) if name in visits.cases}
        times = _times(scenario, timeline, covariates)
        of_network = {name: visits.column(name) for name in (CASE, STATION)} if model.is_network else {}
        columns = {**of_network, **times, **covariates}
        columns["abandoned"] = ~served
        if any(queue.server_pool and queue.server_pool.team for queue in scenario.queues):
            slots = np.full(len(visits), -1) if slots is None else np.where(served, slots, -1)
            columns[SERVER] = _team_members(scenario, visits.pool, slots)
        is_earlier = visits.at_all_visits(visits.is_in_progress)
        is_new, is_in_progress = timeline.reached & ~is_earlier, timeline.reached & is_earlier
        return cls(
            columns, is_new, is_in_progress, visits.paths, visits.padding.lengths.cumsum(), visits.is_direct, totals
        )

    def tables(self, sampler: Sampler) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the rows of the new cases and of those in progress. The ``columns`` are used up, one at a time."""
        new_places, earlier_places = self._in_order(self.is_new), self._in_order(self.is_in_progress)
        is_all_new = self.is_direct and len(new_places) == len(self.is_new)
        new, earlier = {}, {}
        for name in list(self.columns):
            column = self.columns.pop(name)
            new[name] = column if is_all_new else column[new_places]
            earlier[name] = column[earlier_places]
        if CASE in new:
            new[CASE] = sampler.case_names(new[CASE], is_in_progress=False)
            earlier[CASE] = sampler.case_names(earlier[CASE], is_in_progress=True)
        return self._table(new, new_places), self._table(earlier, earlier_places)

    def _table(self, columns: dict[str, Any], places: np.ndarray) -> pd.DataFrame:
        counts = np.diff(self._ends_among(places), prepend=0)
        return pd.DataFrame({"path": np.repeat(self.paths, counts)} | columns, copy=False)

    def _in_order(self, is_chosen: np.ndarray) -> np.ndarray:
        """Return the places of the chosen visits, path by path and in order of arrival."""
        places = np.flatnonzero(is_chosen).astype(np.int32)
        if not self.is_direct:
            for on_path in np.split(places, self._ends_among(places)[:-1]):
                on_path[:] = on_path[np.argsort(self.columns["arrival"][on_path], kind="stable")]
        return places

    def _ends_among(self, places: np.ndarray) -> np.ndarray:
        """Return where each path ends among ``places``, which run path by path."""
        return np.searchsorted(places, self.path_ends.astype(np.int32))


def _times(scenario: Scenario, timeline: VisitTimes, covariates: dict[str, Any]) -> dict[str, np.ndarray]:
    """Return the columns of times as the model's log had them. Where it had whole stays, a wait is part of those."""
    model, wait, duration = scenario.model, timeline.wait, timeline.duration
    if model.is_network:
        return {"arrival": timeline.arrival, "wait": wait, "duration": duration}
    if model.system.from_stays or not model.shows_waits:
        wait, duration = np.zeros(len(wait)), wait + duration
    if model.system.from_stays:
        duration = model.features.rules.cut(pd.DataFrame(covariates | {"duration": duration}, copy=False))
    return {"arrival": timeline.arrival, "duration": duration} | ({"wait": wait} if model.shows_waits else {})


def _team_members(scenario: Scenario, pool: np.ndarray, slot: np.ndarray) -> pd.Categorical:
    """Return the name of who served each visit, where that is a member of a team."""
    codes, names = np.full(len(slot), -1), list[str]()
    for number, queue in enumerate(scenario.queues):
        if queue.server_pool is not None and queue.server_pool.team is not None and queue.roster is not None:
            is_served = (pool == number) & (slot >= 0)
            codes[is_served] = len(names) + slot[is_served] // queue.server_pool.concurrency
            names += queue.server_pool.team.names_of(max(int(queue.roster.servers.max()), 1))
    places, distinct = pd.factorize(pd.Index(names))
    return pd.Categorical.from_codes(np.append(places, -1)[codes], distinct)
