import hydra
import numpy as np
import pandas as pd
import pytest
import torch
from conftest import quick_fit, read_shop, shop
from hydra.core.global_hydra import GlobalHydra

import dgst
from dgst.training.muon import Muon


@pytest.mark.slow
def test_ras_nears_the_true_law(trained, halves):
    scores = dgst.evaluate(trained, halves[1], halves[0])
    best = 0.3 / np.pi**0.5  # the CRPS of the true normal law
    assert 0.9 * best < scores["log_crps"] < 1.15 * best < scores["resample"]["log_crps"] / 2
    # Beside what the true law covers of these very rows.
    frame = halves[1].to_frame()
    noise = (np.log(frame["duration"]) - 4 - 1.5 * (frame["kind"] == "slow") - frame["size"]) / 0.3
    assert scores["coverage_90"] == pytest.approx((noise.abs() < 1.645).mean(), abs=0.05)


@pytest.mark.slow
def test_the_seed_decides_the_model_and_the_global_generator_is_left_alone(halves):
    train, test = halves
    before = torch.get_rng_state()
    first, same, other = (quick_fit(train, seed=seed).sample(test, 3) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, same)
    assert not np.array_equal(first, other)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.slow
def test_training_does_not_see_past_the_split():
    frame = shop(400)
    cut = frame["opened"][360]
    changed = frame.assign(closed=frame["closed"].mask(frame["closed"] > cut, frame["closed"] + pd.Timedelta("2h")))
    changed.loc[360:, "kind"] = "new"
    probe = read_shop(shop(50, seed=1))
    first, second = (quick_fit(read_shop(each).split(0.1)[0]).sample(probe, 3) for each in (frame, changed))
    np.testing.assert_array_equal(first, second)


@pytest.mark.slow
def test_training_stops_by_itself():
    model = dgst.fit(read_shop(shop(300)), "ns-l", progress=False)
    assert all(0 < len(stage.curve) < 60 for stage in model._fitted.memory.stages)


@pytest.mark.slow
def test_fit_works_inside_a_caller_s_hydra_application(halves):
    with hydra.initialize_config_module("dgst.configs", version_base="1.3"):
        outer = GlobalHydra.instance().hydra
        assert quick_fit(halves[1], "nte-e").name == "nte-e"
        assert GlobalHydra.instance().hydra is outer


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["model=rsa"], "no model named 'rsa'.*ras"),
        (["model.widht=3"], "model.widht"),
        (["trainer.max_epochs=0"], "trainer.max_epochs"),
        (["model.learning_rate=fast"], "model.learning_rate"),
        (["+trainer.nonsense=1"], "nonsense"),
        (["arrivals.learning_rate=1e30"], "not finite"),
        (["model.learning_rate=1e30"], "not finite"),
    ],
)
def test_a_bad_setting_is_a_clear_error(halves, overrides, message):
    with pytest.raises(dgst.InputError, match=message):
        quick_fit(halves[1], "ras", *overrides)


def test_too_few_rows_are_refused():
    with pytest.raises(dgst.InputError, match=r"Too few rows.*20 have finished"):
        dgst.fit(read_shop(shop(20)))
    with pytest.raises(dgst.InputError, match="read_log"):
        dgst.fit(shop())


@pytest.mark.slow
def test_sampling_checks_its_inputs(trained, halves):
    with pytest.raises(dgst.InputError, match="needs the covariate 'kind'"):
        trained.sample(dgst.read_log(shop(10)))
    with pytest.raises(dgst.InputError, match="bare numbers"):
        trained.sample(dgst.read_log(pd.DataFrame({"arrival": [1, 2], "duration": [1, 1]})))
    with pytest.raises(dgst.InputError, match="draws"):
        trained.sample(halves[1], draws=0)


def test_muon_steps_along_the_polar_factor():
    gradient = torch.randn(30, 12, generator=torch.Generator().manual_seed(0))
    weight = torch.zeros(30, 12)
    weight.grad = gradient
    Muon([weight], 1 / (0.2 * 30**0.5), 0).step()
    left, _, right = torch.linalg.svd(gradient, full_matrices=False)
    inner = -left.T @ weight @ right.T
    assert inner.diag().min() > 0.6 and inner.diag().max() < 1.25 and (inner - inner.diag().diag()).abs().max() < 1e-3


@pytest.mark.slow
def test_anchors_let_a_mixture_repeat_a_user_s_last_job():
    rng = np.random.default_rng(0)
    user = rng.integers(20, size=3000)
    sizes = np.exp(rng.normal(3, 1.5, (20, 300)))
    batch = pd.Series(rng.random(3000) < 0.1).groupby(user).cumsum()
    frame = pd.DataFrame({"arrival": 1e4 * np.arange(3000), "duration": sizes[user, batch], "user": user})
    train, test = dgst.read_log(frame, categorical=["user"]).split(0.2)
    scores = [
        dgst.evaluate(quick_fit(train, "mixture", "model.members=1", word), test, train)["log_crps"]
        for word in ("model.anchors=true", "model.anchors=false")
    ]
    assert scores[0] < 0.97 * scores[1]
