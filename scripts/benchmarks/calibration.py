"""Recovering a two-humped service law from waits, and a tandem from its exit times."""

import numpy as np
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

RUSH, LULL = (distributions.TimeVaryingPoisson(rates, 10.0) for rates in ([1.5, 0.8, 0.3, 0.6], [0.3, 1.5, 0.8, 0.6]))
MEANS = [0.6, 0.9]
CASES = {
    "regular service, arrivals learned": (RUSH, 2.0, {"period": 10.0}),
    "exponential service, arrivals known": (RUSH, 1.0, {"arrival_rate": RUSH, "family": "exponential"}),
    "exponential service, arrivals learned": (RUSH, 1.0, {"period": 10.0, "family": "exponential"}),
    "the same after a quiet start": (LULL, 1.0, {"period": 10.0, "family": "exponential"}),
}
for title, (process, shape_parameter, options) in CASES.items():
    tandem, laws = (
        queues.Network([queues.Station()] * 2),
        [distributions.Weibull(mean, shape_parameter) for mean in MEANS],
    )
    exits = tandem(process.sample((4000, 30), 300), laws, seed=400).departure
    seconds, fit = timed(lambda: dgst.calibrate(exits=exits, servers=[1, 1], **options))  # noqa: B023
    spreads, rates = (np.round(each, 2) for each in (fit.mean_spread, fit.arrivals.rates.tolist()))
    print(f"exits, {title}: {seconds:.0f} s, spread of means {spreads}, rates {rates}")
    # Exit times hardly tell the order of the stations, so the means are sorted.
    for found, mean in zip(np.sort([law.mean.item() for law in fit.services]), MEANS, strict=True):
        show(f"    the mean {mean}, recovered over true", found / mean, 0.9, 1.1)
