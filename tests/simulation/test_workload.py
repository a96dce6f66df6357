"""The one workload under every simulation."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import centre, quick_fit, read_centre, read_shop, shop
from scipy import signal as filters
from scipy import stats

import dgst
from dgst import distributions, queues
from dgst.nn.features.frozen_history import frozen_inputs
from dgst.nn.features.inputs import gather
from dgst.planning.staffing.trials import Trials
from dgst.simulation.arrivals.process import Process
from dgst.simulation.initial import InitialConditions
from dgst.simulation.sampling.sources import DrawnArrivals
from dgst.simulation.scenario import Scenario

pytestmark = pytest.mark.filterwarnings("ignore:The load leaves")


@pytest.fixture(scope="module")
def jam():
    """A shop whose customers share a slow jam, its later rows, and a model that has a generator of noise."""
    frame = shop(3000)
    slow = filters.lfilter([0.1], [1, -0.97], np.random.default_rng(1).standard_normal(3000))
    frame["closed"] = frame["opened"] + ((frame["closed"] - frame["opened"]) * np.exp(slow)).dt.round("s")
    past, later = read_shop(frame).split(0.1)
    model = quick_fit(
        past, "ras", "trainer.max_epochs=3", "model.adversarial_steps=20", "model.ensemble=2", "system=none"
    )
    assert "noise" in model.networks
    return model, past, later


def real(load, values):
    return values[torch.arange(values.shape[1]) < load.lengths[:, None]].detach().numpy()


@pytest.mark.slow
def test_simulate_serves_the_workload(jam):
    model, past, _ = jam
    load = model.workload("3h", paths=5, history=past, seed=3, demand=1.1)
    futures = model.simulate("3h", paths=5, history=past, seed=3, demand=1.1)
    assert load.arrivals.shape == load.work.shape == (5, load.lengths.max()) and load.lengths.unique().numel() > 1
    pd.testing.assert_frame_equal(load.to_frame().rename(columns={"work": "duration"}), futures, rtol=1e-4)
    np.testing.assert_array_equal(
        np.array(load.categories["kind"])[real(load, load.covariates["kind"])], futures["kind"]
    )
    np.testing.assert_array_equal(real(load, load.covariates["size"]), futures["size"])

    with pytest.warns(UserWarning, match="No queue was found|overloaded"):
        served = model.simulate("3h", paths=5, seed=3, servers=6)
    load = model.workload("3h", paths=5, seed=3)
    run = queues.fifo(load.arrivals, load.work, servers=6, lengths=load.lengths)
    np.testing.assert_allclose(real(load, run.stay), served["duration"], rtol=1e-3)
    assert run.wait.max() > 0 and run.statistics()


@pytest.mark.slow
def test_replay_and_trained_have_the_draws_of_the_workload(jam):
    model, past, later = jam
    load = model.workload(log=later, paths=4, history=past, seed=2)
    np.testing.assert_allclose(real(load, load.work), model.replay(later, past, paths=4, seed=2)["duration"], rtol=1e-4)
    source = distributions.Trained(model, later, past)
    assert torch.equal(source(4, seed=2), load.work) and torch.equal(source.arrivals, load.arrivals[0])
    assert {*map(id, source.parameters())} >= {*map(id, model.networks["noise"].parameters())}


@pytest.mark.slow
def test_staff_plans_for_the_workload(jam, monkeypatch):
    model, _, _ = jam
    planned = []
    monkeypatch.setattr(Trials, "__post_init__", lambda self: planned.append(self.visits) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        dgst.staff(model, start="2024-03-18 09:00", horizon="2h", paths=3, seed=4)
    begin = pd.Timestamp(planned[0].begin, unit="s")
    load = model.workload(pd.Timestamp("2024-03-18 11:00") - begin, paths=3, seed=4, start=begin)
    np.testing.assert_allclose(real(load, load.work), planned[0].work, rtol=1e-3)


@pytest.mark.slow
def test_the_work_of_a_shared_processor_is_not_its_stays():
    model = dgst.load("h-ps")
    load = model.workload(paths=20)
    stays = queues.processor_sharing(load.arrivals, load.work, lengths=load.lengths).stay
    assert real(load, stays).mean() == pytest.approx(model.simulate(paths=20)["duration"].mean(), rel=1e-3)
    assert np.median(real(load, stays)) == pytest.approx(np.median(model._fitted.memory.durations), rel=0.25)


@pytest.mark.slow
def test_those_present_come_first_with_the_work_that_they_have_left(jam):
    model, past, later = jam
    load, plain = (model.workload("1h", 3, past, include_open=each) for each in (True, False))
    present = past.to_frame()["open"].sum()
    assert present and torch.equal(load.lengths, plain.lengths + present)
    assert torch.equal(load.work[:, present:], plain.work) and (load.work[:, :present] > 0).all()
    assert (load.arrivals[:, :present] == later._customers.arrival[0]).all()


@pytest.mark.slow
@pytest.mark.parametrize("has_history", [False, True])
@pytest.mark.parametrize("name", ["service", "noise"])
def test_the_gradients_are_those_of_finite_differences(jam, name, has_history):
    model, past, _ = jam

    def loss():
        load = model.workload("4h", paths=4, history=past if has_history else None)
        return queues.fifo(load.arrivals, load.work, servers=5, lengths=load.lengths).stay.log1p().mean()

    weights = list(model.networks[name].parameters())
    slopes = torch.autograd.grad(loss(), weights)
    assert all(slope.any() for slope in slopes)
    before, length = [each.detach().clone() for each in weights], torch.cat([each.flatten() for each in slopes]).norm()
    losses, steps = {}, np.array([2e-3, 4e-3, 8e-3])
    with torch.no_grad():
        for step in (*steps, *-steps, 0):
            for weight, old, slope in zip(weights, before, slopes, strict=True):
                weight.copy_(old + step * slope / length)
            losses[step] = loss().item()
    # The loss is not quite smooth, and one central difference alone strays by a few percent either way.
    differences = [(losses[step] - losses[-step]) / (2 * step) for step in steps]
    assert np.mean(differences) == pytest.approx(length.item(), rel=0.03)


@pytest.mark.slow
def test_there_are_no_gradients_unless_torch_has_them_on(jam):
    with torch.no_grad():
        assert not jam[0].workload("1h", paths=2).work.requires_grad


@pytest.mark.slow
@torch.no_grad()
def test_a_simulation_draws_from_the_distributions_that_sample_has_for_the_same_inputs(trained, halves, monkeypatch):
    """With all noise fixed, each simulated duration is that quantile of the networks' own draws."""
    fitted, (past, _) = trained._fitted, halves
    monkeypatch.setattr(fitted, "noise", None)
    monkeypatch.setitem(fitted.service[0]._buffers, "resampled", torch.zeros(()))
    monkeypatch.setattr(fitted, "demand", None)
    monkeypatch.setattr("dgst.simulation.work.level.Scored.of", lambda *_: None)
    with monkeypatch.context() as patch:
        patch.setattr(torch, "randn", lambda *shape, **_: torch.full(shape, 0.7))
        path = trained.simulate("2h", paths=1, history=past).drop(columns="path")
    whole, rows = read_shop(path)._customers.after(past._customers)
    rows_with_open = whole.rows.assign(duration=np.append(past._customers.duration, path["duration"]))
    whole = type(whole)(rows_with_open, whole.until, whole.clock, whole.kinds)
    inputs = {name: each[-len(rows) :] for name, each in fitted.prepare(whole, None).inputs.items()}
    monkeypatch.setattr(
        type(whole), "departure", property(lambda log: np.nan_to_num(log.arrival + log.duration, nan=np.inf))
    )
    inputs |= frozen_inputs(fitted.features, whole, rows, np.full(len(rows), rows[0]))
    inputs = gather(inputs, torch.arange(len(rows))[:, None])
    target = torch.from_numpy(fitted.features.standardise(path["duration"].to_numpy()))[:, None, None]
    misses = []
    for copy in range(fitted.service[0].copies):
        draws, _ = fitted.service[0].only(copy).sample(inputs, 20_000, torch.Generator().manual_seed(0))
        misses.append(((draws < target).float().mean(-1) - stats.norm.cdf(0.7)).abs().max())
    assert len(rows) > 80 and min(misses) < 0.012


