"""A model on a log, beside the trivial baselines."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from dgst.errors import InputError, whole_number
from dgst.evaluation.scores import Tally, uniform_ks
from dgst.logs.clock import tick_bounds
from dgst.logs.log import Log
from dgst.models.inputs import gather
from dgst.models.model import Model, Prepared

_BLOCK = 8192


@dataclass
class Evaluation:
    """The scores, and the per-row results behind them that figures need."""

    model: Model
    log: Log
    tally: Tally
    resample: Tally
    arrival_pit: np.ndarray
    metrics: dict[str, Any]


def evaluate(model: Model, log: Log, history: Log | None = None, *, draws: int = 100, seed: int = 0) -> dict[str, Any]:
    """Score ``model`` on ``log``. The result is what ``metrics.json`` holds.

    Args:
        history: What happened before ``log``. Without it the system starts empty.
        draws: Draws for each customer.
    """
    return assess(model, log, history, draws, seed).metrics


def assess(model: Model, log: Log, history: Log | None, draws: int, seed: int) -> Evaluation:
    if not isinstance(model, Model):
        raise InputError(f"model must come from dgst.fit or dgst.load; found {type(model).__name__}.")
    draws, seed = whole_number("draws", draws, 2), whole_number("seed", seed)
    prepared = model._prepare(log, history)
    capped = bool(log._open.any()) or model._features.never
    tally, resample = Tally(log, draws, capped, seed), Tally(log, draws, capped, seed)
    for rows, block in model._blocks(prepared, draws, seed):
        tally.add(rows, block)
    rng, quantiles = np.random.default_rng([seed, 3]), model._resample
    for rows in np.array_split(np.arange(len(log)), len(log) // _BLOCK + 1):
        resample.add(rows, rng.choice(quantiles, (len(rows), draws)))
    arrivals, pit = _score_arrivals(
        model, prepared, history is not None and history._cut and history._until >= log._arrival[0], rng
    )
    metrics = {"model": model.name, "rows": len(log), "open": int(log._open.sum()), **tally.scores()}
    return Evaluation(model, log, tally, resample, pit, metrics | {"resample": resample.scores(), "arrivals": arrivals})


def _score_arrivals(
    model: Model, prepared: Prepared, contiguous: bool, rng: np.random.Generator
) -> tuple[dict[str, Any], np.ndarray]:
    """Nats per gap that ends in the log, and the time-rescaling KS, for the RPP and a Poisson fit.

    A gap that began in the history counts only if that is ``contiguous``, so that no arrival can be missing.
    """
    network, targets = model._arrivals, model._arrivals.targets(prepared.joined)
    joined = prepared.joined
    before = pd.Series(np.arange(len(joined))).groupby(joined._group).shift().to_numpy()[prepared.rows]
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
    low, high = tick_bounds(joined._gap[ending], network.tick)
    gaps, group = (low + high) / 2, joined._group[rows]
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
