"""Whole futures: arrivals from the demand, customers from the population, durations from the service model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dgst.errors import positive_number, whole_number
from dgst.fitted import Fitted
from dgst.logs.clock import WEEK
from dgst.logs.customers import Customers, split_tags, stack_frames
from dgst.seeds import seeded
from dgst.simulation.arrivals import check_size, draw_arrivals
from dgst.simulation.drift import Mix, duration_drift
from dgst.simulation.rollout import Rollout, pending_durations
from dgst.simulation.scene import Scene


@dataclass
class Futures:
    """Simulated customers on the model's numeric clock.

    Args:
        new: ``path``, ``arrival``, ``duration``, then ``wait`` and ``group`` where known, then the covariates.
        carried: The same for the history's customers who are present at ``start``, on each path.
    """

    new: pd.DataFrame
    carried: pd.DataFrame
    start: float
    end: float
    paths: int
    like: Customers
    warning: str | None

    def frame(self, rows: pd.DataFrame) -> pd.DataFrame:
        """``rows`` as users see them."""
        rows = rows.reset_index(drop=True)
        rows["arrival"] = self.like.clock.stamps(rows["arrival"].to_numpy())
        for name, kind in self.like.kinds.items():
            if kind == "tags":
                rows[name] = [split_tags(joined) for joined in rows[name]]
        return rows

    def user_frame(self, include_open: bool) -> pd.DataFrame:
        if not include_open:
            return self.frame(self.new)
        return self.frame(_stack([self.carried, self.new]))


def departures(rows: pd.DataFrame) -> np.ndarray:
    return (rows["arrival"] + rows["duration"] + (rows["wait"].fillna(0) if "wait" in rows else 0)).to_numpy()


def crowding(arrival: np.ndarray, departure: np.ndarray, long_stay: float) -> np.ndarray:
    """The number that each of one system's sorted arrivals finds present, but for the very longest stays."""
    return np.arange(len(arrival)) - np.searchsorted(np.sort(np.minimum(departure, arrival + long_stay)), arrival)


def simulate(scene: Scene, horizon: Any, paths: int, seed: int, demand: float = 1.0) -> Futures:
    """See :meth:`dgst.Model.simulate`."""
    paths = whole_number("paths", paths, 1)
    seed = whole_number("seed", seed)
    demand = positive_number("demand", demand)
    model, history = scene.model, scene.history
    if history is not None and history.has_durations:
        model.features.check(history, "history")
    end = scene.begin + scene.length(horizon)
    check_size(scene, end, paths, demand)
    kinds = {column.name: column.kind for column in model.memory.population if column.name not in ("group", "wait")}
    like = Customers(pd.DataFrame(), end, scene.clock, kinds, has_durations=model.has_durations)
    mix = Mix(model, history)
    groups = [_Group(scene, name, like, paths, seed).run(mix, demand) for name in scene.rates]
    new, carried, crowds = zip(*groups, strict=True)
    warning = _unusual_load(np.concatenate(crowds), model.memory.crowd)
    return Futures(
        _stack(new), _stack(carried), scene.begin, end, paths, replace(like, clock=scene.shown_clock), warning
    )


def typical_durations(model: Fitted, count: int, seed: int) -> np.ndarray:
    """Picked from twenty futures, each long enough to pass through the daily cycle without taking long."""
    model.require_durations()
    rate = sum(model.memory.rates.values())
    horizon = max(min(WEEK, 10_000 / rate), 500 / rate) if model.features.clock.dated else 1000 / rate
    pool = simulate(Scene.of(model, None), horizon, 20, seed).new["duration"].to_numpy()
    return np.random.default_rng(seed).choice(pool, count)


def _stack(parts: Any) -> pd.DataFrame:
    return stack_frames(parts).sort_values(["path", "arrival"], kind="stable") if len(parts) > 1 else parts[0]


def _unusual_load(crowds: np.ndarray, usual: list[float]) -> str | None:
    if not len(crowds) or (outside := np.mean((crowds > usual[1]) | (crowds < usual[0]))) < 0.05:
        return None
    return (
        f"The load leaves the range seen in training: {outside:.0%} of simulated customers find fewer than "
        f"{usual[0]:.0f} or more than {usual[1]:.0f} others present. Their durations are an extrapolation."
    )


class _Group:
    def __init__(self, scene: Scene, name: str, like: Customers, paths: int, seed: int) -> None:
        self.scene = scene
        self.name = name
        self.like = like
        self.paths, self.seed = paths, seed
        self.generator = seeded(seed, "simulate", name)
        self.rng = np.random.default_rng(self.generator.initial_seed())

    def run(self, mix: Mix, demand: float) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
        """The new customers, those carried over, and how many others each new one found present."""
        scene, paths = self.scene, self.paths
        model, begin = scene.model, scene.begin
        whole_past = scene.pasts.get(self.name)
        path, arrival, state = draw_arrivals(scene, self.name, self.like.until, paths, demand, self.generator, self.rng)
        rows = pd.DataFrame({"arrival": arrival, "duration": np.nan})
        drawn = mix.draw(scene.clock.wall(arrival), self.name, self.rng)
        if "wait" in drawn:
            rows["wait"] = drawn.pop("wait").fillna(0)
        if self.name or (whole_past is not None and "group" in whole_past.rows):
            rows["group"] = pd.Categorical.from_codes(np.zeros(len(rows), np.int8), [self.name])
        rows = rows.join(drawn)
        if not model.has_durations:
            rows.insert(0, "path", path)
            return rows, rows[:0], np.empty(0)

        past = None
        if whole_past is not None and whole_past.has_durations:
            past = replace(whole_past, rows=whole_past.rows.reindex(columns=rows.columns), kinds=self.like.kinds)
        pending = pending_durations(model, past and whole_past, paths, self.seed)
        counts = np.bincount(path, minlength=paths)
        if len(rows):
            rollout = Rollout(model, past, pending, replace(self.like, rows=rows), counts, state)
            rows["duration"] = rollout.run(self.generator)
            if past is not None and model.demand is not None:
                rows["duration"] *= duration_drift(model, past, begin)
        rows.insert(0, "path", path)
        cuts = np.cumsum(counts)[:-1]
        each_path = zip(np.split(arrival, cuts), np.split(departures(rows), cuts), strict=True)
        stay = model.features.long_stay
        crowds = np.concatenate([crowding(come, go, stay)[come > begin + stay] for come, go in each_path])
        return rows, rows[:0] if past is None else self._carried(past, pending, begin), crowds

    def _carried(self, past: Customers, pending: np.ndarray, begin: float) -> pd.DataFrame:
        present = np.flatnonzero(past.departure > begin)
        durations = np.tile(past.duration[present], (self.paths, 1))
        durations[:, past.is_open[present]] = pending
        rows = past.rows.iloc[np.tile(present, self.paths)].assign(duration=durations.ravel())
        if "wait" in rows:
            rows["wait"] = np.tile((np.minimum(past.start, past.until) - past.arrival)[present], self.paths)
        rows.insert(0, "path", np.repeat(np.arange(self.paths), len(present)))
        return rows.reset_index(drop=True)
