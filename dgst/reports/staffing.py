"""The report of a schedule."""

import numpy as np
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dgst.planning.sensitivity import CASES
from dgst.planning.staffing import Staffing
from dgst.reports.drawing import BASELINE, MODEL, OBSERVED, Picture, drawing, percent, time_axis
from dgst.reports.page import Page, Section

_CASE_COLOURS = {1: "#9aa3b0", 2: BASELINE, 3: MODEL}


def _verdict(result: Staffing) -> list[str]:
    metrics, clock, edges = result.metrics, result.clock, result.edges

    def cost(found: dict[str, float]) -> str:
        return (
            f"{found['server_hours']:,.1f} server-hours"
            if clock.seconds
            else f"{found['server_time']:,.0f} of server time"
        )

    low, high = metrics["service_level_95"]
    sentences = [
        f"With {cost(metrics)} and at most {result.schedule['servers'].max()} at once, {metrics['service_level']:.1%} "
        f"are served within {clock.length(metrics['within'])} (95% interval {low:.1%} to {high:.1%}). "
        + (
            f"That misses the target of {100 * metrics['level']:g}%."
            if high < metrics["level"]
            else f"The target is {100 * metrics['level']:g}%."
        ),
        f"Erlang C asks for {cost(metrics['erlang_c'])}, which gives "
        f"{metrics['erlang_c']['service_level']:.1%} on the same futures.",
        f"The schedule runs from {clock.moment(edges[0])} to {clock.moment(edges[-1])}, in periods of "
        f"{clock.length(edges[1] - edges[0])}.",
    ]
    if metrics["unserved"] >= 0.0005:
        sentences.append(f"{metrics['unserved']:.1%} give up, or come when no server is on duty.")
    return sentences


def _schedule(result: Staffing) -> Picture:
    table = result.schedule.iloc[[*range(len(result.schedule)), -1]]
    picture = Picture("schedule", "The schedule, and its service level with a 95% interval for each period.", True)
    with drawing(picture, rows=2, height=3) as (top, bottom):
        times = time_axis(top, result.clock, result.edges)
        top.fill_between(times, table["load"], step="post", color=OBSERVED, alpha=0.25, lw=0, label="work")
        top.step(times, table["erlang_c_servers"], where="post", color=BASELINE, lw=1, label="Erlang C")
        top.step(times, table["servers"], where="post", color=MODEL, lw=1.4, label="schedule")
        top.set(title="Servers", ylim=(0, 1.25 * top.get_ylim()[1]))
        top.yaxis.set_major_locator(MaxNLocator(integer=True))
        top.legend(ncols=3, loc="upper right")
        time_axis(bottom, result.clock, result.edges)
        levels = (
            table[["low", "high", "service_level", "erlang_c_service_level"]]
            .where((table["servers"] > 0) | (table["arrivals"] >= 1))
            .to_numpy()
            .T
        )
        bottom.fill_between(times, levels[0], levels[1], step="post", color=MODEL, alpha=0.25, lw=0)
        for values, colour in ((levels[3], BASELINE), (levels[2], MODEL)):
            bottom.step(times, values, where="post", color=colour, lw=1)
        bottom.axhline(result.metrics["level"], color=OBSERVED, ls="--", lw=1)
        bottom.yaxis.set_major_formatter(FuncFormatter(percent))
        bottom.set(title="Service level", xlim=top.get_xlim())
    return picture


def _tornado(result: Staffing) -> Picture:
    table = result.sensitivities.sort_values("elasticity", key=abs)
    picture = Picture("tornado", "The change in each output when an input rises (solid) or falls (pale) by 1%.", True)
    with drawing(picture, height=1.2 + 0.28 * len(table)) as axes:
        places, colours = np.arange(len(table)), table["case"].map(_CASE_COLOURS)
        axes.barh(places, -table["elasticity"], color=colours, alpha=0.3)
        axes.barh(places, table["elasticity"], color=colours, xerr=table["high"] - table["elasticity"])
        axes.set_yticks(places, table["output"] + " ← " + table["input"])
        handles = [Patch(color=colour, label=f"case {case}: {CASES[case]}") for case, colour in _CASE_COLOURS.items()]
        axes.legend(handles=handles, loc="lower right")
        axes.set(title="Sensitivity", xlabel="percent per percent")
    return picture


def staffing_page(result: Staffing) -> Page:
    rows = [
        [
            f"{row.case}: {CASES[row.case]}",
            row.output,
            row.input,
            f"{row.elasticity:+z.2f}",
            f"{row.low:+z.2f} to {row.high:+z.2f}",
        ]
        for row in result.sensitivities.sort_values("elasticity", key=abs, ascending=False).itertuples()
    ]
    text = "An input in case 3 must be known well, one in case 1 need not. Changes of shift make the figures rough."
    sections = [
        Section("Schedule", pictures=[_schedule(result)]),
        Section("Sensitivity", text, ["case", "output", "input", "% per %", "95% interval"], rows, [_tornado(result)]),
    ]
    return Page("Staffing", [*_verdict(result), *result.warnings], sections)
