"""Recovering a two-humped service law from waits, and a tandem from its exit times."""

import numpy as np
import torch
from measure import show, timed

import dgst
from dgst import distributions, queues

for seed in range(3):
    truth, shape = distributions.GaussianMixture([0.5, 2.0], [0.1, 0.25], [2, 1]).requires_grad_(False), (100, 1000)
    arrivals = distributions.Poisson(0.6).sample(shape, 100 + seed).detach()
    waits = queues.fifo(arrivals, distributions.sample(truth, shape, 200 + seed)).wait
    seconds, fit = timed(lambda: dgst.calibrate(arrival_rate=0.6, waits=waits, seed=seed))  # noqa: B023
    error = queues.wasserstein(*(distributions.sample(each, (10**6,)) for each in (fit.service, truth)))
    show(f"waits, seed {seed}: Wasserstein error over the mean (identified: {fit.identified})", error.item(), most=0.06)
    show("    seconds", seconds, most=60)

RATES, MEANS = [0.4, 1.6, 0.8, 0.3], [0.5, 0.9]
for seed in range(2):
    arrivals = distributions.TimeVaryingPoisson(RATES, 40.0).sample((400, 120), 300 + seed)
    tandem = queues.Network([queues.Station(), queues.Station()])
    exits = tandem(arrivals, [distributions.Exponential(mean) for mean in MEANS], seed=400 + seed).departure
    seconds, fit = timed(lambda: dgst.calibrate(exits=exits, servers=[1, 1], seed=seed))  # noqa: B023
    # Exit times cannot tell the order of two exponential servers, so the means are sorted.
    for found, mean in zip(np.sort([law.mean.item() for law in fit.services]), MEANS, strict=True):
        show(f"exits, seed {seed}, {seconds:.0f} s: the mean {mean}, recovered over true", found / mean, 0.9, 1.1)
    assert fit.arrivals is not None
    print(
        "    arrival rates",
        torch.round(fit.arrivals.rates, decimals=2).tolist(),
        "spread of means",
        np.round(fit.mean_spread, 2),
    )
