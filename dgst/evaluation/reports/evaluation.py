"""The report on a model and a log, and the verdict that it opens with."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from dgst.evaluation.reports import checks, figures
from dgst.evaluation.reports.demand import calendar_verdict, demand_findings
from dgst.evaluation.reports.inferred import inferred_findings, inferred_notice
from dgst.evaluation.reports.likeness import likeness_sections
from dgst.evaluation.reports.networks import bottleneck_sentence, ranking_sections
from dgst.evaluation.reports.page import Check, Page, Section, log_section
from dgst.evaluation.reports.replay import replay_checks, replay_sections
from dgst.evaluation.reports.together import together_section
from dgst.evaluation.reports.trust import replay_verdict
from dgst.evaluation.scores.evaluation import ArrivalEvaluation, Evaluation, has_system_to_check
from dgst.evaluation.scores.findings import Findings
from dgst.logs.customers import Customers
from dgst.model.choices import choices
from dgst.model.fitted import Fitted
from dgst.model.routing.cases import entries_of
from dgst.utils.threads import few_threads

_FEW_CUSTOMERS = 200
_ARRIVALS_ALONE = "The log has arrivals alone, so the model forecasts and simulates those, and knows no durations."
_ASSUMED_SHAPE = (
    "An interval report gives only mean durations, so the shape of the service law is assumed: it is log-normal. "
    "Arrivals are taken to be random within an interval."
)


def _cautions(result: ArrivalEvaluation, whole: Customers) -> list[str]:
    log = result.log
    sentences = []
    if len(log) < _FEW_CUSTOMERS:
        sentences.append("With so few customers, all these scores are rough.")
    if result.model.memory.overlaps_training(entries_of(result.model, log)):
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


def _add_inferred(page: Page, result: ArrivalEvaluation) -> None:
    """Say how inferred durations explain what was observed, in the first section of the page."""
    if result.inferred is not None:
        sentences, section = inferred_findings(result.inferred, result.metrics["inferred"])
        page.verdict += sentences
        page.sections.insert(0, section)


def _interval_report_page(findings: Findings, warnings: Sequence[str]) -> Page:
    """Return the report on a model of an interval report, which is mostly about demand."""
    result = findings.result
    assert findings.initial is not None
    verdict, sections = demand_findings(findings.initial, findings.demand_test)
    title = f"{result.metrics['model']} on {findings.whole.reading.source}"
    page = Page(title, [*inferred_notice(result.model), *verdict], sections)
    _add_inferred(page, result)
    if isinstance(result, Evaluation):
        page.verdict += [_ASSUMED_SHAPE, " ".join(result.model.system.sentences())]
        if findings.replay is not None:
            replayed = " ".join(replay_verdict(findings.replay).sentences())
            page.verdict.append(f"Its pause and patience were inferred through the queue. {replayed}")
            page.sections += replay_sections(findings.replay)
        text = "The baseline is the mean duration of the training log."
        page.sections.append(Section("Durations", text, ["", "model", "baseline", "meaning"], score_rows(result)))
    page.verdict += warnings
    page.sections += [_choices_section(result.model), log_section(findings.whole)]
    return page


def score_rows(result: ArrivalEvaluation) -> list[list[str]]:
    """Return each score of the model beside its baseline's, with what it means."""
    metrics, length = result.metrics, result.log.clock.length
    number, share = "{:.3f}".format, "{:.1%}".format

    def row(title: str, key: str, show: Callable[[Any], str], ours: Any, theirs: Any, meaning: str) -> list[str]:
        return [title, *("none" if side[key] is None else show(side[key]) for side in (ours, theirs)), meaning]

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


def _add_durations(page: Page, findings: Findings, result: Evaluation) -> None:
    page.checks += [checks.durations(result), checks.intervals(result)]
    pictures = [figures.panel(name, result) for name in ("histogram", "qq", "tail", "calibration")]
    page.sections.append(Section("Durations", pictures=[*pictures, *filter(None, [figures.categories(result)])]))
    if result.together is not None:
        what = "stays" if result.model.is_network else "durations"
        page.checks += checks.together(result.metrics["together"], what)
        page.sections.append(together_section(result.together, result.metrics["together"], result.log, what))
    if findings.importance is not None and len(findings.importance):
        page.sections.append(Section("Inputs", pictures=[figures.importance(findings.importance)]))


def _add_arrivals(page: Page, result: ArrivalEvaluation) -> None:
    has_load = isinstance(result, Evaluation) and not result.model.is_network
    pictures = [figures.panel(name, result) for name in ["arrivals", "rescaling"] + ["in_system"] * has_load]
    page.sections.append(Section("Arrivals and load" if has_load else "Arrivals", pictures=pictures))
    page.checks += checks.arrivals(result.metrics["arrivals"])
    if result.likeness is not None:
        page.checks.append(checks.likeness(result.likeness))
        page.sections += likeness_sections(result.likeness)


def _add_system(page: Page, findings: Findings) -> None:
    """Say what system was found, and where there are waits or queues how it replays the held-out customers."""
    model = findings.result.model
    if findings.replay is None or not has_system_to_check(model):
        page.checks.append(Check("System", None, " ".join(model.system.sentences())))
    else:
        page.checks += replay_checks(findings.replay)
        page.sections += replay_sections(findings.replay)


def _add_scores(page: Page, result: ArrivalEvaluation) -> None:
    model, log = result.model, result.log
    rows, by = ("visits", " by station and kind") if model.is_network else ("customers", "")
    text = (
        f"On {len(log):,} {rows}, {log.span_text}. Lower is better, except for coverage. The baseline for durations "
        f"resamples those of the training log{by}. That for arrivals is Poisson, with that log's weekly profile."
    )
    header = ["score", result.metrics["model"], "baseline", "meaning"]
    page.sections += [Section("Scores", text, header, score_rows(result)), _choices_section(model)]
    if model.memory.stages:
        text = f"On {model.memory.rows:,} {'cases' if model.is_network else 'customers'}."
        page.sections.append(Section("Training", text, pictures=[figures.training(result)]))


@few_threads()
def evaluation_page(findings: Findings, warnings: Sequence[str] = ()) -> Page:
    """Return the report on a model. That of a network opens with its map, its bottlenecks and its replay."""
    result, whole = findings.result, findings.whole
    if whole.interval is not None:
        return _interval_report_page(findings, warnings)
    model = result.model
    page = Page(f"{result.metrics['model']} on {result.log.reading.source}", inferred_notice(model), [])
    if findings.ranking is not None:
        page.title = f"The network of {whole.reading.source}"
        page.sections = ranking_sections(findings.ranking)
        page.opening = len(page.sections)
        page.verdict += [bottleneck_sentence(findings.ranking), *findings.ranking.warnings]
        _add_system(page, findings)
    if isinstance(result, Evaluation):
        _add_durations(page, findings, result)
    elif result.inferred is not None:
        _add_inferred(page, result)
    elif not model.has_durations:
        page.verdict.append(_ARRIVALS_ALONE)
    _add_arrivals(page, result)
    if isinstance(result, Evaluation) and not model.is_network and model.settings.system != "none":
        _add_system(page, findings)
    if findings.initial is not None:
        sentences, sections = demand_findings(findings.initial, findings.demand_test)
        page.checks.append(checks.demand(findings.demand_test))
        page.sections += [Section("Demand", " ".join(sentences)), *sections]
        page.verdict += calendar_verdict(findings.initial)
    _add_scores(page, result)
    page.sections.append(log_section(whole))
    return replace(page, verdict=[*page.verdict, *_cautions(result, whole), *warnings])  # which sorts the checks
