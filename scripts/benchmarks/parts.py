"""What each part of the default earns: the score without it over the score with it, as the mean of three seeds.

Usage: parts.py [LOG ...]

Each log is cut to its last 6,000 rows, and the first four fifths are learned. The critic is judged by a free run, since
it changes no single customer's distribution. A part that is off by default is switched on instead.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
from measure import LARGE_LOGS, SMALL_LOGS, held_out

from dgst.configuration import training_config
from dgst.logs.log import customers_of
from dgst.scores.evaluation import assess
from dgst.scores.together import free_run
from dgst.training.fitting import train, train_arrivals
from dgst.training.runner import Runner

ROWS, SEEDS = 6000, 3
NO_CRITIC = "model.adversarial_steps=0"
WITHOUT = {
    "arrival state": "model.arrival_state=false",
    "modes": "model.modes=1",
    "anchors": "model.anchors=false",
    "load inputs": "model.load=false",
    "ensemble": "model.ensemble=1",
    "recency": "model.recency=1",
    "resampling": "model.resampling=false",
}
WITH = {"stretch": "model.stretch=true"}


def measure(name: str) -> dict[str, float]:
    log = customers_of(held_out(name)[0]).latest(ROWS)
    first, last = log.split(0.2)

    def runner(seed: int, *words: str) -> Runner:
        return Runner(training_config("ras", seed, ["system=none", *words]), progress=False)

    arrivals = train_arrivals(first, runner(0))
    scores: dict[str, list[float]] = {}
    for seed in range(SEEDS):
        default = train(first, runner(seed), arrivals)
        usual = assess(default, last, first, 100, 0).metrics["log_crps"]
        runs = [free_run(each, last, first, 0).metrics(0) for each in (replace(default, noise=None), default)]
        found = {"critic": np.divide(*(run["block_means"]["30"]["crps"] for run in runs))}
        for part, word in (WITHOUT | WITH).items():
            other = assess(train(first, runner(seed, word, NO_CRITIC), arrivals), last, first, 100, 0)
            found[part] = (other.metrics["log_crps"] / usual) ** (1 if part in WITHOUT else -1)
        for part, ratio in found.items():
            scores.setdefault(part, []).append(ratio)
    return {part: float(np.mean(ratios)) for part, ratios in scores.items()}


warnings.simplefilter("ignore")
for name in sys.argv[1:] or LARGE_LOGS + SMALL_LOGS:
    print(name, ", ".join(f"{part} {ratio - 1:+.1%}" for part, ratio in measure(name).items()), flush=True)
