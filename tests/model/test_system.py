"""Learning the system, against queues whose truth is known."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import centre, quick_fit, read_centre
from scipy import stats

import dgst
from dgst import queues
from dgst.model.system.learning import learn_system
from dgst.model.system.roster import Roster
from dgst.queues.theory import erlang_c

MONDAY = pd.Timestamp("2024-01-01")


def station(queue, capacity, count=6000, seed=0, waits=False, load=0.7):
    """Poisson arrivals with exponential work of mean 100 s."""
    rng = np.random.default_rng(seed)
    arrival = rng.exponential(100 / (load * capacity), count).cumsum()
    run = queue(arrival, rng.exponential(100, count))
    frame = pd.DataFrame({"arrival": MONDAY + pd.to_timedelta(arrival, "s"), "duration": run.stay.numpy()})
    if waits:
        frame = frame.assign(duration=run.service.numpy(), wait=run.wait.numpy())
    return dgst.read_log(frame, unit="s")


def server_pool(servers):
    return lambda arrival, work: queues.fifo(arrival, work, servers)


def system_of(log, kind="auto"):
    return learn_system(log._customers, kind, False, 0)


def mean_wait(servers, load):
    return erlang_c(servers, load) * 100 / (servers - load)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("queue", "capacity", "words"),
    [
        (queues.processor_sharing, 1, "One shared processor"),
        (lambda arrival, work: queues.processor_sharing(arrival, work, speed=[1] * 3), 3, "3 shared cores"),
        (server_pool(1), 1, "A queue with 1 server"),
        (server_pool(3), 3, "A queue with 3 servers"),
        (queues.infinite_server, 5, "No contention"),
    ],
)
def test_stays_alone_show_their_mechanism(queue, capacity, words):
    assert str(system_of(station(queue, capacity))).startswith(words)


@pytest.mark.slow
def test_a_speed_of_any_shape_is_recovered():
    log = station(
        lambda arrival, work: queues.processor_sharing(arrival, work, speed=np.arange(1, 99) ** -0.5), 2, 12_000
    )
    speeds = system_of(log).mechanism.speed(np.array([1, 2, 4, 6]))
    np.testing.assert_allclose(speeds, np.array([1, 2, 4, 6]) ** -0.5, rtol=0.12)


@pytest.mark.slow
def test_a_rush_hour_that_slows_everyone_is_no_contention():
    rng = np.random.default_rng(0)
    is_rush = rng.random(8000) < 0.6
    hours = rng.integers(0, 20, 8000) * 24 + np.where(is_rush, rng.normal(17, 1.5, 8000), rng.uniform(0, 24, 8000))
    slowness = 1 + np.exp(-(((hours % 24 - 17) / 2.5) ** 2))
    frame = pd.DataFrame(
        {"arrival": MONDAY + pd.to_timedelta(hours, "h"), "duration": slowness * rng.gamma(3, 200, 8000)}
    )
    assert system_of(dgst.read_log(frame, unit="s")).kind == "none"


@pytest.mark.slow
def test_waits_that_no_queue_made_are_resampled():
    frame = station(queues.infinite_server, 5).to_frame()
    log = dgst.read_log(frame.assign(wait=np.random.default_rng(0).exponential(200, len(frame))))
    assert system_of(log).kind == "none" and system_of(log, "fifo").kind == "fifo"
    with pytest.raises(dgst.InputError, match="this log has waits"):
        system_of(log, "shared")


def test_where_nobody_waits_the_capacity_is_a_lower_bound():
    assert "lower bound" in str(system_of(station(queues.infinite_server, 3, waits=True)))


def test_last_come_first_served_is_recognised():
    log = station(lambda arrival, work: queues.lifo(arrival, work, 2), 2, waits=True)
    assert system_of(log).server_pool.order.rule == "lifo"


@pytest.fixture(scope="module")
def five_desks():
    log = station(server_pool(5), 5, 20_000, waits=True)
    return log, quick_fit(log, "ras", "model.adversarial_steps=0")


@pytest.mark.slow
@pytest.mark.parametrize(("demand", "servers"), [(1, None), (0.7, None), (1.15, None), (1.2, 7)])
def test_waits_respond_as_erlang_c_says(five_desks, demand, servers):
    log, model = five_desks
    frame = log.to_frame()
    load = demand * frame["duration"].sum() / (frame["arrival"].max() - frame["arrival"].min()).total_seconds()
    futures = model.simulate("2d", 20, demand=demand, servers=servers)
    assert list(futures.columns) == ["path", "arrival", "duration", "wait"]
    assert futures["wait"].mean() == pytest.approx(mean_wait(servers or 5, load), rel=0.15)


@pytest.mark.slow
def test_an_overloaded_future_warns_and_ends(five_desks):
    with pytest.warns(UserWarning, match="overloaded"):
        futures = five_desks[1].simulate("1d", 2, demand=3)
    # The queue grows as a fluid: work comes 2.1 times as fast as it is done.
    assert futures["wait"].max() == pytest.approx(1.1 * 86400, rel=0.1)


@pytest.mark.slow
def test_a_simulation_goes_on_from_the_queue_at_the_end_of_the_history(five_desks):
    _, model = five_desks
    history = station(server_pool(5), 5, 600, waits=True, load=2).split(0.1)[0]
    present = history.to_frame()["open"].sum()
    futures = model.simulate("10min", 30, history, include_open=True)
    is_carried = futures["arrival"] <= history.to_frame()["arrival"].max()
    assert is_carried.sum() == 30 * present > 30 * 200
    first = futures[~is_carried].groupby("path")["wait"].first()
    assert first.mean() == pytest.approx((present - 4) * 100 / 5, rel=0.15)


@pytest.mark.slow
def test_the_predicted_wait_is_that_of_the_queue_at_arrival(five_desks):
    _, model = five_desks
    log = station(server_pool(5), 5, 3000, seed=1, waits=True)
    frame, found = log.to_frame(), model.predict(log, draws=50)
    arrival = (frame["arrival"] - MONDAY).dt.total_seconds()
    present = np.arange(3000) - np.searchsorted(np.sort(arrival + frame["wait"] + frame["duration"]), arrival)
    assert found["wait_q90"][present < 5].mean() < 1
    for ahead in (1, 3, 5):  # so many departures must come first, each after 20 s on average
        chosen = found[present == 4 + ahead]
        assert chosen["wait_mean"].mean() == pytest.approx(20 * ahead, rel=0.2)
        assert chosen["wait_q90"].mean() == pytest.approx(stats.gamma.ppf(0.9, ahead, scale=20), rel=0.2)
    coming = model.predict(frame[["arrival"]], draws=50)
    assert coming["wait_mean"].mean() == pytest.approx(frame["wait"].mean(), rel=0.35)


@pytest.mark.slow
def test_system_none_keeps_waits_as_they_were(five_desks):
    log, _ = five_desks
    model = quick_fit(log.split(0.8)[0], "nte-l", "system=none")
    with pytest.warns(UserWarning, match="range seen in training"):
        busy = model.simulate("1d", 5, demand=4)
    assert model.system.kind == "none" and busy["wait"].mean() == pytest.approx(
        model.simulate("1d", 5)["wait"].mean(), rel=0.1
    )


@pytest.mark.slow
def test_a_shared_processor_is_simulated_saved_and_resized(tmp_path):
    log = station(queues.processor_sharing, 1, 10_000, load=0.6)
    quick_fit(log, "ras", "model.adversarial_steps=0").save(tmp_path / "model")
    model = dgst.load(tmp_path / "model")
    assert model.system.kind == "shared" and set(model.networks) == {"arrivals", "service", "work"}
    for demand, servers, stay in ((1, None, 250), (1.2, None, 100 / 0.28), (2, 2, 100 + mean_wait(2, 1.2))):
        futures = model.simulate("10d", 10, log, demand=demand, servers=servers)
        assert futures["duration"].mean() == pytest.approx(stay, rel=0.12) and "wait" not in futures


@pytest.fixture(scope="module")
def calls():
    frame = centre(weeks=4)
    train, test = read_centre(frame).split(0.25)
    return train, test, quick_fit(train, "ras", "model.adversarial_steps=0", "trainer.max_epochs=3")


@pytest.mark.slow
def test_a_centre_s_pause_patience_and_order_are_learned(calls):
    found = calls[2].system.server_pool
    assert found.pause.mean == pytest.approx(40, rel=0.2)
    assert found.order.column == "plan" and list(found.order.head_starts) == ["gold"]
    medians = {label: curve.median for label, curve in found.patience.by_class.items()}
    assert medians["basic"] == pytest.approx(np.log(2) * 200, rel=0.2) and medians["gold"] > 1.5 * medians["basic"]
    weekly = np.reshape(found.capacity("").weekly, (7, 48))
    assert weekly[:, 17:23].mean() == pytest.approx(6, abs=0.2) and weekly[:, 25:31].mean() == pytest.approx(4, abs=0.2)


@pytest.mark.slow
def test_a_replay_matches_the_held_out_week_and_reads_none_of_its_outcomes(calls):
    train, test, model = calls
    real, replayed = test.to_frame(abandoned=True), model.replay(test, train, paths=10)
    assert list(replayed.columns) == ["path", "arrival", "wait", "duration", "abandoned"]
    assert replayed.query("path == 3")["arrival"].tolist() == real["arrival"].tolist()
    assert replayed["abandoned"].mean() == pytest.approx(real["abandoned"].mean(), abs=0.02)
    assert (replayed["wait"] <= 20).mean() == pytest.approx((real["wait"] <= 20).mean(), abs=0.04)
    bare = dgst.read_log(real[["arrival", "plan"]], covariates=["plan"])
    pd.testing.assert_frame_equal(*(model.replay(each, train, servers=5, paths=2) for each in (test, bare)))


@pytest.mark.slow
def test_a_roster_that_is_inferred_from_the_servers_is_all_that_a_replay_reads_of_the_outcomes(calls):
    train, test, model = calls
    log = test._customers
    inferred = Roster.on_duty(log)
    roster = pd.DataFrame({"start": log.clock.stamps(inferred.times), "servers": inferred.servers})
    bare = dgst.read_log(test.to_frame(abandoned=True)[["arrival", "plan"]], covariates=["plan"])
    own = model.replay(test, train, paths=2)
    pd.testing.assert_frame_equal(own, model.replay(bare, train, servers=roster, paths=2))
    assert not own.equals(model.replay(bare, train, paths=2))


@pytest.mark.slow
def test_those_who_give_up_are_demand_and_are_listed_on_request(calls):
    train, _, model = calls
    everyone = model.simulate("7d", 5, train, include_abandoned=True)
    assert len(everyone) / 5 == pytest.approx(len(train.to_frame(abandoned=True)) / 3, rel=0.04)
    served = everyone[~everyone["abandoned"]].drop(columns="abandoned").reset_index(drop=True)
    assert 0.03 < everyone["abandoned"].mean() < 0.3
    pd.testing.assert_frame_equal(served, model.simulate("7d", 5, train))


@pytest.mark.slow
def test_a_roster_comes_from_a_file_and_the_command_reports_the_replay(calls, cli):
    calls[2].save("model")
    frame = centre(weeks=1, seed=1)
    frame.to_csv("week.csv", index=False)
    out, _ = cli("replay", "model", "week.csv", "paths=5", "out=own")
    own = json.loads(Path("own/metrics.json").read_text())
    assert "can be trusted" in " ".join(out.split()) and "pauses" in out and Path("own/replay.png").is_file()
    assert own["real"]["abandoned"] == pytest.approx((frame["outcome"] == "hung up").mean())
    pd.DataFrame({"start": pd.date_range(MONDAY, periods=48, freq="30min"), "servers": 12}).to_csv(
        "roster.csv", index=False
    )
    cli("replay", "model", "week.csv", "servers=roster.csv", "paths=5", "out=more")
    assert json.loads(Path("more/metrics.json").read_text())["simulated"]["service_level"] > 0.99


@pytest.mark.slow
@pytest.mark.parametrize(
    "servers",
    [0, 2.5, "many", [3, 4], pd.DataFrame({"servers": [3]}), pd.DataFrame({"start": [MONDAY], "servers": [-1]})],
)
def test_bad_servers_are_a_clear_error(five_desks, servers):
    with pytest.raises(dgst.InputError):
        five_desks[1].simulate("1h", 1, servers=servers)
