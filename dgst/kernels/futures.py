"""The two loops of a simulation. They mirror ``models.rpp`` and the service networks, and tests hold them equal."""

import math
from typing import Any

import numpy as np

from dgst.kernels import kernel
from dgst.kernels.load import PER_SLOT, arrive
from dgst.kernels.networks import accumulate, lstm, mixture_draw, silu, softplus

_HOUR, _DAY, _WEEK = 3600.0, 86400.0, 604800.0


@kernel
def _operational(passed: np.ndarray, wall: float) -> float:
    """Operational time since the Monday of the week of 1970-01-01."""
    weeks, hours = divmod((wall + 3 * _DAY) / _HOUR, 168.0)
    hour = min(int(hours), 167)
    return weeks * passed[168] + passed[hour] + (hours - hour) * (passed[hour + 1] - passed[hour])


@kernel
def _wall(passed: np.ndarray, operational: float) -> float:
    weeks, rest = divmod(operational, passed[168])
    hour = min(np.searchsorted(passed, rest, "right") - 1, 167)
    return weeks * _WEEK + (hour + (rest - passed[hour]) / (passed[hour + 1] - passed[hour])) * _HOUR - 3 * _DAY


@kernel
def arrivals(
    first: int, last: int, network: Any, timing: Any, state: Any, ends: np.ndarray, noise: np.ndarray, times: np.ndarray
) -> None:
    """Fill each path's row of ``times`` until it is full or the path has ended, and leave NaN in the rest.

    ``state`` has each path's LSTM input and hidden state, its cell, its last arrival, and the gap to its next.
    """
    weights, head, slope, scaler = network
    passed, flat, tick, daily, weekly, origin, offsets = timing
    boths, cells, nows, gaps = state
    unit, mean, deviation = scaler
    size, gates, out = cells.shape[1], np.empty(weights.shape[1], np.float32), np.empty(head.shape[1], np.float32)
    for path in range(first, last):
        both, cell, now, gap = boths[path], cells[path], nows[path], gaps[path]
        for step in range(times.shape[1]):
            if not now + gap < ends[path]:
                break
            now += gap
            times[path, step], wall = now, now + offsets[int((now - origin) / _HOUR) if len(offsets) > 1 else 0]
            felt, within = max(gap, tick / 4), wall % _WEEK
            felt = (
                felt
                if flat
                else max(_operational(passed, within - gap + felt) - _operational(passed, within - gap), 1e-9 * felt)
            )
            both[0] = min(max((math.log(felt / unit) - mean) / deviation, -6.0), 6.0)
            both[1] = math.log1p(min(felt / unit, 400.0))
            for harmonic in range(3 * daily):
                angle = (harmonic + 1) * 2 * math.pi * (wall % _DAY) / _DAY
                both[3 + harmonic], both[6 + harmonic] = math.sin(angle), math.cos(angle)
            for day in range(7 * weekly):
                both[9 + day] = day == (wall + 3 * _DAY) % _WEEK // _DAY
            lstm(both, cell, weights, gates)
            out[:] = head[-1]
            accumulate(both[-size:], size, head, out, len(out))
            if len(out) == 2:
                plain = noise[path, step, 0] * math.exp(-out[0])
                bent = (
                    plain
                    if abs(plain * slope) < 1e-6
                    else math.log1p(plain * slope) / slope
                    if plain * slope > -1
                    else np.inf
                )
                drawn = min(bent, noise[path, step, 1] * math.exp(-out[1]))
            else:
                drawn = math.exp(
                    mean + deviation * mixture_draw(out, len(out) // 3, noise[path, step, 0], noise[path, step, 1])
                )
            drawn = min(drawn * unit, 1e15)
            gap = (
                np.round(
                    (drawn if flat else max(_wall(passed, _operational(passed, within) + drawn) - within, 0.0)) / tick
                )
                * tick
            )
        nows[path], gaps[path] = now, gap


@kernel
def services(
    first: int,
    last: int,
    members: Any,
    scalers: Any,
    customers: Any,
    systems: Any,
    state: Any,
    chunk: Any,
    out: np.ndarray,
) -> None:
    """Draw the standardised log duration of each customer of a chunk of shape (steps, paths), and enter it in the load.

    The first layer's sum over every input but the load, and all that depends on noise alone, come made in ``chunk``.
    """
    weights, biases, sizes, recurrent, components, anchors, cores, readouts = members
    (mean, deviation, low, high), center, scale, bounds, floor = scalers
    rows, waits, fixed, noise, picks, coins = chunk
    (boths, cells), (arrival, departure, value, keys, _, _, _) = state, customers
    size, layers = cells.shape[2], sizes.shape[1] - 1
    seen, gates = np.empty((keys.shape[1], PER_SLOT), np.float32), np.empty(4 * size, np.float32)
    active, loads = np.empty((layers, biases.shape[2]), np.float32), seen.reshape(-1)
    for path in range(first, last):
        for step in range(len(rows)):
            row = rows[step, path]
            if row < 0:
                break
            arrive(row, path, customers, systems, seen)
            for place, each in enumerate(loads):
                loads[place] = (
                    0 if np.isnan(each) else (min(max(each, low[place]), high[place]) - mean[place]) / deviation[place]
                )
            drawn = 0.0
            for member in range(len(weights)):
                if member != picks[step, path] and not recurrent[member]:
                    continue
                top = 0
                for place in range(sizes[member, 1]):
                    active[0, place] = fixed[member, step, path, place]
                accumulate(loads, len(loads), weights[member, 0], active[0], sizes[member, 1])
                while top + 1 < layers and sizes[member, top + 2]:
                    silu(active[top], sizes[member, top + 1])
                    top += 1
                    for place in range(sizes[member, top + 1]):
                        active[top, place] = biases[member, top, place]
                    accumulate(
                        active[top - 1], sizes[member, top], weights[member, top], active[top], sizes[member, top + 1]
                    )
                # The last layer gives the logit of never, and then the mixture, or the shift, the scale and Eq. 5.
                result, own = active[top], noise[member, step, path]
                if components[member]:
                    for part, place in enumerate(anchors[member]):
                        if place >= 0:
                            result[1 + components[member] + part] += mean[place] + deviation[place] * loads[place]
                    found = mixture_draw(result[1:], components[member], own[0], own[1])
                else:
                    both = boths[member, path]
                    for unit in range(size):
                        both[unit if recurrent[member] else size + unit] = max(result[3 + unit] + own[2 + unit], 0)
                    if recurrent[member]:
                        lstm(both, cells[member, path], cores[member], gates)
                    found = readouts[member, size] + own[0]
                    for unit in range(size):
                        found += readouts[member, unit] * both[size + unit]
                    found = result[1] + softplus(result[2] + 0.5) * found + own[1]
                if member == picks[step, path]:
                    drawn = (
                        np.inf
                        if coins[step, path] * (1 + math.exp(-result[0])) < 1
                        else min(max(found, bounds[0]), bounds[1])
                    )
            out[step, path], value[row] = drawn, max(drawn, floor)
            departure[row] = arrival[row] + waits[step, path] + math.exp(center + scale * drawn)
