"""How columns get their roles, which rows are open, and what is offered and warned of."""

import shlex

import numpy as np
import pandas as pd
import pytest

import dgst
from dgst.logs.customers import AGE
from dgst.logs.log import customers_of

ROWS = 40
RNG = np.random.default_rng(15)
CAME = pd.Series(pd.Timestamp("2024-05-13 06:00") + pd.to_timedelta(RNG.integers(600, 9000, ROWS).cumsum(), "s"))
STAY = RNG.integers(300, 3300, ROWS)
LEFT = CAME + pd.to_timedelta(STAY, "s")
STAY_AS_CLOCK = pd.to_datetime(STAY, unit="s").strftime("%H:%M:%S")
MARKED = np.arange(ROWS) % 4 == 3


def read(columns, **options):
    return dgst.read_log(pd.DataFrame(columns), **options)


def notes(columns, **options):
    return "\n".join(read(columns, **options).reading.notes)


def offers(columns, **options):
    with pytest.raises(dgst.InputError) as error:
        read(columns, **options)
    return [word for word in str(error.value).split() if word.startswith("data.")]


def day(moments):
    return moments.dt.strftime("%d.%m.%Y")


def clock(moments):
    return moments.dt.strftime("%H:%M:%S")


@pytest.mark.parametrize("length", ["Time on Task", "time_at_site", "Time Taken", "Mean time to close", "Einsatz"])
@pytest.mark.parametrize("arrival", ["Called Out", "Alarm"])
def test_a_length_that_looks_like_a_clock(arrival, length):
    found = read({length: STAY_AS_CLOCK, "Date": day(CAME), arrival: clock(CAME)}).to_frame()
    assert found["arrival"].tolist() == CAME.tolist() and found["duration"].tolist() == STAY.tolist()


def test_a_time_of_day_that_is_named_like_a_length():
    columns = {"Date": day(CAME), "Received": clock(CAME), "Time on Scene": clock(CAME + (LEFT - CAME) / 2)}
    log = read(columns | {"Cleared": clock(LEFT)})
    assert log.to_frame()["duration"].tolist() == STAY.tolist()
    assert "data.start='Time on Scene'" in "".join(log.reading.notes)


def test_lengths_under_the_name_of_a_time():
    assert "data.duration='Close Time'" in notes({"Opened": CAME, "Close Time": STAY_AS_CLOCK})
    columns = {"Opened": CAME, "Answer Time": STAY_AS_CLOCK, "Talk Time": STAY_AS_CLOCK}
    assert "data.wait='Answer Time'" in notes(columns) and "start" not in read(columns).reading.roles


def test_a_countdown_is_no_departure():
    columns = {"Created": CAME, "Updated": LEFT, "Resolved": None}
    log = read(columns | {"Custom field (Time to resolution)": clock(LEFT).str[:5]})
    assert log.to_frame()["open"].all() and "data.departure=Updated" in "".join(log.reading.notes)
    assert offers(columns | {"Time to resolution": STAY_AS_CLOCK})[0] == "data.departure=Resolved"
    time_left = {"Time left": clock(LEFT + pd.Timedelta("12h"))}
    assert offers(columns | time_left)[0] == "data.departure=Resolved"
    assert "countdown" in notes({"Created": CAME} | time_left)


@pytest.mark.parametrize("options", [{}, {"arrival": "Start Date", "departure": "End Date"}])
@pytest.mark.parametrize("whole", [1, 15, 30])
@pytest.mark.parametrize("dates_too", [False, True])
def test_clocks_of_which_some_hold_dates(options, whole, dates_too):
    is_whole = np.arange(ROWS) < whole
    columns = {}
    for name, moments in {"Start": CAME, "End": LEFT + pd.Timedelta("2D")}.items():
        both = day(moments) + " " + clock(moments)
        columns[f"{name} Date"] = day(moments).mask(is_whole & dates_too, both)
        columns[f"{name} Time"] = clock(moments).mask(is_whole, both)
    assert read(columns, **options).to_frame()["duration"].tolist() == (STAY + 2 * 86400).tolist()


def test_a_clock_that_has_a_date_only_for_long_stays():
    left = LEFT.mask(MARKED, LEFT + pd.Timedelta("3D"))
    found = read({"In": CAME, "Out": clock(left).mask(MARKED, day(left) + " " + clock(left))}).to_frame()
    assert found["duration"].tolist() == (STAY + MARKED * 3 * 86400).tolist()


