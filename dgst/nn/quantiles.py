"""Find the quantiles of mixtures of normals, by Newton's method within a bracket."""

from typing import NamedTuple

import numpy as np
from numpy import float32

from dgst.utils.kernels import inlined, tight_kernel
from dgst.utils.kernels.floats import exp, normal_cdf

_TILE, _VECTOR = 224, 32  # mixtures that are solved side by side, and those that one pass of a vector loop takes
_MOST_STEPS = 60
_CLOSE = float32(1e-3)  # in the level, relative to the nearer tail. One more step then squares the error.
_NARROW = float32(2e-6)  # a bracket that single precision cannot split much further
_ZERO, _HALF, _ONE = float32(0), float32(0.5), float32(1)
_OVER_ROOT_2PI = float32((2 * np.pi) ** -0.5)


class _Unsolved(NamedTuple):
    """The mixtures that are not solved yet. One whose level is above a half is mirrored: the lower tail is precise.

    Args:
        weight, mean, slope: Shape (components, tile). The slope is one over the deviation.
        row, sign: Each mixture's place in the result, and -1 if it is mirrored.
        value, low, high: The present guess, and its bracket.
        stride: The length of the step that led to it.
        level, reached, density: The level to reach, that of the guess, and the density there.
    """

    weight: np.ndarray
    mean: np.ndarray
    slope: np.ndarray
    row: np.ndarray
    sign: np.ndarray
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    stride: np.ndarray
    level: np.ndarray
    reached: np.ndarray
    density: np.ndarray


def mixture_quantiles(weight: np.ndarray, mean: np.ndarray, deviation: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return each mixture's quantile at the level Φ(``z``), shape (n,). The parameters have shape (components, n)."""
    by_component = np.zeros((3, len(weight), _TILE), np.float32)
    by_mixture = np.zeros((8, _TILE), np.float32)
    search = _Unsolved(*by_component, np.zeros(_TILE, np.int64), *by_mixture)  # type: ignore[call-arg]
    out = np.empty(len(z), np.float32)
    _solve(*(np.ascontiguousarray(array, np.float32) for array in (weight, mean, deviation, z)), search, out)
    return out


@tight_kernel
def _solve(
    weight: np.ndarray, mean: np.ndarray, deviation: np.ndarray, z: np.ndarray, search: _Unsolved, out: np.ndarray
) -> None:
    for first in range(0, len(z), _TILE):
        tile = z[first : first + _TILE]
        _begin(search, tile, first)
        for part in range(len(weight)):
            _add_component(search, part, weight[part, first:], mean[part, first:], deviation[part, first:], tile)
        count = len(tile)
        for _ in range(_MOST_STEPS):
            _evaluate(search, count)
            count = _improve(search, count, out)


@inlined
def _begin(search: _Unsolved, z: np.ndarray, first: int) -> None:
    for at in range(len(z)):
        search.level[at] = normal_cdf(-abs(z[at]))
    for at in range(len(z)):
        search.row[at] = first + at
        search.sign[at] = -_ONE if z[at] > _ZERO else _ONE
        search.value[at], search.low[at], search.high[at], search.stride[at] = _ZERO, np.inf, -np.inf, np.inf


@inlined
def _add_component(
    search: _Unsolved, part: int, weight: np.ndarray, mean: np.ndarray, deviation: np.ndarray, z: np.ndarray
) -> None:
    """Add one component: the answer lies between the components' own quantiles, and the first guess is their mean."""
    for at in range(len(z)):
        search.weight[part, at] = weight[at]
        search.mean[part, at] = search.sign[at] * mean[at]
        search.slope[part, at] = _ONE / deviation[at]
    for at in range(len(z)):
        quantile = search.sign[at] * (mean[at] + deviation[at] * z[at])
        search.value[at] += weight[at] * quantile
        search.low[at], search.high[at] = min(search.low[at], quantile), max(search.high[at], quantile)


@inlined
def _evaluate(search: _Unsolved, count: int) -> None:
    padded = (count + _VECTOR - 1) // _VECTOR * _VECTOR
    value, reached, density = search.value, search.reached, search.density
    for at in range(padded):
        reached[at] = density[at] = _ZERO
    for part in range(len(search.weight) if count else 0):
        weight, mean, slope = search.weight[part], search.mean[part], search.slope[part]
        for at in range(padded):
            z = (value[at] - mean[at]) * slope[at]
            reached[at] += weight[at] * normal_cdf(z)
            density[at] += weight[at] * slope[at] * _OVER_ROOT_2PI * exp(-_HALF * z * z)


@inlined
def _improve(search: _Unsolved, count: int, out: np.ndarray) -> int:
    """Take one step, and return how many are still unsolved. The last of those fills the place of a solved one."""
    for at in range(count - 1, -1, -1):
        value, level, reached = search.value[at], search.level[at], search.reached[at]
        low, high = (value, search.high[at]) if reached < level else (search.low[at], value)
        # Near the logarithm of level / reached, which is straighter in a tail than their difference.
        miss = (level - reached) / (_HALF * (level + reached))
        step = miss * reached / search.density[at]
        is_sound = low <= value + step <= high and abs(step) <= search.stride[at]
        better = value + step if is_sound else _HALF * (low + high)
        out[search.row[at]] = search.sign[at] * better
        if (is_sound and abs(miss) <= _CLOSE) or high - low <= _NARROW:
            count -= 1
            _move(search, count, at)
        else:
            search.value[at], search.low[at], search.high[at] = better, low, high
            search.stride[at] = _HALF * abs(step) if is_sound else high - low
    return count


@inlined
def _move(search: _Unsolved, source: int, target: int) -> None:
    for part in range(len(search.weight)):
        search.weight[part, target] = search.weight[part, source]
        search.mean[part, target] = search.mean[part, source]
        search.slope[part, target] = search.slope[part, source]
    search.row[target] = search.row[source]
    for array in (search.sign, search.value, search.low, search.high, search.stride, search.level):
        array[target] = array[source]
