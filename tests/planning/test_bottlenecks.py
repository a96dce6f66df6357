"""The ranking of a network's server pools, and staffing one of them."""

import numpy as np
import pytest
from emergency import SMALL, cut_short, read, stays

import dgst
from dgst import queues
from dgst.datasets import emergency_department


@pytest.mark.slow
def test_a_service_under_way_ends_even_if_its_draws_never_do(department, monkeypatch):
    monkeypatch.setattr(
        "dgst.simulation.sampling.under_way.beyond", lambda draws, age, paths, *_: np.full((len(age), paths), np.inf)
    )
    ranking = dgst.bottlenecks(department, read(cut_short()), horizon="6h", paths=2)
    assert np.isfinite(ranking[["gain", "elasticity", "wait"]]).all(axis=None)


@pytest.mark.slow
def test_the_ranking_is_that_of_the_true_network(department):
    ranking = dgst.bottlenecks(department, horizon="14d", paths=8).set_index("stations", drop=False)
    usual, scanner, doctor = (
        stays(read(emergency_department(120, 5, **change)).to_frame()).mean()
        for change in ({}, {"scanners": 2}, {"doctors": 4})
    )
    gains = dict(zip(ranking["stations"].str[0], ranking["gain"], strict=True))
    assert gains["scan"] == pytest.approx(usual - scanner, rel=0.4) and gains["doctor"] == pytest.approx(
        usual - doctor, rel=0.4
    )
    assert list(gains)[-1] == "triage" and (ranking["gain_low"] < ranking["gain"]).all()


@pytest.mark.slow
def test_the_last_station_s_elasticity_is_a_gradient_and_that_of_the_closed_form():
    rng = np.random.default_rng(0)
    network = queues.Network([queues.Station(), queues.Station()])
    run = network(rng.exponential(1, 6000).cumsum(), rng.exponential([0.3, 0.5], (6000, 2))).records()
    log = dgst.read_log(run, case="customer", station="station", arrival="arrival", wait="wait", duration="service")
    model = dgst.fit(log, overrides=[*SMALL, "trainer.max_epochs=10"], progress=False)
    last, first = dgst.bottlenecks(model, paths=10).itertuples()
    assert (last.method, first.method) == ("gradient", "difference")
    stay = 0.3 / 0.7 + 0.5 / 0.5
    assert (last.elasticity, first.elasticity) == pytest.approx((0.5 / 0.25 / stay, 0.3 / 0.49 / stay), rel=0.2)


@pytest.mark.slow
def test_a_plan_for_one_pool_meets_its_target_in_the_network(department):
    plan = dgst.staff(department, station="review", level=0.8, within="10min", horizon="1d", period="2h", paths=30)
    start, roster = plan.schedule["start"].iloc[0], plan.schedule[["start", "servers"]]
    visits = department.simulate("3d", 20, start=start, servers={"doctor": roster}).query(
        "station in ['doctor', 'review']"
    )
    assert 0.78 < (visits["wait"] <= 600).mean() < 0.97
