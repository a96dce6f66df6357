"""Delays, pauses, shared servers and head starts in the queue layer, against SimPy and Ciw."""

import ciw
import numpy as np
import simpy
import torch

from dgst import queues


def test_delays_pauses_and_shared_servers_agree_with_simpy():
    rng = np.random.default_rng(0)
    arrivals, routes = rng.exponential(1.6, 300).cumsum(), np.where(rng.random((300, 1)) < 0.5, [0, 1, 2], [0, 1, -1])
    work, delays, pauses = rng.exponential([[[1.0]], [[0.7]], [[0.2]]], (3, 300, 3))
    environment, waits = simpy.Environment(), np.zeros((300, 3))
    pools = [simpy.Resource(environment, 2), simpy.Resource(environment, 1)]

    def rest(pool, request, length):
        yield environment.timeout(length)
        pool.release(request)

    def case(who):
        yield environment.timeout(arrivals[who])
        for step in np.flatnonzero(routes[who] >= 0):
            yield environment.timeout(delays[who, step])
            came, request = environment.now, pools[step % 2].request()
            yield request
            waits[who, step] = environment.now - came
            environment.process(rest(pools[step % 2], request, work[who, step] + pauses[who, step]))
            yield environment.timeout(work[who, step])

    for who in range(300):
        environment.process(case(who))
    environment.run()
    network = queues.Network([queues.Station("fifo", 2), queues.Station(), queues.Station()], shares={2: 0})
    run = network(arrivals, work, routes, delays=delays, pauses=pauses)
    np.testing.assert_allclose(run.wait, waits, atol=1e-9)
    np.testing.assert_allclose(run.stay, ((waits + work + delays) * (routes >= 0)).sum(1))

    def waited(arrivals, work, delays):
        return network(arrivals, work, routes[:20], delays=delays, pauses=pauses[:20]).stay

    assert torch.autograd.gradcheck(
        waited, [torch.tensor(each[:20], requires_grad=True) for each in (arrivals, work, delays)]
    )


def test_a_long_head_start_is_a_priority_as_ciw_has_it():
    rng = np.random.default_rng(1)
    arrivals, work, kinds = rng.exponential(1, 200).cumsum(), rng.exponential(0.9, 200), rng.integers(2, size=200)
    gaps = {str(kind): [ciw.dists.Sequential([*np.diff(arrivals[kinds == kind], prepend=0), 1e9])] for kind in (0, 1)}
    times = {str(kind): [ciw.dists.Sequential(work[kinds == kind].tolist())] for kind in (0, 1)}
    peer = ciw.Simulation(
        ciw.create_network(gaps, number_of_servers=[1], service_distributions=times, priority_classes={"0": 0, "1": 1})
    )
    peer.simulate_until_max_time(1e6)
    waits = [each.waiting_time for each in sorted(peer.get_all_records(), key=lambda each: each.arrival_date)]
    np.testing.assert_allclose(
        queues.Station("head_start")(arrivals, work, priorities=1e6 * (1 - kinds)).wait, waits, atol=1e-7
    )
