"""A generated log never holds more in service than there are servers, however coarsely its times are written."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from conftest import quick_fit
from pinned import FOLDER, MONDAY, SECOND

import dgst
from dgst import queues

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.filterwarnings("error::RuntimeWarning")]
slow = pytest.mark.slow
LIMIT, USUAL = 600, 240  # seconds: no job of the invented log takes longer, and a fifth take the usual time
# The steps in seconds of the arrivals, of the starts or waits, and of the ends or durations. 0 is continuous.
STEPS = [(1, 1, 1), (60, 60, 60), (0.1, 0.1, 0.1), (0, 0, 0), (60, 1, 1), (1, 60, 60), (1, 1, 60), (1, 60, 1)]
STEPS += [(0, 1, 1), (1, 0, 0)]
COLUMNS = [("start", "departure"), ("wait", "duration"), ("start", "duration")]


def nanoseconds(column):
    """Times as whole numbers, so that no sum of floats decides a tie."""
    if column.dtype.kind == "M":
        return (column - MONDAY).dt.as_unit("ns").astype("int64").to_numpy()
    return (column.to_numpy(float) * 1e9).round().astype("int64")


def services(table, arrival="arrival", wait="wait", duration="duration"):
    """When each row's service starts and ends, from whichever columns the table has."""
    start = nanoseconds(table["start"]) if "start" in table else nanoseconds(table[arrival]) + nanoseconds(table[wait])
    return start, nanoseconds(table["departure"]) if "departure" in table else start + nanoseconds(table[duration])


def most_in_service(start, end, sizes=1):
    sizes = np.broadcast_to(sizes, start.shape)
    changes = pd.Series(np.append(sizes, -sizes)).groupby(np.append(start, end)).sum()
    return changes.cumsum().max()


def most_at_one_server(start, end, names):
    return max(most_in_service(start[names == name], end[names == name]) for name in set(names))


def desk(steps, columns):
    """The log of three servers who are busy 80% of the time. Each pauses for 20 s after a job."""
    rng = np.random.default_rng(0)
    arrival = rng.exponential(130, 2000).cumsum()
    work = np.where(rng.random(2000) < 0.2, USUAL, rng.gamma(3, 105, 2000).clip(61, LIMIT))
    wait = queues.fifo(arrival, work + rng.exponential(20, 2000), 3).wait.numpy()
    times = {"arrival": arrival, "start": arrival + wait, "departure": arrival + wait + work}
    times |= {"wait": wait, "duration": work}
    table = {}
    for name, step in zip(("arrival", *columns), steps, strict=True):
        values = (np.round(times[name] / step) * step).round(6) if step else times[name]
        table[name] = values if name in ("wait", "duration") else MONDAY + pd.to_timedelta(values, "s").round("us")
    table = pd.DataFrame(table).assign(agent=rng.choice(list("ABC"), 2000))
    if "start" in table:
        table["start"] = table[["start", "arrival"]].max(axis=1)
    return table


@cache
def desk_model(steps, columns, preset=("nte-l",)):
    roles = {name: name for name in ("arrival", *columns)}
    return quick_fit(dgst.read_log(desk(steps, columns).drop(columns="agent"), **roles, unit="s"), *preset)


@slow
@pytest.mark.parametrize("columns", COLUMNS, ids="-".join)
@pytest.mark.parametrize("steps", STEPS, ids=str)
def test_no_rounding_overfills_the_servers_or_moves_the_means(steps, columns):
    model = desk_model(steps, columns)
    for changes in ({"servers": 3}, {"servers": 2, "speed": 1.7}, {"servers": 16, "demand": 5.5}):
        table, exact = model.generate("3d", **changes), model.simulate("3d", 1, **changes)
        start, end = services(table)
        waits = (start - nanoseconds(table["arrival"])) / 1e9
        assert most_in_service(start, end) == changes["servers"]
        assert len(table) == len(exact) and (end >= start).all() and (waits >= 0).all()
        lost = exact["duration"].mean() - (end - start).mean() / 1e9
        # Where starts and ends lie on different grids, an end must give way to the next start.
        assert -2 < lost < (2 if max(steps[1:]) <= 1 or steps == (60, 60, 60) else max(steps) / 3)
        assert waits.mean() == pytest.approx(exact["wait"].mean(), rel=0.15, abs=3)


