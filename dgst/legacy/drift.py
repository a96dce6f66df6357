"""Two corrections of simulated durations: one that was fitted in training, and one by the recent past."""

from dataclasses import replace

import numpy as np

from dgst.demand.recent import FEWEST_ROWS
from dgst.fitted import Fitted
from dgst.legacy.rollout import Rollout
from dgst.logs.clock import WEEK
from dgst.logs.customers import Customers
from dgst.simulation.process import state_after
from dgst.simulation.remaining import pending_durations
from dgst.utils.seeds import seeded

_PROBE_ROWS = 4000  # at most; a fortnight's, if that is fewer
_PROBE_PATHS = 3
_BLOCKS = 12  # stretches of the probe, whose means give its standard error
_SIGNIFICANT = 3.0  # standard errors


def corrected(model: Fitted, durations: np.ndarray) -> np.ndarray:
    """With the saved correction, which moves each quantile of a free run onto that of the training log."""
    if model.correction is None:
        return durations
    return durations * np.exp(np.interp(np.log(durations), model.correction["logs"], model.correction["shifts"]))


def _rerun(model: Fitted, past: Customers, customers: Customers, paths: int, seed: int) -> np.ndarray:
    """Shape (paths, customers): what the networks give ``customers`` when they see only their own draws."""
    count = len(customers)
    future = customers.take(np.tile(np.arange(count), paths))
    future = replace(future, rows=future.rows.assign(duration=np.nan))
    if "wait" in future.rows:
        future = replace(future, rows=future.rows.fillna({"wait": 0}))
    state = state_after(model.arrivals, past, past.local_clock(model.features.clock), paths=paths)
    generator = seeded(seed, "rerun")
    pending = pending_durations(model, past, paths, seed)
    return Rollout(model, past, pending, future, np.full(paths, count), state).run(generator).reshape(paths, count)


def duration_drift(model: Fitted, past: Customers, begin: float) -> float:
    """The factor by which simulated durations must grow to be those of the recent past.

    The latest customers are sent through the model again, as if they came next. If it then gives them other durations
    than they had, by more than chance explains, the difference is put right.
    """
    dated = past.clock.dated
    if past.interval is not None:  # its customers are independent, so a sample can stand for the whole fortnight
        past = past.between(past.arrival[-1] - 2 * WEEK, np.inf).thinned(_PROBE_ROWS)
    latest = np.flatnonzero(past.arrival > past.arrival[-1] - 2 * WEEK) if dated else np.arange(len(past))
    count = min(max(len(latest), FEWEST_ROWS), _PROBE_ROWS, len(past))
    recent = past.take(slice(-count, None))
    if (~recent.is_open).sum() < FEWEST_ROWS // 3 or model.features.never:
        return 1.0
    span = begin - recent.arrival[0] + model.features.arrival_tick
    if dated and span > WEEK / 7:  # they keep their hour and weekday
        span = np.ceil(span / WEEK) * WEEK
    again = replace(recent, rows=recent.rows.assign(arrival=recent.arrival + span))
    drawn = corrected(model, _rerun(model, past, again, _PROBE_PATHS, model.settings.seed))
    drawn = np.minimum(drawn, recent.limit)
    floor = model.features.duration_tick / 2
    misses = np.log(np.maximum(recent.observed, floor)) - np.log(np.maximum(drawn, floor)).mean(0)
    means = np.array([block.mean() for block in np.array_split(misses, _BLOCKS)])
    # Successive differences measure the noise even if the durations changed in the middle.
    error = np.sqrt(max(np.mean(np.diff(means) ** 2) / 2 / _BLOCKS, misses.var() / len(misses)))
    shift = means.mean()
    trust = max(1 - (_SIGNIFICANT * error / shift) ** 2, 0) if shift else 0
    return float(np.exp(trust * shift))
