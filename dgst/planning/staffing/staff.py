"""From a trained model and a waiting target to the servers for each period, and to shifts."""

import logging
import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from dgst.api import Model, fitted_of, read_history
from dgst.errors import InputError, whole_number
from dgst.logs.clock import DAY, WEEK, Clock
from dgst.logs.log import Log
from dgst.logs.read import Source
from dgst.logs.values.timeline import moment_of
from dgst.model.system.mechanisms import ServerPool
from dgst.model.system.periods import within_of
from dgst.model.system.serving import Attributes, Queue
from dgst.planning.staffing import request
from dgst.planning.staffing.assessment import assess, idle
from dgst.planning.staffing.cautions import short_periods, team_cautions
from dgst.planning.staffing.hours import given_hours, learned_hours
from dgst.planning.staffing.plan import Staffing
from dgst.planning.staffing.schedules import Goal, fewest_servers
from dgst.planning.staffing.subjects import Subject
from dgst.planning.staffing.trials import Trials
from dgst.planning.staffing.typed_hours import hours_text, weekly_hours
from dgst.simulation.forecast import period_edges
from dgst.simulation.scenario import Scenario
from dgst.utils.seeds import stream_seed

_FILLING_STAYS, _LONGEST_FILLING = 5, 8 * WEEK  # how long an empty system runs before the first period
_FEWEST_PATHS, _MOST_PATHS = 10, 100
_CUSTOMERS = 900_000  # over all paths, which sets their number in between


def staff(
    model: Model,
    history: Log | Source | None = None,
    *,
    level: float = 0.8,
    within: Any = None,
    scope: str = "period",
    period: Any = None,
    horizon: Any = None,
    start: Any = None,
    patience: Any = None,
    demand: float = 1.0,
    schedule: Any = None,
    max_servers: int | None = None,
    paths: int | None = None,
    seed: int = 0,
    holidays: Any = None,
    shrinkage: float | None = None,
    max_occupancy: float | None = None,
    confidence: float | None = None,
    shifts: Any = None,
    pause: Any = None,
    priorities: bool = True,
    hours: Any = None,
    min_servers: int = 1,
    concurrency: int | None = None,
    station: str | None = None,
) -> Staffing:
    """Find the fewest servers for each period such that the share ``level`` is served ``within`` a wait.

    Lengths of time are text such as "20s", or numbers in the log's unit. Whoever gives up is a miss.

    Args:
        history: A log whose recent demand to continue.
        within: By default 20 s, or about a tenth of the mean service time if that is over 20 minutes or under 10 s.
        scope: Whether the target holds in every "period", or only over each "day" or the whole "horizon".
        period: By default 30 min, or longer for stays of many hours; ten mean service times where the log has no unit.
        horizon, start, demand, holidays: As in ``Model.simulate``.
        paths: Futures for the search, and as many again for the figures. By default 100, or fewer for a large system.
        patience: The mean of an exponential time after which a waiting customer gives up, or "none". By default the
            learned one.
        pause: The mean time after each service in which a server is not available. By default the learned one.
        priorities: Whether to keep the learned order of service. If not, the first to come is served first.
        schedule: Servers to score instead: one number, or one for each period, repeated to fill the horizon.
        shrinkage: The share of those scheduled who are not on duty, for breaks, training and absence.
        max_occupancy: The most work for each server on duty, as a share of the time.
        confidence: The share of futures in which the target must hold, in each period, day or horizon of ``scope``.
            By default it holds on their average.
        shifts: The lengths that a shift may have, such as ``["4h", "8h"]``.
        hours: Opening hours, such as "08:00-16:00", "Mon-Fri 9am-5pm, Sat 9-1" or "24/7". By default they
            are learned. Whoever comes outside them is turned away, unless ``within`` is an hour or more.
        min_servers: The fewest on duty while it is open.
        concurrency: The customers that one server holds at once. By default the learned number.
        station: In a network, a station of the pool to plan. All other pools keep their learned rosters.
    """
    request.check_targets(level, scope, shrinkage, max_occupancy, confidence)
    fitted = fitted_of(model)
    scenario = Scenario.future(fitted, read_history(fitted, history), horizon, holidays=holidays, demand=demand)
    subject, clock = Subject.of(scenario, station), scenario.initial.clock
    most = None if max_servers is None else whole_number("max_servers", max_servers, 1)
    least = whole_number("min_servers", min_servers, 1)
    if most is not None and least > most:
        raise InputError(f"min_servers={least} is more than max_servers={most}.")
    minutes = None if hours is None else weekly_hours(hours)
    reading = None if minutes is None else hours_text(minutes)
    if reading not in (None, hours):
        logging.getLogger("dgst").warning("The opening hours were read as %s.", reading)
    server_pool = request.chosen_server_pool(subject.system, patience, pause, priorities, concurrency, clock)
    within = within_of(within, subject.mean_work, clock.seconds)
    period = request.usual_period(fitted, subject.mean_work) if period is None else period
    opening = scenario.initial if start is None else replace(scenario.initial, begin=moment_of("start", start, clock))
    edges = period_edges(replace(scenario, initial=opening), period, aligned=start is None)
    lengths = None if shifts is None else request.shift_lengths(shifts, float(np.median(np.diff(edges))), clock)
    targets = {"level": level, "within": within, "scope": scope, "confidence": confidence, "shrinkage": shrinkage}
    targets |= {"min_servers": least, "concurrency": server_pool.concurrency, "opening_hours": reading}
    is_scheduled = any(given is not None for given in (shrinkage, max_occupancy, shifts))

    scenario = _filling(scenario, edges)
    initial = scenario.initial
    paths = _paths(paths, sum(initial.rates.values()) * subject.visits_per_case * demand * np.ptp(edges), confidence)
    judged, notes = _trials(subject, scenario, server_pool, edges, within, paths, seed)
    if minutes is None:
        is_open = learned_hours(initial, edges, judged.expected) if judged.counts.any() else judged.expected > 0
    else:
        is_open = given_hours(minutes, initial, edges, judged.expected)
        if judged.counts.any() and not is_open.any():
            raise InputError("It is never open within the horizon. Check `hours`, `start` and `horizon`.")
    judged = replace(judged, hours=is_open)
    if not (judged.counts.any() and is_open.any()):
        servers = least * is_open if schedule is None else request.given_schedule(schedule, len(is_open))
        return idle(judged, servers, lengths, is_scheduled, targets, scenario.shown_clock)
    if schedule is None:
        # The search has futures of its own, so that the reported figures are not flattered.
        searched, _ = _trials(subject, scenario, server_pool, edges, within, paths, stream_seed(seed, "search"))
        goal = Goal(level, _pools(scope, edges, clock), confidence, max_occupancy, most, least)
        servers = fewest_servers(replace(searched, hours=is_open), goal)
    else:
        servers = request.given_schedule(schedule, len(edges) - 1)

    result = assess(judged, servers, lengths, is_scheduled, targets, scenario.shown_clock, seed)
    if schedule is None and result.metrics["service_level_95"][1] < level:
        result.warnings.append(
            "The schedule misses the target on futures that the search did not see. Raise `paths`, or widen `hours` "
            "if many arrive while it is closed."
        )
    elif schedule is None and scope == "period" and confidence is None:
        result.warnings.extend(short_periods(result.schedule, judged, level))
    result.warnings.extend([*team_cautions(server_pool, servers), *notes])
    for text in result.warnings:
        warnings.warn(text, stacklevel=2)
    return result


