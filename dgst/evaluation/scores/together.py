"""Do generated customers belong together as real ones do? A free run on a log's own arrivals, beside what happened."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgst.logs.customers import Customers
from dgst.model.fitted import Fitted
from dgst.simulation.carried import departures
from dgst.simulation.futures import replay
from dgst.utils.crps import crps
from dgst.utils.occupancy import number_present

LAGS = (1, 2, 4, 8, 16, 32, 64, 128, 256)
BLOCKS = (30, 300)
PATHS = 39  # so that 5% of a true model's observations fall below its second path
_MOST_ROWS, _MOST_GROUPS = 8000, 12


@dataclass(frozen=True)
class Together:
    """Each array has the customers last, one group after another. Generated ones have the paths in front.

    Args:
        real, generated: Log durations, capped where observation ends.
        real_present, present: The number of its group that each arrival finds.
        resampled: Like ``generated``, for independent draws from the training log's durations.
    """

    arrival: np.ndarray
    real: np.ndarray
    generated: np.ndarray
    resampled: np.ndarray
    real_present: np.ndarray
    present: np.ndarray

    def metrics(self, seed: int) -> dict[str, Any]:
        rng = np.random.default_rng([seed, 10])
        lags = [lag for lag in LAGS if 4 * lag <= len(self.real)]
        correlations = {
            "lags": lags,
            "real": [float(autocorrelation(self.real, lag)) for lag in lags],
            "generated": [float(autocorrelation(self.generated, lag).mean()) for lag in lags],
        }
        blocks = {}
        for size in (size for size in BLOCKS if size <= len(self.real)):
            real = block_means(self.real, size)
            blocks[str(size)] = {
                "count": len(real),
                **_band(block_means(self.generated, size), real, rng),
                "resample": _band(block_means(self.resampled, size), real, rng),
            }
        means = {"real": float(self.real_present.mean()), "generated": float(self.present.mean())}
        present = means | _band(self.present, self.real_present, rng)
        return {"rows": len(self.real), "autocorrelation": correlations, "block_means": blocks, "present": present}


def free_run(model: Fitted, log: Customers, history: Customers | None, seed: int) -> Together:
    """On the first rows of the largest groups of ``log``, with none of their durations shown to the model."""
    if len(groups := sorted((own for _, own in log.sequences()), key=len)) > _MOST_GROUPS:
        log = log.take(np.sort(np.concatenate(groups[-_MOST_GROUPS:])))
    if len(log) > _MOST_ROWS and log.arrival[_MOST_ROWS] > log.arrival[0]:
        log = log.between(-np.inf, log.arrival[_MOST_ROWS])
    rows = replay(model, log, history, None, PATHS, seed).new
    everyone, gave_up = log.everyone()
    durations, leaving, quits = (
        np.reshape(each, (PATHS, -1))
        for each in (rows["duration"].to_numpy(), departures(rows), rows["abandoned"].to_numpy())
    )
    rng = np.random.default_rng([seed, 11])
    resampled = rng.choice(model.memory.durations, durations.shape)
    # Whoever gives up on a path but was served in truth has no generated duration, so a resampled one stands in.
    durations = np.where(quits, resampled, durations)

    arrival, groups = everyone.arrival, [own for _, own in everyone.sequences()]
    order = np.concatenate(groups)
    scored = order[~gave_up[order] & ~everyone.is_lost[order]]

    def logs(values: np.ndarray) -> np.ndarray:
        is_capped = log.is_open.any() or model.features.never
        capped = np.minimum(values, everyone.limit) if is_capped else values
        return np.log(np.maximum(capped[..., scored], log.duration_tick / 2))

    def present(departure: np.ndarray) -> np.ndarray:
        departure = np.maximum(departure, arrival)
        return np.concatenate([number_present(arrival[own], departure[own], arrival[own]) for own in groups])

    return Together(
        arrival=arrival[order],
        real=logs(everyone.observed),
        generated=logs(durations),
        resampled=logs(resampled),
        real_present=present(everyone.departure),
        present=np.array([present(path) for path in leaving]),
    )


def autocorrelation(values: np.ndarray, lag: int) -> np.ndarray:
    """Along the last axis; 0 where nothing varies."""
    centred = values - values.mean(-1, keepdims=True)
    return (centred[..., lag:] * centred[..., :-lag]).mean(-1) / np.maximum((centred**2).mean(-1), 1e-12)


def block_means(values: np.ndarray, size: int) -> np.ndarray:
    """Of consecutive whole blocks along the last axis."""
    count = values.shape[-1] // size
    return values[..., : count * size].reshape(*values.shape[:-1], count, size).mean(-1)


def _band(paths: np.ndarray, real: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    """The share of ``real`` inside the central 90% of ``paths``, with ties broken at random, and their CRPS."""
    rank = ((paths < real).sum(0) + rng.random(len(real)) * ((paths == real).sum(0) + 1)) / (len(paths) + 1)
    score = crps(np.sort(paths.T.astype(float)), real)
    return {"coverage_90": float(np.mean(np.abs(rank - 0.5) <= 0.45)), "crps": float(score.mean())}
