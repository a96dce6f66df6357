"""A log of visits as the two halves of a network's model read it: its first arrivals, and the work of its visits."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.customers import CASE, FOREVER, SERVER, STATION, Customers, Kind
from dgst.logs.visits.journeys import Journeys
from dgst.model.fitted import Fitted
from dgst.model.routing.routes import OUTSIDE, Steps
from dgst.model.routing.routing import Routing, at_stations
from dgst.model.system.layout import Layout
from dgst.model.system.work import with_work

BEFORE, AGAIN = "(station before)", "(earlier visits there)"  # what the work depends on, besides the covariates


def _visit_kinds(kinds: dict[str, Kind]) -> dict[str, Kind]:
    """Return the kinds of all that the work depends on, given those of a case's covariates."""
    return {STATION: "categorical", **kinds, BEFORE: "categorical", AGAIN: "numeric"}


def require_visits(log: Customers, name: str) -> None:
    if not log.is_network:
        raise InputError(
            f"The model is of a network, so the {name} needs visits. Read it with `station` or `stations`."
        )


def require_covariates(model: Fitted, log: Customers, name: str) -> None:
    """Refuse a log that lacks what the model's durations depend on."""
    if model.is_network:
        model.worker.features.check(replace(log, kinds=_visit_kinds(log.kinds)), name)
    else:
        model.features.check(log, name)


def journeys_of(model: Fitted, log: Customers, name: str) -> tuple[Journeys, Steps]:
    """Return a log of visits case by case, and each visit's place on its route. The log must suit the model."""
    require_visits(log, name)
    require_covariates(model, log, name)
    journeys = Journeys(log)
    station = model.network.layout.numbers_of(journeys.visits.rows[STATION], f"The {name}")
    return journeys, model.network.routes.steps_of(journeys, station)


def entries_of(model: Fitted, log: Customers) -> Customers:
    """Return those who were observed to come from outside, which is whom the point process and demand are about."""
    if not model.is_network:
        return log
    return Journeys(log).entries() if log.is_network else cases_of(model, log)


def cases_of(model: Fitted, log: Customers) -> Customers:
    """Return a row for each case, also for those who gave up.

    A network also takes a table with one row for each case. Unless that names the station, all go where most do.
    """
    require_covariates(model, log, "log")
    if not model.is_network:
        return log.everyone()[0]
    if log.is_network:
        return Journeys(log).cases
    cases = log.everyone()[0]
    commonest = next(int(to) for before, to, _ in model.network.usual.flows if before == OUTSIDE)
    named = (STATION, model.memory.options.get("station"))
    first = next((cases.rows[name] for name in named if name in cases.rows), model.layout().stations[commonest])
    ids = np.arange(1, len(cases) + 1) if cases.ids is None else cases.ids.take(cases.rows.index).array
    rows = cases.rows[["arrival", "duration", *model.kinds]].assign(**{STATION: first, CASE: pd.Categorical(ids)})
    return replace(cases, rows=rows, has_durations=False)


def without_cases(log: Customers, cases: pd.Series) -> Customers:
    """Return a log of visits without any visit of these cases."""
    abandoned = None if log.abandoned is None else log.abandoned[~log.abandoned[CASE].isin(cases)]
    return replace(log, rows=log.rows[~log.rows[CASE].isin(cases)], abandoned=abandoned)


def logs_by_pool(model: Fitted, layout: Layout, log: Customers) -> list[Customers]:
    """Return the visits to each pool of ``layout``. A single station has a pool for each group."""
    if model.is_network:
        return [at_stations(log, layout.stations_of(pool)) for pool in layout.pools]
    groups = log.by_group()
    return [groups.get(pool.group, log.take(slice(0))) for pool in layout.pools]


def known_cases(model: Fitted, log: Customers) -> Customers | None:
    """Return the log without the cases that visit a station which the training log lacks, or None if all do."""
    if not (model.is_network and log.is_network):
        return log
    visits = log.everyone()[0].rows
    strangers = visits[CASE][~visits[STATION].isin(model.layout().stations)]
    known = log if strangers.empty else without_cases(log, strangers)
    return known if len(known) else None


def work_inputs(cases: Customers, steps: Steps, stations: list[str], kinds: dict[str, Kind]) -> Customers:
    """Return visits as the model of their work sees them: as customers who all come with their case.

    Nothing in them thus depends on a queue, and a workload can be drawn before any is run.
    """
    rows = cases.rows[["arrival", "duration", *kinds]].iloc[steps.case].reset_index(drop=True)
    on_route = {
        STATION: pd.Categorical.from_codes(steps.station, stations),
        BEFORE: pd.Categorical.from_codes(steps.before, stations),
        AGAIN: steps.again.astype(float),
        CASE: steps.case.astype(float),
    }
    return Customers(rows.assign(**on_route), FOREVER, cases.clock, _visit_kinds(kinds), cases.reading)


def work_log(model: Fitted, log: Customers, role: Literal["log", "history"]) -> tuple[Customers, np.ndarray]:
    """Return the ``served_work`` of a log of visits, which must suit the model.

    A "log" is to be drawn or scored, and keeps its recorded durations. A "history" shows the level of the work, so its
    durations are those ``at_mean_speed``.
    """
    work, served = served_work(model.network, *journeys_of(model, log, role), model.kinds)
    return at_mean_speed(work, model.network.layout) if role == "history" else work, served


def served_work(
    routing: Routing, journeys: Journeys, steps: Steps, kinds: dict[str, Kind]
) -> tuple[Customers, np.ndarray]:
    """Return the ``work_inputs`` of real visits that were served, with their durations, and their rows in ``journeys``.

    A duration that was lost, or has not begun, is open with an age of zero, and so tells nothing.
    """
    visits = journeys.visits
    log = work_inputs(journeys.cases, steps, routing.layout.stations, kinds)
    is_blank = visits.is_lost | (visits.is_open & (visits.limit > np.nanmax(visits.duration, initial=0)))
    start = np.where(is_blank, visits.until, np.minimum(visits.start, visits.until))
    rows = log.rows.assign(duration=np.where(is_blank, np.nan, visits.duration), wait=start - log.arrival)
    if routing.layout.has_speeds and SERVER in visits.rows:
        rows[SERVER] = visits.rows[SERVER].array
    served = np.flatnonzero(~journeys.gave_up)
    return replace(log, rows=rows.iloc[served].reset_index(drop=True), until=visits.until), served


def at_mean_speed(work: Customers, layout: Layout) -> Customers:
    """Return ``served_work`` with each duration as long as a server of its pool's mean speed would have taken.

    One model learns all stations, and takes one tick for them all. So the result is rounded to the log's, without bias.
    """
    if SERVER not in work.rows:
        return work
    speeds = layout.speed_of(work.rows, work.rows[STATION].cat.codes.to_numpy())
    tick = work.duration_tick
    ticks = np.floor(work.duration * speeds / tick + np.random.default_rng(0).random(len(work))).clip(min=1)
    durations = np.where((speeds == 1) | (work.duration == 0), work.duration, ticks * tick)
    return with_work(replace(work, rows=work.rows.drop(columns=SERVER)), durations)
