"""The log of a service system: one row per customer, in arrival order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import Clock, tick_of

Kind = Literal["numeric", "categorical", "tags"]
TAG_SEPARATOR = "\x1f"
MAX_TAGS = 5
RESERVED = ("arrival", "duration", "open", "wait", "group")


@dataclass
class Reading:
    """How a log was read.

    Args:
        source: The names of its files.
        format: The known format, or "table".
        rows: Customers found, before any was set aside.
        roles: The column behind each role.
        options: The arguments that would read another log of the same kind.
        notes: Every guess and conversion, in words.
        set_aside: For each reason, the ``count`` of unusable customers and some ``examples`` of where they are.
        left_out: The same for records that are no customers, or that `where` or `until` excluded.
    """

    source: str = ""
    format: str = "table"
    rows: int = 0
    roles: dict[str, str] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    set_aside: dict[str, dict[str, Any]] = field(default_factory=dict)
    left_out: dict[str, dict[str, Any]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class Log:
    """Customers in arrival order. Make one with :func:`dgst.read_log`; see its rows with :meth:`to_frame`.

    ``_rows`` has ``arrival`` and ``duration``, then ``wait`` and ``group`` where known, then the covariates. Its
    index is each customer's place in the input. Its durations may run past ``_until``, the end of observation:
    ``_duration`` hides those, and they come to light only when this log is the history of a later one. ``_cut``
    says that ``_until`` was chosen, so that arrivals too were watched up to it.
    """

    _rows: pd.DataFrame
    _until: float
    _clock: Clock = field(default_factory=Clock)
    _kinds: dict[str, Kind] = field(default_factory=dict)
    _reading: Reading = field(default_factory=Reading)
    _ids: pd.Series | None = None
    _cut: bool = False

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"Log({len(self):,} customers, {self._open.sum():,} open, {self._span}, covariates={list(self._kinds)})"

    @property
    def reading(self) -> Reading:
        """How the log was read: the column behind each role, every guess, and the rows set aside."""
        return self._reading

    def to_frame(self) -> pd.DataFrame:
        """One row per customer: ``arrival``, ``duration``, ``open``, ``wait`` and ``group`` if known, covariates."""
        frame = self._rows.reset_index(drop=True)
        frame["arrival"] = self._clock.stamps(self._arrival)
        frame["duration"] = self._duration
        frame.insert(2, "open", self._open)
        if "wait" in frame:
            frame["wait"] = frame["wait"].mask(self._open & (self._start > self._until))
        for name, kind in self._kinds.items():
            if kind == "tags":
                frame[name] = [split_tags(joined) for joined in frame[name]]
        return frame

    def split(self, fraction: float = 0.1) -> tuple["Log", "Log"]:
        """Split in time into ``(train, test)``, with the last ``fraction`` of the customers in ``test``.

        Tied arrivals stay together. A training customer still present when the test period begins is open.
        """
        if not isinstance(fraction, Real) or not 0 < fraction < 1:
            raise InputError(f"The test fraction must lie between 0 and 1; found {fraction!r}.")
        cuts = np.flatnonzero(np.diff(self._arrival) > 0) + 1
        if not len(cuts):
            raise InputError(f"A split needs at least two different arrival times; this log has {len(self)} at one.")
        cut = int(cuts[np.abs(cuts - len(self) * (1 - fraction)).argmin()])
        train = replace(self, _rows=self._rows.iloc[:cut], _until=float(self._arrival[cut]), _cut=True)
        return train, replace(self, _rows=self._rows.iloc[cut:])

    @property
    def _span(self) -> str:
        return f"{self._clock.moment(self._arrival[0])} to {self._clock.moment(self._arrival[-1])}"

    @cached_property
    def _arrival(self) -> np.ndarray:
        return self._rows["arrival"].to_numpy(float)

    @cached_property
    def _start(self) -> np.ndarray:
        """When service began. An open customer with no known wait is taken to be waiting still."""
        if "wait" not in self._rows:
            return self._arrival
        wait = self._rows["wait"].to_numpy(float)
        unknown = np.where(self._rows["duration"].isna(), np.inf, 0.0)
        return self._arrival + np.where(np.isnan(wait), unknown, wait)

    @cached_property
    def _open(self) -> np.ndarray:
        rounding = 4 * np.spacing(abs(self._until))
        return ~(self._start + self._rows["duration"].to_numpy(float) <= self._until + rounding)

    @cached_property
    def _duration(self) -> np.ndarray:
        return np.where(self._open, np.nan, self._rows["duration"].to_numpy(float))

    @cached_property
    def _departure(self) -> np.ndarray:
        return np.where(self._open, np.inf, self._start + self._duration)

    @cached_property
    def _limit(self) -> np.ndarray:
        """The longest duration that could have been seen for each customer: an open one's age."""
        return np.fmax(np.maximum(self._until - self._start, 0), self._duration)

    @cached_property
    def _observed(self) -> np.ndarray:
        """The duration, or for an open customer the age."""
        return np.where(self._open, self._limit, self._duration)

    @cached_property
    def _group(self) -> np.ndarray:
        return self._rows["group"].cat.codes.to_numpy(np.int64) if "group" in self._rows else np.zeros(len(self), int)

    @cached_property
    def _gap(self) -> np.ndarray:
        """Time since the previous arrival of the same group; NaN for a group's first."""
        return pd.Series(self._arrival).groupby(self._group).diff().to_numpy()

    @cached_property
    def _arrival_tick(self) -> float:
        return tick_of(np.diff(self._arrival), self._clock.seconds)

    @cached_property
    def _duration_tick(self) -> float:
        tick = tick_of(self._duration, self._clock.seconds)
        # A few round values, such as fixed slots of an hour, are no evidence of a coarse clock.
        few = len(pd.unique(self._duration[:100_000])) < 12
        return min(tick, self._arrival_tick) if few else tick

    def _local(self, clock: Clock) -> Clock:
        """The clock that tells the time of day as a model's ``clock`` does, whatever zone this log was written in."""
        return clock if clock.timezone and self._clock.timezone else self._clock

    def _wall(self, clock: Clock) -> np.ndarray:
        return self._local(clock).wall(self._arrival)

    def _sequences(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each group's name and row numbers."""
        if "group" not in self._rows:
            yield "", np.arange(len(self))
            return
        names = self._rows["group"].cat.categories
        order = np.argsort(self._group, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(self._group[order])) + 1):
            yield label(names[self._group[rows[0]]]), rows

    def _after(self, history: "Log | None") -> tuple["Log", np.ndarray]:
        """``history`` and this log as one, and the row numbers of this log's customers in it."""
        if history is None:
            return self, np.arange(len(self))
        past = history._rows
        # A history that runs on into this log holds some of its customers, who must not count twice.
        repeated = (history._arrival >= self._arrival[0]) & np.isin(history._arrival, self._arrival)
        past = past[~repeated & (history._arrival <= self._arrival[-1])]
        rows = stack_frames([past, self._rows]).sort_values("arrival", kind="stable")
        return replace(self, _rows=rows, _ids=None), np.flatnonzero(rows.index >= len(past))

    def _take(self, rows: np.ndarray | slice) -> "Log":
        return replace(self, _rows=self._rows.iloc[rows])


