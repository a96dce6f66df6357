"""The report on a model and a log, and the plain verdict that it opens with."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dgst.evaluation.reports import checks, figures
from dgst.evaluation.reports.demand import calendar_verdict, demand_findings
from dgst.evaluation.reports.inferred import inferred_findings, inferred_notice
from dgst.evaluation.reports.likeness import likeness_sections
from dgst.evaluation.reports.page import Check, Page, Section, log_section
from dgst.evaluation.reports.replay import replay_findings
from dgst.evaluation.reports.together import together_section
from dgst.evaluation.scores.demand import back_test
from dgst.evaluation.scores.evaluation import ArrivalEvaluation, Evaluation
from dgst.logs.customers import Customers
from dgst.model.choices import choices
from dgst.model.fitted import Fitted
from dgst.simulation.initial import InitialConditions
from dgst.simulation.prediction.importance import importance
from dgst.utils.threads import few_threads

_FEW_CUSTOMERS = 200
_ARRIVALS_ALONE = "The log has arrivals alone, so the model forecasts and simulates those, and knows no durations."
_IMPORTANCE_DRAWS, _FEWEST_FOR_IMPORTANCE = 16, 50


def _importance_sections(result: Evaluation) -> list[Section]:
    log = result.log
    if ((log.observed > 0) & ~log.is_lost).sum() < _FEWEST_FOR_IMPORTANCE:
        return []
    table = importance(result.model, result.log, result.history, _IMPORTANCE_DRAWS, result.seed)
    return [Section("Inputs", pictures=[figures.importance(table)])] if len(table) else []


def _system_findings(result: ArrivalEvaluation) -> tuple[list[Check], list[Section]]:
    """What system was found, and where there is contention a replay of the held-out customers."""
    model = result.model
    if model.system.mechanism is None and not model.memory.has_waits:
        return [Check("System", None, " ".join(model.system.sentences()))], []
    (replayed, trust, notes), sections = replay_findings(model, result.log, result.history, result.seed)
    advice = "See the section on the system, and give `servers` if you know them"
    return [
        Check("System", None, model.system.headline()),
        Check("A replay", None, " ".join([replayed, *notes])),
        Check("What-ifs", trust.is_trusted, trust.words, advice),
    ], sections


def _cautions(result: ArrivalEvaluation, whole: Customers) -> list[str]:
    log = result.log
    sentences = []
    if len(log) < _FEW_CUSTOMERS:
        sentences.append("With so few customers, all these scores are rough.")
    if result.model.memory.has_seen(log):
        sentences.append("This log overlaps the training period. If the model saw these customers, it looks too good.")
    if lost := int(whole.is_lost.sum()):
        sentences.append(
            f"{lost:,} old rows with no departure are taken as lost records: they count as demand, and not as present. "
            "If those customers really stayed, add data.open_rows=staying."
        )
    reading = log.reading
    if (aside := sum(entry["count"] for entry in reading.set_aside.values())) > reading.abandoned:
        demand = f" Of those, {reading.abandoned:,} left the queue, and count as demand." if reading.abandoned else ""
        sentences.append(f"Rows set aside: {aside:,} of {reading.rows:,} ({', '.join(reading.set_aside)}).{demand}")
    return sentences


def _mean_rows(result: Evaluation) -> list[list[str]]:
    reported = result.tally.observed.mean()
    means = (result.tally.kept.mean(), result.model.mean_work)
    misses = [f"{mean / reported - 1:+.1%}" for mean in means]
    return [["mean duration", *misses, f"Beside the reported mean of {result.log.clock.length(reported)}"]]


def _choices_section(model: Fitted) -> Section:
    return Section("What a simulation does", header=["", "choice", "evidence"], rows=choices(model))


def _counts_page(result: ArrivalEvaluation, whole: Customers, warnings: Sequence[str]) -> Page:
    """For an interval report."""
    initial = InitialConditions.of(result.model, whole)
    verdict, sections = demand_findings(initial, back_test(initial, result.seed))
    verdict = [*inferred_notice(result.model), *verdict]
    if result.inferred is not None:
        findings, section = inferred_findings(result.inferred, result.metrics["inferred"])
        verdict, sections = [*verdict, *findings], [section, *sections]
    if isinstance(result, Evaluation):
        verdict.append(
            "An interval report gives only mean durations, so the shape of the service law is assumed: it is "
            "log-normal. Arrivals are taken to be random within an interval."
        )
        verdict.append(" ".join(result.model.system.sentences()))
        if result.model.system.server_pool is not None and whole.service is not None:
            scored = whole.between(result.log.arrival[0], np.inf)
            finding, parts = replay_findings(result.model, scored, None, result.seed)
            verdict.append(f"Its pause and patience were inferred through the queue. {' '.join(finding.sentences())}")
            sections += parts
        text = "The baseline is the mean duration of the training log."
        sections.append(Section("Durations", text, ["", "model", "baseline", "meaning"], score_rows(result)))
    title = f"{result.metrics['model']} on {whole.reading.source}"
    return Page(title, [*verdict, *warnings], [*sections, _choices_section(result.model), log_section(whole)])


def score_rows(result: ArrivalEvaluation) -> list[list[str]]:
    """Each score of the model beside its baseline's, with what it means."""
    metrics, length = result.metrics, result.log.clock.length
    number, share = "{:.3f}".format, "{:.1%}".format

    def row(title: str, key: str, show: Callable[[Any], str], own: Any, other: Any, meaning: str) -> list[str]:
        return [title, *("none" if each[key] is None else show(each[key]) for each in (own, other)), meaning]

    if result.log.interval is not None:  # its customers are made up, so only their mean can be held against it
        return _mean_rows(result) if isinstance(result, Evaluation) else []
    arrivals = (metrics["arrivals"], metrics["arrivals"]["weekly"])
    arrival_rows = [
        row("arrivals NLL", "nll", number, *arrivals, "Negative log-likelihood of the time to each next arrival"),
        row("arrivals KS", "ks", number, *arrivals, "Distance of those times from perfect calibration"),
    ]
    if "mark_nll" in arrivals[0]:
        meaning = "The same for each next arrival's covariates, given its gap, beside their past frequencies"
        arrival_rows.insert(1, row("mark NLL", "mark_nll", number, arrivals[0], arrivals[0]["frequencies"], meaning))
    if not isinstance(result, Evaluation):
        return arrival_rows
    durations = (metrics, metrics["resample"])
    return [
        row("log-CRPS", "log_crps", number, *durations, "Error of each customer's distribution, on a log scale"),
        row("CRPS", "crps", length, *durations, "The same on the plain scale, where the longest stays dominate"),
        row("error", "error", length, *durations, "Mean absolute error of the predicted mean, as in the paper"),
        row("KS", "ks", number, *durations, "Distance between all durations and all draws. Resampling wins it easily"),
        row("PIT KS", "pit_ks", number, *durations, "Distance from perfect calibration"),
        row("50% coverage", "coverage_50", share, *durations, "Share inside the central 50% interval"),
        row("90% coverage", "coverage_90", share, *durations, "Share inside the central 90% interval"),
        *arrival_rows,
    ]


