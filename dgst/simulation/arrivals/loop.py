"""The loop of a free run: each lane's next arrival, its mark, and the point process's state after it."""

import math
from typing import NamedTuple

import numpy as np

from dgst.nn.features.marks import RECENT, REPEAT_INPUTS
from dgst.simulation.arrivals.marks import Recent, Tables, draw_mark, remember_mark
from dgst.simulation.arrivals.stepping import (
    Scratch,
    Weights,
    draw_gap,
    encode_class,
    encode_time,
    gap_law,
    hour_of_week,
    mark_chances,
    read,
)
from dgst.simulation.arrivals.time_change import TimeChange, moment, reading
from dgst.utils.kernels import inlined, tight_kernel

_TRIES = 200  # for a first gap that outlasts the silence before the start
_REDRAWS = 200  # of a mark whose label is there already
_FREE, _TAKEN, _UNKNOWN = range(3)
_MOST_NUDGE = 0.5  # the share by which taking one of two exponential gaps changes their mean
_FAR = 2.0  # times the slack, beyond which a lag moves the clock
_MOST_HASTE = 2.0  # the logarithm of the factor by which the clock makes up for the rest


class Groups(NamedTuple):
    """The settings of a free run. Each array has an entry for each group.

    Args:
        begin, end: The time in which its arrivals come.
        pace: Its mean gap in the network's unit, which is one expected arrival of the time change.
        bias: The mean gap that the network draws when it reads gaps of that mean, over that mean.
        waited: The silence before ``begin``, in expected arrivals.
        longest: The longest gap, in expected arrivals.
        level: Its level in the population.
        tick: The resolution of arrivals.
        is_counted: Whether the process adds nothing to the plan, whose arrivals then fall at random within their bins.
        mark_units: The size of the hidden layer for the marks.
        unit: The network's, if it is told how fast the clock runs; else 0.
        longest_stay: After so long, a label has left whatever its duration will turn out to be.
    """

    begin: np.ndarray
    end: np.ndarray
    pace: np.ndarray
    bias: float
    waited: np.ndarray
    longest: np.ndarray
    level: np.ndarray
    tick: float
    is_counted: bool
    mark_units: int
    longest_stay: float
    unit: float


# One lane's place: its number, the knot that it has reached, its arrivals so far, and the marks that it
# has drawn for the next one. Then the times of its last and next arrival, the gap between them, what its clock shows
# at the latest, and the same before that was rounded to the tick. Last, how fast the clock runs there, and the sum
# of the gaps that the network drew before any was steered.
PLACE = np.dtype(
    [
        *((name, int) for name in ("lane", "knot", "count", "tries")),
        *((name, float) for name in ("last", "next", "gap", "shown", "exact", "rate", "drawn")),
    ]
)


class Lanes(NamedTuple):
    """The state of each lane, which is one group on one path. Each array has the lanes in front.

    Args:
        levels, values: Their ``Recent`` marks.
        until: For each label that cannot be there twice, when it leaves. Until that is known, when it will have left.
        is_known: Whether it is.
    """

    places: np.ndarray
    hidden: np.ndarray
    cell: np.ndarray
    levels: np.ndarray
    values: np.ndarray
    until: np.ndarray
    is_known: np.ndarray


class ArrivalBuffer(NamedTuple):
    """A buffer for arrivals: the lane and time of each, the levels and values of its mark, and the state h after it."""

    lane: np.ndarray
    time: np.ndarray
    levels: np.ndarray
    values: np.ndarray
    state: np.ndarray


