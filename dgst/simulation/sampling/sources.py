"""Who comes from outside: those whom the point process draws, or a log's own customers."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dgst.logs.customers import FOREVER, STATION, Customers, labelled
from dgst.model.demand.population import draw_population, group_levels, level_codes
from dgst.simulation.arrivals.process import Present, Process
from dgst.simulation.initial import InitialConditions
from dgst.simulation.scenario import Scenario
from dgst.simulation.timeline import departures
from dgst.simulation.work.free_run import Newcomers

_ARRIVALS_READ = 2000  # of each group's history, before the customers of a log
_PIECE = 131_072  # logged arrivals that are handed on at once, at most


class Source(Protocol):
    """Who comes on each path. A *lane* is one group on one path, and has the number path × groups + group."""

    groups: list[str]
    each_path: float  # about how many

    def newcomers(self, paths: range, present: pd.DataFrame | None, rng: np.random.Generator) -> Iterator[Newcomers]:
        """Yield them in pieces, of which there is at least one. ``present`` are there at the start."""

    def order(self, lane: np.ndarray, arrival: np.ndarray) -> np.ndarray:
        """Return the order that puts the rows of all pieces path by path, and on each path by arrival."""


def _as_log(initial: InitialConditions, rows: pd.DataFrame) -> Customers:
    model = initial.model
    return Customers(rows, FOREVER, initial.clock, model.kinds, has_durations=model.has_durations)


class DrawnArrivals:
    """The arrivals and marks that the point process draws."""

    def __init__(self, scenario: Scenario, paths: int, seed: int) -> None:
        self.initial = initial = scenario.initial
        self.paths = paths
        self.groups, self.population = scenario.groups, initial.population
        self.process = Process.of(initial, scenario.end, paths, scenario.demand, seed)
        self.each_path = self.process.expected(range(paths)) / paths
        self.levels = group_levels(self.population, self.groups)
        self.has_groups = any(self.groups) or (initial.history is not None and "group" in initial.history.rows)

    def newcomers(self, paths: range, present: pd.DataFrame | None, rng: np.random.Generator) -> Iterator[Newcomers]:
        for lane, time, marks, states, leave in self.process.run(paths, rng, self._labels_of(present)):
            group = lane % len(self.groups)
            drawn = draw_population(self.population, self.initial.clock.wall(time), self.levels[group], rng, marks)
            columns: dict[str, Any] = {"arrival": time, "duration": np.full(len(time), np.nan)}
            if "wait" in drawn:
                columns["wait"] = np.nan_to_num(drawn.pop("wait").to_numpy(), posinf=np.inf)
            if self.has_groups:
                columns["group"] = pd.Categorical.from_codes(group, self.groups, validate=False)
            rows = pd.DataFrame(columns | {name: column.array for name, column in drawn.items()}, copy=False)
            yield Newcomers(_as_log(self.initial, rows), lane, states, leave)
        if len(paths) == self.paths:  # all have come, and over a long horizon their demand takes much room
            del self.process

    def _labels_of(self, present: pd.DataFrame | None) -> Present | None:
        """Return the labels of those present, if some label cannot be there twice."""
        features = self.initial.model.features
        if present is None or not features.rules.exclusive:
            return None
        columns = {column.name: column for column in self.population}
        levels = np.column_stack([level_codes(columns[name], present) for name in features.mark_order])
        group = pd.Index(self.groups).get_indexer(labelled(present["group"])) if "group" in present else 0
        return Present(present["path"].to_numpy() * len(self.groups) + group, levels, departures(present))

    def order(self, lane: np.ndarray, arrival: np.ndarray) -> np.ndarray:
        if len(self.groups) == 1:
            return np.argsort(lane, kind="stable")
        return np.lexsort((arrival, lane // len(self.groups)))


class LoggedArrivals:
    """A log's own arrivals and covariates, the same on every path. Nothing else of its rows is read."""

    def __init__(self, initial: InitialConditions, log: Customers) -> None:
        self.initial, self.log, self.each_path = initial, log, float(len(log))
        sequences = dict(log.sequences())
        self.groups, self.by_group = list(sequences), np.concatenate(list(sequences.values()))
        self.group = np.repeat(np.arange(len(sequences)), list(map(len, sequences.values())))
        known = [name for name in ("group", STATION) if name in log.rows and name not in initial.model.kinds]
        self.rows = log.rows[["arrival", *known, *initial.model.kinds]].iloc[self.by_group].reset_index(drop=True)
        self.rows.insert(1, "duration", np.nan)
        self.population = initial.population if initial.model.memory.has_waits else None
        self.wall = None if self.population is None else initial.clock.wall(self.rows["arrival"].to_numpy())
        self.states = self._states()[self.by_group]

    def _states(self) -> Tensor:
        """Return the point process's state after each customer, when the log follows the history."""
        history, network = self.initial.history, self.initial.model.arrivals
        if self.initial.model.is_network:  # the work of a network's visits does not read them
            return torch.empty(len(self.log), 0, device="cpu")
        if history is None or ("group" in history.rows) != ("group" in self.log.rows):
            return network.states(self.log)
        latest = history.take(np.sort(np.concatenate([rows[-_ARRIVALS_READ:] for _, rows in history.sequences()])))
        joined, rows = self.log.after(latest)
        return network.states(joined)[rows]

    def newcomers(self, paths: range, present: pd.DataFrame | None, rng: np.random.Generator) -> Iterator[Newcomers]:
        count = len(self.rows)
        for first in range(0, count * len(paths), _PIECE):
            places = np.arange(first, min(first + _PIECE, count * len(paths)))
            path = places // count
            row = places - path * count
            rows, group = self.rows.take(row).reset_index(drop=True), self.group[row]
            if self.population is not None and self.wall is not None:
                levels = group_levels(self.population, self.groups)[group]
                rows.insert(2, "wait", draw_population(self.population, self.wall[row], levels, rng)["wait"].fillna(0))
            lane = (paths.start + path) * len(self.groups) + group
            yield Newcomers(_as_log(self.initial, rows), lane, self.states[row])

    def order(self, lane: np.ndarray, arrival: np.ndarray) -> np.ndarray:
        return (np.arange(0, len(lane), len(self.rows))[:, None] + np.argsort(self.by_group)).ravel()
