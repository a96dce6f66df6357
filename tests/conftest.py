import gc
import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

import dgst
from dgst import queues
from dgst.cli import main

# The networks in the tests are too small to gain from threads.
torch.set_num_threads(1)
gc.freeze()  # or each full collection would walk all that torch has imported
gc.set_threshold(100_000)
FIXTURES = Path(__file__).parent / "fixtures"
QUICK = ["trainer.max_epochs=1", "model.width=16", "model.batch_size=128", "arrivals.batch_size=128"]
QUICK_ON_MANY = [*QUICK, "model.batch_size=1024", "arrivals.batch_size=1024"]


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: left out of `scripts/test`, and run by `scripts/test --slow`")


def pytest_collection_modifyitems(items):
    """The reader's tests are many and quick, so they go last and keep both processes busy to the end."""
    items.sort(key=lambda item: item.path.name.startswith("test_read_"))


@pytest.fixture(scope="session", autouse=True)
def interruptible():
    """A shell ignores SIGINT in its background jobs, and whatever they start would ignore it too."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def rough_pictures(request, monkeypatch):
    """Every picture is drawn, but small and with no layout, unless a test is marked `full_pictures`."""
    save = Figure.savefig

    def roughly(figure, target, **options):
        figure.set_layout_engine(None)
        save(figure, target, **options | {"dpi": 30})

    if not request.node.get_closest_marker("full_pictures"):
        monkeypatch.setattr(Figure, "savefig", roughly)


def shop(count=1200, seed=0):
    """Poisson arrivals a minute apart. Log durations are normal, with a mean set by `kind` and `size`."""
    rng = np.random.default_rng(seed)
    kind, size = rng.choice(["quick", "slow"], count), rng.random(count).round(3)
    seconds = np.exp(4 + 1.5 * (kind == "slow") + size + 0.3 * rng.standard_normal(count)).round()
    opened = pd.Timestamp("2024-03-14") + pd.to_timedelta(rng.exponential(60, count).cumsum().round(), "s")
    return pd.DataFrame(
        {"opened": opened, "closed": opened + pd.to_timedelta(seconds, "s"), "kind": kind, "size": size}
    )


def jammed_shop(count, seed=0):
    """The shop, with spells of 25 customers whose durations are all halved or all doubled."""
    frame = shop(count, seed)
    factor = np.random.default_rng(seed).choice([0.5, 2], count)[np.arange(count) // 25]
    return frame.assign(closed=frame["opened"] + ((frame["closed"] - frame["opened"]) * factor).dt.round("s"))


def read_shop(frame, **options):
    return dgst.read_log(frame, **{"covariates": ["kind", "size"], **options})


def centre(weeks, seed=0):
    """A call centre's export. It is open from 8 to 16, with six agents until noon and four after.

    Agents pause for 40 s after a call. Gold callers go first, and are three times as patient as the others' 200 s.
    """
    rng = np.random.default_rng(seed)
    day = np.repeat(np.arange(7 * weeks), rng.poisson(560, 7 * weeks))
    hour = np.where(rng.random(len(day)) < 0.6, rng.uniform(8, 12, len(day)), rng.uniform(12, 16, len(day)))
    arrival = np.sort(day * 86400 + hour * 3600).round()
    is_gold = rng.random(len(day)) < 0.3
    talk = rng.lognormal(5, 0.6, len(day)).round()
    held = talk + rng.exponential(40, len(day))
    times = (np.arange(7 * weeks)[:, None] * 86400 + [0, 12 * 3600]).ravel()
    patience = rng.exponential(np.where(is_gold, 600, 200))
    run = queues.priority(arrival, held, ~is_gold, queues.Shifts(times, [6, 4] * 7 * weeks), patience=patience)
    wait, served = run.wait.numpy(), run.served.numpy()
    # Each call goes to the agent on duty who has been free the longest.
    agent, free = np.full(len(day), None), np.zeros(6)
    for call in sorted(np.flatnonzero(served), key=lambda call: arrival[call] + wait[call]):
        start = arrival[call] + wait[call]
        chosen = free[: 6 if start % 86400 < 12 * 3600 else 4].argmin()
        agent[call], free[chosen] = f"A{chosen}", start + held[call]
    return pd.DataFrame(
        {
            "called": pd.Timestamp("2024-01-01") + pd.to_timedelta(arrival, "s"),
            "queued": wait.round(),
            "talk": np.where(served, talk, 0),
            "plan": np.where(is_gold, "gold", "basic"),
            "agent": agent,
            "outcome": np.where(served, "answered", "hung up"),
        }
    )


def read_centre(frame):
    roles = {"arrival": "called", "wait": "queued", "duration": "talk", "server": "agent", "priority": "plan"}
    return dgst.read_log(frame, **roles, abandoned="outcome == 'hung up'", unit="s")


def jobs(count, seed=0):
    """A cluster of 12 processors. A job is killed at the time that it asked for, and half repeat their user's last."""
    rng = np.random.default_rng(seed)
    user, asked = rng.integers(6, size=count), rng.choice([600, 1800, 3600], count)
    ran, last = np.minimum(np.ceil(asked * rng.lognormal(-0.9, 1, count)), asked), {}
    for job in range(count):
        if user[job] in last and rng.random() < 0.5:
            asked[job], ran[job] = last[user[job]]
            ran[job] = (
                min(round(ran[job] * rng.uniform(0.995, 1.005)), asked[job]) if ran[job] < asked[job] else ran[job]
            )
        last[user[job]] = asked[job], ran[job]
    cpus, arrival = rng.choice([1, 2, 8], count), rng.exponential(600, count).cumsum().round()
    return pd.DataFrame(
        {
            "sent": pd.Timestamp("2024-01-01") + pd.to_timedelta(arrival, "s"),
            "held": queues.fifo(arrival, ran, 12, sizes=cpus).wait.numpy(),
            "ran": ran,
            "user": [f"user {each}" for each in user],
            "asked": asked,
            "cpus": cpus,
        }
    )


def read_jobs(frame):
    roles = {"arrival": "sent", "wait": "held", "duration": "ran", "size": "cpus"}
    return dgst.read_log(frame, **roles, unit="s", covariates=["user", "asked"])


def quick_fit(log, model="ras", *overrides, seed=0):
    return dgst.fit(log, model, seed, [*QUICK, *overrides], progress=False)


@pytest.fixture(scope="session")
def halves():
    return read_shop(shop(3000)).split(0.2)


@pytest.fixture(scope="session")
def trained(halves):
    return dgst.fit(halves[0], overrides=["trainer.max_epochs=8", "model.adversarial_steps=20"], progress=False)


@pytest.fixture(scope="session")
def department():
    """A network that is learned from five weeks of the invented emergency department."""
    import emergency  # the earlier releases, which import this file to write their fixtures, have no networks

    log = emergency.read(dgst.datasets.emergency_department(35))
    return dgst.fit(log, overrides=[*emergency.SMALL, "trainer.max_epochs=8"], progress=False)


@pytest.fixture(scope="session")
def real():
    if not os.environ.get("DGST_DATA"):
        pytest.skip("DGST_DATA does not name a folder of real logs")
    return Path(os.environ["DGST_DATA"])


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, and returns its standard output and error."""
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        code = main([str(word) for word in words])
        out, err = capsys.readouterr()
        assert code == status, err
        return out, err

    return run
