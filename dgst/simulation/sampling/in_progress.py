"""The history as the networks read it, and its customers who are still there when a simulation begins."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dgst.logs.customers import Customers, labelled, stack_frames
from dgst.simulation.initial import InitialConditions
from dgst.simulation.work.remaining import pending_durations

WAITING = "(waiting)"  # the column that tells a customer in progress who has yet to be served
_COUNTED_ROWS = 20_000  # of each group of an interval report's made-up customers, enough to show who is present


def work_done(rows: pd.DataFrame, begin: float) -> np.ndarray:
    """Return the work that each customer in progress has had by ``begin``."""
    start = rows["arrival"] + rows.get("wait", 0)
    return np.where(rows[WAITING].to_numpy(bool), 0, np.minimum(begin - start, rows["duration"]))


def worked_past(initial: InitialConditions) -> Customers | None:
    """Return the history, with work in place of stays where that is what the networks draw."""
    past, system = initial.history, initial.model.system
    if past is None or not past.has_durations:
        return None
    if system.mechanism is None:
        return past
    # When those present will leave depends on the servers and the demand to come, whatever the log says.
    past = replace(past, until=min(past.until, initial.begin))
    return system.work_of(past)


def customers_in_progress(
    initial: InitialConditions, past: Customers, groups: list[str], paths: int, seed: int
) -> pd.DataFrame:
    """Return for each path the rows of ``past`` who are present at the start, with their work and their wait so far."""
    if past.interval is not None:  # it may be millions long
        past = past.latest(_COUNTED_ROWS * len(groups))
    present = np.flatnonzero(past.departure > initial.begin)
    durations = np.tile(past.duration[present], (paths, 1))
    durations[:, past.is_open[present]] = pending_durations(initial.model.worker, past, paths, seed)
    rows = _on_all_paths(past.rows.iloc[present], paths).assign(duration=durations.ravel())
    if "wait" in rows:
        rows["wait"] = np.tile((np.minimum(past.start, past.until) - past.arrival)[present], paths)
    # A queue that was last seen before the start is taken to have moved on.
    is_waiting = (past.start[present] > initial.begin) & (past.until >= initial.begin - past.arrival_tick)
    rows[WAITING] = np.tile(is_waiting, paths)
    if initial.model.system.has_patience:
        quitters = _still_waiting(initial, paths, np.random.default_rng([seed, 9]))
        rows = stack_frames([rows, quitters, rows[:0]])
    if "group" in rows:
        rows = rows[labelled(rows["group"]).isin(groups)]
    return rows.sort_values("path", kind="stable", ignore_index=True)


def _on_all_paths(rows: pd.DataFrame, paths: int) -> pd.DataFrame:
    tiled = rows.iloc[np.tile(np.arange(len(rows)), paths)].reset_index(drop=True)
    return tiled.assign(path=np.repeat(np.arange(paths), len(rows)))


def _still_waiting(initial: InitialConditions, paths: int, rng: np.random.Generator) -> pd.DataFrame:
    """Return those who were in the queue at the start and gave up later. At the start, that was not yet known."""
    assert initial.history is not None
    everyone, abandoned = initial.history.everyone()
    rows = _on_all_paths(
        everyone.rows[abandoned & (everyone.start > initial.begin) & np.isfinite(everyone.start)], paths
    )
    work = rng.choice(initial.model.memory.durations, len(rows))
    return rows.assign(duration=work, wait=initial.begin - rows["arrival"], **{WAITING: True})
