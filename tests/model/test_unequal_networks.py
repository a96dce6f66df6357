"""Speeds, skills and sizes in a network, learned from the logs of a simulator that shares no code with dgst."""

import heapq
import itertools

import numpy as np
import pandas as pd
import pytest
from emergency import SECOND, SMALL, routing_of

import dgst
from dgst.model.routing.cases import work_log

MONDAY = pd.Timestamp("2024-01-01")
SPEEDS = {"Ann": 1.5, "Bo": 1.0, "Cy": 0.5, "Di": 1.0}


def run(cases, pools, passing=True):
    """Serves cases of (arrival, covariates, visits), where a visit is (station, pool, work, size).

    `pools` has each server's speed and a test of whom it takes. The able servers who have been idle longest go first.
    """
    order = itertools.count()
    events = [(arrival, next(order), case, 0, []) for case, (arrival, _, _) in enumerate(cases)]
    idle, queues, rows = {pool: list(servers) for pool, servers in pools.items()}, {pool: [] for pool in pools}, []
    while events:
        now, _, case, step, freed = heapq.heappop(events)
        visits = cases[case][2]
        if freed:
            idle[visits[step - 1][1]] += freed
        if step < len(visits):
            queues[visits[step][1]].append((now, case, step))
        for pool, queue in queues.items():
            for came, case, step in list(queue):
                station, _, work, size = cases[case][2][step]
                row = {"case": case, "station": station, "arrival": came, "held": size} | cases[case][1]
                taken = [name for name in idle[pool] if pools[pool][name][1](row)][:size]
                if len(taken) == size:
                    end = now + max(round(work / pools[pool][taken[0]][0]), 1)
                    idle[pool] = [name for name in idle[pool] if name not in taken]
                    queue.remove((came, case, step))
                    heapq.heappush(events, (end, next(order), case, step + 1, taken))
                    rows.append(row | {"wait": now - came, "duration": end - now, "server": taken[0]})
                elif not passing or not idle[pool]:
                    break
    table = pd.DataFrame(rows)
    return table.assign(arrival=MONDAY + table["arrival"] * SECOND)


def equal(name, count):
    return {f"{name} {number}": (1, bool) for number in range(count)}


def clinic(count, gap=190, seed=0, speeds=SPEEDS, skill="kind"):
    """Four doctors see patients, and some of them again. Only Ann and Di take the foreign ones, or the reviews."""
    rng, cases = np.random.default_rng(seed), []
    for arrival in rng.exponential(gap, count).cumsum().round():
        kind = "foreign" if rng.random() < 0.3 else "local"
        visits = [("desk", "desk", rng.gamma(4, 25), 1), ("doctor", "doctors", rng.gamma(6, 70), 1)]
        visits += [("review", "doctors", rng.gamma(6, 40), 1)] * (rng.random() < 0.4)
        cases.append((arrival, {"kind": kind}, visits))
    takes = {name: bool for name in speeds}
    if skill:
        takes |= dict.fromkeys(["Bo", "Cy"], lambda row: row[skill] not in ("foreign", "review"))
    return run(cases, {"desk": equal("clerk", 1), "doctors": {name: (speeds[name], takes[name]) for name in speeds}})


def restaurant(count, gap=420, seed=0, seats=16, passing=True):
    """A party takes one host, a seat for each guest, and then one cashier. `held` is what it takes at each."""
    rng, cases = np.random.default_rng(seed), []
    for arrival in rng.exponential(gap, count).cumsum().round():
        party = int(rng.choice([1, 2, 6], p=[0.3, 0.45, 0.25]))
        visits = [("host", "host", rng.gamma(4, 50), 1), ("table", "table", rng.gamma(8, 200), party)]
        cases.append((arrival, {"party": party}, [*visits, ("till", "till", rng.gamma(4, 110), 1)]))
    pools = {"host": equal("host", 1), "table": equal("seat", seats), "till": equal("till", 2)}
    return run(cases, pools, passing).drop(columns="server")


def read(table, **options):
    roles = {role: role for role in ("case", "station", "arrival", "wait", "duration")}
    return dgst.read_log(table, **roles, unit="s", **options)


def read_clinic(table):
    return read(table, server="server", categorical=["kind"])


def server_pools(log):
    layout = routing_of(log).layout
    return {layout.name_of(pool): pool.system.server_pool for pool in layout.pools}


def mean_waits(rows, station, by):
    rows = rows[rows["station"] == station]
    return rows["wait"].groupby(np.asarray(rows[by])).mean()


@pytest.fixture(scope="module")
def doctors(tmp_path_factory):
    folder = tmp_path_factory.mktemp("doctors")
    dgst.fit(read_clinic(clinic(6000)), overrides=[*SMALL, "trainer.max_epochs=8"], progress=False).save(
        folder / "model"
    )
    return dgst.load(folder)


