"""The system behind an interval report with the agents on duty. Its pause and patience are fitted through the queue."""

import numpy as np

from dgst.logs.customers import Customers
from dgst.system.capacity import Capacity
from dgst.system.logged import logged_roster
from dgst.system.mechanisms import Desks
from dgst.system.patience import Patience
from dgst.system.pauses import with_pause
from dgst.system.trial import trials_of


def learn_from_report(log: Customers, seed: int) -> Desks | None:
    """None unless it has agents, and a service level, a mean wait or some who gave up."""
    gave_up = log.abandoned is not None and not log.abandoned.empty
    if log.service is None or not (gave_up or log.service[["level", "wait"]].notna().any(axis=None)):
        return None
    capacities = {}
    for name, part in log.by_group().items():
        if (roster := logged_roster(part, False)) is None:
            return None
        weekly = roster.usual_week(log.clock, part.arrival[0], part.arrival[-1])
        capacities[name] = Capacity(weekly, "given", most=float(roster.servers.max()))
    patience = Patience.exponential(2 * float(np.nanmean(log.duration))) if gave_up else None
    desks = Desks(capacities, patience=patience)
    return with_pause(desks, trials_of(log, desks, np.random.default_rng([seed, 7])), learns_patience=gave_up)
