"""Who comes: the covariates of the recent past."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dgst.demand.population import Column, draw_population, fit_population
from dgst.demand.recent import FEWEST_ROWS, recent_customers
from dgst.fitted import Fitted
from dgst.logs.customers import Customers, stack_frames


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
            self.recent = fit_population(recent, is_shrunk=False)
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
