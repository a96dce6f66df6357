"""The servers that a customer holds at once."""

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.customers import Customers, Kind
from dgst.logs.options import override
from dgst.logs.table import Table
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.timeline import looks_numeric

_MOST_ROWS, _MOST_COLUMNS = 20_000, 40
_FEWEST_WAITS = 30
_EXPLAINS, _BETTER = 0.75, 0.08  # how well a size must tell who waits, and by how much better than a size of one


def check_sizes(table: Table, rows: pd.DataFrame, name: str, kind: Kind) -> None:
    numbers = pd.to_numeric(rows[name].astype(object), errors="coerce")
    is_wrong = ((numbers < 0) | (numbers.isna() & rows[name].notna()) | (kind == "tags")).to_numpy()
    if is_wrong.any():
        places = ", ".join(table.place(int(row)) for row in rows.index[is_wrong][:3])
        raise InputError(
            f"`size` must be a number of servers, and {name!r} is none in {is_wrong.sum():,} rows: {places}."
        )
    if odd := int((~(numbers >= 1) | (numbers % 1 > 0)).sum()):
        table.note(f"{odd:,} customers have no whole number of at least 1 in {name!r}. They hold the next one above.")


def held_at(start: np.ndarray, end: np.ndarray, sizes: np.ndarray, times: np.ndarray, slack: float = 0.0) -> np.ndarray:
    """The servers held at ``times``, by those who began by then and end more than ``slack`` later."""
    totals = []
    for moments in (start, np.maximum(end - slack, start)):
        order = np.argsort(moments)
        totals.append(np.append(0, np.cumsum(sizes[order]))[np.searchsorted(moments[order], times, "right")])
    return totals[0] - totals[1]


def offer_size(table: Table, log: Customers) -> None:
    """Warn of a column of whole numbers that explains the waits, if it is taken for the servers that each holds."""
    if log.size is not None or "wait" not in log.rows or "group" in log.rows or not log.has_durations:
        return
    log = log.take(slice(_MOST_ROWS))
    if np.sum(log.start > log.arrival) < _FEWEST_WAITS or (plain := _explained(log, np.ones(len(log)))) > 1 - _BETTER:
        return
    found = []
    for name in [each for each in table.columns if each not in log.reading.roles.values()][:_MOST_COLUMNS]:
        cells = table.frame[name].iloc[log.rows.index]
        if looks_numeric(cells) and ((sizes := parse_numbers(cells, ".")) >= 1).all() and not (sizes % 1).any():
            found.append((_explained(log, sizes), name))
    explained, name = max(found, default=(0.0, ""))
    if explained > max(_EXPLAINS, plain + _BETTER):
        table.warn(f"Customers wait as if each held {name!r} servers at once. If so, add {override('size', name)}")


def _explained(log: Customers, sizes: np.ndarray) -> float:
    """Among those who found nobody waiting, how well the servers that they would fill tell who had to wait."""
    is_first = np.append(True, np.maximum.accumulate(log.start)[:-1] <= log.arrival[1:])
    waited = (log.start > log.arrival)[is_first]
    needed = held_at(log.start, log.departure, sizes, log.arrival)[is_first] + sizes[is_first] * waited
    if waited.all() or not waited.any():
        return 0.0
    capacity = np.quantile(held_at(log.start, log.departure, sizes, log.start), 0.995, method="higher")
    return float(np.mean(needed[waited] > capacity) * np.mean(needed[~waited] <= capacity))
