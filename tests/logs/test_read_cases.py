"""Several rows for one customer, and open rows whose departure was lost."""

import numpy as np
import pandas as pd
import pytest
from conftest import shop

import dgst
from dgst.logs.customers import LOST
from dgst.logs.log import customers_of

OPENED = pd.date_range("2024-05-13 09:00:07", periods=30, freq="47min")
SECONDS = np.random.default_rng(0).integers(100, 4000, 30) * 6.0
ENDS = OPENED + pd.to_timedelta(SECONDS, "s")


def history(statuses=("New", "Active", "Closed")):
    """Three rows for each of 30 cases, in order of time."""
    times = [OPENED, OPENED + (ENDS - OPENED) / 2, ENDS]
    rows = [
        {"id": range(30), "at": at, "what": status, "opened": OPENED, "ended": ENDS, "team": team}
        for at, status, team in zip(times, statuses, ("desk", "field", "field"), strict=True)
    ]
    return pd.concat(map(pd.DataFrame, rows)).sort_values("at", ignore_index=True)


def named(frame, **names):
    return frame[list(names)].rename(columns=names)


def check(log, open_cases=()):
    frame = log.to_frame()
    assert frame["arrival"].dt.tz_localize(None).tolist() == OPENED.tolist()
    np.testing.assert_array_equal(frame["duration"], np.where(np.isin(range(30), open_cases), np.nan, SECONDS))


