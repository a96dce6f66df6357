"""Encode an arrival's *mark*, its covariates, as the point process reads it.

The commonest values of a covariate have a *class* each, and all others share one. Any value, however rare or new, can
be seen to *repeat* that of a recent customer. So neither the weights nor the inputs grow with the number of values.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dgst.logs.customers import Customers, Kind, labelled
from dgst.utils.kernels import kernel

CLASSES = 32  # of a covariate. Class 0 is for the rare and the missing.
RECENT = 16  # customers whose marks can be copied
TRIES = 6  # for a first covariate that none of them has
REPEAT_INPUTS = 2
_MOST_COVARIATES = 6
_FEWEST_IN_CLASS = 10
_SAMPLE = 200_000  # the latest rows, that classes are chosen by


@dataclass
class Marks:
    """The covariates that make up a mark, and the classes of their values.

    Args:
        kinds: The covariates, with those that most often repeat first. A partial copy takes the first few.
        classes: For each covariate, the labels with a class of their own, or a number's edges between its classes.
    """

    kinds: dict[str, Kind]
    classes: list[list[Any]]

    @classmethod
    def fit(cls, log: Customers) -> "Marks | None":
        if not log.kinds or log.interval is not None:
            return None
        log = log.take(slice(-_SAMPLE, None))
        previous = previous_rows(log.group)
        names = sorted(log.kinds, key=lambda name: -_excess_repeats(log.rows[name], previous))[:_MOST_COVARIATES]
        kinds = {name: log.kinds[name] for name in names}
        return cls(kinds, [_classes(log.rows[name], kind) for name, kind in kinds.items()])

    def __len__(self) -> int:
        return len(self.kinds)

    def are_in(self, log: Customers) -> bool:
        """Whether ``log`` has all these covariates, with numbers where numbers were learned."""
        is_numeric = {name: kind == "numeric" for name, kind in log.kinds.items()}
        return all(name in is_numeric and (is_numeric[name] or kind != "numeric") for name, kind in self.kinds.items())

    def class_of(self, name: str, values: pd.Series) -> np.ndarray:
        classes = self.classes[list(self.kinds).index(name)]
        if self.kinds[name] == "numeric":
            numbers = values.to_numpy(float)
            return np.where(np.isnan(numbers), 0, 1 + np.searchsorted(classes, numbers))
        labels = labelled(values)
        return np.append(1 + pd.Index(classes, dtype=object).get_indexer(labels.categories), 0)[labels.codes]

    def depths(self, rows: pd.DataFrame, previous: np.ndarray) -> np.ndarray:
        """Count the leading covariates that equal those of each recent customer, or -1 for none: shape (n, RECENT)."""
        values = np.column_stack([pd.factorize(rows[name])[0].astype(np.int32) for name in self.kinds])
        depths = np.full((len(rows), RECENT), -1, np.int8)
        _fill_depths(values, previous, depths)
        return depths

    def inputs(self, rows: pd.DataFrame, previous: np.ndarray) -> np.ndarray:
        """Return the classes, the last customer's depth, and whether any has one: (n, covariates + REPEAT_INPUTS)."""
        depths = self.depths(rows, previous)
        columns = [self.class_of(name, rows[name]).astype(np.int8) for name in self.kinds]
        return np.column_stack([*columns, depths[:, 0].clip(min=0), depths.max(1) > 0])


def previous_rows(run: np.ndarray) -> np.ndarray:
    """Return for each row the last earlier one of the same group or path, or -1."""
    order = np.argsort(run, kind="stable")
    previous = np.full(len(run), -1)
    previous[order[1:]] = np.where(run[order[1:]] == run[order[:-1]], order[:-1], -1)
    return previous


def _excess_repeats(column: pd.Series, previous: np.ndarray) -> float:
    """Return the share who have the last customer's value, less what chance would give."""
    codes = pd.factorize(column)[0] + 1
    repeats = (codes == codes[previous]) & (previous >= 0)
    return float(repeats.mean() - ((np.bincount(codes) / len(codes)) ** 2).sum())


def _classes(column: pd.Series, kind: Kind) -> list[Any]:
    if kind != "numeric":
        counts = pd.Series(labelled(column)).value_counts()
        return list(counts.index[counts >= _FEWEST_IN_CLASS][: CLASSES - 1])
    numbers = column.dropna().to_numpy(float)
    count = min(CLASSES - 1, len(numbers) // _FEWEST_IN_CLASS)
    if count < 2:
        return []
    return np.unique(np.quantile(numbers, np.arange(1, count) / count, method="lower")).tolist()


@kernel
def _fill_depths(values: np.ndarray, previous: np.ndarray, depths: np.ndarray) -> None:
    for row in range(len(values)):
        other = previous[row]
        for back in range(RECENT):
            if other < 0:
                break
            depth = 0
            while depth < values.shape[1] and values[row, depth] == values[other, depth]:
                depth += 1
            depths[row, back] = depth
            other = previous[other]
