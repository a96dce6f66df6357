"""The controlled network of ``dgst.control.reference``, forward with a tape and backward by hand.

With n classes there are 2n *clocks*: clock j is the time to the next arrival of class j, and clock n + j the time to
its next completion. The clock that runs out first is the next *event*. ``to_x`` is the derivative of the loss in x.
"""

from typing import NamedTuple

import numpy as np

from dgst.control.perceptron import Perceptron, score, score_backward
from dgst.utils.kernels import kernel

# How a server treats its classes: it splits its effort by their softmax, draws one from that, or takes the best.
SHARE, SAMPLE, GREEDY = 0, 1, 2
NEVER = 1e30  # the clock of an event that cannot happen
SLOWEST = 1e-12  # a smaller rate of work counts as none
KNOTS_PER_UNIT = 128  # of a law's table, per unit of exponential noise
_FARTHEST = 40  # exp(-40) is lost in a sum with 1
_NEGLIGIBLE = 1e-14  # a derivative this small beside that in the cost is rounding error


class Classes(NamedTuple):
    """A network's job classes. Arrays have shape (n,) unless it says otherwise.

    Args:
        server: The number of each class's server.
        onward: The class that its jobs join next, or -1 if they leave.
        speed: Service rates.
        holding, rejection: The cost of a job per unit of time, and of turning one away.
        rates: Arrival rates, shape (n, pieces). Each piece lasts ``period``, and then they repeat.
        tables: Each clock's law with a mean of 1, as a function of exponential noise. Shape (2n, knots).
    """

    server: np.ndarray
    onward: np.ndarray
    speed: np.ndarray
    holding: np.ndarray
    rejection: np.ndarray
    rates: np.ndarray
    period: float
    tables: np.ndarray


class Controller(NamedTuple):
    """A policy as the compiled loops take it.

    Args:
        perceptron: Scores the classes.
        buffers: The most jobs that each class admits, shape (n,).
        mode: SHARE, SAMPLE or GREEDY.
    """

    perceptron: Perceptron
    buffers: np.ndarray
    mode: int


class Draws(NamedTuple):
    """The random numbers of every path.

    Args:
        noise: Each clock's own exponential draws, shape (paths, 2n, events + 1).
        coins: The uniform draws by which servers pick a class, shape (paths, events, servers). Only SAMPLE has any.
    """

    noise: np.ndarray
    coins: np.ndarray


class StateTape(NamedTuple):
    """The state just before each event. A tape with no events is not written.

    Args:
        queues, shares: Each class's jobs, and its share of its server's effort. Shape (paths, events, n).
        clocks: Shape (paths, events, 2n).
        events: The clock that ran out, shape (paths, events).
    """

    queues: np.ndarray
    shares: np.ndarray
    clocks: np.ndarray
    events: np.ndarray


class RunSums(NamedTuple):
    """The cost, the duration and the number of jobs turned away of each path, shape (paths,)."""

    cost: np.ndarray
    time: np.ndarray
    rejected: np.ndarray


class Cuts(NamedTuple):
    """The settings of ``dgst.control.Estimator``, which say where gradients flow."""

    beta: float
    cut_work: bool
    cut_arrivals: bool
    cut_empty: bool


class PathGradients(NamedTuple):
    """The derivatives of each path, with the paths in front of each input's own shape. They start at zero."""

    weights: np.ndarray
    biases: np.ndarray
    buffers: np.ndarray
    speed: np.ndarray


@kernel
def _draw(tables: np.ndarray, clock: int, noise: float) -> float:
    """Turn exponential ``noise`` into a draw from the law of ``clock``."""
    place = noise * KNOTS_PER_UNIT
    knot = min(int(place), tables.shape[1] - 2)
    return tables[clock, knot] + (place - knot) * (tables[clock, knot + 1] - tables[clock, knot])


@kernel
def _gap(rates: np.ndarray, j: int, period: float, now: float, mass: float) -> float:
    """Return the time in which the arrival rate of class j adds up to ``mass``."""
    pieces = rates.shape[1]
    if pieces == 1:
        return mass / rates[j, 0]
    piece = int(now / period)
    room = (piece + 1) * period - now
    gap = 0.0
    while rates[j, piece % pieces] * room <= mass:
        mass -= rates[j, piece % pieces] * room
        gap += room
        piece += 1
        room = period
    return gap + mass / rates[j, piece % pieces]


