"""Ordinary desks whose right plan or system is known."""

import heapq
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import QUICK, centre, read_centre

import dgst
from dgst.evaluation.reports.bands import band_verdict
from dgst.logs.clock import Clock
from dgst.model.system.learning import learn_system
from dgst.model.system.roster import Roster
from dgst.planning.staffing.typed_hours import weekly_hours
from dgst.queues.theory import erlang_a_servers

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MONDAY, SECOND = pd.Timestamp("2024-04-01"), pd.Timedelta("1s")


def poisson(rng, days, per_hour, opens=0, closes=24):
    """Seconds from Monday."""
    day = np.repeat(np.arange(days), rng.poisson(per_hour * (closes - opens), days))
    return np.sort(86400 * day + 3600 * rng.uniform(opens, closes, len(day))).round()


def queue(arrival, work, places, rest=None):
    """Each customer's wait and place. A place is held for `rest` longer after a customer who did not wait."""
    free, found = [(0.0, place) for place in range(places)], []
    for row, now in enumerate(arrival):
        wait, place = max(free[0][0] - now, 0), free[0][1]
        heapq.heapreplace(free, (now + wait + work[row] + (0 if rest is None or wait else rest[row]), place))
        found.append((round(wait), place))
    return np.transpose(found)


def fit(arrival, **columns):
    frame = pd.DataFrame({"arrival": MONDAY + arrival * SECOND, **columns})
    log = dgst.read_log(frame, unit="s", server="agent" if "agent" in frame else None)
    return dgst.fit(log, "nte-g", overrides=["trainer.max_epochs=3"], progress=False), log


@pytest.mark.slow
def test_a_pause_that_follows_only_those_who_had_not_waited_is_learned():
    rng = np.random.default_rng(0)
    arrival = np.sort(np.append(poisson(rng, 25, 45, 8, 20), poisson(rng, 25, 35, 10, 14)))
    work = rng.exponential(200, len(arrival)).round()
    wait, agent = queue(arrival, work, 5, rest=rng.exponential(150, len(arrival)))
    frame = pd.DataFrame({"arrival": MONDAY + arrival * SECOND, "wait": wait, "duration": work, "agent": agent})
    server_pool = learn_system(dgst.read_log(frame, unit="s", server="agent")._customers, "auto", False, 0).server_pool
    assert server_pool.pause.idle == pytest.approx(150, rel=0.25) and server_pool.pause.mean < 20
    assert server_pool.pause.mean < server_pool.allowance("erlang_c") < 150


def test_trust_needs_the_target_s_band_to_hold_on_held_out_days():
    cancelling = pd.DataFrame({"customers": [1000, 1000], "simulated": [0.2, 0.8], "real": [0.37, 0.63]})
    right = cancelling.assign(real=[0.3, 0.78])
    for periods, level, is_held_out, is_trusted, words in (
        (cancelling, 0.8, True, False, "do not trust"),
        (right, 0.8, True, True, "can be trusted"),
        (right, 0.8, False, False, "no check"),
        (right, 0.95, True, None, "unchecked"),
    ):
        trust = band_verdict(periods, level, is_held_out)
        assert trust.is_trusted is is_trusted and words in trust.words


def half_hour_report(frame):
    is_served = frame["outcome"] == "answered"
    by_period = frame.assign(
        talk=frame["talk"].where(is_served),
        wait=frame["queued"].where(is_served),
        fast=is_served & (frame["queued"] <= 20),
    ).groupby(frame["called"].dt.floor("30min").rename("Interval"))
    columns = {"Offered": by_period.size(), "Abandoned": by_period.size() - by_period["talk"].count()}
    columns |= {"AHT (s)": by_period["talk"].mean(), "ASA (s)": by_period["wait"].mean()}
    report = pd.DataFrame(columns | {"SL 20s": (100 * by_period["fast"].mean()).map("{:.0f}%".format)}).reset_index()
    return report.assign(**{"Staffed": np.where(report["Interval"].dt.hour < 12, 6, 4)})


@pytest.mark.slow
@pytest.mark.parametrize("dropped", ["ASA (s)", "SL 20s"])
def test_a_report_with_agents_teaches_the_pause_and_the_patience(dropped):
    frame = centre(weeks=3)
    server_pool = learn_system(
        dgst.read_log(half_hour_report(frame).drop(columns=dropped))._customers, "auto", False, 0
    ).server_pool
    assert server_pool.pause.mean + server_pool.pause.idle / 2 == pytest.approx(40, rel=0.3)
    single = read_centre(frame)._customers.everyone()
    assert server_pool.patience.exponential_mean == pytest.approx(
        single[0].rows["wait"].sum() / single[1].sum(), rel=0.3
    )


@pytest.mark.slow
def test_a_report_s_service_level_needs_its_wait_and_its_plan_is_checked_by_band(cli, caplog):
    report = half_hour_report(centre(weeks=2)).rename(columns={"SL 20s": "Service level"})
    assert dgst.read_log(report)._customers.service["level"].isna().all() and "data.within=20s" in caplog.text
    report.to_csv("report.csv", index=False)
    out, _ = cli("staff", "report.csv", "data.within=20s", "horizon=1d", "paths=20", "level=0.95", *QUICK, "out=plan")
    assert "fitted again without those days" in out and "By service level" in Path("plan/report.html").read_text()
    metrics = json.loads(Path("plan/metrics.json").read_text())
    assert metrics["erlang_c"]["pause"] > 0 and "the log ever shows" in Path("plan/report.html").read_text()


