"""The stations of a model, and the pools of servers that they share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.customers import label, labelled
from dgst.model.system.system import System
from dgst.model.system.team import Team

_ONLY_STATION = "service"  # the name of a single station that has no groups
_NAMED, _IN_A_NAME = 30, 3  # stations in an error, and in a pool's name


def pool_name(stations: list[str]) -> str:
    """Name a pool by its stations, or by the first of many."""
    return " + ".join(stations if len(stations) <= _IN_A_NAME else [stations[0], f"{len(stations) - 1} more"])


@dataclass
class Pool:
    """Some stations that share their servers.

    Args:
        stations: Their places in the layout.
        system: Their queue. It has no mechanism where the waits are delays, and its ``remark`` says why.
        longest_hold: Where recorded services overlap, the time after which one no longer holds its server.
        group: The group of the log that it serves.
    """

    stations: list[int]
    system: System
    longest_hold: float | None = None
    group: str = ""


@dataclass
class Layout:
    """The names of the stations, in the order in which the log first shows them, and their pools."""

    stations: list[str]
    pools: list[Pool]

    @classmethod
    def of_one_station(cls, system: System, groups: Sequence[str]) -> "Layout":
        """Return a network with one node. With groups it has a node for each, and no routes between them."""
        names = list(groups) if any(groups) else [_ONLY_STATION]
        return cls(names, [Pool([number], system, group=group) for number, group in enumerate(groups)])

    @cached_property
    def pool_of(self) -> np.ndarray:
        """The number of each station's pool."""
        pool_of = np.empty(len(self.stations), np.int16 if len(self.pools) < 2**15 else np.int32)
        for number, pool in enumerate(self.pools):
            pool_of[pool.stations] = number
        return pool_of

    def stations_of(self, pool: Pool) -> list[str]:
        return [self.stations[station] for station in pool.stations]

    def name_of(self, pool: Pool) -> str:
        return pool_name(self.stations_of(pool))

    @property
    def has_speeds(self) -> bool:
        """Whether the servers of some pool differ in speed."""
        return any(pool.system.unequal_team for pool in self.pools)

    def unequal_teams(self, station: np.ndarray) -> Iterator[tuple[Team, np.ndarray]]:
        """Yield each team whose members differ in speed, with a mask of its visits, given each one's ``station``."""
        for pool in self.pools:
            if (team := pool.system.unequal_team) is not None:
                yield team, np.isin(station, pool.stations)

    def speed_of(self, visits: pd.DataFrame, station: np.ndarray) -> np.ndarray:
        """Return the speed of each visit's server, which is 1 for one who is no member of a team."""
        speeds = np.ones(len(visits))
        for team, is_theirs in self.unequal_teams(station):
            speeds[is_theirs] = team.speed_of(visits[is_theirs])
        return speeds

    def station_named(self, name: Any, where: str) -> int:
        """Return the place of a station, or refuse a name that the model lacks. ``where`` says who named it."""
        if (text := label(name)) not in self.stations:
            listed = ", ".join(map(repr, self.stations[:_NAMED])) + " and more" * (len(self.stations) > _NAMED)
            raise InputError(f"{where} names the station {text!r}, which the model does not know. It has {listed}.")
        return self.stations.index(text)

    def numbers_of(self, column: pd.Series, where: str) -> np.ndarray:
        """Return the place of each station in a column, all of which must be known."""
        labels = labelled(column).remove_unused_categories()
        return np.array([self.station_named(name, where) for name in labels.categories], int)[labels.codes]