@few_threads()
def evaluation_page(result: ArrivalEvaluation, whole: Customers, warnings: Sequence[str] = ()) -> Page:
    """``whole`` is the log as it was read, of which ``result`` may score only the end."""
    if whole.interval is not None:
        return _counts_page(result, whole, warnings)
    model, log = result.model, result.log
    name = result.metrics["model"]
    arrivals = [figures.arrivals(result), figures.rescaling(result)]
    found, verdict = list[Check](), list[str]()
    if isinstance(result, Evaluation):
        found += [checks.durations(result), checks.intervals(result)]
        shown = (figures.histogram, figures.quantiles, figures.tail, figures.calibration, figures.categories)
        sections = [
            Section("Durations", pictures=[picture for draw in shown if (picture := draw(result))]),
            *_importance_sections(result),
            Section("Arrivals and load", pictures=[*arrivals, figures.in_system(result)]),
        ]
        if result.together is not None:
            found += checks.together(result.metrics["together"])
            sections.insert(1, together_section(result.together, result.metrics["together"], log))
    else:
        verdict = [] if model.has_durations else [_ARRIVALS_ALONE]
        sections = [Section("Arrivals", pictures=arrivals)]
        if result.inferred is not None:
            verdict, section = inferred_findings(result.inferred, result.metrics["inferred"])
            sections.insert(0, section)
    found += checks.arrivals(result.metrics["arrivals"])
    if result.likeness is not None:
        found.append(checks.likeness(result.likeness))
        sections += likeness_sections(result.likeness)
    if isinstance(result, Evaluation) and model.settings.system != "none":
        of_system, parts = _system_findings(result)
        found += of_system
        sections += parts
    if model.demand is not None:
        initial = InitialConditions.of(model, log.after(result.history)[0])
        findings, parts = demand_findings(initial, test := back_test(initial, result.seed))
        found.append(checks.demand(test))
        sections += [Section("Demand", " ".join(findings)), *parts]
        verdict += calendar_verdict(initial)
    scored = (
        f"On {len(log):,} customers, {log.span_text}. Lower is better, except for coverage. The baseline for durations "
        "resamples those of the training log. That for arrivals is Poisson, with the training log's weekly profile."
    )
    sections.append(Section("Scores", scored, ["score", name, "baseline", "meaning"], score_rows(result)))
    sections.append(_choices_section(model))
    if model.memory.stages:
        sections.append(
            Section("Training", f"On {model.memory.rows:,} customers.", pictures=[figures.training(result)])
        )
    sections.append(log_section(whole))
    return Page(
        f"{name} on {log.reading.source}",
        [*inferred_notice(model), *verdict, *_cautions(result, whole), *warnings],
        sections,
        found,
    )
