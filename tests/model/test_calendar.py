"""Hindsight, changing clocks, groups and the calendar, on desks whose true rate is known."""

import json
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import quick_fit

import dgst
from dgst.api import fitted_of
from dgst.evaluation.reports.demand import calendar_verdict
from dgst.evaluation.scores.demand import back_test
from dgst.logs.clock import Clock
from dgst.logs.log import customers_of
from dgst.model.demand.holidays import Holidays
from dgst.model.demand.model import Demand
from dgst.simulation.forecast import draw_counts, period_edges
from dgst.simulation.initial import InitialConditions
from dgst.simulation.scenario import Scenario

DAY, WORKING_DAY = pd.Timedelta("1D"), pd.offsets.BDay()


def arrivals(days, means, seed=0, hours=(9, 17)):
    rng = np.random.default_rng(seed)
    day = days.repeat(rng.poisson(np.broadcast_to(means, len(days))))
    return (day + pd.to_timedelta((rng.uniform(*hours, len(day)) * 3600).astype(int), "s")).sort_values()


def log_of(times, **options):
    return dgst.read_log(pd.DataFrame({"arrival": times}), **options)


def holidays_of(code, first, last):
    days = Holidays.given(code).between(*(pd.Timestamp(each).value // DAY.value for each in (first, last)))
    return pd.to_datetime(sorted(days), unit="D")


@pytest.fixture(scope="module")
def model():
    """Its training log lies after every history here, so it adds nothing to them."""
    return quick_fit(log_of(arrivals(pd.date_range("2030-01-07", periods=7), 40)))


def trained_on(model, log):
    """With the counts of another training log. The networks play no part in a forecast."""
    return replace(fitted_of(model), demand=Demand.fit(customers_of(log), Holidays()))


def daily(model, history, days=7, **options):
    return model.forecast(f"{days}d", history, period="1d", **options).set_index("start")["mean"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_whatever_follows_an_origin_changes_no_forecast(model, seed):
    rng = np.random.default_rng(seed)
    days = pd.date_range("2024-01-01", periods=rng.choice([5, 10, 16, 30]))
    origin = days[rng.integers(2, len(days))] + pd.Timedelta(minutes=rng.choice([0, 750]))
    past = arrivals(days, 80, seed)
    past = past[past < origin]
    found = []
    for mean, more_days, hours in ((80, 0, (9, 17)), (400, rng.integers(20), (12.6, 12.9))):
        later = arrivals(pd.date_range(days[0], days[-1] + more_days * DAY), mean, seed + 1, hours)
        log = log_of(past.append(later[later >= origin]))
        for history in (log, log_of(past[len(past) // 2 :]), None):
            initial = InitialConditions.of(trained_on(model, log), history and customers_of(history), origin)
            found.append(
                draw_counts(
                    initial, period_edges(Scenario(initial, initial.length("2d")), "15min", False), 0, most_paths=100
                )[0]
            )
    np.testing.assert_array_equal(found[:3], found[3:])


def test_the_last_date_of_a_training_log_is_not_used_to_forecast_itself(model):
    days, found = pd.date_range("2024-01-01", periods=10), []
    for last in (50, 500):
        initial = InitialConditions.of(trained_on(model, log_of(days.repeat([50] * 9 + [last]))), None, days[-1])
        found.append(draw_counts(initial, period_edges(Scenario(initial, initial.length("1d")), "1d", False), 0)[1])
    assert found[0] == found[1]


def test_the_back_test_scores_every_day_and_foresees_none(model):
    log = log_of(arrivals(pd.date_range("2024-01-01", periods=11), [100] * 6 + [0, 100, 100, 400, 100], hours=(0, 24)))
    trial = back_test(InitialConditions.of(trained_on(model, log), customers_of(log)), 0).trials["day"]
    assert (np.diff(trial.starts) == 86400).all() and 0 in trial.observed
    np.testing.assert_allclose(trial.own.mean(1)[[trial.observed.argmin(), trial.observed.argmax()]], 100, rtol=0.2)


def stamped(zone, first, periods=30):
    local = arrivals(pd.bdate_range(first, periods=periods), 60).tz_localize(zone)
    return local, [time.isoformat() for time in local]


def share_while_closed(table, zone):
    return table["mean"][~table["start"].dt.tz_convert(zone).dt.hour.between(9, 16)].sum() / table["mean"].sum()


@pytest.mark.slow
@pytest.mark.parametrize("pattern", [None, "%Y-%m-%dT%H:%M:%S%z"])
@pytest.mark.parametrize(
    ("zone", "first", "periods"),
    [
        ("America/New_York", "2024-02-05", 30),
        ("Europe/London", "2024-09-23", 30),
        ("Australia/Adelaide", "2024-03-04", 30),
        ("Europe/Oslo", "2024-03-04", 180),
    ],
)
def test_rows_keep_their_local_time_when_the_offset_changes(model, zone, first, periods, pattern):
    local, stamps = stamped(zone, first, periods)
    log = log_of(stamps[::-1], time_format=pattern)
    customers = customers_of(log)
    assert (log.to_frame()["arrival"] == local).all() and any("data.timezone" in note for note in log.reading.notes)
    assert (pd.to_datetime(customers.clock.wall(customers.arrival), unit="s") == local.tz_localize(None)).all()
    assert Clock(**json.loads(json.dumps(asdict(customers.clock)))) == customers.clock
    assert share_while_closed(model.forecast("7d", log, period="30min"), zone) < 0.01
    assert InitialConditions.of(fitted_of(model), customers, f"{local[50]:%F %T}").begin == local[50].timestamp()


def test_a_model_of_the_winter_follows_a_history_into_the_summer():
    local, stamps = stamped("Europe/Oslo", "2024-03-04")
    winter = np.sum(local.month == 3)
    model = quick_fit(log_of(stamps[:winter]))
    for history in (log_of(stamps), log_of(stamps[winter:]), log_of(local)):
        assert share_while_closed(model.forecast("7d", history, period="1h"), local.tz) < 0.01
    joined = customers_of(log_of(stamps[winter:])).after(customers_of(log_of(stamps[:winter])))[0]
    assert (joined.clock.wall(joined.arrival) // 3600 % 24 == local.hour).all()


def test_an_access_log_keeps_its_local_time(tmp_path):
    local = stamped("Europe/Oslo", "2024-03-25", 10)[0]
    lines = (f'::1 - - [{time:%d/%b/%Y:%T %z}] "GET / HTTP/1.1" 200 5 "-" "curl" 0.000\n' for time in local)
    (tmp_path / "access.log").write_text("".join(lines))
    log = customers_of(dgst.read_log(tmp_path / "access.log"))
    assert (log.clock.wall(log.arrival) // 3600 % 24 == local.hour).all()
    assert dgst.read_log(tmp_path / "access.log", timezone="Europe/Oslo").to_frame()["arrival"].dt.tz == local.tz


def test_the_offsets_of_several_places_are_no_change_of_the_clocks():
    stamps = stamped("Europe/Oslo", "2024-01-08")[1] + stamped("Europe/London", "2024-01-08", 10)[1][::2]
    stamps = [stamp.replace("+00:00", "+02:00") for stamp in stamps]
    log = log_of(stamps)
    assert customers_of(log).clock == Clock(True, "UTC+01:00", True)
    assert any("several places" in note for note in log.reading.notes)


def test_a_log_in_utc_gets_a_note(model):
    local = stamped("America/Los_Angeles", "2024-01-08")[0]
    for zone, is_noted in ((None, True), ("America/Los_Angeles", False)):
        log = log_of(local.tz_convert("UTC").strftime("%FT%TZ"), timezone=zone)
        assert any("in UTC" in note for note in log.reading.notes) == is_noted
        assert bool(calendar_verdict(InitialConditions.of(fitted_of(model), customers_of(log)))) == is_noted


def sites(count, mean, shared, own, periods=84):
    rng, days = np.random.default_rng(count), pd.date_range("2024-01-01", periods=periods)
    rates = mean * np.exp(shared * rng.standard_normal(periods) + own * rng.standard_normal((count, periods)))
    frames = [pd.DataFrame({"arrival": arrivals(days, rate, n), "site": f"s{n}"}) for n, rate in enumerate(rates)]
    return dgst.read_log(pd.concat(frames), group="site")


@pytest.mark.parametrize(
    ("count", "mean", "shared", "own"), [(2, 200, 0.2, 0), (5, 150, 0.15, 0.15), (16, 12, 0.15, 0)]
)
def test_the_total_of_sites_swings_as_it_did(model, count, mean, shared, own):
    log = sites(count, mean, shared, own)
    initial = InitialConditions.of(fitted_of(model), customers_of(log))
    totals = draw_counts(initial, period_edges(Scenario(initial, initial.length("4d")), "1d", True), 0, most_paths=400)[
        0
    ]
    truth = np.sqrt(shared**2 + (own**2 + 1 / mean) / count)
    assert 0.8 < (totals.std(0) / totals.mean(0)).mean() / truth < 1.35


def test_sites_that_swing_apart_share_nothing(model):
    initial = InitialConditions.of(fitted_of(model), customers_of(sites(6, 150, 0, 0.2)))
    assert [each.sharing.correlation for each in initial.outlooks.values()] == [0] * 6


@pytest.mark.slow
def test_simulated_sites_share_their_days():
    log = sites(3, 100, 0.2, 0, periods=56)
    futures = quick_fit(log).simulate("2d", 150, log, start="2024-02-26")
    counts = futures.groupby(["path", futures["arrival"].dt.date, "group"]).size().unstack()
    assert counts.corr().to_numpy()[np.triu_indices(3, 1)].mean() == pytest.approx(0.8, abs=0.15)
    assert (counts.std() / counts.mean()).mean() == pytest.approx(np.hypot(0.2, 0.1), rel=0.25)


PEAKS = {
    "turn of the month": ("D", 480, lambda days: days.is_month_end | (days.day == 1)),
    "15th": ("D", 130, lambda days: days.day == 15),
    "first five": ("D", 250, lambda days: days.day <= 5),
    "last working day": ("B", 200, lambda days: (days + WORKING_DAY).month != days.month),
    "15th or Monday": ("B", 300, lambda days: (days.day >= 15) & ((days - WORKING_DAY).day < 15) & (days.day < 20)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PEAKS)
def test_busy_days_of_the_month_are_learned(model, name):
    step, periods, is_peak = PEAKS[name]
    days = pd.date_range(end="2024-05-24", periods=periods, freq=step)
    found = daily(model, log_of(arrivals(days, np.where(is_peak(days), 75, 30))), 40)
    found = found[found.index.day_of_week < (5 if step == "B" else 7)]
    np.testing.assert_allclose(found, np.where(is_peak(found.index), 75, 30), rtol=0.2)


@pytest.mark.parametrize("mean", [2, 30, 300])
def test_chance_and_surges_make_no_recurring_days(model, mean):
    rng, days = np.random.default_rng(mean), pd.date_range("2023-01-01", periods=300)
    means = mean * np.exp(0.15 * rng.standard_normal(300)) * np.where(rng.random(300) < 0.03, 3, 1)
    initial = InitialConditions.of(fitted_of(model), customers_of(log_of(arrivals(days, means))), holidays="US")
    assert initial.outlooks[""].pattern.recurring == {}


def test_odd_days_of_unlike_sizes_on_one_date_are_no_habit(model):
    days = pd.date_range("2024-01-01", periods=80)
    means = np.full(80, 1000.0)
    means[days.day == 8] *= [0.92, 0.8, 0.3]
    initial = InitialConditions.of(
        fitted_of(model), customers_of(log_of(days.repeat(np.random.default_rng(0).poisson(means))))
    )
    assert initial.outlooks[""].pattern.recurring == {}


@pytest.mark.parametrize(("side", "first"), [(1, "2023-01-03"), (-1, "2023-01-03"), (1, "2024-01-03")])
def test_the_working_day_beside_a_closure_is_learned(model, side, first):
    closed = holidays_of("US", first, "2024-05-27")
    days, busy = pd.bdate_range(first, "2024-05-22").difference(closed), closed + side * WORKING_DAY
    log = log_of(arrivals(days, np.where(days.isin(busy), 80, 40)))
    found = daily(model, log, holidays="US")
    assert found[closed[-1]] == 0
    working = found[found.index.day_of_week < 5].drop(closed[-1])
    np.testing.assert_allclose(working, np.where(working.index == busy[-1], 80, 40), rtol=0.2)
    assert daily(model, log, 1, holidays="US", start=busy[-1]).iloc[0] == pytest.approx(80, rel=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model's log had no")
def test_a_holiday_that_was_always_closed_is_not_staffed():
    closed = pd.to_datetime(["2024-01-15", "2024-02-19"])
    times = arrivals(pd.bdate_range("2024-01-03", "2024-05-24").difference(closed), 20)
    work = np.random.default_rng(0).gamma(4, 100, len(times)).round()
    log = dgst.read_log(pd.DataFrame({"arrival": times, "duration": work}), unit="s")
    model = quick_fit(log, "nte-l", "holidays=US")
    plan = dgst.staff(model, log, start="2024-05-27", horizon="2d", period="1h", paths=20).schedule
    assert (plan.groupby(plan["start"].dt.day)["servers"].max() > 0).tolist() == [False, True]


def test_a_closed_holiday_stays_empty_among_open_ones(model):
    days = pd.date_range("2022-12-01", "2024-12-20")
    found = daily(model, log_of(arrivals(days[days.strftime("%m%d") != "1225"], 15)), 14, holidays="US")
    assert found["2024-12-25"] == 0 and found["2025-01-01"] == pytest.approx(15, rel=0.25)


@pytest.mark.parametrize("code", ["DE-Augsburg", "de-augsburg", "DE_AUGSBURG"])
def test_a_region_may_be_written_in_any_case(code):
    assert len(holidays_of(code, "2024-08-08", "2024-08-08")) == 1


@pytest.mark.slow
def test_a_region_is_named_if_its_calendar_fits_better(model, cli):
    days = pd.bdate_range("2024-03-04", "2024-09-06").difference(holidays_of("GB-ENG", "2024-01-01", "2024-12-31"))
    log = log_of(arrivals(days, np.where((days + WORKING_DAY).month != days.month, 90, 30)))
    with pytest.warns(UserWarning, match="2024-04-01, 2024-08-26.*holidays=GB-ENG"):
        model.forecast("1d", log, holidays="GB")
    model.save("model")
    log.to_frame()[["arrival"]].to_csv("log.csv", index=False)
    assert "holidays=GB-ENG" in cli("forecast", "model", "log.csv", "holidays=GB", "out=next")[0]
    (found,) = json.loads(Path("next/metrics.json").read_text())["recurring_days"]
    assert found["day"] == "the last working day of the month" and found["factor"] == pytest.approx(3, rel=0.15)
