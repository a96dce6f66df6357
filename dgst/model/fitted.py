"""Everything that was learned from a log, and the draws of each customer's duration that follow from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from dgst.errors import InputError, whole_number
from dgst.logs.customers import STATION, Customers, Kind
from dgst.logs.formats.simulated import Own
from dgst.logs.writing.form import Form
from dgst.model.demand.model import Demand
from dgst.model.demand.population import Column, in_log_order
from dgst.model.routing.routing import Routing
from dgst.model.system.layout import Layout, Pool
from dgst.model.system.system import System
from dgst.model.system.waits import WaitTable
from dgst.nn.blend import Blend
from dgst.nn.features.arrivals import GapFacts, chunks
from dgst.nn.features.features import Features
from dgst.nn.features.inputs import Inputs, gather
from dgst.nn.noise import NoiseGenerator
from dgst.nn.rpp import BURN_IN, RPP
from dgst.settings import Settings
from dgst.utils.devices import CPU, placed
from dgst.utils.seeds import seeded
from dgst.utils.threads import few_threads

_LEAST_OVERLAP = 0.05
_DRAWS_AT_ONCE, _DRAWS_ON_DEVICE = 16_384, 1_000_000
# A block is padded to its full length, which would waste most of the time on a log of many short groups.
_LONGEST_BLOCK, _LONGEST_GROUPED_BLOCK = 512, 64


def traces_of(log: Customers) -> np.ndarray:
    """Return a hash of each arrival's time and duration, from which neither can be read."""
    return (
        pd.util.hash_pandas_object(log.rows[["arrival", "duration"]].round(3), index=False).to_numpy() >> 16
    ).astype(int)


@dataclass
class LearningCurve:
    """The record of how one stage of training went.

    Args:
        stage, measure: The names of the stage and of its loss.
        curve: The training and validation loss of each epoch.
        kept: The epoch whose weights were kept, or 0 for none.
    """

    stage: str
    measure: str
    curve: list[list[float]]
    kept: int


@dataclass
class Memory:
    """The facts that a model keeps about its training log, for baselines and simulations.

    Args:
        rows: How many customers it had.
        span: The first and the last arrival.
        options: The arguments that it was read with.
        quantiles: Equally likely quantiles of the durations, with None for never.
        rates: Each group's arrivals per unit of time.
        crowd: The fewest and the most others that a customer usually found present.
        population: The law of the covariates.
        stages: The course of training.
        weekly: The relative rate of arrivals in each hour of the week, where known.
        counts_abandoned: Whether those who gave up are part of the demand.
        interval: The length of its intervals, if it was a report of counts.
        inferred: If durations were learned through the queue: ``from`` what, and the ``usual`` exponential mean.
        traces: Some of its ``traces_of``, by which it is recognised.
        gaps: Facts about the gaps between arrivals. None before format 4.
        form: How to write others like its rows. None before format 4, and for a report of counts.
        wander: The chance of each way in which the level of durations may wander. None before format 4.
        step_chance: The chance of a lasting step in it, within the latest rows of a history. Learned from format 4 on.
        evidence: For each choice that training made, why, in a few words. Empty before format 4.
    """

    rows: int
    span: list[float]
    options: dict[str, Any]
    quantiles: Sequence[float | None]
    rates: dict[str, float]
    crowd: list[float]
    population: list[Column]
    stages: list[LearningCurve]
    weekly: list[float] | None = None
    counts_abandoned: bool = False
    interval: float | None = None
    inferred: dict[str, Any] | None = None
    traces: list[int] | None = None
    gaps: GapFacts | None = None
    form: Form | None = None
    wander: list[float] | None = None
    step_chance: float = 0.1
    evidence: dict[str, str] = field(default_factory=dict)

    @property
    def durations(self) -> np.ndarray:
        """The quantiles as numbers. Drawing from them is the trivial baseline, resampling."""
        return np.array([np.inf if value is None else value for value in self.quantiles])

    def overlaps_training(self, log: Customers) -> bool:
        """Whether ``log`` shares customers with the training log. Without traces, whether it shares its time."""
        if self.traces is not None and log.interval is None:
            return bool(np.isin(self.traces, traces_of(log)).any())
        first, last = self.span
        return log.clock.dated and bool(np.mean((log.arrival >= first) & (log.arrival <= last)) > _LEAST_OVERLAP)

    @property
    def has_waits(self) -> bool:
        return any(column.name == "wait" for column in self.population)


