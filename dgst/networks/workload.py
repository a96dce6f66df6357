"""The workload of a network as tensors."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dgst.logs.customers import CASE, STATION, stack_frames
from dgst.networks.drawing import NetworkLoads
from dgst.networks.serving import Pools
from dgst.queues import NetworkRun
from dgst.simulation.futures import shown
from dgst.simulation.workload import Workload


class NetworkWorkload(Workload):
    """Who comes to a network, where each goes, and the work of each visit. A customer is a case.

    Attributes:
        arrivals, lengths: As for any ``dgst.Workload``.
        routes: Shape (paths, cases, visits): places in ``stations``, and -1 once a case has left.
        work: The same shape, with gradients.
        delays: The same shape: the time before each visit joins its line, which needs no server.
        stations: Their names.
    """

    def __init__(self, loads: NetworkLoads, include_open: bool, speed: Any) -> None:
        self._loads, self.stations = loads, loads.model.layout.stations
        pools, frames, cases, works, lucks = Pools.of(loads, speed=speed), [], [], [], []
        for visits in loads.blocks(lambda visits: visits):
            own = np.flatnonzero(include_open | ~visits.is_carried)
            frames.append(pools.rows_of(visits, own))
            cases.append(visits.cases.rows.iloc[np.unique(visits.steps.case[own])])
            works.append(pools.work_of(visits)[own])
            lucks.append(np.array([visits.is_first, visits.way + visits.hold, *pools.luck(visits)])[:, own])
        self._visits, rows = stack_frames(frames), stack_frames(cases)
        like = replace(visits.cases, clock=loads.shown_clock)
        self._lay_out(
            rows.assign(arrival=rows["arrival"].clip(lower=loads.initial.begin)), like, loads.paths, loads.initial.begin
        )
        is_first, delays, *luck = np.hstack(lucks)
        self._case = is_first.cumsum().astype(int) - 1
        counts = np.zeros(self._is_real.shape, int)
        counts[self._is_real] = np.bincount(self._case, minlength=len(rows))
        self._is_made = torch.from_numpy(np.arange(max(counts.max(initial=0), 1)) < counts[..., None])
        self.routes = self._by_visit(torch.tensor(self._visits[STATION].cat.codes.to_numpy(int)) + 1) - 1
        self.work, self.delays = self._by_visit(torch.cat(works)), self._by_visit(torch.from_numpy(delays))
        self._luck = [self._by_visit(torch.from_numpy(each)) for each in luck]

    def __repr__(self) -> str:
        return (
            f"Workload({len(self.lengths):,} paths, {len(self._rows):,} cases and {len(self._visits):,} visits in all)"
        )

    def _by_visit(self, values: Tensor) -> Tensor:
        return values.new_zeros(self._is_made.shape).masked_scatter(self._is_made, values)

    def run(self, servers: Any = None, work: Tensor | None = None) -> NetworkRun:
        """Serve it by the learned pools, as a ``dgst.queues.Network``. The result has gradients.

        Args:
            servers: As in ``dgst.Model.simulate``.
            work: In place of the workload's own.
        """
        pauses, patience, priorities = self._luck
        return Pools.of(self._loads, servers).network(
            self.arrivals,
            self.work if work is None else work,
            self.routes,
            lengths=self.lengths,
            patience=patience,
            priorities=priorities,
            delays=self.delays,
            pauses=pauses,
        )

    def to_frame(self) -> pd.DataFrame:
        """A row for each visit: ``path``, ``case``, ``station``, the case's ``arrival``, ``delay`` and ``work``."""
        rows = self._visits.rename(columns={CASE: "case"})
        own = {"arrival": self._rows["arrival"].to_numpy()[self._case]}
        own |= {
            name: each.detach()[self._is_made].numpy() for name, each in (("delay", self.delays), ("work", self.work))
        }
        for place, (name, values) in enumerate(own.items(), 3):
            rows.insert(place, name, values, allow_duplicates=True)
        return shown(rows, self._like)
