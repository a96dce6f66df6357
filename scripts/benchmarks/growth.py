"""Does the cost follow the work? Many groups, a long simulation, and ten times the rows to learn through the queue."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import DGST, command, cpu, show

import dgst

START, SECOND = pd.Timestamp("2024-01-01"), pd.Timedelta("1s")
rng = np.random.default_rng(0)

rows = {"arrival": START + rng.uniform(0, 28 * 86400, 30_000).round() * SECOND, "site": rng.integers(300, size=30_000)}
log = dgst.read_log(rows | {"duration": rng.gamma(2, 300, 30_000).round()}, group="site", unit="s")
model = dgst.fit(log, overrides=["trainer.max_epochs=2", "system=none"], progress=False)
model.simulate("1d", paths=1)  # compiles
seconds, futures = cpu(lambda: model.simulate("28d", paths=1, history=log))
show(f"300 groups, {len(futures):,} events: CPU seconds", seconds, most=15)

with tempfile.TemporaryDirectory() as folder:
    scratch = Path(folder)
    seconds, memory = command(*DGST, "simulate", "nyc-taxi", "horizon=365d", "paths=20", f"out={scratch / 'year'}")
    show(f"a year of taxi trips on 20 paths ({seconds:.0f} s): GB", memory, most=2)

    costs: dict[str, list[tuple[float, float]]] = {"exits": [], "waits": []}
    for count in (20_000, 200_000):
        arrival, work = rng.exponential(60, count).cumsum(), rng.gamma(4, 75, count)
        entries = pd.DataFrame({"arrival": START + arrival.round() * SECOND})
        entries.to_csv(scratch / "entries.csv", index=False)
        exits = (arrival + work)[rng.random(count) > 0.005]
        pd.DataFrame({"exit": START + exits.round() * SECOND}).to_csv(scratch / "exits.csv", index=False)
        waits = dgst.queues.fifo(arrival, work, 6).wait.numpy().round()
        entries.assign(**{"wait (s)": waits}).to_csv(scratch / "waits.csv", index=False)
        for name, words in (
            ("exits", ["entries.csv", f"observed={scratch}/exits.csv"]),
            ("waits", ["waits.csv", "servers=6"]),
        ):
            costs[name].append(command(*DGST, "train", scratch / words[0], words[1], f"out={scratch}/{name}{count}"))
    for name, (small, large) in costs.items():
        show(f"from {name}, ten times the rows: time over {small[0]:.0f} s", large[0] / small[0], most=10)
        show(f"    memory over {small[1]:.1f} GB", large[1] / small[1], most=10)
