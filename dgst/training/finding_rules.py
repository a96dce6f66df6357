"""Look for each of the hard rules in a training log, before any network is built."""

from dataclasses import replace

import numpy as np

from dgst.logs.customers import Customers
from dgst.nn.features.departures import find_departure_pace
from dgst.nn.features.features import Features
from dgst.nn.features.point_masses import find_point_masses, in_point_masses
from dgst.nn.features.repeats import find_copied_key, find_exclusive
from dgst.nn.features.rules import Rules
from dgst.nn.features.timetable import find_timetable
from dgst.nn.generator import Generator
from dgst.settings import Settings

_MOST_ROWS, _FEWEST_ROWS = 100_000, 50  # the latest
_FEW_VALUES, _REPEATS = 40, 10  # durations take only a few values if each comes so often, and hardly any just once
_FEW_TICKS = 20  # a median duration of at most so many ticks makes their rounding matter


def find_rules(log: Customers, features: Features, settings: Settings) -> tuple[Rules, dict[str, str]]:
    """Find the rules that ``settings`` allow, and return them with the evidence for or against each."""
    rules = Rules()
    evidence: dict[str, str] = {}
    if log.interval is not None:  # its customers are made up
        return rules, evidence
    log = log.latest(_MOST_ROWS)
    if settings.arrivals.timetable and settings.arrivals.calendar and log.clock.dated:
        rules.timetable, gain = find_timetable(log.wall(log.clock), log.arrival_tick)
        evidence["timetable"] = f"the minute of the hour gains {gain:z.2f} nats on other days"
    finished = log.take(np.flatnonzero(~log.is_open & ~log.is_lost))
    if not log.has_durations or len(finished) < _FEWEST_ROWS:
        return rules, evidence
    if settings.arrivals.presence and settings.arrivals.marks and features.marks is not None:
        shares = find_exclusive(finished, [name for name, kind in features.marks.kinds.items() if kind != "tags"])
        rules.exclusive = list(shares)
        words = [f"{real:.1%} are, where chance would give {chance:.1%}" for real, chance in shares.values()]
        evidence["presence"] = "; ".join(words) or "no label is clearly there twice less often than by chance"
    model = settings.model
    if model.kind != Generator.kind or not (model.deep_generator and model.modes):
        return rules, evidence
    if model.piles:
        point_masses, heaps = find_point_masses(finished)
        rules = _with_grid(replace(rules, piles=point_masses, heaps=heaps), finished)
        evidence["piles"] = f"{in_point_masses(finished, point_masses).mean():.1%} of durations lie in piles"
    if model.departure_clock:
        rules.departure_pace, gain = find_departure_pace(finished, has_modes=True)
        evidence["departures"] = f"the time of departure gains {gain:z.2f} nats on other rows"
    if model.near_copies and model.dependence and not rules.values:
        is_free = ~in_point_masses(finished, rules.piles)
        rules.copied, share = find_copied_key(finished, features.keys(finished.rows), is_free, rules.departure_clock)
        evidence["copies"] = f"{share:.1%} more than by chance are within 3% of the last of their kind"
    return rules, evidence


def _with_grid(rules: Rules, log: Customers) -> Rules:
    values, counts = np.unique(log.duration, return_counts=True)
    tick, shortest = log.duration_tick, float(values[0])
    if len(values) <= min(_FEW_VALUES, len(log) / _REPEATS) and np.sum(counts == 1) <= len(log) / 1000:
        return replace(rules, values=values.tolist(), heaps=[])
    # A second is too fine to matter, and rounding to it would only hide the gradient from finite differences.
    is_coarse = tick > 1 or np.median(log.duration) <= _FEW_TICKS * tick
    return replace(rules, step=tick, shortest=shortest) if is_coarse else rules
