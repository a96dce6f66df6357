"""Reports with a row for each interval."""

import numpy as np
import pandas as pd
import pytest
from conftest import shop

import dgst
from dgst.logs.log import customers_of

STARTS = pd.date_range("2024-05-13 00:00", periods=96, freq="30min")
ENDS = STARTS + pd.Timedelta("30min")
_RNG = np.random.default_rng(0)
SERVED, GONE, MEANS = _RNG.integers(5, 90, 96), _RNG.integers(0, 5, 96), _RNG.integers(200, 320, 96)
COUNTS = {"Calls Offered": SERVED + GONE, "Calls Answered": SERVED, "Calls Abandoned": GONE}
DATES = STARTS.strftime("%d/%m/%Y")


def clocks(seconds):
    return [f"{each // 3600:02}:{each // 60 % 60:02}:{each % 60:02}" for each in seconds]


def report(**columns):
    return pd.DataFrame({"Interval": STARTS, **COUNTS, "AHT (s)": MEANS, **columns})


def read_csv(frame, tmp_path, **options):
    frame.to_csv(tmp_path / "report.csv", index=False)
    return dgst.read_log(tmp_path / "report.csv", **options)


def check(log, means=MEANS):
    everyone = log.to_frame(abandoned=True)
    slots = everyone.groupby(everyone["arrival"].dt.floor("30min").dt.tz_localize(None))
    assert slots.size().index.tolist() == STARTS.tolist() and slots.size().tolist() == (SERVED + GONE).tolist()
    assert slots["abandoned"].sum().tolist() == GONE.tolist() and not everyone["open"].any()
    np.testing.assert_allclose(slots["duration"].mean(), means)
    assert (len(log), log.reading.abandoned, log.reading.rows) == (SERVED.sum(), GONE.sum(), (SERVED + GONE).sum())
    assert customers_of(log).interval == 1800 and not customers_of(log).cut


@pytest.mark.parametrize(
    "times",
    [
        {"Interval Start": STARTS, "Interval End": ENDS},
        {"From": STARTS, "Interval End": ENDS - pd.Timedelta("1s")},
        {"Interval Ending": ENDS},
        {"Date": DATES, "Time": STARTS.strftime("%I:%M %p")},
        {"Date": DATES, "Start Time": STARTS.strftime("%H:%M"), "End Time": ENDS.strftime("%H:%M")},
        {"Date": DATES, "Interval": STARTS.strftime("%H:%M-") + ENDS.strftime("%H:%M")},
        {"Date": DATES, "Interval": STARTS.strftime("%H%M - ") + ENDS.strftime("%H%M")},
        {"Date": DATES, "Time": STARTS.strftime("%I:%M- ") + ENDS.strftime("%I:%M%p")},
        {"Date": DATES, "Interval": STARTS.hour * 100 + STARTS.minute},
        {"Date": DATES, "Time": STARTS.strftime("%I:%M"), "to": "-", "column": ENDS.strftime("%I:%M%p")},
        {"year": STARTS.year, "month": STARTS.month, "day": STARTS.day, "time": STARTS.strftime("%H:%M")},
        {"Period": STARTS.strftime("%Y-%m-%d %H:%M-") + ENDS.strftime("%H:%M")},
        {"interval": STARTS.strftime("%Y-%m-%dT%H:%M:00.000Z/") + ENDS.strftime("%Y-%m-%dT%H:%M:00.000Z")},
        {"StartInterval": STARTS.strftime("%Y-%m-%dT%H:%M:00-05:00")},
    ],
)
def test_the_ways_to_write_an_interval(times, tmp_path):
    check(read_csv(pd.DataFrame({**times, **COUNTS, "ASA": clocks(GONE * 9), "AHT": clocks(MEANS)}), tmp_path))


@pytest.mark.parametrize(
    "columns",
    [
        {"Offer": SERVED + GONE, "Answer %": 0.9, "Abandon": GONE, "Abandon Rate": 0.1, "Avg Handle": MEANS},
        {"Volume": SERVED + GONE, "Handled": SERVED, "Total Handle Time": clocks(MEANS * SERVED)},
        {"Contacts handled": SERVED, "Contacts abandoned": GONE, "Contact handle time": MEANS * SERVED},
        {"ACD Calls": SERVED, "Aban Calls": GONE, "Avg ACD Time": MEANS - 20, "Avg ACW Time": 20, "Avg Aban Time": 7},
        COUNTS | {"Handle Time": MEANS, "Max Handle Time": 999, "Answered within 20s": 3, "Service Level": "80%"},
        COUNTS | {"AHT": [each[3:] for each in clocks(MEANS)], "Avg Talk": 100},
        COUNTS | {"AHT (min)": MEANS / 60},
    ],
)
def test_the_ways_to_write_counts_and_handling_times(columns, tmp_path):
    check(read_csv(pd.DataFrame({"Time": STARTS, **columns}), tmp_path))


def test_the_made_up_customers_are_repeatable_and_said_to_be_assumed():
    log = dgst.read_log(report())
    pd.testing.assert_frame_equal(log.to_frame(), dgst.read_log(report()).to_frame())
    frame = log.to_frame()
    assert frame["duration"].std() / frame["duration"].mean() == pytest.approx(1, abs=0.1)
    assert abs(frame["duration"].corr(frame["arrival"].dt.minute % 30)) < 0.05
    assert any("assumed" in note and "service law" in note for note in log.reading.notes)
    assert list(customers_of(log).abandoned) == list(customers_of(log).rows) == ["arrival", "duration"]


