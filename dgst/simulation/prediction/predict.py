"""A mean and quantiles for each customer, and the time left for those still open."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from dgst.errors import whole_number
from dgst.logs.customers import FOREVER, Customers
from dgst.model.fitted import Fitted
from dgst.model.system.system import System
from dgst.simulation.prediction.stays import predict_stays
from dgst.simulation.result import simulate
from dgst.simulation.sampling import sample
from dgst.simulation.scenario import Scenario
from dgst.simulation.work.remaining import beyond
from dgst.utils.quantiles import quantile_levels, quantile_name

_FEWEST_DRAWS = 50
_REPLAYED = 500_000  # customers over all paths, for the waits of those who have yet to come
_PATHS = 5  # of the simulated load, for customers who have yet to come


def predict(
    model: Fitted, log: Customers, quantiles: Sequence[float], draws: int, history: Customers | None, seed: int
) -> pd.DataFrame:
    """Return the table of ``dgst.Model.predict``."""
    draws = whole_number("draws", draws, _FEWEST_DRAWS)
    seed = whole_number("seed", seed)
    levels = quantile_levels(quantiles)
    if model.is_network:
        return predict_stays(model, log, levels, draws, history, seed)
    never = model.features.never
    names = ["mean", *map(quantile_name, levels)]
    if never:
        names.append("never")
    are_new = not {"departure", "duration"} & set(log.reading.roles) and bool(log.is_open.all())
    prepared = model.prepare(log, history)
    if are_new and model.features.followed is not None:
        blocks = _new_customers(model, log, history, draws, seed)
    else:
        blocks = model.blocks(prepared, draws, seed)
    rng = np.random.default_rng([seed, 4])
    total, left = np.full((2, len(log), len(names)), np.nan)
    for rows, block in blocks:
        total[rows] = _describe(block, levels, never)
        if not are_new and (waiting := log.is_open[rows]).any():
            age = log.limit[rows[waiting]]
            longer = beyond(block[waiting], age, draws, model.features.duration_tick, rng)
            left[rows[waiting]] = _describe(longer - age[:, None], levels, never)
    frame = pd.DataFrame(total, columns=names)
    frame.insert(0, "arrival", log.clock.stamps(log.arrival))
    if not are_new:
        frame["open"] = log.is_open | log.is_lost
        frame["age"] = np.where(frame["open"], log.limit, np.nan)
        frame[[f"remaining_{name}" for name in names]] = left
    if model.waits is not None:
        columns = [f"wait_{name}" for name in names if name != "never"]
        if "wait" in log.rows:
            joined, rows = log.after(history)
            frame[columns] = model.waits.predict(joined, levels)[rows]
        elif are_new:
            frame[columns] = _new_waits(model, log, history, levels, seed)
    if log.ids is not None and log.ids.name != "arrival":
        name = f"{log.ids.name}_" if log.ids.name in frame else log.ids.name
        frame.insert(0, name, log.ids.take(log.rows.index).array)
    return frame.set_axis(log.rows.index).sort_index()


def _describe(draws: np.ndarray, levels: list[float], never: bool) -> np.ndarray:
    """Return the mean among those who are served, the quantiles, and the chance of never being served."""
    served = np.isfinite(draws)
    with np.errstate(invalid="ignore"):
        mean = np.where(served.any(1), np.where(served, draws, 0).sum(1) / served.sum(1), np.inf)
    quantiles = np.sort(draws, axis=1)[:, (np.array(levels) * draws.shape[1]).astype(int)]
    return np.column_stack([mean, quantiles, 1 - served.mean(1)] if never else [mean, quantiles])


def _new_waits(model: Fitted, log: Customers, history: Customers | None, levels: list[float], seed: int) -> np.ndarray:
    """Return the mean and quantiles of each new customer's wait, over the simulated paths on which it is served."""
    paths = int(np.clip(_REPLAYED // len(log), _PATHS, 200))
    rows = simulate(Scenario.replay(model, log, history, include_abandoned=False), paths, seed).new
    waits = rows["wait"].to_numpy().reshape(paths, -1).T
    served = ~rows["abandoned"].to_numpy().reshape(paths, -1).T
    waits = np.where(served | ~served.any(1, keepdims=True), waits, np.nan)
    return np.column_stack([np.nanmean(waits, axis=1), np.nanquantile(waits, levels, axis=1).T])


def _new_customers(
    model: Fitted, log: Customers, history: Customers | None, draws: int, seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield draws for customers who have yet to come. The load that each will meet is simulated on several paths."""
    with torch.no_grad():  # of whole stays, since those are what the load inputs count
        scenario = Scenario.replay(replace(model, work=None, system=System()), log, history, include_abandoned=False)
        visits = sample(scenario, _PATHS, seed).whole()
    durations = visits.work[~visits.is_in_progress].view(_PATHS, -1).numpy()
    filled = (replace(log, rows=log.rows.assign(duration=of_path), until=FOREVER) for of_path in durations)
    streams = np.random.SeedSequence(seed).generate_state(_PATHS).tolist()
    blocks = [
        model.blocks(model.prepare(filled_log, history), math.ceil(draws / _PATHS), stream)
        for filled_log, stream in zip(filled, streams, strict=True)
    ]
    for parts in zip(*blocks, strict=True):
        yield parts[0][0], np.hstack([block for _, block in parts])
