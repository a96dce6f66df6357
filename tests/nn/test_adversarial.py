from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import dgst
from dgst.nn.build import build_critic
from dgst.training.adversarial import capped_crps


@pytest.fixture
def critic(trained):
    torch.manual_seed(0)
    network = build_critic(
        replace(trained._fitted.settings.model, critic_hidden=6, critic_knots=0), trained._fitted.features, 32
    ).double()
    with torch.no_grad():
        network.out.weight *= 60
    return network, torch.randn(40, 1).double(), torch.randn(40, 6).double()


def test_the_penalty_is_one_sided_in_the_critic_s_slope(critic):
    network, values, context = critic
    slope = (network(values + 1e-6, context) - network(values - 1e-6, context)).abs() / 2e-6
    assert (slope < 1).any() and (slope > 1).any()
    torch.testing.assert_close(network.penalty(values, context), (slope - 1).clamp(min=0) ** 2, atol=1e-5, rtol=1e-5)


def test_the_penalty_s_gradient_is_that_of_finite_differences(critic):
    network, values, context = critic
    weight = network.middle.weight
    (gradient,) = torch.autograd.grad(network.penalty(values, context).mean(), weight)
    assert gradient.abs().max() > 0.01
    for index in [(0, 0), (2, 3), (5, 1)]:
        sides = []
        for step in (1e-6, -2e-6):
            weight.data[index] += step
            sides.append(network.penalty(values, context).mean().item())
        weight.data[index] += 1e-6
        assert gradient[index].item() == pytest.approx((sides[0] - sides[1]) / 2e-6, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("window", [1, 3])
def test_the_piecewise_critic_is_continuous_and_penalised_by_its_true_slope(trained, window):
    torch.manual_seed(0)
    settings = replace(trained._fitted.settings.model, critic_window=window)
    network = build_critic(settings, trained._fitted.features, 32).double()
    context = 2 * torch.randn(5, 1, network.context[1].out_features).double()
    values = 3 * torch.randn(5, 1, 1).double()
    nudges = 1e-6 * torch.eye(5).double()[..., None, None]
    slope = torch.stack([(network(values + each, context) - network(values - each, context)).sum() for each in nudges])
    expected = ((slope / 2e-6).abs() - 1).clamp(min=0) ** 2
    assert expected.any()
    torch.testing.assert_close(network.penalty(values, context).flatten(), expected, atol=1e-5, rtol=1e-5)
    sweep = network(torch.linspace(-9, 9, 9001).double().expand(5, 1, -1), context)
    assert sweep.diff().abs().max() < 0.02


def test_the_chance_of_never_is_the_same_as_drawing_it():
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(200_000, generator=generator, dtype=torch.float64).clamp(max=1.5)
    mixed = torch.where(torch.rand(200_000, generator=generator) < 0.3, 1.5, draws)
    target, limit = torch.tensor(0.2).double(), torch.tensor(1.5).double()
    exact = capped_crps(draws, target, limit, torch.tensor(0.3))
    assert exact.item() == pytest.approx(capped_crps(mixed, target, limit, None).item(), abs=3e-3)


@pytest.mark.slow
def test_algorithm_1_alone_learns_a_covariate():
    rng = np.random.default_rng(0)
    slow = rng.random(2000) < 0.5
    durations = np.exp(2 * slow + 0.3 * rng.standard_normal(2000))
    frame = pd.DataFrame({"arrival": rng.exponential(size=2000).cumsum(), "duration": durations, "slow": slow * 1.0})
    log = dgst.read_log(frame, covariates=["slow"])
    overrides = ["experiment=paper", "trainer.max_epochs=12", "model.batch_size=128", "model.critic_hidden=32"]
    model = dgst.fit(log, overrides=overrides, progress=False)
    assert [stage.stage for stage in model._fitted.memory.stages] == ["arrivals", "adversarial"]
    logs = np.log(model.sample(log, 10))
    assert logs[slow].mean() == pytest.approx(2, abs=0.25) and logs[~slow].mean() == pytest.approx(0, abs=0.25)
