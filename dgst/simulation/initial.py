"""What a simulation or a forecast starts from: the time, the history as known then, and each group's demand."""

import shlex
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dgst.errors import InputError
from dgst.logs.clock import DAY, MINUTE, WEEK, Clock
from dgst.logs.customers import Customers
from dgst.logs.values.durations import length_of
from dgst.logs.values.timeline import moment_of
from dgst.model.demand.holidays import Holidays, date_of
from dgst.model.demand.model import Demand
from dgst.model.demand.outlook import Outlook
from dgst.model.demand.population import Column, fit_population, in_log_order
from dgst.model.demand.recent import FEWEST_ROWS, recent_customers
from dgst.model.fitted import Fitted
from dgst.model.routing.cases import entries_of
from dgst.nn.features.marks import RECENT

USUAL_ARRIVALS = 2000  # the default horizon, where the log has no dates
_NAMED_DAYS = 3
_STEEP_GROWTH = 2.0
_MIDPOINTS = (0.125, 0.375, 0.625, 0.875)  # of a horizon, at which its rate of arrivals is read


@dataclass(frozen=True)
class InitialConditions:
    """The moment at which a simulation begins, and all that is known then.

    Args:
        log: The history as it was given.
        history: Those of its customers who came from outside, as they were known at ``begin``.
        clock: Tells the time of day as the model does.
        demand: The model's, with the holidays that were asked for; None if it has only the point process.
        origin: The time from which the training log's counts are unknown, if a start was chosen.
    """

    model: Fitted
    log: Customers | None
    history: Customers | None
    clock: Clock
    begin: float
    demand: Demand | None
    origin: float | None = None

    @classmethod
    def of(cls, model: Fitted, log: Customers | None, start: Any = None, holidays: Any = None) -> "InitialConditions":
        """Begin after the history ``log``. The other arguments are those of ``dgst.Model.simulate``."""
        history = None if log is None else entries_of(model, log)
        if history is not None:
            model.features.check_clock(history, "history")
        clock = model.features.clock if history is None else history.local_clock(model.features.clock)
        demand = model.demand
        if holidays is not None:
            if demand is None:
                raise InputError("`holidays` needs the slow demand model, which this model lacks. Train it again.")
            demand = demand.with_holidays(Holidays.given(holidays))
        initial = cls(model, log, history, clock, _end_of(model, _offered(model, history)), demand)
        return initial if start is None else initial.at(moment_of("start", start, clock))

    @classmethod
    def before(cls, model: Fitted, log: Customers, history: Customers | None) -> "InitialConditions":
        """Begin at the first arrival of ``log``, and on its clock."""
        begin = float(log.arrival[0])
        initial = cls.of(model, history)
        if initial.history is not None and initial.history.arrival[0] >= begin:
            initial = cls.of(model, None)
        return replace(initial.at(begin), clock=log.local_clock(model.features.clock))

    def at(self, begin: float) -> "InitialConditions":
        """Begin at another time, knowing nothing of what came after it."""
        history = self.history
        if history is not None:
            if history.arrival[0] >= begin:
                raise InputError(f"`start` lies before the history, which runs from {history.span_text}.")
            history = replace(history.between(-np.inf, begin), until=min(begin, history.until))
        return replace(self, begin=begin, history=history, origin=begin)

    @property
    def shown_clock(self) -> Clock:
        """The clock of the times that users get back."""
        return self.clock if self.history is None else self.history.clock

    @cached_property
    def offered(self) -> Customers | None:
        """The history with those who gave up, if the model counts them as demand."""
        return _offered(self.model, self.history)

    @property
    def lacks_abandoned(self) -> bool:
        """Whether the model counts those who gave up as demand, but the history does not list them."""
        history = self.history
        has_only_served = history is not None and history.has_durations and history.abandoned is None
        return self.model.memory.counts_abandoned and has_only_served

    @cached_property
    def pasts(self) -> dict[str, Customers]:
        """Each group's part of the history."""
        history = self.history
        return {} if history is None else {name: history.take(rows) for name, rows in history.sequences()}

    @cached_property
    def rates(self) -> dict[str, float]:
        """Each group's mean rate of arrivals so far."""
        if self.history is None:
            return self.model.memory.rates
        span = self.begin - self.history.arrival[0] + self.model.features.arrival_tick
        return {name: len(past) / span for name, past in self.pasts.items()}

    @cached_property
    def outlooks(self) -> dict[str, Outlook]:
        """Each group's coming demand, given the history. The model must have a demand model."""
        assert self.demand is not None
        # A log that ends with an arrival has seen the whole tick of that arrival.
        origin = self.begin + self.demand.tick if self.origin is None else self.origin
        return self.demand.outlooks(self.offered, self.clock, origin)

    def _rate_at(self, moment: float) -> float:
        """Return the rate of all groups' arrivals on a mean day then, if the latest trend goes on."""
        assert self.demand is not None
        day = self.demand.grid.day_length
        days = (moment - self.begin) / day
        return sum(outlook.daily * outlook.level.growth(days) for outlook in self.outlooks.values()) / day

    def expected_arrivals(self, length: float) -> float:
        """Guess the arrivals within ``length``, by the mean rate so far or by the latest trend if that gives more."""
        rate = sum(self.rates.values())
        if self.demand is not None:
            rate = max(rate, float(np.mean([self._rate_at(self.begin + length * share) for share in _MIDPOINTS])))
        return float(rate) * length

    @cached_property
    def in_progress_count(self) -> int:
        """The number of the history's customers or visits that are present at the start, as far as it shows."""
        if self.log is None or not self.log.has_durations:
            return 0
        return int(np.sum((self.log.arrival <= self.begin) & (self.log.departure > self.begin)))

    def shortened(self, length: float, most: float) -> float:
        """Return ``length``, halved until the ``most`` arrivals are no longer expected within it."""
        while self.demand is not None and self._rate_at(self.begin + length) * length > most:
            length /= 2
        return length

    def growth_hint(self, end: float) -> list[str]:
        """Return a sentence if most of the demand at ``end`` comes of carrying a trend on."""
        if self.demand is None or (growth := self._rate_at(end) / self._rate_at(self.begin)) < _STEEP_GROWTH:
            return []
        return [
            f"Arrivals were rising steeply, and that is carried on, to {growth:,.1f} times their latest level at the "
            "end. If the rise will not go on, shorten `horizon`, or end the history before it."
        ]

    def region_hint(self) -> list[str]:
        """Return a sentence if the log is empty on days that are holidays in one region but not in the country."""
        if self.demand is None or not self.demand.holidays.country:
            return []
        outlooks = self.outlooks.values()
        empty = {day.day for outlook in outlooks for day in outlook.special_days if day.kind == "missing"}
        histories = [outlook.history for outlook in outlooks]
        busy = {int(day) for history in histories for day in history.numbers[history.totals > 0]} - empty
        if (better := self.demand.holidays.better_region(empty, busy)) is None:
            return []
        region, days = better
        return [
            f"The log is empty on {', '.join(str(date_of(day)) for day in days[-_NAMED_DAYS:])}, which the calendar of "
            f"{self.demand.holidays.country} lacks and that of {region} has. Try holidays={shlex.quote(region)}."
        ]

    @cached_property
    def population(self) -> list[Column]:
        """The mix of covariates: the history's recent one, or the training log's if the history is too short."""
        trained, history = self.model.memory.population, self.offered
        names = [column.name for column in trained]
        if history is None or not set(names) - {"group"} or any(name not in history.rows for name in names):
            return trained
        if self.demand is None or len(history) < FEWEST_ROWS // 2:
            latest = history.rows[-RECENT:]
            return [column if column.name == "group" else column.including(latest[column.name]) for column in trained]
        kinds = {column.name: column.kind for column in in_log_order(trained) if column.name in history.kinds}
        rows = history.rows[["arrival", "duration", *names]]
        recent = recent_customers(replace(history, rows=rows, kinds=kinds, clock=self.clock))
        features = self.model.features
        return fit_population(recent, features.mark_order, has_all_labels=True, exclusive=features.rules.exclusive)

    def length(self, horizon: Any) -> float:
        """Return the argument ``horizon`` in the log's unit."""
        if horizon is None:
            return WEEK if self.clock.dated else USUAL_ARRIVALS / sum(self.rates.values())
        return length_of("horizon", horizon, self.clock.seconds)

    def next_period(self, period: float) -> float:
        """Return the first moment from ``begin`` on at which the wall clock begins a period, or else a minute."""
        if not self.clock.dated:
            return self.begin
        step = DAY if period % DAY == 0 else period if DAY % period == 0 else MINUTE
        wall = self.clock.wall(np.array([self.begin]))
        if step == DAY and self.clock.timezone:  # the clocks may change before midnight
            return float(self.clock.from_wall(wall + -wall % DAY)[0][0])
        return self.begin + float(-wall[0] % step)


def _offered(model: Fitted, history: Customers | None) -> Customers | None:
    return history.everyone()[0] if history is not None and model.memory.counts_abandoned else history


def _end_of(model: Fitted, history: Customers | None) -> float:
    """Return the moment after which nothing is known: the end of the history, or else of the training log."""
    if history is None:
        return model.memory.span[1] if model.features.clock.dated else 0.0
    # An export often holds the departures, but not the arrivals, that came after its last arrival.
    return history.until if history.cut else float(history.arrival[-1])
