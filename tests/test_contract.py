"""Every argument of every public method has its effect on a station and on a network, or is refused.

Each test names the functions and the arguments that it covers, and must really pass those arguments. The first test
holds these against the signatures, so a new method or argument fails until it has a case.
"""

import inspect
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import quick_fit
from matplotlib import pyplot
from matplotlib.figure import Figure
from pinned import CASES, FOLDER, SECOND

import dgst
from dgst import InputError, plots

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FUNCTIONS = {"evaluate": dgst.evaluate, "staff": dgst.staff, "bottlenecks": dgst.bottlenecks}
FUNCTIONS |= {f"plots.{name}": getattr(plots, name) for name in plots.__all__}
for prefix, cls in (("", dgst.Model), ("Workload.", dgst.Workload)):
    FUNCTIONS |= {prefix + name: member for name, member in inspect.getmembers(cls) if not name.startswith("_")}
PLOTS = " ".join(name for name in FUNCTIONS if name.startswith("plots."))
DURATION_PLOTS = "plots.qq plots.histogram plots.tail plots.calibration"
BOTH, IMPATIENT = "centre network", "centre line"
LEARNED = "shared line"  # their durations come from their networks, and not only from resampling
COVERED = set()


@dataclass(frozen=True)
class Subject:
    """A saved model, and how to ask it.

    Args:
        start: A busy moment after its log.
        pool, few, many: A station whose servers matter, and too few and plenty of them.
    """

    name: str
    start: Any = None
    pool: str | None = None
    few: int = 2
    many: int = 9

    @cached_property
    def model(self):
        return dgst.load(FOLDER / self.name)

    @cached_property
    def whole(self):
        return CASES[self.name][0]()

    @cached_property
    def history(self):
        return self.whole.split(0.2)[0]

    @cached_property
    def log(self):
        return self.whole.split(0.2)[1]

    @cached_property
    def hasty_history(self):
        """The history, with all work done in a fifth of the time."""
        rows = self.history.to_frame(abandoned=True)
        return self.read(rows.assign(duration=np.ceil(rows["duration"] / 5)))

    @cached_property
    def quiet_history(self):
        """The history, with only every third customer or case."""
        rows = self.history.to_frame(abandoned=True)
        return self.read(rows[(pd.factorize(rows["case"])[0] if self.is_network else rows.index) % 3 == 0])

    def read(self, rows):
        """The log of a table that `to_frame` gave."""
        roles = {name: name for name in ("case", "station", "abandoned") if name in rows}
        covariates = [name for name in ("plan", "urgency", "kind", "size") if name in rows]
        return dgst.read_log(rows, **roles, covariates=covariates, unit="s")

    @property
    def is_network(self):
        return self.pool is not None

    def at_pool(self, value):
        return {self.pool: value} if self.is_network else value

    def of_pool(self, rows):
        return rows[rows["station"] == self.pool] if self.is_network else rows

    def cases(self, log):
        rows = log.to_frame(abandoned=True)
        return rows["case"].nunique() if self.is_network else len(rows)

    def usual(self, function):
        """The arguments that keep a call small."""
        future = {"horizon": "6h", "start": self.start}
        usual = {
            "simulate": future | {"paths": 8},
            "workload": future | {"paths": 8},
            "bottlenecks": future | {"paths": 8},
            "generate": future | {"horizon": "2d"},
            "forecast": future,
            "staff": future | {"paths": 10, "period": "1h", "within": "2min", "station": self.pool},
            "replay": {"log": self.log, "paths": 4},
            "intensity": {"log": self.log},
            "plots.intensity": {"log": self.log},
            "predict": {"log": self.log, "draws": 50},
        }
        usual |= {name: {} for name in ("summary", "to", "save", "typical_durations")}
        return usual.get(function, {"log": self.log, "draws": 16})


