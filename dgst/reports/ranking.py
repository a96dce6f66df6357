"""The report on classical distributions."""

import numpy as np
import pandas as pd
from scipy import stats

from dgst.distributions.fitting import Sample
from dgst.logs.customers import Customers
from dgst.reports.drawing import MODEL, OBSERVED, Picture, drawing, length_axis
from dgst.reports.page import Page, Section, log_section
from dgst.survival import survival_quantiles

_POINTS = 100


def ranking_page(table: pd.DataFrame, log: Customers, of: str) -> Page:
    best, sample = table.iloc[0], Sample.of(log, of)
    verdict = [f"Of {len(table)} families, the {best.family} fits the {of}s best by AIC."]
    if min(best.ks_p, best.chi2_p) < 0.05:
        verdict.append(
            f"The tests reject it all the same: its CDF is off by up to {best.ks:.1%}. Consider "
            "the data's own distribution, or `dgst train`."
        )
    else:
        verdict.append(f"Neither test rejects it (KS p = {best.ks_p:.2f}, chi-squared p = {best.chi2_p:.2f}).")
    if len(close := table["family"][1:][table["delta_aic"] < 2]):
        verdict.append(f"The data hardly tell it from: {', '.join(close)}.")
    verdict.append(f"To draw from it{', in seconds' * log.clock.seconds}: {best.code}")

    seen, levels = survival_quantiles(sample.values, sample.is_open, _POINTS), (np.arange(_POINTS) + 0.5) / _POINTS
    seen, levels = np.maximum(seen[np.isfinite(seen)], sample.tick / 4), levels[np.isfinite(seen)]
    picture = Picture(
        "qq", "The six best families. Observed quantiles are Kaplan-Meier's, which counts open rows.", True
    )
    with drawing(picture, 3, 2, height=3.3) as grid:
        low, high = (seen[0] / 1.5, seen[-1] * 1.5) if len(seen) else (sample.tick, 10 * sample.tick)
        for axes, row in zip(grid.ravel(), table.itertuples(), strict=False):
            fitted = row.step * getattr(stats, row.scipy).ppf(levels, **row.parameters)
            axes.plot([low, high], [low, high], color=OBSERVED, lw=1)
            axes.plot(seen, np.maximum(fitted, sample.tick / 4), ".", color=MODEL)
            length_axis(axes, "x", log.clock, low, high, "observed")
            length_axis(axes, "y", log.clock, low, high, "fitted")
            axes.set_title(row.family)
            axes.tick_params("x", labelrotation=40)

    def chance(value: float) -> str:
        return "<0.001" if value < 0.001 else f"{value:.3f}"

    header = ["family", "ΔAIC", "KS", "KS p", "chi-squared", "chi-squared p", "scipy"]
    rows = [
        [r.family, f"{r.delta_aic:,.1f}", f"{r.ks:.3f}", chance(r.ks_p), f"{r.chi2:,.1f}", chance(r.chi2_p), r.code]
        for r in table.itertuples()
    ]
    text = "The p-values come from a bootstrap that refits the parameters. Discrete families count ticks of the clock."
    sections = [Section("Ranking", text, header, rows), Section("Q-Q plots", pictures=[picture]), log_section(log)]
    return Page(f"Distributions of {log.reading.source}", verdict, sections)
