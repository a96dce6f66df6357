"""Going on from a trained model, and the importance of inputs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import FIXTURES, QUICK, quick_fit, read_shop, shop

import dgst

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
