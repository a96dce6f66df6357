"""A model on a log, beside the trivial baselines."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from dgst.errors import whole_number
from dgst.features.inputs import gather
from dgst.fitted import Fitted, Prepared
from dgst.logs.clock import tick_bounds
from dgst.logs.customers import Customers
from dgst.logs.log import Log
from dgst.logs.read import Source
from dgst.model import Model, fitted_of, read_for, read_history
from dgst.scores.durations import Tally, uniform_ks

_BLOCK = 8192


@dataclass
class Evaluation:
    """The scores, and the per-row results behind them that figures need."""

    model: Fitted
    log: Customers
    tally: Tally
    resample: Tally
    arrival_pit: np.ndarray
    metrics: dict[str, Any]


def evaluate(
    model: Model, log: Log | Source, history: Log | Source | None = None, *, draws: int = 100, seed: int = 0
) -> dict[str, Any]:
    """Score ``model`` on ``log``. The result is what ``metrics.json`` holds.

    Args:
        history: What happened before ``log``. Without it the system starts empty.
        draws: Draws for each customer.
    """
    fitted = fitted_of(model)
    return assess(fitted, read_for(fitted, log), read_history(fitted, history), draws, seed).metrics


def assess(model: Fitted, log: Customers, history: Customers | None, draws: int, seed: int) -> Evaluation:
    draws, seed = whole_number("draws", draws, 2), whole_number("seed", seed)
    prepared = model.prepare(log, history)
    capped = bool(log.is_open.any()) or model.features.never
    tally, resample = Tally(log, draws, capped, seed), Tally(log, draws, capped, seed)
    for rows, block in model.blocks(prepared, draws, seed):
        tally.add(rows, block)
    rng, quantiles = np.random.default_rng([seed, 3]), model.memory.durations
    for rows in np.array_split(np.arange(len(log)), len(log) // _BLOCK + 1):
        resample.add(rows, rng.choice(quantiles, (len(rows), draws)))
    arrivals, pit = _score_arrivals(
        model, prepared, history is not None and history.cut and history.until >= log.arrival[0], rng
    )
    metrics = {"model": model.name, "rows": len(log), "open": int(log.is_open.sum()), **tally.scores()}
    return Evaluation(model, log, tally, resample, pit, metrics | {"resample": resample.scores(), "arrivals": arrivals})


def _score_arrivals(
    model: Fitted, prepared: Prepared, contiguous: bool, rng: np.random.Generator
) -> tuple[dict[str, Any], np.ndarray]:
    """Nats per gap that ends in the log, and the time-rescaling KS, for the RPP and a Poisson fit.

    A gap that began in the history counts only if that is ``contiguous``, so that no arrival can be missing.
    """
    network, targets = model.arrivals, model.arrivals.targets(prepared.joined)
    joined = prepared.joined
    before = pd.Series(np.arange(len(joined))).groupby(joined.group).shift().to_numpy()[prepared.rows]
    scored = ~np.isnan(before) if contiguous else np.isin(before, prepared.rows)
    rows, ending = before[scored].astype(int), prepared.rows[scored]
    if not len(rows):
        return {"nll": None, "ks": None, "poisson": {"nll": None, "ks": None}}, np.empty(0)
    parts = []
    with torch.no_grad():
        for block in torch.from_numpy(rows).split(8 * _BLOCK):
            batch = gather(targets | {"state": prepared.inputs["state"]}, block)
            law = network.law(batch["state"])
            ends = [law.log_survival(batch[end]).exp() for end in ("low", "high")]
            parts.append(torch.stack([network.log_likelihood(batch["state"], batch), *ends]))
    # One rate for each group, fitted to these very gaps. Ten more of the overall mean steady small groups.
    low, high = tick_bounds(joined.gap[ending], network.tick)
    gaps, group = (low + high) / 2, joined.group[rows]
    mean = ((np.bincount(group, gaps) + 10 * gaps.mean()) / (np.bincount(group) + 10))[group]
    poisson = (
        np.log(-np.expm1((low - high) / mean) / (high - low)) - low / mean,
        np.exp(-low / mean),
        np.exp(-high / mean),
    )
    jitter, found = rng.random(len(rows)), []
    for likelihood, longer, shorter in (torch.cat(parts, 1).numpy(), poisson):
        pit = 1 - shorter - jitter * (longer - shorter)
        found.append(({"nll": -float(likelihood.mean()), "ks": uniform_ks(pit)}, pit))
    return {**found[0][0], "poisson": found[1][0]}, found[0][1]
