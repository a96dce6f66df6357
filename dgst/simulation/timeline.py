"""When each served visit arrived, and how long it waited and took."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dgst.model.system.serving import Outcome
from dgst.model.system.visits import Visits


class VisitTimes(NamedTuple):
    """The times of each visit, with whatever lay before the start of the run.

    Args:
        reached: Whether the visit was made at all. The other values mean nothing where it was not.
        wait: From its arrival until its service began, or until it gave up.
    """

    reached: np.ndarray
    arrival: np.ndarray
    wait: np.ndarray
    duration: np.ndarray

    @classmethod
    def of(cls, visits: Visits, outcome: Outcome) -> "VisitTimes":
        wait, duration = outcome.wait.detach().numpy(), outcome.service.detach().numpy()
        arrival = _arrivals(visits, wait, duration)
        wait = wait + visits.hold
        if len(cases := np.flatnonzero(visits.is_in_progress)):
            firsts, duration = visits.firsts[cases], duration.copy()
            # A service under way goes on, even if fewer servers are on duty than are busy.
            wait[firsts] = np.where(visits.in_service[cases], 0, wait[firsts]) + visits.waited[cases]
            duration[firsts] += visits.done[cases]
        return cls(outcome.reached(visits), arrival, wait, duration)


def _arrivals(visits: Visits, queued: np.ndarray, duration: np.ndarray) -> np.ndarray:
    """Return when each visit arrives: a first one with its case, and a later one a way after the one before it ends."""
    if visits.is_direct:
        return visits.cases["arrival"].to_numpy(copy=True)
    arrival, counts = np.empty(len(visits)), visits.counts
    places, now = visits.firsts, visits.entry
    arrival[places] = visits.cases["arrival"].to_numpy()
    for step in range(1, counts.max()):
        goes_on = counts > step
        places, now, counts = places[goes_on], now[goes_on], counts[goes_on]
        now += visits.hold[places]
        now += queued[places]
        now += duration[places]
        places += 1
        now += visits.way[places]
        arrival[places] = now
    return arrival


def departures(rows: pd.DataFrame) -> np.ndarray:
    """Return when each row leaves: after its ``arrival``, any ``wait``, and its ``duration``."""
    return (rows["arrival"] + rows["duration"] + (rows["wait"].fillna(0) if "wait" in rows else 0)).to_numpy()
