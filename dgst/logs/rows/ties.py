"""Breaks ties among stamps in whole seconds where durations are far shorter, as in the log of a busy server."""

import numpy as np
import pandas as pd

from dgst.logs.roles.content import HEAD_ROWS
from dgst.logs.table import Table

_SHORT = 5.0  # seconds; beside longer durations, a second more or less changes little about who is present
_TIED = 0.05  # the share of rows that must repeat a stamp
_ROUNDING = 1e-5  # seconds; float64 holds a date no better than this


def spread_ties(table: Table, arrival: np.ndarray, duration: np.ndarray) -> np.ndarray:
    """Move each arrival to a random time within its stamped second, if all of a second would seem to overlap.

    The stamp may be that of the arrival or of the end. Rows of one second keep their order.
    """
    step = len(arrival) // HEAD_ROWS + 1
    known = ~np.isnan(arrival[::step] + duration[::step])
    arrivals = arrival[::step][known]
    durations = duration[::step][known]
    if not known.any() or np.median(durations) >= _SHORT or _are_whole(durations):
        return arrival
    if _are_whole(arrivals):
        stamps = arrival.round()
    elif _are_whole(arrivals + durations):
        stamps = (arrival + np.nan_to_num(duration)).round()
    else:
        return arrival
    if pd.Series(stamps).dropna().duplicated().mean() < _TIED:
        return arrival
    order = np.argsort(stamps, kind="stable")
    fractions = np.random.default_rng(0).integers(0, 1_000_000, len(stamps)) / 1e6
    shifts = np.empty(len(stamps))
    shifts[order] = fractions[np.lexsort((fractions, stamps[order]))]
    table.note(
        "The times are whole seconds and the durations finer, so the rows of each second were spread over it at "
        "random. Bursts within a second cannot be seen; for those, log the times in milliseconds."
    )
    return arrival + shifts


def _are_whole(seconds: np.ndarray) -> bool:
    return bool((np.abs(seconds - seconds.round()) < _ROUNDING).all())
