"""The report of a replay: what system was found, and whether to trust a what-if."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import FuncFormatter

from dgst.evaluation.reports.bands import USUAL_LEVEL, Trust, band_section, band_verdict
from dgst.evaluation.reports.demand import back_test_verdict
from dgst.evaluation.reports.page import Page, Section, log_section
from dgst.evaluation.reports.plotting import MODEL, OBSERVED, Picture, drawing_grid, percent, time_axis
from dgst.evaluation.scores.bands import half_hours
from dgst.evaluation.scores.demand import back_test
from dgst.evaluation.scores.replay import Replayed, compare_replay, usual_within
from dgst.logs.clock import Clock
from dgst.logs.customers import Customers
from dgst.model.fitted import Fitted
from dgst.model.system.learning import learn_system
from dgst.model.system.logged import has_roster
from dgst.model.system.system import System
from dgst.simulation.futures import Futures, replay
from dgst.simulation.initial import InitialConditions

# How far a replay may miss for a what-if to be trusted, and to be a rough guide.
_LEVEL_MISSES = (0.05, 0.1)  # in the share served in time
_STAY_MISSES = (0.1, 0.25)  # in the mean stay, relative to the real one
_CLOSE = 0.8  # the ratio of two mean waits
_FEW = 1000  # customers, with whom chance alone moves a queue by that much
_REPLAYED = 400_000  # customers over all paths
_FEWEST_PATHS, _MOST_PATHS = 4, 20
_LATEST_SHARE = 0.25  # of a history, to check a model on


class Verdict(NamedTuple):
    """What a replay gave, what follows for a what-if, and any remarks."""

    found: str
    trust: Trust
    notes: tuple[str, ...] = ()

    def sentences(self) -> list[str]:
        return [self.found, self.trust.words, *self.notes]


def _measures(replayed: Replayed, clock: Clock) -> dict[str, tuple[str, Callable[[Any], str]]]:
    """The title and the format of each column that means something for this log."""
    share = "{:.1%}".format
    measures: dict[str, tuple[str, Callable[[Any], str]]] = {}
    if replayed.has_waits:
        measures["wait"] = ("Mean wait", clock.length)
        measures["service_level"] = (f"Served within {clock.length(replayed.within)}", share)
    else:
        measures["stay"] = ("Mean stay", clock.length)
    if replayed.real["abandoned"].iloc[-1] or replayed.simulated["abandoned"].iloc[-1]:
        measures["abandoned"] = ("Gave up", share)
    measures["present"] = ("Number present", "{:.3g}".format)
    return measures


def replay_verdict(
    replayed: Replayed, system: System, clock: Clock, customers: int, is_held_out: bool, level: float = USUAL_LEVEL
) -> Verdict:
    """How well it replayed, and what follows for a what-if that aims at ``level``."""
    real, simulated = replayed.real.iloc[-1], replayed.simulated.iloc[-1]
    if replayed.has_waits:
        key, limits = "service_level", _LEVEL_MISSES
        found = (
            f"{simulated[key]:.0%} are served within {clock.length(replayed.within)} against {real[key]:.0%} in truth, "
            f"and the mean wait is {clock.length(simulated['wait'])} against {clock.length(real['wait'])}"
        )
        if real["abandoned"] or simulated["abandoned"]:
            found += f"; {simulated['abandoned']:.0%} give up against {real['abandoned']:.0%}"
    else:
        key, limits = "stay", _STAY_MISSES
        found = f"the mean stay is {clock.length(simulated[key])} against {clock.length(real[key])} in truth"
    unit = 1.0 if replayed.has_waits else max(real[key], 1e-300)
    miss = abs(simulated[key] - real[key]) / unit
    found = f"Replaying {customers:,} real arrivals, {found}."
    if replayed.past is not None and miss > limits[0] and abs(replayed.past[key] - real[key]) / unit < miss:
        found = f"The replay is further from the truth than the history's own average is. {found}"
    wait_ratio = simulated["wait"] / max(real["wait"], 1e-300) if replayed.has_waits else 1.0
    is_trusted: bool | None
    if (doubt := _doubt_about(system, wait_ratio)) is not None:
        is_trusted, words = False, doubt
    elif replayed.periods is not None:
        is_trusted, words = band_verdict(replayed.periods, level, is_held_out)
    else:
        is_trusted, words = _trust_after(miss, limits, is_held_out)
    if is_trusted and system.shown is not None:
        words += f" That holds with up to {system.shown:,.0f} present, which is the most that the log shows."
    if system.mechanism is not None and customers < _FEW:
        words += " With so few customers, chance plays a large part in this."
    return Verdict(found, Trust(is_trusted, words))


def _doubt_about(system: System, wait_ratio: float) -> str | None:
    """Why its what-ifs cannot be trusted, however close the service level."""
    server_pool = system.server_pool
    if system.mechanism is None:
        return "Do not use it for a what-if on waits: they would not respond."
    if server_pool is not None and server_pool.size is not None and not _CLOSE < wait_ratio < 1 / _CLOSE:
        return f"Its mean wait is {wait_ratio:.2g} times the real one, so take a what-if as a rough guide at best."
    if server_pool is not None and all(each.evidence == "bound" for each in server_pool.capacities.values()):
        return (
            "A what-if with more demand may show waits that spare servers would prevent. Give `servers` if you know it."
        )
    return None


def _trust_after(miss: float, limits: tuple[float, float], is_held_out: bool) -> Trust:
    if miss <= limits[1] and not is_held_out:
        return Trust(False, "The system was fitted to these days, so that is no check of a what-if.")
    if miss <= limits[0]:
        return Trust(True, "That is close, so a what-if on demand or servers can be trusted.")
    if miss <= limits[1]:
        return Trust(False, "Take a what-if on demand or servers as a rough guide.")
    return Trust(False, "That is far off, so do not trust a what-if on demand or servers.")


def replay_sections(replayed: Replayed, system: System, clock: Clock) -> list[Section]:
    measures = _measures(replayed, clock)
    caption = "The log's own arrivals with generated work, in the learned system, beside what happened."
    picture = Picture("replay", caption, wide=True)
    with drawing_grid(picture, len(measures), 2, height=2.9) as grid:
        for axes, (key, (title, _)) in zip(grid, measures.items(), strict=False):
            if replayed.edges is None:
                places = np.arange(len(replayed.real) - 1) + 0.5
                axes.set_xticks(range(0, 25, 4), [f"{hour:02}:00" for hour in range(0, 25, 4)])
            else:
                places = time_axis(axes, clock, replayed.edges[:-1] + np.diff(replayed.edges) / 2)
            size = 1.0
            if key in ("wait", "stay"):
                unit, size = clock.unit(replayed.real[key].iloc[-1])
                title = f"{title} ({unit})"
            elif key != "present":
                axes.yaxis.set_major_formatter(FuncFormatter(percent))
            axes.plot(places, replayed.real[key][:-1] / size, ".-", color=OBSERVED, label="real")
            axes.plot(places, replayed.simulated[key][:-1] / size, ".-", color=MODEL, label="simulated")
            axes.set(title=title, ylim=(0, 1.1 * axes.get_ylim()[1]))
        grid[0].legend(ncols=2)
    columns = {"real": replayed.real.iloc[-1], "simulated": replayed.simulated.iloc[-1]}
    if replayed.past is not None:
        columns["in the history"] = replayed.past
    rows = [[title, *(show(each[key]) for each in columns.values())] for key, (title, show) in measures.items()]
    section = Section("The system", " ".join(system.sentences()), ["", *columns], rows, [picture])
    return [section] if replayed.periods is None else [section, band_section(replayed.periods)]


def _roster_note(model: Fitted, log: Customers) -> tuple[str, ...]:
    server_pool = model.system.server_pool
    if server_pool is None or not has_roster(log) or all(map(server_pool.is_constant, server_pool.capacities)):
        return ()
    return ("The roster is inferred from who began a service in this log, so it rests on the log's own outcomes.",)


def replay_findings(
    model: Fitted,
    log: Customers,
    history: Customers | None,
    seed: int,
    within: float | None = None,
    level: float = USUAL_LEVEL,
    is_held_out: bool | None = None,
) -> tuple[Verdict, list[Section]]:
    """Replay ``log``, or the beginning of a long one, for another report."""
    longest = _REPLAYED // _FEWEST_PATHS
    if len(log) > longest:
        log = log.between(-np.inf, log.arrival[longest])
    is_held_out = not model.memory.has_seen(log) if is_held_out is None else is_held_out
    futures = replay(model, log, history, None, int(np.clip(_REPLAYED // len(log), _FEWEST_PATHS, _MOST_PATHS)), seed)
    within = usual_within(model.mean_work, log.clock.seconds) if within is None else within
    if log.interval is not None:
        return _report_findings(model, futures, log, within, level, is_held_out)
    replayed = compare_replay(model, futures, log, history, within)
    customers = len(futures.new) // futures.paths
    verdict = replay_verdict(replayed, model.system, log.clock, customers, is_held_out, level)
    return verdict._replace(notes=_roster_note(model, log)), replay_sections(replayed, model.system, log.clock)


def _report_findings(
    model: Fitted, futures: Futures, log: Customers, within: float, level: float, is_held_out: bool
) -> tuple[Verdict, list[Section]]:
    """An interval report has no single waits, but may have each period's service level."""
    assert model.system.server_pool is not None
    sentence = (
        f"Replaying the counts on their agents, {futures.new['abandoned'].mean():.0%} give up against "
        f"{log.everyone()[1].mean():.0%} in truth."
    )
    periods = half_hours(futures, log, model.system.server_pool, within, model.mean_work)
    if periods.empty:
        return Verdict(sentence, Trust(None, "The report has no service level, so the simulated one is unchecked.")), []
    return Verdict(sentence, band_verdict(periods, level, is_held_out)), [band_section(periods)]


