"""The pictures of a schedule."""

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dgst.evaluation.reports.plotting import (
    BASELINE,
    MODEL,
    OBSERVED,
    Picture,
    drawing,
    drawing_grid,
    percent,
    time_axis,
)
from dgst.logs.clock import DAY, HOUR
from dgst.planning.staffing.plan import DEMANDS, Staffing

_MOST_DAYS = 35
_MOST_CHARTS, _CHARTS_IN_A_ROW, _MOST_BARS = 16, 4, 40
_MOST_NUMBERS = (14, 48)  # days and periods in which each cell has room for its number
_SHIFTS = "#3a9b63"


def heat_map(result: Staffing) -> Picture | None:
    """Draw the servers by day and time of day. Return None unless the periods divide the days of a calendar."""
    period = round(result.edges[1] - result.edges[0])
    if not result.clock.dated or not 0 < period < DAY or DAY % period:
        return None
    day, time = np.divmod(result.clock.wall(result.edges[:-1]), DAY)
    cells = pd.DataFrame({"day": day, "slot": time // period, "servers": result.schedule["servers"]})
    table = (
        cells.pivot_table("servers", "day", "slot", "max").reindex(columns=np.arange(DAY // period)).head(_MOST_DAYS)
    )
    counts = table.where(table > 0).to_numpy()
    picture = Picture("week", "Servers on duty, by day and time of day. Blank is closed.", wide=True)
    with drawing(picture, height=1.2 + 0.34 * len(table)) as axes:
        highest = max(result.schedule["servers"].max(), 1)
        image = axes.imshow(counts, cmap="Oranges", aspect="auto", extent=(0, 24, len(table), 0), vmin=0, vmax=highest)
        if np.less_equal(counts.shape, _MOST_NUMBERS).all():
            for row, column in np.argwhere(counts > 0):
                colour = "white" if counts[row, column] > 0.6 * highest else "black"
                place = ((column + 0.5) * period / HOUR, row + 0.5)
                axes.text(*place, f"{counts[row, column]:.0f}", ha="center", va="center", size=7, color=colour)
        else:
            axes.figure.colorbar(image)
        axes.set_xticks(range(0, 25, 2), [f"{hour:02}:00" for hour in range(0, 25, 2)])
        axes.set_yticks(np.arange(len(table)) + 0.5, pd.to_datetime(table.index, unit="D").strftime("%a %d %b"))
        axes.grid(False)
    return picture


def schedule(result: Staffing) -> Picture:
    table = result.schedule.iloc[[*range(len(result.schedule)), -1]]
    picture = Picture("schedule", "The schedule, and its service level with a 95% interval for each period.", True)
    with drawing(picture, rows=2, height=3) as (top, bottom):
        times = time_axis(top, result.clock, result.edges)
        top.fill_between(times, table["load"], step="post", color=OBSERVED, alpha=0.25, lw=0, label="work")
        top.step(times, table["erlang_c_servers"], where="post", color=BASELINE, lw=1, label="Erlang C")
        if "erlang_a_servers" in table:
            top.step(times, table["erlang_a_servers"], where="post", color=BASELINE, lw=1, ls=":", label="Erlang A")
        if "on_shift" in table:
            top.step(times, table["on_shift"], where="post", color=_SHIFTS, lw=1, label="on shift")
        top.step(times, table["servers"], where="post", color=MODEL, lw=1.4, label="needed on duty")
        top.set(title="Servers", ylim=(0, 1.25 * top.get_ylim()[1]))
        top.yaxis.set_major_locator(MaxNLocator(integer=True))
        top.legend(ncols=5, loc="upper right")
        time_axis(bottom, result.clock, result.edges)
        levels = table.drop(columns="start").where((table["servers"] > 0) | (table["arrivals"] >= 1))
        bottom.fill_between(times, levels["low"], levels["high"], step="post", color=MODEL, alpha=0.25, lw=0)
        for column, colour in (("erlang_c_service_level", BASELINE), ("service_level", MODEL)):
            bottom.step(times, levels[column], where="post", color=colour, lw=1)
        bottom.axhline(result.metrics["level"], color=OBSERVED, ls="--", lw=1)
        bottom.yaxis.set_major_formatter(FuncFormatter(percent))
        bottom.set(title="Service level", xlim=top.get_xlim())
    return picture


def trade_off(result: Staffing) -> Picture:
    caption = "The same schedule made larger and smaller, at several demands. The ring is this plan."
    picture = Picture("trade_off", caption, wide=True)
    colours = mpl.colormaps["coolwarm"](np.linspace(0, 1, len(DEMANDS)))
    with drawing(picture) as axes:
        for (demand, curve), colour in zip(result.curve.groupby("demand"), colours, strict=True):
            if demand == 1:
                axes.plot(curve["hours"], curve["service_level"], ".-", color=OBSERVED, lw=2, label="as forecast")
                plan = curve.iloc[(curve["service_level"] - result.metrics["service_level"]).abs().argmin()]
                axes.plot(plan["hours"], plan["service_level"], "o", color=OBSERVED, mfc="none", ms=12)
            else:
                axes.plot(curve["hours"], curve["service_level"], ".-", color=colour, label=f"{demand - 1:+.0%}")
        axes.axhline(result.metrics["level"], color=OBSERVED, ls="--", lw=1)
        axes.yaxis.set_major_formatter(FuncFormatter(percent))
        served = f"served within {result.clock.length(result.metrics['within'])}"
        axes.set(xlabel="hours on duty" if result.clock.seconds else "time on duty", ylabel=served)
        axes.legend(title="demand", loc="lower right")
    return picture


def tornado(table: pd.DataFrame) -> Picture:
    """Draw a ``table`` of the elasticities of the mean wait."""
    table = table.sort_values("elasticity", key=abs)
    picture = Picture("tornado", "By how many percent the mean wait changes when each of these rises by 1%.")
    with drawing(picture, height=1 + 0.4 * len(table)) as axes:
        axes.barh(table["input"], table["elasticity"], color=MODEL, xerr=table["high"] - table["elasticity"])
        axes.set(xlabel="percent")
    return picture


def shifts(result: Staffing) -> Picture:
    """Draw a chart for each of the first days, with a bar for each shift. A log with no dates has one chart."""
    table, clock = result.shifts, result.clock
    assert table is not None
    start, end = table["start"], table["end"]
    day, size = np.zeros(len(table)), 1.0
    if clock.dated:
        start, end = ((each.dt.tz_localize(None) - pd.Timestamp(0)).dt.total_seconds() for each in (start, end))
        day, size = (start // DAY).to_numpy(), HOUR
    bars = pd.DataFrame(
        {"start": (start - day * DAY) / size, "length": (end - start) / size, "agents": table["agents"]}
    )
    days = list(bars.groupby(day))[:_MOST_CHARTS]
    picture = Picture("shifts", "Each bar is a shift, with the number of agents who work it.", wide=True)
    height = 1.1 + 0.13 * min(max(len(of_day) for _, of_day in days), _MOST_BARS)
    with drawing_grid(picture, len(days), _CHARTS_IN_A_ROW, height) as grid:
        for axes, (number, of_day) in zip(grid, days, strict=False):
            drawn = axes.barh(range(len(of_day)), of_day["length"], left=of_day["start"], color=_SHIFTS)
            if len(of_day) <= _MOST_BARS:
                axes.bar_label(drawn, of_day["agents"], label_type="center", color="white", size=7)
            axes.set(yticks=[], ylim=(max(len(each) for _, each in days) - 0.5, -0.5))
            axes.set_xlim(bars["start"].min(), (bars["start"] + bars["length"]).max())
            if clock.dated:
                axes.set_title(f"{pd.Timestamp(number, unit='D'):%a %d %b}", size=10)
                axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 3, 4, 6], integer=True))
                axes.xaxis.set_major_formatter(FuncFormatter(lambda hour, _: f"{hour % 24:02.0f}:00"))
    return picture
