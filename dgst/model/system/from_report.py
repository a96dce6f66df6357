"""The system behind an interval report with the agents on duty. Its pause and patience are fitted through the queue."""

import numpy as np

from dgst.logs.customers import Customers
from dgst.model.system.capacity import Capacity
from dgst.model.system.logged import logged_roster
from dgst.model.system.mechanisms import ServerPool
from dgst.model.system.patience import Patience
from dgst.model.system.pauses import with_pause
from dgst.model.system.trial import trials_of


def learn_from_report(log: Customers, seed: int) -> ServerPool | None:
    """Learn a report's server pool. Return None unless it has agents, and a service level, mean wait or losses."""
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
    server_pool = ServerPool(capacities, patience=patience)
    return with_pause(
        server_pool, trials_of(log, server_pool, np.random.default_rng([seed, 7])), learns_patience=gave_up
    )
