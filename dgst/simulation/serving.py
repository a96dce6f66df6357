"""Running generated work through the system, and saying when that is overloaded."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import WEEK
from dgst.simulation.scene import Scene
from dgst.simulation.workload import Workload
from dgst.system.mechanisms import Crowd, Desks, Outcome, Sharing
from dgst.system.roster import Roster

_DRAIN = 4 * WEEK  # of roster after the horizon, for those still waiting then
_BACKLOG = 0.04  # the share of all work left undone at the end, from which a full system counts as overloaded
_MANY_GIVE_UP = 0.3


class Served(NamedTuple):
    """The rows of a :class:`Workload` as they fared, and any reason to doubt them."""

    new: pd.DataFrame
    carried: pd.DataFrame
    warning: str | None
    roster: Roster | None = None


def serve(
    scene: Scene, group: str, workload: Workload, end: float, roster: Roster | None, rng: np.random.Generator
) -> Served:
    """With ``roster`` in place of the learned one, if given."""
    model = scene.model
    mechanism = model.system.mechanism
    if (mechanism is None and roster is None) or not len(workload.new) + len(workload.carried):
        return Served(workload.new.assign(abandoned=False), workload.carried.assign(abandoned=False), None)
    if model.features.never:
        raise InputError("In this model some customers are never served, so no number of `servers` is enough.")
    crowd = workload.crowd
    if isinstance(mechanism, Sharing):
        outcome, capacity = _share(mechanism, crowd, roster, end)
    else:
        desks = mechanism or Desks()
        if roster is None:
            roster = Roster.weekly(desks.capacity(group).weekly, scene.clock, scene.begin, end + _DRAIN)
        roster = roster.between(scene.begin, end + _DRAIN if scene.clock.dated else end)
        outcome = desks.run(crowd, roster, desks.luck(crowd, rng))
        pauses = desks.pause.means(roster.at(crowd.joining)).sum()
        capacity = (
            desks.concurrency
            * roster.server_time(scene.begin, end)
            * crowd.work.sum()
            / max(crowd.work.sum() + pauses, 1e-300)
        )
    has_waits = model.memory.has_waits or (model.memory.interval is not None and mechanism is not None)
    new, carried = workload.served(outcome, as_stays=model.system.from_stays or not has_waits)
    if not has_waits:
        carried = carried.drop(columns="wait", errors="ignore")
    warning = _overload(crowd, outcome, capacity, end)
    if mechanism is None and not model.memory.has_waits and model.memory.interval is None:
        warning = warning or (
            "No queue was found in this model's log, so `servers` puts one in front of its whole stays. If those "
            "include waiting, it is counted twice."
        )
    return Served(new, carried, warning, roster)


def _share(sharing: Sharing, crowd: Crowd, roster: Roster | None, end: float) -> tuple[Outcome, float]:
    """The outcome, and the most work that could be done until ``end``."""
    if roster is not None:
        if np.ptp(roster.servers):
            raise InputError("In this model the customers share one speed, so `servers` must be one number.")
        sharing = sharing.resized(int(roster.servers[0]))
    present = np.arange(1, 10 * int(sharing.counts[-1]) + 1)
    return sharing.run(crowd), float((present * sharing.speed(present)).max()) * (end - crowd.begin)


def _overload(crowd: Crowd, outcome: Outcome, capacity: float, end: float) -> str | None:
    load = crowd.work[~crowd.in_service].sum() / len(crowd.lengths) / max(capacity, 1e-300)
    if load < 1:
        return None
    still_there = (crowd.joining + outcome.wait + outcome.service > end).sum() / len(crowd.lengths)
    amount = f"the work is {load:.0%} of what the servers can do" if capacity else "nobody is on duty"
    if outcome.abandoned.mean() > _MANY_GIVE_UP or (outcome.abandoned.any() and load > 1 + _BACKLOG):
        return f"The system is overloaded: {amount}, and {outcome.abandoned.mean():.0%} of customers give up."
    if outcome.abandoned.any() or still_there < 2:
        return None
    return (
        f"The system is overloaded: {amount}. The queue grows for as long as the horizon lasts, to {still_there:,.0f} "
        "customers at its end. Lower `demand` or raise `servers`."
    )
