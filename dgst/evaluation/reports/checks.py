"""The table that the report on a model opens with: what was checked, whether it is fine, the figure, and what to do."""

from typing import Any

import numpy as np

from dgst.evaluation.reports.demand import CRPS_TIE, back_test_ratios
from dgst.evaluation.reports.likeness import differences
from dgst.evaluation.reports.page import Check
from dgst.evaluation.reports.together import are_narrow, forecasts_worse, judged_bands
from dgst.evaluation.scores.demand import DemandBackTest
from dgst.evaluation.scores.evaluation import Evaluation
from dgst.evaluation.scores.likeness import Likeness

_KS_AT_ONE_PERCENT = 1.63  # over the root of the sample's size
_NOTABLE_BIAS = 0.025  # of the mean share of draws below the observation
_TIE = 0.01  # nats
_NOTABLE_LOSS = 0.03  # of the log-CRPS: so much worse than resampling is reported even if it may be chance


def _margin(differences: np.ndarray) -> float:
    """Return two standard errors of a mean, from stretches of the log, since neighbours are not independent."""
    means = [part.mean() for part in np.array_split(differences, min(len(differences), 20))]
    return 2 * float(np.std(means, ddof=1)) / len(means) ** 0.5 if len(means) > 1 else np.inf


def durations(result: Evaluation) -> Check:
    score, resampled = result.metrics["log_crps"], result.metrics["resample"]["log_crps"]
    if score is None or result.tally.log.is_open.all():
        return Check("Durations", None, "no customer finished after a positive time, so the scores say little")
    margin = _margin((result.tally.log_crps - result.resample.log_crps)[result.tally.observed > 0])
    may_be_chance = abs(score - resampled) <= max(margin, 0.01 * resampled, 1e-3)
    is_tie = may_be_chance and score <= max((1 + _NOTABLE_LOSS) * resampled, resampled + 1e-3)
    if is_tie:
        words = "about as good as"
    else:
        words = f"{1 - score / resampled:.0%} better than" if score < resampled else "worse than"
    baseline = "by station and kind" if result.model.is_network else "past ones"
    figure = f"{words} resampling {baseline} (log-CRPS {score:.3f} against {resampled:.3f})"
    if may_be_chance and not is_tie:
        figure += ", which may be chance"
    return Check("Durations", is_tie or score < resampled, figure, "Do not rely on them. Train on more or later rows")


def intervals(result: Evaluation) -> Check:
    metrics, count = result.metrics, len(result.tally.log)
    coverage, bias = metrics["coverage_90"], result.tally.pit.mean() - 0.5
    figure = f"hold {coverage:.0%} of {count:,} {'visits' if result.model.is_network else 'customers'}"
    faults = []
    if abs(coverage - 0.9) > max(0.03, 2 * (0.9 * 0.1 / count) ** 0.5):
        faults.append("too narrow" if coverage < 0.9 else "too wide")
    if metrics["pit_ks"] > max(0.05, _KS_AT_ONE_PERCENT / count**0.5) and abs(bias) > _NOTABLE_BIAS:
        faults.append(f"it tends to predict too {'short' if bias > 0 else 'long'} a time")
    advice = f"{'Go' if faults == ['too wide'] else 'Allow a margin, or go'} on training with the latest rows by `init`"
    return Check("90% intervals", not faults, "; ".join([figure, *faults]), advice)


def together(metrics: dict[str, Any], what: str) -> list[Check]:
    if not (bands := judged_bands(metrics, what)):
        return []
    figure = "hold " + ", ".join(f"{band['coverage_90']:.0%} of {name}" for name, (band, _) in bands.items())
    faults = ["too narrow"] * are_narrow(metrics) + ["worse than resampling"] * forecasts_worse(metrics)
    advice = "Size for higher peaks than the futures show"
    return [Check("90% bands of a simulation", not faults, "; ".join([figure, *faults]), advice)]


def arrivals(metrics: dict[str, Any]) -> list[Check]:
    if metrics["nll"] is None:
        return []

    def check(what: str, gain: float, baseline: str, advice: str) -> Check:
        words = "about as good as" if abs(gain) < _TIE else "better than" if gain > 0 else "worse than"
        return Check(what, gain > -_TIE, f"{words} {baseline} ({gain:+.2f} nats)", advice)

    baseline = "a Poisson process" if metrics["weekly"] == metrics["poisson"] else "a weekly profile"
    gain = metrics["weekly"]["nll"] - metrics["nll"]
    checks = [check("The next arrival", gain, baseline, "Simulations may have the wrong bursts. Train on more rows")]
    if "mark_nll" in metrics:
        gain = metrics["frequencies"]["mark_nll"] - metrics["mark_nll"]
        checks.append(check("Who comes next", gain, "past frequencies", "Train with arrivals.marks=false"))
    return checks


def likeness(result: Likeness) -> Check:
    differing = differences(result)
    figure = "; ".join(differing) or f"alike in all {len(result.comparisons)} traits"
    return Check("A simulation beside the log", not differing, figure, "Do not rely on simulations for these traits")


def demand(test: DemandBackTest | None) -> Check:
    if test is None:
        return Check("Forecast of demand", None, "no back-test, which needs a log of at least three days")
    worst = max(back_test_ratios(test).values())
    figure = f"at worst {worst:.2f} times the error of a four-{test.cycle} average"
    return Check("Forecast of demand", worst <= 1 + CRPS_TIE, figure, "Compare it with that average before you plan")
