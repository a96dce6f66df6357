"""What every model promises, on a log with groups, ties, zeros, missing values, tags and open rows."""

import copy
import warnings
from importlib import resources

import numpy as np
import pandas as pd
import pytest
from conftest import quick_fit, shop

import dgst

MODELS = sorted(
    file.name[:-5] for file in resources.files("dgst.configs").joinpath("model").iterdir() if file.is_file()
)


def awkward():
    frame, rng = shop(500), np.random.default_rng(1)
    frame["opened"] = frame["opened"].dt.floor("30s")
    frame.loc[::25, "closed"] = frame["opened"]
    frame.loc[rng.random(500) < 0.25, "closed"] = pd.NaT
    frame.loc[::9, "size"], frame.loc[::11, "kind"] = np.nan, None
    frame.loc[480:, "kind"] = "unseen"
    return frame.assign(site=rng.choice(["north", "south"], 500), labels=[["a", "b"][: n % 3] for n in range(500)])


def read(frame):
    return dgst.read_log(frame, covariates=["kind", "size", "labels"], group="site")


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return quick_fit(read(awkward()).split(0.2)[0], request.param)


@pytest.mark.slow
def test_draws_are_positive_seeded_and_sometimes_never(model):
    train, test = read(awkward()).split(0.2)
    draws = model.sample(test, 40, train, seed=1)
    assert draws.shape == (len(test), 40) and draws.dtype == np.float64 and (draws > 0).all()
    assert 0.03 < np.isinf(draws).mean() < 0.6
    np.testing.assert_array_equal(draws, model.sample(test, 40, train, seed=1))
    assert not np.array_equal(draws, model.sample(test, 40, train, seed=2))
    scores = dgst.evaluate(model, test, train, draws=10)
    assert np.isfinite([scores[key] for key in ("ks", "error", "crps", "log_crps", "pit_ks", "coverage_90")]).all()


@pytest.mark.slow
def test_draws_are_identical_after_saving_and_loading(model, tmp_path):
    model.save(tmp_path / "model")
    log = read(awkward())
    np.testing.assert_array_equal(dgst.load(tmp_path / "model").sample(log, 5), model.sample(log, 5))


@pytest.mark.slow
def test_changing_the_future_leaves_the_past_unchanged(model):
    frame = awkward()
    now = frame["opened"][300]
    changed = frame.assign(closed=frame["closed"].mask(frame["closed"] >= now, now + pd.Timedelta("9h")))[:350]
    changed.loc[301:, ["kind", "size", "site"]] = ["slow", 99.0, "east"]
    np.testing.assert_array_equal(model.sample(read(changed), 5)[:301], model.sample(read(frame), 5)[:301])


@pytest.mark.slow
def test_only_the_time_to_event_models_are_blind_to_arrivals(model):
    frame = awkward()
    shift = pd.to_timedelta(np.arange(500) ** 2, "s")
    moved = frame.assign(opened=frame["opened"] + shift, closed=frame["closed"] + shift)
    model = copy.deepcopy(model)
    for network in model.networks["service"]:
        if getattr(network, "resampling", False):  # so short a training may hand it every draw
            network.resampled.zero_()
    same = np.array_equal(model.sample(read(moved), 5), model.sample(read(frame), 5))
    assert same == (model.name in ("ate", "rate") or model.name.startswith("nte"))


@pytest.mark.slow
def test_a_log_where_everyone_left_never_draws_inf(trained, halves):
    assert halves[0].to_frame()["open"].any()
    assert np.isfinite(trained.sample(halves[1], 500)).all()


@pytest.mark.slow
def test_it_predicts_and_simulates(model):
    log = read(awkward())
    predictions = model.predict(log, draws=60)
    assert len(predictions) == len(log) and (predictions["q05"] <= predictions["q95"]).all()
    assert predictions.query("open")["remaining_never"].mean() > predictions["never"].mean()
    with warnings.catch_warnings(action="ignore"):
        for history in (log, None):
            futures = model.simulate("30min", 3, history)
            assert set(futures["group"]) == {"north", "south"} and (futures["duration"] > 0).all()
            assert {tuple(tags) for tags in futures["labels"]} == {(), ("a",), ("a", "b")}
