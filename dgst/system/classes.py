"""The covariates that sort customers into a few classes, which may differ in patience or in priority."""

import numpy as np
import pandas as pd

from dgst.logs.customers import Customers, labelled

_MOST_CLASSES = 12


def class_columns(log: Customers) -> list[str]:
    """The log's ``priority`` first, if it names one."""
    few = [name for name, kind in log.kinds.items() if kind != "tags" and 1 < log.rows[name].nunique() <= _MOST_CLASSES]
    return list(dict.fromkeys([log.priority, *few] if log.priority else few))


def labels_of(rows: pd.DataFrame, column: str | None) -> pd.Categorical:
    """Each row's class as text. It is empty where there is none."""
    if column is None or column not in rows:
        return pd.Categorical.from_codes(np.zeros(len(rows), np.int8), [""])
    labels = labelled(rows[column])
    return (labels if "" in labels.categories else labels.add_categories("")).fillna("")
