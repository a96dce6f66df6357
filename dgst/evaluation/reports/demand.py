"""The report of a forecast, and the parts on demand that other reports share."""

from typing import Any

import numpy as np

from dgst.evaluation.reports.page import Page, Section, log_section
from dgst.evaluation.reports.plotting import BASELINE, MODEL, OBSERVED, Picture, drawing, time_axis
from dgst.evaluation.scores.demand import DemandBackTest
from dgst.logs.clock import DAY, HOUR, Clock
from dgst.model.demand.holidays import date_of
from dgst.model.demand.outlook import SpecialDay
from dgst.simulation.forecast import Forecast
from dgst.simulation.initial import InitialConditions

CRPS_TIE = 0.02  # a smaller difference in CRPS is a tie
_NAMED_DAYS, _LISTED_DAYS = 4, 40  # special days in the verdict, and in the table
_UNEVEN_WEEK = 0.2  # between the factors of the busiest weekday and the quietest
_MOST_POINTS = 400  # of a fan chart's future
_TOTALS = {"hour": "hourly counts", "day": "daily totals", "stretch": "each stretch's total"}
_MEANINGS = {
    "missing": "Next to no rows. Taken as a gap in the log, and not as a quiet day.",
    "closed": "No arrivals, and none are expected on such a day.",
    "holiday": "Its effect is learned apart from the level.",
    "surge": "Far busier than forecast. It hardly moves the level.",
    "dip": "Far quieter than forecast. It hardly moves the level.",
}


def back_test_ratios(test: DemandBackTest) -> dict[str, float]:
    """Return the forecast's error over the baseline's, for each length of period."""
    scores = {name: trial.scores() for name, trial in test.trials.items()}
    return {name: errors["crps"] / max(errors["baseline_crps"], 1e-9) for name, errors in scores.items()}


def back_test_verdict(test: DemandBackTest | None) -> list[str]:
    if test is None:
        return ["The forecast of demand has no back-test: that needs a log of at least three days."]
    ratios = back_test_ratios(test)

    def compared(ratio: float) -> str:
        return (
            "about the same"
            if abs(ratio - 1) < CRPS_TIE
            else f"{abs(ratio - 1):.0%} {'higher' if ratio > 1 else 'lower'}"
        )

    worst_first = sorted(ratios, key=lambda name: -ratios[name])
    details = " and ".join(f"{compared(ratios[name])} on {_TOTALS[name]}" for name in worst_first)
    worst = ratios[worst_first[0]]
    judgement = "worse than" if worst > 1 + CRPS_TIE else "better than"
    if all(abs(ratio - 1) < CRPS_TIE for ratio in ratios.values()):
        judgement = "about as well as"
    elif worst > 1 + CRPS_TIE and min(ratios.values()) < 1 - CRPS_TIE:
        judgement = "partly worse than"
    cycles = "stretches" if test.cycle == "stretch" else f"{test.cycle}s"
    tried = f"the last {test.rounds} {cycles}" if test.rounds > 1 else f"the last {test.cycle}"
    name, trial = list(test.trials.items())[-1]
    coarsest = trial.scores()
    held, count = coarsest["coverage_90"], coarsest["periods"]
    slack = max(0.05, 2 * (0.9 * 0.1 / count) ** 0.5)
    width = "about right" if abs(held - 0.9) <= slack else "too narrow" if held < 0.9 else "too wide"
    return [
        f"Demand is forecast {judgement} by an average of the four {cycles} before: over {tried}, the error (CRPS) was "
        f"{details}.",
        f"The forecast's 90% bands held {held:.0%} of {count} {'stretches' if name == 'stretch' else 'days'}, "
        + (f"which is {width}." if count >= 7 else "too few to judge by."),
    ]


