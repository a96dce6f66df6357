"""The loop that draws a simulation's durations. It mirrors the service networks, and tests hold the two equal."""

import math
from typing import NamedTuple

import numpy as np

from dgst.features.load_loop import PER_SLOT
from dgst.kernels import kernel
from dgst.legacy.layers import accumulate, lstm, mixture_draw, silu, softplus
from dgst.legacy.load import Branches, arrive
from dgst.nn.generator import SCALE_OFFSET

# The last layer gives the logit of never, and then a mixture's parameters, or a generator's shift, scale and Eq. 5.
# A generator with modes has their parameters after those.
_NEVER, _MIXTURE = 0, 1
_SHIFT, _SCALE, _UNITS = 1, 2, 3
# The noise: a uniform number that picks the component; a resampled duration that replaces the draw, or NaN; a normal
# number, or what z adds to Eq. 7; and what z adds after Eq. 7, and to Eq. 5.
_LEVEL, _RESAMPLED, _DIRECT, _SHARED, _TO_UNITS = range(5)


class Members(NamedTuple):
    """The networks of a blend. Every array has the members in front, and is padded to the largest of them.

    Args:
        weights, biases: Of each copy and layer. The first layer's weights are those of the load inputs alone.
        sizes: Shape (members, layers + 1): the outputs of each layer, from place 1 on.
        recurrent: Whether each has Eq. 6.
        generates: Whether each is a generator.
        components: The size of each mixture, or 0 for a generator without modes.
        anchors: The load inputs that the network counts from, or -1.
        cores, readouts: The weights of Eqs. 6 and 7, with the biases last.
    """

    weights: np.ndarray
    biases: np.ndarray
    sizes: np.ndarray
    recurrent: np.ndarray
    generates: np.ndarray
    components: np.ndarray
    anchors: np.ndarray
    cores: np.ndarray
    readouts: np.ndarray


class Scalers(NamedTuple):
    """
    Args:
        load_mean, load_deviation, load_low, load_high: The scaler and the usual range of each load input.
        center, scale: Of log durations.
        lowest, highest: The bounds of a draw, standardised.
        floor: The least value that enters the load inputs.
    """

    load_mean: np.ndarray
    load_deviation: np.ndarray
    load_low: np.ndarray
    load_high: np.ndarray
    center: float
    scale: float
    lowest: float
    highest: float
    floor: float


class Recurrence(NamedTuple):
    """Each generator's LSTM on each path, shape (members, paths, ...): its input then its hidden state; its cell."""

    input_and_hidden: np.ndarray
    cells: np.ndarray


class Chunk(NamedTuple):
    """Some customers of every path, with all that does not depend on the load worked out beforehand.

    Args:
        rows: Shape (steps, paths): their rows in the load's arrays, or -1 once a path has ended.
        waits: Shape (steps, paths).
        copies: Shape (members, steps, paths): the copy of each member that draws.
        first_sums: Shape (members, steps, paths, width): the first layer's sum over every input but the load.
        noise: Shape (members, steps, paths, ...).
        picks: Shape (steps, paths): the member whose draw counts.
        coins: Shape (steps, paths): uniform numbers that decide who is never served.
    """

    rows: np.ndarray
    waits: np.ndarray
    copies: np.ndarray
    first_sums: np.ndarray
    noise: np.ndarray
    picks: np.ndarray
    coins: np.ndarray


@kernel
def services(
    first: int,
    last: int,
    members: Members,
    scalers: Scalers,
    load: Branches,
    recurrence: Recurrence,
    chunk: Chunk,
    out: np.ndarray,
) -> None:
    """Draw the standardised log duration of each customer of ``chunk`` into ``out``, and enter it in the load."""
    stays = load.stays
    weights, biases, sizes = members.weights, members.biases, members.sizes
    mean, deviation = scalers.load_mean, scalers.load_deviation
    hidden = recurrence.cells.shape[2]
    layers = sizes.shape[1] - 1
    seen = np.empty((stays.keys.shape[1], PER_SLOT), np.float32)
    loads = seen.reshape(-1)
    gates = np.empty(4 * hidden, np.float32)
    active = np.empty((layers, biases.shape[3]), np.float32)
    for path in range(first, last):
        for step in range(len(chunk.rows)):
            row = chunk.rows[step, path]
            if row < 0:
                break
            arrive(row, path, load, seen)
            for place, value in enumerate(loads):
                usual = min(max(value, scalers.load_low[place]), scalers.load_high[place])
                loads[place] = 0 if np.isnan(value) else (usual - mean[place]) / deviation[place]
            drawn = 0.0
            for member in range(len(weights)):
                is_picked = member == chunk.picks[step, path]
                if not is_picked and not members.recurrent[member]:
                    continue
                top = 0
                copy = chunk.copies[member, step, path]
                for place in range(sizes[member, 1]):
                    active[0, place] = chunk.first_sums[member, step, path, place]
                accumulate(loads, len(loads), weights[member, copy, 0], active[0], sizes[member, 1])
                while top + 1 < layers and sizes[member, top + 2]:
                    silu(active[top], sizes[member, top + 1])
                    top += 1
                    width = sizes[member, top + 1]
                    for place in range(width):
                        active[top, place] = biases[member, copy, top, place]
                    accumulate(active[top - 1], sizes[member, top], weights[member, copy, top], active[top], width)
                result = active[top]
                noise = chunk.noise[member, step, path]
                components = members.components[member]
                mixture = result[_UNITS + hidden :] if members.generates[member] else result[_MIXTURE:]
                for part, place in enumerate(members.anchors[member]):
                    if place < 0:
                        break
                    mixture[components + part] += mean[place] + deviation[place] * loads[place]
                found = noise[_DIRECT]
                if members.generates[member]:
                    units = recurrence.input_and_hidden[member, path]
                    # Without Eq. 6, the units of Eq. 5 take the place of the hidden state.
                    offset = 0 if members.recurrent[member] else hidden
                    for unit in range(hidden):
                        units[offset + unit] = max(result[_UNITS + unit] + noise[_TO_UNITS + unit], 0)
                    if members.recurrent[member]:
                        lstm(units, recurrence.cells[member, path], members.cores[member], gates)
                    found += members.readouts[member, hidden]
                    for unit in range(hidden):
                        found += members.readouts[member, unit] * units[hidden + unit]
                    found = result[_SHIFT] + softplus(result[_SCALE] + SCALE_OFFSET) * found + noise[_SHARED]
                if components:
                    found = mixture_draw(mixture, components, noise[_LEVEL], found)
                if not np.isnan(noise[_RESAMPLED]):
                    found = noise[_RESAMPLED]
                if is_picked:
                    is_never = chunk.coins[step, path] * (1 + math.exp(-result[_NEVER])) < 1
                    drawn = np.inf if is_never else min(max(found, scalers.lowest), scalers.highest)
            out[step, path] = drawn
            stays.value[row] = max(drawn, scalers.floor)
            start = stays.arrival[row] + chunk.waits[step, path]
            stays.departure[row] = start + math.exp(scalers.center + scalers.scale * drawn)
