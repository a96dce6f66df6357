"""Logs of arrivals alone, and the roles server, abandoned and priority."""

import numpy as np
import pandas as pd
import pytest
from conftest import centre, read_centre

import dgst

TIMES = pd.date_range("2024-03-01 09:00", periods=40, freq="97s")


def test_a_lone_column_of_times_is_a_log_of_arrivals(cli):
    pd.DataFrame({"when": TIMES, "door": ["north", "south"] * 20}).to_csv("visits.csv", index=False)
    log = dgst.read_log("visits.csv")
    frame = log.to_frame()
    assert frame["arrival"].tolist() == TIMES.tolist() and frame["duration"].isna().all() and not frame["open"].any()
    assert "40 arrivals" in repr(dgst.read_log(frame))
    assert "arrivals alone" in cli("inspect", "visits.csv")[0]
    for words in (["distributions", "visits.csv"], ["calibrate", "visits.csv", "observed=departures"]):
        assert "needs durations" in cli(*words, status=2)[1]


def test_a_column_that_could_be_the_duration_is_not_dropped_in_silence():
    frame = pd.DataFrame({"arrival": TIMES, "x": np.arange(40) % 7})
    with pytest.raises(dgst.InputError, match=r"(?s)data.duration=x.*data.duration=none"):
        dgst.read_log(frame)
    for options in ({"duration": "none"}, {"duration": False}, {"covariates": ["x"]}):
        assert "40 arrivals" in repr(dgst.read_log(frame, **options))


def test_those_who_abandoned_are_listed_only_on_request():
    frame = centre(weeks=1)
    log, gave_up = read_centre(frame), frame["outcome"] == "hung up"
    assert len(log) == (~gave_up).sum() and log.reading.abandoned == gave_up.sum() > 100
    assert list(log.to_frame().columns) == ["arrival", "duration", "open", "wait", "plan"]
    everyone = log.to_frame(abandoned=True)
    assert everyone["arrival"].is_monotonic_increasing and len(everyone) == len(frame)
    assert everyone.query("abandoned")["wait"].tolist() == frame["queued"][gave_up].tolist()
    pd.testing.assert_frame_equal(dgst.read_log(everyone).to_frame(abandoned=True), everyone)
    assert sum(len(part.to_frame(abandoned=True)) for part in log.split(0.3)) == len(frame)


@pytest.mark.parametrize("abandoned", ["gone", {"gone": "yes"}, "gone == 'yes'"])
def test_whoever_left_with_no_start_waited_until_then(abandoned):
    gone = np.arange(40) % 4 == 0
    frame = pd.DataFrame({"arrived": TIMES, "started": (TIMES + pd.Timedelta("10s")).where(~gone)})
    frame = frame.assign(left=TIMES + pd.Timedelta("70s"), gone=np.where(gone, "yes", "no"))
    found = dgst.read_log(frame, arrival="arrived", start="started", departure="left", abandoned=abandoned)
    assert found.to_frame(abandoned=True)["wait"].tolist() == np.where(gone, 70, 10).tolist() and len(found) == 30


@pytest.mark.parametrize("abandoned", ["outcome", "outcome ~ 3", "result == 'x'"])
def test_a_bad_condition_is_a_clear_error(abandoned):
    with pytest.raises(dgst.InputError, match="`abandoned`"):
        dgst.read_log(centre(1), arrival="called", duration="talk", unit="s", abandoned=abandoned)


@pytest.mark.slow
def test_the_bank_s_log_fills_the_roles(real):
    log = dgst.read_log(real / "callcentre")
    everyone = log.to_frame(abandoned=True)
    assert len(log) == 27_162 and everyone["abandoned"].sum() == 3_932
    assert ((everyone["wait"] <= 20) & ~everyone["abandoned"]).mean() == pytest.approx(0.52, abs=0.005)
    assert {"server", "priority"} <= set(log.reading.roles)
