"""The scores of a model's draws and of its baselines."""

import numpy as np
import pandas as pd
import pytest
from conftest import quick_fit
from scipy import stats

import dgst
from dgst.distributions.goodness import uniform_ks
from dgst.evaluation.scores.durations import Tally, two_sample_ks


@pytest.mark.parametrize("decimals", [0, 8])
def test_ks_is_scipy_s(decimals):
    rng = np.random.default_rng(0)
    first, second = rng.normal(0, 2, 300).round(decimals), rng.normal(0.4, 3, 1000).round(decimals)
    assert two_sample_ks(first, second) == pytest.approx(stats.ks_2samp(first, second).statistic)
    values = rng.random(200) ** 1.3
    assert uniform_ks(values) == pytest.approx(stats.kstest(values, "uniform").statistic)


@pytest.mark.parametrize(("until", "decimals"), [(None, 8), (None, 0), (10.0, 8)])
def test_the_true_law_is_calibrated_under_ties_and_censoring_and_a_wrong_one_is_not(until, decimals):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"arrival": rng.uniform(0, 10, 8000).round(decimals), "duration": rng.exponential(4, 8000).round(decimals)}
    )
    log, scores = dgst.read_log(frame, until=until), []
    for mean in (4, 2):
        tally = Tally(log._customers, 50, until is not None, 0)
        tally.add(np.arange(8000), rng.exponential(mean, (8000, 50)))
        scores.append(tally.scores())
    true, wrong = scores
    assert true["ks"] < 0.02 and true["pit_ks"] < 0.02 and true["coverage_90"] == pytest.approx(0.9, abs=0.012)
    assert wrong["ks"] > 0.1 and wrong["pit_ks"] > 0.1 and wrong["crps"] > true["crps"]


@pytest.mark.slow
def test_evaluate_gives_the_scores_of_the_model_s_own_draws(trained, halves):
    train, test = halves
    scores, draws = dgst.evaluate(trained, test, train), trained.sample(test, history=train)
    seen = test.to_frame()["duration"].to_numpy()
    logs = np.log(draws)
    spread = np.abs(logs[:, :, None] - logs[:, None]).sum((1, 2)) / (100 * 99)
    assert scores["log_crps"] == pytest.approx(np.mean(np.abs(logs - np.log(seen)[:, None]).mean(1) - spread / 2))
    assert scores["error"] == pytest.approx(np.abs(draws.mean(1) - seen).mean())
    assert scores["ks"] == pytest.approx(stats.ks_2samp(seen, draws.ravel()).statistic, abs=0.01)
    assert set(scores["resample"]) >= {"ks", "error", "crps", "log_crps", "pit_ks", "coverage_90"}


@pytest.mark.slow
def test_on_many_short_sequences_the_poisson_baseline_has_no_hindsight():
    gaps = np.random.default_rng(0).exponential(1, (3000, 3))
    log = dgst.read_log(pd.DataFrame({"arrival": gaps.cumsum(1).ravel(), "run": np.arange(9000) // 3}), group="run")
    scores = dgst.evaluate(quick_fit(log, "ras", "trainer.max_epochs=1", "slow_demand=false"), log)["arrivals"]
    assert scores["poisson"]["nll"] == pytest.approx(1 + np.log(gaps[:, 1:].mean()), abs=0.02)
