"""When each served visit arrived, and how long it waited and took."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dgst.model.system.serving import Outcome
from dgst.model.system.visits import Visits


class Timeline(NamedTuple):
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
    def of(cls, visits: Visits, outcome: Outcome) -> "Timeline":
        wait, duration = outcome.wait.detach().numpy(), outcome.service.detach().numpy()
        if visits.has_delays:
            wait = wait + visits.hold
        arrival = _arrivals(visits, wait, duration)
        if visits.is_in_progress.any():
            # A service under way goes on, even if fewer servers are on duty than are busy.
            wait = np.where(visits.at_first_visits(visits.in_service), 0, wait) + visits.at_first_visits(visits.waited)
            duration = duration + visits.at_first_visits(visits.done)
        return cls(outcome.reached(visits), arrival, wait, duration)

    def in_order(self, visits: Visits, is_chosen: np.ndarray) -> np.ndarray:
        """Return the places of the chosen visits, path by path and in order of arrival."""
        places = np.flatnonzero(is_chosen)
        if not visits.is_direct:
            ends = np.searchsorted(places, visits.padding.lengths.cumsum())
            for on_path in np.split(places, ends[:-1]):
                on_path[:] = on_path[np.argsort(self.arrival[on_path], kind="stable")]
        return places


def _arrivals(visits: Visits, wait: np.ndarray, duration: np.ndarray) -> np.ndarray:
    """Return when each visit arrives: a first one with its case, and a later one a way after the one before it ends."""
    if visits.is_direct:
        return visits.cases["arrival"].to_numpy()
    arrival, counts = np.empty(len(visits)), visits.counts
    places, now = visits.firsts, visits.entry
    arrival[places] = visits.cases["arrival"].to_numpy()
    for step in range(1, counts.max()):
        goes_on = counts > step
        places, now, counts = places[goes_on], now[goes_on], counts[goes_on]
        now = now + wait[places] + duration[places] + visits.way[places + 1]
        places = places + 1
        arrival[places] = now
    return arrival


def departures(rows: pd.DataFrame) -> np.ndarray:
    """Return when each row leaves: after its ``arrival``, any ``wait``, and its ``duration``."""
    return (rows["arrival"] + rows["duration"] + (rows["wait"].fillna(0) if "wait" in rows else 0)).to_numpy()
