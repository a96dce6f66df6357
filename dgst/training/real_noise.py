"""The critic's data is the noise that would have given the real durations."""

import math

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from dgst.logs.customers import Customers
from dgst.nn.features.features import Features
from dgst.nn.features.inputs import Inputs, gather
from dgst.nn.features.keys import Numbering, Turns, combined
from dgst.nn.features.stretches import noise_inputs, stretch_inputs
from dgst.nn.service import Service
from dgst.utils.seeds import seeded

_AT_ONCE = 4096
TABLED_REACH, _TABLED = 3.2, 49  # each customer's quantiles are kept at so many even scores within this reach


@torch.no_grad()
def real_noise(
    network: Service, log: Customers, features: Features, states: Tensor, holder: np.ndarray, seed: int
) -> tuple[np.ndarray, Inputs, int]:
    """Return the rows of ``log`` that were held out, their tensors, and the length of a window of them.

    A network has partly learned the noise of its own training rows, so only the others show what customers share. Each
    is scored by its ``holder``, the copy that held it out.
    """
    rows = np.flatnonzero(holder >= 0)
    rows = rows[np.lexsort((log.group[rows], holder[rows]))]
    copies = holder[rows]
    rows_per_copy = max(len(rows) // network.copies, 1)
    window = math.ceil(rows_per_copy / math.ceil(rows_per_copy / features.stretch))
    stretch = _stretches(rows, window, copies, log.group)
    inputs = stretch_inputs(features, log, rows, stretch, seed) | {"state": states[rows]}
    generator = seeded(seed, "scores")
    parts = []
    for copy in range(network.copies):
        alone = network.only(copy)
        for piece in torch.from_numpy(np.flatnonzero(copies == copy)).split(_AT_ONCE):
            parts.append(_scored(alone, gather(inputs, piece[:, None]), features, generator))
    scored = {name: torch.cat([part[name][:, 0] for part in parts]) for name in parts[0]}
    scores = scored["score"]
    # Generated noise is exactly normal. Real scores are made so, or the critic would find what no generator can mend.
    normal = stats.norm.ppf((stats.rankdata(scores.numpy()) - 0.5) / len(scores))
    numbering = Numbering()
    keys = [numbering(combined(names, stretch)) for names in features.key_names(log.rows.iloc[rows])]
    turns = Turns.of(np.column_stack(keys), log.arrival[rows])
    scored |= {"state": inputs["state"], "score": torch.from_numpy(normal).float()}
    return rows, noise_inputs(features, turns) | scored, window


def _scored(network: Service, batch: Inputs, features: Features, generator: torch.Generator) -> Inputs:
    """Return the ``score``, and what the critic needs to turn generated noise into durations, if it sees those."""
    marginal = network.marginal(batch, generator)
    target = batch["target"]
    chance = torch.rand(target.shape, generator=generator, device="cpu")
    scored = {"score": marginal.scores(target, batch["open"], chance)}
    if marginal.ruled is not None and "edge" in batch:
        edge = torch.from_numpy(features.standardise(batch["edge"].numpy())).float().nan_to_num(torch.inf)
        scored["edge_score"] = marginal.scores(edge, batch["open"], torch.zeros_like(edge))
    if features.rules.copied is not None:
        levels = torch.linspace(-TABLED_REACH, TABLED_REACH, _TABLED, device="cpu")
        quantiles = torch.stack([marginal.durations(level.expand_as(target)) for level in levels], -1)
        scored["quantiles"] = quantiles.clamp(*features.bounds)
        scored["pile"] = torch.zeros_like(quantiles)
        if marginal.ruled is not None:
            scored["pile"] = marginal.ruled.ruling.point_mass_of(quantiles, batch).float()
        scored |= {"target": target.clamp(*features.bounds), "open": batch["open"]}
    return scored


def _stretches(rows: np.ndarray, window: int, copies: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Number the stretches. A new one begins with each window, copy and group, and after rows that were left out."""
    place_in_group = pd.Series(group).groupby(group).cumcount().to_numpy()[rows]
    labels = np.stack([np.arange(len(rows)) // window, copies, group[rows], place_in_group - np.arange(len(rows))])
    return np.append(0, np.cumsum(np.diff(labels).any(0)))
