"""Each case's whole stay, and the time left for one under way. Both come from simulations of the network."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from dgst.errors import whole_number
from dgst.logs.customers import CASE, Customers, labelled, stack_frames
from dgst.logs.visits.journeys import Journeys
from dgst.networks.drawing import NetworkLoads, Visits, scene_of
from dgst.networks.fitted import FittedNetwork
from dgst.networks.serving import Pools, stays
from dgst.utils.quantiles import quantile_levels, quantile_name

_FEWEST_PATHS, _MOST_VISITS = 50, 2_000_000  # over all paths, which limits their number
_NEWCOMERS = 2  # mean stays, for which new cases go on coming and compete with those under way


def predict_stays(
    model: FittedNetwork, log: Customers, quantiles: Sequence[float], draws: int, history: Customers | None, seed: int
) -> pd.DataFrame:
    """See ``dgst.networks.model.NetworkModel.predict``."""
    draws, levels = whole_number("draws", draws, _FEWEST_PATHS), quantile_levels(quantiles)
    cases, names = model.first_arrivals(log), ["mean", *map(quantile_name, levels)]
    paths = int(np.clip(_MOST_VISITS / len(cases) / sum(model.layout.usual.visits), _FEWEST_PATHS, draws))
    whole = _times(NetworkLoads.of_log(model, log, history, paths, seed), carried=False)["time"].to_numpy()
    frame = pd.DataFrame({"case": cases.rows[CASE].array, "arrival": cases.clock.stamps(cases.arrival)})
    frame[names] = np.column_stack(
        [whole.reshape(paths, -1).mean(0), *np.quantile(whole.reshape(paths, -1), levels, 0)]
    )
    if not log.is_network:
        return frame.set_axis(cases.rows.index).sort_index()
    known = replace(log.after(history)[0], until=log.until, cut=True)
    end = log.until + _NEWCOMERS * model.layout.usual.stay
    loads = NetworkLoads.of_future(model, scene_of(model, known), known, end, paths, seed, 1.0)
    left = _times(loads, carried=True)
    by_case, own = left["time"].groupby(np.asarray(labelled(left[CASE]))), np.asarray(labelled(frame["case"]))
    frame["open"] = Journeys(log).is_under_way | (by_case.size().reindex(own).to_numpy() > paths / 2)
    frame["age"] = np.where(frame["open"], log.until - cases.arrival, np.nan)
    for name, found in zip(names, [by_case.mean(), *map(by_case.quantile, levels)], strict=True):
        frame[f"remaining_{name}"] = np.where(frame["open"], found.reindex(own).fillna(0), np.nan)
    return frame


@torch.no_grad()
def _times(loads: NetworkLoads, carried: bool) -> pd.DataFrame:
    """The ``time`` of each new case from its arrival, or of each carried one from the start, on each path."""
    pools = Pools.of(loads)

    def of_block(visits: Visits) -> pd.DataFrame:
        before = np.maximum(visits.cases.arrival - loads.initial.begin, 0) * carried
        time = before + stays(visits, pools.serve(visits, pools.luck(visits))).numpy()
        return visits.cases.rows[[CASE]].assign(time=time)[visits.is_carried[visits.is_first] == carried]

    return stack_frames(list(loads.blocks(of_block)))
