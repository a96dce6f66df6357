"""Whole simulations: a scenario's visits are sampled and served, and become rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
import torch

from dgst.logs.clock import WEEK, Clock
from dgst.logs.customers import CASE, SERVER, STATION, Kind, split_tags, stack_frames
from dgst.model.fitted import Fitted
from dgst.model.system.serving import Attributes, Outcome, serve
from dgst.model.system.visits import Visits
from dgst.simulation.cautions import count_unusual, simulation_warnings
from dgst.simulation.sampling import sample
from dgst.simulation.sampling.sampler import Sampler
from dgst.simulation.scenario import Scenario
from dgst.simulation.timeline import Timeline
from dgst.simulation.totals import Totals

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
    def of(cls, sampler: Sampler, visits: Visits, attributes: Attributes, outcome: Outcome) -> "Simulation":
        """Turn one served block into rows."""
        scenario, timeline = sampler.scenario, Timeline.of(visits, outcome)
        is_new = ~visits.at_all_visits(visits.is_in_progress)
        totals = _totals(scenario, visits, attributes, outcome, timeline, is_new)
        in_progress = _rows(sampler, visits, outcome, timeline, timeline.reached & ~is_new, is_in_progress=True)
        new = _rows(sampler, visits, outcome, timeline, timeline.reached & is_new, is_in_progress=False)
        return cls(sampler, new, in_progress, replace(totals, unusual=count_unusual(scenario, new)))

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
            rows = (rows[~rows["abandoned"]] if rows["abandoned"].any() else rows).drop(columns="abandoned")
        return shown(rows, self.scenario.shown_clock, self.scenario.model.kinds)

    def user_frame(self, include_open: bool, include_abandoned: bool) -> pd.DataFrame:
        """Return the table of ``dgst.Model.simulate``."""
        rows = self.new
        if include_open and len(self.in_progress):
            as_labels = {CASE: "category"} if CASE in rows else {}
            rows = stack_frames([self.in_progress, rows.astype(as_labels)]).sort_values(
                ["path", "arrival"], kind="stable"
            )
        return self.frame(rows, include_abandoned)

    def replay_frame(self) -> pd.DataFrame:
        """Return the table of ``dgst.Model.replay``. A single station's rows are the log's, so it has no covariates."""
        if self.scenario.model.is_network:
            return self.frame(self.new, include_abandoned=True)
        rows = self.new if "wait" in self.new else self.new.assign(wait=0.0)
        names = [name for name in ("path", "arrival", "wait", "duration", "abandoned", "group") if name in rows]
        return shown(rows[names], self.scenario.shown_clock, {})


def shown(rows: pd.DataFrame, clock: Clock, kinds: dict[str, Kind]) -> pd.DataFrame:
    """Return ``rows`` with time stamps for numbers, and with lists of tags."""
    rows = rows.reset_index(drop=True).drop(columns=SERVER, errors="ignore").rename(columns={CASE: "case"})
    rows["arrival"] = clock.stamps(rows["arrival"].to_numpy())
    for name, kind in kinds.items():
        if kind == "tags":
            rows[name] = [split_tags(joined) for joined in rows[name]]
    return rows


def serve_block(sampler: Sampler, visits: Visits) -> Simulation:
    attributes = sampler.attributes(visits)
    return Simulation.of(sampler, visits, attributes, serve(visits, sampler.scenario.queues, attributes))


@torch.no_grad()
def simulate_in_parts(scenario: Scenario, paths: int, seed: int) -> Iterator[Simulation]:
    """Return an iterator that gives a few paths at a time, as they are ready. Mistakes are refused at once."""
    _ = scenario.queues
    return _served_blocks(sample(scenario, paths, seed))


@torch.no_grad()
def _served_blocks(sampler: Sampler) -> Iterator[Simulation]:
    yield from sampler.blocks(lambda visits: serve_block(sampler, visits))


def simulate(scenario: Scenario, paths: int, seed: int) -> Simulation:
    return Simulation.joined(list(simulate_in_parts(scenario, paths, seed)))


def typical_durations(model: Fitted, count: int, seed: int) -> np.ndarray:
    """Pick durations from futures that are long enough to pass through the daily cycle, without taking long."""
    model.require_durations()
    rate = sum(model.memory.rates.values()) * model.visits_per_case
    horizon = max(min(WEEK, 10_000 / rate), 500 / rate) if model.features.clock.dated else 1000 / rate
    rows = simulate(Scenario.future(model, horizon=horizon), _TYPICAL_PATHS, seed).new
    return np.random.default_rng(seed).choice(rows["duration"][~rows["abandoned"]].to_numpy(), count)


def _rows(
    sampler: Sampler, visits: Visits, outcome: Outcome, timeline: Timeline, is_chosen: np.ndarray, is_in_progress: bool
) -> pd.DataFrame:
    """Return a row for each chosen visit, path by path and in order of arrival."""
    model = sampler.model
    chosen = slice(None) if visits.is_direct and is_chosen.all() else timeline.in_order(visits, is_chosen)
    if model.is_network:
        rows = visits.rows(chosen, ["path", CASE, STATION, *model.kinds])
        rows[CASE] = sampler.case_names(rows[CASE].to_numpy(), is_in_progress)
    else:
        rows = visits.rows(chosen, ["path", "group", *model.kinds])
    arrival, wait, duration = (times[chosen] for times in (timeline.arrival, timeline.wait, timeline.duration))
    if model.system.from_stays or not model.shows_waits:
        wait, duration = np.zeros(len(wait)), wait + duration
    if model.system.from_stays:
        duration = model.features.rules.cut(rows.assign(duration=duration))
    if model.is_network:
        first, times = 3, {"arrival": arrival, "wait": wait, "duration": duration}
    else:
        first, times = 1, {"arrival": arrival, "duration": duration} | ({"wait": wait} if model.shows_waits else {})
    for place, (name, values) in enumerate(times.items(), first):
        rows.insert(place, name, pd.Series(values, copy=False))
    rows["abandoned"] = ~outcome.served[chosen]
    if any(queue.server_pool and queue.server_pool.team for queue in sampler.scenario.queues):
        slots = np.full(len(rows), -1) if outcome.server is None else outcome.server[chosen]
        rows[SERVER] = _team_members(sampler.scenario, visits.pool[chosen], np.where(rows["abandoned"], -1, slots))
    return rows


def _team_members(scenario: Scenario, pool: np.ndarray, slot: np.ndarray) -> pd.Categorical:
    """Return the name of who served each visit, where that is a member of a team."""
    codes, names = np.full(len(slot), -1), list[str]()
    for number, queue in enumerate(scenario.queues):
        if queue.server_pool is not None and queue.server_pool.team is not None and queue.roster is not None:
            is_served = (pool == number) & (slot >= 0)
            codes[is_served] = len(names) + slot[is_served] // queue.server_pool.concurrency
            names += queue.server_pool.team.names_of(max(int(queue.roster.servers.max()), 1))
    places, distinct = pd.factorize(pd.Index(names))
    return pd.Categorical.from_codes(np.append(places, -1)[codes], distinct)


def _totals(
    scenario: Scenario, visits: Visits, attributes: Attributes, outcome: Outcome, timeline: Timeline, is_new: np.ndarray
) -> Totals:
    stations, is_counted = len(visits.stations), timeline.reached & is_new

    def by_station(values: np.ndarray, is_counted: np.ndarray = is_counted) -> np.ndarray:
        if stations == 1:
            return np.array([values.sum(where=is_counted, dtype=float)])
        return np.bincount(visits.station, np.where(is_counted, values, 0), stations)

    work = visits.work.detach().numpy()
    offered = work if attributes.sizes is None else work * attributes.sizes
    is_backlog = (timeline.arrival <= scenario.end) & (
        timeline.arrival + timeline.wait + timeline.duration > scenario.end
    )
    waits, service = by_station(timeline.wait), by_station(timeline.duration)
    return Totals(
        paths=len(visits.paths),
        cases=int((~visits.is_in_progress).sum()),
        stays=float(waits.sum() + service.sum() + visits.way.sum(where=is_counted)),
        visits=by_station(is_counted),
        gave_up=by_station(~outcome.served),
        waits=waits,
        service=service,
        offered=by_station(offered),
        held=by_station(offered, is_counted & outcome.served),
        backlog=by_station(is_backlog, timeline.reached),
        unusual=np.zeros(2),
    )
