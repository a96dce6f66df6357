"""The M/M/c queue in its steady state, without abandonment (Erlang C) and with it (Erlang A)."""

import math
from bisect import bisect_left
from numbers import Real
from typing import NamedTuple

from dgst.errors import InputError, positive_number, whole_number

_LEAST_LOAD = 1e-12  # the root finder cannot tell less from 0, and a mean service time must be positive


class ErlangA(NamedTuple):
    """The shares of all arrivals that are served within the given wait, go unserved, and find no free server."""

    service_level: float
    abandoned: float
    delayed: float


def _erlang_b(servers: int, load: float) -> float:
    """Return the chance of finding every server busy, if nobody can wait."""
    blocked = 1.0
    for count in range(1, servers + 1):
        blocked = load * blocked / (count + load * blocked)
    return blocked


def _load(rate: float, mean: float, within: float) -> float:
    """Check the arguments, and return the work that arrives per unit of time."""
    if not isinstance(rate, Real) or not 0 <= rate < math.inf:
        raise InputError(f"rate must be a finite number of at least 0; found {rate!r}.")
    if not isinstance(within, Real) or not within >= 0:
        raise InputError(f"within must be a wait of at least 0; found {within!r}.")
    return float(rate) * positive_number("mean", mean)


def erlang_c(servers: int, load: float) -> float:
    """Return the chance of having to wait in an M/M/c queue. ``load`` is the arrival rate times the mean service."""
    servers = whole_number("servers", servers)
    if not isinstance(load, Real) or not load >= 0:
        raise InputError(f"load must be at least 0; found {load!r}.")
    if load >= servers:
        return 1.0
    blocked = _erlang_b(servers, load)
    return blocked / (1 - load / servers * (1 - blocked))


def erlang_c_level(servers: int, rate: float, mean: float, within: float) -> float:
    """Return the share who wait at most ``within``, at this arrival rate and mean service. It is 0 in overload."""
    load = _load(rate, mean, within)
    if load >= whole_number("servers", servers):
        return 0.0
    return 1 - erlang_c(servers, load) * math.exp(-(servers - load) / mean * within)


def erlang_mean(servers: int, rate: float, wait: float) -> float:
    """Return the mean service time at which an M/M/c queue has the mean wait ``wait``."""
    from scipy.optimize import brentq  # slow to import, and only calibration needs it

    def excess(load: float) -> float:
        """Return the mean queue length less its target, times the spare capacity to stay finite at full load."""
        return erlang_c(servers, load) * load - wait * rate * (servers - load)

    return max(brentq(excess, 0.0, servers), _LEAST_LOAD) / rate


def erlang_servers(rate: float, mean: float, level: float, within: float) -> int:
    """Return the fewest servers with which the share ``level`` waits at most ``within``."""
    servers = math.floor(rate * mean) + 1
    while erlang_c(servers, rate * mean) * math.exp(-(servers / mean - rate) * within) > 1 - level:
        servers += 1
    return servers


def _log_queue_weight(capacity: float, demand: float) -> float:
    """Return the logarithm of the sum over j from 0 of demand^j / ((capacity + 1) ... (capacity + j)).

    With both rates per mean patience, term j is the chance that j wait, relative to that of all busy and none waiting.
    """
    from scipy.special import gammainc, hyp1f1  # slow to import

    if demand <= capacity:  # the incomplete gamma function can underflow here, and the plain sum overflow beyond
        return math.log(hyp1f1(1, capacity + 1, demand))
    return demand - capacity * math.log(demand) + math.lgamma(capacity + 1) + math.log(gammainc(capacity, demand))


def erlang_a(servers: int, rate: float, mean: float, patience: float, within: float) -> ErlangA:
    """Solve the M/M/c+M queue, first come first served, in which patience is exponential.

    Args:
        rate: Arrivals per unit of time.
        mean, patience: The mean service time and the mean patience. A patience of ``inf`` gives Erlang C.
        within: The longest wait that counts towards the service level.
    """
    servers = whole_number("servers", servers)
    load = _load(rate, mean, within)
    if patience != math.inf:
        patience = positive_number("patience", patience)
    if not servers:
        return ErlangA(0.0, 1.0, 1.0)
    if patience == math.inf:  # the limit of ever more patience, in which only the excess over the capacity is lost
        excess = 1 - servers / load if load > servers else 0.0
        return ErlangA(erlang_c_level(servers, rate, mean, within), excess, erlang_c(servers, load))
    odds_of_full = _erlang_b(servers - 1, load) * load / servers  # all busy and none waiting, against some idle
    if not odds_of_full:
        return ErlangA(1.0, 0.0, 0.0)

    capacity = servers / mean * patience
    demand = float(rate) * patience
    log_weight = _log_queue_weight(capacity, demand)
    if not math.isfinite(log_weight):  # seen at full load, with some 10^10 arrivals in one mean patience
        raise InputError(f"A patience of {patience:g} is too long to compute with at this load. Use inf.")
    log_odds = math.log(odds_of_full) + log_weight
    delayed = math.exp(min(log_odds, 0)) / (1 + math.exp(-abs(log_odds)))

    def served_after(wait: float) -> float:
        """Return the share of all arrivals who wait longer than this, and are then served."""
        elapsed = wait / patience
        log_decay = -demand * math.expm1(-elapsed) - (capacity + 1) * elapsed
        log_rest = _log_queue_weight(capacity + 1, demand * math.exp(-elapsed))
        return delayed * min(capacity / (capacity + 1) * math.exp(log_decay + log_rest - log_weight), 1.0)

    abandoned = delayed - served_after(0.0)
    return ErlangA(max(1 - abandoned - served_after(within), 0.0), abandoned, delayed)


def erlang_a_servers(rate: float, mean: float, patience: float, level: float, within: float) -> int:
    """Return the fewest servers with which ``erlang_a`` gives a service level of at least ``level``."""
    if not isinstance(level, Real) or not 0 <= level < 1:
        raise InputError(f"level must be a share from 0 to below 1, such as 0.8; found {level!r}.")

    def is_enough(servers: int) -> bool:
        return erlang_a(servers, rate, mean, patience, within).service_level >= level

    most = math.ceil(_load(rate, mean, within)) + 1
    while not is_enough(most):
        most *= 2
    return bisect_left(range(most), True, key=is_enough)
