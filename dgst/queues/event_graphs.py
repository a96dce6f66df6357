"""Event graphs with automatic infinitesimal perturbation analysis, after Freimer and Schruben."""

import copy
import heapq
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import count as counter
from numbers import Real
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from dgst.errors import InputError, positive_number, whole_number
from dgst.queues.dual import Dual, parts

_MAX_SIMULTANEOUS = 200_000


@dataclass(frozen=True)
class _Edge:
    source: str
    target: str
    delay: Any
    condition: Callable[[Any], bool] | None
    priority: float
    attributes: Callable[[Any], Mapping[str, Any]] | None


class _Scheduled(NamedTuple):
    """An event to come. The first three fields decide its turn, and ``slope`` is its time's gradient G."""

    time: float
    priority: float
    number: int
    name: str
    attributes: Mapping[str, Any]
    slope: np.ndarray


@dataclass(frozen=True)
class GraphRun:
    """The result of one run of an ``EventGraph``, with its derivatives in the parameters.

    Attributes:
        time, time_gradient: When the run stopped, and its derivative in each parameter.
        integral, gradient: For each measure f, L = ∫ f(state) dt of Eq. 3, and its derivative in each parameter.
        counts: How often each event happened.
        trace: The time and name of each event, if asked for.
    """

    time: float
    time_gradient: dict[str, float]
    integral: dict[str, float]
    gradient: dict[str, dict[str, float]]
    counts: dict[str, int]
    state: SimpleNamespace
    trace: list[tuple[float, str]]


class EventGraph:
    """An event graph with the given state variables. It begins with the vertex "run", which happens at time 0."""

    def __init__(self, **state: Any) -> None:
        self._state = state
        self._changes: dict[str, Callable[[Any], None] | None] = {"run": None}
        self._edges: list[_Edge] = []

    def vertex(self, name: str, change: Callable[[Any], None] | None = None) -> "EventGraph":
        """Add an event. ``change(state)`` alters the state in place."""
        if self._changes.get(name) is not None:
            raise InputError(f"The graph already has a vertex {name!r}.")
        _check_functions(change=change)
        self._changes[name] = change
        return self

    def edge(
        self,
        source: str,
        target: str,
        delay: float | Callable[[Any, Any, np.random.Generator], Any] = 0.0,
        *,
        condition: Callable[[Any], bool] | None = None,
        priority: float = 0,
        attributes: Callable[[Any], Mapping[str, Any]] | None = None,
    ) -> "EventGraph":
        """Add an edge: after ``source``, if ``condition(state)`` holds, schedule ``target``.

        Args:
            delay: A number, or ``delay(state, parameters, rng)``. Write it as a formula in the parameters, such as
                ``parameters.mean * rng.exponential()``; np.exp, np.log and np.sqrt work on them too.
            priority: Of events at the same time, the lowest goes first, then the one scheduled first.
            attributes: ``attributes(state)`` is evaluated now, and assigned to the state just before ``target``.
        """
        for name in (source, target):
            if name not in self._changes:
                raise InputError(f"The graph has no vertex {name!r}. Add it before its edges.")
        _check_functions(condition=condition, attributes=attributes)
        edges = [*self._edges, _Edge(source, target, delay, condition, priority, attributes)]
        instant = TopologicalSorter[str]()
        for edge in edges:
            if edge.condition is None and edge.delay == 0:
                instant.add(edge.target, edge.source)
        try:
            instant.prepare()
        except CycleError as error:
            raise InputError(
                f"An endless zero-delay loop: {' -> '.join(error.args[1])}. Add a delay or a condition."
            ) from None
        self._edges = edges
        return self

    def run(
        self,
        parameters: Mapping[str, float],
        measures: Mapping[str, Callable[[Any], float]],
        *,
        events: int | None = None,
        count: tuple[str, int] | None = None,
        until: float | None = None,
        seed: int = 0,
        trace: bool = False,
        max_events: int = 10_000_000,
    ) -> GraphRun:
        """Simulate until a stopping rule is met or nothing is scheduled. An endless zero-delay loop is an error.

        Args:
            parameters: Every one gets its derivatives from this one run.
            measures: Functions of the state to integrate over time.
            events: Stop at this many events after "run".
            count: Stop when this vertex has happened this many times.
            until: Stop at this time.
        """
        self._check_rules(events, count, until)
        if not isinstance(parameters, Mapping) or not all(isinstance(each, Real) for each in parameters.values()):
            raise InputError(f"parameters must be numbers by name, such as {{'mean': 2.0}}; found {parameters!r}.")
        if not isinstance(measures, Mapping) or not all(map(callable, measures.values())):
            raise InputError("measures must be functions by name, such as {'queue': lambda state: state.queue}.")
        names = list(parameters)
        rng = np.random.default_rng(whole_number("seed", seed))
        duals = SimpleNamespace(
            **{name: Dual(float(parameters[name]), row) for name, row in zip(names, np.eye(len(names)), strict=True)}
        )
        state = SimpleNamespace(**copy.deepcopy(self._state))
        counts = dict.fromkeys(self._changes, 0)
        numbers = counter()
        leaving = {name: [edge for edge in self._edges if edge.source == name] for name in self._changes}
        # Step 1: the accumulator A and the attribute G start at zero. Step 3: every event carries its own G.
        accumulator = np.zeros((len(measures), len(names)))
        slope = no_slope = np.zeros(len(names))
        future = [_Scheduled(0.0, 0, next(numbers), "run", {}, no_slope)]
        now = 0.0
        happened = -1  # "run" does not count
        simultaneous = 0
        history = []
        levels = np.zeros(len(measures))
        integral = np.zeros(len(measures))
        while future and (until is None or future[0].time <= until):
            time, _, _, name, attributes, slope = heapq.heappop(future)
            simultaneous = simultaneous + 1 if time == now else 0
            if simultaneous > _MAX_SIMULTANEOUS:
                raise InputError(f"An endless zero-delay loop: {name!r} keeps happening at time {now:g}.")
            integral += levels * (time - now)
            now = time
            happened += 1
            counts[name] += 1
            vars(state).update(attributes)
            if change := self._changes[name]:
                change(state)
            if trace:
                history.append((now, name))
            # Steps 4 and 5: A grows by Δf · G.
            before = levels
            levels = np.array([measure(state) for measure in measures.values()], float)
            accumulator += (before - levels)[:, None] * slope
            if happened == events or (count is not None and counts[count[0]] == count[1]):
                break
            if happened >= max_events:
                raise InputError(f"No stopping rule was met within max_events = {max_events:,} events.")
            for edge in leaving[name]:
                if edge.condition is None or edge.condition(state):
                    # Steps 6 and 7: the edge passes on G + dt/dθ.
                    delay, derivative = _delay(edge, state, duals, rng)
                    passed = edge.attributes(state) if edge.attributes else {}
                    heapq.heappush(
                        future,
                        _Scheduled(now + delay, edge.priority, next(numbers), edge.target, passed, slope + derivative),
                    )
        else:
            if until is not None:
                integral += levels * (until - now)
                now = until
                slope = no_slope
        # Eq. 4's last case: the event that ends the run takes f all the way to zero.
        accumulator += levels[:, None] * slope
        gradient = {
            name: dict(zip(names, row, strict=True)) for name, row in zip(measures, accumulator.tolist(), strict=True)
        }
        totals = dict(zip(measures, integral.tolist(), strict=True))
        return GraphRun(now, dict(zip(names, slope.tolist(), strict=True)), totals, gradient, counts, state, history)

    def _check_rules(self, events: int | None, count: tuple[str, int] | None, until: float | None) -> None:
        if events is None and count is None and until is None:
            raise InputError("Give a stopping rule: events, count or until.")
        if events is not None:
            whole_number("events", events, 1)
        if until is not None:
            positive_number("until", until)
        if count is not None:
            if not isinstance(count, tuple | list) or len(count) != 2 or count[0] not in self._changes:
                raise InputError(f"count must be a vertex and a number, such as ('finish', 100); found {count!r}.")
            whole_number("count", count[1], 1)


