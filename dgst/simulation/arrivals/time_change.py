"""The clock that the point process runs on in a simulation. It counts the arrivals that are expected so far.

Demand is a slow factor on that clock: it runs fast on a busy day, and stands still when the system is closed. Demand
also plans how many come, with all its noise, and ``dgst.simulation.arrivals.loop`` keeps the process near that plan.
"""

import math
from typing import NamedTuple

import numpy as np

from dgst.logs.clock import HOUR, Clock
from dgst.model.demand.counts import Bins
from dgst.model.demand.outlook import Outlook
from dgst.nn.features.profile import Profile
from dgst.nn.rpp import RPP
from dgst.simulation.initial import InitialConditions
from dgst.simulation.limits import require_no_runaway
from dgst.utils.kernels import inlined
from dgst.utils.seeds import stream_seed

_KNOTS_AT_ONCE = 500_000
_SLACK = 8.0  # times a bin's variance over its mean: the arrivals within which a lag behind the plan is made up
# Arrivals that are more regular than chance get more slack too, since every nudge spoils their regularity.


class TimeChange(NamedTuple):
    """A piecewise linear map from time to expected arrivals, for each lane.

    A *lane* is one group on one path, and has the number path × groups + group. A *bin* is an hour or a part of one.

    Args:
        times: Shape (knots,). Between two of them, the clock runs evenly.
        offsets, bins: At each knot, how far the wall clock is ahead, and its bin.
        shares: Shape (groups, knots): the part of its bin's arrivals that is expected before each knot.
        expected, planned: Shape (lanes, bins + 1): the arrivals before each bin, on average and as demand drew them.
        slack: For each group, in expected arrivals: the larger, the more loosely the process keeps to the plan.
        evenness: For each group: 1 if Poisson arrivals fall at random within their bin, and more if the slots of a
            timetable share them as evenly as the bins do.
    """

    times: np.ndarray
    offsets: np.ndarray
    bins: np.ndarray
    shares: np.ndarray
    expected: np.ndarray
    planned: np.ndarray
    slack: np.ndarray
    evenness: np.ndarray


def own_time_change(network: RPP, clock: Clock, first: float, end: float, speeds: np.ndarray, paths: int) -> TimeChange:
    """Return the time change with no demand model: the network's weekly profile at each group's speed, in its unit."""
    times = np.array([first, end])
    times = times if network.profile.flat else _knots(clock, times, network.profile.part)
    walls, passed = clock.wall(times), _passed(network.profile, clock, times) / network.unit
    expected = np.outer(np.tile(speeds, paths), [0, passed[-1]])
    shares = np.tile(passed / passed[-1], (len(speeds), 1))
    bins, slack = np.zeros(len(times), int), np.full(len(speeds), np.inf)
    return TimeChange(times, walls - times, bins, shares, expected, expected, slack, np.ones(len(speeds)))


def planned_time_change(
    initial: InitialConditions, first: float, end: float, paths: int, demand: float, seed: int
) -> TimeChange:
    """Draw the time change and the plan from the demand model, for the groups of ``initial.rates``."""
    assert initial.demand is not None
    grid, outlooks = initial.demand.grid, [initial.outlooks[name] for name in initial.rates]
    bins = _bins(initial, first, end)
    holidays = initial.demand.holidays.around(int(bins.day[0]), int(bins.day[-1]))
    planned, expected = np.zeros((2, paths, len(outlooks), len(bins.edges)))
    for group, (name, outlook) in enumerate(zip(initial.rates, outlooks, strict=True)):
        rng = np.random.default_rng(stream_seed(seed, "demand", name))
        drawn = outlook.draw(bins, holidays, paths, demand, rng, seed)
        planned[:, group, 1:], expected[:, group, 1:] = (each.cumsum(1) for each in drawn)
    require_no_runaway(planned[..., -1].sum())

    times, profile = bins.edges, initial.model.arrivals.profile
    has_timetable = initial.model.arrivals.timetable is not None and grid.has_calendar
    if grid.has_calendar:
        parts = max(each.shape.parts.shape[1] if np.ptp(each.shape.parts) else 1 for each in outlooks)
        times = _knots(initial.clock, times, profile.part if has_timetable else min(grid.hour_length / parts, HOUR))
    place = np.searchsorted(bins.edges[1:-1], times, "right")
    if has_timetable:
        passed = _passed(profile, initial.clock, times)
        at_edges = passed[np.searchsorted(times, bins.edges)]
        shares = np.tile((passed - at_edges[place]) / np.diff(at_edges)[place], (len(outlooks), 1))
    else:
        shares = np.empty((len(outlooks), len(times)))
        for first in range(0, len(times), _KNOTS_AT_ONCE):
            part = slice(first, first + _KNOTS_AT_ONCE)
            shares[:, part] = [_shares(outlook, bins, place[part], times[part]) for outlook in outlooks]
    return TimeChange(
        times=times,
        offsets=initial.clock.wall(times) - times,
        bins=place,
        shares=shares,
        expected=expected.reshape(-1, len(bins.edges)),
        planned=planned.reshape(-1, len(bins.edges)),
        slack=np.array([_SLACK * max(each.dispersion, each.dispersion**-2) for each in outlooks]),
        evenness=np.array([max(1 / each.dispersion, 1.0) if has_timetable else 1.0 for each in outlooks]),
    )


