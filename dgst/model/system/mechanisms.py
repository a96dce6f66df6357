"""The two ways in which customers hold each other up: by taking a server, or by sharing one speed."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.customers import sizes_of
from dgst.model.system.capacity import Capacity
from dgst.model.system.order import Order
from dgst.model.system.patience import Patience
from dgst.model.system.roster import Roster
from dgst.model.system.team import Team
from dgst.queues import fifo, processor_sharing
from dgst.queues.crews import Crew, StationSpec, most_on_duty
from dgst.queues.loops.events import FIFO, PRIORITY
from dgst.queues.stations import by_events


@dataclass(frozen=True, eq=False)
class Crowd:
    """Customers on several paths of one system, path by path and in order of arrival.

    Args:
        rows: With ``arrival`` and the covariates.
        path: Each one's number of path.
        work: What each still needs, in time at full speed.
        begin: When the run begins. Those who arrived earlier are waiting then, or else ``in_service``.
    """

    rows: pd.DataFrame
    path: np.ndarray
    work: np.ndarray
    begin: float
    in_service: np.ndarray

    @cached_property
    def joining(self) -> np.ndarray:
        return np.maximum(self.rows["arrival"].to_numpy(), self.begin)

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.bincount(self.path)

    def take(self, rows: np.ndarray) -> "Crowd":
        return Crowd(self.rows.iloc[rows], self.path[rows], self.work[rows], self.begin, self.in_service[rows])

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Shape (paths, the most customers on any), as the queue layer takes it."""
        out = np.zeros((len(self.lengths), self.lengths.max()), values.dtype)
        out[self.is_real] = values
        return out

    @cached_property
    def is_real(self) -> np.ndarray:
        return np.arange(self.lengths.max()) < self.lengths[:, None]


class Outcome(NamedTuple):
    """For each customer of a ``Crowd``, counted from when it joined. Whoever abandons has no service."""

    wait: np.ndarray
    service: np.ndarray
    abandoned: np.ndarray
    member: np.ndarray  # the place in a team's lineup of who served it, or -1


@dataclass(frozen=True)
class Pause:
    """The time after a service in which the server takes no other customer. It is exponential.

    Args:
        mean: With ``team`` servers on duty.
        exponent: With s on duty, all pauses are multiplied by (s / team) to this power.
        largest: The team beyond which the log shows nothing, and the mean changes no more.
        idle, fading: Servers work harder when customers wait. After a customer who waited w, the mean is longer by
            idle × exp(−w / fading).
        evidence: For it, in a few words.
    """

    mean: float = 0.0
    team: float = 1.0
    exponent: float = 0.0
    largest: float = 1.0
    idle: float = 0.0
    fading: float = 1.0
    evidence: str = field(default="", compare=False)

    def factors(self, on_duty: np.ndarray) -> np.ndarray:
        return (on_duty.clip(self.team / 4, self.largest) / self.team) ** self.exponent

    def means(self, on_duty: np.ndarray) -> np.ndarray:
        """While customers wait long."""
        return self.mean * self.factors(on_duty)


class Luck(NamedTuple):
    """The random numbers of a crowd at desks, drawn once so that rosters can be compared on equal terms.

    Args:
        pauses: Of mean 1.
        patience, ranks: None where nobody gives up, and where the order is that of arrival.
    """

    pauses: np.ndarray
    patience: np.ndarray | None
    ranks: np.ndarray | None

    def take(self, rows: np.ndarray) -> "Luck":
        return Luck(self.pauses[rows], *(None if each is None else each[rows] for each in (self.patience, self.ranks)))


