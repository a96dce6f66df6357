"""Known formats: small made-up files, then the real ones."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dgst

TRIPS = pd.DataFrame(
    {
        "lpep_pickup_datetime": pd.to_datetime(["2022-03-13 01:55", "2022-03-13 04:00"]),
        "lpep_dropoff_datetime": pd.to_datetime(["2022-03-13 03:05", None]),
        "PULocationID": 1,
        "DOLocationID": 2,
        "fare_amount": 9.5,
    }
)


def test_taxi_files_of_two_layouts(tmp_path):
    TRIPS.to_parquet(tmp_path / "green.parquet")
    TRIPS.rename(columns=lambda name: name.replace("lpep", "tpep"))[:1].to_csv(tmp_path / "yellow.csv")
    log = dgst.read_log(tmp_path)
    assert list(log.to_frame().columns[3:]) == ["PULocationID", "DOLocationID"]
    assert log.to_frame()["duration"].tolist() == [600, 600] and list(log.reading.set_aside) == ["missing departure"]


def issue(number, repository="a/b", closed=None, **more):
    address = f"https://api.github.com/repos/{repository}"
    return {
        "number": number,
        "repository_url": address,
        "created_at": f"2024-01-0{number}T00:00:00Z",
        "closed_at": closed,
        **more,
    }


def test_github_pages(tmp_path):
    done = "2024-01-05T00:00:00Z"
    pages = [
        [issue(1), issue(2, pull_request={"url": "x"}), issue(3, closed=done, state="open")],
        [issue(1, closed=done), issue(1, "c/d")],
    ]
    for number, page in enumerate(pages):
        (tmp_path / f"{number}.json").write_text(json.dumps(page))
    log = dgst.read_log(tmp_path)
    np.testing.assert_array_equal(log.to_frame()["duration"], [4 * 86400, np.nan, np.nan])
    assert log.to_frame()["group"].tolist() == ["a/b", "c/d", "a/b"]
    assert {reason: entry["count"] for reason, entry in log.reading.left_out.items()} == {
        "pull request": 1,
        "repeated issue": 1,
    }


def test_stack_exchange_posts(tmp_path):
    rows = [
        'Id="1" PostTypeId="1" AcceptedAnswerId="4" Tags="|a|b|c|d|e|f|"',
        'Id="2" PostTypeId="1" Tags="&lt;c#&gt;&lt;b&gt;"',
        'Id="3" PostTypeId="2" ParentId="1"',
        'Id="4" PostTypeId="2" ParentId="1"',
        'Id="5" PostTypeId="1" AcceptedAnswerId="99"',
    ]
    posts = "".join(f'<row {row} CreationDate="2014-01-21T10:0{n}:00.500"/>\n' for n, row in enumerate(rows))
    (tmp_path / "Posts.xml").write_text(f"<posts>\n{posts}</posts>")
    log = dgst.read_log(tmp_path / "Posts.xml")
    np.testing.assert_array_equal(log.to_frame()["duration"], [180, np.nan])
    assert log.to_frame()["tags"].tolist() == [list("abcde"), ["c#", "b"]]
    assert log.reading.set_aside == {"accepted answer not in the file": {"count": 1, "examples": ["line 6"]}}


def test_the_standard_workload_format(tmp_path):
    jobs = [
        f" {job} {job * 60} 30 {run} 4 -1 -1 4 {asked} -1 1 12 1 -1 -1 -1 -1 -1"
        for job, run, asked in [(1, 100, -1), (2, -1, 9), (3, 7, 9)]
    ]
    (tmp_path / "jobs").write_text("\n".join(["; UnixStartTime: 86400", "; TimeZoneString: Europe/Stockholm", *jobs]))
    log = dgst.read_log(tmp_path / "jobs")
    first = log.to_frame().iloc[0]
    assert (first["arrival"], first["wait"], first["duration"]) == (pd.Timestamp("1970-01-02 00:01Z"), 30, 100)
    assert np.isnan(first["requested_time"]) and log.reading.set_aside["never ran"]["examples"] == ["line 4"]
    assert dgst.read_log(tmp_path / "jobs", duration="response_time").to_frame()["duration"].tolist() == [130, 37]


def test_the_bank_s_calls():
    calls = {
        "date": 990201,
        "vru_entry": "23:59:00",
        "q_time": [5, 9],
        "outcome": ["AGENT", "HANG"],
        "ser_time": [166, 0],
    }
    log = dgst.read_log(pd.DataFrame(calls))
    assert log.to_frame().to_numpy().tolist() == [[pd.Timestamp("1999-02-01 23:59"), 166, False, 5]]
    assert list(log.reading.set_aside) == ["hung up before service"]


@pytest.fixture
def server():
    """Serves January whole, February cut short, March as a web page, and nothing else."""
    content, requests = TRIPS[:1].to_parquet(), []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            month = self.path[-10:-8]
            body = {"01": content, "02": content[:100], "03": b"<html>"}.get(month, b"")
            self.send_response(200 if body else 403)
            self.send_header("Content-Length", str(len(content if month == "02" else body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield (
            ["inspect", "data=nyc-taxi", f"data.url=http://127.0.0.1:{http.server_port}", "data.cache=cache"],
            requests,
        )
        http.shutdown()


def test_a_month_of_taxi_trips_is_downloaded_once(cli, server):
    words, requests = server
    out, err = cli(*words, "data.month=2022-01")
    assert "format: taxi" in out and "download" in err
    cli(*words, "data.month=2022-01")
    assert requests == ["/green_tripdata_2022-01.parquet"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("month", "message"),
    [
        ("2022-02", "ended after"),
        ("2022-03", "not a whole parquet"),
        ("2022-04", "not be published"),
        ("../x", "needs a month"),
    ],
)
def test_a_failed_download_leaves_nothing(cli, server, month, message):
    assert message in cli(*server[0], f"data.month={month}", status=2)[1]
    assert not list(Path().glob("cache/*"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rows", "still_open", "median", "set_aside"),
    [
        ("taxi/green_tripdata_2022-01.parquet", 62495, 0, 695, 1),
        ("taxi/green_tripdata_2022-02.parquet", 69399, 0, 723, 16),
        ("taxi/green_tripdata_2022-03.parquet", 78537, 0, 733, 16),
        ("taxi/yellow_tripdata_sample.csv", 1000, 0, 663, 0),
        ("taxi/yellow_tripdata_2009-01.csv", 98, 0, 508, 0),
        ("taxi/yellow_tripdata_2013-03.csv", 98, 0, 708, 0),
        ("taxi/yellow_tripdata_2015-01.csv", 99, 0, 679, 0),
        ("github/vercel_next.js.csv", 9342, 2460, 235042, 0),
        ("github/facebook_react.csv", 1247, 215, 422991, 0),
        ("github/vscode-mssql.json", 3062, 187, 1977729, 0),
        ("github/rails_rest_api.json", 32, 32, np.nan, 0),
        ("stackexchange/Posts.xml", 663, 253, 30529, 0),
        ("stackexchange/travel_Posts.csv.gz", 25346, 13858, 9791, 0),
        ("cluster/KTH-SP2-1996-2.1-cln.swf.gz", 28476, 0, 847, 0),
        ("callcentre/anonymous_bank_1999-02.txt.gz", 33344, 0, 107, 5904 + 278),
        ("messy/Dataset 1_EV charging reports.csv", 6878, 34, 36060, 0),
        ("messy/station_data_dataverse.csv", 3395, 0, 10112, 0),
        ("messy/311 requests (May 2022).csv", 924, 444, 1945, 0),
    ],
)
def test_a_real_log(real, name, rows, still_open, median, set_aside):
    log = dgst.read_log(real / name)
    frame = log.to_frame()
    assert (log.reading.rows, frame["open"].sum(), len(frame)) == (rows, still_open, rows - set_aside)
    assert frame["duration"].median() == pytest.approx(median, abs=0.51, nan_ok=True)


@pytest.mark.slow
def test_a_log_of_only_open_issues_is_refused_for_training(cli, real):
    assert "32 are still open" in cli("train", real / "github/rails_rest_api.json", status=2)[1]


def test_only_a_chosen_covariate_is_said_to_give_the_duration_away(cli):
    zones = np.random.default_rng(0).integers(1, 6, 200)
    pickup = pd.date_range("2022-01-03", periods=200, freq="min")
    trips = {"lpep_pickup_datetime": pickup, "lpep_dropoff_datetime": pickup + pd.to_timedelta(zones, "min")}
    pd.DataFrame(trips | {"PULocationID": 1, "DOLocationID": zones, "miles": zones}).to_csv("trips.csv")
    assert "The covariate" not in cli("inspect", "trips.csv")[0]
    out = cli("inspect", "trips.csv", "data.covariates=miles,DOLocationID")[0]
    assert "The covariate 'miles'" in out and "The covariate 'DOLocationID'" not in out
