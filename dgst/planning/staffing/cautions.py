"""Where staffing makes no sense, and where a schedule should be doubted."""

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import DAY, HOUR, WEEK, Clock
from dgst.model.fitted import Fitted
from dgst.model.system.mechanisms import ServerPool
from dgst.model.system.system import System
from dgst.planning.staffing.trials import ServiceOutcome, Trials
from dgst.simulation.initial import InitialConditions

_SHORT, _MANY_SHORT = 0.02, 0.1  # so far under the target, in this share of the open periods
_NOTABLE_OVERTIME = 0.03  # of the time on duty


def require_staffable(initial: InitialConditions) -> None:
    model = initial.model
    if not model.has_durations:
        raise InputError(
            "Staffing needs durations, and the log has arrivals alone. Name its `departure` or its `duration`; for an "
            "interval report that is the mean handling time. `dgst forecast` works without."
        )
    if model.features.never:
        raise InputError(
            "In this model some customers are never served, so no number of servers is enough. If their departures "
            "were only lost, train again with data.open_rows=lost. If they truly stay, as in an issue tracker, a stay "
            "is no server's work: staff from a log of the time worked, or use `dgst simulate` to see the backlog."
        )
    if len(initial.rates) > 1:
        raise InputError(
            "The model has several groups, and staffing is for one. Give a log and select one with `where`, as in "
            "data.where=\"site == 'A'\"."
        )


def model_cautions(model: Fitted, system: System, clock: Clock) -> list[str]:
    """Return what limits a plan for the pool that has this ``system``."""
    if model.memory.interval is not None:
        notes = ["An interval report gives only mean durations, so the shape of the service law is assumed."]
        if model.memory.interval > 2 * HOUR:
            notes.append("Its intervals are too long to show the busy hours, which will need more servers than this.")
        return notes
    if system.kind == "shared":
        return [
            "In this system customers share one speed and nobody waits, so this schedule is for a queue that it does "
            "not have. To size it as it is, compare stays with `dgst simulate servers=N`."
        ]
    if (server_pool := system.server_pool) is not None and server_pool.size is not None:
        return [
            f"Customers hold several servers, by their {server_pool.size}. This schedule ignores that, and counts the "
            "customers served at once. To size the pool, compare waits with `dgst simulate servers=N`."
        ]
    if server_pool is not None and server_pool.team is not None:
        return ["The servers differ, and every number in this schedule keeps their mix of speeds and skills."]
    if model.is_network and server_pool is None:
        return ["No queue was found at this pool. The plan counts only waits for a server, and not its delays."]
    if model.shows_waits or model.system.from_stays:
        return []
    notes = [
        "The model's log had no `start` or `wait`, so its durations are response times. If they include time in a "
        "queue, queueing is counted twice here, and the schedule has too many servers."
    ]
    if clock.seconds and model.mean_work > 2 * DAY:
        notes.append(
            f"Stays last {clock.length(model.mean_work)} on average, and each holds a server throughout, as a bed is "
            "held. If they are mostly idle time, as tickets are, this does not count staff: read the time worked as "
            "the `duration`."
        )
    if clock.seconds and model.mean_work > WEEK:
        notes.append("Few stays end within a week, so choose a `horizon` of several stays.")
    return notes


def team_cautions(server_pool: ServerPool, servers: np.ndarray) -> list[str]:
    seen = [each.most for each in server_pool.capacities.values() if each.most is not None and each.evidence != "stays"]
    if not seen or servers.max() <= max(seen):
        return []
    return [
        f"The plan has up to {servers.max()} on duty, in {(servers > max(seen)).sum()} periods more than the "
        f"{max(seen):g} that the log ever shows. How so large a team works is an extrapolation."
    ]


def short_periods(table: pd.DataFrame, trials: Trials, level: float) -> list[str]:
    """A warning, if periods that the search passed miss the target on other futures, clearly or in numbers."""
    levels, highest = (table[name][trials.is_reachable()].dropna() for name in ("service_level", "high"))
    if trials.has_long_stays or (
        (levels < level - _SHORT).mean() <= _MANY_SHORT and not (highest < level - _SHORT).any()
    ):
        return []
    return [
        f"On futures that the search did not see, {(levels < level).sum()} of {len(levels)} periods fall under the "
        f"target, the lowest to {levels.min():.0%}. Raise `paths`."
    ]


def schedule_cautions(
    trials: Trials, servers: np.ndarray, outcome: ServiceOutcome, level: float, clock: Clock
) -> list[str]:
    load, lengths = trials.load, trials.lengths
    met = trials.totals(outcome.met).mean(0)
    is_busy = (trials.expected >= 1) & (not trials.can_wait)
    overloaded = (load >= servers) & is_busy & (met < level / 2 * trials.expected)
    if overloaded.any():
        first = int(overloaded.argmax())
        return [
            f"The system is overloaded in {overloaded.sum()} of {len(servers)} periods, first at "
            f"{clock.moment(trials.edges[first])}, with work for {load[first]:.1f} and {servers[first]} on duty."
        ]
    if trials.server_pool.patience is None and load @ lengths > servers @ lengths:
        return [
            f"The system is overloaded: the schedule covers {servers @ lengths / (load @ lengths):.0%} of the work. "
            "The rest is done after hours or after the horizon, by servers that are not counted."
        ]
    if trials.can_wait and np.ptp(trials.edges) < trials.within:
        return ["Work can wait until after the horizon, so this says little of the hours needed. Lengthen `horizon`."]
    if trials.has_long_stays:
        overtime = trials.overtime(servers, outcome) / max(float(servers @ lengths), 1e-300)
        if overtime > _NOTABLE_OVERTIME:
            return [
                f"Servers are still busy when the schedule ends their duty, which adds {overtime:.0%} to its hours."
            ]
    return []
