"""The two ways in which customers hold each other up: by taking a server, or by sharing one speed."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dgst.errors import InputError
from dgst.model.system.capacity import Capacity
from dgst.model.system.order import Order
from dgst.model.system.patience import Patience
from dgst.model.system.team import Team


@dataclass(frozen=True)
class Pause:
    """The time after a service in which the server takes no other customer. It is exponential.

    Args:
        mean: Its mean with ``team`` servers on duty.
        exponent: With s on duty, all pauses are multiplied by (s / team) to this power.
        largest: The team beyond which the log shows nothing, and the mean changes no more.
        idle, fading: Servers work harder when customers wait. After a customer who waited w, the mean is longer by
            idle × exp(−w / fading).
        evidence: Why this pause was chosen, in a few words.
    """

    mean: float = 0.0
    team: float = 1.0
    exponent: float = 0.0
    largest: float = 1.0
    idle: float = 0.0
    fading: float = 1.0
    evidence: str = field(default="", compare=False)

    def factors(self, on_duty: np.ndarray) -> np.ndarray:
        """Return the factor on all pauses with so many servers on duty."""
        return (on_duty.clip(self.team / 4, self.largest) / self.team) ** self.exponent

    def means(self, on_duty: np.ndarray) -> np.ndarray:
        """Return the mean pause with so many on duty, while customers wait long."""
        return self.mean * self.factors(on_duty)


@dataclass(frozen=True)
class ServerPool:
    """Servers who take customers from one queue.

    Args:
        capacities: The usual servers of each group.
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
        """Return the pause to add to a service in one of Erlang's formulas."""
        return self.allowances.get(formula, self.pause.mean)

    def capacity(self, group: str) -> Capacity:
        if group in self.capacities:
            return self.capacities[group]
        if len(self.capacities) == 1:
            return next(iter(self.capacities.values()))
        raise InputError(f"The model does not know how many servers the group {group!r} has. Give `servers`.")

    def is_constant(self, group: str) -> bool:
        return group in self.capacities and len(self.capacities[group].weekly) == 1

    @property
    def tells_visits_apart(self) -> bool:
        """Whether it uses more of a visit than its arrival and its work."""
        return bool(self.patience or self.order.has_head_starts or self.team or self.size)

    @property
    def columns(self) -> list[str]:
        """The covariates that it reads."""
        names = [self.size, *(part.column for part in (self.patience, self.order, self.team) if part is not None)]
        return [name for name in dict.fromkeys(names) if name is not None]

    def require_room(self, sizes: np.ndarray, most: float, place: Callable[[int], str] | None = None) -> None:
        """Refuse customers who need more servers than the ``most`` that are ever on duty. ``place`` names a row."""
        if self.size is not None and len(wrong := np.flatnonzero(sizes > most)):
            named = ""
            if place is not None:
                named = f" Of {len(wrong):,} such rows, the first are {', '.join(map(place, wrong[:3]))}."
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
        """Return g for each of these numbers present."""
        log_counts, log_speeds = np.log(self.counts), np.log(self.speeds)
        # Beyond what was observed, one more customer neither speeds the others up nor lowers the total.
        slope = np.clip((log_speeds[-1] - log_speeds[-2]) / (log_counts[-1] - log_counts[-2]), -1, 0)
        logs = np.log(np.maximum(present, 1))
        return np.exp(np.interp(logs, log_counts, log_speeds) + slope * np.maximum(logs - log_counts[-1], 0))

    @property
    def servers(self) -> float:
        """The number of cores, or else the most work that was observed to be done at once."""
        return float(self.cores or np.max(np.multiply(self.counts, self.speeds)) / self.speeds[0])

    @property
    def capacity(self) -> float:
        """The most work that gets done in a unit of time."""
        present = np.arange(1, 10 * int(self.counts[-1]) + 1)
        return float((present * self.speed(present)).max())

    def resized(self, servers: float) -> "SharedProcessor":
        """Return a processor of the same shape with so many servers."""
        if self.cores is not None:
            return SharedProcessor.of_cores(round(servers))
        return SharedProcessor([count * servers / self.servers for count in self.counts], self.speeds)
