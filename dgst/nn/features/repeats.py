"""A customer may have to wait for the last one of its kind to leave, or be its near copy. This finds such rules."""

import numpy as np

from dgst.logs.clock import spread
from dgst.logs.customers import Customers
from dgst.nn.features.marks import previous_rows
from dgst.nn.features.profile import Profile

_NEIGHBOURS = 30  # arrivals, among which labels are swapped to show how often stays would overlap by chance
_FEWEST_BY_CHANCE, _MOST_OF_CHANCE = 25, 0.15
NEAR = 0.03  # the step in log durations within which two are near copies
_LEAST_COPIES, _CAUTION = 0.01, 5.0  # their share beyond chance, and standard errors


def overlaps(log: Customers, labels: np.ndarray) -> np.ndarray:
    """Whether each customer came before the last of its group with its label had left. Label -1 is nobody's."""
    previous = previous_rows(np.where(labels < 0, -1 - np.arange(len(log)), labels * (log.group.max() + 1) + log.group))
    slack = max(log.arrival_tick, log.duration_tick)
    return (previous >= 0) & ~log.is_open[previous] & (log.arrival < log.departure[previous] - slack)


def find_exclusive(log: Customers, names: list[str]) -> dict[str, list[float]]:
    """Find the covariates whose labels cannot be there twice, each with the share that is and that of chance."""
    swapped = np.argsort(np.arange(len(log)) + _NEIGHBOURS * np.random.default_rng(0).standard_normal(len(log)))
    exclusive = {}
    for name in names:
        labels = log.rows[name].factorize()[0]
        real, by_chance = overlaps(log, labels).sum(), overlaps(log, labels[swapped]).sum()
        if by_chance >= _FEWEST_BY_CHANCE and real <= _MOST_OF_CHANCE * by_chance:
            exclusive[name] = [float(real / len(log)), float(by_chance / len(log))]
    return exclusive


def find_copied_key(log: Customers, keys: np.ndarray, is_free: np.ndarray, clock: Profile) -> tuple[int | None, float]:
    """Find the key whose customers most often repeat the last one's duration, and the share beyond chance that do.

    Args:
        keys: Shape (customers, keys).
        is_free: Whether each duration is in no point mass. Those that are repeat anyway.
        clock: The time change of departures, which makes those who come together stay alike too.
    """
    durations = spread(log.duration, log.duration_tick, np.random.default_rng(0).random(len(log)))
    logs = np.log(clock.operational(log.wall(log.clock), durations))
    candidates = []
    for place, key in enumerate(keys.T):
        previous = previous_rows(key)
        steps = np.abs(logs - logs[previous])[(previous >= 0) & is_free & is_free[previous]]
        near = np.sum(steps < NEAR)
        further = np.sum((steps >= 2 * NEAR) & (steps < 3 * NEAR))
        # Durations that hardly vary at all are near each other without being copies.
        shuffled = np.sum(np.abs(logs - np.roll(logs, len(logs) // 2))[is_free] < NEAR)
        excess = near - max(further, shuffled)
        candidates.append((excess / len(log), excess > _CAUTION * np.sqrt(near + further), place))
    share, is_clear, place = max(candidates)
    return place if is_clear and share >= _LEAST_COPIES else None, float(max(share, 0))
