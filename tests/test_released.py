"""What earlier releases saved still opens, and the pretrained models work."""

import copy
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released_figures
import released_network_program
import released_program
import torch
from conftest import FIXTURES, centre, jobs, read_centre, read_jobs, read_shop, shop

import dgst
from dgst import control
from dgst.api import PRETRAINED, fitted_of
from dgst.training import DependenceStage
from dgst.training.checkpoints import read_checkpoint

FORMAT_1 = FIXTURES / "format-1"
FORMAT_2 = FORMAT_1.with_name("format-2")
FORMAT_3 = FORMAT_1.with_name("format-3")
FORMAT_4 = FORMAT_1.with_name("format-4")
EXPECTED = json.loads((FORMAT_1 / "expected.json").read_text())


@pytest.mark.slow
def test_a_model_of_format_1():
    model, log = dgst.load(FORMAT_1 / "model"), read_shop(shop(6, seed=5))
    np.testing.assert_allclose(np.median(model.sample(log, 20_000), axis=1), EXPECTED["medians"], rtol=0.02)
    assert dgst.evaluate(model, log)["arrivals"]["nll"] == pytest.approx(EXPECTED["nll"], rel=1e-4)
    assert len(model.simulate("10h", paths=5)) / 5 == pytest.approx(600, rel=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["ras", "mixture", "auto"])
def test_a_model_of_format_1_gives_what_its_release_gave(name, tmp_path):
    expected = json.loads((FORMAT_1 / "results.json").read_text())[name]
    dgst.load(FORMAT_1 / name).save(tmp_path / "again")
    for folder in (FORMAT_1 / name, tmp_path / "again"):
        found = released_program.use(dgst.load(folder))
        assert found.pop("columns") == expected["columns"]
        # The search for a schedule has a margin for its own noise, which the first release's lacked.
        np.testing.assert_allclose(found.pop("servers"), expected["servers"], atol=1)
        assert found.pop("service_level") > 0.8 and found.pop("futures")[0] > 40
        for key, value in found.items():
            np.testing.assert_allclose(value, expected[key], rtol=1e-3, err_msg=key)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_program_written_against_the_first_release(tmp_path):
    found = released_program.main(tmp_path)
    assert found["columns"] == ["path", "arrival", "duration", "wait", "topic", "size"]
    assert len(found["draws"]) == 12 and len(found["medians"]) == 6 and 0 < found["log_crps"] < 1
    assert len(found["servers"]) == 3 and found["service_level"] > 0.7
    # M/M/1 at load 0.5 has a mean wait of 1, whose derivative in the log of the mean service time is 3.
    assert found["wait"] == pytest.approx(1, rel=0.1) and found["slope"] == pytest.approx(3, rel=0.15)
    assert found["cost"] == pytest.approx(17.9, rel=0.2)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_program_written_against_the_release_of_format_4():
    expected = json.loads((FORMAT_4 / "program.json").read_text())
    found = released_network_program.main(FORMAT_4 / "network", FORMAT_4 / "centre")
    assert set(found.pop("metrics")) >= set(expected.pop("metrics"))
    assert found == expected


def log_of(name):
    return read_centre(centre(1)) if name == "centre" else read_shop(shop(600))


def results_of(model, name):
    history, log = log_of(name).split(0.1)
    return {
        "system": str(model.system),
        "draws": model.sample(log, 2, history)[:4].ravel().tolist(),
        "forecast": model.forecast("2d", history, "1d")["mean"].tolist(),
    }


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["centre", "shared"])
@pytest.mark.parametrize("folder", [FORMAT_2, FORMAT_3, FORMAT_4], ids=lambda folder: folder.name)
def test_a_model_of_a_later_format_gives_what_its_release_gave(folder, name):
    expected = json.loads((folder / "expected.json").read_text())[name]
    found = results_of(dgst.load(folder / name), name)
    assert found.pop("system") == expected["system"]
    for key, value in found.items():
        np.testing.assert_allclose(value, expected[key], rtol=0.02, err_msg=key)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("folder", [FORMAT_1, FORMAT_2, FORMAT_3], ids=lambda folder: folder.name)
def test_an_old_model_simulates_the_counts_and_durations_that_its_own_release_did(folder):
    for name, expected in json.loads((folder / "simulated.json").read_text()).items():
        history = released_program.read(released_program.desk(300, seed=1)) if folder == FORMAT_1 else log_of(name)
        durations = dgst.load(folder / name).simulate("1d", 120, history)["duration"]
        found = [len(durations) / 120, durations.mean(), *durations.quantile([0.1, 0.5, 0.9])]
        np.testing.assert_allclose(found, expected, rtol=0.05, err_msg=name)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("number", [1, 2, 3])
def test_an_old_model_simulates_the_waits_that_its_own_release_did(number):
    """The draws are not the release's, so each figure is allowed four standard errors of the difference."""
    released = json.loads((FIXTURES / f"format-{number}" / "waits.json").read_text())
    waits = released_figures.waits(number)
    for case, figures in released.items():
        for figure, (released_mean, released_error) in figures.items():
            mean, error = waits[case][figure]
            assert mean == pytest.approx(released_mean, abs=4 * np.hypot(error, released_error)), (case, figure)


def test_a_model_with_rules_of_format_4():
    expected, model = json.loads((FORMAT_4 / "expected.json").read_text())["ruled"], dgst.load(FORMAT_4 / "ruled")
    assert str(model) == expected["summary"] and str(model.system) == expected["system"]
    np.testing.assert_allclose(model.sample(read_jobs(jobs(200)), 2)[:8].ravel(), expected["draws"], rtol=1e-3)
    assert list(model.generate("1d")) == list(jobs(200))


