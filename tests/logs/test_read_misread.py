"""Tables whose columns only their values explain, and hours as people type them."""

import json

import numpy as np
import pandas as pd
import pytest

import dgst
from dgst.model.observations.reading import Clues
from dgst.planning.staffing.typed_hours import hours_text, weekly_hours

TIMES = pd.Series(
    pd.Timestamp("2024-03-04") + pd.to_timedelta(np.random.default_rng(0).exponential(3000, 200).cumsum().round(), "s")
)
STAYS = pd.to_timedelta(np.random.default_rng(1).integers(10, 600, 200), "min")


@pytest.mark.slow
def test_the_files_that_were_misread(real):
    folder = real / "misread"
    for name, rows, groups in (("sequences.csv", 5964, 300), ("nested.json", 478, 30)):
        frame = dgst.read_log(folder / name).to_frame()
        assert (len(frame), frame["group"].nunique()) == (rows, groups) and frame["duration"].isna().all()
    cases = dgst.read_log(folder / "completions.csv").to_frame()
    assert (len(cases), cases["duration"].median()) == (30, 57_330)
    for name in ("posted_waits.csv", "car_park.csv"):
        with pytest.raises(dgst.InputError, match="feed of readings"):
            dgst.read_log(folder / name)
    with pytest.raises(dgst.InputError, match="departure='Résolue'") as caught:
        dgst.read_log(folder / "tickets_french.csv")
    assert "Time to resolution" not in str(caught.value)
    assert dgst.read_log(folder / "tickets_french.csv", departure="Résolue").to_frame()["duration"].median() == 8130


def test_a_number_that_does_not_run_with_the_arrivals_is_no_departure():
    rng = np.random.default_rng(0)
    with pytest.raises(dgst.InputError, match="Cannot tell"):
        dgst.read_log(pd.DataFrame({"time": np.sort(rng.random(200)), "batch": rng.integers(5, 90, 200)}))


def test_a_date_beside_its_own_stamp_is_no_arrival():
    log = dgst.read_log(pd.DataFrame({"Tag": TIMES.dt.date.astype(str), "Zeitpunkt": TIMES}))
    assert log.reading.roles == {"arrival": "Zeitpunkt"}


def test_a_countdown_loses_to_the_stamp_that_it_counts_down_to():
    left = (pd.Timedelta("12h") - STAYS).total_seconds() / 60
    log = dgst.read_log(pd.DataFrame({"creada": TIMES, "resuelta": TIMES + STAYS, "duration (min)": left}))
    np.testing.assert_array_equal(log.to_frame()["duration"], STAYS.total_seconds())


def test_a_feed_of_head_counts_is_what_observed_takes():
    moments = pd.date_range(TIMES[0].ceil("h"), TIMES[199], freq="30min")
    present = [((each >= TIMES) & (each < TIMES + STAYS)).sum() for each in moments]
    feed = pd.DataFrame({"Lot": "North", "Capacity": 90, "Occupancy": present, "LastUpdated": moments})
    log = dgst.read_log(pd.DataFrame({"arrival": TIMES}))._customers
    assert Clues.given(log, None, feed).about(log).usual == pytest.approx(STAYS.mean().total_seconds(), rel=0.1)


def test_the_gaps_of_easytpp_count_and_not_its_times(tmp_path):
    record = {
        "seq_len": 3,
        "time_since_start": [0, 9, 9],
        "time_since_last_event": [0, 1.5, 2],
        "type_event": [1, 0, 1],
    }
    (tmp_path / "train.json").write_text("\n".join([json.dumps(record)] * 2))
    frame = dgst.read_log(tmp_path / "train.json").to_frame().query("group == 1")
    assert frame["arrival"].tolist() == [0, 1.5, 3.5] and frame["type_event"].tolist() == [1, 0, 1]


def test_a_model_reads_its_own_simulated_table():
    model = dgst.load("nyc-taxi")
    table = model.simulate("2h", paths=2)
    one = table[table["path"] == 0]
    assert model.sample(table, 2).shape == (len(table), 2) and len(model.predict(one, draws=50)) == len(one)
    assert model.simulate("1h", 1, history=one)["arrival"].min() >= one["arrival"].max()


@pytest.mark.parametrize(
    ("typed", "read"),
    [
        ("Mon-Fri 9-5", "Mon-Fri 09:00-17:00"),
        ("Mon–Fri 08:00–18:00", "Mon-Fri 08:00-18:00"),
        ("weekdays 9am to 5:30 p.m.; Saturday 10-noon, Sun closed", "Mon-Fri 09:00-17:30, Sat 10:00-12:00"),
        ("Mon 9-12, Tue, Wed 9-12, Fri, Wed 9-12", "Mon-Wed 09:00-12:00, Fri 09:00-12:00"),
        ("Mon-Tue 8-12, 1-5pm", "Mon-Tue 08:00-12:00 and 13:00-17:00"),
        ("Mon 8-12, 1-5", "Mon 08:00-12:00 and 13:00-17:00"),
        ("Sun 22-6", "Mon 00:00-06:00, Sun 22:00-24:00"),
        ("Fri 09:00-05:00", "Fri 09:00-24:00, Sat 00:00-05:00"),
        ("24/7", "Mon-Sun 00:00-24:00"),
        *((typed, None) for typed in ("Mon-Fri", "Funday 9-5", "9-25", "9:70-11")),
    ],
)
def test_hours_as_people_type_them(typed, read):
    if read is None:
        with pytest.raises(dgst.InputError, match="must be such as"):
            weekly_hours(typed)
    else:
        assert hours_text(weekly_hours(typed)) == read
