"""The choices that decide what a simulation does, each with its evidence in a few words."""

from typing import NamedTuple

from dgst.model.fitted import Fitted
from dgst.model.level_prior import usual_wander
from dgst.model.routing.delays import Delays
from dgst.model.routing.routing import Routing
from dgst.nn.generator import Generator

_NAMED = 4  # point masses
_UNRECORDED = "saved by a release that kept no evidence"


class Choice(NamedTuple):
    """One choice that training made: what it is about, which way it went, and why."""

    about: str
    made: str
    evidence: str


def choices(model: Fitted) -> list[Choice]:
    """List a model's choices for its summary."""
    made = [_counts(model), _gaps(model), *_timetable(model)]
    if model.features.marks is not None:
        made += [_marks(model), *_presence(model)]
    if model.has_durations:
        worker = model.worker
        made += [_work(model), *_rules(worker), _resampling(worker)]
        made += [_dependence(worker), *_level(worker), *(_routing(model.routing) if model.routing else _system(model))]
    return made


def _why(model: Fitted, about: str) -> str:
    return model.memory.evidence.get(about, "set by the configuration" if model.memory.gaps else _UNRECORDED)


def _counts(model: Fitted) -> Choice:
    if model.demand is None:
        return Choice("counts", "by the point process alone", "it was trained with no demand model")
    unit = "days" if model.demand.grid.has_calendar else "equal stretches of time"
    known = max(len(counts.arrivals) for counts in model.demand.counts.values())
    return Choice("counts", "by the demand model", f"from {known:,} {unit}, and any history")


def _gaps(model: Fitted) -> Choice:
    if reason := model.counted_because():
        return Choice("gaps", "plain: at random", reason)
    made = "plain: at random" if model.arrivals.has_plain_gaps else "learned by the point process"
    return Choice("gaps", made, _why(model, "gaps"))


def _if_looked_for(model: Fitted, about: str, made: str) -> list[Choice]:
    """Return the choice if training recorded evidence about it. ``about`` is a saved key: "piles" are point masses."""
    evidence = model.memory.evidence.get(about)
    return [] if evidence is None else [Choice(about, made or "none", evidence)]


def _timetable(model: Fitted) -> list[Choice]:
    return _if_looked_for(model, "timetable", "arrivals keep to the minute" if model.features.rules.timetable else "")


def _presence(model: Fitted) -> list[Choice]:
    names = model.features.rules.exclusive
    return _if_looked_for(model, "presence", f"no {' or '.join(names)} is there twice" if names else "no rule")


def _rules(worker: Fitted) -> list[Choice]:
    features = worker.features
    rules = features.rules
    clock = features.clock
    masses = [f"a limit at {rules.limit.name(clock)}"] if rules.limit else []
    if others := [point_mass.name(clock) for point_mass in rules.piles if point_mass is not rules.limit]:
        masses.append(f"piles at {', '.join(others[:_NAMED])}" + " and more" * (len(others) > _NAMED))
    masses += [f"{share:.0%} rounded to {clock.length(step)}" for step, share in rules.heaps]
    if rules.values or rules.step:
        masses.append(
            f"only {len(rules.values)} values" if rules.values else f"multiples of {clock.length(rules.step)}"
        )
    copied = "" if rules.copied is None else " and ".join([[], *features.keyed][rules.copied]) or "queue"
    return [
        *_if_looked_for(worker, "piles", "; ".join(masses)),
        *_if_looked_for(worker, "departures", "by the clock and the week" if rules.departure_pace else "at any time"),
        *_if_looked_for(worker, "copies", copied and f"some repeat the last duration of their {copied}"),
    ]


def _level(worker: Fitted) -> list[Choice]:
    if worker.memory.wander is None:
        return []
    made = f"wanders by {usual_wander(worker):.2f} of a customer's own spread"
    made += f", and takes a lasting step with a chance of {worker.memory.step_chance:.0%}"
    return [Choice("level", made, "as it moved over the training log")]


def _marks(model: Fitted) -> Choice:
    made = "learned: they depend on earlier ones" if model.arrivals.draws_marks else "plain: drawn independently"
    return Choice("marks", made, _why(model, "marks"))


def _work(model: Fitted) -> Choice:
    copies = sum(member.copies for member in model.worker.service)
    made = "one network" if copies == 1 else f"one of {copies} networks on each path"
    if (model.worker if model.is_network else model).features.never:
        return Choice("work", f"{made}; some are never served", "rows stayed open far longer than the others took")
    if inferred := model.memory.inferred:
        evidence = f"learned through the queue, from {inferred['from']}. {inferred.get('remark', '')}"
        return Choice("work", made, evidence.strip(". "))
    source = "durations at the mean speed" if model.layout().has_speeds else "log's durations"
    return Choice("work", made, f"learned from the {'work within the stays' if model.system.from_stays else source}")


def _resampling(worker: Fitted) -> Choice:
    members = zip(worker.service, worker.service.weights.tolist(), strict=True)
    generators = [(member, weight) for member, weight in members if isinstance(member, Generator)]
    share = sum(weight * float(member.resampled) for member, weight in generators if member.resampling)
    made = f"{share:.0%} of draws come from the log's own durations" if share else "none"
    return Choice("resampling", made, _why(worker, "resampling"))


def _dependence(worker: Fitted) -> Choice:
    made = "none: given their inputs, durations are independent"
    if worker.noise is not None:
        made = "customers share their noise"
    elif worker.service.recurrent:
        made = "through the generator's own state"
    return Choice("dependence", made, _why(worker, "dependence"))


def _system(model: Fitted) -> list[Choice]:
    system = model.system
    listed = [Choice("system", system.headline(), system.remark.rstrip(".") or _UNRECORDED)]
    if system.server_pool is not None:
        pause = system.server_pool.pause
        length = system.clock.length
        made = f"{length(pause.mean)} after each service" if pause.mean or pause.idle else "none"
        if pause.idle:
            made += f", and {length(pause.idle)} more if nobody waits"
        listed.append(Choice("pause", made, pause.evidence or _why(model, "pause")))
    return listed


def _routing(routing: Routing) -> list[Choice]:
    layout = routing.layout
    persistence = routing.persistence
    splits = (len(routing.routes.tree.clue) - len(layout.stations)) // 2
    alike = "tell of its next ones, in `sample`" if persistence else "tell nothing in `sample`"
    made = [
        Choice("routes", f"a tree with {splits:,} splits", "each is beyond chance in the training log"),
        _delays("ways", routing.ways),
        _delays("other waits", routing.holds),
        Choice("a case", f"its visits {alike}", f"their scores have a correlation of {persistence:.2f}"),
    ]
    for pool in layout.pools:
        queue = "no queue" if pool.system.server_pool is None else pool.system.headline()
        made.append(Choice("pool", f"{layout.name_of(pool)}: {queue}", pool.system.remark))
    return made


def _delays(about: str, delays: Delays) -> Choice:
    if not any(map(any, delays.lengths.points)):
        return Choice(about, "none", "the log has none")
    made = "drawn by station" + ", and ending by the clock" * (delays.pace is not None)
    return Choice(about, made, f"a case's successive ones have a correlation of {delays.persistence:.2f}")
