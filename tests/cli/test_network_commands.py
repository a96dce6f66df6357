"""The commands on the log of a network."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import QUICK
from emergency import SMALL, cut_short, routing_of

import dgst
from dgst.datasets import emergency_department


@pytest.mark.slow
@pytest.mark.parametrize("name", ["P-{}", "12e45{}", "9999999999999999999{}"])
def test_cases_under_way_may_have_any_names(department, cli, name):
    table = cut_short()
    table.assign(patient=table["patient"].map(name.format)).to_parquet("now.parquet")
    department.save("model")
    cli("simulate", "model", "now.parquet", "horizon=6h", "paths=2", "out=futures")
    assert pd.read_parquet("futures/simulated.parquet")["case"].min() == 1
    begin = table.groupby("patient")["queued"].min().max()  # the last to come is under way too
    present = table.loc[(table["queued"] <= begin) & ~(table["out"] <= begin), "patient"]
    assert set(present.map(name.format)) <= set(pd.read_parquet("futures/carried.parquet")["case"])


@pytest.mark.full_pictures
def test_from_an_export_to_a_ranking_on_the_command_line(cli):
    table = emergency_department(8)
    wide = table.pivot(index="patient", columns="step", values=["in", "out"])
    wide = wide.set_axis([f"{step} {name}" for name, step in wide], axis=1)
    wide.assign(came=table.groupby("patient")["queued"].min()).to_csv("wide.csv")
    table.to_csv("visits.csv", index=False)
    assert (
        "data.case=patient data.station=step"
        in cli("inspect", "visits.csv", "data.arrival=queued", "data.departure=out")[0]
    )
    stations = {step: [f"{step} in", f"{step} out"] for step in ("triage", "doctor", "scan", "review")}
    assert "data.stations=" in cli("inspect", "wide.csv", status=2)[1]
    options = ("data.arrival=came", f"data.stations={json.dumps(stations)}")
    assert "mean wait" in cli("inspect", "wide.csv", *options)[0]
    training = ("train", "wide.csv", *options, *SMALL, "trainer.max_epochs=2", "out=run")
    assert "What-ifs" in cli(*training)[0] and Path("run/network.png").is_file()
    weights = Path("run/model/weights.safetensors").read_bytes()
    assert (
        "resumed" in cli(*training, "resume=true")[1] and Path("run/model/weights.safetensors").read_bytes() == weights
    )
    what_if = ("servers={scan: 2}", "speed={doctor: 1.1}", "horizon=1d")
    assert "doctor + review" in cli("bottlenecks", "run", "wide.csv", *what_if, "paths=3", "out=rank")[0]
    cli("simulate", "run", "wide.csv", *what_if, "paths=3", "out=futures")
    assert pd.read_parquet("futures/simulated.parquet")["path"].nunique() == 3
    cli("generate", "run", *what_if, "out=made")
    assert list(pd.read_csv("made/generated.csv")) == [*wide, "came"]
    assert "real wait" in cli("replay", "run", "made/generated.csv", "paths=3", "out=again")[0]
    assert "stays for" in cli("predict", "run", "made/generated.csv", "draws=50", "out=stays")[0]


@pytest.mark.slow
def test_a_log_of_completions_has_no_overlaps_and_its_report_trusts_no_what_if(cli):
    table = emergency_department(6)
    done = table["out"] + np.random.default_rng(0).integers(1000, size=len(table)) * pd.Timedelta("1ms")
    table[["patient", "step"]].assign(done=done).to_csv("events.csv", index=False)
    roles = ("data.case=patient", "data.station=step")
    out, err = cli("train", "events.csv", *roles, *QUICK, "model=nte-e", "draws=5", "out=run")
    ways = routing_of(dgst.read_log("events.csv", case="patient", station="step")).ways
    assert "began before" not in err and not any(map(any, ways.lengths.points))
    assert "the log shows no waits" in out and "cannot tell where one more server" in out
    assert "waits in a replay" not in out and not Path("run/waits.png").exists()


@pytest.mark.slow
def test_reports_name_the_planned_pool_and_any_what_if(department, cli):
    department.save("model")
    emergency_department(3, seed=3).to_parquet("visits.parquet")
    brief = ("model", "visits.parquet", "paths=3")
    assert "This plan is for scan," in cli("staff", *brief, "horizon=6h", "station=scan", "out=plan")[0]
    assert "A what-if, with demand=1.2" in cli("bottlenecks", *brief, "horizon=6h", "demand=1.2", "out=rank")[0]
    assert "A what-if, with speed={scan: 1.2}" in cli("replay", *brief, "speed={scan: 1.2}", "out=again")[0]
