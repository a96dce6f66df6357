"""Figure 3 of the paper: the mean queue length from Eq. 14, from simulation, and from RAS.

Usage: figure3.py [PICTURE]
"""

import sys
from pathlib import Path

import numpy as np
from measure import show, system

import dgst
from dgst.configuration import compose
from dgst.datasets.hawkes import Hawkes
from dgst.datasets.phase_type import PhaseType
from dgst.datasets.synthetic import mean_queue_length
from dgst.evaluation.reports.plotting import BASELINE, MODEL, OBSERVED, Picture, drawing

TIMES, TEST_RUNS = np.arange(0, 8.01, 0.25), 8000
settings = compose("inspect", ["data=h-pt"])["data"]
service = PhaseType(**settings["phases"])


def runs(count: int, seed: int) -> dgst.Log:
    """Independent runs from empty, with all arrivals up to the last plotted time."""
    frame = system("h-pt", "data.size=400", f"data.runs={count}", f"data.seed={seed}").to_frame()
    return dgst.read_log(frame[frame["arrival"] <= TIMES[-1]])


def queue_length(arrival: np.ndarray, durations: np.ndarray) -> np.ndarray:
    present = [((arrival <= time) & (arrival + durations.T > time)).sum(-1).mean() for time in TIMES]
    return np.array(present) / TEST_RUNS


# The runs are copies of one system, so the model is not told which is which.
model, test = dgst.fit(runs(2000, 0), overrides=["model.groups=false"], progress=False), runs(TEST_RUNS, 1)
frame = test.to_frame()
exact = mean_queue_length(Hawkes(**settings["hawkes"]), service, TIMES)
simulated = queue_length(frame["arrival"].to_numpy(), frame["duration"].to_numpy())
learned = queue_length(frame["arrival"].to_numpy(), model.sample(test, draws=4))
later = service.mean < TIMES
show("simulation: largest relative distance from Eq. 14", np.abs(simulated[later] / exact[later] - 1).max())
show("RAS: largest relative distance from Eq. 14", np.abs(learned[later] / exact[later] - 1).max(), most=0.03)

picture = Picture("figure3", "")
with drawing(picture) as axes:
    axes.plot(TIMES, exact, color=OBSERVED, label="Eq. 14")
    axes.plot(TIMES, simulated, "x", color=BASELINE, label="simulation")
    axes.plot(TIMES, learned, "o", color=MODEL, ms=3.5, label="RAS")
    axes.set(title="Hawkes / phase-type / ∞", xlabel="time", ylabel="mean queue length")
    axes.legend()
Path(sys.argv[1] if len(sys.argv) > 1 else "figure3.png").write_bytes(picture.png)
