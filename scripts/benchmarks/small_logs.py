"""RAS beside resampling on cuts of 300 and 1,000 rows, each scored on the 1,000 rows that follow it."""

import numpy as np
from measure import LARGE_LOGS, SMALL_LOGS, held_out, show

import dgst
from dgst.logs.log import customers_of

SEEDS, SCORED = 3, 1000

for case in (*LARGE_LOGS, *SMALL_LOGS):
    log = customers_of(held_out(case)[0])
    for rows in (300, 1000):
        ratios = []
        for seed in range(SEEDS):
            first = np.random.default_rng([seed, rows]).integers(len(log) - rows - SCORED)
            train, test = dgst.Log(log.take(slice(first, first + rows + SCORED))).split(SCORED / (rows + SCORED))
            # Neither key has a part in a customer's predicted duration.
            model = dgst.fit(train, seed=seed, overrides=["system=none", "slow_demand=false"], progress=False)
            scores = dgst.evaluate(model, test, train)
            ratios.append(scores["log_crps"] / scores["resample"]["log_crps"])
        show(f"{case}, {rows:,} rows: over resampling, at worst {max(ratios):.3f}", np.mean(ratios), most=1.02)
