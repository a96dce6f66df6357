"""The report on simulated futures, with their bands and a back-test."""

from typing import Any

import numpy as np

from dgst.evaluation.reports.networks import station_rows
from dgst.evaluation.reports.page import Page, Section, log_section
from dgst.evaluation.reports.plotting import MODEL, OBSERVED, Picture, drawing, time_axis
from dgst.evaluation.scores.futures import FuturesTest, Outline, band
from dgst.logs.clock import Clock


def _picture(outline: Outline, name: str, caption: str, test: FuturesTest | None = None) -> Picture:
    caption += f" The line is the mean of {outline.totals.paths} paths, and the band holds 90%."
    picture = Picture(name, caption, True)
    panels = [(f"Arrivals per {outline.period}", outline.arrivals, test and test.arrivals)]
    if outline.present is not None:
        panels.append(("Number in the system", outline.present, test and test.present))
    with drawing(picture, rows=len(panels), height=2.8) as grid:
        for axes, (title, paths, observed) in zip(np.ravel(grid), panels, strict=True):
            times = time_axis(axes, outline.scenario.shown_clock, outline.edges[:-1] + np.diff(outline.edges) / 2)
            axes.fill_between(times, *band(paths), color=MODEL, alpha=0.25, lw=0)
            axes.plot(times, paths.mean(0), color=MODEL, label="simulated")
            if observed is not None:
                axes.plot(times, observed, color=OBSERVED, lw=1, label="observed")
                axes.legend(ncols=2, loc="upper right")
            axes.set(title=title, ylabel="customers", ylim=(0, 1.15 * axes.get_ylim()[1]))
    return picture


def _expectation(outline: Outline, metrics: dict[str, Any], clock: Clock) -> list[str]:
    low, high = metrics["arrivals_90"]
    length = clock.length(outline.scenario.length) + ("" if clock.seconds else " time units")
    present = "" if metrics["in_system"] is None else f" and on average {metrics['in_system']:,.1f} in the system"
    sentences = [
        f"Over {length} from {clock.moment(outline.scenario.begin)}, expect {metrics['arrivals']:,.0f} arrivals "
        f"(90% of paths: {low:,.0f} to {high:,.0f}){present}."
    ]
    if "mean_stay" in metrics:
        waiting = f", of which {clock.length(metrics['mean_wait'])} is waiting" if "mean_wait" in metrics else ""
        lost = f", and {metrics['abandoned']:.1%} give up" if "abandoned" in metrics else ""
        sentences.append(f"The mean stay is {clock.length(metrics['mean_stay'])}{waiting}{lost}.")
    return sentences


def _test_sentence(test: dict[str, Any]) -> str:
    present = ""
    if None not in (test["in_system"], test["observed_in_system"]):
        present = f", and {test['in_system']:,.1f} in the system against {test['observed_in_system']:,.1f}"
    return (
        f"Back-test on {test['start']} to {test['end']}: {test['arrivals']:,.0f} arrivals simulated against "
        f"{test['observed_arrivals']:,} observed{present}. The 90% band held {test['band_coverage']:.0%} of the counts."
    )


def futures_page(outline: Outline, test: FuturesTest | None) -> Page:
    scenario = outline.scenario
    model, log, clock = scenario.model, scenario.initial.log, scenario.shown_clock
    verdict = _expectation(outline, outline.metrics(), clock)
    if model.has_durations and not model.is_network:
        verdict.append(" ".join(model.system.sentences()))
    origin = "From an empty system." if log is None else "Continuing the log, with the customers who were present."
    sections = [Section("Futures", pictures=[_picture(outline, "futures", origin)])]
    if model.is_network:
        header, *rows = station_rows(outline.totals.by_station(scenario), clock)
        text = "Visits are for each case, and waits and durations for each visit."
        sections.append(Section("Stations", text, header, rows))
    if test is None:
        verdict.append("There is no back-test: that needs a log with arrivals after the training period.")
    else:
        verdict.append(_test_sentence(test.metrics()))
        caption = "Held-out time, simulated at ordinary demand from what came before."
        sections.append(Section("Back-test", pictures=[_picture(test.outline, "back_test", caption, test)]))
    if log is not None:
        sections.append(log_section(log))
    return Page(f"Futures from {model.name}", [*verdict, *outline.warnings()], sections)
