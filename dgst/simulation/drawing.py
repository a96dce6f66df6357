"""Drawing a workload: who comes, when, and the work that each brings. Every simulation begins here."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dgst.errors import InputError, positive_number, whole_number
from dgst.logs.customers import FOREVER, Customers, labelled, stack_frames
from dgst.model.demand.population import draw_population, group_levels, in_log_order, level_codes
from dgst.model.fitted import Fitted
from dgst.simulation.arrivals.process import Present, Process
from dgst.simulation.arrivals.time_change import MAX_CUSTOMERS, check_size
from dgst.simulation.carried import WAITING, carried_customers, departures, work_done, worked_past
from dgst.simulation.initial import InitialConditions
from dgst.simulation.work.free_run import Newcomers, WorkConditions
from dgst.simulation.work.legacy import free_run
from dgst.utils.seeds import stream_seed
from dgst.utils.threads import few_threads, in_order

Result = TypeVar("Result")

_BLOCKS = 8  # at least, so that every core gets some
_FEWEST_IN_BLOCK, _MOST_IN_BLOCK = 20_000, 100_000  # customers, unless a single path has more
_ARRIVALS_READ = 2000  # of each group's history, before the customers of a log


@dataclass(frozen=True)
class Block:
    """The workload of some consecutive paths.

    Args:
        new: ``path``, ``arrival``, the work as ``duration``, then ``wait`` and ``group`` if known, and the covariates.
            The waits are drawn from the log's, and stand only if there is no mechanism to work them out.
        work: The same durations, with their gradients.
        carried: The rows of the history's customers who are present at the start, with their wait so far.
    """

    paths: range
    new: pd.DataFrame
    work: Tensor
    carried: pd.DataFrame

    @classmethod
    def joined(cls, blocks: Sequence["Block"]) -> "Block":
        return cls(
            paths=range(blocks[0].paths.start, blocks[-1].paths.stop),
            new=stack_frames([each.new for each in blocks]),
            work=torch.cat([each.work for each in blocks]),
            carried=stack_frames([each.carried for each in blocks]),
        )


class Source(Protocol):
    """Who comes on each path."""

    groups: list[str]
    each_path: float  # about how many

    def newcomers(self, paths: range, carried: pd.DataFrame | None, rng: np.random.Generator) -> Iterator[Newcomers]:
        """In pieces, of which there is at least one, and lane by lane. ``carried`` are there at the start."""

    def order(self, lane: np.ndarray, arrival: np.ndarray) -> np.ndarray:
        """How users get the rows of all pieces."""


def empty_log(initial: InitialConditions) -> Customers:
    """With the clock and the covariates of simulated customers."""
    columns = in_log_order(initial.model.memory.population)
    kinds = {column.name: column.kind for column in columns if column.name not in ("group", "wait")}
    return Customers(pd.DataFrame(), FOREVER, initial.clock, kinds, has_durations=initial.model.has_durations)


class Future:
    """The arrivals and marks that the point process draws."""

    def __init__(self, initial: InitialConditions, end: float, paths: int, demand: float, seed: int) -> None:
        check_size(initial, end, paths, demand)
        self.initial, self.groups, self.population = initial, list(initial.rates), initial.population
        self.process = Process.of(initial, end, paths, demand, seed)
        self.each_path = self.process.expected(range(paths)) / paths
        self.levels = group_levels(self.population, self.groups)
        self.has_groups = any(self.groups) or (initial.history is not None and "group" in initial.history.rows)

    def newcomers(self, paths: range, carried: pd.DataFrame | None, rng: np.random.Generator) -> Iterator[Newcomers]:
        for lane, time, marks, states, leave in self.process.run(paths, rng, self._present(carried)):
            group = lane % len(self.groups)
            drawn = draw_population(self.population, self.initial.clock.wall(time), self.levels[group], rng, marks)
            rows = pd.DataFrame({"arrival": time, "duration": np.nan})
            if "wait" in drawn:
                rows["wait"] = drawn.pop("wait").fillna(0)
            if self.has_groups:
                rows["group"] = pd.Categorical.from_codes(group, self.groups)
            yield Newcomers(replace(empty_log(self.initial), rows=rows.join(drawn)), lane, states, leave)

    def _present(self, carried: pd.DataFrame | None) -> Present | None:
        features = self.initial.model.features
        if carried is None or not features.rules.exclusive:
            return None
        columns = {column.name: column for column in self.population}
        levels = np.column_stack([level_codes(columns[name], carried) for name in features.mark_order])
        group = pd.Index(self.groups).get_indexer(labelled(carried["group"])) if "group" in carried else 0
        return Present(carried["path"].to_numpy() * len(self.groups) + group, levels, departures(carried))

    def order(self, lane: np.ndarray, arrival: np.ndarray) -> np.ndarray:
        return (
            np.argsort(lane, kind="stable")
            if len(self.groups) == 1
            else np.lexsort((arrival, lane // len(self.groups)))
        )


class Logged:
    """A log's own arrivals and covariates, the same on every path. Nothing else of its rows is read."""

    def __init__(self, initial: InitialConditions, log: Customers) -> None:
        self.initial, self.each_path = initial, float(len(log))
        sequences = dict(log.sequences())
        self.groups, self.by_group = list(sequences), np.concatenate(list(sequences.values()))
        self.group = np.repeat(np.arange(len(sequences)), list(map(len, sequences.values())))
        like = empty_log(initial)
        columns = ["arrival", *(["group"] if "group" in log.rows else []), *like.kinds]
        rows = log.rows[columns].iloc[self.by_group].reset_index(drop=True)
        rows.insert(1, "duration", np.nan)
        self.log = replace(like, rows=rows)
        self.states = _states_after(initial, log)[self.by_group]
        self.population = initial.population if initial.model.memory.has_waits else None

    def newcomers(self, paths: range, carried: pd.DataFrame | None, rng: np.random.Generator) -> Iterator[Newcomers]:
        tiled = np.tile(np.arange(len(self.log)), len(paths))
        rows = self.log.rows.iloc[tiled].reset_index(drop=True)
        if self.population is not None:
            wall, levels = self.initial.clock.wall(self.log.arrival), group_levels(self.population, self.groups)
            drawn = draw_population(self.population, wall[tiled], levels[self.group[tiled]], rng)
            rows.insert(2, "wait", drawn["wait"].fillna(0))
        lane = np.repeat(paths, len(self.log)) * len(self.groups) + self.group[tiled]
        yield Newcomers(replace(self.log, rows=rows), lane, self.states[tiled])

    def order(self, lane: np.ndarray, arrival: np.ndarray) -> np.ndarray:
        """That of the log, on each path."""
        return (np.arange(0, len(lane), len(self.log))[:, None] + np.argsort(self.by_group)).ravel()


