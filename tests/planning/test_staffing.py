import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import QUICK, QUICK_ON_MANY, quick_fit, read_centre
from conftest import centre as centre_export
from scipy import stats
from scipy.linalg import expm

import dgst
from dgst import queues
from dgst.model.system.mechanisms import ServerPool
from dgst.model.system.serving import Attributes
from dgst.model.system.visits import Visits
from dgst.planning.staffing.schedules import Goal, fewest_servers
from dgst.planning.staffing.shifts import cheapest_cover
from dgst.planning.staffing.trials import Trials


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


@pytest.mark.slow
def test_staffing_agrees_with_erlang_c(centre):
    table = dgst.staff(centre, horizon="1d", paths=200).schedule
    expected = np.where(table["start"].dt.hour < 12, erlang(120 / 3600, 180), erlang(40 / 3600, 180))
    assert len(table) == 48 and np.abs(table["servers"] - expected).max() <= 1
    assert np.abs(table["erlang_c_servers"] - expected).max() <= 1 and (table["high"] > 0.76).all()


def erlang_a(rate, mean, patience, level=0.8, within=20):
    """From the stationary distribution of M/M/c+M, and the chain of one customer's place in the queue."""
    for servers in range(1, 99):
        present = np.arange(1, 150)
        chances = np.cumprod([1, *(rate / (present.clip(max=servers) / mean + (present - servers).clip(0) / patience))])
        moving_up = servers / mean + np.arange(150 - servers) / patience
        rates = np.diag(moving_up, -1) - np.diag([0, *(moving_up + 1 / patience)])
        in_time = np.append(np.ones(servers), expm(rates * within)[1:, 0])
        if chances @ in_time / chances.sum() >= level:
            return servers


def test_staffing_agrees_with_erlang_a(centre):
    table = dgst.staff(centre, horizon="1d", paths=60, patience="40s").schedule
    expected = np.where(table["start"].dt.hour < 12, erlang_a(120 / 3600, 180, 40), erlang_a(40 / 3600, 180, 40))
    assert np.abs(table["servers"] - expected).max() <= 1 and np.abs(table["erlang_a_servers"] - expected).max() <= 1
    assert table["erlang_a_servers"].sum() < table["erlang_c_servers"].sum()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:An interval report")
@pytest.mark.parametrize("export", ["calls", "intervals"])
def test_the_planners_example_needs_14_servers_and_20_scheduled(export):
    rng, starts = np.random.default_rng(0), pd.date_range("2024-04-01", periods=7 * 48, freq="30min")
    if export == "calls":
        arrival = starts[0] + pd.to_timedelta(np.sort(rng.uniform(0, 1800 * len(starts), 100 * len(starts))), "s")
        frame = pd.DataFrame({"arrival": arrival, "duration": rng.exponential(180, len(arrival)), "wait": 0})
    else:
        frame = pd.DataFrame({"Interval": starts, "Calls Offered": 100, "AHT (s)": 180})
    log = dgst.read_log(frame)
    options = {"level": 0.8, "within": "20s", "max_occupancy": 0.85, "shrinkage": 0.3, "horizon": "12h"}
    model = quick_fit(log, "ras", *QUICK_ON_MANY, "system=none", "trainer.max_epochs=3")
    table = dgst.staff(model, log, **options).schedule
    assert (table["servers"] == 14).mean() > 0.9 and table["servers"].between(13, 15).all()
    assert (table["scheduled"] == table["servers"].map({13: 19, 14: 20, 15: 22})).all()


def trials(arrivals, services, edges):
    paths, count = arrivals.shape
    rows, path = pd.DataFrame({"arrival": arrivals.ravel()}), np.repeat(np.arange(paths), count)
    visits = Visits.of(rows.assign(path=path), range(paths), 0.0, torch.tensor(services.ravel()))
    return Trials(visits, services.ravel(), ServerPool(), Attributes(np.ones(len(path))), edges, 20)


@pytest.fixture(scope="module")
def steady():
    rng = np.random.default_rng(0)
    return trials(rng.exponential(30, (80, 900)).cumsum(1), rng.lognormal(4.7, 1, (80, 900)), 1800.0 * np.arange(1, 13))


def test_steady_demand_gets_a_steady_schedule_and_a_wider_scope_needs_fewer(steady):
    servers = fewest_servers(steady, Goal(0.8))
    assert np.count_nonzero(np.diff(servers)) <= 1 and (steady.met(servers).mean(0) >= 0.8 * steady.expected).all()
    pooled = fewest_servers(steady, Goal(0.8, np.zeros(11, int)))
    assert pooled.sum() < servers.sum() and 0.8 <= steady.met(pooled).sum() / steady.counts.sum() < 0.84