@kernel
def forward(
    first: int, last: int, classes: Classes, controller: Controller, draws: Draws, tape: StateTape, totals: RunSums
) -> None:
    """Run the paths from empty, and fill in ``tape`` and ``totals``."""
    server = classes.server
    speed = classes.speed
    noise = draws.noise
    perceptron = controller.perceptron
    n = len(server)
    servers = server.max() + 1
    top = len(perceptron.widths) - 1  # the row of ``units`` with the scores
    units = np.empty((top + 1, perceptron.biases.shape[1]))
    clock = np.empty(2 * n)
    share = np.empty(n)
    work = np.empty(n)  # what is left of each class's first job
    # For each server: how many of its classes have a job, the best of them, and the sum of their weights.
    candidates = np.empty(servers, np.int64)
    best = np.empty(servers, np.int64)
    total = np.empty(servers)

    for path in range(first, last):
        queue = np.zeros(n)
        used = np.zeros(2 * n, np.int64)  # the place of each clock's latest draw
        now = cost = 0.0
        rejected = 0
        for j in range(n):
            clock[j] = NEVER
            if classes.rates[j].any():
                mass = _draw(classes.tables, j, noise[path, j, 0])
                clock[j] = _gap(classes.rates, j, classes.period, 0.0, mass)
            work[j] = _draw(classes.tables, n + j, noise[path, n + j, 0])

        for step in range(noise.shape[2] - 1):
            # Allot the servers. The policy is asked only if one has a choice. Truth values avoid branches here.
            candidates[:] = 0
            contested = False
            for j in range(n):
                share[j] = queue[j] > 0
                candidates[server[j]] += queue[j] > 0
                contested |= candidates[server[j]] > 1
            if contested:
                score(perceptron, queue, units)
                best[:] = -1
                total[:] = 0.0
                for j in range(n):
                    if share[j] and (best[server[j]] < 0 or units[top, j] > units[top, best[server[j]]]):
                        best[server[j]] = j
                for j in range(n):
                    if share[j] and j != best[server[j]]:
                        lead = units[top, j] - units[top, best[server[j]]]
                        share[j] = 0.0 if controller.mode == GREEDY else np.exp(lead)
                    total[server[j]] += share[j]
                if controller.mode == SAMPLE:
                    for i in range(servers):
                        total[i] *= draws.coins[path, step, i]
                    for j in range(n):
                        left = total[server[j]]
                        total[server[j]] -= share[j]
                        share[j] = 0 <= left < share[j]
                else:
                    for j in range(n):
                        share[j] = share[j] / total[server[j]] if share[j] else 0.0

            # Find the next event, and move on to it.
            cost_rate = 0.0
            for j in range(n):
                rate = share[j] * speed[j]
                clock[n + j] = work[j] / rate if rate > SLOWEST else NEVER
                cost_rate += classes.holding[j] * queue[j]
            event = 0
            for j in range(1, 2 * n):
                event = j if clock[j] < clock[event] else event
            elapsed = clock[event]
            if tape.events.shape[1]:
                for j in range(n):
                    tape.queues[path, step, j] = queue[j]
                    tape.shares[path, step, j] = share[j]
                    tape.clocks[path, step, j] = clock[j]
                    tape.clocks[path, step, n + j] = clock[n + j]
                tape.events[path, step] = event
            cost += cost_rate * elapsed
            now += elapsed
            for j in range(n):
                clock[j] -= elapsed
                work[j] -= share[j] * speed[j] * elapsed

            # Wind its clock again, and move its job.
            used[event] += 1
            drawn = _draw(classes.tables, event, noise[path, event, used[event]])
            if event < n:
                clock[event] = _gap(classes.rates, event, classes.period, now, drawn)
                joined = event
            else:
                work[event - n] = drawn
                queue[event - n] -= 1
                joined = classes.onward[event - n]
            if joined < 0:
                continue
            if queue[joined] < controller.buffers[joined]:
                queue[joined] += 1
            else:
                cost += classes.rejection[joined]
                rejected += 1
        totals.cost[path] = cost
        totals.time[path] = now
        totals.rejected[path] = rejected


