"""A model on a log, beside the trivial baselines."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from dgst.errors import InputError, whole_number
from dgst.evaluation.scores import Tally, uniform_ks
from dgst.logs.log import Log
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
    network, targets = model._arrivals, model._arrivals.targets(prepared.joined, rng)
    before = (
        pd.Series(np.arange(len(prepared.joined))).groupby(prepared.joined._group).shift().to_numpy()[prepared.rows]
    )
    rows = before[~np.isnan(before)].astype(int)
    rows = rows if contiguous else rows[np.isin(rows, prepared.rows)]
    if not len(rows):
        return {"nll": None, "ks": None, "poisson": {"nll": None, "ks": None}}, np.empty(0)
    likelihood, survival = [], []
    with torch.no_grad():
        for block in torch.from_numpy(rows).split(8 * _BLOCK):
            law, gap = network.law(prepared.inputs["state"][block].float()), targets["gap"][block]
            likelihood.append(law.log_prob(gap) + targets["jacobian"][block])
            survival.append(law.log_survival(gap))
    pit = -np.expm1(torch.cat(survival).numpy())
    # One rate for each group, fitted to these very gaps. Ten more of the overall mean steady small groups.
    gaps, group = targets["real_gap"].numpy()[rows], prepared.joined._group[rows]
    mean = ((np.bincount(group, gaps) + 10 * gaps.mean()) / (np.bincount(group) + 10))[group]
    poisson = {"nll": float(np.mean(np.log(mean) + gaps / mean)), "ks": uniform_ks(-np.expm1(-gaps / mean))}
    return {"nll": -torch.cat(likelihood).mean().item(), "ks": uniform_ks(pit), "poisson": poisson}, pit