@pytest.mark.parametrize(
    "names",
    [
        {"id": "Case ID", "what": "Activity", "at": "Complete Timestamp"},
        {"id": "case:concept:name", "what": "concept:name", "at": "time:timestamp", "ended": "case:endDate"},
        {"id": "ticket_id", "what": "status", "at": "updated_at"},
        {"id": "Issue key", "what": "Status", "opened": "Created", "at": "Updated"},
        {"id": "number", "what": "state", "opened": "opened_at", "at": "sys_updated_on", "ended": "resolved_at"},
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_the_rows_of_a_case_are_one_customer(names, order, tmp_path):
    named(history(), **names, team="team")[::order].to_csv(tmp_path / "log.csv", index=False)
    log = dgst.read_log(tmp_path / "log.csv", covariates=["team"], timezone="Europe/Oslo")
    check(log)
    assert set(log.to_frame()["team"]) == {"desk"} and log.reading.roles["case"] == names["id"]


@pytest.mark.parametrize("statuses", [("New", "Pending", "Solved"), ("Uusi", "Työn alla", "Valmis"), (1, 2, 7)])
def test_a_case_whose_last_status_is_not_final_is_open(statuses):
    frame = history(statuses)
    frame = named(frame[(frame["id"] < 27) | (frame["what"] != statuses[2])], id="ticket", what="status", at="time")
    check(dgst.read_log(frame), [27, 28, 29])
    assert not dgst.read_log(frame, still_open="none").to_frame()["open"].any()
    activities = frame.rename(columns={"status": "activity"}).astype({"activity": str})
    check(dgst.read_log(activities, case="ticket", still_open=[f"activity == '{statuses[1]}'"]), [27, 28, 29])


def test_an_end_that_only_the_last_row_has_and_a_last_status_that_abandons():
    frame = history().assign(ended=lambda each: each["ended"].where(each["what"] == "Closed"))
    frame.loc[(frame["id"] == 4) & (frame["what"] == "Closed"), "what"] = "Cancelled"
    frame = named(frame, id="ticket", what="status", opened="created", ended="closed")
    check(dgst.read_log(frame))
    assert dgst.read_log(frame, abandoned="`last status` == 'Cancelled'").reading.abandoned == 1


@pytest.mark.slow
def test_a_case_s_last_activity_is_no_covariate_to_suggest(cli):
    frame = history().assign(team=lambda each: np.where(SECONDS[each["id"]] > np.median(SECONDS), "far", "near"))
    frame.loc[(frame["what"] == "Closed") & (SECONDS[frame["id"]] > np.median(SECONDS)), "what"] = "Repaired"
    named(frame, id="Case ID", what="Activity", at="Complete Timestamp", team="team").to_csv("log.csv", index=False)
    out, _ = cli("inspect", "log.csv")
    assert "data.categorical=team " in out and "'last Activity' may give away the duration: it comes from" in out
    out, _ = cli("inspect", "log.csv", "data.categorical=[last Activity]")
    assert "The covariate 'last Activity' may give away" in out


def test_the_station_offered_for_an_event_log_is_its_standard_activity(cli):
    frame = history().assign(action=lambda each: np.where(each["what"] == "New", "created", "changed"))
    names = {"id": "case:concept:name", "action": "Action", "what": "concept:name", "at": "time:timestamp"}
    named(frame, **names).to_csv("log.csv", index=False)
    assert "data.station=concept:name" in cli("inspect", "log.csv")[0]


def test_dates_and_clocks_and_plain_numbers():
    frame = history()
    split = named(frame, id="case", what="event").assign(date=frame["at"].dt.date, time=frame["at"].dt.time)
    check(dgst.read_log(split))
    plain = named(frame, id="case", what="event").assign(time=(frame["at"] - OPENED[0]).dt.total_seconds() / 60)
    assert dgst.read_log(plain).to_frame()["duration"].to_numpy() == pytest.approx(SECONDS / 60)
    assert dgst.read_log(plain, unit="min").to_frame()["duration"].to_numpy() == pytest.approx(SECONDS)


def test_rows_with_their_own_start_and_end_are_joined_only_on_request():
    frame = history().query("what != 'Closed'")
    frame = named(frame, id="case_id", what="activity", at="start").assign(took=(frame["ended"] - frame["opened"]) / 2)
    for rows in (frame, frame.assign(end=frame["start"] + frame["took"]).drop(columns="took")):
        log = dgst.read_log(rows)
        assert len(log) == 60 and any("data.case=case_id" in note for note in log.reading.notes)
        check(dgst.read_log(rows, case="case_id"))


def test_a_person_who_comes_again_is_no_case():
    assert len(dgst.read_log(shop(90).assign(customer_id=np.arange(90) % 20, status="done"))) == 90
    events = named(history(), id="patient_id", what="activity", at="time")
    with pytest.raises(dgst.InputError, match=r"(?s)data.case=patient_id.*data.case=none"):
        dgst.read_log(events)
    check(dgst.read_log(events, case="patient_id"))
    assert len(dgst.read_log(events, case="none")) == 90


def lost_of(log):
    rows = customers_of(log).rows
    return rows.index[rows[LOST]].tolist() if LOST in rows else []


def without_departures(rows):
    frame = shop(600)
    return frame.assign(closed=frame["closed"].mask(frame.index.isin(rows)))


def test_open_rows_far_older_than_any_stay_are_lost():
    frame = without_departures([5, 70, 300, 599])
    log = dgst.read_log(frame)
    assert lost_of(log) == [5, 70, 300] and "data.open_rows=staying" in log.reading.notes[-1]
    assert log.to_frame()["open"].sum() == 4 and LOST not in log.to_frame()
    log = dgst.read_log(frame, open_rows="staying")
    assert not lost_of(log) and "data.open_rows=lost" in log.reading.notes[-1]
    with pytest.raises(dgst.InputError, match="auto, lost, staying"):
        dgst.read_log(frame, open_rows="gone")


def test_open_rows_stay_where_they_are_many_or_stays_show_no_limit():
    many = without_departures(range(0, 600, 2))
    unlimited = without_departures([5, 70])
    unlimited.loc[10:200:20, "closed"] = unlimited["opened"].iloc[-1] - pd.Timedelta("3h")
    for frame in (many, unlimited):
        log = dgst.read_log(frame)
        assert not lost_of(log) and "data.open_rows=lost" in log.reading.notes[-1]
        assert lost_of(dgst.read_log(frame, open_rows="lost"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "case", "rows", "median"),
    [
        ("exports/ticket_row_per_update.csv", None, 14, 13_950),
        ("exports/event_log.csv", None, 15, 58_459),
        ("exports/three_cases.xes", None, 3, 7200),
        ("events/acr.csv.gz", "case_id", 954, 458_429),
        ("events/bpic2012w.csv.gz", "case_id", 8616, 606_966),
    ],
)
def test_real_cases(real, name, case, rows, median):
    frame = dgst.read_log(real / name, case=case).to_frame()
    assert (len(frame), frame["open"].sum()) == (rows, 0) and frame["duration"].median() == pytest.approx(median, abs=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "lost"),
    [
        ("messy/Dataset 1_EV charging reports.csv", 34),
        ("messy/311 requests (May 2022).csv", 0),
        ("github/facebook_react.csv", 0),
        ("stackexchange/Posts.xml", 0),
    ],
)
def test_real_open_rows(real, name, lost):
    assert len(lost_of(dgst.read_log(real / name))) == lost
