import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import dgst
from dgst import distributions, queues

HUMPS = distributions.GaussianMixture([0.5, 2.0], [0.1, 0.25], [2, 1]).requires_grad_(False)


def station(shape, rate, law, servers=1):
    return queues.fifo(
        distributions.Poisson(rate).sample(shape, 10).detach(), distributions.sample(law, shape, 11).detach(), servers
    )


def error(found, true):
    return queues.wasserstein(*(distributions.sample(each, (100_000,)) for each in (found, true))).item()


@pytest.mark.slow
def test_waits_give_back_a_two_humped_law():
    fit = dgst.calibrate(arrival_rate=0.6, waits=station((40, 500), 0.6, HUMPS).wait, starts=2)
    assert error(fit.service, HUMPS) < 0.1 < 0.25 < error(distributions.Exponential(1.0), HUMPS)
    assert fit.matches and isinstance(fit.service, torch.distributions.Distribution)


@pytest.mark.slow
def test_a_mean_wait_identifies_an_exponential_and_no_free_law():
    fit = dgst.calibrate(arrival_rate=0.5, mean_wait=1.2**2 * 0.5 / 0.4, family="exponential", starts=2)
    assert fit.service.mean.item() == pytest.approx(1.2, rel=0.03) and fit.identified
    with pytest.warns(UserWarning, match="do not identify"):
        assert not dgst.calibrate(arrival_rate=0.5, mean_wait=1.8, starts=2).identified


def test_a_wrong_family_does_not_match():
    with pytest.warns(UserWarning, match="No start reproduces"):
        fit = dgst.calibrate(
            arrival_rate=0.6, waits=station((40, 500), 0.6, HUMPS).wait, family="exponential", starts=2
        )
    assert not fit.matches and not fit.identified


def test_a_few_waits_identify_nothing():
    with pytest.warns(UserWarning, match="rough"):
        assert not dgst.calibrate(
            arrival_rate=0.6, waits=station((80,), 0.6, HUMPS).wait, family="exponential"
        ).identified


@pytest.mark.slow
def test_waits_at_several_servers_give_back_the_law():
    fit = dgst.calibrate(arrival_rate=2.4, waits=station((20, 1000), 2.4, HUMPS, 3).wait, servers=3, starts=1)
    assert error(fit.service, HUMPS) < 0.1


def test_a_short_mean_wait_at_many_servers():
    wait = queues.erlang_c(30, 22) / 8
    fit = dgst.calibrate(arrival_rate=22, mean_wait=wait, servers=30, family="exponential", starts=1)
    assert fit.service.mean.item() == pytest.approx(1, rel=0.03)


@pytest.mark.slow
def test_the_case_study_matches_its_moments_and_says_it_is_not_identified(cli):
    _, err = cli("calibrate", "starts=1", "out=case")
    metrics = json.loads(Path("case/metrics.json").read_text())
    assert (
        "do not identify" in err and metrics["matches"] and metrics["stations"][0]["mean"] == pytest.approx(1, abs=0.06)
    )


@pytest.mark.slow
def test_exits_give_back_a_tandem_and_its_arrivals(cli):
    arrivals = distributions.TimeVaryingPoisson([0.4, 1.5], 30.0).sample((400, 50), 1)
    tandem = queues.Network([queues.Station(), queues.Station()])
    exits = tandem(arrivals, [distributions.Exponential(0.5), distributions.Exponential(0.9)]).departure.detach()
    pd.DataFrame({"run": np.repeat(np.arange(400), 50), "exit": exits.flatten()}).to_csv("exits.csv", index=False)
    cli("calibrate", "exits.csv", "servers=[1,1]", "family=exponential", "starts=1", "period=30", "out=fit")
    metrics = json.loads(Path("fit/metrics.json").read_text())
    assert sorted(each["mean"] for each in metrics["stations"]) == pytest.approx([0.5, 0.9], rel=0.15)
    assert metrics["arrivals"]["rates"][0] == pytest.approx(0.4, rel=0.15) and max(metrics["arrivals"]["rates"]) > 1.2


def test_a_fifo_log_is_inverted_exactly(cli):
    run = station((300,), 2.5, HUMPS, 3)
    frame = run.records()[["arrival", "departure"]]
    fit = dgst.calibrate(dgst.read_log(frame), servers=3)
    np.testing.assert_allclose(fit.service.values, run.service.sort().values, atol=1e-9)
    frame.to_csv("log.csv", index=False)
    assert "inverted exactly" in cli("calibrate", "log.csv", "servers=3")[0]
    assert "It takes servers=3" in cli("calibrate", "log.csv", "servers=2", status=2)[1]


def test_inversion_keeps_runs_apart_and_ties_in_order_and_checks_known_starts(cli):
    rng = np.random.default_rng(0)
    services = rng.integers(1, 30, (3, 200))
    records = queues.fifo(10 * rng.poisson(0.6, (3, 200)).cumsum(1), services, 3).records()
    fit = dgst.calibrate(dgst.read_log(records[["run", "arrival", "departure"]], group="run"), servers=3)
    np.testing.assert_allclose(fit.service.probs, np.unique(services, return_counts=True)[1] / 600)
    records.to_csv("log.csv", index=False)
    assert "own starts" not in cli("calibrate", "log.csv", "servers=3")[1]
    assert "own starts" in cli("calibrate", "log.csv", "servers=6")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one"),
        ({"waits": np.ones((2, 50))}, "arrival_rate"),
        ({"waits": np.zeros((2, 50)), "arrival_rate": 1}, "Nobody waited"),
        ({"waits": -np.ones((2, 50)), "arrival_rate": 1}, "not negative"),
        ({"mean_wait": 1, "arrival_rate": 1, "family": "gauss"}, "family"),
        ({"waits": np.ones((60, 1)), "arrival_rate": 1}, "more than one in a run"),
        ({"waits": np.ones((2, 50)), "arrival_rate": 1, "horizon": 9}, "goes with mean_wait"),
        ({"waits": np.ones((2, 50)), "arrival_rate": 1, "servers": [1, 1]}, "from exits"),
        ({"mean_wait": 1, "arrival_rate": 1, "horizon": 1e9}, "steady state"),
        ({"exits": 1.7e9 + np.arange(60)}, "opening time"),
        ({"exits": np.arange(60), "period": 0.01}, "period"),
        ({"waits": np.ones((2, 50)), "arrival_rate": 1, "ordered": "no"}, "true or false"),
    ],
)
def test_a_bad_calibration_is_a_clear_error(arguments, message):
    with pytest.raises(dgst.InputError, match=message):
        dgst.calibrate(**arguments)


@pytest.mark.slow
@pytest.mark.parametrize("column", ["wait", "start"])
def test_waits_are_read_beside_dated_arrivals(column, cli):
    records = station((2, 1000), 0.01, distributions.Exponential(60.0)).records()
    for name in ("arrival", "start"):
        records[name] = pd.Timestamp("2024-01-01") + pd.to_timedelta(records[name].round(), "s")
    records[["run", "arrival", column]].to_csv("log.csv", index=False)
    assert "in 2 runs" in cli("calibrate", "log.csv", "data.unit=s", "family=exponential", "starts=1", "out=fit")[1]
    assert json.loads(Path("fit/metrics.json").read_text())["stations"][0]["mean"] == pytest.approx(60, rel=0.08)
