"""The slow model of demand. It has no weights: it filters the training log's counts together with a history's."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from dgst.demand.counts import PARTS, Counts, Grid
from dgst.demand.holidays import Holidays
from dgst.demand.outlook import Outlook, outlook_of
from dgst.errors import InputError
from dgst.logs.clock import Clock
from dgst.logs.customers import Customers

_LONGEST_MEMORY = 1500  # days
_MOST_KEPT = 300_000  # counts in a saved model, over all groups
_FEWEST_DAYS = 14  # that the training log must have before a forecast, to be used where it lies in time


@dataclass(frozen=True)
class Demand:
    """
    Args:
        tick: The resolution of arrivals.
        counts: Each group's, from the training log.
        least_clumping: 1 for an interval report, whose arrivals are taken to be at least as random as Poisson's.
    """

    grid: Grid
    tick: float
    counts: dict[str, Counts]
    holidays: Holidays
    least_clumping: float = 0.0

    @classmethod
    def fit(cls, log: Customers, holidays: Holidays, earlier: "Demand | None" = None) -> Self:
        """With the counts of an ``earlier`` model in front, where ``log`` carries on from them."""
        groups = len(np.unique(log.group))
        grid = Grid.suiting(log.clock, log.arrival_tick, float(np.ptp(log.arrival)), len(log) / groups)
        if earlier is not None and earlier.grid.has_calendar and log.arrival_tick <= earlier.grid.hour_length:
            grid = earlier.grid
        counts = _count(log, log.clock, grid, log.arrival_tick)
        if earlier is not None and earlier.grid == grid and grid.has_calendar:
            for name in counts.keys() & earlier.counts.keys():
                joined = _before(grid, earlier.counts[name], log.clock, log.arrival[0], counts[name])
                if joined.seam is None:
                    counts[name] = joined
        kept = int(np.clip(_MOST_KEPT // (groups * grid.hours), _FEWEST_DAYS, _LONGEST_MEMORY))
        counts = {name: each.latest(kept) for name, each in counts.items()}
        demand = cls(grid, log.arrival_tick, counts, Holidays(), 0.0 if log.interval is None else 1.0)
        return demand.with_holidays(holidays)

    def to_json(self) -> dict[str, Any]:
        counts = {name: each.to_json() for name, each in self.counts.items()}
        return vars(self) | {"grid": asdict(self.grid), "counts": counts, "holidays": asdict(self.holidays)}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        counts = {name: Counts.from_json(each) for name, each in saved["counts"].items()}
        return cls(Grid(**saved["grid"]), saved["tick"], counts, Holidays(**saved["holidays"]), saved["least_clumping"])

    def with_holidays(self, holidays: Holidays) -> Self:
        if holidays and not self.grid.has_calendar:
            raise InputError("`holidays` needs a model of a log with dates, at least two days long.")
        return replace(self, holidays=holidays)

    def outlooks(self, history: Customers | None, clock: Clock, origin: float) -> dict[str, Outlook]:
        """Each group's demand as known at ``origin``. ``history`` must end before then."""
        if history is None:
            tables = {name: _before(self.grid, counts, clock, origin) for name, counts in self.counts.items()}
        else:
            tables = _count(history, clock, self.grid, self.tick)
            for name in tables.keys() & self.counts.keys():
                tables[name] = _before(self.grid, self.counts[name], clock, history.arrival[0], tables[name])
        tables = {name: each.latest(_LONGEST_MEMORY) for name, each in tables.items()}
        pooled = _total(list(tables.values())) if len(tables) > 1 else None
        first = min(each.first_day for each in tables.values())
        holidays = self.holidays.between(first, max(each.last_day for each in tables.values()))
        has_parts = self.tick <= self.grid.hour_length / PARTS
        return {
            name: outlook_of(
                counts, self.grid, holidays, has_parts, pooled and pooled.on_days_of(counts), self.least_clumping
            )
            for name, counts in tables.items()
        }


def _before(grid: Grid, kept: Counts, clock: Clock, moment: float, later: Counts | None = None) -> Counts:
    """The training log's counts as what came before ``moment``, followed by a history's ``later`` ones."""
    day, hour = divmod(int(clock.wall(np.array([moment]))[0] // grid.hour_length), grid.hours)
    # A history has its first hour again, while a forecast may use the hour that it starts in.
    is_over = later is None and day >= kept.last_day and not kept.watched[day - kept.first_day :, hour + 1 :].any()
    earlier = kept if is_over else kept.before(day, hour)
    known_days = len(earlier.arrivals) + (0 if later is None else len(later.arrivals))
    is_linked = day <= kept.last_day + grid.week
    if known_days < min(_FEWEST_DAYS, len(kept.arrivals) - 1) or day > kept.last_day + _LONGEST_MEMORY // 4:
        # The training log lies after this time or long before it. It still shows the weekly pattern.
        weeks = (day - kept.last_day - 1) // grid.week
        earlier = replace(kept, first_day=kept.first_day + weeks * grid.week)
        is_linked = False
    elif not len(earlier.arrivals):
        return later or kept
    elif later is not None and day < kept.last_day:
        earlier = replace(earlier, parts=np.zeros_like(earlier.parts))  # they hold days that the history has too
    if later is None:
        return earlier
    return replace(earlier.then(later), seam=None if is_linked else later.first_day)


def _count(log: Customers, clock: Clock, grid: Grid, tick: float) -> dict[str, Counts]:
    # Watching ends with the last arrival, so that nothing depends on whether the log goes on after the origin.
    bins = grid.bins(clock, log.arrival[0], log.arrival[-1] + tick)
    return {name: Counts.of(log.arrival[rows], bins, grid, log.unknown_spans(name)) for name, rows in log.sequences()}


def _total(tables: list[Counts]) -> Counts:
    longest = max(tables, key=lambda counts: len(counts.arrivals))
    arrivals = np.sum([counts.on_days_of(longest).arrivals for counts in tables], axis=0)
    return replace(longest, arrivals=arrivals, parts=np.sum([counts.parts for counts in tables], axis=0))