def test_no_period_can_spare_a_server(steady):
    servers = fewest_servers(steady, Goal(0.8))
    for one_fewer in servers - np.eye(len(servers), dtype=int):
        surplus = steady.met(one_fewer) - 0.8 * steady.counts
        assert (surplus.mean(0) < 1.65 * stats.sem(surplus)).any()  # some period no longer clearly meets the level


def test_confidence_is_the_share_of_futures_that_meet_the_target(steady):
    def share_on_target(confidence):
        servers = fewest_servers(steady, Goal(0.8, np.zeros(11, int), confidence))
        return np.mean(steady.met(servers).sum(1) >= 0.8 * steady.counts.sum(1))

    assert share_on_target(None) < 0.8 and 0.9 <= share_on_target(0.9) < 1


def test_max_occupancy_sets_a_floor(steady):
    servers = fewest_servers(steady, Goal(0.8, max_occupancy=0.5))
    assert (steady.load / servers).max() <= 0.5 and servers.max() == np.ceil(steady.load.max() / 0.5)


@pytest.mark.parametrize("seed", range(4))
def test_shifts_cover_every_period_as_cheaply_as_brute_force(seed):
    needed = np.array([0, *np.random.default_rng(seed).integers(1, 4, 6), 0])
    cover = cheapest_cover(needed, [2, 4] if seed % 2 else [3, 5])
    assert (cover.on_shift(8) >= needed).all() and cover.first.min() >= 1 and cover.end.max() <= 7
    shifts = [(first, length) for length in ([2, 4] if seed % 2 else [3, 5]) for first in range(1, 8 - length)]
    covers = np.array([(np.arange(8) >= first) & (np.arange(8) < first + length) for first, length in shifts])
    on_shift = np.array(list(itertools.product(range(4), repeat=len(shifts)))) @ covers
    assert cover.agents @ (cover.end - cover.first) == on_shift[(on_shift >= needed).all(1)].sum(1).min()


def test_a_shift_outlasts_the_opening_hours_only_if_none_fits():
    assert cheapest_cover(np.array([0, 2, 0, 0, 0, 1, 1, 1]), [3]).on_shift(8).tolist() == [0, 2, 2, 2, 0, 1, 1, 1]


@pytest.mark.slow
def test_a_raw_export_becomes_shifts_in_one_command(cli):
    centre_export(weeks=3).to_csv("calls.csv", index=False)
    roles = ["arrival=called", "wait=queued", "duration=talk", "server=agent", "priority=plan", "unit=s"]
    reading = [f"data.{role}" for role in [*roles, "abandoned=outcome == 'hung up'"]]
    keys = ["horizon=2d", "paths=30", "shrinkage=0.25", "scope=day"]
    out, _ = cli("staff", "calls.csv", *reading, *QUICK, *keys, "shifts=4h,8h", "out=plan")
    table = pd.read_csv("plan/schedule.csv", parse_dates=["start"])
    shifts = pd.read_csv("plan/shifts.csv", parse_dates=["start", "end"])
    assert list(shifts.columns) == ["start", "end", "agents"]
    assert set((shifts["end"] - shifts["start"]) / pd.Timedelta("1h")) <= {4, 8}
    covered = [shifts["agents"][(shifts["start"] <= time) & (time < shifts["end"])].sum() for time in table["start"]]
    assert covered == table["on_shift"].tolist() and (table["on_shift"] >= table["scheduled"]).all()
    assert (table["scheduled"] == np.ceil(table["servers"] / 0.75)).all()
    assert ((table["on_shift"] > 0) == table["start"].dt.hour.between(8, 15)).all()
    assert all(words in out for words in ("whole shifts", "In a busy one", "give up", "Replaying", "Erlang A"))
    assert {"week", "trade_off", "replay"} <= {picture.stem for picture in Path("plan").glob("*.png")}

    def hours(*words):
        cli("staff", "plan", "calls.csv", *keys, *words, "out=again", "overwrite=true")
        return json.loads(Path("again/metrics.json").read_text())["server_hours"]

    assert hours("pause=0") < hours() < hours("patience=none")
    assert "is trained already" in cli("staff", "plan", "calls.csv", "model=mixture", status=2)[1]
    assert "whole number of periods" in cli("staff", "plan", "shifts=45min", status=2)[1]