@slow
@pytest.mark.parametrize("columns", COLUMNS[:2], ids="-".join)
@pytest.mark.parametrize("steps", [(1, 1, 1), (60, 1, 1), (0.1, 0.1, 0.1), (60, 60, 60), (0, 1, 1)], ids=str)
def test_point_masses_are_kept(steps, columns):
    model = desk_model(steps, columns, ("ras", "model.adversarial_steps=0", "model.ensemble=1"))
    exact = model.simulate("3d", 1, servers=3)["duration"].round(6).to_numpy()
    start, end = services(model.generate("3d", servers=3))
    for length in (USUAL, LIMIT):
        is_at = abs(exact - length) < steps[2] / 2
        lost = length - (end - start)[is_at] / 1e9
        assert is_at.mean() > 0.02
        if steps[0]:
            assert (lost == 0).all()
        else:  # where starts lie on no grid, an end is rounded or gives way to the next start
            assert (abs(lost) <= steps[2] + 1e-3).all()


@cache
def saved(name):
    return dgst.load(FOLDER / name)


def with_pool(name, **changes):
    model = dgst.load(FOLDER / name)
    system = model._fitted.system
    return dgst.Model(replace(model._fitted, system=replace(system, mechanism=replace(system.mechanism, **changes))))


@pytest.mark.parametrize("speed", [pytest.param(None, marks=slow), 0.77, pytest.param(1.3, marks=slow)])
def test_jobs_fit_their_cluster_and_their_time_limits(speed):
    changes = {"servers": 16, "speed": speed, "demand": 1.2}
    table, exact = saved("ruled").generate("10d", **changes), saved("ruled").simulate("10d", 1, **changes)
    assert most_in_service(*services(table, "sent", "held", "ran"), table["cpus"].to_numpy()) == 16
    assert (table["ran"] <= table["asked"]).all() and table["ran"].min() >= 1
    is_killed = exact["duration"] == exact["asked"]
    assert (table["ran"] == table["asked"])[is_killed].all() and (is_killed.any() or speed > 1)
    assert table["ran"].mean() == pytest.approx(exact["duration"].mean(), rel=0.001)


@slow
@pytest.mark.parametrize("changes", [{}, {"speed": 1.13}, {"servers": 7, "demand": 2}], ids=str)
def test_each_member_of_a_team_serves_one_at_a_time(changes):
    table, exact = saved("team").generate("5d", **changes), saved("team").simulate("5d", 1, **changes)
    start, end = services(table)
    assert most_in_service(start, end) == table["agent"].nunique() == changes.get("servers", 4)
    assert most_at_one_server(start, end, table["agent"].to_numpy(str)) == 1 and (end > start).all()
    assert table["duration"].mean() == pytest.approx(exact["duration"].mean(), rel=0.003)


@slow
@pytest.mark.parametrize("concurrency", [1, 3])
@pytest.mark.parametrize("speed", [None, 1.13])
def test_agents_who_pause_or_hold_several_calls_are_as_many_as_were_given(concurrency, speed):
    table = with_pool("centre", concurrency=concurrency).generate("4d", servers=4, demand=concurrency, speed=speed)
    table = table[table["outcome"] == "answered"]
    start, end = services(table, "called", "queued", "talk")
    assert most_in_service(start, end) == 4 * concurrency and table["agent"].nunique() == 4
    assert most_at_one_server(start, end, table["agent"].to_numpy(str)) == concurrency


@slow
@pytest.mark.parametrize("speed", [None, {"north": 0.93}])
def test_each_group_keeps_to_its_own_servers(speed):
    table = saved("sites").generate("5d", speed=speed)
    most = {site: most_in_service(*services(rows)) for site, rows in table.groupby("site", observed=True)}
    assert most == {"north": 1, "south": 3}


