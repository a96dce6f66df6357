"""The observations of a queue that stand in for its service times. Calibration and training both start from them."""

from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.customers import Customers
from dgst.utils.arrays import floats

Kind = Literal["waits", "exit times", "head counts"]
_FEWEST = 50


@dataclass(frozen=True)
class Observations:
    """Waits, exit times or head counts. Each array has an entry for each observation, in order within its run.

    Args:
        values: The waits, the times of the exits, or the numbers present.
        runs: The independent run or the group of each.
        times: For head counts, when each was taken.
        rows: For waits that a log has, the row of each.
    """

    kind: Kind
    values: np.ndarray
    runs: np.ndarray
    times: np.ndarray | None = None
    rows: np.ndarray | None = None

    @classmethod
    def of_runs(cls, kind: Kind, name: str, values: Any) -> Self:
        """Check and read the argument ``name``, which has shape (runs, customers) and is padded with NaN."""
        table = np.atleast_2d(floats(f"{name}, with NaN to pad short runs,", values))
        missing = np.isnan(table)
        if table.ndim != 2 or (~missing).sum() < _FEWEST or missing[:, 1:].all():
            raise InputError(
                f"{name} must have shape (runs, customers) with at least {_FEWEST} values, and more than one in a run; "
                f"found {table.shape}."
            )
        if (table[~missing] < 0).any() or np.isinf(table).any() or (missing[:, :-1] & ~missing[:, 1:]).any():
            raise InputError(f"{name} must be finite and not negative, with NaN only as padding at the end of a run.")
        table = np.sort(table, 1) if kind == "exit times" else table
        return cls(kind, table[~missing], np.nonzero(~missing)[0])

    @classmethod
    def waits_of(cls, log: Customers) -> Self:
        """Return the known waits of a log, in the order in which they ended."""
        waits = log.rows["wait"].to_numpy() if "wait" in log.rows else np.zeros(len(log))
        known = np.flatnonzero(~np.isnan(waits))
        rows = known[np.lexsort((log.start[known], log.group[known]))]
        return cls("waits", waits[rows], log.group[rows], rows=rows)

    @property
    def informative(self) -> int:
        """The number of observations that depend on a service time. A wait of zero does not."""
        return int((self.values > 0).sum()) if self.kind == "waits" else len(self.values)

    def padded(self) -> np.ndarray:
        """Return the values with a row for each run, filled up with NaN to the length of the longest."""
        rows = pd.DataFrame({"run": self.runs, "value": self.values})
        return (
            rows.assign(place=rows.groupby("run").cumcount())
            .pivot(index="run", columns="place")["value"]
            .to_numpy(float, copy=True)
        )
