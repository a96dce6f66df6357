"""Models of interval reports, and of logs with lost departures."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import QUICK, quick_fit

import dgst
from dgst.queues.theory import erlang_servers


def report(days=21):
    """Open from 8 to 18. A tenth of the 60 calls in a half hour abandon, and afternoon calls take longer."""
    rng = np.random.default_rng(0)
    starts = pd.date_range("2024-04-01", periods=days * 48, freq="30min")
    starts = starts[(starts.hour >= 8) & (starts.hour < 18)]
    offered = rng.poisson(60, len(starts))
    abandoned = rng.binomial(offered, 0.1)
    handling = np.where(starts.hour < 13, 120, 240)
    columns = {"Offered": offered, "Answered": offered - abandoned, "Abandoned": abandoned, "AHT (s)": handling}
    return pd.DataFrame({"Interval": starts, **columns})


@pytest.mark.slow
def test_an_interval_report_trains_forecasts_and_staffs_for_all_who_call(cli):
    report().to_csv("report.csv", index=False)
    out, _ = cli("train", "report.csv", "trainer.max_epochs=6", "out=run")
    assert "shape of the service law is assumed" in out and "log-CRPS" not in out
    cli("forecast", "run", "report.csv", "horizon=2d", "period=1d", "out=next")
    assert pd.read_csv("next/forecast.csv")["mean"].tolist() == pytest.approx([1200] * 2, rel=0.03)
    _, err = cli("staff", "run", "report.csv", "start=2024-04-22", "horizon=1d", "out=plan")
    table = pd.read_csv("plan/schedule.csv", index_col="start", parse_dates=True)
    for hours, mean in ((("09:00", "11:30"), 120), (("16:00", "17:30"), 240)):
        erlang = erlang_servers(60 / 1800, mean, 0.8, 20)
        assert (table.between_time(*hours)["servers"] - erlang).abs().max() <= 1
    assert "is assumed" in err and "counted twice" not in err
    assert "no waits" in cli("replay", "run", "report.csv", status=2)[1]


@pytest.mark.slow
def test_counts_alone_forecast_with_no_model_and_say_what_staffing_needs(cli):
    report()[["Interval", "Offered"]].to_csv("counts.csv", index=False)
    cli("forecast", "counts.csv", *QUICK, "horizon=1d", "period=1d", "out=next")
    assert pd.read_csv("next/forecast.csv")["mean"][0] == pytest.approx(1200, rel=0.03)
    assert json.loads(Path("next/model/model.json").read_text())["trained"]["interval"] == 1800
    assert "needs durations" in cli("staff", "counts.csv", status=2)[1]


@pytest.fixture(scope="module")
def garage():
    """Thirty cars a day stay about ten hours, so 12.5 are there. One plug-out in thirty was not recorded."""
    rng = np.random.default_rng(0)
    plugged = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.sort(rng.uniform(0, 60, 1800)), "D").round("s")
    left = plugged + pd.to_timedelta(rng.gamma(8, 1.25, 1800), "h").round("s")
    return pd.DataFrame({"arrival": plugged, "departure": left.where(np.arange(1800) % 30 != 7)})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model's log had no")
def test_lost_departures_are_demand_and_not_present(garage):
    log = dgst.read_log(garage)
    assert log.to_frame()["open"].sum() == log.to_frame()["duration"].isna().sum() == 60
    model = quick_fit(log)
    assert np.isfinite(model.sample(log, 5)).all() and dgst.evaluate(model, log)["open"] == 60
    assert model.predict(log, draws=50)["open"].sum() == 60
    futures = model.simulate("7d", 10, log, include_open=True)
    is_new = futures["arrival"] > garage["arrival"].max()
    assert is_new.sum() / 10 == pytest.approx(210, rel=0.08) and (~is_new).sum() / 10 < 25
    assert dgst.staff(model, log, paths=40).schedule["servers"].between(13, 22).all()


def test_the_other_reading_keeps_them_present(garage):
    model = quick_fit(dgst.read_log(garage, open_rows="staying"))
    with pytest.raises(dgst.InputError, match="open_rows=lost"):
        dgst.staff(model)


@pytest.mark.slow
def test_censored_durations_alone_fit_a_law_and_train_nothing(cli):
    frame = pd.DataFrame({"duration": [30, 55, 80, 120, 200, 45, 90, 150], "event": [1, 1, 1, 1, 1, 0, 0, 0]})
    frame.to_csv("study.csv", index=False)
    table = dgst.distributions.rank(dgst.read_log("study.csv")).set_index("family")
    assert table.loc["exponential", "parameters"]["scale"] == pytest.approx(770 / 5, rel=0.01)
    assert "needs arrivals" in cli("train", "study.csv", status=2)[1]
