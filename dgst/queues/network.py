"""Open networks of stations, with tandem, probabilistic and feedback routing."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from dgst.errors import InputError, whole_number
from dgst.queues.batch import Batch, as_tensor, clock_times
from dgst.queues.crews import on_duty
from dgst.queues.functions import EventResult, Needs, Plan, serve
from dgst.queues.results import Estimate, Run
from dgst.queues.sources import ArrivalProcess, sample
from dgst.queues.stations import Station, needs_of
from dgst.utils import arrays

_MAX_CELLS = 10**9


@dataclass(frozen=True)
class NetworkRun:
    """The outcome of every customer and every visit in a ``Network``.

    ``routes``, ``wait``, ``service`` and ``delay`` have shape (..., customers, visits); the rest (..., customers).

    Attributes:
        routes: The station of each visit, and -1 once the customer has left.
        served: Whether the customer completed the route.
        delay: The time before each visit's wait began.
    """

    arrival: Tensor
    routes: Tensor
    wait: Tensor
    service: Tensor
    served: Tensor
    _stations: Sequence[Station]
    _visit_served: Tensor
    _valid: Tensor | None
    _sizes: Tensor | None = None
    _delay: Tensor | None = None

    @property
    def delay(self) -> Tensor:
        return self.wait.new_zeros(()).expand_as(self.wait) if self._delay is None else self._delay

    @property
    def stay(self) -> Tensor:
        return self.wait.sum(-1) + self._unqueued

    @property
    def _unqueued(self) -> Tensor:
        return self.service.sum(-1) + (0 if self._delay is None else self._delay.sum(-1))

    @property
    def departure(self) -> Tensor:
        """The clock time at which each customer leaves the network."""
        return self.arrival + self.stay

    def station(self, number: int) -> Run:
        """Return the visits to one station, by customer and then by visit, with the others as padding."""
        if whole_number("The station", number) >= len(self._stations):
            raise InputError(f"The stations are numbered 0 to {len(self._stations) - 1}; found {number}.")
        stays = (self.delay + self.wait + self.service).cumsum(-1)
        ready = self.arrival[..., None] + self.delay + nn.functional.pad(stays[..., :-1], (1, 0))
        here = (self.routes == number).flatten(-2)
        station = self._stations[number]
        arrival, wait, service = (torch.where(here, each.flatten(-2), 0) for each in (ready, self.wait, self.service))
        servers = math.inf if station.discipline == "infinite_server" else on_duty(station.servers)
        held = service if self._sizes is None else service * self._sizes.repeat_interleave(self.routes.shape[-1], -1)
        return Run(arrival, wait, service, held, servers, here, here & self._visit_served.flatten(-2))

    def records(self) -> pd.DataFrame:
        """Return a table with one row for each visit."""
        parts = [self.station(number).records().assign(station=number) for number in range(len(self._stations))]
        rows = pd.concat(parts).sort_values(["run", "customer"], ignore_index=True)
        rows["customer"], visit = np.divmod(rows["customer"], self.routes.shape[-1])
        rows.insert(2, "visit", visit)
        return rows

    def statistics(self, confidence: float = 0.95) -> dict[str, Estimate]:
        """Compute ``Run.statistics`` for the network as a whole. For one station's, go through ``station``."""
        service = self._unqueued
        whole = Run(self.arrival, self.wait.sum(-1), service, service, math.inf, self._valid, self.served)
        return whole.statistics(confidence)


