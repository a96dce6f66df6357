"""One step of a network on one row of float32, for simulations, where torch's overhead per step would dominate."""

import math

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
def sigmoid(x: np.float32) -> np.float32:
    return np.float32(1) / (np.float32(1) + np.exp(-x))


@kernel
def softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@kernel
def lstm(both: np.ndarray, cell: np.ndarray, weights: np.ndarray, gates: np.ndarray) -> None:
    """``both`` holds the input and then the hidden state, which is updated. The last row of ``weights`` is the bias."""
    size, one, two = len(cell), np.float32(1), np.float32(2)
    for place in range(4 * size):
        gates[place] = weights[-1, place]
    accumulate(both, len(both), weights, gates, 4 * size)
    for unit in range(size):
        new = sigmoid(gates[unit]) * (two * sigmoid(two * gates[2 * size + unit]) - one)
        cell[unit] = sigmoid(gates[size + unit]) * cell[unit] + new
        both[len(both) - size + unit] = sigmoid(gates[3 * size + unit]) * (two * sigmoid(two * cell[unit]) - one)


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
