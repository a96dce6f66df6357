"""One seeded log, written the way that various programs and people write theirs."""

import datetime as dt
import json
import re
import shlex

import numpy as np
import openpyxl
import pandas as pd
import pytest

import dgst

COUNT = 60
_rng = np.random.default_rng(0)
CAME = pd.Series(pd.Timestamp("2024-04-09") + pd.to_timedelta(np.sort(_rng.choice(9000, COUNT, False)), "min"))
STAY = pd.Series(_rng.integers(2, 200, COUNT) * 60)
LEFT = CAME + pd.to_timedelta(STAY, "s")
LATE = LEFT + pd.Timedelta("2D")
LAST = np.arange(COUNT) >= 40
RECORDS = [{"opened": str(came), "closed": str(left)} for came, left in zip(CAME, LEFT, strict=True)]


def text(times, form="%Y-%m-%d %H:%M:%S"):
    return times.map(lambda time: re.sub(r"%.", lambda code: time.strftime(code[0]), form))


def clock(seconds):
    return seconds.map(lambda each: f"{each // 3600:02}:{each // 60 % 60:02}:{each % 60:02}")


def check(source, stay=STAY, **options):
    log = dgst.read_log(pd.DataFrame(source) if isinstance(source, dict) else source, **options)
    frame = log.to_frame()
    np.testing.assert_allclose(frame["duration"], stay, atol=1e-2)
    if frame["arrival"].dtype.kind == "M":
        assert frame["arrival"].dt.tz_localize(None).tolist() == CAME.tolist()
    return log


def saved(folder, content):
    (folder / "log").write_text(content, encoding="utf-8")
    return folder / "log"


def workbook(folder, rows, clocks=""):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell in (cell for column in clocks for cell in book.active[column]):
        cell.number_format = "h:mm:ss"
    book.save(folder / "log.xlsx")
    return folder / "log.xlsx"


@pytest.mark.parametrize(
    "form",
    [
        "%d%b%Y:%H:%M:%S",
        "[%d/%b/%Y:%H:%M:%S +0000]",
        "Mo., %d.%m.%Y %H:%M Uhr",
        "%d/%m/%Y à %Hh%M",
        "%d.%m.%Y klo %H.%M",
        "%d апреля %Y г. %H:%M",
        "%Y年%m月%d日(月) %H時%M分",
        "%Y-%m-%d %p %I:%M:%S",
        "%d/%m/2567 %H:%M",
        "%Y-%m-%d %H:%M:%S IST",
        "%Y-%m-%d %H:%M:%S Europe/Oslo",
        "%Y-%m-%d %H:%M:%S +0200 CEST",
    ],
)
def test_moments_from_elsewhere(form):
    came, left = (text(each, form).str.replace("AM", "오전").str.replace("PM", "오후") for each in (CAME, LEFT))
    check({"opened": came, "closed": left})


def test_moments_from_dotnet():
    came, left = (each.astype("datetime64[ms]").astype("int64") for each in (CAME, LEFT))
    check({"opened": came.map("/Date({})/".format), "closed": left.map("/Date({})/".format)})
    check({"opened": (came + 62135596800000) * 10**4, "closed": (left + 62135596800000) * 10**4})


