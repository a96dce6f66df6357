"""The report of a schedule, for whoever must pay for it."""

from typing import Any

import numpy as np

from dgst.evaluation.reports import staffing_figures as figures
from dgst.evaluation.reports.demand import back_test_verdict
from dgst.evaluation.reports.page import Page, Section
from dgst.evaluation.reports.replay import replay_sections
from dgst.evaluation.reports.trust import replay_verdict
from dgst.evaluation.scores.demand import DemandBackTest
from dgst.evaluation.scores.replay import ReplayScore
from dgst.logs.clock import DAY, WEEK
from dgst.planning.staffing.plan import WHAT_IF, Staffing

_FORMULAS = {"erlang_c": "Erlang C", "erlang_a": "Erlang A"}
_WIDEST_INTERVAL = 0.5  # of an elasticity, relative to its size or to 1, beyond which it is left out


def _cost(result: Staffing, metrics: dict[str, Any], kind: str = "server") -> str:
    if result.clock.seconds:
        return f"{metrics[f'{kind}_hours']:,.1f} hours"
    return f"{metrics[f'{kind}_time']:,.0f} time units"


def _span(result: Staffing) -> str:
    """Return the word for one future: "week", "day" or "future"."""
    length = np.ptp(result.edges)
    named = [name for name, size in (("week", WEEK), ("day", DAY)) if abs(length / size - 1) < 0.05]
    return named[0] if named and result.clock.dated else "future"


def _hours_sentence(result: Staffing) -> str:
    metrics, clock, table = result.metrics, result.clock, result.schedule
    sentence = (
        f"From {clock.moment(result.edges[0])} to {clock.moment(result.edges[-1])}, the schedule needs "
        f"{_cost(result, metrics)} on duty, with at most {table['servers'].max()} at once."
    )
    if metrics["shrinkage"]:
        sentence += (
            f" With {metrics['shrinkage']:.0%} shrinkage that is {_cost(result, metrics, 'scheduled')} scheduled."
        )
    if result.shifts is not None:
        sentence += f" {result.shifts['agents'].sum():,} whole shifts cover it, in {_cost(result, metrics, 'shift')}."
    return sentence


def _service_sentences(result: Staffing) -> list[str]:
    metrics, span = result.metrics, _span(result)
    normal, busy = metrics["normal"], metrics["busy"]
    low, high = metrics["service_level_95"]
    target = f"{100 * metrics['level']:g}%"
    judgement = f"That misses the target of {target}" if high < metrics["level"] else f"The target is {target}"
    average = (
        f"On average it is {metrics['service_level']:.1%} (95% interval {low:.1%} to {high:.1%}). {judgement}, and "
        f"{metrics['futures_on_target']:.0%} of simulated {span}s reach it."
    )
    if metrics["abandoned"] >= 0.0005:
        average += f" {metrics['abandoned']:.1%} give up."
    if (closed := metrics["unserved"] - metrics["abandoned"]) >= 0.0005:
        average += f" {closed:.1%} come when nobody is on duty."
    return [
        f"In a normal {span}, {normal['service_level']:.0%} of {normal['arrivals']:,.0f} customers are served within "
        f"{result.clock.length(metrics['within'])}. In a busy one, the busiest of five, {busy['service_level']:.0%} of "
        f"{busy['arrivals']:,.0f} are.",
        average,
    ]


def _formula_sentence(result: Staffing) -> str:
    metrics = result.metrics
    unit = "server_hours" if result.clock.seconds else "server_time"
    formulas = {title: metrics[name] for name, title in _FORMULAS.items() if name in metrics}
    parts = [
        f"{title} asks for {_cost(result, scores)}, which gives {scores['service_level']:.1%}"
        for title, scores in formulas.items()
    ]
    sentence = f"{', and '.join(parts)} on the same futures."
    if any(pauses := [scores["pause"] for scores in formulas.values()]):
        sentence += f" That is with a pause of {' and '.join(map(result.clock.length, pauses))} after each service."
    for title, scores in formulas.items():
        if scores[unit] < metrics[unit] and scores["service_level"] > metrics["service_level"]:
            return f"{title} does better than this schedule, with fewer hours. {sentence}"
    return sentence


def _what_if_section(result: Staffing) -> Section:
    metrics = result.metrics
    more = f"{WHAT_IF - 1:.0%}"
    cases = {
        "All goes as forecast": metrics,
        f"{more} more customers come": metrics["what_if"]["more_demand"],
        f"Each service takes {more} longer": metrics["what_if"]["longer_service"],
        "One server fewer is on duty throughout": metrics["what_if"]["one_fewer"],
        "One server more is on duty throughout": metrics["what_if"]["one_more"],
    }
    header = ["If", f"served within {result.clock.length(metrics['within'])}", "mean wait"]
    rows = [
        [name, f"{scores['service_level']:.0%}", result.clock.length(scores["mean_wait"])]
        for name, scores in cases.items()
    ]
    if "erlang_a" in metrics:
        header.append("give up")
        rows = [[*row, f"{scores['abandoned']:.1%}"] for row, scores in zip(rows, cases.values(), strict=True)]
    table = result.sensitivities
    is_known = table["high"] - table["low"] < _WIDEST_INTERVAL * table["elasticity"].abs().clip(lower=1)
    table = table[is_known & (table["output"] == "mean wait") & (table["elasticity"] != 0)]
    text = ""
    if len(table):
        top = table.loc[table["elasticity"].abs().idxmax()]
        text = (
            f"Waits depend most on the {top['input']}: 1% more of it makes them {abs(top['elasticity']):.1f}% "
            f"{'longer' if top['elasticity'] > 0 else 'shorter'}."
        )
    return Section("If things turn out otherwise", text, header, rows, [figures.tornado(table)] if len(table) else [])


def _shifts_section(result: Staffing) -> Section:
    text = "The cheapest whole shifts that cover every period. All service levels here are those of these shifts."
    return Section("Shifts", f"{text} shifts.csv lists them.", pictures=[figures.shifts(result)])


def past_check(
    replay: ReplayScore | None, is_refitted: bool, demand_test: DemandBackTest | None, level: float
) -> tuple[str, list[Section]]:
    """Say how well the model replays the end of its history, or without a replay how well it forecasts that."""
    if replay is None:
        unchecked = "The model has learned no queue from this log, so its waits could not be checked against real ones."
        return f"{unchecked} {back_test_verdict(demand_test)[0]}", []
    note = " For this check the system was fitted again without those days." * is_refitted
    return " ".join(replay_verdict(replay, level).sentences()) + note, replay_sections(replay)


def staffing_page(result: Staffing, replayed: str, replayed_sections: list[Section]) -> Page:
    """Return the report on a plan. The ``replayed`` arguments say how well the model matched the past."""
    if result.is_idle:
        return Page("Staffing", [_hours_sentence(result), "Nobody is expected while it is open.", *result.warnings], [])
    normal, average = _service_sentences(result)
    verdict = [_hours_sentence(result), normal, average, replayed, _formula_sentence(result)]
    if hours := result.metrics["opening_hours"]:
        verdict.append(f"It is open {hours}.")
    text = f"In periods of {result.clock.length(result.edges[1] - result.edges[0])}."
    pictures = [picture for picture in (figures.heat_map(result), figures.schedule(result)) if picture]
    sections = [Section("Servers on duty", text, pictures=pictures)]
    if result.shifts is not None:
        sections.append(_shifts_section(result))
    sections += [Section("What more hours would buy", pictures=[figures.trade_off(result)]), _what_if_section(result)]
    return Page("Staffing", [*verdict, *result.warnings], [*sections, *replayed_sections])
