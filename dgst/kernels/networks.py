"""One step of a network on one row of float32, for simulations, where torch's overhead per step would dominate."""

import math
from typing import Any

import numpy as np

from dgst.kernels import kernel


@kernel
def accumulate(inputs: np.ndarray, count: int, weights: np.ndarray, out: np.ndarray, width: int) -> None:
    """``out[:width] += inputs[:count] @ weights``, four inputs at a time to spare stores."""
    for row in range(0, count - 3, 4):
        a, b, c, d = inputs[row], inputs[row + 1], inputs[row + 2], inputs[row + 3]
        for column in range(np.uint64(width)):
            first = a * weights[row, column] + b * weights[row + 1, column]
            out[column] += first + (c * weights[row + 2, column] + d * weights[row + 3, column])
    for row in range(count - count % 4, count):
        for column in range(np.uint64(width)):
            out[column] += inputs[row] * weights[row, column]


@kernel
def tanh(x: Any) -> Any:
    """Lambert's continued fraction, within 1e-4. Unlike the library's function, a loop over it vectorises."""
    x = min(max(x, np.float32(-4.97)), np.float32(4.97))
    square = x * x
    above = np.float32(135135) + square * (np.float32(17325) + square * (np.float32(378) + square))
    return (
        x
        * above
        / (np.float32(135135) + square * (np.float32(62370) + square * (np.float32(3150) + np.float32(28) * square)))
    )


@kernel
def sigmoid(x: Any) -> Any:
    return np.float32(0.5) + np.float32(0.5) * tanh(np.float32(0.5) * x)


@kernel
def silu(values: np.ndarray, count: int) -> None:
    for place in range(np.uint64(count)):
        values[place] *= sigmoid(values[place])


@kernel
def softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@kernel
def lstm(both: np.ndarray, cell: np.ndarray, weights: np.ndarray, gates: np.ndarray) -> None:
    """``both`` holds the input and then the hidden state, which is updated. The last row of ``weights`` is the bias."""
    size = len(cell)
    for place in range(np.uint64(4 * size)):
        gates[place] = weights[-1, place]
    accumulate(both, len(both), weights, gates, 4 * size)
    parts, hidden = gates.reshape(4, size), both[-size:]
    for unit in range(np.uint64(size)):
        cell[unit] = sigmoid(parts[1, unit]) * cell[unit] + sigmoid(parts[0, unit]) * tanh(parts[2, unit])
    for unit in range(np.uint64(size)):
        hidden[unit] = sigmoid(parts[3, unit]) * tanh(cell[unit])


@kernel
def mixture_draw(parameters: np.ndarray, components: int, level: float, normal: float) -> float:
    """A draw from ``NormalMixture``, given a uniform and a normal number."""
    top, total = parameters[:components].max(), 0.0
    for part in range(components):
        total += math.exp(parameters[part] - top)
    left, part = level * total - math.exp(parameters[0] - top), 0
    while left > 0 and part + 1 < components:
        part += 1
        left -= math.exp(parameters[part] - top)
    return parameters[components + part] + (softplus(parameters[2 * components + part]) + 2e-3) * normal
