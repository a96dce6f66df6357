"""Learnable inputs, gradient estimators and losses."""

import numpy as np
import pytest
import torch
from scipy import stats

import dgst
from dgst import distributions, queues

LAWS = {
    "exponential": distributions.Exponential(2.0),
    "weibull": distributions.Weibull(2.0, 1.7),
    "mixture": distributions.GaussianMixture([0.3, 3.0], [0.5, 0.7], [1, 2]),
    "quantile": distributions.QuantileFunction(),
}


def gradient(value, module):
    return torch.cat([each.flatten() for each in torch.autograd.grad(value, list(module.parameters()))])


@pytest.mark.parametrize("name", LAWS)
def test_draws_follow_the_law_and_their_gradient_is_that_of_its_mean(name):
    law = LAWS[name]
    draws = distributions.sample(law, (200_000,), seed=1)
    assert (
        draws.min() >= 0
        and stats.kstest(draws.detach(), lambda x: law().cdf(torch.tensor(x)).detach().numpy()).pvalue > 0.001
    )
    assert draws.var().item() == pytest.approx(law().variance.item(), rel=0.03)
    torch.testing.assert_close(gradient(draws.mean(), law), gradient(law().mean, law), atol=0.02, rtol=0.02)
    levels = torch.tensor([0.1, 0.6, 0.97], dtype=torch.float64)
    points = law().icdf(levels).detach().requires_grad_()
    torch.testing.assert_close(law().cdf(points), levels)
    torch.testing.assert_close(torch.autograd.grad(law().cdf(points).sum(), points)[0], law().log_prob(points).exp())


def test_the_score_function_is_unbiased_and_its_baseline_helps():
    law = distributions.Categorical([10.0, 11.0, 13.0], [1, 2, 1])
    with_baseline, without = [], []
    for seed in range(200):
        draws = distributions.sample(law, (50,), seed)
        with_baseline.append(gradient(queues.score_function(draws, law().log_prob(draws)), law))
        without.append(gradient((draws * law().log_prob(draws)).mean(), law))
    torch.testing.assert_close(torch.stack(with_baseline).mean(0), gradient(law().mean, law), atol=0.015, rtol=0)
    assert torch.stack(with_baseline).std(0).max() < torch.stack(without).std(0).min() / 4


def test_both_estimators_agree_through_a_queue():
    arrivals, service = distributions.TimeVaryingPoisson([0.5, 2.0], 2.0, cyclic=True), distributions.Exponential(0.7)
    both, shape = torch.nn.ModuleList([arrivals, service]), (200_000, 6)
    times, work = arrivals.sample(shape, 0), distributions.sample(service, shape, 1)
    waits = queues.fifo(times, work).wait.mean(1)
    log_probs = arrivals.log_prob(times.detach()) + service().log_prob(work.detach()).sum(1)
    scored = gradient(queues.score_function(waits.detach(), log_probs), both)
    torch.testing.assert_close(scored, gradient(waits.mean(), both), atol=0.03, rtol=0)


@pytest.mark.parametrize(("cyclic", "expected"), [(False, [5, 30, 30]), (True, [5, 30, 5])])
def test_time_varying_counts_are_poisson(cyclic, expected):
    times = distributions.TimeVaryingPoisson([0.5, 3.0], 10.0, cyclic).sample((4000, 130)).detach()
    counts = torch.stack([((times >= start) & (times < start + 10)).sum(1).double() for start in (0, 10, 20)])
    assert counts.mean(1).tolist() == pytest.approx(expected, rel=0.03) and counts.var(1).tolist() == pytest.approx(
        expected, rel=0.1
    )


def test_doubly_stochastic_counts_are_overdispersed():
    process = distributions.DoublyStochastic([2.0, 2.0], 10.0, volatility=0.3)
    times = process.sample((8000, 100))
    counts = (times < 10).sum(1).double()
    assert counts.mean().item() == pytest.approx(20, rel=0.02)
    assert counts.var().item() == pytest.approx(20 + 400 * np.expm1(0.09), rel=0.08)
    assert (gradient(times.mean(), process) != 0).all()


def test_wasserstein_is_scipy_s():
    rng = np.random.default_rng(0)
    first, second = rng.exponential(size=70), rng.normal(size=31)
    assert queues.wasserstein(torch.tensor(first), torch.tensor(second)).item() == pytest.approx(
        stats.wasserstein_distance(first, second)
    )


def test_the_moment_loss_does_not_reward_low_variance():
    rng = np.random.default_rng(0)
    batches = torch.tensor(rng.normal(2, 3, (3000, 4, 5)))
    assert np.mean([queues.moment_loss(batch, 2.0) for batch in batches]) == pytest.approx(0, abs=0.02)
    assert queues.moment_loss(batches.flatten(0, 1), 1.0, 6.0).item() == pytest.approx(1 + 0.25, abs=0.08)


@pytest.mark.slow
def test_a_trained_model_feeds_the_layer_and_gets_gradients(trained, halves):
    source = distributions.Trained(trained, halves[1], halves[0])
    services = source(runs=20)
    assert services.mean().item() == pytest.approx(halves[1]._customers.duration.mean(), rel=0.1)
    wait = queues.fifo(source.arrivals, services, 6).wait.mean()
    assert gradient(wait, source).abs().sum() > 0
    assert distributions.sample(trained, (3000,)).mean().item() == pytest.approx(
        halves[0]._customers.observed.mean(), rel=0.15
    )
    assert torch.equal(distributions.sample(source, (2, 10, len(halves[1]))).flatten(0, 1), services)


def test_arrivals_and_services_with_one_seed_are_independent():
    arrivals, services = (
        distributions.Poisson(1.0).sample((20, 5000)),
        distributions.Exponential(0.5).sample((20, 5000)),
    )
    assert queues.fifo(arrivals, services).wait.mean().item() == pytest.approx(0.5, rel=0.08)


def test_nobody_arrives_at_a_rate_of_zero():
    process = distributions.TimeVaryingPoisson([0, 2, 0], 10.0, cyclic=True)
    times = process.sample((500, 70))
    assert (times % 30 // 10 == 1).all() and (times < 30).sum().item() / 500 == pytest.approx(20, rel=0.05)
    assert gradient(times.mean(), process).isfinite().all() and process.log_prob(times).isfinite().all()


def test_losses_take_arrays_and_keep_their_gradient_finite():
    values = torch.tensor([[1.0, 2.0, torch.nan]] * 4, requires_grad=True)
    loss = queues.moment_loss(values, 1.0, 1.0, valid=~values.isnan()) + queues.wasserstein(values[0, :2], [1, 2], 2)
    assert torch.autograd.grad(loss, values)[0].isfinite().all()


@pytest.mark.parametrize(
    "call",
    [
        lambda: distributions.sample(1.0, (-1,)),
        lambda: distributions.sample(stats.gamma, 3),
        lambda: distributions.TimeVaryingPoisson([1, 0], 1.0),
        lambda: distributions.QuantileFunction(stats.expon()),
        lambda: distributions.Theoretical("gamma", a="two"),
        lambda: distributions.Theoretical("poisson", -1, mu=2),
        lambda: distributions.rank([*range(20), np.nan]),
        lambda: queues.moment_loss(np.ones((4, 5)), 0),
    ],
)
def test_a_bad_input_is_a_clear_error(call):
    with pytest.raises(dgst.InputError):
        call()
