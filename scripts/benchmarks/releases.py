"""The simulator beside those of earlier releases: its speed and memory, and the durations of their own models.

Each release is taken from git, and runs in a process of its own. Usage: releases.py [speed] [memory] [models]
"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from measure import calls, real, show

ROOT = Path(__file__).resolve().parents[2]
LAST_RELEASE = "d86e56a"
TURNS = 3
# The tests' saved models are tiny, so whatever the simulator adds to their networks' time shows in full.
SPEED = """
import json, os, sys, time, dgst
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
sys.path.append(sys.argv[1])
import pinned
taxi, jobs = dgst.load("nyc-taxi"), {}
trips = taxi.generate("2d")
jobs["taxi: simulate"] = lambda: taxi.simulate("7d", 30)
jobs["taxi: simulate after a history"] = lambda: taxi.simulate("7d", 30, trips)
for name, (read, *_) in pinned.CASES.items():
    model, (history, log) = dgst.load(pinned.FOLDER / name), read().split(0.5)
    jobs[f"{name}: simulate"] = lambda model=model: model.simulate("10d", 30)
    jobs[f"{name}: simulate after a history"] = lambda model=model, history=history: model.simulate("10d", 30, history)
    jobs[f"{name}: replay"] = lambda model=model, log=log, history=history: model.replay(log, history, paths=150)
    if name in ("centre", "network"):
        station = {"station": "doctor"} if name == "network" else {}
        jobs[f"{name}: one short path"] = lambda model=model: [model.simulate("1d", 1, seed=n) for n in range(10)]
        jobs[f"{name}: generate"] = lambda model=model: model.generate("150d")
        jobs[f"{name}: workload"] = lambda model=model: model.workload("10d", 20)
        jobs[f"{name}: staff"] = lambda model=model, at=station: dgst.staff(model, horizon="2d", paths=30, **at)
jobs["line: bottlenecks"] = lambda: dgst.bottlenecks(model, horizon="3d")
print(json.dumps(list(jobs)), flush=True)
for name in sys.stdin:
    start = time.process_time()
    jobs[name.strip()]()
    print(time.process_time() - start, flush=True)
"""
MEMORY = """
import resource, sys, dgst
model = dgst.load(sys.argv[1])
visits = model.simulate(f"{round(4e6 / model.forecast('7d')['mean'].sum() * 7)}d", paths=1)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
print([peak, int(visits["case"].max()), len(visits)])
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


def started(release: Path, program: str, *arguments: object) -> subprocess.Popen:
    command = [sys.executable, "-W", "ignore", "-c", program, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(release)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=release, env=environment, **pipes)


def run(release: Path, program: str, *arguments: object) -> Any:
    return json.loads(started(release, program, *arguments).communicate()[0].splitlines()[-1])


def seconds_for(job: str, *processes: subprocess.Popen) -> list[float]:
    """Run the job in all processes at once. They share one core, so a drift in its speed hits all alike."""
    for process in processes:
        print(job, file=process.stdin, flush=True)
    return [float(process.stdout.readline()) for process in processes]


with tempfile.TemporaryDirectory() as folder:
    scratch = Path(folder)
    last = unpacked(LAST_RELEASE, scratch)
    if "speed" in sys.argv or not sys.argv[1:]:
        with started(last, SPEED, ROOT / "tests") as before, started(ROOT, SPEED, ROOT / "tests") as now:
            jobs, _ = (json.loads(process.stdout.readline()) for process in (before, now))
            for job in jobs:
                seconds_for(job, before, now)  # compiles
                old, new = np.transpose([seconds_for(job, before, now) for _ in range(TURNS)])
                show(f"{job}: {np.median(new):.2f} CPU s, over {LAST_RELEASE}'s", np.median(new / old), most=1)
    if "memory" in sys.argv or not sys.argv[1:]:
        for name in ("network", "line"):
            old, (peak, cases, visits) = (
                run(each, MEMORY, ROOT / "tests/fixtures/format-4" / name) for each in (last, ROOT)
            )
            show(f"GB for {cases:,} cases and {visits:,} visits ({LAST_RELEASE}: {old[0]:.1f})", peak, most=1.5)
    if "models" in sys.argv or not sys.argv[1:]:
        logs = {
            "calls": (calls(2), {}, "3d"),
            "charging": (real("messy/Dataset 1_EV charging reports.csv"), {"categorical": ["User_ID"]}, "28d"),
        }
        for commit in ("e0dcd79", "ecffe54"):
            before = unpacked(commit, scratch)
            for name, arguments in logs.items():
                old, new = (run(each, DURATIONS, scratch / f"{commit}-{name}", *arguments) for each in (before, ROOT))
                misses = np.divide(new, old) - 1
                show(f"{commit}, {name}: mean, q10, q50, q90 {misses.round(3)}", np.abs(misses).max(), most=0.05)
