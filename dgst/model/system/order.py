"""The order of service: whose turn it is when several are waiting."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from dgst.logs.customers import Customers
from dgst.model.system.classes import class_columns, labels_of

STRICT = 1e9  # a head start that no wait makes up for
_NEIGHBOURS = 12  # later arrivals that each customer is compared with
_MOST_PAIRS = 50_000
_FEWEST_PAIRS = 20
_LEAST_GAIN = 0.02  # in the share of pairs whose order is explained
_NEITHER = (0.35, 0.65)  # where that share shows that the order of arrival hardly matters


@dataclass(frozen=True)
class Order:
    """The rule by which the next customer is chosen from a queue.

    Args:
        rule: First come, last come or any customer is served first.
        column, head_starts: With first come, each class of this covariate counts as having waited so much longer.
        slope: For a covariate with many values, the head start for each unit of it.
    """

    rule: Literal["fifo", "lifo", "random"] = "fifo"
    column: str | None = None
    head_starts: dict[str, float] = field(default_factory=dict)
    slope: float = 0.0

    @property
    def has_head_starts(self) -> bool:
        return self.rule == "random" or self.column is not None

    def head_starts_of(self, rows: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        """Return how much longer each customer counts as having waited. A random order has huge random ones."""
        if self.rule == "random":
            return -rng.random(len(rows)) * STRICT**2
        if self.column not in rows:
            return np.zeros(len(rows))
        if self.slope:
            return self.slope * rows[self.column].fillna(0).to_numpy(float)
        labels = labels_of(rows, self.column)
        return np.array([self.head_starts.get(label, 0.0) for label in labels.categories])[labels.codes]


def read_order(log: Customers, had_choice: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None) -> Order:
    """Read off the order of service from the pairs of served customers who were waiting at the same time.

    Args:
        had_choice: For the rows who started first and the others, whether the latter could have started instead.
    """
    earlier, later = _pairs(log)
    if had_choice is not None:
        is_fair = had_choice(earlier, later) & had_choice(later, earlier)
        earlier, later = earlier[is_fair], later[is_fair]
    if len(earlier) < _FEWEST_PAIRS:
        return Order()
    lead = log.arrival[later] - log.arrival[earlier]
    overtook = log.start[later] < log.start[earlier]
    best = Order()
    explained = 1 - overtook.mean()
    needed = explained + max(_LEAST_GAIN, 3 * np.sqrt(overtook.sum()) / len(overtook))
    for column in class_columns(log):
        order, share = _by_column(log, column, earlier, later, lead, overtook)
        if share > needed:
            best, explained, needed = order, share, share + _LEAST_GAIN
    if explained > _NEITHER[1] or explained > 1 - overtook.mean():
        return best
    return Order("random" if explained > _NEITHER[0] else "lifo")


def _pairs(log: Customers) -> tuple[np.ndarray, np.ndarray]:
    """Return the earlier and the later rows of pairs who waited together, and whose order is clear."""
    parts = []
    for _, rows in log.sequences():
        rows = rows[log.start[rows] <= log.until]
        for step in range(1, _NEIGHBOURS + 1):
            earlier, later = rows[:-step], rows[step:]
            both_waited = np.minimum(log.start[earlier], log.start[later]) > log.arrival[later]
            is_clear = (log.start[earlier] != log.start[later]) & (log.arrival[earlier] != log.arrival[later])
            parts.append(np.array([earlier, later])[:, both_waited & is_clear])
    pairs = np.hstack(parts)
    earlier, later = pairs[:, :: pairs.shape[1] // _MOST_PAIRS + 1]
    return earlier, later


def _by_column(
    log: Customers, column: str, earlier: np.ndarray, later: np.ndarray, lead: np.ndarray, overtook: np.ndarray
) -> tuple[Order, float]:
    """Return the head starts by ``column`` that explain the most pairs, and the share that they explain."""

    def explained(gained: np.ndarray) -> float:
        return float(np.mean((gained > lead) == overtook))

    labels = labels_of(log.rows, column)
    if log.kinds[column] == "numeric" and len(labels.categories) > 2 * _NEIGHBOURS:
        values = log.rows[column].fillna(0).to_numpy(float)
        slopes = np.array([STRICT, -STRICT]) / np.ptp(values)
        shares = [explained(slope * (values[later] - values[earlier])) for slope in slopes]
        return Order(column=column, slope=float(slopes[np.argmax(shares)])), max(shares)

    first, second = labels.codes[earlier], labels.codes[later]
    steps = np.append(np.quantile(lead, np.linspace(0.05, 0.95, 19)), STRICT)
    starts = np.zeros(len(labels.categories))
    share = explained(np.zeros(len(lead)))
    common = np.argsort(-np.bincount(np.append(first, second), minlength=len(starts)))[:_NEIGHBOURS]
    for code in np.tile(common, 2):
        others = np.delete(starts, code)
        choices = np.concatenate(
            [others, others.max() + steps, others.min() - steps, [(others.max() + others.min()) / 2]]
        )
        for value in np.unique(choices):
            tried = np.where(np.arange(len(starts)) == code, value, starts)
            tried_share = explained(tried[second] - tried[first])
            # A head start must earn its place, and a strict order is simpler than a very long one.
            if tried_share > share + _LEAST_GAIN / 10 or (
                tried_share >= share > 0.999 and abs(value) > abs(starts[code]) > 0
            ):
                starts, share = tried, tried_share
    is_paired = np.bincount(np.append(first, second), minlength=len(starts)) > 0
    starts = np.where(is_paired, starts - starts[is_paired].min(), 0)
    head_starts = {name: float(start) for name, start in zip(labels.categories, starts, strict=True) if start}
    return Order(column=column, head_starts=head_starts), share
