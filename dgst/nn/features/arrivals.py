"""Turn a log's arrivals into the tensors that the point process reads and predicts."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from dgst.logs.clock import WEEK, Clock, tick_bounds
from dgst.logs.customers import Customers
from dgst.nn.features.calendar import CALENDAR, SINCE_MONDAY, calendar
from dgst.nn.features.inputs import Inputs, collect, storage
from dgst.nn.features.marks import REPEAT_INPUTS, Marks, previous_rows
from dgst.nn.features.profile import FLAT, Profile, fit_pace
from dgst.utils.threads import few_threads

GAP_INPUTS = 3  # two measures of the gap, and whether the arrival is its group's first
WIDEST_LOG_GAP = 6.0  # in standard deviations
WIDEST_LOG_PACE = 3.0
LONGEST_GAP = 400.0  # in typical gaps. Beyond these two the LSTM would only extrapolate.
_FEW_EMPTY = 0.1  # runs of ticks with no arrival, for each tick that follows another at once
_TRUSTED = 200  # gaps, from which a group's own mean counts more than that of all
_MANY_GROUPS, _USUAL_SILENCE = 20, 8.0  # and the mean gaps within which nine in ten have an arrival before the end
_AHEAD = (1, 3, 7, 15)  # minutes
_CHUNK, _DEVICE_CHUNK = 512, 8192


def chunks(rows: np.ndarray, length: int) -> Iterator[tuple[np.ndarray, int]]:
    """Yield ``rows`` in pieces padded to one length, each with its true length.

    Equal shapes mean equal rounding and equal random numbers, so a result never depends on how many rows follow.
    """
    for start in range(0, len(rows), length):
        piece = rows[start : start + length]
        yield np.pad(piece, (0, length - len(piece)), mode="edge"), len(piece)


@dataclass
class GapFacts:
    """The facts about a log's gaps that a simulation needs. Lengths are in the network's unit.

    Args:
        means: Each group's mean gap. A short group's is near that of all, as the network's own gaps will be.
        longest: The longest gap, over the mean of its group.
        are_ticks: Whether nearly every tick of the clock has several arrivals, so that the log shows only their number.
        lead_in: The most arrivals to make up for a history. In short sequences only a dense one gets far.
        bias: The mean gap that the network draws when it reads gaps of the usual mean, over that mean. One that has
            learned a growing log expects more growth, but in a simulation the level is the demand model's to decide.
    """

    means: dict[str, float]
    longest: float
    are_ticks: bool
    lead_in: int
    bias: float = 1.0


def usual_mean(gaps: np.ndarray) -> float:
    """Return the mean gap with the longest thousandth cut short, so a month that an export lacks is no long gap."""
    return float(np.minimum(gaps, np.quantile(gaps, 0.999, method="nearest")).mean())


class ArrivalReader(nn.Module):
    """The clock, weekly profile and scales of a point process, which are saved with its weights.

    A subclass's ``forward`` takes what ``encode`` gives and a state, and returns h and the next state.
    """

    pace: Tensor
    scaler: Tensor
    plain: Tensor

    def __init__(
        self,
        clock: Clock,
        tick: float,
        span: float,
        hidden: int,
        calendar: bool,
        has_exponential: bool,
        marks: Marks | None,
        timetable: list[list[float]] | None,
    ) -> None:
        super().__init__()
        self.clock, self.tick, self.span = clock, tick, span
        self.hidden = hidden
        self.has_exponential = has_exponential
        self.calendar = calendar and clock.dated
        self.marks = marks
        self.timetable = None if timetable is None else np.ravel(timetable)
        # The pace tells the mixture where gaps of a fixed length on the clock, as in a batch, lie in operational time.
        paces = has_exponential * (1 if timetable is None else 1 + len(_AHEAD))
        self.time_inputs = GAP_INPUTS + (CALENDAR + paces if self.calendar else 0)
        if has_exponential:
            # Whether the arrivals are Poisson on the weekly profile, and the mean gap in the network's unit.
            self.register_buffer("plain", torch.tensor([0.0, 1.0], dtype=torch.float64))
        self.register_buffer("pace", torch.tensor(FLAT))
        # The typical operational gap, then the mean and deviation of log gaps in that unit.
        self.register_buffer("scaler", torch.tensor([1.0, 0.0, 1.0], dtype=torch.float64))

    def fit_scalers(self, log: Customers) -> None:
        """Learn the weekly profile and the scale of the gaps, before any training."""
        if self.calendar:
            self.pace.copy_(torch.tensor(fit_pace(log.wall(self.clock), self.tick)))
        gaps = self.operational_gaps(log, self.tick / 4)[~np.isnan(log.gap)]
        # A long silence must not set the unit, so the mean leaves out the extremes.
        unit = np.minimum(gaps, np.quantile(gaps, 0.98)).mean()
        logs = np.log(gaps / unit)
        self.scaler.copy_(torch.tensor([unit, logs.mean(), max(logs.std(), 0.1)]))
        if self.has_exponential:
            self.plain[1] = gaps.mean() / unit

    def operational_gaps(self, log: Customers, least: float = 0.0) -> np.ndarray:
        """Return the operational time before each arrival, for a real gap of at least ``least``; NaN for a first."""
        return self.profile.operational(log.wall(self.clock) - log.gap, np.maximum(log.gap, least))

    def gap_facts(self, log: Customers) -> GapFacts:
        gaps = self.operational_gaps(log) / self.unit
        usual = usual_mean(gaps[~np.isnan(gaps)])
        by_group = {name: gaps[rows[1:]] for name, rows in log.sequences() if len(rows) > 1}
        means = {
            name: (len(of_group) * usual_mean(of_group) + _TRUSTED * usual) / (len(of_group) + _TRUSTED)
            for name, of_group in by_group.items()
        }
        longest = max((of_group.max() / means[name] for name, of_group in by_group.items()), default=LONGEST_GAP)
        lead_in = int(np.median([len(of_group) for of_group in by_group.values()])) // 8
        ticks = np.round(log.gap / self.tick)
        are_ticks = np.sum(ticks > 1) < _FEW_EMPTY * np.sum(ticks == 1) and np.mean(ticks == 0) > 0.5
        return GapFacts(means, float(longest), bool(are_ticks), lead_in)

    @property
    def unit(self) -> float:
        """The typical gap in operational time. The laws of the network count in it."""
        return self.scaler[0].item()

    @cached_property
    def profile(self) -> Profile:
        """The weekly profile of demand. It is cached, so use it only once ``pace`` is fitted or loaded."""
        pace = self.pace.cpu().numpy().copy()
        if self.timetable is None:
            return Profile(pace)
        return Profile(pace.repeat(60) * self.timetable, self.tick / 2)  # a time stamp stands for the tick after it

    @property
    def sees_pace(self) -> bool:
        """Whether the network reads the pace of the hour, and no finer one."""
        return self.calendar and self.has_exponential and self.timetable is None and not self.profile.flat

    @cached_property
    def pace_inputs(self) -> np.ndarray:
        """The log pace of the hour, and any timetable's in the next minutes: (equal parts of the week, inputs)."""
        paces = self.pace.cpu().numpy()[:, None]
        if self.timetable is not None:
            passed = np.append(0, np.cumsum(np.tile(self.timetable, 2)))
            minutes = np.arange(len(self.timetable))
            ahead = [(passed[minutes + count] - passed[minutes]) / count for count in _AHEAD]
            paces = np.column_stack([paces.repeat(60), *ahead])
        return np.log(paces).clip(-WIDEST_LOG_PACE, WIDEST_LOG_PACE)

    def encode(self, wall: np.ndarray, gap: np.ndarray, marks: np.ndarray | None = None, speed: float = 1.0) -> Tensor:
        """Return the network's input, shape (n, width), for arrivals at ``wall`` after a ``gap`` (NaN for a first).

        Args:
            marks: From ``mark_inputs``. Without them, every mark is a rare one.
            speed: How many times faster than usual operational time passes.
        """
        unit, mean, deviation = self.scaler.tolist()
        tick = self.tick
        first = np.isnan(gap)
        gap = np.where(first, 0, gap)
        passed = self.profile.operational(wall - gap, np.maximum(gap, tick / 4)) * (speed / unit)
        width = self.time_inputs + (len(self.marks) + REPEAT_INPUTS if self.marks else 0)
        out = np.zeros((len(wall), width), np.float32)
        out[:, 0] = np.clip((np.log(passed) - mean) / deviation, -WIDEST_LOG_GAP, WIDEST_LOG_GAP) * ~first
        out[:, 1] = np.log1p(np.minimum(passed, LONGEST_GAP)) * ~first
        out[:, 2] = first
        if self.calendar:
            out[:, GAP_INPUTS : GAP_INPUTS + CALENDAR] = calendar(wall, tick, self.span)
        if self.calendar and self.has_exponential:
            part = (wall + SINCE_MONDAY) % WEEK // (WEEK / len(self.pace_inputs))
            out[:, GAP_INPUTS + CALENDAR : self.time_inputs] = self.pace_inputs[part.astype(int)]
        if marks is not None:
            out[:, self.time_inputs :] = marks
        return torch.from_numpy(out)

    def mark_inputs(self, log: Customers, previous: np.ndarray) -> np.ndarray | None:
        """Return the marks of ``log`` as ``encode`` takes them, or None if the network or the log has none."""
        return self.marks.inputs(log.rows, previous) if self.marks and self.marks.are_in(log) else None

    def targets(self, log: Customers, with_last: bool = False) -> Inputs:
        """Return the gap that follows each arrival in its group. This is where targets are shifted by one step.

        A recorded gap stands for all that round to it. Those lie between ``low`` and ``high`` in the network's unit,
        a range ``width`` long in the log's. ``known`` is false for a group's last arrival.

        Args:
            with_last: Whether a last gap is known to outlast the log, where many groups were all watched to its end.
                Without those, the gaps of short sequences would seem shorter than they are. They are ``endless``.
        """
        following = pd.Series(log.gap).groupby(log.group).shift(-1).to_numpy()
        shortest, longest = tick_bounds(np.nan_to_num(following), self.tick)
        silence = log.arrival[-1] - log.arrival
        is_last = np.isnan(following)
        is_endless = is_last & with_last & (is_last.sum() >= _MANY_GROUPS)
        if is_endless.any():
            is_endless &= np.quantile(silence[is_last], 0.9) < _USUAL_SILENCE * np.nanmean(following)
        wall = log.wall(self.clock)

        def in_unit(gaps: np.ndarray) -> np.ndarray:
            return np.maximum(self.profile.operational(wall, gaps) / self.unit, 1e-30)

        arrays = {
            "low": in_unit(np.where(is_endless, silence, shortest)),
            "high": np.where(is_endless, 1e9, in_unit(longest)),
            "width": np.where(is_endless, 1, longest - shortest),
            "known": ~is_last | is_endless,
        }
        if is_endless.any():
            arrays["endless"] = is_endless
        return {name: torch.from_numpy(array) for name, array in arrays.items()}

    def encode_all(self, log: Customers) -> Tensor:
        wall = log.wall(self.clock)
        marks = self.mark_inputs(log, previous_rows(log.group)) if self.marks else None
        return collect(
            0, len(log), lambda rows: self.encode(wall[rows], log.gap[rows], None if marks is None else marks[rows])
        )

    @few_threads()
    @torch.no_grad()
    def states(self, log: Customers, first: int = 0) -> Tensor:
        """Compute the state h after each arrival from row ``first`` on, shape (n, hidden), on the CPU."""
        encoded = self.encode_all(log)
        device = self.pace.device
        out = storage(len(log) - first, self.hidden)
        for _, rows in log.sequences():
            state = None
            for piece, length in chunks(rows, _CHUNK if device.type == "cpu" else _DEVICE_CHUNK):
                hidden, state = self(encoded[piece][:, None].to(device).float(), state)
                wanted = np.flatnonzero(piece[:length] >= first)
                out[piece[wanted] - first] = hidden.cpu()[wanted, 0].to(out.dtype)
        return out