@pytest.mark.parametrize(
    ("name", "lengths"),
    [
        ("Resolution Time", clock(STAY)),
        ("Time to Resolution", clock(STAY)),
        ("Resolution Time (hours)", STAY / 3600),
        ("Duration (hh:mm)", clock(STAY).str[:5]),
        ("Duration", clock(STAY).str.removeprefix("00:")),
        ("calendar_duration", "1970-01-01 " + clock(STAY)),
        ("対応時間", (STAY // 60).map("{}分".format)),
    ],
)
def test_lengths_are_not_taken_for_times_of_day(name, lengths):
    check({"Created": CAME, name: lengths, "run_attempt": 1})


@pytest.mark.parametrize("form", ["%H:%M", "%H%M", "%Hh%M", "%H.%M", "1899-12-30 %H:%M:%S"])
@pytest.mark.parametrize("options", [{}, {"arrival": "ADMITTIME", "departure": "DISCHTIME"}])
def test_each_clock_keeps_its_own_date(form, options):
    columns = {"ADMITDATE": text(CAME, "%Y-%m-%d"), "DISCHDATE": text(LATE, "%Y-%m-%d")}
    check(columns | {"ADMITTIME": text(CAME, form), "DISCHTIME": text(LATE, form)}, STAY + 2 * 86400, **options)


def test_dates_for_clocks():
    clocks = {"start": text(CAME, "%H:%M"), "end": text(LEFT, "%H:%M")}
    check({"year": 2024, "month": 4, "day": CAME.dt.day} | clocks)
    check({"date": CAME.dt.date.mask(CAME.dt.date.duplicated())} | clocks)
    running = clock((LATE - CAME.dt.normalize()).dt.total_seconds().astype(int))
    check({"date": CAME.dt.date} | clocks | {"end": running}, STAY + 2 * 86400)


def test_who_has_left_is_not_open():
    some = np.arange(COUNT) < 3
    dated = {"Start Date": CAME.dt.date, "Start Time": CAME.dt.time, "End Date": LEFT.dt.date}
    rounded = {"Trip Start": CAME.dt.round("15min"), "Trip End": LEFT.dt.round("15min")}
    for columns in (dated | {"End Time": LEFT.dt.time.mask(some)}, rounded | {"Trip Seconds": STAY.mask(some)}):
        frame = dgst.read_log(pd.DataFrame(columns)).to_frame()
        assert sorted(frame["duration"]) == sorted(STAY[~some])


def test_waits():
    served = CAME + pd.Timedelta("1min")
    check({"queueTime": CAME, "startTime": served, "finishTime": LEFT}, STAY - 60)
    check({"start": CAME, "answer": served, "end": LEFT}, STAY - 60)
    check({"created": CAME, "resolved": LATE, "Start date": CAME.dt.ceil("D")}, STAY + 2 * 86400)
    assert "wait" not in check({"opened": CAME, "wait_s": 60, "total_duration_s": STAY}).to_frame()


def test_clocks_without_dates():
    gaps = CAME.diff().dt.total_seconds().fillna(0)
    assert check({"Inter Arrival Time": gaps, "Service Time": STAY}).to_frame()["arrival"].tolist() == list(
        gaps.cumsum()
    )
    check({"arrival": CAME - CAME[0], "departure": LEFT - CAME[0]})
    check({"arrival_min": gaps.cumsum() / 60, "departure_s": gaps.cumsum() + STAY})
    check({"arrival": gaps.cumsum(), "duration_min": STAY / 60}, unit="s")


def test_a_name_can_give_utc():
    columns = {"opened_utc": CAME - pd.Timedelta("2h"), "closed": LEFT}
    check(columns, timezone="Europe/Oslo")
    check({"opened (UTC+2)": CAME, "closed": LEFT}, timezone="Europe/Oslo")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "opened"),
    [
        *(
            ({"opened": CAME, "closed": text(LEFT).mask(LAST, value)}, 20)
            for value in ("Unknown", "1900-01-01 00:00:00", "2099-12-31", "9999-12-31")
        ),
        ({"opened": CAME, "duration_s": STAY.mask(LAST, -1)}, 20),
        ({"departure": CAME, "arrival": LEFT}, 0),
        ({"opened": text(CAME, "%y%m%d%H%M"), "closed": text(LEFT, "%y%m%d%H%M")}, 0),
        ({"opened": text(CAME, "%H%M"), "closed": text(LEFT, "%H%M")}, 0),
    ],
)
def test_the_suggested_override_works_when_pasted(cli, columns, opened):
    pd.DataFrame(columns).to_csv("log.csv", index=False)
    advice = re.search(r"data\.(?!max_failed).*?(?= or data|$)", cli("inspect", "log.csv", status=2)[1], re.MULTILINE)
    out = cli("inspect", "log.csv", *shlex.split(advice[0]))[0]
    assert "60 kept" in out and f"({STAY[: COUNT - opened].median():,.0f} s)" in out


@pytest.mark.parametrize(
    ("columns", "options", "warning"),
    [
        ({"opened": text(CAME, "%Y-%m-%d %I:%M"), "duration_s": STAY}, {}, "AM and PM"),
        ({"opened": CAME, "closed": LATE.dt.date}, {}, "no time of day"),
        ({"call_time": CAME, "arrived": LEFT, "cleared": LATE}, {}, "data.arrival=call_time"),
        ({"opened": CAME, "duration_min": STAY}, {"unit": "s"}, "not in min"),
        ({"opened": CAME, "duration_s": STAY, "censored": LAST}, {}, "such as row 41"),
    ],
)
def test_a_doubtful_reading_gets_a_warning(caplog, columns, options, warning):
    dgst.read_log(pd.DataFrame(columns), **options)
    assert warning in caplog.text


