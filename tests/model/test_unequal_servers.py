"""Speeds, skills, sizes and the number of servers, learned from a log."""

import numpy as np
import pandas as pd
import pytest
from conftest import jobs, quick_fit, read_jobs

import dgst
from dgst import queues
from dgst.model.system.learning import learn_system

MONDAY, SECOND = pd.Timestamp("2024-01-01"), pd.Timedelta("1s")


def desk(crew, count=4000, gap=100):
    rng = np.random.default_rng(0)
    arrival, kind = rng.exponential(gap, count).cumsum().round(), (rng.random(count) < 0.3).astype(int)
    run = queues.fifo(arrival, rng.gamma(4, 70, count), crew, kinds=None if crew.skills is None else kind)
    columns = {"arrival": MONDAY + arrival * SECOND, "wait": run.wait.round(), "duration": run.service.round()}
    frame = pd.DataFrame(
        columns | {"agent": np.array(list("ABCD"))[run.server], "kind": np.array(["local", "foreign"])[kind]}
    )
    return dgst.read_log(frame, unit="s", server="agent", categorical=["kind"])


@pytest.mark.slow
def test_a_model_learns_who_is_slow_and_who_takes_what_and_keeps_the_mix(tmp_path):
    log = desk(queues.Crew([1.5, 1.0, 0.5, 1.0], [[1, 1], [1, 0], [1, 0], [1, 1]]))
    quick_fit(log, "nte-l", "trainer.max_epochs=4").save(tmp_path / "model")
    model = dgst.load(tmp_path)
    np.testing.assert_allclose(model.system.server_pool.team.speeds, [1.5, 1.0, 0.5, 1.0], rtol=0.05)
    assert "Only A, D take kind foreign" in str(model.system) and "with 1 for the mean: C 0.5" in str(model.system)
    ours, real = (
        rows.groupby(rows["kind"].astype(str))["wait"].mean() for rows in (model.simulate("5d", 6), log.to_frame())
    )
    np.testing.assert_allclose(ours, real, rtol=0.3)
    with pytest.warns(UserWarning, match="keeps their mix"):
        table = model.generate("2d", servers=8, demand=2)
    assert table["agent"].nunique() == 8 and table["agent"][table["kind"] == "foreign"].nunique() == 4
    assert model.system.server_pool.team.crew(3).speeds.mean() == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_equal_servers_get_no_team():
    assert learn_system(desk(queues.Crew([1.0] * 4))._customers, "auto", False, 0).server_pool.team is None


@pytest.mark.parametrize("passing", [False, True])
def test_a_cluster_s_processors_and_order_are_read_off_its_log(passing):
    frame = jobs(2000)
    arrival = (frame["sent"] - MONDAY) / SECOND
    frame["held"] = queues.fifo(arrival, frame["ran"], 12, sizes=frame["cpus"], passing=passing).wait.numpy()
    server_pool = learn_system(read_jobs(frame)._customers, "auto", False, 0).server_pool
    assert (
        server_pool.capacity("").weekly == [12] and server_pool.passing == passing and server_pool.order.column is None
    )


@pytest.mark.slow
def test_a_size_is_offered_and_refused_beyond_the_pool():
    frame = jobs(1500)
    plain = dgst.read_log(frame, arrival="sent", wait="held", duration="ran", unit="s")
    assert any("data.size=cpus" in note for note in plain.reading.notes)
    model = quick_fit(read_jobs(frame), "nte-l")
    with pytest.raises(dgst.InputError, match=r"need up to 40 servers.*there are 12.*row 8 \("):
        model.replay(frame.assign(cpus=frame["cpus"].mask(frame.index == 7, 40)))
    with pytest.raises(dgst.InputError, match="servers=8 or more"):
        model.simulate("1d", 2, servers=5)
    with pytest.warns(UserWarning, match="hold several servers"):
        dgst.staff(model, horizon="4h", paths=10)


def stays_log(arrival, stays):
    return dgst.read_log({"arrival": MONDAY + arrival.round() * SECOND, "duration": stays.round()}, unit="s")


@pytest.mark.slow
def test_batches_of_like_jobs_and_a_ward_s_hours_are_no_contention():
    rng = np.random.default_rng(0)
    sizes = rng.geometric(0.25, 1200)
    came = rng.exponential(3600, 1200).cumsum().repeat(sizes) + rng.exponential(20, sizes.sum())
    batches = stays_log(
        came, (rng.lognormal(6, 1.3, 1200) * sizes**0.5).repeat(sizes) * rng.lognormal(0, 0.3, len(came))
    )
    came = rng.exponential(7200, 3000).cumsum()
    ward = stays_log(came, (came // 86400 + 1 + rng.poisson(3, 3000)) * 86400 + rng.uniform(10, 17, 3000) * 3600 - came)
    for log in (batches, ward):
        system = learn_system(log._customers, "auto", False, 0)
        assert system.kind == "none" and "present. Beyond that it cannot tell." in str(system)


@pytest.mark.slow
def test_a_large_pool_that_was_seldom_full_is_found():
    rng = np.random.default_rng(0)
    arrival = rng.exponential(300 / 40, 20_000).cumsum()
    log = stays_log(arrival, queues.fifo(arrival, rng.exponential(300, 20_000), 50).stay.numpy())
    assert learn_system(log._customers, "auto", False, 0).server_pool.capacity("").weekly == [50]


@pytest.mark.slow
def test_a_what_if_beyond_the_loads_of_the_log_gets_a_warning():
    rng = np.random.default_rng(0)
    model = quick_fit(
        stays_log(rng.exponential(8, 6000).cumsum(), rng.gamma(2, 150, 6000)), "nte-l", "trainer.max_epochs=3"
    )
    with pytest.warns(UserWarning, match="cannot tell whether so many would hold each other up"):
        model.simulate("6h", 5, demand=1.25)
