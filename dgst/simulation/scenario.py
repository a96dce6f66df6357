"""What a simulation is asked: from when, for how long, for whom, and what differs from today."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import yaml

from dgst.errors import InputError, positive_number
from dgst.logs.clock import WEEK, Clock
from dgst.logs.customers import CASE, Customers, sizes_of
from dgst.model.fitted import Fitted
from dgst.model.routing.cases import cases_of, without_cases
from dgst.model.system.layout import Layout, Pool
from dgst.model.system.logged import logged_roster
from dgst.model.system.mechanisms import ServerPool, SharedProcessor
from dgst.model.system.roster import Roster
from dgst.model.system.serving import Queue
from dgst.simulation.initial import InitialConditions

# A roster goes on after the horizon, so that those still there are served: for this long, and so many usual stays more.
_DRAIN, _DRAINED_STAYS = 4 * WEEK, 10


@dataclass(frozen=True, eq=False)
class Scenario:
    """One question to a model. Every simulation, forecast and plan starts from one.

    Args:
        length: The horizon, in the log's unit.
        demand, servers, speed: As in ``dgst.Model.simulate``.
        log, cases: In a replay, the log, and a row for each of its cases that comes again.
    """

    initial: InitialConditions
    length: float
    demand: float = 1.0
    servers: Any = None
    speed: Any = None
    log: Customers | None = None
    cases: Customers | None = None

    @classmethod
    def future(
        cls,
        model: Fitted,
        history: Customers | None = None,
        horizon: Any = None,
        *,
        start: Any = None,
        holidays: Any = None,
        demand: float = 1.0,
        servers: Any = None,
        speed: Any = None,
    ) -> "Scenario":
        """Ask for the time after ``history``. The arguments are those of ``dgst.Model.simulate``."""
        initial = InitialConditions.of(model, history, start, holidays)
        return cls(initial, initial.length(horizon), positive_number("demand", demand), servers, speed)

    @classmethod
    def replay(
        cls,
        model: Fitted,
        log: Customers,
        history: Customers | None = None,
        *,
        servers: Any = None,
        speed: Any = None,
        include_abandoned: bool = True,
    ) -> "Scenario":
        """Ask for the arrivals and covariates of ``log`` again. The arguments are those of ``dgst.Model.replay``."""
        model.require_durations()
        if not include_abandoned and log.abandoned is not None:
            log = without_cases(log, log.abandoned[CASE]) if log.is_network else log.take(slice(None))
        cases = cases_of(model, log)
        initial = InitialConditions.before(model, cases, history)
        length = float(cases.arrival[-1] - initial.begin) + cases.arrival_tick
        return cls(initial, length, servers=servers, speed=speed, log=log, cases=cases)

    @property
    def model(self) -> Fitted:
        return self.initial.model

    @property
    def begin(self) -> float:
        return self.initial.begin

    @property
    def end(self) -> float:
        return self.initial.begin + self.length

    @property
    def shown_clock(self) -> Clock:
        """The clock of the times that users get back."""
        return self.initial.shown_clock if self.log is None else self.log.clock

    @cached_property
    def groups(self) -> list[str]:
        """The names of the groups that customers come to. Without groups there is one, with an empty name."""
        return list(self.initial.rates) if self.cases is None else [name for name, _ in self.cases.sequences()]

    @cached_property
    def layout(self) -> Layout:
        return self.model.layout(self.groups)

    @cached_property
    def speeds(self) -> np.ndarray:
        """The factor on the speed of work at each station."""
        speeds = np.ones(len(self.layout.pools))
        for pool, factor in self._by_pool("speed", self.speed).items():
            speeds[pool] = positive_number("speed", factor)
        return speeds[self.layout.pool_of]

    @cached_property
    def given_rosters(self) -> dict[int, Roster]:
        """The rosters that ``servers`` puts in place of the learned ones, by the number of their pool."""
        given = self._by_pool("servers", self.servers)
        distinct = {id(servers): servers for servers in given.values()}  # all groups may share one file
        rosters = {key: Roster.given(servers, self.initial.clock) for key, servers in distinct.items()}
        return {pool: rosters[id(servers)] for pool, servers in given.items()}

    @cached_property
    def queues(self) -> list[Queue]:
        """The mechanism and the roster of each pool, as it runs in this scenario."""
        queues = [self._queue(pool, self.given_rosters.get(number)) for number, pool in enumerate(self.layout.pools)]
        if self.cases is not None and not self.model.is_network:  # only a log's own rows can be named
            for queue, customers in zip(queues, self.cases.by_group().values(), strict=True):
                if (pool := queue.server_pool) is not None and queue.roster is not None:
                    pool.require_room(sizes_of(customers.rows, pool.size), queue.roster.servers.max(), customers.place)
        return queues

    def _queue(self, pool: Pool, roster: Roster | None) -> Queue:
        """Return the pool with the given ``roster``, or else with a replayed log's own, or else the learned one."""
        mechanism = pool.system.mechanism
        clock = self.initial.clock
        if mechanism is None and roster is None:
            return Queue()
        if self.model.features.never:
            raise InputError("In this model some customers are never served, so no number of `servers` is enough.")
        if isinstance(mechanism, SharedProcessor):
            if roster is not None and np.ptp(roster.servers):
                raise InputError("In this model the customers share one speed, so `servers` must be one number.")
            return Queue(mechanism if roster is None else mechanism.resized(int(roster.servers[0])))
        server_pool = mechanism or ServerPool()
        drained = self.end + _DRAIN * clock.dated + _DRAINED_STAYS * self.model.usual_stay
        if roster is None and pool.group in self._logs_of_groups:
            roster = logged_roster(self._logs_of_groups[pool.group], server_pool.is_constant(pool.group))
        roster = roster or Roster.weekly(server_pool.capacity(pool.group).weekly, clock, self.begin, drained)
        return Queue(server_pool, roster.between(self.begin, drained), pool.longest_hold)

    @cached_property
    def _logs_of_groups(self) -> dict[str, Customers]:
        """The rows that may show a single station's own roster. A network's replay reads only first arrivals."""
        return {} if self.log is None or self.model.is_network else self.log.by_group()

    def _by_pool(self, name: str, given: Any) -> dict[int, Any]:
        """Return an argument's values by the number of their pool. It has one value, or one for some stations."""
        if given is None:
            return {}
        self.model.require_durations()
        layout = self.layout
        if isinstance(given, str) and given.startswith("{"):  # as the command line has it
            with suppress(yaml.YAMLError):
                given = yaml.safe_load(given.replace(":", ": ") if ": " not in given else given)
        is_roster = isinstance(given, Mapping) and {"start", "servers"} <= {str(key).lower() for key in given}
        if is_roster or not isinstance(given, Mapping):
            if self.model.is_network and len(layout.pools) > 1:
                example = f"{{{layout.stations[-1]!r}: {3 if name == 'servers' else 1.2}}}"
                raise InputError(
                    f"This network has {len(layout.pools)} pools, so `{name}` must name a station, as in {example}."
                )
            return dict.fromkeys(range(len(layout.pools)), given)
        by_pool: dict[int, Any] = {}
        for station, value in given.items():
            pool = int(layout.pool_of[layout.station_named(station, f"`{name}`")])
            if pool in by_pool and not (np.isscalar(value) and np.isscalar(by_pool[pool]) and value == by_pool[pool]):
                shared = layout.name_of(layout.pools[pool])
                raise InputError(f"{shared} share their servers. Name one of them in `{name}`.")
            by_pool[pool] = value
        return by_pool
