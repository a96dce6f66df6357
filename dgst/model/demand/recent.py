"""The stretch at the end of a log in which the mix of covariates is still like today's."""

import numpy as np
import pandas as pd

from dgst.logs.clock import WEEK
from dgst.logs.customers import Customers

FEWEST_ROWS = 300
_MOST_ROWS = 100_000
_TRIES = 4  # blocks at the end of the log, each forecast from the rows before it
_BINS = 8  # of a numeric covariate
_LEAST_GAIN = 0.003  # nats for each row that a shorter memory must gain


def recent_customers(log: Customers) -> Customers:
    """Return the latest customers, as many as would have forecast the mix of the last few blocks best."""
    log = log.take(slice(-_MOST_ROWS, None))
    block = len(log) // 20
    # A week at least, so that every hour of a weekday and a weekend is seen.
    fewest = max(FEWEST_ROWS, int((log.arrival > log.arrival[-1] - WEEK).sum()) if log.clock.dated else 0)
    columns = [_codes(log.rows[name], kind == "numeric") for name, kind in log.kinds.items()]
    best, best_score = len(log), _score(columns, len(log), block)
    length = len(log) // 2
    while length >= fewest:
        score = _score(columns, length, block)
        if score > best_score + _LEAST_GAIN:
            best, best_score = length, score
        length //= 2
    return log.take(slice(-best, None))


def _codes(column: pd.Series, is_numeric: bool) -> np.ndarray:
    if is_numeric:
        column = (column.rank(pct=True) * _BINS).round()
    return pd.factorize(column)[0] + 1


def _score(columns: list[np.ndarray], length: int, block: int) -> float:
    """Return the mean log chance of a block's covariates under the shares of the ``length`` rows before it."""
    total = 0.0
    for codes in columns if block else []:
        size = codes.max() + 1
        for first in len(codes) - block * np.arange(1, _TRIES + 1):
            counts = np.bincount(codes[max(first - length, 0) : first], minlength=size) + 1 / 2
            total += np.log(counts[codes[first : first + block]] / counts.sum()).mean()
    return total / _TRIES