SUBJECTS = {name: Subject(name) for name in CASES} | {
    "centre": Subject("centre", pd.Timestamp("2024-01-09 09:00")),
    "network": Subject("network", pd.Timestamp("2025-03-11 09:00"), "doctor", 2, 9),
    "line": Subject("line", None, "check", 1, 5),
}


class Ask:
    """Calls one function on one subject, and notes which arguments it was given."""

    def __init__(self, function, subject):
        self.function, self.subject, self.given = function, subject, set()

    def __call__(self, **arguments):
        self.given |= set(arguments)
        return call(self.function, self.subject, **arguments) if arguments else baseline(self.function, self.subject)

    def rows(self, **arguments):
        """The result as a table in the words of `simulate`."""
        result = self(**arguments)
        if self.function == "workload":
            return result.to_frame().rename(columns={"work": "duration"})
        if self.function != "generate":
            return result
        options = self.subject.model._fitted.memory.options
        return dgst.read_log(result, **options).to_frame(abandoned=True).assign(path=0)

    def refuses(self, match, **arguments):
        with pytest.raises(InputError, match=match):
            self(**arguments)


def call(function, subject, **arguments):
    if function.startswith("Workload."):
        return FUNCTIONS[function](baseline("workload", subject), **arguments)
    if function.startswith("plots."):
        arguments.setdefault("ax", Figure().add_subplot())
    return FUNCTIONS[function](subject.model, **subject.usual(function) | arguments)


baseline = cache(call)


def covers(functions, arguments="", on=BOTH, quick=""):
    """Run a test for each of the `functions` on each subject. Only the functions in `quick` are in the quick tier."""
    COVERED.update((function, name) for function in functions.split() for name in ["", *arguments.split()])
    cases = [
        pytest.param(
            (function, name, arguments),
            id=f"{function}-{name}",
            marks=[pytest.mark.slow] * (function not in quick.split()),
        )
        for function in functions.split()
        for name in on.split()
    ]
    return pytest.mark.parametrize("ask", cases, indirect=True)


@pytest.fixture
def ask(request):
    function, name, arguments = request.param
    asking = Ask(function, SUBJECTS[name])
    yield asking
    assert not asking.given or set(arguments.split()) <= asking.given, "It does not pass all that it claims to cover."


@pytest.fixture
def subject(ask):
    return ask.subject


def test_every_method_and_argument_has_a_case():
    wanted = set()
    for name, function in FUNCTIONS.items():
        arguments = list(inspect.signature(function).parameters)[1:] if inspect.isfunction(function) else []
        wanted |= {(name, argument) for argument in ["", *arguments]}
    assert wanted == COVERED


def arrivals_of(rows):
    """One arrival for each customer or case of each path."""
    return rows.groupby(["path", "case"], observed=True)["arrival"].min() if "case" in rows else rows["arrival"]


def volume(ask, **arguments):
    """A number that is proportional to the arrivals."""
    if ask.function == "forecast":
        return ask(**arguments)["mean"].sum()
    if ask.function == "staff":
        return ask(**arguments).schedule["arrivals"].sum()
    if ask.function == "bottlenecks":
        table = ask(**arguments)
        return (table["utilisation"] * table["servers"]).sum()
    return len(arrivals_of(ask.rows(**arguments)))


def numbers(result):
    """All the numbers of any result, to compare two of them."""
    if isinstance(result, dgst.Workload):
        return numbers(result.to_frame())
    if isinstance(result, pd.DataFrame):
        return result.select_dtypes(["number", "datetime"]).to_csv()
    if isinstance(result, pyplot.Axes):
        shapes = [line.get_xydata() for line in result.lines] + [patch.get_path().vertices for patch in result.patches]
        return numbers(np.concatenate(shapes))
    if isinstance(result, np.ndarray):
        return result.tobytes()
    return repr(result) if isinstance(result, dict) else numbers(result.schedule)


# The future


FUTURES = "simulate workload generate forecast staff bottlenecks"


