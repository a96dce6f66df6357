"""Whole simulations: a scenario's visits are sampled and served, and become rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
import torch

from dgst.logs.clock import WEEK, Clock
from dgst.logs.customers import CASE, SERVER, Kind, split_tags, stack_frames
from dgst.model.fitted import Fitted
from dgst.model.system.visits import Visits
from dgst.simulation.cautions import count_unusual, simulation_warnings
from dgst.simulation.sampling import sample
from dgst.simulation.sampling.sampler import Sampler
from dgst.simulation.scenario import Scenario
from dgst.simulation.served import ServedBlock
from dgst.simulation.totals import Totals
from dgst.utils.threads import in_order

_TYPICAL_PATHS = 20


@dataclass(frozen=True, eq=False)
class Simulation:
    """What happened on some paths of a scenario, with times on the model's numeric clock.

    Args:
        new: A row for each visit that was made, path by path and in order of arrival. It has ``path``, ``arrival``,
            ``duration``, any ``wait`` and ``group``, the covariates and ``abandoned``; in a network also ``CASE`` and
            ``STATION``, and where a team serves also ``SERVER``. Whoever gave up has a duration of 0.
        in_progress: The same for the history's cases that were there at the start.
    """

    sampler: Sampler
    new: pd.DataFrame
    in_progress: pd.DataFrame
    totals: Totals

    @classmethod
    def of(cls, sampler: Sampler, served: ServedBlock) -> "Simulation":
        new, in_progress = served.tables(sampler)
        return cls(sampler, new, in_progress, replace(served.totals, unusual=count_unusual(sampler.scenario, new)))

    @classmethod
    def joined(cls, parts: Sequence["Simulation"]) -> "Simulation":
        if len(parts) == 1:
            return parts[0]
        new = stack_frames([part.new for part in parts])
        in_progress = stack_frames([part.in_progress for part in parts])
        return cls(parts[0].sampler, new, in_progress, reduce(add, (part.totals for part in parts)))

    @property
    def scenario(self) -> Scenario:
        return self.sampler.scenario

    @property
    def paths(self) -> int:
        return self.totals.paths

    def warnings(self) -> list[str]:
        return simulation_warnings(self.sampler, self.totals)

    def frame(self, rows: pd.DataFrame, include_abandoned: bool = False) -> pd.DataFrame:
        """Return ``rows`` as users see them."""
        if not include_abandoned:
            rows = _take_served(rows.copy(deep=False))
        return shown(rows, self.scenario.shown_clock, self.scenario.model.kinds)

    def user_frame(self, include_open: bool, include_abandoned: bool) -> pd.DataFrame:
        """Return the table of ``dgst.Model.simulate``. It may use up ``new``, to save room."""
        rows = self.new
        if include_open and len(self.in_progress):
            as_labels = {CASE: "category"} if CASE in rows else {}
            rows = stack_frames([self.in_progress, rows.astype(as_labels)]).sort_values(
                ["path", "arrival"], kind="stable"
            )
        return self.frame(rows if include_abandoned else _take_served(rows), include_abandoned=True)

    def replay_frame(self) -> pd.DataFrame:
        """Return the table of ``dgst.Model.replay``. A single station's rows are the log's, so it has no covariates."""
        if self.scenario.model.is_network:
            return self.frame(self.new, include_abandoned=True)
        rows = self.new if "wait" in self.new else self.new.assign(wait=0.0)
        names = [name for name in ("path", "arrival", "wait", "duration", "abandoned", "group") if name in rows]
        return shown(rows[names], self.scenario.shown_clock, {})


def _take_served(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of those who did not give up. Each column leaves ``rows`` as it is copied, to save room."""
    is_served = ~rows.pop("abandoned").to_numpy()
    if is_served.all():
        return rows
    return pd.DataFrame({name: rows.pop(name).array[is_served] for name in list(rows)}, copy=False)


def shown(rows: pd.DataFrame, clock: Clock, kinds: dict[str, Kind]) -> pd.DataFrame:
    """Return ``rows`` with time stamps for numbers, and with lists of tags."""
    rows = rows.reset_index(drop=True).drop(columns=SERVER, errors="ignore").rename(columns={CASE: "case"})
    rows["arrival"] = clock.stamps(rows["arrival"].to_numpy())
    for name, kind in kinds.items():
        if kind == "tags":
            rows[name] = pd.Series([split_tags(joined) for joined in rows[name]], dtype=object)
    return rows


def serve_block(sampler: Sampler, visits: Visits) -> Simulation:
    return Simulation.of(sampler, ServedBlock.of(sampler, visits))


@torch.no_grad()
def simulate_in_parts(scenario: Scenario, paths: int, seed: int) -> Iterator[Simulation]:
    """Return an iterator that gives a few paths at a time, as they are ready. Mistakes are refused at once."""
    sampler = sample(scenario, paths, seed)
    _ = scenario.queues  # checks `servers`, once the size is known to be within the limit
    return _served_blocks(sampler)


@torch.no_grad()
def _served_blocks(sampler: Sampler) -> Iterator[Simulation]:
    # No name holds a block's visits, so they are freed before its rows are sorted.
    yield from in_order(
        lambda paths: Simulation.of(sampler, ServedBlock.of(sampler, sampler.block(paths))), sampler.split()
    )


def simulate(scenario: Scenario, paths: int, seed: int) -> Simulation:
    return Simulation.joined(list(simulate_in_parts(scenario, paths, seed)))


def typical_durations(model: Fitted, count: int, seed: int) -> np.ndarray:
    """Pick durations from futures that are long enough to pass through the daily cycle, without taking long."""
    model.require_durations()
    rate = sum(model.memory.rates.values()) * model.visits_per_case
    horizon = max(min(WEEK, 10_000 / rate), 500 / rate) if model.features.clock.dated else 1000 / rate
    rows = simulate(Scenario.future(model, horizon=horizon), _TYPICAL_PATHS, seed).new
    return np.random.default_rng(seed).choice(rows["duration"][~rows["abandoned"]].to_numpy(), count)
