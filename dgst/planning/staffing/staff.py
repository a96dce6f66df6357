"""From a trained model and a waiting target to the servers for each period, and to shifts."""

import logging
import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dgst.api import Model
from dgst.errors import InputError, positive_number, whole_number
from dgst.evaluation.scores.replay import within_of
from dgst.logs.clock import DAY, HOUR, WEEK, Clock
from dgst.logs.log import Log
from dgst.logs.read import Source
from dgst.logs.values.timeline import moment_of
from dgst.model.system.mechanisms import ServerPool
from dgst.planning.staffing import plan, request
from dgst.planning.staffing.cautions import schedule_cautions, short_periods, team_cautions
from dgst.planning.staffing.formulas import erlang_schedule
from dgst.planning.staffing.hours import given_hours, learned_hours
from dgst.planning.staffing.plan import Staffing
from dgst.planning.staffing.schedules import Goal, fewest_servers
from dgst.planning.staffing.shifts import cheapest_cover, opening_hours
from dgst.planning.staffing.subjects import Subject, subject_of
from dgst.planning.staffing.trials import Trials
from dgst.planning.staffing.typed_hours import hours_text, weekly_hours
from dgst.simulation.forecast import period_edges
from dgst.simulation.initial import InitialConditions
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
    subject = subject_of(model, history, holidays, station)
    fitted, initial = subject.pool, subject.initial
    clock = initial.clock
    most = None if max_servers is None else whole_number("max_servers", max_servers, 1)
    least = whole_number("min_servers", min_servers, 1)
    if most is not None and least > most:
        raise InputError(f"min_servers={least} is more than max_servers={most}.")
    minutes = None if hours is None else weekly_hours(hours)
    reading = None if minutes is None else hours_text(minutes)
    if reading not in (None, hours):
        logging.getLogger("dgst").warning("The opening hours were read as %s.", reading)
    server_pool = request.chosen_server_pool(fitted, patience, pause, priorities, concurrency, clock)
    within = within_of(within, fitted.mean_work, clock.seconds)
    opening = initial if start is None else replace(initial, begin=moment_of("start", start, clock))
    period = request.usual_period(fitted) if period is None else period
    edges = period_edges(opening, horizon, period, aligned=start is None)
    lengths = None if shifts is None else request.shift_lengths(shifts, float(np.median(np.diff(edges))), clock)
    initial = _filling(initial, edges, subject.stay)
    rate = sum(initial.rates.values()) * subject.visits
    paths = _paths(paths, rate * positive_number("demand", demand) * np.ptp(edges), confidence)

    judged, notes = _trials(subject, initial, server_pool, edges, within, paths, seed, demand)
    is_open = (
        learned_hours(initial, edges, judged.expected)
        if minutes is None
        else given_hours(minutes, initial, edges, judged.expected)
    )
    if not is_open.any():
        raise InputError("It is never open within the horizon. Check `hours`, `start` and `horizon`.")
    judged = replace(judged, hours=is_open)
    if schedule is None:
        # The search has futures of its own, so that the reported figures are not flattered.
        searched, _ = _trials(subject, initial, server_pool, edges, within, paths, stream_seed(seed, "search"), demand)
        goal = Goal(level, _pools(scope, edges, clock), confidence, max_occupancy, most, least)
        servers = fewest_servers(replace(searched, hours=is_open), goal)
    else:
        servers = request.given_schedule(schedule, len(edges) - 1)

    targets = {"level": level, "within": within, "scope": scope, "confidence": confidence, "shrinkage": shrinkage}
    targets |= {"min_servers": least, "concurrency": server_pool.concurrency, "opening_hours": reading}
    is_scheduled = any(each is not None for each in (shrinkage, max_occupancy, shifts))
    result = _assess(judged, servers, lengths, is_scheduled, targets, initial.shown_clock, seed)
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


def _filling(initial: InitialConditions, edges: np.ndarray, stay: float) -> InitialConditions:
    """The scene from early enough for the system to be as full as it would be when the first period begins."""
    begin = edges[0] - min(_FILLING_STAYS * stay, _LONGEST_FILLING if initial.clock.dated else np.inf)
    if (history := initial.history) is not None:
        # The history itself shows who is present, for as far as it goes.
        begin = min(max(begin, initial.begin, history.arrival[0] + history.arrival_tick), edges[0])
    return replace(initial.at(begin), origin=edges[0])


def _paths(paths: int | None, customers: float, confidence: float | None) -> int:
    fewest = 2 if confidence is None else max(math.ceil(1 / (1 - confidence) - 1e-9), 2)
    if paths is None:
        return max(int(np.clip(_CUSTOMERS / max(customers, 1), _FEWEST_PATHS, _MOST_PATHS)), 2 * fewest)
    return whole_number("paths", paths, fewest)


