"""Whole futures: arrivals from the point process, customers from the population, durations from the service model."""

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dgst.errors import InputError, positive_number, whole_number
from dgst.logs.clock import WEEK
from dgst.logs.log import Log, require_log, split_tags, stack_frames
from dgst.logs.timeline import moment_of
from dgst.logs.values.durations import length_of
from dgst.models.arrival_paths import MAX_CUSTOMERS, primed_state, run_arrivals, state_after
from dgst.models.population import draw_population
from dgst.models.rollout import Rollout, pending_durations
from dgst.models.seeds import seeded

if TYPE_CHECKING:
    from dgst.models.model import Model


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
    like: Log
    warning: str | None

    def frame(self, rows: pd.DataFrame) -> pd.DataFrame:
        """``rows`` as users see them."""
        rows = rows.reset_index(drop=True)
        rows["arrival"] = self.like._clock.stamps(rows["arrival"].to_numpy())
        for name, kind in self.like._kinds.items():
            if kind == "tags":
                rows[name] = [split_tags(joined) for joined in rows[name]]
        return rows

    def user_frame(self, include_open: bool) -> pd.DataFrame:
        if self.warning:
            warnings.warn(self.warning, stacklevel=3)
        if not include_open:
            return self.frame(self.new)
        return self.frame(_stack([self.carried, self.new]))


def departures(rows: pd.DataFrame) -> np.ndarray:
    return (rows["arrival"] + rows["duration"] + (rows["wait"].fillna(0) if "wait" in rows else 0)).to_numpy()


def crowding(arrival: np.ndarray, departure: np.ndarray, long_stay: float) -> np.ndarray:
    """The number that each of one system's sorted arrivals finds present, but for the very longest stays."""
    return np.arange(len(arrival)) - np.searchsorted(np.sort(np.minimum(departure, arrival + long_stay)), arrival)


def simulate(
    model: "Model", horizon: Any, paths: int, history: Log | None, seed: int, demand: float, start: Any
) -> Futures:
    paths, seed = whole_number("paths", paths, 1), whole_number("seed", seed)
    demand, trained, features = positive_number("demand", demand), model._trained, model._features
    if history is not None:
        features.check(require_log("history", history), "history")
    clock = features.clock if history is None else history._local(features.clock)
    begin, history = beginning(model, history, None if start is None else moment_of("start", start, clock))
    pasts = {} if history is None else {name: history._take(rows) for name, rows in history._sequences()}
    rates = (
        trained["rates"]
        if history is None
        else {name: len(past) / (begin - history._arrival[0] + features.arrival_tick) for name, past in pasts.items()}
    )
    if horizon is None:
        horizon = WEEK if clock.dated else 2000 / sum(rates.values())
    end = begin + length_of("horizon", horizon, clock.seconds)
    if (expected := sum(rates.values()) * demand * (end - begin) * paths) > MAX_CUSTOMERS:
        raise InputError(
            f"That is about {expected:,.0f} customers, past the limit of {MAX_CUSTOMERS:,}. Shorten `horizon` or use "
            "fewer `paths`."
        )
    kinds = {
        column["name"]: column["kind"] for column in trained["population"] if column["name"] not in ("group", "wait")
    }
    like = Log(pd.DataFrame(), end, clock, kinds)
    groups = [
        _Group(model, name, pasts.get(name), like, paths, seed).run(begin, end, rate, demand)
        for name, rate in rates.items()
    ]
    new, carried, crowds = zip(*groups, strict=True)
    like = replace(like, _clock=clock if history is None else history._clock)
    return Futures(
        _stack(new), _stack(carried), begin, end, paths, like, _strain(np.concatenate(crowds), trained["crowd"])
    )


