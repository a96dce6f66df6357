"""A span in which nobody arrives is an ordinary case, and so is a station that nobody visits."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import FIXTURES, centre, quick_fit, read_centre, read_shop, shop
from pinned import CASES, MONDAY, SECOND

import dgst
from dgst import queues

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.filterwarnings("error::RuntimeWarning")]
slow = pytest.mark.slow
NIGHT = {"start": "2024-01-16 01:00", "horizon": "4h"}
DAY = {"start": "2024-01-16 10:00", "horizon": "4h"}


def shop_hours(rng, daily, opens=9):
    """Two weeks of arrivals within eight hours of each day, in seconds."""
    day = np.repeat(np.arange(14), rng.poisson(daily, 14))
    return np.sort(day * 86400 + rng.uniform(opens, opens + 8, len(day)) * 3600).round()


def counter(seed=0, opens=9):
    rng = np.random.default_rng(seed)
    arrival = shop_hours(rng, 120, opens)
    run = queues.fifo(arrival, rng.gamma(4, 90, len(arrival)).round(), 2)
    columns = {"arrival": MONDAY + arrival * SECOND, "wait": run.wait, "duration": run.service}
    return pd.DataFrame(columns).assign(
        kind=rng.choice(["buy", "ask"], len(arrival)), items=rng.integers(9, size=len(arrival))
    )


def tills():
    """A network in which all are advised, and then pay. One in a hundred complains first."""
    rng = np.random.default_rng(0)
    arrival = shop_hours(rng, 100)
    routes = np.where(rng.random((len(arrival), 1)) < 0.01, [2, 0, 1], [0, 1, -1])
    network = queues.Network([queues.Station("fifo", 2), queues.Station(), queues.Station()])
    rows = network(arrival, rng.gamma(4, 50, routes.shape).round(), routes).records()
    columns = {"case": rows["customer"], "station": np.take(["advice", "till", "complaints"], rows["station"])}
    columns |= {"arrival": MONDAY + rows["arrival"] * SECOND, "wait": rows["wait"], "duration": rows["service"]}
    return dgst.read_log(pd.DataFrame(columns), case="case", station="station", unit="s")


COVARIATES = {"covariates": ["kind", "items"], "unit": "s"}
TRAINED = {
    "queue": lambda: dgst.read_log(
        counter().assign(tags=lambda rows: [["a", "b"]] * len(rows)), **COVARIATES, tags=["tags"]
    ),
    "no queue": lambda: dgst.read_log(counter().drop(columns="wait"), **COVARIATES),
    "arrivals": lambda: dgst.read_log(
        counter().drop(columns=["wait", "duration"]), covariates=["kind"], duration="none"
    ),
    "groups": lambda: dgst.read_log(
        pd.concat([counter().assign(site="early"), counter(1, opens=14).assign(site="late")]), group="site", unit="s"
    ),
    "tills": tills,
}
SAVED = [
    "format-4/centre",
    "format-3/centre",
    "format-2/centre",
    "format-3/shared",
    "format-2/shared",
    "format-1/model",
]
SAVED += ["format-4/team", "format-4/ruled", "format-4/unqueued", "format-4/line"]
QUICK = ("format-4/centre", "format-4/line")


@cache
def subject(name):
    """A model, its log, and the arguments of a span in which nobody comes and of one in which many do."""
    if name in TRAINED:
        log = TRAINED[name]()
        return quick_fit(log, "nte-l", *["system=none"] * (name == "no queue")), log, NIGHT, DAY
    model = dgst.load(FIXTURES / name)
    if name.endswith("centre"):
        return model, read_centre(centre(1)), NIGHT, DAY
    log = CASES[Path(name).name][0]() if name.startswith("format-4") else read_shop(shop(600))
    if name.startswith("format-1"):
        log = None  # the log that it learned from is not kept
    return model, log, {"horizon": "1s", "demand": 1e-4}, {"horizon": "4h"}  # these never close


def subjects(*but):
    names = [name for name in [*TRAINED, *SAVED] if name not in but]
    return pytest.mark.parametrize("name", [pytest.param(name, marks=[slow] * (name not in QUICK)) for name in names])


def kinds(table):
    return {name: "category" if dtype == "category" else str(dtype) for name, dtype in table.dtypes.items()}


def assert_empty_like(empty, usual):
    assert len(usual) and not len(empty) and list(kinds(empty).items()) == list(kinds(usual).items())


@subjects()
def test_an_empty_simulation_has_the_usual_columns(name):
    model, log, empty, busy = subject(name)
    for asked in ({}, {"history": log}, {"include_abandoned": True}):
        assert_empty_like(model.simulate(**empty, **asked, paths=3), model.simulate(**busy, **asked, paths=1))


@slow
@subjects("arrivals", "format-1/model")
def test_only_those_in_progress_are_there_if_nobody_else_comes(name):
    model, log, _, busy = subject(name)
    asked = {"history": log.split(0.25)[0], "horizon": "1s", "demand": 1e-4, "paths": 3}
    rows = model.simulate(**asked, include_open=True)
    assert set(rows["path"]) == {0, 1, 2} and list(rows) == list(model.simulate(**busy, paths=1))
    assert model.simulate(**asked).empty and model.workload(**asked).run().wait.numel() == 0
    assert model.workload(**asked, include_open=True).run().service.sum() > 0


@subjects()
def test_an_empty_generated_log_has_the_usual_columns(name):
    model, log, empty, busy = subject(name)
    for asked in ({}, {"history": log, "anonymous": True}):
        table, usual = model.generate(**empty, **asked), model.generate(**busy, **asked)
        # A covariate is written in whole numbers if all its values are whole, which none can show.
        assert_empty_like(table.astype({"size": float} if "size" in table else {}), usual)


@subjects("arrivals")
def test_an_empty_workload_runs(name):
    model, _, empty, busy = subject(name)
    workload, usual = model.workload(**empty, paths=3), model.workload(**busy, paths=1)
    assert workload.lengths.tolist() == [0, 0, 0] and workload.work.shape[:2] == workload.arrivals.shape == (3, 0)
    assert workload.routes.shape == workload.delays.shape == workload.work.shape and " 0 " in repr(workload)
    assert list(workload.covariates) == list(usual.covariates) and list(workload.categories) == list(usual.categories)
    assert_empty_like(workload.to_frame(), usual.to_frame())
    run = workload.run()
    assert_empty_like(run.records(), usual.run().records())
    assert list(run.statistics()) == list(usual.run().statistics())


@slow
@subjects()
def test_a_forecast_of_nobody_is_zero(name):
    model, _, empty, busy = subject(name)
    table = model.forecast(**empty, period=empty["horizon"])
    assert table["mean"].sum() < 0.1 and (table["q95"] == 0).all() and kinds(table) == kinds(model.forecast(**busy))


def station_of(name):
    return {"station": {"tills": "till", "format-4/line": "check"}.get(name)}


@slow
@pytest.mark.parametrize("name", ["queue", "no queue", "tills", "format-2/centre", "format-4/line"])
@pytest.mark.parametrize(
    "asked",
    [{}, {"hours": "24/7"}, {"hours": "09:00-17:00"}, {"shifts": ["2h"], "shrinkage": 0.2}, {"schedule": 2}],
    ids=str,
)
def test_a_plan_for_nobody_has_no_service_level(name, asked):
    model, _, empty, busy = subject(name)
    if name == "format-4/line" and "hours" in asked:
        return  # it has no time of day
    asked = asked | station_of(name) | {"paths": 4, "period": "1h"}
    plan = dgst.staff(model, **asked, **empty | {"horizon": "4h"} | ({} if empty is NIGHT else {"demand": 1e-9}))
    usual = dgst.staff(model, **asked | {"hours": "24/7" if "hours" in asked else None}, **busy)
    assert plan.is_idle and kinds(plan.schedule) == kinds(usual.schedule) and len(plan.schedule) == 4
    if empty is NIGHT:
        assert (plan.schedule["servers"] == asked.get("schedule", int(asked.get("hours") == "24/7"))).all()
    assert list(plan.sensitivities) == list(usual.sensitivities)
    if "shifts" in asked:
        assert kinds(plan.shifts) == kinds(usual.shifts)


@slow
def test_a_plan_for_nobody_has_the_usual_tables():
    model, _, empty, busy = subject("format-4/centre")
    plan, usual = (dgst.staff(model, **span, paths=4) for span in (empty, busy))
    assert_empty_like(plan.curve, usual.curve)
    assert_empty_like(plan.sensitivities, usual.sensitivities)


@slow
@subjects("arrivals")
def test_no_server_gains_anything_if_nobody_comes(name):
    model, _, empty, busy = subject(name)
    table, usual = dgst.bottlenecks(model, **empty, paths=3), dgst.bottlenecks(model, **busy, paths=3)
    assert kinds(table) == kinds(usual) and len(table) == len(usual)
    assert (table[["wait", "gain", "elasticity"]] == 0).all(axis=None)


@slow
@subjects("arrivals")
def test_some_paths_may_be_empty(name):
    model, _, _, busy = subject(name)
    asked = busy | {"paths": 30, "demand": 0.7 / model.workload(**busy, paths=2).lengths.double().mean().item()}
    rows, workload = model.simulate(**asked, include_abandoned=True), model.workload(**asked)
    assert 0 < rows["path"].nunique() < 30 and set(rows["path"]) == set(np.flatnonzero(workload.lengths))
    assert workload.run().service.sum().item() == pytest.approx(rows["duration"].sum(), rel=1e-3)
    assert np.isfinite(dgst.bottlenecks(model, **asked)[["gain", "elasticity_high"]]).all(axis=None)
    if name not in ("groups", "format-4/ruled"):
        assert len(dgst.staff(model, **asked, **station_of(name)).schedule)


@slow
def test_one_group_may_be_closed():
    model, log, _, _ = subject("groups")
    morning = DAY | {"horizon": "2h", "history": log}
    assert set(model.simulate(**morning)["group"]) == set(model.generate(**morning)["site"]) == {"early"}
    assert model.workload(**morning, paths=2).run().wait.sum() > 0
    gains = dgst.bottlenecks(model, **morning)
    assert list(gains["stations"]) == [["early"], ["late"]] and gains["gain"][0] > gains["gain"][1] == 0


def run_command(cli, verb, *words):
    """Run it, and return its metrics after checking that they are strict JSON."""
    out, err = cli(verb, "model", *words, f"out={verb}", "overwrite=true")
    assert not {"nan", "inf", "nan%", "nat"} & {word.strip(".,:()") for word in (out + err).lower().split()}, out
    if (path := Path(verb) / "metrics.json").exists():
        return json.loads(path.read_text(), parse_constant=pytest.fail)


def as_exported(log):
    return log.to_frame().rename(columns={"group": "site"})


def keys(asked):
    return [f"{key}={value}" for key, value in asked.items() if value is not None]


@slow
@pytest.mark.parametrize("with_history", [False, True])
@pytest.mark.parametrize("name", [*TRAINED, "format-4/centre", "format-2/centre"])
def test_every_command_reports_on_an_empty_span(cli, name, with_history):
    model, log, empty, _ = subject(name)
    model.save("model")
    (centre(1) if "centre" in name else as_exported(log)).to_parquet("log.parquet")
    words = ["log.parquet"] * with_history + keys(empty)
    assert run_command(cli, "simulate", *words, "paths=3")["arrivals"] == 0
    assert pd.read_parquet("simulate/simulated.parquet").empty
    run_command(cli, "forecast", *words)
    for format in ["csv", "parquet", "jsonl"] + ["swf"] * (name not in ("tills", "arrivals")):
        run_command(cli, "generate", *words, f"format={format}")
    assert list(pd.read_csv("generate/generated.csv")) == list(pd.read_parquet("generate/generated.parquet"))
    assert not Path("generate/generated.jsonl").read_text().strip()
    if name != "arrivals":
        run_command(cli, "bottlenecks", *words, "paths=3")
    if name not in ("arrivals", "groups"):
        for asked in ([], ["hours=24/7", "shifts=[2h]"], ["schedule=2"]):
            metrics = run_command(cli, "staff", *words, *keys(station_of(name)), "paths=3", *asked)
            assert metrics["service_level"] is None


@slow
def test_a_station_may_have_no_visit_in_the_horizon(cli):
    model, _, _, busy = subject("tills")
    asked = busy | {"horizon": "30min", "paths": 2}
    rows = model.simulate(**asked, servers={"complaints": 2})
    assert set(rows["station"]) == {"advice", "till"}
    assert "complaints" not in set(model.generate(**busy | {"horizon": "30min"})["station"])
    assert not model.workload(**asked).run().station(2).valid.any()
    assert dgst.staff(model, **asked, station="complaints").is_idle
    model.save("model")
    assert run_command(cli, "simulate", *keys(asked))["stations"]["complaints"]["visits"] == 0
    run_command(cli, "bottlenecks", *keys(asked))
    run_command(cli, "staff", *keys(asked), "station=complaints")


@slow
@pytest.mark.parametrize("name", ["tills", "groups"])
def test_a_station_may_have_no_visit_in_a_replayed_log(cli, name):
    model, log, _, _ = subject(name)
    rows = as_exported(log)
    if name == "tills":
        rows = rows[~rows["case"].isin(rows["case"][rows["station"] == "complaints"])][:300]
    else:
        rows = rows[rows["site"] == "early"][:300]
    assert len(model.replay(rows, paths=2)) >= 600 and len(model.predict(rows, draws=50))
    assert model.sample(rows, 2).shape == (300, 2) and len(model.importance(rows, draws=2))
    assert dgst.evaluate(model, rows, draws=4)["rows"] == 300
    model.save("model")
    rows.to_parquet("log.parquet")
    run_command(cli, "replay", "log.parquet", "paths=2")
    run_command(cli, "evaluate", "log.parquet")
