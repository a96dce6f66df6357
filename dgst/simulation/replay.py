"""A log's own customers, sent through the learned system with generated work."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from dgst.demand.population import draw_population
from dgst.errors import InputError, whole_number
from dgst.fitted import Fitted
from dgst.logs.customers import Customers
from dgst.nn.rpp import State
from dgst.simulation.futures import Futures, empty_log
from dgst.simulation.newcomers import states_on_all_paths
from dgst.simulation.process import MAX_CUSTOMERS, state_after
from dgst.simulation.scene import Scene
from dgst.simulation.serving import serve
from dgst.simulation.workload import draw_workload
from dgst.system.logged import logged_roster
from dgst.system.roster import Roster
from dgst.utils.seeds import seeded


def replay(model: Fitted, log: Customers, history: Customers | None, servers: Any, paths: int, seed: int) -> Futures:
    """See :meth:`dgst.Model.replay`. On each path, the rows are in the order of ``log.everyone()``."""
    paths = whole_number("paths", paths, 1)
    seed = whole_number("seed", seed)
    model.require_durations()
    model.features.check(log)
    everyone, _ = log.everyone()
    if paths * len(everyone) > MAX_CUSTOMERS:
        raise InputError(f"That is past the limit of {MAX_CUSTOMERS:,} customers. Use fewer `paths`, or a shorter log.")
    begin, end = float(everyone.arrival[0]), float(everyone.arrival[-1]) + log.arrival_tick
    if history is not None:
        model.features.check(history, "history")
    scene = Scene.of(model, history if history is not None and history.arrival[0] < begin else None).at(begin)
    scene = replace(scene, clock=log.local_clock(model.features.clock))
    given = None if servers is None else Roster.given(servers, scene.clock)
    like = empty_log(scene, end)
    columns = ["arrival", *(["group"] if "group" in log.rows else []), *like.kinds]
    served_by_group = log.by_group()
    groups, rosters = [], {}
    for name, own in everyone.sequences():
        generator = seeded(seed, "replay", name)
        rng = np.random.default_rng(generator.initial_seed())
        rows = everyone.rows[columns].iloc[np.tile(own, paths)].reset_index(drop=True)
        rows.insert(1, "duration", np.nan)
        if model.memory.has_waits:
            draw = scene.legacy_mix.draw if model.is_legacy else partial(draw_population, scene.population)
            rows.insert(2, "wait", draw(scene.clock.wall(rows["arrival"].to_numpy()), name, rng)["wait"].fillna(0))
        past, customers = scene.pasts.get(name), replace(like, rows=rows)
        states: Tensor | State | None = None
        if not model.is_legacy:
            states = states_on_all_paths(model.arrivals, past, customers, paths)
        elif past is not None:
            states = state_after(model.arrivals, past, scene.clock, paths=paths)
        path = np.repeat(np.arange(paths), len(own))
        workload = draw_workload(scene, name, customers, path, states, paths, seed, generator)
        roster = given
        if roster is None and model.system.desks is not None and name in served_by_group:
            roster = logged_roster(served_by_group[name], model.system.desks.is_constant(name))
        served = serve(scene, name, workload, end, roster, rng)
        if served.roster is not None:
            rosters[name] = served.roster
        groups.append(served._replace(new=served.new.assign(row=np.tile(own, paths))))
    futures = Futures.of(groups, scene, end, paths)
    new = (
        futures.new.sort_values(["path", "row"]).drop(columns="row")
        if len(groups) > 1
        else futures.new.drop(columns="row")
    )
    return replace(futures, new=new, rosters=rosters, like=replace(like, clock=log.clock))


def replay_frame(futures: Futures) -> pd.DataFrame:
    rows = futures.frame(futures.new, include_abandoned=True)
    if "wait" not in rows:
        rows["wait"] = 0.0
    return rows[["path", "arrival", "wait", "duration", "abandoned", *(["group"] if "group" in rows else [])]]
