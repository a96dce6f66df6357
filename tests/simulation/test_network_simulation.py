"""A learned network's simulations, held against the invented network that made its log."""

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import quick_fit
from emergency import read, stays

import dgst
from dgst.datasets import emergency_department


@pytest.mark.slow
def test_a_step_that_takes_no_time_is_drawn_so():
    table = emergency_department(7)
    log = read(table.assign(out=table["out"].where(table["step"] != "triage", table["in"])))
    visits = quick_fit(log).simulate("2d", paths=2)
    is_instant = visits["station"] == "triage"
    assert is_instant.any() and (visits["duration"][is_instant] == 0).all()
    assert visits["duration"][~is_instant].median() > 60


@pytest.mark.slow
@pytest.mark.parametrize("change", [{}, {"scanners": 2}])
def test_a_what_if_gives_the_true_stays(department, change):
    truth = read(emergency_department(60, seed=1, **change))
    found = department.replay(truth, paths=4, servers={"scan": change["scanners"]} if change else None)
    assert stays(found).mean() == pytest.approx(stays(truth.to_frame()).mean(), rel=0.1)
    assert list(found)[:6] == ["path", "case", "station", "arrival", "wait", "duration"]


@pytest.mark.slow
def test_a_replay_reads_only_first_arrivals_and_survives_saving(department, tmp_path):
    table = emergency_department(1, seed=2)
    firsts = table.drop_duplicates("patient")
    department.save(tmp_path / "model")
    expected = department.replay(table, paths=2)
    pd.testing.assert_frame_equal(
        dgst.load(tmp_path / "model").replay(firsts.assign(out=firsts["in"]), paths=2), expected
    )
    pd.testing.assert_frame_equal(
        department.replay(firsts[["patient", "queued", "urgency"]], paths=2), expected, check_categorical=False
    )


@pytest.mark.slow
def test_simulate_serves_the_workload_whose_gradients_reach_the_networks(department):
    load = department.workload("1d", paths=3, seed=4, speed={"scan": 1.2})
    futures = department.simulate("1d", paths=3, seed=4, speed={"scan": 1.2}, servers={"review": 5})
    run = load.run({"doctor": 5})
    np.testing.assert_allclose(run.stay.detach()[load.routes[..., 0] >= 0], stays(futures), rtol=1e-4)
    assert len(load.to_frame()) == len(futures)
    assert all(
        each.any() for each in torch.autograd.grad(run.stay.sum(), list(department.networks["service"].parameters()))
    )


@pytest.mark.slow
def test_cases_under_way_go_on_and_have_the_time_left_that_they_really_had(department):
    whole = read(emergency_department(12, seed=3))
    real, predicted = [], []
    for share in (0.2, 0.35, 0.45, 0.6, 0.7):
        past = whole.split(share)[0]
        frame = department.predict(past.split(0.06)[1], draws=50).set_index("case").query("open")
        real += list(stays(whole.to_frame())[frame.index] - frame["age"])
        predicted += list(frame["remaining_mean"])
    assert len(real) > 15 and np.mean(predicted) == pytest.approx(np.mean(real), rel=0.3)
    futures = department.simulate("1h", 2, past, include_open=True)
    assert set(past.to_frame().query("open")["case"].astype(str)) <= set(futures["case"].astype(str))


@pytest.mark.slow
def test_a_generated_log_reads_back(department):
    table = department.generate("3d", anonymous=True)
    assert list(table) == list(emergency_department(1)) and not set(table["urgency"]) & {"high", "low"}
    assert len(department.sample(table, 2)) == len(table) == len(read(table))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda model: model.simulate("1h", servers={"nurse": 2}),
            "'nurse', which the model does not know. It has 'triage'",
        ),
        (lambda model: model.simulate("1h", speed=1.2), "must name a station"),
        (lambda model: model.simulate("1h", servers={"doctor": 3, "review": 4}), "share their servers"),
        (lambda model: model.replay(emergency_department(1).replace("triage", "desk")), "'desk'"),
        (lambda model: dgst.staff(model), "Name its `station`"),
        (lambda model: dgst.distributions.Trained(model, emergency_department(1)), "one station"),
    ],
)
def test_a_mistake_names_its_mend(department, call, message):
    with pytest.raises(dgst.InputError, match=message):
        call(department)
