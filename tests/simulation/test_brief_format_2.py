"""A briefly trained model of format 2 has a large correction, and still simulates what its own release did.

Release ecffe54 made the fixture, and then wrote ``brief.json`` from ``figures`` with 400 paths:

    dgst.fit(two_servers(2250), "ns-g", overrides=["trainer.max_epochs=2", "model.width=32"])
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dgst

FORMAT_2 = Path(__file__).parents[1] / "fixtures" / "format-2"
SLOWNESS = {"no history": None, "the training log": 1.0, "a slower history": 1.2}


def two_servers(count, seed=0, slowness=1.0, begin=0.0):
    """Poisson arrivals of two kinds, with log-normal durations, at two FIFO servers that are busy 70% of the time."""
    rng = np.random.default_rng(seed)
    arrival = begin + rng.exponential(60, count).cumsum()
    kind = rng.choice(["a", "b"], count)
    duration = slowness * rng.lognormal(np.where(kind == "a", 4.0, 4.5), 0.5)
    free_at, start = np.zeros(2), np.empty(count)
    for row in range(count):
        server = free_at.argmin()
        start[row] = max(arrival[row], free_at[server])
        free_at[server] = start[row] + duration[row]
    table = pd.DataFrame({"arrival": arrival, "start": start, "departure": start + duration, "kind": kind})
    return dgst.read_log(table, start="start", categorical=["kind"])


def figures(case, paths):
    model = dgst.load(FORMAT_2 / "brief")
    history = None if SLOWNESS[case] is None else two_servers(2250, slowness=SLOWNESS[case])
    durations = model.simulate(60_000, paths, history, seed=0)["duration"]
    replayed = model.replay(two_servers(1000, seed=1, begin=140_000), history=history, paths=paths, seed=0)
    return {
        "durations": [durations.mean(), *durations.quantile([0.1, 0.5, 0.9])],
        "replayed wait": replayed["wait"].mean(),
    }


# That release followed a slower history by another estimate of the level, and a busy queue magnifies the difference.
@pytest.mark.parametrize(
    ("case", "duration_tolerance", "wait_tolerance"),
    [("no history", 0.02, 0.08), ("the training log", 0.02, 0.08), ("a slower history", 0.04, 0.2)],
)
def test_the_durations_and_waits_are_those_of_its_release(case, duration_tolerance, wait_tolerance):
    expected = json.loads((FORMAT_2 / "brief.json").read_text())[case]
    simulated = figures(case, paths=50)
    assert simulated["durations"] == pytest.approx(expected["durations"], rel=duration_tolerance)
    assert simulated["replayed wait"] == pytest.approx(expected["replayed wait"], rel=wait_tolerance)
