"""Whole simulations: a workload, and then the system."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from dgst.logs.clock import WEEK
from dgst.logs.customers import SERVER, Customers, split_tags, stack_frames
from dgst.model.fitted import Fitted
from dgst.model.system.logged import logged_roster
from dgst.model.system.roster import Roster
from dgst.simulation.doubts import count_unusual, overload, unusual_load
from dgst.simulation.drawing import Block, Workloads
from dgst.simulation.initial import InitialConditions
from dgst.simulation.serving import Served, Serving, Strain
from dgst.utils.seeds import stream_seed


@dataclass
class Futures:
    """Simulated customers on the model's numeric clock.

    Args:
        new: ``path``, ``arrival``, ``duration``, ``wait`` and ``group`` where known, the covariates, and ``abandoned``.
            Whoever abandoned has a duration of 0.
        carried: The same for the history's customers who are present at ``start``, on each path.
        paths: How many there are here.
        like: An empty log with the clock and the covariates.
        rosters: At desks, those of each group.
    """

    new: pd.DataFrame
    carried: pd.DataFrame
    start: float
    end: float
    paths: int
    like: Customers
    rosters: dict[str, Roster]
    warnings: list[str] = field(default_factory=list)

    def frame(self, rows: pd.DataFrame, include_abandoned: bool = False) -> pd.DataFrame:
        """``rows`` as users see them."""
        if not include_abandoned:
            rows = (rows[~rows["abandoned"]] if rows["abandoned"].any() else rows).drop(columns="abandoned")
        return shown(rows, self.like)

    def user_frame(self, include_open: bool, include_abandoned: bool) -> pd.DataFrame:
        rows = self.new
        if include_open:
            rows = stack_frames([self.carried, rows]).sort_values(["path", "arrival"], kind="stable")
        return self.frame(rows, include_abandoned)

    def replay_frame(self) -> pd.DataFrame:
        rows = self.frame(self.new, include_abandoned=True)
        if "wait" not in rows:
            rows["wait"] = 0.0
        return rows[["path", "arrival", "wait", "duration", "abandoned", *(["group"] if "group" in rows else [])]]


def shown(rows: pd.DataFrame, like: Customers) -> pd.DataFrame:
    """With time stamps for numbers, and lists of tags."""
    rows = rows.reset_index(drop=True).drop(columns=SERVER, errors="ignore")
    rows["arrival"] = like.clock.stamps(rows["arrival"].to_numpy())
    for name, kind in like.kinds.items():
        if kind == "tags":
            rows[name] = [split_tags(joined) for joined in rows[name]]
    return rows


class Simulation:
    """Gives its paths a few at a time or all at once. It has its ``warnings`` once it has given them all.

    Args:
        rosters: For each group, any that replaces the learned one.
        checks_load: Whether to warn of a load that training never saw.
    """

    def __init__(
        self, workloads: Workloads, rosters: dict[str, Roster | None], checks_load: bool, demand: float = 1.0
    ) -> None:
        self.workloads, self.initial, self.checks_load = workloads, workloads.initial, checks_load
        self.serving = Serving.of(self.initial, workloads.end, rosters)
        server_pool = self.initial.model.system.server_pool
        self.demand, self.changes_team = demand, bool(server_pool and server_pool.team and any(rosters.values()))
        self.strains: dict[str, Strain] = {}
        self.unusual = np.zeros(2)

    @classmethod
    @torch.no_grad()
    def of_future(
        cls,
        initial: InitialConditions,
        horizon: Any,
        paths: int,
        seed: int,
        demand: float = 1.0,
        servers: Any = None,
        speed: Any = None,
    ) -> "Simulation":
        """See ``dgst.Model.simulate``."""
        roster = None
        if servers is not None:
            initial.model.require_durations()
            roster = Roster.given(servers, initial.clock)
        workloads = Workloads.of_future(initial, initial.begin + initial.length(horizon), paths, seed, demand).at_speed(
            speed
        )
        return cls(workloads, dict.fromkeys(workloads.source.groups, roster), checks_load=roster is None, demand=demand)

    @classmethod
    @torch.no_grad()
    def of_log(
        cls,
        model: Fitted,
        log: Customers,
        history: Customers | None,
        servers: Any,
        paths: int,
        seed: int,
        speed: Any = None,
    ) -> "Simulation":
        """See ``dgst.Model.replay``. On each path, the rows are in the order of ``log.everyone()``."""
        workloads = Workloads.of_log(model, log.everyone()[0], history, paths, seed).at_speed(speed)
        given = None if servers is None else Roster.given(servers, workloads.initial.clock)
        rosters: dict[str, Roster | None] = dict.fromkeys(workloads.source.groups, given)
        if given is None and (server_pool := model.system.server_pool) is not None:
            rosters |= {name: logged_roster(own, server_pool.is_constant(name)) for name, own in log.by_group().items()}
        simulation = cls(workloads, rosters, checks_load=False)
        if (server_pool := model.system.server_pool) is not None:
            for name, own in log.everyone()[0].by_group().items():
                server_pool.require_room(own.rows, simulation.serving.rosters[name].servers.max(), own.place)
        return simulation

    @torch.no_grad()
    def parts(self) -> Iterator[Futures]:
        """Each as soon as it is ready."""
        workloads = self.workloads
        for paths, (new, carried, strains), unusual in workloads.blocks(self._serve):
            self.unusual += unusual
            for name, strain in strains.items():
                self.strains[name] = Strain(*np.add(strain, self.strains.get(name, 0)))
            span, rosters = (self.initial.begin, workloads.end), self.serving.rosters
            yield Futures(new, carried, *span, len(paths), workloads.like, rosters)

    def _serve(self, block: Block) -> tuple[range, Served, np.ndarray]:
        rng = np.random.default_rng(stream_seed(self.workloads.seed, "serve", block.paths.start))
        served = self.serving.serve(block, rng)
        return block.paths, served, count_unusual(self.initial, served.new) if self.checks_load else np.zeros(2)

    def whole(self) -> Futures:
        parts: Sequence[Futures] = list(self.parts())
        new, carried = stack_frames([each.new for each in parts]), stack_frames([each.carried for each in parts])
        return replace(parts[0], new=new, carried=carried, paths=self.workloads.paths, warnings=self.warnings())

    def warnings(self) -> list[str]:
        model = self.initial.model
        found = [text for strain in self.strains.values() if (text := overload(strain, self.workloads.paths))][:1]
        is_added = model.system.mechanism is None and self.serving.mechanism is not None
        if not found and is_added and not model.memory.has_waits and model.memory.interval is None:
            found.append(
                "No queue was found in this model's log, so `servers` puts one in front of its whole stays. If those "
                "include waiting, it is counted twice."
            )
        if self.initial.lacks_abandoned:
            found.append(
                "The model counts those who gave up as demand, but the history has none, so demand comes out too low. "
                "Read it with `abandoned`."
            )
        if self.changes_team:
            found.append("The servers differ, and `servers` keeps their mix of speeds and skills.")
        return [*self.workloads.doubts, *(found or unusual_load(self.initial, self.unusual, self.demand))]


def simulate(
    initial: InitialConditions,
    horizon: Any,
    paths: int,
    seed: int,
    demand: float = 1.0,
    servers: Any = None,
    speed: Any = None,
) -> Futures:
    return Simulation.of_future(initial, horizon, paths, seed, demand, servers, speed).whole()


def replay(
    model: Fitted, log: Customers, history: Customers | None, servers: Any, paths: int, seed: int, speed: Any = None
) -> Futures:
    return Simulation.of_log(model, log, history, servers, paths, seed, speed).whole()


def typical_durations(model: Fitted, count: int, seed: int) -> np.ndarray:
    """Picked from twenty futures, each long enough to pass through the daily cycle without taking long."""
    model.require_durations()
    rate = sum(model.memory.rates.values())
    horizon = max(min(WEEK, 10_000 / rate), 500 / rate) if model.features.clock.dated else 1000 / rate
    rows = simulate(InitialConditions.of(model, None), horizon, 20, seed).new
    return np.random.default_rng(seed).choice(rows["duration"][~rows["abandoned"]].to_numpy(), count)
