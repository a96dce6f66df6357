"""A network that is learned from its log, held against the invented one that made the log."""

import json
from pathlib import Path

import ciw
import numpy as np
import pandas as pd
import pytest
import simpy
import torch
from conftest import QUICK, quick_fit

import dgst
from dgst import queues
from dgst.datasets import emergency_department
from dgst.model.routing.layout import learn_layout
from dgst.model.routing.tree import Tree

ROLES = {"case": "patient", "station": "step", "arrival": "queued", "start": "in", "departure": "out"}
SMALL = ["model.width=16", "model.ensemble=2", "arrivals.hidden=8", "model.adversarial_steps=10"]
SECOND = pd.Timedelta("1s")


def read(table, **options):
    return dgst.read_log(table, **ROLES | {"categorical": ["urgency"]} | options)


def stays(visits):
    ends = visits["arrival"] + (visits["wait"] + visits["duration"]) * SECOND
    cases = visits.assign(end=ends).groupby([name for name in ("path", "case") if name in visits], observed=True)
    return (cases["end"].max() - cases["arrival"].min()) / SECOND


def layout_of(log):
    return learn_layout(log._customers, "auto", 0)


@pytest.fixture(scope="module")
def model():
    return dgst.fit(read(emergency_department(35)), overrides=[*SMALL, "trainer.max_epochs=8"], progress=False)


def test_delays_pauses_and_shared_servers_agree_with_simpy():
    rng = np.random.default_rng(0)
    arrivals, routes = rng.exponential(1.6, 300).cumsum(), np.where(rng.random((300, 1)) < 0.5, [0, 1, 2], [0, 1, -1])
    work, delays, pauses = rng.exponential([[[1.0]], [[0.7]], [[0.2]]], (3, 300, 3))
    environment, waits = simpy.Environment(), np.zeros((300, 3))
    pools = [simpy.Resource(environment, 2), simpy.Resource(environment, 1)]

    def rest(pool, request, length):
        yield environment.timeout(length)
        pool.release(request)

    def case(who):
        yield environment.timeout(arrivals[who])
        for step in np.flatnonzero(routes[who] >= 0):
            yield environment.timeout(delays[who, step])
            came, request = environment.now, pools[step % 2].request()
            yield request
            waits[who, step] = environment.now - came
            environment.process(rest(pools[step % 2], request, work[who, step] + pauses[who, step]))
            yield environment.timeout(work[who, step])

    for who in range(300):
        environment.process(case(who))
    environment.run()
    network = queues.Network([queues.Station("fifo", 2), queues.Station(), queues.Station()], shares={2: 0})
    run = network(arrivals, work, routes, delays=delays, pauses=pauses)
    np.testing.assert_allclose(run.wait, waits, atol=1e-9)
    np.testing.assert_allclose(run.stay, ((waits + work + delays) * (routes >= 0)).sum(1))

    def waited(arrivals, work, delays):
        return network(arrivals, work, routes[:20], delays=delays, pauses=pauses[:20]).stay

    assert torch.autograd.gradcheck(
        waited, [torch.tensor(each[:20], requires_grad=True) for each in (arrivals, work, delays)]
    )


def test_a_long_head_start_is_a_priority_as_ciw_has_it():
    rng = np.random.default_rng(1)
    arrivals, work, kinds = rng.exponential(1, 200).cumsum(), rng.exponential(0.9, 200), rng.integers(2, size=200)
    gaps = {str(kind): [ciw.dists.Sequential([*np.diff(arrivals[kinds == kind], prepend=0), 1e9])] for kind in (0, 1)}
    times = {str(kind): [ciw.dists.Sequential(work[kinds == kind].tolist())] for kind in (0, 1)}
    peer = ciw.Simulation(
        ciw.create_network(gaps, number_of_servers=[1], service_distributions=times, priority_classes={"0": 0, "1": 1})
    )
    peer.simulate_until_max_time(1e6)
    waits = [each.waiting_time for each in sorted(peer.get_all_records(), key=lambda each: each.arrival_date)]
    np.testing.assert_allclose(
        queues.Station("head_start")(arrivals, work, priorities=1e6 * (1 - kinds)).wait, waits, atol=1e-7
    )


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