def beginning(model: "Model", history: Log | None, start: float | None) -> tuple[float, Log | None]:
    """When the futures begin, and the history as it was known then."""
    if history is None:
        usual = model._trained["span"][1] if model._features.clock.dated else 0.0
        return usual if start is None else start, None
    if start is None:
        # An export often holds the departures, but not the arrivals, that came after its last arrival.
        return history._until if history._cut else float(history._arrival[-1]), history
    earlier = np.flatnonzero(history._arrival < start)
    if not len(earlier):
        raise InputError(f"`start` lies before the history, which runs from {history._span}.")
    return start, replace(history._take(earlier), _until=min(start, history._until))


def _stack(parts: Any) -> pd.DataFrame:
    return stack_frames(parts).sort_values(["path", "arrival"], kind="stable") if len(parts) > 1 else parts[0]


def _strain(crowds: np.ndarray, usual: list[float]) -> str | None:
    if not len(crowds) or (outside := np.mean((crowds > usual[1]) | (crowds < usual[0]))) < 0.05:
        return None
    return (
        f"The load leaves the range seen in training: {outside:.0%} of simulated customers find fewer than "
        f"{usual[0]:.0f} or more than {usual[1]:.0f} others present. Their durations are an extrapolation."
    )


class _Group:
    def __init__(self, model: "Model", name: str, past: Log | None, like: Log, paths: int, seed: int) -> None:
        self.model, self.name, self.past, self.like, self.paths, self.seed = model, name, past, like, paths, seed
        self.generator = seeded(seed, "simulate", name)
        self.rng = np.random.default_rng(self.generator.initial_seed())

    def run(
        self, begin: float, end: float, rate: float, demand: float
    ) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
        model, past, paths, clock = self.model, self.past, self.paths, self.like._clock
        if past is None:
            state, last = primed_state(model._arrivals, clock, begin, rate, paths, self.rng), begin
        else:
            state = state_after(model._arrivals, past, clock, paths=paths)
            # Time that nobody watched is not a silence.
            last = begin - (min(begin, past._until) - past._arrival[-1])
        each = np.ones(paths)
        path, arrival = run_arrivals(
            model._arrivals, state, last * each, begin * each, end * each, clock, self.generator, demand
        )
        order = np.argsort(path, kind="stable")
        rows = pd.DataFrame({"arrival": arrival[order], "duration": np.nan})
        drawn = draw_population(model._trained["population"], clock.wall(arrival[order]), self.name, self.rng)
        if "wait" in drawn:
            rows["wait"] = drawn.pop("wait").fillna(0)
        if self.name or (past is not None and "group" in past._rows):
            rows["group"] = pd.Categorical.from_codes(np.zeros(len(rows), np.int8), [self.name])
        rows = rows.join(drawn)
        if past is not None:
            past = replace(past, _rows=past._rows.reindex(columns=rows.columns), _kinds=self.like._kinds)
        pending, counts = pending_durations(model, self.past, paths, self.seed), np.bincount(path, minlength=paths)
        if len(rows):
            rows["duration"] = Rollout(model, past, pending, replace(self.like, _rows=rows), counts, state).run(
                self.generator
            )
        rows.insert(0, "path", path[order])
        cuts = np.cumsum(counts)[:-1]
        each_path = zip(np.split(arrival[order], cuts), np.split(departures(rows), cuts), strict=True)
        stay = model._features.long_stay
        crowds = np.concatenate([crowding(come, go, stay)[come > begin + stay] for come, go in each_path])
        return rows, rows[:0] if past is None else self._carried(past, pending, begin), crowds

    def _carried(self, past: Log, pending: np.ndarray, begin: float) -> pd.DataFrame:
        present = np.flatnonzero(past._departure > begin)
        durations = np.tile(past._duration[present], (self.paths, 1))
        durations[:, past._open[present]] = pending
        rows = past._rows.iloc[np.tile(present, self.paths)].assign(duration=durations.ravel())
        if "wait" in rows:
            rows["wait"] = np.tile((np.minimum(past._start, past._until) - past._arrival)[present], self.paths)
        rows.insert(0, "path", np.repeat(np.arange(self.paths), len(present)))
        return rows.reset_index(drop=True)
