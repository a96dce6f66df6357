"""The main job on taxi trips, the demo, and the RPP on a known Hawkes process.

Usage: training.py [busy]. That word also times the demo beside a busy process.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import DGST, command, show, taxi

import dgst
from dgst.datasets.hawkes import Hawkes

SEEDS = (0,)


def hawkes_nll(process: Hawkes, times: np.ndarray) -> np.ndarray:
    """The true process's negative log-likelihood of each gap."""
    excited, found = process.initial - process.baseline, []
    for gap in np.diff(times, prepend=0):
        left = excited * np.exp(-process.decay * gap)
        found.append(process.baseline * gap + (excited - left) / process.decay - np.log(process.baseline + left))
        excited = left + process.jump
    return np.array(found)


with tempfile.TemporaryDirectory() as scratch:
    show("dgst --help, seconds", min(command(*DGST, "--help")[0] for _ in range(5)), most=0.5)
    for seed in SEEDS:
        run, february = Path(scratch) / f"run{seed}", Path(scratch) / f"feb{seed}"
        seconds, memory = command(*DGST, "train", taxi(1), f"out={run}", f"seed={seed}")
        command(*DGST, "evaluate", run, taxi(2), f"out={february}")
        metrics = json.loads((february / "metrics.json").read_text())
        show(f"taxi, seed {seed}: training seconds", seconds, most=120)
        show(f"taxi, seed {seed}: training GB", memory, most=2)
        show(
            f"taxi, seed {seed}: log-CRPS (resampling {metrics['resample']['log_crps']:.3f})",
            metrics["log_crps"],
            most=0.33,
        )
        show(f"taxi, seed {seed}: KS (resampling {metrics['resample']['ks']:.3f})", metrics["ks"], most=0.03)
    idle = command(*DGST, "train", "data=flights", f"out={scratch}/demo")[0]
    show("demo, seconds", idle, most=90)
    if "busy" in sys.argv:
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
            try:
                beside = command(*DGST, "train", "data=flights", f"out={scratch}/busy")[0]
            finally:
                busy.kill()
        show("demo beside one busy process, over its idle time", beside / idle, most=1.3)

arrivals = Hawkes().sample(50_000, np.random.default_rng(0))
train, test = dgst.read_log(pd.DataFrame({"arrival": arrivals, "duration": 1.0})).split(0.2)
scores = dgst.evaluate(dgst.fit(train, "nte-e", progress=False), test, train)["arrivals"]
true = hawkes_nll(Hawkes(), arrivals)[len(train) :].mean()
show("Hawkes: RPP's nats per event above the true process", scores["nll"] - true, most=0.03)
show("Hawkes: a Poisson fit's", scores["poisson"]["nll"] - true)
