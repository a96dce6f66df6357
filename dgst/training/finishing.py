"""What a model gets once its networks are trained: the correction of their free run."""

from dataclasses import replace

import numpy as np

from dgst.features.correction import Correction
from dgst.fitted import Fitted
from dgst.logs.clock import WEEK
from dgst.logs.customers import Customers
from dgst.simulation.drift import rerun

_FEWEST_ROWS, _MOST_ROWS = 12_000, 30_000  # the latest, over the largest groups
_MOST_GROUPS = 5
# A free run keeps a trace of the last durations before it. Several starts average that out.
_STARTS = 6
_HISTORY_SHARE = 10  # at least one in so many rows serves only as history
_DRAWS = 120_000
_MOST_OPEN = 0.05  # with more, the log's own tail is too little known to correct by


def fit_correction(model: Fitted, log: Customers) -> Correction | None:
    """The networks run freely over the log's latest customers, and are compared with what those really took."""
    if not model.can_simulate or model.features.never or log.is_open.mean() > _MOST_OPEN:
        return None
    groups = sorted(log.by_group().values(), key=len)[-_MOST_GROUPS:]
    generated: list[np.ndarray] = []
    stretches = [_stretches(group, len(groups)) for group in groups]
    paths = int(np.clip(_DRAWS // sum(length * len(starts) for starts, length in stretches), 1, 50))
    for group, (starts, length) in zip(groups, stretches, strict=True):
        for start in starts:
            part = group.take(slice(start, start + length))
            past = None
            if start:
                past = replace(group.take(slice(max(start - _MOST_ROWS, 0), start)), until=float(part.arrival[0]))
            generated.append(rerun(model, past, part, paths, model.settings.seed + len(generated)).ravel())
    # The runs overlap, and each real customer counts once.
    latest = [group.take(slice(starts[0], None)) for group, (starts, _) in zip(groups, stretches, strict=True)]
    observed = np.concatenate([part.observed for part in latest])
    is_open = np.concatenate([part.is_open for part in latest])
    return Correction.fit(np.concatenate(generated), observed, is_open, model.features.duration_tick / 4)


def _stretches(group: Customers, groups: int) -> tuple[np.ndarray, int]:
    """The rows at which the free runs start, and how many each has.

    Durations drift from week to week, so the runs lie in the last fortnight if that has enough customers. Each is half
    as long, like a week's simulation, since a free run shifts a little in its first days.
    """
    recent = (group.arrival > group.arrival[-1] - 2 * WEEK).sum() if group.clock.dated else len(group)
    wanted = int(np.clip(recent, _FEWEST_ROWS // groups, _MOST_ROWS // groups))
    count = min(wanted, len(group) - len(group) // _HISTORY_SHARE)
    length = max(count // 2, 1)
    return np.unique(np.linspace(len(group) - count, len(group) - length, _STARTS).astype(int)), length
