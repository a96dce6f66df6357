"""Defines the public class ``Log``, which wraps the internal ``Customers``."""

from typing import Any

import pandas as pd

from dgst.errors import InputError
from dgst.logs.customers import CASE, STATION, Customers, Reading


class Log:
    """A log of customers in arrival order. Make one with ``dgst.read_log``; see its rows with ``to_frame``."""

    def __init__(self, customers: Customers) -> None:
        self._customers = customers

    def __len__(self) -> int:
        return len(self._customers)

    def __repr__(self) -> str:
        customers = self._customers
        counts = f"{len(customers):,} customers, {customers.is_listed_open.sum():,} open"
        if not customers.has_durations:
            counts = f"{len(customers):,} arrivals"
        if customers.is_network:
            cases, stations = (customers.rows[name].nunique() for name in (CASE, STATION))
            counts = f"{cases:,} cases, {len(customers):,} visits to {stations:,} stations"
        return f"Log({counts}, {customers.span_text}, covariates={list(customers.kinds)})"

    @property
    def reading(self) -> Reading:
        """The record of how the log was read: the column behind each role, every guess, and the rows set aside."""
        return self._customers.reading

    def to_frame(self, abandoned: bool = False) -> pd.DataFrame:
        """Return a row per customer: ``arrival``, ``duration``, ``open``, any ``wait`` and ``group``, and covariates.

        The log of a network has a row for each visit, with its ``case`` and ``station`` too.

        Args:
            abandoned: Whether to add those who left unserved, with no duration, and a column ``abandoned``.
        """
        return self._customers.to_frame(abandoned)

    def split(self, fraction: float = 0.1) -> tuple["Log", "Log"]:
        """Split in time into ``(train, test)``, with the last ``fraction`` of the customers in ``test``.

        Tied arrivals stay together. A training customer still present when the test period begins is open. In a
        network the fraction is of the cases, and ``test`` has all the visits of those that came last.
        """
        train, test = self._customers.split(fraction)
        return Log(train), Log(test)


def customers_of(log: Any, name: str = "log") -> Customers:
    """Return the customers inside the ``Log`` that a public function was given as its argument ``name``."""
    if not isinstance(log, Log):
        raise InputError(f"{name} must be a Log; found {type(log).__name__}. Pass it through dgst.read_log first.")
    return log._customers  # noqa: SLF001