@covers("simulate workload generate", "horizon start", quick="simulate workload")
def test_arrivals_fill_the_horizon_from_the_start(ask, subject):
    start = subject.start + pd.Timedelta("1D")
    for hours in (2, 5):
        elapsed = (arrivals_of(ask.rows(horizon=f"{hours}h", start=start)) - start) / pd.Timedelta("1h")
        assert 0 <= elapsed.min() < 1 and hours - 1 < elapsed.max() <= hours
    ask.refuses("horizon", horizon="-1h")


@covers("forecast staff", "horizon start period", quick="forecast")
def test_periods_fill_the_horizon_from_the_start(ask, subject):
    start = subject.start + pd.Timedelta("1D")
    result = ask(horizon="2h", start=start, period="20min")
    assert list(getattr(result, "schedule", result)["start"]) == list(pd.date_range(start, periods=6, freq="20min"))


@covers("bottlenecks", "horizon start")
def test_a_ranking_is_of_its_own_hours(ask, subject):
    assert volume(ask, start=subject.start - pd.Timedelta("8h")) < 0.7 * volume(ask)
    assert volume(ask, horizon="18h", start=subject.start + pd.Timedelta("5h")) < 0.9 * volume(ask)


@covers(FUTURES, "demand", quick="simulate workload generate forecast")
def test_demand_multiplies_the_arrivals(ask):
    assert volume(ask, demand=0.5) / volume(ask) == pytest.approx(0.5, abs=0.12)
    ask.refuses("demand", demand=0)


@covers(FUTURES, "history", quick="simulate forecast")
def test_a_quiet_history_is_followed_by_a_quiet_future(ask, subject):
    assert volume(ask, history=subject.quiet_history) < 0.6 * volume(ask, history=subject.history)


@covers(FUTURES, "holidays", quick="forecast")
def test_a_holiday_is_as_quiet_as_the_history_s_holiday(ask, subject):
    rows = subject.whole.to_frame(abandoned=True)
    came = rows.groupby("case", observed=True)["arrival"].transform("min") if subject.is_network else rows["arrival"]
    closed = came.min().normalize() + pd.Timedelta("1D")
    history, days = subject.read(rows[came.dt.normalize() != closed]), [str(closed.date()), str(subject.start.date())]
    asked = {"history": history, "horizon": "6h"}
    if ask.function == "generate":  # an empty log cannot be read back
        assert len(ask(**asked, holidays=days)) < 0.6 * len(ask(**asked, holidays=days[:1]))
    else:
        assert volume(ask, **asked, holidays=days) < 0.6 * volume(ask, **asked, holidays=days[:1])


@covers(FUTURES, "holidays", on="line")
def test_holidays_are_refused_without_dates(ask):
    ask.refuses("holidays", holidays="US")


@covers("simulate workload replay", "paths", quick="simulate workload replay")
def test_paths_are_as_many_as_asked_and_differ(ask):
    means = ask.rows(paths=3).groupby("path")["duration"].mean()
    assert list(means.index) == [0, 1, 2] and means.is_unique
    ask.refuses("paths", paths=0)


@covers("staff bottlenecks", "paths")
def test_more_paths_narrow_the_intervals(ask):
    def width(result):
        if ask.function == "staff":
            return np.ptp(result.metrics["service_level_95"])
        return (result["gain_high"] - result["gain_low"]).sum()

    assert width(ask(paths=80)) < 0.7 * width(ask())


@covers(FUTURES + " replay sample predict evaluate", "seed", quick="simulate sample")
def test_the_seed_decides_the_result(ask):
    assert numbers(ask(seed=0)) == numbers(ask()) != numbers(ask(seed=1))
    ask.refuses("seed", seed=-1)


@covers("importance " + PLOTS.replace("plots.intensity", "").replace("plots.in_system", ""), "seed", on=LEARNED)
def test_the_seed_decides_the_draws(ask):
    assert numbers(ask(seed=0)) == numbers(ask()) != numbers(ask(seed=1))


