"""``serve``: running visits through their pools. Simulations, plans and the fitting of a system all use it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dgst.logs.customers import sizes_of
from dgst.model.system.mechanisms import Pause, ServerPool, SharedProcessor
from dgst.model.system.roster import Roster
from dgst.model.system.visits import Visits
from dgst.queues import functions, processor_sharing
from dgst.queues.crews import StationSpec
from dgst.queues.loops import events
from dgst.queues.loops.fifo import MAX_SERVERS
from dgst.queues.shifts import UNLIMITED


@dataclass(frozen=True)
class Queue:
    """One pool as it runs: its mechanism, and who is on duty.

    Args:
        mechanism: None if nobody holds anybody up.
        roster: The servers on duty, if the mechanism is a server pool.
        longest_hold: The time after which a service no longer holds its server, if there is one.
    """

    mechanism: ServerPool | SharedProcessor | None = None
    roster: Roster | None = None
    longest_hold: float | None = None

    @property
    def server_pool(self) -> ServerPool | None:
        return self.mechanism if isinstance(self.mechanism, ServerPool) else None

    @property
    def has_pauses(self) -> bool:
        """Whether a server is held for another time than its visit's service."""
        pause = self.server_pool.pause if self.server_pool else Pause()
        return bool(pause.mean or pause.idle or self.longest_hold is not None)

    def spec(self) -> StationSpec:
        """Return the pool as the event loop takes it. Without a queue it has servers for everyone."""
        pool = self.server_pool
        if pool is None or self.roster is None:
            return StationSpec(events.FIFO, UNLIMITED)
        on_duty = self.roster.shifts(pool.concurrency)
        rule = events.LIFO if pool.order.rule == "lifo" else events.FIFO
        rule = events.HEAD_START if pool.order.has_head_starts else rule
        return StationSpec(
            rule, on_duty if pool.team is None else pool.team.crew(on_duty, pool.concurrency), pool.passing
        )


class Attributes(NamedTuple):
    """What each visit brings to its pool besides work. Runs that share these have common random numbers.

    Args:
        pauses: The pause after its service, as a multiple of the mean.
        patience: How long it waits at most. This and the others are None where no pool has a use for them.
        head_starts: How much longer it counts as having waited.
        sizes, kinds: The servers that it holds at once, and the kind of skill that it needs.
    """

    pauses: np.ndarray
    patience: np.ndarray | None = None
    head_starts: np.ndarray | None = None
    sizes: np.ndarray | None = None
    kinds: np.ndarray | None = None

    @classmethod
    def draw(cls, visits: Visits, queues: Sequence[Queue], rng: np.random.Generator) -> "Attributes":
        """Draw them for these ``queues``. A lone pool always gets pauses, since it may be tried with other ones."""
        has_pauses = len(queues) == 1 or any(queue.has_pauses for queue in queues)
        precision = np.float64 if visits.is_direct else np.float32  # as for a network's delays
        pauses = rng.standard_exponential(len(visits), precision) if has_pauses else np.zeros(len(visits))
        drawn: dict[str, np.ndarray] = {}
        neutral = {"patience": np.inf, "head_starts": 0.0, "sizes": 1, "kinds": 0}
        # The groups of a station share one mechanism, and are drawn together.
        for pool in {id(queue.server_pool): queue.server_pool for queue in queues}.values():
            if pool is None or not pool.tells_visits_apart:
                continue
            selected = _visits_to(visits, [queue.server_pool is pool for queue in queues])
            for name, values in _attributes_at(pool, visits, selected, rng).items():
                if name not in drawn:
                    drawn[name] = np.full(len(visits), neutral[name])
                drawn[name][selected] = values
        return cls(pauses, **drawn)

    @classmethod
    def joined(cls, parts: Sequence["Attributes"]) -> "Attributes":
        pauses, *others = zip(*parts, strict=True)
        return cls(
            np.concatenate(pauses), *(None if values[0] is None else np.concatenate(values) for values in others)
        )

    def take(self, rows: np.ndarray) -> "Attributes":
        return Attributes(self.pauses[rows], *(None if values is None else values[rows] for values in self[1:]))