def test_the_tree_finds_a_rule_and_invents_none():
    rng = np.random.default_rng(0)
    clues, root = rng.integers(6, size=(4000, 5)), rng.integers(2, size=4000)
    outcome = np.where((root == 0) & (clues[:, 2] >= 4), 7, rng.random(4000) < 0.3)
    tree = Tree.fit(2, root, clues, [True] * 5, outcome)
    drawn = tree.draw(root, clues, rng)
    assert len(tree.clue) == 4 and ((drawn == 7) == (outcome == 7)).all()
    assert (drawn[outcome < 7] == 1).mean() == pytest.approx(0.3, abs=0.03)


def test_pools_rosters_and_priorities_are_found_with_no_server_named(model):
    assert model.system.pools == [["triage"], ["doctor", "review"], ["scan"]] and not model.system.delays
    triage, doctor, scan = (pool.system.server_pool for pool in model._network.layout.pools)
    assert triage.capacity("").weekly == [2] and scan.capacity("").weekly == [1] and not doctor.pause.mean
    day = np.array(doctor.capacity("").weekly[:48])
    assert (day == np.where((np.arange(48) >= 20) & (np.arange(48) < 44), 4, 3)).mean() > 0.9
    assert "urgency high" in str(model.system) and "routes" in model.summary()


def test_the_way_to_a_station_is_told_from_its_queue_where_the_log_has_no_arrivals():
    layout = layout_of(read(emergency_department(30).drop(columns="queued"), arrival=None))
    scan = layout.pools[layout.pool_of[layout.stations.index("scan")]]
    holds = layout.holds.lengths
    mean = np.mean(holds.points[holds.places(np.array(scan.stations), np.array([-1]))[0]])
    assert scan.system.server_pool.capacity("").weekly == [1] and mean == pytest.approx(240, rel=0.15)


def test_waits_that_no_queue_explains_stay_delays():
    rng, table = np.random.default_rng(0), emergency_department(20, doctors=40, scanners=40)
    waits = pd.Series(rng.exponential(3000, len(table)).round() * SECOND)
    before = waits.groupby(table["patient"]).cumsum()
    table = table.assign(
        queued=table["queued"] + before - waits, **{name: table[name] + before for name in ("in", "out")}
    )
    assert [pool.system.server_pool for pool in layout_of(read(table)).pools] == [None] * 4


def test_a_wait_that_ends_after_a_split_is_not_learned():
    table = emergency_department(20, doctors=40, scanners=40)
    is_late = (table["patient"] == table["patient"].iloc[20]) & ~table["patient"].duplicated(keep="last")
    table.loc[is_late, ["in", "out"]] += pd.Timedelta("18D")
    holds = [layout_of(log).holds.lengths.points for log in (read(table), read(table).split(0.5)[0])]
    assert [max(map(max, points)) > 3600 for points in holds] == [True, False]


def test_a_step_that_takes_no_time_is_drawn_so():
    table = emergency_department(7)
    log = read(table.assign(out=table["out"].where(table["step"] != "triage", table["in"])))
    visits = quick_fit(log).simulate("2d", paths=2)
    is_instant = visits["station"] == "triage"
    assert is_instant.any() and (visits["duration"][is_instant] == 0).all()
    assert visits["duration"][~is_instant].median() > 60


def test_a_pause_and_patience_are_learned_at_a_pool():
    rng = np.random.default_rng(0)
    arrivals, work = rng.exponential(100, 6000).cumsum().round(), rng.gamma(4, [12, 30], (6000, 2)).round()
    patience = np.column_stack([np.full(6000, np.inf), rng.exponential(900, 6000)])
    network = queues.Network([queues.Station(), queues.Station("fifo", 2)])
    run = network(arrivals, work, patience=patience, pauses=rng.exponential(1, (6000, 2)) * [0, 40]).records()
    roles = {"case": "customer", "station": "station", "wait": "wait", "duration": "service", "arrival": "arrival"}
    log = dgst.read_log(run.assign(left=~run["served"]).round(), **roles, abandoned="left", unit="s")
    first, second = (pool.system.server_pool for pool in layout_of(log).pools)
    assert first.patience is None and not first.pause.mean and second.capacity("").weekly == [2]
    assert second.pause.mean == pytest.approx(40, rel=0.4) and second.patience.overall.median == pytest.approx(
        624, rel=0.25
    )


