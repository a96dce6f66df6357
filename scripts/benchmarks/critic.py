"""What the critic earns on the Atlas cluster's jobs, beside the same generator untrained, and beside none.

The first 70% of the log is learned. The rest is generated in six stretches, each from what was known at its start.
Usage: critic.py [PICTURE]
"""

import sys
import warnings
from dataclasses import replace
from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure
from measure import real, show

import dgst
from dgst.api import fitted_of
from dgst.evaluation.reports.plotting import BASELINE, MODEL, OBSERVED
from dgst.evaluation.scores.together import LAGS, Together, autocorrelation, compare_together, short_replay
from dgst.logs.log import customers_of
from dgst.training import Recipe

STRETCHES = 6


def draw(runs: dict[str, list[Together]], path: str) -> None:
    """The first stretch's first path, in whole seconds as `generate` writes it, and the statistics of all."""
    figure = Figure(figsize=(11, 5.2), layout="constrained")
    axes = figure.subplot_mosaic("rrgg;qqaa")
    first = runs["critic"][0]
    for name, values, color, title in (
        ("r", first.real, OBSERVED, "Real"),
        ("g", first.generated[0], MODEL, "Generated"),
    ):
        axes[name].plot(np.exp(values).round(), ".", ms=2, color=color)
        axes[name].set(title=f"{title} jobs, held out", xlabel="job", ylabel="seconds", yscale="log", ylim=(0.7, 3e5))
    levels = np.linspace(0.01, 0.99, 50)
    sides = (np.concatenate([getattr(run, side).ravel() for run in runs["critic"]]) for side in ("real", "generated"))
    true, generated = (np.exp(np.quantile(side, levels)) for side in sides)
    axes["q"].loglog(true, true, color=OBSERVED, lw=1)
    axes["q"].loglog(true, generated, "o", ms=3.5, color=MODEL)
    axes["q"].set(title="Q-Q plot", xlabel="real seconds", ylabel="generated seconds")
    lines = [("real", "critic", "real", OBSERVED), ("RAS", "critic", "generated", MODEL)]
    for label, name, side, color in [*lines, ("generator untrained", "untrained", "generated", BASELINE)]:
        found = [np.mean([autocorrelation(getattr(run, side), lag).mean() for run in runs[name]]) for lag in LAGS]
        axes["a"].semilogx(LAGS, found, "o-", ms=3.5, color=color, label=label)
    axes["a"].set(title="Autocorrelation of log durations", xlabel="jobs apart")
    axes["a"].legend(frameon=False)
    figure.savefig(path, dpi=90)


warnings.simplefilter("ignore")
whole = dgst.read_log(real("bursty/llnl_atlas_2007.csv.gz"), categorical=["user"], covariates=["user", "processors"])
train, test = whole.split(0.3)
model, log = dgst.fit(train, progress=False), customers_of(whole)
cuts = [*np.quantile(customers_of(test).arrival, np.arange(STRETCHES) / STRETCHES, method="lower"), np.inf]
errors, together = {}, {}
for name, noise in (("critic", fitted_of(model).noise), ("untrained", Recipe(train).noise()), ("none", None)):
    fitted = replace(fitted_of(model), noise=noise)
    together[name] = [
        compare_together(short_replay(fitted, log.between(first, end), log.between(-np.inf, first), seed), seed)
        for seed, (first, end) in enumerate(pairwise(cuts))
    ]
    runs = [run.metrics(0) for run in together[name]]
    errors[name] = np.mean([run["block_means"]["30"]["crps"] for run in runs])
    show(f"{name}: CRPS of the means of 30 log durations", errors[name])
    for size in ("30", "300"):
        show(f"    means of {size} in the band", np.mean([run["block_means"][size]["coverage_90"] for run in runs]))
    show("    numbers present in the band", np.mean([run["present"]["coverage_90"] for run in runs]))
    lags = [np.mean([run["autocorrelation"][side][0] for run in runs]) for side in ("real", "generated")]
    show(f"    lag-1 autocorrelation (real {lags[0]:.3f})", lags[1])
show("the untrained generator's CRPS over the critic's", errors["untrained"] / errors["critic"], least=1)
if sys.argv[1:]:
    draw(together, sys.argv[1])
