import json
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import dgst
from dgst import control, distributions
from dgst.control import Estimator, JobClass, Network

CROSS = control.network("criss-cross")
MIXED = Network(
    [
        JobClass("a", "one", 0.5, [0.2, 0, 2.0], next="b", rejection=5, gaps="hyperexponential"),
        JobClass("b", "two", next="c", holding=2, rejection=9, work=stats.gamma(2, scale=0.4)),
        JobClass("c", "one", 0.3, 0.4, work=distributions.Pooled([0, 1, 5], [3, 1])),
    ],
    period=3.0,
)


def scrambled(name, network):
    made = control.policy(name, network, hidden=(7, 5), buffers=[3, 2, np.inf] if network is MIXED else None)
    generator = torch.Generator().manual_seed(1)
    for weight in made.parameters():
        weight.data += 0.4 * torch.randn(weight.shape, generator=generator, dtype=torch.float64)
    return made


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "name", "estimator"),
    [
        (CROSS, "neural", "pathwise"),
        (CROSS, "soft-maxweight", "ipa"),
        (CROSS, "cmu", "pathwise"),
        (control.network("reentrant2-6-hyper"), "neural", Estimator(1.0, False, True, False)),
        (control.network("reentrant1-6"), "maxpressure", "ipa"),
        (MIXED, "soft-maxpressure", Estimator(2.0)),
        (MIXED, "soft-cmu", "pathwise"),
    ],
)
def test_the_compiled_path_has_the_plain_one_s_values_and_gradients(network, name, estimator):
    policy, speed, results = scrambled(name, network), torch.tensor(network.speed, requires_grad=True), []
    leaves = [speed, *policy.parameters(), *([] if policy.sizes is None else [policy.sizes.requires_grad_()])]
    for device in (None, "cpu"):
        cost, time = control.simulate(network, policy, 150, 3, estimator=estimator, speed=speed, device=device)
        results.append([cost, time, *torch.autograd.grad((cost / time).sum(), leaves)])
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-8)
    assert all(each.abs().sum() > 0 for each in results[0])


@pytest.mark.slow
def test_sampled_actions_agree_too_and_the_plain_version_runs_on_another_device():
    policy = scrambled("neural", MIXED)
    with torch.no_grad():
        torch.testing.assert_close(
            *(control.simulate(MIXED, policy, 200, 2, estimator="reinforce", device=at) for at in (None, "cpu"))
        )
    assert control.simulate(MIXED, policy, 3, device="meta")[0].is_meta


def derivative(network, policy, leaf, speed=None, estimator="ipa"):
    """The mean and standard error of that of J / N, over 200 events."""
    found = []
    for seed in range(20):
        cost, _ = control.simulate(network, policy, 200, 2000, seed=seed, estimator=estimator, speed=speed)
        found.append([cost.mean().item() / 200, *(torch.autograd.grad(cost.mean() / 200, leaf)[0].tolist())])
    return np.mean(found, 0), np.std(found, 0) / 19**0.5


@pytest.mark.slow
def test_ipa_has_the_exact_derivatives():
    speed = torch.ones(1, dtype=torch.float64, requires_grad=True)
    two = Network([JobClass(1, 1, 1.0, 0.6), JobClass(2, 1, 0.5, 0.6)])
    even, weighted = (
        control.policy("soft-cmu", two, theta=0),
        control.policy("soft-maxweight", CROSS, theta=[1, 1, 0.2]),
    )
    cases = [
        (
            derivative(Network([JobClass(1, 1, 1.0, 0.9)]), control.policy("cmu"), speed, speed),
            {0: 2.78443, 1: -10.528},
        ),
        (derivative(two, even, even.weights[0]), {0: 1.89504, 1: 0.2054}),
        (derivative(CROSS, weighted, weighted.weights[0]), {1: 0.0376, 3: -0.1830}),
    ]
    for (mean, error), exact in cases:
        for place, value in exact.items():
            assert abs(mean[place] - value) < 3.5 * error[place] < 0.25 * abs(value)


@pytest.mark.slow
def test_the_straight_through_gradient_is_that_of_the_authors_code():
    speed = torch.ones(1, dtype=torch.float64, requires_grad=True)
    mean, _ = derivative(Network([JobClass(1, 1, 1.0, 0.9)]), control.policy("cmu"), speed, speed, Estimator(1.0))
    assert mean[1] == pytest.approx(-9.6, abs=0.5)