@pytest.mark.parametrize("change", [{}, {"scanners": 2}])
def test_a_what_if_gives_the_true_stays(model, change):
    truth = read(emergency_department(60, seed=1, **change))
    found = model.replay(truth, paths=4, servers={"scan": change["scanners"]} if change else None)
    assert stays(found).mean() == pytest.approx(stays(truth.to_frame()).mean(), rel=0.1)
    assert list(found)[:6] == ["path", "case", "station", "arrival", "wait", "duration"]


def test_a_replay_reads_only_first_arrivals_and_survives_saving(model, tmp_path):
    table = emergency_department(1, seed=2)
    firsts = table.drop_duplicates("patient")
    model.save(tmp_path / "model")
    expected = model.replay(table, paths=2)
    pd.testing.assert_frame_equal(
        dgst.load(tmp_path / "model").replay(firsts.assign(out=firsts["in"]), paths=2), expected
    )
    pd.testing.assert_frame_equal(
        model.replay(firsts[["patient", "queued", "urgency"]], paths=2), expected, check_categorical=False
    )


def test_simulate_serves_the_workload_whose_gradients_reach_the_networks(model):
    load = model.workload("1d", paths=3, seed=4, speed={"scan": 1.2})
    futures = model.simulate("1d", paths=3, seed=4, speed={"scan": 1.2}, servers={"review": 5})
    run = load.run({"doctor": 5})
    np.testing.assert_allclose(run.stay.detach()[load.routes[..., 0] >= 0], stays(futures), rtol=1e-4)
    assert len(load.to_frame()) == len(futures)
    assert all(each.any() for each in torch.autograd.grad(run.stay.sum(), list(model.networks["service"].parameters())))


def test_cases_under_way_go_on_and_have_the_time_left_that_they_really_had(model):
    whole = read(emergency_department(12, seed=3))
    real, predicted = [], []
    for share in (0.2, 0.35, 0.45, 0.6, 0.7):
        past = whole.split(share)[0]
        frame = model.predict(past.split(0.06)[1], draws=50).set_index("case").query("open")
        real += list(stays(whole.to_frame())[frame.index] - frame["age"])
        predicted += list(frame["remaining_mean"])
    assert len(real) > 15 and np.mean(predicted) == pytest.approx(np.mean(real), rel=0.3)
    futures = model.simulate("1h", 2, past, include_open=True)
    assert set(past.to_frame().query("open")["case"].astype(str)) <= set(futures["case"].astype(str))


def cut_short():
    """An export taken while a scan was under way."""
    table = emergency_department(4, seed=3)
    now = table.query("step == 'scan'")["in"].iloc[-10] + SECOND
    table = table[table["queued"] <= now]
    return table.assign(**{name: table[name].where(table[name] <= now) for name in ("in", "out")})


@pytest.mark.parametrize("name", ["P-{}", "12e45{}", "9999999999999999999{}"])
def test_cases_under_way_may_have_any_names(model, cli, name):
    table = cut_short()
    table.assign(patient=table["patient"].map(name.format)).to_parquet("now.parquet")
    model.save("model")
    cli("simulate", "model", "now.parquet", "horizon=6h", "paths=2", "out=futures")
    assert pd.read_parquet("futures/simulated.parquet")["case"].min() == 1
    begin = table.groupby("patient")["queued"].min().max()  # the last to come is under way too
    present = table.loc[(table["queued"] <= begin) & ~(table["out"] <= begin), "patient"]
    assert set(present.map(name.format)) <= set(pd.read_parquet("futures/carried.parquet")["case"])


def test_a_service_under_way_ends_even_if_its_draws_never_do(model, monkeypatch):
    monkeypatch.setattr(
        "dgst.networks.under_way.beyond", lambda draws, age, paths, *_: np.full((len(age), paths), np.inf)
    )
    ranking = dgst.bottlenecks(model, read(cut_short()), horizon="6h", paths=2)
    assert np.isfinite(ranking[["gain", "elasticity", "wait"]]).all(axis=None)


