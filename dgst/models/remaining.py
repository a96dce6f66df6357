"""The duration of a customer who is still open, given its age."""

import numpy as np

_ENOUGH = 25


def beyond(draws: np.ndarray, age: np.ndarray, count: int, tick: float, rng: np.random.Generator) -> np.ndarray:
    """``count`` durations for each row that exceed its ``age``, from that row's unconditional ``draws``.

    Where too few draws reach that far, the tail is continued as a Pareto law, fitted to the longest draws.
    """
    draws, age = np.sort(draws, axis=1), np.maximum(age, tick / 100)[:, None]
    finite, short = (test.sum(1, keepdims=True) for test in (np.isfinite(draws), draws <= age))
    never, level = (
        draws.shape[1] - finite,
        (rng.permuted(np.tile(np.arange(count), (len(draws), 1)), axis=1) + rng.random((len(draws), count))) / count,
    )
    direct = np.take_along_axis(
        draws, (short + level * (draws.shape[1] - short)).astype(int).clip(max=draws.shape[1] - 1), 1
    )

    # Hill's estimate of the tail from the longest finite draws.
    longest = np.take_along_axis(draws, (finite - 1 - np.arange(_ENOUGH + 1)).clip(min=0), 1)
    logs = np.log(np.where(np.isfinite(longest), longest, age))
    slope = np.clip((logs[:, :-1] - logs[:, -1:]).mean(1, keepdims=True), 0.01, 2)
    finishing = np.minimum(finite, _ENOUGH) * np.exp(-np.clip((np.log(age) - logs[:, -1:]) / slope, 0, 500))
    within = level * (finishing + never) / np.maximum(finishing, 1e-300)
    tail = np.where(within < 1, age * (1 - np.minimum(within, 1 - 1e-4)) ** -slope, np.inf)
    return np.where((finite - short >= _ENOUGH) | (finite <= _ENOUGH), np.where(direct > age, direct, tail), tail)