def test_queues_and_totals(tmp_path):
    totals = report(Queue="Total").assign(**{name: 2 * values for name, values in COUNTS.items()})
    frame = pd.concat([report(Queue="Sales"), totals, report(Queue="Support")])
    log = read_csv(frame, tmp_path)
    assert len(log) == 2 * SERVED.sum() and log.reading.left_out["totals row"]["count"] == 96
    assert any("data.group=Queue" in note for note in log.reading.notes)
    check(read_csv(frame, tmp_path, where="Queue == 'Sales'", timezone="Europe/Oslo"))
    for option, column in (({"group": "Queue"}, "group"), ({"covariates": ["Queue"]}, "Queue")):
        assert read_csv(frame, tmp_path, **option).to_frame()[column].value_counts().tolist() == [SERVED.sum()] * 2


def test_named_columns_are_used_and_remembered():
    frame = pd.DataFrame({"at": STARTS, "a": SERVED + GONE, "b": GONE, "c": MEANS / 60})
    log = dgst.read_log(frame, count="a", abandoned="b", duration="c", unit="min")
    check(log)
    check(dgst.read_log(frame, **log.reading.options))
    check(dgst.read_log(report(), count="Calls Answered"))
    assert len(dgst.read_log(report(), count="none", duration="AHT (s)")) == 96
    assert dgst.read_log(report(), until="2024-05-13 12:10").to_frame()["arrival"].max() < pd.Timestamp(
        "2024-05-13 12:10"
    )


def test_a_row_with_a_spoilt_count_is_left_out_with_a_warning(caplog):
    log = dgst.read_log(report(**{"Calls Offered": ["#VALUE!", *map(str, (SERVED + GONE)[1:])]}))
    assert len(log) == SERVED[1:].sum() and "1 rows were left out" in caplog.text


def test_a_row_for_each_outcome():
    parts = [{"result": "ok", "calls": SERVED, "aht": MEANS}, {"result": "abandoned", "calls": GONE, "aht": 0}]
    frame = pd.concat(pd.DataFrame({"time": STARTS, **part}) for part in parts)
    check(dgst.read_log(frame, abandoned="result == 'abandoned'"))


def test_counts_alone_by_the_day_and_by_the_hour(tmp_path):
    days = pd.date_range("2024-03-25", periods=10)
    log = read_csv(pd.DataFrame({"date": days, "calls": ["1,200"] * 10}), tmp_path, timezone="Europe/Oslo")
    assert log.to_frame()["arrival"].dt.day.value_counts().tolist() == [1200] * 10
    assert not customers_of(log).has_durations and customers_of(log).interval == 86400
    hourly = pd.DataFrame({"Date": DATES[::2], "Hour": STARTS.hour[::2], "Visitors": SERVED[::2]})
    assert customers_of(read_csv(hourly, tmp_path)).interval == 3600


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"Sales calls": SERVED, "Support calls": GONE}, r"(?s)data.count='Sales calls'.*data.count=none"),
        ({"calls": SERVED, "duration": MEANS}, r"(?s)data.count=calls.*data.count=none"),
        ({"calls": SERVED, "AHT": MEANS / 60}, "data.unit=min"),
        ({"y": SERVED}, "data.count=y"),
        ({"calls": SERVED * 10**9}, "past the limit"),
        ({"calls": 10, "answered": 9, "abandoned": 1, "Talk Time": MEANS}, "data.duration='Talk Time'"),
    ],
)
def test_an_unclear_report_stops_with_the_options(columns, message):
    with pytest.raises(dgst.InputError, match=message):
        dgst.read_log(pd.DataFrame({"time": STARTS, **columns}))


@pytest.mark.slow
@pytest.mark.parametrize("rounding", ["s", "min", "15min", "D"])
@pytest.mark.parametrize("name", ["calls", "volume", "passenger_count", "answered"])
def test_a_log_of_customers_is_not_taken_for_a_report(name, rounding):
    frame = shop(96).assign(**{name: SERVED}, avg_handle_time=MEANS)
    frame["opened"] = frame["opened"].dt.floor(rounding)
    assert len(dgst.read_log(frame)) == 96
    assert len(dgst.read_log(frame.drop(columns="avg_handle_time"))) == 96


def test_bookings_of_equal_slots_stay_customers_and_a_report_needs_times():
    bookings = pd.DataFrame({"booking_id": range(96), "start": STARTS, "end": ENDS, "customers": SERVED})
    assert len(dgst.read_log(bookings)) == 96
    with pytest.raises(dgst.InputError, match="the start of each"):
        dgst.read_log(report(ASA=clocks(GONE)).drop(columns="Interval"))


def test_an_hour_that_clocks_skip_lengthens_no_interval():
    starts = pd.date_range("2024-03-31", periods=8, freq="30min", tz="Europe/Oslo")
    frame = pd.DataFrame({"start": starts, "end": starts + pd.Timedelta("30min"), "calls": 50})
    arrivals = dgst.read_log(frame).to_frame()["arrival"].dt.tz_convert("UTC")
    assert arrivals.dt.floor("30min").value_counts().tolist() == [50] * 8


@pytest.mark.slow
def test_real_reports(real):
    log = dgst.read_log(real / "exports/interval_report.csv")
    assert (log.reading.rows, len(log), log.reading.abandoned) == (2421, 2336, 85)
    counts = customers_of(dgst.read_log(real / "counts/us_bank_2003_counts.csv.gz"))
    assert (len(counts), counts.interval, counts.has_durations) == (5_323_661, 300, False)
