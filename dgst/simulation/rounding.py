"""Simulated times as a log's columns would record them, with no service that overlaps the next on its server."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dgst.logs.clock import Clock, snap
from dgst.logs.writing.form import Form

_FUZZ = 1e-4  # of a step: so far may sums of floats miss the tick, or the tie between two ticks, that they lie on
_CONTINUOUS = 1e-6  # a step this fine is no more than the precision of the times


class Resolution(NamedTuple):
    """How one time of a visit is written: in whole steps, either as a length since its earlier time or on the clock."""

    step: float
    is_length: bool

    def written(self, times: np.ndarray, earlier: np.ndarray, clock: Clock, up_from: float = 0.5) -> np.ndarray:
        """Round ``times``. A fraction of a step goes up if it is at least ``up_from``, so 1 rounds down."""
        origin = earlier if self.is_length else times - clock.wall(times)
        return origin + np.floor((times - origin) / self.step + (1 - up_from) + _FUZZ) * self.step


class Rounding(NamedTuple):
    """The resolution of a log's arrivals, of its starts and of its ends."""

    arrival: Resolution
    start: Resolution
    end: Resolution

    @classmethod
    def of(cls, form: Form, arrival_tick: float, duration_tick: float) -> "Rounding":
        """Read the resolutions off ``form``. The ticks stand in where a column is missing or continuous."""
        steps = {field.holds: field.spelling.step * field.spelling.size for field in form.fields if field.spelling}

        def of_time(moment: str, length: str) -> Resolution:
            role = moment if moment in steps and length not in steps else length
            return Resolution(steps.get(role) or duration_tick, role == length)

        arrival = Resolution(steps.get("arrival") or arrival_tick, False)
        return cls(arrival, of_time("start", "wait"), of_time("departure", "duration"))

    def apply(self, rows: pd.DataFrame, pools: list[np.ndarray], clock: Clock) -> pd.DataFrame:
        """Return ``rows`` with their times rounded. ``pools`` has the served rows of each pool that has servers.

        Moments are rounded, and not lengths, so that a service still begins just as the last one ends.
        """
        came, duration = rows["arrival"].to_numpy(), rows["duration"].to_numpy()
        began = came + np.asarray(rows.get("wait", 0.0))
        is_finite = np.isfinite(duration)
        ended = began + np.where(is_finite, duration, 0)

        arrival = self.arrival.written(came, came, clock)
        start = np.maximum(self.start.written(began, arrival, clock), arrival)
        # A start that is coarser than the end takes its service along, so that the duration stays.
        end = self.end.written(ended + (start - began) * (self.start.step > self.end.step), start, clock)
        for served in pools:
            end[served] = self._before_next_start(began[served], ended[served], start[served], end[served], clock)

        step = min(resolution.step for resolution in self)
        lengths = {"wait": start - arrival, "duration": np.where(duration > 0, end - start, 0).clip(min=0)}
        lengths = {name: snap(values, step).round(9) for name, values in lengths.items()}
        lengths["duration"] = np.where(is_finite, lengths["duration"], duration)
        return rows.assign(arrival=arrival, **{name: values for name, values in lengths.items() if name in rows})

    def _before_next_start(
        self, began: np.ndarray, ended: np.ndarray, start: np.ndarray, end: np.ndarray, clock: Clock
    ) -> np.ndarray:
        """Return each rounded ``end``, but no later than the rounded start of any service that really began after it.

        That takes nothing off where starts and ends lie on one grid, unless floats put a tie on both sides. Where they
        do not, as with starts in seconds and ends in minutes, a busy pool's services lose a part of the coarser step.
        """
        order = np.argsort(began)
        earliest = np.minimum.accumulate(start[order][::-1])[::-1]
        following = np.searchsorted(began[order], ended - 16 * np.spacing(np.abs(ended)))
        limit = np.append(earliest, end.max(initial=0) + 2 * self.end.step)[following]
        finest = min(self.end.step, self.start.step, self.arrival.step if self.start.is_length else np.inf)
        if finest <= _CONTINUOUS:  # a reader's sums of floats could not tell a tie from an overlap
            limit = limit - 2 * finest - _FUZZ * self.end.step
        return np.minimum(end, self.end.written(limit, start, clock, up_from=1))
