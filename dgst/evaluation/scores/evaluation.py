"""The scores of a model on a log, beside those of simple baselines."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dgst.api import Model, fitted_of, read_for, read_history
from dgst.errors import InputError, whole_number
from dgst.evaluation.scores.arrivals import score_arrivals
from dgst.evaluation.scores.durations import Tally
from dgst.evaluation.scores.inferred import Inferred
from dgst.evaluation.scores.likeness import Likeness, likeness
from dgst.evaluation.scores.replay import ReplayScore
from dgst.evaluation.scores.rerun import rerun_arrivals
from dgst.evaluation.scores.together import Together, compare_together, short_replay
from dgst.logs.clock import WEEK
from dgst.logs.customers import STATION, Customers
from dgst.logs.log import Log
from dgst.logs.read import Source
from dgst.model.fitted import Fitted, Prepared
from dgst.model.observations.observed import Observed
from dgst.model.observations.reading import Clues
from dgst.model.routing.cases import entries_of, known_cases, work_log
from dgst.model.system.roster import Roster
from dgst.simulation.prediction.visits import VisitDraws
from dgst.utils.threads import few_threads

_BLOCK = 8192
_COUNTED_ROWS = 20_000  # of an interval report's made-up customers


@dataclass
class ArrivalEvaluation:
    """A model's scores on a log's arrivals, with the results for each row that figures need."""

    model: Fitted
    log: Customers
    history: Customers | None
    seed: int
    arrival_pit: np.ndarray
    metrics: dict[str, Any]
    inferred: Inferred | None = field(default=None, kw_only=True)
    likeness: Likeness | None = field(default=None, kw_only=True)

    @cached_property
    def rerun_arrivals(self) -> tuple[np.ndarray, np.ndarray]:
        """The observed and the simulated arrival times over the same stretches of the log."""
        history = self.history and entries_of(self.model, self.history)
        return rerun_arrivals(self.model, entries_of(self.model, self.log), history, self.seed)


@dataclass
class Evaluation(ArrivalEvaluation):
    """The scores of a model that has durations too. In a network the tallies are about the work of its visits."""

    tally: Tally
    resample: Tally
    together: Together | None = None
    replay: ReplayScore | None = None


def evaluate(
    model: Model,
    log: Log | Source,
    history: Log | Source | None = None,
    *,
    draws: int = 100,
    seed: int = 0,
    servers: Any = None,
    observed: Any = None,
) -> dict[str, Any]:
    """Score ``model`` on ``log``. The result is what ``metrics.json`` holds.

    Args:
        history: What happened before ``log``. Without it the system starts empty.
        draws: Draws for each customer.
        servers, observed: As in ``dgst.fit``, to hold inferred durations against the waits or counts of a log that
            has none. The servers are by default the model's own.
    """
    fitted = fitted_of(model)
    customers = read_for(fitted, log)
    observations = observed_for(fitted, customers, servers, observed)
    return assess_any(fitted, customers, read_history(fitted, history), draws, seed, observations).metrics


def observed_for(model: Fitted, log: Customers, servers: Any, observed: Any) -> Observed | None:
    """Return the waits or counts to score inferred durations on, or None if the model has no such durations."""
    if model.memory.inferred is None and (servers is not None or observed is not None):
        raise InputError("`servers` and `observed` score a model whose durations were inferred, which this is not.")
    server_pool = model.system.server_pool
    if model.memory.inferred and server_pool and not log.has_durations and servers is None and observed is None:
        weekly = next(iter(server_pool.capacities.values())).weekly
        servers = Roster.weekly(weekly, log.clock, log.arrival[0], log.arrival[-1] + WEEK)
    clues = Clues.given(log, servers, observed)
    return None if clues is None else clues.about(log)


@few_threads()
def assess_any(
    model: Fitted, log: Customers, history: Customers | None, draws: int, seed: int, observed: Observed | None = None
) -> ArrivalEvaluation:
    """Return the scores of ``assess`` and those of simulations, or only the arrivals' where the model knows no more."""
    is_interval_report = log.interval is not None
    if is_interval_report:  # its customers are made up, so only a sample is scored, and nothing is simulated
        log = log.thinned(_COUNTED_ROWS)
        history = None
    result: ArrivalEvaluation
    if model.has_durations and (log.has_durations or model.memory.inferred is None):
        result = assess(model, log, history, draws, seed)
        if not is_interval_report and not log.is_lost.all():
            _add_replays(result)
    else:
        result = _assess_without_durations(model, log, history, seed, observed)
    if not is_interval_report:
        result.likeness = likeness(model.entries, *_entries(model, log, history), seed)
        result.metrics["likeness"] = result.likeness and result.likeness.metrics()
    return result