def _states_after(initial: InitialConditions, log: Customers) -> Tensor:
    """The point process's, for the customers of ``log`` when they follow the history."""
    history, network = initial.history, initial.model.arrivals
    if history is None or ("group" in history.rows) != ("group" in log.rows):
        return network.states(log)
    latest = history.take(np.sort(np.concatenate([own[-_ARRIVALS_READ:] for _, own in history.sequences()])))
    joined, rows = log.after(latest)
    return network.states(joined)[rows]


class Workloads:
    """Those of many paths, which are drawn block by block on all cores.

    Attributes:
        like: An empty log with the clock and the covariates, as users get them.
        speed: That of the servers, which divides all work still to be done.
        doubts: About the arrivals, as sentences.
    """

    speed = 1.0

    @few_threads()
    def __init__(self, initial: InitialConditions, source: Source, end: float, paths: int, seed: int) -> None:
        self.initial, self.source, self.end, self.paths, self.seed = initial, source, end, paths, seed
        self.like = replace(empty_log(initial), clock=initial.shown_clock)
        self.conditions: WorkConditions | None = None
        self.carried: pd.DataFrame | None = None
        self.doubts = initial.growth_hint(end) if isinstance(source, Future) else []
        if initial.model.has_durations:
            past = worked_past(initial)
            self.conditions = WorkConditions.of(
                initial.model.worker, past, source.groups, initial.begin, end, paths, seed
            )
            self.carried = None if past is None else carried_customers(initial, past, source.groups, paths, seed)

    @classmethod
    @few_threads()
    def of_future(
        cls, initial: InitialConditions, end: float, paths: int, seed: int, demand: float = 1.0
    ) -> "Workloads":
        paths, seed = whole_number("paths", paths, 1), whole_number("seed", seed)
        model, history = initial.model, initial.history
        if history is not None and history.has_durations and model.has_durations:
            model.features.check(history, "history")
        return cls(initial, Future(initial, end, paths, positive_number("demand", demand), seed), end, paths, seed)

    @classmethod
    def of_log(cls, model: Fitted, log: Customers, history: Customers | None, paths: int, seed: int) -> "Workloads":
        """For the rows of ``log``, in their order on each path. Pass ``log.everyone()`` for those who gave up too."""
        paths, seed = whole_number("paths", paths, 1), whole_number("seed", seed)
        model.require_durations()
        model.features.check(log)
        if paths * len(log) > MAX_CUSTOMERS:
            raise InputError(
                f"That is past the limit of {MAX_CUSTOMERS:,} customers. Use fewer `paths`, or a shorter log."
            )
        if history is not None:
            model.features.check(history, "history")
        initial = InitialConditions.before(model, log, history)
        workloads = cls(initial, Logged(initial, log), float(log.arrival[-1]) + log.arrival_tick, paths, seed)
        workloads.like = replace(workloads.like, clock=log.clock)
        return workloads

    def at_speed(self, speed: Any) -> "Workloads":
        if speed is not None:
            self.initial.model.require_durations()
            self.speed = positive_number("speed, for a model of one station,", speed)
        if self.speed != 1 and self.carried is not None:
            done = work_done(self.carried, self.initial.begin)
            self.carried = self.carried.assign(duration=done + (self.carried["duration"] - done) / self.speed)
        return self

    def _sped(self, work: Tensor, rows: pd.DataFrame) -> Tensor:
        """A limit stays where it is, so slower work meets it more often."""
        if self.speed == 1:
            return work
        limits = self.initial.model.worker.features.rules.cut(rows.assign(duration=np.inf))
        return torch.minimum(work / self.speed, torch.tensor(limits))

    def blocks(self, then: Callable[[Block], Result]) -> Iterator[Result]:
        """What ``then`` makes of each block, in the order of the paths."""
        return in_order(lambda paths: then(self._block(paths)), self._split())

    def whole(self) -> Block:
        return Block.joined(list(self.blocks(lambda block: block)))

    def _split(self) -> list[range]:
        """The paths of each block, which have one network. They depend on the sizes alone, and not on the cores."""
        each_path = max(self.source.each_path, 1)
        most = np.clip(each_path * self.paths / _BLOCKS, _FEWEST_IN_BLOCK, _MOST_IN_BLOCK) // each_path
        networks = [None] * self.paths if self.conditions is None else self.conditions.networks
        found = []
        for _, alike in groupby(range(self.paths), lambda path: id(networks[path])):
            own = list(alike)
            found += [range(part[0], part[-1] + 1) for part in np.array_split(own, -(-len(own) // max(most, 1)))]
        return found

    def _block(self, paths: range) -> Block:
        rng = np.random.default_rng(stream_seed(self.seed, "arrivals", paths.start))
        seed = stream_seed(self.seed, "work", paths.start)
        run = None if self.conditions is None else free_run(self.conditions, paths, seed)
        frames, lanes, works = [], [], []
        carried = None
        if self.carried is not None:
            carried = self.carried.iloc[slice(*np.searchsorted(self.carried["path"], [paths.start, paths.stop]))]
        for new in self.source.newcomers(paths, carried, rng):
            work = torch.full((len(new.lane),), torch.nan, device="cpu").double() if run is None else run.work(new)
            work = self._sped(work, new.log.rows)
            if new.leave is not None:
                new.leave(new.log.arrival + np.asarray(new.log.rows.get("wait", 0)) + work.detach().numpy())
            frames.append(new.log.rows)
            lanes.append(new.lane)
            works.append(work)
        rows, lane = stack_frames(frames), np.concatenate(lanes)
        order = self.source.order(lane, rows["arrival"].to_numpy())
        work = torch.cat(works)[order]
        is_in_order = bool((np.diff(order) > 0).all())
        rows = (rows if is_in_order else rows.iloc[order].reset_index(drop=True)).assign(duration=work.detach().numpy())
        rows.insert(0, "path", lane[order] // len(self.source.groups))
        return Block(paths, rows, work, self._like_new(carried, rows))

    def _like_new(self, carried: pd.DataFrame | None, new: pd.DataFrame) -> pd.DataFrame:
        if carried is None:
            return new[:0].assign(**{WAITING: False})
        waits = ["wait"] if self.initial.model.work and "wait" not in new else []
        return carried.reindex(columns=[*new.columns, *waits, WAITING])
