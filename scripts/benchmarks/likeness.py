"""Could a generated log pass for a real one? A classifier tries to tell them apart, row by row.

The first 70% of a log is learned, and six later stretches are generated, each from what was known at its start. The
judge's *lead* is its AUC on generated against real rows, less its AUC on earlier against later real rows. On the
clusters, the control is the same model with its generator of noise untrained. Usage: likeness.py [SEEDS [LOG ...]]
"""

import sys
import warnings
from dataclasses import replace
from itertools import pairwise

import lightgbm
import numpy as np
import pandas as pd
from measure import real, show, taxi
from scipy.stats import rankdata

import dgst
from dgst.api import fitted_of
from dgst.logs.clock import DAY, HOUR, snap
from dgst.logs.customers import Customers
from dgst.logs.log import customers_of
from dgst.model.fitted import Fitted
from dgst.nn.build import build_noise
from dgst.simulation.initial import InitialConditions
from dgst.simulation.result import simulate
from dgst.simulation.scenario import Scenario
from dgst.utils.seeds import seeded_globally

STRETCHES, FOLDS = 6, 3
JUDGE = {"objective": "binary", "num_leaves": 15, "min_data_in_leaf": 50, "verbose": -1, "num_threads": 1}
LOGS = {
    "kth": lambda: dgst.read_log(real("cluster/KTH-SP2-1996-2.1-cln.swf.gz")),
    "theta": lambda: dgst.read_log(real("cluster/theta_2022.swf.gz")),
    "charging": lambda: dgst.read_log(real("messy/Dataset 1_EV charging reports.csv"), categorical=["User_ID"]),
    "taxi": lambda: dgst.read_log(taxi(1)),
}
CLUSTERS = ("kth", "theta")


def clues(rows: pd.DataFrame, log: Customers) -> pd.DataFrame:
    """What each row has to do with the last of its user, with its neighbours, with its limit and with the clock."""
    rows = rows[rows["duration"] > 0].reset_index(drop=True)
    tick = log.duration_tick
    user = min(log.kinds, key=lambda name: log.kinds[name] != "categorical")  # Theta names none, so its sizes stand in
    came, stay = rows["arrival"], snap(rows["duration"], tick).clip(lower=tick)
    own = pd.DataFrame({"came": came, "stay": stay}).groupby(rows[user].astype(str)).shift()
    gap = np.log1p(came.diff() / tick)
    found = {
        "copy": np.log(stay / own["stay"]).abs(),
        "return": came - own["came"],
        "overlap": came - own["came"] - own["stay"],
        "gap": gap - gap.rolling(20).mean(),
        "burst": gap.rolling(8).std(),
        "step": np.log(stay).diff().abs(),
        "run": np.log(stay).rolling(8).std(),
        "round": stay % 60 == 0,
        "hour": ((came + stay) % DAY // HOUR).where(stay > 3 * HOUR),
        "limit": stay / rows.get("requested_time", np.nan),
    }
    return pd.DataFrame(found).astype(float)[20:]


def auc(first: list[pd.DataFrame], second: list[pd.DataFrame]) -> float:
    """On stretches that the judge did not learn from."""
    parts = [(part, side, place % FOLDS) for side, own in enumerate((first, second)) for place, part in enumerate(own)]
    rows = pd.concat([part for part, _, _ in parts])
    side, fold = (np.repeat([each[column] for each in parts], [len(each[0]) for each in parts]) for column in (1, 2))
    areas = []
    for held in (fold == each for each in range(FOLDS)):
        judge = lightgbm.train(JUDGE, lightgbm.Dataset(rows[~held], side[~held]), num_boost_round=80)
        ranks = rankdata(judge.predict(rows[held]))
        areas.append((ranks[side[held] == 1].mean() - ranks[side[held] == 0].mean()) / len(ranks) + 0.5)
    return float(np.mean(areas))


def generated(model: Fitted, log: Customers, cuts: np.ndarray, seed: int) -> list[pd.DataFrame]:
    starts = [InitialConditions.of(model, log).at(begin) for begin in cuts[:-1]]
    futures = (
        simulate(Scenario(initial, end - initial.begin), 1, seed + place)
        for place, (initial, end) in enumerate(zip(starts, cuts[1:], strict=True))
    )
    return [clues(each.new, log) for each in futures]


warnings.simplefilter("ignore")
seeds = int(sys.argv[1]) if sys.argv[1:] else 3
for name in sys.argv[2:] or LOGS:
    log = customers_of(LOGS[name]())
    places = (
        (len(log) * (0.7 + 0.3 * np.arange(-STRETCHES, STRETCHES + 1) / STRETCHES)).astype(int).clip(max=len(log) - 1)
    )
    stretches = [clues(log.between(*ends).rows, log) for ends in pairwise(log.arrival[places])]
    earlier, later, cuts = stretches[:STRETCHES], stretches[STRETCHES:], log.arrival[places[STRETCHES:]]
    drift, leads = max(auc(earlier, later), 0.5), []
    for seed in range(seeds if name in CLUSTERS else 1):
        past = replace(log.between(-np.inf, cuts[0]), until=cuts[0], cut=True)
        model = fitted_of(dgst.fit(dgst.Log(past), seed=seed, overrides=["system=none"], progress=False))
        with seeded_globally(seed):
            control = replace(model, noise=build_noise(model.settings.model, model.features, model.arrivals.hidden))
        leads.append([auc(generated(each, log, cuts, 10 * seed), later) - drift for each in (model, control)])
    own, untrained = np.mean(leads, 0)
    show(f"{name}: the judge's lead, beyond an AUC of {drift:.3f} {np.round(leads, 3)[:, 0]}", own, most=0.12)
    if name in CLUSTERS:
        show(f"    over the untrained control's {np.round(leads, 3)[:, 1]}", own / untrained, most=2 / 3)
