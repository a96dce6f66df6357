"""The routes, server pools and delays that are learned from a network's log."""

import numpy as np
import pandas as pd
import pytest
from emergency import SECOND, read, routing_of

import dgst
from dgst import queues
from dgst.datasets import emergency_department
from dgst.model.routing.tree import Tree


def test_the_tree_finds_a_rule_and_invents_none():
    rng = np.random.default_rng(0)
    clues, root = rng.integers(6, size=(4000, 5)), rng.integers(2, size=4000)
    outcome = np.where((root == 0) & (clues[:, 2] >= 4), 7, rng.random(4000) < 0.3)
    tree = Tree.fit(2, root, clues, [True] * 5, outcome)
    drawn = tree.draw(root, clues, rng)
    assert len(tree.clue) == 4 and ((drawn == 7) == (outcome == 7)).all()
    assert (drawn[outcome < 7] == 1).mean() == pytest.approx(0.3, abs=0.03)


@pytest.mark.slow
def test_pools_rosters_and_priorities_are_found_with_no_server_named(department):
    assert department.system.pools == [["triage"], ["doctor", "review"], ["scan"]] and not department.system.delays
    triage, doctor, scan = (pool.system.server_pool for pool in department._fitted.layout().pools)
    assert triage.capacity("").weekly == [2] and scan.capacity("").weekly == [1] and not doctor.pause.mean
    day = np.array(doctor.capacity("").weekly[:48])
    assert (day == np.where((np.arange(48) >= 20) & (np.arange(48) < 44), 4, 3)).mean() > 0.9
    assert "urgency high" in str(department.system) and "routes" in department.summary()


def test_the_way_to_a_station_is_told_from_its_queue_where_the_log_has_no_arrivals():
    routing = routing_of(read(emergency_department(30).drop(columns="queued"), arrival=None))
    layout = routing.layout
    scan = layout.pools[layout.pool_of[layout.stations.index("scan")]]
    holds = routing.holds.lengths
    mean = np.mean(holds.points[holds.places(np.array(scan.stations), np.array([-1]))[0]])
    assert scan.system.server_pool.capacity("").weekly == [1] and mean == pytest.approx(240, rel=0.15)


@pytest.mark.slow
def test_waits_that_no_queue_explains_stay_delays():
    rng, table = np.random.default_rng(0), emergency_department(20, doctors=40, scanners=40)
    waits = pd.Series(rng.exponential(3000, len(table)).round() * SECOND)
    before = waits.groupby(table["patient"]).cumsum()
    table = table.assign(
        queued=table["queued"] + before - waits, **{name: table[name] + before for name in ("in", "out")}
    )
    assert [pool.system.server_pool for pool in routing_of(read(table)).layout.pools] == [None] * 4


def test_a_wait_that_ends_after_a_split_is_not_learned():
    table = emergency_department(20, doctors=40, scanners=40)
    is_late = (table["patient"] == table["patient"].iloc[20]) & ~table["patient"].duplicated(keep="last")
    table.loc[is_late, ["in", "out"]] += pd.Timedelta("18D")
    holds = [routing_of(log).holds.lengths.points for log in (read(table), read(table).split(0.5)[0])]
    assert [max(map(max, points)) > 3600 for points in holds] == [True, False]


def test_a_pause_and_patience_are_learned_at_a_pool():
    rng = np.random.default_rng(0)
    arrivals, work = rng.exponential(100, 6000).cumsum().round(), rng.gamma(4, [12, 30], (6000, 2)).round()
    patience = np.column_stack([np.full(6000, np.inf), rng.exponential(900, 6000)])
    network = queues.Network([queues.Station(), queues.Station("fifo", 2)])
    run = network(arrivals, work, patience=patience, pauses=rng.exponential(1, (6000, 2)) * [0, 40]).records()
    roles = {"case": "customer", "station": "station", "wait": "wait", "duration": "service", "arrival": "arrival"}
    log = dgst.read_log(run.assign(left=~run["served"]).round(), **roles, abandoned="left", unit="s")
    first, second = (pool.system.server_pool for pool in routing_of(log).layout.pools)
    assert first.patience is None and not first.pause.mean and second.capacity("").weekly == [2]
    assert second.pause.mean == pytest.approx(40, rel=0.4) and second.patience.overall.median == pytest.approx(
        624, rel=0.25
    )


@pytest.mark.slow
def test_a_slow_first_visit_makes_the_next_one_longer_and_not_the_other_way_round(department):
    table = emergency_department(3, seed=5)
    rows = read(table).to_frame()

    def means(step, factor):
        is_own = table["step"] == step
        changed = table.assign(out=table["out"].mask(is_own, table["in"] + (table["out"] - table["in"]) * factor))
        return pd.Series(department.sample(read(changed), 50).mean(1)).groupby(rows["station"].to_numpy()).mean()

    usual = means("triage", 1)
    assert means("triage", 0.3)["doctor"] < 0.92 * usual["doctor"]
    assert means("doctor", 0.3)["triage"] == pytest.approx(usual["triage"])
