"""Whole simulations of a network: a workload, and then the pools."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch

from dgst.logs.customers import CASE, STATION, Customers, stack_frames
from dgst.networks.drawing import CAME, Visits
from dgst.networks.serving import CARRIED, Pools, visit_rows
from dgst.simulation.futures import shown

_NAMED = 3  # pools in a warning


@dataclass
class NetworkSimulation:
    """Gives its visits a few paths at a time or all at once. It has its ``warnings`` once it has given them all.

    Attributes:
        totals: For each station, over the new cases so far: its visits, their work, their waits, and the visits that
            were given up.
        cases, stays: Their number, and the sum of their stays.
    """

    pools: Pools
    demand: float = 1.0
    totals: np.ndarray = field(init=False)
    cases: int = 0
    stays: float = 0.0

    def __post_init__(self) -> None:
        self.totals = np.zeros((4, len(self.pools.layout.stations)))

    @torch.no_grad()
    def parts(self) -> Iterator[pd.DataFrame]:
        """Those of ``visit_rows``, each as soon as it is ready."""
        for rows in self.pools.loads.blocks(self._serve):
            self.count(rows)
            yield rows

    def count(self, rows: pd.DataFrame) -> None:
        """Add some of ``visit_rows`` to the totals."""
        new = rows[~rows[CARRIED]]
        parts = (None, new["duration"], new["wait"], new["abandoned"])
        self.totals += [np.bincount(new[STATION].cat.codes, each, self.totals.shape[1]) for each in parts]
        lasts = new.drop_duplicates(["path", CASE], keep="last")
        self.cases += len(lasts)
        self.stays += float((lasts["arrival"] - lasts[CAME] + lasts["wait"] + lasts["duration"]).sum())

    def _serve(self, visits: Visits) -> pd.DataFrame:
        return visit_rows(self.pools, visits, self.pools.serve(visits, self.pools.luck(visits)))

    def whole(self) -> pd.DataFrame:
        return stack_frames(list(self.parts()))

    def frame(self, rows: pd.DataFrame, include_open: bool = False, include_abandoned: bool = False) -> pd.DataFrame:
        """``rows`` as users see them, by path and in the order of arrival."""
        loads = self.pools.loads
        rows = rows[(include_open | ~rows[CARRIED]) & (include_abandoned | ~rows["abandoned"])]
        names = [
            "path",
            CASE,
            STATION,
            "arrival",
            "wait",
            "duration",
            *loads.model.kinds,
            *["abandoned"] * include_abandoned,
        ]
        rows = rows[names].iloc[np.lexsort((rows["arrival"], rows["path"]))].rename(columns={CASE: "case"})
        return shown(rows, Customers(rows, loads.end, loads.shown_clock, loads.model.kinds))

    @property
    def mean_stay(self) -> float:
        return self.stays / max(self.cases, 1)

    @property
    def by_pool(self) -> np.ndarray:
        return np.array([np.bincount(self.pools.layout.pool_of, each) for each in self.totals])

    def waits(self) -> np.ndarray:
        """The mean at each station."""
        return self.stations()["wait"].to_numpy()

    def stations(self) -> pd.DataFrame:
        """For each, the ``visits`` of a case, and the ``wait`` and ``duration`` of one."""
        visits, work, waits, gave_up = self.totals
        means = {"wait": waits / visits.clip(min=1), "duration": work / (visits - gave_up).clip(min=1)}
        return pd.DataFrame({"visits": visits / max(self.cases, 1), **means}, self.pools.layout.stations)

    def utilisation(self) -> np.ndarray:
        """Each pool's work and pauses over its time on duty; NaN for one with no queue."""
        loads, found = self.pools.loads, []
        for pool, roster, (visits, work, *_, gave_up) in zip(
            self.pools.layout.pools, self.pools.rosters, self.by_pool.T, strict=True
        ):
            pauses = (visits - gave_up) * (pool.system.server_pool.pause.mean if pool.system.server_pool else 0)
            on_duty = np.nan if roster is None else roster.server_time(loads.initial.begin, loads.end) * loads.paths
            found.append((work + pauses) / max(on_duty, 1e-300))
        return np.array(found)

    def warnings(self) -> list[str]:
        layout, pools = self.pools.layout, self.pools
        found = [
            f"{layout.name_of(pool)} is overloaded: the work is {load:.0%} of what its servers can do. Its queue grows "
            "for as long as the horizon lasts. Lower `demand` or raise its `servers`."
            for pool, load in zip(layout.pools, self.utilisation(), strict=True)
            if load >= 1
        ][:_NAMED]
        for pool, roster in zip(layout.pools, pools.rosters, strict=True):
            if pool.system.server_pool is None and roster is not None:
                found.append(
                    f"No queue was found at {layout.name_of(pool)}, so `servers` adds one to the waits that it had."
                )
        unqueued = [
            layout.name_of(pool) for pool, roster in zip(layout.pools, pools.rosters, strict=True) if roster is None
        ]
        if self.demand > 1 and unqueued:
            named = ", ".join(unqueued[:_NAMED]) + " and more" * (len(unqueued) > _NAMED)
            found.append(
                f"The log shows no queue at {named}. Waits there do not respond to demand, though real ones may."
            )
        if pools.loads.is_history_cut:
            found.append("The history has stations that the model does not know. Their cases count only as demand.")
        return [*pools.loads.doubts, *found]
