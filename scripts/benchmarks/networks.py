"""A learned network beside the true one, and beside real logs. Usage: networks.py [emergency] [real] [growth]"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measure import DGST, command, real, show, timed

import dgst
from dgst.datasets import emergency_department

ROLES = {"case": "patient", "station": "step", "arrival": "queued", "start": "in", "departure": "out"}
DAYS = 84  # which have 28,000 visits


def read(table: pd.DataFrame) -> dgst.Log:
    return dgst.read_log(table, **ROLES, categorical=["urgency"])


def figures(visits: pd.DataFrame) -> np.ndarray:
    """The mean stay, its 90th percentile, and all that a case waits."""
    ends = visits["arrival"] + pd.to_timedelta(visits["wait"] + visits["duration"], "s")
    cases = visits.assign(end=ends).groupby([name for name in ("path", "case") if name in visits], observed=True)
    stays = (cases["end"].max() - cases["arrival"].min()).dt.total_seconds()
    return np.array([stays.mean(), stays.quantile(0.9), cases["wait"].sum().mean()])


def emergency() -> None:
    log = read(emergency_department(DAYS))
    seconds, model = timed(lambda: dgst.fit(log, progress=False))
    show(f"seconds to train on {len(log):,} visits", seconds, most=120)
    model.simulate("1d", paths=2)
    show("seconds for 50 paths of a week", timed(lambda: model.simulate("7d", paths=50))[0], most=10)
    scores = dgst.evaluate(model, read(emergency_department(28, seed=1)))
    show("log-CRPS over resampling by station and kind", scores["log_crps"] / scores["resample"]["log_crps"], most=1)
    hours = pd.date_range("2025-03-03", periods=24, freq="h")
    roster = pd.DataFrame({"start": hours, "servers": 4 + ((hours.hour >= 10) & (hours.hour < 22))})
    what_ifs = {
        "as logged": ({}, None),
        "a second scanner": ({"scanners": 2}, {"scan": 2}),
        "one more doctor": ({"doctors": 4}, {"doctor": roster}),
    }
    for name, (change, servers) in what_ifs.items():
        truth = read(emergency_department(2 * 365, seed=2, **change))
        errors = figures(model.replay(truth, servers=servers, paths=2)) / figures(truth.to_frame()) - 1
        for what, error, most in zip(("mean stay", "90th percentile", "wait"), errors, (0.08, 0.1, 0.2), strict=True):
            show(f"{name}: error in the {what}", error, -most, most)


def real_logs() -> None:
    """Each learns from the first 70% of its cases, and replays the rest."""
    office = {
        "case": "case_id",
        "station": "activity",
        "start": "start_time",
        "departure": "end_time",
        "server": "resource",
    }
    mine = {"case": "case", "station": "station", "start": "start", "departure": "end", "categorical": ["truck"]}
    logs = {"networks/mine_cycles.csv.gz": mine, "events/acr.csv.gz": office, "events/bpic2012w.csv.gz": office}
    for path, roles in logs.items():
        past, later = dgst.read_log(real(path), **roles).split(0.3)
        scores = dgst.evaluate(model := dgst.fit(past, progress=False), later, past)
        queues = sum(pool[0] not in model.system.delays for pool in model.system.pools)
        ratio = scores["log_crps"] / scores["resample"]["log_crps"]
        show(f"{path}, {queues} queues: log-CRPS over resampling", ratio, most=1)
        for name in ("stay", "wait"):
            found = scores["replay"][name]
            plain = found["training_mean"] / found["real"] - 1
            show(f"    error in the {name} (the training mean's: {plain:+.3f})", found["replayed"] / found["real"] - 1)
        show("    KS of stays", scores["replay"]["stay_ks"])
        show("    runs of three stations that differ", scores["replay"]["routes"])


def growth() -> None:
    with tempfile.TemporaryDirectory() as folder:
        costs = []
        for days in (DAYS, 10 * DAYS):
            emergency_department(days).to_parquet(path := Path(folder) / f"{days}.parquet")
            options = [f"data.{role}={name}" for role, name in ROLES.items()]
            costs.append(command(*DGST, "train", path, *options, "data.categorical=urgency", f"out={folder}/{days}"))
            show(f"dgst train on {days} days: seconds, at {costs[-1][1]:.2f} GB", costs[-1][0])
    for what, small, large in zip(("time", "memory"), *costs, strict=True):
        show(f"ten times the log: {what}", large / small, most=10)


warnings.simplefilter("ignore")
for part in sys.argv[1:] or ("growth", "emergency", "real"):  # first, since a child inherits its parent's peak memory
    {"emergency": emergency, "real": real_logs, "growth": growth}[part]()