def stack_frames(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate rows under the columns of the last part, matching categories by their labels."""
    columns = {}
    for name, dtype in parts[-1].dtypes.items():
        pieces = [part[name] if name in part else pd.Series(np.nan, part.index) for part in parts]
        if not isinstance(dtype, pd.CategoricalDtype):
            columns[name] = pd.concat(pieces, ignore_index=True)
            continue
        alike = all(
            isinstance(each.dtype, pd.CategoricalDtype) and each.cat.categories.dtype == dtype.categories.dtype
            for each in pieces
        )
        columns[name] = pd.Series(pd.api.types.union_categoricals(pieces if alike else list(map(labelled, pieces))))
    return pd.DataFrame(columns)


def label(value: Any) -> str:
    """A category as text, the same whether a file stored 7, 7.0 or "7"."""
    return str(int(value)) if isinstance(value, float | np.floating) and value.is_integer() else str(value)


def labelled(column: pd.Series) -> pd.Categorical:
    """``column`` with text for categories."""
    values = pd.Categorical(column)
    codes, names = pd.Index([label(value) for value in values.categories], dtype="str").factorize()
    return pd.Categorical.from_codes(np.append(codes, -1)[values.codes], names)


def split_tags(joined: Any) -> list[str]:
    return joined.split(TAG_SEPARATOR) if isinstance(joined, str) and joined else []


def require_log(name: str, value: Any) -> Log:
    if not isinstance(value, Log):
        raise InputError(f"{name} must be a Log; found {type(value).__name__}. Pass it through dgst.read_log first.")
    return value
