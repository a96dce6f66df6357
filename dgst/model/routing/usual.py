"""Summaries of a network's training log, which are what a user would expect without a model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dgst.logs.customers import STATION, Customers
from dgst.logs.visits.journeys import Journeys
from dgst.model.routing.delays import Distributions
from dgst.model.routing.routes import OUTSIDE, Steps
from dgst.model.system.classes import class_columns, labels_of

_ROOM = 10  # over the root of its visits: the share by which a draw may exceed the longest of its station


@dataclass
class Usual:
    """The means and the durations of the training log's cases.

    Args:
        stay: A case's mean stay.
        visits, wait, work: For each station: its visits for each case, and the mean wait and work of one.
        longest: For each station, the most work that may be drawn.
        flows: Each step that was observed: from which station, to which, and how often for each case.
        column, labels, durations: Durations by station, and by the labels of the first covariate that has only a few.
    """

    stay: float
    visits: list[float]
    wait: list[float]
    work: list[float]
    longest: list[float]
    flows: list[list[float]]
    column: str | None
    labels: list[str]
    durations: Distributions

    @classmethod
    def of(cls, journeys: Journeys, steps: Steps, speeds: np.ndarray) -> "Usual":
        """Summarise the training log. ``speeds`` are those of each visit's server."""
        visits = journeys.visits
        cases = len(journeys.firsts)
        work = visits.duration * speeds
        is_done = ~visits.is_open & ~visits.is_lost & ~journeys.gave_up
        times = pd.DataFrame({"wait": visits.start - visits.arrival, "work": work})[is_done]
        means = times.groupby(steps.station[is_done]).mean().reindex(range(steps.station.max() + 1), fill_value=0)
        exits = steps.station[journeys.lasts[~journeys.is_under_way]]
        pairs = pd.DataFrame({"from": [*steps.before, *exits], "to": [*steps.station, *[OUTSIDE] * len(exits)]})
        column = next((name for name in class_columns(visits) if name != STATION), None)
        labels = labels_of(visits.rows, column)
        return cls(
            stay=float(journeys.stays()[~journeys.is_under_way | journeys.is_under_way.all()].mean()),
            visits=(np.bincount(steps.station) / cases).tolist(),
            wait=means["wait"].tolist(),
            work=means["work"].tolist(),
            longest=_longest(work, steps.station, visits.duration_tick),
            flows=(pairs.value_counts() / cases).reset_index().to_numpy().tolist(),
            column=column,
            labels=list(labels.categories),
            durations=Distributions.fit(steps.station[is_done], labels.codes[is_done], visits.duration[is_done]),
        )

    def resampled(self, visits: Customers, station: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draw durations from those of the training log, by station and class, with the shape (visits, draws)."""
        labels = labels_of(visits.rows, self.column)
        places = self.durations.places(station, pd.Index(self.labels).get_indexer(labels.categories)[labels.codes])
        return self.durations.quantiles(places[:, None], rng.random((len(station), draws)))


def _longest(work: np.ndarray, station: np.ndarray, tick: float) -> list[float]:
    """Return the most work that may be drawn at each station: a little more than any of its visits had.

    One generator draws for all stations, so its rare draws would reach the longest of any, and block a quick one.
    A station whose visits all take no time, such as an automatic step, keeps to that.
    """
    by_station = pd.Series(work).groupby(station)
    longest = (by_station.max() * (1 + _ROOM / np.sqrt(by_station.count()))).fillna(np.nanmax(work))
    return (longest + tick * (longest > 0)).tolist()
