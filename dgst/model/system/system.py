"""A learned system, which says how the work gets done, and its description in words."""

from dataclasses import dataclass, field

import numpy as np

from dgst.logs.clock import Clock
from dgst.logs.customers import Customers
from dgst.model.system.capacity import Capacity
from dgst.model.system.mechanisms import Pause, ServerPool, SharedProcessor
from dgst.model.system.order import STRICT, Order
from dgst.model.system.patience import Patience
from dgst.model.system.team import Team
from dgst.model.system.work import as_work, with_work

USUAL_CROWDS = 0.999  # the share of customers whose crowds count as shown
_MOST_NAMED = 8  # servers
_NOT_LEARNED = "None was looked for."


@dataclass(frozen=True, repr=False)
class System:
    """The learned capacity, patience and speed of a station or a pool. ``print`` says it in words.

    Attributes:
        mechanism: Servers with a queue, a speed that all present share, or None if nobody holds anybody up.
        from_stays: Whether the log had only whole stays, so that the work was inferred.
        remark: The evidence for the mechanism, or why there is none.
        shown: The most others that customers of the log usually found present. None before format 4.
    """

    mechanism: ServerPool | SharedProcessor | None = None
    from_stays: bool = False
    clock: Clock = field(default_factory=Clock)
    remark: str = _NOT_LEARNED
    shown: float | None = None

    @property
    def kind(self) -> str:
        """The mechanism's name: "none", "shared", or "fifo" for servers with one queue, whatever its order."""
        if self.mechanism is None:
            return "none"
        return "fifo" if isinstance(self.mechanism, ServerPool) else "shared"

    @property
    def server_pool(self) -> ServerPool | None:
        return self.mechanism if isinstance(self.mechanism, ServerPool) else None

    desks = server_pool  # its name in releases up to format 4

    @property
    def has_patience(self) -> bool:
        return self.server_pool is not None and self.server_pool.patience is not None

    @property
    def unequal_team(self) -> Team | None:
        """The pool's team if its members differ in speed, and otherwise None."""
        team = None if self.server_pool is None else self.server_pool.team
        return team if team is not None and team.has_speeds else None

    @property
    def has_work(self) -> bool:
        """Whether the log's durations are not the work itself, which a second model then learns."""
        return self.from_stays or self.unequal_team is not None

    def work_of(self, log: Customers) -> Customers:
        """Return ``log`` with the work as its durations: what is left of a stay, or a service at the mean speed."""
        if self.from_stays and self.mechanism is not None:
            return as_work(log, self.mechanism)
        if self.unequal_team is not None and "wait" in log.rows:
            return with_work(log, log.duration * self.unequal_team.speed_of(log.rows))
        return log

    def __repr__(self) -> str:
        return " ".join(self.sentences())

    def headline(self) -> str:
        """Name the mechanism in a few words."""
        if isinstance(self.mechanism, ServerPool):
            return f"a queue with {_capacity_amount(list(self.mechanism.capacities.values()))}"
        return "no contention" if self.mechanism is None else "a speed that all present share"

    def sentences(self) -> list[str]:
        """Describe the system in full."""
        if self.shown is None:
            return self._mechanism_words()
        beyond = (
            "Beyond that it cannot tell." if self.mechanism is None else "Beyond that, its rules are taken to hold."
        )
        return [*self._mechanism_words(), f"The log shows the system with up to {self.shown:,.0f} present. {beyond}"]

    def _mechanism_words(self) -> list[str]:
        if self.mechanism is None:
            return [f"No contention: waits and stays do not respond to demand or to servers. {self.remark}"]
        if isinstance(self.mechanism, SharedProcessor):
            return [_sharing_words(self.mechanism)]
        server_pool = self.mechanism
        sentences = _capacity_words(list(server_pool.capacities.values()))
        sentences.append(_order_words(server_pool.order, self.clock))
        if server_pool.team is not None:
            sentences += _team_words(server_pool.team)
        if server_pool.size is not None:
            rule = "is passed by those who do" if server_pool.passing else "holds up those behind"
            sentences.append(f"A customer holds {server_pool.size} servers at once, and one who does not fit {rule}.")
            sentences.append(f"{self.remark[:1].upper()}{self.remark[1:].rstrip('.')}.")
        if server_pool.concurrency > 1:
            sentences.append(f"Each server holds up to {server_pool.concurrency} customers at once.")
        if server_pool.pause.mean or server_pool.pause.idle:
            sentences.append(_pause_words(server_pool.pause, self.clock))
        if server_pool.patience is not None:
            sentences.append(_patience_words(server_pool.patience, self.clock))
        return sentences


