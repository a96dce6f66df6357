"""The visits that a system is asked to serve, on several simulated paths."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dgst.logs.customers import STATION, stack_frames

_OF_CASES = ("is_in_progress", "in_service", "waited", "done", "counts")
_OF_VISITS = ("station", "pool", "way", "hold")


class Padding:
    """Converts values that run path after path to and from the queue layer's shape, (paths, the most on any)."""

    def __init__(self, lengths: np.ndarray) -> None:
        self.lengths = lengths
        self.shape = (len(lengths), int(lengths.max(initial=0)))
        self.is_needed = bool((lengths != self.shape[1]).any())

    @cached_property
    def is_real(self) -> np.ndarray:
        return np.arange(self.shape[1]) < self.lengths[:, None]

    def pad(self, values: np.ndarray, filler: float = 0) -> np.ndarray:
        if not self.is_needed:
            return values.reshape(self.shape)
        padded = np.full(self.shape, filler, values.dtype)
        padded[self.is_real] = values
        return padded

    def pad_tensor(self, values: Tensor) -> Tensor:
        if not values.requires_grad:
            return torch.from_numpy(self.pad(values.numpy()))
        return values.new_zeros(self.shape).masked_scatter(torch.from_numpy(self.is_real), values)

    def strip(self, padded: Tensor) -> Tensor:
        if not self.is_needed:
            return padded.flatten()
        if not padded.requires_grad:
            return torch.from_numpy(padded.numpy()[self.is_real])
        return padded[torch.from_numpy(self.is_real)]


