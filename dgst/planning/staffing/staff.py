"""``dgst.staff``, which finds the servers for each period, and the shifts, that meet a waiting target."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dgst.api import Model, fitted_of, read_history
from dgst.errors import whole_number
from dgst.logs.clock import DAY, WEEK, Clock
from dgst.logs.log import Log
from dgst.logs.read import Source
from dgst.logs.values.timeline import moment_of
from dgst.model.system.mechanisms import ServerPool
from dgst.model.system.periods import within_of
from dgst.model.system.serving import Attributes, Queue
from dgst.planning.staffing import request
from dgst.planning.staffing.assessment import Terms, assess, idle
from dgst.planning.staffing.cautions import search_cautions, team_cautions
from dgst.planning.staffing.hours import open_periods
from dgst.planning.staffing.plan import Staffing
from dgst.planning.staffing.schedules import Goal, fewest_servers
from dgst.planning.staffing.subjects import Subject
from dgst.planning.staffing.trials import Trials
from dgst.planning.staffing.typed_hours import hours_text
from dgst.simulation.forecast import period_edges
from dgst.simulation.scenario import Scenario
from dgst.utils.seeds import stream_seed

_WARM_UP_STAYS, _LONGEST_WARM_UP = 5, 8 * WEEK  # how long an empty system runs before the first period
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
    clock = scenario.initial.clock
    subject = Subject.of(scenario, station)
    least, most = request.server_limits(min_servers, max_servers)
    open_minutes = None if hours is None else request.open_minutes(hours)
    server_pool = request.chosen_server_pool(subject.system, patience, pause, priorities, concurrency, clock)
    within = within_of(within, subject.mean_work, clock.seconds)
    edges = _edges(scenario, request.usual_period(fitted, subject.mean_work) if period is None else period, start)
    targets = {
        "level": level,
        "within": within,
        "scope": scope,
        "confidence": confidence,
        "shrinkage": shrinkage,
        "min_servers": least,
        "concurrency": server_pool.concurrency,
        "opening_hours": None if open_minutes is None else hours_text(open_minutes),
    }
    shift_lengths = None if shifts is None else request.shift_lengths(shifts, float(np.median(np.diff(edges))), clock)
    has_scheduled = any(given is not None for given in (shrinkage, max_occupancy, shifts))
    terms = Terms(targets, shift_lengths, has_scheduled, scenario.shown_clock)

    scenario = _with_warm_up(scenario, edges)
    visits = sum(scenario.initial.rates.values()) * subject.visits_per_case * demand * np.ptp(edges)
    sample_trials = partial(_trials, subject, scenario, server_pool, edges, within, _paths(paths, visits, confidence))
    trials, model_warnings = sample_trials(seed)
    is_open = open_periods(open_minutes, scenario.initial, edges, trials.expected)
    trials = replace(trials, hours=is_open)
    given = None if schedule is None else request.given_schedule(schedule, len(is_open))
    if not (trials.counts.any() and is_open.any()):
        return idle(trials, least * is_open if given is None else given, terms)

    if given is None:
        # The search has futures of its own, so that the reported figures are not flattered.
        search_trials = replace(sample_trials(stream_seed(seed, "search"))[0], hours=is_open)
        goal = Goal(level, _spans(scope, edges, clock), confidence, max_occupancy, most, least)
        plan = assess(trials, fewest_servers(search_trials, goal), terms, seed)
        plan.warnings.extend(search_cautions(plan, trials))
    else:
        plan = assess(trials, given, terms, seed)
    plan.warnings.extend([*team_cautions(server_pool, plan.schedule["servers"].to_numpy()), *model_warnings])
    for text in plan.warnings:
        warnings.warn(text, stacklevel=2)
    return plan


def _edges(scenario: Scenario, period: Any, start: Any) -> np.ndarray:
    """Return the times between the periods, which begin at ``start`` or else on a round time."""
    if start is not None:
        begin = moment_of("start", start, scenario.initial.clock)
        scenario = replace(scenario, initial=replace(scenario.initial, begin=begin))
    return period_edges(scenario, period, aligned=start is None)


def _with_warm_up(scenario: Scenario, edges: np.ndarray) -> Scenario:
    """Begin early enough for the system to be as full as it would be when the first period begins."""
    initial = scenario.initial
    longest = _LONGEST_WARM_UP if initial.clock.dated else np.inf
    begin = edges[0] - min(_WARM_UP_STAYS * scenario.model.usual_stay, longest)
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
    """Sample futures to try schedules on, and return them with any warnings about the model."""
    visits, notes = subject.visits(scenario, paths, seed)
    attributes = Attributes.draw(visits, [Queue(server_pool)], np.random.default_rng([seed, 0]))
    trials = Trials(visits, visits.work.numpy(), server_pool, attributes, edges, within, clock=scenario.initial.clock)
    return trials, notes


def _spans(scope: str, edges: np.ndarray, clock: Clock) -> np.ndarray | None:
    """Return ``Goal.spans`` for this ``scope``."""
    if scope == "day":
        starts = clock.wall(edges[:-1]) if clock.dated else edges[:-1] - edges[0]
        return np.unique(starts // DAY, return_inverse=True)[1]
    return np.zeros(len(edges) - 1, int) if scope == "horizon" else None