@kernel
def backward(
    first: int,
    last: int,
    classes: Classes,
    controller: Controller,
    cuts: Cuts,
    tape: StateTape,
    to_totals: RunSums,
    gradients: PathGradients,
) -> None:
    """Undo each event in turn, and add to ``gradients``. The number rejected has no derivative."""
    server = classes.server
    onward = classes.onward
    speed = classes.speed
    perceptron = controller.perceptron
    transposed = perceptron.weights.transpose(0, 2, 1).copy()
    n = len(server)
    top = len(perceptron.widths) - 1
    units = np.empty((top + 1, perceptron.biases.shape[1]))
    to_units = np.empty_like(units)
    queue = np.empty(n)
    softmin = np.empty(2 * n)
    to_clock = np.empty(2 * n)
    to_share = np.empty(n)
    mean_to_share = np.empty(server.max() + 1)  # over each server's classes, weighted by their shares

    for path in range(first, last):
        to_cost = to_totals.cost[path]
        to_queue = np.zeros(n)
        to_gap = np.zeros(n)
        to_work = np.zeros(n)
        for step in range(tape.events.shape[1] - 1, -1, -1):
            event = tape.events[path, step]
            elapsed = tape.clocks[path, step, event]
            joined = event if event < n else onward[event - n]

            # The job's move, and the time that passed before it.
            to_elapsed = to_totals.time[path]
            for j in range(n):
                queue[j] = tape.queues[path, step, j]
                after = queue[j] + (j == joined) - (j == event - n)  # avoids two branches
                if after > controller.buffers[j]:
                    gradients.buffers[path, j] += to_queue[j] - to_cost * classes.rejection[j]
                    to_queue[j] = to_cost * classes.rejection[j]
                if cuts.cut_empty and after == 0:
                    to_queue[j] = 0.0
                if cuts.cut_work:
                    to_work[j] = 0.0
                if cuts.cut_arrivals:
                    to_gap[j] = 0.0
                through_cost = to_cost * classes.holding[j] * queue[j]
                through_work = to_work[j] * tape.shares[path, step, j] * speed[j]
                to_elapsed += through_cost - to_gap[j] - through_work

            # The straight-through choice of the event, as if it had been a softmin of the clocks.
            to_clock[:] = 0.0
            if cuts.beta:
                mass = weighted = 0.0
                for j in range(2 * n):
                    distance = cuts.beta * (tape.clocks[path, step, j] - elapsed)
                    softmin[j] = np.exp(-distance) if distance < _FARTHEST else 0.0
                    if j < n:
                        to_clock[j] = to_queue[j]
                    else:
                        to_joined = to_queue[onward[j - n]] if onward[j - n] >= 0 else 0.0
                        to_clock[j] = to_joined - to_queue[j - n]
                    mass += softmin[j]
                    weighted += softmin[j] * to_clock[j]
                for j in range(2 * n):
                    to_clock[j] = -cuts.beta * softmin[j] / mass * (to_clock[j] - weighted / mass)
            to_clock[event] += to_elapsed

            # The clocks, from the gaps, the work left and the rates of work.
            mean_to_share[:] = 0.0
            for j in range(n):
                share = tape.shares[path, step, j]
                rate = share * speed[j]
                to_queue[j] += to_cost * classes.holding[j] * elapsed
                to_gap[j] += to_clock[j]
                to_rate = -to_work[j] * elapsed
                if rate > SLOWEST:
                    to_work[j] += to_clock[n + j] / rate
                    to_rate -= to_clock[n + j] * tape.clocks[path, step, n + j] / rate
                gradients.speed[path, j] += to_rate * share
                to_share[j] = to_rate * speed[j]
                mean_to_share[server[j]] += share * to_share[j]

            # The softmax, and then the policy if it made a difference.
            matters = False
            for j in range(n):
                to_units[top, j] = tape.shares[path, step, j] * (to_share[j] - mean_to_share[server[j]])
                matters |= abs(to_units[top, j]) > _NEGLIGIBLE * abs(to_cost)
            if not matters:
                continue
            score(perceptron, queue, units)
            score_backward(
                perceptron.widths, transposed, units, to_units, gradients.weights[path], gradients.biases[path]
            )
            for j in range(n):
                to_queue[j] += to_units[0, j]
