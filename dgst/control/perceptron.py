"""A policy's scores inside the compiled loops: a ReLU perceptron from the queue lengths to a score for each class.

Index rules are the case of a single layer. Unsigned indices need no check for negatives, so the inner loops vectorise.
"""

from typing import NamedTuple

import numpy as np

from dgst.utils.kernels import kernel


class Perceptron(NamedTuple):
    """The layers of a ReLU perceptron, as padded arrays.

    Args:
        widths: The true number of inputs, and then of each layer's outputs. Shape (layers + 1,).
        weights, biases: Shapes (layers, in, out) and (layers, out), padded to the largest width.
    """

    widths: np.ndarray
    weights: np.ndarray
    biases: np.ndarray


@kernel
def score(perceptron: Perceptron, queue: np.ndarray, units: np.ndarray) -> None:
    """Fill in ``units``, shape (layers + 1, width), as they are before each ReLU. The last row has the scores."""
    widths, weights, biases = perceptron
    for j in range(len(queue)):
        units[0, j] = queue[j]
    for layer in range(len(widths) - 1):
        outputs = np.uint64(widths[layer + 1])
        for out in range(outputs):
            units[layer + 1, out] = biases[layer, out]
        for source in range(widths[layer]):
            value = units[layer, source]
            if value > 0:
                for out in range(outputs):
                    units[layer + 1, out] += value * weights[layer, source, out]


@kernel
def score_backward(
    widths: np.ndarray,
    transposed: np.ndarray,
    units: np.ndarray,
    to_units: np.ndarray,
    to_weights: np.ndarray,
    to_biases: np.ndarray,
) -> None:
    """Carry the last row of ``to_units`` down to the first, and add to ``to_weights`` and ``to_biases``.

    ``transposed`` has the weights in the shape (layers, out, in).
    """
    for layer in range(len(widths) - 2, -1, -1):
        inputs = np.uint64(widths[layer])
        outputs = np.uint64(widths[layer + 1])
        hidden = layer + 2 < len(widths)
        for source in range(inputs):
            to_units[layer, source] = 0.0
        for out in range(outputs):
            if hidden and units[layer + 1, out] <= 0:
                to_units[layer + 1, out] = 0.0
            else:
                value = to_units[layer + 1, out]
                to_biases[layer, out] += value
                for source in range(inputs):
                    to_units[layer, source] += value * transposed[layer, out, source]
        for source in range(inputs):
            value = units[layer, source]
            # The queue lengths pass no ReLU, but at zero they add nothing either.
            if value > 0:
                for out in range(outputs):
                    to_weights[layer, source, out] += value * to_units[layer + 1, out]
