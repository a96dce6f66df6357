"""The largest simulation that is begun. A larger one is refused at once, with the size that would do."""

import math
from collections.abc import Callable
from dataclasses import replace

from dgst.errors import InputError
from dgst.logs.clock import DAY, HOUR, MINUTE, Clock
from dgst.simulation.scenario import Scenario

MAX_VISITS = 50_000_000  # over all paths
_PATH_COST, _HOUR_COST = 5, 0.5  # the visits that take as much room as one group's path, and as an hour of that
_MARGIN = 0.9  # of the limit, that a proposal keeps within, since a horizon may be rounded up to whole periods
_FEWEST_PATHS = 2  # that are proposed, since an interval needs two


def require_size(scenario: Scenario, paths: int, can_choose_paths: bool = True) -> None:
    """Refuse ``paths`` of this scenario if they would pass the limit, and name the arguments that would do."""
    most_paths = MAX_VISITS / _size_of_path(scenario)
    if paths <= most_paths:
        return
    mends = []
    if can_choose_paths and most_paths >= _FEWEST_PATHS:
        mends.append(f"paths={int(most_paths)} or fewer")
    if scenario.cases is not None:
        mends.append("a shorter log")
    else:
        mends += _smaller_futures(scenario, paths)
    if not mends and can_choose_paths:
        mends = [f"paths={_FEWEST_PATHS} and {mend}" for mend in _smaller_futures(scenario, _FEWEST_PATHS)]
    unit = "visits" if scenario.model.is_network else "customers"
    raise InputError(
        f"That is {paths:,} path{'s' * (paths > 1)} of about {amount_text(_visits(scenario))} {unit}, past the limit "
        f"of {MAX_VISITS:,} in all. A path and its hours count even if nobody comes. "
        f"Use {', or '.join(mends) or 'a shorter `horizon` and a lower `demand`'}."
    )


def require_no_runaway(arrivals: float) -> None:
    """Stop a draw that has passed all that was expected of it."""
    if arrivals > 2 * MAX_VISITS:
        raise InputError(
            f"Far more arrivals are drawn than expected, and they pass the limit of {MAX_VISITS:,}. Shorten `horizon` "
            "or use fewer `paths`."
        )


def amount_text(amount: float) -> str:
    """Write a count in full, unless it is too long to read."""
    return f"{amount:,.0f}" if amount < 1e15 else f"{amount:.1e}"


def horizon_text(length: float, clock: Clock) -> str:
    """Write a horizon of at most ``length`` as a user would type it."""
    units = {"d": DAY, "h": HOUR, "min": MINUTE} if clock.seconds else {}
    for name, size in units.items():
        if length >= 2 * size:
            return f"{math.floor(length / size)}{name}"
    return _rounded_down(length) + "s" * clock.seconds


def _rounded_down(value: float) -> str:
    """Write a positive number that is at most ``value``: a whole one, or else one with two digits."""
    step = 1 if value >= 10 else 10 ** (math.floor(math.log10(value)) - 1)
    return f"{math.floor(value / step) * step:.15g}"


def _visits(scenario: Scenario) -> float:
    """Estimate the visits on one path, with those of the cases that are in progress at the start."""
    initial = scenario.initial
    if scenario.cases is None:
        new_cases = scenario.demand * float(initial.expected_arrivals(scenario.length))
    else:
        new_cases = len(scenario.cases)
    return new_cases * float(scenario.model.visits_per_case) + initial.in_progress_count


def _size_of_path(scenario: Scenario) -> float:
    """Return the visits on one path, or as many as would take the room of its groups' hours if that is more."""
    demand = scenario.initial.demand
    hours = 0 if demand is None or scenario.cases is not None else scenario.length / demand.grid.hour_length
    return max(_visits(scenario), len(scenario.groups) * max(_PATH_COST, _HOUR_COST * hours))


def _smaller_futures(scenario: Scenario, paths: int) -> list[str]:
    """Return the horizon that keeps so many ``paths`` within the limit, and the demand, each where one does."""
    initial, mends = scenario.initial, []
    # A plan's simulation begins before its horizon, so that the system has filled by then.
    warm_up = 0 if initial.origin is None else max(initial.origin - initial.begin, 0)
    horizon = _largest(scenario.length, paths, lambda length: replace(scenario, length=warm_up + length))
    demand = _largest(scenario.demand, paths, lambda demand: replace(scenario, demand=demand))
    can_lower_demand = demand is not None and demand >= 1
    # A horizon that is a sliver of the one asked for is no advice where the demand is at fault.
    if horizon is not None and not (can_lower_demand and horizon < scenario.length / 10):
        mends.append(f"horizon={horizon_text(horizon, initial.clock)} or less")
    if demand is not None and can_lower_demand:
        mends.append(f"demand={_rounded_down(demand)} or less")
    return mends


def _largest(value: float, paths: int, scenario_with: Callable[[float], Scenario]) -> float | None:
    """Lower ``value`` until so many ``paths`` of its scenario fit. Return None if they never do."""
    if paths >= _MARGIN**2 * MAX_VISITS / _size_of_path(scenario_with(0)):
        return None
    while (excess := _size_of_path(scenario_with(value)) * paths / (_MARGIN * MAX_VISITS)) > 1:
        # The size grows in proportion, but for a trend, which can only matter when the excess is moderate.
        value /= 1e6 if excess > 1e12 else min(max(excess, 1.02), 2)
    return value
