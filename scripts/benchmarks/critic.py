"""What the critic earns on the Atlas cluster's jobs, beside no dependence and the same generator fitted by CRPS.

The first 70% of the log is learned. The rest is generated in six stretches, each from what was known at its start.
"""

import warnings
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from measure import real, show

import dgst
from dgst.configuration import training_config
from dgst.features.inputs import Inputs
from dgst.logs.log import customers_of
from dgst.model import fitted_of
from dgst.nn import NoiseGenerator
from dgst.scores.together import free_run
from dgst.training import DependenceStage, Recipe
from dgst.training.runner import Runner
from dgst.training.stage import weighted_mean

STRETCHES = 6


class ByCRPS(DependenceStage):
    """Descends on the CRPS of all that the critic would see, for as many steps."""

    def improve(self, batch: Inputs) -> torch.Tensor:
        loss = weighted_mean(self.loss(self.network, batch), batch["weight"])
        self.descend(self.trainer.optimizers[:1], loss)
        return loss


def without_critic(model: dgst.Model, log: dgst.Log) -> NoiseGenerator:
    recipe = Recipe(log)
    recipe.arrivals = fitted_of(model).arrivals
    network, data = recipe.noise(), recipe.dependence_data(fitted_of(model).service[0])
    stage = ByCRPS(network, recipe.noise_critic(), recipe.settings.model, seed=data.seed)
    epochs = int(np.ceil(recipe.settings.model.adversarial_steps / data.steps))
    Runner(training_config("ras", 0, ()), progress=False).fit(stage, data, epochs)
    return network


def repeats(users: np.ndarray) -> float:
    return float(np.mean(users[1:] == users[:-1]))


warnings.simplefilter("ignore")
whole = dgst.read_log(real("bursty/llnl_atlas_2007.csv.gz"), categorical=["user"], covariates=["user", "processors"])
train, test = whole.split(0.3)
model, log = dgst.fit(train, progress=False), customers_of(whole)
cuts = [*np.quantile(customers_of(test).arrival, np.arange(STRETCHES) / STRETCHES, method="lower"), np.inf]
errors = {}
for name, noise in (("critic", fitted_of(model).noise), ("CRPS", without_critic(model, train)), ("none", None)):
    fitted = replace(fitted_of(model), noise=noise)
    runs = [
        free_run(fitted, log.between(first, end), log.between(-np.inf, first), seed).metrics(seed)
        for seed, (first, end) in enumerate(pairwise(cuts))
    ]
    errors[name] = np.mean([run["block_means"]["30"]["crps"] for run in runs])
    show(f"{name}: CRPS of the means of 30 log durations", errors[name])
    for size in ("30", "300"):
        show(f"    means of {size} in the band", np.mean([run["block_means"][size]["coverage_90"] for run in runs]))
    show("    numbers present in the band", np.mean([run["present"]["coverage_90"] for run in runs]))
    lags = [np.mean([run["autocorrelation"][side][0] for run in runs]) for side in ("real", "generated")]
    show(f"    lag-1 autocorrelation (real {lags[0]:.3f})", lags[1])
show("no dependence over the critic's", errors["none"] / errors["critic"], least=1.05)

true, future = repeats(test.to_frame()["user"].to_numpy()), model.simulate("28d", paths=5, history=train)
show(f"jobs from the last job's user (real {true:.3f})", repeats(future["user"].to_numpy()), true - 0.05, true + 0.05)
