"""A rolling back-test of the forecast: each of the history's last weeks, forecast from all that came before it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dgst.evaluation.scores.spreadsheet import spreadsheet_draws
from dgst.logs.clock import DAY, WEEK, Clock
from dgst.model.demand.counts import Grid
from dgst.simulation.forecast import draw_counts
from dgst.simulation.initial import InitialConditions
from dgst.utils.crps import crps

_MOST_ROUNDS = 8
_MOST_FILTERS = 80  # rounds times groups
_DRAWS = 400
_FEWEST_BEFORE = 2  # weeks before the first one that is forecast
_STRAGGLERS = 5000  # the last row in so many is often from a period that the export does not cover


class PeriodForecasts(NamedTuple):
    """The counts of some periods, and sorted draws (periods, draws) of the model's ``own`` forecast and a baseline."""

    starts: np.ndarray
    observed: np.ndarray
    own: np.ndarray
    baseline: np.ndarray

    def scores(self) -> dict[str, float]:
        def coverage(draws: np.ndarray) -> float:
            low, high = np.quantile(draws, [0.05, 0.95], axis=1)
            return float(np.mean((self.observed >= low) & (self.observed <= high)))

        return {
            "periods": len(self.observed),
            "crps": float(crps(self.own, self.observed).mean()),
            "baseline_crps": float(crps(self.baseline, self.observed).mean()),
            "coverage_90": coverage(self.own),
            "baseline_coverage_90": coverage(self.baseline),
        }


@dataclass(frozen=True)
class DemandBackTest:
    """The forecasts of a history's last cycles, each made from what came before it, beside what happened.

    Args:
        cycle: What each round forecasts, and the baseline averages four of: week, day or stretch.
        trials: The forecasts by the name of their period, the finest first: hour, day or stretch.
    """

    cycle: str
    rounds: int
    trials: dict[str, PeriodForecasts]

    def metrics(self) -> dict[str, Any]:
        scores = {name: forecasts.scores() for name, forecasts in self.trials.items()}
        return {"cycle": self.cycle, "rounds": self.rounds, **scores}


def back_test(initial: InitialConditions, seed: int) -> DemandBackTest | None:
    """Back-test the forecast of demand, or return None if there is no history or too short a one.

    Empty days are scored too: neither forecast knew of them.
    """
    history, clock = initial.offered, initial.clock
    if history is None:
        return None
    walls = clock.wall(history.arrival)
    span = float(np.ptp(walls))
    grid = (
        Grid.suiting(clock, history.arrival_tick, span, len(history)) if initial.demand is None else initial.demand.grid
    )
    cycle, length = _cycle(grid, span)
    last = walls[-1 - len(walls) // _STRAGGLERS]
    end = (last + grid.hour_length) // grid.day_length * grid.day_length
    available = int((end - walls[0]) / length + 0.1) - _FEWEST_BEFORE
    rounds = min(_MOST_ROUNDS, available, max(_MOST_FILTERS // len(initial.rates), 1))
    if rounds < 1:
        return None
    steps = {"hour": grid.hour_length} if grid.hours > 1 else {}
    steps["day" if grid.has_calendar else "stretch"] = grid.day_length
    rng = np.random.default_rng([seed, 6])
    by_period: dict[str, list[PeriodForecasts]] = {name: [] for name in steps}
    for origin in end - length * np.arange(rounds, 0, -1):
        first, final = _real(clock, np.array([origin, origin + length]))
        bins = grid.bins(clock, first, final)
        drawn = draw_counts(initial.at(first), bins.edges, seed, most_paths=_DRAWS)[0].T
        observed = np.diff(np.searchsorted(history.arrival, bins.edges))
        is_unknown = _overlaps(history.unknown, bins.edges)
        since = (bins.day * grid.hours + bins.hour + 0.5) * grid.hour_length - origin
        cycles = int((origin - walls[0]) / length + 0.1)
        for name, step in steps.items():
            slot, firsts = np.unique((since // step).astype(int), return_index=True)
            past_edges = origin + step * np.arange(-cycles * round(length / step), 1)
            past = np.diff(np.searchsorted(np.sort(walls), past_edges)).reshape(cycles, -1)
            trial = PeriodForecasts(
                starts=bins.edges[firsts],
                observed=np.add.reduceat(observed, firsts),
                own=np.sort(np.add.reduceat(drawn, firsts), axis=1),
                baseline=spreadsheet_draws(past, _DRAWS, rng)[slot],
            )
            is_known = ~np.logical_or.reduceat(is_unknown, firsts)
            by_period[name].append(PeriodForecasts(*(part[is_known] for part in trial)) if is_known.any() else trial)
    return DemandBackTest(cycle, rounds, {name: _joined(parts) for name, parts in by_period.items()})


def _overlaps(spans: pd.DataFrame | None, edges: np.ndarray) -> np.ndarray:
    """Return which bins have time that an interval report leaves out, and so no count to be scored on."""
    if spans is None:
        return np.zeros(len(edges) - 1, bool)
    begun = np.searchsorted(np.sort(spans["start"]), edges[1:])
    return begun > np.searchsorted(np.sort(spans["end"]), edges[:-1], "right")


def _cycle(grid: Grid, span: float) -> tuple[str, float]:
    if not grid.has_calendar:
        return "stretch", grid.day_length
    return ("week", WEEK) if span >= (_FEWEST_BEFORE + 0.9) * WEEK else ("day", DAY)


def _real(clock: Clock, walls: np.ndarray) -> np.ndarray:
    return clock.from_wall(walls)[0] if clock.timezone else walls


def _joined(trials: list[PeriodForecasts]) -> PeriodForecasts:
    starts, observed, own, baseline = zip(*trials, strict=True)
    draws = min(part.shape[1] for part in own)
    own = tuple(part[:, np.linspace(0, part.shape[1] - 1, draws).round().astype(int)] for part in own)
    return PeriodForecasts(*map(np.concatenate, (starts, observed, own, baseline)))