@pytest.mark.slow
def test_reinforce_is_the_derivative_of_the_sampled_chain():
    network = Network([JobClass(1, 1, 1.0, 0.6), JobClass(2, 1, 0.5, 0.6, holding=3)])
    policy = control.policy("soft-cmu", network, theta=0)
    cost, _ = control.simulate(network, policy, 30, 30_000, estimator="reinforce")
    with torch.no_grad():
        sides = [
            control.simulate(
                network, control.policy("soft-cmu", network, theta=[step, 0]), 30, 30_000, estimator="reinforce"
            )[0].mean()
            for step in (0.3, -0.3)
        ]
    assert torch.autograd.grad(cost.mean(), policy.weights[0])[0][0].item() == pytest.approx(
        (sides[0] - sides[1]).item() / 0.6, rel=0.15
    )


def buffered_cost(size):
    chances = 0.9 ** np.arange(size + 1) / (0.9 ** np.arange(size + 1)).sum()
    return chances @ np.arange(size + 1) + 100 * 0.9 * chances[-1]


@pytest.mark.parametrize(
    ("network", "policy", "exact"),
    [
        (control.network("mm1"), control.policy("cmu", buffers=[5]), buffered_cost(5)),
        (Network([JobClass(1, 1, work=0.7, arrival_rate=1)]), control.policy("cmu"), 0.7 + 0.49 / 0.6),
        (Network([JobClass(1, 1, 0.5, 1, work="hyperexponential")]), control.policy("cmu"), 0.5 + 0.25 * 3.28),
        # Preemptive priority to the quicker class, which then has an M/M/1 queue to itself.
        (Network([JobClass(1, 1, 1, 0.4, holding=0.001), JobClass(2, 1, 0.5, 0.6)]), control.policy("cmu"), 0.3 / 0.7),
    ],
)
def test_costs_are_the_closed_forms(network, policy, exact):
    assert control.evaluate(network, policy, 100_000, 100).cost == pytest.approx(exact, rel=0.01)


def test_the_built_in_networks_have_their_published_loads():
    for name in ("criss-cross", "reentrant1-6", "reentrant1-9", "reentrant2-9", "reentrant2-30-hyper"):
        np.testing.assert_allclose(control.network(name).load, 0.9)


@pytest.mark.slow
def test_training_beats_the_rules_and_learns_the_best_buffer():
    learned = control.train(CROSS, updates=100, events=10_000, progress=False)
    own, rule = (control.evaluate(CROSS, each, 100_000, 10).cost for each in (learned, control.policy("cmu")))
    assert own < 0.92 * rule
    admitting = control.train(control.network("mm1"), "cmu", updates=80, progress=False)
    assert buffered_cost(int(admitting.sizes)) < 1.01 * buffered_cost(17)


@pytest.mark.slow
def test_the_control_command_trains_saves_and_evaluates(cli):
    Path("shop.yaml").write_text(
        "classes:\n"
        "  - {name: cut, server: $a$, mean_service: 0.5, arrival_rate: 0.7, next: dry, rejection: 20}\n"
        "  - {name: dry, server: $a$, work: {family: gamma, a: 2, scale: 0.2}}\n"
    )
    words = ["control", "network=shop.yaml", "evaluation.events=5000", "evaluation.runs=4"]
    out, _ = cli(*words, "training.updates=10", "training.events=1000", "out=run")
    cli(*words, "policy=run", "out=again")
    first, again = (json.loads(Path(f"{name}/metrics.json").read_text()) for name in ("run", "again"))
    assert first == again and set(first["rules"]) == {"cmu", "maxweight", "maxpressure"} and "±" in out
    assert Path("run/policy.png").is_file() and Path("run/learning.png").is_file() and len(dgst.load("run").curve) == 10


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("classes: [{server: a, mean_service: 1, arrival_rate: 1.2}]", "overloaded.*1.2"),
        ("classes: [{server: a, mean_service: 1, arrival_rate: 0.2, next: 1}]", "never leave"),
        ("classes: [{server: a, mean_service: 1, arrival_rate: 0.2, next: x}]", "goes on to 'x'"),
        ("classes: [{server: a, mean_service: -1, arrival_rate: 0.2}]", "mean_service"),
        ("classes: [{server: a, mean_service: 1}]", "arrival_rate above 0"),
        ("classes: [{server: a, mean_service: 1, arrival_rate: [0.1, 0.2]}]", "period"),
        ("classes: [{server: a, speed: 1}]", "takes only"),
        ("classes: [", "not valid YAML"),
    ],
)
def test_an_invalid_network_is_a_clear_error(tmp_path, content, message):
    (tmp_path / "network.yaml").write_text(content)
    with pytest.raises(dgst.InputError, match=message):
        control.network(tmp_path / "network.yaml")
