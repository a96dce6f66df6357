"""Whole futures: arrivals from the demand, customers from the population, their work, and then the system."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dgst.demand.population import in_log_order
from dgst.errors import positive_number, whole_number
from dgst.fitted import Fitted
from dgst.logs.clock import WEEK
from dgst.logs.customers import Customers, split_tags, stack_frames
from dgst.nn.rpp import State
from dgst.simulation.arrivals import check_size, draw_arrivals
from dgst.simulation.newcomers import draw_newcomers
from dgst.simulation.scene import Scene
from dgst.simulation.serving import Served, serve
from dgst.simulation.workload import Workload, draw_workload
from dgst.system.roster import Roster
from dgst.utils.seeds import seeded

_UNUSUAL = 0.05  # the share of customers who may meet a load that training never saw


@dataclass
class Futures:
    """Simulated customers on the model's numeric clock.

    Args:
        new: ``path``, ``arrival``, ``duration``, ``wait`` and ``group`` where known, the covariates, and ``abandoned``.
            Whoever abandoned has a duration of 0.
        carried: The same for the history's customers who are present at ``start``, on each path.
        like: An empty log with the clock and the covariates.
        rosters: In a replay at desks, those of each group.
    """

    new: pd.DataFrame
    carried: pd.DataFrame
    start: float
    end: float
    paths: int
    like: Customers
    warnings: list[str]
    rosters: dict[str, Roster] = field(default_factory=dict)

    @classmethod
    def of(cls, groups: Sequence[Served], scene: Scene, end: float, paths: int) -> "Futures":
        warnings = [each.warning for each in groups if each.warning][:1]
        if scene.lacks_abandoned:
            warnings.append(
                "The model counts those who gave up as demand, but the history has none, so demand comes out too low. "
                "Read it with `abandoned`."
            )
        new, carried = _stack([each.new for each in groups]), _stack([each.carried for each in groups])
        return cls(
            new, carried, scene.begin, end, paths, replace(empty_log(scene, end), clock=scene.shown_clock), warnings
        )

    def frame(self, rows: pd.DataFrame, include_abandoned: bool = False) -> pd.DataFrame:
        """``rows`` as users see them."""
        if not include_abandoned:
            rows = (rows[~rows["abandoned"]] if rows["abandoned"].any() else rows).drop(columns="abandoned")
        rows = rows.reset_index(drop=True)
        rows["arrival"] = self.like.clock.stamps(rows["arrival"].to_numpy())
        for name, kind in self.like.kinds.items():
            if kind == "tags":
                rows[name] = [split_tags(joined) for joined in rows[name]]
        return rows

    def user_frame(self, include_open: bool, include_abandoned: bool) -> pd.DataFrame:
        return self.frame(_stack([self.carried, self.new]) if include_open else self.new, include_abandoned)


def departures(rows: pd.DataFrame) -> np.ndarray:
    return (rows["arrival"] + rows["duration"] + (rows["wait"].fillna(0) if "wait" in rows else 0)).to_numpy()


def crowding(arrival: np.ndarray, departure: np.ndarray, long_stay: float) -> np.ndarray:
    """The number that each of one system's sorted arrivals finds present, but for the very longest stays."""
    return np.arange(len(arrival)) - np.searchsorted(np.sort(np.minimum(departure, arrival + long_stay)), arrival)


def empty_log(scene: Scene, end: float) -> Customers:
    model = scene.model
    kinds = {
        column.name: column.kind
        for column in in_log_order(model.memory.population)
        if column.name not in ("group", "wait")
    }
    return Customers(pd.DataFrame(), end, scene.clock, kinds, has_durations=model.has_durations)


def simulate(scene: Scene, horizon: Any, paths: int, seed: int, demand: float = 1.0, servers: Any = None) -> Futures:
    """See :meth:`dgst.Model.simulate`."""
    roster = None
    if servers is not None:
        scene.model.require_durations()
        roster = Roster.given(servers, scene.clock)
    end = scene.begin + scene.length(horizon)
    groups = [
        serve(scene, name, workload, end, roster, np.random.default_rng(seeded(seed, "serve", name).initial_seed()))
        for name, workload in future_workloads(scene, end, paths, seed, demand).items()
    ]
    futures = Futures.of(groups, scene, end, paths)
    if not futures.warnings and roster is None:
        futures.warnings += unusual_load(scene, [each.new for each in groups])
    return futures


