"""Whole futures: arrivals from the point process, customers from the population, durations from the service model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dgst.demand.population import draw_population
from dgst.errors import InputError, positive_number, whole_number
from dgst.fitted import Fitted
from dgst.logs.clock import WEEK
from dgst.logs.customers import Customers, split_tags, stack_frames
from dgst.logs.timeline import moment_of
from dgst.logs.values.durations import length_of
from dgst.seeds import seeded
from dgst.simulation.arrival_paths import MAX_CUSTOMERS, primed_state, run_arrivals, state_after
from dgst.simulation.rollout import Rollout, pending_durations

USUAL_ARRIVALS = 2000  # the default horizon, where the log has no dates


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


def simulate(
    model: Fitted, horizon: Any, paths: int, history: Customers | None, seed: int, demand: float, start: Any
) -> Futures:
    """See :meth:`dgst.Model.simulate`."""
    paths = whole_number("paths", paths, 1)
    seed = whole_number("seed", seed)
    demand = positive_number("demand", demand)
    features, memory = model.features, model.memory
    if history is not None:
        features.check(history, "history")
    clock = features.clock if history is None else history.local_clock(features.clock)
    begin, history = beginning(model, history, None if start is None else moment_of("start", start, clock))
    pasts = {} if history is None else {name: history.take(rows) for name, rows in history.sequences()}
    rates = (
        memory.rates
        if history is None
        else {name: len(past) / (begin - history.arrival[0] + features.arrival_tick) for name, past in pasts.items()}
    )
    if horizon is None:
        horizon = WEEK if clock.dated else USUAL_ARRIVALS / sum(rates.values())
    end = begin + length_of("horizon", horizon, clock.seconds)
    if (expected := sum(rates.values()) * demand * (end - begin) * paths) > MAX_CUSTOMERS:
        raise InputError(
            f"That is about {expected:,.0f} customers, past the limit of {MAX_CUSTOMERS:,}. Shorten `horizon` or use "
            "fewer `paths`."
        )
    kinds = {column.name: column.kind for column in memory.population if column.name not in ("group", "wait")}
    like = Customers(pd.DataFrame(), end, clock, kinds)
    groups = [
        _Group(model, name, pasts.get(name), like, paths, seed).run(begin, end, rate, demand)
        for name, rate in rates.items()
    ]
    new, carried, crowds = zip(*groups, strict=True)
    like = replace(like, clock=clock if history is None else history.clock)
    return Futures(
        _stack(new), _stack(carried), begin, end, paths, like, _unusual_load(np.concatenate(crowds), memory.crowd)
    )


def typical_durations(model: Fitted, count: int, seed: int) -> np.ndarray:
    """Picked from twenty futures, each long enough to pass through the daily cycle without taking long."""
    rate = sum(model.memory.rates.values())
    horizon = max(min(WEEK, 10_000 / rate), 500 / rate) if model.features.clock.dated else 1000 / rate
    pool = simulate(model, horizon, 20, None, seed, 1.0, None).new["duration"].to_numpy()
    return np.random.default_rng(seed).choice(pool, count)


def beginning(model: Fitted, history: Customers | None, start: float | None) -> tuple[float, Customers | None]:
    """When the futures begin, and the history as it was known then."""
    if history is None:
        usual = model.memory.span[1] if model.features.clock.dated else 0.0
        return usual if start is None else start, None
    if start is None:
        # An export often holds the departures, but not the arrivals, that came after its last arrival.
        return history.until if history.cut else float(history.arrival[-1]), history
    earlier = np.flatnonzero(history.arrival < start)
    if not len(earlier):
        raise InputError(f"`start` lies before the history, which runs from {history.span_text}.")
    return start, replace(history.take(earlier), until=min(start, history.until))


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
    def __init__(
        self, model: Fitted, name: str, past: Customers | None, like: Customers, paths: int, seed: int
    ) -> None:
        self.model = model
        self.name, self.past = name, past
        self.like = like
        self.paths, self.seed = paths, seed
        self.generator = seeded(seed, "simulate", name)
        self.rng = np.random.default_rng(self.generator.initial_seed())

    def run(
        self, begin: float, end: float, rate: float, demand: float
    ) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
        model, past, paths, clock = self.model, self.past, self.paths, self.like.clock
        if past is None:
            state, last = primed_state(model.arrivals, clock, begin, rate, paths, self.rng), begin
        else:
            state = state_after(model.arrivals, past, clock, paths=paths)
            # Time that nobody watched is not a silence.
            last = begin - (min(begin, past.until) - past.arrival[-1])
        each = np.ones(paths)
        path, arrival = run_arrivals(
            model.arrivals, state, last * each, begin * each, end * each, clock, self.generator, demand
        )
        order = np.argsort(path, kind="stable")
        rows = pd.DataFrame({"arrival": arrival[order], "duration": np.nan})
        drawn = draw_population(model.memory.population, clock.wall(arrival[order]), self.name, self.rng)
        if "wait" in drawn:
            rows["wait"] = drawn.pop("wait").fillna(0)
        if self.name or (past is not None and "group" in past.rows):
            rows["group"] = pd.Categorical.from_codes(np.zeros(len(rows), np.int8), [self.name])
        rows = rows.join(drawn)
        if past is not None:
            past = replace(past, rows=past.rows.reindex(columns=rows.columns), kinds=self.like.kinds)
        pending = pending_durations(model, self.past, paths, self.seed)
        counts = np.bincount(path, minlength=paths)
        if len(rows):
            rows["duration"] = Rollout(model, past, pending, replace(self.like, rows=rows), counts, state).run(
                self.generator
            )
        rows.insert(0, "path", path[order])
        cuts = np.cumsum(counts)[:-1]
        each_path = zip(np.split(arrival[order], cuts), np.split(departures(rows), cuts), strict=True)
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
