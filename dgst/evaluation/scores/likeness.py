"""The test of whether a simulation could pass for the log, by how much the traits of real stretches differ."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dgst.evaluation.scores.traits import Trait, traits_of
from dgst.logs.customers import FOREVER, Customers, labelled
from dgst.model.fitted import Fitted
from dgst.simulation.initial import InitialConditions
from dgst.simulation.result import simulate
from dgst.simulation.scenario import Scenario
from dgst.utils.seeds import stream_seed

PATHS = 8
_FEWEST_ROWS, _MOST_ROWS = 50, 8000
_MOST_SIMULATED = 400_000  # customers of all groups on a path
_FEWEST_STRETCHES, _MOST_STRETCHES = 3, 8
_BY_CHANCE = 3.5  # standard deviations of the paths


class TraitComparison(NamedTuple):
    """A trait's real and generated value. They may differ by ``reference``, as real stretches or chance would."""

    trait: Trait
    real: float
    generated: float
    reference: float
    differs: bool


@dataclass(frozen=True)
class Likeness:
    """The traits of a simulation, beside those of the log over the same time.

    Args:
        real, paths: The served customers of one group over the same time.
        has_earlier: Whether the reference is earlier stretches, and not parts of this one.
    """

    real: Customers
    paths: list[Customers]
    has_earlier: bool
    comparisons: list[TraitComparison]

    def metrics(self) -> dict[str, Any]:
        traits = {
            trait.name: {"real": real, "generated": generated, "reference": reference, "differs": differs}
            for trait, real, generated, reference, differs in self.comparisons
        }
        differing = [name for name in traits if traits[name]["differs"]]
        return {"rows": len(self.real), "differs": differing, "traits": traits}


def likeness(model: Fitted, log: Customers, history: Customers | None, seed: int) -> Likeness | None:
    """Compare the first rows of the largest group that the model can simulate. Return None if those are too few."""
    if not model.has_durations:
        log = replace(log, has_durations=False)
    initial = InitialConditions.before(model, log, history)
    groups = {name: rows[:_MOST_ROWS] for name, rows in log.sequences() if name in initial.rates}
    name = max(groups, key=lambda name: len(groups[name]), default=None)
    if name is None or len(groups[name]) < _FEWEST_ROWS or not np.ptp(log.arrival[groups[name]]):
        return None
    real = log.take(groups[name])
    length = real.arrival[-1] + real.arrival_tick - initial.begin
    if sum(initial.rates.values()) * length > _MOST_SIMULATED:  # far from this log's own rate
        return None
    rows = simulate(Scenario(initial, length), PATHS, stream_seed(seed, "likeness")).new
    rows = rows[~rows["abandoned"]]
    rows = rows[labelled(rows["group"]) == name] if "group" in rows else rows
    until = real.until if real.is_open.any() else FOREVER
    real = replace(real, kinds={key: kind for key, kind in real.kinds.items() if model.kinds.get(key) == kind})
    paths = [replace(real, rows=path, until=until) for _, path in rows.groupby("path") if len(path) >= _FEWEST_ROWS / 2]
    if len(paths) < 2:
        return None
    past = initial.pasts.get(name)
    past = past if past is not None and real.kinds.keys() <= past.kinds.keys() else None
    earlier = _stretches_before(past, initial.begin, length)
    has_earlier = len(earlier) >= _FEWEST_STRETCHES and (past is not None and past.has_durations >= real.has_durations)
    others = earlier if has_earlier else [real.take(part) for part in np.array_split(np.arange(len(real)), 2)]
    traits = traits_of(real if past is None or not has_earlier else real.after(past.latest(4 * _MOST_ROWS))[0])
    comparisons = [_compared(trait, real, paths, others) for trait in traits]
    return Likeness(real, paths, has_earlier, [compared for compared in comparisons if compared is not None])


def _stretches_before(past: Customers | None, begin: float, length: float) -> list[Customers]:
    if past is None:
        return []
    ends = min(begin, past.arrival[-1] + past.arrival_tick) - length * np.arange(_MOST_STRETCHES)
    stretches = [past.between(end - length, end) for end in ends if end - 0.8 * length >= past.arrival[0]]
    return [stretch for stretch in stretches if len(stretch) >= _FEWEST_ROWS / 2]


def _compared(trait: Trait, real: Customers, paths: list[Customers], others: list[Customers]) -> TraitComparison | None:
    observed = trait.measure(real)
    generated, earlier = (np.array([trait.measure(log) for log in logs]) for logs in (paths, others))
    generated, earlier = generated[np.isfinite(generated)], earlier[np.isfinite(earlier)]
    if not np.isfinite(observed) or len(generated) < 2:
        return None

    def scaled(values: Any) -> np.ndarray:
        floor = real.duration_tick if trait.kind == "length" else 0.02
        return np.asarray(values) if trait.kind == "share" else np.log(np.asarray(values) + floor)

    by_chance = _BY_CHANCE * scaled(generated).std(ddof=1)
    reference = float(max(np.abs(scaled(earlier) - scaled(observed)).max(initial=0), by_chance, trait.least))
    differs = bool(abs(scaled(generated.mean()) - scaled(observed)) > reference)
    return TraitComparison(trait, observed, float(generated.mean()), reference, differs)
