"""Going on from a trained model, and the importance of inputs."""

from pathlib import Path

import emergency
import numpy as np
import pandas as pd
import pytest
from conftest import FIXTURES, QUICK, quick_fit, read_shop, shop

import dgst
from dgst.datasets import emergency_department

FORMAT_1 = FIXTURES / "format-1"


def later_shop():
    """It follows the trained model's log. The slow kind is gone, and a new kind takes 20 s."""
    frame = shop(900, seed=1)
    frame[["opened", "closed"]] += pd.Timedelta("41h")
    is_new = frame["kind"] == "slow"
    frame.loc[is_new, "closed"] = frame["opened"] + pd.to_timedelta(18 + frame.index % 5, "s")
    return frame.replace({"kind": {"slow": "express"}})


@pytest.mark.slow
def test_going_on_learns_a_new_category_and_keeps_an_old_one(trained, halves, tmp_path):
    before = trained.sample(halves[1], 20)
    log = read_shop(later_shop())
    dgst.fit(log, init=trained, progress=False).save(tmp_path / "later")
    later = dgst.load(tmp_path / "later")
    np.testing.assert_array_equal(trained.sample(halves[1], 20), before)
    is_new = (log.to_frame()["kind"] == "express").to_numpy()
    assert np.median(later.sample(log, 20)[is_new]) == pytest.approx(20, rel=0.25)
    is_slow = (halves[1].to_frame()["kind"] == "slow").to_numpy()
    anew = quick_fit(log, "ras", "trainer.max_epochs=8")
    kept, unknown = (np.median(each.sample(halves[1], 20, halves[0])[is_slow]) for each in (later, anew))
    assert kept == pytest.approx(np.exp(6), rel=0.5) and kept > 1.5 * unknown
    (earlier_counts,), (counts,) = (each._fitted.demand.counts.values() for each in (trained, later))
    assert counts.arrivals.sum() == earlier_counts.arrivals.sum() + len(log)


@pytest.mark.slow
def test_a_model_of_format_1_goes_on_from_the_command_line_and_reads_the_log_as_it_did(cli):
    shop(400).to_csv("log.csv", index=False)
    cli("train", "log.csv", f"init={FORMAT_1 / 'model'}", "trainer.max_epochs=1", "draws=5", "out=run")
    assert {"kind", "size"} <= set(dgst.load("run").simulate("1h", paths=1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ({"model": "mixture"}, {}, "cannot go on as mixture"),
        ({"overrides": ["model.width=7"]}, {}, "model.width is 64"),
        ({}, {"covariates": ["kind"]}, "needs the covariate 'size'"),
        ({"init": 3}, {}, "must be a Model"),
    ],
)
def test_what_does_not_fit_the_earlier_model_is_refused(trained, arguments, options, message):
    with pytest.raises(dgst.InputError, match=message):
        dgst.fit(read_shop(shop(200), **options), **{"init": trained} | arguments)


@pytest.mark.slow
def test_importance_ranks_the_inputs_and_gives_their_direction():
    frame = shop(2500).assign(colour=np.random.default_rng(1).choice(["red", "blue"], 2500))
    train, test = read_shop(frame, covariates=["kind", "size", "colour"]).split(0.3)
    table = quick_fit(train, "ras", "trainer.max_epochs=6", "model.width=64").importance(test, train).set_index("input")
    assert list(table.index[:2]) == ["kind", "size"]
    assert table["direction"].tolist()[:2] == ["longest: slow; shortest: quick", "more means longer"]
    assert table["log_crps_rise"].iloc[2:].abs().max() < 0.2 * table["log_crps_rise"]["size"]
    assert {"colour", "time of day", "number present", "recent durations", "recent arrivals"} <= set(table.index)


@pytest.mark.slow
def test_the_verdict_names_the_covariates_that_were_left_out(cli):
    shop(700).to_csv("log.csv", index=False)
    out, _ = cli("train", "log.csv", *QUICK, "draws=5", "system=none", "out=run")
    assert "No covariates were used" in out and "data.categorical=" in out and Path("run/importance.png").exists()


def later_department(days=12):
    """It follows the trained network's log. Triage takes half as long, and has a new name. The scan is gone."""
    table = emergency_department(days, seed=1).query("step != 'scan'")
    table[["queued", "in", "out"]] += pd.Timedelta("35D")
    is_triage = table["step"] == "triage"
    table.loc[is_triage, "out"] = (table["in"] + (table["out"] - table["in"]) / 2).dt.round("s")
    return table.assign(step=table["step"].astype(str).mask(is_triage, "kiosk"))


@pytest.mark.slow
def test_a_network_goes_on_with_a_new_station_and_without_an_old_one(department, tmp_path):
    before = department.simulate("1d", 2)
    log = emergency.read(later_department())
    dgst.fit(log, init=department, overrides=emergency.SMALL, progress=False).save(tmp_path / "later")
    later = dgst.load(tmp_path / "later")
    pd.testing.assert_frame_equal(department.simulate("1d", 2), before)
    assert later.system.pools == [["kiosk"], ["doctor", "review"]] and "doctor" not in later.system.delays
    ours, real = (
        rows["duration"].groupby(rows["station"].astype(str)).mean()
        for rows in (later.simulate("12d", 4), log.to_frame())
    )
    pd.testing.assert_series_equal(ours, real, rtol=0.15)
    (earlier_counts,), (counts,) = (model._fitted.demand.counts.values() for model in (department, later))
    assert counts.arrivals.sum() > earlier_counts.arrivals.sum() + 0.95 * log.to_frame()["case"].nunique()


@pytest.mark.slow
def test_a_network_keeps_what_a_short_log_cannot_teach(department):
    log = emergency.read(emergency_department(1, seed=2))
    test = emergency.read(emergency_department(10, seed=3))
    later = dgst.fit(log, init=department, progress=False)
    anew = dgst.fit(log, overrides=emergency.SMALL, progress=False)
    first, kept, fresh = (dgst.evaluate(model, test, draws=50)["log_crps"] for model in (department, later, anew))
    assert kept < 1.03 * first and kept < fresh


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        ["train", "draws=5"],
        ["forecast", "horizon=4h"],
        ["staff", "station=scan", "horizon=2h"],
        ["bottlenecks", "paths=2"],
    ],
    ids=lambda words: words[0],
)
def test_every_command_that_trains_goes_on_from_a_network(cli, words):
    emergency_department(4, seed=1).to_csv("log.csv", index=False)
    cli(words[0], "log.csv", f"init={FIXTURES / 'format-4' / 'network'}", "trainer.max_epochs=1", *words[1:], "out=run")
    later = dgst.load("run/model")
    assert later.system.kind == "network" and later._fitted.worker.settings.model.width == 6


@pytest.mark.parametrize(
    ("earlier", "read", "overrides", "message"),
    [
        ("network", lambda table: read_shop(shop(200)), [], "is of a network, and the log is of a single station"),
        ("shared", emergency.read, [], "is of a single station, and the log is of a network"),
        ("network", lambda table: emergency.read(table, categorical=[]), [], "needs the covariate 'urgency'"),
        ("network", lambda table: emergency.read(table.assign(age=7), covariates=["age"]), [], "no covariate 'age'"),
        ("network", emergency.read, ["model.width=7"], "model.width is 6"),
    ],
)
def test_what_does_not_fit_a_network_is_refused(earlier, read, overrides, message):
    with pytest.raises(dgst.InputError, match=message):
        dgst.fit(read(emergency_department(1)), overrides=overrides, init=FIXTURES / "format-4" / earlier)
