"""From servers on duty to a whole plan: its shifts, its service on fresh futures, and Erlang's formulas beside it."""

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


class _Scheduled(NamedTuple):
    """What servers on duty come to with shrinkage and in whole shifts.

    Args:
        worked: The servers on duty in each period, as the shifts give them.
        columns, metrics: What that adds to the schedule, and the metrics so far.
    """

    worked: np.ndarray
    columns: dict[str, np.ndarray]
    shifts: pd.DataFrame | None
    metrics: dict[str, Any]
    notes: list[str]


def _scheduled(
    trials: Trials,
    servers: np.ndarray,
    lengths: list[int] | None,
    is_scheduled: bool,
    targets: dict[str, Any],
    clock: Clock,
) -> _Scheduled:
    present_share, unit = 1 - (targets["shrinkage"] or 0), "hours" if clock.seconds else "time"
    metrics = targets | {f"server_{unit}": plan.hours(trials, servers, clock)}
    scheduled, columns = np.ceil(servers / present_share - 1e-9).astype(int), {}
    if is_scheduled:
        columns["scheduled"] = scheduled
        metrics[f"scheduled_{unit}"] = plan.hours(trials, scheduled, clock)
    if lengths is None:
        return _Scheduled(servers, columns, None, metrics, [])
    shifts, columns["on_shift"], metrics[f"shift_{unit}"] = _shifts(trials, scheduled, lengths, clock)
    worked = np.maximum(np.round(columns["on_shift"] * present_share).astype(int), servers)
    return _Scheduled(worked, columns, shifts, metrics, _overhang(scheduled, lengths))


def idle(
    trials: Trials,
    servers: np.ndarray,
    lengths: list[int] | None,
    is_scheduled: bool,
    targets: dict[str, Any],
    clock: Clock,
) -> Staffing:
    """Return the plan for a time in which nobody comes while it is open. Its service levels are NaN."""
    _, columns, shifts, metrics, notes = _scheduled(trials, servers, lengths, is_scheduled, targets, clock)
    table = pd.DataFrame({"start": clock.stamps(trials.edges[:-1]), "arrivals": trials.expected, "load": 0.0})
    table = table.assign(servers=servers, service_level=np.nan, low=np.nan, high=np.nan)
    for name in ("erlang_c", "erlang_a")[: 1 + (trials.server_pool.patience is not None)]:
        table[f"{name}_servers"], table[f"{name}_service_level"] = targets["min_servers"] * trials.hours, np.nan
    metrics |= dict.fromkeys(["service_level", "mean_wait", "unserved", "abandoned", "occupancy"], np.nan)
    metrics["service_level_95"] = [np.nan, np.nan]
    return Staffing(table.assign(**columns), metrics, pd.DataFrame(columns=COLUMNS), notes, clock, trials.edges, shifts)


def assess(
    trials: Trials,
    servers: np.ndarray,
    lengths: list[int] | None,
    is_scheduled: bool,
    targets: dict[str, Any],
    clock: Clock,
    seed: int,
) -> Staffing:
    """Turn ``servers`` into shifts of these ``lengths``, if any, and score them as they would be worked."""
    level = targets["level"]
    unit = "hours" if clock.seconds else "time"
    worked, added, shifts, metrics, notes = _scheduled(trials, servers, lengths, is_scheduled, targets, clock)
    outcome = trials.run(worked)
    each, margins = plan.share(trials.totals(outcome.met), trials.counts)
    table = pd.DataFrame({"start": clock.stamps(trials.edges[:-1]), "arrivals": trials.expected, "load": trials.load})
    table = table.assign(
        servers=servers, service_level=each, low=(each - margins).clip(0), high=(each + margins).clip(max=1)
    )
    metrics |= plan.overall(trials, outcome) | plan.spread_of_futures(trials, outcome, level)
    metrics["occupancy"] = float(
        trials.totals(trials.work * outcome.served).sum()
        / trials.paths
        / max(worked @ trials.lengths * trials.server_pool.concurrency, 1e-300)
    )
    for name in ("erlang_c", "erlang_a")[: 1 + (trials.server_pool.patience is not None)]:
        counts = erlang_schedule(trials, level, name, targets["min_servers"])
        theirs = trials.run(counts)
        table[f"{name}_servers"] = counts
        table[f"{name}_service_level"] = plan.share(trials.totals(theirs.met), trials.counts)[0]
        metrics[name] = {
            f"server_{unit}": plan.hours(trials, counts, clock),
            "pause": trials.server_pool.allowance(name),
        }
        metrics[name] |= plan.overall(trials, theirs)
    elasticities = plan.elasticities(trials, worked)
    metrics |= {"what_if": plan.what_ifs(trials, worked, seed), "sensitivities": elasticities.to_dict("records")}
    notes += schedule_cautions(trials, worked, outcome, level, clock)
    curve = plan.trade_off(trials, worked, clock, seed)
    return Staffing(table.assign(**added), metrics, elasticities, notes, clock, trials.edges, shifts, curve)


def _shifts(
    trials: Trials, scheduled: np.ndarray, lengths: list[int], clock: Clock
) -> tuple[pd.DataFrame, np.ndarray, float]:
    """The shifts, how many are on one in each period, and the paid hours."""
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
