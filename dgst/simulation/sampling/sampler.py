"""What the samplers of a station and of a network have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dgst.errors import whole_number
from dgst.logs.customers import Customers
from dgst.model.routing.cases import require_covariates
from dgst.model.system.serving import Attributes
from dgst.model.system.visits import Visits
from dgst.simulation.limits import require_size
from dgst.simulation.sampling.sources import DrawnArrivals, LoggedArrivals, Source
from dgst.simulation.scenario import Scenario
from dgst.simulation.work.free_run import WorkConditions
from dgst.utils.seeds import stream_seed
from dgst.utils.threads import in_order

Result = TypeVar("Result")

_BLOCKS = 8  # at least, so that every core gets some
_MOST_IN_BLOCK = 100_000  # visits, unless a single path has more


class Sampler(ABC):
    """Draws the visits of a scenario's paths, block by block on all cores.

    Attributes:
        source: Who comes from outside.
        conditions: What the draws of work start from. None for a model of arrivals alone.
        warnings: About the workload, as sentences.
    """

    fewest_in_block = 20_000  # visits

    def __init__(self, scenario: Scenario, paths: int, seed: int) -> None:
        self.scenario, self.model = scenario, scenario.model
        self.paths, self.seed = whole_number("paths", paths, 1), whole_number("seed", seed)
        self.speeds = scenario.speeds
        require_size(scenario, self.paths)
        history = scenario.initial.log
        if history is not None and history.has_durations and self.model.has_durations:
            require_covariates(self.model, history, "history")
        self.source: Source
        if scenario.cases is None:
            self.source = DrawnArrivals(scenario, self.paths, self.seed)
        else:
            self.source = LoggedArrivals(scenario.initial, scenario.cases)
        self.conditions: WorkConditions | None = None
        self.warnings = scenario.initial.growth_hint(scenario.end) if scenario.cases is None else []

    @abstractmethod
    def block(self, paths: range) -> Visits:
        """Draw the visits of some paths, whose work comes from one network."""

    def case_names(self, numbers: np.ndarray, is_in_progress: bool) -> np.ndarray | pd.Categorical:
        """Return what users call the cases with these numbers."""
        return numbers

    def blocks(self, then: Callable[[Visits], Result]) -> Iterator[Result]:
        """Yield what ``then`` makes of each block, in the order of the paths."""
        return in_order(lambda paths: then(self.block(paths)), self.split())

    def whole(self) -> Visits:
        return Visits.joined(self.blocks(lambda visits: visits))

    def attributes(self, visits: Visits) -> Attributes:
        """Draw what the visits of a block bring to the scenario's queues."""
        rng = np.random.default_rng(stream_seed(self.seed, "serve", visits.paths.start))
        return Attributes.draw(visits, self.scenario.queues, rng)

    def _work_conditions(self, past: Customers | None) -> WorkConditions:
        scenario, groups = self.scenario, self.source.groups
        return WorkConditions.of(self.model.worker, past, groups, scenario.begin, scenario.end, self.paths, self.seed)

    def _at_speed(
        self, work: Tensor, station: np.ndarray, rows: pd.DataFrame, done: np.ndarray | float = 0.0
    ) -> Tensor:
        """Return ``work`` at the scenario's speeds. A time limit stays where it is, so slower work meets it more often.

        Args:
            rows, done: The covariates of each visit, and the service that it has had already.
        """
        if (self.speeds == 1).all():
            return work
        limits = self.model.worker.features.rules.cut(rows.assign(duration=np.inf))
        left = torch.from_numpy(np.where(self.speeds[station] == 1, np.inf, (limits - done).clip(min=0)))
        return torch.minimum(work / torch.from_numpy(self.speeds[station]), left)

    def split(self) -> list[range]:
        """Return the paths of each block. They depend on the sizes alone, and not on the cores."""
        each_path = max(self.source.each_path * self.model.visits_per_case, 1)
        in_block = np.clip(each_path * self.paths / _BLOCKS, self.fewest_in_block, _MOST_IN_BLOCK)
        most_paths = max(int(in_block / each_path), 1)
        networks = [None] * self.paths if self.conditions is None else self.conditions.networks
        blocks = []
        for _, alike in groupby(range(self.paths), lambda path: id(networks[path])):
            paths = list(alike)
            blocks += [range(part[0], part[-1] + 1) for part in np.array_split(paths, -(-len(paths) // most_paths))]
        return blocks
