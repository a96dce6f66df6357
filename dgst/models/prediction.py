"""A mean and quantiles for each customer, and the time left for those still open."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dgst.errors import InputError, whole_number
from dgst.logs.log import Log, require_log
from dgst.models.arrival_paths import state_after
from dgst.models.remaining import beyond
from dgst.models.rollout import Rollout, pending_durations
from dgst.models.seeds import seeded

if TYPE_CHECKING:
    from dgst.models.model import Model

_PATHS = 5


def predict(
    model: "Model", log: Log, quantiles: Sequence[float], draws: int, history: Log | None, seed: int
) -> pd.DataFrame:
    draws, seed, never = whole_number("draws", draws, 50), whole_number("seed", seed), model._features.never
    if not pd.api.types.is_list_like(quantiles) or not all(isinstance(q, Real) and 0 < q < 1 for q in quantiles):
        raise InputError(
            f"quantiles must be a list of levels between 0 and 1, such as [0.5, 0.9]; found {quantiles!r}."
        )
    levels = sorted(set(quantiles))
    names = ["mean", *(f"q{100 * level:02g}" for level in levels), *["never"] * never]
    new = not {"departure", "duration"} & set(require_log("log", log).reading.roles) and bool(log._open.all())
    prepared, rng = model._prepare(log, history), np.random.default_rng([seed, 4])
    looped = new and model._features.followed is not None
    total, left = np.full((2, len(log), len(names)), np.nan)
    for rows, block in (
        _new_customers(model, log, history, draws, seed) if looped else model._blocks(prepared, draws, seed)
    ):
        total[rows] = _describe(block, levels, never)
        if not new and (waiting := log._open[rows]).any():
            age = log._limit[rows[waiting]]
            longer = beyond(block[waiting], age, draws, model._features.duration_tick, rng)
            left[rows[waiting]] = _describe(longer - age[:, None], levels, never)
    frame = pd.DataFrame(total, columns=names)
    frame.insert(0, "arrival", log._clock.stamps(log._arrival))
    if not new:
        frame["open"], frame["age"] = log._open, np.where(log._open, log._limit, np.nan)
        frame[[f"remaining_{name}" for name in names]] = left
    if log._ids is not None and log._ids.name != "arrival":
        name = f"{log._ids.name}_" if log._ids.name in frame else log._ids.name
        frame.insert(0, name, log._ids.take(log._rows.index).array)
    return frame.set_axis(log._rows.index).sort_index()


def _describe(draws: np.ndarray, levels: list[float], never: bool) -> np.ndarray:
    """The mean among those who are served, the quantiles, and the chance of never being served."""
    served = np.isfinite(draws)
    with np.errstate(invalid="ignore"):
        mean = np.where(served.any(1), np.where(served, draws, 0).sum(1) / served.sum(1), np.inf)
    found = np.sort(draws, axis=1)[:, (np.array(levels) * draws.shape[1]).astype(int)]
    return np.column_stack([mean, found, *[1 - served.mean(1)] * never])


def _new_customers(
    model: "Model", log: Log, history: Log | None, draws: int, seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Nobody in ``log`` is known to have left, so the load that each will meet is simulated, along several paths."""
    pasts = {}
    if history is not None and (earlier := history._arrival <= log._arrival[0]).any():
        known = replace(history._take(np.flatnonzero(earlier)), _until=min(history._until, log._arrival[0]))
        pasts = {name: known._take(rows) for name, rows in known._sequences()}
    durations = np.empty((_PATHS, len(log)))
    for name, rows in log._sequences():
        generator, past, state = seeded(seed, "new", name), pasts.get(name), None
        if past is not None:
            state = state_after(model._arrivals, past, past._local(model._features.clock), paths=_PATHS)
        future = log._take(np.tile(rows, _PATHS))
        if "wait" in future._rows:
            future = replace(future, _rows=future._rows.fillna({"wait": 0}))
        pending = pending_durations(model, past, _PATHS, generator.initial_seed())
        rollout = Rollout(model, past, pending, future, np.full(_PATHS, len(rows)), state)
        durations[:, rows] = rollout.run(generator).reshape(_PATHS, -1)
    filled = (replace(log, _rows=log._rows.assign(duration=each), _until=np.finfo(float).max / 2) for each in durations)
    streams = np.random.SeedSequence(seed).generate_state(_PATHS).tolist()
    blocks = [
        model._blocks(model._prepare(each, history), -(-draws // _PATHS), stream)
        for each, stream in zip(filled, streams, strict=True)
    ]
    for parts in zip(*blocks, strict=True):
        yield parts[0][0], np.hstack([block for _, block in parts])
