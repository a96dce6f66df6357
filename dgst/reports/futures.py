"""Simulated futures as bands, and a back-test of them on days that the model was not trained on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dgst.fitted import Fitted
from dgst.logs.clock import DAY, HOUR, MINUTE, WEEK
from dgst.logs.customers import Customers
from dgst.reports.drawing import MODEL, OBSERVED, Picture, drawing, time_axis
from dgst.reports.page import Page, Section, log_section
from dgst.simulation.futures import Futures, departures, simulate
from dgst.simulation.scene import Scene
from dgst.utils.occupancy import mean_in_system

_BINS = {MINUTE: "minute", 10 * MINUTE: "10 minutes", HOUR: "hour", DAY: "day", WEEK: "week"}


def _band(values: np.ndarray) -> np.ndarray:
    """What one more path would fall inside 90% of the time, given at least 19."""
    return np.quantile(values, [0.05, 0.95], axis=0, method="weibull")


@dataclass
class Course:
    """Arrivals and the mean number in the system between each two ``edges``, shape (paths, bins)."""

    futures: Futures
    edges: np.ndarray
    period: str
    arrivals: np.ndarray
    present: np.ndarray | None  # None for a model of arrivals alone

    @classmethod
    def of(cls, futures: Futures) -> "Course":
        length, clock = futures.end - futures.start, futures.like.clock
        most = np.clip(len(futures.new) / futures.paths / 4, 8, 400)
        size = next((size for size in _BINS if 2 <= length / size <= most), None) if clock.seconds else None
        size = size or length / int(min(most, 100))
        period = _BINS.get(size, clock.length(size)) if clock.seconds else f"{size:.3g} time units"
        edges = futures.start + size * np.arange(int(length / size + 1e-9) + 1)
        arrivals, present = np.zeros((2, futures.paths, len(edges) - 1))
        for rows in (futures.new, futures.carried):
            for path, part in rows.groupby("path"):
                if futures.like.has_durations:
                    present[path] += mean_in_system(part["arrival"].to_numpy(), departures(part), edges)
                if rows is futures.new:
                    arrivals[path] = np.histogram(part["arrival"], edges)[0]
        return cls(futures, edges, period, arrivals, present if futures.like.has_durations else None)

    def observed(self, log: Customers) -> tuple[np.ndarray, np.ndarray]:
        return np.histogram(log.arrival, self.edges)[0], mean_in_system(log.arrival, log.departure, self.edges)

    def picture(self, name: str, caption: str, log: Customers | None = None) -> Picture:
        picture = Picture(
            name, f"{caption} The line is the mean of {self.futures.paths} paths, and the band holds 90%.", True
        )
        titles = (f"Arrivals per {self.period}", "Number in the system")
        series = [self.arrivals] if self.present is None else [self.arrivals, self.present]
        with drawing(picture, rows=len(series), height=2.8) as grid:
            for place, (axes, values) in enumerate(zip(np.ravel(grid), series, strict=True)):
                times = time_axis(axes, self.futures.like.clock, self.edges[:-1] + np.diff(self.edges) / 2)
                axes.fill_between(times, *_band(values), color=MODEL, alpha=0.25, lw=0)
                axes.plot(times, values.mean(0), color=MODEL, label="simulated")
                if log is not None and (log.has_durations or place == 0):
                    axes.plot(times, self.observed(log)[place], color=OBSERVED, lw=1, label="observed")
                    axes.legend(ncols=2, loc="upper right")
                axes.set(title=titles[place], ylabel="customers", ylim=(0, 1.15 * axes.get_ylim()[1]))
        return picture


def back_test(scene: Scene, length: float, paths: int, seed: int) -> Course | None:
    """Simulate the end of the history from what came before. None if too little of it is after the training log."""
    log = scene.history
    assert log is not None
    first, last = scene.model.memory.span
    # The very last rows of an export are often stragglers from a period that it does not cover.
    end = log.arrival[-1 - min(len(log) // 5000 + 1, len(log) - 1)]
    start = max(end - length, log.arrival[len(log) // 10] + log.arrival_tick)
    if start <= last and end >= first:
        start = last + log.arrival_tick
    if np.sum((log.arrival >= start) & (log.arrival < end)) < 20:
        return None
    return Course.of(simulate(scene.at(start), end - start, paths, seed))


def agreement(course: Course, log: Customers) -> dict[str, Any]:
    """How a simulation compares with what happened in the same period."""
    arrivals, present = course.observed(log)
    low, high = _band(course.arrivals)
    expected = course.arrivals.mean(0)
    return {
        "start": log.clock.moment(course.edges[0]),
        "end": log.clock.moment(course.edges[-1]),
        "arrivals": float(expected.sum()),
        "observed_arrivals": int(arrivals.sum()),
        "in_system": None if course.present is None else float(course.present.mean()),
        "observed_in_system": float(present.mean()) if log.has_durations else None,
        "correlation": float(pd.Series(expected).corr(pd.Series(arrivals)))
        if np.ptp(expected) and np.ptp(arrivals)
        else None,
        "band_coverage": float(np.mean((arrivals >= low) & (arrivals <= high))),
    }


def futures_page(
    model: Fitted, futures: Futures, log: Customers | None, check: Course | None
) -> tuple[Page, dict[str, Any]]:
    course = Course.of(futures)
    clock = futures.like.clock
    totals = np.bincount(futures.new["path"], minlength=futures.paths)
    low, high = _band(totals)
    metrics: dict[str, Any] = {
        "arrivals": totals.mean(),
        "arrivals_90": [low, high],
        "in_system": None if course.present is None else course.present.mean(),
    }
    length = clock.length(futures.end - futures.start) + ("" if clock.seconds else " time units")
    verdict = [
        f"Over {length} from {clock.moment(futures.start)}, expect "
        f"{totals.mean():,.0f} arrivals (90% of paths: {low:,.0f} to {high:,.0f})"
        + ("." if course.present is None else f" and on average {course.present.mean():,.1f} in the system.")
    ]
    rows = futures.new
    if model.system.mechanism is not None and len(rows):
        metrics["mean_stay"] = float(np.mean(departures(rows) - rows["arrival"]))
        outcome = f"The mean stay is {clock.length(metrics['mean_stay'])}"
        if "wait" in rows:
            metrics["mean_wait"] = float(rows["wait"].mean())
            outcome += f", of which {clock.length(metrics['mean_wait'])} is waiting"
        if model.system.has_patience:
            metrics["abandoned"] = float(rows["abandoned"].mean())
            outcome += f", and {metrics['abandoned']:.1%} give up"
        verdict.append(f"{outcome}.")
    if model.has_durations:
        verdict.append(" ".join(model.system.sentences()))
    origin = "From an empty system." if log is None else "Continuing the log, with the customers who were present."
    sections = [Section("Futures", pictures=[course.picture("futures", origin)])]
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
    return Page(f"Futures from {model.name}", [*verdict, *futures.warnings], sections), metrics
