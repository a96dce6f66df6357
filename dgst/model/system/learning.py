"""Learning which system a single station's log comes from."""

from dataclasses import replace

import numpy as np

from dgst.errors import InputError
from dgst.logs.customers import Customers
from dgst.model.system.from_report import learn_from_report
from dgst.model.system.from_stays import learn_from_stays
from dgst.model.system.from_waits import learn_server_pool
from dgst.model.system.system import USUAL_CROWDS, System
from dgst.utils.occupancy import crowding

_FEWEST_ROWS = 300  # finished, to tell mechanisms apart by their stays
_MOST_OPEN = 0.1


def learn_system(log: Customers, kind: str, never: bool, seed: int) -> System:
    """Learn a station's mechanism, and the largest crowds with which the log shows it.

    Args:
        kind: The key ``system``.
        never: Whether some customers are never served.
    """
    system = _learned(log, kind, never, seed)
    if kind == "none" or _obstacle(log, never) or log.is_open.all():
        return system
    everyone = log.everyone()[0]
    long_stay = float(np.quantile((log.departure - log.arrival)[~log.is_open], 0.99)) + log.duration_tick
    crowds = [crowding(everyone.arrival[rows], everyone.departure[rows], long_stay) for _, rows in everyone.sequences()]
    return replace(system, shown=float(np.quantile(np.concatenate(crowds), USUAL_CROWDS, method="higher")))


def _learned(log: Customers, kind: str, never: bool, seed: int) -> System:
    """Choose the mechanism from a report, from waits or from whole stays, whichever the log has."""

    def none(remark: str) -> System:
        return System(clock=log.clock, remark=remark)

    if kind == "none":
        return System(clock=log.clock)
    if kind != "shared" and log.has_durations and (reported := learn_from_report(log, seed)):
        return System(reported, clock=log.clock, remark="The report gives the agents on duty.")
    if reason := _obstacle(log, never):
        if kind != "auto":
            raise InputError(f"{reason}, so system={kind} cannot be learned. Leave `system` out.")
        return none(f"{reason}, so no queue can be learned.")
    has_waits = "wait" in log.rows
    if has_waits and (log.rows["wait"] > 0).any():
        if kind == "shared":
            raise InputError(
                "Nobody waits at a shared speed, but this log has waits. Use system=fifo, or read no `wait`."
            )
        server_pool, is_believed, evidence = learn_server_pool(log, seed)
        if is_believed or kind == "fifo":
            return System(server_pool, clock=log.clock, remark=evidence)
        return none(
            "No queue of servers replayed the log's waits as well as resampling them does, so they are resampled."
        )

    is_telling = (~log.is_open).sum() >= _FEWEST_ROWS and log.is_open.mean() <= _MOST_OPEN
    kinds: tuple[str, ...] = ("shared", "fifo") if kind == "auto" else (kind,)
    if has_waits:  # all are zero, so there was no hidden queue
        kinds = tuple(other for other in kinds if other != "fifo")
    evidence = "The log has too few finished stays to show whether customers hold each other up."
    if kinds and (is_telling or kind != "auto"):
        mechanism, evidence = learn_from_stays(log, kinds, kind != "auto", seed)
        if mechanism is not None:
            return System(mechanism, from_stays=True, clock=log.clock, remark=evidence)
    if has_waits:
        server_pool, _, evidence = learn_server_pool(log, seed)
        return System(server_pool, clock=log.clock, remark=evidence)
    return none(evidence)


def _obstacle(log: Customers, never: bool) -> str | None:
    """Say why no mechanism can be learned from this log, if that is so."""
    if not log.has_durations:
        return "The log has arrivals alone"
    if log.interval is not None:
        return "This interval report does not give the agents on duty with a service level, wait or abandonment"
    return "Some of the log's customers are never served" if never else None
