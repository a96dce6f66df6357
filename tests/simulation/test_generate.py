"""Synthetic logs that go where the real one did."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import centre, jobs, quick_fit, read_centre, read_jobs, read_shop, shop

import dgst
from dgst.logs.customers import SERVER, split_tags
from dgst.logs.writing.checking import checked_form

pytestmark = pytest.mark.filterwarnings("ignore:The load leaves")
TIMES = pd.Series(pd.Timestamp("2024-03-20 06:00") + pd.to_timedelta(np.arange(80) * 4507, "s"))
LENGTHS = 60 + np.arange(80) * 37


def rewritten(log):
    """The log's own customers in its form."""
    log = log._customers
    rows = log.rows.assign(duration=np.where(log.is_open, np.inf, log.duration), abandoned=False)
    rows = rows.assign(
        **{name: rows[name].astype(object).map(split_tags) for name, kind in log.kinds.items() if kind == "tags"}
    )
    return checked_form(log).table(rows if SERVER in rows else rows.assign(**{SERVER: "a"}), log.clock, True)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"in": TIMES, "out": TIMES + pd.to_timedelta(LENGTHS, "s")}, {"arrival": "in", "departure": "out"}),
        ({"opened": TIMES.dt.tz_localize("Asia/Tokyo"), "duration": pd.to_timedelta(LENGTHS, "s")}, {}),
        ({"opened": TIMES.dt.strftime("%Y-%m-%dT%H:%M:%SZ"), "duration (ms)": 1000 * LENGTHS}, {}),
        ({"opened": TIMES.dt.strftime("%d.%m.%Y %H:%M"), "duration (min)": (LENGTHS / 60).round(2)}, {}),
        (
            {
                "opened": TIMES.dt.strftime("%m/%d/%Y %I:%M:%S %p"),
                "duration": [f"00:{n // 60:02}:{n % 60:02}" for n in LENGTHS],
            },
            {},
        ),
        ({"opened": TIMES.dt.as_unit("ms").astype(int), "duration": LENGTHS}, {"unit": "s"}),
        (
            {"date": TIMES.dt.strftime("%Y-%m-%d"), "arrival": TIMES.dt.strftime("%H:%M:%S"), "duration (s)": LENGTHS},
            {},
        ),
        ({"arrival": np.arange(80) * 0.25, "duration": LENGTHS / 100}, {}),
    ],
)
def test_each_kind_of_time_is_written_as_it_was(columns, options):
    table = pd.DataFrame(columns)
    again = rewritten(dgst.read_log(table, **options))
    assert list(again) == list(table)
    for name in table:
        assert again[name].tolist() == table[name].tolist()


@pytest.mark.slow
def test_the_known_formats_read_back(real):
    paths = ["taxi/yellow_tripdata_sample.csv", "github/facebook_react.csv", "callcentre", "stackexchange/Posts.xml"]
    for path in [*paths, "cluster/theta_2022.swf.gz", "messy/Dataset 1_EV charging reports.csv"]:
        log = dgst.read_log(real / path)
        again, frame = dgst.read_log(rewritten(log)).to_frame(), log.to_frame()
        assert list(again) == list(frame), path
        assert again["duration"].median() == pytest.approx(frame["duration"].median(), rel=0.01), path


@pytest.mark.slow
def test_a_call_centre_s_log_has_its_agents_and_those_who_hung_up():
    frame = centre(1)
    table = quick_fit(read_centre(frame), "nte-l").generate("3d")
    assert list(table) == list(frame) and set(table["outcome"]) == {"answered", "hung up"}
    assert (table["talk"] % 1 == 0).all() and table["agent"].isna().equals(table["outcome"] == "hung up")
    assert 4 <= table["agent"].nunique() <= 8 and len(read_centre(table).to_frame(abandoned=True)) == len(table)


@pytest.fixture(scope="module")
def cluster():
    frame = jobs(800)
    return quick_fit(read_jobs(frame.replace({"user 0": "=1+1"})), "ras", "model.adversarial_steps=0")


@pytest.mark.slow
@pytest.mark.parametrize("format", ["csv", "parquet", "jsonl"])
def test_the_command_writes_what_reads_back(cluster, cli, format):
    cluster.save("model")
    cli("generate", "model", "horizon=3d", f"format={format}", "seed=1", "out=made")
    written, table = (
        read_jobs(f"made/generated.{format}").to_frame(),
        read_jobs(cluster.generate("3d", seed=1)).to_frame(),
    )
    pd.testing.assert_frame_equal(written.drop(columns="user"), table.drop(columns="user"))
    assert ("'=1+1" if format == "csv" else "=1+1") in set(written["user"])
    assert "already holds" in cli("generate", "model", f"format={format}", "out=made", status=2)[1]


@pytest.mark.slow
def test_swf_has_18_whole_numbers_for_each_job(cluster, cli):
    cluster.save("model")
    cli("generate", "model", "horizon=3d", "format=swf", "out=made")
    lines = [line.split() for line in Path("made/generated.swf").read_text().splitlines() if line[0] != ";"]
    again, table = dgst.read_log("made/generated.swf").to_frame(), cluster.generate("3d")
    assert np.array(lines, int).shape == (len(table), 18)
    assert again["arrival"].dt.tz_localize(None).tolist() == table["sent"].tolist()
    for ours, theirs in {
        "ran": "duration",
        "held": "wait",
        "cpus": "requested_processors",
        "asked": "requested_time",
    }.items():
        assert again[theirs].tolist() == table[ours].tolist()


@pytest.mark.slow
def test_anonymous_replaces_every_label_and_nothing_else():
    frame = shop(500).assign(zone=np.arange(500) % 7, tags=[["a", "b"], ["b"]] * 250)
    model = quick_fit(read_shop(frame, categorical=["zone"], tags=["tags"]), "nte-l", "system=none")
    plain, hidden = (model.generate("5h", anonymous=each) for each in (False, True))
    pd.testing.assert_frame_equal(plain[["opened", "closed", "size"]], hidden[["opened", "closed", "size"]])
    for name in ("kind", "zone", "tags"):
        real, made_up = plain[name].explode(), hidden[name].explode()
        assert not set(real) & set(made_up) and len(set(zip(real, made_up, strict=True))) == real.nunique()


@pytest.mark.slow
def test_what_a_format_cannot_hold_is_refused(cli):
    quick_fit(read_shop(shop(300).drop(columns="closed"))).save("arrivals")
    assert "SWF needs a run time" in cli("generate", "arrivals", "format=swf", "out=a", status=2)[1]
    assert "no unit" in cli("generate", "h-pt", "format=swf", "out=b", status=2)[1]
    assert "must be one of" in cli("generate", "h-pt", "format=xlsx", status=2)[1]
    assert not Path("a").exists()
    cli("generate", "arrivals", "format=jsonl", "horizon=1h", "out=c")
    assert list(json.loads(Path("c/generated.jsonl").read_text().splitlines()[0])) == ["opened", "kind", "size"]
