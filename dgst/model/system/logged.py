"""Reading what a log says of its servers: who was on duty, and how many customers each held at once."""

import numpy as np
import pandas as pd

from dgst.logs.clock import MINUTE
from dgst.logs.customers import SERVER, Customers
from dgst.model.system.roster import Roster

_SHORT_SERVICE = 10 * MINUTE  # with longer ones, a server on duty may well begin none in a half hour
_OVERLAP = 0.2  # of the median duration. A shorter one may be wrap-up, or an error of the clock.
_USUAL = 0.97  # the share of services during which a server holds no more than its concurrency
_ONE_AT_A_TIME = 0.9


def has_roster(log: Customers) -> bool:
    """Whether the log's column of servers shows who was on duty in each half hour."""
    if SERVER not in log.rows or not log.clock.dated:
        return False
    return bool(log.rows[SERVER].notna().mean() > 0.5 and np.nanmedian(log.duration) <= _SHORT_SERVICE)


def logged_roster(log: Customers, is_constant: bool) -> Roster | None:
    """Return the roster that one group's log shows, if any. A constant one is better known from training."""
    if log.service is not None:
        return _reported_roster(log)
    return Roster.on_duty(log) if has_roster(log) and not is_constant else None


def reported_service(log: Customers) -> pd.DataFrame:
    """Return an interval report's rows for the groups of ``log``, one for each start. Agents add up over queues."""
    assert log.service is not None
    table = log.service
    if "group" in table:
        table = table[table["group"].isin(log.rows["group"].unique())]
    by_start = table.groupby("start")
    merged = pd.DataFrame({"length": by_start["length"].max(), "agents": by_start["agents"].sum(min_count=1)})
    for name in ("level", "wait"):
        weights = table["offered"].where(table[name].notna())
        merged[name] = (table[name] * weights).groupby(table["start"]).sum() / weights.groupby(table["start"]).sum()
    return merged


def _reported_roster(log: Customers) -> Roster | None:
    """Return a report's agents as a roster. The last stay on between rows, and rounding keeps their sum."""
    agents = reported_service(log)["agents"].dropna()
    if not (agents > 0).any():
        return None
    servers = np.diff(np.floor(agents.cumsum().to_numpy() + 0.5), prepend=0)
    return Roster(agents.index.to_numpy(), np.maximum(servers, 1))


def read_concurrency(log: Customers) -> int:
    """Return the number of customers that one named server holds at once, as in a chat."""
    if SERVER not in log.rows:
        return 1
    known = log.rows[SERVER].notna().to_numpy() & ~log.is_open
    start, end = log.start[known], log.departure[known]
    margin = _OVERLAP * np.median(end - start) if known.any() else 0
    held = []
    by_server = pd.Series(start).groupby([log.group[known], log.rows[SERVER].cat.codes.to_numpy()[known]])
    for services in by_server.indices.values():
        services = services[end[services] > start[services] + margin]
        begun, left = np.sort(start[services]), np.sort(end[services] - margin)
        held.append(np.searchsorted(begun, begun, "right") - np.searchsorted(left, begun, "right"))
    counts = np.concatenate([np.ones(1, int), *held])
    return 1 if np.mean(counts <= 1) > _ONE_AT_A_TIME else int(np.quantile(counts, _USUAL, method="higher"))
