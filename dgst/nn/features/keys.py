"""A *key* is what customers have in common: a group, or one value of a covariate or of all covariates within it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from dgst.logs.customers import CASE, Customers, Kind, labelled, split_tags
from dgst.utils.kernels import kernel

_MOST_KEYED = 4
_REPEATS = 20  # a number is a key like a category if each of its values comes this often on average
_ODD = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, whose multiples spread evenly
_NO_GROUP = pd.util.hash_array(np.array([""], object), categorize=False)  # the hash of an empty label


def keyed_columns(log: Customers) -> list[list[str]]:
    """Return the first few covariates that repeat, each on its own and then all together, and a visit's case."""
    kinds = {name: kind for name, kind in log.kinds.items() if CASE not in log.rows or not name.startswith("(")}
    repeating = [name for name, kind in kinds.items() if kind != "numeric"]
    repeating += [
        name for name, kind in kinds.items() if kind == "numeric" and log.rows[name].nunique() < len(log) / _REPEATS
    ]
    repeating = repeating[:_MOST_KEYED]
    return [[name] for name in repeating] + ([repeating] if len(repeating) > 1 else []) + [[CASE]] * (CASE in log.rows)


def key_names(rows: pd.DataFrame, keyed: list[list[str]], kinds: dict[str, Kind]) -> Iterator[np.ndarray]:
    """Yield a hash of each row's key, for the group and then for each of ``keyed``. It is the same in every log."""
    group = _hashed(rows["group"], "categorical") if "group" in rows else _NO_GROUP
    group = np.broadcast_to(group, len(rows))
    hashes = {
        name: _hashed(rows[name], kinds.get(name, "numeric")) for name in {name for names in keyed for name in names}
    }
    for column, names in enumerate([[], *keyed]):
        key = combined(group, np.full(1, column))
        for name in names:
            key = combined(key, hashes[name])
        yield key


def combined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Combine two hashes or numbers into one hash."""
    first, second = (part.astype(np.uint64, copy=False) for part in (first, second))
    return (first ^ (first >> 29)) * _ODD + second


def _hashed(column: pd.Series, kind: Kind) -> np.ndarray:
    if kind == "numeric" and column.dtype != "category":
        numbers = column.to_numpy(float)
        return pd.util.hash_array(np.where(np.isnan(numbers), np.nan, numbers + 0.0))  # one NaN, and one zero
    values = labelled(column)
    labels = ["".join(split_tags(joined)[:1]) for joined in values.categories] if kind == "tags" else values.categories
    return np.append(pd.util.hash_array(np.array(labels, object), categorize=False), np.uint64(0))[values.codes]


class Numbering:
    """Numbers hashes from 0, in the order in which they are first met."""

    def __init__(self) -> None:
        self.names = pd.Index([], dtype=np.uint64)

    def __len__(self) -> int:
        return len(self.names)

    def __call__(self, names: np.ndarray) -> np.ndarray:
        codes, distinct = pd.factorize(names)
        numbers = self.names.get_indexer(distinct)
        is_new = numbers < 0
        numbers[is_new] = len(self.names) + np.arange(is_new.sum())
        self.names = self.names.append(pd.Index(distinct[is_new]))
        return numbers[codes]


class Turns(NamedTuple):
    """The record of who came before each customer with each of its keys. Shapes are (n, keys of a customer).

    Args:
        back: How many rows back the last customer with that key lies, or 0 if it is not among these.
        gap: The time since that customer, or NaN.
        count: How many had that key.
    """

    back: np.ndarray
    gap: np.ndarray
    count: np.ndarray  # type: ignore[assignment]

    @classmethod
    def of(
        cls, keys: np.ndarray, arrival: np.ndarray, came_at: np.ndarray | None = None, counts: np.ndarray | None = None
    ) -> "Turns":
        """Work out the turns of customers with these ``keys``, in their order of ``arrival``.

        Args:
            came_at, counts: For each key, the last arrival and the number of customers so far. They are updated.
        """
        came_at = np.full(keys.max(initial=0) + 1, np.nan) if came_at is None else came_at
        counts = np.zeros(len(came_at), np.int32) if counts is None else counts
        back, count = np.zeros((2, *keys.shape), np.int32)
        turns = cls(back, np.empty(keys.shape, np.float32), count)
        _fill_turns(keys, arrival, came_at, counts, turns)
        return turns


@kernel
def _fill_turns(keys: np.ndarray, arrival: np.ndarray, came_at: np.ndarray, counts: np.ndarray, turns: Turns) -> None:
    back, gap, count = turns
    latest = np.full(len(came_at), -1, np.int32)
    for row in range(len(keys)):
        for column in range(keys.shape[1]):
            key = keys[row, column]
            if latest[key] >= 0:
                back[row, column] = row - latest[key]
            gap[row, column] = arrival[row] - came_at[key]
            count[row, column] = counts[key]
            latest[key], came_at[key] = row, arrival[row]
            counts[key] += 1
