"""What release d86e56a simulated and scored with some saved stations and networks.

Only public names are used, so `python tests/pinned.py` writes the pins again under that release.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from conftest import centre, jobs, read_centre, read_jobs, read_shop, shop

import dgst
from dgst import queues

FOLDER = Path(__file__).parent / "fixtures" / "format-4"
MONDAY, SECOND = pd.Timestamp("2024-01-01"), pd.Timedelta("1s")
TINY = ["trainer.max_epochs=4", "model.width=6", "model.embedding=2", "model.ensemble=2", "arrivals.hidden=3"]
TINY += ["model.hidden=3", "model.critic_hidden=4", "model.modes=5", "model.adversarial_steps=10"]
PATHS = 40


def team():
    """Four agents of unequal speed, two of whom take foreign calls."""
    rng = np.random.default_rng(0)
    arrival, kind = rng.exponential(110, 3000).cumsum().round(), (rng.random(3000) < 0.3).astype(int)
    crew = queues.Crew([1.5, 1.0, 0.5, 1.0], [[1, 1], [1, 0], [1, 0], [1, 1]])
    run = queues.fifo(arrival, rng.gamma(4, 70, 3000), crew, kinds=kind)
    columns = {"arrival": MONDAY + arrival * SECOND, "wait": run.wait.round(), "duration": run.service.round()}
    columns |= {"agent": np.array(list("ABCD"))[run.server], "kind": np.array(["local", "foreign"])[kind]}
    return dgst.read_log(pd.DataFrame(columns), unit="s", server="agent", categorical=["kind"])


def sites():
    """Two sites with one and with three servers."""
    rng, parts = np.random.default_rng(1), []
    for site, servers in (("north", 1), ("south", 3)):
        arrival = rng.exponential(400 / servers, 700 * servers).cumsum().round()
        run = queues.fifo(arrival, rng.gamma(4, 65, len(arrival)).round(), servers)
        columns = {"arrival": MONDAY + arrival * SECOND, "wait": run.wait, "duration": run.service, "site": site}
        parts.append(pd.DataFrame(columns))
    return dgst.read_log(pd.concat(parts), unit="s", group="site")


def unqueued():
    """Waits that no queue explains."""
    rng = np.random.default_rng(2)
    columns = {"arrival": MONDAY + rng.exponential(200, 1500).cumsum().round() * SECOND}
    columns |= {"wait": rng.exponential(900, 1500).round(), "duration": rng.gamma(3, 400, 1500).round()}
    return dgst.read_log(pd.DataFrame(columns), unit="s")


def line():
    """Three stations in a row. The second has pauses and impatient customers, and the third only a delay."""
    rng = np.random.default_rng(3)
    arrival, work = rng.exponential(100, 3000).cumsum().round(), rng.gamma(4, [12, 30, 20], (3000, 3)).round()
    network = queues.Network([queues.Station(), queues.Station("fifo", 2), queues.Station("infinite_server")])
    patience, pauses = rng.exponential([np.inf, 900, np.inf], (3000, 3)), rng.exponential([0, 40, 0], (3000, 3))
    rows = network(arrival, work, patience=patience, pauses=pauses).records()
    rows["wait"] += rng.exponential(300, len(rows)) * (rows["station"] == 2)
    rows = rows.assign(left=~rows["served"], station=np.take(["desk", "check", "post"], rows["station"])).round()
    roles = {"case": "customer", "station": "station", "wait": "wait", "duration": "service", "arrival": "arrival"}
    return dgst.read_log(rows, **roles, abandoned="left", unit="s")


def department():
    table = dgst.datasets.emergency_department(4)
    return dgst.read_log(table, case="patient", station="step", categorical=["urgency"])


# For each saved model: its log, a horizon, and a what-if on its servers and on their speed.
CASES = {
    "centre": (lambda: read_centre(centre(1)), "1d", 5, 1.2),
    "shared": (lambda: read_shop(shop(600)), "6h", 3, 1.2),
    "ruled": (lambda: read_jobs(jobs(600)), "2d", 16, 0.8),
    "team": (team, "12h", 5, 1.2),
    "sites": (sites, "12h", 4, 1.2),
    "unqueued": (unqueued, "12h", 9, 1.2),
    "network": (department, "2d", {"scan": 2}, {"doctor": 1.2}),
    "line": (line, "8h", {"check": 3, "post": 2}, {"desk": 1.2}),
}


def by_path(rows):
    """The mean over the paths of each figure, with its standard error."""
    waits = rows.get("wait", 0 * rows["duration"])
    figures = {"duration": rows["duration"], "wait": waits, "waited": waits > 0, "abandoned": rows["abandoned"]}
    table = pd.DataFrame(figures).astype(float).groupby(rows["path"].to_numpy())
    table = table.mean().assign(rows=table.size(), long_wait=table["wait"].quantile(0.9))
    return {name: [values.mean(), values.sem()] for name, values in table.items()}


def simulations(name):
    model, (read, horizon, servers, speed) = dgst.load(FOLDER / name), CASES[name]
    history, log = read().split(0.3)
    future = {"horizon": horizon, "paths": PATHS, "history": history, "include_abandoned": True}
    in_progress = future | {"horizon": "20min", "paths": 5 * PATHS, "include_open": True}
    return {
        "from empty": by_path(model.simulate(**future | {"history": None})),
        "in progress": by_path(model.simulate(**in_progress)),
        "demand": by_path(model.simulate(**future, demand=1.15)),
        "servers": by_path(model.simulate(**future, servers=servers)),
        "speed": by_path(model.simulate(**future, speed=speed)),
        "replay": by_path(model.replay(log, history, paths=PATHS)),
    }


def scores(name):
    model, (history, log) = dgst.load(FOLDER / name), CASES[name][0]().split(0.1)
    metrics = dgst.evaluate(model, log, history, draws=50)
    if model.system.kind == "network":  # that release scored a network's durations as if there were no history
        metrics |= dgst.evaluate(model, log, draws=50) | {"arrivals": metrics["arrivals"]}
    return {
        "log_crps": metrics["log_crps"],
        "coverage_90": metrics["coverage_90"],
        "resampled": metrics["resample"]["log_crps"],
        "arrivals": metrics["arrivals"]["nll"],
        "forecast": model.forecast("12h", history, "6h")["mean"].sum(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, (read, *_) in CASES.items():
        if not (FOLDER / name).exists():
            dgst.fit(read(), overrides=TINY, progress=False).save(FOLDER / name)
    pins = {}
    for name in CASES:
        system = str(dgst.load(FOLDER / name).system)
        pins[name] = {"system": system, "simulations": simulations(name), "scores": scores(name)}
    rounded = json.loads(json.dumps(pins), parse_float=lambda text: float(f"{float(text):.6g}"))
    (FOLDER / "pinned.json").write_text(json.dumps(rounded) + "\n")
