"""Keeps a few rows of a table as written, beside what they were read as, to show how to write others alike."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from dgst.logs.options import Options
from dgst.logs.table import Table

_ROWS = 200  # of those who were served, and of those who gave up


class Example(NamedTuple):
    """A sample of a table's ``cells`` as they were written, beside the values that they were read as.

    Args:
        values: For each role that is a time or a length, its seconds.
        abandoned: Which rows are of customers who gave up.
        outcomes: The columns that tell those from the others.
        semicolons: Whether the file had them between its fields.
    """

    cells: pd.DataFrame
    values: dict[str, np.ndarray]
    abandoned: np.ndarray
    outcomes: list[str]
    semicolons: bool

    @classmethod
    def of(
        cls, table: Table, values: dict[str, np.ndarray], served: np.ndarray, abandoned: np.ndarray, options: Options
    ) -> "Example":
        """Sample rows of ``table`` from each of the masks ``served`` and ``abandoned``."""
        by_outcome = map(np.flatnonzero, (served, abandoned))
        rows = np.concatenate([places[:: len(places) // _ROWS + 1] for places in by_outcome])
        condition = "" if options.abandoned is None else str(options.abandoned)
        outcomes = [name for name in table.columns if name.lower() in condition.lower()]
        values = {role: seconds[rows] for role, seconds in values.items()}
        return cls(table.frame.iloc[rows].reset_index(drop=True), values, abandoned[rows], outcomes, table.semicolons)


@dataclass
class VisitShape:
    """The layout in which a table held the visits of a network.

    Args:
        columns: Its own, in their order.
        spelled: For roles of times and lengths, the column of the ``Example`` that shows how they are written.
        stations, first: Where a row was a case: each station's column for each role, and that of the case's arrival.
        lifecycle, words: Where a row was an event: the column that tells which, and its word for each role.
    """

    columns: list[str]
    spelled: dict[str, str]
    stations: dict[str, dict[str, str]] | None = None
    first: str | None = None
    lifecycle: str | None = None
    words: dict[str, str] | None = None
