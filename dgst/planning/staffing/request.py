"""The arguments of ``staff``: their checks, and the defaults that suit a log's scale."""

import logging
import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dgst.errors import InputError, whole_number
from dgst.logs.clock import DAY, HOUR, MINUTE, Clock
from dgst.logs.values.durations import length_of
from dgst.model.fitted import Fitted
from dgst.model.system.mechanisms import Pause, ServerPool
from dgst.model.system.order import Order
from dgst.model.system.patience import Patience
from dgst.model.system.system import System
from dgst.planning.staffing.typed_hours import hours_text, weekly_hours

_PERIODS = (30 * MINUTE, HOUR, 4 * HOUR, DAY)
_MOST_SERVERS = 1e9


def check_targets(level: Any, scope: Any, shrinkage: Any, max_occupancy: Any, confidence: Any) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(
            f"`level` must be a share between 0 and 1, such as 0.8; found {level!r}. No staff can promise 100%."
        )
    if scope not in ("period", "day", "horizon"):
        raise InputError(f"`scope` must be period, day or horizon; found {scope!r}.")
    if shrinkage is not None and not (_is_number(shrinkage) and 0 <= shrinkage < 1):
        raise InputError(f"`shrinkage` must be a share from 0 to below 1, such as 0.3; found {shrinkage!r}.")
    if max_occupancy is not None and not (_is_number(max_occupancy) and 0 < max_occupancy <= 1):
        raise InputError(f"`max_occupancy` must be a share above 0 and up to 1, such as 0.85; found {max_occupancy!r}.")
    if confidence is not None and not (_is_number(confidence) and 0 < confidence < 1):
        raise InputError(f"`confidence` must be a share between 0 and 1, such as 0.9; found {confidence!r}.")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def server_limits(min_servers: Any, max_servers: Any) -> tuple[int, int | None]:
    """Return the fewest and the most servers on duty, once they are checked."""
    most = None if max_servers is None else whole_number("max_servers", max_servers, 1)
    least = whole_number("min_servers", min_servers, 1)
    if most is not None and least > most:
        raise InputError(f"min_servers={least} is more than max_servers={most}.")
    return least, most


def open_minutes(hours: Any) -> np.ndarray:
    """Return whether each minute of the week is open, and tell the user if ``hours`` had to be interpreted."""
    minutes = weekly_hours(hours)
    if (reading := hours_text(minutes)) != hours:
        logging.getLogger("dgst").warning("The opening hours were read as %s.", reading)
    return minutes


def usual_period(model: Fitted, mean_work: float) -> float:
    """Return half an hour, or about a tenth of a long stay. Never finer than the log."""
    if not model.features.clock.seconds:
        return 10 * mean_work
    period = min(_PERIODS, key=lambda length: abs(math.log(length * 10 / max(mean_work, 1e-9))))
    return max(period, model.memory.interval or 0, model.features.arrival_tick)


def chosen_server_pool(
    system: System, patience: Any, pause: Any, priorities: bool, concurrency: int | None, clock: Clock
) -> ServerPool:
    """Return the learned server pool, with what the user has put in its place."""
    # A plan counts the customers who are served at once, whatever their size.
    server_pool = replace(system.server_pool or ServerPool(), size=None, passing=False)
    if patience is not None:
        is_endless = _is_none(patience) or str(patience).lower() in ("inf", ".inf")
        given = None if is_endless else Patience.exponential(length_of("patience", patience, clock.seconds))
        server_pool = replace(server_pool, patience=given)
    if pause is not None:
        is_zero = _is_none(pause) or str(pause) in ("0", "0.0", "0s")
        mean_pause = 0.0 if is_zero else length_of("pause", pause, clock.seconds)
        server_pool = replace(server_pool, pause=Pause(mean_pause), allowances={})
    if concurrency is not None:
        server_pool = replace(server_pool, concurrency=whole_number("concurrency", concurrency, 1))
    if not isinstance(priorities, bool):
        raise InputError(f"`priorities` must be true or false; found {priorities!r}.")
    return server_pool if priorities else replace(server_pool, order=Order())


def _is_none(value: Any) -> bool:
    return value is False or str(value).lower() == "none"


def shift_lengths(shifts: Any, period: float, clock: Clock) -> list[int]:
    """Return the lengths of the shifts, in periods."""
    if isinstance(shifts, str):
        shifts = shifts.strip("[]").split(",")
    given = list(shifts) if pd.api.types.is_list_like(shifts) else [shifts]
    if not given:
        raise InputError("`shifts` must name at least one length, as in shifts=[4h,8h].")
    if clock.seconds and any(_is_number(length) and length < period for length in given):
        raise InputError(f"Give each of `shifts` with its unit, as in shifts=[4h,8h]; found {given}.")
    lengths = np.array([length_of("shifts", length, clock.seconds) for length in given]) / period
    if not np.allclose(lengths, lengths.round()) or lengths.min() < 0.5:
        raise InputError(
            f"Each of `shifts` must be a whole number of periods, which are {clock.length(period)} long. Change "
            "`shifts` or `period`."
        )
    return sorted(set(lengths.round().astype(int).tolist()))


def given_schedule(schedule: Any, count: int) -> np.ndarray:
    """Return the user's servers, repeated to fill ``count`` periods."""
    try:
        servers = np.array(schedule["servers"] if isinstance(schedule, pd.DataFrame) else schedule, float, ndmin=1)
    except (TypeError, ValueError, KeyError):
        servers = np.empty(0)
    are_counts = (servers >= 0) & (servers < _MOST_SERVERS) & (servers % 1 == 0)
    if servers.ndim != 1 or not len(servers) or not are_counts.all():
        raise InputError("`schedule` must be a whole number of servers, or one for each period.")
    if len(servers) > count:
        raise InputError(
            f"The schedule has {len(servers)} periods, but the horizon only {count}. Set `period` and `horizon`."
        )
    return np.resize(servers, count).astype(int)
