"""The part of a report that says whether a whole simulation could pass for the log."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter

from dgst.evaluation.reports.page import Section
from dgst.evaluation.reports.plotting import (
    MODEL,
    OBSERVED,
    Picture,
    drawing,
    drawing_grid,
    length_axis,
    percent,
    plain_numbers,
    time_axis,
)
from dgst.evaluation.scores.likeness import Likeness, TraitComparison
from dgst.logs.customers import Customers
from dgst.nn.features.marks import RECENT, Marks

_WINDOWS, _FEWEST_COUNTS = 12, 10  # lengths of a window, and how many of the longest fit in the log
_DOTS, _LISTED = 1500, 6  # rows that are drawn, and that are listed


def differences(likeness: Likeness) -> list[str]:
    """Say where a simulation differs from the log by more than other stretches of the log do."""
    parts = []
    for compared in (compared for compared in likeness.comparisons if compared.differs):
        real, generated = (_shown(compared, value, likeness.real) for value in (compared.real, compared.generated))
        parts.append(f"{compared.trait.words} is {generated}, where the log has {real}")
    return parts


def _shown(comparison: TraitComparison, value: float, log: Customers) -> str:
    kind = comparison.trait.kind
    return f"{value:.1%}" if kind == "share" else log.clock.length(value) if kind == "length" else f"{value:.2f}"


def likeness_sections(result: Likeness) -> list[Section]:
    rows = []
    for compared in result.comparisons:
        is_share = compared.trait.kind == "share"
        reference = f"± {compared.reference:.1%}" if is_share else f"× or ÷ {np.exp(compared.reference):.2f}"
        values = (_shown(compared, value, result.real) for value in (compared.real, compared.generated))
        rows.append([compared.trait.words, *values, reference, "differs" if compared.differs else "alike"])
    others = "earlier stretches of the log" if result.has_earlier else "its own halves"
    text = (
        f"{len(result.real):,} real customers beside {len(result.paths)} simulations of the same time. The allowance "
        f"is the most by which {others} differ, or by which chance would."
    )
    pictures = [_rows_picture(result)] if result.real.has_durations and not result.real.is_open.all() else []
    header = ["", "real", "generated", "allowance", ""]
    return [Section("Likeness", text, header, rows, [*pictures, _bursts_picture(result)]), _listed_rows(result)]


def _listed_rows(likeness: Likeness) -> Section:
    rows = []
    for label, log in (("real", likeness.real), ("generated", likeness.paths[0])):
        part = log.take(slice(len(log) // 2, len(log) // 2 + _LISTED))
        for place, time in enumerate(part.arrival):
            lengths = [log.clock.length(part.duration[place])] * log.has_durations
            cells = [_cell(part.rows[name].iloc[place]) for name in log.kinds]
            rows.append([label, log.clock.moment(time), *lengths, *cells])
    header = ["", "arrival", *["duration"] * likeness.real.has_durations, *likeness.real.kinds]
    return Section("Real and generated rows", header=header, rows=rows)


def _cell(value: Any) -> str:
    return "" if pd.isna(value) else f"{value:g}" if isinstance(value, float) else str(value).replace("\x1f", ", ")


def _rows_picture(likeness: Likeness) -> Picture:
    picture = Picture("rows", "Each dot is a customer. Limits and round lengths show as lines.", wide=True)
    real = likeness.real
    end, tick = real.arrival[min(_DOTS, len(real) - 1)], real.duration_tick
    low, high = np.nanquantile(real.duration.clip(min=tick / 2), [0.002, 1])
    with drawing(picture, columns=2, height=3.2) as pair:
        for axes, title, colour, log in zip(
            pair, ("Real", "Generated"), (OBSERVED, MODEL), (real, likeness.paths[0]), strict=True
        ):
            is_drawn = log.arrival <= end
            times = time_axis(axes, log.clock, np.append(log.arrival[is_drawn], [real.arrival[0], end]), most_ticks=6)
            axes.scatter(times[:-2], log.duration[is_drawn].clip(min=tick / 2), 5, colour, alpha=0.6, lw=0)
            axes.set(title=title, xlim=times[-2:])
            length_axis(axes, "y", log.clock, low, 1.5 * high)
    return picture


def _bursts_picture(likeness: Likeness) -> Picture:
    real = likeness.real
    begin, end, marks = real.arrival[0], real.arrival[-1], Marks.fit(real)
    mark = None if marks is None else next(iter(marks.kinds))
    shortest = max(real.arrival_tick, (end - begin) / len(real) / 30)
    windows = np.geomspace(shortest, max((end - begin) / _FEWEST_COUNTS, 2 * shortest), _WINDOWS)
    picture = Picture("bursts", "Real arrivals beside those of a simulation of the same time.", wide=mark is not None)
    with drawing_grid(picture, 1 + (mark is not None), 2, height=3.2) as grid:
        for label, colour, logs in (("real", OBSERVED, [real]), ("simulated", MODEL, likeness.paths)):
            spreads = [[_dispersion(log.arrival, begin, end, window) for window in windows] for log in logs]
            grid[0].plot(windows, np.mean(spreads, 0), ".-", color=colour, label=label)
            if mark is not None:
                repeats = np.mean([_repeats(log.rows[mark]) for log in logs], 0)
                grid[1].plot(np.arange(RECENT) + 1, repeats, ".-", color=colour)
        length_axis(grid[0], "x", real.clock, windows[0], windows[-1], "window")
        grid[0].set(yscale="log", title="Spread of counts", ylabel="variance over mean (Poisson: 1)")
        grid[0].set_ylim(min(grid[0].get_ylim()[0], 0.3), max(grid[0].get_ylim()[1], 3))
        plain_numbers(grid[0].yaxis)
        grid[0].legend()
        if mark is not None:
            grid[1].set(title=f"Repeats of {picture.label(mark, 40)}", xlabel="customers back", ylim=0)
            grid[1].yaxis.set_major_formatter(FuncFormatter(percent))
    return picture


def _dispersion(arrival: np.ndarray, begin: float, end: float, window: float) -> float:
    whole = max(int((end - begin) / window), 1)
    counts = np.bincount(((arrival[arrival >= begin] - begin) / window).astype(int), minlength=whole)[:whole]
    return float(max(counts.var(), 1e-3) / max(counts.mean(), 1e-3))


def _repeats(values: pd.Series) -> list[float]:
    """Return the share with the value of the customer one back, two back and so on."""
    codes = pd.factorize(values)[0]
    return [float((codes[back:] == codes[:-back]).mean()) for back in range(1, RECENT + 1)]
