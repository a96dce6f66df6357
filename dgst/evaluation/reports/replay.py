"""The report of a replay: what system was found, and how it compares with what happened."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter

from dgst.evaluation.reports import network_figures
from dgst.evaluation.reports.bands import band_section
from dgst.evaluation.reports.networks import station_rows
from dgst.evaluation.reports.page import Check, Page, Section, log_section
from dgst.evaluation.reports.plotting import MODEL, OBSERVED, Picture, drawing_grid, percent, time_axis
from dgst.evaluation.reports.trust import replay_verdict
from dgst.evaluation.scores.replay import ReplayScore
from dgst.model.routing.words import NetworkSystem

_ALIKE_ROUTES = 0.15

Measures = dict[str, tuple[str, Callable[[Any], str]]]


def _measures(replay: ReplayScore) -> Measures:
    """Return the title and the format of each column that means something for this log."""
    share, length = "{:.1%}".format, replay.log.clock.length
    measures: Measures = {}
    if replay.model.is_network or not replay.has_waits:
        measures["stay"] = ("Mean stay", length)
    if replay.has_waits:
        measures["wait"] = ("Mean wait", length)
        measures["service_level"] = (f"Served within {length(replay.within)}", share)
    if replay.overall["real"]["abandoned"] or replay.overall["simulated"]["abandoned"]:
        measures["abandoned"] = ("Gave up", share)
    measures["present"] = ("Number present", "{:.3g}".format)
    return measures


def _picture(replay: ReplayScore, measures: Measures) -> Picture:
    real, simulated, clock = replay.over_time["real"], replay.over_time["simulated"], replay.log.clock
    caption = "The log's own arrivals with generated work, in the learned system, beside what happened."
    picture = Picture("replay", caption, wide=True)
    with drawing_grid(picture, len(measures), 2, height=2.9) as grid:
        for axes, (key, (title, _)) in zip(grid, measures.items(), strict=False):
            if replay.is_by_hour:
                places = np.arange(len(real) - 1) + 0.5
                axes.set_xticks(range(0, 25, 4), [f"{hour:02}:00" for hour in range(0, 25, 4)])
            else:
                places = time_axis(axes, clock, replay.edges[:-1] + np.diff(replay.edges) / 2)
            size = 1.0
            if key in ("wait", "stay"):
                unit, size = clock.unit(real[key].iloc[-1])
                title = f"{title} ({unit})"
            elif key != "present":
                axes.yaxis.set_major_formatter(FuncFormatter(percent))
            axes.plot(places, real[key][:-1] / size, ".-", color=OBSERVED, label="real")
            axes.plot(places, simulated[key][:-1] / size, ".-", color=MODEL, label="simulated")
            axes.set(title=title, ylim=(0, 1.1 * axes.get_ylim()[1]))
        grid[0].legend(ncols=2)
    return picture


def replay_sections(replay: ReplayScore) -> list[Section]:
    """Return the sections that hold a replay against the log. The first has the table that the console shows."""
    model = replay.model
    bands = [] if replay.periods is None or replay.periods.empty else [band_section(replay.periods)]
    if replay.log.interval is not None:  # its customers are made up, so only the periods can be compared
        return bands
    measures = _measures(replay)
    header = ["", *("in the history" if name == "history" else name for name in replay.overall)]
    rows = [[title, *(show(side[key]) for side in replay.overall.values())] for key, (title, show) in measures.items()]
    pictures = [_picture(replay, measures)]
    if not model.is_network:
        return [Section("The system", " ".join(model.system.sentences()), header, rows, pictures), *bands]
    text = "Waits are those of a visit, and stays those of a case."
    over_time = Section("The network over time", text, header, rows, pictures)
    layout = model.layout()
    system = NetworkSystem(layout, replay.log.clock)
    pools = [[", ".join(names), system.words(pool)] for names, pool in zip(system.pools, layout.pools, strict=True)]
    return [_stations_section(replay), over_time, *bands, Section("The pools", rows=pools)]


def _stations_section(replay: ReplayScore) -> Section:
    clock = replay.log.clock
    text = (
        f"The first arrivals of {len(replay.real.cases):,} real cases, sent through the learned network "
        f"{replay.simulation.paths} times. Visits are for each case, and waits and durations for each visit."
    )
    header, *rows = station_rows(replay.stations, clock)
    pictures = [network_figures.stays(replay, clock)]
    if replay.has_waits:
        pictures.append(network_figures.waits(replay, clock))
    return Section("Replayed beside real", text, header, rows, pictures)


def replay_checks(replay: ReplayScore) -> list[Check]:
    """Return the rows that a report's opening table has on a replay."""
    summary, trust, notes = replay_verdict(replay)
    if replay.model.is_network:
        advice = "Use the model for logs and stays like today's"
        return [Check("What-ifs", *trust, advice), *_network_checks(replay)]
    return [
        Check("System", None, replay.model.system.headline()),
        Check("A replay", None, " ".join([summary, *notes])),
        Check("What-ifs", *trust, "See the section on the system, and give `servers` if you know them"),
    ]


def _network_checks(replay: ReplayScore) -> Iterator[Check]:
    length = replay.log.clock.length
    titles = {"stay": "Mean stay in a replay"} | ({"wait": "A case's waits in a replay"} if replay.has_waits else {})
    for name, title in titles.items():
        means = replay.means[name]
        real, replayed, usual = (length(means[key]) for key in ("real", "replayed", "training_mean"))
        figure = f"{replayed} against {real} in truth; the training log's mean is {usual}"
        yield Check(title, means["agrees"], figure, "See which station is off, and whether its servers changed")
    spread = replay.means["spread"]
    figure = f"the middle 80% span {length(spread['replayed'])}, against {length(spread['real'])} in truth"
    yield Check("Stays in a replay", spread["agrees"], figure, "Do not rely on the quantiles of stays")
    figure = f"{replay.route_distance:.0%} of the runs of three stations differ"
    yield Check("Routes", replay.route_distance <= _ALIKE_ROUTES, figure, "Add covariates that decide the route")
    if replay.left_out:
        figure = f"{replay.left_out:,} cases visit one that the training log lacks, and are left out of these checks"
        yield Check("Stations", False, figure, "Train on the latest rows too")


def replay_page(replay: ReplayScore, warnings: list[str]) -> Page:
    """Return the report of ``dgst replay``. A network's what-if is not expected to match the log, and has no checks."""
    scenario = replay.simulation.scenario
    verdict = replay_verdict(replay)
    if replay.model.is_network:
        sentences = [verdict.summary]
        checks = replay_checks(replay) if scenario.servers is None and scenario.speed is None else []
    else:
        sentences = [*verdict.sentences(), " ".join(replay.model.system.sentences())]
        checks = []
    sentences += [*replay.simulation.warnings(), *warnings]
    sections = [*replay_sections(replay), log_section(replay.log)]
    return Page(f"Replay of {replay.log.reading.source}", sentences, sections, checks)