@pytest.mark.slow
@pytest.mark.parametrize(("skill", "label"), [("kind", "foreign"), ("station", "review")])
def test_a_pool_s_speeds_and_skills_are_found(skill, label):
    pools = server_pools(read_clinic(clinic(1500, skill=skill)))
    pool = pools["doctor + review"]
    assert pools["desk"].team is None and pool.capacity("").weekly == [4] and pool.order.column is None
    assert (pool.team.column, pool.team.lacks) == (skill, [[], [label], [label], []])
    assert dict(zip(pool.team.names, pool.team.speeds, strict=True)) == pytest.approx(SPEEDS, rel=0.08)


@pytest.mark.slow
def test_equal_servers_get_no_team():
    pools = server_pools(read_clinic(clinic(1500, speeds=dict.fromkeys(SPEEDS, 1), skill=None)))
    assert [pool.team for pool in pools.values()] == [None, None]


@pytest.mark.slow
@pytest.mark.parametrize("demand", [1, 1.15])
def test_a_team_s_waits_by_kind_are_those_of_the_true_system(doctors, demand):
    ours = doctors.simulate("14d", 10, demand=demand)
    truth = clinic(60_000, 190 / demand, seed=1)
    for station in ("doctor", "review"):
        np.testing.assert_allclose(*(mean_waits(rows, station, "kind") for rows in (ours, truth)), rtol=0.25)


@pytest.mark.slow
def test_a_team_is_described_and_its_members_are_named(doctors):
    assert "Only Ann, Di take kind foreign" in str(doctors.system) and "the mean: Cy 0.5" in str(doctors.system)
    table = doctors.generate("5d").query("station == 'doctor'")
    assert set(table["server"][table["kind"] == "foreign"]) == {"Ann", "Di"} and (table["duration"] % 1 == 0).all()
    means = table.groupby("server", observed=True)["duration"].mean()
    assert (420 / means).to_dict() == pytest.approx(SPEEDS, rel=0.1)


@pytest.mark.slow
def test_the_work_is_at_the_mean_speed_and_draws_are_of_recorded_durations(doctors):
    table = clinic(2500, seed=2).sort_values("arrival", kind="stable")
    history, log = read_clinic(table).split(0.6)
    past = work_log(doctors._fitted, history._customers, "history")[0]
    at_doctor = past.duration[past.rows["station"] == "doctor"]
    assert (np.nanmean(at_doctor), np.nanstd(at_doctor)) == pytest.approx((420, 70 * 6**0.5), rel=0.07)

    server = log._customers.rows["(server)"].to_numpy()
    drawn = pd.Series(doctors.sample(log, 40, history).mean(1)).groupby(server).mean()
    np.testing.assert_allclose(drawn, log.to_frame()["duration"].groupby(server).mean(), rtol=0.1)
    assert dgst.evaluate(doctors, log, history, draws=50)["coverage_90"] == pytest.approx(0.9, abs=0.04)

    unnamed = read(table.drop(columns="server"), categorical=["kind"])
    draws, real = doctors.sample(unnamed, 20), table["duration"]
    assert (draws.mean(), draws.std()) == pytest.approx((real.mean(), real.std()), rel=0.1)


@pytest.mark.parametrize(("size", "passing"), [("party", True), ("party", False), ("held", True)])
def test_sizes_are_found_at_the_pool_where_they_hold(size, passing):
    pools = server_pools(read(restaurant(600, passing=passing), size=size))
    assert {name: (pool.size, pool.passing, pool.capacity("").weekly) for name, pool in pools.items()} == {
        "host": (None, False, [1]),
        "table": (size, passing, [16]),
        "till": (None, False, [2]),
    }


@pytest.mark.slow
@pytest.mark.parametrize(("size", "passing"), [("party", False), ("held", True)])
def test_the_waits_of_each_size_are_those_of_the_true_system(size, passing):
    log = read(restaurant(6000, passing=passing), size=size)
    model = dgst.fit(log, overrides=[*SMALL, "trainer.max_epochs=8"], progress=False)
    assert f"holds {size} servers at once" in str(model.system).splitlines()[1]
    for demand, seats in ((1, 16), (1.3, 20)):
        ours = model.simulate("30d", 10, demand=demand, servers={"table": seats})
        truth = restaurant(60_000, 420 / demand, 1, seats, passing)
        np.testing.assert_allclose(mean_waits(ours, "table", size), mean_waits(truth, "table", "party"), rtol=0.25)
    assert set(model.generate("2d")[size]) == {1, 2, 6}
    with pytest.raises(dgst.InputError, match="need up to 6 servers"):
        model.simulate("1d", 2, servers={"table": 4})


def test_a_case_with_two_sizes_is_refused():
    table = restaurant(600)
    log = read(table.assign(held=table["held"].mask(table["station"] == "host", 3)), size="held")
    assert any("neither 1 nor the largest of their case" in note for note in log.reading.notes)
    with pytest.raises(dgst.InputError, match=r"At table, 7\d% of the visits hold fewer servers"):
        routing_of(log)
