"""Learning what a network has beyond a single station: several pools, the routes between them, and delays."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.customers import STATION, Customers, sizes_of
from dgst.logs.visits.journeys import Journeys
from dgst.logs.writing.visits import VisitForm
from dgst.model.routing.delays import Delays
from dgst.model.routing.pools import learn_pool
from dgst.model.routing.routes import Routes
from dgst.model.routing.sharing import shared_stations
from dgst.model.routing.usual import Usual
from dgst.model.system.layout import Layout

_MOST_SMALLER = 0.02  # the share of a pool's visits that may hold less than their case's size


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
    journeys = Journeys(log)
    visits = journeys.visits
    layout, met_no_queue = _learn_layout(log, {"auto": None, "fifo": True, "none": False}[system], seed)
    station = journeys.stations_among(layout.stations)
    _check_sizes(journeys, station, layout)
    routes = Routes.fit(journeys, layout.stations)
    steps = routes.steps_of(journeys, station)

    # Near the end of the export only the short delays show, and after a lost end none does.
    is_shown = journeys.is_first | ~np.roll(journeys.is_recent | visits.is_lost, 1)
    is_shown |= np.bincount(station, is_shown)[station] == 0
    ways = np.where(is_shown, np.maximum(journeys.since_ready(visits.arrival), 0), np.nan)
    has_begun = visits.start <= log.until  # a split hides what came later
    is_held = met_no_queue.loc[visits.rows.index].to_numpy() & has_begun
    holds = np.where(is_shown & is_held, visits.start - visits.arrival, np.nan)
    return Routing(
        layout=layout,
        routes=routes,
        ways=Delays.fit(steps, journeys.ready, ways, log.clock),
        holds=Delays.fit(steps, visits.arrival, holds, log.clock),
        usual=Usual.of(journeys, steps, layout.speed_of(visits.rows, station)),
        form=form,
    )


def _learn_layout(log: Customers, may_queue: bool | None, seed: int) -> tuple[Layout, pd.Series]:
    """Return the stations with their learned pools, and for each row of the log whether it met no queue."""
    layout = Layout(list(log.rows[STATION].cat.categories), [])
    met_no_queue = pd.Series(False, log.everyone()[0].rows.index)
    for stations in shared_stations(log):
        visits = at_stations(log, [layout.stations[station] for station in stations])
        pool, met_no_queue.loc[visits.rows.index] = learn_pool(visits, stations, may_queue, seed)
        layout.pools.append(pool)
    return layout, met_no_queue


def _check_sizes(journeys: Journeys, station: np.ndarray, layout: Layout) -> None:
    """Refuse a pool where sizes hold, but at which many visits are smaller than the size that their case will get."""
    name = journeys.log.size
    is_smaller = sizes_of(journeys.visits.rows, name) < sizes_of(journeys.cases.rows, name)[journeys.case]
    for pool in layout.pools:
        if pool.system.server_pool is None or pool.system.server_pool.size is None:
            continue
        if (share := is_smaller[np.isin(station, pool.stations)].mean()) > _MOST_SMALLER:
            raise InputError(
                f"At {layout.name_of(pool)}, {share:.0%} of the visits hold fewer servers than the largest {name!r} of "
                "their case. A case has one size: at each pool, all visits hold that many servers, or all hold one. "
                f"Set {name!r} to 1 at all pools but those that share one size, or leave `size` out."
            )


def _without_unused_stations(log: Customers) -> Customers:
    """Return the log with only the stations that it visits as categories, in the order of their first visits."""
    used = list(log.everyone()[0].rows[STATION].unique())

    def kept(rows: pd.DataFrame) -> pd.DataFrame:
        return rows.assign(**{STATION: rows[STATION].cat.set_categories(used)})

    return replace(log, rows=kept(log.rows), abandoned=None if log.abandoned is None else kept(log.abandoned))


def at_stations(log: Customers, stations: list[str]) -> Customers:
    """Return the visits to these stations."""

    def kept(rows: pd.DataFrame) -> pd.DataFrame:
        return rows[rows[STATION].isin(stations)]

    return replace(log, rows=kept(log.rows), abandoned=None if log.abandoned is None else kept(log.abandoned))