@dataclass(frozen=True)
class ServerPool:
    """Servers who take customers from one queue.

    Args:
        capacities: Each group's.
        concurrency: The customers that one server holds at once. Rosters count servers.
        allowances: For "erlang_c" and "erlang_a", the one pause with which that formula fitted the log best.
        team: The servers, if they differ.
        size, passing: The covariate with the servers that a customer holds, and whether one who fits may pass others.
    """

    capacities: dict[str, Capacity] = field(default_factory=dict)
    pause: Pause = field(default_factory=Pause)
    patience: Patience | None = None
    order: Order = field(default_factory=Order)
    concurrency: int = 1
    allowances: dict[str, float] = field(default_factory=dict)
    team: Team | None = None
    size: str | None = None
    passing: bool = False

    def allowance(self, formula: str) -> float:
        return self.allowances.get(formula, self.pause.mean)

    def capacity(self, group: str) -> Capacity:
        if group in self.capacities:
            return self.capacities[group]
        if len(self.capacities) == 1:
            return next(iter(self.capacities.values()))
        raise InputError(f"The model does not know how many servers the group {group!r} has. Give `servers`.")

    def is_constant(self, group: str) -> bool:
        return group in self.capacities and len(self.capacities[group].weekly) == 1

    def luck(self, crowd: Crowd, rng: np.random.Generator) -> Luck:
        pauses = rng.standard_exponential(len(crowd.work))
        patience = None
        if self.patience is not None:
            waited = crowd.joining - crowd.rows["arrival"].to_numpy()
            patience = np.maximum(self.patience.draw(crowd.rows, waited, rng) - waited, 0)
            patience[crowd.in_service] = np.inf
        ranks = self.order.ranks(crowd.rows, rng)
        if ranks is not None:
            ranks = np.where(crowd.in_service, -np.inf, ranks)
        return Luck(pauses, patience, ranks)

    def run(self, crowd: Crowd, roster: Roster, luck: Luck) -> Outcome:
        joining = crowd.joining
        pause = self.pause
        sizes = luck.pauses * (pause.factors(roster.at(joining)) if pause.exponent else 1)
        arrivals, services = crowd.padded(joining), crowd.padded(crowd.work + sizes * pause.mean)
        patience, ranks = (None if each is None else crowd.padded(each) for each in (luck.patience, luck.ranks))
        on_duty, team = roster.shifts(self.concurrency), self.team
        if ranks is None and not pause.idle and team is None and self.size is None:
            run = fifo(arrivals, services, on_duty, lengths=crowd.lengths, patience=patience)
        else:
            self.require_room(crowd.rows, most_on_duty(on_duty))
            rests = (crowd.padded(sizes * pause.idle), pause.fading) if pause.idle else None
            servers = on_duty if team is None else team.crew(on_duty, self.concurrency)
            run = by_events(
                StationSpec(FIFO if ranks is None else PRIORITY, servers, self.passing),
                arrivals,
                services,
                crowd.lengths,
                rests=rests,
                patience=patience,
                priorities=ranks,
                sizes=None if self.size is None else crowd.padded(sizes_of(crowd.rows, self.size)),
                kinds=None if team is None else crowd.padded(team.kinds(crowd.rows)),
            )
        is_real = crowd.is_real
        abandoned, service, member = ~run.served.numpy()[is_real], crowd.work, run.server.numpy()[is_real]
        # A service under way goes on, even if fewer servers are on duty than are busy.
        wait = np.where(crowd.in_service, 0, run.wait.numpy()[is_real])
        if team is not None and isinstance(servers, Crew):
            service = service / servers.speeds.numpy()[member]
            member = np.where(abandoned, -1, member // self.concurrency)
        return Outcome(wait, np.where(abandoned, 0, service), abandoned, member)

    def require_room(self, rows: pd.DataFrame, most: float, place: Callable[[int], str] | None = None) -> None:
        """Refuse customers who need more servers than the ``most`` that are ever on duty. ``place`` names a row."""
        sizes = sizes_of(rows, self.size)
        if self.size is not None and len(wrong := np.flatnonzero(sizes > most)):
            named = (
                ""
                if place is None
                else f" Of {len(wrong):,} such rows, the first are {', '.join(map(place, wrong[:3]))}."
            )
            raise InputError(
                f"By their {self.size}, customers need up to {sizes.max():,} servers at once, and there are "
                f"{most:,.0f}, so they could never start.{named} Give servers={sizes.max()} or more, or leave them out "
                "with `where`."
            )


@dataclass(frozen=True)
class SharedProcessor:
    """Everyone present is served at once, each at a speed g(n) that depends on their number n.

    log g is linear in log n between the ``counts``, and goes on along its last slope beyond them.

    Args:
        counts, speeds: g at some numbers present.
        cores: If g is min(1, cores / n), that number.
    """

    counts: list[float]
    speeds: list[float]
    cores: int | None = None

    @classmethod
    def of_cores(cls, cores: int) -> "SharedProcessor":
        return cls([cores, 2 * cores], [1.0, 0.5], cores)

    def speed(self, present: np.ndarray) -> np.ndarray:
        log_counts, log_speeds = np.log(self.counts), np.log(self.speeds)
        # Beyond what was seen, one more customer neither speeds the others up nor lowers the total.
        slope = np.clip((log_speeds[-1] - log_speeds[-2]) / (log_counts[-1] - log_counts[-2]), -1, 0)
        logs = np.log(np.maximum(present, 1))
        return np.exp(np.interp(logs, log_counts, log_speeds) + slope * np.maximum(logs - log_counts[-1], 0))

    def resized(self, servers: int) -> "SharedProcessor":
        """With so many servers. Their present number is the most work that was seen done at once."""
        if self.cores is not None:
            return SharedProcessor.of_cores(servers)
        present = np.max(np.multiply(self.counts, self.speeds)) / self.speeds[0]
        return SharedProcessor([count * servers / present for count in self.counts], self.speeds)

    def run(self, crowd: Crowd) -> Outcome:
        speed = self.speed(np.arange(1, crowd.lengths.max() + 1))
        arrivals, work = crowd.padded(crowd.joining), crowd.padded(crowd.work)
        stay = processor_sharing(arrivals, work, lengths=crowd.lengths, speed=speed).stay.numpy()[crowd.is_real]
        return Outcome(np.zeros(len(stay)), stay, np.zeros(len(stay), bool), np.full(len(stay), -1))
