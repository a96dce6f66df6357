"""The service times of a FIFO station whose every arrival and departure was observed."""

from bisect import bisect_left

import numpy as np

from dgst.errors import InputError
from dgst.logs.customers import Customers
from dgst.queues.loops.fifo import invert

_ROUNDING = 1.5  # ticks by which rounded clock times can make a service time negative


def inverted(log: Customers, servers: int) -> np.ndarray:
    """Recover the service times of the customers who have left, or refuse a log that needs more servers."""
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
    """Return the service times that this many FIFO servers imply, group after group. Too few make some negative."""
    arrival = log.arrival - log.arrival[0]
    start = log.start - log.arrival[0]
    departure = np.where(log.is_open, np.inf, start + log.duration)
    by_group = []
    for _, rows in log.sequences():
        # Those who arrived within one tick keep the log's order, unless only that of their departures is possible.
        order = rows[np.lexsort((start[rows], arrival[rows]))]
        services = _fifo_services(arrival[order], departure[order], servers)
        if not (services > -log.duration_tick / 2).all():
            order = rows[np.lexsort((departure[rows], start[rows], arrival[rows]))]
            services = _fifo_services(arrival[order], departure[order], servers)
        by_group.append(services)
    return np.concatenate(by_group)


def _fifo_services(arrival: np.ndarray, departure: np.ndarray, servers: int) -> np.ndarray:
    """Return the service times of those who have left, if the customers were served in this order."""
    start = invert(arrival, departure, min(servers, len(arrival)))
    has_left = np.isfinite(departure)
    return departure[has_left] - start[has_left]
