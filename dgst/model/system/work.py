"""The work behind a stay: what a customer would have needed with nobody else there."""

from dataclasses import replace

import numpy as np

from dgst.logs.customers import Customers
from dgst.model.system.mechanisms import ServerPool, SharedProcessor
from dgst.queues.loops.fifo import invert


def fifo_starts(log: Customers, servers: int) -> np.ndarray:
    """Return when each of one group's services began, if so many servers took them in order, or ``inf`` if not yet."""
    origin = log.arrival[0]
    return origin + invert(log.arrival - origin, log.departure - origin, min(servers, len(log)))


def shared_work(log: Customers, sharing: SharedProcessor) -> np.ndarray:
    """Return the work that each of one group's customers has had so far: the integral of g(n) over its stay."""
    times = np.concatenate([log.arrival, np.minimum(log.departure, log.until)])
    order = np.argsort(times, kind="stable")
    present = np.cumsum(np.where(order < len(log), 1, -1))
    received = np.empty(len(times))
    received[order] = np.append(0, np.cumsum(np.diff(times[order]) * sharing.speed(present[:-1])))
    return received[len(log) :] - received[: len(log)]


def with_work(log: Customers, work: np.ndarray) -> Customers:
    """Return the log with ``work`` as its durations. Starts move so that departures do not, and the open stay open."""
    rows = log.rows.assign(
        duration=work, wait=np.where(log.is_open, log.rows["wait"], log.departure - log.arrival - work)
    )
    return replace(log, rows=rows, until=log.until + 16 * np.spacing(abs(log.until)))


def as_work(log: Customers, mechanism: ServerPool | SharedProcessor) -> Customers:
    """Split each stay of a log into its work, as ``duration``, and the time lost to others, as ``wait``."""
    stays = np.minimum(log.departure, log.until) - log.arrival
    lost = np.empty(len(log))
    for name, rows in log.sequences():
        part = log.take(rows)
        if isinstance(mechanism, SharedProcessor):
            lost[rows] = stays[rows] - shared_work(part, mechanism)
        else:
            waits = fifo_starts(part, int(mechanism.capacity(name).weekly[0])) - part.arrival
            lost[rows] = np.where(part.is_open & (waits > stays[rows]), np.nan, np.minimum(waits, stays[rows]))
    work = np.where(log.is_open, np.nan, np.maximum(stays - lost, 0))
    # A little more time, so that rounding leaves nobody open who has left.
    return replace(
        log, rows=log.rows.assign(duration=work, wait=lost), until=log.until + 16 * np.spacing(abs(log.until))
    )
