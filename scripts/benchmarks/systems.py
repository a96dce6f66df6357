"""Known systems, learned from 30,000 rows each, and simulated at other loads. Usage: systems.py [NAME ...]"""

import sys
import warnings

import numpy as np
import pandas as pd
from measure import show

import dgst
from dgst import queues
from dgst.utils.occupancy import number_present

ROWS, LOAD, MEAN_WORK, SHAPE = 30_000, 0.7, 300.0, 2.0
# Each system's capacity, its queue, and whether its log has the waits.
SYSTEMS = {
    "processor": (1, queues.processor_sharing, False),
    "cores": (4, lambda arrivals, work: queues.processor_sharing(arrivals, work, speed=[1.0] * 4), False),
    "desks-with-waits": (5, lambda arrivals, work: queues.fifo(arrivals, work, 5), True),
    "desks": (3, lambda arrivals, work: queues.fifo(arrivals, work, 3), False),
    "no-contention": (5, queues.infinite_server, False),
    "ten-desks": (10, lambda arrivals, work: queues.fifo(arrivals, work, 10), False),
    "twenty-desks": (20, lambda arrivals, work: queues.fifo(arrivals, work, 20), False),
}


def run(name: str, demand: float, rows: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    capacity, queue, _ = SYSTEMS[name]
    rng = np.random.default_rng(seed)
    arrivals = rng.exponential(MEAN_WORK / (demand * LOAD * capacity), rows).cumsum()
    result = queue(arrivals, rng.gamma(SHAPE, MEAN_WORK / SHAPE, rows))
    return arrivals, result.wait.numpy(), result.stay.numpy()


def summary(paths: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The mean stay, and the 99th percentile of the number that an arrival finds present."""
    present = np.concatenate([number_present(arrival, arrival + stay, arrival) for arrival, stay in paths])
    # Whole numbers would jump by a tenth, so the percentile is interpolated between them.
    percentile = np.interp(0.99, np.cumsum(np.bincount(present)) / len(present), np.arange(present.max() + 1))
    return np.array([np.concatenate([stay for _, stay in paths]).mean(), percentile])


warnings.simplefilter("ignore")
for seed, name in enumerate(SYSTEMS):
    if sys.argv[1:] and name not in sys.argv:
        continue
    arrivals, waits, stays = run(name, 1.0, ROWS, seed)
    frame = pd.DataFrame({"arrival": pd.Timestamp("2024-01-01") + pd.to_timedelta(arrivals, "s"), "duration": stays})
    if SYSTEMS[name][2]:
        frame = frame.assign(wait=waits, duration=stays - waits)
    log = dgst.read_log(frame, unit="s")
    model = dgst.fit(log, progress=False)
    print(f"{name}: {model.system}")
    for demand, slack in ((0.7, 0.15), (1.0, 0.1), (1.2, 0.15)):
        truth = summary([run(name, demand, 3_000_000, 99)[::2]])
        futures = model.simulate(arrivals[-1] / 2, 20, log, demand=demand)
        futures["stay"] = futures["duration"] + futures.get("wait", 0)
        futures["time"] = (futures["arrival"] - futures["arrival"].min()).dt.total_seconds()
        found = summary([(path["time"].to_numpy(), path["stay"].to_numpy()) for _, path in futures.groupby("path")])
        for measure, ratio in zip(("mean stay", "99th percentile present"), found / truth, strict=True):
            show(f"    demand {demand}: {measure}, over the truth", ratio, 1 - slack, 1 + slack)