def test_overlapping_files_get_a_warning(tmp_path, caplog):
    pd.DataFrame(RECORDS[:40]).to_csv(tmp_path / "a.csv", index=False)
    pd.DataFrame(RECORDS[30:]).to_csv(tmp_path / "b.csv", index=False)
    dgst.read_log(tmp_path)
    assert "10 rows, such as b.csv line 2" in caplog.text


def test_damaged_numbers_are_refused():
    with pytest.raises(dgst.InputError, match="rounded the times"):
        check({"opened": ["1.71014E+12"], "closed": ["1.71015E+12"]})
    with pytest.raises(dgst.InputError, match="centuries"):
        check({"opened": CAME, "duration_s": STAY * 10**9})


@pytest.mark.parametrize(
    "documents",
    [
        [{"north": RECORDS[:20], "south": RECORDS[20:]}],
        [[{"site": "north", "visits": RECORDS[:20]}, {"site": "south", "visits": RECORDS[20:]}]],
        [{"startAt": first, "issues": RECORDS[first : first + 30]} for first in (0, 30)],
        [{"data": {"repository": {"nodes": RECORDS[first : first + 30]}}} for first in (0, 30)],
        [{f"T{place}": record | {f"extra{place % 2}": 1} for place, record in enumerate(RECORDS)}],
        [[list(record.values()) for record in RECORDS]],
        [record | {"comments": [{"at": record["opened"]}], "user": {"opened": "2001-01-01"}} for record in RECORDS],
    ],
)
def test_every_record_of_nested_json_is_found(tmp_path, documents):
    check(saved(tmp_path, "\n".join(map(json.dumps, documents))))


def test_unlike_json_arrays_need_a_choice(tmp_path):
    path = saved(tmp_path, json.dumps({"tickets": RECORDS, "users": [{"opened": "2001-01-01"}] * 99}))
    with pytest.raises(dgst.InputError, match=r"data\.sheet=tickets"):
        check(path)
    check(path, sheet="tickets")


@pytest.mark.parametrize(("head", "line"), [("|opened|closed|\n|:--|--:|", "|{}|{}|"), ('"opened,closed"', '"{},{}"')])
def test_tables_in_text(tmp_path, head, line):
    path = saved(tmp_path, "\n".join([head, *map(line.format, CAME, LEFT)]))
    assert not check(path).reading.set_aside


@pytest.mark.parametrize("ending", ["End", "Elapsed"])
@pytest.mark.parametrize("parsable", [False, True])
def test_sacct(tmp_path, ending, parsable):
    jobs = pd.DataFrame({"JobID": CAME.index.astype(str), "Account": np.where(LAST, "", "a b"), "Submit": text(CAME)})
    jobs["Start"], jobs["State"] = text(CAME), np.where(LAST, "RUNNING", "COMPLETED")
    jobs[ending] = text(LEFT).mask(LAST, "Unknown") if ending == "End" else clock(STAY)
    rows = [jobs.columns, *jobs.to_numpy(), *jobs.assign(JobID=jobs["JobID"] + ".batch").to_numpy()]
    if not parsable:
        rows = [[cell.rjust(19) for cell in row] for row in [rows[0], ["-" * 19] * 6, *rows[1:]]]
    log = check(saved(tmp_path, "\n".join(map(("|" if parsable else " ").join, rows))), STAY.mask(LAST))
    assert log.reading.left_out["step of a job"]["count"] == COUNT


def test_dates_that_excel_half_converted(tmp_path):
    def cell(time):
        swapped = dt.datetime(time.year, min(time.day, 12), time.month, time.hour, time.minute)
        return swapped if time.day <= 12 else f"{time:%d/%m/%Y %H:%M}"

    check(workbook(tmp_path, [("opened", "closed"), *zip(map(cell, CAME), map(cell, LEFT), strict=True)]))


def test_excel_lengths_of_over_a_day(tmp_path):
    stay = STAY + 86400 * LAST
    check(workbook(tmp_path, [("opened", "duration"), *zip(CAME, stay / 86400, strict=True)], "B"), stay)


def test_a_formula_that_was_never_calculated_is_not_open(tmp_path):
    path = workbook(tmp_path, [("opened", "closed"), (CAME[0], "=A2+1"), *zip(CAME, LEFT, strict=True)])
    assert list(check(path).reading.set_aside) == ["unreadable departure"]
