"""Who was served, who gave up, who is still there, and what a log does not know."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

import dgst
from dgst.api import fitted_of
from dgst.evaluation.scores.demand import back_test
from dgst.logs.clock import DAY
from dgst.logs.intervals.names import count_kind, length_kind, service_kind
from dgst.logs.log import customers_of
from dgst.model.demand.counts import Grid
from dgst.model.demand.model import _count
from dgst.model.demand.shape import fit_shape
from dgst.simulation.initial import InitialConditions

COUNT = 40
RANDOM = np.random.default_rng(25)
CAME = pd.Timestamp("2024-03-04 09:00") + pd.to_timedelta(RANDOM.integers(20, 200, COUNT).cumsum(), "s")
WAIT = RANDOM.integers(1, 90, COUNT)
TALK = RANDOM.integers(30, 600, COUNT)
QUITS = np.arange(COUNT) % 5 == 2
BEGAN = CAME + pd.to_timedelta(WAIT, "s")
LEFT = BEGAN + pd.to_timedelta(TALK, "s")


@pytest.fixture
def more(real):
    return real / "exports-more"


def notes(log):
    return "\n".join(log.reading.notes)


def offered(log, key):
    """The options of the note that offers ``key``, as a shell would pass them."""
    [words] = re.findall(rf"add (data\.{key}=.*)", notes(log))
    return dict(word.removeprefix("data.").split("=", 1) for word in shlex.split(words))


def refusal(source, **options):
    with pytest.raises(dgst.InputError) as error:
        dgst.read_log(source, **options)
    return str(error.value)


def found_present(log):
    """How many others an arrival finds, on average."""
    customers = customers_of(log)
    return np.mean(np.arange(len(log)) - np.searchsorted(np.sort(customers.departure), customers.arrival, "right"))


def demand_counts(log):
    customers = customers_of(log)
    return _count(customers, customers.clock, Grid(DAY, 24, True), customers.arrival_tick)


def test_the_export_of_alerts(more):
    log = dgst.read_log(more / "alerts.csv")
    assert len(log) == 322 and log.to_frame()["open"].sum() == 23
    assert customers_of(log).observed[-1] == 18 * 60 + 34


def test_the_export_of_ci_jobs(more):
    options = offered(dgst.read_log(more / "ci_jobs.json"), "arrival")
    assert options["arrival"] == "runnable_at"
    for given in (options, {"arrival": "runnable_at"}):
        assert dgst.read_log(more / "ci_jobs.json", **given).to_frame()["wait"].median() == 6


def test_the_export_of_calls(more):
    assert refusal(more / "hung_up.csv").splitlines()[1].strip() == "data.duration='Call_Seconds (s)'"
    options = {"duration": "Call_Seconds (s)"}
    log = dgst.read_log(more / "hung_up.csv", **options)
    log = dgst.read_log(more / "hung_up.csv", **options, **offered(log, "abandoned"))
    assert (len(log), log.reading.abandoned) == (1337, 321)


def test_the_export_with_absent_rows(more):
    log = dgst.read_log(more / "absent_rows.csv")
    assert "12 open intervals" in notes(log)
    assert (demand_counts(log)[""].watched[:, 9:17] == 0).sum() == 12


def test_the_export_of_a_busy_server(more):
    assert found_present(dgst.read_log(more / "nginx_busy.log")) == pytest.approx(0.9, abs=0.1)


def test_the_export_of_cancelled_jobs(more):
    log = dgst.read_log(more / "sacct_cancelled.txt")
    assert len(log) == 80 and log.to_frame(abandoned=True).query("abandoned")["wait"].tolist() == [1800] * 20


def test_the_export_of_a_help_desk(more):
    assert "data.departure='Resolved time'" in refusal(more / "helpdesk.xls")
    log = dgst.read_log(more / "helpdesk.xls", departure="Resolved time")
    assert len(log) == 89 and log.to_frame()["open"].sum() == 3


def test_the_export_by_month(more):
    for options in ({}, {"count": "Tickets"}):
        assert "too coarse" in refusal(more / "monthly.csv", **options)


@pytest.mark.parametrize("sign", ["status", "end"])
def test_a_duration_that_is_an_age(sign):
    now = LEFT.max()
    ends = (CAME + pd.to_timedelta(TALK, "s")).where(~QUITS)
    frame = pd.DataFrame({"Created": CAME, "Duration (s)": np.where(QUITS, (now - CAME).total_seconds(), TALK)})
    if sign == "status":
        frame["State"] = np.where(QUITS, "firing", "resolved")
    else:
        frame["Back to normal"] = ends
    log = dgst.read_log(frame)
    assert log.to_frame()["open"].tolist() == QUITS.tolist() and customers_of(log).until == now.timestamp()
    assert not dgst.read_log(frame, still_open=["none"]).to_frame()["open"].any()


def test_an_empty_end_does_not_open_a_row_that_ended_long_ago():
    ends = (CAME + pd.to_timedelta(TALK, "s")).where(np.arange(COUNT) > 3)
    frame = pd.DataFrame({"Created": CAME, "Duration (s)": TALK, "Survey sent": ends})
    assert not dgst.read_log(frame).to_frame()["open"].any()


@pytest.mark.parametrize(
    ("name", "served", "unserved"),
    [
        ("disposition", "ANSWERED", "NO ANSWER"),
        ("Call Result", "Handled", "Abandoned in queue"),
        ("outcome", "Treated", "LWBS"),
        ("state", "done", "cancelled"),
        ("Answered (Y/N)", "Y", "N"),
        ("is_abandoned", 0, 1),
        ("Missed", False, True),
    ],
)
def test_a_column_that_says_who_was_not_served_is_offered(name, served, unserved):
    frame = pd.DataFrame({"arrived": CAME, "wait_s": WAIT, "talk_s": TALK * ~QUITS})
    frame[name] = np.where(QUITS, unserved, served)
    log = dgst.read_log(frame, **offered(dgst.read_log(frame), "abandoned"))
    assert log.to_frame(abandoned=True)["abandoned"].tolist() == QUITS.tolist() and "seems to say" not in notes(log)


def test_a_service_that_was_cancelled_midway_is_not_offered():
    frame = pd.DataFrame({"arrived": CAME, "talk_s": TALK, "state": np.where(QUITS, "cancelled", "done")})
    assert "abandoned" not in notes(dgst.read_log(frame))


@pytest.mark.parametrize("as_text", [False, True])
def test_leaving_with_no_start_is_offered_as_abandoning(as_text):
    frame = pd.DataFrame({"arrived": CAME, "started": BEGAN.where(~QUITS), "left": LEFT})
    frame = frame.astype(str) if as_text else frame
    assert dgst.read_log(frame, **offered(dgst.read_log(frame), "abandoned")).reading.abandoned == QUITS.sum()


@pytest.mark.parametrize("name", ["Ring Duration (s)", "Time to Answer (s)", "Hold Time (s)", "Caller wait secs"])
def test_a_wait_is_not_the_first_offer_of_a_duration(name):
    frame = pd.DataFrame({"arrived": CAME, name: WAIT + 0.5, "x": TALK})
    assert refusal(frame).splitlines()[1].strip() == "data.duration=x"
    assert refusal(frame.drop(columns="x")).splitlines()[1].strip() == f"data.wait={name!r}"


def test_a_length_is_not_offered_as_the_arrival():
    frame = pd.DataFrame({"a": WAIT.cumsum(), "Call_Seconds": TALK, "time in queue": WAIT, "service time": TALK})
    assert dgst.read_log(frame).reading.roles["arrival"] == "a"
    frame = pd.DataFrame({"Created": CAME, "Closed": LEFT, "Reply time (in hrs)": CAME.strftime("%H:%M:%S")})
    assert dgst.read_log(frame).reading.roles["arrival"] == "Created"


@pytest.mark.parametrize("options", [{}, {"arrival": "arrived"}])
@pytest.mark.parametrize(
    "columns",
    [
        {"called in": BEGAN},
        {"seen": BEGAN},
        {"started": BEGAN},
        {"called in": BEGAN.strftime("%H:%M:%S")},
        {"wait (s)": WAIT},
        {"wait (s)": WAIT, "party": TALK % 7},
    ],
)
def test_waits_with_no_durations(columns, options):
    log = dgst.read_log(pd.DataFrame({"arrived": CAME, **columns}), **options)
    assert log.to_frame()["wait"].tolist() == WAIT.tolist()
    assert not customers_of(log).has_durations and "arrivals and waits" in notes(log)


def test_a_fault_that_is_called_in_before_anyone_arrives_is_asked_about():
    assert "data.arrival='called in'" in refusal(pd.DataFrame({"called in": CAME, "arrived": BEGAN, "left": LEFT}))


@pytest.mark.parametrize("stamped", ["end", "beginning", "table"])
def test_the_requests_of_one_second_do_not_all_overlap(tmp_path, stamped):
    rng = np.random.default_rng(0)
    began = 1_700_000_000 + rng.exponential(0.05, 2000).cumsum()
    took = rng.exponential(0.05, 2000).round(3)
    stamps = pd.to_datetime(np.floor(began + took * (stamped == "end")), unit="s")
    source = pd.DataFrame({"received": stamps, "duration_s": took})
    if stamped != "table":
        fields = [f"{each:.3f}" if stamped == "end" else f"{each * 1e6:.0f}" for each in took]
        times = stamps.strftime("%d/%b/%Y:%H:%M:%S")
        rows = (
            f'::1 - - [{time} +0000] "GET / HTTP/1.1" 200 1 {field}\n'
            for time, field in zip(times, fields, strict=True)
        )
        source = tmp_path / "access.log"
        source.write_text("".join(rows))
    log = dgst.read_log(source)
    assert found_present(log) == pytest.approx(1, abs=0.15)
    np.testing.assert_allclose(np.sort(log.to_frame()["duration"]), np.sort(took))


@pytest.mark.parametrize("start", ["None", "Unknown", "at the end"])
def test_jobs_cancelled_in_the_queue(start):
    jobs = pd.DataFrame({"JobID": np.arange(COUNT), "Submit": CAME, "Start": BEGAN, "End": LEFT.where(~QUITS, BEGAN)})
    jobs = jobs.astype(str).assign(State=np.where(QUITS | (np.arange(COUNT) == 0), "CANCELLED by 7", "COMPLETED"))
    if start != "at the end":
        jobs.loc[QUITS, "Start"] = start
    found = dgst.read_log(jobs).to_frame(abandoned=True)
    assert found["abandoned"].tolist() == QUITS.tolist() and found["wait"].tolist() == WAIT.tolist()


def test_the_time_at_which_a_job_became_eligible_is_offered():
    jobs = pd.DataFrame({"JobID": np.arange(COUNT), "Submit": CAME - pd.Timedelta("1h"), "Eligible": CAME})
    jobs = jobs.assign(Start=BEGAN, End=LEFT).astype(str)
    assert dgst.read_log(jobs, **offered(dgst.read_log(jobs), "arrival")).to_frame()["wait"].tolist() == WAIT.tolist()


def test_a_workbook_in_xml(tmp_path):
    def cell(value, attributes=""):
        kind, text = (
            ("String", f"<B>{value}</B>") if isinstance(value, str) else ("DateTime", value.isoformat() + ".000")
        )
        return f'<Cell{attributes}><Data ss:Type="{kind}">{text}</Data><Comment><Data>no</Data></Comment></Cell>'

    rows = [cell("Opened") + cell("Remark") + cell("Closed")]
    for came, left, is_open in zip(CAME, LEFT, QUITS, strict=True):
        whole = (
            cell(came, ' ss:MergeAcross="1"') + cell(left)
            if came.second % 2
            else cell(came) + cell(left, ' ss:Index="3"')
        )
        rows.append(cell(came) if is_open else whole)
    table = "".join(f"<Row>{row}</Row>" for row in rows)
    path = tmp_path / "tickets.xls"
    path.write_text(f'<Workbook xmlns:ss="x"><Worksheet ss:Name="May"><Table>{table}</Table></Worksheet></Workbook>')
    np.testing.assert_array_equal(dgst.read_log(path).to_frame()["duration"], np.where(QUITS, np.nan, WAIT + TALK))
    assert "'May'" in refusal(path, sheet="June")


@pytest.mark.parametrize("head", ["<!DOCTYPE html><html>", "<html>", ""])
def test_a_web_page_named_as_a_workbook(tmp_path, head):
    (tmp_path / "tickets.xls").write_text(f"{head}<table><tr><td>Opened</td></tr></table>")
    assert "save it as .xlsx" in refusal(tmp_path / "tickets.xls")


def test_events_outside_a_trace_are_counted(tmp_path):
    def event(time):
        return f'<event><string key="concept:name" value="a"/><date key="time:timestamp" value="{time}"/></event>'

    traces = "".join(f"<trace>{event(came)}{event(left)}</trace>" for came, left in zip(CAME, LEFT, strict=True))
    path = tmp_path / "log.xes"
    path.write_text(f"<log>{event(CAME[0])}{traces}{event(CAME[1])}</log>")
    log = dgst.read_log(path)
    assert len(log) == COUNT and log.reading.left_out["event outside a trace"]["count"] == 2
    path.write_text(f"<log>{event(CAME[0])}</log>")
    assert "outside a trace" in refusal(path)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y-%m", "%b %Y", "%B"])
@pytest.mark.parametrize("ends", [False, True])
def test_months_are_too_coarse(form, ends):
    months = pd.date_range("2023-01-01", periods=12, freq="ME" if ends else "MS")
    assert "too coarse" in refusal(pd.DataFrame({"Month": months.strftime(form), "Calls": TALK[:12]}))


def half_hours(mean):
    starts = pd.date_range("2024-03-04", "2024-04-07", freq="30min")
    is_open = (starts.day_of_week < 5) & (starts.hour >= 9) & (starts.hour < np.where(starts.day_of_week == 4, 12, 17))
    counts = np.random.default_rng(0).poisson(mean, is_open.sum())
    return pd.DataFrame({"Interval": starts[is_open], "Calls": counts})


@pytest.mark.parametrize("timezone", [None, "Europe/Oslo"])
def test_absent_intervals_of_a_busy_report_are_not_watched(timezone):
    report = pd.concat([half_hours(20).assign(Site=site) for site in "ab"], ignore_index=True)
    absent = report["Interval"].between("2024-04-02 10:30", "2024-04-02 11:30") & (report["Site"] == "b")
    counts = demand_counts(dgst.read_log(report[~absent], group="Site", timezone=timezone))
    day = (pd.Timestamp("2024-04-02") - pd.Timestamp("2024-03-04")).days
    assert counts["b"].watched[day, 9:13].tolist() == [1, 0.5, 0, 1]
    assert (counts["a"].watched - counts["b"].watched).sum() == 1.5


def test_absent_hours_leave_no_dip_in_the_shape_of_the_day():
    report = half_hours(20).assign(Calls=20)
    absent = (report["Interval"].dt.hour == 10) & (report["Interval"].dt.day % 3 == 0)
    counts = demand_counts(dgst.read_log(report[~absent]))[""]
    shares = fit_shape(counts, np.ones(len(counts.days), bool), None, False).shares
    np.testing.assert_allclose(shares[:, 10], shares[:, 9:12].max(1), rtol=0.02)


def test_a_back_test_does_not_score_absent_hours_as_empty():
    report = half_hours(20)
    log = dgst.read_log(report[~report["Interval"].between("2024-04-02 10:00", "2024-04-02 11:30")])
    model = fitted_of(dgst.fit(log, overrides=["trainer.max_epochs=1"], progress=False))
    hours = back_test(InitialConditions.of(model, customers_of(log)), 0).trials["hour"]
    is_busy = hours.own.mean(1) > 20
    assert is_busy.sum() > 30 and (hours.observed[is_busy] > 0).all()


def test_absent_intervals_that_are_empty_or_closed():
    quiet = dgst.read_log(half_hours(2).query("Calls > 0"))
    assert customers_of(quiet).unknown is None and "count as empty" in notes(quiet)
    busy = half_hours(20)
    assert "no row" not in notes(dgst.read_log(busy))
    holiday = dgst.read_log(busy[busy["Interval"].dt.date.astype(str) != "2024-04-01"])
    assert customers_of(holiday).unknown is None and "2024-04-01" in notes(holiday)


HEADERS = {
    "agents": "Agents; Agents Staffed; Avg Pos Staff; Logged In Agents; Agent Count; FTE; # Agents; Agents Online",
    "level": "Service Level; Service Level %; SL20; SL 80/20; Service level 60 seconds; % Within Service Level; GOS; "
    "Grade of Service; % Answered in 30s; % Ans < 20s; % Answered within target; SLA %",
    "wait": "ASA; ASA (sec); Avg Speed of Answer; Speed of Answer; Avg Speed Ans; Avg Wait; Avg Wait (min); "
    "Average queue answer time; Avg Time to Answer; Avg Delay; Average Queue Time; Avg Answer",
    None: "Agent; Agent ID; Required Agents; Service Level Target; Calls in SL; Answered in SL; SLA Breaches; "
    "Max Wait; Avg Wait to Abandon; Avg Abn Delay; Avg Calls Waiting; Avg Queue Length; Total Wait Time; % Answered; "
    "Avg Staffed Time; AHT; Avg Handle Time; Avg Service Time; Calls Answered; Calls Queued",
}


@pytest.mark.parametrize("kind", HEADERS)
def test_the_headers_of_call_centre_exports(kind):
    names = HEADERS[kind].split("; ")
    assert {name: service_kind(name) for name in names} == dict.fromkeys(names, kind)
    assert not [name for name in names if kind and (count_kind(name) or length_kind(name))]


@pytest.mark.parametrize(
    ("level", "within"),
    [("SL 80/20", 20), ("sl_30_sec", 30), ("SL 80% in 1 min", 60), ("SL 1:30", 90), ("SL 20s %", 20), ("SL 20 %", 20)],
)
def test_a_report_with_agents_a_service_level_and_a_wait(level, within):
    report = half_hours(20).head(16).assign(AHT="00:04:00", **{"Agent Count": 4.5, level: "85%", "Speed of Answer": 12})
    log = dgst.read_log(report)
    customers = customers_of(log)
    assert len(log) == report["Calls"].sum() and log.to_frame()["duration"].mean() == pytest.approx(240)
    assert customers.within == within
    assert customers.service[["agents", "level", "wait"]].drop_duplicates().to_numpy().tolist() == [[4.5, 0.85, 12]]


def test_a_service_level_needs_its_wait():
    report = half_hours(20).head(16).assign(AHT="00:04:00", Agents=4, **{"Service Level": 0.8})
    log = dgst.read_log(report)
    assert customers_of(log).service["level"].isna().all() and "data.within=20s" in notes(log)
    assert customers_of(dgst.read_log(report, within="20s")).service["level"].eq(0.8).all()