def _pause_words(pause: Pause, clock: Clock) -> str:
    team = f", when {pause.team:g} are on duty" if pause.exponent else ""
    if not pause.idle:
        return f"After each service a server pauses for {clock.length(pause.mean)} on average{team}."
    return (
        f"A server pauses for {clock.length(pause.mean + pause.idle)} on average after a customer who had not "
        f"waited, and for {clock.length(pause.mean)} after one who had{team}."
    )


def _patience_words(patience: Patience, clock: Clock) -> str:
    labels = sorted(patience.by_class, key=lambda label: patience.by_class[label].median)
    medians = [f"{clock.length(patience.by_class[label].median)} for {label or 'none'}" for label in labels]
    by_class = f" (by {patience.column}, from {medians[0]} to {medians[-1]})" if len(medians) > 1 else ""
    return f"Half would give up after waiting {clock.length(patience.overall.median)}{by_class}."


def _servers(count: float) -> str:
    return "1 server" if count == 1 else f"{count:g} servers"


def _sharing_words(sharing: SharedProcessor) -> str:
    if sharing.cores == 1:
        return "One shared processor: with n customers present, each is served at 1/n of the full speed."
    if sharing.cores is not None:
        return f"{sharing.cores} shared cores: up to {sharing.cores} customers get the full speed, and more share it."
    middle = len(sharing.counts) // 2
    speeds = " and ".join(
        f"at {sharing.speeds[place]:.0%} with {sharing.counts[place]:g}"
        for place in sorted({middle, len(sharing.counts) - 1})
    )
    return f"A shared speed: compared with {sharing.counts[0]:g} present, each customer is served {speeds}."


def _capacity_amount(capacities: list[Capacity]) -> str:
    weeks = [capacity.weekly for capacity in capacities]
    low, high = min(map(min, weeks)), max(map(max, weeks))
    amount = _servers(high) if low == high else f"{low:g} to {_servers(high)}"
    if any(len(week) > 1 for week in weeks):
        amount += " over the week"
    if len(capacities) > 1:
        amount += f" in each of {len(capacities)} groups"
    return amount


def _capacity_words(capacities: list[Capacity]) -> list[str]:
    amount = _capacity_amount(capacities)
    evidence = {capacity.evidence for capacity in capacities}
    if evidence == {"bound"}:
        return [f"A queue with at least {amount}. Hardly anyone waited, so the log gives only this lower bound."]
    sources = {
        "given": "the given roster",
        "servers": "the log's column of servers",
        "team": "the log's column of servers",
        "sizes": "the most that were held at once",
        "stays": "the order in which customers left",
    }
    source = next((sources[name] for name in sources if name in evidence), "the number in service while others wait")
    sentences = [f"A queue with {amount}, as {source} shows."]
    if (bounded := np.mean([capacity.unseen for capacity in capacities])) > 0.1:
        sentences.append(f"{bounded:.0%} come at times when nobody waited, for which that is only a lower bound.")
    return sentences


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + (
        f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    )


def _team_words(team: Team) -> list[str]:
    sentences = []
    if team.has_speeds:
        speeds = [f"{name} {speed:.2f}" for speed, name in sorted(zip(team.speeds, team.names, strict=True))]
        fastest = f", up to {speeds[-1]}" if len(speeds) > _MOST_NAMED else ""
        sentences.append(f"Servers differ in speed. From the slowest, with 1 for the mean: {_listed(speeds)}{fastest}.")
    for label in team.needs:
        able = [name for name, lacks in zip(team.names, team.lacks, strict=True) if label not in lacks]
        sentences.append(f"Only {_listed(able)} take{'s' * (len(able) == 1)} {team.column} {label or 'none'}.")
    return [*sentences, "Another number of servers keeps this mix."]


def _order_words(order: Order, clock: Clock) -> str:
    if order.rule != "fifo":
        return "The last to come is served first." if order.rule == "lifo" else "The order of arrival hardly matters."
    if order.slope:
        return f"The {'highest' if order.slope > 0 else 'lowest'} {order.column} is served first."
    if not order.head_starts:
        return "The first to come is served first."
    ahead = [
        f"{label or 'none'} ({'always' if start > STRICT / 2 else f'by {clock.length(start)}'})"
        for label, start in sorted(order.head_starts.items(), key=lambda item: -item[1])
    ]
    return f"The first to come is served first, except that {order.column} {', then '.join(ahead)} goes ahead."
