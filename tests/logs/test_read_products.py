"""Exports of telephone systems, build servers, tracers and web servers, written here from one set of customers."""

import gzip
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import dgst
from dgst.logs.options import Options
from dgst.logs.read import read_tables

COUNT = 24
RANDOM = np.random.default_rng(15)
CAME = 1_715_600_000 + RANDOM.integers(20, 200, COUNT).cumsum()
WAIT = RANDOM.integers(0, 60, COUNT) * (np.arange(COUNT) != 2)
TALK = RANDOM.integers(30, 600, COUNT)
QUITS = np.arange(COUNT) % 6 == 5
CUSTOMERS = list(zip(range(COUNT), CAME.tolist(), WAIT.tolist(), TALK.tolist(), QUITS.tolist(), strict=True))


def stamp(second, pattern="%Y-%m-%dT%H:%M:%SZ"):
    return pd.Timestamp(second, unit="s").strftime(pattern)


def lines(records):
    return "\n".join(map(json.dumps, records))


def arrivals(log):
    return np.array([time.timestamp() for time in log.to_frame()["arrival"]])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        return dgst.read_log(tmp_path / "log", **options)

    return read


def check_calls(log):
    frame = log.to_frame(abandoned=True)
    assert frame["abandoned"].tolist() == QUITS.tolist() and frame["wait"].tolist() == WAIT.tolist()
    assert log.to_frame()["duration"].tolist() == TALK[~QUITS].tolist()
    assert arrivals(log).tolist() == CAME[~QUITS].tolist()
    assert "server" in log.reading.roles and set(frame["queue"]) == {"sales"}


def queue_events():
    events = [[int(CAME[0]) - 9, "NONE", "NONE", "NONE", "QUEUESTART", ""]]
    for number, came, wait, talk, quits in CUSTOMERS:
        call = [f"{came}.{number}", "sales"]
        agent = f"Local/{number % 3}@agents"
        events.append([came, *call, "NONE", "ENTERQUEUE", "", "555", 1])
        events.append([came, *call, agent, "RINGNOANSWER", 0])
        if quits:
            events.append([came + wait, *call, "NONE", "ABANDON" if number > 5 else "EXITWITHTIMEOUT", 1, 1, wait])
            continue
        ending = ["BLINDTRANSFER", "12", "office"] if number == 3 else ["COMPLETEAGENT"]
        events.append([came + wait, *call, agent, "CONNECT", wait, "1.1", 2])
        events.append([came + wait + talk, *call, agent, *ending, wait, talk, 1])
    return sorted(events, key=lambda event: event[0])


def piped(events):
    return "".join("|".join(map(str, event)) + "\n" for event in events)


def realtime_table(pattern="%Y-%m-%d %H:%M:%S.%f"):
    names = ["time", "callid", "queuename", "agent", "event", *(f"data{place}" for place in range(1, 6))]
    rows = [dict(zip(names, [stamp(time, pattern), *rest], strict=False)) for time, *rest in queue_events()]
    return pd.DataFrame(rows)


QUEUE_LOGS = {
    "text": lambda: piped(queue_events()),
    "dated": lambda: piped([stamp(time, "%Y-%m-%d %H:%M:%S"), *rest] for time, *rest in queue_events()),
    "header": lambda: "timestamp|uniqueid|queue|agent|event|data\n" + piped(queue_events()),
    "cut": lambda: piped(queue_events())[14:],
    "syslog": lambda: piped([f"May 13 11:00:00 pbx asterisk[7]: {time}", *rest] for time, *rest in queue_events()),
    "table": lambda: realtime_table().to_csv(index_label="id"),
    "no header": lambda: realtime_table().to_csv(header=False, quoting=1),
    "newest first": lambda: realtime_table("%d.%m.%Y %H:%M:%S")[::-1].to_csv(index=False, sep=";"),
    "shuffled": lambda: realtime_table().sample(frac=1, random_state=0).to_json(orient="records"),
}


@pytest.mark.parametrize("form", QUEUE_LOGS)
def test_asterisk(read, form):
    check_calls(read(QUEUE_LOGS[form]()))


def test_asterisk_files_that_overlap(tmp_path):
    (tmp_path / "queue_log").write_text(piped(queue_events()[30:]))
    (tmp_path / "queue_log.1").write_text(piped(queue_events()[:40]))
    check_calls(dgst.read_log(tmp_path))


