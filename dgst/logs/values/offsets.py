"""Makes the clock of a log whose stamps carry offsets from UTC, but name no zone."""

import numpy as np
import pandas as pd

from dgst.logs.clock import DAY, HOUR, QUARTER, Clock
from dgst.logs.options import override
from dgst.logs.table import Table
from dgst.logs.values.times import offset_name

_SHORTEST_SEASON = 20 * DAY  # offsets that change back sooner are those of several places
_USUAL_CHANGE = 2 * HOUR  # after midnight


def clock_of_offsets(table: Table, wall: np.ndarray, offsets: np.ndarray) -> Clock:
    """Return a clock that shows each row's own local time, and carries on with the latest offset."""
    if np.nanmin(offsets) == np.nanmax(offsets):
        return Clock(True, offset_name(np.nanmin(offsets)), True)
    commonest = pd.Series(offsets).mode().iloc[0]
    is_local = (np.abs(offsets - commonest) <= HOUR) & ~np.isnan(wall)
    times, shown = _by_quarter((wall - offsets)[is_local], offsets[is_local])
    last = np.flatnonzero(np.diff(shown))  # the last quarter with each offset but the latest
    mend = f"Name the zone with `timezone`, such as {override('timezone', 'Europe/Oslo')}"
    if not len(last) or (np.diff(times[last]) < _SHORTEST_SEASON).any():
        zone = offset_name(commonest)
        table.warn(f"The times carry the offsets of several places, and all were put on the commonest, {zone}. {mend}")
        return Clock(True, zone, True)
    following = times[last] + QUARTER
    at_night = following + (_USUAL_CHANGE - following - shown[last]) % DAY
    changes = np.minimum(at_night, times[last + 1])
    zone = offset_name(shown[-1])
    table.warn(
        f"The offset from UTC changes with the clocks. Each row keeps its own local time, and forecasts carry on in "
        f"{zone}, so they miss the next change. {mend}"
    )
    return Clock(True, zone, True, tuple(zip(changes.tolist(), shown[last].tolist(), strict=True)))


def _by_quarter(times: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the quarters of an hour that have rows, in order, and the offset of one row in each."""
    codes, quarters = pd.factorize(np.floor(times / QUARTER), sort=True)
    shown = np.empty(len(quarters))
    shown[codes] = offsets
    return quarters * QUARTER, shown
