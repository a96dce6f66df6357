"""The scores of the point process on each next arrival, beside a constant rate and a weekly profile."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dgst.distributions.goodness import uniform_ks
from dgst.logs.clock import tick_bounds
from dgst.logs.customers import Customers
from dgst.model.demand.fresh import mark_targets
from dgst.model.fitted import Fitted
from dgst.nn.features.inputs import gather
from dgst.nn.features.profile import FLAT, Profile

_BLOCK = 65_536
_PRIOR_GAPS = 10  # of the overall mean, which steady the rate of a small group


def score_arrivals(
    model: Fitted, joined: Customers, log_rows: np.ndarray, states: Tensor, contiguous: bool, rng: np.random.Generator
) -> tuple[dict[str, Any], np.ndarray]:
    """Return the nats per gap and the time-rescaling KS, and where each gap fell in its predicted distribution.

    Args:
        joined, states: A log after its history, and the point process's state after each arrival.
        log_rows: The log's rows. The gaps that end in them are scored.
        contiguous: Whether no arrival can be missing between the two. Only then does the gap across count.
    """
    network = model.arrivals
    before = pd.Series(np.arange(len(joined))).groupby(joined.group).shift().to_numpy()[log_rows]
    scored = ~np.isnan(before) if contiguous else np.isin(before, log_rows)
    rows, ending = before[scored].astype(int), log_rows[scored]
    if not len(rows):
        unknown = {"nll": None, "ks": None}
        return unknown | {"poisson": unknown, "weekly": unknown}, np.empty(0)
    targets = network.targets(joined) | {"state": states}
    parts = []
    with torch.no_grad():
        for block in torch.from_numpy(rows).split(_BLOCK):
            batch = gather(targets, block)
            law = network.law(batch["state"])
            ends = [law.log_survival(batch[end]).exp() for end in ("low", "high")]
            parts.append(torch.stack([network.log_likelihood(batch["state"], batch), *ends]))
    jitter = rng.random(len(rows))
    scores, pit = _scores(torch.cat(parts, 1).numpy(), jitter)
    weekly = network.pace.numpy() if model.memory.weekly is None else np.array(model.memory.weekly)
    walls = joined.wall(network.clock)[rows]
    for name, pace in (("poisson", FLAT), ("weekly", weekly)):
        chances = _poisson(Profile(pace), walls, joined.gap[ending], network.tick, joined.group[rows])
        scores[name] = _scores(chances, jitter)[0]
    return scores | _mark_scores(model, joined, rows, states), pit


@torch.no_grad()
def _mark_scores(model: Fitted, joined: Customers, rows: np.ndarray, states: Tensor) -> dict[str, Any]:
    """Return the nats for the mark after each of ``rows``, and for independent draws from the training log's mix."""
    network, marks = model.arrivals, model.features.marks
    if marks is None or not marks.are_in(joined):
        return {}
    targets = mark_targets(joined, network.encode_all(joined), marks, model.memory.population, rows)
    nll = baseline = -targets["fresh_chance"].sum(-1).mean().item()
    if network.draws_marks:
        targets["state"] = states[rows]
        blocks = (gather(targets, block) for block in torch.arange(len(rows), device="cpu").split(_BLOCK))
        log_probs = (network.mark_law(batch["state"], batch["following"]).log_prob(batch) for batch in blocks)
        nll = -sum(block.sum().item() for block in log_probs) / len(rows)
    return {"mark_nll": nll, "frequencies": {"mark_nll": baseline}}


def _poisson(profile: Profile, walls: np.ndarray, gaps: np.ndarray, tick: float, group: np.ndarray) -> np.ndarray:
    """Return the input of ``_scores`` for a Poisson process, with each group's rate fitted to all its other gaps."""
    shortest, longest = tick_bounds(gaps, tick)
    low, high = profile.operational(walls, shortest), profile.operational(walls, longest)
    passed = (low + high) / 2
    overall = (passed.sum() - passed) / (len(passed) - 1) if len(passed) > 1 else passed
    others = np.bincount(group, passed)[group] - passed
    mean = (others + _PRIOR_GAPS * np.maximum(overall, tick / 2)) / (np.bincount(group)[group] - 1 + _PRIOR_GAPS)
    within = np.maximum(-np.expm1((low - high) / mean), 1e-300)
    return np.array([np.log(within / (longest - shortest)) - low / mean, np.exp(-low / mean), np.exp(-high / mean)])


def _scores(chances: np.ndarray, jitter: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
    """Return the scores and PITs, from each gap's log likelihood and its chances to outlast each end of its tick."""
    likelihood, beyond_low, beyond_high = chances
    pit = 1 - beyond_high - jitter * (beyond_low - beyond_high)
    return {"nll": -float(likelihood.mean()), "ks": uniform_ks(pit)}, pit
