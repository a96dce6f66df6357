"""The number of arrivals in each coming period."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dgst.errors import InputError, whole_number
from dgst.logs.clock import DAY, HOUR, MINUTE
from dgst.logs.values.durations import length_of
from dgst.simulation.arrivals.process import Process
from dgst.simulation.initial import InitialConditions
from dgst.simulation.limits import amount_text, horizon_text, require_size
from dgst.simulation.scenario import Scenario
from dgst.utils.quantiles import quantile_levels, quantile_name
from dgst.utils.seeds import stream_seed

MAX_PERIODS = 20_000
_MOST_HOURS = 2_000_000  # each is drawn on a hundred paths or more, however long the periods are
_MOST_ARRIVALS = 1e16  # that leaves a 64-bit count room for a busy day
_USUAL_PERIODS = 20  # in a horizon, where the log has no calendar
_FEWEST_PATHS, _MOST_PATHS = 100, 2000
_CELLS = 5_000_000  # counts or arrivals to draw, which sets the number of paths


@dataclass(frozen=True)
class Forecast:
    """The arrivals of a scenario in each period.

    Args:
        edges: The times between the periods.
        counts, mean: Draws of shape (paths, periods), and the mean of each period.
    """

    scenario: Scenario
    edges: np.ndarray
    counts: np.ndarray
    mean: np.ndarray

    @classmethod
    def of(cls, scenario: Scenario, period: Any, seed: int, aligned: bool) -> "Forecast":
        """Draw it. The arguments are those of ``period_edges``."""
        edges = period_edges(scenario, period, aligned)
        return cls(scenario, edges, *draw_counts(scenario.initial, edges, seed, scenario.demand))

    def warnings(self) -> list[str]:
        """Return as sentences any reasons to doubt it."""
        return [*self.scenario.initial.growth_hint(self.edges[-1]), *self.scenario.initial.region_hint()]

    def table(self, quantiles: Sequence[float]) -> pd.DataFrame:
        """Return the table of ``dgst.Model.forecast``."""
        table = pd.DataFrame({"start": self.scenario.shown_clock.stamps(self.edges[:-1]), "mean": self.mean})
        for level in quantile_levels(quantiles):
            table[quantile_name(level)] = np.quantile(self.counts, level, axis=0, method="inverted_cdf").astype(float)
        return table


def period_edges(scenario: Scenario, period: Any, aligned: bool) -> np.ndarray:
    """Return the times between the periods. They begin with the scenario, or if ``aligned`` with the next whole one."""
    initial = scenario.initial
    length = scenario.length
    clock = initial.clock
    tick = initial.model.features.arrival_tick
    if period is not None:
        period = length_of("period", period, clock.seconds)
    elif clock.dated:
        period = max(30 * MINUTE, tick) if length > 2 * 30 * MINUTE else max(MINUTE, tick)
    else:
        period = length / _USUAL_PERIODS
    if length / period - 1e-9 > MAX_PERIODS:
        raise InputError(
            f"That is {amount_text(length / period)} periods, past the limit of {MAX_PERIODS:,}. Make `period` longer, "
            f"or use horizon={horizon_text(MAX_PERIODS * period, clock)} or less."
        )
    count = max(math.ceil(length / period - 1e-9), 1)
    first = initial.next_period(period) if aligned else initial.begin
    if aligned and initial.history is not None and first <= initial.history.arrival[-1] and clock.dated:
        first += period  # the log has reached that period, so it is not to come
    if clock.timezone and period % DAY == 0:  # days follow the wall clock, also when it changes
        return clock.from_wall(clock.wall(np.array([first])) + period * np.arange(count + 1))[0]
    return first + period * np.arange(count + 1)


def draw_counts(
    initial: InitialConditions, edges: np.ndarray, seed: int, demand: float = 1.0, most_paths: int = _MOST_PATHS
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the arrivals between each two ``edges``, shape (paths, periods), and their mean. Groups are added up."""
    seed = whole_number("seed", seed)
    if initial.demand is None or not initial.demand.grid.has_calendar:
        counts = _count_arrivals(initial, edges, seed, demand, most_paths)
        return counts, counts.mean(0)
    _require_countable(initial, edges[-1] - edges[0], demand)
    bins = initial.demand.grid.bins(initial.clock, edges[0], edges[-1]).cut_at(edges)
    paths = int(np.clip(_CELLS / len(bins.day) / len(initial.outlooks), _FEWEST_PATHS, most_paths))
    holidays = initial.demand.holidays.around(int(bins.day[0]), int(bins.day[-1]))
    firsts = np.searchsorted(bins.edges, edges[:-1])
    counts = np.zeros((paths, len(firsts)), np.int64)
    mean = np.zeros(len(firsts))
    for name, outlook in initial.outlooks.items():
        rng = np.random.default_rng(stream_seed(seed, "forecast", name))
        drawn, expected = outlook.draw(bins, holidays, paths, demand, rng, seed)
        counts += np.add.reduceat(drawn, firsts, axis=1)
        mean += np.add.reduceat(expected.mean(0), firsts)
    return counts, mean


def _require_countable(initial: InitialConditions, length: float, demand: float) -> None:
    """Refuse a forecast by the calendar that has too many hours to hold, or too many arrivals to count."""
    if length > _MOST_HOURS * HOUR:
        raise InputError(
            f"That is {amount_text(length / HOUR)} hours, past the limit of {_MOST_HOURS:,}. Use "
            f"horizon={horizon_text(_MOST_HOURS * HOUR / 2, initial.clock)} or less, and no longer `period`."
        )
    arrivals = initial.expected_arrivals(length)
    if demand * arrivals > _MOST_ARRIVALS:
        raise InputError(
            f"That is about {amount_text(demand * arrivals)} arrivals, past the limit of what can be counted. Use "
            f"demand={int(_MOST_ARRIVALS / arrivals / 2)} or less."
        )


def _count_arrivals(
    initial: InitialConditions, edges: np.ndarray, seed: int, demand: float, most_paths: int
) -> np.ndarray:
    """Draw the arrivals one by one, since with no calendar the point process decides how they fall on short periods."""
    length = float(edges[-1] - initial.begin)
    each_path = float(sum(initial.rates.values()) * length) * demand
    paths = int(np.clip(_CELLS / 5 / max(each_path, len(edges)), _FEWEST_PATHS // 2, most_paths // 4))
    require_size(Scenario(initial, length, demand), paths, can_choose_paths=False)
    counts = np.zeros((paths, len(edges) - 1), np.int64)
    process = Process.of(initial, edges[-1], paths, demand, seed)
    rng = np.random.default_rng(stream_seed(seed, "forecast"))
    for lane, time, *_ in process.without_presence().run(range(paths), rng):
        inside = time >= edges[0]
        np.add.at(counts, (lane[inside] // len(initial.rates), np.searchsorted(edges, time[inside], "right") - 1), 1)
    return counts
