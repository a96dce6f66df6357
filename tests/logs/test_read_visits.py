"""Logs of networks, with a row for each visit, each case or each event."""

import numpy as np
import pandas as pd
import pytest
from emergency import ROLES, SECOND, read

import dgst
from dgst.datasets import emergency_department


def test_every_shape_of_table_gives_the_same_visits(tmp_path):
    table = emergency_department(2)
    expected = read(table).to_frame()
    columns = {step: [f"{step} {name}" for name in ("queued", "in", "out")] for step in table["step"].unique()}
    wide = table.pivot(index=["patient", "urgency"], columns="step", values=["queued", "in", "out"])
    wide = wide.set_axis([f"{step} {name}" for name, step in wide], axis=1).reset_index()
    wide.to_csv(tmp_path / "wide.csv", index=False)
    events = table.rename(columns={"queued": "schedule", "in": "start", "out": "complete"})
    events = events.melt(["patient", "step", "urgency"], var_name="lifecycle", value_name="time").sample(
        frac=1, random_state=0
    )
    for log in (
        read(table.sample(frac=1, random_state=0)),
        dgst.read_log(tmp_path / "wide.csv", case="patient", stations=columns, categorical=["urgency"]),
        dgst.read_log(events, case="patient", station="step", categorical=["urgency"]),
    ):
        found, wanted = (
            each.astype({"station": str}).sort_values(["case", "arrival"], ignore_index=True)
            for each in (log.to_frame(), expected)
        )
        pd.testing.assert_frame_equal(found, wanted)
    np.testing.assert_array_equal(expected["wait"], (table["in"] - table["queued"]) / SECOND)


def test_starts_and_completions_in_xes_are_paired(tmp_path):
    def event(name, word, minute):
        fields = {
            "concept:name": name,
            "lifecycle:transition": word,
            "time:timestamp": f"2024-01-01T10:{minute:02}:00Z",
        }
        return (
            "<event>" + "".join(f'<string key="{key}" value="{value}"/>' for key, value in fields.items()) + "</event>"
        )

    steps = [
        ("a", "start", 0),
        ("a", "complete", 5),
        ("b", "start", 7),
        ("b", "suspend", 8),
        ("b", "complete", 9),
        ("c", "complete", 20),
    ]
    (tmp_path / "log.xes").write_text(
        "<log>" + f"<trace>{''.join(event(*each) for each in steps)}</trace>" * 2 + "</log>"
    )
    log = dgst.read_log(tmp_path / "log.xes", station="concept:name")
    rows = log.to_frame().drop_duplicates("station")
    assert rows["wait"].tolist() == [0, 120, 660] and rows["duration"].tolist() == [300, 120, 0]
    assert [entry["count"] for entry in log.reading.left_out.values()] == [2]


def test_irregular_visits_are_kept_and_counted():
    table = emergency_department(6).drop(columns="queued")
    second = table.index[table["step"] == "doctor"]
    table.loc[second[:3], "in"] = (
        table.loc[table["step"] == "triage", "in"].to_numpy()[table.loc[second[:3], "patient"] - 1] + SECOND
    )
    table.loc[table.index[table["step"] == "triage"][10:12], "out"] = pd.NaT
    table.loc[second[20], "step"] = None
    first, last = (pd.Timestamp("2025-03-03") + pd.Timedelta(hours=each) for each in (0, 134))
    table = table[table["in"].between(first, last)].assign(out=lambda rows: rows["out"].where(rows["out"] < last))
    log = read(table, arrival=None)
    notes = " ".join(log.reading.notes)
    assert len(log) == len(table) - 1 and log.reading.set_aside["visit with no station"]["count"] == 1
    assert "3 visits began before" in notes and "2 visits have no end" in notes and "still under way" in notes
    assert (log.to_frame()["wait"] >= 0).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"step": np.arange(12_000) % 1500}, "limit of 1,000"),
        ({"patient": 1}, "limit of 10,000"),
    ],
)
def test_a_log_beyond_the_limits_is_refused(change, message):
    times = np.arange(12_000.0)
    table = pd.DataFrame({"patient": times // 3, "step": "a", "queued": times, "in": times, "out": times + 1} | change)
    with pytest.raises(dgst.InputError, match=message):
        dgst.read_log(table, **ROLES)
