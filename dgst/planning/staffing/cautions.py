"""The errors for a model that cannot be staffed, and the warnings about a schedule."""

import numpy as np

from dgst.errors import InputError
from dgst.logs.clock import DAY, HOUR, WEEK, Clock
from dgst.model.fitted import Fitted
from dgst.model.system.mechanisms import ServerPool
from dgst.model.system.system import System
from dgst.planning.staffing.plan import Staffing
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
    """Return the warnings on what limits a plan for the pool that has this ``system``."""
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
    """Return a warning if the plan has more on duty than the log ever shows."""
    capacities = server_pool.capacities.values()
    peaks = [capacity.most for capacity in capacities if capacity.most is not None and capacity.evidence != "stays"]
    if not peaks or servers.max() <= max(peaks):
        return []
    return [
        f"The plan has up to {servers.max()} on duty. In {(servers > max(peaks)).sum()} of its periods that is more "
        f"than the {max(peaks):g} that the log ever shows. How so large a team works is an extrapolation."
    ]


def search_cautions(plan: Staffing, trials: Trials) -> list[str]:
    """Return a warning if a schedule that the search passed misses its target on these other futures."""
    metrics = plan.metrics
    level = metrics["level"]
    if metrics["service_level_95"][1] < level:
        return [
            "The schedule misses the target on futures that the search did not see. Raise `paths`, or widen `hours` "
            "if many arrive while it is closed."
        ]
    if metrics["scope"] != "period" or metrics["confidence"] is not None or trials.has_long_stays:
        return []
    levels, highest = (plan.schedule[name][trials.is_reachable()].dropna() for name in ("service_level", "high"))
    if (levels < level - _SHORT).mean() <= _MANY_SHORT and not (highest < level - _SHORT).any():
        return []
    return [
        f"On futures that the search did not see, {(levels < level).sum()} of {len(levels)} periods fall under the "
        f"target, the lowest to {levels.min():.0%}. Raise `paths`."
    ]


def schedule_cautions(
    trials: Trials, servers: np.ndarray, outcome: ServiceOutcome, level: float, clock: Clock
) -> list[str]:
    """Return a warning if the schedule is overloaded, or leaves work beyond its hours."""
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
