"""One step of a network on one row of float32, for simulations, where torch's overhead per step would dominate."""

import math
from typing import Any

import numpy as np

from dgst.kernels import kernel
from dgst.nn.laws import LEAST_DEVIATION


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
    below = np.float32(135135) + square * (np.float32(62370) + square * (np.float32(3150) + np.float32(28) * square))
    return x * above / below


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
def lstm(units: np.ndarray, cell: np.ndarray, weights: np.ndarray, gates: np.ndarray) -> None:
    """``units`` holds the input and then the hidden state, which is updated. ``weights`` has the bias last."""
    size = len(cell)
    for place in range(np.uint64(4 * size)):
        gates[place] = weights[-1, place]
    accumulate(units, len(units), weights, gates, 4 * size)
    admit, forget, candidate, emit = gates[:size], gates[size : 2 * size], gates[2 * size : 3 * size], gates[3 * size :]
    hidden = units[-size:]
    for unit in range(np.uint64(size)):
        cell[unit] = sigmoid(forget[unit]) * cell[unit] + sigmoid(admit[unit]) * tanh(candidate[unit])
    for unit in range(np.uint64(size)):
        hidden[unit] = sigmoid(emit[unit]) * tanh(cell[unit])


@kernel
def mixture_draw(parameters: np.ndarray, components: int, level: float, normal: float) -> float:
    """A draw from ``NormalMixture``, given a uniform and a normal number."""
    top = parameters[:components].max()
    total = 0.0
    for part in range(components):
        total += math.exp(parameters[part] - top)
    part = 0
    left = level * total - math.exp(parameters[0] - top)
    while left > 0 and part + 1 < components:
        part += 1
        left -= math.exp(parameters[part] - top)
    return parameters[components + part] + (softplus(parameters[2 * components + part]) + LEAST_DEVIATION) * normal