@tight_kernel
def sample_arrivals(
    weights: Weights,
    tables: Tables,
    time_change: TimeChange,
    groups: Groups,
    lanes: Lanes,
    scratch: Scratch,
    rng: np.random.Generator,
    buffer: ArrivalBuffer,
) -> int:
    """Advance one lane after another, until they end or ``buffer`` is full. Return the number of arrivals.

    A lane also stops at a mark whose label may still be there, and goes on in a later call once that is known.
    """
    count = 0
    for number in range(len(lanes.places)):
        place, hidden, cell = lanes.places[number], lanes.hidden[number], lanes.cell[number]
        recent, group = Recent(lanes.levels[number], lanes.values[number]), place["lane"] % len(groups.pace)
        until, is_known = lanes.until[number], lanes.is_known[number]
        while count < len(buffer.time):
            if math.isnan(place["next"]):
                place["next"] = _next_arrival(weights, time_change, groups, place, hidden, scratch, rng)
                if place["next"] < groups.end[group]:
                    _move_clock(time_change, groups, place)
            if place["next"] >= groups.end[group]:
                break
            wall = place["next"] + time_change.offsets[place["knot"]]
            speed = place["rate"] * groups.pace[group] * groups.bias * groups.unit
            encode_time(weights, wall, place["gap"] * groups.pace[group], speed, scratch.encoded)
            width = weights.time_inputs
            if recent.levels.shape[1]:
                presence = _presence(tables, recent, place, until, is_known)
                while presence == _TAKEN:
                    mark_chances(weights, hidden, scratch, groups.mark_units)
                    draw_mark(tables, scratch.outputs, _period(wall), groups.level[group], recent, place["count"], rng)
                    place["tries"] += 1
                    presence = _presence(tables, recent, place, until, is_known)
                if presence == _UNKNOWN:
                    break
                _take(tables, recent, place["next"] + groups.longest_stay, until, is_known)
                width = _encode_mark(weights, tables, recent, place["count"], scratch.encoded)
            read(weights, width, hidden, cell, scratch)
            _record(buffer, count, place, recent, hidden)
            place["last"], place["next"] = place["next"], np.nan
            place["count"], place["tries"] = place["count"] + 1, 0
            count += 1
    return count


@inlined
def _period(wall: float) -> int:
    """Return the period of a time on the wall clock, as ``dgst.model.demand.population.periods`` numbers them."""
    day, hour = divmod(hour_of_week(wall), 24)
    return hour + 24 * (day >= 5)


@inlined
def _move_clock(time_change: TimeChange, groups: Groups, place: np.ndarray) -> None:
    """Move a lane's clock to the middle of the tick of its next arrival."""
    shown, rate, place["knot"] = reading(time_change, place["lane"], place["knot"], place["next"] + groups.tick / 2)
    place["gap"], place["shown"] = max(shown - place["shown"], rate * groups.tick / 4, 1e-30), shown
    place["rate"] = rate


@inlined
def _presence(tables: Tables, recent: Recent, place: np.ndarray, until: np.ndarray, is_known: np.ndarray) -> int:
    """Return whether the new mark's labels are free, taken or unknown. With no mark drawn yet, they count as taken.

    If they are taken time after time, everybody is there, and the mark becomes that of a stranger with no label.
    """
    if not place["tries"]:
        return _TAKEN
    presence = _FREE
    for column in tables.exclusive:
        label = tables.first_level[column] + recent.levels[RECENT, column]
        if until[label] <= place["next"]:
            continue
        if not is_known[label]:
            presence = _UNKNOWN if presence == _FREE else presence
        elif place["tries"] < _REDRAWS:
            presence = _TAKEN
        else:
            recent.levels[RECENT, column] = tables.first_level[column + 1] - 1 - tables.first_level[column]
            recent.values[RECENT, column] = np.nan
    return presence


@inlined
def _take(tables: Tables, recent: Recent, latest: float, until: np.ndarray, is_known: np.ndarray) -> None:
    """Note that the new mark's labels are there, until ``latest`` at most. The last level is nobody's."""
    for column in tables.exclusive:
        label = tables.first_level[column] + recent.levels[RECENT, column]
        if label < tables.first_level[column + 1] - 1:
            until[label], is_known[label] = latest, False


@inlined
def _encode_mark(weights: Weights, tables: Tables, recent: Recent, step: int, encoded: np.ndarray) -> int:
    """Append the new mark to ``encoded`` and remember it. Return the number of inputs."""
    for column, level in enumerate(recent.levels[RECENT]):
        encode_class(weights, column, tables.classes[tables.first_level[column] + level], encoded)
    repeats = weights.time_inputs + weights.embedding.shape[1]
    remember_mark(recent, step, encoded[repeats:])
    return repeats + REPEAT_INPUTS


@inlined
def _record(buffer: ArrivalBuffer, row: int, place: np.ndarray, recent: Recent, hidden: np.ndarray) -> None:
    buffer.lane[row], buffer.time[row] = place["lane"], place["next"]
    for column in range(buffer.levels.shape[1]):
        buffer.levels[row, column] = recent.levels[RECENT, column]
        buffer.values[row, column] = recent.values[RECENT, column]
    for unit in range(len(hidden)):
        buffer.state[row, unit] = hidden[unit]