@dataclass
class Prepared:
    """A log joined to its history. ``rows`` are the log's own customers in ``joined`` and in ``inputs``."""

    joined: Customers
    rows: np.ndarray
    inputs: Inputs


@dataclass(eq=False)
class Fitted:
    """All that was learned from a log, which a ``dgst.Model`` wraps.

    Args:
        service: The networks that draw durations. It has no members in a network, or if the log had arrivals alone.
        demand: The model of counts. None if the point process alone decides how many come.
        system: The queue of a single station. Those of a network's pools are in ``routing``.
        work: A second model that draws the work, where the log's durations are not that: in a network, behind whole
            stays, and at servers of unequal speed.
        routing: The pools, routes and delays of a network, whose other parts are about each case's first arrival.
        noise: What makes simulated customers depend on each other; None if they do not.
        correction: A correction of simulated durations, which format 2 alone has.
        waits: The forecast of each customer's wait, if the log had waits.
        device: Where arrival states, draws and their scores are worked out. It is not saved.
    """

    settings: Settings
    features: Features
    arrivals: RPP
    service: Blend
    memory: Memory
    demand: Demand | None = None
    system: System = field(default_factory=System)
    work: "Fitted | None" = None
    noise: NoiseGenerator | None = None
    correction: dict[str, list[float]] | None = None
    waits: WaitTable | None = None
    routing: Routing | None = None
    device: torch.device = CPU

    def __post_init__(self) -> None:
        self.networks = nn.ModuleDict({"arrivals": self.arrivals, "service": self.service})
        if self.work is not None:
            self.networks["service" if self.is_network else "work"] = self.work.service
        if (noise := self.worker.noise) is not None:
            self.networks["noise"] = noise
        self.networks.cpu().eval()

    @property
    def name(self) -> str:
        return self.settings.model.name

    @property
    def has_durations(self) -> bool:
        return len(self.worker.service) > 0

    @property
    def is_network(self) -> bool:
        return self.routing is not None

    @property
    def network(self) -> Routing:
        """The ``routing`` of a model that is known to be of a network."""
        assert self.routing is not None
        return self.routing

    @property
    def entries(self) -> "Fitted":
        """The model of those who come from outside. In a network it knows no durations."""
        return replace(self, work=None, routing=None) if self.is_network else self

    def layout(self, groups: Sequence[str] = ("",)) -> Layout:
        """Return the stations and their pools, for a log with these groups."""
        return self.routing.layout if self.routing else Layout.of_one_station(self.system, groups)

    @property
    def systems(self) -> list[System]:
        return [pool.system for pool in self.layout().pools]

    @property
    def kinds(self) -> dict[str, Kind]:
        """The covariates of a simulated customer, in the order of the log."""
        others = ("group", "wait", STATION) if self.is_network else ("group", "wait")
        return {
            column.name: column.kind for column in in_log_order(self.memory.population) if column.name not in others
        }

    @property
    def shows_waits(self) -> bool:
        """Whether simulated rows have a ``wait``. Otherwise their ``duration`` is the whole stay."""
        is_reported = self.memory.interval is not None and self.system.mechanism is not None
        return self.is_network or self.memory.has_waits or is_reported

    @property
    def visits_per_case(self) -> float:
        return sum(self.routing.usual.visits) if self.routing else 1.0

    @property
    def usual_stay(self) -> float:
        """A case's mean stay in a network, and the mean work at a single station."""
        return self.routing.usual.stay if self.routing else self.mean_work

    def usual_at(self, pool: Pool) -> tuple[float, float]:
        """Return the mean work of a visit to ``pool``, and the visits that an arriving case makes there."""
        if self.routing is None:
            return self.mean_work, 1.0
        visits, work = (
            np.take(values, pool.stations) for values in (self.routing.usual.visits, self.routing.usual.work)
        )
        return float(np.average(work, weights=visits)), float(visits.sum())

    def to(self, device: torch.device) -> None:
        """Sample and score there from now on. The work behind a station's stays is only simulated, on the CPU."""
        self.device = device
        if self.is_network:
            self.worker.device = device

    @property
    def worker(self) -> "Fitted":
        """The model that draws the work in a simulation."""
        return self.work or self

    @property
    def mean_work(self) -> float:
        """The mean work of the training log's visits that were served."""
        durations = self.worker.memory.durations
        return float(durations[np.isfinite(durations)].mean())

    @property
    def own_tables(self) -> Own:
        """A description of this model's simulated tables, by which they can be read as logs."""
        columns = in_log_order(self.memory.population)
        options = self.memory.options
        kinds = {column.name: column.kind for column in columns if column.name not in ("group", "wait")}
        return Own(kinds, self.features.clock.seconds, "station" in options or "stations" in options)

    def counted_because(self) -> str | None:
        """Say why the times of the training log show no more than counts do, or return None if they do."""
        if self.demand is None:
            return None
        if self.memory.interval is not None:
            return "the log is a report of counts"
        if self.demand.tick >= self.demand.grid.hour_length or (self.memory.gaps and self.memory.gaps.are_ticks):
            return "the log's clock is too coarse to show them"
        return None

    def require_durations(self) -> None:
        if not self.has_durations:
            raise InputError(
                "This needs durations, and the model was trained on arrivals alone. It can forecast and simulate "
                "arrivals. For more, train on a log with a `departure` or a `duration`."
            )

    def prepare(self, log: Customers, history: Customers | None) -> Prepared:
        """Build the networks' inputs for ``log``, and for as much of ``history`` as a recurrent generator reads."""
        self.require_durations()
        self.features.check(log)
        if history is not None:
            if self.features.followed is not None:
                history.require_durations("A history for drawing durations")
            self.features.check(history, "history")
            if ("group" in history.rows) != ("group" in log.rows):
                raise InputError("The log and its history must both have a `group`, or neither.")
        joined, rows = log.after(history)
        is_in_log = np.zeros(len(joined), bool)
        is_in_log[rows] = True
        sequences = [sequence for _, sequence in joined.sequences() if is_in_log[sequence].any()]
        first = min(sequence[max(is_in_log[sequence].argmax() - BURN_IN, 0)] for sequence in sequences)
        states = placed(self.arrivals, self.device).states(joined, first)
        inputs = self.features.inputs(joined, first) | {"state": states}
        return Prepared(joined.take(slice(first, None)), rows - first, inputs)

    def blocks(self, prepared: Prepared, draws: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield row numbers of the log with their drawn durations, shape (rows, draws), a few at a time."""
        for places, values in self.standardised_blocks(prepared, draws, seed):
            yield places, self.features.durations(values.cpu().numpy())

    def standardised_blocks(self, prepared: Prepared, draws: int, seed: int) -> Iterator[tuple[np.ndarray, Tensor]]:
        """Yield row numbers of the log with their standardised log durations, as tensors on the device."""
        service = placed(self.service, self.device)
        seed = whole_number("seed", seed)
        place_in_log = np.full(len(prepared.joined), -1)
        place_in_log[prepared.rows] = np.arange(len(prepared.rows))
        longest = _LONGEST_GROUPED_BLOCK if "group" in prepared.joined.rows else _LONGEST_BLOCK
        at_once = _DRAWS_AT_ONCE if self.device == CPU else _DRAWS_ON_DEVICE
        length = int(np.clip(at_once // draws, 1, longest))
        for name, rows in prepared.joined.sequences():
            wanted = np.flatnonzero(place_in_log[rows] >= 0)
            if not len(wanted):
                continue
            rows = rows[max(wanted[0] - BURN_IN, 0) :] if self.service.recurrent else rows[wanted]
            generator = seeded(seed, name, device=self.device)
            state = None
            for piece, count in chunks(rows, length):
                with torch.no_grad(), few_threads():
                    inputs = gather(prepared.inputs, torch.from_numpy(piece)[:, None])
                    inputs = {key: tensor.to(self.device) for key, tensor in inputs.items()}
                    values, state = service.sample(inputs, draws, generator, state)
                places = place_in_log[piece[:count]]
                if len(in_log := np.flatnonzero(places >= 0)):
                    yield places[in_log], values[:, 0].index_select(0, torch.from_numpy(in_log).to(self.device))
