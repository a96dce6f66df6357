"""Times, durations, roles and rows that cannot be used."""

import numpy as np
import pandas as pd
import pytest
from conftest import shop

import dgst


def read(options=None, **columns):
    return dgst.read_log(pd.DataFrame(columns), **options or {})


def durations(options=None, **columns):
    return read(options, **columns).to_frame()["duration"].tolist()


@pytest.mark.parametrize(
    "written",
    [
        "2024-03-14T13:05:09",
        "2024/3/14 13:05:09",
        "14.03.2024 13:05:09",
        "14.03.2024 13.05.09",
        "3/14/24 1:05:09 pm",
        "14-Mar-24 01:05:09 PM",
        "March 14th, 2024 at 1:05:09 p.m.",
        "14. März 2024 13:05:09",
        "Thu, 14 Mar 2024 14:05:09 +0100",
        "Thu Mar 14 14:05:09 CET 2024",
        "2024-03-14 08:05:09-05:00",
        "2024年3月14日 13:05:09",
        "13:05:09 14/03/2024",
        "20240314T130509Z",
        20240314130509,
        1710421509,
        "1710421509000",
        1710421509e9,
        45365.5452430556,
    ],
)
def test_a_way_of_writing_a_moment(written):
    found = read({"timezone": "UTC"}, opened=[written], duration_s=[1]).to_frame()["arrival"][0]
    assert found == pd.Timestamp("2024-03-14 13:05:09Z")


def test_noon_and_midnight():
    assert durations(opened=["3/14/2024 12:10 AM"], closed=["3/14/2024 12:10 PM"]) == [43200]


def test_two_digit_years_first():
    opened = [f"24-03-{day} 10:00" for day in (11, 14, 19)]
    assert read(opened=opened, duration_s=1).to_frame()["arrival"][1] == pd.Timestamp("2024-03-14 10:00")


@pytest.mark.parametrize(
    ("written", "unit"),
    [
        (text, None)
        for text in (
            "1:20:00",
            "0-01:20:00",
            "0 days 01:20:00",
            "1h 20m",
            "1 hour, 20 minutes",
            "PT1H20M",
            "80min",
            "4,800 s",
        )
    ]
    + [
        (pd.Timedelta("80min"), None),
        ("80", "min"),
        ("1:20", "h"),
        ("80:00", "min"),
        ("4 800,0", "s"),
        ("4,800.0", "s"),
    ],
)
def test_a_way_of_writing_a_duration(written, unit):
    assert durations({"unit": unit}, opened=["2024-03-14 10:00"], elapsed=[written]) == [4800]


def test_units():
    assert durations(opened=["2024-03-14 10:00"], **{"Handle time (min)": [2]}) == [120]
    assert durations(arrival=[0, 3], departure=[2, 4]) == [2, 1]
    assert durations({"unit": "h"}, arrival=[0, 3], departure=[2, 4]) == [7200, 3600]
    assert durations({"unit": "min"}, arrival=[1710421509], duration=[2]) == [120]


@pytest.mark.parametrize(
    ("columns", "mend", "options", "expected"),
    [
        ({"opened": ["01/02/2024 10:00"], "closed": ["02/02/2024 10:00"]}, "dayfirst=true", {"dayfirst": True}, 86400),
        ({"opened": ["2024-03-14 10:00"], "length": [5]}, "unit=min", {"unit": "min"}, 300),
        ({"opened": ["2024-03-14 10:00"], "length": ["5:30"]}, "unit=min", {"unit": "min"}, 330),
        ({"opened": ["2024-03-14 10:00"], "duration_s": ["1,250"]}, "decimal=.", {"decimal": "."}, 1250),
        ({"opened": [1, 2], "duration": ["1.250", "30"]}, "decimal=,", {"decimal": ","}, 1250),
        ({"opened": [45000], "closed": [45002]}, "time_format=number", {"time_format": "number"}, 2),
        ({"opened": ["2024-03-14 10:00Z"], "closed": ["2024-03-14 12:00"]}, "timezone=", {"timezone": "CET"}, 3600),
        ({"opened": [1], "resolved": [2], "Closed At": [4]}, "departure='Closed At'", {"departure": "Closed At"}, 3),
        ({"a": [1], "b": [5], "closed": [9]}, "arrival=b", {"arrival": "b"}, 4),
        ({"opened": ["2024_074 10"], "closed": ["2024_074 11"]}, "time_format", {"time_format": "%Y_%j %H"}, 3600),
    ],
)
def test_what_is_ambiguous_is_an_error_that_names_its_mend(columns, mend, options, expected):
    with pytest.raises(dgst.InputError) as error:
        read(**columns)
    assert mend in str(error.value)
    assert durations(options, **columns)[0] == expected


