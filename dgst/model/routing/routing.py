"""What a network has beyond a single station: several pools, the routes between them, and delays."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.customers import STATION, Customers
from dgst.logs.visits.journeys import Journeys
from dgst.logs.writing.visits import VisitForm
from dgst.model.routing.delays import Delays
from dgst.model.routing.pools import learn_pool
from dgst.model.routing.routes import Routes
from dgst.model.routing.sharing import shared_stations
from dgst.model.routing.usual import Usual
from dgst.model.system.layout import Layout


@dataclass
class Routing:
    """All that is learned of a network without a neural network.

    Args:
        ways: The delay from the end of one visit to the arrival at the next.
        holds: The delay from an arrival until the visit joins its queue. Where there is none, that is the whole wait.
        form: How to write a log like the training log.
        persistence: The correlation between the scores of one case's durations.
    """

    layout: Layout
    routes: Routes
    ways: Delays
    holds: Delays
    usual: Usual
    form: VisitForm
    persistence: float = 0.0


def learn_routing(log: Customers, system: str, seed: int) -> Routing:
    """Learn the pools, routes and delays of a log of visits. ``system`` is the config key of that name."""
    if system == "shared":
        raise InputError("The pools of a network have queues, so system=shared cannot be learned. Leave it out.")
    form = VisitForm.of(log)
    log = _without_unused_stations(log)
    names, journeys = list(log.rows[STATION].cat.categories), Journeys(log)
    pools, free = [], pd.Series(False, log.everyone()[0].rows.index)
    for stations in shared_stations(log):
        own = at_stations(log, [names[station] for station in stations])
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
    return Routing(Layout(names, pools), routes, *delays, Usual.of(journeys, steps), form)


def _without_unused_stations(log: Customers) -> Customers:
    used = list(log.everyone()[0].rows[STATION].unique())

    def kept(rows: pd.DataFrame) -> pd.DataFrame:
        return rows.assign(**{STATION: rows[STATION].cat.set_categories(used)})

    return replace(log, rows=kept(log.rows), abandoned=None if log.abandoned is None else kept(log.abandoned))


def at_stations(log: Customers, stations: list[str]) -> Customers:
    """Return the visits to these stations."""

    def kept(rows: pd.DataFrame) -> pd.DataFrame:
        return rows[rows[STATION].isin(stations)]

    return replace(log, rows=kept(log.rows), abandoned=None if log.abandoned is None else kept(log.abandoned))
