"""Starting from the recent past: who comes, and how long they take."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dgst.demand.population import Column, draw_population, fit_population
from dgst.demand.recent import FEWEST_ROWS, recent_customers
from dgst.fitted import Fitted
from dgst.logs.clock import WEEK
from dgst.logs.customers import Customers, stack_frames
from dgst.seeds import seeded
from dgst.simulation.arrival_paths import state_after
from dgst.simulation.rollout import Rollout, pending_durations

_PROBE_ROWS = 4000  # at most; a fortnight's, if that is fewer
_PROBE_PATHS = 3
_BLOCKS = 12  # stretches of the probe, whose means give its standard error
_SIGNIFICANT = 3.0  # standard errors


class Mix:
    """The law of the covariates: the history's recent one, and the training log's as far as the history is short."""

    def __init__(self, model: Fitted, history: Customers | None) -> None:
        self.trained = model.memory.population
        self.recent: list[Column] | None = None
        self.recent_share = 0.0
        if model.demand is None or history is None or len(history) < FEWEST_ROWS // 3:
            return
        names = [column.name for column in self.trained]
        if any(name != "group" for name in names) and all(name in history.rows for name in names):
            kinds = {column.name: column.kind for column in self.trained if column.name in history.kinds}
            rows = history.rows[["arrival", "duration", *names]]
            clock = history.local_clock(model.features.clock)
            recent = recent_customers(replace(history, rows=rows, kinds=kinds, clock=clock))
            self.recent = fit_population(recent)
            self.recent_share = min(len(recent) / FEWEST_ROWS, 1.0)

    def draw(self, wall: np.ndarray, group: str, rng: np.random.Generator) -> pd.DataFrame:
        if self.recent is None:
            return draw_population(self.trained, wall, group, rng)
        if self.recent_share == 1:
            return draw_population(self.recent, wall, group, rng)
        is_recent = rng.random(len(wall)) < self.recent_share
        parts = [draw_population(self.recent, wall[is_recent], group, rng)]
        parts.append(draw_population(self.trained, wall[~is_recent], group, rng))
        places = np.argsort(np.argsort(~is_recent, kind="stable"))
        return stack_frames(parts).iloc[places].reset_index(drop=True)


def rerun(model: Fitted, past: Customers | None, customers: Customers, paths: int, seed: int) -> np.ndarray:
    """Shape (paths, customers): what the networks give ``customers`` when they see only their own draws."""
    count = len(customers)
    future = customers.take(np.tile(np.arange(count), paths))
    future = replace(future, rows=future.rows.assign(duration=np.nan))
    if "wait" in future.rows:
        future = replace(future, rows=future.rows.fillna({"wait": 0}))
    state = None
    if past is not None:
        state = state_after(model.arrivals, past, past.local_clock(model.features.clock), paths=paths)
    generator = seeded(seed, "rerun")
    pending = pending_durations(model, past, paths, seed)
    return Rollout(model, past, pending, future, np.full(paths, count), state).run(generator).reshape(paths, count)


def duration_drift(model: Fitted, past: Customers, begin: float) -> float:
    """The factor by which simulated durations must grow to be those of the recent past.

    The latest customers are sent through the model again, as if they came next. If it then gives them other durations
    than they had, by more than chance explains, the difference is put right.
    """
    dated = past.clock.dated
    if past.interval is not None:  # its customers are independent, so a sample can stand for the whole fortnight
        past = past.between(past.arrival[-1] - 2 * WEEK, np.inf).thinned(_PROBE_ROWS)
    latest = np.flatnonzero(past.arrival > past.arrival[-1] - 2 * WEEK) if dated else np.arange(len(past))
    count = min(max(len(latest), FEWEST_ROWS), _PROBE_ROWS, len(past))
    recent = past.take(slice(-count, None))
    if (~recent.is_open).sum() < FEWEST_ROWS // 3 or model.features.never:
        return 1.0
    span = begin - recent.arrival[0] + model.features.arrival_tick
    if dated and span > WEEK / 7:  # they keep their hour and weekday
        span = np.ceil(span / WEEK) * WEEK
    again = replace(recent, rows=recent.rows.assign(arrival=recent.arrival + span))
    drawn = model.corrected(rerun(model, past, again, _PROBE_PATHS, model.settings.seed))
    drawn = np.minimum(drawn, recent.limit)
    floor = model.features.duration_tick / 2
    misses = np.log(np.maximum(recent.observed, floor)) - np.log(np.maximum(drawn, floor)).mean(0)
    means = np.array([block.mean() for block in np.array_split(misses, _BLOCKS)])
    # Successive differences measure the noise even if the durations changed in the middle.
    error = np.sqrt(max(np.mean(np.diff(means) ** 2) / 2 / _BLOCKS, misses.var() / len(misses)))
    shift = means.mean()
    trust = max(1 - (_SIGNIFICANT * error / shift) ** 2, 0) if shift else 0
    return float(np.exp(trust * shift))
