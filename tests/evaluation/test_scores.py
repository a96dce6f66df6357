import numpy as np
import pandas as pd
import pytest
from conftest import quick_fit
from scipy import stats

import dgst
from dgst.evaluation.scores.durations import Tally, two_sample_ks, uniform_ks
from dgst.utils.crps import crps
from dgst.utils.occupancy import mean_in_system
from dgst.utils.survival import kaplan_meier, survival_quantiles


def test_crps_is_unbiased_for_the_closed_form_even_with_three_draws():
    draws = np.sort(np.random.default_rng(0).standard_normal((200_000, 3)), axis=1)
    exact = 0.7 * (2 * stats.norm.cdf(0.7) - 1) + 2 * stats.norm.pdf(0.7) - np.pi**-0.5
    assert crps(draws, np.full(len(draws), 0.7)).mean() == pytest.approx(exact, abs=3e-3)


@pytest.mark.parametrize("decimals", [0, 8])
def test_ks_is_scipy_s(decimals):
    rng = np.random.default_rng(0)
    first, second = rng.normal(0, 2, 300).round(decimals), rng.normal(0.4, 3, 1000).round(decimals)
    assert two_sample_ks(first, second) == pytest.approx(stats.ks_2samp(first, second).statistic)
    values = rng.random(200) ** 1.3
    assert uniform_ks(values) == pytest.approx(stats.kstest(values, "uniform").statistic)


def test_kaplan_meier_is_scipy_s():
    rng = np.random.default_rng(0)
    durations, is_open = rng.integers(1, 40, 500).astype(float), rng.random(500) < 0.4
    times, share = kaplan_meier(durations, is_open)
    np.testing.assert_allclose(
        share, stats.ecdf(stats.CensoredData.right_censored(durations, is_open)).sf.evaluate(times)
    )
    assert survival_quantiles(np.array([1.0, 2, 5, 5]), np.array([0, 0, 1, 1], bool), 4).tolist() == [
        1,
        2,
        np.inf,
        np.inf,
    ]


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


def test_the_number_in_the_system_is_a_time_average():
    found = mean_in_system(np.array([-1.0, 1, 3]), np.array([2.0, np.inf, 3.5]), np.array([0.0, 2, 4]))
    np.testing.assert_allclose(found, [1.5, 1.25])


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


def test_on_many_short_sequences_the_poisson_baseline_has_no_hindsight():
    gaps = np.random.default_rng(0).exponential(1, (3000, 3))
    log = dgst.read_log(pd.DataFrame({"arrival": gaps.cumsum(1).ravel(), "run": np.arange(9000) // 3}), group="run")
    scores = dgst.evaluate(quick_fit(log, "ras", "trainer.max_epochs=1", "slow_demand=false"), log)["arrivals"]
    assert scores["poisson"]["nll"] == pytest.approx(1 + np.log(gaps[:, 1:].mean()), abs=0.02)
