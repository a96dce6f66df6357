"""Service times that are learned through the queue."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import QUICK, quick_fit
from peers import simpy_departures

import dgst
from dgst import queues
from dgst.training import QueueLoss, Recipe
from dgst.utils.seeds import seeded

MONDAY, SECOND = pd.Timestamp("2024-01-01"), pd.Timedelta("1s")
MEANS = {"short": 120, "long": 360}
SMALL = ["trainer.max_epochs=8", "model.width=16", "arrivals.hidden=2", "arrivals.marks=false"]


def clinic(count=6000, servers=3, seed=0):
    """Gamma service times of shape 4, whose mean depends on the kind, at a load of 0.8."""
    rng = np.random.default_rng(seed)
    kind = rng.choice(list(MEANS), count)
    work = (rng.gamma(4, 0.25, count) * pd.Series(kind).map(MEANS).to_numpy()).round()
    arrival = rng.exponential(240 / 0.8 / servers, count).cumsum().round()
    wait = simpy_departures(arrival, work, servers) - work - arrival
    return pd.DataFrame({"arrival": MONDAY + arrival * SECOND, "wait": wait, "work": work, "kind": kind})


def read(frame, *columns):
    return dgst.read_log(frame[["arrival", "kind", *columns]], unit="s", categorical=["kind"])


def exits(frame):
    return (frame["arrival"] + frame["work"] * SECOND).sort_values()


def counts(frame):
    """At uneven times, and with nobody counting for a fifth of the log."""
    times = MONDAY + np.random.default_rng(0).exponential(40, 15_000).cumsum().round() * SECOND
    times = pd.Series(np.delete(times, slice(6000, 9000)))
    present = frame["arrival"].searchsorted(times, "right") - exits(frame).searchsorted(times, "right")
    return pd.DataFrame({"time": times, "present": present})


def assert_it_knows_the_kinds(model, frame):
    draws = model.sample(read(frame), 20)
    for kind, mean in MEANS.items():
        own = draws[frame["kind"] == kind]
        assert own.mean() == pytest.approx(mean, rel=0.12) and own.std() / own.mean() == pytest.approx(0.5, abs=0.15)
    assert draws.mean() == pytest.approx(frame["work"].mean(), rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("servers", [1, 4])
def test_waits_give_back_each_kind_s_service_times_in_an_ordinary_model(servers, tmp_path):
    frame = clinic(servers=servers)
    log = read(frame, "wait")
    dgst.fit(log, overrides=SMALL, servers=servers, progress=False).save(tmp_path / "model")
    model = dgst.load(tmp_path / "model")
    assert_it_knows_the_kinds(model, frame)
    assert model.replay(log, paths=10)["wait"].mean() == pytest.approx(frame["wait"].mean(), rel=0.25)
    scores = dgst.evaluate(model, read(clinic(2000, servers, seed=1), "wait"))["inferred"]
    assert scores["identified"] and scores["model"]["crps"] < scores["exponential"]["crps"]
    plan = dgst.staff(model, log, within="20s", horizon="4h", paths=20)
    assert servers < plan.schedule["servers"].median() <= servers + 3


@pytest.mark.slow
def test_waits_on_a_roster():
    frame = clinic()
    starts = 3 * 3600 * np.arange(80)
    on_duty = np.tile([3, 4, 2, 4], 20)
    arrival = ((frame["arrival"] - MONDAY) / SECOND).to_numpy()
    frame["wait"] = queues.fifo(arrival, frame["work"].to_numpy(), queues.Shifts(starts, on_duty)).wait.numpy()
    roster = pd.DataFrame({"start": MONDAY + starts * SECOND, "servers": on_duty})
    assert_it_knows_the_kinds(dgst.fit(read(frame, "wait"), overrides=SMALL, servers=roster, progress=False), frame)


@pytest.mark.slow
@pytest.mark.parametrize("table", [counts, lambda frame: exits(frame).to_frame("exit")], ids=["counts", "exits"])
def test_head_counts_and_exits_give_them_back_too(table):
    frame = clinic()
    assert_it_knows_the_kinds(dgst.fit(read(frame), overrides=SMALL, observed=table(frame), progress=False), frame)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("entries", "left", "words"), [(0, 0.01, "exits than entries"), (0.01, 0, "entries than exits")]
)
def test_a_counter_that_misses_some_still_gives_the_mean_and_says_so(entries, left, words):
    frame, rng = clinic(), np.random.default_rng(1)
    log, seen = read(frame[rng.random(6000) >= entries]), exits(frame)[rng.random(6000) >= left].to_frame("exit")
    with pytest.warns(UserWarning, match=rf"about [4-7]\d more {words}"):
        model = dgst.fit(log, overrides=[*SMALL, "trainer.max_epochs=1"], observed=seen, progress=False)
    assert model.sample(log, 5).mean() == pytest.approx(frame["work"].mean(), rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("is_counted", [True, False], ids=["counts", "dates"])
def test_daily_admissions_and_a_census(cli, is_counted):
    rng = np.random.default_rng(0)
    came = np.sort(rng.uniform(-30, 150, 1800))
    left, dates = came + rng.gamma(2, 1.5, 1800), MONDAY + pd.to_timedelta(np.arange(150), "D")
    beds = [((came <= day + 1) & (left > day + 1)).sum() for day in range(150)]
    pd.DataFrame({"time": dates + pd.Timedelta("23:59:59"), "present": beds}).to_csv("beds.csv", index=False)
    days = came[came >= 0].astype(int)
    columns = (
        {"date": dates, "admissions": np.bincount(days, minlength=150)} if is_counted else {"admitted": dates[days]}
    )
    pd.DataFrame(columns).to_csv("ward.csv", index=False)
    words = ["data.count=admissions"] * is_counted
    out, _ = cli("train", "ward.csv", *words, "observed=beds.csv", *SMALL, "trainer.max_epochs=2", "out=run")
    assert dgst.load("run").typical_durations(5000).mean() / 86400 == pytest.approx(3, rel=0.08)
    assert "enough to learn from, but its held-out last 10% is too short" in out


@pytest.mark.slow
def test_priorities_do_not_shorten_the_lowest_class():
    frame = clinic(4000)
    arrival, work = ((frame["arrival"] - MONDAY) / SECOND).to_numpy(), frame["work"].to_numpy()
    frame["wait"] = queues.priority(arrival, work, frame["kind"] == "short", 3).wait.numpy()
    seen = Recipe(read(frame, "wait"), overrides=QUICK, servers=3).observed
    firsts, is_low = seen.firsts[::5], torch.tensor((frame["kind"] == "short").to_numpy())
    shapes = torch.tensor(np.random.default_rng(0).gamma(4, 0.25, (12, *seen.rows(firsts).shape)))
    losses = {
        mean: seen.loss(firsts, shapes * torch.where(is_low, mean, 360)[seen.rows(firsts)]).mean()
        for mean in range(90, 151, 6)
    }
    assert abs(min(losses, key=losses.get) - 120) <= 6


@pytest.mark.slow
def test_the_command_offers_the_options_and_its_report_says_what_was_inferred(cli):
    frame = clinic(1500)
    frame[["arrival", "wait"]].rename(columns={"wait": "wait (s)"}).to_csv("waits.csv", index=False)
    assert "servers=N" in cli("inspect", "waits.csv")[0]
    assert "observed=FILE" in cli("train", "waits.csv", *QUICK, "out=plain")[1]
    out, _ = cli("train", "waits.csv", "servers=3", "test_fraction=0.2", *QUICK, "out=run")
    assert "No duration was recorded" in out and "exponential" in out and "cannot tell" in out
    scores = json.loads(Path("run/metrics.json").read_text())["inferred"]
    assert scores["real"]["mean"] == pytest.approx(frame["wait"][1200:].mean(), rel=0.02)
    assert Path("run/inferred.png").exists() and Path("run/curves/through-the-queue/metrics.csv").exists()
    assert "resumed" in cli("train", "waits.csv", "servers=3", "test_fraction=0.2", *QUICK, "out=run", "resume=true")[1]


@pytest.mark.slow
def test_impossible_input_is_refused_with_its_rows():
    frame = clinic(3000)
    seen = counts(frame)[:5000]
    too_many = seen.assign(present=seen["present"].mask(seen.index == 77, 50))
    early = pd.DataFrame({"exit": [MONDAY - 5 * SECOND, *exits(frame)]})
    closed = pd.DataFrame({"start": [MONDAY, MONDAY + pd.Timedelta("2D")], "servers": [0, 3]})
    for options, message in [
        ({"observed": too_many}, r"more are present than have come: row 7[78]\b"),
        ({"observed": early}, r"exit comes before any arrival.*row [01]\b"),
        ({"observed": seen.assign(time=seen["time"] - pd.Timedelta("2h"))}, r"another clock.*\+2 h"),
        ({"observed": seen.assign(time=seen["time"] + pd.Timedelta("400D"))}, "another clock: row"),
        (
            {"observed": seen.rename(columns={"present": "n"}).assign(m=seen.index % 7)},
            "`time` and `present`, or `exit`",
        ),
        ({"servers": 60}, "cannot explain these waits.*fewer have come.*row"),
        ({"servers": closed}, "nobody on duty, such as row 1 "),
        ({"servers": 3, "observed": seen}, "not both"),
    ]:
        with pytest.raises(dgst.InputError, match=message):
            dgst.fit(read(frame, *["wait"] * ("servers" in options)), **options)


@pytest.mark.slow
def test_the_public_loss_has_a_gradient_and_is_least_at_the_true_times(halves):
    frame = clinic(1500)
    log = dgst.read_log(frame, wait="wait", duration="work", unit="s")
    plain, queued = (quick_fit(log, "ras", f"model.queue_loss={weight}", "model.resampling=false") for weight in (0, 5))
    assert not np.array_equal(plain.sample(log, 2), queued.sample(log, 2))

    recipe = Recipe(log, overrides=QUICK)
    loss, network = QueueLoss(recipe), recipe.service()
    assert loss.observed.team == 3
    assert torch.autograd.grad(loss(network, seeded(0)), network.head.weight)[0].abs().sum() > 0
    firsts = loss.training[::7]
    true = torch.tensor(frame["work"].to_numpy())[loss.observed.rows(firsts)].expand(2, -1, -1)
    shorter, right, longer = (loss.observed.loss(firsts, factor * true).mean() for factor in (0.9, 1, 1.1))
    assert right < 0.01 < min(shorter, longer)
    with pytest.raises(dgst.InputError, match="customers wait"):
        quick_fit(halves[1], "ras", "model.queue_loss=1")
