"""The service times of a FIFO station whose every arrival and departure was seen."""

from bisect import bisect_left

import numpy as np

from dgst.errors import InputError
from dgst.logs.customers import Customers
from dgst.queues.loops.fifo import invert

_ROUNDING = 1.5  # ticks by which rounded clock times can make a service time negative


def inverted(log: Customers, servers: int) -> np.ndarray:
    """Those of the customers who have left."""
    log.require_durations("Calibration")
    if log.is_open.all():
        raise InputError("No customer of the log has left, so there are no service times to recover.")

    def impossible(services: np.ndarray) -> int:
        return int((services < -_ROUNDING * log.duration_tick).sum())

    services = _services(log, servers)
    count = impossible(services)
    if count:
        fewest = bisect_left(range(len(log)), True, servers, key=lambda more: not impossible(_services(log, more)))
        raise InputError(
            f"This cannot be a FIFO station with servers={servers}: {count:,} customers left before a server could "
            f"have been free for them. It takes servers={fewest} or more, if service is in the order of arrival"
            + (" and every open row is still there." if log.is_open.any() else ".")
        )
    return np.maximum(services, 0)


def _services(log: Customers, servers: int) -> np.ndarray:
    found = []
    for _, rows in log.sequences():
        arrival, start = (times[rows] - log.arrival[0] for times in (log.arrival, log.start))
        departure = np.where(log.is_open[rows], np.inf, start + log.duration[rows])
        # Those who arrived within one tick keep the log's order, unless only that of their departures is possible.
        for order in (np.lexsort((start, arrival)), np.lexsort((departure, start, arrival))):
            left = np.isfinite(departure[order])
            services = departure[order][left] - invert(arrival[order], departure[order], min(servers, len(rows)))[left]
            if (services > -log.duration_tick / 2).all():
                break
        found.append(services)
    return np.concatenate(found)
