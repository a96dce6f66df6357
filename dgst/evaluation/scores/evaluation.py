"""A model on a log, beside the trivial baselines."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dgst.api import Model, fitted_of, read_for, read_history
from dgst.errors import InputError, whole_number
from dgst.evaluation.scores.arrivals import score_arrivals
from dgst.evaluation.scores.durations import Tally
from dgst.evaluation.scores.inferred import Inferred
from dgst.evaluation.scores.likeness import Likeness, likeness
from dgst.evaluation.scores.networks import NetworkReplay, first_cases, score_visits
from dgst.evaluation.scores.together import Together, free_run
from dgst.logs.clock import WEEK
from dgst.logs.customers import Customers
from dgst.logs.log import Log
from dgst.logs.read import Source
from dgst.logs.visits.journeys import Journeys
from dgst.model.fitted import Fitted
from dgst.model.observations.observed import Observed
from dgst.model.observations.reading import Clues
from dgst.model.system.roster import Roster
from dgst.networks.fitted import FittedNetwork
from dgst.networks.model import NetworkModel, network_of
from dgst.utils.threads import few_threads

_BLOCK = 8192
_COUNTED_ROWS = 20_000  # of an interval report's made-up customers


@dataclass
class ArrivalEvaluation:
    """The scores, and the per-row results behind them that figures need. A model of arrivals alone has no more."""

    model: Fitted
    log: Customers
    history: Customers | None
    seed: int
    arrival_pit: np.ndarray
    metrics: dict[str, Any]
    inferred: Inferred | None = field(default=None, kw_only=True)
    likeness: Likeness | None = field(default=None, kw_only=True)


@dataclass
class Evaluation(ArrivalEvaluation):
    tally: Tally
    resample: Tally
    together: Together | None = None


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
    if isinstance(model, NetworkModel):
        network = network_of(model, "evaluate")
        observed_for(network.entries, visits := read_for(network.entries, log), servers, observed)
        return assess_network(network, visits, read_history(network.entries, history), draws, seed)[0]
    fitted = fitted_of(model)
    customers = read_for(fitted, log)
    seen = observed_for(fitted, customers, servers, observed)
    return assess_any(fitted, customers, read_history(fitted, history), draws, seed, seen).metrics


@few_threads()
def assess_network(
    model: FittedNetwork, log: Customers, history: Customers | None, draws: int, seed: int
) -> tuple[dict[str, Any], NetworkReplay]:
    """The scores of each visit's duration and of the first arrivals, and a replay."""
    replay, cases = NetworkReplay.of(model, first_cases(log), history, seed), Journeys(log).entries()
    arrivals = assess_any(
        model.entries, cases, None if history is None else Journeys(history).entries(), draws, seed
    ).metrics
    counts = {"model": model.worker.name, "rows": len(log), "cases": len(cases), "open": int(log.is_listed_open.sum())}
    found = counts | score_visits(model, log, draws, seed) | {"replay": replay.metrics()}
    return found | {key: arrivals[key] for key in ("arrivals", "likeness")}, replay


def observed_for(model: Fitted, log: Customers, servers: Any, observed: Any) -> Observed | None:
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
    """Like ``assess``, with a free run, or only the arrivals where the model knows no more."""
    if log.interval is not None:
        return _scored(model, log.thinned(_COUNTED_ROWS), None, draws, seed, observed)
    result = _scored(model, log, history, draws, seed, observed)
    result.likeness = likeness(model, log, history, seed)
    result.metrics["likeness"] = result.likeness and result.likeness.metrics()
    return result


def _scored(
    model: Fitted, log: Customers, history: Customers | None, draws: int, seed: int, observed: Observed | None
) -> ArrivalEvaluation:
    if model.has_durations and (log.has_durations or model.memory.inferred is None):
        result = assess(model, log, history, draws, seed)
        if log.interval is None and not log.is_lost.all():
            result.together = free_run(model, log, history, seed)
            result.metrics["together"] = result.together.metrics(seed)
        return result
    model.features.check_clock(log)
    joined, rows = log.after(history)
    rng = np.random.default_rng([whole_number("seed", seed), 3])
    states = model.arrivals.states(joined)
    arrivals, pit = score_arrivals(model, joined, rows, states, _is_contiguous(log, history), rng)
    metrics = {"model": model.name if model.has_durations else "rpp", "rows": len(log), "arrivals": arrivals}
    if observed is None:
        return ArrivalEvaluation(model, log, history, seed, pit, metrics)
    inferred = Inferred.of(model, observed, seed)
    return ArrivalEvaluation(
        model, log, history, seed, pit, metrics | {"inferred": inferred.metrics()}, inferred=inferred
    )


def _is_contiguous(log: Customers, history: Customers | None) -> bool:
    return history is not None and history.cut and history.until >= log.arrival[0]


@few_threads()
def assess(model: Fitted, log: Customers, history: Customers | None, draws: int, seed: int) -> Evaluation:
    draws = whole_number("draws", draws, 2)
    seed = whole_number("seed", seed)
    prepared = model.prepare(log, history)
    log.require_durations("Scoring durations")
    capped = bool(log.is_open.any()) or model.features.never
    tally, resample = Tally(log, draws, capped, seed), Tally(log, draws, capped, seed)
    for rows, block in model.standardised_blocks(prepared, draws, seed):
        tally.add(rows, model.features.differentiable_durations(block))
    rng = np.random.default_rng([seed, 3])
    quantiles = model.memory.durations
    for rows in np.array_split(np.arange(len(log)), len(log) // _BLOCK + 1):
        resample.add(rows, rng.choice(quantiles, (len(rows), draws)))
    states = prepared.inputs["state"]
    arrivals, pit = score_arrivals(model, prepared.joined, prepared.rows, states, _is_contiguous(log, history), rng)
    metrics: dict[str, Any] = {
        "model": model.name,
        "rows": len(log),
        "open": int(log.is_listed_open.sum()),
        **tally.scores(),
    }
    metrics |= {"resample": resample.scores(), "arrivals": arrivals}
    return Evaluation(model, log, history, seed, pit, metrics, tally, resample)