def test_the_ranking_is_that_of_the_true_network(model):
    ranking = dgst.bottlenecks(model, horizon="14d", paths=8).set_index("stations", drop=False)
    usual, scanner, doctor = (
        stays(read(emergency_department(120, 5, **change)).to_frame()).mean()
        for change in ({}, {"scanners": 2}, {"doctors": 4})
    )
    gains = dict(zip(ranking["stations"].str[0], ranking["gain"], strict=True))
    assert gains["scan"] == pytest.approx(usual - scanner, rel=0.4) and gains["doctor"] == pytest.approx(
        usual - doctor, rel=0.4
    )
    assert list(gains)[-1] == "triage" and (ranking["gain_low"] < ranking["gain"]).all()


def test_the_last_station_s_elasticity_is_a_gradient_and_that_of_the_closed_form():
    rng = np.random.default_rng(0)
    network = queues.Network([queues.Station(), queues.Station()])
    run = network(rng.exponential(1, 6000).cumsum(), rng.exponential([0.3, 0.5], (6000, 2))).records()
    log = dgst.read_log(run, case="customer", station="station", arrival="arrival", wait="wait", duration="service")
    model = dgst.fit(log, overrides=[*SMALL, "trainer.max_epochs=10"], progress=False)
    last, first = dgst.bottlenecks(model, paths=10).itertuples()
    assert (last.method, first.method) == ("gradient", "difference")
    stay = 0.3 / 0.7 + 0.5 / 0.5
    assert (last.elasticity, first.elasticity) == pytest.approx((0.5 / 0.25 / stay, 0.3 / 0.49 / stay), rel=0.2)


def test_a_plan_for_one_pool_meets_its_target_in_the_network(model):
    plan = dgst.staff(model, station="review", level=0.8, within="10min", horizon="1d", period="2h", paths=30)
    start, roster = plan.schedule["start"].iloc[0], plan.schedule[["start", "servers"]]
    visits = model.simulate("3d", 20, start=start, servers={"doctor": roster}).query("station in ['doctor', 'review']")
    assert 0.78 < (visits["wait"] <= 600).mean() < 0.97


def test_a_generated_log_reads_back(model):
    table = model.generate("3d", anonymous=True)
    assert list(table) == list(emergency_department(1)) and not set(table["urgency"]) & {"high", "low"}
    assert len(model.sample(table, 2)) == len(table) == len(read(table))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda model: model.simulate("1h", servers={"nurse": 2}),
            "'nurse', which the model does not know. It has 'triage'",
        ),
        (lambda model: model.simulate("1h", speed=1.2), "must name a station"),
        (lambda model: model.simulate("1h", servers={"doctor": 3, "review": 4}), "share their servers"),
        (lambda model: model.replay(emergency_department(1).replace("triage", "desk")), "'desk'"),
        (lambda model: dgst.staff(model), "Name its `station`"),
        (lambda model: dgst.bottlenecks(dgst.load("h-ps")), "model of a network"),
        (lambda model: dgst.distributions.Trained(model, emergency_department(1)), "one station"),
    ],
)
def test_a_mistake_names_its_mend(model, call, message):
    with pytest.raises(dgst.InputError, match=message):
        call(model)


