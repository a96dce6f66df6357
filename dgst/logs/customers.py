"""Holds the customers of a service system, one row each, in arrival order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import Clock, tick_of
from dgst.utils.text import TEXT

if TYPE_CHECKING:
    from dgst.logs.example import Example, VisitShape

Kind = Literal["numeric", "categorical", "tags"]
TAG_SEPARATOR = "\x1f"
MAX_TAGS = 5
KIND_OF_OPTION = {"covariates": "numeric", "categorical": "categorical", "tags": "tags"}  # of `read_log`
FOREVER = np.finfo(float).max / 2  # an end of observation that leaves nobody open
RESERVED = ("arrival", "duration", "open", "wait", "group")
SERVER = "(server)"  # the column of who served each customer, under a name that no covariate has
LOST = "(lost)"  # the column that marks open rows whose departure was never recorded
MADE_UP = "(made up)"  # the `arrival` of a table that has durations alone
CASE, STATION = "(case)", "station"  # the columns of whose visit a row is, and to where, in the log of a network
AGE = "(age)"  # the column of the ages at which censored rows were last observed, if that was before `until`


@dataclass
class Reading:
    """A record of how a log was read: its roles, every guess, and the rows that were not used.

    Args:
        source: The names of its files.
        format: The known format, or "table".
        rows: Customers found, before any was set aside.
        roles: The column behind each role.
        options: The arguments that would read another log of the same kind.
        notes: Every guess and conversion, in words.
        set_aside: For each reason, the ``count`` of unusable customers and some ``examples`` of where they are.
        left_out: Such counts for records that are no customers, or that `where` or `until` excluded.
        abandoned: How many of those set aside left unserved. They have no duration, but still count as demand.
    """

    source: str = ""
    format: str = "table"
    rows: int = 0
    roles: dict[str, str] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    set_aside: dict[str, dict[str, Any]] = field(default_factory=dict)
    left_out: dict[str, dict[str, Any]] = field(default_factory=dict)
    abandoned: int = 0


@dataclass(frozen=True, eq=False, repr=False)
class Customers:
    """The customers of a log in arrival order, which a ``dgst.Log`` wraps.

    ``rows`` has ``arrival`` and ``duration``, then ``wait`` and ``group`` where known, then the covariates. Its
    index is each customer's place in the input. Its durations may run past ``until``, the end of observation:
    ``duration`` hides those, and they come to light only when this log is the history of a later one. ``cut``
    says that ``until`` was chosen, so that arrivals too were watched up to it.

    ``abandoned`` has those who left unserved, with the columns of ``rows``; their ``wait`` is how long they stayed.
    Everything here but ``everyone`` is about the served alone. ``priority`` and ``size`` name covariates.

    A row whose departure was lost has a stand-in for a duration, so that it counts as demand and as load for a usual
    time. ``is_lost`` keeps it out of losses and scores, and users see it as open.

    ``interval`` is the length of the intervals of a report of counts. Its customers' times are made up to fit them.
    If it gives the agents on duty, ``service`` has its rows: ``start``, ``length``, ``offered``, ``agents``, the mean
    ``wait``, the ``level`` served ``within`` a wait, and any ``group``. ``unknown`` has the ``start``, ``end``
    and ``group`` of the intervals that the report lacks, in which any number may have come.

    ``example`` shows how the source wrote its rows, if each was a customer. The log of a network has a row for each
    visit, and the ``shape`` of its table.
    """

    rows: pd.DataFrame
    until: float
    clock: Clock = field(default_factory=Clock)
    kinds: dict[str, Kind] = field(default_factory=dict)
    reading: Reading = field(default_factory=Reading)
    ids: pd.Series | None = None
    cut: bool = False
    has_durations: bool = True
    abandoned: pd.DataFrame | None = None
    priority: str | None = None
    interval: float | None = None
    service: pd.DataFrame | None = None
    within: float | None = None
    unknown: pd.DataFrame | None = None
    size: str | None = None
    example: "Example | None" = None
    shape: "VisitShape | None" = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def is_network(self) -> bool:
        return self.shape is not None

    def require_durations(self, purpose: str) -> None:
        if not self.has_durations:
            raise InputError(
                f"{purpose} needs durations, and {self.reading.source} has arrivals alone. Name its `departure` or its "
                "`duration`, if it has one."
            )

    def require_arrivals(self, purpose: str) -> None:
        if self.reading.roles.get("arrival") == MADE_UP:
            raise InputError(
                f"{purpose} needs arrivals, and {self.reading.source} has durations alone. Name its `arrival`, if it "
                "has one. `dgst distributions` works without."
            )

    def to_frame(self, abandoned: bool = False) -> pd.DataFrame:
        """Return the customers as the table that ``dgst.Log.to_frame`` describes."""
        if abandoned:
            everyone, gave_up = self.everyone()
            frame = everyone.to_frame()
            return frame.assign(duration=frame["duration"].mask(gave_up), abandoned=gave_up & ~everyone.is_open)
        frame = self.rows.drop(columns=[SERVER, LOST, AGE], errors="ignore").reset_index(drop=True)
        frame["arrival"] = self.clock.stamps(self.arrival)
        frame["duration"] = np.where(self.is_lost, np.nan, self.duration)
        frame.insert(2, "open", self.is_listed_open)
        if "wait" in frame:
            frame["wait"] = frame["wait"].mask(self.is_open & (self.start > self.until))
        if CASE in frame:
            frame.insert(0, "case", frame.pop(CASE))
        for name, kind in self.kinds.items():
            if kind == "tags":
                frame[name] = [split_tags(joined) for joined in frame[name]]
        return frame

    def split(self, fraction: float = 0.1) -> tuple["Customers", "Customers"]:
        """Split in time into ``(train, test)``, with the last ``fraction`` of the customers in ``test``.

        Tied arrivals stay together. A training customer still present when the test period begins is open.
        """
        if not isinstance(fraction, Real) or not 0 < fraction < 1:
            raise InputError(f"The test fraction must lie between 0 and 1; found {fraction!r}.")
        arrivals = self.rows.drop_duplicates(CASE)["arrival"].to_numpy() if self.is_network else self.arrival
        cuts = np.flatnonzero(np.diff(arrivals) > 0) + 1
        if not len(cuts):
            raise InputError(f"A split needs at least two different arrival times; this log has {len(self)} at one.")
        moment = float(arrivals[cuts[np.abs(cuts - len(arrivals) * (1 - fraction)).argmin()]])
        train = replace(self.between(-np.inf, moment), until=moment, cut=True)
        test = self.between(moment, np.inf)
        if self.is_network:
            begun = train.everyone()[0].rows[CASE]
            abandoned = None if test.abandoned is None else test.abandoned[~test.abandoned[CASE].isin(begun)]
            test = replace(test, rows=test.rows[~test.rows[CASE].isin(begun)], abandoned=abandoned)
        return train, test

    def between(self, first: float, last: float) -> "Customers":
        """Return the customers who arrived from ``first`` on and before ``last``, whether served or not."""

        def inside(rows: pd.DataFrame) -> pd.DataFrame:
            return rows.iloc[slice(*np.searchsorted(rows["arrival"].to_numpy(), [first, last]))]

        return replace(
            self, rows=inside(self.rows), abandoned=None if self.abandoned is None else inside(self.abandoned)
        )

    def latest(self, count: int) -> "Customers":
        """Return about the last ``count`` customers; tied arrivals stay together."""
        return self if count >= len(self) else self.between(self.arrival[-count], np.inf)

    def thinned(self, count: int) -> "Customers":
        """Return at most ``count`` customers, sampled from all over the log with a fixed seed."""
        if count >= len(self):
            return self
        return self.take(np.sort(np.random.default_rng(0).choice(len(self), count, replace=False)))

    def by_group(self) -> dict[str, "Customers"]:
        if "group" not in self.rows:
            return {"": self}
        groups = {name: self.take(rows) for name, rows in self.sequences()}
        if self.abandoned is not None:
            names = labelled(self.abandoned["group"])
            groups = {name: replace(log, abandoned=self.abandoned[names == name]) for name, log in groups.items()}
        return groups

    def everyone(self) -> tuple["Customers", np.ndarray]:
        """Return the served and the abandoned as one log, and a mask of the latter, who leave when their wait ends."""
        return self._everyone

    @cached_property
    def _everyone(self) -> tuple["Customers", np.ndarray]:
        if self.abandoned is None or self.abandoned.empty:
            return replace(self, abandoned=None), np.zeros(len(self), bool)
        rows = stack_frames([self.abandoned.assign(duration=0.0), self.rows])
        rows.index = self.abandoned.index.append(self.rows.index)
        gave_up = np.arange(len(rows)) < len(self.abandoned)
        # Among ties the served keep their order, and come first.
        order = np.lexsort((gave_up, rows["arrival"]))
        return replace(self, rows=rows.iloc[order], abandoned=None), gave_up[order]

    def place(self, row: int) -> str:
        """Describe a row as a user would find it: by its number in the input and its arrival."""
        return f"row {self.rows.index[row] + 1} ({self.clock.moment(self.arrival[row])})"

    @property
    def span_text(self) -> str:
        return f"{self.clock.moment(self.arrival[0])} to {self.clock.moment(self.arrival[-1])}"

    @cached_property
    def arrival(self) -> np.ndarray:
        return self.rows["arrival"].to_numpy(float)

    @cached_property
    def start(self) -> np.ndarray:
        """The time at which each service began. An open customer with no known wait is taken to be waiting still."""
        if "wait" not in self.rows:
            return self.arrival
        wait = self.rows["wait"].to_numpy(float)
        unknown = np.where(self.rows["duration"].isna(), np.inf, 0.0)
        return self.arrival + np.where(np.isnan(wait), unknown, wait)

    @cached_property
    def is_open(self) -> np.ndarray:
        rounding = 4 * np.spacing(abs(self.until))
        return ~(self.start + self.rows["duration"].to_numpy(float) <= self.until + rounding)

    @cached_property
    def is_lost(self) -> np.ndarray:
        return self.rows[LOST].eq(True).to_numpy(bool) if LOST in self.rows else np.zeros(len(self), bool)

    @property
    def is_listed_open(self) -> np.ndarray:
        """Whether each customer has no recorded departure, being open or lost."""
        return (self.is_open | self.is_lost) & self.has_durations

    @cached_property
    def duration(self) -> np.ndarray:
        return np.where(self.is_open, np.nan, self.rows["duration"].to_numpy(float))

    @cached_property
    def departure(self) -> np.ndarray:
        return np.where(self.is_open, np.inf, self.start + self.duration)

    @cached_property
    def limit(self) -> np.ndarray:
        """The longest duration that could have been observed for each customer, which is an open one's age."""
        watched = np.maximum(self.until - self.start, 0)
        if AGE in self.rows:
            watched = np.fmin(watched, self.rows[AGE].to_numpy(float))
        return np.fmax(watched, self.duration)

    @cached_property
    def observed(self) -> np.ndarray:
        """The duration of each customer, or the age of an open one."""
        return np.where(self.is_open, self.limit, self.duration)

    @cached_property
    def group(self) -> np.ndarray:
        return self.rows["group"].cat.codes.to_numpy(np.int64) if "group" in self.rows else np.zeros(len(self), int)

    @cached_property
    def gap(self) -> np.ndarray:
        """The time since the previous arrival of the same group, with NaN for a group's first."""
        return pd.Series(self.arrival).groupby(self.group).diff().to_numpy()

    @cached_property
    def arrival_tick(self) -> float:
        return tick_of(np.diff(self.arrival), self.clock.seconds)

    @cached_property
    def duration_tick(self) -> float:
        tick = tick_of(self.duration, self.clock.seconds)
        # A few round values, such as fixed slots of an hour, are no evidence of a coarse clock.
        few = len(pd.unique(self.duration[:100_000])) < 12
        return min(tick, self.arrival_tick) if few else tick

    def local_clock(self, clock: Clock) -> Clock:
        """Return a clock that tells the time of day as a model's ``clock`` does, whatever this log's zone is."""
        is_zoned = clock.timezone and self.clock.timezone
        return clock if is_zoned and not clock.is_carried_on_by(self.clock, self.arrival[-1:]) else self.clock

    def wall(self, clock: Clock) -> np.ndarray:
        return self.local_clock(clock).wall(self.arrival)

    def sequences(self) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each group's name and row numbers."""
        if "group" not in self.rows:
            yield "", np.arange(len(self))
            return
        names = self.rows["group"].cat.categories
        order = np.argsort(self.group, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(self.group[order])) + 1):
            yield label(names[self.group[rows[0]]]), rows

    def unknown_spans(self, group: str) -> np.ndarray:
        """Return the sorted spans in which a group of ``sequences`` has unknown arrivals, with shape (spans, 2)."""
        if self.unknown is None:
            return np.empty((0, 2))
        spans = self.unknown[self.unknown["group"] == group] if "group" in self.rows else self.unknown
        return np.unique(spans[["start", "end"]].to_numpy(float), axis=0)

    def after(self, history: "Customers | None") -> tuple["Customers", np.ndarray]:
        """Return ``history`` and this log as one, and the row numbers of this log's customers in it."""
        if history is None:
            return self, np.arange(len(self))
        past = history.rows
        # A history that runs on into this log holds some of its customers, who must not count twice.
        repeated = (history.arrival >= self.arrival[0]) & np.isin(history.arrival, self.arrival)
        past = past[~repeated & (history.arrival <= self.arrival[-1])]
        rows = stack_frames([past, self.rows]).sort_values("arrival", kind="stable")
        abandoned = self.abandoned
        if history.abandoned is not None:
            begins = min(
                self.arrival[0], np.inf if abandoned is None or abandoned.empty else abandoned["arrival"].iloc[0]
            )
            earlier = history.abandoned[history.abandoned["arrival"] < begins]
            abandoned = stack_frames([earlier, self.rows[:0] if abandoned is None else abandoned])
        unknown = self.unknown
        if history.unknown is not None:
            unknown = pd.concat([history.unknown[history.unknown["end"] <= self.arrival[0]], unknown])
        clock = self.clock.after(history.clock, self.arrival[0])
        joined = replace(self, rows=rows, ids=None, abandoned=abandoned, unknown=unknown, clock=clock)
        return joined, np.flatnonzero(rows.index >= len(past))

    def take(self, rows: np.ndarray | slice) -> "Customers":
        """Return a log of these rows of the served, without anyone who abandoned."""
        return replace(self, rows=self.rows.iloc[rows], abandoned=None)