@pytest.mark.slow
@pytest.mark.parametrize("head", ["mixture", "rpp", "lognormal"])
def test_the_compiled_process_has_the_states_of_the_network(head):
    frame = shop(1500)
    frame["opened"] += (frame["opened"] - frame["opened"][0]) * 11
    past = read_shop(
        frame.drop(columns="closed").assign(size=(3 * frame["size"]).round()), timezone="Europe/Oslo"
    )._customers
    fitted = quick_fit(dgst.Log(past), "ras", f"arrivals={head}", "slow_demand=false")._fitted
    fitted.arrivals.plain_marks.fill_(False)
    initial = InitialConditions.of(fitted, past)
    (new,) = DrawnArrivals(Scenario(initial, 8 * 86400), 1, 0).newcomers(range(1), None, np.random.default_rng(0))
    whole, rows = new.log.after(past)
    assert len(rows) > 500 and (new.states - fitted.arrivals.states(whole)[rows]).abs().max() < 5e-3


@pytest.mark.slow
def test_a_seed_gives_the_same_on_any_number_of_threads_and_in_pieces(jam, monkeypatch):
    model, past, _ = jam
    monkeypatch.setattr("dgst.simulation.sampling.sampler.Sampler.fewest_in_block", 100)
    futures = model.simulate("3h", 9, past)
    monkeypatch.setattr("dgst.utils.threads.available_threads", lambda: 3)
    pd.testing.assert_frame_equal(model.simulate("3h", 9, past), futures, check_exact=True)
    assert futures.groupby("path")["duration"].sum().nunique() == 9

    initial = InitialConditions.of(model._fitted, past._customers)
    process = Process.of(initial, initial.begin + 86400, 2, 1.0, 0)
    (whole,) = process.run(range(2), np.random.default_rng(0))
    monkeypatch.setattr("dgst.simulation.arrivals.process._PIECE", 333)
    pieces = list(process.run(range(2), np.random.default_rng(0)))
    assert len(pieces) > 5 and np.array_equal(np.concatenate([each.time for each in pieces]), whole.time)


