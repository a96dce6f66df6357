"""Pools whose servers or customers are unequal: in the queue layer, and learned from a log."""

import numpy as np
import pandas as pd
import pytest
import simpy
import torch
from conftest import jobs, quick_fit, read_jobs

import dgst
from dgst import queues
from dgst.model.system.learning import learn_system

MONDAY, SECOND = pd.Timestamp("2024-01-01"), pd.Timedelta("1s")
SPEEDS, SKILLS = [1.5, 1.0, 0.5, 1.0], [[1, 1], [1, 0], [1, 0], [0, 1]]


def customers(count=400, seed=0):
    rng = np.random.default_rng(seed)
    return (
        rng.exponential(1, count).cumsum(),
        rng.gamma(2, 1, count),
        rng.choice([1, 2, 4], count),
        rng.integers(2, size=count),
    )


def simpy_starts(arrivals, serve):
    """`serve(environment)` gives a customer's process, which calls its second argument when service begins."""
    environment, starts = simpy.Environment(), np.full(len(arrivals), np.nan)
    process = serve(environment)

    def customer(number):
        yield environment.timeout(arrivals[number])
        yield from process(number, lambda: starts.__setitem__(number, environment.now))

    for number in range(len(arrivals)):
        environment.process(customer(number))
    environment.run()
    return starts


@pytest.mark.parametrize("patience", [None, 3.0])
def test_sizes_in_strict_order_are_those_of_a_simpy_container(patience):
    arrivals, services, sizes, _ = customers()

    def serve(environment):
        pool = simpy.Container(environment, 7, 7)

        def process(number, start):
            with pool.get(sizes[number]) as request:
                yield request | environment.timeout(1e9 if patience is None else patience)
            if not request.triggered:
                pool._trigger_get(None)  # SimPy does not look at those behind a request that is withdrawn
                return
            start()
            yield environment.timeout(services[number])
            pool.put(sizes[number])

        return process

    run = queues.fifo(arrivals, services, 7, sizes=sizes, patience=patience)
    np.testing.assert_allclose(np.where(run.served, run.start, np.nan), simpy_starts(arrivals, serve))
    assert run.wait.mean() > 0.5


def test_small_jobs_pass_as_in_simpy():
    arrivals, services, sizes, _ = customers()

    def serve(environment):
        class Passing(simpy.Container):
            def _do_get(self, event):
                super()._do_get(event)
                return True  # go on to the next in line, whether this one fitted or not

        pool = Passing(environment, 6, 6)

        def process(number, start):
            yield pool.get(sizes[number])
            start()
            yield environment.timeout(services[number])
            pool.put(sizes[number])

        return process

    run = queues.fifo(arrivals, services, 6, sizes=sizes, passing=True)
    np.testing.assert_allclose(run.start, simpy_starts(arrivals, serve))
    assert (np.diff(run.start) < 0).any()
    assert run.statistics()["utilisation"].mean == pytest.approx(
        services @ sizes / 6 / (run.departure.max() - arrivals[0])
    )


def test_speeds_and_skills_are_those_of_a_simpy_filter_store():
    arrivals, services, _, kinds = customers()
    takers = np.zeros(len(arrivals), int)

    def serve(environment):
        idle = simpy.FilterStore(environment)
        idle.items += range(4)

        def process(number, start):
            takers[number] = yield idle.get(lambda server: SKILLS[server][kinds[number]])
            start()
            yield environment.timeout(1.5 * services[number] / SPEEDS[takers[number]])
            idle.put(takers[number])

        return process

    run = queues.fifo(arrivals, 1.5 * services, queues.Crew(SPEEDS, SKILLS), kinds=kinds)
    np.testing.assert_allclose(run.start, simpy_starts(arrivals, serve))
    assert run.server.tolist() == takers.tolist() and run.wait.mean() > 0.5
    np.testing.assert_allclose(run.service, 1.5 * services / np.take(SPEEDS, takers))


@pytest.mark.parametrize("passing", [False, True])
def test_the_gradients_are_those_of_finite_differences(passing):
    arrivals, services, sizes, kinds = customers(40)

    def stays(arrivals, services, speeds, patience):
        station = queues.Station(servers=queues.Crew(speeds, SKILLS), passing=passing)
        network = queues.Network([station, queues.Station(servers=3)])
        both = torch.stack([services, services / 2], -1)
        return network(arrivals, both, sizes=sizes.clip(max=2), kinds=kinds, patience=patience).stay

    inputs = [
        torch.tensor(each, dtype=torch.float64, requires_grad=True)
        for each in (arrivals, services, SPEEDS, 2 + services)
    ]
    assert torch.autograd.gradcheck(stays, inputs, eps=1e-7)


def test_the_first_of_a_crew_are_on_duty():
    arrivals, services, _, _ = customers()
    run = queues.fifo(arrivals, services, queues.Crew(SPEEDS, on_duty=queues.Shifts([0, 200], [4, 2])))
    assert set(run.server[run.start < 200].tolist()) == {0, 1, 2, 3} and set(run.server[run.start > 200].tolist()) == {
        0,
        1,
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"servers": 3, "sizes": [1, 4]}, "customer 1 of run 0 needs 4"),
        ({"sizes": [1, 0.5]}, "whole numbers of at least 1"),
        ({"servers": queues.Crew(skills=[[1, 0]]), "kinds": [0, 1]}, "more servers than the 0"),
        ({"servers": queues.Crew(skills=[[1, 0]])}, "Give `kinds`"),
        ({"servers": 2, "sizes": [1, 1], "waiting_room": 1}, "cannot go with"),
    ],
)
def test_misfits_are_refused(options, message):
    with pytest.raises(dgst.InputError, match=message):
        queues.fifo([0, 1], [1, 1], **options)


def desk(crew, count=4000, gap=100):
    rng = np.random.default_rng(0)
    arrival, kind = rng.exponential(gap, count).cumsum().round(), (rng.random(count) < 0.3).astype(int)
    run = queues.fifo(arrival, rng.gamma(4, 70, count), crew, kinds=None if crew.skills is None else kind)
    columns = {"arrival": MONDAY + arrival * SECOND, "wait": run.wait.round(), "duration": run.service.round()}
    frame = pd.DataFrame(
        columns | {"agent": np.array(list("ABCD"))[run.server], "kind": np.array(["local", "foreign"])[kind]}
    )
    return dgst.read_log(frame, unit="s", server="agent", categorical=["kind"])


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


def test_a_large_pool_that_was_seldom_full_is_found():
    rng = np.random.default_rng(0)
    arrival = rng.exponential(300 / 40, 20_000).cumsum()
    log = stays_log(arrival, queues.fifo(arrival, rng.exponential(300, 20_000), 50).stay.numpy())
    assert learn_system(log._customers, "auto", False, 0).server_pool.capacity("").weekly == [50]


def test_a_what_if_beyond_the_loads_of_the_log_gets_a_warning():
    rng = np.random.default_rng(0)
    model = quick_fit(
        stays_log(rng.exponential(8, 6000).cumsum(), rng.gamma(2, 150, 6000)), "nte-l", "trainer.max_epochs=3"
    )
    with pytest.warns(UserWarning, match="cannot tell whether so many would hold each other up"):
        model.simulate("6h", 5, demand=1.25)
