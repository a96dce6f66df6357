"""The point process running freely over stretches of a log."""

import numpy as np

from dgst.logs.customers import Customers
from dgst.model.fitted import Fitted
from dgst.nn.rpp import BURN_IN
from dgst.simulation.arrivals.process import Process
from dgst.utils.seeds import stream_seed

# Arrivals are simulated in stretches, since one long run would drift from the log's level of demand.
_USUAL_STRETCHES, _MOST_STRETCHES = 64, 300
_SHORTEST_STRETCH, _LONGEST_STRETCH = 50, 1000  # arrivals


def rerun_arrivals(
    model: Fitted, log: Customers, history: Customers | None, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return observed and simulated arrivals over the same stretches of the log, each begun from the real history."""
    network = model.arrivals
    length = int(np.clip(len(log) // _USUAL_STRETCHES, _SHORTEST_STRETCH, _LONGEST_STRETCH))
    log, scored = log.after(history)
    clock = log.local_clock(network.clock)
    pairs = [
        (rows[max(at - BURN_IN, 0) : at + 1], rows[at + 1 : at + length + 1])
        for _, rows in log.sequences()
        for at in range(int(np.searchsorted(rows, scored[0])), len(rows) - 1, length)
    ]
    if not pairs:
        return log.arrival[scored], np.empty(0)
    pasts, stretches = zip(*pairs[:: len(pairs) // _MOST_STRETCHES + 1], strict=True)
    ends = log.arrival[[stretch[-1] for stretch in stretches]]
    process = Process.alone(network, model.memory.population, clock, [log.take(past) for past in pasts], ends)
    rng = np.random.default_rng(stream_seed(seed, "arrivals"))
    simulated = np.concatenate([piece.time for piece in process.run(range(1), rng)])
    return log.arrival[np.concatenate(stretches)], simulated
