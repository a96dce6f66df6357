"""The hard rules of a log, which a smooth distribution would break. Each is kept only if the log clearly shows it."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from dgst.logs.clock import WEEK, Clock, snap
from dgst.logs.customers import Customers
from dgst.nn.features.calendar import SINCE_MONDAY
from dgst.nn.features.inputs import Inputs
from dgst.nn.features.point_masses import PointMass
from dgst.nn.features.profile import Profile
from dgst.nn.features.repeats import overlaps

_BROKEN = 0.02  # the share of rows
_PRECISION = 2e-6  # of a duration that was a standardised logarithm in single precision


@dataclass
class Rules:
    """The hard rules that a training log's arrivals and durations keep to.

    Args:
        piles: The point masses, which are lengths that many durations have. Any limit comes first.
        heaps: Each step that a share of the other durations is rounded to, with that share.
        step: The unit that durations are whole numbers of, if that is coarse; else 0.
        values: All durations that occur, if they are few.
        shortest: The least of the training log's durations.
        departure_pace: The pace in each quarter of an hour of the week, if departures follow the clock.
        copied: The key, as a place among a customer's keys, whose customers may be near copies of the last.
        exclusive: The covariates whose labels cannot be there twice.
        timetable: For each minute of each weekday, the rate of arrivals over that of its hour.
    """

    piles: list[PointMass] = field(default_factory=list)
    heaps: list[list[float]] = field(default_factory=list)
    step: float = 0.0
    values: list[float] = field(default_factory=list)
    shortest: float = 0.0
    departure_pace: list[float] | None = None
    copied: int | None = None
    exclusive: list[str] = field(default_factory=list)
    timetable: list[list[float]] | None = None

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        return cls(**saved | {"piles": [PointMass(**point_mass) for point_mass in saved["piles"]]})

    @property
    def limit(self) -> PointMass | None:
        return self.piles[0] if self.piles and self.piles[0].offsets else None

    @property
    def departure_clock(self) -> Profile:
        """The time change that departures follow, which is real time if there is no such rule."""
        return Profile(np.array(self.departure_pace or [1.0]))

    def kept_by(self, log: Customers) -> "Rules":
        """Drop the rules that a later log breaks. A broken limit stays a point mass, so networks keep their shapes."""
        left = log.take(np.flatnonzero(~log.is_open & ~log.is_lost))
        rules = replace(self, step=self.step * (left.duration_tick >= self.step))
        if not np.isin(left.duration, self.values).all():
            rules.values = []
        if (limit := self.limit) is not None and limit.offsets is not None and len(left):
            is_over = left.duration > limit.lengths(left.rows) + limit.offsets[-1] + left.duration_tick
            rules.piles = [replace(limit, offsets=None), *self.piles[1:]] if is_over.mean() > _BROKEN else self.piles
        is_twice = {name: overlaps(left, left.rows[name].factorize()[0]) for name in self.exclusive}
        rules.exclusive = [name for name, overlap in is_twice.items() if overlap.sum() <= 2 * _BROKEN * len(left)]
        return rules

    def inputs(self, log: Customers, clock: Clock) -> Inputs:
        """Return the inputs ``piles``, ``edge`` and ``phase``, as far as there are such rules."""
        arrays = {}
        if self.piles:
            arrays["piles"] = np.column_stack([point_mass.lengths(log.rows) for point_mass in self.piles])
        if self.limit is not None:
            arrays["edge"] = self.limit.edges(arrays["piles"][:, 0])
        if self.departure_pace is not None:
            arrays["phase"] = (log.wall(clock) + SINCE_MONDAY) % WEEK
        return {name: torch.from_numpy(array) for name, array in arrays.items()}

    def unrounded(self, log: Customers, tick: float, uniform: np.ndarray) -> np.ndarray:
        """Spread each duration of ``log`` over the step that it may be rounded to. Point masses stay exact."""
        durations = log.duration
        steps = np.full(len(log), tick)
        for step, _ in reversed(self.heaps):
            steps[(np.abs(durations - snap(durations, step)) < tick / 2) & (durations > 0)] = step
        low, high = np.maximum(durations - steps / 2, 0), durations + steps / 2
        unrounded = high - uniform * (high - low)
        for point_mass in reversed(self.piles):
            edges = point_mass.edges(point_mass.lengths(log.rows))
            exact = edges if point_mass.offsets is None else np.maximum(durations, edges)
            unrounded = np.where(point_mass.holds(log.rows, durations, tick), exact, unrounded)
        return unrounded

    def cut(self, rows: pd.DataFrame) -> np.ndarray:
        """Return the durations of ``rows``, cut at their limit. That is for stays which a system has stretched."""
        durations = rows["duration"].to_numpy()
        if (limit := self.limit) is None or not limit.offsets:
            return durations
        return np.fmin(durations, limit.lengths(rows) + np.median(limit.offsets))

    def recorded(self, durations: torch.Tensor, tick: float) -> torch.Tensor:
        """Round ``durations`` as the log would. Gradients pass through the rounding as if there were none."""
        exact = durations.detach()
        if self.values:
            values = exact.new_tensor(self.values)
            rounded = values[torch.searchsorted((values[1:] + values[:-1]) / 2, exact.contiguous())]
        elif self.step:
            rounded = ((exact / self.step).round() * self.step).clamp(min=min(self.shortest, self.step))
        elif self.piles or self.heaps:
            nearest = (exact / tick).round() * tick
            rounded = torch.where((nearest - exact).abs() <= _PRECISION * exact, nearest, exact)
        else:
            return durations
        return torch.where(exact.isfinite(), rounded + (durations - exact), exact)