def test_asterisk_calls_at_the_edges(read):
    events = [
        [0, "early", "q", "a", "COMPLETECALLER", 3, 40],
        [1, "lost", "q", "NONE", "ENTERQUEUE"],
        [5, "NONE", "NONE", "NONE", "QUEUESTART"],
        [10, "twice", "q", "NONE", "ENTERQUEUE"],
        [40, "twice", "q", "NONE", "EXITWITHTIMEOUT", 1, 1, 30],
        [40, "twice", "q", "NONE", "ENTERQUEUE"],
        [40, "twice", "q", "a", "CONNECT", 0],
        [90, "twice", "q", "a", "COMPLETECALLER", 0, 50],
        [91, "talking", "q", "NONE", "ENTERQUEUE"],
        [95, "talking", "q", "a", "CONNECT", 4],
        [96, "waiting", "q", "NONE", "ENTERQUEUE"],
    ]
    content = piped([time + CAME[0], *rest] for time, *rest in events)
    log = read(content)
    frame = log.to_frame(abandoned=True)
    assert frame["open"].tolist() == [False, False, True, True] and frame["wait"].tolist()[:3] == [30, 0, 4]
    assert set(log.reading.set_aside) == {
        "entered the queue before the log begins",
        "cut off by a restart",
        "abandoned",
    }
    offered = next(note for note in log.reading.notes if "data.where=" in note).partition("data.where=")[2]
    assert len(read(content, where=offered.strip("'")).to_frame(abandoned=True)) == 3


def contacts():
    records = []
    for number, came, wait, talk, quits in CUSTOMERS:
        queue = {"Name": "sales", "EnqueueTimestamp": stamp(came), "DequeueTimestamp": stamp(came + wait)}
        agent = {"Username": f"u{number % 3}", "ConnectedToAgentTimestamp": stamp(came + wait)}
        agent |= {"AgentInteractionDuration": talk, "CustomerHoldDuration": 5, "AfterContactWorkDuration": 20}
        left = stamp(came + wait + (0 if quits else talk + 5))
        record = {"ContactId": f"c{number}", "InitiationTimestamp": stamp(came - 15), "DisconnectTimestamp": left}
        records.append(record | {"Queue": queue | {"Duration": wait}, "Agent": None if quits else agent})
    in_menu = records[0] | {"ContactId": "menu", "Queue": None, "Agent": None}
    return [in_menu, *records, records[3]]


def data_lake():
    frame = pd.json_normalize(contacts(), sep="_")
    frame["agent_interaction_duration_ms"] = frame.pop("Agent_AgentInteractionDuration") * 1000
    return frame.rename(columns=str.lower).to_parquet()


CONTACTS = {
    "lines": lambda: lines(contacts()),
    "stream": lambda: "".join(map(json.dumps, contacts())),
    "array": lambda: json.dumps(contacts(), indent=1),
    "flat": lambda: pd.json_normalize(contacts()).to_csv(index=False),
    "no talk time": lambda: pd.json_normalize(contacts()).drop(columns="Agent.AgentInteractionDuration").to_csv(),
    "data lake": data_lake,
}


@pytest.mark.parametrize("form", CONTACTS)
def test_amazon_connect(read, form):
    log = read(CONTACTS[form]())
    check_calls(log)
    assert [entry["count"] for entry in log.reading.left_out.values()] == [1, 1]


def test_handle_time_keeps_the_wait(read):
    frame = read(lines(contacts()), duration="handle_time").to_frame()
    assert (
        frame["duration"].tolist() == (TALK[~QUITS] + 25).tolist() and frame["wait"].tolist() == WAIT[~QUITS].tolist()
    )


def runs():
    return [
        {
            "id": number,
            "name": "tests",
            "status": "in_progress" if running else "completed",
            "conclusion": None if running else "failure",
            "run_attempt": 2 if number == 4 else 1,
            "created_at": stamp(came - (9000 if number == 4 else 0)),
            "run_started_at": stamp(came),
            "updated_at": stamp(came + talk),
        }
        for number, came, _, talk, running in CUSTOMERS
    ]


def run_pages():
    return [{"total_count": COUNT, "workflow_runs": page} for page in (runs()[:13], runs()[12:], [])]


GH_NAMES = {"id": "databaseId", "name": "workflowName", "run_started_at": "startedAt", "updated_at": "updatedAt"}
RUNS = {
    "pages": lambda: "".join(map(json.dumps, run_pages())),
    "array of pages": lambda: json.dumps(run_pages()),
    "gh": lambda: pd.DataFrame(runs()).rename(columns=GH_NAMES).to_json(orient="records"),
    "no status": lambda: pd.DataFrame(runs()).drop(columns="status").to_csv(index=False),
}


