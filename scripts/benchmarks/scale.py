"""`dgst train` with default settings on one and ten million rows shaped like taxi trips.

Usage: scale.py [ROWS ...] [key=value ...]
"""

import sys
import tempfile

from measure import DGST, command, show

WRITE = """
import sys, numpy as np, pandas as pd
count, rng = int(sys.argv[2]), np.random.default_rng(0)
seconds = np.sort(rng.integers(0, count // 100_000, count) * 86400 + rng.triangular(0, 61200, 86400, count)).round()
zones = [(rng.random(count) ** 3 * 260).astype(int) for _ in range(2)]
trip = np.exp(6 + np.abs(zones[0] - zones[1]) / 200 + 0.2 * np.sin(seconds / 13751) + 0.4 * rng.standard_normal(count))
start = pd.Timestamp("2024-04-01") + pd.to_timedelta(seconds, "s")
columns = [start, start + pd.to_timedelta(trip.round(), "s"), *zones]
names = ["tpep_pickup_datetime", "tpep_dropoff_datetime", "PULocationID", "DOLocationID"]
pd.DataFrame(dict(zip(names, columns))).to_parquet(sys.argv[1])
"""

found, overrides = [], [word for word in sys.argv[1:] if "=" in word]
with tempfile.TemporaryDirectory() as scratch:
    for count in [int(each) for each in sys.argv[1:] if each not in overrides] or (10**6, 10**7):
        command(sys.executable, "-c", WRITE, f"{scratch}/log.parquet", count)
        found.append(command(*DGST, "train", f"{scratch}/log.parquet", *overrides, f"out={scratch}/{count}"))
        show(f"{count:,} rows: seconds", found[-1][0], most=1800)
        show(f"{count:,} rows: GB", found[-1][1], most=6)
show("growth of the time", found[-1][0] / found[0][0], most=10)
show("growth of the memory", found[-1][1] / found[0][1], most=10)
