"""All that is learned of a network without a neural network: its pools, routes and delays."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.customers import STATION, Customers, label, labelled
from dgst.logs.visits.journeys import Journeys
from dgst.model.routing.delays import Delays, Distributions
from dgst.model.routing.pools import Pool, learn_pool
from dgst.model.routing.routes import OUTSIDE, Routes, Steps
from dgst.model.routing.sharing import shared_stations
from dgst.model.system.classes import class_columns, labels_of

_ROOM = 10  # over the root of its visits: the share by which a draw may exceed the longest of its station
_NAMED, _IN_A_NAME = 30, 3  # stations in an error, and in a pool's name


def pool_name(stations: list[str]) -> str:
    return " + ".join(stations if len(stations) <= _IN_A_NAME else [stations[0], f"{len(stations) - 1} more"])


@dataclass
class Usual:
    """How the training log's cases fared, which is what a user would expect without a model.

    Args:
        stay: The mean.
        visits, wait, work: For each station: its visits for each case, and the mean wait and duration of one.
        longest: For each station, the longest duration that may be drawn.
        flows: Each step that was seen: from which station, to which, and how often for each case.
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
    def of(cls, journeys: Journeys, steps: Steps) -> "Usual":
        visits, cases = journeys.visits, len(journeys.firsts)
        is_done = ~visits.is_open & ~visits.is_lost & ~journeys.gave_up
        times = pd.DataFrame({"wait": visits.start - visits.arrival, "work": visits.duration})[is_done]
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
            longest=_longest(visits, steps.station),
            flows=(pairs.value_counts() / cases).reset_index().to_numpy().tolist(),
            column=column,
            labels=list(labels.categories),
            durations=Distributions.fit(steps.station[is_done], labels.codes[is_done], visits.duration[is_done]),
        )

    def resampled(self, visits: Customers, station: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Durations of shape (visits, draws)."""
        labels = labels_of(visits.rows, self.column)
        places = self.durations.places(station, pd.Index(self.labels).get_indexer(labels.categories)[labels.codes])
        return self.durations.quantiles(places[:, None], rng.random((len(station), draws)))


def _longest(visits: Customers, station: np.ndarray) -> list[float]:
    """One network draws for all stations, so its rare draws would reach the longest of any, and block a quick one.

    A station whose visits all take no time, such as an automatic step, keeps to that.
    """
    seen = pd.Series(visits.duration).groupby(station)
    own = (seen.max() * (1 + _ROOM / np.sqrt(seen.count()))).fillna(np.nanmax(visits.duration))
    return (own + visits.duration_tick * (own > 0)).tolist()


@dataclass
class Layout:
    """
    Args:
        stations: Their names, in the order in which the log first shows them.
        ways: From the end of one visit to the arrival at the next.
        holds: From an arrival until the visit joins its queue. Where there is none, that is the whole wait.
    """

    stations: list[str]
    pools: list[Pool]
    routes: Routes
    ways: Delays
    holds: Delays
    usual: Usual

    @cached_property
    def pool_of(self) -> np.ndarray:
        """For each station."""
        found = np.empty(len(self.stations), int)
        for number, pool in enumerate(self.pools):
            found[pool.stations] = number
        return found

    def name_of(self, pool: Pool) -> str:
        return pool_name([self.stations[station] for station in pool.stations])

    def station_named(self, name: Any, where: str) -> int:
        if (text := label(name)) not in self.stations:
            listed = ", ".join(map(repr, self.stations[:_NAMED])) + " and more" * (len(self.stations) > _NAMED)
            raise InputError(f"{where} names the station {text!r}, which the model does not know. It has {listed}.")
        return self.stations.index(text)

    def numbers_of(self, column: pd.Series, where: str) -> np.ndarray:
        """Of the stations in a column, all of which must be known."""
        labels = labelled(column).remove_unused_categories()
        return np.array([self.station_named(name, where) for name in labels.categories], int)[labels.codes]

    def to_json(self) -> dict[str, Any]:
        return asdict(replace(self, pools=[])) | {"pools": [pool.to_json() for pool in self.pools]}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Layout":
        usual = saved["usual"]
        return cls(
            stations=saved["stations"],
            pools=[Pool.from_json(each) for each in saved["pools"]],
            routes=Routes.from_json(saved["routes"]),
            ways=Delays.from_json(saved["ways"]),
            holds=Delays.from_json(saved["holds"]),
            usual=Usual(**usual | {"durations": Distributions(**usual["durations"])}),
        )


def learn_layout(log: Customers, system: str, seed: int) -> Layout:
    """``system`` is the key of that name."""
    if system == "shared":
        raise InputError("The pools of a network have queues, so system=shared cannot be learned. Leave it out.")
    log = _without_unused_stations(log)
    names, journeys = list(log.rows[STATION].cat.categories), Journeys(log)
    pools, free = [], pd.Series(False, log.everyone()[0].rows.index)
    for stations in shared_stations(log):
        own = _at(log, stations)
        pool, free.loc[own.rows.index] = learn_pool(
            own, stations, {"auto": None, "fifo": True, "none": False}[system], seed
        )
        pools.append(pool)
    visits, routes = journeys.visits, Routes.fit(journeys, names)
    steps = routes.steps_of(journeys, journeys.stations_among(names))
    # Near the end of the export only the short delays show, and after a lost end none does.
    is_shown = journeys.is_first | ~np.roll(journeys.is_recent | visits.is_lost, 1)
    is_shown |= np.bincount(steps.station, is_shown)[steps.station] == 0
    ways = np.where(is_shown, np.maximum(journeys.since_ready(visits.arrival), 0), np.nan)
    is_held = free.loc[visits.rows.index].to_numpy() & (visits.start <= log.until)  # a split hides what came later
    holds = np.where(is_shown & is_held, visits.start - visits.arrival, np.nan)
    delays = Delays.fit(steps, journeys.ready, ways, log.clock), Delays.fit(steps, visits.arrival, holds, log.clock)
    return Layout(names, pools, routes, *delays, Usual.of(journeys, steps))


def _without_unused_stations(log: Customers) -> Customers:
    used = list(log.everyone()[0].rows[STATION].unique())

    def kept(rows: pd.DataFrame) -> pd.DataFrame:
        return rows.assign(**{STATION: rows[STATION].cat.set_categories(used)})

    return replace(log, rows=kept(log.rows), abandoned=None if log.abandoned is None else kept(log.abandoned))


def _at(log: Customers, stations: list[int]) -> Customers:
    def own(rows: pd.DataFrame) -> pd.DataFrame:
        return rows[rows[STATION].cat.codes.isin(stations)]

    return replace(log, rows=own(log.rows), abandoned=None if log.abandoned is None else own(log.abandoned))
