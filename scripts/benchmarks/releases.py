"""The simulator beside those of earlier releases: its speed, and the durations of the models that they trained.

Each release is taken from git, and runs in a process of its own. Usage: releases.py [speed] [models]
"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from io import BytesIO
from pathlib import Path

import numpy as np
from measure import calls, real, show

ROOT = Path(__file__).resolve().parents[2]
SPEED = """
import time, dgst
model = dgst.load("nyc-taxi")
model.simulate("1h", paths=2)
cpu, wall = time.process_time(), time.perf_counter()
count = len(model.simulate("7d", paths=100))
print([count / (time.process_time() - cpu), count / (time.perf_counter() - wall)])
"""
DURATIONS = """
import os, sys, numpy, dgst
folder, path, options, horizon = sys.argv[1:]
log = dgst.read_log(path, **eval(options))
if not os.path.exists(folder):
    dgst.fit(log, progress=False).save(folder)
rows = dgst.load(folder).simulate(horizon, 300, log)
durations = rows["duration"][numpy.isfinite(rows["duration"])]
print([float(each) for each in (durations.mean(), *durations.quantile([0.1, 0.5, 0.9]))])
"""


def unpacked(commit: str, scratch: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit, "dgst", "configs"], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
        files.extractall(scratch / commit, filter="data")
    (scratch / commit / "configs").rename(scratch / commit / "dgst" / "configs")
    return scratch / commit


def run(release: Path, program: str, *arguments: object) -> np.ndarray:
    command = [sys.executable, "-W", "ignore", "-c", program, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(release)}
    done = subprocess.run(command, cwd=release, env=environment, stdout=subprocess.PIPE, check=True)
    return np.array(json.loads(done.stdout.splitlines()[-1]))


with tempfile.TemporaryDirectory() as folder:
    scratch = Path(folder)
    if "speed" in sys.argv or not sys.argv[1:]:
        before = unpacked("178befb", scratch)
        old, new = np.median([[run(each, SPEED) for each in (before, ROOT)] for _ in range(3)], 0)
        show(f"customers per CPU second (release 178befb: {old[0]:,.0f})", new[0])
        show("    over that release's", new[0] / old[0], least=2.5)
        show(f"    per second on {os.cpu_count()} cores, over that release's", new[1] / old[1])
    if "models" in sys.argv or not sys.argv[1:]:
        logs = {
            "calls": (calls(2), {}, "3d"),
            "charging": (real("messy/Dataset 1_EV charging reports.csv"), {"categorical": ["User_ID"]}, "28d"),
        }
        for commit in ("e0dcd79", "ecffe54"):
            before = unpacked(commit, scratch)
            for name, arguments in logs.items():
                old, new = (run(each, DURATIONS, scratch / f"{commit}-{name}", *arguments) for each in (before, ROOT))
                misses = new / old - 1
                show(f"{commit}, {name}: mean, q10, q50, q90 {misses.round(3)}", np.abs(misses).max(), most=0.05)