def _check_functions(**given: Any) -> None:
    for name, function in given.items():
        if function is not None and not callable(function):
            raise InputError(
                f"`{name}` must be a function of the state, such as lambda state: ...; found {function!r}."
            )


def _delay(edge: _Edge, state: Any, parameters: Any, rng: np.random.Generator) -> tuple[float, Any]:
    try:
        delay, derivative = parts(edge.delay(state, parameters, rng) if callable(edge.delay) else edge.delay)
    except (TypeError, AttributeError, ArithmeticError) as error:
        raise InputError(
            f"The delay from {edge.source!r} to {edge.target!r} failed: {error}. Write it as a formula in the "
            "parameters, such as parameters.mean * rng.exponential()."
        ) from error
    if not 0 <= delay < math.inf:
        raise InputError(
            f"The delay from {edge.source!r} to {edge.target!r} must be finite and not negative; found {delay}."
        )
    return delay, derivative


def multi_server_graph(servers: int = 2) -> EventGraph:
    """Build the M/M/c queue of the paper's Figure 3.

    Its state is ``queue`` and ``idle``, and its parameters are ``mean_gap`` and ``mean_service``.
    """

    def arrive(state: Any) -> None:
        state.queue += 1

    def start(state: Any) -> None:
        state.queue -= 1
        state.idle -= 1

    def finish(state: Any) -> None:
        state.idle += 1

    graph = EventGraph(queue=0, idle=whole_number("servers", servers, 1))
    graph.vertex("arrive", arrive).vertex("start", start).vertex("finish", finish).edge("run", "arrive")
    graph.edge("arrive", "arrive", lambda state, parameters, rng: parameters.mean_gap * rng.exponential())
    graph.edge("arrive", "start", condition=lambda state: state.idle > 0, priority=-1)
    graph.edge("start", "finish", lambda state, parameters, rng: parameters.mean_service * rng.exponential())
    return graph.edge("finish", "start", condition=lambda state: state.queue > 0, priority=-1)
