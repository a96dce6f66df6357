"""Running a workload through the pools of a network, as they are or as a what-if has them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import yaml
from torch import Tensor

from dgst.errors import InputError, positive_number
from dgst.logs.clock import WEEK
from dgst.logs.customers import CASE, STATION
from dgst.model.routing.layout import Layout
from dgst.model.system.mechanisms import ServerPool
from dgst.model.system.roster import Roster
from dgst.networks.drawing import CAME, NetworkLoads, Visits
from dgst.queues import Network, Station
from dgst.queues.functions import Needs, Plan
from dgst.utils.seeds import stream_seed

QUEUED, CARRIED = "(queued)", "(carried)"  # columns of simulated visits
_DRAIN, _DRAINED_STAYS = 4 * WEEK, 10  # of roster after the horizon: so long, and so many mean stays more


class Luck(NamedTuple):
    """What each visit brings to its pool, drawn once so that what-ifs can be compared on equal terms."""

    pauses: np.ndarray
    patience: np.ndarray
    priorities: np.ndarray


class Fared(NamedTuple):
    """For each visit. ``queued`` is the part of the wait in a line, and has gradients as ``work`` has."""

    queued: Tensor
    work: Tensor
    served: np.ndarray
    reached: np.ndarray


@dataclass(frozen=True)
class Pools:
    """
    Args:
        rosters, speeds: For each pool. One with no roster has no queue.
    """

    loads: NetworkLoads
    rosters: list[Roster | None]
    speeds: np.ndarray

    @classmethod
    def of(cls, loads: NetworkLoads, servers: Any = None, speed: Any = None) -> "Pools":
        """The arguments are those of ``dgst.Model.simulate``."""
        layout, clock, begin = loads.model.layout, loads.initial.clock, loads.initial.begin
        end = loads.end + _DRAIN * clock.dated + _DRAINED_STAYS * layout.usual.stay
        given, speeds = _by_pool(layout, "servers", servers), np.ones(len(layout.pools))
        rosters: list[Roster | None] = []
        for number, pool in enumerate(layout.pools):
            if number in given:
                rosters.append(Roster.given(given[number], clock).between(begin, end))
            else:
                server_pool = pool.system.server_pool
                rosters.append(
                    None if server_pool is None else Roster.weekly(server_pool.capacity("").weekly, clock, begin, end)
                )
        for number, factor in _by_pool(layout, "speed", speed).items():
            speeds[number] = positive_number("speed", factor)
        return cls(loads, rosters, speeds)

    @property
    def layout(self) -> Layout:
        return self.loads.model.layout

    def with_roster(self, pool: int, roster: Roster | None) -> "Pools":
        return replace(self, rosters=[roster if number == pool else each for number, each in enumerate(self.rosters)])

    @cached_property
    def network(self) -> Network:
        stations, shares = [Station("infinite_server")] * len(self.layout.stations), dict[int, int]()
        for pool, roster in zip(self.layout.pools, self.rosters, strict=True):
            first, *others = pool.stations
            shares |= dict.fromkeys(others, first)
            if roster is not None:
                rule = (pool.system.server_pool or ServerPool()).order.rule
                stations[first] = Station({"fifo": "head_start", "random": "priority"}.get(rule, rule), roster.shifts())
        return Network(stations, np.zeros((len(stations), len(stations))), shares=shares)

    def luck(self, visits: Visits) -> Luck:
        rng = np.random.default_rng(stream_seed(self.loads.seed, "serve", visits.paths.start))
        count, pool_of = len(visits.way), self.layout.pool_of[visits.steps.station]
        luck = Luck(np.zeros(count), np.full(count, np.inf), np.zeros(count))
        for number, pool in enumerate(self.layout.pools):
            if (server_pool := pool.system.server_pool) is None or not len(own := np.flatnonzero(pool_of == number)):
                continue
            luck.pauses[own] = server_pool.pause.mean * rng.standard_exponential(len(own))
            if pool.longest_hold is not None:
                luck.pauses[own] -= (self.work_of(visits).detach().numpy()[own] - pool.longest_hold).clip(min=0)
            rows = self.rows_of(visits, own).assign(arrival=0.0)
            if server_pool.patience is not None:
                luck.patience[own] = server_pool.patience.draw(rows, visits.waited[own], rng) - visits.waited[own]
            if (ranks := server_pool.order.ranks(rows, rng)) is not None:
                luck.priorities[own] = -ranks
        luck.patience[visits.in_service] = np.inf
        return luck._replace(patience=luck.patience.clip(min=0))

    def rows_of(self, visits: Visits, rows: np.ndarray) -> pd.DataFrame:
        """The path, case, station and covariates of some visits."""
        found = visits.cases.rows[["path", CASE, *visits.cases.kinds]].iloc[visits.steps.case[rows]]
        found.insert(2, STATION, pd.Categorical.from_codes(visits.steps.station[rows], self.layout.stations))
        return found.reset_index(drop=True)

    def work_of(self, visits: Visits) -> Tensor:
        return visits.work / torch.from_numpy(self.speeds[self.layout.pool_of[visits.steps.station]])

    def serve(self, visits: Visits, luck: Luck, work: Tensor | None = None) -> Fared:
        work = self.work_of(visits) if work is None else work
        paths, path = len(visits.paths), visits.path
        lengths, counts = np.bincount(path[visits.is_first], minlength=paths), np.bincount(path, minlength=paths)
        is_real = np.arange(counts.max()) < counts[:, None]

        def padded(values: np.ndarray, padding: float = 0, is_real: np.ndarray = is_real) -> np.ndarray:
            out = np.full(is_real.shape, padding, values.dtype)
            out[is_real] = values
            return out

        entered = np.maximum(visits.cases.arrival, self.loads.initial.begin)
        arrivals = torch.from_numpy(padded(entered, 0, np.arange(lengths.max()) < lengths[:, None]))
        plan = Plan(lengths, padded(visits.steps.station.astype(np.int16), -1), padded(visits.is_first))
        given = {"delays": visits.way + visits.hold, **luck._asdict()}
        needs = Needs(**{name: torch.from_numpy(padded(each)) for name, each in given.items()})  # type: ignore[arg-type]
        mask = torch.from_numpy(is_real)
        found = self.network.serve(arrivals, work.new_zeros(mask.shape).masked_scatter(mask, work), plan, needs)
        served = found.served.numpy()[is_real]
        return Fared(found.wait[mask], work, served, visits.is_first | np.roll(served, 1))


def stays(visits: Visits, fared: Fared) -> Tensor:
    """For each case, the time from the start or from its arrival until it leaves."""
    spent = torch.from_numpy((visits.way + visits.hold) * fared.reached) + fared.queued
    spent = spent + fared.work * torch.from_numpy(fared.served)
    return spent.new_zeros(len(visits.cases)).index_add(0, torch.from_numpy(visits.steps.case), spent)


def visit_rows(pools: Pools, visits: Visits, fared: Fared) -> pd.DataFrame:
    """A row for each visit that was reached. ``QUEUED`` is the last part of its ``wait``."""
    queued, work, case = fared.queued.detach().numpy(), fared.work.detach().numpy() * fared.served, visits.steps.case
    spent = pd.Series(visits.hold + queued + work).groupby(case).shift(fill_value=0) + visits.way
    arrival = (
        np.maximum(visits.cases.arrival, pools.loads.initial.begin)[case] + spent.groupby(case).cumsum().to_numpy()
    )
    own = {
        "arrival": np.where(visits.is_first, visits.cases.arrival[case], arrival),
        "wait": visits.waited + (visits.hold + queued) * ~visits.in_service,
        "duration": visits.done + work,
        "abandoned": ~fared.served,
        QUEUED: queued,
        CARRIED: visits.is_carried,
        CAME: visits.cases.rows[CAME].to_numpy()[case],
    }
    rows = pools.rows_of(visits, np.flatnonzero(fared.reached))
    return rows.assign(**{name: each[fared.reached] for name, each in own.items()})


def _by_pool(layout: Layout, name: str, given: Any) -> dict[int, Any]:
    """An argument that names stations."""
    if given is None:
        return {}
    if isinstance(given, str) and given.startswith("{"):  # as the command line has it
        with suppress(yaml.YAMLError):
            given = yaml.safe_load(given.replace(":", ": ") if ": " not in given else given)
    is_roster = isinstance(given, Mapping) and set(given) == {"start", "servers"}
    if not isinstance(given, Mapping) or is_roster:
        if len(layout.pools) > 1:
            example = f"{{{layout.stations[-1]!r}: {3 if name == 'servers' else 1.2}}}"
            raise InputError(
                f"This network has {len(layout.pools)} pools, so `{name}` must name a station, as in {example}."
            )
        return {0: given}
    found: dict[int, Any] = {}
    for station, value in given.items():
        pool = int(layout.pool_of[layout.station_named(station, f"`{name}`")])
        if pool in found and not (np.isscalar(value) and np.isscalar(found[pool]) and value == found[pool]):
            raise InputError(f"{layout.name_of(layout.pools[pool])} share their servers. Name one of them in `{name}`.")
        found[pool] = value
    return found