def visits():
    table = dgst.datasets.emergency_department(4)
    return dgst.read_log(table, case="patient", station="step", categorical=["urgency"])


def test_a_network_of_format_4():
    expected, model = json.loads((FORMAT_4 / "expected.json").read_text())["network"], dgst.load(FORMAT_4 / "network")
    assert str(model.system) == expected["system"]
    np.testing.assert_allclose(model.sample(visits(), 2)[:8].ravel(), expected["draws"], rtol=1e-3)
    assert model.replay(visits(), paths=20)["wait"].mean() == pytest.approx(expected["wait"], rel=0.15)


def test_an_inferred_model_of_format_3():
    expected = json.loads((FORMAT_3 / "expected.json").read_text())["inferred"]
    draws = dgst.load(FORMAT_3 / "inferred").sample(read_shop(shop(4, seed=5).drop(columns="closed")), 2)
    np.testing.assert_allclose(draws.ravel(), expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("folder", [FORMAT_2, FORMAT_3, FORMAT_4], ids=lambda folder: folder.name)
def test_a_checkpoint_of_a_later_format(cli, folder):
    """These scores are independent, so the critic of format 3 need not go on."""
    expected = json.loads((folder / "expected.json").read_text())
    shop(300).to_csv("log.csv", index=False)
    shutil.copytree(folder / "checkpoints", "run/checkpoints")
    _, err = cli("train", "log.csv", *expected["command"], "out=run")
    assert [stage.curve for stage in fitted_of(dgst.load("run")).memory.stages] == expected["curves"][:2]
    assert err.count("resumed after epoch 2") == 2


@pytest.mark.slow
def test_a_checkpoint_of_format_3_resumes_in_its_adversarial_stage(cli, monkeypatch):
    """The release was stopped after the first of two adversarial epochs, on a log that needs the critic."""
    _, saved = read_checkpoint(released_figures.STOPPED / "checkpoints" / "adversarial.safetensors")
    at_start = {}
    monkeypatch.setattr(
        DependenceStage, "on_train_start", lambda stage: at_start.update(copy.deepcopy(stage.state_dict()))
    )
    shutil.copytree(released_figures.STOPPED / "checkpoints", "run/checkpoints")
    _, err = cli(*released_figures.training_command())
    weights = {name: tensor for name, tensor in saved.items() if not name.startswith("optimizer.")}
    torch.testing.assert_close(at_start, weights, rtol=0, atol=0)

    model = dgst.load("run")
    assert err.count("resumed after epoch 2") == 2 and "noise" in model.networks
    released = pd.read_csv(released_figures.STOPPED / "curve.csv").filter(like="adversarial/").to_numpy()
    first, second = fitted_of(model).memory.stages[-1].curve
    assert first == pytest.approx(released[0], rel=1e-9)
    assert second == pytest.approx(released[1], rel=0.15)  # the critic's penalty has changed since


@pytest.mark.parametrize("folder", [FORMAT_1, FORMAT_2, FORMAT_3, FORMAT_4], ids=lambda folder: folder.name)
def test_a_policy_of_each_format(folder):
    policy = dgst.load(folder / "policy")
    np.testing.assert_allclose(policy(control.network("criss-cross"), [4, 9, 2]).detach(), EXPECTED["shares"])
    assert policy.sizes.tolist() == [30, np.inf, 20]


@pytest.mark.slow
def test_a_checkpoint_of_format_1(cli):
    shop(300).to_csv("log.csv", index=False)
    shutil.copytree(FORMAT_1 / "checkpoints", "run/checkpoints")
    _, err = cli("train", "log.csv", *EXPECTED["command"], "out=run", "resume=true")
    assert fitted_of(dgst.load("run")).memory.stages[0].curve == EXPECTED["curve"]
    assert err.count("resumed after epoch 2") == 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["h-pt", "h-ps", "nh-pt", "nh-ps"])
def test_a_pretrained_model_fits_fresh_data(name, cli):
    cli("evaluate", name, f"data={name}", "data.size=3000", "data.seed=9", "draws=20", "out=scores")
    scores = json.loads(Path("scores/metrics.json").read_text())
    assert (
        scores["pit_ks"] < 0.05
        and scores["log_crps"] < (0.9 if name.endswith("ps") else 1.02) * scores["resample"]["log_crps"]
    )


def test_the_taxi_model_knows_its_zones():
    trips = dgst.load("nyc-taxi").simulate("1d", paths=2)
    assert len(trips) / 2 == pytest.approx(2300, rel=0.2) and np.isfinite(trips["duration"]).all()
    medians = trips.groupby(trips["PULocationID"].astype(float) == trips["DOLocationID"].astype(float))[
        "duration"
    ].median()
    assert medians[True] < 420 and 660 < medians[False] < 960


@pytest.mark.slow
def test_a_long_simulation_from_empty_does_not_drift():
    durations = dgst.load("nyc-taxi").simulate("70d", paths=1)["duration"].to_numpy()
    assert [np.median(part) for part in np.array_split(durations, 5)] == pytest.approx([710] * 5, rel=0.12)


def test_each_pretrained_model_is_small_and_has_a_card():
    folders = list(PRETRAINED.iterdir())
    assert len(folders) == 5
    for folder in folders:
        assert sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) < 2_000_000
        assert "Credit" in (folder / "card.md").read_text()
