"""One step of the point process in compiled code, on the weights of a ``dgst.nn.RPP``.

A free run is one arrival after another, and a step through torch costs a hundred times its arithmetic.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import float32
from torch import Tensor, nn

from dgst.logs.clock import DAY, HOUR, WEEK
from dgst.nn.features.arrivals import GAP_INPUTS, LONGEST_GAP, WIDEST_LOG_GAP, WIDEST_LOG_PACE
from dgst.nn.features.calendar import CALENDAR, HARMONICS, HOURS_PER_WEEK, SINCE_MONDAY, cycles
from dgst.nn.features.marks import CLASSES
from dgst.nn.laws import LEAST_DEVIATION
from dgst.nn.marks import WIDEST_LOGIT
from dgst.nn.rpp import CERTAIN, MARK_GAP_INPUTS, RPP
from dgst.simulation.arrivals.marks import accumulate, pick
from dgst.utils.kernels import inlined
from dgst.utils.kernels.floats import exp, sigmoid, tanh
from dgst.utils.kernels.products import PANEL, in_panels, multiply

_WIDEST = float32(WIDEST_LOGIT)


class Weights(NamedTuple):
    """The weights of an RPP, laid out for compiled code.

    Each layer is a matrix of shape (inputs, outputs), in panels. Its bias is the row after the last input.

    Args:
        lstm: Reads the encoded arrival, and then h.
        head: From h to the parameters of the next gap.
        mark_hidden, mark_out: From h and the gap to the logits of the mark.
        embedding: Of the marks' classes.
        pace_inputs: Those for each part of the week; empty if there are none.
        time_inputs: How many of the inputs are about the gap and the calendar.
        is_daily, is_weekly: Whether it sees the time of day, and the weekday.
        center, scale: Of log gaps.
        components: The log-normals of the head; 0 for Eq. 2.
        slope: w in Eq. 2.
        has_exponential: Whether the head has an exponential too.
        is_poisson, poisson_mean: Whether all gaps are exponential, and the mean that the exponential counts from.
    """

    lstm: np.ndarray
    head: np.ndarray
    mark_hidden: np.ndarray
    mark_out: np.ndarray
    embedding: np.ndarray
    pace_inputs: np.ndarray
    time_inputs: int
    is_daily: bool
    is_weekly: bool
    center: float
    scale: float
    components: int
    slope: float
    has_exponential: bool
    is_poisson: bool
    poisson_mean: float

    @classmethod
    @torch.no_grad()
    def of(cls, network: RPP) -> "Weights":
        weights = dict(network.rnn.named_parameters())
        lstm = torch.cat([weights["weight_ih_l0"], weights["weight_hh_l0"]], 1)
        mark_hidden = mark_out = np.zeros((0, 0, PANEL), np.float32)
        embedding = np.zeros((0, 0), np.float32)
        if network.marks is not None:
            mark_hidden, mark_out = _layer(network.mark_head.first), _layer(network.mark_head.out)
            embedding = network.embed.weight.numpy().copy()
            if not network.draws_marks:
                mark_out[:] = 0
                mark_out[0, network.mark_head.out.in_features, 0] = CERTAIN
        is_daily, is_weekly = cycles(network.tick, network.span) if network.calendar else (False, False)
        is_poisson, poisson_mean = network.plain.tolist() if network.has_exponential else (0.0, 1.0)
        return cls(
            lstm=_matrix(lstm, weights["bias_ih_l0"] + weights["bias_hh_l0"]),
            head=_layer(network.head),
            mark_hidden=mark_hidden,
            mark_out=mark_out,
            embedding=embedding,
            pace_inputs=network.pace_inputs if network.calendar and network.has_exponential else np.zeros((0, 0)),
            time_inputs=network.time_inputs,
            is_daily=bool(is_daily),
            is_weekly=bool(is_weekly),
            center=network.scaler[1].item(),
            scale=network.scaler[2].item(),
            components=0 if network.has_intensity else network.head.out_features // 3,
            slope=network.slope.item() if network.has_intensity else 0.0,
            has_exponential=network.has_exponential,
            is_poisson=bool(is_poisson),
            poisson_mean=poisson_mean,
        )


def _layer(layer: nn.Linear) -> np.ndarray:
    return _matrix(layer.weight, layer.bias)


def _matrix(weight: Tensor, bias: Tensor) -> np.ndarray:
    return in_panels(torch.cat([weight.T, bias[None]]).numpy())


class Scratch(NamedTuple):
    """Buffers for the inputs of the LSTM, for those of another layer, and for a layer's outputs."""

    encoded: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray

    @classmethod
    def of(cls, weights: Weights) -> "Scratch":
        size = max(max(PANEL * len(layer), layer.shape[1]) for layer in weights[:4])
        return cls(*np.zeros((3, size), np.float32))


@inlined
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for place in range(len(source)):
        target[place] = source[place]


@inlined
def hour_of_week(wall: float) -> int:
    return math.floor((wall + SINCE_MONDAY) / HOUR) % HOURS_PER_WEEK


