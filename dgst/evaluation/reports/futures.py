"""Simulated futures as bands, and a back-test of them on days that the model was not trained on."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dgst.evaluation.reports.page import Page, Section, log_section
from dgst.evaluation.reports.plotting import MODEL, OBSERVED, Picture, drawing, time_axis
from dgst.logs.clock import DAY, HOUR, MINUTE, WEEK, Clock
from dgst.logs.customers import Customers
from dgst.model.fitted import Fitted
from dgst.simulation.carried import departures
from dgst.simulation.futures import Futures, Simulation
from dgst.simulation.initial import InitialConditions
from dgst.utils.occupancy import mean_in_system

_BINS = {MINUTE: "minute", 10 * MINUTE: "10 minutes", HOUR: "hour", DAY: "day", WEEK: "week"}


def _band(values: np.ndarray) -> np.ndarray:
    """What one more path would fall inside 90% of the time, given at least 19."""
    return np.quantile(values, [0.05, 0.95], axis=0, method="weibull")


def _bin_size(length: float, arrivals: float, clock: Clock) -> tuple[float, str]:
    """For so many arrivals within this length of time, and the same in words."""
    most = np.clip(arrivals / 4, 8, 400)
    size = next((size for size in _BINS if 2 <= length / size <= most), None) if clock.seconds else None
    size = size or length / int(min(most, 100))
    return size, _BINS.get(size, clock.length(size)) if clock.seconds else f"{size:.3g} time units"


@dataclass
class Outline:
    """What a report shows of a simulation, so that its customers need not all be in memory.

    Args:
        arrivals, present: Shape (paths, bins): the arrivals and the mean number in the system between each two
            ``edges``. ``present`` is None for a model of arrivals alone.
        totals: The arrivals on each path.
        sums: Over all arrivals: their ``stay``, ``abandoned``, and any ``wait``.
    """

    clock: Clock
    start: float
    end: float
    edges: np.ndarray
    period: str
    arrivals: np.ndarray
    present: np.ndarray | None
    totals: np.ndarray
    sums: Counter[str]

    @classmethod
    def of(cls, simulation: Simulation, parts: Iterable[Futures] | None = None) -> "Outline":
        """``parts`` are the simulation's, if something else has to see them too."""
        workloads = simulation.workloads
        start, end, clock = workloads.initial.begin, workloads.end, workloads.like.clock
        size, period = _bin_size(end - start, workloads.source.each_path, clock)
        edges = start + size * np.arange(int((end - start) / size + 1e-9) + 1)
        arrivals, present = np.zeros((2, workloads.paths, len(edges) - 1))
        known = present if workloads.like.has_durations else None
        outline = cls(clock, start, end, edges, period, arrivals, known, np.zeros(workloads.paths), Counter())
        for part in simulation.parts() if parts is None else parts:
            outline.add(part)
        return outline

    @property
    def paths(self) -> int:
        return len(self.totals)

    def add(self, part: Futures) -> None:
        new = part.new
        self.totals += np.bincount(new["path"], minlength=self.paths)
        self.sums.update({name: new[name].sum() for name in ("wait", "abandoned") if name in new})
        self.sums["stay"] += np.sum(departures(new) - new["arrival"])
        for path, rows in new.groupby("path"):
            self.arrivals[path] = np.histogram(rows["arrival"], self.edges)[0]
        if self.present is not None:
            for path, rows in (*new.groupby("path"), *part.carried.groupby("path")):
                self.present[path] += mean_in_system(rows["arrival"].to_numpy(), departures(rows), self.edges)

    def observed(self, log: Customers) -> tuple[np.ndarray, np.ndarray]:
        return np.histogram(log.arrival, self.edges)[0], mean_in_system(log.arrival, log.departure, self.edges)

    def picture(self, name: str, caption: str, log: Customers | None = None) -> Picture:
        picture = Picture(name, f"{caption} The line is the mean of {self.paths} paths, and the band holds 90%.", True)
        titles = (f"Arrivals per {self.period}", "Number in the system")
        series = [self.arrivals] if self.present is None else [self.arrivals, self.present]
        with drawing(picture, rows=len(series), height=2.8) as grid:
            for place, (axes, values) in enumerate(zip(np.ravel(grid), series, strict=True)):
                times = time_axis(axes, self.clock, self.edges[:-1] + np.diff(self.edges) / 2)
                axes.fill_between(times, *_band(values), color=MODEL, alpha=0.25, lw=0)
                axes.plot(times, values.mean(0), color=MODEL, label="simulated")
                if log is not None and (log.has_durations or place == 0):
                    axes.plot(times, self.observed(log)[place], color=OBSERVED, lw=1, label="observed")
                    axes.legend(ncols=2, loc="upper right")
                axes.set(title=titles[place], ylabel="customers", ylim=(0, 1.15 * axes.get_ylim()[1]))
        return picture