@covers("simulate generate replay", "servers", quick="simulate replay")
def test_more_servers_shorten_the_waits(ask, subject):
    few, many = (subject.of_pool(ask.rows(servers=subject.at_pool(count))) for count in (subject.few, subject.many))
    assert many["wait"].mean() < 0.1 * few["wait"].mean()
    ask.refuses("nowhere", servers={"nowhere": 2})
    if subject.is_network:
        ask.refuses("must name a station", servers=3)


@covers("simulate workload generate replay", "speed", quick="simulate workload")
def test_speed_divides_the_work_of_its_pool_alone(ask, subject):
    def means(rows):
        rows = rows[rows["duration"] > 0]
        return rows.groupby(rows.get("station", np.zeros(len(rows))), observed=True)["duration"].mean()

    ratios = means(ask.rows(speed=subject.at_pool(2))) / means(ask.rows())
    for station, ratio in ratios.items():
        assert ratio == pytest.approx(1 if station in ("triage", "scan") else 0.5, rel=0.07)
    ask.refuses("speed", speed=subject.at_pool(0))


@covers("bottlenecks", "servers speed", quick="bottlenecks")
def test_a_pool_with_more_capacity_gains_less(ask, subject):
    def pool(table):
        return table[[not subject.is_network or subject.pool in names for names in table["stations"]]].iloc[0]

    usual, larger = pool(ask()), pool(ask(servers=subject.at_pool(subject.many)))
    assert larger["servers"] == subject.many
    for changed in (larger, pool(ask(speed=subject.at_pool(2)))):
        assert all(changed[name] < usual[name] for name in ("utilisation", "wait", "gain"))


@covers("simulate workload", "include_open", quick="simulate workload")
def test_those_in_progress_are_listed_on_request(ask, subject):
    asked = {"history": subject.history, "start": None, "horizon": "1h"}
    new, everyone = ask.rows(**asked, include_open=False), ask.rows(**asked, include_open=True)
    assert len(everyone) >= len(new) + 8 and new["arrival"].min() >= everyone["arrival"].min()
    assert set(new["duration"]) <= set(everyone["duration"])


@covers("simulate", "include_abandoned", on=IMPATIENT, quick="simulate")
def test_those_who_give_up_are_listed_on_request(ask):
    everyone = ask(include_abandoned=True)
    gave_up = everyone.pop("abandoned")
    assert gave_up.any() and (everyone["duration"][gave_up] == 0).all()
    pd.testing.assert_frame_equal(everyone[~gave_up].reset_index(drop=True), ask())


@covers("generate", "anonymous", quick="generate")
def test_an_anonymous_log_has_other_labels_and_the_same_times(ask, subject):
    hidden, name = ask(anonymous=True), "urgency" if subject.is_network else "plan"
    assert numbers(hidden) == numbers(ask()) and not set(hidden[name]) & set(ask()[name])
    ask.refuses("anonymous", anonymous="yes")


@covers("forecast predict", "quantiles", quick="forecast")
def test_quantiles_are_those_asked_for(ask):
    table = ask(quantiles=[0.2, 0.8])
    assert "q50" not in table and (table["q20"] < table["q80"]).all()
    assert (ask()["q05"] <= table["q20"]).all() and (table["q80"] <= ask()["q95"]).all()
    ask.refuses("quantiles", quantiles=[1.5])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ruled", "network"])
