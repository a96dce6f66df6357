"""The M/M/c queue in its steady state."""

import math
from numbers import Real

from dgst.errors import InputError, whole_number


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
    low, high = 0.0, float(servers)
    for _ in range(40):
        load = (low + high) / 2
        low, high = (load, high) if erlang_c(servers, load) * load / (servers - load) < wait * rate else (low, load)
    return high / rate


def erlang_servers(rate: float, mean: float, level: float, within: float) -> int:
    """The fewest servers with which the share ``level`` waits at most ``within``."""
    servers = math.floor(rate * mean) + 1
    while erlang_c(servers, rate * mean) * math.exp(-(servers / mean - rate) * within) > 1 - level:
        servers += 1
    return servers
