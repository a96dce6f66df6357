"""The queue layer, forward and backward on a million customers at load 0.9, beside SimPy and Ciw forward alone.

The peers run the first 100,000 of the same customers, and are not faster per customer on more.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from measure import command, show, timed

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from peers import ciw_departures, simpy_departures

from dgst import queues

COUNT, PEER = 1_000_000, 100_000
rng = np.random.default_rng(0)
ARRIVALS, WORK = rng.exponential(size=COUNT).cumsum(), 0.9 * rng.exponential(size=COUNT)


def seconds(station: Callable[..., Any], arrivals: np.ndarray, services: np.ndarray, output: str = "wait") -> float:
    leaves = [torch.tensor(each, requires_grad=True) for each in (arrivals, services)]
    return timed(lambda: torch.autograd.grad(getattr(station(*leaves), output).sum(), leaves), 7)[0]


def beside(title: str, ours: float, peer: Callable[[], Any], least: float) -> None:
    theirs = PEER / timed(peer)[0]
    show(f"{title}: {COUNT / ours / 1e6:.1f}M a second, over {theirs / 1e3:.0f}k", COUNT / ours / theirs, least=least)


# A child's peak memory starts from its parent's, so this comes first.
seconds(queues.fifo, ARRIVALS[:9], WORK[:9])
FRESH = """
import sys, torch
from dgst import queues
from dgst.queues.loops import fifo
work = torch.rand(int(sys.argv[1]), dtype=torch.float64, requires_grad=True)
queues.fifo(work.detach().cumsum(0), work, 10).wait.sum().backward()
assert not fifo.forward.compiled.stats.cache_misses
"""
memory = [command(sys.executable, "-c", FRESH, count)[1] for count in (COUNT, 3 * COUNT, 10 * COUNT)]
for count, peak in zip((3 * COUNT, 10 * COUNT), memory[1:], strict=True):
    show(
        f"bytes per further customer up to {count:,}, with kernels from the cache",
        (peak - memory[0]) * 1e9 / (count - COUNT),
    )

for servers, least in ((1, 500), (10, 500), (100, 300)):
    ours = seconds(partial(queues.fifo, servers=servers), ARRIVALS, servers * WORK)
    peer = partial(simpy_departures, ARRIVALS[:PEER].tolist(), (servers * WORK[:PEER]).tolist(), servers)
    beside(f"FIFO with {servers} beside SimPy", ours, peer, least)

peer = partial(ciw_departures, ARRIVALS[:PEER], WORK[:PEER, None], [np.inf], sharing=True)
beside("sharing beside Ciw", seconds(queues.processor_sharing, ARRIVALS, WORK, "departure"), peer, 100)

network = queues.Network([queues.Station()] * 3, [[0, 0.5, 0.5], [0, 0, 1], [0.05, 0, 0]])
routes = network.sample_routes((COUNT,))
times = rng.exponential(size=routes.shape) * (0.9 * 0.95 * np.array([1, 2, 1, 0]))[routes.numpy()]
peer = partial(ciw_departures, ARRIVALS[:PEER], times[:PEER], [1, 1, 1], routes[:PEER].numpy())
beside("three stations beside Ciw", seconds(partial(network, routes=routes), ARRIVALS, times, "departure"), peer, 100)

station = partial(queues.fifo, servers=10)
arrivals, work = rng.exponential(size=10 * COUNT).cumsum(), 9 * rng.exponential(size=10 * COUNT)
show(
    "time per customer at 10 million over that at 1 million",
    seconds(station, arrivals, work) / 10 / seconds(station, ARRIVALS, 10 * WORK),
)
speeds = []
for threads in (1, 2):
    torch.set_num_threads(threads)
    speeds.append(seconds(station, arrivals.reshape(100, -1), work.reshape(100, -1)))
show("a batch on two threads, times faster than on one", speeds[0] / speeds[1])