def test_slower_work_stops_at_its_time_limit(name):
    model, log = SUBJECTS[name].model, SUBJECTS[name].log
    speed, limit = 0.5, "asked"
    if name == "network":
        rows = log.to_frame().drop(columns="open")
        rows = pd.concat(
            rows.assign(
                case=rows["case"].astype(int) + 1000 * turn, arrival=rows["arrival"] + 4 * turn * 86400 * SECOND
            )
            for turn in range(4)
        )
        asked = np.random.default_rng(0).choice([300, 600, 1200], 9000)[rows["case"]]
        rows = rows.assign(asked=asked, duration=np.minimum(rows["duration"], asked))
        log = dgst.read_log(rows, case="case", station="station", covariates=["asked"], unit="s")
        model = quick_fit(log, "ras", "model.adversarial_steps=0", "model.ensemble=1")
        speed = dict.fromkeys(["triage", "doctor", "scan", "review"], 0.5)
    usual, slower = (model.simulate("1d", 4, speed=factor) for factor in (None, speed))
    assert (slower["duration"] == slower[limit]).mean() > 1.2 * (usual["duration"] == usual[limit]).mean() > 0
    for rows in (slower, model.workload(log=log, paths=2, speed=speed).to_frame().rename(columns={"work": "duration"})):
        assert (rows["duration"] <= rows[limit]).all()
    made = model.generate("1d", speed=speed)
    assert (made["ran" if name == "ruled" else "duration"] <= made[limit]).all()


# A log's own customers


@covers("replay workload", "log", quick="replay workload")
def test_a_log_s_own_arrivals_come_again(ask, subject):
    only_log = {"horizon": None, "start": None} if ask.function == "workload" else {}
    real = arrivals_of(subject.history.to_frame(abandoned=True).assign(path=0))
    assert sorted(arrivals_of(ask.rows(log=subject.history, paths=1, **only_log))) == sorted(real)
    for name, value in {"horizon": "1h", "start": subject.start, "demand": 2, "holidays": "US"}.items():
        if only_log:
            ask.refuses("Leave out", log=subject.log, **only_log | {name: value})


@covers("workload", "include_abandoned", on=IMPATIENT, quick="workload")
def test_a_log_s_workload_can_leave_out_those_who_gave_up(ask, subject):
    asked, rows = {"log": subject.log, "horizon": None, "start": None}, subject.log.to_frame(abandoned=True)
    everyone, gave_up = subject.cases(subject.log), rows["abandoned"].sum()
    assert gave_up and (ask(**asked, include_abandoned=True).lengths == everyone).all()
    assert (ask(**asked, include_abandoned=False).lengths == everyone - gave_up).all()


@covers("replay", "history", quick="replay")
def test_a_replay_begins_behind_those_in_progress(ask, subject):
    def first_waits(**history):
        rows = subject.of_pool(ask(servers=subject.at_pool(1), paths=10, **history))
        return rows.groupby("path")["wait"].first().mean()

    assert first_waits(history=subject.history) > first_waits() + 10


@covers("sample", "log draws", quick="sample")
def test_each_row_of_the_log_gets_its_draws(ask, subject):
    draws = ask(log=subject.history, draws=7)
    assert draws.shape == (len(subject.history.to_frame()), 7)
    assert draws.mean() == pytest.approx(subject.history.to_frame()["duration"].mean(), rel=0.1)
    ask.refuses("draws", draws=0)


@covers("sample predict", "history", on=LEARNED, quick="sample")
def test_a_history_of_short_work_shortens_the_draws(ask, subject):
    hasty, usual = (ask(history=history) for history in (subject.hasty_history, subject.history))
    if ask.function == "predict":
        hasty, usual = hasty["mean"], usual["mean"]
    assert hasty.mean() < usual.mean()


@covers("predict", "log draws")
def test_each_case_gets_a_prediction_that_more_draws_make_steadier(ask, subject):
    rows = subject.history.to_frame()
    assert len(ask(log=subject.history)) == (rows["case"].nunique() if subject.is_network else len(rows))
    rough, fine = ((ask(draws=draws)["mean"] - ask(draws=draws, seed=1)["mean"]).std() for draws in (50, 400))
    assert fine < 0.6 * rough
    ask.refuses("draws", draws=1)


