"""Server pools whose servers or customers are unequal, against SimPy and finite differences."""

import numpy as np
import pytest
import simpy
import torch

import dgst
from dgst import queues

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


@pytest.mark.slow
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
