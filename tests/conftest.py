import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import dgst
from dgst.cli import main

# The networks in the tests are too small to gain from threads.
torch.set_num_threads(1)
QUICK = ["trainer.max_epochs=1", "model.width=16", "model.batch_size=128", "arrivals.batch_size=128"]


def shop(count=1200, seed=0):
    """Poisson arrivals a minute apart. Log durations are normal, with a mean set by `kind` and `size`."""
    rng = np.random.default_rng(seed)
    kind, size = rng.choice(["quick", "slow"], count), rng.random(count).round(3)
    seconds = np.exp(4 + 1.5 * (kind == "slow") + size + 0.3 * rng.standard_normal(count)).round()
    opened = pd.Timestamp("2024-03-14") + pd.to_timedelta(rng.exponential(60, count).cumsum().round(), "s")
    return pd.DataFrame(
        {"opened": opened, "closed": opened + pd.to_timedelta(seconds, "s"), "kind": kind, "size": size}
    )


def read_shop(frame, **options):
    return dgst.read_log(frame, **{"covariates": ["kind", "size"], **options})


def quick_fit(log, model="ras", *overrides, seed=0):
    return dgst.fit(log, model, seed, [*QUICK, *overrides], progress=False)


@pytest.fixture(scope="session")
def halves():
    return read_shop(shop(3000)).split(0.2)


@pytest.fixture(scope="session")
def trained(halves):
    return dgst.fit(halves[0], overrides=["trainer.max_epochs=8", "model.adversarial_steps=20"], progress=False)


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
