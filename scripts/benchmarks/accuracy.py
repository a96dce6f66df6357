"""Log-CRPS and coverage beside LightGBM with the same rows and inputs, and the bands of a free run.

Usage: accuracy.py [SEEDS [MODEL]]
"""

import sys
from functools import partial

import numpy as np
from boosting import boosted_draws
from measure import LARGE_LOGS, SMALL_LOGS, cpu, held_out, show

import dgst
from dgst.evaluation.scores.durations import Tally
from dgst.logs.log import customers_of

seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 3
name = sys.argv[2] if len(sys.argv) > 2 else "ras"


def scored(train: dgst.Log, test: dgst.Log, seed: int) -> dict:
    """Only the first seed runs the critic and the system, which change no single customer's distribution."""
    overrides = ["model.adversarial_steps=0", "system=none"] if seed and name == "ras" else []
    return dgst.evaluate(dgst.fit(train, name, seed, overrides, progress=False), test, train)


for cases, target in ((SMALL_LOGS, 0.98), (LARGE_LOGS, 0.97)):
    ratios = []
    for case in cases:
        train, test = held_out(case)
        seconds, draws = cpu(partial(boosted_draws, customers_of(train), customers_of(test)))
        tally = Tally(customers_of(test), 100, bool(customers_of(test).is_open.any()), 0)
        tally.add(np.arange(len(test)), draws)
        peer = tally.scores()["log_crps"]
        show(f"{case}: LightGBM ({seconds:.0f} CPU s)", peer)
        runs = [scored(train, test, seed) for seed in range(seeds)]
        scores = np.array([run["log_crps"] for run in runs])
        show(f"    {name} {scores.round(4)}; resampling {runs[0]['resample']['log_crps']:.3f}", scores.mean())
        show("    90% coverage", np.mean([run["coverage_90"] for run in runs]), 0.87, 0.93)
        ratios.append(scores.mean() / peer)
        show("    over LightGBM", ratios[-1], most=1.01)
        together = runs[0]["together"]
        for size, band in together["block_means"].items():
            title = f"    free run: means of {size} in the band (resampling {band['resample']['coverage_90']:.2f})"
            show(title, band["coverage_90"])
        show("    numbers present in the band", together["present"]["coverage_90"])
        lags = together["autocorrelation"]
        show(f"    lag-1 autocorrelation (real {lags['real'][0]:.3f})", lags["generated"][0])
    show("over LightGBM, geometric mean", np.exp(np.log(ratios).mean()), most=target)
