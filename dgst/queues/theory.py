"""The M/M/c queue in its steady state."""

import math
from numbers import Real

from dgst.errors import InputError, whole_number

_LEAST_LOAD = 1e-12  # the root finder cannot tell less from 0, and a mean service time must be positive


def erlang_c(servers: int, load: float) -> float:
    """The chance of having to wait, where ``load`` is the arrival rate times the mean service time."""
    servers = whole_number("servers", servers)
    if not isinstance(load, Real) or not load >= 0:
        raise InputError(f"load must be at least 0; found {load!r}.")
    if load >= servers:
        return 1.0
    blocked = 1.0
    for count in range(1, servers + 1):
        blocked = load * blocked / (count + load * blocked)
    return blocked / (1 - load / servers * (1 - blocked))


def erlang_mean(servers: int, rate: float, wait: float) -> float:
    """The mean service time at which the mean wait is ``wait``."""
    from scipy.optimize import brentq  # slow to import, and only calibration needs it

    def excess(load: float) -> float:
        """The mean queue length less its target, times the spare capacity so that it stays finite at full load."""
        return erlang_c(servers, load) * load - wait * rate * (servers - load)

    return max(brentq(excess, 0.0, servers), _LEAST_LOAD) / rate


def erlang_servers(rate: float, mean: float, level: float, within: float) -> int:
    """The fewest servers with which the share ``level`` waits at most ``within``."""
    servers = math.floor(rate * mean) + 1
    while erlang_c(servers, rate * mean) * math.exp(-(servers / mean - rate) * within) > 1 - level:
        servers += 1
    return servers
