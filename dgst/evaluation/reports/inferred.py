"""The part of a report on durations that were learned through the queue."""

from typing import Any

import numpy as np

from dgst.evaluation.reports.page import Section
from dgst.evaluation.reports.plotting import BASELINE, MODEL, OBSERVED, Picture, diagonal, drawing, time_axis
from dgst.evaluation.scores.inferred import Inferred
from dgst.model.fitted import Fitted

_POINTS = 120
_WORSE, _FAR = 1.05, 1.5  # ratios of the errors, and of the simulated and the real mean


def inferred_notice(model: Fitted) -> list[str]:
    if model.memory.inferred is None:
        return []
    mean = model.features.clock.length(model.mean_work)
    return [
        f"No duration was recorded. They were inferred from {model.memory.inferred['from']}, with a mean of {mean}.",
        *filter(None, [model.memory.inferred.get("remark")]),
    ]


def inferred_findings(result: Inferred, metrics: dict[str, Any]) -> tuple[list[str], Section]:
    observed = result.observed
    show = observed.log.clock.length if observed.quantity == "wait" else "{:.3g}".format
    real, simulated, exponential = (metrics[name] for name in ("real", "model", "exponential"))
    verdict = [
        f"Replaying the {len(observed.log):,} arrivals of {observed.log.span_text}, "
        f"the mean {observed.quantity} is {show(simulated['mean'])} against "
        f"{show(real['mean'])} in truth; one exponential distribution with the best mean gives "
        f"{show(exponential['mean'])}."
    ]
    if simulated["crps"] > _WORSE * exponential["crps"]:
        verdict.append(f"The model foresees each {observed.quantity} worse than that exponential distribution does.")
    elif metrics["identified"]:
        verdict.append(f"The model follows the changes in the {observed.quantity} clearly better than that.")
    if not metrics["identified"]:
        verdict.append("These days cannot tell the learned distribution from the exponential, so trust only its mean.")
    if not 1 / _FAR < simulated["mean"] / max(real["mean"], 1e-300) < _FAR:
        verdict.append(
            "That is far off, so do not rely on it. Check the log, and any number of servers that was given."
        )
    verdict.append(observed.limits())

    rows = [
        [title, *(form(side[key]) if key in side else "" for side in (real, simulated, exponential))]
        for key, title, form in (
            ("mean", f"Mean {observed.quantity}", show),
            ("q90", "90th percentile", show),
            ("zero", "Share that is zero", "{:.1%}".format),
            ("crps", "CRPS", show),
            ("step_crps", "CRPS of its changes", show),
        )
    ]
    return verdict, Section("What was observed", "", ["", "real", "simulated", "exponential"], rows, [_picture(result)])


def _picture(result: Inferred) -> Picture:
    observed = result.observed
    clock = observed.log.clock
    unit, size = clock.unit(observed.real.mean()) if observed.quantity == "wait" else ("customers", 1.0)
    order = np.argsort(observed.times, kind="stable")
    parts = np.array_split(order, min(_POINTS, len(order)))
    caption = "The real arrivals with generated durations, beside what was observed. The band holds 90% of the paths."
    picture = Picture("inferred", caption, wide=True)
    with drawing(picture, columns=2) as (over_time, quantiles):
        times = time_axis(over_time, clock, np.array([observed.times[part].mean() for part in parts]))
        means = np.array([result.runs["model"][:, part].mean(1) for part in parts]) / size
        low, high = np.quantile(means, [0.05, 0.95], axis=1)
        over_time.fill_between(times, low, high, color=MODEL, alpha=0.3, label="simulated")
        over_time.plot(times, [observed.real[part].mean() / size for part in parts], color=OBSERVED, lw=1, label="real")
        over_time.set(title=observed.quantity.capitalize(), ylabel=unit, ylim=0)
        over_time.legend()
        levels = np.linspace(0.02, 0.98, 25)
        real = np.quantile(observed.real, levels) / size
        diagonal(quantiles, real[0], real[-1])
        for name, colour, marker in (("exponential", BASELINE, "x"), ("model", MODEL, "o")):
            quantiles.plot(real, np.quantile(result.runs[name], levels) / size, marker, color=colour, ms=4, label=name)
        quantiles.set(title="Q-Q plot", xlabel=f"real ({unit})", ylabel="simulated")
        quantiles.legend()
    return picture
