"""The panels on how well a model fits a log. Each draws on the axes that it is given, for a report or for a user."""

from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, NullFormatter

from dgst.evaluation.reports.plotting import BASELINE, MODEL, OBSERVED, diagonal, length_axis, percent, time_axis
from dgst.evaluation.scores.durations import LEVELS, Tally, generated_quantiles, off_zero
from dgst.evaluation.scores.evaluation import ArrivalEvaluation, Evaluation
from dgst.logs.clock import DAY, HOUR, snap, spread
from dgst.logs.customers import Customers
from dgst.model.fitted import Fitted
from dgst.simulation.prediction.intensity import intensity as arrival_rate
from dgst.utils.occupancy import mean_in_system
from dgst.utils.survival import kaplan_meier

QQ_MARGIN = 1.5  # the factor by which a Q-Q plot's axes reach past the observed quantiles
_HISTOGRAM_LEVELS = (0.002, 0.999)  # a few extremes must not squeeze the rest
_FEWEST_BARS, _MOST_BARS = 12, 70
_WIDEST_RATIO = 1e-9  # of the two ends of a logarithmic axis
_THIN_TAIL = 0.05  # a curve that falls below this share needs a logarithmic axis
_LARGE_LOG = 1000  # customers: enough for twenty bars of calibration instead of ten
_ARRIVAL_BARS = 24
_KS_95 = 1.36  # the 95% point of Kolmogorov's distribution
_OCCUPANCY_BINS, _OCCUPANCY_PATHS = 400, 40
_RATE_POINTS = 1000
_SINGULAR = {"years": "year", "days": "day", "h": "hour", "min": "minute", "s": "second", "time units": "time unit"}
_ARRIVALS_PER_BAR = 20  # so that the noise in an observed rate is about a fifth of it


def _edges(log: Customers, bins: int) -> np.ndarray:
    """Return the edges of equal stretches of time that hold every arrival."""
    return np.linspace(log.arrival[0], log.arrival[-1] + log.arrival_tick, bins + 1)


def _closed(heights: np.ndarray) -> np.ndarray:
    """Repeat the last height, so that a step plot reaches the last edge."""
    return np.append(heights, heights[-1])


def _observed(tally: Tally) -> np.ndarray:
    """Return the durations, each placed at random within its tick of the clock."""
    return spread(tally.observed, tally.log.duration_tick, tally.jitter)


def histogram(axes: Any, result: Evaluation) -> None:
    tally, log = result.tally, result.tally.log
    observed = _observed(tally)
    low, high = np.quantile(observed, _HISTOGRAM_LEVELS)
    low = max(low, high * _WIDEST_RATIO) / 1.05
    high = high * 1.05
    edges = np.geomspace(low, high, int(np.clip(len(log) ** 0.5, _FEWEST_BARS, _MOST_BARS)))

    drawn = tally.kept[tally.kept <= log.limit[:, None]] if tally.capped else tally.kept.ravel()
    jitter = np.random.default_rng(0).random(len(drawn))
    drawn = spread(snap(drawn, log.duration_tick), log.duration_tick, jitter)
    real = np.histogram(observed[~log.is_open], edges)[0] / len(log)
    generated = np.histogram(drawn, edges)[0] / tally.kept.size

    axes.stairs(real, edges, fill=True, color=OBSERVED, alpha=0.3, label="observed")
    axes.stairs(generated, edges, color=MODEL, lw=1.8, label=result.model.name)
    length_axis(axes, "x", log.clock, low, high)
    axes.yaxis.set_major_formatter(FuncFormatter(percent))
    axes.set(title="Histogram", ylabel=f"share of {'visits' if result.model.is_network else 'customers'}")
    axes.legend()


def quantile_curves(axes: Any, log: Customers, curves: dict[str, tuple[np.ndarray, dict[str, Any]]]) -> None:
    """Draw a Q-Q plot with no legend. ``curves`` has each name's quantiles at ``LEVELS``, and its line's style."""
    observed = np.quantile(off_zero(log.observed, log.duration_tick), LEVELS)
    low, high = observed[0] / QQ_MARGIN, observed[-1] * QQ_MARGIN
    diagonal(axes, low, high)
    for name, (quantiles, style) in curves.items():
        axes.plot(observed, quantiles, label=name, **style)
    length_axis(axes, "x", log.clock, low, high, "observed quantile")
    length_axis(axes, "y", log.clock, low, high, "generated quantile")
    axes.set_title("Q-Q plot")


def qq(axes: Any, result: Evaluation) -> None:
    curves = {
        "resampling": (generated_quantiles(result.resample), {"color": BASELINE, "marker": "x", "ls": "", "ms": 4}),
        result.model.name: (generated_quantiles(result.tally), {"color": MODEL, "marker": "o", "ls": "", "ms": 3.5}),
    }
    quantile_curves(axes, result.tally.log, curves)
    axes.legend()


def _survival(tally: Tally, times: np.ndarray) -> np.ndarray:
    """Return the share of all draws that exceed each of ``times``."""
    return 1 - np.searchsorted(np.sort(tally.kept, axis=None), times, "right") / tally.kept.size


