"""The sampler of a single station, whose work may depend on the point process's state and on the load."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dgst.logs.customers import labelled, stack_frames
from dgst.model.system.visits import Visits
from dgst.simulation.sampling.in_progress import WAITING, customers_in_progress, work_done, worked_past
from dgst.simulation.sampling.sampler import Sampler
from dgst.simulation.scenario import Scenario
from dgst.simulation.work.legacy import free_run
from dgst.utils.seeds import stream_seed


class StationSampler(Sampler):
    """Draws one visit for each customer. Each group is a station of its own.

    Attributes:
        in_progress: On each path, the history's customers who are present at the start. None if there is no history.
    """

    def __init__(self, scenario: Scenario, paths: int, seed: int) -> None:
        super().__init__(scenario, paths, seed)
        self.in_progress: pd.DataFrame | None = None
        if self.model.has_durations:
            past = worked_past(scenario.initial)
            self.conditions = self._work_conditions(past)
            if past is not None:
                rows = customers_in_progress(scenario.initial, past, self.source.groups, self.paths, self.seed)
                done = work_done(rows, scenario.begin)
                left = self._at_speed(
                    torch.tensor(rows["duration"].to_numpy() - done), self._station_of(rows), rows, done
                )
                self.in_progress = rows.assign(duration=done + left.numpy())

    def block(self, paths: range) -> Visits:
        if self.in_progress is None or self.in_progress.empty:
            rows, work = self._newcomers(paths, None)
            return self._visits(rows, paths, work)
        first, end = np.searchsorted(self.in_progress["path"].to_numpy(), [paths.start, paths.stop])
        rows, work = self._newcomers(paths, self.in_progress.iloc[first:end])
        return self._visits(rows, paths, work).with_earlier(self._visits_in_progress.take(np.arange(first, end)))

    def _newcomers(self, paths: range, present: pd.DataFrame | None) -> tuple[pd.DataFrame, Tensor]:
        """Return the rows of those who come on these paths, and their work. Without durations that is NaN."""
        rng = np.random.default_rng(stream_seed(self.seed, "arrivals", paths.start))
        run = self.conditions and free_run(self.conditions, paths, stream_seed(self.seed, "work", paths.start))
        groups = len(self.source.groups)
        frames, lanes, works = [], [], []
        for new in self.source.newcomers(paths, present, rng):
            work = run.work(new) if run else torch.from_numpy(np.full(len(new.lane), np.nan))
            work = self._at_speed(work, new.lane % groups, new.log.rows)
            if new.leave is not None:
                new.leave(new.log.arrival + np.asarray(new.log.rows.get("wait", 0)) + work.detach().numpy())
            frames.append(new.log.rows)
            lanes.append(new.lane)
            works.append(work)
        rows = frames[0] if len(frames) == 1 else stack_frames(frames)
        lane, work = np.concatenate(lanes), torch.cat(works)
        order = self.source.order(lane, rows["arrival"].to_numpy())
        if (np.diff(order) < 0).any():
            rows, lane, work = rows.iloc[order].reset_index(drop=True), lane[order], work[order]
        return rows.assign(path=lane // groups), work

    @cached_property
    def _visits_in_progress(self) -> Visits:
        """The visits of ``in_progress`` on all paths."""
        present, begin = self.in_progress, self.scenario.begin
        assert present is not None
        is_waiting = present[WAITING].to_numpy(bool)
        done, so_far = work_done(present, begin), begin - present["arrival"].to_numpy()
        waited = np.where(is_waiting, so_far, np.minimum(np.asarray(present.get("wait", 0.0)), so_far))
        rows = present.copy()
        for name in rows.select_dtypes("category"):
            rows[name] = rows[name].cat.remove_unused_categories()
        left = torch.from_numpy(present["duration"].to_numpy() - done)
        state = {"is_in_progress": np.ones(len(rows), bool), "in_service": ~is_waiting, "waited": waited, "done": done}
        return self._visits(rows, range(self.paths), left, **state).in_order()

    def _visits(self, rows: pd.DataFrame, paths: range, work: Tensor, **given: Any) -> Visits:
        """Return ``rows`` as visits. Their drawn waits stand as delays where there is no queue to work them out."""
        layout, station = self.scenario.layout, self._station_of(rows)
        has_no_queue = np.full(len(layout.pools), self.model.system.mechanism is None)
        has_no_queue[list(self.scenario.given_rosters)] = False
        if "wait" in rows and has_no_queue.any():
            given["hold"] = (rows["wait"].to_numpy() - given.get("waited", 0)).clip(min=0) * has_no_queue.take(station)
        names = [name for name in ("path", "arrival", "group", *self.model.kinds) if name in rows]
        cases = pd.DataFrame({name: rows[name].array for name in names}, copy=False)
        return Visits.of(
            cases, paths, self.scenario.begin, work, stations=layout.stations, station=station, pool=station, **given
        )

    def _station_of(self, rows: pd.DataFrame) -> np.ndarray:
        dtype = self.scenario.layout.pool_of.dtype
        if "group" not in rows or len(self.source.groups) == 1:
            return np.zeros(len(rows), dtype)
        if rows["group"].cat.categories.tolist() == self.source.groups:
            return rows["group"].array.codes.astype(dtype)
        groups = labelled(rows["group"])
        return pd.Index(self.source.groups).get_indexer(groups.categories).astype(dtype)[groups.codes]
