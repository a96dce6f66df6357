"""The hard rules of a log: each is learned with no hint, kept, and missed aloud when it is switched off."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from conftest import jobs, read_shop, shop
from scipy import signal

import dgst
from dgst.training import Recipe

pytestmark = pytest.mark.filterwarnings("ignore:The load leaves")
MONDAY, SECOND, HOUR, DAY = pd.Timestamp("2024-01-01"), pd.Timedelta("1s"), 3600, 86400
SMALL = ["model.width=16", "model.ensemble=2", "arrivals.hidden=8", "trainer.max_epochs=5", "system=none"]
NO_CRITIC, NO_RESAMPLING = "model.adversarial_steps=0", "model.resampling=false"


def log_of(arrival, duration, **covariates):
    frame = pd.DataFrame({"arrival": MONDAY + np.round(arrival) * SECOND, "duration": np.round(duration), **covariates})
    return dgst.read_log(frame, unit="s", covariates=list(covariates))


def wall_time(rng):
    """In minutes, with a grace of 30 s."""
    asked = rng.choice([30, 60, 240], 3000)
    ran = np.minimum(60 * asked * rng.lognormal(-1, 1.1, 3000), 60 * asked + 30)
    return log_of(rng.exponential(400, 3000).cumsum(), ran, asked=asked, nodes=rng.integers(1, 2000, 3000))


def booked(rng):
    stay = np.where(rng.random(3000) < 0.4, rng.choice([1800, 3600], 3000), rng.gamma(2, 1800, 3000))
    return log_of(rng.exponential(400, 3000).cumsum(), stay)


def ward(rng):
    came = rng.exponential(2 * HOUR, 3000).cumsum()
    day = came // DAY + 1 + rng.poisson(rng.gamma(2, 1.5, 3000))
    return log_of(came, (day + (day % 7 == 6)) * DAY + rng.uniform(10, 17, 3000) * HOUR - came)


def garage(rng):
    plugged = 8 * HOUR * rng.gamma(4, 0.25, (20, 150))
    came = (plugged + HOUR * rng.gamma(2, 6, (20, 150))).cumsum(1) - plugged
    is_early = came < came[:, -1].min()
    return log_of(came[is_early], plugged[is_early], car=[f"car {each}" for each in np.nonzero(is_early)[0]])


def trains(rng):
    slots = (DAY * np.arange(28)[:, None] + 60 * np.arange(430, 1140, 45)).ravel()
    came = slots.repeat(rng.binomial(8, 0.8, len(slots)))
    return log_of(np.sort(came + rng.uniform(0, 59, len(came))), rng.gamma(6, 50, len(came)))


def cluster(rng):
    frame = jobs(3000)
    return log_of((frame["sent"] - MONDAY) / SECOND, frame["ran"], user=frame["user"], asked=frame["asked"])


@cache
def fitted(shape, *overrides):
    past, later = shape(np.random.default_rng(0)).split(0.2)
    critic = ["model.adversarial_steps=300", "trainer.max_epochs=20"] if shape is cluster else [NO_CRITIC]
    return dgst.fit(past, overrides=[*SMALL, *critic, *overrides], progress=False), past, later


@pytest.mark.slow
def test_a_limit_holds_in_every_kind_of_draw():
    model, past, later = fitted(wall_time)
    limit, futures = 60 * later.to_frame()["asked"].to_numpy() + 30, model.simulate("7d", paths=4)
    real = (later.to_frame()["duration"] == limit).mean()
    for draws, limits in (
        (model.sample(later, 50, past), limit[:, None]),
        (futures["duration"], 60 * futures["asked"] + 30),
    ):
        assert np.all(draws <= limits) and np.mean(draws == limits) == pytest.approx(real, abs=0.04)
    assert (model.predict(later, past)["q95"].to_numpy() == limit).mean() > 0.95
    assert (futures["nodes"] % 1 == 0).all() and set(futures["asked"]) == {30, 60, 240}
    assert "a limit at asked × 1 min" in str(model)


@pytest.mark.slow
def test_round_lengths_keep_their_share():
    model, past, later = fitted(booked)
    for draws in (model.sample(later, 20, past), model.simulate("7d", paths=4)["duration"]):
        assert np.isin(draws, [1800, 3600]).mean() == pytest.approx(0.4, abs=0.04)


@pytest.mark.slow
def test_departures_keep_their_hours():
    model, past, later = fitted(ward)
    futures, frame = model.simulate("56d", paths=4), later.to_frame()
    for rows, stays in ((futures, futures["duration"]), (frame, model.sample(later, 1, past)[:, 0])):
        left = (rows["arrival"] + stays * SECOND).dt
        assert (~left.hour.between(10, 16) | (left.day_of_week == 6)).mean() < 0.04
    assert futures["duration"].mean() == pytest.approx(past.to_frame()["duration"].mean(), rel=0.08)


@pytest.mark.slow
def test_no_car_is_there_twice_not_even_one_of_the_history():
    model, past, _ = fitted(garage)
    futures = model.simulate("7d", paths=4, history=past, include_open=True, demand=1.5).dropna()
    left = (futures["arrival"] + futures["duration"] * SECOND).groupby([futures["path"], futures["car"]], observed=True)
    assert len(futures) > 600 and not (futures["arrival"] < left.shift()).any()


@pytest.mark.slow
def test_arrivals_keep_their_timetable():
    arrivals = fitted(trains)[0].simulate("7d", paths=2)["arrival"].dt
    assert ((60 * arrivals.hour + arrivals.minute - 430) % 45 == 0).mean() > 0.95


@pytest.mark.slow
def test_near_copies_come_back_and_stay_within_their_limit():
    def near_copies(rows):
        last = rows.groupby([rows.get("path", 0 * rows["asked"]), "user"], observed=True)["duration"].shift()
        return ((np.log(rows["duration"] / last).abs() < 0.02) & (rows["duration"] < rows["asked"])).mean()

    model, past, _ = fitted(cluster)
    futures = model.simulate("14d", paths=3)
    assert near_copies(futures) > 0.4 * near_copies(past.to_frame()) and (futures["duration"] <= futures["asked"]).all()
    assert near_copies(
        fitted(cluster, "model.near_copies=false", NO_RESAMPLING)[0].simulate("14d", paths=3)
    ) < 0.6 * near_copies(futures)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "switch", "trait"),
    [
        (wall_time, "model.piles", "over_limit"),
        (booked, "model.piles", "piles"),
        (ward, "model.departure_clock", "departure_clock"),
        (garage, "arrivals.presence", "presence"),
        (trains, "arrivals.timetable", "timetable"),
        (cluster, "model.near_copies", "near_copies"),
    ],
)
def test_evaluate_names_the_rule_that_is_switched_off(shape, switch, trait):
    (model, past, later), blind = fitted(shape), fitted(shape, f"{switch}=false", NO_RESAMPLING)[0]
    found, missed = (dgst.evaluate(each, later, past, draws=2)["likeness"] for each in (model, blind))
    assert trait in missed["differs"]
    assert not set(found["differs"]) - ({"near_copies"} if shape is cluster else set())


@pytest.mark.slow
def test_evaluate_is_quiet_on_a_true_model_and_names_arrivals_that_are_too_random(trained, halves):
    for history in (halves[0], None):
        found = dgst.evaluate(trained, halves[1], history, draws=2)["likeness"]
        assert len(found["traits"]) >= 4 and not found["differs"]
    frame = shop(3000)
    regular = frame["opened"][0] + 60 * np.arange(3000) * SECOND
    past, later = read_shop(frame.assign(opened=regular, closed=frame["closed"] - frame["opened"] + regular)).split(0.2)
    assert {"counts", "gaps"} <= set(dgst.evaluate(trained, later, past, draws=2)["likeness"]["differs"])


@pytest.mark.slow
def test_the_report_says_what_differs_and_shows_the_rows(cli):
    model, past, later = fitted(booked, "model.piles=false", NO_RESAMPLING)
    model.save("model")
    for name, log in (("past", past), ("later", later)):
        log.to_frame().to_csv(f"{name}.csv", index=False)
    out, _ = cli("evaluate", "model", "later.csv", "history=past.csv", "draws=5", "out=run")
    assert re.search(r"A simulation beside the log +NOT FINE +the share that lasts just", out)
    assert "Real and generated rows" in open("run/report.html").read()  # noqa: SIM115


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_log_with_no_rule_is_given_none(seed):
    rng = np.random.default_rng(seed)
    times = rng.exponential(150, 8000).cumsum()
    times = times[rng.random(8000) < 0.55 - 0.4 * np.cos(2 * np.pi * times / DAY)]
    laws = (rng.lognormal(8, 1, len(times)), rng.uniform(60, 9000, len(times)), rng.normal(8 * HOUR, 600, len(times)))
    users = [f"user {each}" for each in rng.integers(50, size=len(times))]
    rules = Recipe(log_of(times, laws[seed % 3], user=users, weight=rng.integers(1, 9000, len(times)))).features.rules
    assert rules == type(rules)()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stays", "holds"),
    [
        (lambda rng: rng.choice([100, 250, 777], 1500), lambda draws: set(draws) == {100, 250, 777}),
        (lambda rng: 60 * np.ceil(rng.gamma(3, 20, 1500)), lambda draws: (draws % 60 == 0).all() and draws.min() > 0),
        (lambda rng: np.minimum(rng.exponential(100, 1500), 300), lambda draws: draws.max() == 300),
        (
            lambda rng: np.where(rng.random(1500) < 0.3, 60 * np.ceil(rng.gamma(9, 4, 1500)), rng.gamma(9, 240, 1500)),
            lambda draws: abs(np.mean(draws % 60 == 0) - 0.3) < 0.05,
        ),
    ],
    ids=["few values", "whole minutes", "a time-out", "some in minutes"],
)
def test_durations_keep_their_grid(stays, holds):
    rng = np.random.default_rng(0)
    log = log_of(rng.exponential(600, 1500).cumsum(), stays(rng))
    model = dgst.fit(log, overrides=[*SMALL, NO_CRITIC, "trainer.max_epochs=1"], progress=False)
    assert holds(model.sample(log, 3).ravel()) and holds(model.simulate("7d", paths=3)["duration"].to_numpy())


@pytest.mark.slow
def test_going_on_with_a_log_that_breaks_a_limit_lifts_it():
    model, past, _ = fitted(wall_time)
    frame = past.to_frame().dropna()
    longer = dgst.read_log(frame.assign(duration=3 * frame["duration"]), unit="s", covariates=["asked", "nodes"])
    futures = dgst.fit(longer, overrides=["system=none", "trainer.max_epochs=3"], init=model, progress=False).simulate(
        "2d", 2
    )
    assert (futures["duration"] > 60 * futures["asked"] + 30).mean() > 0.1


@pytest.mark.slow
def test_a_beat_survives():
    times = (3 * np.arange(600.0)).repeat(np.random.default_rng(0).poisson(6, 600))
    model = dgst.fit(dgst.read_log({"arrival": times}), overrides=["trainer.max_epochs=3"], progress=False)
    gaps = model.simulate(900, paths=2).groupby("path")["arrival"].diff()
    assert (gaps[gaps > 0] == 3).mean() > 0.9


@pytest.mark.slow
def test_a_steady_level_comes_out_steady():
    rng = np.random.default_rng(0)
    noise = signal.lfilter([0.8], [1, -0.6], rng.standard_normal(8000))
    log = log_of(rng.exponential(150, 8000).cumsum(), 300 * np.exp(0.7 * noise))
    futures = dgst.fit(log, overrides=[*SMALL, "model.adversarial_steps=300"], progress=False).simulate(
        "3.5d", paths=30
    )
    means = np.log(futures["duration"]).groupby(futures["path"]).agg(["mean", "size"])
    assert means["mean"].std() < 2.3 * 0.7 * np.sqrt(4 / 2000) and means["size"].std() < 2 * np.sqrt(2000)
