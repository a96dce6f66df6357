import math

import ciw
import numpy as np
import pytest
import torch
from peers import Prepared, ciw_departures, simpy_departures
from scipy import stats
from test_queues import inputs, same, within

import dgst
from dgst import queues


@pytest.mark.parametrize("speed", [[1, 1, 1, 1], np.ones(4), lambda present: (4 / present).clamp(max=1)])
def test_shared_cores_are_ciw_s(speed):
    arrivals, work = inputs(300, load=3.6)
    run = queues.Station("processor_sharing", speed=speed)(arrivals, work)
    assert (run.stay > work + 1).any()
    same(run.departure, ciw_departures(arrivals.numpy(), work[:, None], [math.inf], sharing=True, ps_thresholds=[4]))


def test_a_speed_of_one_is_the_plain_processor_also_at_unix_time():
    arrivals, work = inputs(3, 500)
    arrivals = (arrivals * 1024).round() / 1024
    same(
        queues.processor_sharing(arrivals + 1.7e9, work, speed=[1]).stay, queues.processor_sharing(arrivals, work).stay
    )
    assert queues.processor_sharing([], [], speed=[1, 1]).records().empty


def test_any_speeds_follow_the_birth_death_law():
    arrivals, work = inputs(30, 10_000, load=1)
    found = queues.processor_sharing(arrivals, work, speed=[0.5, 0.9, 0.5]).statistics(0.999)
    chances = np.cumprod([1, 1 / 0.5, 1 / 1.8, *[1 / 1.5] * 200])
    within(found["in_system"], np.average(np.arange(len(chances)), weights=chances))
    within(found["utilisation"], 1 / 1.8)


@pytest.mark.slow
@pytest.mark.parametrize("as_function", [False, True])
def test_gradients_with_speeds_are_those_of_finite_differences(as_function):
    def stays(arrivals, work, values):
        speed = (lambda present: values[0] * present ** -values[2]) if as_function else values
        return queues.processor_sharing(arrivals, work, lengths=[20, 11], speed=speed).stay

    values = torch.tensor([0.8, 0.9, 0.45], dtype=torch.float64)
    assert torch.autograd.gradcheck(stays, [each.requires_grad_() for each in (*inputs(2, 20), values)])


@pytest.mark.slow
@pytest.mark.parametrize("discipline", ["fifo", "lifo", "priority"])
@pytest.mark.parametrize("room", [None, 0, 1, 4])
def test_shifts_patience_priorities_and_a_waiting_room_together_are_simpy_s(discipline, room):
    (arrivals, services), rng = inputs(1000, load=2.5), np.random.default_rng(1)
    priorities = rng.choice([-np.inf, -1e300, -0.5, 0.0, 1e-9, 2.5, np.inf], 1000)
    patience = np.where(rng.random(1000) < 0.1, np.inf, rng.exponential(6, 1000))
    times, servers = np.arange(0, 1000, 20.0), [*rng.integers(0, 5, 49), 4]
    absences = []
    for desk in range(4):
        absences += times[np.flatnonzero(np.diff(np.less_equal(servers, desk), prepend=False))].reshape(-1, 2).tolist()
    ranks = np.unique(priorities, return_inverse=True)[1]  # SimPy's absences already take -inf
    keys = {"fifo": np.zeros(1000), "lifo": -np.arange(1000), "priority": ranks}[discipline]

    station = queues.Station(discipline, queues.Shifts(times, servers), waiting_room=room)
    run = station(arrivals, services, patience=patience, priorities=priorities if discipline == "priority" else None)
    limit = np.inf if room is None else room
    same(run.departure, simpy_departures(arrivals.numpy(), services.numpy(), 4, keys, patience, absences, limit))
    assert run.blocked.equal(run.stay == 0) and run.blocked.any() == (room is not None)
    assert not run.served[run.blocked].any()


@pytest.mark.slow
@pytest.mark.parametrize("patience", [None, 1.5])
def test_a_waiting_room_is_ciw_s(patience):
    arrivals, services = inputs(400, load=2.5)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*np.diff(arrivals.numpy(), prepend=0), np.inf])],
        service_distributions=[Prepared(services[:, None])],
        reneging_time_distributions=[patience and ciw.dists.Deterministic(patience)],
        number_of_servers=[2],
        queue_capacities=[2],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(1000)
    records = sorted(simulation.get_all_records(), key=lambda record: record.id_number)
    run = queues.fifo(arrivals, services, 2, patience=patience, waiting_room=2)
    same(run.departure, [record.exit_date for record in records])
    assert run.records()["blocked"].tolist() == [record.record_type == "rejection" for record in records]


def birth_death(servers, load, patience, room):
    """The chances of 0, 1, ... present, with times in mean services."""
    present = np.arange(1, servers + room + 1)
    deaths = np.minimum(present, servers) + np.maximum(present - servers, 0) / patience
    logs = np.cumsum(np.log([1, *(load / deaths)]))
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