@pytest.mark.slow
def test_the_learned_system_gives_the_service_that_the_real_roster_gave():
    frame = centre_export(weeks=3)
    log = read_centre(frame)
    roster = [0] * 16 + [6] * 8 + [4] * 8 + [0] * 16
    plan = dgst.staff(quick_fit(log), log, start="2024-01-22", schedule=roster, paths=20)
    real = ((frame["queued"] <= 20) & (frame["outcome"] == "answered")).mean()
    assert plan.metrics["service_level"] == pytest.approx(real, abs=0.04)
    assert plan.metrics["abandoned"] == pytest.approx((frame["outcome"] == "hung up").mean(), abs=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model's log had no")
def test_long_stays_keep_their_servers_through_the_night():
    rng = np.random.default_rng(0)
    hours = np.repeat(np.arange(42), rng.poisson(30, 42)) * 24.0
    hours += rng.normal(18, 2.5, len(hours))
    arrival = pd.Timestamp("2024-04-01") + pd.to_timedelta((hours * 3600).round(), "s")
    log = dgst.read_log(pd.DataFrame({"arrival": arrival, "duration": rng.normal(14, 1.5, len(hours)) * 3600}))
    plan = dgst.staff(quick_fit(log), log, level=0.9, paths=60)
    table = plan.schedule
    assert table["start"].diff().max() == pd.Timedelta("1h") and plan.metrics["within"] == 3600
    assert table["servers"][table["start"].dt.hour == 3].between(29, 42).all()
    assert (table["servers"] >= table["load"] - 1).all() and table["servers"].diff().abs().max() <= 8
    assert 0.88 < plan.metrics["service_level"] < 0.97


@pytest.mark.slow
@pytest.mark.parametrize(
    "bad", [{"shrinkage": 1}, {"max_occupancy": 0}, {"confidence": 90}, {"shifts": []}, {"shifts": [8]}, {"pause": "x"}]
)
def test_a_bad_key_is_a_clear_error(centre, bad):
    with pytest.raises(dgst.InputError, match=next(iter(bad))):
        dgst.staff(centre, **bad)


@pytest.mark.slow
def test_the_staff_command_finds_and_scores_schedules(centre, cli):
    centre.save("model")
    words = ["staff", "model", "paths=30"]
    out, err = cli(*words, "horizon=4h", "out=plan")
    assert (
        "Erlang C asks" in out and "counted twice" not in err and "give up" not in Path("plan/report.html").read_text()
    )
    cli(*words, "schedule=plan/schedule.csv", "demand=1.25", "patience=2min", "out=busy")
    plan, busy = (json.loads(Path(f"{name}/metrics.json").read_text()) for name in ("plan", "busy"))
    assert busy["server_hours"] == plan["server_hours"] and busy["service_level"] < plan["service_level"]
    assert busy["unserved"] > 0.01 and plan["unserved"] == 0
    out, err = cli(*words, "horizon=4h", "schedule=3")
    assert "misses the target" in out and "overloaded" in err
    assert "cannot be met with max_servers=4" in cli(*words, "horizon=4h", "max_servers=4", status=2)[1]
    assert "30 min long" in cli(*words, "schedule=plan/schedule.csv", "period=1h", status=2)[1]
    assert "between 0 and 1" in cli(*words, "level=1", status=2)[1]


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_quiet_system_is_not_closed(centre):
    plan = dgst.staff(centre, horizon="4h", start="2024-04-08 02:00", demand=0.002)
    assert (plan.schedule["arrivals"] < 0.3).all() and plan.metrics["service_level"] > 0.8


@pytest.mark.slow
def test_a_backlog_left_for_after_the_horizon_gets_a_warning(centre):
    with pytest.warns(UserWarning, match="after the horizon"):
        dgst.staff(centre, horizon="2h", within="1d", paths=5)


def test_other_periods_make_up_for_those_at_the_limit():
    rng = np.random.default_rng(0)
    arrivals = np.sort(np.hstack([rng.uniform(0, 9000, (40, 150)), rng.uniform(7200, 9000, (40, 30))]))
    demand = trials(arrivals, rng.exponential(120, (40, 180)), 1800.0 * np.arange(6))
    with pytest.raises(dgst.InputError, match="cannot be met"):
        fewest_servers(demand, Goal(0.75, most=5))
    servers = fewest_servers(demand, Goal(0.75, np.zeros(5, int), most=5))
    assert servers.max() == 5 and demand.met(servers).mean(0).sum() >= 0.75 * 180
    with pytest.raises(dgst.InputError, match="cannot be met"):
        fewest_servers(demand, Goal(0.75, np.zeros(5, int), most=3))
