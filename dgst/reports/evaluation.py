"""The report on a model and a log, and the plain verdict that it opens with."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dgst.logs.customers import Customers
from dgst.reports import figures
from dgst.reports.page import Page, Section, log_section
from dgst.scores.evaluation import Evaluation


def _margin(differences: np.ndarray) -> float:
    """Two standard errors of a mean, from stretches of the log, since neighbours are not independent."""
    means = [part.mean() for part in np.array_split(differences, min(len(differences), 20))]
    return 2 * float(np.std(means, ddof=1)) / len(means) ** 0.5 if len(means) > 1 else np.inf


def verdict(result: Evaluation, warnings: Sequence[str] = ()) -> list[str]:
    metrics, log = result.metrics, result.log
    own, other = metrics["log_crps"], metrics["resample"]["log_crps"]
    if own is None or log.is_open.all():
        sentences = ["No customer in this log finished after a positive time, so the scores say little."]
    else:
        scores = f"(log-CRPS {own:.3f} against {other:.3f})"
        margin = _margin((result.tally.log_crps - result.resample.log_crps)[result.tally.observed > 0])
        if abs(own - other) <= max(margin, 0.01 * other, 1e-3):
            sentences = [f"The model predicts durations about as well as resampling past ones {scores}."]
        elif own < other:
            sentences = [
                f"The model predicts durations {1 - own / other:.0%} better than resampling past ones {scores}."
            ]
        else:
            sentences = [f"The model predicts durations worse than resampling past ones {scores}. Do not rely on it."]
    coverage = metrics["coverage_90"]
    slack = max(0.03, 2 * (0.09 / len(log)) ** 0.5)
    judgement = "about right" if abs(coverage - 0.9) <= slack else "too narrow" if coverage < 0.9 else "too wide"
    sentences.append(f"Its 90% intervals hold {coverage:.0%} of {len(log):,} customers, which is {judgement}.")
    if metrics["pit_ks"] > max(0.05, 1.63 / len(log) ** 0.5) and abs(result.tally.pit.mean() - 0.5) > 0.025:
        sentences[-1] += f" It tends to predict too {'short' if result.tally.pit.mean() > 0.5 else 'long'} a time."
    if (arrivals := metrics["arrivals"])["nll"] is not None:
        gain = arrivals["poisson"]["nll"] - arrivals["nll"]
        fit = "about as well as" if abs(gain) < 0.01 else "better than" if gain > 0 else "worse than"
        sentences.append(f"It predicts arrivals {fit} a Poisson process does ({gain:+.2f} nats per arrival).")
    if len(log) < 200:
        sentences.append("With so few customers, all these scores are rough.")
    first, last = result.model.memory.span
    if log.clock.dated and np.mean((log.arrival >= first) & (log.arrival <= last)) > 0.05:
        sentences.append("This log overlaps the training period. If the model saw these customers, it looks too good.")
    if aside := sum(entry["count"] for entry in log.reading.set_aside.values()):
        sentences.append(f"Rows set aside: {aside:,} of {log.reading.rows:,} ({', '.join(log.reading.set_aside)}).")
    return [*sentences, *warnings]


def score_rows(result: Evaluation) -> list[list[str]]:
    """Each score of the model beside its baseline's, with what it means."""
    metrics, length = result.metrics, result.log.clock.length
    number, share = "{:.3f}".format, "{:.1%}".format

    def row(title: str, key: str, show: Callable[[Any], str], own: Any, other: Any, meaning: str) -> list[str]:
        return [title, *("none" if each[key] is None else show(each[key]) for each in (own, other)), meaning]

    durations, arrivals = (metrics, metrics["resample"]), (metrics["arrivals"], metrics["arrivals"]["poisson"])
    return [
        row("log-CRPS", "log_crps", number, *durations, "Error of each customer's distribution, on a log scale"),
        row("CRPS", "crps", length, *durations, "The same on the plain scale, where the longest stays dominate"),
        row("error", "error", length, *durations, "Mean absolute error of the predicted mean, as in the paper"),
        row("KS", "ks", number, *durations, "Distance between all durations and all draws. Resampling wins it easily"),
        row("PIT KS", "pit_ks", number, *durations, "Distance from perfect calibration"),
        row("50% coverage", "coverage_50", share, *durations, "Share inside the central 50% interval"),
        row("90% coverage", "coverage_90", share, *durations, "Share inside the central 90% interval"),
        row("arrivals NLL", "nll", number, *arrivals, "Negative log-likelihood per arrival, beside a Poisson fit"),
        row("arrivals KS", "ks", number, *arrivals, "Time-rescaling distance, beside a Poisson fit"),
    ]


def evaluation_page(result: Evaluation, whole: Customers, warnings: Sequence[str] = ()) -> Page:
    """``whole`` is the log as it was read, of which ``result`` may score only the end."""
    log, name = result.log, result.model.name
    shown = (figures.histogram, figures.quantiles, figures.tail, figures.calibration, figures.categories)
    scored = (
        f"On {len(log):,} customers, {log.span_text}. "
        "Lower is better, except for coverage. The baseline for durations resamples those of the training log."
    )
    sections = [
        Section("Durations", pictures=[picture for draw in shown if (picture := draw(result))]),
        Section(
            "Arrivals and load",
            pictures=[each(result) for each in (figures.arrivals, figures.rescaling, figures.in_system)],
        ),
        Section("Scores", scored, ["score", name, "baseline", "meaning"], score_rows(result)),
    ]
    if result.model.memory.stages:
        text = f"On {result.model.memory.rows:,} customers."
        sections.append(Section("Training", text, pictures=[figures.training(result)]))
    sections.append(log_section(whole))
    return Page(f"{name} on {log.reading.source}", verdict(result, warnings), sections)
