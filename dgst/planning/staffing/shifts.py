"""The cheapest whole shifts that cover a schedule, as an integer programme."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, milp
from scipy.sparse import csc_array


class Cover(NamedTuple):
    """The shifts that are used: the first period of each, the period after its last, and how many agents work it."""

    first: np.ndarray
    end: np.ndarray
    agents: np.ndarray

    def on_shift(self, periods: int) -> np.ndarray:
        changes = np.zeros(max(self.end.max(initial=0), periods) + 1, int)
        np.add.at(changes, self.first, self.agents)
        np.subtract.at(changes, self.end, self.agents)
        return changes.cumsum()[:periods]


def opening_hours(needed: np.ndarray) -> np.ndarray:
    """Return the first period of each stretch that needs somebody and the one after its last, shape (stretches, 2)."""
    return np.flatnonzero(np.diff(needed > 0, prepend=False, append=False)).reshape(-1, 2)


def cheapest_cover(needed: np.ndarray, lengths: list[int]) -> Cover:
    """Cover ``needed`` with the fewest paid periods, and then the fewest shifts. ``lengths`` are in periods.

    A shift lies within one stretch of opening hours. Only where none is short enough does it run past closing time.
    """
    shifts = []
    for opens, closes in opening_hours(needed):
        fitting = [(first, first + length) for length in lengths for first in range(opens, closes - length + 1)]
        shifts += fitting or [(opens, opens + min(lengths))]
    if not shifts:
        return Cover(*np.empty((3, 0), int))
    first, end = np.array(sorted(shifts)).T
    periods = np.concatenate([np.arange(*shift) for shift in zip(first, end, strict=True)])
    ends = np.append(0, np.cumsum(end - first))
    # The solver of SciPy 1.13 takes no wider indices.
    covers = csc_array((np.ones(len(periods)), periods.astype(np.int32), ends.astype(np.int32)))[: len(needed)]
    per_shift = 1 / (needed.sum() + 1)  # all of these together cost less than one period
    constraint = LinearConstraint(covers, lb=needed[: covers.shape[0]])
    solution = milp(end - first + per_shift, constraints=constraint, integrality=1, options={"mip_rel_gap": 0})
    agents = solution.x.round().astype(int)
    return Cover(first[agents > 0], end[agents > 0], agents[agents > 0])
