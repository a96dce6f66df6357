"""The largest simulation that is begun. A larger one is refused at once, with the size that would do."""

import math

from dgst.errors import InputError
from dgst.logs.clock import DAY, HOUR, MINUTE
from dgst.simulation.scenario import Scenario

MAX_VISITS = 50_000_000  # over all paths
_PATH_COST, _HOUR_COST = 20, 0.5  # the visits that take as much room as one group's path, and as an hour of that


def require_size(scenario: Scenario, paths: int) -> None:
    """Refuse so many ``paths`` if they would pass the limit."""
    each_path = _size_of_path(scenario, scenario.length)
    if each_path * paths <= MAX_VISITS:
        return
    mends = [f"paths={int(MAX_VISITS / each_path)} or fewer"] if each_path <= MAX_VISITS else []
    if scenario.cases is not None:
        mends.append("a shorter log")
    elif horizon := _longest_horizon(scenario, paths):
        mends.append(f"horizon={horizon} or less")
    elif not mends:
        mends.append(f"paths=1 and horizon={_longest_horizon(scenario, 1)}")
    unit = "visits" if scenario.model.is_network else "customers"
    raise InputError(
        f"That is about {_visits(scenario, scenario.length) * paths:,.0f} {unit} on {paths:,} path{'s' * (paths > 1)}, "
        f"past the limit of {MAX_VISITS:,}, in which paths and their hours count too. Use {', or '.join(mends)}."
    )


def require_no_runaway(arrivals: float) -> None:
    """Stop a draw that has passed all that was expected of it."""
    if arrivals > 2 * MAX_VISITS:
        raise InputError(
            f"Far more arrivals are drawn than expected, and they pass the limit of {MAX_VISITS:,}. Shorten `horizon` "
            "or use fewer `paths`."
        )


def _visits(scenario: Scenario, length: float) -> float:
    cases = len(scenario.cases) if scenario.cases else scenario.demand * scenario.initial.expected_arrivals(length)
    return cases * scenario.model.visits_per_case


def _size_of_path(scenario: Scenario, length: float) -> float:
    demand = scenario.initial.demand
    hours = 0 if demand is None or scenario.cases is not None else length / demand.grid.hour_length
    return _visits(scenario, length) + len(scenario.groups) * (_PATH_COST + _HOUR_COST * hours)


def _longest_horizon(scenario: Scenario, paths: int) -> str | None:
    """Return a horizon that keeps within the limit, as a user would type it. None if there is none."""
    length = scenario.length
    if _size_of_path(scenario, 0) * paths >= MAX_VISITS / 2:
        return None
    while (excess := _size_of_path(scenario, length) * paths / MAX_VISITS) > 1:
        length /= min(max(excess, 1.02), 2)
    units = {"d": DAY, "h": HOUR, "min": MINUTE, "s": 1.0} if scenario.initial.clock.seconds else {"": 1.0}
    name, size = next(((name, size) for name, size in units.items() if length >= 2 * size), list(units.items())[-1])
    return f"{math.floor(length / size)}{name}" if length >= size else f"{0.9 * length:.2g}{name}"