@inlined
def _next_arrival(
    weights: Weights,
    time_change: TimeChange,
    groups: Groups,
    place: np.ndarray,
    hidden: np.ndarray,
    scratch: Scratch,
    rng: np.random.Generator,
) -> float:
    """Draw the time of a lane's next arrival, as a clock with the log's tick would record it."""
    lane, group = place["lane"], place["lane"] % len(groups.pace)
    if not place["count"]:
        place["exact"], _, place["knot"] = reading(time_change, lane, place["knot"], groups.begin[group])
        place["last"], place["shown"] = groups.begin[group], place["exact"] - groups.waited[group]
    if groups.is_counted:
        place["exact"] = _next_planned(time_change, place, rng)
    else:
        gap_law(weights, hidden, scratch)
        law, pace = scratch.outputs, groups.pace[group] * groups.bias
        longest = min(groups.longest[group], _longest_silence(time_change, place))
        if place["count"]:
            gap = draw_gap(weights, law, rng)
            place["drawn"] += min(gap / pace, longest)
            gap = _steered(gap, weights, law, _lag(time_change, place, 1.0), _lag(time_change, place, _FAR), rng)
            gap = min(gap / pace, longest)
        else:
            gap = _gap_beyond(weights, law, groups.waited[group] * pace, rng) / pace
            gap = min(gap, groups.waited[group] + longest)
        place["exact"] = place["shown"] + gap
    time, place["knot"] = moment(time_change, lane, place["knot"], place["exact"])
    offset = time_change.offsets[place["knot"]]
    stamp = np.floor((time + offset) / groups.tick) * groups.tick - offset
    return max(stamp + groups.tick if stamp < groups.begin[group] else stamp, place["last"])


@inlined
def _next_planned(time_change: TimeChange, place: np.ndarray, rng: np.random.Generator) -> float:
    """Draw the clock's reading at the earliest arrival that the plan still has for a bin. Those share what is left.

    Their gaps have a Dirichlet distribution. With an evenness of 1, that puts each of them anywhere.
    """
    planned, expected = time_change.planned[place["lane"]], time_change.expected[place["lane"]]
    end = time_change.bins[place["knot"]]
    while planned[end] <= place["count"]:
        end += 1
        if end == len(planned):
            return np.inf
    begin, owed = expected[max(end - 1, 0)], planned[end] - place["count"]
    left = expected[end] - max(place["exact"], begin)
    evenness = time_change.evenness[place["lane"] % len(time_change.evenness)]
    if evenness == 1:
        return expected[end] - left * rng.random() ** (1 / owed)
    at_edge = (evenness + 1) / 2  # a bin begins and ends in the middle of a gap
    first_gap = rng.standard_gamma(evenness if place["exact"] > begin else at_edge)
    return expected[end] - left * (1 - first_gap / (first_gap + rng.standard_gamma((owed - 1) * evenness + at_edge)))


@inlined
def _lag(time_change: TimeChange, place: np.ndarray, slacks: float) -> float:
    """Return the share by which arrivals must come faster than expected, to meet the plan soon after this bin."""
    lane, end = place["lane"], time_change.bins[place["knot"]] + 1
    expected = max(time_change.expected[lane, end] - place["shown"], 0.0)
    owed = time_change.planned[lane, end] - place["count"]
    return (owed - expected) / (expected + slacks * time_change.slack[lane % len(time_change.slack)])


@inlined
def _longest_silence(time_change: TimeChange, place: np.ndarray) -> float:
    """Return the longest gap, in expected arrivals. All who are planned in a longer one would come at once after it."""
    lane, first = place["lane"], time_change.bins[place["knot"]]
    in_bin = time_change.expected[lane, first + 1] - time_change.expected[lane, first]
    return in_bin + _FAR * time_change.slack[lane % len(time_change.slack)]


@inlined
def _steered(
    gap: float, weights: Weights, law: np.ndarray, lag: float, far_lag: float, rng: np.random.Generator
) -> float:
    """Steer a gap to the plan: a lagging process now and then takes the shorter of two, and a leading one the longer.

    Every gap is thus one of its own, so a beat or a burst keeps its length. Only a far larger lag moves the clock.
    """
    nudge = min(max(lag, -_MOST_NUDGE), _MOST_NUDGE)
    if rng.random() < abs(nudge) / _MOST_NUDGE:
        other = draw_gap(weights, law, rng)
        gap = min(gap, other) if nudge > 0 else max(gap, other)
    haste = far_lag - min(max(far_lag, -_MOST_NUDGE), _MOST_NUDGE)
    return gap / math.exp(min(max(haste, -_MOST_HASTE), _MOST_HASTE)) if haste else gap


@inlined
def _gap_beyond(weights: Weights, law: np.ndarray, waited: float, rng: np.random.Generator) -> float:
    """Draw a gap that is longer than ``waited``. A silence that the process cannot explain is ignored."""
    gap = 0.0
    for _ in range(_TRIES):
        gap = draw_gap(weights, law, rng)
        if gap > waited:
            return gap
    return waited + gap
