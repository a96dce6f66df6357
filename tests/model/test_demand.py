"""The slow demand model, on Poisson arrivals whose true rate is known."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import quick_fit
from scipy import stats

import dgst
from dgst.model.demand.days import _around

MONDAY = pd.Timestamp("2024-01-01")
WEEKDAYS = np.array([1.3, 1.1, 1, 1, 1.2, 0.6, 0.8])


def arrivals(daily, seed=0, hours=(8, 18), first=MONDAY):
    """Poisson arrivals with these daily means, spread evenly over the opening hours."""
    rng = np.random.default_rng(seed)
    day = np.repeat(np.arange(len(daily)), rng.poisson(daily))
    seconds = np.sort(day * 86400 + rng.uniform(*hours, len(day)) * 3600).astype(int)
    return pd.DataFrame({"arrival": first + pd.to_timedelta(seconds, "s")})


def weeks(count, level=200):
    return np.tile(WEEKDAYS, count) * level


def daily(model, history, days=7, **options):
    return model.forecast(f"{days}d", history, period="1d", **options).set_index("start")


@pytest.fixture(scope="module")
def model():
    return quick_fit(dgst.read_log(arrivals(weeks(8))))


def test_the_forecast_has_the_true_means_and_poisson_s_quantiles(model):
    table = daily(model, None)
    assert list(table.columns) == ["mean", "q05", "q50", "q95"] and table.index[0] == MONDAY + pd.Timedelta("56D")
    np.testing.assert_allclose(table["mean"], weeks(1), rtol=0.08)
    low, high = stats.poisson.ppf([[0.05], [0.95]], table["mean"])
    np.testing.assert_allclose(table["q95"] - table["q05"], high - low, rtol=0.2)


def test_periods_follow_the_opening_hours_within_the_hour():
    model = quick_fit(dgst.read_log(arrivals(weeks(4), hours=(8.5, 18))))
    table = model.forecast("1d", start=MONDAY + pd.Timedelta("28D")).set_index("start")["mean"]
    assert len(table) == 48 and table.between_time("18:00", "08:00").sum() < 0.02 * table.sum()
    assert table.between_time("08:30", "17:30").to_numpy() == pytest.approx(260 / 19, rel=0.25)


def test_a_constant_rate_simulates_as_a_poisson_process():
    log = dgst.read_log(arrivals(np.full(56, 150), hours=(0, 24)))
    futures = quick_fit(log).simulate("7d", 100, log, start=MONDAY + pd.Timedelta("56D"))
    totals = futures.groupby(["path", futures["arrival"].dt.date]).size()
    assert totals.mean() == pytest.approx(150, rel=0.02) and 0.85 < totals.var() / totals.mean() < 1.3
    gaps = futures.groupby("path")["arrival"].diff().dt.total_seconds().dropna()
    assert stats.kstest(gaps, stats.expon(scale=86400 / 150).cdf).statistic < 0.02
    assert futures["duration"].isna().all()


@pytest.mark.parametrize("factor", [0.5, 1.3, 3])
def test_a_step_in_the_level_is_followed_within_two_weeks(model, factor):
    history = arrivals(np.append(weeks(8), weeks(2) * factor), seed=1)
    assert daily(model, history)["mean"].sum() == pytest.approx(1400 * factor, rel=0.07)
    futures = model.simulate("7d", 20, history)
    assert len(futures) / 20 == pytest.approx(1400 * factor, rel=0.08)


def test_a_trend_is_carried_on(model):
    growth = 1.012 ** np.arange(19 * 7)
    totals = [daily(model, arrivals((weeks(19) * growth)[:-7], seed))["mean"].sum() for seed in range(5)]
    assert np.mean(totals) == pytest.approx((weeks(19) * growth)[-7:].sum(), rel=0.025)


@pytest.mark.slow
def test_a_steep_rise_trains_and_is_warned_of_where_it_is_carried_far(model):
    surge = arrivals(np.append(np.full(300, 2.0), 2 * 1.3 ** np.arange(26)))
    bursts = pd.concat([surge, surge + pd.Timedelta("5s")]).sort_values("arrival")
    risen = quick_fit(dgst.read_log(bursts))
    assert not risen.networks["arrivals"].has_plain_gaps  # so training ended with trial runs
    with pytest.warns(UserWarning, match="rising steeply"):
        risen.forecast("14d")
    with pytest.warns(UserWarning, match="rising steeply"):
        risen.simulate("7d", 1)
    with warnings.catch_warnings(action="error"):
        risen.forecast("1d")
        model.forecast("365d", arrivals(weeks(19) * 1.012 ** np.arange(19 * 7)), period="1d")


@pytest.mark.slow
def test_odd_days_are_named_and_do_not_bend_the_level(model, cli):
    means = weeks(8)
    means[[44, 45]] = 0
    means[52] *= 4
    history = arrivals(means, seed=3)
    history = history[history["arrival"] < MONDAY + pd.Timedelta("55D 10h")]  # the last day is cut short
    model.save("model")
    history.to_csv("log.csv", index=False)
    out, _ = cli("forecast", "model", "log.csv", "period=1d", "quantiles=[0.1,0.9]", "out=next")
    table = pd.read_csv("next/forecast.csv")
    assert list(table.columns) == ["start", "mean", "q10", "q90"]
    assert table["mean"].sum() == pytest.approx(1400, rel=0.06)
    metrics = json.loads(Path("next/metrics.json").read_text())
    found = {day["date"]: day["kind"] for day in metrics["special_days"]}
    assert found == {"2024-02-14": "missing", "2024-02-15": "missing", "2024-02-22": "surge"}
    assert "2024-02-22 (surge)" in out and "four weeks" in out and Path("next/forecast.png").is_file()
    assert metrics["back_test"]["hour"]["crps"] < metrics["back_test"]["hour"]["baseline_crps"]


def test_a_weekday_that_closes_is_forecast_as_closed(model):
    means = weeks(12)
    means[62::7] = 0
    table = daily(model, arrivals(means, seed=4), start=MONDAY + pd.Timedelta("84D"))
    assert table["mean"].iloc[6] < 2 and table["mean"].iloc[:6].sum() == pytest.approx(1240, rel=0.06)


@pytest.mark.slow
def test_a_holiday_s_effect_is_learned(tmp_path):
    means = weeks(21, 400)
    means[[0, 14, 49]] *= 0.4  # New Year, Martin Luther King Day and Washington's Birthday
    log = dgst.read_log(arrivals(means, seed=5))
    model = quick_fit(log, "ras", "holidays=US")
    memorial_day = "2024-05-27"
    assert daily(model, log)["mean"][[memorial_day, "2024-05-28"]].tolist() == pytest.approx([208, 440], rel=0.1)
    assert daily(model, log, holidays="none")["mean"][memorial_day] > 430
    (tmp_path / "days.csv").write_text("date\n2024-01-01\n2024-01-15\n2024-02-19\n2024-05-29\n")
    table = daily(model, log, holidays=tmp_path / "days.csv")
    assert table["mean"][[memorial_day, "2024-05-29"]].tolist() == pytest.approx([520, 160], rel=0.1)


@pytest.mark.parametrize("holidays", ["XX", "no such file.csv", ["soon"], 7])
def test_bad_holidays_are_a_clear_error(model, holidays):
    with pytest.raises(dgst.InputError, match="holidays"):
        model.forecast(holidays=holidays)


@pytest.mark.slow
def test_a_yearly_season_is_learned_from_two_years(model):
    days = np.arange(960)
    means = 40 * np.exp(0.6 * np.sin(2 * np.pi * days / 365.25))
    table = daily(model, arrivals(means[:870], seed=6), days=90)
    assert table["mean"][-20:].mean() == pytest.approx(means[-20:].mean(), rel=0.15)


def test_nothing_after_the_origin_changes_a_forecast(model):
    history, start = arrivals(np.append(weeks(5), weeks(4, 900)), seed=7), MONDAY + pd.Timedelta("35D")
    earlier = history[history["arrival"] < start]
    pd.testing.assert_frame_equal(*(model.forecast("3d", each, start=start) for each in (history, earlier)))


@pytest.mark.slow
@pytest.mark.parametrize(("first", "hours"), [("2024-03-03", 23), ("2024-09-29", 25)])
def test_a_change_of_the_clocks_keeps_the_opening_hours(first, hours):
    log = dgst.read_log(arrivals(np.full(28, 200), first=pd.Timestamp(first)), timezone="Europe/Oslo")
    model = quick_fit(log)
    days = daily(model, log, days=3)
    assert (days.index.hour == 0).all() and days.index[1] - days.index[0] == pd.Timedelta(hours=hours)
    np.testing.assert_allclose(days["mean"], 200, rtol=0.06)
    assert model.simulate("3d", 10, log)["arrival"].dt.hour.between(8, 17).mean() > 0.98


def test_each_group_has_its_own_level():
    sites = {"old": weeks(6, 100), "new": np.append(weeks(4, 30), weeks(2, 90))}
    frame = pd.concat([arrivals(means, len(name)).assign(site=name) for name, means in sites.items()])
    log = dgst.read_log(frame, group="site")
    model = quick_fit(log)
    counts = model.simulate("7d", 20, log)["group"].value_counts() / 20
    assert counts.to_dict() == pytest.approx({"old": 700, "new": 630}, rel=0.12)
    assert daily(model, log)["mean"].sum() == pytest.approx(1330, rel=0.08)


def test_a_log_without_dates_follows_its_level_too():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"arrival": np.append(rng.exponential(1, 3000), rng.exponential(0.5, 2000)).cumsum()})
    model = quick_fit(dgst.read_log(frame[:3000]))
    assert len(model.simulate(200, 20)) / 20 == pytest.approx(200, rel=0.06)
    assert model.forecast(200, frame, period=50)["mean"].tolist() == pytest.approx([100] * 4, rel=0.12)


@pytest.mark.parametrize("days", [1, 3])
def test_a_log_of_only_days_is_forecast_at_its_own_rate(days):
    log = dgst.read_log(arrivals(np.full(days, 600), hours=(0, 24)))
    assert quick_fit(log).forecast("12h", log, period="6h")["mean"].tolist() == pytest.approx([150] * 2, rel=0.15)


def test_dates_without_times_stay_dates():
    frame = arrivals(weeks(6, 20))
    log = dgst.read_log(frame.assign(arrival=frame["arrival"].dt.floor("D")))
    model = quick_fit(log)
    futures = model.simulate("8d", 40, log)
    assert (futures["arrival"].dt.hour == 0).all() and len(futures) / 40 == pytest.approx(140, rel=0.1)
    assert model.forecast("7d", log)["start"].tolist() == list(pd.date_range("2024-02-12", periods=7))


@pytest.mark.slow
def test_durations_and_the_mix_start_from_the_recent_past():
    rng = np.random.default_rng(0)
    frame = arrivals(weeks(8, 100))
    is_late = frame["arrival"] >= MONDAY + pd.Timedelta("35D")
    frame["kind"] = np.where(rng.random(len(frame)) < np.where(is_late, 0.8, 0.2), "web", "phone")
    frame["duration"] = (np.where(is_late, 150, 100) * rng.lognormal(0, 0.3, len(frame))).round()
    model = quick_fit(dgst.read_log(frame[~is_late], covariates=["kind"]), "mixture", "model.members=1")
    futures = model.simulate("7d", 10, frame)
    assert (futures["kind"] == "web").mean() == pytest.approx(0.8, abs=0.05)
    assert futures["duration"].median() == pytest.approx(150, rel=0.05)


@pytest.mark.slow
def test_arrivals_alone_train_and_simulate_and_the_rest_says_what_it_needs(cli):
    arrivals(weeks(4, 50)).to_csv("log.csv", index=False)
    out, _ = cli("train", "log.csv", "trainer.max_epochs=1", "out=run")
    assert "arrivals alone" in out and "weekly profile" in out
    assert "expect" in cli("simulate", "run", "log.csv", "paths=5", "out=futures")[0]
    for words in (["predict", "run", "log.csv"], ["staff", "run", "log.csv"], ["compare", "log.csv"]):
        assert "durations" in cli(*words, status=2)[1]


def test_the_paper_s_model_has_no_slow_demand():
    model = quick_fit(dgst.read_log(arrivals(weeks(2))), "ras", "experiment=paper")
    assert model.forecast("1d", period="1d")["mean"][0] > 0
    with pytest.raises(dgst.InputError, match="slow demand model"):
        model.forecast(holidays="US")


@pytest.mark.parametrize("how", ["mean", "median"])
@pytest.mark.parametrize("window", [3, 4, 29])
def test_the_level_around_a_day_is_that_of_pandas(how, window):
    rng = np.random.default_rng(0)
    for share in (0, 0.15, 0.9):
        values, known = rng.poisson(5, 60).astype(float), rng.random(60) < share
        rolling = pd.Series(values).where(known).rolling(window, center=True, min_periods=1)
        np.testing.assert_allclose(_around(values, known, how, window), rolling.agg(how).ffill().bfill().fillna(0))
