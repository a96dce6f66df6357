"""The slow model of demand. It has no weights: it filters the training log's counts together with a history's."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from dgst.errors import InputError
from dgst.logs.clock import Clock
from dgst.logs.customers import Customers
from dgst.model.demand.counts import PARTS, Counts, Grid
from dgst.model.demand.holidays import Holidays
from dgst.model.demand.outlook import Outlook, among_peers, outlook_of
from dgst.model.demand.sharing import fit_sharing

_LONGEST_MEMORY = 1500  # days
_MOST_KEPT = 300_000  # counts in a saved model, over all groups
_FEWEST_DAYS = 14  # that a saved model keeps, however many groups it has


@dataclass(frozen=True)
class Demand:
    """The counts of arrivals that a model keeps, from which it forecasts each group's demand.

    Args:
        tick: The resolution of arrivals.
        counts: Each group's arrivals, from the training log.
        least_clumping: 1 for an interval report, whose arrivals are taken to be at least as random as Poisson's.
    """

    grid: Grid
    tick: float
    counts: dict[str, Counts]
    holidays: Holidays
    least_clumping: float = 0.0

    @classmethod
    def fit(cls, log: Customers, holidays: Holidays, earlier: "Demand | None" = None) -> Self:
        """Count a log's arrivals, after those of an ``earlier`` model where the log carries on from them."""
        groups = len(np.unique(log.group))
        grid = Grid.suiting(log.clock, log.arrival_tick, float(np.ptp(log.arrival)), len(log) / groups)
        if earlier is not None and earlier.grid.has_calendar and log.arrival_tick <= earlier.grid.hour_length:
            grid = earlier.grid
        counts = _count(log, log.clock, grid, log.arrival_tick)
        if earlier is not None and earlier.grid == grid and grid.has_calendar:
            for name in counts.keys() & earlier.counts.keys():
                joined = _joined(grid, earlier.counts[name], log.clock, log.arrival[0], counts[name])
                if joined.seam is None:
                    counts[name] = joined
        kept = int(np.clip(_MOST_KEPT // (groups * grid.hours), _FEWEST_DAYS, _LONGEST_MEMORY))
        counts = {name: table.latest(kept) for name, table in counts.items()}
        demand = cls(grid, log.arrival_tick, counts, Holidays(), 0.0 if log.interval is None else 1.0)
        return demand.with_holidays(holidays)

    def to_json(self) -> dict[str, Any]:
        counts = {name: table.to_json() for name, table in self.counts.items()}
        return vars(self) | {"grid": asdict(self.grid), "counts": counts, "holidays": asdict(self.holidays)}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        counts = {name: Counts.from_json(table) for name, table in saved["counts"].items()}
        return cls(Grid(**saved["grid"]), saved["tick"], counts, Holidays(**saved["holidays"]), saved["least_clumping"])

    def with_holidays(self, holidays: Holidays) -> Self:
        if holidays and not self.grid.has_calendar:
            raise InputError("`holidays` needs a model of a log with dates, at least two days long.")
        return replace(self, holidays=holidays)

    def outlooks(self, history: Customers | None, clock: Clock, origin: float) -> dict[str, Outlook]:
        """Return each group's demand as known at ``origin``. ``history`` must end before then.

        Nothing that the training log shows from ``origin`` on is used, unless there is nothing else to go by.
        """
        hours = clock.wall(np.array([origin]))[0] / self.grid.hour_length
        known = {name: counts.known_at(hours) for name, counts in self.counts.items()}
        if history is None:
            if not clock.dated or not any(counts.arrivals.any() for counts in known.values()):
                known = self.counts
            tables = {
                name: _leading_up_to(self.grid, counts, int(hours // self.grid.hours)) for name, counts in known.items()
            }
        else:
            tables = _count(history, clock, self.grid, self.tick)
            for name in tables.keys() & known.keys():
                tables[name] = _joined(self.grid, known[name], clock, history.arrival[0], tables[name])
        tables = {name: table.latest(_LONGEST_MEMORY) for name, table in tables.items()}
        pooled = _total(list(tables.values())) if len(tables) > 1 else None
        first = min(table.first_day for table in tables.values())
        holidays = self.holidays.around(first, max(table.last_day for table in tables.values()))
        has_parts = self.tick <= self.grid.hour_length / PARTS
        outlooks = {
            name: outlook_of(
                counts, self.grid, holidays, has_parts, pooled and pooled.on_days_of(counts), self.least_clumping
            )
            for name, counts in tables.items()
        }
        if pooled is None:
            return outlooks
        groups = among_peers(list(outlooks.values()))
        sharings = fit_sharing([group.history for group in groups], [group.shape.clumping for group in groups])
        groups = [replace(group, sharing=sharing) for group, sharing in zip(groups, sharings, strict=True)]
        return dict(zip(outlooks, groups, strict=True))


def _leading_up_to(grid: Grid, kept: Counts, day: int) -> Counts:
    """Return ``kept``, moved by whole weeks to just before ``day`` if it lies after that day or long before it."""
    if kept.last_day <= day <= kept.last_day + _LONGEST_MEMORY // 4:
        return kept
    weeks = (day - kept.last_day - 1) // grid.week
    return replace(kept, first_day=kept.first_day + weeks * grid.week)


def _joined(grid: Grid, kept: Counts, clock: Clock, moment: float, later: Counts) -> Counts:
    """Return the training log's counts before ``moment``, followed by those of a ``later`` log that begins then."""
    day, hour = divmod(int(clock.wall(np.array([moment]))[0] // grid.hour_length), grid.hours)
    earlier = kept.before(day, hour)  # the later log has its first hour again
    if not earlier.watched.any():
        return later
    if day < kept.last_day:
        earlier = replace(earlier, parts=np.zeros_like(earlier.parts))  # they hold days that the later log has too
    is_linked = day <= kept.last_day + grid.week
    return replace(_leading_up_to(grid, earlier, day).then(later), seam=None if is_linked else later.first_day)


def _count(log: Customers, clock: Clock, grid: Grid, tick: float) -> dict[str, Counts]:
    # Watching ends with the last arrival, so that nothing depends on whether the log goes on after the origin.
    bins = grid.bins(clock, log.arrival[0], log.arrival[-1] + tick)
    return {name: Counts.of(log.arrival[rows], bins, grid, log.unknown_spans(name)) for name, rows in log.sequences()}


def _total(tables: list[Counts]) -> Counts:
    longest = max(tables, key=lambda counts: len(counts.arrivals))
    arrivals = np.sum([counts.on_days_of(longest).arrivals for counts in tables], axis=0)
    return replace(longest, arrivals=arrivals, parts=np.sum([counts.parts for counts in tables], axis=0))
