"""One future of a network as a synthetic log."""

from typing import Any

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import snap
from dgst.logs.customers import CASE, SERVER, STATION, Customers, split_tags
from dgst.networks.futures import NetworkSimulation
from dgst.networks.serving import CARRIED
from dgst.simulation.generated import anonymised, first_free_servers
from dgst.utils.seeds import stream_seed


def generated_table(simulation: NetworkSimulation, anonymous: Any) -> pd.DataFrame:
    """In the training log's own columns. Stations keep their names, since the options for reading may hold those."""
    if not isinstance(anonymous, bool):
        raise InputError(f"`anonymous` must be true or false; found {anonymous!r}.")
    loads, layout = simulation.pools.loads, simulation.pools.layout
    model, rows = loads.model, simulation.whole()
    rows = rows[~rows[CARRIED]].sort_values("arrival", kind="stable", ignore_index=True)
    # Moments are rounded, and not lengths, so that a service still begins just as the last one ends.
    moments = np.cumsum(rows[["arrival", "wait", "duration"]].to_numpy().T, 0)
    arrival, start, end = snap(moments, model.worker.features.duration_tick)
    rows = rows.assign(arrival=arrival, wait=(start - arrival).round(6), duration=(end - start).round(6))
    servers = pd.Series(None, rows.index, object)
    for pool, own in rows.groupby(layout.pool_of[rows[STATION].cat.codes]):
        name = layout.stations[layout.pools[pool].stations[0]]
        servers[own.index] = np.asarray(first_free_servers(own, name))
    rows[SERVER] = pd.Categorical(servers)
    like = Customers(rows, loads.end, loads.shown_clock, model.kinds)
    if anonymous:
        rng = np.random.default_rng(stream_seed(loads.seed, "labels"))
        rows = rows.assign(**anonymised(rows[[*model.kinds, SERVER]], like, rng))
    tags = {name: rows[name].astype(object).map(split_tags) for name, kind in model.kinds.items() if kind == "tags"}
    rows = rows.assign(**tags, case=pd.factorize(rows[CASE])[0] + 1)
    return model.form.table(rows, like.clock, bool({"dayfirst", "time_format"} & set(model.entries.memory.options)))
