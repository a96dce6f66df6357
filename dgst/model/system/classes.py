"""The covariates as a system sees them: as a few classes, which may differ in patience or priority, or as numbers."""

import numpy as np
import pandas as pd

from dgst.logs.customers import Customers, labelled
from dgst.nn.features.calendar import calendar

_MOST_CLASSES = 12
_FOLDS = 5
_PRIOR_ROWS = 20  # that shrink a category's mean


def class_columns(log: Customers) -> list[str]:
    """Return the covariates with few enough values to be classes, and first the log's ``priority`` if it has one."""
    few = [name for name, kind in log.kinds.items() if kind != "tags" and 1 < log.rows[name].nunique() <= _MOST_CLASSES]
    return list(dict.fromkeys([log.priority, *few] if log.priority else few))


def labels_of(rows: pd.DataFrame, column: str | None) -> pd.Categorical:
    """Return each row's class in ``column`` as text, which is empty where there is none."""
    if column is None or column not in rows:
        return pd.Categorical.from_codes(np.zeros(len(rows), np.int8), [""])
    labels = labelled(rows[column])
    return (labels if "" in labels.categories else labels.add_categories("")).fillna("")


def predictors(log: Customers, training: np.ndarray) -> np.ndarray:
    """Return standardised regressors for each customer: the calendar, numbers' ranks, and categories' mean log stay."""
    logs = pd.Series(np.log(np.maximum(log.observed, log.duration_tick / 4)))
    logs = (logs - logs.mean()).where(training)
    columns = [np.zeros(len(log))]
    if log.clock.dated:
        columns += list(calendar(log.wall(log.clock), log.arrival_tick, float(np.ptp(log.arrival))).T)
    for name, kind in (log.kinds | {"group": "categorical"} if "group" in log.rows else log.kinds).items():
        if kind == "numeric":
            columns.append(log.rows[name].rank(pct=True).fillna(0.5).to_numpy())
        else:
            # From other folds, or a rare category would give its stay away.
            codes = pd.factorize(log.rows[name])[0]
            by_label = logs.groupby(codes)
            by_fold = logs.groupby([codes, np.arange(len(log)) % _FOLDS])
            total, count = (by_label.transform(how) - by_fold.transform(how) for how in ("sum", "count"))
            columns.append((total / (count + _PRIOR_ROWS)).to_numpy())
    table = np.column_stack(columns)
    table = table[:, table.std(0) > 0]
    return (table - table.mean(0)) / table.std(0)