def _trials(
    subject: Subject,
    initial: InitialConditions,
    server_pool: ServerPool,
    edges: np.ndarray,
    within: float,
    paths: int,
    seed: int,
    demand: float,
) -> tuple[Trials, list[str]]:
    """Futures, and any reason to doubt them."""
    crowd, doubts = subject.crowd(initial, edges[-1], paths, seed, demand)
    if not (crowd.rows["arrival"] >= edges[0]).any():
        raise InputError("Nobody arrives within the horizon. Check `start`, `horizon` and `demand`.")
    luck = server_pool.luck(crowd, np.random.default_rng([seed, 0]))
    return Trials(crowd, server_pool, luck, paths, edges, within, clock=initial.clock), doubts


def _pools(scope: str, edges: np.ndarray, clock: Clock) -> np.ndarray | None:
    if scope == "day":
        return np.unique(
            (clock.wall(edges[:-1]) if clock.dated else edges[:-1] - edges[0]) // DAY, return_inverse=True
        )[1]
    return np.zeros(len(edges) - 1, int) if scope == "horizon" else None


def _assess(
    trials: Trials,
    servers: np.ndarray,
    lengths: list[int] | None,
    is_scheduled: bool,
    targets: dict[str, Any],
    clock: Clock,
    seed: int,
) -> Staffing:
    """Turn ``servers`` into shifts of these ``lengths``, if any, and score them as they would be worked."""
    level, present_share = targets["level"], 1 - (targets["shrinkage"] or 0)
    unit = "hours" if clock.seconds else "time"
    metrics = targets | {f"server_{unit}": plan.hours(trials, servers, clock)}
    scheduled = np.ceil(servers / present_share - 1e-9).astype(int)
    added = {}
    if is_scheduled:
        added["scheduled"] = scheduled
        metrics[f"scheduled_{unit}"] = plan.hours(trials, scheduled, clock)
    worked, shifts, notes = servers, None, []
    if lengths is not None:
        shifts, added["on_shift"], metrics[f"shift_{unit}"] = _shifts(trials, scheduled, lengths, clock)
        worked = np.maximum(np.round(added["on_shift"] * present_share).astype(int), servers)
        notes += _overhang(scheduled, lengths)

    outcome = trials.run(worked)
    each, margins = plan.share(trials.totals(outcome.met), trials.counts)
    table = pd.DataFrame({"start": clock.stamps(trials.edges[:-1]), "arrivals": trials.expected, "load": trials.load})
    table = table.assign(
        servers=servers, service_level=each, low=(each - margins).clip(0), high=(each + margins).clip(max=1)
    )
    metrics |= plan.overall(trials, outcome) | plan.spread_of_futures(trials, outcome, level)
    metrics["occupancy"] = float(
        trials.totals(trials.crowd.work * outcome.served).sum()
        / trials.paths
        / max(worked @ trials.lengths * trials.server_pool.concurrency, 1e-300)
    )
    for name in ("erlang_c", "erlang_a")[: 1 + (trials.server_pool.patience is not None)]:
        counts = erlang_schedule(trials, level, name, targets["min_servers"])
        theirs = trials.run(counts)
        table[f"{name}_servers"] = counts
        table[f"{name}_service_level"] = plan.share(trials.totals(theirs.met), trials.counts)[0]
        metrics[name] = {
            f"server_{unit}": plan.hours(trials, counts, clock),
            "pause": trials.server_pool.allowance(name),
        }
        metrics[name] |= plan.overall(trials, theirs)
    elasticities = plan.elasticities(trials, worked)
    metrics |= {"what_if": plan.what_ifs(trials, worked, seed), "sensitivities": elasticities.to_dict("records")}
    notes += schedule_cautions(trials, worked, outcome, level, clock)
    curve = plan.trade_off(trials, worked, clock, seed)
    return Staffing(table.assign(**added), metrics, elasticities, notes, clock, trials.edges, shifts, curve)


def _shifts(
    trials: Trials, scheduled: np.ndarray, lengths: list[int], clock: Clock
) -> tuple[pd.DataFrame, np.ndarray, float]:
    """The shifts, how many are on one in each period, and the paid hours."""
    cover = cheapest_cover(scheduled, lengths)
    edges = np.append(trials.edges, trials.edges[-1] + trials.lengths[-1] * np.arange(1, max(lengths) + 1))
    start, end = edges[cover.first], edges[cover.end]
    table = pd.DataFrame({"start": clock.stamps(start), "end": clock.stamps(end), "agents": cover.agents})
    return table, cover.on_shift(len(scheduled)), float(cover.agents @ (end - start) / (HOUR if clock.seconds else 1))


def _overhang(scheduled: np.ndarray, lengths: list[int]) -> list[str]:
    opens, closes = opening_hours(scheduled).T
    count = int((closes - opens < min(lengths)).sum())
    if not count:
        return []
    return [f"Stretches of opening hours shorter than any shift: {count}. Their shifts run past closing time."]
