"""The loop that lets the point process run. It mirrors :class:`dgst.nn.RPP`, and tests hold the two equal."""

import math
from typing import NamedTuple

import numpy as np

from dgst.features.arrivals import GAP_INPUTS, LONGEST_GAP, WIDEST_LOG_GAP
from dgst.features.calendar import HARMONICS, HOURS_PER_WEEK, SINCE_MONDAY
from dgst.kernels import kernel
from dgst.legacy.layers import accumulate, lstm, mixture_draw
from dgst.logs.clock import DAY, HOUR, WEEK

_NEVER = 1e15  # a gap that outlasts any horizon


class Process(NamedTuple):
    """
    Args:
        lstm, head: The weights, with the biases last.
        slope: w of Eq. 2.
        unit, mean, deviation: The typical gap in operational time, and the scaler of log gaps in that unit.
    """

    lstm: np.ndarray
    head: np.ndarray
    slope: float
    unit: float
    mean: float
    deviation: float


class Timing(NamedTuple):
    """
    Args:
        operational_hours: The operational time that has passed at each hour of the week, from 0 to 168.
        flat: Whether it passes as the clock does.
        tick: The resolution of arrivals.
        daily, weekly: Whether the network sees the time of day, and the weekday.
        origin, offsets: How far the wall clock is ahead in each hour from ``origin``; one zero if it never is.
    """

    operational_hours: np.ndarray
    flat: bool
    tick: float
    daily: bool
    weekly: bool
    origin: float
    offsets: np.ndarray


class Paths(NamedTuple):
    """For each path: its LSTM's input then hidden state, its cell, its last arrival and the gap to its next."""

    input_and_hidden: np.ndarray
    cells: np.ndarray
    latest: np.ndarray
    gaps: np.ndarray


@kernel
def _operational(hours: np.ndarray, wall: float) -> float:
    """Operational time since the Monday of the week of 1970-01-01."""
    weeks, elapsed = divmod((wall + SINCE_MONDAY) / HOUR, float(HOURS_PER_WEEK))
    hour = min(int(elapsed), HOURS_PER_WEEK - 1)
    return weeks * hours[-1] + hours[hour] + (elapsed - hour) * (hours[hour + 1] - hours[hour])


@kernel
def _wall(hours: np.ndarray, operational: float) -> float:
    weeks, rest = divmod(operational, hours[-1])
    hour = min(np.searchsorted(hours, rest, "right") - 1, HOURS_PER_WEEK - 1)
    return weeks * WEEK + (hour + (rest - hours[hour]) / (hours[hour + 1] - hours[hour])) * HOUR - SINCE_MONDAY


@kernel
def _encode(inputs: np.ndarray, passed: float, wall: float, process: Process, timing: Timing) -> None:
    """The LSTM's input for an arrival at ``wall``, after a gap in which this much operational time has ``passed``."""
    standardised = (math.log(passed / process.unit) - process.mean) / process.deviation
    inputs[0] = min(max(standardised, -WIDEST_LOG_GAP), WIDEST_LOG_GAP)
    inputs[1] = math.log1p(min(passed / process.unit, LONGEST_GAP))
    if timing.daily:
        for harmonic in range(HARMONICS):
            angle = (harmonic + 1) * 2 * math.pi * (wall % DAY) / DAY
            inputs[GAP_INPUTS + harmonic] = math.sin(angle)
            inputs[GAP_INPUTS + HARMONICS + harmonic] = math.cos(angle)
    if timing.weekly:
        today = (wall + SINCE_MONDAY) % WEEK // DAY
        for day in range(7):
            inputs[GAP_INPUTS + 2 * HARMONICS + day] = day == today


@kernel
def _draw_gap(parameters: np.ndarray, process: Process, first: float, second: float) -> float:
    """The next gap in the network's unit, from two exponential numbers, or for a mixture a uniform and a normal."""
    if len(parameters) > 2:
        components = len(parameters) // 3
        return math.exp(process.mean + process.deviation * mixture_draw(parameters, components, first, second))
    gap = first * math.exp(-parameters[0])
    bend = gap * process.slope
    if bend <= -1:
        gap = np.inf
    elif abs(bend) >= 1e-6:
        gap = math.log1p(bend) / process.slope
    return min(gap, second * math.exp(-parameters[1]))


@kernel
def arrivals(
    first: int,
    last: int,
    process: Process,
    timing: Timing,
    paths: Paths,
    ends: np.ndarray,
    noise: np.ndarray,
    times: np.ndarray,
    drawn: np.ndarray,
) -> None:
    """Fill each path's row of ``times`` until it is full or the path has ended, and leave NaN in the rest.

    ``drawn`` gets the gap after each of those arrivals, in the network's unit and not rounded to the tick.
    """
    hours, tick = timing.operational_hours, timing.tick
    hidden = paths.cells.shape[1]
    gates = np.empty(process.lstm.shape[1], np.float32)
    parameters = np.empty(process.head.shape[1], np.float32)
    for path in range(first, last):
        units = paths.input_and_hidden[path]
        now, gap = paths.latest[path], paths.gaps[path]
        for step in range(times.shape[1]):
            if not now + gap < ends[path]:
                break
            now += gap
            times[path, step] = now
            wall = now + timing.offsets[int((now - timing.origin) / HOUR) if len(timing.offsets) > 1 else 0]
            in_week = wall % WEEK
            passed = max(gap, tick / 4)
            if not timing.flat:
                before = in_week - gap
                passed = max(_operational(hours, before + passed) - _operational(hours, before), 1e-9 * passed)
            _encode(units, passed, wall, process, timing)
            lstm(units, paths.cells[path], process.lstm, gates)
            parameters[:] = process.head[-1]
            accumulate(units[-hidden:], hidden, process.head, parameters, len(parameters))
            gap = _draw_gap(parameters, process, noise[path, step, 0], noise[path, step, 1])
            drawn[path, step] = gap
            gap = min(gap * process.unit, _NEVER)
            if not timing.flat:
                gap = max(_wall(hours, _operational(hours, in_week) + gap) - in_week, 0.0)
            gap = np.round(gap / tick) * tick
        paths.latest[path] = now
        paths.gaps[path] = gap
