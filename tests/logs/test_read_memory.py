"""Logs that are already in memory: polars, Arrow and dicts of columns."""

import datetime as dt
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import dgst
from dgst.errors import InputError
from dgst.logs import read

NINE = dt.datetime(2024, 3, 14, 9, tzinfo=dt.UTC)
COLUMNS = {
    "opened": [NINE + dt.timedelta(minutes=minutes) for minutes in (0, 5, 7)],
    "duration": [dt.timedelta(seconds=90), None, dt.timedelta(seconds=600)],
    "kind": ["café", "tea", None],
    "size": [1, None, 3],
    "labels": [["bug", "ui"], [], ["bug"]],
}
SOURCES = {
    "dict": lambda: COLUMNS,
    "dict of polars": lambda: pl.DataFrame(COLUMNS).to_dict(),
    "dict of arrow": lambda: {name: pa.array(values) for name, values in COLUMNS.items()},
    "polars": lambda: pl.DataFrame(COLUMNS),
    "categorical": lambda: pl.DataFrame(COLUMNS).cast({"kind": pl.Categorical}),
    "enum": lambda: pl.DataFrame(COLUMNS).cast({"kind": pl.Enum(["tea", "café"])}),
    "lazy": lambda: pl.LazyFrame(COLUMNS),
    "table": lambda: pa.table(COLUMNS),
    "batch": lambda: pa.record_batch(COLUMNS),
    "reader": lambda: pa.table(COLUMNS).to_reader(max_chunksize=2),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_kind_reads_as_pandas_does(kind):
    options = {"covariates": ["kind", "size"], "tags": ["labels"]}
    frame = dgst.read_log(SOURCES[kind](), **options).to_frame()
    pd.testing.assert_frame_equal(frame, dgst.read_log(pd.DataFrame(COLUMNS), **options).to_frame())
    assert frame["open"].tolist() == [False, True, False]
    assert frame["duration"][[0, 2]].tolist() == [90, 600]


def test_the_columns_of_a_dict_are_matched_by_position():
    columns = {"arrival": np.arange(3), "duration": pd.Series([0.3, 0.2, 0.1], index=[9, 1, 0])}
    assert dgst.read_log(columns).to_frame()["duration"].tolist() == [0.3, 0.2, 0.1]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"arrival": [0, 1, 2], "duration": [1, 1]}, "'arrival' has 3, 'duration' has 2"),
        ({"arrival": [0, 1], "duration": 1}, "'duration' of the dict must be a list"),
        ({"arrival": "ab", "duration": [1, 1]}, "'arrival' of the dict must be a list"),
        ({"arrival": {0, 1}, "duration": [1, 1]}, "'arrival' of the dict must be a list"),
        ({"arrival": np.zeros((2, 2))}, "found 2 dimensions"),
        ({}, "no rows"),
        (pl.DataFrame({"arrival": [], "duration": []}), "no rows"),
        (pl.Series([1, 2]), "named columns"),
        (pd.Series([1, 2]), "named columns"),
        (pl.LazyFrame(COLUMNS).select("absent"), "cannot be collected"),
        (3, "an Arrow table or a dict of columns"),
    ],
)
def test_a_bad_source_says_what_is_wrong(source, message):
    with pytest.raises(InputError, match=message):
        dgst.read_log(source)


@pytest.mark.slow
def test_polars_is_not_imported():
    program = (
        "import sys, dgst, pyarrow; dgst.read_log(pyarrow.table({'arrival': [0, 1], 'duration': [1, 2]})); "
        "print('polars' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"


@pytest.mark.slow
@pytest.mark.parametrize(("command", "columns"), [("calibrate", ["arrival", "departure"]), ("distributions", ["x"])])
def test_a_command_opens_its_file_once(cli, monkeypatch, command, columns):
    rng = np.random.default_rng(0)
    arrival = 10.0 * np.arange(60)
    duration = rng.uniform(1, 5, 60)
    fits_no_family = duration + 1000 * (np.arange(60) % 2)  # and so needs no bootstrap
    frame = pd.DataFrame({"arrival": arrival, "departure": arrival + duration, "x": fits_no_family})
    frame[columns].to_csv("log.csv", index=False)
    opened = []
    streams = read.streams
    monkeypatch.setattr(read, "streams", lambda path: opened.append(path.name) or streams(path))
    cli(command, "log.csv")
    assert opened == ["log.csv"]
