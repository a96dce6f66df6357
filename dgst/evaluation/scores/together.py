"""The dependence between customers, in a free run on a log's own arrivals and in what happened."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgst.evaluation.scores.outcomes import Outcomes
from dgst.evaluation.scores.replay import ReplayScore, beginning
from dgst.logs.customers import Customers
from dgst.model.fitted import Fitted
from dgst.utils.crps import crps
from dgst.utils.occupancy import number_present

LAGS = (1, 2, 4, 8, 16, 32, 64, 128, 256)
BLOCKS = (30, 300)
PATHS = 39  # so that 5% of a true model's observations fall below its second path
_MOST_ROWS, _MOST_GROUPS = 8000, 12


@dataclass(frozen=True)
class Together:
    """The durations of a station's customers, or the stays of a network's cases, in the log and in a replay.

    Each array has the customers last, one group after another. Generated ones have the paths in front.

    Args:
        real, generated: Log durations, capped where observation ends.
        real_present, present: The number of its group that each arrival finds.
        resampled: Like ``generated``, for independent draws from the training log's durations or the history's stays.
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


def short_replay(model: Fitted, log: Customers, history: Customers | None, seed: int) -> ReplayScore:
    """Replay the first rows of the largest groups of ``log``, on enough paths for bands."""
    if len(groups := sorted((rows for _, rows in log.sequences()), key=len)) > _MOST_GROUPS:
        log = log.take(np.sort(np.concatenate(groups[-_MOST_GROUPS:])))
    return ReplayScore.of(model, beginning(log, _MOST_ROWS), history, PATHS, seed)


def compare_together(replay: ReplayScore, seed: int) -> Together:
    """Compare a replay, which was shown none of the log's durations, with that log."""
    rng = np.random.default_rng([seed, 11])
    arrival = replay.real_uncut.cases["arrival"].to_numpy()
    if replay.model.is_network:
        groups = [np.arange(len(arrival))]
        observed, generated, resampled = _log_stays(replay, rng)
    else:
        groups = [rows for _, rows in replay.log.everyone()[0].sequences()]
        observed, generated, resampled = _log_durations(replay, np.concatenate(groups), rng)

    def present(side: Outcomes) -> np.ndarray:
        departures = np.maximum(side.cases["departure"].to_numpy().reshape(side.paths, -1), arrival)
        return np.hstack(
            [[number_present(arrival[rows], path[rows], arrival[rows]) for path in departures] for rows in groups]
        )

    real_present, simulated_present = present(replay.real_uncut)[0], present(replay.simulated_uncut)
    return Together(arrival[np.concatenate(groups)], observed, generated, resampled, real_present, simulated_present)


def _log_durations(replay: ReplayScore, order: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Return the real, generated and resampled log durations of those who were served, in this ``order``."""
    model, log, rows = replay.model, replay.log, replay.simulation.new
    everyone, gave_up = log.everyone()
    durations, quits = (rows[name].to_numpy().reshape(-1, len(everyone)) for name in ("duration", "abandoned"))
    resampled = rng.choice(model.memory.durations, durations.shape)
    # Whoever gives up on a path but was served in truth has no generated duration, so a resampled one stands in.
    sides = [everyone.observed, np.where(quits, resampled, durations), resampled]
    if log.is_open.any() or model.features.never:
        sides = [np.minimum(values, everyone.limit) for values in sides]
    scored = order[~gave_up[order] & ~everyone.is_lost[order]]
    return [np.log(np.maximum(values[..., scored], log.duration_tick / 2)) for values in sides]


def _log_stays(replay: ReplayScore, rng: np.random.Generator) -> list[np.ndarray]:
    """Return a network's real, generated and resampled log stays. With no history, generated ones are resampled."""
    generated, history = replay.simulated.stays, replay.history
    past = generated if history is None else Outcomes.of_log(history).until(history.until).stays
    watched = replay.end - replay.real.cases["arrival"].to_numpy()
    sides = [replay.real.stays[0], generated, np.minimum(rng.choice(past.ravel(), generated.shape), watched)]
    return [np.log(np.maximum(values, replay.log.duration_tick / 2)) for values in sides]


def autocorrelation(values: np.ndarray, lag: int) -> np.ndarray:
    """Return the autocorrelation at ``lag`` along the last axis, or 0 where nothing varies."""
    centred = values - values.mean(-1, keepdims=True)
    return (centred[..., lag:] * centred[..., :-lag]).mean(-1) / np.maximum((centred**2).mean(-1), 1e-12)


def block_means(values: np.ndarray, size: int) -> np.ndarray:
    """Return the means of consecutive whole blocks along the last axis."""
    count = values.shape[-1] // size
    return values[..., : count * size].reshape(*values.shape[:-1], count, size).mean(-1)


def _band(paths: np.ndarray, real: np.ndarray, rng: np.random.Generator) -> dict[str, float]:
    """Return the share of ``real`` inside the central 90% of ``paths``, with ties broken at random, and their CRPS."""
    rank = ((paths < real).sum(0) + rng.random(len(real)) * ((paths == real).sum(0) + 1)) / (len(paths) + 1)
    score = crps(np.sort(paths.T.astype(float)), real)
    return {"coverage_90": float(np.mean(np.abs(rank - 0.5) <= 0.45)), "crps": float(score.mean())}
