"""What customers have in common. A *key* is a group, or one value of a covariate or of all covariates within it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dgst.kernels import kernel
from dgst.logs.customers import Customers, Kind, labelled, split_tags

_MOST_KEYED = 4
_REPEATS = 20  # a number is a key like a category if each of its values comes this often on average


def keyed_columns(log: Customers) -> list[list[str]]:
    """The first few covariates that repeat, each on its own and then all together."""
    repeating = [name for name, kind in log.kinds.items() if kind != "numeric"]
    repeating += [
        name for name, kind in log.kinds.items() if kind == "numeric" and log.rows[name].nunique() < len(log) / _REPEATS
    ]
    repeating = repeating[:_MOST_KEYED]
    return [[name] for name in repeating] + ([repeating] if len(repeating) > 1 else [])


def keys_of(rows: pd.DataFrame, keyed: list[list[str]], kinds: dict[str, Kind]) -> np.ndarray:
    """Shape (n, 1 + len(keyed)), the group first. Keys come from the rows' own labels, so a new label has one too."""
    group = pd.factorize(rows["group"])[0] if "group" in rows else np.zeros(len(rows), np.int64)
    codes = {name: _codes(rows[name], kinds[name]) for name in {name for names in keyed for name in names}}
    keys = np.empty((len(rows), 1 + len(keyed)), np.int64)
    used = 0
    for column, names in enumerate([[], *keyed]):
        key = group
        for name in names:
            key = pd.factorize(key * (codes[name].max(initial=0) + 2) + codes[name] + 1)[0]
        keys[:, column] = key + used
        used += key.max(initial=0) + 1
    return keys


def _codes(column: pd.Series, kind: Kind) -> np.ndarray:
    if kind != "tags":
        return pd.factorize(column)[0]
    values = labelled(column)
    first = pd.factorize(np.array(["".join(split_tags(joined)[:1]) for joined in values.categories], object))[0]
    return np.append(first, -1)[values.codes]


class Turns(NamedTuple):
    """For each customer and each of its keys, what came before in its run. Shapes (n, keys of a customer).

    Args:
        back: How many rows back the last customer with that key lies, or 0 for none.
        gap: The time since that customer, or NaN.
        count: How many had that key.
        chain: A number that those of one run and key share.
    """

    back: np.ndarray
    gap: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    chain: np.ndarray

    @classmethod
    def of(
        cls, keys: np.ndarray, arrival: np.ndarray, run: np.ndarray | None = None, came_at: np.ndarray | None = None
    ) -> "Turns":
        """
        Args:
            run: Numbers runs of consecutive rows that share nothing, such as the paths of a simulation.
            came_at: For each key, the time of its last customer before every run.
        """
        run = np.zeros(len(keys), np.int64) if run is None else run
        came_at = np.full(keys.max(initial=0) + 1, np.nan) if came_at is None else came_at
        back, count, chain = np.zeros((3, *keys.shape), np.int32)
        turns = cls(back, np.empty(keys.shape, np.float32), count, chain)
        _fill_turns(keys, arrival, run, came_at, turns)
        return turns

    def take(self, rows: np.ndarray) -> "Turns":
        return Turns(*(each.take(rows, axis=0) for each in self))


@kernel
def _fill_turns(keys: np.ndarray, arrival: np.ndarray, run: np.ndarray, came_at: np.ndarray, turns: Turns) -> None:
    back, gap, count, chain = turns
    latest = np.full(len(came_at), -1)
    chains = 0
    for row in range(len(keys)):
        for column in range(keys.shape[1]):
            key = keys[row, column]
            before, latest[key] = latest[key], row
            if before >= 0 and run[before] == run[row]:
                back[row, column] = row - before
                gap[row, column] = arrival[row] - arrival[before]
                count[row, column] = count[before, column] + 1
                chain[row, column] = chain[before, column]
            else:
                gap[row, column] = arrival[row] - came_at[key]
                chain[row, column] = chains
                chains += 1
