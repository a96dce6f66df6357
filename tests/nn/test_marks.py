"""The marks of the point process, and bursts in a simulation."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import dgst
from dgst.model.demand.fresh import mark_targets
from dgst.model.demand.population import fit_population
from dgst.nn import MarkHead
from dgst.nn.features.marks import Marks
from dgst.simulation.arrivals.marks import Recent, Tables, draw_mark
from dgst.utils.kernels import kernel

MONDAY = pd.Timestamp("2024-01-01")


def fit(log, *overrides):
    return dgst.fit(log, overrides=["trainer.max_epochs=10", *overrides], progress=False)


def stamped(gaps):
    return MONDAY + pd.to_timedelta(np.cumsum(gaps).round(), "s")


def repeats(values):
    values = np.asarray(values, object)
    return (values[1:] == values[:-1]).mean()


@kernel
def draw_marks(tables, chances, recent, rng, found):
    for row in range(len(found)):
        draw_mark(tables, chances.copy(), 0, 0, recent, 0, rng)
        found[row, 0], found[row, 1] = recent.levels[-1]


@pytest.mark.slow
@torch.no_grad()
def test_marks_are_drawn_with_the_chances_that_the_likelihood_gives(monkeypatch):
    monkeypatch.setattr("dgst.model.demand.fresh._PRIOR_COUNT", 1e-9)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"arrival": np.arange(4000), "user": rng.choice(list("abcd"), 4000, p=[0.1, 0.2, 0.3, 0.4])})
    frame["queue"] = rng.choice(list("xy"), 4000)
    frame.loc[3980:, "user"] = rng.choice(list("ab"), 20)

    def read(rows):
        return dgst.read_log(rows, categorical=["user", "queue"])._customers

    log = read(frame)
    marks = Marks({"user": "categorical", "queue": "categorical"}, [["a", "c"], ["x"]])
    population, head = fit_population(log, list(marks.kinds)), MarkHead(1, 2, 2, 4)
    head.out.bias.copy_(torch.from_numpy(rng.normal(size=len(head.out.bias))))
    head.out.bias[:2] += 2
    hidden, gap = torch.zeros(1, 1), torch.zeros(1, 2)

    chances = {}
    for user, queue in itertools.product("abcd", "xy"):
        longer = read(pd.concat([frame, pd.DataFrame({"arrival": [4000], "user": user, "queue": queue})]))
        targets = mark_targets(longer, torch.zeros(4001, 2), marks, population, np.array([3999]))
        chances[user, queue] = head(hidden, gap).log_prob(targets).exp().item()
    assert sum(chances.values()) == pytest.approx(1, abs=2e-3)

    tables, recent = Tables.of(population, marks), Recent.of(population, marks, log)
    found = np.empty((40_000, 2), int)
    draw_marks(tables, head.logits(hidden, gap).exp()[0].numpy(), recent, rng, found)
    labels = [np.array(column.levels)[levels] for column, levels in zip(population, found.T, strict=True)]
    drawn = pd.Series(list(zip(*labels, strict=True))).value_counts(normalize=True)
    assert drawn.to_dict() == pytest.approx(chances, abs=0.008)


@pytest.mark.slow
def test_a_markov_chain_of_types_is_learned_to_its_entropy_and_simulated():
    rng = np.random.default_rng(0)
    kind = np.cumsum(np.where(rng.random(6000) < 0.9, 1, 3)) % 5
    frame = pd.DataFrame({"arrival": stamped(rng.exponential(300, 6000)), "kind": kind})
    train, test = dgst.read_log(frame, categorical=["kind"]).split(0.3)
    model = fit(train)
    scores = dgst.evaluate(model, test, train)["arrivals"]
    assert scores["mark_nll"] == pytest.approx(stats.entropy([0.9, 0.1]), abs=0.05)
    assert scores["frequencies"]["mark_nll"] == pytest.approx(np.log(5), abs=0.02)
    futures = model.simulate("7d", 20, train)
    steps = futures.groupby("path")["kind"].transform(lambda kinds: kinds.astype(int).diff() % 5).dropna()
    assert (steps == 1).mean() == pytest.approx(0.9, abs=0.03)
    following = (train.to_frame()["kind"].astype(int).iloc[-1] + 1) % 5
    assert (futures.groupby("path")["kind"].first() == following).mean() > 0.6


def batches(count, seed, first_user=0):
    """Jobs come in batches of one user, tied or 2 s apart. There are thousands of users, each with one size."""
    rng = np.random.default_rng(seed)
    is_new = rng.random(count) < 0.4
    user = first_user + rng.integers(3000, size=count)[np.maximum.accumulate(np.arange(count) * is_new)]
    gaps = np.where(is_new, rng.exponential(900, count), rng.choice([0, 2], count))
    tags = [["gpu", "night"][: each % 3] for each in user]
    return pd.DataFrame(
        {"arrival": stamped(gaps), "noise": rng.random(count), "user": user, "size": user % 7, "tags": tags}
    )


@pytest.mark.slow
def test_batches_of_many_users_survive_simulation_and_new_users_come_from_the_history():
    def read(frame):
        return dgst.read_log(frame, covariates=["noise", "size", "tags"], categorical=["user"])

    model, history = fit(read(batches(8000, 0)), "trainer.max_epochs=20"), batches(3000, 1, first_user=5000)
    futures = model.simulate("14d", 1, read(history))
    assert list(futures.columns[3:]) == list(read(history).to_frame().columns[3:])
    assert repeats(futures["user"]) == pytest.approx(0.6, abs=0.05) and repeats(futures["noise"]) < 0.02
    users = futures["user"].astype(int)
    assert users.min() >= 5000 and users.nunique() > 500
    assert (futures["size"] == users % 7).mean() > 0.98 and (futures["tags"].map(len) == users % 3).mean() > 0.98
    gaps = futures["arrival"].diff().dt.total_seconds()
    assert [(gaps == 0).mean(), gaps.between(1, 3).mean()] == pytest.approx([0.3, 0.3], abs=0.06)
    assert repeats(futures["user"]) < (users.diff() == 0)[gaps < 4].mean() - 0.3
    assert gaps[gaps > 3].median() / gaps[gaps > 3].mean() == pytest.approx(np.log(2), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_on_a_sparse_weekly_profile_with_independent_marks_it_is_no_worse_than_the_baselines(seed):
    rng = np.random.default_rng(seed)
    hours = np.sort(24 * rng.integers(0, 120, 700) + rng.normal(13, 3, 700))
    frame = pd.DataFrame({"arrival": MONDAY + pd.to_timedelta((3600 * hours).round(), "s"), "kind": rng.choice(4, 700)})
    train, test = dgst.read_log(frame, categorical=["kind"]).split(0.3)
    scores = dgst.evaluate(fit(train), test, train)["arrivals"]
    assert scores["nll"] < scores["weekly"]["nll"] + 0.015
    assert scores["mark_nll"] == pytest.approx(np.log(4), abs=0.03)


@pytest.mark.slow
def test_the_mix_keeps_its_daily_rhythm_for_a_year():
    rng = np.random.default_rng(0)
    arrival = stamped(rng.exponential(600, 5000))
    fresh = pd.Series(np.where(rng.random(5000) < np.where(arrival.hour < 12, 0.8, 0.2), "early", "late"))
    frame = pd.DataFrame({"arrival": arrival, "kind": fresh.where(rng.random(5000) < 0.6).ffill().bfill()})
    model = fit(dgst.read_log(frame, categorical=["kind"]))
    futures = model.simulate("364d", 1)
    by_half = [
        (rows["kind"] == "early").groupby(rows["arrival"].dt.hour < 12).mean() for rows in (frame, futures[-10_000:])
    ]
    assert model.networks["arrivals"].draws_marks and by_half[1].tolist() == pytest.approx(
        by_half[0].tolist(), abs=0.05
    )