@covers("importance", "log history draws", on=LEARNED)
def test_importance_is_that_of_the_log_after_its_history(ask, subject):
    name, rows = "station" if subject.is_network else "kind", subject.log.to_frame()

    def rise(**arguments):
        return ask(**arguments).set_index("input")["log_crps_rise"][name]

    blind = rows.assign(duration=np.minimum(rows["duration"], rows["duration"].quantile(0.02)))
    assert rise(log=subject.read(blind)) < rise(draws=64) > 0
    assert rise(history=subject.hasty_history) != rise(history=subject.history)
    ask.refuses("draws", draws=1)


@covers("intensity", "log times history", quick="intensity")
def test_the_intensity_follows_the_day_and_the_arrivals_before(ask, subject):
    first = subject.history.to_frame()["arrival"].min().normalize() + pd.Timedelta("1D")
    times = [first + pd.Timedelta(hours=hour) for hour in (3, 11)]
    night, day = ask(log=subject.history, times=times)
    assert night < 0.8 * day
    unknown = ask(log=subject.log, times=times)
    assert unknown[0] == unknown[1] and ask(times=times, history=subject.history) == pytest.approx([night, day], 1e-3)


@covers("evaluate", "log draws servers observed", quick="evaluate")
def test_an_evaluation_scores_durations_and_a_replay(ask, subject):
    metrics, rough = ask(), ask(log=subject.log, draws=2)
    assert metrics["rows"] == len(subject.log.to_frame()) and rough["pit_ks"] < 0.2
    assert rough["ks"] > metrics["ks"] and metrics["coverage_90"] == pytest.approx(0.9, abs=0.1)
    stay = metrics["replay"]["stay"]
    assert stay["replayed"] == pytest.approx(stay["real"], rel=0.35)
    ask.refuses("inferred", servers=3)
    ask.refuses("inferred", observed="wait")


@covers("evaluate", "history", on=LEARNED)
def test_a_misleading_history_worsens_the_scores(ask, subject):
    assert ask(history=subject.hasty_history)["log_crps"] > ask(history=subject.history)["log_crps"]


# The model itself


@covers("summary name networks system", quick="summary name networks system")
def test_a_model_describes_itself(subject):
    model = subject.model
    assert model.name == "ras" and str(model) == model.summary() and "a queue with" in model.summary()
    assert {"arrivals", "service"} <= set(model.networks) and (model.system.kind == "network") == subject.is_network


@covers("to", "device", quick="to")
def test_a_model_moves_to_a_device_that_exists(ask, subject):
    assert ask(device="cpu") is subject.model
    ask.refuses("abacus", device="abacus")


@covers("save", "path", quick="save")
def test_a_saved_model_simulates_the_same(ask, subject, tmp_path):
    ask(path=tmp_path / "model")
    again = dgst.load(tmp_path / "model").simulate(**subject.usual("simulate"))
    pd.testing.assert_frame_equal(again, baseline("simulate", subject))


@covers("typical_durations", "count seed")
def test_typical_durations_are_like_the_log_s(ask, subject):
    durations = ask(count=2000, seed=0)
    assert durations.shape == (2000,) and (durations != ask(count=2000, seed=1)).any()
    assert durations.mean() == pytest.approx(subject.whole.to_frame()["duration"].mean(), rel=0.15)


# Workloads


@covers(" ".join(f"Workload.{name}" for name in ("to_frame", "routes", "delays", "categories", "covariates")))
def test_a_workload_s_tensors_are_its_table(subject):
    workload = baseline("workload", subject)
    rows, is_made = workload.to_frame(), workload.routes >= 0
    np.testing.assert_array_equal(workload.work.detach()[is_made], rows["work"])
    np.testing.assert_array_equal(workload.delays[is_made], rows.get("delay", 0))
    assert (np.take(workload.stations, workload.routes[is_made]) == rows.get("station", "service")).all()
    name, cases = ("urgency", rows.drop_duplicates(["path", "case"])) if subject.is_network else ("plan", rows)
    codes = workload.covariates[name]
    assert list(np.take(workload.categories[name], codes[codes >= 0])) == list(cases[name])


