import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import quick_fit

import dgst
from dgst import queues
from dgst.planning.schedules import Demand, fewest_servers


def erlang(rate, mean, level=0.8, within=20):
    """Straight from the stationary distribution of M/M/c."""
    for servers in range(int(rate * mean) + 1, 99):
        terms = np.cumprod([1.0, *(rate * mean / np.arange(1, servers + 1))])
        terms[-1] /= 1 - rate * mean / servers
        if terms[-1] / terms.sum() * np.exp((rate - servers / mean) * within) <= 1 - level:
            return servers


@pytest.fixture(scope="module")
def centre():
    """Poisson calls, 120 an hour before noon and 40 after, that take an exponential 3 minutes."""
    rng = np.random.default_rng(0)
    hours = rng.integers(0, 6, 11_520) * 24 + 12 * (rng.random(11_520) < 0.25) + rng.uniform(0, 12, 11_520)
    arrival = pd.Timestamp("2024-04-01") + pd.to_timedelta(np.sort(hours * 3600).round(), "s")
    log = dgst.read_log(pd.DataFrame({"arrival": arrival, "duration": rng.exponential(180, 11_520).round(), "wait": 0}))
    return dgst.fit(log, "nte-e", overrides=["trainer.max_epochs=6"], progress=False)


def test_staffing_agrees_with_erlang_c(centre):
    table = dgst.staff(centre, horizon="1d", paths=60).schedule
    expected = np.where(table["start"].dt.hour < 12, erlang(120 / 3600, 180), erlang(40 / 3600, 180))
    assert len(table) == 48 and np.abs(table["servers"] - expected).max() <= 1
    assert np.abs(table["erlang_c_servers"] - expected).max() <= 1 and (table["high"] > 0.76).all()


def test_no_period_can_spare_a_server_and_a_wider_scope_needs_fewer():
    rng = np.random.default_rng(0)
    arrivals, services = rng.exponential(30, (50, 900)).cumsum(1), rng.lognormal(4.7, 1, (50, 900))
    demand = Demand(arrivals, services, None, np.full(50, 900), 1800.0 * np.arange(1, 13), 20)
    servers = fewest_servers(demand, 0.8, None, None)
    assert (demand.met(servers) >= 0.8 * demand.expected).all()
    assert all((demand.met(servers - one) < 0.8 * demand.expected).any() for one in np.eye(11, dtype=int))
    pooled = fewest_servers(demand, 0.8, np.zeros(11, int), None)
    assert pooled.sum() < servers.sum() and demand.met(pooled).sum() >= 0.8 * demand.expected.sum()


def test_the_staff_command_finds_and_scores_schedules(centre, cli):
    centre.save("model")
    words = ["staff", "model", "paths=30"]
    out, err = cli(*words, "horizon=4h", "out=plan")
    assert "Erlang C asks" in out and "counted twice" not in err and Path("plan/tornado.png").is_file()
    cli(*words, "schedule=plan/schedule.csv", "demand=1.25", "patience=2min", "out=busy")
    plan, busy = (json.loads(Path(f"{name}/metrics.json").read_text()) for name in ("plan", "busy"))
    assert busy["server_hours"] == plan["server_hours"] and busy["service_level"] < plan["service_level"]
    assert busy["unserved"] > 0.01 and plan["unserved"] == 0
    out, err = cli(*words, "horizon=4h", "schedule=3")
    assert "misses the target" in out and "overloaded" in err
    assert "cannot be met with max_servers=4" in cli(*words, "horizon=4h", "max_servers=4", status=2)[1]
    assert "30 min long" in cli(*words, "schedule=plan/schedule.csv", "period=1h", status=2)[1]
    assert "between 0 and 1" in cli(*words, "level=1", status=2)[1]


def test_a_model_of_response_times_gets_a_warning(halves):
    with pytest.warns(UserWarning, match="counted twice"):
        dgst.staff(quick_fit(halves[1], "nte-l"), horizon="1h", paths=5)


@pytest.mark.parametrize("servers", [1, 4])
def test_sensitivities_are_the_closed_form_s(servers):
    rng, mean = np.random.default_rng(1), 0.7 * servers
    table = dgst.sensitivity(rng.exponential(1, (30, 30_000)).cumsum(1), rng.exponential(mean, (30, 30_000)), servers)

    def outputs(rate, mean):
        wait = queues.erlang_c(servers, rate * mean) / (servers / mean - rate)
        return np.log([wait, wait + mean, rate * wait, rate * mean / servers])

    for name, step in {"arrival rate": (1 + 1e-6, mean), "mean service time": (1, mean * (1 + 1e-6))}.items():
        found, exact = table[table["input"] == name], (outputs(*step) - outputs(1, mean)) / 1e-6
        margin = found["high"] - found["elasticity"]
        assert (np.abs(found["elasticity"] - exact) < 1.5 * margin + 1e-3).all() and (margin < 0.04 * exact).all()
        assert found["case"].tolist() == (1 + np.searchsorted([0.8, 1.25], exact)).tolist()
    if servers == 1:  # by Pollaczek-Khinchine the wait is proportional to 1 + cv²
        assert table.set_index(["output", "input"])["elasticity"]["mean wait", "service variability"] == pytest.approx(
            1, abs=0.03
        )


def test_sensitivities_with_abandonment_are_erlang_a_s():
    rng, shape = np.random.default_rng(2), (20, 5000)
    arrivals, services, patience = (
        rng.exponential(1, shape).cumsum(1),
        rng.exponential(4.5, shape),
        rng.exponential(4, shape),
    )
    table = dgst.sensitivity(arrivals, services, 5, patience=patience.astype("float32"))

    def log_wait(rate, mean, patience):
        present = np.arange(1, 200)
        queue = (present - 5).clip(0)
        chances = np.cumprod(rate / (present.clip(max=5) / mean + queue / patience))
        return np.log(chances @ queue / (1 + chances.sum()) / rate)

    exact = [(log_wait(*[1, 4.5, 4] * (1 + 1e-6 * one)) - log_wait(1, 4.5, 4)) / 1e-6 for one in np.eye(3)]
    found = table.query("output == 'mean wait' and input != 'service variability'")
    assert found["elasticity"].tolist() == pytest.approx(exact, rel=0.08)


def test_a_quiet_system_is_not_closed(centre):
    plan = dgst.staff(centre, horizon="4h", start="2024-04-08 02:00", demand=0.002)
    assert (plan.schedule["arrivals"] < 0.3).all() and plan.metrics["service_level"] > 0.8


def test_a_backlog_left_for_after_the_horizon_gets_a_warning(centre):
    with pytest.warns(UserWarning, match="after the horizon"):
        dgst.staff(centre, horizon="2h", within="1d", paths=5)


def test_other_periods_make_up_for_those_at_the_limit():
    rng = np.random.default_rng(0)
    arrivals = np.sort(np.hstack([rng.uniform(0, 9000, (40, 150)), rng.uniform(7200, 9000, (40, 30))]))
    demand = Demand(arrivals, rng.exponential(120, (40, 180)), None, np.full(40, 180), 1800.0 * np.arange(6), 20)
    with pytest.raises(dgst.InputError, match="cannot be met"):
        fewest_servers(demand, 0.75, None, 5)
    servers = fewest_servers(demand, 0.75, np.zeros(5, int), 5)
    assert servers.max() == 5 and demand.met(servers).sum() >= 0.75 * 180
    with pytest.raises(dgst.InputError, match="cannot be met"):
        fewest_servers(demand, 0.75, np.zeros(5, int), 3)