def latest_replay(
    initial: InitialConditions, within: float, level: float, seed: int
) -> tuple[list[str], list[Section]]:
    """How well the model replays the end of its history, or why that cannot be told."""
    model, log = initial.model, initial.history
    if log is None or not log.has_durations:
        return ["No log with durations was given, so the model could not be checked against the past."], []
    if model.system.server_pool is None or (log.interval is not None and log.service is None):
        verdict = "The model has learned no queue from this log, so its waits could not be checked against real ones."
        return [f"{verdict} {back_test_verdict(back_test(initial, seed))[0]}"], []
    history, latest = log.split(_LATEST_SHARE)
    is_held_out, note = not model.memory.has_seen(latest), ""
    if not is_held_out and not model.system.from_stays and ("wait" in log.rows or log.service is not None):
        earlier = learn_system(history, "fifo", model.features.never, seed)
        model, is_held_out = replace(model, system=earlier), True
        note = " For this check the system was fitted again without those days."
    findings, sections = replay_findings(model, latest, history, seed, within, level, is_held_out)
    return [" ".join(findings.sentences()) + note], sections


def replay_page(model: Fitted, replayed: Replayed, log: Customers, warnings: list[str], has_own_roster: bool) -> Page:
    system = model.system
    verdict = replay_verdict(replayed, system, log.clock, len(log.everyone()[0]), not model.memory.has_seen(log))
    sentences = [*verdict.sentences(), *(_roster_note(model, log) if has_own_roster else ())]
    sections = [*replay_sections(replayed, system, log.clock), log_section(log)]
    return Page(f"Replay of {log.reading.source}", [*sentences, " ".join(system.sentences()), *warnings], sections)