@pytest.mark.slow
def test_a_flat_day_in_quarter_hours_is_on_target_in_its_own_table():
    starts = pd.date_range(MONDAY, periods=10 * 96, freq="15min")
    report = pd.DataFrame({"Interval": starts, "Offered": np.random.default_rng(0).poisson(45, 960), "AHT (s)": 400})
    log = dgst.read_log(report)
    model = dgst.fit(log, "nte-l", overrides=["trainer.max_epochs=3"], progress=False)
    table = dgst.staff(model, log, within="30s", period="15min", horizon="12h").schedule
    assert table["servers"].mode()[0] - erlang_a_servers(0.05, 400, np.inf, 0.8, 30) in (0, 1)
    assert (table["service_level"] < 0.78).mean() <= 0.1


@pytest.fixture(scope="module")
def quiet_nights():
    """It never closes, and five calls are under way when its log ends at 20:00."""
    rng = np.random.default_rng(0)
    end = 86400 * 20 + 3600 * 20
    arrival = np.sort(np.append(poisson(rng, 21, 0.3), poisson(rng, 21, 25, 8, 20)))
    arrival = np.append(arrival[arrival < end - 30], [end - 30] * 5)
    work = np.append(rng.exponential(300, len(arrival) - 5).round() + 1, [400] * 5)
    return *fit(arrival, wait=queue(arrival, work, 6)[0], duration=work), MONDAY + end * SECOND


@pytest.mark.slow
def test_quiet_nights_stay_open_and_the_first_is_not_staffed_for_the_day_s_last_calls(quiet_nights):
    model, log, end = quiet_nights
    table = dgst.staff(model, log, start=end, horizon="2d").schedule
    assert table["servers"][~table["start"].dt.hour.between(7, 19)].between(1, 2).all()


@pytest.mark.slow
def test_given_hours_and_a_least_team_are_kept(quiet_nights):
    model, log, _ = quiet_nights
    hours = "Mon-Fri 07:00-21:00, Sat 09:30-13:00"
    table = dgst.staff(model, log, start="2024-04-26", horizon="3d", hours=hours, min_servers=3, paths=20).schedule
    on_duty = table[table["servers"] > 0].groupby(table["start"].dt.day_name())["start"]
    assert on_duty.size().to_dict() == {"Friday": 28, "Saturday": 7} and table["servers"].isin([1, 2]).sum() == 0
    assert on_duty.first().dt.strftime("%H:%M").tolist() == ["07:00", "09:30"]


def test_hours_are_read_or_refused():
    assert weekly_hours("22:00-06:00").sum() == 7 * 8 * 60 and weekly_hours("24/7").all()
    assert np.flatnonzero(weekly_hours("Mon 8-9; Sat, Sun 00:00-24:00").reshape(7, -1).any(1)).tolist() == [0, 5, 6]
    for text in ("always", "Mon-Fri", "09:00-25:00", "T-F 9-17", ""):
        with pytest.raises(dgst.InputError, match="`hours` must be"):
            weekly_hours(text)


@pytest.mark.slow
def test_mail_that_comes_at_night_is_served_in_the_morning():
    rng = np.random.default_rng(0)
    arrival = poisson(rng, 21, 8)
    model, log = fit(arrival, duration=rng.gamma(3, 300, len(arrival)).round())
    options = {"level": 0.9, "within": "24h", "start": "2024-04-22", "horizon": "7d"}
    plan = dgst.staff(model, log, hours="09:00-17:00", **options)
    assert (plan.schedule["servers"] > 0).equals(plan.schedule["start"].dt.hour.between(9, 16))
    assert 1 <= plan.metrics["server_hours"] / (2 * 168) < 1.2 and plan.metrics["service_level"] > 0.9
    by_day = np.where(np.arange(48) // 2 % 24 - 9 == (np.arange(48) // 2 - 9) % 8, 8, 0)
    assert dgst.staff(model, log, schedule=by_day, **options).metrics["service_level"] > 0.99
    assert dgst.staff(model, log, schedule=by_day, **options | {"within": "20s"}).metrics["service_level"] < 0.34


@pytest.mark.slow
def test_chats_count_people():
    rng = np.random.default_rng(0)
    arrival = poisson(rng, 10, 40, 9, 17)
    work = rng.gamma(4, 175, len(arrival)).round()
    wait, place = queue(arrival, work, 10)
    model, log = fit(arrival, wait=wait, duration=work, agent=place % 5)
    assert "5 servers" in str(model.system) and "up to 2 customers at once" in str(model.system)
    assert model.replay(log, paths=5)["wait"].mean() == pytest.approx(wait.mean(), rel=0.4)
    people, places = (
        dgst.staff(model, log, within="30s", start="2024-04-11", horizon="1d", concurrency=each)
        .schedule["servers"]
        .max()
        for each in (None, 1)
    )
    assert people in (6, 7) and places >= 11


def test_a_roster_repeats_in_local_time():
    clock = Clock(True, "Europe/Oslo", True)
    starts = pd.date_range("2024-03-25", periods=24, freq="1h", tz="Europe/Oslo")
    roster = Roster.given(pd.DataFrame({"start": starts, "servers": np.arange(24) + 1}), clock)
    later = pd.Timestamp("2024-04-02 09:30", tz="Europe/Oslo").timestamp()
    assert roster.between(starts[0].timestamp(), later).at(np.array([later])).tolist() == [10]