@dataclass(frozen=True, eq=False)
class Visits:
    """The workload of some consecutive paths. A *case* is a customer, who makes one visit or several in turn.

    Cases run path by path. On each path those in service at the start come first, and the others in order of arrival.
    Arrays about visits run case by case. At a single station every case makes one visit.

    Args:
        cases: A row for each case, with its ``path``, its covariates and the ``arrival`` of its first visit here.
        begin: When the run begins.
        is_in_progress, in_service: For each case, whether it came before the start, and whether it is served then.
        waited, done: For each case, the wait and the service of its first visit that lie before the start.
        counts: For each case, the number of its visits.
        stations: The names of the stations.
        station, pool: For each visit, its place in ``stations``, and the number of the pool that serves it.
        work: For each visit, the work that is left. It has gradients where torch's were enabled.
        way, hold: For each visit, the delay before it arrives, and the delay from then until it joins the queue.
            A network's are in single precision, to save room.
    """

    cases: pd.DataFrame
    paths: range
    begin: float
    is_in_progress: np.ndarray
    in_service: np.ndarray
    waited: np.ndarray
    done: np.ndarray
    counts: np.ndarray
    stations: Sequence[str]
    station: np.ndarray
    pool: np.ndarray
    work: Tensor
    way: np.ndarray
    hold: np.ndarray

    @classmethod
    def of(cls, cases: pd.DataFrame, paths: range, begin: float, work: Tensor, **given: Any) -> "Visits":
        """Return visits whose cases are new and go straight to one station, unless ``given`` says otherwise."""
        defaults: dict[str, Any] = {
            "is_in_progress": np.zeros(len(cases), bool),
            "in_service": np.zeros(len(cases), bool),
            "waited": np.zeros(len(cases)),
            "done": np.zeros(len(cases)),
            "counts": np.ones(len(cases), np.int32),
            "stations": [""],
            "station": np.zeros(len(work), np.int16),
            "pool": np.zeros(len(work), np.int16),
            "way": np.zeros(len(work)),
            "hold": np.zeros(len(work)),
        }
        return cls(cases=cases, paths=paths, begin=begin, work=work, **defaults | given)

    @classmethod
    def repeated(cls, rows: pd.DataFrame, work: np.ndarray, **given: Any) -> "Visits":
        """Return the customers ``rows`` on each of several paths, with ``work`` of shape (paths, customers)."""
        paths = range(len(work))
        cases = rows.iloc[np.tile(np.arange(len(rows)), len(paths))].assign(path=np.repeat(paths, len(rows)))
        return cls.of(cases, paths, float(rows["arrival"].iloc[0]), torch.tensor(work.ravel()), **given)

    @classmethod
    def joined(cls, parts: Iterable["Visits"]) -> "Visits":
        """Return the cases of all ``parts``, one part after another. ``in_order`` then restores their order.

        Each part is copied as it comes, so that an iterator's parts are never all in memory beside the result.
        """
        parts = iter(parts)
        first, second = next(parts), next(parts, None)
        if second is None:
            return first
        arrays = {name: _GrowingArray() for name in (*_OF_CASES, *_OF_VISITS, "work")}
        numbers = {name: _GrowingArray() for name in first.cases.select_dtypes("number")}
        labels, graphs, stop = [], list[Tensor](), 0
        for part in chain([first, second], parts):
            for name in (*_OF_CASES, *_OF_VISITS):
                arrays[name].extend(getattr(part, name))
            arrays["work"].extend(part.work.detach().numpy())
            for name, column in numbers.items():
                column.extend(part.cases[name].to_numpy())
            labels.append(part.cases.drop(columns=list(numbers)))
            graphs += [part.work] * torch.is_grad_enabled()
            stop = part.paths.stop
        columns = dict(stack_frames(labels).items()) | {name: column.values for name, column in numbers.items()}
        joined: dict[str, Any] = {name: array.values for name, array in arrays.items()}
        joined["work"] = torch.cat(graphs) if graphs else torch.from_numpy(joined["work"])
        cases = pd.DataFrame({name: columns[name] for name in first.cases}, copy=False)
        return replace(first, cases=cases, paths=range(first.paths.start, stop), **joined)

    def in_order(self) -> "Visits":
        """Return the same visits with the cases in their proper order."""
        path, arrival = self.cases["path"].to_numpy(), self.cases["arrival"].to_numpy()
        order = np.lexsort((arrival, ~self.in_service, path))
        return self if (order[1:] > order[:-1]).all() else self.take(order)

    def take(self, cases: np.ndarray) -> "Visits":
        """Return the cases at these places, with their visits."""
        counts, visits = self.counts[cases], cases
        if not self.is_direct:
            visits = np.repeat(self.firsts[cases] - (counts.cumsum() - counts), counts) + np.arange(counts.sum())
        arrays: dict[str, Any] = {name: _taken(getattr(self, name), cases) for name in _OF_CASES}
        arrays |= {name: _taken(getattr(self, name), visits) for name in _OF_VISITS}
        work = self.work[visits] if self.work.requires_grad else torch.from_numpy(self.work.numpy()[visits])
        return replace(self, cases=self.cases.take(cases).reset_index(drop=True), work=work, **arrays)

    def with_earlier(self, earlier: "Visits") -> "Visits":
        """Return single visits with those of ``earlier``, which has the same columns, first on each path."""
        if earlier.cases.empty:
            return self
        places = np.searchsorted(self.cases["path"].to_numpy(), earlier.cases["path"].to_numpy())
        order = np.insert(np.arange(len(self)), places, len(self) + np.arange(len(earlier)))
        arrays: dict[str, Any] = {
            name: _inserted(getattr(self, name), places, getattr(earlier, name)) for name in (*_OF_CASES, *_OF_VISITS)
        }
        cases = stack_frames([self.cases, earlier.cases]).take(order).reset_index(drop=True)
        work = torch.cat([self.work, earlier.work]).index_select(0, torch.from_numpy(order))
        return replace(self, cases=cases, work=work, **arrays)

    def __len__(self) -> int:
        return len(self.work)

    @property
    def is_direct(self) -> bool:
        """Whether every case makes a single visit, so that no pool feeds another."""
        return len(self) == len(self.cases)

    @cached_property
    def has_delays(self) -> bool:
        return bool(self.way.any() or self.hold.any())

    @property
    def delays(self) -> np.ndarray:
        """The time from the end of each visit's predecessor, or from its entry, until it joins the queue."""
        return np.add(self.way, self.hold, dtype=float)

    @cached_property
    def path(self) -> np.ndarray:
        """Each case's path, counted from the first of ``paths``."""
        return (self.cases["path"].to_numpy() - self.paths.start).astype(np.int32)

    @cached_property
    def entry(self) -> np.ndarray:
        """When each case enters the run: at its arrival, or at the start if it is there by then."""
        return np.maximum(self.cases["arrival"].to_numpy(), self.begin)

    @property
    def firsts(self) -> np.ndarray:
        """The place of each case's first visit."""
        return self.counts.cumsum(dtype=np.int32) - self.counts

    @cached_property
    def is_first(self) -> np.ndarray:
        is_first = np.zeros(len(self), bool)
        is_first[slice(None) if self.is_direct else self.firsts] = True
        return is_first

    @cached_property
    def case_padding(self) -> Padding:
        return Padding(np.bincount(self.path, minlength=len(self.paths)))

    @cached_property
    def padding(self) -> Padding:
        if self.is_direct:
            return self.case_padding
        return Padding(np.bincount(self.path, self.counts, len(self.paths)).astype(int))

    def at_all_visits(self, values: np.ndarray) -> np.ndarray:
        """Give each visit the value of its case."""
        return values if self.is_direct else values.repeat(self.counts)

    def at_first_visits(self, values: np.ndarray) -> np.ndarray:
        """Give each case's first visit the value of its case, and all other visits zero."""
        if self.is_direct:
            return values
        spread, cases = np.zeros(len(self), values.dtype), np.flatnonzero(values)
        spread[self.firsts[cases]] = values[cases]
        return spread

    def by_case(self, values: Tensor) -> Tensor:
        """Sum a value of each visit over each case."""
        if self.is_direct:
            return values
        case = torch.from_numpy(self.at_all_visits(np.arange(len(self.cases))))
        return values.new_zeros(len(self.cases)).index_add(0, case, values)

    def column(self, name: str) -> Any:
        """Return for each visit its case's value in a column of ``cases``, or else its station."""
        if name not in self.cases:
            return pd.Categorical.from_codes(self.station, self.stations, validate=False)
        column = self.cases[name]
        values = (
            column.array if isinstance(column.dtype, pd.api.extensions.ExtensionDtype) else column.to_numpy(copy=True)
        )
        return values if self.is_direct else values.repeat(self.counts)

    def rows(self, selected: np.ndarray | slice, columns: Iterable[str]) -> pd.DataFrame:
        """Return a row for each ``selected`` visit, with those of ``columns`` that there are."""
        values = {name: self.column(name)[selected] for name in columns if name in self.cases or name == STATION}
        return pd.DataFrame(values, pd.RangeIndex(len(self.station[selected])), copy=False)


class _GrowingArray:
    """An array that is extended in place. Zeros that are never written take no memory, and most delays are zero."""

    def __init__(self) -> None:
        self._room, self._length, self._written = np.zeros(0, bool), 0, 0

    @property
    def values(self) -> np.ndarray:
        return self._room[: self._length]

    def extend(self, values: np.ndarray) -> None:
        end, dtype = self._length + len(values), np.promote_types(self._room.dtype, values.dtype)
        if end > len(self._room) or dtype != self._room.dtype:
            room = np.zeros(4 * end, dtype)
            room[: self._written] = self._room[: self._written]
            self._room = room
        if values.any():
            self._room[self._length : end], self._written = values, end
        self._length = end


def _taken(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    return values[places] if values.any() else np.zeros(len(places), values.dtype)


def _inserted(values: np.ndarray, places: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return ``np.insert`` of the same, for sorted ``places``. It is quicker where all ``values`` are zero."""
    if values.any():
        return np.insert(values, places, others)
    joined = np.zeros(len(values) + len(others), values.dtype)
    joined[places + np.arange(len(places))] = others
    return joined
