"""Simulated futures as bands, and a back-test of them on days that the model was not trained on."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dgst.evaluation.scores.outcomes import Outcomes
from dgst.logs.clock import DAY, HOUR, MINUTE, WEEK, Clock
from dgst.logs.customers import Customers
from dgst.simulation.cautions import simulation_warnings
from dgst.simulation.initial import InitialConditions
from dgst.simulation.result import Simulation, simulate_in_parts
from dgst.simulation.sampling.sampler import Sampler
from dgst.simulation.scenario import Scenario
from dgst.simulation.totals import Totals
from dgst.utils.occupancy import mean_in_system

_BINS = {MINUTE: "minute", 10 * MINUTE: "10 minutes", HOUR: "hour", DAY: "day", WEEK: "week"}


def band(values: np.ndarray) -> np.ndarray:
    """Return the bounds that one more path would fall inside 90% of the time, given at least 19 paths."""
    return np.quantile(values, [0.05, 0.95], axis=0, method="weibull")


def _bin_size(length: float, arrivals: float, clock: Clock) -> tuple[float, str]:
    """Return the width of a bin for so many arrivals within this length of time, and the same in words."""
    most = np.clip(arrivals / 4, 8, 400)
    size = next((size for size in _BINS if 2 <= length / size <= most), None) if clock.seconds else None
    size = size or length / int(min(most, 100))
    return size, _BINS.get(size, clock.length(size)) if clock.seconds else f"{size:.3g} time units"


def _mean_present(cases: pd.DataFrame, edges: np.ndarray) -> np.ndarray:
    return mean_in_system(cases["arrival"].to_numpy(), cases["departure"].to_numpy(), edges)


@dataclass
class Outline:
    """A simulation's totals and counts over time, which a report can show without all its visits in memory.

    Args:
        period: The width of a bin, in words.
        arrivals, present: Shape (paths, bins): the cases that arrive, and their mean number in the system, between
            each two ``edges``. ``present`` is None for a model of arrivals alone.
        counts: The cases that arrive on each path.
    """

    sampler: Sampler
    totals: Totals
    edges: np.ndarray
    period: str
    arrivals: np.ndarray
    present: np.ndarray | None
    counts: np.ndarray

    @classmethod
    def of(cls, parts: Iterable[Simulation]) -> "Outline":
        """Sum up the parts of one simulation, of which there is at least one."""
        outline = None
        for part in parts:
            if outline is None:
                outline = cls._begun_with(part)
            else:
                outline.totals += part.totals
            outline.count(part)
        assert outline is not None
        return outline

    @classmethod
    def _begun_with(cls, part: Simulation) -> "Outline":
        sampler, scenario = part.sampler, part.scenario
        size, period = _bin_size(scenario.length, sampler.source.each_path, scenario.shown_clock)
        edges = scenario.begin + size * np.arange(int(scenario.length / size + 1e-9) + 1)
        arrivals = np.zeros((sampler.paths, len(edges) - 1))
        present = np.zeros_like(arrivals) if scenario.model.has_durations else None
        return cls(sampler, part.totals, edges, period, arrivals, present, np.zeros(sampler.paths))

    def count(self, part: Simulation) -> None:
        """Count the cases of some more paths into the bins."""
        new, earlier = (Outcomes.of_rows(rows, part.paths).cases for rows in (part.new, part.in_progress))
        self.counts += np.bincount(new["path"], minlength=len(self.counts))
        for path, cases in new.groupby("path"):
            self.arrivals[path] = np.histogram(cases["arrival"], self.edges)[0]
        if self.present is not None:
            # A case in progress is there from the start, even if it is on its way between two stations then.
            earlier = earlier.assign(arrival=earlier["arrival"].clip(upper=self.edges[0]))
            for path, cases in (*new.groupby("path"), *earlier.groupby("path")):
                self.present[path] += _mean_present(cases, self.edges)

    @property
    def scenario(self) -> Scenario:
        return self.sampler.scenario

    def warnings(self) -> list[str]:
        return simulation_warnings(self.sampler, self.totals)

    def metrics(self) -> dict[str, Any]:
        """Return the arrivals and the number in the system, and where customers hold each other up also their stays."""
        model, totals = self.scenario.model, self.totals
        metrics = {
            "arrivals": self.counts.mean(),
            "arrivals_90": band(self.counts).tolist(),
            "in_system": None if self.present is None else self.present.mean(),
        }
        if not model.has_durations:
            return metrics
        metrics |= {"stay": totals.mean_stay, "stations": totals.by_station(self.scenario).to_dict("index")}
        if totals.cases and (model.is_network or model.system.mechanism is not None):
            metrics["mean_stay"] = totals.mean_stay
            if model.shows_waits:
                metrics["mean_wait"] = 0.0 if model.system.from_stays else totals.waits.sum() / totals.cases
            if any(system.has_patience for system in model.systems):
                metrics["abandoned"] = totals.gave_up.sum() / totals.cases
        return metrics


@dataclass(frozen=True)
class FuturesTest:
    """A back-test of futures: the end of a history simulated, beside the real ``arrivals`` and number ``present``."""

    outline: Outline
    arrivals: np.ndarray
    present: np.ndarray | None

    @classmethod
    def of(cls, scenario: Scenario, paths: int, seed: int) -> "FuturesTest | None":
        """Back-test as long a time as the scenario's. Return None if too little history lies after the training log."""
        model, log = scenario.model, scenario.initial.log
        if log is None:
            return None
        initial = replace(InitialConditions.of(model, log), demand=scenario.initial.demand)
        assert initial.history is not None
        came = initial.history.arrival
        first_trained, last_trained = model.memory.span
        # The very last rows of an export are often stragglers from a period that it does not cover.
        end = came[-1 - min(len(came) // 5000 + 1, len(came) - 1)]
        start = max(end - scenario.length, came[len(came) // 10] + log.arrival_tick)
        if start <= last_trained and end >= first_trained:
            start = last_trained + log.arrival_tick
        if np.sum((came >= start) & (came < end)) < 20:
            return None
        outline = Outline.of(simulate_in_parts(Scenario(initial.at(start), end - start), paths, seed))
        if not (model.is_network or model.system.has_patience):  # nobody gives up in the simulation
            log = replace(log, abandoned=None)
        return cls.beside(outline, log)

    @classmethod
    def beside(cls, outline: Outline, log: Customers) -> "FuturesTest":
        """Put a simulation beside what ``log`` shows of the same time."""
        cases = Outcomes.of_log(log).cases
        present = _mean_present(cases, outline.edges) if log.has_durations else None
        return cls(outline, np.histogram(cases["arrival"], outline.edges)[0], present)

    def metrics(self) -> dict[str, Any]:
        outline, clock = self.outline, self.outline.scenario.shown_clock
        low, high = band(outline.arrivals)
        expected = outline.arrivals.mean(0)
        varies = np.ptp(expected) and np.ptp(self.arrivals)
        return {
            "start": clock.moment(outline.edges[0]),
            "end": clock.moment(outline.edges[-1]),
            "arrivals": float(expected.sum()),
            "observed_arrivals": int(self.arrivals.sum()),
            "in_system": None if outline.present is None else float(outline.present.mean()),
            "observed_in_system": None if self.present is None else float(self.present.mean()),
            "correlation": float(pd.Series(expected).corr(pd.Series(self.arrivals))) if varies else None,
            "band_coverage": float(np.mean((self.arrivals >= low) & (self.arrivals <= high))),
        }