def _visits_to(visits: Visits, is_chosen: list[bool]) -> np.ndarray | slice:
    return slice(None) if all(is_chosen) else np.array(is_chosen)[visits.pool]


def _attributes_at(
    pool: ServerPool, visits: Visits, selected: np.ndarray | slice, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    rows = visits.rows(selected, pool.columns)
    waited = np.broadcast_to(0.0, len(rows))
    if has_history := visits.is_in_progress.any() or visits.in_service.any():
        waited = visits.at_first_visits(visits.waited)[selected]
    drawn = {}
    if pool.patience is not None:
        drawn["patience"] = (pool.patience.draw(rows, waited, rng) - waited).clip(min=0)
    if pool.order.has_head_starts:
        drawn["head_starts"] = pool.order.head_starts_of(rows, rng) + waited
    if has_history:
        for values in drawn.values():  # whoever is in service stays, and goes first
            values[visits.at_first_visits(visits.in_service)[selected]] = np.inf
    if pool.size is not None:
        drawn["sizes"] = sizes_of(rows, pool.size)
    if pool.team is not None:
        drawn["kinds"] = pool.team.kinds(rows)
    return drawn


class Outcome(NamedTuple):
    """What became of each visit. The tensors have gradients where the work has.

    Args:
        wait: The time in the queue, from joining it or from the start of the run.
        service: The time in service from then on, or 0 for a visit that was not served.
        served: False for a visit that gave up, and for the later visits of its case.
        server: Its server's place in the crew of a team, or -1. None if no pool has a team.
    """

    wait: Tensor
    service: Tensor
    served: np.ndarray
    server: np.ndarray | None = None

    def reached(self, visits: Visits) -> np.ndarray:
        """Return whether each visit was made at all."""
        return visits.is_first | np.roll(self.served, 1)

    def stays(self, visits: Visits) -> Tensor:
        """Return each case's time from its entry until it leaves."""
        delays = torch.from_numpy(visits.delays * self.reached(visits))
        return visits.by_case(delays + self.wait + self.service)


def serve(visits: Visits, queues: Sequence[Queue], attributes: Attributes, work: Tensor | None = None) -> Outcome:
    """Run ``visits`` through the ``queues``, one for each pool. ``work`` replaces the visits' own."""
    work = visits.work if work is None else work
    if not len(visits) or all(queue.mechanism is None for queue in queues):
        return Outcome(work.new_zeros(len(work)), work, np.ones(len(work), bool))
    if len(queues) > 1 and visits.is_direct:
        return _pool_by_pool(visits, queues, attributes, work)
    if isinstance(processor := queues[0].mechanism, SharedProcessor):
        return _shared(visits, processor, work)
    return _by_events(visits, queues, attributes, work)


def _pool_by_pool(visits: Visits, queues: Sequence[Queue], attributes: Attributes, work: Tensor) -> Outcome:
    """Serve pools that do not feed each other one by one, so that each can take a fast path."""
    order = np.argsort(visits.pool, kind="stable")
    timed, parts = replace(visits, cases=visits.cases[["path", "arrival"]], work=work), []
    for queue, rows in zip(queues, np.split(order, np.bincount(visits.pool).cumsum()[:-1]), strict=False):
        alone = replace(timed.take(rows), pool=np.zeros(len(rows), np.int16))
        parts.append(serve(alone, [queue], attributes.take(rows)))
    back = np.empty_like(order)
    back[order] = np.arange(len(order))
    servers = [np.full(len(part.served), -1) if part.server is None else part.server for part in parts]
    return Outcome(
        wait=torch.cat([part.wait for part in parts]).index_select(0, torch.from_numpy(back)),
        service=torch.cat([part.service for part in parts]).index_select(0, torch.from_numpy(back)),
        served=np.concatenate([part.served for part in parts])[back],
        server=np.concatenate(servers)[back] if any(part.server is not None for part in parts) else None,
    )


def _shared(visits: Visits, processor: SharedProcessor, work: Tensor) -> Outcome:
    padding = visits.padding
    speed = processor.speed(np.arange(1, padding.shape[1] + 1))
    run = processor_sharing(padding.pad(visits.entry), padding.pad_tensor(work), lengths=padding.lengths, speed=speed)
    return Outcome(work.new_zeros(len(work)), padding.strip(run.service), np.ones(len(work), bool))


def _by_events(visits: Visits, queues: Sequence[Queue], attributes: Attributes, work: Tensor) -> Outcome:
    padding, specs = visits.padding, [queue.spec() for queue in queues]
    needs = _needs(visits, queues, attributes, work)
    arrivals, held = torch.from_numpy(visits.case_padding.pad(visits.entry)), padding.pad_tensor(work)
    if visits.is_direct and needs.pauses is not None:  # with no next visit, a pause only lengthens the service
        held, needs = held + needs.pauses, needs._replace(pauses=None)

    rule, servers, _ = specs[0]
    is_plain_fifo = rule == events.FIFO and isinstance(servers, int) and servers <= MAX_SERVERS
    if visits.is_direct and is_plain_fifo and all(need is None for need in needs):
        wait = functions.FifoWaits.apply(arrivals, held, padding.lengths, servers)
        return Outcome(padding.strip(wait), work, np.ones(len(work), bool))

    routes = padding.pad(visits.pool.astype(np.int16, copy=False), -1)
    plan = functions.Plan(visits.case_padding.lengths, routes, padding.pad(visits.is_first))
    result = functions.serve(arrivals, held, plan, specs, needs)
    del needs  # a long path needs the room
    served = padding.strip(result.served)
    service = work if result.speed is None else work / padding.strip(result.speed)
    server = None if result.server is None else padding.strip(result.server).numpy()
    service = service if served.all() else torch.where(served, service, 0)
    return Outcome(padding.strip(result.wait), service, served.numpy(), server)


def _needs(visits: Visits, queues: Sequence[Queue], attributes: Attributes, work: Tensor) -> functions.Needs:
    """Lay out for the event loop all that these queues use of each visit."""
    pools = [queue.server_pool or ServerPool() for queue in queues]

    def padded(values: np.ndarray | None, filler: int = 0) -> np.ndarray | None:
        return None if values is None else visits.padding.pad(values, filler)

    def tensor(values: np.ndarray | None) -> Tensor | None:
        return None if values is None else torch.from_numpy(visits.padding.pad(values))

    for number, (pool, queue) in enumerate(zip(pools, queues, strict=True)):
        if attributes.sizes is not None and queue.roster is not None:
            pool.require_room(attributes.sizes[visits.pool == number], queue.roster.servers.max() * pool.concurrency)
    pauses, rests = _pauses(visits, queues, attributes.pauses, work.detach().numpy())
    return functions.Needs(
        patience=tensor(attributes.patience),
        priorities=tensor(attributes.head_starts),
        sizes=padded(attributes.sizes, 1),
        kinds=padded(attributes.kinds) if any(pool.team for pool in pools) else None,
        delays=tensor(visits.delays if visits.has_delays else None),
        pauses=tensor(pauses),
        rests=None if rests is None else (visits.padding.pad(rests[0]), rests[1]),
    )


def _pauses(
    visits: Visits, queues: Sequence[Queue], multiples: np.ndarray, work: np.ndarray
) -> tuple[np.ndarray | None, tuple[np.ndarray, float] | None]:
    """Return how long each visit's server stays away after it, and the further rest that fades with the wait.

    A negative pause frees the server before the service ends. Each is None where no pool has any.
    """
    pauses = rests = None
    for number, queue in enumerate(queues):
        if queue.server_pool is None or queue.roster is None or not queue.has_pauses:
            continue
        pause = queue.server_pool.pause
        selected = _visits_to(visits, [other == number for other in range(len(queues))])
        scaled = multiples[selected]
        if pause.exponent:
            scaled = scaled * pause.factors(queue.roster.at(visits.at_all_visits(visits.entry)[selected]))
        pauses = np.zeros(len(visits)) if pauses is None else pauses
        pauses[selected] = scaled * pause.mean
        if queue.longest_hold is not None:
            pauses[selected] -= (work[selected] - queue.longest_hold).clip(min=0)
        if pause.idle:
            rests = rests or (np.zeros(len(visits)), pause.fading)
            rests[0][selected] = scaled * pause.idle
    return pauses, rests
