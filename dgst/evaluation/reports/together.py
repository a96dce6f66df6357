"""The part of a report on a free run: whether generated customers belong together as real ones do."""

from typing import Any

import numpy as np
from scipy import stats

from dgst.evaluation.reports.page import Section
from dgst.evaluation.reports.plotting import MODEL, OBSERVED, Picture, drawing, plain_numbers, time_axis
from dgst.evaluation.scores.together import BLOCKS, Together, block_means
from dgst.logs.customers import Customers

_NARROW = 0.8  # of what a 90% band holds
_CHANCE = 0.05
_FEWEST_BLOCKS, _BLOCKS_TO_COMPARE = 3, 10  # with fewer, chance decides
_WORSE, _WORSE_BY_CHANCE = 0.05, 0.5  # shares of resampling's CRPS; the second falls with the root of the blocks
_POINTS = 300


def judged_bands(metrics: dict[str, Any], what: str = "durations") -> dict[str, tuple[dict[str, Any], int]]:
    """Return the bands with enough blocks, each with the number of observations that it is worth."""
    blocks = {size: block for size, block in metrics["block_means"].items() if block["count"] >= _FEWEST_BLOCKS}
    bands = {f"means of {size} {what}": (block, block["count"]) for size, block in blocks.items()}
    if blocks:  # neighbours find much the same number present, so it counts as no more observations than the blocks
        bands["numbers present"] = (metrics["present"], max(block["count"] for block in blocks.values()))
    return bands


def are_narrow(metrics: dict[str, Any]) -> bool:
    shares = [(band["coverage_90"], count) for band, count in judged_bands(metrics).values()]
    return any(
        share < _NARROW and stats.binom.cdf(round(share * count), count, 0.9) < _CHANCE for share, count in shares
    )


def forecasts_worse(metrics: dict[str, Any]) -> bool:
    """Return whether the shortest blocks are forecast worse than by resampling."""
    block = metrics["block_means"][str(BLOCKS[0])]
    if block["count"] < _BLOCKS_TO_COMPARE:
        return False
    margin = max(_WORSE, _WORSE_BY_CHANCE / block["count"] ** 0.5)
    return bool(block["crps"] > (1 + margin) * block["resample"]["crps"])


def together_section(run: Together, metrics: dict[str, Any], log: Customers, what: str) -> Section:
    caption = f"The log's own arrivals, with {what} generated from the history alone. Bands hold 90% of the paths."
    picture = Picture("together", caption, wide=True)
    with drawing(picture, columns=3, height=3.2) as (by_lag, means, present):
        correlations = metrics["autocorrelation"]
        by_lag.plot(correlations["lags"], correlations["real"], ".-", color=OBSERVED, label="real")
        by_lag.plot(correlations["lags"], correlations["generated"], ".-", color=MODEL, label="generated")
        by_lag.set(xscale="log", xlabel="customers apart", title=f"Autocorrelation of log {what}")
        plain_numbers(by_lag.xaxis)
        by_lag.legend()

        size = max(min(BLOCKS[0], len(run.real) // 2), len(run.real) // 100, 1)
        unit, length = log.clock.unit(np.exp(run.real.mean()))
        real, generated = (np.exp(block_means(values, size)) / length for values in (run.real, run.generated))
        _band(means, size * np.arange(len(real)), real, generated)
        means.set(xlabel="customer", ylabel=unit, title=f"Geometric mean of {size} customers")

        shown = np.arange(0, len(run.arrival), len(run.arrival) // _POINTS + 1)
        is_one_line = (np.diff(run.arrival) >= 0).all()
        places = time_axis(present, log.clock, run.arrival[shown], most_ticks=6) if is_one_line else shown
        _band(present, places, run.real_present[shown], run.present[:, shown])
        present.set_title("Number present")
    rows = [
        [f"Mean log {what[:-1]} of {size}", *(_cell(band) for band in (values, values["resample"]))]
        for size, values in metrics["block_means"].items()
    ]
    rows.append(["Number present", _cell(metrics["present"]), ""])
    text = f"A free run of {metrics['rows']:,} customers: what the 90% band holds, and the CRPS in brackets."
    return Section("Customers together", text, ["", "model", "resampling"], rows, [picture])


def _cell(band: dict[str, float]) -> str:
    return f"{band['coverage_90']:.0%} ({band['crps']:.3g})"


def _band(axes: Any, places: np.ndarray, real: np.ndarray, paths: np.ndarray) -> None:
    axes.fill_between(places, *np.quantile(paths, [0.05, 0.95], axis=0), color=MODEL, alpha=0.3, lw=0)
    axes.plot(places, real, color=OBSERVED, lw=1)