@pytest.mark.parametrize("form", RUNS)
def test_actions_runs(read, form):
    log = read(RUNS[form]())
    np.testing.assert_array_equal(log.to_frame()["duration"], np.where(QUITS, np.nan, TALK))
    assert arrivals(log).tolist() == CAME.tolist() and "wait" not in log.to_frame() and not log.reading.set_aside


def test_actions_jobs(read):
    jobs = [
        {
            "id": number,
            "run_attempt": 1,
            "status": "completed",
            "conclusion": "cancelled" if quits else "success",
            "created_at": stamp(came),
            "started_at": stamp(came if quits else came + wait),
            "completed_at": stamp(came + wait + (0 if quits else talk)),
            "runner_name": "" if quits else "big",
            "steps": [{"name": "checkout", "started_at": stamp(came)}],
        }
        for number, came, wait, talk, quits in CUSTOMERS
    ]
    later = stamp(CAME[-1] + 5)
    copied = jobs[0] | {"id": 90, "run_attempt": 2, "created_at": later}
    skipped = jobs[0] | {"id": 91, "conclusion": "skipped"}
    queued = {"id": 92, "status": "queued", "created_at": later, "started_at": later}
    frame = read(json.dumps({"total_count": 27, "jobs": [*jobs, copied, skipped, queued]})).to_frame(abandoned=True)
    np.testing.assert_array_equal(frame["wait"], [*WAIT, np.nan])
    np.testing.assert_array_equal(frame["duration"], [*np.where(QUITS, np.nan, TALK), np.nan])
    assert frame["abandoned"].tolist() == [*QUITS, False] and frame["open"].sum() == 1


def traces():
    def span(number, name, start, length):
        return {"traceID": f"t{number}", "spanID": f"{name}{number}", "operationName": name, "processID": "p1"} | {
            "startTime": start,
            "duration": length,
        }

    return [
        {
            "traceID": f"t{number}",
            "spans": [span(number, "query", came * 10**6 + 9, 7), span(number, "get", came * 10**6, talk * 1000)],
            "processes": {"p1": {"serviceName": "web"}},
        }
        for number, came, _, talk, _ in CUSTOMERS
    ]


SPANS = {
    "reply": lambda: json.dumps({"data": traces(), "total": 0, "errors": None}),
    "traces": lambda: lines(traces()),
    "spans": lambda: lines(span for trace in traces() for span in trace["spans"]),
    "stored": lambda: lines({"_source": span} for trace in traces() for span in trace["spans"]),
}


@pytest.mark.parametrize("form", SPANS)
def test_jaeger(read, form):
    log = read(SPANS[form]())
    assert len(log) == 2 * COUNT and any("root == True" in note for note in log.reading.notes)
    roots = read(SPANS[form](), where="root == True")
    np.testing.assert_allclose(roots.to_frame()["duration"], TALK / 1000)
    assert arrivals(roots).tolist() == CAME.tolist()


def access_log(ending):
    return "".join(
        f'2001:db8::1 - - [{stamp(came + 7200, "%d/%b/%Y:%H:%M:%S")} +0200] "GET /a?b=1,2 HTTP/1.1" 200 512'
        + ending.format(s=f"{talk / 1000:.3f}", part=f"{talk / 2000:.3f}", us=talk * 1000, ms=talk)
        + "\n"
        for _, came, _, talk, _ in CUSTOMERS
    )


@pytest.mark.parametrize(
    "ending, is_end",
    [
        (' "-" "Mozilla/5.0 (X11; \\"a\\") 1.234" {s}', True),
        (' "-" "curl" "-" {s} {part}, 0.000 .', True),
        (' "-" "curl" urt="{part}" rt={s}', True),
        (' "-" "curl" 431 {s} [web-80] [] 10.0.0.1:80 512 {part} 200', True),
        (" {us}", False),
        (' {us} "-" "curl"', False),
        (' "-" "curl" **0/{us}**', False),
        (' "-" "curl" duration_ms={ms}', False),
    ],
)
def test_access_logs(read, ending, is_end):
    log = read(access_log(ending) + "a broken line\n")
    np.testing.assert_allclose(log.to_frame()["duration"], TALK / 1000)
    np.testing.assert_allclose(arrivals(log) - CAME, -TALK / 1000 if is_end else 0, atol=1e-5)
    assert log.to_frame()["arrival"][0].utcoffset().total_seconds() == 7200
    assert log.reading.set_aside["line is no request"]["count"] == 1