@pytest.mark.parametrize("patience", [math.inf, 2.0])
def test_a_waiting_room_follows_the_closed_form(patience):
    arrivals, services = inputs(20, 10_000, load=4)
    limits = patience * np.random.default_rng(1).exponential(4, arrivals.shape)
    found = queues.fifo(arrivals, services, 3, patience=limits, waiting_room=2).statistics(0.999)
    chances = birth_death(3, 4, patience, 2)
    within(found["blocked"], chances[-1])
    within(found["in_system"], chances @ np.arange(6))


def test_gradients_with_a_waiting_room_are_those_of_finite_differences():
    def departures(arrivals, services):
        return queues.lifo(arrivals, 3 * services, patience=services.flip(-1), waiting_room=1).departure

    assert torch.autograd.gradcheck(departures, [each.requires_grad_() for each in inputs(2, 20)])


def test_whoever_gives_up_at_the_moment_of_an_arrival_leaves_a_place():
    run = queues.fifo([0, 0, 1, 2], 10, patience=2, waiting_room=1)
    assert run.blocked.tolist() == [False, False, True, False]


@pytest.mark.parametrize("servers", [3, 6])
def test_erlang_formulas_match_simulation(servers):
    arrivals, services = inputs(40, 15_000, load=4.5)
    run = queues.fifo(arrivals, services, servers, patience=np.random.default_rng(1).exponential(3, arrivals.shape))
    shares = (run.served & (run.wait <= 1), ~run.served, run.wait > 0)
    for share, exact in zip(shares, queues.erlang_a(servers, 1, 4.5, 3, 1), strict=True):
        within(queues.Estimate(share.double().mean(-1), 0.999), exact)
    in_time = queues.fifo(arrivals, services, servers).wait <= 1
    assert in_time.double().mean() == pytest.approx(queues.erlang_c_level(servers, 1, 4.5, 1), abs=0.02)


@pytest.mark.parametrize("servers", [1, 40, 5000])
@pytest.mark.parametrize("pressure", [0.01, 0.97, 1, 1.02, 3])
@pytest.mark.parametrize("patience", [0.001, 1, 20])
def test_erlang_a_is_the_sum_over_the_birth_death_law(servers, pressure, patience):
    load, wait = pressure * servers, 0.05
    chances = birth_death(servers, load, patience, int(4 * servers * patience) + 300)[servers:]
    places = np.arange(1, len(chances) + 1)
    capacity = servers * patience
    served = chances * capacity / (capacity + places)
    late = stats.beta.cdf(math.exp(-wait / patience), capacity + 1, places)  # a sum of exponential steps to the front
    abandoned = chances.sum() - served.sum()
    expected = (1 - abandoned - served @ late, abandoned, chances.sum())
    assert queues.erlang_a(servers, load, 1, patience, wait) == pytest.approx(expected, abs=1e-7)


def test_erlang_a_at_its_limits():
    assert queues.erlang_a(0, 1, 1, 1, 1) == (0, 1, 1)
    assert queues.erlang_a(2, 0, 1, 1, 1) == (1, 0, 0)
    assert queues.erlang_a(2, 3, 1, 1, math.inf).service_level == 1 - queues.erlang_a(2, 3, 1, 1, 0).abandoned
    for servers in (3, 6):
        patient = queues.erlang_a(servers, 1, 4.5, math.inf, 1)
        assert queues.erlang_a(servers, 1, 4.5, 1e7, 1) == pytest.approx(patient, abs=1e-5)


@pytest.mark.parametrize("rate", [0.001, 0.1, 20])
def test_erlang_a_servers_are_the_fewest(rate):
    servers = queues.erlang_a_servers(rate, 180, 120, 0.8, 20)
    fewer, enough = (queues.erlang_a(count, rate, 180, 120, 20).service_level for count in (servers - 1, servers))
    assert fewer < 0.8 <= enough


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: queues.fifo([0], [1], waiting_room=-1), "waiting_room"),
        (lambda: queues.Station("infinite_server", waiting_room=1), "no waiting_room"),
        (lambda: queues.Network([queues.Station(waiting_room=0)]), "network cannot"),
        (lambda: queues.erlang_a(1, 1, 1, 0, 1), "patience"),
        (lambda: queues.erlang_c_level(1, math.nan, 1, 1), "rate"),
        (lambda: queues.erlang_a_servers(1, 1, 1, 1, 1), "level"),
        (lambda: queues.processor_sharing([0], [1], speed=[]), "must list"),
        (lambda: queues.processor_sharing([0], [1], speed=2), "must list"),
        (lambda: queues.processor_sharing([0, 1], 1, speed=lambda present: 2 - present), "0.0 with 2 present"),
        (lambda: queues.processor_sharing([0, 1], 1, speed=lambda present: 1), "each count"),
        (lambda: queues.Station("processor_sharing", speed=[1, math.nan]), "positive"),
        (lambda: queues.Station(speed=[1]), "takes no speed"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(dgst.InputError, match=message):
        call()
