"""Queues as differentiable functions of arrival and service times, and event graphs with automatic IPA."""

from dgst.queues.crews import Crew
from dgst.queues.estimators import moment_loss, score_function, wasserstein
from dgst.queues.event_graphs import EventGraph, multi_server_graph
from dgst.queues.network import Network, NetworkRun
from dgst.queues.results import Estimate, Run
from dgst.queues.shifts import Shifts
from dgst.queues.stations import Station, fifo, infinite_server, lifo, priority, processor_sharing
from dgst.queues.theory import ErlangA, erlang_a, erlang_a_servers, erlang_c, erlang_c_level

__all__ = [
    "Crew",
    "ErlangA",
    "Estimate",
    "EventGraph",
    "Network",
    "NetworkRun",
    "Run",
    "Shifts",
    "Station",
    "erlang_a",
    "erlang_a_servers",
    "erlang_c",
    "erlang_c_level",
    "fifo",
    "infinite_server",
    "lifo",
    "moment_loss",
    "multi_server_graph",
    "priority",
    "processor_sharing",
    "score_function",
    "wasserstein",
]
