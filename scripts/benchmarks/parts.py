"""What each part of the default earns: the score without it over the score with it, as the mean of three seeds.

Usage: parts.py [LOG ...]

Each log is cut to its last 6,000 rows, and the first four fifths are learned, by two copies as on a large log. The
critic is judged by a free run, since it changes no single customer's distribution. "few" is the last 400 calls.
"""

import sys
import warnings
from collections import defaultdict
from dataclasses import replace

import numpy as np
from measure import LARGE_LOGS, SMALL_LOGS, held_out

from dgst.configuration import training_config
from dgst.evaluation.scores.evaluation import assess
from dgst.evaluation.scores.together import compare_together, short_replay
from dgst.logs.log import customers_of
from dgst.model.fitted import Fitted
from dgst.training.runner import Runner
from dgst.training.sequence import train, train_arrivals

ROWS, SEEDS = 6000, 3
NO_CRITIC = "model.adversarial_steps=0"
WITHOUT = {
    "arrival state": "model.arrival_state=false",
    "modes": "model.modes=1",
    "anchors": "model.anchors=false",
    "load inputs": "model.load=false",
    "ensemble": "model.ensemble=1",
    "recency": "model.recency=1",
}


def measure(name: str) -> dict[str, float]:
    log = customers_of(held_out("call centre" if name == "few" else name)[0]).latest(400 if name == "few" else ROWS)
    first, last = log.split(0.2)

    def runner(seed: int, *words: str) -> Runner:
        words = ("system=none", "model.ensemble=2", "model.recency=3", "model.resampling=true", *words)
        return Runner(training_config("ras", seed, words), progress=False)

    def score(model: Fitted) -> float:
        return assess(model, last, first, 100, 0).metrics["log_crps"]

    arrivals = train_arrivals(first, runner(0))
    ratios: dict[str, list[float]] = defaultdict(list)
    for seed in range(SEEDS):
        model = train(first, runner(seed), arrivals)
        usual = score(model)
        runs = [
            compare_together(short_replay(each, last, first, 0), 0).metrics(0)
            for each in (replace(model, noise=None), model)
        ]
        ratios["critic"].append(np.divide(*(run["block_means"]["30"]["crps"] for run in runs)))
        for part, word in WITHOUT.items():
            ratios[part].append(score(train(first, runner(seed, word, NO_CRITIC), arrivals)) / usual)
        ratios["stretch"].append(usual / score(train(first, runner(seed, "model.stretch=true", NO_CRITIC), arrivals)))
        model.service[0].resampled.zero_()
        ratios["resampling"].append(score(model) / usual)
    return {part: float(np.mean(each)) for part, each in ratios.items()}


warnings.simplefilter("ignore")
for name in sys.argv[1:] or (*LARGE_LOGS, *SMALL_LOGS, "few"):
    print(name, ", ".join(f"{part} {ratio - 1:+.1%}" for part, ratio in measure(name).items()), flush=True)
