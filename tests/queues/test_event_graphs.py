import numpy as np
import pytest
import torch

import dgst
from dgst import queues

MEASURES = {"queue": lambda state: state.queue}


@pytest.mark.parametrize("rule", [{"events": 700}, {"count": ("finish", 200)}, {"until": 250.0}])
def test_ipa_is_the_derivative_of_the_path_under_each_stopping_rule(rule):
    parameters = {"mean_gap": 1.0, "mean_service": 1.8}
    run = queues.multi_server_graph(2).run(parameters, MEASURES, **rule)
    for name, value in parameters.items():
        moved = queues.multi_server_graph(2).run({**parameters, name: value + 1e-8}, MEASURES, **rule)
        assert run.gradient["queue"][name] == pytest.approx(
            (moved.integral["queue"] - run.integral["queue"]) / 1e-8, rel=1e-4
        )
        assert run.time_gradient[name] == pytest.approx((moved.time - run.time) / 1e-8, abs=1e-2)


@pytest.mark.parametrize("servers", [1, 2])
def test_ipa_is_autograd_s_and_the_busy_period_sum(servers):
    rng = np.random.default_rng(0)
    gaps, work = rng.exponential(size=300), rng.exponential(size=300)

    def change(queue, idle):
        def apply(state):
            state.queue, state.idle = state.queue + queue, state.idle + idle
            state.came += queue > 0
            state.began += queue < 0

        return apply

    graph = queues.EventGraph(queue=0, idle=servers, came=0, began=0)
    graph.vertex("arrive", change(1, 0)).vertex("start", change(-1, -1)).vertex("finish", change(0, 1))
    for source in ("run", "arrive"):
        graph.edge(source, "arrive", lambda s, p, _: gaps[s.came] / p.rate, condition=lambda s: s.came < 300)
    graph.edge("arrive", "start", condition=lambda s: s.idle > 0).edge(
        "finish", "start", condition=lambda s: s.queue > 0
    )
    graph.edge("start", "finish", lambda s, p, _: np.exp(p.log_mean) * work[s.began - 1] ** p.power)
    values = {"rate": 1.0, "log_mean": np.log(0.8 * servers), "power": 1.0}
    run = graph.run(values, MEASURES, count=("finish", 300))

    rate, log_mean, power = leaves = [
        torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values.values()
    ]
    services = log_mean.exp() * torch.tensor(work) ** power
    waits = queues.fifo(torch.tensor(gaps).cumsum(0) / rate, services, servers).wait
    assert run.integral["queue"] == pytest.approx(waits.sum().item())
    assert list(run.gradient["queue"].values()) == pytest.approx(
        [each.item() for each in torch.autograd.grad(waits.sum(), leaves)]
    )
    if servers == 1:
        periods = np.split(services.detach().numpy(), np.flatnonzero(waits == 0)[1:])
        assert run.gradient["queue"]["log_mean"] == pytest.approx(
            sum(each @ np.arange(len(each))[::-1] for each in periods)
        )


def test_priorities_order_ties_and_attributes_keep_their_value():
    graph = queues.EventGraph(seen=[], token=1, passed=0)
    graph.vertex("note", lambda state: state.seen.append(state.passed)).vertex(
        "bump", lambda state: setattr(state, "token", 9)
    )
    graph.edge("run", "note", 2.0, attributes=lambda state: {"passed": state.token}).edge("run", "bump", 1.0)
    graph.edge("bump", "note", 1.0, priority=-1, attributes=lambda state: {"passed": state.token})
    run = graph.run({}, {}, until=5, trace=True)
    assert (
        run.state.seen == [9, 1] and run.trace[-1] == (2.0, "note") and graph.run({}, {}, until=5).state.seen == [9, 1]
    )


@pytest.mark.slow
def test_an_endless_zero_delay_loop_is_an_error():
    graph = queues.EventGraph().vertex("a").vertex("b").edge("run", "a").edge("a", "b")
    with pytest.raises(dgst.InputError, match="zero-delay loop"):
        graph.edge("b", "a")
    with pytest.raises(dgst.InputError, match="zero-delay loop"):
        graph.edge("b", "a", condition=lambda state: True).run({}, {}, until=1)


@pytest.mark.parametrize(
    ("delay", "rule", "message"),
    [
        (1.0, {}, "stopping rule"),
        (-1.0, {"until": 1}, "not negative"),
        (lambda s, p, rng: rng.exponential(p.mean), {"until": 1}, "formula"),
    ],
)
def test_a_bad_graph_is_a_clear_error(delay, rule, message):
    with pytest.raises(dgst.InputError, match=message):
        queues.EventGraph().vertex("a").edge("run", "a", delay).run({"mean": 1}, {}, **rule)


def test_what_must_be_a_function_is_checked():
    graph = queues.multi_server_graph()
    with pytest.raises(dgst.InputError, match="function of the state"):
        graph.edge("run", "arrive", attributes={"queue": 1})
    with pytest.raises(dgst.InputError, match="functions by name"):
        graph.run({"mean_gap": 1, "mean_service": 1}, {"queue": "queue"}, until=1)