def test_an_access_log_with_a_doubtful_request_time_or_none(read):
    with pytest.raises(dgst.InputError, match="unit"):
        read(access_log(" {ms}"))
    np.testing.assert_allclose(read(access_log(" {ms}"), unit="ms").to_frame()["duration"], TALK / 1000)
    assert read(access_log(" 2")).to_frame()["duration"].eq(2).all()
    assert arrivals(read(access_log(' "-" "curl"'))).tolist() == CAME.tolist()
    assert any("Several fields" in note for note in read(access_log(" {ms} {us}")).reading.notes)


@pytest.mark.parametrize("name, pattern", [("time_iso8601", "%FT%T+00:00"), ("time_local", "%d/%b/%Y:%T +0000")])
def test_nginx_in_json(read, name, pattern):
    log = read(lines({name: stamp(came, pattern), "request_time": talk / 10} for _, came, _, talk, _ in CUSTOMERS))
    np.testing.assert_allclose(arrivals(log), np.sort(CAME - TALK / 10), rtol=0, atol=1e-5)


@pytest.mark.parametrize("columns", [["JobName"], ["JobName", "Partition"]])
@pytest.mark.parametrize("first_id", [100, 1000])
def test_sacct_with_ids_cut_short(read, columns, first_id):
    rows = []
    for number, came, wait, talk, _ in CUSTOMERS:
        job = f"73100200_{first_id + number}"
        times = {"Start": stamp(came + wait)[:-1], "End": stamp(came + wait + talk)[:-1]}
        rows.append({"JobID": job, "JobName": "fit", "Partition": "cpu", "Submit": stamp(came)[:-1]} | times)
        for step, name in (("batch", "batch"), ("0", "python")):
            rows.append({"JobID": f"{job}.{step}", "JobName": name, "Submit": times["Start"]} | times)
    frame = pd.DataFrame(rows).fillna("")[["JobID", *columns, "Submit", "Start", "End"]]
    frame["JobID"] = [each if len(each) <= 12 else each[:11] + "+" for each in frame["JobID"]]
    grid = [frame.columns, ["-" * 19] * frame.shape[1], *frame.to_numpy()]
    log = read("\n".join(" ".join(cell.rjust(19) for cell in row) for row in grid))
    assert log.to_frame()["duration"].tolist() == TALK.tolist()


@pytest.mark.parametrize("extra", ["", " 7 8", " {1,2} long"])
@pytest.mark.parametrize("unrun", [0, -1])
def test_swf_with_cancelled_jobs_and_extra_fields(read, extra, unrun):
    jobs = [
        f"{number} {came} {wait} {unrun if quits else talk} 1 -1 -1 1 900 -1 {5 if quits or number == 1 else 1} "
        f"3 1 -1 1 -1 -1 -1{extra * (number % 3)}"
        for number, came, wait, talk, quits in CUSTOMERS
    ]
    log = read("\n".join(["; Version: 2.2", *jobs]))
    assert log.to_frame()["duration"].tolist() == TALK[~QUITS].tolist()
    assert log.to_frame(abandoned=True)["wait"].tolist() == WAIT.tolist()
    assert arrivals(log).tolist() == CAME[~QUITS].tolist()


@pytest.mark.parametrize("edges", [False, True])
@pytest.mark.parametrize("save", [json.dumps, lines, lambda pages: "".join(json.dumps(p, indent=1) for p in pages)])
@pytest.mark.parametrize("size", [COUNT, COUNT - 1, 5])
def test_graphql_pages(read, edges, save, size):
    issues = [
        {"number": number, "createdAt": stamp(came), "closedAt": None if is_open else stamp(came + talk)}
        | {"comments": {"nodes": [{"createdAt": stamp(came + 1)}]}}
        for number, came, _, talk, is_open in CUSTOMERS
    ]

    def page(nodes):
        records = {"edges": [{"cursor": "x", "node": node} for node in nodes]} if edges else {"nodes": nodes}
        repository = {"nameWithOwner": "a/b", "issues": {"pageInfo": {"hasNextPage": False}} | records}
        return {"data": {"rateLimit": {"cost": 1, "resetAt": stamp(CAME[-1])}, "repository": repository}}

    log = read(save([page(issues[first : first + size]) for first in range(0, COUNT + 1, size)]))
    np.testing.assert_array_equal(log.to_frame()["duration"], np.where(QUITS, np.nan, TALK))
    assert log.reading.format == "github" and not log.reading.set_aside


