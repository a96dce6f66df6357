"""Everything that was learned from a log, and the draws of each customer's duration that follow from it."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from dgst.errors import InputError, whole_number
from dgst.logs.customers import Customers
from dgst.logs.formats.simulated import Own
from dgst.logs.writing.form import Form
from dgst.model.demand.model import Demand
from dgst.model.demand.population import Column, in_log_order
from dgst.model.system.system import System
from dgst.model.system.waits import WaitTable
from dgst.nn.blend import Blend
from dgst.nn.build import build_arrivals, build_noise, build_service
from dgst.nn.features.arrivals import GapFacts, chunks
from dgst.nn.features.features import Features
from dgst.nn.features.inputs import Inputs, gather
from dgst.nn.noise import NoiseGenerator
from dgst.nn.rpp import BURN_IN, RPP
from dgst.settings import Settings
from dgst.utils.devices import CPU, placed
from dgst.utils.seeds import seeded
from dgst.utils.threads import few_threads

_FEW_SEEN = 0.05
_DRAWS_AT_ONCE, _DRAWS_ON_DEVICE = 16_384, 1_000_000
# A block is padded to its full length, which would waste most of the time on a log of many short groups.
_LONGEST_BLOCK, _LONGEST_GROUPED_BLOCK = 512, 64


def traces_of(log: Customers) -> np.ndarray:
    """A hash of each arrival's time and duration, from which neither can be read."""
    return (
        pd.util.hash_pandas_object(log.rows[["arrival", "duration"]].round(3), index=False).to_numpy() >> 16
    ).astype(int)