class Network(nn.Module):
    """An open network of stations, as a layer that is differentiable in arrival and service times.

    Args:
        stations: Any but processor sharing, and none with a limited waiting room.
        routing: ``routing[i][j]`` is the chance of going from station i to j; the rest leave. By default a tandem.
        entry: The chance of entering at each station. By default everyone enters at the first.
        shares: ``{3: 1}`` has station 3 served by the servers of station 1, from one line and in that station's order.
    """

    def __init__(
        self,
        stations: Sequence[Station],
        routing: Any = None,
        entry: Any = None,
        shares: Mapping[int, int] | None = None,
    ) -> None:
        super().__init__()
        count = len(stations) if isinstance(stations, Sequence | nn.ModuleList) else 0
        if not count or not all(
            isinstance(station, Station) and station.discipline != "processor_sharing" for station in stations
        ):
            raise InputError("A network needs a list of Station objects, none with processor sharing.")
        if any(station.waiting_room is not None for station in stations):
            raise InputError("A station in a network cannot have a `waiting_room`. Leave it out, or run it alone.")
        self.stations = list(stations)
        self.shares = _checked_shares(shares, count)
        self.routing = (
            np.eye(count, k=1) if routing is None else as_tensor("routing", routing).detach().cpu().double().numpy()
        )
        self.entry = np.eye(count)[0] if entry is None else as_tensor("entry", entry).detach().cpu().double().numpy()
        if (
            self.routing.shape != (count, count)
            or not (self.routing >= 0).all()
            or (self.routing.sum(1) > 1 + 1e-6).any()
        ):
            raise InputError(f"routing must be a {count} by {count} matrix of chances whose rows sum to at most 1.")
        if self.entry.shape != (count,) or not (self.entry >= 0).all() or abs(self.entry.sum() - 1) > 1e-6:
            raise InputError(f"entry must be {count} chances that sum to 1.")
        if np.abs(np.linalg.eigvals(self.routing)).max() > 1 - 1e-6:
            raise InputError("With this routing some customers never leave. Let a row of each loop sum to less than 1.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled network, with defaults for the options that it did not yet have."""
        super().__setstate__({"shares": {}} | state)

    def extra_repr(self) -> str:
        return f"{self.stations}, routing={self.routing.tolist()}" + f", shares={self.shares}" * bool(self.shares)

    def sample_routes(self, shape: Sequence[int], seed: int = 0) -> Tensor:
        """Draw a route for each customer. The result has shape (*shape, visits), with -1 once a customer has left."""
        shape = arrays.sizes(shape)
        rng = np.random.default_rng(whole_number("seed", seed))
        count = math.prod(shape)
        onward = self.routing.cumsum(1)
        going = np.arange(count)
        places = np.searchsorted(self.entry.cumsum()[:-1], rng.random(count), "right")
        steps = [(going, places)]
        while True:
            places = (rng.random(len(going))[:, None] >= onward[places]).sum(1)
            going, places = going[places < len(onward)], places[places < len(onward)]
            if not len(going):
                break
            steps.append((going, places))
            if len(steps) * count > _MAX_CELLS:
                raise InputError("The routes are too long to hold for so many customers. Use fewer at a time.")
        routes = np.full((count, len(steps)), -1, np.int16)
        for visit, (going, places) in enumerate(steps):
            routes[going, visit] = places
        return torch.from_numpy(routes).view(*shape, len(steps))

    def forward(
        self,
        arrivals: Any,
        services: Any,
        routes: Any = None,
        *,
        seed: int = 0,
        lengths: Any = None,
        patience: Any = None,
        priorities: Any = None,
        sizes: Any = None,
        kinds: Any = None,
        delays: Any = None,
        pauses: Any = None,
    ) -> NetworkRun:
        """Send the customers along their routes, and return the outcome of every visit.

        Args:
            arrivals: Sorted clock times of shape (..., customers).
            services: For each station a distribution, or a tensor with each customer's time there. Or else one tensor
                of the routes' shape, with the time of each visit.
            routes: Shape (..., customers, visits). By default they are drawn with ``seed``.
            patience: A customer leaves the network rather than wait longer than this at any station.
            sizes, kinds: The servers that each customer holds at once, and its kind for any ``Crew``'s skills.
            delays: Of the routes' shape: the time before each visit joins its line, for which it needs no server.
            pauses: Likewise: the time for which its server stays away after it, or if negative by which it is free
                early. It has no gradient.

        ``patience`` and ``priorities`` are given for each customer, or in the routes' shape for each visit.
        """
        arrivals = clock_times(arrivals)
        seed = whole_number("seed", seed)
        routes = self.sample_routes(arrivals.shape, seed) if routes is None else self._checked(routes, arrivals)
        batch = Batch.of(arrivals, arrivals, lengths)
        routes = routes.to(arrivals.device)
        if batch.valid is not None:
            routes = torch.where(batch.valid[..., None], routes, -1)
        if isinstance(services, list | tuple | nn.ModuleList) and not any(
            isinstance(each, list | tuple) for each in services
        ):
            services = self._draw(services, batch, routes, seed).to(arrivals.dtype)
        services = as_tensor("services", services, arrivals.device)
        if services.shape != routes.shape:
            raise InputError(
                f"services must have the routes' shape {tuple(routes.shape)}; found {tuple(services.shape)}."
            )
        services = torch.where(routes >= 0, services, 0)
        batch.check("services", services)
        visits = routes.shape[-1]
        needs = _of_visits(batch, routes, patience, priorities, sizes, kinds)
        delays = _times("delays", delays, routes, batch)
        pauses = _times("pauses", pauses, routes, batch)
        needs = needs._replace(delays=_flat(batch, delays), pauses=_flat(batch, pauses))
        flat = batch.flat(services)
        places = np.arange(flat.shape[1])
        opens = (places % visits == 0) & (places // visits < batch.lengths[:, None])
        plan = Plan(batch.lengths, routes.cpu().reshape(flat.shape).contiguous().numpy(), opens)
        outcome = self.serve(batch.flat(batch.arrivals), flat, plan, needs)
        wait = batch.restore(outcome.wait, visits)
        served = batch.restore(outcome.served, visits)
        if outcome.speed is not None:
            services = services / batch.restore(outcome.speed, visits)
        completed = (served | (routes < 0)).all(-1) & (routes[..., 0] >= 0)
        if not completed.all():
            reached = nn.functional.pad(served[..., :-1], (1, 0), value=True)
            routes = torch.where(reached, routes, -1)
            services = torch.where(served, services, 0)
            delays = None if delays is None else torch.where(reached, delays, 0)
        held = None if needs.sizes is None else batch.restore(torch.from_numpy(needs.sizes[:, ::visits].copy()))
        serving = [self.stations[pool] for pool in self._pools]
        return NetworkRun(batch.arrivals, routes, wait, services, completed, serving, served, batch.valid, held, delays)

    @property
    def _pools(self) -> list[int]:
        """The station whose server pool each station uses."""
        return [self.shares.get(number, number) for number in range(len(self.stations))]

    def serve(self, arrivals: Tensor, services: Tensor, plan: Plan, needs: Needs) -> EventResult:
        """Serve visits that are already checked, as ``forward`` does. Here routes need no padding to one length."""
        if self.shares:
            plan = plan._replace(routes=np.array([*self._pools, -1], np.int16)[plan.routes])
        return serve(arrivals, services, plan, [station.pool for station in self.stations], needs)

    def _checked(self, routes: Any, arrivals: Tensor) -> Tensor:
        routes = routes if isinstance(routes, Tensor) else as_tensor("routes", routes)
        if routes.shape[:-1] != arrivals.shape or not routes.shape[-1]:
            raise InputError(f"routes must have shape {(*arrivals.shape, 'visits')}; found {tuple(routes.shape)}.")
        whole = routes.to(torch.int16)
        resumed = (whole[..., :-1] < 0) & (whole[..., 1:] >= 0)
        if ((whole != routes) | (whole < -1) | (whole >= len(self.stations))).any() or resumed.any():
            raise InputError(f"A route lists stations from 0 to {len(self.stations) - 1}, and then only -1.")
        return whole

    def _draw(self, laws: Any, batch: Batch, routes: Tensor, seed: int) -> Tensor:
        """Return the service time of every visit, from each station's distribution or table."""
        if len(laws) != len(self.stations):
            raise InputError(
                f"services needs a distribution for each of the {len(self.stations)} stations; found {len(laws)}."
            )
        places, draws = [], []
        for number, stream in enumerate(np.random.SeedSequence(seed).generate_state(len(laws)).tolist()):
            law, here = laws[number], routes == number
            if isinstance(law, ArrivalProcess):
                raise InputError("An arrival process gives clock times, not service times. Use Exponential(mean).")
            if isinstance(law, Tensor | np.ndarray | pd.Series):
                times = batch.each("services", law)[..., None].expand(here.shape)[here]
            else:  # drawn run by run, as Replay needs
                counts = here.sum((-1, -2)).reshape(-1, 1)
                used = torch.arange(int(counts.max()) if len(counts) else 0, device=routes.device) < counts
                times = sample(law, used.shape, stream).to(routes.device)
                times = times.flatten() if used.all() else times[used]
            places.append(here.flatten().nonzero()[:, 0])
            draws.append(times.double())
        return draws[0].new_zeros(routes.numel()).index_put((torch.cat(places),), torch.cat(draws)).view(routes.shape)


def _checked_shares(shares: Mapping[int, int] | None, count: int) -> dict[int, int]:
    if shares is None:
        return {}
    is_valid = isinstance(shares, Mapping) and all(each in range(count) for pair in shares.items() for each in pair)
    if not is_valid or set(shares) & set(shares.values()):
        raise InputError(
            f"shares must map stations from 0 to {count - 1} to others that have their own servers, such as {{2: 0}}; "
            f"found {shares!r}."
        )
    return {int(station): int(pool) for station, pool in shares.items()}


def _flat(batch: Batch, values: Tensor | None) -> Tensor | None:
    return None if values is None else batch.flat(values)


def _times(name: str, values: Any, routes: Tensor, batch: Batch) -> Tensor | None:
    """Check a length of time for each visit, and return it with 0 where no visit is made."""
    if values is None:
        return None
    values = as_tensor(name, values, routes.device)
    try:
        values = torch.where(routes >= 0, values.expand(routes.shape), 0)
    except RuntimeError:
        shapes = f"{tuple(routes.shape)}; found {tuple(values.shape)}"
        raise InputError(f"{name} must have the routes' shape {shapes}.") from None
    batch.check(name, values.abs() if name == "pauses" else values)
    return values


def _of_visits(batch: Batch, routes: Tensor, patience: Any, priorities: Any, sizes: Any, kinds: Any) -> Needs:
    """Return the options of every visit. What is given for a customer holds for all its visits."""
    visits = routes.shape[-1]

    def spread(name: str, values: Any) -> Tensor | None:
        if values is None:
            return None
        values = as_tensor(name, values, routes.device)
        if values.shape != routes.shape:
            values = batch.each(name, values, checked=False)[..., None].expand(routes.shape)
        return values.flatten(-2)

    valid = None if batch.valid is None else batch.valid.repeat_interleave(visits, -1)
    by_visit = Batch(routes.flatten(-2), batch.lengths * visits, valid, batch.dtype)
    given = {"patience": patience, "priorities": priorities, "sizes": sizes, "kinds": kinds}
    return needs_of(by_visit, **{name: spread(name, values) for name, values in given.items()})
