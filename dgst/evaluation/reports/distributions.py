"""The report on classical distributions."""

import numpy as np
import pandas as pd
from scipy import stats

from dgst.distributions.fitting import Sample
from dgst.evaluation.reports.page import Page, Section, log_section
from dgst.evaluation.reports.panels import QQ_MARGIN
from dgst.evaluation.reports.plotting import MODEL, Picture, diagonal, drawing, length_axis
from dgst.evaluation.scores.durations import off_zero
from dgst.logs.customers import Customers
from dgst.utils.survival import survival_quantiles

_POINTS = 100  # of a Q-Q plot
_SIGNIFICANCE = 0.05
_CLOSE_AIC = 2  # the usual difference below which the data support two families alike


def _verdict(table: pd.DataFrame, log: Customers, of: str) -> list[str]:
    best = table.iloc[0]
    sentences = [f"Of {len(table)} families, the {best.family} fits the {of}s best by AIC."]
    if min(best.ks_p, best.chi2_p) < _SIGNIFICANCE:
        sentences.append(
            f"The tests reject it all the same: its CDF is off by up to {best.ks:.1%}. Consider "
            "the data's own distribution, or `dgst train`."
        )
    else:
        sentences.append(f"Neither test rejects it (KS p = {best.ks_p:.2f}, chi-squared p = {best.chi2_p:.2f}).")
    others = table.iloc[1:]
    close = others["family"][others["delta_aic"] < _CLOSE_AIC]
    if len(close):
        sentences.append(f"The data hardly tell it from: {', '.join(close)}.")
    unit = ", in seconds" if log.clock.seconds else ""
    return [*sentences, f"To draw from it{unit}: {best.code}"]


def _quantiles(table: pd.DataFrame, log: Customers, sample: Sample) -> Picture:
    real = survival_quantiles(sample.values, sample.is_open, _POINTS)
    known = np.isfinite(real)
    real = off_zero(real[known], sample.tick)
    levels = (np.flatnonzero(known) + 0.5) / _POINTS
    low, high = (real[0] / QQ_MARGIN, real[-1] * QQ_MARGIN) if len(real) else (sample.tick, 10 * sample.tick)
    caption = "The six best families. Observed quantiles are Kaplan-Meier's, which counts open rows."
    picture = Picture("qq", caption, wide=True)
    with drawing(picture, columns=3, rows=2, height=3.3) as grid:
        for axes, row in zip(grid.ravel(), table.itertuples(), strict=False):
            fitted = row.step * getattr(stats, row.scipy).ppf(levels, **row.parameters)
            diagonal(axes, low, high)
            axes.plot(real, off_zero(fitted, sample.tick), ".", color=MODEL)
            length_axis(axes, "x", log.clock, low, high, "observed")
            length_axis(axes, "y", log.clock, low, high, "fitted")
            axes.set_title(row.family)
            axes.tick_params("x", labelrotation=40)
    return picture


def _chance(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def ranking_page(table: pd.DataFrame, log: Customers, of: str) -> Page:
    """Return the report on a ``table`` with a row for each family, the best first, as fitted to the quantity ``of``."""
    header = ["family", "ΔAIC", "KS", "KS p", "chi-squared", "chi-squared p", "scipy"]
    rows = [
        [
            row.family,
            f"{row.delta_aic:,.1f}",
            f"{row.ks:.3f}",
            _chance(row.ks_p),
            f"{row.chi2:,.1f}",
            _chance(row.chi2_p),
            row.code,
        ]
        for row in table.itertuples()
    ]
    text = "The p-values come from a bootstrap that refits the parameters. Discrete families count ticks of the clock."
    sections = [
        Section("Ranking", text, header, rows),
        Section("Q-Q plots", pictures=[_quantiles(table, log, Sample.of(log, of))]),
        log_section(log),
    ]
    return Page(f"Distributions of {log.reading.source}", _verdict(table, log, of), sections)
