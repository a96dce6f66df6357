"""The part of a report on simulated arrivals: do they come in bursts, and from the same users, as real ones do?"""

import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter

from dgst.features.marks import RECENT
from dgst.fitted import Fitted
from dgst.logs.customers import Customers, stack_frames
from dgst.reports.drawing import MODEL, OBSERVED, Picture, drawing_grid, length_axis, percent, plain_numbers
from dgst.reports.page import Section
from dgst.simulation.drawing import Future
from dgst.simulation.scene import Scene
from dgst.utils.seeds import stream_seed

_FEWEST_ROWS, _MOST_ROWS = 50, 10_000
_PATHS = 5
_WINDOWS, _FEWEST_COUNTS = 12, 10  # lengths of a window, and how many of the longest fit in the log


def burst_sections(model: Fitted, log: Customers, history: Customers | None, seed: int) -> list[Section]:
    """For the largest group that the model can simulate, over the time of its first rows."""
    log = log.everyone()[0] if model.memory.counts_abandoned else log
    scene = Scene.before(model, log, history)
    groups = {name: rows[:_MOST_ROWS] for name, rows in log.sequences() if name in scene.rates}
    name = max(groups, key=lambda name: len(groups[name]), default=None)
    if name is None or len(groups[name]) < _FEWEST_ROWS or not np.ptp(log.arrival[groups[name]]):
        return []
    real = log.rows.iloc[groups[name]]
    end = float(real["arrival"].iloc[-1])
    if scene.rates[name] * (end - scene.begin) > _FEWEST_COUNTS * _MOST_ROWS:  # far from this log's own rate
        return []
    source = Future(scene, end, _PATHS, 1.0, seed)
    pieces = list(source.newcomers(range(_PATHS), np.random.default_rng(stream_seed(seed, "bursts"))))
    rows, lane = stack_frames([each.log.rows for each in pieces]), np.concatenate([each.lane for each in pieces])
    own = lane % len(source.groups) == source.groups.index(name)
    paths = [each for _, each in rows[own].groupby(lane[own]) if len(each) > RECENT]
    if not paths:
        return []
    mark = next((each for each in model.features.mark_order if each in real and each in rows), None)
    shortest = max(log.arrival_tick, (end - scene.begin) / len(real) / 30)
    windows = np.geomspace(shortest, max((end - scene.begin) / _FEWEST_COUNTS, 2 * shortest), _WINDOWS)

    picture = Picture("bursts", "Real arrivals beside those of a simulation of the same time.", wide=mark is not None)
    table = []
    with drawing_grid(picture, 1 + (mark is not None), 2, height=3.2) as grid:
        for label, colour, parts in (("real", OBSERVED, [real]), ("simulated", MODEL, paths)):
            spreads = [[_dispersion(part["arrival"], scene.begin, end, each) for each in windows] for part in parts]
            grid[0].plot(windows, np.mean(spreads, 0), ".-", color=colour, label=label)
            table.append([label, f"{np.mean([(part['arrival'].diff() == 0).mean() for part in parts]):.1%}"])
            if mark is not None:
                repeats = np.mean([_repeats(part[mark]) for part in parts], 0)
                grid[1].plot(np.arange(RECENT) + 1, repeats, ".-", color=colour)
                table[-1].append(f"{repeats[0]:.1%}")
        length_axis(grid[0], "x", log.clock, windows[0], windows[-1], "window")
        grid[0].set(yscale="log", title="Spread of counts", ylabel="variance over mean (Poisson: 1)")
        plain_numbers(grid[0].yaxis)
        grid[0].legend()
        if mark is not None:
            grid[1].set(title=f"Repeats of {picture.label(mark, 40)}", xlabel="customers back", ylim=0)
            grid[1].yaxis.set_major_formatter(FuncFormatter(percent))
    header = ["", "tied with the last arrival", *([] if mark is None else [f"with the last one's {mark}"])]
    return [Section("Bursts and repeats", header=header, rows=table, pictures=[picture])]


def _dispersion(arrival: pd.Series, begin: float, end: float, window: float) -> float:
    whole = max(int((end - begin) / window), 1)
    counts = np.bincount(((arrival.to_numpy() - begin) / window).astype(int), minlength=whole)[:whole]
    return float(max(counts.var(), 1e-3) / max(counts.mean(), 1e-3))


def _repeats(values: pd.Series) -> list[float]:
    """The share with the value of the customer one back, two back and so on."""
    codes = pd.factorize(values)[0]
    return [float((codes[back:] == codes[:-back]).mean()) for back in range(1, RECENT + 1)]
