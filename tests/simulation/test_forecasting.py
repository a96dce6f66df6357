import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import quick_fit, read_shop, shop
from scipy import stats

import dgst
from dgst.simulation.work.remaining import beyond


@pytest.mark.slow
def test_predictions_are_in_input_order_and_near_the_true_quantiles(trained):
    frame = shop(200, seed=3).sample(frac=1, random_state=0).assign(ticket_id=[f"T{n}" for n in range(200)])
    found = trained.predict(read_shop(frame))
    assert found["ticket_id"].tolist() == frame["ticket_id"].tolist()
    centre = (4 + 1.5 * (frame["kind"] == "slow") + frame["size"]).to_numpy()
    for column, offset in {"q50": 0, "q90": 0.3 * 1.2816, "mean": 0.045}.items():
        assert np.abs(np.log(found[column]) - centre - offset).mean() < 0.12


@pytest.mark.slow
def test_an_open_customer_gets_the_time_left(trained):
    frame = shop(100, seed=3)
    found = trained.predict(read_shop(frame, until=frame["opened"].iloc[-1] + pd.Timedelta("20s")))
    assert found["open"].any() and found["remaining_q50"].notna().equals(found["open"])
    waiting = found[found["open"]]
    assert (waiting["remaining_q05"] > 0).all() and (
        waiting["age"] + waiting["remaining_q50"] > 0.97 * waiting["q50"]
    ).all()


@pytest.mark.parametrize(("age", "slack"), [(1.0, 0.06), (3.0, 0.1), (50.0, 0.2)])
def test_the_time_left_is_the_conditional_law_also_beyond_the_draws(age, slack):
    rng = np.random.default_rng(0)
    longer = beyond(rng.pareto(3, (200, 500)) + 1, np.full(200, age), 100, 1e-6, rng)
    assert longer.min() > age and stats.kstest(longer.ravel() / age, stats.pareto(3).cdf).statistic < slack


def test_the_older_a_customer_the_likelier_it_is_never_served():
    rng = np.random.default_rng(0)
    draws = np.where(rng.random((100, 500)) < 0.2, np.inf, rng.exponential(size=(100, 500)))
    assert np.isinf(beyond(draws, np.ones(100), 200, 1e-6, rng)).mean() == pytest.approx(
        0.2 / (0.2 + 0.8 / np.e), abs=0.02
    )
    assert np.isinf(beyond(draws, np.full(100, 100.0), 200, 1e-6, rng)).mean() > 0.99


@pytest.mark.slow
def test_predict_takes_new_customers_and_writes_no_formula(trained, cli):
    trained.save("model")
    frame = shop(60, seed=3).assign(
        id=[f"=1+{n}" for n in range(60)], opened=lambda f: f["opened"] + pd.Timedelta("9D")
    )
    frame.drop(columns="closed").to_csv("new.csv", index=False)
    shop(100).to_csv("past.csv", index=False)
    cli("predict", "model", "new.csv", "history=past.csv", "quantiles=[0.5,0.975]", "out=new")
    found = pd.read_csv("new/predictions.csv")
    assert list(found.columns) == ["id", "arrival", "mean", "q50", "q97.5"] and found["id"][7] == "'=1+7"
    assert np.abs(np.log(found["q50"]) - 4 - 1.5 * (frame["kind"] == "slow") - frame["size"]).mean() < 0.12


@pytest.fixture(scope="module")
def day_and_night():
    """Two weeks of a shop with twice the arrivals by day, when `kind` is slow, and `size` follows `kind`."""
    frame, rng = shop(4000), np.random.default_rng(2)
    hours = rng.integers(0, 14, 4000) * 24 + np.where(rng.random(4000) < 2 / 3, 8, 20) + rng.uniform(0, 12, 4000)
    frame["opened"] = pd.Timestamp("2024-04-01") + pd.to_timedelta(np.sort(hours * 3600).round(), "s")
    day = frame["opened"].dt.hour.between(8, 19)
    frame["kind"], frame["size"] = np.where(day, "slow", "quick"), frame["size"] + day
    frame["closed"] = frame["opened"] + pd.to_timedelta(np.exp(5 + day + 0.3 * rng.standard_normal(4000)).round(), "s")
    log = read_shop(frame, timezone="Europe/Oslo")
    return log, quick_fit(log.split(0.2)[0], "ras", "trainer.max_epochs=5", "model.adversarial_steps=0")