@pytest.mark.slow
def test_groups_are_drawn_together_and_keep_their_own_rates_and_work():
    rng = np.random.default_rng(0)
    site = rng.choice(30, 6000, p=np.arange(1, 31) / 465)
    arrival = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.uniform(0, 20 * 86400, 6000).round(), "s")
    frame = pd.DataFrame(
        {"arrival": arrival, "site": site, "duration": (60 * (1 + site % 2) ** 2 * rng.gamma(9, 1 / 9, 6000))}
    )
    model = quick_fit(dgst.read_log(frame, group="site", unit="s"), "ras", "trainer.max_epochs=10", "system=none")
    futures = model.workload("20d", paths=6).to_frame()
    assert futures.groupby("path")["arrival"].is_monotonic_increasing.all()
    ours = futures.groupby(futures["group"].astype(int))["work"].agg(["size", "median"])
    assert np.abs(ours["size"] / 6 - np.bincount(site)).max() < 40
    assert ours["median"][11::2].min() > 2 * ours["median"][10::2].max()


@pytest.mark.slow
def test_a_model_that_has_no_workload_says_why_and_what_to_do():
    frame = shop(600)
    with pytest.raises(dgst.InputError, match=r"arrivals alone.*train on a log with"):
        quick_fit(read_shop(frame.drop(columns="closed"))).workload()
    frame.loc[::4, "closed"] = pd.NaT
    with pytest.raises(dgst.InputError, match=r"never served.*train without those rows"):
        quick_fit(read_shop(frame), "nte-l").workload()


@pytest.mark.slow
def test_a_log_s_arrivals_cannot_be_changed(jam):
    with pytest.raises(dgst.InputError, match="Leave out"):
        jam[0].workload("1h", log=jam[2])


@pytest.mark.slow
def test_a_model_lists_its_choices_with_their_evidence(tmp_path):
    quick_fit(read_centre(centre(1)), "ras", "model.adversarial_steps=5").save(tmp_path / "model")
    lines = {line.split()[0]: line for line in str(dgst.load(tmp_path)).splitlines()[1:]}
    assert list(lines)[:3] == ["counts", "gaps", "timetable"] and list(lines)[-2:] == ["system", "pause"]
    assert "nats" in lines["gaps"] and "plain" in lines["marks"] and "CRPS" in lines["resampling"]
    assert "chance" in lines["dependence"] and "to 6 servers" in lines["system"] and "lowers" in lines["pause"]


@pytest.mark.slow
def test_the_command_writes_in_parts_what_simulate_gives(jam, cli, monkeypatch):
    monkeypatch.setattr("dgst.simulation.sampling.sampler.Sampler.fewest_in_block", 100)
    jam[0].save("model")
    _, err = cli("simulate", "model", "horizon=3h", "paths=9", "out=next")
    futures = jam[0].simulate("3h", 9)
    pd.testing.assert_frame_equal(pd.read_parquet("next/simulated.parquet"), futures)
    assert "9 of 9 paths" in err and json.loads(Path("next/metrics.json").read_text())["arrivals"] == len(futures) / 9


@pytest.mark.slow
def test_a_killed_simulation_leaves_no_file_that_looks_whole(tmp_path):
    command = [sys.executable, "-m", "dgst", "simulate", "nyc-taxi", "horizon=28d", "paths=500", f"out={tmp_path}"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not any(file.stat().st_size > 1e5 for file in tmp_path.iterdir()):
            time.sleep(0.05)
        process.kill()
    (left,) = tmp_path.iterdir()
    assert process.returncode == -signal.SIGKILL and left.name.startswith(".") and left.suffix == ".partial"