def future_workloads(scene: Scene, end: float, paths: int, seed: int, demand: float) -> dict[str, Workload]:
    """Who comes to each group until ``end``, and the work that they bring."""
    paths = whole_number("paths", paths, 1)
    seed = whole_number("seed", seed)
    demand = positive_number("demand", demand)
    model, history = scene.model, scene.history
    if history is not None and history.has_durations and model.has_durations:
        model.features.check(history, "history")
    check_size(scene, end, paths, demand)
    workloads = {}
    for name in scene.rates:
        generator = seeded(seed, "simulate", name)
        path, rows, states = future_customers(scene, name, end, paths, demand, generator, seed)
        if model.has_durations:
            customers = replace(empty_log(scene, end), rows=rows)
            workloads[name] = draw_workload(scene, name, customers, path, states, paths, seed, generator)
        else:
            rows.insert(0, "path", path)
            workloads[name] = Workload(rows, rows[:0], np.zeros(0, bool), scene.begin)
    return workloads


def future_customers(
    scene: Scene, group: str, end: float, paths: int, demand: float, generator: torch.Generator, seed: int = 0
) -> tuple[np.ndarray, pd.DataFrame, Tensor | State | None]:
    """Who comes to one group: the path and the row of each, and the states that :func:`draw_workload` takes."""
    rng = np.random.default_rng(generator.initial_seed())
    path, arrival, process = draw_arrivals(scene, group, end, paths, demand, generator, rng, seed)
    states: Tensor | State | None
    if scene.model.is_legacy:
        drawn, states = scene.legacy_mix.draw(scene.clock.wall(arrival), group, rng), process.state
    else:
        drawn, states = draw_newcomers(process, path, arrival, generator)
    rows = pd.DataFrame({"arrival": arrival, "duration": np.nan})
    if "wait" in drawn:
        rows["wait"] = drawn.pop("wait").fillna(0)
    if group or (scene.history is not None and "group" in scene.history.rows):
        rows["group"] = pd.Categorical.from_codes(np.zeros(len(rows), np.int8), [group])
    return path, rows.join(drawn), states


def typical_durations(model: Fitted, count: int, seed: int) -> np.ndarray:
    """Picked from twenty futures, each long enough to pass through the daily cycle without taking long."""
    model.require_durations()
    rate = sum(model.memory.rates.values())
    horizon = max(min(WEEK, 10_000 / rate), 500 / rate) if model.features.clock.dated else 1000 / rate
    rows = simulate(Scene.of(model, None), horizon, 20, seed).new
    return np.random.default_rng(seed).choice(rows["duration"][~rows["abandoned"]].to_numpy(), count)


def unusual_load(scene: Scene, groups: list[pd.DataFrame]) -> list[str]:
    """A warning, if many of these customers find more or fewer others present than nearly any did in training."""
    model = scene.model
    # A queue of servers holds at any load, while the networks and a fitted speed know only the loads they saw.
    if not model.has_durations or model.memory.interval is not None or model.system.desks is not None:
        return []
    long_stay = model.features.long_stay
    crowds = [np.empty(0)]
    for rows in groups:
        cuts = np.flatnonzero(np.diff(rows["path"])) + 1
        for arrival, departure in zip(
            np.split(rows["arrival"].to_numpy(), cuts), np.split(departures(rows), cuts), strict=True
        ):
            crowds.append(crowding(arrival, departure, long_stay)[arrival > scene.begin + long_stay])
    found = np.concatenate(crowds)
    fewest, most = model.memory.crowd
    if not len(found) or (outside := np.mean((found > most) | (found < fewest))) < _UNUSUAL:
        return []
    return [
        f"The load leaves the range seen in training: {outside:.0%} of simulated customers find fewer than "
        f"{fewest:.0f} or more than {most:.0f} others present. Their durations are an extrapolation."
    ]


def _stack(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return stack_frames(parts).sort_values(["path", "arrival"], kind="stable") if len(parts) > 1 else parts[0]
