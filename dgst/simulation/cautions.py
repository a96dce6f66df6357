"""Reasons to doubt a simulation, such as a system that is overloaded, or a load that training never saw."""

import numpy as np
import pandas as pd

from dgst.logs.customers import labelled
from dgst.model.fitted import Fitted
from dgst.simulation.sampling.sampler import Sampler
from dgst.simulation.scenario import Scenario
from dgst.simulation.timeline import departures
from dgst.simulation.totals import Totals
from dgst.utils.occupancy import crowding

_BACKLOG = 0.04  # the share of all work left undone at the end, from which a full system counts as overloaded
_MANY_GIVE_UP = 0.3
_UNUSUAL, _UNUSUAL_IN_WHAT_IF = 0.05, 0.005  # the share of customers who may meet a load that training never saw
_NAMED = 3  # pools


def simulation_warnings(sampler: Sampler, totals: Totals) -> list[str]:
    """Return as sentences all that a user should know about a simulation with these ``totals``."""
    scenario, model, layout = sampler.scenario, sampler.model, sampler.scenario.layout
    names = [layout.name_of(pool) if len(layout.pools) > 1 else "The system" for pool in layout.pools]
    pools = totals.by_pool(scenario)
    full = np.flatnonzero(pools["load"].to_numpy() >= 1)
    warnings = [text for place in full if (text := _overload(names[place], pools.iloc[place], totals.paths))][:_NAMED]
    changed = {names[number]: layout.pools[number].system for number in scenario.given_rosters}
    added = [name for name, system in changed.items() if system.mechanism is None]
    if model.is_network:
        warnings += [f"No queue was found at {name}, so `servers` adds one to the waits that it had." for name in added]
        unqueued = [
            layout.name_of(pool)
            for pool, queue in zip(layout.pools, scenario.queues, strict=True)
            if queue.mechanism is None
        ]
        if scenario.demand > 1 and unqueued:
            named = ", ".join(unqueued[:_NAMED]) + " and more" * (len(unqueued) > _NAMED)
            warnings.append(
                f"The log shows no queue at {named}. Waits there do not respond to demand, though real ones may."
            )
    elif added and not warnings and not model.memory.has_waits and model.memory.interval is None:
        warnings.append(
            "No queue was found in this model's log, so `servers` puts one in front of its whole stays. If those "
            "include waiting, it is counted twice."
        )
    if scenario.initial.lacks_abandoned:
        warnings.append(
            "The model counts those who gave up as demand, but the history has none, so demand comes out too low. "
            "Read it with `abandoned`."
        )
    if any(system.server_pool and system.server_pool.team for system in changed.values()):
        warnings.append("The servers differ, and `servers` keeps their mix of speeds and skills.")
    return [*sampler.warnings, *(warnings or unusual_load(scenario, totals.unusual))]


def _overload(name: str, pool: pd.Series, paths: int) -> str | None:
    """Return a warning for a row of ``Totals.by_pool`` with more work than its servers can do, if that shows."""
    gave_up = pool.gave_up / pool.visits
    amount = f"the work is {pool.load:.0%} of what the servers can do" if pool.servers else "nobody is on duty"
    if gave_up > _MANY_GIVE_UP or (gave_up and pool.load > 1 + _BACKLOG):
        return f"{name} is overloaded: {amount}, and {gave_up:.0%} of customers give up."
    if gave_up or pool.backlog < 2 * paths:
        return None
    return (
        f"{name} is overloaded: {amount}. The queue grows for as long as the horizon lasts, to "
        f"{pool.backlog / paths:,.0f} customers at its end. Lower `demand` or raise `servers`."
    )


def count_unusual(scenario: Scenario, rows: pd.DataFrame) -> np.ndarray:
    """Count the customers who find more or fewer present than nearly any did in training, and all that were looked at.

    Only the future of a single station with its own servers is looked at.
    """
    model = scenario.model
    if model.is_network or scenario.log is not None or scenario.servers is not None or rows.empty:
        return np.zeros(2)
    if not model.has_durations or model.memory.interval is not None:
        return np.zeros(2)
    if model.system.server_pool is not None and model.system.shown is None:
        return np.zeros(2)
    lane, arrival, departure = rows["path"].to_numpy(), rows["arrival"].to_numpy(), departures(rows)
    if "group" in rows:
        groups = labelled(rows["group"])
        lane = lane * len(groups.categories) + groups.codes
    order, long_stay = np.argsort(lane, kind="stable"), model.features.long_stay
    lanes = np.split(order, np.flatnonzero(np.diff(lane[order])) + 1)
    crowds = np.concatenate([crowding(arrival[of_lane], departure[of_lane], long_stay) for of_lane in lanes])
    crowds = crowds[arrival[order] > scenario.begin + long_stay]
    fewest, most = _usual_crowds(model)
    return np.array([np.sum((crowds > most) | (crowds < fewest)), len(crowds)])


def _usual_crowds(model: Fitted) -> tuple[float, float]:
    """The networks know only the loads that they saw, high or low. A queue of servers is sure at any lower load."""
    fewest, most = model.memory.crowd
    return 0 if model.system.server_pool is not None else fewest, max(most, model.system.shown or 0)


def unusual_load(scenario: Scenario, counts: np.ndarray) -> list[str]:
    """Return a warning if the ``counts`` of ``count_unusual`` call for one. More demand gets it sooner."""
    model, demand = scenario.model, scenario.demand
    if (outside := counts[0] / max(counts[1], 1)) < (_UNUSUAL_IN_WHAT_IF if demand > 1 else _UNUSUAL):
        return []
    fewest, most = _usual_crowds(model)
    consequence = "Their durations are an extrapolation."
    if model.system.server_pool is not None:
        consequence = "The queue's rules are taken to hold there too."
    elif model.system.mechanism is None and demand > 1:
        consequence = "The log cannot tell whether so many would hold each other up, so real stays may be longer."
    return [
        f"The load leaves the range seen in training: {outside:.1%} of simulated customers find "
        f"{f'fewer than {fewest:.0f} or ' * bool(fewest)}more than {most:.0f} others present. {consequence}"
    ]