def workbook(tmp_path, sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


def visits(first, last, pattern="%Y-%m-%d %H:%M:%S"):
    rows = [(stamp(came, pattern), stamp(came + talk, pattern)) for _, came, _, talk, _ in CUSTOMERS[first:last]]
    return [("Opened", "Closed"), *rows]


def test_like_worksheets_are_one_log(tmp_path):
    swapped = [row[::-1] for row in visits(10, 23)]
    path = workbook(tmp_path, {"About": [["Our desk"]], "A": visits(0, 10), "B": swapped, "C": visits(23, 24)})
    frame = dgst.read_log(path, group="sheet").to_frame()
    assert sorted(frame["duration"]) == sorted(TALK) and set(frame["group"]) == {"A", "B", "C"}
    assert len(dgst.read_log(path, sheet="A")) == 10 and len(dgst.read_log(path, sheet="A,C")) == 11


@pytest.mark.parametrize(
    "reason, sheets",
    [
        ("repeat each other", {"All": visits(0, 24), "Urgent": visits(3, 9)}),
        ("different columns", {"A": visits(0, 9), "B": [("On duty", "Off duty"), *visits(9, 24)[1:]]}),
        ("no dates", {"Mon": visits(0, 9, "%H:%M:%S"), "Tue": visits(9, 24, "%H:%M:%S")}),
    ],
)
def test_other_worksheets_need_a_choice(tmp_path, reason, sheets):
    with pytest.raises(dgst.InputError, match=f"(?s){reason}.*data.sheet="):
        dgst.read_log(workbook(tmp_path, sheets))


def xes(prefix=""):
    def event(name, second):
        note = '<string key="note" value="x"><string key="concept:name" value="inner"/></string>'
        time = f'<date key="time:timestamp" value="{stamp(second)}"/>'
        return f'<event><string key="concept:name" value="{name}"/>{time}{note}</event>'

    cases = "".join(
        f'<trace><string key="concept:name" value="{number // 2}"/>{event("Ask", came)}{event("Pay", came + talk)}'
        f'<int key="size" value="{number}"/></trace>\n'
        for number, came, _, talk, _ in CUSTOMERS
    )
    defaults = '<global scope="event"><string key="org:resource" value="none"/></global>'
    text = f'<log xmlns:x="http://www.xes-standard.org/">{defaults}{cases}<trace></trace></log>'
    return text.replace("<", f"<{prefix}").replace(f"<{prefix}/", f"</{prefix}")


@pytest.mark.parametrize("content", [xes().encode(), gzip.compress(xes("x:").encode())], ids=["plain", "packed"])
def test_xes_gives_a_row_for_each_event(tmp_path, content):
    (tmp_path / "log").write_bytes(content)
    [table] = read_tables(tmp_path / "log", Options())
    assert table.columns == ["case:concept:name", "concept:name", "time:timestamp", "note", "case:size"]
    assert table.frame["concept:name"].tolist() == ["Ask", "Pay"] * COUNT
    assert table.frame["case:concept:name"].nunique() == COUNT
    assert table.set_aside["trace with no events"]["count"] == 1


def test_each_trace_of_xes_is_a_customer(read):
    assert read(xes()).to_frame()["duration"].tolist() == TALK.tolist()


def test_xes_with_a_doctype_is_refused(read):
    with pytest.raises(dgst.InputError, match="DOCTYPE"):
        read('<!DOCTYPE log [<!ENTITY a "b">]>' + xes())


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, rows, still_open, median, abandoned",
    [
        ("three_cases.xes", 3, 0, 7200, 0),
        ("sacct_default_width.txt", 20, 0, 507, 0),
        ("actions_runs.json", 30, 2, 412, 0),
        ("amazon_connect.jsonl", 26, 0, 319.5, 4),
        ("asterisk_queue_log.txt", 15, 0, 280, 3),
        ("nginx_access.log", 30, 0, 0.3865, 0),
        ("jaeger_api.json", 30, 0, 0.1516, 0),
        ("jaeger_spans.jsonl", 30, 0, 0.1516, 0),
        ("swf_extra_fields.swf", 30, 0, 37310.5, 0),
    ],
)
def test_a_sample_export(real, name, rows, still_open, median, abandoned):
    log = dgst.read_log(real / "exports" / name)
    frame = log.to_frame()
    assert (len(frame), frame["open"].sum(), len(log.to_frame(abandoned=True))) == (rows, still_open, rows + abandoned)
    assert frame["duration"].median() == pytest.approx(median, abs=1e-4)