def back_test_section(test: DemandBackTest, clock: Clock) -> Section:
    name, trial = list(test.trials.items())[-1]
    caption = f"Each {test.cycle} was forecast from all that came before it. The band holds 90%."
    picture = Picture("rolling_back_test", caption, wide=True)
    with drawing(picture, height=3.2) as axes:
        times = time_axis(axes, clock, trial.starts)
        axes.fill_between(times, *np.quantile(trial.own, [0.05, 0.95], axis=1), color=MODEL, alpha=0.2, lw=0)
        axes.plot(times, trial.own.mean(1), color=MODEL, label="forecast")
        axes.plot(times, trial.baseline.mean(1), color=BASELINE, ls=":", label=f"four-{test.cycle} average")
        axes.plot(times, trial.observed, "o", color=OBSERVED, ms=3.5, label="observed")
        axes.set(title=f"Back-test: arrivals per {name}", ylim=(0, 1.2 * axes.get_ylim()[1]))
        axes.legend(ncols=3, loc="upper left")
    rows = []
    for name, trial in test.trials.items():
        scores = trial.scores()
        errors = (f"{scores[key]:.3g}" for key in ("crps", "baseline_crps"))
        rows.append(
            [_TOTALS[name], *errors, *(f"{scores[key]:.0%}" for key in ("coverage_90", "baseline_coverage_90"))]
        )
    text = "CRPS is the error of a forecast with its spread, in arrivals; lower is better."
    header = ["", "CRPS", "of the average", "inside the 90% band", "of the average"]
    return Section("Back-test of demand", text, header, rows, [picture])


def special_days(initial: InitialConditions) -> list[tuple[str, SpecialDay]]:
    """Return the special days of the history with their group, the latest first."""
    if initial.demand is None or not initial.demand.grid.has_calendar:
        return []
    first = -np.inf if initial.history is None else initial.clock.wall(initial.history.arrival[:1])[0] // DAY
    days = [(group, day) for group, outlook in initial.outlooks.items() for day in outlook.special_days]
    return sorted((pair for pair in days if pair[1].day >= first), key=lambda pair: -pair[1].day)


def special_days_verdict(days: list[tuple[str, SpecialDay]]) -> list[str]:
    odd = list(dict.fromkeys(f"{date_of(day.day)} ({day.kind})" for _, day in days if day.kind != "holiday"))
    if not odd:
        return []
    more = f" and {len(odd) - _NAMED_DAYS} more" if len(odd) > _NAMED_DAYS else ""
    return [f"Kept from moving the level of demand: {', '.join(odd[:_NAMED_DAYS])}{more}."]


def special_days_section(initial: InitialConditions, days: list[tuple[str, SpecialDay]]) -> Section:
    rows = []
    for group, day in days[:_LISTED_DAYS]:
        meaning = _MEANINGS[day.kind]
        if (effect := initial.outlooks[group].pattern.holiday_effects.get(day.name)) is not None:
            meaning = f"{day.name}: expect {effect:.0%} of an ordinary day."
        rows.append([f"{date_of(day.day):%a %Y-%m-%d} {group}".strip(), day.kind, f"{day.arrivals:,}", meaning])
    text = f"The latest {_LISTED_DAYS} of {len(days)}." if len(days) > _LISTED_DAYS else ""
    return Section("Special days", text, ["day", "kind", "arrivals", "reading"], rows)


def recurring_days(initial: InitialConditions) -> list[tuple[str, str, float]]:
    """Return the group, the kind and the factor of each kind of day that stands out again and again."""
    if initial.demand is None:
        return []
    return [(group, *kind) for group, outlook in initial.outlooks.items() for kind in outlook.pattern.recurring.items()]


def recurring_section(days: list[tuple[str, str, float]]) -> Section:
    rows = [[f"{group}: {kind}" if group else kind, f"{effect:.0%}"] for group, kind, effect in days[:_LISTED_DAYS]]
    text = "These days stood out again and again, and are forecast to do so."
    return Section("Recurring days", text, ["day", "of an ordinary day"], rows)


def calendar_verdict(initial: InitialConditions) -> list[str]:
    """Return warnings about where days begin, and which of them are holidays."""
    demand = initial.demand
    if demand is None or not demand.grid.has_calendar:
        return []
    patterns = [each.pattern for each in initial.outlooks.values()]
    days_matter = demand.holidays or any(each.recurring or np.ptp(each.weekdays) > _UNEVEN_WEEK for each in patterns)
    if not (initial.clock.is_utc and days_matter):
        return initial.region_hint()
    in_utc = "Days and holidays begin at midnight UTC. If customers live by another clock, set data.timezone."
    return [*initial.region_hint(), in_utc]


def demand_findings(initial: InitialConditions, test: DemandBackTest | None) -> tuple[list[str], list[Section]]:
    """Return the verdict and the sections on the back-test and the special days."""
    days = special_days(initial)
    sections = [] if test is None else [back_test_section(test, initial.clock)]
    if days:
        sections.append(special_days_section(initial, days))
    if recurring := recurring_days(initial):
        sections.append(recurring_section(recurring))
    return [*back_test_verdict(test), *special_days_verdict(days), *calendar_verdict(initial)], sections