def _filling(scenario: Scenario, edges: np.ndarray) -> Scenario:
    """Begin early enough for the system to be as full as it would be when the first period begins."""
    initial = scenario.initial
    begin = edges[0] - min(
        _FILLING_STAYS * scenario.model.usual_stay, _LONGEST_FILLING if initial.clock.dated else np.inf
    )
    if (history := initial.history) is not None:
        # The history itself shows who is present, for as far as it goes.
        begin = min(max(begin, initial.begin, history.arrival[0] + history.arrival_tick), edges[0])
    return replace(scenario, initial=replace(initial.at(begin), origin=edges[0]), length=edges[-1] - begin)


def _paths(paths: int | None, customers: float, confidence: float | None) -> int:
    fewest = 2 if confidence is None else max(math.ceil(1 / (1 - confidence) - 1e-9), 2)
    if paths is None:
        return max(int(np.clip(_CUSTOMERS / max(customers, 1), _FEWEST_PATHS, _MOST_PATHS)), 2 * fewest)
    return whole_number("paths", paths, fewest)


def _trials(
    subject: Subject,
    scenario: Scenario,
    server_pool: ServerPool,
    edges: np.ndarray,
    within: float,
    paths: int,
    seed: int,
) -> tuple[Trials, list[str]]:
    """Return futures to try schedules on, and any reason to doubt them."""
    visits, notes = subject.visits(scenario, paths, seed)
    attributes = Attributes.draw(visits, [Queue(server_pool)], np.random.default_rng([seed, 0]))
    return Trials(
        visits, visits.work.numpy(), server_pool, attributes, edges, within, clock=scenario.initial.clock
    ), notes


def _pools(scope: str, edges: np.ndarray, clock: Clock) -> np.ndarray | None:
    if scope == "day":
        return np.unique(
            (clock.wall(edges[:-1]) if clock.dated else edges[:-1] - edges[0]) // DAY, return_inverse=True
        )[1]
    return np.zeros(len(edges) - 1, int) if scope == "horizon" else None