def visits_in(shape, table):
    """The emergency department's log in some shape, its reading options, and the way back to a row for each visit."""
    names = {"patient": "case", "step": "station", "queued": "arrival", "in": "start", "out": "departure"}
    table = table.rename(columns=names)[list(names.values())]
    times = ["arrival", "start", "departure"]
    if shape == "visits":
        return table, {name: name for name in table}, lambda made: made
    if shape == "lengths":
        lengths = table[times].diff(axis=1)
        table = table.assign(wait=lengths["start"] / SECOND, duration=lengths["departure"] / SECOND)
        table = table.drop(columns=times[1:])
        return table, {name: name for name in table} | {"unit": "s"}, lambda made: made
    if shape == "events":
        words = dict(zip(times, ["schedule", "start", "complete"], strict=True))
        events = table.rename(columns=words).melt(
            ["case", "station"], var_name="lifecycle:transition", value_name="time:timestamp"
        )

        def of_events(made):
            made = made.assign(turn=made.groupby(["case", "station", "lifecycle:transition"], observed=True).cumcount())
            wide = made.pivot(
                index=["case", "station", "turn"], columns="lifecycle:transition", values="time:timestamp"
            )
            return wide.rename(columns={word: name for name, word in words.items()}).reset_index()

        roles = {"case": "case", "station": "station"}
        return events.sort_values("time:timestamp", kind="stable"), roles, of_events
    stations = {name: [f"{name} in", f"{name} out"] for name in table["station"].unique()}
    wide = table.pivot(index="case", columns="station", values=times[1:])
    wide.columns = [stations[station][time == "departure"] for time, station in wide]

    def of_cases(made):
        parts = [made[pair].set_axis(times[1:], axis=1).assign(station=name) for name, pair in stations.items()]
        return pd.concat(parts).dropna()

    return wide.assign(came=table.groupby("case")["arrival"].min()), {"arrival": "came", "stations": stations}, of_cases


@slow
@pytest.mark.parametrize("step", ["1s", "1min"])
@pytest.mark.parametrize("shape", ["visits", "lengths", "events", "cases"])
def test_stations_that_share_a_pool_share_its_servers(shape, step):
    real = dgst.datasets.emergency_department(10)
    real = real.assign(**{name: real[name].dt.round(step) for name in ("queued", "in", "out")})
    table, options, as_visits = visits_in(shape, real)
    model = quick_fit(dgst.read_log(table, **options), "nte-l")
    assert "doctor + review" in str(model.system)
    for speed in (None, {"doctor": 1.13, "triage": 0.9}):
        made = as_visits(model.generate("6d", servers={"doctor": 3, "triage": 2, "scan": 1}, speed=speed))
        for stations, servers in ((["doctor", "review"], 3), (["triage"], 2), (["scan"], 1)):
            assert most_in_service(*services(made[made["station"].isin(stations)])) == servers
        if "case" in made:
            assert most_at_one_server(*services(made), made["case"].to_numpy()) == 1


@slow
@pytest.mark.parametrize("format", ["csv", "parquet", "jsonl", "swf"])
@pytest.mark.parametrize("steps", [(0, 0, 0), (0.1, 0.1, 0.1), (60, 1, 1), None], ids=str)
def test_the_written_file_keeps_to_the_servers(cli, steps, format):
    (saved("ruled") if steps is None else desk_model(steps, COLUMNS[1])).save("model")
    demand = 1.2 if steps is None else 5.5
    cli(
        "generate",
        "model",
        "horizon=4d",
        "servers=16",
        "speed=0.97",
        f"demand={demand}",
        f"format={format}",
        "out=made",
    )
    path = f"made/generated.{format}"
    if format == "swf":
        table = pd.read_csv(path, sep=" ", comment=";", header=None, usecols=range(1, 5))
        table = table.set_axis(["arrival", "wait", "duration", "cpus"], axis=1).replace({"cpus": {-1: 1}})
    else:
        read = {"csv": pd.read_csv, "parquet": pd.read_parquet}.get(format)
        table = read(path) if read else pd.read_json(path, lines=True, precise_float=True)
        table = table.rename(columns={"sent": "arrival", "held": "wait", "ran": "duration"})
        table["arrival"] = pd.to_datetime(table["arrival"], format="ISO8601")
    assert most_in_service(*services(table), np.asarray(table.get("cpus", 1))) == 16
