"""What simulated customers share: the noise generator, its critic, and a free run without feedback."""

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from conftest import FIXTURES, jammed_shop, quick_fit, read_shop, shop
from scipy import signal, stats

import dgst
from dgst.evaluation.reports.together import are_narrow
from dgst.nn import NoiseCritic, NoiseGenerator, NormalMixture
from dgst.nn.features.frozen_history import Snapshot, frozen_inputs
from dgst.nn.features.keys import Turns
from dgst.nn.recurrence import by_doubling, recurrence
from dgst.simulation.work.legacy import is_legacy
from dgst.simulation.work.level import learn_level
from dgst.training import DependenceStage, Recipe


def chains(steps, seed=0):
    rng = np.random.default_rng(seed)
    keys = np.column_stack([np.zeros(steps, int), 1 + rng.integers(4, size=steps)])
    turns = Turns.of(keys, rng.exponential(size=steps).cumsum())
    tensors = {"gaps": np.nan_to_num(turns.gap, nan=1e9), "back": turns.back, "position": turns.count[:, 0]}
    return {name: torch.from_numpy(each)[:, None] for name, each in tensors.items()}


@pytest.mark.parametrize("function", [recurrence, by_doubling])
def test_the_recurrence_is_the_plain_loop_and_has_its_gradients(function):
    back = chains(37)["back"][:, 0]
    keep, fresh = torch.rand(2, 37, 2, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    expected = fresh.clone()
    for step, chain in np.ndindex(37, 2):
        if back[step, chain]:
            expected[step, chain] += keep[step, chain] * expected[step - back[step, chain], chain]
    torch.testing.assert_close(function(keep, fresh, back), expected)
    start = [torch.rand_like(keep).requires_grad_()] if function is recurrence else []
    assert torch.autograd.gradcheck(
        function, (keep.requires_grad_(), fresh.requires_grad_(), back, *start), fast_mode=True
    )


@torch.no_grad()
def test_the_noise_is_standard_normal_whatever_the_weights():
    torch.manual_seed(0)
    network = NoiseGenerator(2, 0, 8)
    for parameter in network.parameters():
        parameter.add_(torch.randn_like(parameter))
    inputs = {name: each.expand(-1, 20_000, *each.shape[2:]) for name, each in chains(30).items()}
    noise = network(inputs, torch.Generator().manual_seed(0))[0]
    assert stats.kstest(noise[-1], "norm").pvalue > 0.01 and np.corrcoef(noise[-2:])[0, 1] > 0.05


def test_the_penalty_is_one_sided_in_the_norm_of_the_critic_s_slope():
    torch.manual_seed(0)
    critic, inputs = NoiseCritic(2, 8), chains(40)
    critic.layers[-1].weight.data *= 25
    view, condition = critic.view(torch.randn(40, 1), inputs), critic.condition(inputs)
    nudges = 1e-3 * torch.eye(view.shape[-1])
    slope = torch.stack([critic(view + each, condition) - critic(view - each, condition) for each in nudges]) / 2e-3
    is_smooth = (view.abs() > 1e-3).all(-1)
    expected = (slope.norm(dim=0) - 1).clamp(min=0)[is_smooth] ** 2
    assert expected.any()
    torch.testing.assert_close(critic.penalty(view, condition)[is_smooth], expected, atol=0.01, rtol=0.01)
    expected += slope.norm(dim=0)[is_smooth] ** 2 / 2
    torch.testing.assert_close(critic.penalty(view, condition, 0.5)[is_smooth], expected, atol=0.01, rtol=0.01)


@pytest.mark.slow
def test_a_critic_with_nothing_to_find_stops_pushing():
    recipe = Recipe(jammed(3000, 0), overrides=["model.ensemble=6", "model.load=false"])
    data = recipe.dependence_data(recipe.service())
    data.tensors["score"].normal_(generator=torch.Generator().manual_seed(0))
    stage = DependenceStage(recipe.noise(), recipe.noise_critic(), recipe.settings.model)
    pl.Trainer(max_epochs=2, logger=False, enable_checkpointing=False).fit(stage, data)
    batch = next(iter(data.train_dataloader()))
    view = stage.real_view(stage.network, batch).requires_grad_()
    (slope,) = torch.autograd.grad(stage.critic(view, stage.critic.condition(batch)).sum(), view)
    assert slope.norm(dim=-1).mean() < 0.65  # under Eq. 10 alone it stays near 1


def test_a_mixture_s_quantiles_invert_scipy_s_distribution_function():
    generator = torch.Generator().manual_seed(0)
    law, level = NormalMixture(torch.randn(500, 15, generator=generator)), torch.rand(500, generator=generator)
    reached = (
        law.log_weight.exp().numpy() * stats.norm.cdf(law.quantile(level)[:, None], law.mean, law.deviation)
    ).sum(1)
    np.testing.assert_allclose(reached, level, atol=1e-5)
    np.testing.assert_allclose(law.cdf(law.quantile(level)), reached, atol=1e-5)


def test_a_quantile_has_the_gradient_that_finite_differences_give():
    generator = torch.Generator().manual_seed(0)
    parameters, level = torch.randn(40, 9, generator=generator), torch.rand(40, generator=generator)
    (slopes,) = torch.autograd.grad(NormalMixture(parameters.requires_grad_()).quantile(level).sum(), parameters)
    with torch.no_grad():
        nudged = [
            [NormalMixture(parameters + sign * each).quantile(level) for each in 3e-3 * torch.eye(9)]
            for sign in (1, -1)
        ]
    assert slopes[:, :3].abs().mean() > 0.05
    torch.testing.assert_close(slopes, (torch.stack(nudged[0]) - torch.stack(nudged[1])).T / 6e-3, atol=5e-3, rtol=0.02)


@pytest.mark.slow
def test_a_simulation_sees_the_stale_history_that_training_does(trained, halves):
    log, features = read_shop(shop(400))._customers, trained._fitted.features
    rows = np.arange(300, 400)
    in_training = frozen_inputs(features, log, rows, np.full(100, 300))
    snapshot = Snapshot(features, log.split(0.25)[0], log.arrival[300])
    slots = np.column_stack([snapshot.slots(names) for names in features.key_names(log.rows[300:])])
    turns = Turns.of(slots, log.arrival[rows], snapshot.came_at.copy())
    for name, values in snapshot.inputs(slots, turns, log.arrival[rows]).items():
        torch.testing.assert_close(values, in_training[name], atol=1e-4, rtol=1e-4)
    fresh = frozen_inputs(features, log, rows, rows)
    torch.testing.assert_close(fresh["load"], features.inputs(log, 300)["load"], atol=1e-4, rtol=1e-4)
    assert not fresh["stale"].any() and in_training["stale"][1:, :2].all()


def jammed(count, share, seed=0):
    """Log durations have a variance of 1, of which `share` is an autoregression with a coefficient of 0.95."""
    rng = np.random.default_rng(seed)
    level = signal.lfilter([(1 - 0.95**2) ** 0.5], [1, -0.95], rng.standard_normal(count))
    logs = share**0.5 * level + (1 - share) ** 0.5 * rng.standard_normal(count)
    return dgst.read_log(pd.DataFrame({"arrival": rng.exponential(size=count).cumsum(), "duration": 30 * np.exp(logs)}))


def fit_jammed(train, *overrides):
    options = ["trainer.max_epochs=10", "model.width=32", "model.ensemble=4", "system=none", *overrides]
    return dgst.fit(train, overrides=options, progress=False)


@pytest.mark.slow
def test_the_critic_teaches_a_shared_jam_and_without_it_the_verdict_warns():
    train, test = jammed(14_000, 0.4).split(0.3)
    found = dgst.evaluate(fit_jammed(train), test, train, draws=2)["together"]
    assert found["autocorrelation"]["real"][0] == pytest.approx(0.38, abs=0.08)
    assert found["autocorrelation"]["generated"][:4] == pytest.approx(0.4 * 0.95 ** np.array([1, 2, 4, 8]), abs=0.1)
    assert found["block_means"]["30"]["coverage_90"] > 0.8 and not are_narrow(found)

    without = fit_jammed(train, "model.adversarial_steps=0")
    assert [stage.stage for stage in without._fitted.memory.stages] == ["arrivals", "distribution"]
    found = dgst.evaluate(without, test, train, draws=2)["together"]
    assert found["autocorrelation"]["generated"][0] < 0.1 and are_narrow(found)


@pytest.mark.slow
def test_independent_durations_stay_independent():
    train, test = jammed(8000, 0).split(0.4)
    model = fit_jammed(train)
    assert model._fitted.memory.stages[-1].stage == "distribution" and "cannot tell from chance" in model.summary()
    logs = np.log(model.replay(test, train, paths=20)["duration"].to_numpy()).reshape(20, -1)
    assert abs(np.mean([np.corrcoef(path[1:], path[:-1])[0, 1] for path in logs])) < 0.02
    assert logs[:, :3000].reshape(-1, 300).mean(1).std() == pytest.approx(300**-0.5, rel=0.2)


@pytest.fixture(scope="module")
def fifths_after_a_change(trained):
    """The errors in log durations of a simulation whose history is half as long again as the training log's."""
    frame = shop(3000, seed=4)
    frame["closed"] = frame["opened"] + 1.5 * (frame["closed"] - frame["opened"]).dt.round("2s")
    futures = trained.simulate("20d", 2, read_shop(frame))
    residuals = np.log(futures["duration"]) - 4 - 1.5 * (futures["kind"] == "slow") - futures["size"]
    return residuals.groupby(pd.qcut(futures["arrival"], 5), observed=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The load leaves")
def test_a_simulation_starts_from_a_changed_level_and_stays_there(fifths_after_a_change):
    assert fifths_after_a_change.mean().tolist() == pytest.approx([np.log(1.5)] * 5, abs=0.07)
    assert np.ptp(fifths_after_a_change.std()) < 0.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The load leaves")
def test_a_changed_level_keeps_the_spread(fifths_after_a_change):
    assert fifths_after_a_change.std().tolist() == pytest.approx([0.3] * 5, rel=0.2)


@pytest.mark.slow
def test_the_chance_of_a_step_is_learned_from_how_many_queues_took_one():
    frame = shop(9000).assign(desk=np.arange(9000) % 30)
    model = quick_fit(read_shop(frame, group="desk"), "ras", "model.load=false", "model.adversarial_steps=1")
    has_stepped = (frame["desk"] < 10) & (frame.index >= 6750)
    frame.loc[has_stepped, "closed"] += frame["closed"] - frame["opened"]
    assert model._fitted.memory.step_chance < 0.05
    assert learn_level(model._fitted, read_shop(frame, group="desk")._customers)[1] > 0.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The load leaves")
def test_any_family_with_load_inputs_simulates(halves):
    futures = quick_fit(halves[0], "ns-g", "model.load=true", "trainer.max_epochs=4").simulate("5h", 3, halves[0])
    assert futures["duration"].median() == pytest.approx(halves[0].to_frame()["duration"].median(), rel=0.25)


@pytest.mark.slow
def test_a_model_of_format_2_gains_the_critic_by_going_on():
    earlier = dgst.load(FIXTURES / "format-2" / "shared")
    log = read_shop(jammed_shop(1500))  # independent durations would need no critic
    later = dgst.fit(log, init=earlier, overrides=["trainer.max_epochs=1"], progress=False)
    assert "noise" not in earlier.networks and is_legacy(earlier._fitted)
    assert "noise" in later.networks and not is_legacy(later._fitted)
    last_stage = later._fitted.memory.stages[-1]
    assert last_stage.stage.endswith("adversarial") and last_stage.measure == DependenceStage.measure
    assert dgst.evaluate(later, log)["log_crps"] < 1.05 * dgst.evaluate(earlier, log)["log_crps"]


def test_a_long_log_keeps_stale_inputs_for_some_rows_and_trains_on_as_many(monkeypatch):
    monkeypatch.setattr("dgst.training.recipe._FROZEN_ROWS", 1000)
    recipe = Recipe(read_shop(shop(4001)))
    data = recipe.service_data(recipe.service(), times=True)
    assert len(data.stale["stale"]) == 1001
    batches = list(data.train_dataloader())
    arrival, stale = (torch.cat([batch[name].flatten(0, 1) for batch in batches]) for name in ("arrival", "stale"))
    is_stale = stale.any(-1)
    assert 0.15 < is_stale.float().mean() < 0.22
    assert np.isin(arrival[is_stale], recipe.log.arrival[::4]).all()
