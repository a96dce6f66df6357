"""A real log and a simulation in one shape, so that the same code measures both."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dgst.logs.customers import CASE, STATION, Customers, labelled
from dgst.logs.visits.journeys import Journeys
from dgst.simulation.timeline import departures


class Outcomes(NamedTuple):
    """The outcomes of the visits and of the cases on some paths. A real log is one path.

    Args:
        visits: ``path``, ``arrival``, ``wait``, ``duration`` and ``abandoned``, and any ``group``. In a network also
            ``CASE`` and ``STATION``.
        cases: Path by path and in order of arrival: ``path``, ``arrival``, ``departure`` and ``abandoned``.
    """

    visits: pd.DataFrame
    cases: pd.DataFrame
    paths: int

    @classmethod
    def of_rows(cls, rows: pd.DataFrame, paths: int) -> "Outcomes":
        """Return the outcomes of the rows of a ``Simulation``."""
        visits = rows if "wait" in rows else rows.assign(wait=0.0)
        cases = visits[["path", "arrival", "abandoned"]].assign(departure=departures(visits))
        if CASE in visits:
            by_case = cases.groupby(["path", visits[CASE]], sort=False, observed=True)
            cases = by_case.agg({"arrival": "first", "abandoned": "max", "departure": "max"}).reset_index("path")
        return cls(visits, cases.reset_index(drop=True), paths)

    @classmethod
    def of_log(cls, log: Customers) -> "Outcomes":
        """Return a real log's outcomes, with those who gave up. What it does not show to have ended lasts for ever."""
        everyone, gave_up = log.everyone()
        labels = ("group", CASE, STATION) if log.is_network else ("group",)
        visits = everyone.rows[[name for name in labels if name in everyone.rows]].assign(
            path=0,
            arrival=everyone.arrival,
            wait=np.where(everyone.start <= everyone.until, everyone.start - everyone.arrival, np.inf),
            duration=np.where(everyone.is_open, np.inf, everyone.duration),
            abandoned=gave_up,
        )
        outcomes = cls.of_rows(visits.reset_index(drop=True), 1)
        if log.is_network:
            outcomes.cases.loc[Journeys(log).is_under_way, "departure"] = np.inf
        return outcomes

    def until(self, end: float) -> "Outcomes":
        """Return what would be known at ``end``: the visits whose wait was over, and each case's stay so far."""
        if end == np.inf:
            return self
        visits = self.visits[self.visits["arrival"] + self.visits["wait"] <= end]
        return Outcomes(visits, self.cases.assign(departure=self.cases["departure"].clip(upper=end)), self.paths)

    @property
    def stays(self) -> np.ndarray:
        """Each case's stay, shape (paths, cases). All paths must have the same cases, as in a replay."""
        return (self.cases["departure"] - self.cases["arrival"]).to_numpy().reshape(self.paths, -1)

    def station(self, only: str) -> np.ndarray:
        """Return the name of each visit's station, which is ``only`` where there is just one."""
        column = STATION if CASE in self.visits else "group"
        return np.asarray(labelled(self.visits[column])) if column in self.visits else np.full(len(self.visits), only)


def is_in_time(visits: pd.DataFrame, within: float) -> pd.Series:
    """Return which visits were served after a wait of at most ``within``."""
    return (visits["wait"] <= within) & ~visits["abandoned"]
