"""Make the decisions that need the validation rows, once the networks are trained."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from dgst.logs.customers import Customers
from dgst.nn.features.features import Features
from dgst.nn.features.inputs import Inputs, gather
from dgst.nn.generator import TABLE, Generator
from dgst.nn.service import Service
from dgst.training.adversarial import capped_crps
from dgst.utils.seeds import seeded
from dgst.utils.survival import survival_quantiles

_DRAWS = 39  # so that 5% of a true model's observations fall below its second draw
_PRIOR_ROWS = 400.0  # imagined rows of a true model, so that few real ones change little
_MOST_STRETCH = 1.4
_STRETCHES = 10
_CAUTION = 1.0  # standard errors


def _draws(
    networks: list[Service], log: Customers, tensors: Inputs, validation: np.ndarray, seed: int
) -> Iterator[tuple[Inputs, list[Tensor]]]:
    generator = seeded(seed, "held out")
    rows = np.concatenate([rows[validation[rows]] for _, rows in log.sequences()])
    for piece in torch.from_numpy(rows).split(512):
        batch = gather(tensors, piece[:, None])
        if "holder" in batch:
            batch["copy"] = batch["holder"]
        yield batch, [network.sample(batch, _DRAWS, generator)[0] for network in networks]


@torch.no_grad()
def blend_share(
    first: Service, second: Service, log: Customers, tensors: Inputs, validation: np.ndarray, seed: int
) -> float:
    """Return the weight of ``first`` that gives the blend the best CRPS."""
    parts = [_blend_terms(batch, *draws) for batch, draws in _draws([first, second], log, tensors, validation, seed)]
    return _best_share(torch.cat(parts).sum(0).numpy())


def _blend_terms(batch: Inputs, *draws: Tensor) -> Tensor:
    """Return the CRPS of two forecasters, and half the energy distance between them, shape (rows, 3)."""
    one, other = (torch.minimum(drawn, batch["limit"][..., None]) for drawn in draws)
    scores = [capped_crps(drawn, batch["target"], batch["limit"], None) for drawn in (one, other)]
    misses = sum((drawn - batch["target"][..., None]).abs().mean(-1) for drawn in (one, other))
    between = (one[..., None] - other[..., None, :]).abs().mean((-1, -2))
    # Each score already holds its own forecaster's spread.
    return torch.stack([*scores, between - misses + scores[0] + scores[1]], -1).flatten(0, 1)


def _best_share(totals: np.ndarray) -> float:
    shares = np.linspace(0, 1, 21)
    return float(shares[np.argmin(shares * totals[0] + (1 - shares) * (totals[1] - shares * totals[2]))])


@torch.no_grad()
def shrink(
    network: Generator, log: Customers, features: Features, tensors: Inputs, validation: np.ndarray, seed: int
) -> float:
    """Hand the share of draws to resampling that validates best, once the network's lead is taken with caution.

    Returns:
        That lead, as a share of resampling's CRPS.
    """
    network.table.copy_(_free_quantiles(log, features))
    generator = seeded(seed, "shrink")
    parts = []
    for batch, (draws,) in _draws([network], log, tensors, validation, seed):
        resampled = network.table[torch.randint(TABLE, draws.shape, generator=generator)]
        if network.ruling is not None:
            resampled = network.ruling.real(resampled, batch, torch.rand(draws.shape, generator=generator))
        parts.append(_blend_terms(batch, torch.where(draws.isinf(), draws, resampled), draws))
    terms = torch.cat(parts).numpy()
    # Neighbours are alike, so the error of the lead comes from stretches.
    leads = [part.sum() for part in np.array_split(terms[:, 0] - terms[:, 1], _STRETCHES)]
    caution = _CAUTION * np.std(leads) * _STRETCHES**0.5
    network.resampled.fill_(_best_share(terms.sum(0) + np.array([0, caution, 0])))
    return float(np.sum(leads) / max(terms[:, 0].sum(), 1e-9))


def _free_quantiles(log: Customers, features: Features) -> Tensor:
    """Return the standardised quantiles of finished durations, in operational time if departures follow the clock."""
    rules, observed = features.rules, log.observed
    if rules.heaps:
        unrounded = rules.unrounded(log, features.duration_tick, np.random.default_rng(0).random(len(log)))
        observed = np.where(log.is_open, observed, unrounded)
    observed = rules.departure_clock.operational(log.wall(features.clock), observed)
    return torch.from_numpy(features.load_values(survival_quantiles(observed, log.is_open, TABLE, of_finished=True)))


@torch.no_grad()
def widen(network: Generator, log: Customers, tensors: Inputs, validation: np.ndarray, seed: int) -> None:
    """Stretch a network's noise, too narrow for new rows, until 5% of those held out fall beyond either 5% quantile."""
    possible = np.full(2, _PRIOR_ROWS)
    beyond = 0.05 * possible
    for batch, (draws,) in _draws([network], log, tensors, validation, seed):
        ends = draws.sort(-1).values[..., [1, -2]]
        is_observable = ends < batch["limit"][..., None]
        outside = torch.stack([batch["target"] < ends[..., 0], batch["target"] > ends[..., 1]], -1)
        beyond += (outside & is_observable).sum((0, 1)).numpy()
        possible += is_observable.sum((0, 1)).numpy()
    levels = torch.special.ndtri(torch.from_numpy(np.append(np.minimum(beyond / possible, 0.3), 0.05)))
    network.stretch.copy_((levels[2] / levels[:2]).clamp(1, _MOST_STRETCH))
