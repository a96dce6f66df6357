"""A workload as tensors, which is what users get of one."""

from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dgst.errors import InputError
from dgst.logs.customers import Customers, split_tags
from dgst.model.fitted import Fitted
from dgst.simulation.drawing import Block
from dgst.simulation.futures import shown
from dgst.simulation.serving import crowd_of


class Workload:
    """Who comes, when, and the work that each brings, before any queue. ``dgst.Model.workload`` makes one.

    Each path is one row of the tensors, in the order of arrival. A path with fewer customers than the longest is
    padded with its last arrival and no work, as the stations of ``dgst.queues`` take it with ``lengths``.

    Attributes:
        arrivals: Shape (paths, customers), float64: seconds since 1970, or the log's own numbers if it has no dates.
        work: The same shape: each customer's time in service with nobody else there. It has gradients where torch's
            were enabled, which reach the model's service network and its generator of noise.
        lengths: Shape (paths,): the number of customers on each path.
    """

    def __init__(self, block: Block, begin: float, like: Customers, include_open: bool) -> None:
        rows, work = block.new, block.work
        if include_open:
            crowd, order = crowd_of(block, begin)
            rows = crowd.rows.assign(arrival=crowd.joining)
            work = torch.cat([torch.from_numpy(crowd.work[np.argsort(order)][: len(block.carried)]), work])[order]
        self._lay_out(rows, like, len(block.paths), begin)
        self.work = work.new_zeros(self._is_real.shape).masked_scatter(torch.from_numpy(self._is_real), work)

    def _lay_out(self, rows: pd.DataFrame, like: Customers, paths: int, begin: float) -> None:
        self._rows, self._like = rows, like
        counts = np.bincount(rows["path"], minlength=paths)
        self._is_real = np.arange(counts.max()) < counts[:, None]
        self.lengths = torch.from_numpy(counts)
        self.arrivals = self._padded(rows["arrival"].to_numpy(), begin).cummax(1).values

    def __repr__(self) -> str:
        return f"Workload({len(self.lengths):,} paths, {len(self._rows):,} customers in all)"

    def _padded(self, values: np.ndarray, padding: float) -> Tensor:
        out = np.full(self._is_real.shape, padding, values.dtype)
        out[self._is_real] = values
        return torch.from_numpy(out)

    @property
    def _names(self) -> list[str]:
        return [name for name in ("group", *self._like.kinds) if name in self._rows]

    @cached_property
    def categories(self) -> dict[str, list]:
        """For the group and each covariate that is no number, its labels. Those of tags are lists."""
        found = {}
        for name in self._names:
            if self._like.kinds.get(name) != "numeric":
                labels = pd.Series(pd.Categorical(self._rows[name]).categories)
                found[name] = (labels.map(split_tags) if self._like.kinds.get(name) == "tags" else labels).tolist()
        return found

    @cached_property
    def covariates(self) -> dict[str, Tensor]:
        """Each with the shape (paths, customers): a number, or a label's place in ``categories``.

        What is missing or padding is NaN for a number, and -1 for a label.
        """
        return {
            name: self._padded(pd.Categorical(self._rows[name]).codes.astype(int), -1)
            if name in self.categories
            else self._padded(self._rows[name].to_numpy(float), np.nan)
            for name in self._names
        }

    def to_frame(self) -> pd.DataFrame:
        """A row for each customer: ``path``, ``arrival``, ``work``, any ``group``, and the covariates."""
        rows = self._rows[["path", "arrival", *self._names]]
        rows.insert(2, "work", self.work.detach().numpy()[self._is_real], allow_duplicates=True)
        return shown(rows, self._like)


def require_workload(model: Fitted) -> None:
    if not model.has_durations:
        raise InputError(
            "A workload needs durations, and this model was trained on arrivals alone. `simulate` gives its arrivals. "
            "For their work, train on a log with a `departure` or a `duration`, or with waits and `servers`."
        )
    if model.features.never:
        raise InputError(
            "In this model some customers are never served, so their work is endless and no queue could get past "
            "them. `simulate` gives them a duration of inf. For a workload, train without those rows, or read the log "
            'with open_rows="lost" if their departures were only not recorded.'
        )
