"""A simulation that is too large is refused at once, and the size that the refusal proposes is accepted."""

import re
import time
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from conftest import centre, quick_fit
from pinned import CASES, FOLDER, MONDAY, SECOND

import dgst
from dgst import InputError
from dgst.model.system.roster import Roster
from dgst.simulation import forecast, limits
from dgst.simulation.sampling import sampler
from dgst.simulation.scenario import Scenario

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.filterwarnings("error::RuntimeWarning")]
STATIONS = {"centre": None, "network": "doctor", "line": "check", "sites": None}
HUGE = [{"horizon": "9000000d"}, {"horizon": 1e300}, {"demand": 1e17}, {"demand": 1e300}]
MANY = [{"paths": 10**9, "horizon": "1s"}, {"paths": 10**9, "horizon": "300d"}, {"paths": 10**12, "demand": 1e9}]


class Accepted(Exception):
    """The check was passed, so the simulation would now begin."""


@pytest.fixture(autouse=True)
def nothing_is_drawn(monkeypatch):
    def stop_after(check):
        def checked(*arguments, **options):
            check(*arguments, **options)
            raise Accepted

        return checked

    for module, name in ((sampler, "require_size"), (forecast, "require_size"), (forecast, "_require_countable")):
        monkeypatch.setattr(module, name, stop_after(getattr(module, name)))


@pytest.fixture(autouse=True)
def no_endless_roster(monkeypatch):
    """Fail, and do not fill the memory, if a roster is laid out over a horizon that has not been checked."""
    weekly = Roster.weekly

    def bounded(servers, clock, begin, end):
        assert end - begin < 1e10, "The roster is laid out before the size is checked."
        return weekly(servers, clock, begin, end)

    monkeypatch.setattr(Roster, "weekly", bounded)


@cache
def saved(name):
    return dgst.load(FOLDER / name)


def function_of(name, method):
    if method == "staff":
        return partial(dgst.staff, saved(name), station=STATIONS[name])
    return partial(dgst.bottlenecks, saved(name)) if method == "bottlenecks" else getattr(saved(name), method)


def assert_refused_with_a_mend(function, asked):
    began = time.process_time()
    with pytest.raises(InputError, match="past the limit") as refusal:
        function(**asked)
    assert time.process_time() - began < 1
    proposals = [re.findall(r"(\w+)=(\S+)", part) for part in str(refusal.value).split(", or ")]
    assert any(proposals), refusal.value
    for proposal in filter(None, proposals):
        mend = {key: {"paths": int, "demand": float}.get(key, str)(value) for key, value in proposal}
        with pytest.raises(Accepted):
            function(**asked | mend)


@pytest.mark.parametrize("method", ["simulate", "workload", "generate", "bottlenecks", "staff", "forecast"])
@pytest.mark.parametrize("name", ["centre", "network", pytest.param("line", marks=pytest.mark.slow)])
def test_a_huge_future_is_refused_with_a_size_that_passes(name, method):
    for asked in HUGE + MANY * (method not in ("generate", "forecast")):
        assert_refused_with_a_mend(function_of(name, method), asked)


def test_a_forecast_of_few_but_endless_periods_is_refused():
    assert_refused_with_a_mend(saved("centre").forecast, {"horizon": "900000d", "period": "1000d"})


@pytest.mark.slow
@pytest.mark.parametrize("method", ["replay", "workload"])
@pytest.mark.parametrize("name", STATIONS)
def test_a_replay_counts_its_visits(name, method):
    log = CASES[name][0]()
    paths = int(1.1 * limits.MAX_VISITS / len(log.to_frame(abandoned=True)))
    assert_refused_with_a_mend(function_of(name, method), {"log": log, "paths": paths})


@pytest.mark.slow
def test_those_in_progress_count_on_every_path():
    rows = pd.DataFrame({"arrival": MONDAY + np.arange(2000) * SECOND, "wait": 0, "duration": 5000})
    asked = {"history": dgst.read_log(rows, unit="s"), "horizon": "1s", "paths": 100_000}
    assert_refused_with_a_mend(saved("unqueued").simulate, asked)


@pytest.mark.slow
def test_a_steep_trend_counts(monkeypatch):
    rng = np.random.default_rng(0)
    day = np.repeat(np.arange(42), rng.poisson(5 * 1.13 ** np.arange(42)))
    arrival = MONDAY + np.sort(day + rng.random(len(day))) * 86400 * SECOND
    log = dgst.read_log(pd.DataFrame({"arrival": arrival, "duration": rng.exponential(60, len(day))}), unit="s")
    with monkeypatch.context() as training:
        training.setattr(sampler, "require_size", limits.require_size)
        training.setattr(forecast, "_require_countable", lambda *_: None)
        model = quick_fit(log, "nte-l", "system=none")
    paths = int(0.5 * limits.MAX_VISITS / (len(day) / 42 * 60))  # at the mean rate so far, that would pass
    assert_refused_with_a_mend(model.simulate, {"horizon": "60d", "paths": paths, "history": log})


@pytest.mark.parametrize("name", STATIONS)
def test_what_earlier_releases_accepted_still_passes(name):
    """They took 50 million customers or visits, and besides those 100 million hours of groups' paths."""
    model = saved(name)._fitted
    for horizon, demand in (("7d", 1), ("300d", 0.01), ("1h", 1)):
        scenario = Scenario.future(model, horizon=horizon, demand=demand)
        visits = scenario.initial.expected_arrivals(scenario.length) * demand * model.visits_per_case
        hours = len(scenario.groups) * scenario.length / model.demand.grid.hour_length
        limits.require_size(scenario, int(0.999 * min(50e6 / visits, 100e6 / hours)))
    limits.require_size(Scenario.future(model, horizon="1s"), 5_000_000)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["centre", "network"])
@pytest.mark.parametrize("verb", ["simulate", "generate", "bottlenecks", "staff", "forecast", "replay"])
def test_a_command_refuses_at_once(cli, name, verb):
    words = ["station=doctor"] * (verb == "staff" and name == "network")
    sizes = ["horizon=9000000d", "demand=1e17"] + ["paths=1000000000"] * (verb not in ("generate", "forecast"))
    if verb == "replay":
        (centre(1) if name == "centre" else dgst.datasets.emergency_department(4)).to_parquet("log.parquet")
        words, sizes = ["log.parquet"], sizes[2:]
    for size in sizes:
        began = time.process_time()
        assert "past the limit" in cli(verb, FOLDER / name, *words, size, "out=huge", status=2)[1]
        assert time.process_time() - began < 1 or size == sizes[0]  # the first imports the command