def tail(axes: Any, result: Evaluation) -> None:
    tally, log = result.tally, result.tally.log
    low, high = np.quantile(_observed(tally), [0.05, 1]) * [0.95, 1.05]
    grid = np.geomspace(low, high, 300)
    times, share = kaplan_meier(tally.observed, log.is_open)
    observed = np.append(1, share)[np.searchsorted(times, grid, "right")]

    axes.plot(grid, observed, color=OBSERVED, lw=2.5, alpha=0.6, label="observed (Kaplan-Meier)")
    axes.plot(grid, _survival(result.resample, grid), color=BASELINE, ls=":", label="resampling")
    axes.plot(grid, _survival(tally, grid), color=MODEL, label=result.model.name)
    length_axis(axes, "x", log.clock, low, high)
    if observed[-1] < _THIN_TAIL:
        axes.set(yscale="log", ylim=(0.5 / len(log), 1.2))
        axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_ylim(0, 1)
    axes.yaxis.set_major_formatter(FuncFormatter(percent))
    axes.set(title="Tail", ylabel="still in service")
    axes.legend()


def calibration(axes: Any, result: Evaluation) -> None:
    bars = 20 if len(result.log) >= _LARGE_LOG else 10
    edges = np.linspace(0, 1, bars + 1)
    model = np.histogram(result.tally.pit, edges, density=True)[0]
    baseline = np.histogram(result.resample.pit, edges, density=True)[0]

    axes.stairs(model, edges, fill=True, color=MODEL, alpha=0.6, label=result.model.name)
    axes.stairs(baseline, edges, color=BASELINE, ls=":", lw=1.5, label="resampling")
    axes.axhline(1, color=OBSERVED, lw=1)
    axes.xaxis.set_major_formatter(FuncFormatter(percent))
    axes.set(title="Calibration", xlabel="share of draws below the observation", ylabel="observed / expected")
    axes.set_ylim(0, 1.3 * max(model.max(), baseline.max()))
    axes.legend(ncols=2, loc="upper center")


def arrivals(axes: Any, result: ArrivalEvaluation) -> None:
    log = result.log
    observed, simulated = result.rerun_arrivals
    if log.clock.dated and log.arrival_tick <= HOUR:
        observed = log.clock.wall(observed) % DAY / HOUR
        simulated = log.clock.wall(simulated) % DAY / HOUR
        edges = shown = np.arange(25.0)
        axes.set_xticks(range(0, 25, 4), [f"{hour:02}:00" for hour in range(0, 25, 4)])
        axes.set(title="Arrivals by hour", xlabel="time of day")
    else:
        edges = _edges(log, _ARRIVAL_BARS)
        shown = time_axis(axes, log.clock, edges)
        axes.set_title("Arrivals over time")
    observed_share = _closed(np.histogram(observed, edges)[0]) / len(observed)
    simulated_share = _closed(np.histogram(simulated, edges)[0]) / len(observed)

    axes.fill_between(shown, observed_share, step="post", color=OBSERVED, alpha=0.3, lw=0, label="observed")
    axes.step(shown, simulated_share, where="post", color=MODEL, lw=1.8, label="RPP")
    axes.set_ylim(0, 1.25 * max(observed_share.max(), simulated_share.max()))
    axes.yaxis.set_major_formatter(FuncFormatter(percent))
    axes.set_ylabel("share of observed arrivals")
    axes.legend(ncols=2, loc="upper center")


def intensity(axes: Any, model: Fitted, log: Customers, history: Customers | None) -> None:
    edges = _edges(log, int(np.clip(len(log) // _ARRIVALS_PER_BAR, 1, _MOST_BARS)))
    times = np.linspace(edges[0], edges[-1], _RATE_POINTS)
    # The rate is given in the largest unit that the span holds several times.
    unit, size = log.clock.unit(np.ptp(edges) / 3)
    observed = size * np.histogram(log.arrival, edges)[0] / np.diff(edges)
    rate = size * arrival_rate(model, log, log.clock.stamps(times), history)

    shown = time_axis(axes, log.clock, edges)
    axes.fill_between(shown, _closed(observed), step="post", color=OBSERVED, alpha=0.3, lw=0, label="observed")
    axes.plot(time_axis(axes, log.clock, times), rate, color=MODEL, lw=1, label="RPP")
    axes.set(title="Intensity", ylabel=f"arrivals per {_SINGULAR.get(unit, unit)}")
    axes.set_ylim(0, 1.25 * max(observed.max(), rate.max()))
    axes.legend(ncols=2, loc="upper center")


def rescaling(axes: Any, result: ArrivalEvaluation) -> None:
    pit = np.sort(result.arrival_pit)
    levels = np.linspace(0, 1, 201)
    band = _KS_95 / max(len(pit), 1) ** 0.5
    axes.axhspan(-band, band, color=OBSERVED, alpha=0.15, lw=0, label="95% of true models")
    if len(pit):
        axes.plot(levels, np.searchsorted(pit, levels) / len(pit) - levels, color=MODEL, label="RPP")
    axes.margins(y=0.3)
    axes.set(title="Time rescaling", xlabel="predicted share of shorter gaps", ylabel="observed minus predicted")
    axes.legend(ncols=2, loc="upper center")


def in_system(axes: Any, result: Evaluation) -> None:
    log = result.log
    edges = _edges(log, _OCCUPANCY_BINS)
    draws = result.tally.kept.T[:_OCCUPANCY_PATHS]
    paths = [mean_in_system(log.arrival, log.start + drawn, edges) for drawn in draws]
    low, middle, high = np.quantile(paths, [0.05, 0.5, 0.95], axis=0)

    times = time_axis(axes, log.clock, edges[:-1] + np.diff(edges) / 2)
    axes.fill_between(times, low, high, color=MODEL, alpha=0.3, lw=0)
    axes.plot(times, middle, color=MODEL, lw=1, label=result.model.name)
    axes.plot(times, mean_in_system(log.arrival, log.departure, edges), color=OBSERVED, lw=1, label="observed")
    axes.set(title="Number in the system", ylabel="customers", ylim=(0, 1.15 * axes.get_ylim()[1]))
    axes.legend(ncols=2, loc="upper right")
