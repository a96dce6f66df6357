import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from conftest import shop
from scipy import stats

import dgst
from dgst import distributions, queues
from dgst.distributions.families import FAMILIES
from dgst.distributions.fitting import Sample, _Fit

MORTGAGES = [13, 5, 10, 16, 28, 22]


def test_the_empirical_cdf_has_the_lecture_s_heights():
    law = distributions.Empirical(MORTGAGES)
    assert law.cdf(torch.tensor([4.0, 5, 10, 11.5, 28, 30])).tolist() == pytest.approx([0, 0, 0.2, 0.3, 1, 1])
    tied = distributions.Empirical([1, 2, 2, 3])
    assert (distributions.sample(tied, (9000,)) == 2).double().mean().item() == pytest.approx(1 / 3, abs=0.02)


def test_pooled_data_are_scipy_s_histogram():
    edges, counts = [0, 1, 2, 4, 9], [3, 0, 5, 2]
    draws = distributions.sample(distributions.Pooled(edges, counts), (5000,))
    assert stats.kstest(draws.numpy(), stats.rv_histogram((counts, edges), density=False).cdf).pvalue > 0.001


def test_replay_keeps_the_order_and_resampling_the_values():
    assert distributions.sample(distributions.Replay(MORTGAGES), (2, 8)).tolist() == [[*MORTGAGES, 13, 5]] * 2
    assert set(distributions.sample(distributions.Resample(MORTGAGES), (200,)).tolist()) == set(MORTGAGES)


def test_classical_laws_serve_in_a_network():
    laws = [
        distributions.Replay(MORTGAGES),
        distributions.Pooled([1, 2], [1]),
        distributions.Theoretical("norm", loc=0, scale=1),
    ]
    run = queues.Network([queues.Station("infinite_server")] * 3)(torch.arange(6000.0), laws)
    assert run.service.mean(0).tolist() == pytest.approx([np.mean(MORTGAGES), 1.5, (2 * np.pi) ** -0.5], rel=0.05)


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("uniform", stats.uniform(3, 4)),
        ("triangular", stats.triang(0.3, 2, 6)),
        ("exponential", stats.expon(scale=40)),
        ("gamma", stats.gamma(3, scale=2)),
        ("weibull", stats.weibull_min(0.7, scale=5)),
        ("normal", stats.norm(50, 4)),
        ("lognormal", stats.lognorm(1.2, scale=100)),
        ("beta", stats.beta(2, 5)),
        ("poisson", stats.poisson(4)),
        ("bernoulli", stats.bernoulli(0.3)),
        ("binomial", stats.binom(10, 0.6)),
        ("discrete uniform", stats.randint(3, 8)),
        ("geometric", stats.geom(0.3, loc=-1)),
    ],
)
def test_each_family_comes_back(name, law):
    fit = _Fit(FAMILIES[name], Sample.of(law.rvs(5000, random_state=0), "duration"))
    found = eval(fit.code().removesuffix(".rvs(size=1000)"), {"scipy": scipy})
    assert found.stats() == pytest.approx(law.stats(), rel=0.25 if name == "lognormal" else 0.08)
    assert fit.statistics(np.random.default_rng(0))[0] < 0.025


@pytest.mark.slow
def test_a_censored_fit_is_scipy_s():
    rng = np.random.default_rng(0)
    log = dgst.read_log(
        pd.DataFrame({"arrival": rng.uniform(0, 20, 2000), "duration": 9 * rng.weibull(1.5, 2000)}), until=20
    )
    shape, _, scale = stats.weibull_min.fit(
        stats.CensoredData.right_censored(log._customers.observed, log._customers.is_open), floc=0
    )
    best = distributions.rank(log).iloc[0]
    assert best.family == "weibull" and best.parameters == pytest.approx({"c": shape, "scale": scale}, rel=0.01)
    assert distributions.Theoretical(best.scipy, best.step, **best.parameters).mean.item() == pytest.approx(
        8.1, rel=0.05
    )


@pytest.mark.slow
def test_p_values_are_uniform_though_the_parameters_are_fitted():
    rng, found, textbook = np.random.default_rng(0), [], []
    for _ in range(40):
        fit = _Fit(FAMILIES["exponential"], Sample.of(rng.exponential(size=60), "duration"))
        statistics = fit.statistics(rng)
        found.append(fit.p_values(statistics, rng))
        textbook.append(stats.kstwo.sf(statistics[0], 60))
    assert (
        np.mean(found, axis=0) == pytest.approx([0.5, 0.5], abs=0.12)
        and np.mean(textbook) > np.mean(found, 0)[0] + 0.05
    )


@pytest.mark.slow
def test_the_distributions_command(cli):
    frame = shop(1500).query("kind == 'quick'")
    frame.to_csv("log.csv", index=False)
    out, _ = cli("distributions", "log.csv", "out=fits")
    table = pd.read_csv("fits/metrics.csv", index_col="family")
    assert (
        table.index[0] == "lognormal"
        and table["aic"].is_monotonic_increasing
        and table.loc["exponential", "ks_p"] < 0.001
    )
    draws = eval(
        re.search(r"scipy\.stats.*", out)[0].replace("size=1000", "size=1000, random_state=0"), {"scipy": scipy}
    )
    assert np.median(draws) == pytest.approx(np.exp(4.5), rel=0.08) and Path("fits/qq.png").is_file()
    frame.assign(closed=frame["opened"] + pd.Timedelta("5min")).to_csv("constant.csv", index=False)
    assert "use that constant" in cli("distributions", "constant.csv", status=2)[1]


def test_a_family_that_reaches_below_zero_draws_what_was_fitted():
    values = np.random.default_rng(0).normal(1, 4, 4000).clip(0)
    fit = _Fit(FAMILIES["normal"], Sample.of(values, "duration"))
    law = distributions.Theoretical("norm", **fit.parameters)
    for draws in (distributions.sample(law, 4000).numpy(), eval(fit.code().replace("1000", "4000, random_state=1"))):
        assert draws.min() == 0 and stats.wasserstein_distance(draws, values) < 0.15
    assert [law.mean, law.variance] == pytest.approx([values.mean(), values.var()], rel=0.05)


def test_a_theoretical_law_counts_in_its_steps():
    law, value = distributions.Theoretical("poisson", 0.1, mu=2), torch.tensor(0.3, dtype=torch.float64)
    assert [law.cdf(value), law.log_prob(value)] == pytest.approx([stats.poisson.cdf(3, 2), stats.poisson.logpmf(3, 2)])


def test_values_far_in_the_lower_tail_count():
    values = np.random.default_rng(0).normal(400, 70, 2000).round()
    fit = _Fit(FAMILIES["poisson"], Sample.of(pd.to_timedelta(values, "s"), "duration"))
    assert fit.parameters["mu"] == pytest.approx(values.mean(), rel=0.01)


@pytest.mark.slow
def test_a_file_of_durations_alone(cli):
    pd.DataFrame({"wash": np.random.default_rng(0).lognormal(3, 2, 1000)}).to_csv("timed.csv", index=False)
    assert "lognormal fits the durations best" in cli("distributions", "timed.csv")[0]
