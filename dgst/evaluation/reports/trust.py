"""The verdict on a replay: what it showed, and whether a what-if can be trusted after it."""

from typing import NamedTuple

from dgst.evaluation.reports.bands import LEVEL_MISSES, USUAL_LEVEL, Trust, band_verdict, trust_after
from dgst.evaluation.scores.replay import ReplayScore
from dgst.model.system.logged import has_roster
from dgst.model.system.system import System

_STAY_MISSES = (0.1, 0.25)  # the `limits` of `trust_after` for the mean stay, relative to the real one
_CLOSE = 0.8  # the ratio of two mean waits
_FEW = 1000  # customers, with whom chance alone moves a queue by that much
_MOSTLY_DELAYS = 0.5  # of a stay
_NAMED = 4  # stations


class Verdict(NamedTuple):
    """A replay's figures in a sentence, what follows for a what-if, and any remarks."""

    summary: str
    trust: Trust
    notes: tuple[str, ...] = ()

    def sentences(self) -> list[str]:
        return [self.summary, self.trust.words, *self.notes]


def replay_verdict(replay: ReplayScore, level: float = USUAL_LEVEL) -> Verdict:
    """Say how well it replayed, and what follows for a what-if that aims at the service ``level``."""
    if replay.log.interval is not None:
        return _reported_verdict(replay, level)
    summary, miss, limits = _summary(replay)
    trust = _network_trust(replay) if replay.model.is_network else _station_trust(replay, miss, limits, level)
    return Verdict(summary, trust, _roster_note(replay))


def _summary(replay: ReplayScore) -> tuple[str, float, tuple[float, float]]:
    """Return the replay's figures in a sentence, by how much the main one misses, and the limits for that."""
    real, simulated, length = replay.overall["real"], replay.overall["simulated"], replay.log.clock.length
    figures = []
    if replay.model.is_network or not replay.has_waits:
        figures.append(f"the mean stay is {length(simulated['stay'])} against {length(real['stay'])} in truth")
    if replay.has_waits:
        of_visits, whose = (" of visits", "their") if replay.model.is_network else ("", "the")
        figures.append(
            f"{simulated['service_level']:.0%}{of_visits} are served within "
            f"{length(replay.within)} against {real['service_level']:.0%} in truth, and {whose} mean wait is "
            f"{length(simulated['wait'])} against {length(real['wait'])}"
        )
        if real["abandoned"] or simulated["abandoned"]:
            figures.append(f"{simulated['abandoned']:.0%} give up against {real['abandoned']:.0%}")
    is_by_level = replay.has_waits and not replay.model.is_network
    key, limits = ("service_level", LEVEL_MISSES) if is_by_level else ("stay", _STAY_MISSES)
    unit = 1.0 if is_by_level else max(real[key], 1e-300)
    miss = abs(simulated[key] - real[key]) / unit
    summary = f"Replaying {len(replay.real.cases):,} real arrivals, {'; '.join(figures)}."
    history = replay.overall.get("history")
    if history is not None and miss > limits[0] and abs(history[key] - real[key]) / unit < miss:
        summary = f"The replay is further from the truth than the history's own average is. {summary}"
    return summary, miss, limits


def _station_trust(replay: ReplayScore, miss: float, limits: tuple[float, float], level: float) -> Trust:
    system, real, simulated = replay.model.system, replay.overall["real"], replay.overall["simulated"]
    wait_ratio = simulated["wait"] / max(real["wait"], 1e-300) if replay.has_waits else 1.0
    if (objection := _objection(system, wait_ratio)) is not None:
        is_trusted, words = Trust(False, objection)
    elif replay.periods is not None:
        is_trusted, words = band_verdict(replay.periods, level, replay.is_held_out)
    else:
        is_trusted, words = trust_after(miss, limits, replay.is_held_out)
    if is_trusted and system.shown is not None:
        words += f" That holds with up to {system.shown:,.0f} present, which is the most that the log shows."
    if system.mechanism is not None and len(replay.real.cases) < _FEW:
        words += " With so few customers, chance plays a large part in this."
    return Trust(is_trusted, words)


def _network_trust(replay: ReplayScore) -> Trust:
    """Trust a network whose replay has the real stays and waits, unless most of a stay is mere delays."""
    usual, layout = replay.model.network.usual, replay.model.network.layout
    unqueued = [station for pool in layout.pools if pool.system.mechanism is None for station in pool.stations]
    waited = {layout.stations[station]: usual.visits[station] * usual.wait[station] for station in unqueued}
    share = min(sum(waited.values()) / max(usual.stay, 1e-300), 1)
    delays = f"{share:.0%} of a stay is waits that no queue explains"
    if not any(usual.wait):
        reason = "the log shows no waits, and so no queues. If cases do wait, export when each service began"
    elif not (replay.means["stay"]["agrees"] and replay.means["wait"]["agrees"]):
        reason = "a replay misses what happened. Take it as rough at best"
    elif share > _MOSTLY_DELAYS:
        named = ", ".join(sorted(waited, key=lambda name: -waited[name])[:_NAMED])
        reason = f"{delays}, most at {named}. Those do not respond to demand or servers"
    else:
        caveat = "" if replay.is_held_out else " The model was trained on these days, so later ones are a better check."
        return Trust(True, f"A what-if can be trusted; {delays}.{caveat}")
    return Trust(False, f"A what-if cannot be trusted, since {reason}.")


def _reported_verdict(replay: ReplayScore, level: float) -> Verdict:
    """Judge an interval report, which has no single waits but may have each period's service level."""
    summary = (
        f"Replaying the counts on their agents, {replay.simulation.new['abandoned'].mean():.0%} give up against "
        f"{replay.log.everyone()[1].mean():.0%} in truth."
    )
    if replay.periods is None or replay.periods.empty:
        return Verdict(summary, Trust(None, "The report has no service level, so the simulated one is unchecked."))
    return Verdict(summary, band_verdict(replay.periods, level, replay.is_held_out))


def _roster_note(replay: ReplayScore) -> tuple[str, ...]:
    server_pool = replay.model.system.server_pool
    if server_pool is None or replay.simulation.scenario.servers is not None or not has_roster(replay.log):
        return ()
    if all(map(server_pool.is_constant, server_pool.capacities)):
        return ()
    return ("The roster is inferred from who began a service in this log, so it rests on the log's own outcomes.",)


def _objection(system: System, wait_ratio: float) -> str | None:
    """Return why its what-ifs cannot be trusted, however close the service level."""
    server_pool = system.server_pool
    if system.mechanism is None:
        return "Do not use it for a what-if on waits: they would not respond."
    if server_pool is not None and server_pool.size is not None and not _CLOSE < wait_ratio < 1 / _CLOSE:
        return f"Its mean wait is {wait_ratio:.2g} times the real one, so take a what-if as a rough guide at best."
    if server_pool is not None and all(capacity.evidence == "bound" for capacity in server_pool.capacities.values()):
        return (
            "A what-if with more demand may show waits that spare servers would prevent. Give `servers` if you know it."
        )
    return None
