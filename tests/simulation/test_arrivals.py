from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import quick_fit
from scipy import stats

import dgst
from dgst.api import fitted_of
from dgst.simulation.arrivals.process import Process
from dgst.simulation.initial import InitialConditions


@pytest.fixture(scope="module")
def office():
    """Poisson arrivals, 20 an hour from 9 to 17 and none at night, for three weeks."""
    rng = np.random.default_rng(0)
    seconds = np.sort(rng.integers(0, 21, 3360) * 86400 + rng.uniform(9, 17, 3360) * 3600).round()
    frame = pd.DataFrame({"arrival": pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s"), "duration": 60.0})
    return dgst.read_log(frame, timezone="Europe/Oslo").split(0.2)


@pytest.mark.slow
@pytest.mark.parametrize("head", ["mixture", "rpp", "lognormal"])
def test_the_likelihood_nears_that_of_the_true_process(office, head):
    train, test = office
    model = quick_fit(train, "nte-l", f"arrivals={head}", "trainer.max_epochs=8")
    scores = dgst.evaluate(model, test, train, draws=2)["arrivals"]
    assert scores["nll"] == pytest.approx(1 + np.log(180), abs=0.1)
    assert scores["ks"] < stats.kstwo.ppf(0.999, len(test)) and scores["poisson"]["ks"] > 0.25
    gaps = np.diff(test._customers.arrival, prepend=train._customers.arrival[-1])
    others = (gaps.sum() - gaps) / (len(gaps) - 1)
    assert scores["poisson"]["nll"] == pytest.approx(np.mean(np.log(others) + gaps / others), abs=1e-3)


@pytest.mark.slow
def test_the_chances_of_all_gaps_sum_to_one(office):
    train, _ = office
    network, gaps = quick_fit(train, "nte-l").networks["arrivals"], np.arange(3 * 86400.0)
    # Each made-up pair of customers is a group that begins where the 160th real arrival did.
    arrival = train._customers.clock.stamps(train._customers.arrival[159] + np.concatenate([0 * gaps, gaps]))
    pairs = dgst.read_log(pd.DataFrame({"arrival": arrival, "duration": 1, "pair": np.tile(gaps, 2)}), group="pair")
    targets = {
        name: each[network.targets(pairs._customers)["known"]]
        for name, each in network.targets(pairs._customers).items()
    }
    with torch.no_grad():
        density = network.log_likelihood(network.states(train._customers)[159], targets).exp()
    assert (density * targets["width"]).sum().item() == pytest.approx(1, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("head", ["mixture", "rpp", "lognormal"])
def test_free_running_paths_keep_the_opening_hours_and_pass_time_rescaling(office, head):
    train, _ = office
    model = quick_fit(train, "nte-l", "trainer.max_epochs=4", f"arrivals={head}")
    past = train._customers
    process = Process.alone(model.networks["arrivals"], [], past.clock, [past], past.arrival[-1:] + 14 * 86400)
    times = np.concatenate([piece.time for piece in process.run(range(1), np.random.default_rng(0))])
    stamps = train._customers.clock.stamps(times)
    assert len(times) == pytest.approx(14 * 160, rel=0.12)
    assert stamps.dt.hour.between(9, 16).mean() > 0.97
    simulated = dgst.read_log(pd.DataFrame({"arrival": stamps, "duration": 60.0}))
    assert dgst.evaluate(model, simulated, train, draws=2)["arrivals"]["ks"] < stats.kstwo.ppf(0.999, len(times))


@pytest.mark.slow
def test_no_gap_is_so_long_that_hours_of_demand_pile_up_behind_it(trained):
    initial = InitialConditions.of(fitted_of(trained), None)
    process = Process.of(initial, initial.begin + 86400, 1, 1.0, 0).without_presence()
    endless = process.groups._replace(is_counted=False, bias=1e-9, longest=np.array([np.inf]))
    pieces = replace(process, groups=endless).run(range(1), np.random.default_rng(0))
    times = np.concatenate([[initial.begin], *(piece.time for piece in pieces), [initial.begin + 86400]])
    assert np.diff(times).max() < 3 * 3600
