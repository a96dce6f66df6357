import math

import numpy as np
import pandas as pd
import pytest
import torch
from peers import ciw_departures, simpy_departures
from scipy import stats

import dgst
from dgst import distributions, queues
from dgst.queues.stations import lindley

SHIFTS = queues.Shifts([0, 40, 90, 150], [3, 1, 3, 2])
ABSENCES = [(40, 90), (40, 90), (150, 1e6)]
FEEDBACK = [[0, 0.5, 0.4], [0.2, 0, 0.5], [0, 0.1, 0.1]]


def inputs(*shape, load=0.9, seed=0):
    rng = np.random.default_rng(seed)
    return torch.tensor(rng.exponential(1, shape).cumsum(-1)), torch.tensor(rng.exponential(load, shape))


def same(found, expected):
    np.testing.assert_allclose(found.detach(), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("servers", [1, 2, 10, 100, 1100])
def test_fifo_is_simpy_s(servers):
    arrivals, services = inputs(4000, load=1.05 * servers if servers < 1000 else 1500)
    run = queues.fifo(arrivals, services, servers=servers)
    assert run.wait.max() > 0
    same(run.departure, simpy_departures(arrivals.numpy(), services.numpy(), servers))


@pytest.mark.parametrize("discipline", ["fifo", "lifo", "priority"])
@pytest.mark.parametrize("shifts", [False, True])
@pytest.mark.parametrize("impatient", [False, True])
def test_disciplines_shifts_and_abandonment_are_simpy_s(discipline, shifts, impatient):
    (arrivals, services), rng = inputs(300, load=2.5), np.random.default_rng(1)
    keys = {"fifo": np.zeros(300), "lifo": -np.arange(300), "priority": rng.integers(0, 3, 300)}[discipline]
    patience = rng.exponential(3, 300) if impatient else None
    station = queues.Station(discipline, SHIFTS if shifts else 3)
    run = station(arrivals, services, patience=patience, priorities=keys if discipline == "priority" else None)
    same(run.departure, simpy_departures(arrivals.numpy(), services.numpy(), 3, keys, patience, ABSENCES * shifts))
    assert run.served.all() != impatient


def test_processor_sharing_and_infinite_servers_are_ciw_s():
    arrivals, work = inputs(400)
    for function in (queues.processor_sharing, queues.infinite_server):
        sharing = function is queues.processor_sharing
        same(
            function(arrivals, work).departure,
            ciw_departures(arrivals.numpy(), work[:, None], [math.inf], sharing=sharing),
        )


@pytest.mark.parametrize("routing", [None, FEEDBACK])
def test_a_network_is_ciw_s(routing):
    network = queues.Network([queues.Station(servers=2), queues.Station(), queues.Station("infinite_server")], routing)
    arrivals, _ = inputs(400)
    run = network(arrivals, [distributions.Exponential(1.5), stats.gamma(2, scale=0.45), 0.7], seed=3)
    same(run.departure, ciw_departures(arrivals.numpy(), run.service.detach(), [2, 1, math.inf], run.routes))
    assert len(run.records()) == (run.routes >= 0).sum() and run.wait.max() > 1


STATIONS = {
    "one server": queues.fifo,
    "three servers": lambda a, s: queues.fifo(a, 3 * s, 3),
    "lifo": queues.lifo,
    "priority": lambda a, s: queues.priority(a, 2 * s, np.arange(25) % 3, 2),
    "sharing": queues.processor_sharing,
    "infinite": queues.infinite_server,
    "shifts": lambda a, s: queues.fifo(a, s, queues.Shifts([0, 5, 9], [1, 0, 2])),
    "patience": lambda a, s: queues.fifo(a, 2 * s, patience=s.flip(-1)),
    "padded": lambda a, s: queues.fifo(a, 2 * s, 2, lengths=[25, 11]),
    "network": lambda a, s: (network := queues.Network([queues.Station()] * 3, FEEDBACK))(
        a, s[..., None] * torch.linspace(0.5, 1.3, network.sample_routes(a.shape).shape[-1]), patience=3 * s.flip(-1)
    ),
}


@pytest.mark.parametrize("name", STATIONS)
def test_gradients_are_those_of_finite_differences(name):
    def outputs(arrivals, services):
        run = STATIONS[name](arrivals, services)
        return run.departure, run.wait, run.statistics()["in_system"].mean

    assert torch.autograd.gradcheck(outputs, [each.requires_grad_() for each in inputs(2, 25)])


@pytest.mark.parametrize("name", STATIONS)
def test_results_stay_on_the_inputs_device_and_type(name):
    arrivals, services = (each.float().requires_grad_() for each in inputs(2, 25))
    if name == "network":
        arrivals, services = arrivals.double(), services.double()
    with torch.device("meta" if name != "network" else "cpu"):
        run = STATIONS[name](arrivals, services)
        run.statistics()["stay"].mean.backward()
    assert run.departure.device.type == "cpu" and run.departure.dtype == arrivals.dtype


def test_one_server_needs_no_kernel_on_another_device():
    arrivals, services = inputs(3, 500)
    same(lindley(arrivals, services), queues.fifo(arrivals, services).wait)
    assert queues.fifo(arrivals.to("meta"), services.to("meta")).wait.is_meta


@pytest.mark.parametrize("station", [queues.fifo, queues.lifo, queues.processor_sharing, queues.infinite_server])
def test_a_padded_batch_is_its_runs_one_by_one(station, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    arrivals, services = inputs(4, 15_000)
    lengths = [15_000, 0, 7, 9000]
    for run, length in enumerate(lengths):
        arrivals[run, length:] = services[run, length:] = torch.nan
    found = station(arrivals, services, lengths=lengths)
    for run, length in enumerate(lengths):
        same(found.departure[run, :length], station(arrivals[run, :length], services[run, :length]).departure)
    assert len(found.records()) == sum(lengths) and found.statistics()["stay"].mean.isfinite()


@pytest.mark.parametrize("station", [queues.fifo, queues.lifo, queues.processor_sharing])
def test_waits_stay_exact_at_unix_time(station):
    arrivals, services = inputs(5000)
    arrivals = (arrivals * 1024).round() / 1024
    same(station(arrivals + 1_700_000_000, services).stay, station(arrivals, services).stay)


def within(estimate, value):
    assert estimate.low < value < estimate.high and estimate.margin < 0.05 * value, estimate


def test_closed_forms():
    arrivals, services = inputs(40, 40_000, load=0.7)
    single = queues.fifo(arrivals, services).statistics(0.999)
    for name, value in {"wait": 0.49 / 0.3, "queue_length": 0.49 / 0.3, "utilisation": 0.7, "throughput": 1}.items():
        within(single[name], value)
    within(queues.processor_sharing(arrivals, services).statistics(0.999)["stay"], 0.7 / 0.3)
    within(queues.fifo(arrivals, 0 * services + 0.7).statistics(0.999)["wait"], 0.49 / 0.6)  # Pollaczek-Khinchine
    terms = stats.poisson.pmf(np.arange(6), 3.5) * [1, 1, 1, 1, 1, 1 / 0.3]
    assert queues.erlang_c(5, 3.5) == pytest.approx(terms[-1] / terms.sum())
    within(queues.fifo(arrivals, 5 * services, 5).statistics(0.999)["delayed"], queues.erlang_c(5, 3.5))


@pytest.mark.slow
def test_a_jackson_network():
    arrivals, _ = inputs(30, 10_000)
    run = queues.Network([queues.Station()] * 3, FEEDBACK)(arrivals, [distributions.Exponential(0.5)] * 3)
    for station, load in enumerate(0.5 * np.linalg.solve(np.eye(3) - np.transpose(FEEDBACK), [1, 0, 0])):
        within(run.station(station).statistics(0.999)["in_system"], load / (1 - load))


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_timestamps_and_timedeltas_count_in_seconds(zone):
    times = pd.Series(pd.date_range("2024-01-01", periods=3, freq="s", tz=zone))
    run = queues.fifo(times, pd.to_timedelta([5, 5, 5], "s"), queues.Shifts(times[:2], [1, 2]))
    assert run.wait.tolist() == [0, 0, 3] and run.arrival[0] == times[0].timestamp()


def test_reversed_views_constants_and_any_number_of_servers():
    assert queues.fifo(np.array([2.0, 1, 0])[::-1], 2).wait.tolist() == [0, 1, 2]
    for servers in (10**30, queues.Shifts([0], [1e30])):
        assert not queues.fifo([0, 1, 2], 2, servers).wait.any()


def test_a_run_without_customers_has_no_statistics():
    for run in (queues.fifo([], []), queues.lifo([], []), queues.Network([queues.Station()])([], [1.0])):
        assert run.records().empty and all(each.mean.isnan() for each in run.statistics().values())


def test_a_network_takes_each_station_s_times_and_replays_in_every_run():
    arrivals, services = inputs(2, 50)
    run = queues.Network([queues.Station()] * 2)(arrivals, [services, distributions.Replay([0.2, 0.5, 1.5])])
    second = torch.tensor([0.2, 0.5, 1.5], dtype=torch.float64).repeat(17)[:50]
    same(run.departure, queues.fifo(queues.fifo(arrivals, services).departure, second).departure)


def test_without_servers_nobody_is_served():
    run = queues.fifo([0.0, 5.0], [1.0, 1.0], queues.Shifts([0, 2], [1, 0]))
    assert run.wait.tolist() == [0, math.inf] and run.statistics()["unserved"].mean == 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: queues.fifo([1, 0], [1, 1]), "sorted.*customer 1 of run 0"),
        (lambda: queues.lifo([0, math.nan], [1, 1]), "found nan"),
        (lambda: queues.processor_sharing([0, 1], [1, -1]), "not negative; found -1"),
        (lambda: queues.infinite_server([0, 1], [1, math.inf]), "finite"),
        (lambda: queues.fifo([0, 1], [1]), "shape"),
        (lambda: queues.fifo([0], [1], 0), "servers"),
        (lambda: queues.fifo([0], [1], lengths=2), "lengths"),
        (lambda: queues.fifo([0], [1], patience=-1), "patience"),
        (lambda: queues.fifo(torch.tensor([1.7e9]), [1]), "float64"),
        (lambda: queues.fifo(np.float32([1.7e9]), [1]), "float64"),
        (lambda: queues.fifo([0], [1]).statistics(95), "confidence"),
        (lambda: queues.Network(queues.Station()), "list of Station"),
        (lambda: queues.Network([queues.Station()])([0], [1.0]).station(-1), "station"),
        (lambda: queues.Network([queues.Station()])([0], [distributions.Poisson()]), "arrival process"),
        (lambda: queues.Station("priority")([0], [1]), "priorities"),
        (lambda: queues.Shifts([1, 0], [1, 1]), "increasing"),
        (lambda: queues.Network([queues.Station()], [[1]]), "never leave"),
        (lambda: queues.Network([queues.Station()])([0], [[1]], [[3]]), "stations from 0"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(dgst.InputError, match=message):
        call()