@covers("Workload.run", "servers", on="centre network")
def test_more_servers_shorten_a_run(ask, subject):
    few, many = (ask(servers=subject.at_pool(count)).wait.sum() for count in (subject.few, subject.many))
    assert many < ask().wait.sum() < few


@covers("Workload.run", "work", quick="Workload.run")
def test_a_run_takes_other_work_and_has_its_gradient(ask, subject):
    work = (baseline("workload", subject).work.detach() / 2).requires_grad_()
    run = ask(work=work)
    assert run.wait.sum() < 0.5 * ask().wait.sum()
    assert torch.autograd.grad(run.wait.sum(), work)[0].sum() > 0
    ask.refuses("shape", work=work[:1])


@pytest.mark.parametrize(
    "given", ["nothing", *(pytest.param(name, marks=pytest.mark.slow) for name in ("servers", "history", "log"))]
)
@pytest.mark.parametrize("name", CASES)
def test_a_run_gives_what_a_simulation_gives(name, given):
    subject, (_, horizon, servers, speed) = SUBJECTS[name], CASES[name]
    model, asked = subject.model, {"paths": 3, "seed": 2, "speed": speed}
    servers = servers if given == "servers" else None
    if given == "log":
        rows, workload = model.replay(subject.log, **asked), model.workload(log=subject.log, **asked)
        rows = rows[~rows["abandoned"]]
    else:
        asked |= {"horizon": horizon} | (
            {"history": subject.history, "include_open": True} if given == "history" else {}
        )
        rows, workload = model.simulate(**asked, servers=servers), model.workload(**asked)
    run = workload.run(servers)
    came = rows["arrival"] if name == "line" else (rows["arrival"] - pd.Timestamp(0)) / SECOND
    stations = [run.station(number) for number in range(len(workload.stations))] if subject.is_network else [run]
    departures = torch.cat([station.departure[station.served] for station in stations]).detach()
    expected = came + rows.get("wait", 0) + rows["duration"]
    np.testing.assert_allclose(np.sort(departures), np.sort(expected), rtol=0, atol=0.05)


# Staffing


def hours_of(ask, **arguments):
    return ask(**arguments).metrics["server_hours"]


@covers("staff", "level within scope confidence max_occupancy", quick="staff")
def test_a_stricter_target_takes_more_servers(ask):
    usual = hours_of(ask)
    assert hours_of(ask, level=0.97) > usual > hours_of(ask, within="1h")
    assert hours_of(ask, max_occupancy=0.3) > usual and hours_of(ask, confidence=0.9) > usual
    assert hours_of(ask, scope="horizon") <= usual and ask(scope="day").metrics["scope"] == "day"
    ask.refuses("scope", scope="week")


@covers("staff", "min_servers max_servers schedule")
def test_a_plan_keeps_to_the_servers_that_are_given(ask, subject):
    assert (ask(min_servers=12).schedule["servers"] == 12).all()
    few, many = (ask(schedule=count) for count in (subject.few, subject.many))
    assert (few.schedule["servers"] == subject.few).all()
    assert few.metrics["service_level"] < 0.8 < many.metrics["service_level"]
    ask.refuses("max_servers", max_servers=1)


@covers("staff", "patience pause concurrency priorities")
def test_a_plan_takes_other_habits(ask, subject):
    def metrics(**habits):
        return ask(schedule=subject.few + 1, **habits).metrics

    usual = metrics()
    assert metrics(patience="10s")["abandoned"] > usual["abandoned"] >= metrics(patience="none")["abandoned"] == 0
    assert metrics(pause="10min")["service_level"] < usual["service_level"] < metrics(concurrency=2)["service_level"]
    # Where priorities favour some, more of those are served at once than in a single line.
    assert metrics(priorities=False, patience="none")["service_level"] < metrics(patience="none")["service_level"]