@pytest.mark.parametrize("status", ["RUNNING", "in_progress", "Pending Vendor", "2 - In Progress", "queued", "Active"])
@pytest.mark.parametrize(("ending", "options"), [({"elapsed_s": STAY}, {}), ({"seen": LEFT}, {"departure": "seen"})])
def test_a_status_makes_a_row_open(status, ending, options, caplog):
    columns = {"created": CAME, "Job State": np.where(MARKED, status, "Done")} | ending
    log = read(columns, **options)
    assert log.to_frame()["open"].tolist() == MARKED.tolist() and "marks 10 rows" in caplog.text
    assert customers_of(log).until == LEFT.max().timestamp()
    assert not read(columns, still_open="none", **options).to_frame()["open"].any()


@pytest.mark.parametrize(
    "other",
    [
        {"Payment Status": np.where(MARKED, "pending", "done")},
        {"status": np.where(MARKED, "active", "lapsed")},
        {"status": MARKED.astype(int)},
        {"resolved?": np.where(MARKED, "N", "Y")},
    ],
)
def test_a_status_of_something_else_opens_no_row(other):
    assert not read({"created": CAME, "duration_s": STAY} | other).to_frame()["open"].any()


@pytest.mark.parametrize(
    ("duration", "flag", "censored", "finished"),
    [
        ("T", "E", 0, 1),
        ("time", "status", 0, 1),
        ("time", "status", 1, 2),
        ("futime", "status", "alive", "dead"),
        ("duration", "observed", False, True),
        ("weeks", "event", 0, 1),
        ("duration", "censored", 1, 0),
        ("tenure", "Churn", "No", "Yes"),
    ],
)
def test_survival_data(duration, flag, censored, finished):
    log = read({"id": range(ROWS), "age": STAY % 50, duration: STAY, flag: np.where(MARKED, censored, finished)})
    customers = customers_of(log)
    order = np.argsort(customers.rows.index)
    assert customers.is_open[order].tolist() == MARKED.tolist()
    assert customers.observed[order] / (604800 if duration == "weeks" else 1) == pytest.approx(STAY)


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["status", "cens"])
def test_a_flag_of_unknown_direction_is_asked_about(cli, flag):
    pd.DataFrame({"duration": STAY, flag: MARKED.astype(int)}).to_csv("spells.csv", index=False)
    choices = cli("inspect", "spells.csv", status=2)[1].splitlines()
    assert "10 (25.0%)" in cli("inspect", "spells.csv", *shlex.split(choices[2]))[0]
    assert "0 (0.0%)" in cli("inspect", "spells.csv", "data.still_open=none")[0]


def test_survival_data_with_a_flag_of_its_own_and_gaps():
    columns = {"month": np.where(np.arange(ROWS) == 0, np.nan, STAY), "arrest": (~MARKED).astype(int)}
    assert "data.still_open='[\"arrest" in offers(columns)
    log = read(columns, still_open="arrest == 0")
    assert log.to_frame()["open"].sum() == 10 and log.reading.set_aside["missing duration"]["count"] == 1


def test_censored_rows_with_arrivals_keep_their_ages():
    rows = customers_of(read({"entered": CAME, "duration_s": STAY, "event": (~MARKED).astype(int)})).rows
    np.testing.assert_array_equal(rows[AGE], np.where(MARKED, STAY, np.nan))
    assert rows["duration"].isna().tolist() == MARKED.tolist()


@pytest.mark.parametrize("options", [{}, {"arrival": "Arrived", "departure": "Left"}])
def test_a_time_within_the_stay_is_offered_as_the_start(options):
    others = {
        "Booked": CAME - pd.Timedelta("1D"),
        "Roomed": CAME + pd.Timedelta("2min"),
        "Billed": LEFT + (LEFT - CAME),
    }
    text = notes({"Arrived": CAME, "Left": LEFT} | others, **options)
    assert "data.start=Roomed" in text and text.count("data.start") == 1


def test_a_simulator_s_output(cli):
    came = RNG.exponential(5, ROWS).cumsum()
    busy = RNG.exponential(5, ROWS)
    columns = {"start_time": came, "end_time": came + busy + MARKED, "activity_time": busy, "replication": MARKED + 1}
    pd.DataFrame(columns).to_csv("runs.csv", index=False)
    out = cli("inspect", "runs.csv")[0]
    assert "data.duration=activity_time" in out and "data.group=replication" in out and "data.covariates" not in out