@pytest.mark.full_pictures
def test_from_an_export_to_a_ranking_on_the_command_line(cli):
    table = emergency_department(8)
    wide = table.pivot(index="patient", columns="step", values=["in", "out"])
    wide = wide.set_axis([f"{step} {name}" for name, step in wide], axis=1)
    wide.assign(came=table.groupby("patient")["queued"].min()).to_csv("wide.csv")
    table.to_csv("visits.csv", index=False)
    assert (
        "data.case=patient data.station=step"
        in cli("inspect", "visits.csv", "data.arrival=queued", "data.departure=out")[0]
    )
    stations = {step: [f"{step} in", f"{step} out"] for step in ("triage", "doctor", "scan", "review")}
    assert "data.stations=" in cli("inspect", "wide.csv", status=2)[1]
    options = ("data.arrival=came", f"data.stations={json.dumps(stations)}")
    assert "mean wait" in cli("inspect", "wide.csv", *options)[0]
    training = ("train", "wide.csv", *options, *SMALL, "trainer.max_epochs=2", "out=run")
    assert "What-ifs" in cli(*training)[0] and Path("run/network.png").is_file()
    weights = Path("run/model/weights.safetensors").read_bytes()
    assert (
        "resumed" in cli(*training, "resume=true")[1] and Path("run/model/weights.safetensors").read_bytes() == weights
    )
    what_if = ("servers={scan: 2}", "speed={doctor: 1.1}", "horizon=1d")
    assert "doctor + review" in cli("bottlenecks", "run", "wide.csv", *what_if, "paths=3", "out=rank")[0]
    cli("simulate", "run", "wide.csv", *what_if, "paths=3", "out=futures")
    assert pd.read_parquet("futures/simulated.parquet")["path"].nunique() == 3
    cli("generate", "run", *what_if, "out=made")
    assert list(pd.read_csv("made/generated.csv")) == [*wide, "came"]
    assert "real wait" in cli("replay", "run", "made/generated.csv", "paths=3", "out=again")[0]
    assert "stays for" in cli("predict", "run", "made/generated.csv", "draws=50", "out=stays")[0]


def test_a_log_of_completions_has_no_overlaps_and_its_report_trusts_no_what_if(cli):
    table = emergency_department(6)
    done = table["out"] + np.random.default_rng(0).integers(1000, size=len(table)) * pd.Timedelta("1ms")
    table[["patient", "step"]].assign(done=done).to_csv("events.csv", index=False)
    roles = ("data.case=patient", "data.station=step")
    out, err = cli("train", "events.csv", *roles, *QUICK, "model=nte-e", "draws=5", "out=run")
    ways = layout_of(dgst.read_log("events.csv", case="patient", station="step")).ways
    assert "began before" not in err and not any(map(any, ways.lengths.points))
    assert "the log shows no waits" in out and "cannot tell where one more server" in out
    assert "waits in a replay" not in out and not Path("run/waits.png").exists()


def test_a_replay_notices_stays_that_have_the_right_mean_and_the_wrong_spread(model):
    table = emergency_department(6, seed=5)
    usual = dgst.evaluate(model, read(table), draws=4)["replay"]
    came, left = (table.groupby("patient")[name].transform(end) for name, end in (("queued", "min"), ("out", "max")))
    stretch = usual["stay"]["real"] * SECOND / (left - came)
    alike = {name: (came + (table[name] - came) * stretch).dt.round("s") for name in ("queued", "in", "out")}
    found = dgst.evaluate(model, read(table.assign(**alike)), draws=4)["replay"]
    assert usual["spread"]["agrees"] and found["stay"]["agrees"] and not found["spread"]["agrees"]


def test_a_slow_first_visit_makes_the_next_one_longer_and_not_the_other_way_round(model):
    table = emergency_department(3, seed=5)
    rows = read(table).to_frame()

    def means(step, factor):
        is_own = table["step"] == step
        changed = table.assign(out=table["out"].mask(is_own, table["in"] + (table["out"] - table["in"]) * factor))
        return pd.Series(model.sample(read(changed), 50).mean(1)).groupby(rows["station"].to_numpy()).mean()

    usual = means("triage", 1)
    assert means("triage", 0.3)["doctor"] < 0.92 * usual["doctor"]
    assert means("doctor", 0.3)["triage"] == pytest.approx(usual["triage"])


def test_cases_at_a_station_that_opened_later_are_counted_and_left_out(model):
    table = emergency_department(3, seed=5)
    moved = table["patient"][table["step"] == "scan"].to_numpy()[:7]
    log = read(table.assign(step=table["step"].mask(table["patient"].isin(moved) & (table["step"] == "scan"), "MRI")))
    assert dgst.evaluate(model, log, draws=4)["replay"]["left_out"] == 7
    with pytest.warns(UserWarning, match="stations that the model does not know"):
        assert len(model.simulate("6h", paths=2, history=log))
    with pytest.raises(dgst.InputError, match="'MRI', which the model does not know"):
        model.sample(log)