def sizes_of(rows: pd.DataFrame, column: str | None) -> np.ndarray:
    """Return how many servers each customer holds at once: at least one, also where the log does not say."""
    if column is None or column not in rows:
        return np.ones(len(rows), np.int64)
    return np.ceil(rows[column].astype(float).fillna(1).to_numpy()).clip(1, 2**40).astype(np.int64)


def stack_frames(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate rows under the columns of the last part, matching categories by their labels."""
    columns: dict[str, Any] = {}
    for name, dtype in parts[-1].dtypes.items():
        pieces = [part[name] if name in part else pd.Series(np.nan, part.index) for part in parts]
        if isinstance(dtype, pd.CategoricalDtype):
            columns[name] = _stacked_labels(pieces)
        elif isinstance(dtype, np.dtype) and dtype.kind in "biuf" and all(piece.dtype == dtype for piece in pieces):
            columns[name] = np.concatenate([piece.to_numpy() for piece in pieces])
        else:
            columns[name] = pd.concat(pieces, ignore_index=True)
    return pd.DataFrame(columns, copy=False)


def _stacked_labels(pieces: list[pd.Series]) -> pd.Categorical:
    """Concatenate categories. Their labels come in the order of first mention, and as text if their types differ."""
    arrays = [piece.array for piece in pieces]
    if len({array.categories.dtype if isinstance(array, pd.Categorical) else None for array in arrays}) > 1:
        arrays = list(map(labelled, pieces))
    dtype, codes = arrays[0].dtype, []
    for array in arrays:
        if array.categories is dtype.categories or array.categories.equals(dtype.categories):
            codes.append(array.codes)
            continue
        places = dtype.categories.get_indexer(array.categories)
        if (is_new := places < 0).any():
            places[is_new] = len(dtype.categories) + np.arange(is_new.sum())
            dtype = pd.CategoricalDtype(dtype.categories.append(array.categories[is_new]))
        codes.append(np.append(places, -1).astype(np.int32)[array.codes])
    return pd.Categorical.from_codes(np.concatenate(codes), dtype=dtype, validate=False)


def label(value: Any) -> str:
    """Return a category as text, the same whether a file stored 7, 7.0 or "7"."""
    return str(int(value)) if isinstance(value, float | np.floating) and value.is_integer() else str(value)


def labelled(column: pd.Series) -> pd.Categorical:
    """Return ``column`` with text for categories, and no more of them than rows, so a short stretch costs little."""
    values = pd.Categorical(column)
    if len(values.categories) > len(values):
        values = values.remove_unused_categories()
    if values.categories.dtype == TEXT:
        return values
    if values.categories.dtype.kind == "i":
        return values.rename_categories(values.categories.astype(TEXT))
    codes, names = pd.Index([label(value) for value in values.categories], dtype=TEXT).factorize()
    return pd.Categorical.from_codes(np.append(codes, -1)[values.codes], names)


def split_tags(joined: Any) -> list[str]:
    return joined.split(TAG_SEPARATOR) if isinstance(joined, str) and joined else []
