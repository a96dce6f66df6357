"""The assessment of servers on duty: their shifts, their service on fresh futures, and Erlang's formulas."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dgst.logs.clock import HOUR, Clock
from dgst.planning.staffing import plan
from dgst.planning.staffing.cautions import schedule_cautions
from dgst.planning.staffing.formulas import erlang_schedule
from dgst.planning.staffing.plan import Staffing
from dgst.planning.staffing.sensitivity import COLUMNS
from dgst.planning.staffing.shifts import cheapest_cover, opening_hours
from dgst.planning.staffing.trials import Trials


class Terms(NamedTuple):
    """The terms on which a plan is drawn up and reported.

    Args:
        targets: The arguments of ``staff`` that the metrics repeat.
        shift_lengths: The lengths that a shift may have, in periods, or None for no shifts.
        has_scheduled: Whether the schedule gets the column ``scheduled``.
        clock: The clock of the times that users get back.
    """

    targets: dict[str, Any]
    shift_lengths: list[int] | None
    has_scheduled: bool
    clock: Clock

    @property
    def unit(self) -> str:
        """The ending of the metrics' keys for time on duty."""
        return "hours" if self.clock.seconds else "time"


class _Rostered(NamedTuple):
    """The servers that are needed on duty, once shrinkage is added and they work in whole shifts.

    Args:
        worked: The servers on duty in each period, as the shifts give them.
        columns, metrics: What that adds to the schedule, and the metrics so far.
    """

    worked: np.ndarray
    columns: dict[str, np.ndarray]
    shifts: pd.DataFrame | None
    metrics: dict[str, Any]
    notes: list[str]


def _rostered(trials: Trials, servers: np.ndarray, terms: Terms) -> _Rostered:
    present_share = 1 - (terms.targets["shrinkage"] or 0)
    scheduled = np.ceil(servers / present_share - 1e-9).astype(int)
    metrics = terms.targets | {f"server_{terms.unit}": plan.hours(trials, servers, terms.clock)}
    columns = {}
    if terms.has_scheduled:
        columns["scheduled"] = scheduled
        metrics[f"scheduled_{terms.unit}"] = plan.hours(trials, scheduled, terms.clock)
    if (lengths := terms.shift_lengths) is None:
        return _Rostered(servers, columns, None, metrics, [])
    shifts, columns["on_shift"], metrics[f"shift_{terms.unit}"] = _shifts(trials, scheduled, lengths, terms.clock)
    worked = np.maximum(np.round(columns["on_shift"] * present_share).astype(int), servers)
    return _Rostered(worked, columns, shifts, metrics, _overhang(scheduled, lengths))


def _formulas(trials: Trials) -> list[str]:
    return ["erlang_c"] if trials.server_pool.patience is None else ["erlang_c", "erlang_a"]


def idle(trials: Trials, servers: np.ndarray, terms: Terms) -> Staffing:
    """Return the plan for a time in which nobody comes while it is open. Its service levels are NaN."""
    clock = terms.clock
    _, columns, shifts, metrics, notes = _rostered(trials, servers, terms)
    table = pd.DataFrame({"start": clock.stamps(trials.edges[:-1]), "arrivals": trials.expected, "load": 0.0})
    table = table.assign(servers=servers, service_level=np.nan, low=np.nan, high=np.nan)
    for name in _formulas(trials):
        table[f"{name}_servers"] = metrics["min_servers"] * trials.hours
        table[f"{name}_service_level"] = np.nan
    metrics |= dict.fromkeys(["service_level", "mean_wait", "unserved", "abandoned", "occupancy"], np.nan)
    metrics["service_level_95"] = [np.nan, np.nan]
    elasticities = pd.DataFrame(columns=list(COLUMNS)).astype(COLUMNS)
    curve = pd.DataFrame(columns=["demand", "hours", "service_level"], dtype=float)
    return Staffing(table.assign(**columns), metrics, elasticities, notes, clock, trials.edges, shifts, curve)


def assess(trials: Trials, servers: np.ndarray, terms: Terms, seed: int) -> Staffing:
    """Turn ``servers`` into shifts if any are asked for, and score them as they would be worked."""
    clock = terms.clock
    level = terms.targets["level"]
    worked, columns, shifts, metrics, notes = _rostered(trials, servers, terms)
    outcome = trials.run(worked)
    levels, margins = plan.share(trials.totals(outcome.met), trials.counts)
    table = pd.DataFrame({"start": clock.stamps(trials.edges[:-1]), "arrivals": trials.expected, "load": trials.load})
    table = table.assign(
        servers=servers, service_level=levels, low=(levels - margins).clip(0), high=(levels + margins).clip(max=1)
    )
    metrics |= plan.overall(trials, outcome) | plan.spread_of_futures(trials, outcome, level)
    work_done = trials.totals(trials.work * outcome.served).sum() / trials.paths
    metrics["occupancy"] = float(work_done / max(worked @ trials.lengths * trials.server_pool.concurrency, 1e-300))
    for name in _formulas(trials):
        erlang_servers = erlang_schedule(trials, level, name, metrics["min_servers"])
        erlang_outcome = trials.run(erlang_servers)
        table[f"{name}_servers"] = erlang_servers
        table[f"{name}_service_level"] = plan.share(trials.totals(erlang_outcome.met), trials.counts)[0]
        metrics[name] = {
            f"server_{terms.unit}": plan.hours(trials, erlang_servers, clock),
            "pause": trials.server_pool.allowance(name),
            **plan.overall(trials, erlang_outcome),
        }
    elasticities = plan.elasticities(trials, worked)
    metrics |= {"what_if": plan.what_ifs(trials, worked, seed), "sensitivities": elasticities.to_dict("records")}
    notes += schedule_cautions(trials, worked, outcome, level, clock)
    curve = plan.trade_off(trials, worked, clock, seed)
    return Staffing(table.assign(**columns), metrics, elasticities, notes, clock, trials.edges, shifts, curve)


def _shifts(
    trials: Trials, scheduled: np.ndarray, lengths: list[int], clock: Clock
) -> tuple[pd.DataFrame, np.ndarray, float]:
    """Return the shifts, how many are on one in each period, and the paid hours."""
    cover = cheapest_cover(scheduled, lengths)
    edges = np.append(trials.edges, trials.edges[-1] + trials.lengths[-1] * np.arange(1, max(lengths) + 1))
    start, end = edges[cover.first], edges[cover.end]
    table = pd.DataFrame({"start": clock.stamps(start), "end": clock.stamps(end), "agents": cover.agents})
    return table, cover.on_shift(len(scheduled)), float(cover.agents @ (end - start) / (HOUR if clock.seconds else 1))


def _overhang(scheduled: np.ndarray, lengths: list[int]) -> list[str]:
    opens, closes = opening_hours(scheduled).T
    count = int((closes - opens < min(lengths)).sum())
    if not count:
        return []
    return [f"Stretches of opening hours shorter than any shift: {count}. Their shifts run past closing time."]
