"""The figures that show how well a model fits a log."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from dgst.logs.clock import DAY, HOUR, snap, spread
from dgst.logs.customers import Customers, labelled
from dgst.nn.rpp import BURN_IN
from dgst.reports.drawing import BASELINE, MODEL, OBSERVED, Picture, drawing, length_axis, percent, short, time_axis
from dgst.scores.durations import LEVELS, Tally, generated_quantiles
from dgst.scores.evaluation import Evaluation
from dgst.scores.occupancy import mean_in_system
from dgst.seeds import seeded
from dgst.simulation.arrival_paths import run_arrivals, state_after
from dgst.survival import kaplan_meier


def _observed(tally: Tally) -> np.ndarray:
    return spread(tally.observed, tally.log.duration_tick, tally.jitter)


def _range(tally: Tally) -> tuple[float, float]:
    low, high = np.quantile(_observed(tally), [0.002, 0.999])
    return max(low, high * 1e-9) / 1.05, high * 1.05


def histogram(result: Evaluation) -> Picture:
    tally, log = result.tally, result.log
    picture = Picture("histogram", "Durations as observed and as generated for the same customers.")
    if log.is_open.any():
        picture.caption += " Only those that end before observation does are drawn."
    low, high = _range(tally)
    edges = np.geomspace(low, high, int(np.clip(len(log) ** 0.5, 12, 70)))
    drawn = tally.kept[tally.kept <= log.limit[:, None]] if tally.capped else tally.kept.ravel()
    drawn = spread(snap(drawn, log.duration_tick), log.duration_tick, np.random.default_rng(0).random(len(drawn)))
    with drawing(picture) as axes:
        seen = np.histogram(_observed(tally)[~log.is_open], edges)[0] / len(log)
        axes.stairs(seen, edges, fill=True, color=OBSERVED, alpha=0.3, label="observed")
        axes.stairs(
            np.histogram(drawn, edges)[0] / tally.kept.size, edges, color=MODEL, lw=1.8, label=result.model.name
        )
        length_axis(axes, "x", log.clock, low, high)
        axes.yaxis.set_major_formatter(FuncFormatter(percent))
        axes.set(title="Histogram", ylabel="share of customers")
        axes.legend()
    return picture


def draw_quantiles(axes: Any, log: Customers, curves: dict[str, tuple[np.ndarray, dict[str, Any]]]) -> None:
    seen = np.quantile(np.maximum(log.observed, log.duration_tick / 4), LEVELS)
    low, high = seen[0] / 1.5, seen[-1] * 1.5
    axes.plot([low, high], [low, high], color=OBSERVED, lw=1)
    for name, (quantiles, style) in curves.items():
        axes.plot(seen, quantiles, label=name, **style)
    length_axis(axes, "x", log.clock, low, high, "observed quantile")
    length_axis(axes, "y", log.clock, low, high, "generated quantile")


def quantiles(result: Evaluation) -> Picture:
    picture = Picture("qq", "Quantiles from 0.5% to 99.5%. A true model lies on the diagonal.")
    curves = {
        "resampling": (generated_quantiles(result.resample), {"color": BASELINE, "marker": "x", "ls": "", "ms": 4}),
        result.model.name: (generated_quantiles(result.tally), {"color": MODEL, "marker": "o", "ls": "", "ms": 3.5}),
    }
    with drawing(picture) as axes:
        draw_quantiles(axes, result.log, curves)
        axes.set_title("Q-Q plot")
        axes.legend()
    return picture


def survival(tally: Tally, times: np.ndarray) -> np.ndarray:
    """The share of all draws that exceed each of ``times``."""
    return 1 - np.searchsorted(np.sort(tally.kept, axis=None), times, "right") / tally.kept.size


def tail(result: Evaluation) -> Picture:
    tally, log = result.tally, result.log
    picture = Picture(
        "tail", "The share who stay longer than each duration. Kaplan-Meier's curve counts open rows too."
    )
    times, share = kaplan_meier(tally.observed, log.is_open)
    low, high = np.quantile(_observed(tally), [0.05, 1]) * [0.95, 1.05]
    grid = np.geomspace(low, high, 300)
    with drawing(picture) as axes:
        seen = np.append(1, share)[np.searchsorted(times, grid, "right")]
        axes.plot(grid, seen, color=OBSERVED, lw=2.5, alpha=0.6, label="observed (Kaplan-Meier)")
        axes.plot(grid, survival(result.resample, grid), color=BASELINE, ls=":", label="resampling")
        axes.plot(grid, survival(tally, grid), color=MODEL, label=result.model.name)
        length_axis(axes, "x", log.clock, low, high)
        if seen[-1] < 0.05:
            axes.set(yscale="log", ylim=(0.5 / len(log), 1.2))
            axes.yaxis.set_minor_formatter(NullFormatter())
        else:
            axes.set_ylim(0, 1)
        axes.yaxis.set_major_formatter(FuncFormatter(percent))
        axes.set(title="Tail", ylabel="still in service")
        axes.legend()
    return picture


def calibration(result: Evaluation) -> Picture:
    picture = Picture(
        "calibration",
        "Where each observation fell among its draws (PIT). Flat is right, a U is overconfident, a slope biased.",
    )
    edges = np.linspace(0, 1, 21 if len(result.log) >= 1000 else 11)
    with drawing(picture) as axes:
        own, other = (np.histogram(each.pit, edges, density=True)[0] for each in (result.tally, result.resample))
        axes.stairs(own, edges, fill=True, color=MODEL, alpha=0.6, label=result.model.name)
        axes.stairs(other, edges, color=BASELINE, ls=":", lw=1.5, label="resampling")
        axes.axhline(1, color=OBSERVED, lw=1)
        axes.xaxis.set_major_formatter(FuncFormatter(percent))
        axes.set(title="Calibration", xlabel="share of draws below the observation", ylabel="observed / expected")
        axes.set_ylim(0, 1.3 * max(own.max(), other.max()))
        axes.legend(ncols=2, loc="upper center")
    return picture


def categories(result: Evaluation) -> Picture | None:
    log, tally = result.log, result.tally
    names = [name for name, kind in log.kinds.items() if kind == "categorical"] + ["group"] * ("group" in log.rows)
    labels = next((pd.Series(labelled(log.rows[name])) for name in names), pd.Series([]))
    common = labels.value_counts().loc[lambda counts: counts >= 5].index[:12][::-1]
    if len(common) < 2:
        return None
    picture = Picture("categories", f"The median and the middle 80% for the most common values of {names[0]}.")
    with drawing(picture) as axes:
        reach = []
        for values, shift, colour, name in (
            (tally.observed, 0.17, OBSERVED, "observed"),
            (tally.cap(tally.kept), -0.17, MODEL, result.model.name),
        ):
            found = np.array([np.quantile(values[(labels == each).to_numpy()], [0.1, 0.5, 0.9]) for each in common])
            reach.append(found := np.maximum(found, log.duration_tick / 4))
            places = np.arange(len(common)) + shift
            axes.hlines(places, found[:, 0], found[:, 2], color=colour)
            axes.plot(found[:, 1], places, "o", color=colour, ms=4, label=name)
        axes.set_yticks(range(len(common)), [short(each) for each in common])
        length_axis(axes, "x", log.clock, np.min(reach), np.max(reach))
        axes.set_title(f"By {short(names[0], 40)}")
        axes.figure.legend(ncols=2, loc="outside lower center")
    return picture


def _rerun_arrivals(result: Evaluation) -> tuple[np.ndarray, np.ndarray]:
    """Observed and simulated arrivals over the same stretches of the log, each begun from the real history."""
    log, network = result.log, result.model.arrivals
    clock, length = log.local_clock(network.clock), int(np.clip(len(log) // 64, 50, 1000))
    stretches = [
        (rows[max(at - BURN_IN, 0) : at + 1], rows[at + 1 : at + length + 1])
        for _, rows in log.sequences()
        for at in range(0, len(rows) - 1, length)
    ]
    stretches = stretches[:: len(stretches) // 300 + 1]
    if not stretches:
        return log.arrival, np.empty(0)
    hidden, cell = zip(*(state_after(network, log, clock, before) for before, _ in stretches), strict=True)
    start, end = (log.arrival[[pair[side][-1] for pair in stretches]] for side in (0, 1))
    state = (torch.cat(hidden, 1), torch.cat(cell, 1))
    _, simulated = run_arrivals(network, state, start, start, end, clock, seeded(result.tally.seed, "arrivals"))
    return log.arrival[np.concatenate([rows for _, rows in stretches])], simulated


def arrivals(result: Evaluation) -> Picture:
    log = result.log
    hourly = log.clock.dated and log.arrival_tick <= HOUR
    picture = Picture(
        "arrivals", "Observed arrivals, and the point process running freely over stretches of the same time."
    )
    seen, simulated = _rerun_arrivals(result)
    with drawing(picture) as axes:
        if hourly:
            seen, simulated = (log.clock.wall(each) % DAY / HOUR for each in (seen, simulated))
            edges = shown = np.arange(25.0)
            axes.set_xticks(range(0, 25, 4), [f"{hour:02}:00" for hour in range(0, 25, 4)])
            axes.set(title="Arrivals by hour", xlabel="time of day")
        else:
            edges = np.linspace(log.arrival[0], log.arrival[-1] + log.arrival_tick, 25)
            shown = time_axis(axes, log.clock, edges)
            axes.set_title("Arrivals over time")
        seen, simulated = (np.histogram(times, edges)[0][[*range(24), 23]] / len(seen) for times in (seen, simulated))
        axes.fill_between(shown, seen, step="post", color=OBSERVED, alpha=0.3, lw=0, label="observed")
        axes.step(shown, simulated, where="post", color=MODEL, lw=1.8, label="RPP")
        axes.set_ylim(0, 1.25 * max(seen.max(), simulated.max()))
        axes.yaxis.set_major_formatter(FuncFormatter(percent))
        axes.set_ylabel("share of observed arrivals")
        axes.legend(ncols=2, loc="upper center")
    return picture


def rescaling(result: Evaluation) -> Picture:
    picture = Picture("rescaling", "Gaps rescaled by the fitted intensity. For a true model the curve stays near zero.")
    pit = np.sort(result.arrival_pit)
    levels = np.linspace(0, 1, 201)
    with drawing(picture) as axes:
        band = 1.36 / max(len(pit), 1) ** 0.5
        axes.axhspan(-band, band, color=OBSERVED, alpha=0.15, lw=0, label="95% of true models")
        if len(pit):
            axes.plot(levels, np.searchsorted(pit, levels) / len(pit) - levels, color=MODEL, label="RPP")
        axes.margins(y=0.3)
        axes.set(title="Time rescaling", xlabel="predicted share of shorter gaps", ylabel="observed minus predicted")
        axes.legend(ncols=2, loc="upper center")
    return picture


def in_system(result: Evaluation) -> Picture:
    log = result.log
    picture = Picture(
        "in_system",
        "The log's own arrivals with observed and with generated durations. The band holds 90% of draws.",
        True,
    )
    edges = np.linspace(log.arrival[0], log.arrival[-1] + log.arrival_tick, 401)
    paths = [mean_in_system(log.arrival, log.start + drawn, edges) for drawn in result.tally.kept.T[:40]]
    low, middle, high = np.quantile(paths, [0.05, 0.5, 0.95], axis=0)
    with drawing(picture, height=3.2) as axes:
        times = time_axis(axes, log.clock, edges[:-1] + np.diff(edges) / 2)
        axes.fill_between(times, low, high, color=MODEL, alpha=0.3, lw=0)
        axes.plot(times, middle, color=MODEL, lw=1, label=result.model.name)
        axes.plot(times, mean_in_system(log.arrival, log.departure, edges), color=OBSERVED, lw=1, label="observed")
        axes.set(title="Number in the system", ylabel="customers", ylim=(0, 1.15 * axes.get_ylim()[1]))
        axes.legend(ncols=2, loc="upper right")
    return picture


def training(result: Evaluation) -> Picture:
    stages = result.model.memory.stages
    picture = Picture("training", "The loss in each stage. A ring marks the weights that were kept.", True)
    columns = min(len(stages), 4)
    with drawing(picture, columns, -(-len(stages) // columns), height=2.9) as grid:
        for axes in np.ravel(grid)[len(stages) :]:
            axes.set_axis_off()
        for axes, stage in zip(np.ravel(grid), stages, strict=False):
            curve = np.array(stage.curve, float).reshape(-1, 2)
            for values, colour, name in zip(curve.T, (OBSERVED, MODEL), ("training", "validation"), strict=True):
                axes.plot(np.arange(len(curve)) + 1, values, ".-", color=colour, label=name)
            if stage.kept:
                axes.plot(stage.kept, curve[stage.kept - 1, 1], "o", color=MODEL, mfc="none", ms=10)
            title = stage.stage + ("" if stage.kept else " (no gain, not kept)")
            axes.set(title=title, xlabel="epoch", ylabel=stage.measure)
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        np.ravel(grid)[0].legend()
    return picture