def test_day_order():
    assert durations(opened=["01/02/2024 10:00"], closed=["13/02/2024 10:00"]) == [12 * 86400]
    assert durations(opened=["01/02/2024 10:00", "01/02/2024 11:00"], closed="01/02/2024 12:00") == [7200, 3600]
    with pytest.raises(dgst.InputError, match="dayfirst"):
        read(opened=["01/02/2024 10:00", "02/02/2024 10:00"], duration_s=5)
    with pytest.raises(dgst.InputError, match="mix two orders"):
        read(opened=["13/02/2024 10:00", "02/14/2024 10:00"], duration_s=5)


def test_clock_changes():
    opened = ["2024-03-31 01:50", "2024-10-27 01:50", "2024-10-27 02:50", "2024-10-27 02:55"]
    closed = ["2024-03-31 03:10", "2024-10-27 03:10", "2024-10-27 02:10", "2024-10-27 03:05"]
    assert durations({"timezone": "Europe/Oslo"}, opened=opened, closed=closed) == [1200, 8400, 1200, 600]
    assert durations(opened=["2024-03-31T01:50:00+01:00"], closed=["2024-03-31T03:10:00+02:00"]) == [1200]


def test_a_date_column_with_clocks_that_cross_midnight():
    frame = read(day=["2024-03-14"], arrived=["23:50"], started=["23:58"], left=["00:10"]).to_frame()
    assert frame.iloc[0][["arrival", "wait", "duration"]].tolist() == [pd.Timestamp("2024-03-14 23:50"), 480, 720]
    columns = {"Start Date": ["2024-03-14"], "Start Time": ["9:00"], "End Date": ["2024-03-16"], "End Time": ["10:00"]}
    assert durations(**columns) == [49 * 3600]


def test_clocks_written_as_numbers():
    assert durations(date="2024-03-14", start=[930, 2350], end=[1015, 20]) == [2700, 1800]
    assert durations(date="2024-03-14", start=[93010], end=[101500]) == [2690]
    with pytest.raises(dgst.InputError, match="time_format=number"):
        read(date="2024-03-14", start=[570, 1390], end=[615, 1420])


def test_a_unix_time_of_zero_is_no_departure():
    assert list(read(arrival=1710421509, departure=[1710421609, 0, 1710421619]).reading.set_aside) == [
        "negative duration"
    ]


def test_guesses_are_said_and_decoys_passed_over():
    frame = shop(30).assign(updated=lambda each: each["closed"] + pd.Timedelta("1h"), end_hour=3)
    assert "arrival = 'opened', departure = 'closed'" in dgst.read_log(frame).reading.notes[0]
    unnamed = shop(30)[["closed", "opened"]].set_axis(["x", "y"], axis=1)
    assert dgst.read_log(unnamed).reading.roles == {"arrival": "y", "departure": "x"}


@pytest.mark.parametrize("spelling", ["", " ", "NA", "N/A", "null", "None", "NaT", "-", "#N/A", r"\N", None])
def test_a_missing_departure_is_open(spelling):
    log = read(opened="2024-03-14 10:00", closed=["2024-03-14 11:00", spelling])
    assert log.to_frame()["open"].tolist() == [False, True]