@inlined
def encode_time(weights: Weights, wall: float, gap: float, speed: float, encoded: np.ndarray) -> None:
    """Encode an arrival's gap and calendar as ``dgst.nn.RPP.encode`` does. ``gap`` is in the network's unit.

    A ``speed`` of operational time stands in for the hour's usual pace, so that the gaps of a batch keep their length.
    """
    encoded[0] = min(max((math.log(gap) - weights.center) / weights.scale, -WIDEST_LOG_GAP), WIDEST_LOG_GAP)
    encoded[1] = math.log(1 + min(gap, LONGEST_GAP))
    if weights.is_daily:
        phase = 2 * math.pi * (wall / DAY - np.floor(wall / DAY))
        first_sine, first_cosine = sine, cosine = math.sin(phase), math.cos(phase)
        for harmonic in range(HARMONICS):
            encoded[GAP_INPUTS + harmonic], encoded[GAP_INPUTS + HARMONICS + harmonic] = sine, cosine
            sine, cosine = sine * first_cosine + cosine * first_sine, cosine * first_cosine - sine * first_sine
    hour = hour_of_week(wall)
    for day in range(7 * weights.is_weekly):
        encoded[GAP_INPUTS + 2 * HARMONICS + day] = day == hour // 24
    parts = len(weights.pace_inputs)
    part = math.floor((wall + SINCE_MONDAY) * parts / WEEK) % max(parts, 1)
    for place in range(weights.pace_inputs.shape[1]):
        encoded[GAP_INPUTS + CALENDAR + place] = weights.pace_inputs[part, place]
    if speed:
        encoded[GAP_INPUTS + CALENDAR] = min(max(math.log(speed), -WIDEST_LOG_PACE), WIDEST_LOG_PACE)


@inlined
def encode_class(weights: Weights, column: int, kind: int, encoded: np.ndarray) -> None:
    """Add the embedding of one covariate's class to those of the covariates before it."""
    vector, summed = weights.embedding[column * CLASSES + kind], encoded[weights.time_inputs :]
    for place in range(len(vector)):
        summed[place] = vector[place] + summed[place] if column else vector[place]


@inlined
def mark_chances(weights: Weights, hidden: np.ndarray, scratch: Scratch, units: int) -> None:
    """Output the exponentials of the next mark's logits, given the encoded gap. The head has so many ``units``."""
    encoded, inputs, outputs = scratch
    _copy(hidden, inputs)
    _copy(encoded[:MARK_GAP_INPUTS], inputs[len(hidden) :])
    inputs[len(hidden) + MARK_GAP_INPUTS] = 1
    multiply(inputs, weights.mark_hidden, outputs)
    for place in range(units):
        inputs[place] = max(outputs[place], float32(0))
    inputs[units] = 1
    multiply(inputs, weights.mark_out, outputs)
    for place in range(PANEL * len(weights.mark_out)):
        outputs[place] = exp(min(max(outputs[place], -_WIDEST), _WIDEST))


@inlined
def read(weights: Weights, width: int, hidden: np.ndarray, cell: np.ndarray, scratch: Scratch) -> None:
    """Take one step of the LSTM (Eq. 3) on the first ``width`` values of ``scratch.encoded``."""
    encoded, _, gates = scratch
    size = len(hidden)
    _copy(hidden, encoded[width:])
    encoded[width + size] = 1
    multiply(encoded, weights.lstm, gates)
    enter, forget, fresh, show = gates, gates[size:], gates[2 * size :], gates[3 * size :]
    for place in range(size):
        cell[place] = sigmoid(forget[place]) * cell[place] + sigmoid(enter[place]) * tanh(fresh[place])
    for place in range(size):
        hidden[place] = sigmoid(show[place]) * tanh(cell[place])


@inlined
def gap_law(weights: Weights, hidden: np.ndarray, scratch: Scratch) -> None:
    """Output the head's parameters, with accumulated chances in place of the logits of the log-normals."""
    _, inputs, outputs = scratch
    _copy(hidden, inputs)
    inputs[len(hidden)] = 1
    multiply(inputs, weights.head, outputs)
    for place in range(weights.components):
        outputs[place] = exp(outputs[place])
    accumulate(outputs[: weights.components])


@inlined
def draw_gap(weights: Weights, law: np.ndarray, rng: np.random.Generator) -> float:
    """Draw a gap in the network's unit, from the output of ``gap_law``."""
    count = weights.components
    if not count:
        return _gompertz(law[0], weights.slope, law[1], rng)
    if weights.is_poisson:
        return weights.poisson_mean * rng.standard_exponential()
    if weights.has_exponential and rng.random() < sigmoid(law[3 * count]):
        return weights.poisson_mean * exp(-law[3 * count + 1]) * rng.standard_exponential()
    part = pick(law[:count], rng.random())
    deviation = math.log(1.0 + exp(law[2 * count + part])) + LEAST_DEVIATION
    return math.exp(weights.center + weights.scale * (law[count + part] + deviation * rng.standard_normal()))


@inlined
def _gompertz(level: float, slope: float, floor: float, rng: np.random.Generator) -> float:
    """Draw from the distribution of ``dgst.nn.Gompertz``."""
    flat = rng.standard_exponential() * math.exp(-level)
    bent = flat if abs(flat * slope) < 1e-6 else math.log1p(max(flat * slope, -1.0)) / slope
    return min(bent, rng.standard_exponential() * math.exp(-floor))