def _fan(
    axes: Any, initial: InitialConditions, edges: np.ndarray, counts: np.ndarray, joined: int, periods_back: int
) -> None:
    """Draw the history and the forecast, with each ``joined`` periods as one."""
    periods = (len(edges) - 1) // joined
    counts = counts[:, : periods * joined].reshape(len(counts), periods, joined).sum(2)
    edges = edges[: periods * joined + 1 : joined]
    step = float(np.median(np.diff(edges)))
    shown = time_axis(axes, initial.clock, edges)
    for levels, alpha in (([0.05, 0.95], 0.18), ([0.25, 0.75], 0.25)):
        low, high = np.quantile(counts, levels, axis=0)[:, [*range(periods), -1]]
        axes.fill_between(shown, low, high, step="post", color=MODEL, alpha=alpha, lw=0)
    axes.step(shown, counts.mean(0)[[*range(periods), -1]], where="post", color=MODEL, lw=1.3, label="forecast")
    if initial.offered is not None:
        arrival = initial.offered.arrival
        past = edges[0] - step * np.arange(periods_back, -1, -1)
        past = past[(past >= arrival[0] - step / 10) & (past <= max(arrival[-1] + step / 10, initial.begin))]
        if len(past) > 1:
            real = np.histogram(arrival, past)[0][[*range(len(past) - 1), -1]]
            axes.step(time_axis(axes, initial.clock, past), real, where="post", color=OBSERVED, lw=1, label="observed")
    unit = "" if initial.clock.seconds else " time units"
    axes.set(
        title=f"Arrivals per {initial.clock.length(step).removeprefix('1 ')}{unit}", ylim=(0, 1.15 * axes.get_ylim()[1])
    )
    axes.legend(ncols=2, loc="upper left")


def fan_chart(initial: InitialConditions, edges: np.ndarray, counts: np.ndarray) -> Picture:
    periods = len(edges) - 1
    period = float(np.median(np.diff(edges)))
    fine = int(np.ceil(periods / _MOST_POINTS))
    views = [(fine, periods // fine)]
    per_day = round(DAY / period)
    if initial.clock.dated and period <= 12 * HOUR and DAY % period == 0 and periods >= 2 * per_day:
        views.insert(0, (per_day, 56))
    elif periods < 30:
        views = [(1, 56)]
    picture = Picture("forecast", "The history, then the mean forecast. The bands hold 50% and 90%.", wide=True)
    with drawing(picture, rows=len(views), height=3) as grid:
        for axes, (joined, periods_back) in zip(np.ravel(grid), views, strict=True):
            _fan(axes, initial, edges, counts, joined, periods_back)
    return picture


def demand_page(forecast: Forecast, test: DemandBackTest | None) -> tuple[Page, dict[str, Any]]:
    initial, edges, counts = forecast.scenario.initial, forecast.edges, forecast.counts
    clock = initial.clock
    totals = counts.sum(1)
    low, high = np.quantile(totals, [0.05, 0.95])
    length = clock.length(edges[-1] - edges[0]) + ("" if clock.seconds else " time units")
    expectation = (
        f"Over {length} from {clock.moment(edges[0])}, expect {totals.mean():,.0f} arrivals, and nine times in ten "
        f"between {low:,.0f} and {high:,.0f}."
    )
    verdict, sections = demand_findings(initial, test)
    loses = test is not None and max(back_test_ratios(test).values()) > 1 + CRPS_TIE
    verdict.insert(1 if loses else 0, expectation)
    verdict = [*initial.growth_hint(edges[-1]), *verdict]
    if initial.demand is None:
        verdict.append("This model has no slow demand model, so it returns to its training log's mean. Train it again.")
    sections.insert(0, Section("Forecast", pictures=[fan_chart(initial, edges, counts)]))
    if initial.history is not None:
        sections.append(log_section(initial.history))
    metrics = {
        "arrivals": totals.mean(),
        "arrivals_90": [low, high],
        "back_test": None if test is None else test.metrics(),
        "special_days": [
            {"date": str(date_of(day.day)), "kind": day.kind, "arrivals": day.arrivals, "group": group or None}
            for group, day in special_days(initial)
        ],
        "recurring_days": [
            {"day": kind, "factor": effect, "group": group or None} for group, kind, effect in recurring_days(initial)
        ],
    }
    return Page("Forecast of demand", verdict, sections), metrics
