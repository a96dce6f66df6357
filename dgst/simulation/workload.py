"""A sampled workload as padded tensors, for users to serve by the learned queues or by their own."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dgst.errors import InputError
from dgst.logs.customers import CASE, STATION, split_tags, stack_frames
from dgst.model.fitted import Fitted
from dgst.model.system.mechanisms import SharedProcessor
from dgst.model.system.serving import Attributes, Queue, serve
from dgst.model.system.visits import Visits
from dgst.queues import NetworkRun, Run, Station
from dgst.simulation.result import shown
from dgst.simulation.sampling.sampler import Sampler


class Workload:
    """Who comes, when, and the work that each brings, before any queue. ``dgst.Model.workload`` makes one.

    Each path is one row of the tensors, in the order of arrival. A path with fewer customers than the longest is
    padded with its last arrival and no work, as the stations of ``dgst.queues`` take it with ``lengths``. In a network
    a customer is a case, and ``work`` has a third dimension for its visits.

    Attributes:
        arrivals: Shape (paths, customers), float64: seconds since 1970, or the log's own numbers if it has no dates.
        work: The same shape: each customer's time in service with nobody else there. It has gradients where torch's
            were enabled, which reach the model's service network and its generator of noise.
        lengths: Shape (paths,): the number of customers on each path.
        stations: The names of the stations. Each group of a single station counts as one.
    """

    def __init__(self, sampler: Sampler, include_open: bool) -> None:
        self._sampler = sampler
        self._kinds = sampler.model.kinds
        self._blocks = list(sampler.blocks(lambda visits: visits))
        visits = Visits.joined(self._blocks)
        self._is_kept = include_open | ~visits.is_in_progress
        if not self._is_kept.all():
            visits = visits.take(np.flatnonzero(self._is_kept))
        self._visits = visits
        self.stations = list(visits.stations)
        self.lengths = torch.from_numpy(visits.case_padding.lengths)
        self.arrivals = torch.from_numpy(np.maximum.accumulate(visits.case_padding.pad(visits.entry, visits.begin), 1))
        counts = visits.case_padding.pad(visits.counts)
        self._is_made = torch.from_numpy(np.arange(counts.max(initial=1)) < counts[..., None])
        self.work = self._shaped(visits.work)

    def __repr__(self) -> str:
        cases, visits = len(self._visits.cases), len(self._visits)
        amount = f"{cases:,} cases and {visits:,} visits" if self._is_network else f"{cases:,} customers"
        return f"Workload({len(self.lengths):,} paths, {amount} in all)"

    @property
    def _is_network(self) -> bool:
        return self._sampler.model.is_network

    @property
    def _names(self) -> list[str]:
        """The names of the group, if there is one, and of the covariates."""
        return [name for name in ("group", *self._kinds) if name in self._visits.cases]

    def _by_case(self, values: np.ndarray, filler: float) -> Tensor:
        return torch.tensor(self._visits.case_padding.pad(values, filler), device="cpu")

    def _by_visit(self, values: Tensor | np.ndarray) -> Tensor:
        """Lay a value of each visit out in the shape (paths, customers, visits), with zeros between."""
        values = torch.as_tensor(values, device="cpu")
        return values.new_zeros(self._is_made.shape).masked_scatter(self._is_made, values)

    def _shaped(self, values: Tensor | np.ndarray) -> Tensor:
        """Lay a value of each visit out in the shape of ``work``."""
        return self._by_visit(values) if self._is_network else self._by_visit(values)[..., 0]

    @cached_property
    def routes(self) -> Tensor:
        """The place in ``stations`` of each visit, in the shape of ``work``, and -1 where none is made."""
        return self._shaped(self._visits.station.astype(int) + 1) - 1

    @cached_property
    def delays(self) -> Tensor:
        """The time before each visit joins its queue, in the shape of ``work``. It needs no server."""
        return self._shaped(self._visits.delays)

    @cached_property
    def categories(self) -> dict[str, list]:
        """The labels of the group and of each covariate that is no number. The labels of tags are lists."""
        categories = {}
        for name in self._names:
            if self._kinds.get(name) != "numeric":
                labels = pd.Series(pd.Categorical(self._visits.cases[name]).categories)
                categories[name] = (labels.map(split_tags) if self._kinds.get(name) == "tags" else labels).tolist()
        return categories

    @cached_property
    def covariates(self) -> dict[str, Tensor]:
        """The covariates, each of shape (paths, customers): a number, or a label's place in ``categories``.

        What is missing or padding is NaN for a number, and -1 for a label.
        """
        return {
            name: self._by_case(pd.Categorical(self._visits.cases[name]).codes.astype(int), -1)
            if name in self.categories
            else self._by_case(self._visits.cases[name].to_numpy(float), np.nan)
            for name in self._names
        }

    @cached_property
    def _attributes(self) -> Attributes:
        """The attributes that ``simulate`` draws for the same visits."""
        is_kept = self._is_kept.repeat(np.concatenate([block.counts for block in self._blocks]))
        return Attributes.joined([self._sampler.attributes(block) for block in self._blocks]).take(is_kept)

    def run(self, servers: Any = None, work: Tensor | None = None) -> Run | NetworkRun:
        """Serve the workload by the learned system. The result has gradients, and is a ``NetworkRun`` for a network.

        Args:
            servers: As in ``dgst.Model.simulate``.
            work: In place of the workload's own, and of the same shape.
        """
        visits = self._visits
        work = self.work if work is None else torch.as_tensor(work)
        if work.shape != self.work.shape or not (work >= 0).all():
            raise InputError(f"`work` must have the shape {tuple(self.work.shape)}, and be a length at every visit.")
        scenario = replace(self._sampler.scenario, servers=servers)
        if not self._is_network:  # a queue works out the waits that were only drawn
            visits = replace(visits, hold=visits.hold * ~np.isin(visits.pool, list(scenario.given_rosters)))
        work_of_visits = work.reshape(self._is_made.shape)[self._is_made].double()
        outcome = serve(visits, scenario.queues, self._attributes, work_of_visits)
        reached = outcome.reached(visits)
        wait = self._shaped(outcome.wait)
        service = self._shaped(outcome.service)
        served = self._shaped(outcome.served)
        delays = self._shaped(visits.delays * reached)
        is_real = torch.from_numpy(visits.case_padding.is_real)
        if not self._is_network:
            servers = _capacity(scenario.queues[0]) if len(scenario.queues) == 1 else np.inf
            return Run(self.arrivals, delays + wait, service, work * served, servers, is_real, served)
        routes = self._by_visit((visits.station.astype(int) + 1) * reached) - 1
        stations = [_station(scenario.queues[pool]) for pool in scenario.layout.pool_of]
        is_completed = (served | ~self._is_made).all(-1) & is_real
        return NetworkRun(self.arrivals, routes, wait, service, is_completed, stations, served, is_real, None, delays)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each customer: ``path``, ``arrival``, ``work``, any ``group``, and the covariates.

        A network has a row for each visit, which also has its ``case``, ``station`` and ``delay``. Its ``arrival`` is
        that of the case.
        """
        visits = self._visits
        rows = visits.rows(slice(None), ["path", *[CASE, STATION] * self._is_network, *self._names])
        times = {"arrival": visits.at_all_visits(visits.entry)}
        if self._is_network:
            times["delay"] = visits.delays
        times["work"] = visits.work.detach().numpy()
        for place, (name, values) in enumerate(times.items(), 3 if self._is_network else 1):
            rows.insert(place, name, values, allow_duplicates=True)
        if self._is_network:
            rows[CASE] = self._case_names(rows[CASE].to_numpy(), visits.at_all_visits(visits.is_in_progress))
        return shown(rows, self._sampler.scenario.shown_clock, self._kinds)

    def _case_names(self, numbers: np.ndarray, is_in_progress: np.ndarray) -> Any:
        if not is_in_progress.any():
            return self._sampler.case_names(numbers, False)
        parts = [self._sampler.case_names(numbers[is_in_progress == side], side) for side in (False, True)]
        names = stack_frames([pd.DataFrame({CASE: pd.Categorical(part)}) for part in parts])[CASE].array
        return names[np.argsort(np.argsort(is_in_progress, kind="stable"))]


def _capacity(queue: Queue) -> Any:
    """Return the servers that a ``Run`` counts its utilisation by."""
    if isinstance(queue.mechanism, SharedProcessor):
        return queue.mechanism.capacity
    if queue.roster is None or queue.server_pool is None:
        return np.inf
    return queue.roster.shifts(queue.server_pool.concurrency)


def _station(queue: Queue) -> Station:
    """Return the station that a ``NetworkRun`` counts its utilisation by."""
    return Station("infinite_server") if queue.roster is None else Station("fifo", _capacity(queue))


def require_workload(model: Fitted) -> None:
    """Refuse a model whose customers have no work, or endless work."""
    if not model.has_durations:
        raise InputError(
            "A workload needs durations, and this model was trained on arrivals alone. `simulate` gives its arrivals. "
            "For their work, train on a log with a `departure` or a `duration`, or with waits and `servers`."
        )
    if model.features.never:
        raise InputError(
            "In this model some customers are never served, so their work is endless and no queue could get past "
            "them. `simulate` gives them a duration of inf. For a workload, train without those rows, or read the log "
            'with open_rows="lost" if their departures were only not recorded.'
        )