def test_no_row_disappears_silently(caplog):
    frame = shop(300).astype({"opened": str, "closed": str})
    frame.loc[[3, 4, 5], "closed"] = ["2024-02-30 10:00:00", "pending", "9999-12-31 00:00:00"]
    frame.loc[6, "closed"], frame.loc[7, "closed"] = "2024-03-13 10:00:00", "2042-03-14 10:00:00"
    frame.loc[8, "opened"], frame.loc[9, "opened"] = "2009-01-01 00:00:00", ""
    log = dgst.read_log(frame)
    counts = {reason: entry["count"] for reason, entry in log.reading.set_aside.items()}
    assert counts == {"missing arrival": 1, "unreadable departure": 3, "negative duration": 1, "stray date": 2}
    assert (log.reading.rows, len(log), log.to_frame()["open"].sum()) == (300, 293, 0)
    assert "3 unreadable departure" in caplog.text


def test_many_failed_rows_stop_the_reading():
    frame = shop(100).astype({"closed": str})
    frame.loc[:29, "closed"] = "later"
    with pytest.raises(dgst.InputError, match=r"30 of the 100 rows(.|\n)*row 1 \('later'\)"):
        dgst.read_log(frame)
    assert len(dgst.read_log(frame, max_failed=0.5)) == 70


def test_until_censors_and_cuts():
    log = read(
        {"until": "2024-03-14 12:00"}, opened=[f"2024-03-14 {hour}:00" for hour in (10, 11, 13)], duration_h=[2, 2, 2]
    )
    np.testing.assert_array_equal(log.to_frame()["duration"], [7200, np.nan])
    assert log.reading.left_out["arrived after `until`"]["count"] == 1


@pytest.mark.parametrize(
    ("where", "query"),
    [
        ("kind=slow", "kind == 'slow'"),
        ({"Call Kind": ["slow one"]}, "kind == 'slow'"),
        ("Call Kind != slow one", "kind != 'slow'"),
        ("`Call Kind` in ['slow one'] and not 0.2 < size <= 0.6", "kind == 'slow' and not 0.2 < size <= 0.6"),
        ("(kind == 'quick') | (size > 0.9)", "kind == 'quick' or size > 0.9"),
        ("opened >= '2024-03-14 00:30'", "opened >= '2024-03-14 00:30'"),
        ("duration > 100", "seconds > 100"),
    ],
)
def test_where_selects_what_pandas_would(where, query):
    frame = shop(80).assign(seconds=lambda each: (each["closed"] - each["opened"]).dt.total_seconds())
    frame["Call Kind"] = frame["kind"] + " one"
    assert (
        dgst.read_log(frame.astype(str), where=where).to_frame()["arrival"].tolist()
        == frame.query(query)["opened"].tolist()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "print(kind)"}, "Cannot read `where`"),
        ({"where": "kind == 'other'"}, "no customers left"),
        ({"where": "knid == 'slow'"}, "Did you mean 'kind'"),
        ({"covariates": ["closed"]}, "give away"),
        ({"unit": "fortnight"}, "Unknown `unit`"),
        ({"timezone": "Mars/Olympus"}, "Unknown `timezone`"),
        ({"format": "taxi"}, "lacks the columns"),
        ({"until": "soon"}, "`until` must be"),
        ({"arrival": "closed", "departure": "opened"}, "negative duration"),
        ({"departure": "size"}, "plain numbers"),
    ],
)
def test_a_bad_option_is_a_clear_error(options, message):
    with pytest.raises(dgst.InputError, match=message):
        dgst.read_log(shop(30), **options)


def test_covariates_get_their_kinds():
    options = {"covariates": ["size", "region", "labels"], "categorical": ["zone", "group"]}
    columns = {
        "size": ["1,5", "NA"],
        "region": ["NA", "EU"],
        "labels": [["a", "b"], []],
        "zone": [7.0, None],
        "group": 1,
    }
    frame = read(options, arrival=[1, 2], duration=1, **columns).to_frame()
    assert frame.iloc[0, 3:].tolist() == [1.5, "NA", ["a", "b"], 7, 1] and frame.columns[-1] == "group_"
    assert frame.iloc[1][["size", "zone"]].isna().all()