def _passed(profile: Profile, clock: Clock, times: np.ndarray) -> np.ndarray:
    """Return the operational time from the first of ``times`` to each."""
    return np.append(0, np.cumsum(profile.operational(clock.wall(times[:-1]) - profile.lead, np.diff(times))))


def _bins(initial: InitialConditions, first: float, end: float) -> Bins:
    assert initial.demand is not None
    grid = initial.demand.grid
    if grid.has_calendar:
        return grid.bins(initial.clock, first, end)
    # Only whole stretches have a known variance, so they are drawn from `first` on, and may run past the end.
    shift = float(initial.clock.wall(np.array([first]))[0] % grid.day_length) - grid.day_length
    length = math.ceil((end - first) / grid.day_length) * grid.day_length
    bins = grid.bins(initial.clock, first - shift, first - shift + length)
    return bins._replace(edges=bins.edges + shift)


def _knots(clock: Clock, edges: np.ndarray, step: float) -> np.ndarray:
    """Return ``edges``, and each multiple of ``step`` on the wall clock between them."""
    start = edges[0] - clock.wall(edges[:1])[0] % step
    multiples = np.arange(start + step, edges[-1], step)
    nearest = edges[np.searchsorted(edges, multiples - step / 1000)]
    return np.union1d(edges, multiples[np.abs(multiples - nearest) > step / 1000])


def _shares(outlook: Outlook, bins: Bins, place: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the part of its bin's arrivals that is expected before each of ``times``, whose bins are ``place``."""
    hour, low, high = bins.hour[place], bins.low[place], bins.high[place]
    along = (times - bins.edges[place]) / np.diff(bins.edges)[place]
    before, now, after = (outlook.passed(hour, each) for each in (low, low + along * (high - low), high))
    return np.divide(now - before, after - before, out=along, where=after > before).clip(0, 1)


@inlined
def _expected_at(time_change: TimeChange, lane: int, knot: int) -> float:
    before = time_change.expected[lane, time_change.bins[knot]]
    after = time_change.expected[lane, time_change.bins[knot] + 1]
    return before + time_change.shares[lane % len(time_change.shares), knot] * (after - before)


@inlined
def reading(time_change: TimeChange, lane: int, knot: int, time: float) -> tuple[float, float, int]:
    """Return what a lane's clock shows at ``time``, its rate, and the knot before then. ``knot`` is one nearby."""
    times = time_change.times
    while knot > 0 and times[knot] > time:
        knot -= 1
    while knot < len(times) - 2 and times[knot + 1] <= time:
        knot += 1
    before = _expected_at(time_change, lane, knot)
    rate = (_expected_at(time_change, lane, knot + 1) - before) / (times[knot + 1] - times[knot])
    return before + rate * (time - times[knot]), rate, knot


@inlined
def moment(time_change: TimeChange, lane: int, knot: int, shown: float) -> tuple[float, int]:
    """Return when a lane's clock passes ``shown``, or ``inf``, and the knot before then. ``knot`` is one nearby."""
    times = time_change.times
    while knot > 0 and _expected_at(time_change, lane, knot) > shown:
        knot -= 1
    while _expected_at(time_change, lane, knot + 1) <= shown:
        if knot == len(times) - 2:
            return np.inf, knot
        knot += 1
    before, after = _expected_at(time_change, lane, knot), _expected_at(time_change, lane, knot + 1)
    return times[knot] + (times[knot + 1] - times[knot]) * max(shown - before, 0.0) / (after - before), knot