def _assess_without_durations(
    model: Fitted, log: Customers, history: Customers | None, seed: int, observed: Observed | None
) -> ArrivalEvaluation:
    """Score the arrivals, and any inferred durations by the waits or counts that were ``observed``."""
    model.features.check_clock(log)
    joined, rows = log.after(history)
    rng = np.random.default_rng([whole_number("seed", seed), 3])
    states = model.arrivals.states(joined)
    arrivals, pit = score_arrivals(model, joined, rows, states, _is_contiguous(log, history), rng)
    metrics = {"model": model.name if model.has_durations else "rpp", "rows": len(log), "arrivals": arrivals}
    result = ArrivalEvaluation(model, log, history, seed, pit, metrics)
    if observed is not None:
        result.inferred = Inferred.of(model, observed, seed)
        result.metrics["inferred"] = result.inferred.metrics()
    return result


def _entries(model: Fitted, log: Customers, history: Customers | None) -> tuple[Customers, Customers | None]:
    return entries_of(model, log), None if history is None else entries_of(model, history)


def has_system_to_check(model: Fitted) -> bool:
    """Return whether the model has waits or a queue, which a replay can hold against the log."""
    return model.shows_waits or model.system.mechanism is not None


def _add_replays(result: Evaluation) -> None:
    """Replay the first rows on many paths. Where there are waits or queues to check, replay more of a long log too."""
    model, log, history, seed = result.model, result.log, result.history, result.seed
    result.replay = short_replay(model, log, history, seed)
    result.together = compare_together(result.replay, seed)
    if has_system_to_check(model) and len(result.replay.log) < len(known_cases(model, log) or log):
        result.replay = ReplayScore.for_report(model, log, history, seed)
    result.metrics |= {"together": result.together.metrics(seed), "replay": result.replay.metrics()}


def _is_contiguous(log: Customers, history: Customers | None) -> bool:
    return history is not None and history.cut and history.until >= log.arrival[0]


@few_threads()
def assess(model: Fitted, log: Customers, history: Customers | None, draws: int, seed: int) -> Evaluation:
    """Score each duration and each arrival, beside resampling and beside a Poisson process."""
    draws = whole_number("draws", draws, 2)
    seed = whole_number("seed", seed)
    rng = np.random.default_rng([seed, 3])
    metrics: dict[str, Any] = {"model": model.name, "rows": len(log)}
    if model.is_network:
        tally, resample = _visit_tallies(model, log, history, draws, seed, rng)
        cases, past = _entries(model, log, history)
        joined, rows = cases.after(past)
        states = model.arrivals.states(joined)
        metrics["cases"] = len(cases)
    else:
        prepared = model.prepare(log, history)
        tally, resample = _tallies(model, log, prepared, draws, seed, rng)
        joined, rows, states = prepared.joined, prepared.rows, prepared.inputs["state"]
    arrivals, pit = score_arrivals(model, joined, rows, states, _is_contiguous(log, history), rng)
    metrics |= {
        "open": int(log.is_listed_open.sum()),
        **tally.scores(),
        "resample": resample.scores(),
        "arrivals": arrivals,
    }
    return Evaluation(model, log, history, seed, pit, metrics, tally, resample)


def _tallies(
    model: Fitted, log: Customers, prepared: Prepared, draws: int, seed: int, rng: np.random.Generator
) -> tuple[Tally, Tally]:
    """Score a station's durations, and those resampled from its training log."""
    log.require_durations("Scoring durations")
    capped = bool(log.is_open.any()) or model.features.never
    tally, resample = Tally(log, draws, capped, seed), Tally(log, draws, capped, seed)
    for rows, block in model.standardised_blocks(prepared, draws, seed):
        tally.add(rows, model.features.differentiable_durations(block))
    quantiles = model.memory.durations
    for rows in np.array_split(np.arange(len(log)), len(log) // _BLOCK + 1):
        resample.add(rows, rng.choice(quantiles, (len(rows), draws)))
    return tally, resample


def _visit_tallies(
    model: Fitted, log: Customers, history: Customers | None, draws: int, seed: int, rng: np.random.Generator
) -> tuple[Tally, Tally]:
    """Score the durations of a network's visits, and those resampled by station and kind."""
    work = work_log(model, known_cases(model, log) or log, "log")[0]
    work = work.take(np.flatnonzero(~work.is_open | (work.limit > 0) | work.is_open.all()))
    tally, resample = (Tally(work, draws, bool(work.is_open.any()), seed) for _ in range(2))
    for rows, block in VisitDraws.after(model, history, work).blocks(model.worker.prepare(work, None), draws, seed):
        tally.add(rows, block)
    station = work.rows[STATION].cat.codes.to_numpy()
    for rows in np.array_split(np.arange(len(work)), len(work) // _BLOCK + 1):
        resample.add(rows, model.network.usual.resampled(work.take(rows), station[rows], draws, rng))
    return tally, resample
