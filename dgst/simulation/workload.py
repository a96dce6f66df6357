"""The work that one group's customers bring, before any queue: for those to come, and for those already there."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from dgst.legacy.drift import corrected, duration_drift
from dgst.legacy.rollout import Rollout
from dgst.logs.customers import Customers, stack_frames
from dgst.nn.rpp import State
from dgst.simulation.free_run import FreeRun
from dgst.simulation.remaining import pending_durations
from dgst.simulation.scene import Scene
from dgst.system.mechanisms import Crowd, Outcome
from dgst.system.work import as_work

_COUNTED_ROWS = 20_000  # of an interval report's made-up customers, enough to show who is present


@dataclass(frozen=True)
class Workload:
    """
    Args:
        new: ``path``, ``arrival``, the work as ``duration``, then ``wait`` and ``group`` if known, and the covariates.
            The waits are drawn from the log's, and stand only if there is no mechanism to work them out.
        carried: The same for the history's customers who are present at ``begin``, with their wait so far.
        is_waiting: Which of those have yet to be served.
    """

    new: pd.DataFrame
    carried: pd.DataFrame
    is_waiting: np.ndarray
    begin: float

    @cached_property
    def _order(self) -> np.ndarray:
        """Of the carried and the new together: path by path, with those in service first."""
        paths = np.append(self.carried["path"], self.new["path"])
        return np.lexsort((np.append(self.is_waiting, np.ones(len(self.new), bool)), paths))

    @cached_property
    def _done(self) -> np.ndarray:
        """The work that each carried customer has had by ``begin``."""
        carried = self.carried
        start = carried["arrival"] + carried.get("wait", 0)
        return np.where(self.is_waiting, 0, np.minimum(self.begin - start, carried["duration"]))

    @cached_property
    def crowd(self) -> Crowd:
        rows = stack_frames([self.carried, self.new]).iloc[self._order] if len(self.carried) else self.new
        work = np.append(self.carried["duration"] - self._done, self.new["duration"])[self._order]
        in_service = np.append(~self.is_waiting, np.zeros(len(self.new), bool))[self._order]
        return Crowd(rows, rows["path"].to_numpy(), work, self.begin, in_service)

    def served(self, outcome: Outcome, as_stays: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
        """``new`` and ``carried`` as they fared, with ``abandoned``. ``as_stays`` counts a wait into the duration."""
        back = np.argsort(self._order)
        wait, service, abandoned = (part[back] for part in outcome)
        count = len(self.carried)
        elapsed = self.begin - self.carried["arrival"].to_numpy()
        wait[:count] += elapsed - self._done
        service[:count] += self._done
        frames = []
        for rows, part in ((self.new, slice(count, None)), (self.carried, slice(count))):
            rows = rows.assign(duration=service[part] + wait[part] if as_stays else service[part])
            if "wait" in rows or not as_stays:
                rows["wait"] = 0.0 if as_stays else wait[part]
            frames.append(rows.assign(abandoned=abandoned[part]))
        return frames[0], frames[1]


def draw_workload(
    scene: Scene,
    group: str,
    customers: Customers,
    path: np.ndarray,
    states: torch.Tensor | State | None,
    paths: int,
    seed: int,
    generator: torch.Generator,
) -> Workload:
    """
    Args:
        customers: The new ones, path by path, with no durations yet.
        states: The arrival state after each, if known. For a legacy model, the state on each path before the first.
    """
    model = scene.model
    worker = model.work or model
    whole_past = _past(scene, group)
    past = None
    if whole_past is not None:
        columns = list(dict.fromkeys([*customers.rows.columns, *(["wait"] if model.work else [])]))
        past = replace(whole_past, rows=whole_past.rows.reindex(columns=columns), kinds=customers.kinds)
    pending = pending_durations(worker, whole_past, paths, seed)
    new = customers.rows.copy()
    counts = np.bincount(path, minlength=paths)
    recent = past if past is None or past.interval is None else scene.pasts[group]
    if len(new) and worker.is_legacy:
        assert not isinstance(states, torch.Tensor)
        new["duration"] = corrected(worker, Rollout(worker, past, pending, customers, counts, states).run(generator))
        if recent is not None and model.demand is not None:
            new["duration"] *= duration_drift(worker, recent, scene.begin)
    elif len(new):
        assert not isinstance(states, tuple)
        new["duration"] = FreeRun(worker, recent, customers, counts, states, scene.begin).durations(generator)
    new.insert(0, "path", path)
    if past is None:
        return Workload(new, new[:0], np.zeros(0, bool), scene.begin)
    carried, is_waiting = _carried(past, pending, scene.begin, paths)
    if model.system.has_patience:
        quitters = _still_waiting(scene, group, new.columns, paths, np.random.default_rng([seed, 9]))
        is_waiting = np.append(is_waiting, np.ones(len(quitters), bool))
        carried = stack_frames([quitters, carried]).iloc[np.roll(np.arange(len(is_waiting)), -len(quitters))]
    return Workload(new, carried.reset_index(drop=True), is_waiting, scene.begin)


def _past(scene: Scene, group: str) -> Customers | None:
    """The group's history, with work in place of stays where that is what the networks draw."""
    past, system = scene.pasts.get(group), scene.model.system
    if past is None or not past.has_durations:
        return None
    if past.interval is not None:  # the networks read nothing of it, and it may be millions long
        past = past.latest(_COUNTED_ROWS)
    if system.mechanism is None:
        return past
    # When those present will leave depends on the servers and the demand to come, whatever the log says.
    past = replace(past, until=min(past.until, scene.begin))
    return as_work(past, system.mechanism) if system.from_stays else past


def _carried(past: Customers, pending: np.ndarray, begin: float, paths: int) -> tuple[pd.DataFrame, np.ndarray]:
    present = np.flatnonzero(past.departure > begin)
    durations = np.tile(past.duration[present], (paths, 1))
    durations[:, past.is_open[present]] = pending
    rows = past.rows.iloc[np.tile(present, paths)].assign(duration=durations.ravel())
    if "wait" in rows:
        rows["wait"] = np.tile((np.minimum(past.start, past.until) - past.arrival)[present], paths)
    rows.insert(0, "path", np.repeat(np.arange(paths), len(present)))
    # A queue that was last seen before the start is taken to have moved on.
    is_waiting = (past.start[present] > begin) & (past.until >= begin - past.arrival_tick)
    return rows, np.tile(is_waiting, paths)


def _still_waiting(scene: Scene, group: str, columns: pd.Index, paths: int, rng: np.random.Generator) -> pd.DataFrame:
    """Those who were in the queue at the start and gave up later. At the start, that was not yet known."""
    assert scene.history is not None
    everyone, abandoned = scene.history.everyone()
    own = dict(everyone.sequences())[group]
    waiting = own[abandoned[own] & (everyone.start[own] > scene.begin) & np.isfinite(everyone.start[own])]
    rows = everyone.rows.iloc[np.tile(waiting, paths)].reindex(columns=columns)
    work = rng.choice(scene.model.memory.durations, len(rows))
    return rows.assign(
        path=np.repeat(np.arange(paths), len(waiting)), duration=work, wait=scene.begin - rows["arrival"]
    )