@pytest.mark.slow
def test_futures_resemble_the_log(day_and_night):
    log, model = day_and_night
    futures = model.simulate("2d", paths=20, history=log)
    assert list(futures.columns) == ["path", "arrival", "duration", "kind", "size"] and futures["path"].nunique() == 20
    assert futures.groupby("path")["arrival"].is_monotonic_increasing.all()
    start = log.to_frame()["arrival"].iloc[-1]
    assert start <= futures["arrival"].min() and futures["arrival"].max() < start + pd.Timedelta("2D")
    day, slow = futures["arrival"].dt.hour.between(8, 19), futures["kind"] == "slow"
    assert len(futures) / 20 == pytest.approx(4000 / 7, rel=0.08) and day.mean() == pytest.approx(2 / 3, abs=0.03)
    assert (day == slow).mean() > 0.95 and ((futures["size"] > 1) == slow).mean() > 0.97
    assert np.log(futures["duration"]).groupby(slow).mean().tolist() == pytest.approx([5, 6], abs=0.12)
    pd.testing.assert_frame_equal(futures, model.simulate("2d", paths=20, history=log))


@pytest.mark.slow
def test_demand_scales_arrivals_and_warns_of_an_unseen_load(day_and_night):
    _, model = day_and_night
    usual = model.simulate("1d", paths=20)
    with pytest.warns(UserWarning, match="range seen in training"):
        busy = model.simulate("1d", paths=20, demand=4)
    assert len(busy) / len(usual) == pytest.approx(4, rel=0.08)


@pytest.mark.slow
def test_open_customers_are_carried_on(halves, trained):
    train, test = halves
    start, waiting = test.to_frame()["arrival"][0], train.to_frame().query("open")
    futures = trained.simulate("10min", paths=30, history=train, include_open=True)
    carried = futures[futures["arrival"] < start]
    assert len(carried) == 30 * len(waiting) > 0
    assert (carried["arrival"] + pd.to_timedelta(carried["duration"], "s") > start).all()


@pytest.mark.slow
def test_a_simulated_blend_draws_what_sampling_does():
    frame = shop(1500)
    frame.loc[::4, "closed"] = pd.NaT
    log = read_shop(frame)
    model = quick_fit(log, "auto", "model.members=2", "model.generators=1", "model.load=false")
    # With no load inputs both see the same. Each path keeps to one network, so it takes many to show the blend.
    path, draws = model.replay(log, paths=100), model.sample(log, 20)
    assert np.isinf(path["duration"]).mean() == pytest.approx(np.isinf(draws).mean(), abs=0.02)
    assert stats.ks_2samp(path["duration"], draws.ravel()).statistic < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": "soon"}, "horizon"),
        ({"paths": 0}, "paths"),
        ({"demand": -1}, "demand"),
        ({"horizon": "90000d"}, "limit"),
        ({"start": "x"}, "start"),
    ],
)
def test_a_bad_simulation_is_a_clear_error(trained, options, message):
    with pytest.raises(dgst.InputError, match=message):
        trained.simulate(**options)


@pytest.mark.slow
def test_the_simulate_command_back_tests_on_held_out_days(day_and_night, cli):
    log, model = day_and_night
    model.save("model")
    log.to_frame().to_parquet("log.parquet")
    out, _ = cli("simulate", "model", "log.parquet", "horizon=2d", "paths=10", "out=next")
    check = json.loads(Path("next/metrics.json").read_text())["back_test"]
    assert "Back-test" in out and check["arrivals"] == pytest.approx(check["observed_arrivals"], rel=0.15)
    assert pd.read_parquet("next/simulated.parquet")["path"].nunique() == 10 and Path("next/back_test.png").is_file()
    busier = cli("simulate", "model", "horizon=1h", "demand=1.5", "out=empty")[0]
    assert "no back-test" in busier and "what-if, with demand=1.5" in busier and "what-if" not in out.splitlines()[0]


@pytest.mark.slow
def test_a_censored_law_comes_back():
    rng = np.random.default_rng(0)
    law = stats.lognorm(0.5, scale=36)
    log = dgst.read_log(pd.DataFrame({"arrival": rng.uniform(0, 100, 6000), "duration": law.rvs(6000, rng)}), until=100)
    assert log.to_frame()["open"].mean() == pytest.approx(0.4, abs=0.03)
    draws = dgst.fit(log, "mixture", overrides=["model.members=1"], progress=False).sample(log, 20)
    assert np.quantile(draws, [0.5, 0.9]) == pytest.approx(law.ppf([0.5, 0.9]), rel=0.07)
