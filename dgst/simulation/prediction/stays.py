"""Each case's whole stay, and the time left for one under way. Both come from simulations of the network."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from dgst.logs.customers import CASE, Customers, labelled
from dgst.logs.visits.journeys import Journeys
from dgst.model.fitted import Fitted
from dgst.model.system.serving import serve
from dgst.model.system.visits import Visits
from dgst.simulation.sampling import sample
from dgst.simulation.scenario import Scenario
from dgst.utils.quantiles import quantile_name

_FEWEST_PATHS, _MOST_VISITS = 50, 2_000_000  # over all paths, which limits their number
_NEWCOMERS = 2  # mean stays, for which new cases go on coming and compete with those under way


def predict_stays(
    model: Fitted, log: Customers, levels: list[float], draws: int, history: Customers | None, seed: int
) -> pd.DataFrame:
    """Return a network's table of ``dgst.Model.predict``."""
    replay = Scenario.replay(model, log, history)
    cases = replay.cases
    names = ["mean", *map(quantile_name, levels)]
    assert cases is not None
    paths = int(np.clip(_MOST_VISITS / len(cases) / model.visits_per_case, _FEWEST_PATHS, draws))
    stays = _stays(replay, paths, seed, is_in_progress=False)["time"].to_numpy().reshape(paths, -1)
    frame = pd.DataFrame({"case": cases.rows[CASE].array, "arrival": cases.clock.stamps(cases.arrival)})
    frame[names] = np.column_stack([stays.mean(0), *np.quantile(stays, levels, 0)])
    if not log.is_network:
        return frame.set_axis(cases.rows.index).sort_index()

    known = replace(log.after(history)[0], until=log.until, cut=True)
    future = replace(Scenario.future(model, known), length=_NEWCOMERS * model.usual_stay)
    left = _stays(future, paths, seed, is_in_progress=True)
    by_case = left["time"].groupby(np.asarray(labelled(left[CASE])))
    case = np.asarray(labelled(frame["case"]))
    frame["open"] = Journeys(log).is_under_way | (by_case.size().reindex(case).to_numpy() > paths / 2)
    frame["age"] = np.where(frame["open"], log.until - cases.arrival, np.nan)
    for name, times in zip(names, [by_case.mean(), *map(by_case.quantile, levels)], strict=True):
        frame[f"remaining_{name}"] = np.where(frame["open"], times.reindex(case).fillna(0), np.nan)
    return frame


@torch.no_grad()
def _stays(scenario: Scenario, paths: int, seed: int, is_in_progress: bool) -> pd.DataFrame:
    """Return on each path the ``time`` of each new case from its arrival, or of each one in progress from the start."""
    sampler = sample(scenario, paths, seed)

    def of_block(visits: Visits) -> np.ndarray:
        times = serve(visits, scenario.queues, sampler.attributes(visits)).stays(visits).numpy()
        times = times + (visits.entry - visits.begin) * is_in_progress
        return np.array([visits.cases[CASE], times])[:, visits.is_in_progress == is_in_progress]

    numbers, times = np.hstack(list(sampler.blocks(of_block)))
    return pd.DataFrame({CASE: sampler.case_names(numbers.astype(int), is_in_progress), "time": times})
