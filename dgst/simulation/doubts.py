"""Reasons to doubt a simulation: a system that is overloaded, or a load that training never saw."""

import numpy as np
import pandas as pd

from dgst.logs.customers import labelled
from dgst.model.fitted import Fitted
from dgst.simulation.carried import departures
from dgst.simulation.initial import InitialConditions
from dgst.simulation.serving import Strain
from dgst.utils.occupancy import crowding

_BACKLOG = 0.04  # the share of all work left undone at the end, from which a full system counts as overloaded
_MANY_GIVE_UP = 0.3
_UNUSUAL, _UNUSUAL_IN_WHAT_IF = 0.05, 0.005  # the share of customers who may meet a load that training never saw


def overload(strain: Strain, paths: int) -> str | None:
    load, gave_up = strain.work / max(strain.capacity, 1e-300), strain.abandoned / strain.customers
    if load < 1:
        return None
    amount = f"the work is {load:.0%} of what the servers can do" if strain.capacity else "nobody is on duty"
    if gave_up > _MANY_GIVE_UP or (gave_up and load > 1 + _BACKLOG):
        return f"The system is overloaded: {amount}, and {gave_up:.0%} of customers give up."
    if gave_up or strain.still_there < 2 * paths:
        return None
    return (
        f"The system is overloaded: {amount}. The queue grows for as long as the horizon lasts, to "
        f"{strain.still_there / paths:,.0f} customers at its end. Lower `demand` or raise `servers`."
    )


def count_unusual(initial: InitialConditions, rows: pd.DataFrame) -> np.ndarray:
    """How many of these customers find more or fewer present than nearly any did in training, and of how many."""
    model = initial.model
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
    found = np.concatenate([crowding(arrival[own], departure[own], long_stay) for own in lanes])
    found = found[arrival[order] > initial.begin + long_stay]
    fewest, most = _usual_crowds(model)
    return np.array([np.sum((found > most) | (found < fewest)), len(found)])


def _usual_crowds(model: Fitted) -> tuple[float, float]:
    """The networks know only the loads that they saw, high or low. A queue of servers is sure at any lower load."""
    fewest, most = model.memory.crowd
    return 0 if model.system.server_pool is not None else fewest, max(most, model.system.shown or 0)


def unusual_load(initial: InitialConditions, counts: np.ndarray, demand: float = 1.0) -> list[str]:
    """A warning, if the ``counts`` of ``count_unusual`` call for one. More ``demand`` gets it sooner."""
    model = initial.model
    if (outside := counts[0] / max(counts[1], 1)) < (_UNUSUAL_IN_WHAT_IF if demand > 1 else _UNUSUAL):
        return []
    fewest, most = _usual_crowds(model)
    doubt = "Their durations are an extrapolation."
    if model.system.server_pool is not None:
        doubt = "The queue's rules are taken to hold there too."
    elif model.system.mechanism is None and demand > 1:
        doubt = "The log cannot tell whether so many would hold each other up, so real stays may be longer."
    return [
        f"The load leaves the range seen in training: {outside:.1%} of simulated customers find "
        f"{f'fewer than {fewest:.0f} or ' * bool(fewest)}more than {most:.0f} others present. {doubt}"
    ]
