"""Every key of the commands that ask a model has its effect, on a station and on a network.

`tests/test_contract.py` checks the effect of each argument. Here a command must write what its function returns for
an unusual value of every key.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import centre
from pinned import FOLDER

import dgst
from dgst.cli.model_or_log import TRAINING_KEYS
from dgst.configuration import flat_defaults

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
both = pytest.mark.parametrize("name", ["centre", "network"])
FILES = {"simulate": "simulated.parquet", "replay": "replayed.parquet", "generate": "generated.parquet"}
FILES |= {"bottlenecks": "bottlenecks.csv", "forecast": "forecast.csv", "predict": "predictions.csv"}
FILES |= {"staff": "schedule.csv"}
ONLY_OF_COMMANDS = {"replay": {"within": "10min"}, "generate": {"format": "parquet"}}


def write_logs(name):
    """Write a history and the log after it, which both come after the training log."""
    table = centre(4)[9000:] if name == "centre" else dgst.datasets.emergency_department(16)[2500:]
    turn = np.arange(len(table)) if name == "centre" else table["patient"]
    is_early = turn < np.quantile(turn, 0.85)
    table[is_early].to_parquet("history.parquet")
    table[~is_early].to_parquet("log.parquet")


def arguments_of(verb, name):
    """An unusual value for each key."""
    day = "2024-01-30" if name == "centre" else "2025-03-20"
    future = {"horizon": "4h", "start": f"{day}T09:00", "holidays": [day], "demand": 1.2, "seed": 3}
    changes = {"servers": 5, "speed": 1.1} if name == "centre" else {"servers": {"doctor": 3}, "speed": {"scan": 1.5}}
    plan = {"level": 0.9, "within": "3min", "scope": "day", "confidence": 0.6, "max_occupancy": 0.9, "max_servers": 30}
    plan |= {"min_servers": 2, "hours": "10-13", "concurrency": 2, "shrinkage": 0.2, "shifts": ["1h"], "period": "1h"}
    plan |= {"patience": "5min", "pause": "1min", "priorities": False, "schedule": None, "paths": 6}
    return {
        "simulate": future | changes | {"paths": 3, "include_abandoned": True},
        "replay": changes | {"history": "history.parquet", "paths": 3, "seed": 3},
        "generate": future | changes | {"history": "history.parquet", "anonymous": True},
        "bottlenecks": future | changes | {"paths": 3},
        "forecast": future | {"period": "2h", "quantiles": [0.2, 0.8]},
        "predict": {"history": "history.parquet", "quantiles": [0.2, 0.8], "draws": 60, "seed": 3},
        "staff": future | plan | {"station": "doctor" if name == "network" else None},
    }[verb]


def words_of(arguments):
    def written(value):
        if isinstance(value, dict):
            return "{" + ",".join(f"{key}:{item}" for key, item in value.items()) + "}"
        return f"[{','.join(map(str, value))}]" if isinstance(value, list) else value

    return [f"{key}={written(value)}" for key, value in arguments.items() if value is not None]


def metrics_of(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


@pytest.mark.parametrize("verb", FILES)
def test_every_key_has_a_case(verb):
    keys = {key.partition(".")[0] for key in flat_defaults(verb)} - {"out", "overwrite", "data", *TRAINING_KEYS}
    assert keys == {*arguments_of(verb, "centre"), *ONLY_OF_COMMANDS.get(verb, ())}


@both
@pytest.mark.parametrize("verb", FILES)
def test_a_command_writes_what_its_function_returns(cli, verb, name):
    write_logs(name)
    arguments, model = arguments_of(verb, name), dgst.load(FOLDER / name)
    logs = {"log": "log.parquet"} if verb in ("replay", "predict") else {"history": "history.parquet"}
    paths = [path for key, path in logs.items() if key not in arguments]
    cli(verb, FOLDER / name, *paths, *words_of(arguments | ONLY_OF_COMMANDS.get(verb, {})), "out=made")
    written = (pd.read_csv if FILES[verb].endswith("csv") else pd.read_parquet)(f"made/{FILES[verb]}")
    result = (getattr(dgst.Model, verb, None) or getattr(dgst, verb))(model, **logs | arguments)
    expected = result.schedule if verb == "staff" else result
    assert len(expected) and list(written) == list(expected)
    numbers = [column for column in expected.select_dtypes("number") if column != "case"]
    np.testing.assert_allclose(written[numbers].astype(float), expected[numbers].astype(float), rtol=1e-6)
    labels = list(expected.select_dtypes("category").columns.drop("case", errors="ignore"))
    assert written[labels].to_csv(index=False) == expected[labels].to_csv(index=False)


@both
def test_a_longer_within_raises_a_replay_s_service_level(cli, name):
    write_logs(name)
    for within in (5, 900):
        cli("replay", FOLDER / name, "log.parquet", f"within={within}s", "paths=3", f"out=within-{within}")
    strict, loose = metrics_of("within-5"), metrics_of("within-900")
    assert (strict["within"], loose["within"]) == (5, 900)
    assert all(strict[side]["service_level"] < loose[side]["service_level"] for side in ("real", "simulated"))


@both
def test_a_simulation_has_bands_and_a_back_test(cli, name):
    write_logs(name)
    cli("simulate", FOLDER / name, "history.parquet", "horizon=1d", "paths=20", "out=made")
    metrics = metrics_of("made")
    low, high = metrics["arrivals_90"]
    assert low < metrics["arrivals"] < high and metrics["in_system"] > 0
    test = metrics["back_test"]
    assert test["arrivals"] == pytest.approx(test["observed_arrivals"], rel=0.3) and test["band_coverage"] > 0.7


@both
def test_a_given_schedule_is_scored(cli, name):
    plan = {"schedule": 3, "horizon": "1d", "paths": 4, "station": arguments_of("staff", name)["station"]}
    cli("staff", FOLDER / name, *words_of(plan), "out=made")
    assert (pd.read_csv("made/schedule.csv")["servers"] == 3).all()
