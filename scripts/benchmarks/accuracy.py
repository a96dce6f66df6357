"""Log-CRPS and coverage beside LightGBM with all of dgst's inputs, with one set of defaults.

Usage: accuracy.py [MODEL ...]
"""

import sys
from functools import partial

import numpy as np
from boosting import boosted_draws
from measure import LARGE_LOGS, SMALL_LOGS, cpu, held_out, show

import dgst
from dgst.logs.log import customers_of
from dgst.scores.durations import Tally

models = sys.argv[1:] or ["ras", "mixture"]
for cases, target in ((LARGE_LOGS, 0.97), (SMALL_LOGS, 0.98)):
    ratios: dict[str, list[float]] = {name: [] for name in models}
    for case in cases:
        train, test = held_out(case)
        seconds, draws = cpu(partial(boosted_draws, customers_of(train), customers_of(test)))
        tally = Tally(customers_of(test), 100, bool(customers_of(test).is_open.any()), 0)
        tally.add(np.arange(len(test)), draws)
        peer = tally.scores()["log_crps"]
        show(f"{case}: LightGBM ({seconds:.0f} CPU s)", peer)
        for name in models:
            seconds, model = cpu(partial(dgst.fit, train, name, progress=False))
            scores = dgst.evaluate(model, test, train)
            resampled = scores["resample"]["log_crps"]
            show(f"{case}: {name} ({seconds:.0f} CPU s; resampling {resampled:.3f})", scores["log_crps"])
            show("    90% coverage", scores["coverage_90"], 0.87, 0.93)
            ratios[name].append(scores["log_crps"] / peer)
            show("    over LightGBM", ratios[name][-1], most=1.01 if name == "ras" else None)
    for name, values in ratios.items():
        show(f"{name} over LightGBM, geometric mean", np.exp(np.log(values).mean()), most=target)