def test_offers_are_ranked_and_possible():
    never = {"Age": STAY % 80, "reply": np.where(MARKED, 404, 200), "vip": MARKED.astype(int), "row": range(ROWS)}
    never |= {"Booked": CAME - pd.Timedelta("1D"), "user_id": STAY % 9}
    found = offers({"Arrived": CAME, "x": STAY, "y": STAY / 7, "Updated": LEFT} | never)
    assert found == ["data.departure=Updated", "data.duration=y", "data.duration=x", "data.duration=none"]
    assert "40 arrivals" in repr(read({"Arrived": CAME, "PromptTokens": STAY} | never))


def test_offered_units_fit_the_numbers():
    micros = (CAME - pd.Timestamp(0)) // pd.Timedelta("1us")
    found = offers({"startTime": micros, "duration": STAY * 1000})
    assert found[0] == "data.unit=us" and "data.unit=d" not in found
    assert "data.unit=us" not in offers({"started": CAME, "duration": STAY % 60})


GRID = pd.date_range("2024-05-13", periods=ROWS, freq="15min")


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({"opened": CAME, "duration_s": np.where(MARKED, 1.7e9, STAY)}, "decades in 10 rows"),
        ({"opened": CAME, "closed": CAME.shift(-1)}, "equals the gap"),
        ({"opened": GRID, "closed": GRID + pd.Timedelta("15min")}, "lasts 15 min"),
        ({"opened": CAME, "closed": CAME}, "is zero"),
        ({"arrival": STAY.cumsum(), "duration": STAY.cumsum() + STAY[::-1]}, "data.departure=duration"),
    ],
)
def test_an_implausible_result_gets_a_warning(caplog, columns, warning):
    read(columns)
    assert warning in caplog.text


def test_an_export_of_those_who_left_within_a_period_gets_a_warning_and_a_whole_one_none(caplog):
    rng = np.random.default_rng(0)
    came = pd.Timestamp("2024-01-06") + pd.to_timedelta(np.sort(rng.uniform(0, 120, 12_000)), "D")
    left = came + pd.to_timedelta(rng.lognormal(0, 1.5, len(came)), "D")
    after_weekends = (
        came + pd.to_timedelta(np.where(came.day_of_week < 5, 0, 7 - came.day_of_week), "D") + pd.Timedelta("1h")
    )
    for whole in (left, after_weekends, came + pd.Timedelta("30D")):
        read({"opened": came, "closed": whole})
    assert "Nobody left" not in caplog.text
    in_april = left.strftime("%Y-%m") == "2024-04"
    read({"opened": came[in_april], "closed": left[in_april]})
    assert "Nobody left before 2024-04-01" in caplog.text


def test_a_fixed_service_time_is_plausible(caplog):
    read({"opened": CAME, "duration_s": 900})
    assert not caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "rows", "still_open", "median", "hint"),
    [
        ("crew_jobs", {}, 30, 0, 1683, ""),
        ("crew_jobs", {"arrival": "call_out_time"}, 30, 0, 1683, ""),
        ("jira_sla_clock", {}, 20, 20, np.nan, "is empty"),
        ("clock_column_half_datetimes", {}, 30, 0, 26250, ""),
        (
            "clock_column_half_datetimes",
            {"arrival": "Date Event Began", "departure": "Date of Restoration"},
            30,
            0,
            26250,
            "",
        ),
        ("clinic_seen", {}, 30, 0, 12810, "data.start='Nurse Seen'"),
        ("clinic_seen", {"start": "Nurse Seen"}, 30, 0, 9450, ""),
        ("simmer_arrivals", {"duration": "activity_time"}, 40, 0, 5.195, "data.group=replication"),
        ("arrivals_only", {}, 40, 0, np.nan, "arrivals alone"),
        ("durations_with_event_flag", {}, 12, 7, 88, "made up"),
    ],
)
def test_a_real_export(real, name, options, rows, still_open, median, hint):
    log = dgst.read_log(real / "exports" / f"{name}.csv", **options)
    frame = log.to_frame()
    assert (len(frame), frame["open"].sum()) == (rows, still_open)
    assert frame["duration"].median() == pytest.approx(median, abs=1e-3, nan_ok=True)
    assert hint in "".join(log.reading.notes)


@pytest.mark.slow
def test_the_real_survival_data_gives_its_exponential_mean(real):
    log = customers_of(dgst.read_log(real / "exports" / "durations_with_event_flag.csv"))
    assert log.observed.sum() / (~log.is_open).sum() == pytest.approx(248.6)