def back_test(initial: InitialConditions, length: float, paths: int, seed: int) -> Outline | None:
    """Simulate the end of the history from what came before. None if too little of it is after the training log."""
    log = initial.history
    assert log is not None
    first, last = initial.model.memory.span
    # The very last rows of an export are often stragglers from a period that it does not cover.
    end = log.arrival[-1 - min(len(log) // 5000 + 1, len(log) - 1)]
    start = max(end - length, log.arrival[len(log) // 10] + log.arrival_tick)
    if start <= last and end >= first:
        start = last + log.arrival_tick
    if np.sum((log.arrival >= start) & (log.arrival < end)) < 20:
        return None
    return Outline.of(Simulation.of_future(initial.at(start), end - start, paths, seed))


def agreement(outline: Outline, log: Customers) -> dict[str, Any]:
    """How a simulation compares with what happened in the same period."""
    arrivals, present = outline.observed(log)
    low, high = _band(outline.arrivals)
    expected = outline.arrivals.mean(0)
    return {
        "start": log.clock.moment(outline.edges[0]),
        "end": log.clock.moment(outline.edges[-1]),
        "arrivals": float(expected.sum()),
        "observed_arrivals": int(arrivals.sum()),
        "in_system": None if outline.present is None else float(outline.present.mean()),
        "observed_in_system": float(present.mean()) if log.has_durations else None,
        "correlation": float(pd.Series(expected).corr(pd.Series(arrivals)))
        if np.ptp(expected) and np.ptp(arrivals)
        else None,
        "band_coverage": float(np.mean((arrivals >= low) & (arrivals <= high))),
    }


def futures_page(
    model: Fitted, outline: Outline, warnings: list[str], log: Customers | None, check: Outline | None
) -> tuple[Page, dict[str, Any]]:
    clock, totals = outline.clock, outline.totals
    low, high = _band(totals)
    metrics: dict[str, Any] = {
        "arrivals": totals.mean(),
        "arrivals_90": [low, high],
        "in_system": None if outline.present is None else outline.present.mean(),
    }
    length = clock.length(outline.end - outline.start) + ("" if clock.seconds else " time units")
    verdict = [
        f"Over {length} from {clock.moment(outline.start)}, expect "
        f"{totals.mean():,.0f} arrivals (90% of paths: {low:,.0f} to {high:,.0f})"
        + ("." if outline.present is None else f" and on average {outline.present.mean():,.1f} in the system.")
    ]
    means = {name: float(total / max(totals.sum(), 1)) for name, total in outline.sums.items()}
    if model.system.mechanism is not None and totals.any():
        metrics["mean_stay"] = means["stay"]
        outcome = f"The mean stay is {clock.length(metrics['mean_stay'])}"
        if "wait" in means:
            metrics["mean_wait"] = means["wait"]
            outcome += f", of which {clock.length(metrics['mean_wait'])} is waiting"
        if model.system.has_patience:
            metrics["abandoned"] = means["abandoned"]
            outcome += f", and {metrics['abandoned']:.1%} give up"
        verdict.append(f"{outcome}.")
    if model.has_durations:
        verdict.append(" ".join(model.system.sentences()))
    origin = "From an empty system." if log is None else "Continuing the log, with the customers who were present."
    sections = [Section("Futures", pictures=[outline.picture("futures", origin)])]
    if log is None or check is None:
        verdict.append("There is no back-test: that needs a log with arrivals after the training period.")
    else:
        happened = log.everyone()[0] if model.system.has_patience else log
        metrics["back_test"] = found = agreement(check, happened)
        present = ""
        if None not in (found["in_system"], found["observed_in_system"]):
            present = f", and {found['in_system']:,.1f} in the system against {found['observed_in_system']:,.1f}"
        verdict.append(
            f"Back-test on {found['start']} to {found['end']}: {found['arrivals']:,.0f} arrivals simulated against "
            f"{found['observed_arrivals']:,} observed{present}. "
            f"The 90% band held {found['band_coverage']:.0%} of the counts."
        )
        caption = "Held-out time, simulated at ordinary demand from what came before."
        sections.append(Section("Back-test", pictures=[check.picture("back_test", caption, happened)]))
    if log is not None:
        sections.append(log_section(log))
    return Page(f"Futures from {model.name}", [*verdict, *warnings], sections), metrics
