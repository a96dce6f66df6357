"""The wait to expect at arrival, from the queue at that moment.

A regression turns what an arriving customer could see into one index. The waits of past customers with a like index are
then the forecast, whatever the mechanism behind them.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dgst.logs.customers import Customers
from dgst.model.system.classes import class_columns, labels_of

_MOST_ROWS = 100_000
_FEWEST_ROWS = 100
_PER_BIN, _MOST_BINS = 150, 60
_LEVELS = np.append(np.linspace(0, 0.98, 50), [0.99, 0.997, 1])
_RIDGE = 10.0
_MOST_COLUMNS = 2


@dataclass(frozen=True)
class WaitTable:
    """A forecast of each customer's wait: a regression for the index, and the past waits in each bin of that.

    Args:
        unit: A typical positive wait.
        classes: The labels of each covariate that the regression sees.
        weights: The coefficients of the regression of log(1 + wait / unit).
        edges, top: The index between the bins, and its mean in the last.
        quantiles: The quantiles of the waits in each bin.
    """

    unit: float
    classes: dict[str, list[str]]
    weights: list[float]
    edges: list[float]
    top: float
    quantiles: list[list[float]]

    @classmethod
    def fit(cls, log: Customers) -> "WaitTable | None":
        """Fit the table to the customers who were served, or return None if too few of their waits are known."""
        log = log.latest(_MOST_ROWS)
        known = (log.start <= log.until) & log.rows["wait"].notna().to_numpy()
        if known.sum() < _FEWEST_ROWS:
            return None
        waits = log.rows["wait"].to_numpy()[known]
        unit = float(np.median(waits[waits > 0])) if (waits > 0).any() else 1.0
        classes = {
            name: list(labels_of(log.rows, name).value_counts().nlargest(12).index)
            for name in class_columns(log)[:_MOST_COLUMNS]
        }
        inputs = _inputs(log, unit, classes)[known]
        target = np.log1p(waits / unit)
        weights = np.linalg.solve(inputs.T @ inputs + _RIDGE * np.eye(inputs.shape[1]), inputs.T @ target)
        index = inputs @ weights
        count = int(np.clip(len(index) // _PER_BIN, 1, _MOST_BINS))
        edges = np.unique(np.quantile(index, np.linspace(0, 1, count + 1)[1:-1], method="lower"))
        edges = edges[edges < index.max()]
        place = np.searchsorted(edges, index)
        quantiles = [np.quantile(waits[place == number], _LEVELS).tolist() for number in range(len(edges) + 1)]
        return cls(unit, classes, weights.tolist(), edges.tolist(), float(index[place == len(edges)].mean()), quantiles)

    def predict(self, log: Customers, levels: list[float]) -> np.ndarray:
        """Return each served customer's mean wait and then its quantiles, with the shape (customers, 1 + levels)."""
        index = _inputs(log, self.unit, self.classes) @ self.weights
        table = np.array(self.quantiles)
        means = np.trapezoid(table, _LEVELS, axis=1)
        by_bin = np.column_stack([means, [np.interp(levels, _LEVELS, row) for row in table]])
        place = np.searchsorted(self.edges, index)
        # The last bin has no upper end, so its waits grow with the index.
        growth = np.expm1(index.clip(1e-9, self.top + 3)) / np.expm1(max(self.top, 1e-9))
        is_open_ended = (place == len(self.edges)) & (self.top > 0) & (len(self.edges) > 0)
        return by_bin[place] * np.where(is_open_ended, growth, 1)[:, None]


def _inputs(log: Customers, unit: float, classes: dict[str, list[str]]) -> np.ndarray:
    """Return the served customers' regressors: products of what each observed, and the main ones for each class."""
    everyone, abandoned = log.everyone()
    observed = np.empty((len(everyone), 8))
    for _, rows in everyone.sequences():
        observed[rows] = _observations(everyone.take(rows), abandoned[rows], unit)
    observed = np.column_stack([np.ones(len(log)), observed[~abandoned]])
    first, second = np.triu_indices(observed.shape[1])
    columns = [observed[:, first] * observed[:, second]]
    for name, labels in classes.items():
        classes_here = labels_of(log.rows, name)
        columns += [
            observed[:, :5] * np.asarray(classes_here == label)[:, None]
            for label in labels
            if label in classes_here.categories
        ]
        columns += [np.zeros((len(log), 5)) for label in labels if label not in classes_here.categories]
    return np.hstack(columns)


def _observations(log: Customers, abandoned: np.ndarray, unit: float) -> np.ndarray:
    """Return eight observations of the queue for each of one group's customers, from strictly before its arrival."""
    arrival = log.arrival
    left_queue = np.where(log.start <= log.until, log.start, np.inf)
    waiting = np.arange(len(log)) - np.searchsorted(np.sort(left_queue), arrival)
    # The first row that has not left the queue is at its head.
    head = np.minimum(np.searchsorted(np.maximum.accumulate(left_queue), arrival), np.arange(len(log)))
    order = np.flatnonzero(~abandoned)[np.argsort(left_queue[~abandoned], kind="stable")]
    starts, ends = left_queue[order], np.sort(log.departure[order])
    begun = np.searchsorted(starts, arrival)
    busy = begun - np.searchsorted(ends, arrival)

    def latest(values: pd.Series) -> np.ndarray:
        return np.append(0, values.to_numpy())[begun]

    finite = np.where(np.isfinite(starts), starts, arrival[order])
    waits = pd.Series(np.log1p((finite - arrival[order]) / unit))
    busy_then = pd.Series(np.arange(1, len(order) + 1) - np.searchsorted(ends, finite, "right"))
    # The number in service when a wait last ended shows how many servers there are.
    servers = latest(busy_then.where(waits > 0).ewm(span=5, ignore_na=True).mean().fillna(busy_then.cummax()))
    return np.column_stack(
        [
            np.log1p(waiting),
            waiting > 0,
            (busy - servers + 1).clip(-2, 1),
            busy >= servers - 0.5,
            np.log1p((arrival - arrival[head]) / unit),
            latest(waits),
            latest(waits.ewm(span=20).mean()),
            np.log1p(servers.clip(0)),
        ]
    )
