"""A decision tree whose leaves hold the frequencies of some outcomes. Every split is beyond chance."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import chdtri, xlogy

_SIGNIFICANCE = 0.01  # over all the splits that were tried at a node
_SMALLEST_LEAF = 10
_LEAF = -1


@dataclass
class Tree:
    """A decision tree with a root for each of some classes, as its first nodes. Clues are whole numbers from 0.

    Args:
        is_ordered: For each clue, whether a split asks "at most this value?", and not "this value?".
        clue, value: What each node asks. A leaf has the clue -1.
        yes: The node for that answer. The one for "no" follows it.
        outcomes, counts: Those that each node saw, and how often. Only leaves keep any.
    """

    is_ordered: list[bool]
    clue: list[int] = field(default_factory=list)
    value: list[int] = field(default_factory=list)
    yes: list[int] = field(default_factory=list)
    outcomes: list[list[int]] = field(default_factory=list)
    counts: list[list[int]] = field(default_factory=list)

    @classmethod
    def fit(
        cls, roots: int, root: np.ndarray, clues: np.ndarray, is_ordered: list[bool], outcome: np.ndarray
    ) -> "Tree":
        """Grow the tree from each row's ``root``, ``clues`` and ``outcome``. A root with no rows always gives -1."""
        tree = cls(is_ordered)
        rows_of = np.split(np.argsort(root, kind="stable"), np.bincount(root, minlength=roots).cumsum()[:-1])
        for rows in rows_of:  # it grows as nodes are split
            outcomes, codes = np.unique(outcome[rows], return_inverse=True)
            clue, value = _best_split(clues[rows], is_ordered, codes)
            tree.clue.append(clue)
            tree.value.append(value)
            tree.yes.append(len(rows_of))
            tree.outcomes.append((outcomes.tolist() or [-1]) if clue == _LEAF else [])
            tree.counts.append((np.bincount(codes).tolist() or [1]) if clue == _LEAF else [])
            if clue != _LEAF:
                is_yes = clues[rows, clue] <= value if is_ordered[clue] else clues[rows, clue] == value
                rows_of += [rows[is_yes], rows[~is_yes]]
        return tree

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        """The lists as arrays, then each leaf's number plus its cumulative chances, and then the leaves' outcomes."""
        ends = [node + np.cumsum(counts) / sum(counts) for node, counts in enumerate(self.counts) if counts]
        flat = np.concatenate(ends), np.concatenate(self.outcomes).astype(int)
        return *map(np.array, (self.is_ordered, self.clue, self.value, self.yes)), *flat

    def draw(self, root: np.ndarray, clues: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        is_ordered, clue, value, yes, ends, outcomes = self._arrays
        node = root.copy()
        while len(rows := np.flatnonzero(clue[node] != _LEAF)):
            asked, answer = node[rows], clues[rows, clue[node[rows]]]
            is_yes = np.where(is_ordered[clue[asked]], answer <= value[asked], answer == value[asked])
            node[rows] = yes[asked] + ~is_yes
        return outcomes[np.searchsorted(ends, node + rng.random(len(node)) * (1 - 1e-9), "right")]


def _likelihood(counts: np.ndarray) -> np.ndarray:
    """Return the log-likelihood of each row of counts, under its own frequencies."""
    totals = counts.sum(-1)
    return xlogy(counts, counts).sum(-1) - xlogy(totals, totals)


def _best_split(clues: np.ndarray, is_ordered: list[bool], outcome: np.ndarray) -> tuple[int, int]:
    """Return the clue and the value of the best split, or those of a leaf if none is beyond chance."""
    totals = np.bincount(outcome)
    best = (0.0, _LEAF, 0)  # the gain, the clue and the value
    tried = 0
    for clue, ordered in enumerate(is_ordered if len(totals) > 1 else []):
        values = clues[:, clue].astype(int)
        yes = np.bincount(values * len(totals) + outcome, minlength=(values.max() + 1) * len(totals))
        yes = yes.reshape(-1, len(totals))
        yes = yes.cumsum(0) if ordered else yes
        is_usable = np.minimum(yes.sum(1), len(outcome) - yes.sum(1)) >= _SMALLEST_LEAF
        gains = (_likelihood(yes) + _likelihood(totals - yes) - _likelihood(totals)) * is_usable
        tried += is_usable.sum()
        if gains.max() > best[0] + 1e-9:
            best = (gains.max(), clue, int(gains.argmax()))
    is_clear = tried and 2 * best[0] > chdtri(len(totals) - 1, _SIGNIFICANCE / tried)
    return best[1:] if is_clear else (_LEAF, 0)