@dataclass
class LearningCurve:
    """How one stage of training went.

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
    """What a model remembers of its training log, for baselines and simulations.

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
        gaps: None before format 4.
        form: How to write others like its rows. None before format 4, and for a report of counts.
        wander: The chance of each way in which the level of durations may wander. None before format 4.
        step_chance: That of a lasting step in it, within the latest rows of a history. Learned from format 4 on.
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

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        population = [Column(**column) for column in saved["population"]]
        stages = [LearningCurve(**stage) for stage in saved["stages"]]
        gaps = GapFacts(**saved["gaps"]) if saved.get("gaps") else None
        form = Form.from_json(saved["form"]) if saved.get("form") else None
        return cls(**saved | {"population": population, "stages": stages, "gaps": gaps, "form": form})

    @property
    def durations(self) -> np.ndarray:
        """The quantiles as numbers. Drawing from them is the trivial baseline, resampling."""
        return np.array([np.inf if value is None else value for value in self.quantiles])

    def has_seen(self, log: Customers) -> bool:
        """Whether ``log`` shares customers with the training log. Without traces, whether it shares its time."""
        if self.traces is not None and log.interval is None:
            return bool(np.isin(self.traces, traces_of(log)).any())
        first, last = self.span
        return log.clock.dated and bool(np.mean((log.arrival >= first) & (log.arrival <= last)) > _FEW_SEEN)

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
    """The inside of a ``dgst.Model``.

    Args:
        service: It has no members if the log had arrivals alone.
        demand: None if the point process alone decides how many come.
        work: Where the system was found behind whole stays, a second model that draws the work in them.
        noise: What makes simulated customers depend on each other; None if they do not.
        correction: Of the durations in a simulation, in format 2 alone.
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
    device: torch.device = CPU

    def __post_init__(self) -> None:
        self.networks = nn.ModuleDict({"arrivals": self.arrivals, "service": self.service})
        if self.work is not None:
            self.networks["work"] = self.work.service
        if (noise := self.worker.noise) is not None:
            self.networks["noise"] = noise
        self.networks.cpu().eval()

    @property
    def name(self) -> str:
        return self.settings.model.name

    @property
    def has_durations(self) -> bool:
        return len(self.service) > 0

    @property
    def worker(self) -> "Fitted":
        """The model that draws the work in a simulation."""
        return self.work or self

    @property
    def mean_work(self) -> float:
        """Of the training log's customers who were served."""
        durations = self.worker.memory.durations
        return float(durations[np.isfinite(durations)].mean())

    @property
    def own_tables(self) -> Own:
        columns, options = in_log_order(self.memory.population), self.memory.options
        kinds = {column.name: column.kind for column in columns if column.name not in ("group", "wait")}
        return Own(kinds, self.features.clock.seconds, "station" in options or "stations" in options)

    def counted_because(self) -> str | None:
        """Why the times of its log show no more than counts do, if that is so."""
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

    def describe(self) -> dict[str, Any]:
        """All but the weights, as ``model.json`` holds it."""
        kinds = [member.kind for member in self.service]
        return {
            "config": asdict(self.settings),
            "features": self.features.to_json(),
            "trained": asdict(self.memory) | {"members": kinds},
            "demand": None if self.demand is None else self.demand.to_json(),
            "system": self.system.to_json(),
            "work": None if self.work is None else self.work.describe(),
            "noise": self.noise is not None,
            "correction": self.correction,
            "waits": None if self.waits is None else asdict(self.waits),
        }

    @classmethod
    def restore(cls, description: dict[str, Any], weights: dict[str, Tensor]) -> Self:
        """The inverse of ``describe``."""
        with torch.random.fork_rng(devices=[]):
            fitted = cls._untrained(description, None)
        fitted.networks.load_state_dict(weights)
        return fitted

    @classmethod
    def _untrained(cls, saved: dict[str, Any], arrivals: RPP | None) -> Self:
        """Format 1 has none of the parts from ``demand`` on, and format 2 no ``noise``."""
        settings = Settings.from_config(saved["config"])
        features = Features.from_json(saved["features"])
        trained = dict(saved["trained"])
        arrivals = arrivals or build_arrivals(settings.arrivals, features)
        members = [build_service(kind, settings.model, features, arrivals.hidden) for kind in trained.pop("members")]
        return cls(
            settings=settings,
            features=features,
            arrivals=arrivals,
            service=Blend(members),
            memory=Memory.from_json(trained),
            demand=Demand.from_json(saved["demand"]) if saved.get("demand") else None,
            system=System.from_json(saved["system"]) if saved.get("system") else System(),
            work=cls._untrained(saved["work"], arrivals) if saved.get("work") else None,
            noise=build_noise(settings.model, features, arrivals.hidden) if saved.get("noise") else None,
            correction=saved.get("correction"),
            waits=WaitTable(**saved["waits"]) if saved.get("waits") else None,
        )

    def prepare(self, log: Customers, history: Customers | None) -> Prepared:
        """The networks' inputs for ``log``, and for as much of ``history`` as a recurrent generator reads."""
        self.require_durations()
        self.features.check(log)
        if history is not None:
            if self.features.followed is not None:
                history.require_durations("A history for drawing durations")
            self.features.check(history, "history")
            if ("group" in history.rows) != ("group" in log.rows):
                raise InputError("The log and its history must both have a `group`, or neither.")
        joined, rows = log.after(history)
        is_own = np.zeros(len(joined), bool)
        is_own[rows] = True
        sequences = [sequence for _, sequence in joined.sequences() if is_own[sequence].any()]
        first = min(sequence[max(is_own[sequence].argmax() - BURN_IN, 0)] for sequence in sequences)
        states = placed(self.arrivals, self.device).states(joined, first)
        inputs = self.features.inputs(joined, first) | {"state": states}
        return Prepared(joined.take(slice(first, None)), rows - first, inputs)

    def blocks(self, prepared: Prepared, draws: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield row numbers of the log with their drawn durations, shape (rows, draws), a few at a time."""
        for places, values in self.standardised_blocks(prepared, draws, seed):
            yield places, self.features.durations(values.cpu().numpy())

    def standardised_blocks(self, prepared: Prepared, draws: int, seed: int) -> Iterator[tuple[np.ndarray, Tensor]]:
        """The same as the networks give them, on the device."""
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
                    inputs = {key: each.to(self.device) for key, each in inputs.items()}
                    values, state = service.sample(inputs, draws, generator, state)
                places = place_in_log[piece[:count]]
                if len(own := np.flatnonzero(places >= 0)):
                    yield places[own], values[:, 0].index_select(0, torch.from_numpy(own).to(self.device))