@covers("staff", "shrinkage shifts hours")
def test_a_plan_fits_the_working_day(ask):
    table = ask(shrinkage=0.5).schedule
    assert (table["scheduled"] == 2 * ask().schedule["servers"]).all()
    shifts = ask(shifts=["3h"]).shifts
    assert len(shifts) and (shifts["end"] - shifts["start"] == pd.Timedelta("3h")).all()
    table = ask(hours="10:00-13:00").schedule
    assert list(table["start"][table["servers"] > 0].dt.hour) == [10, 11, 12]


@covers("staff", "station")
def test_a_plan_is_for_the_station_that_is_named(ask, subject):
    ask.refuses("nowhere", station="nowhere")
    if subject.is_network:
        ask.refuses("station", station=None)
        assert volume(ask, station="scan") < volume(ask, station="triage") < volume(ask)


# Plots


def curve(axes, label):
    """The points of a line or the heights of some stairs."""
    (drawn,) = (artist for artist in [*axes.lines, *axes.patches] if artist.get_label().startswith(label))
    return drawn.get_data().values if drawn in axes.patches else drawn.get_xydata()


@covers(PLOTS, "ax log")
def test_a_plot_shows_its_log_on_its_axes(ask, subject):
    if ask.function == "plots.in_system" and subject.is_network:
        return ask.refuses("one station", ax=None, log=subject.log)
    axes = Figure().add_subplot()
    assert ask(ax=axes, log=subject.history) is axes and numbers(axes) != numbers(ask())
    new = ask(ax=None)
    assert numbers(new) == numbers(ask())
    pyplot.close(new.figure)
    ask.refuses("ax", ax=axes.figure)


@covers(DURATION_PLOTS, "history draws", on=LEARNED)
def test_a_plot_of_durations_draws_after_its_history(ask, subject):
    hasty, usual = (
        curve(ask(history=history, draws=50), "ras") for history in (subject.hasty_history, subject.history)
    )
    if ask.function in ("plots.qq", "plots.tail"):
        assert hasty[:, 1].sum() < usual[:, 1].sum()
    else:  # the draws move left, so the real durations rank higher among them
        shift = np.diff([np.average(np.arange(len(bars)), weights=bars) for bars in (usual, hasty)])
        assert shift < 0 if ask.function == "plots.histogram" else shift > 0
    assert numbers(ask(draws=50)) != numbers(ask())
    ask.refuses("draws", draws=1)


@covers("plots.in_system", "history draws seed", on=LEARNED)
def test_the_number_present_is_drawn_for_one_station(ask, subject):
    if subject.is_network:
        return ask.refuses("one station", history=subject.history, draws=8, seed=1)
    hasty, usual = (curve(ask(history=history), "ras")[:, 1] for history in (subject.hasty_history, subject.history))
    assert hasty.sum() < usual.sum() and numbers(ask(draws=4)) != numbers(ask()) != numbers(ask(seed=1))


@covers("plots.intensity plots.rescaling", "history")
def test_a_plot_of_arrivals_follows_its_history(ask, subject):
    assert numbers(ask(history=subject.history)) != numbers(ask())


@covers("plots.arrivals", "history")
def test_rerun_arrivals_follow_their_history_unless_they_are_a_poisson_process(ask, subject):
    assert numbers(ask(history=subject.history)) == numbers(ask())
    model = dgst.load(FOLDER / subject.name)
    model.networks["arrivals"].plain[0] = 0  # lets the recurrent network draw the gaps
    history, log = subject.history.split(0.5)
    alone, after = (numbers(plots.arrivals(model, log, past, ax=Figure().add_subplot())) for past in (None, history))
    assert alone != after


@covers("plots.arrivals plots.rescaling", "draws")
def test_a_plot_of_arrivals_checks_the_draws_that_it_has_no_use_for(ask):
    np.testing.assert_allclose(curve(ask(draws=4), "RPP"), curve(ask(), "RPP"), atol=0.02)
    ask.refuses("draws", draws=0)
