"""The controlled network of ``dgst.control.plain``, forward with a tape and backward by hand.

A policy is a ReLU perceptron from the queue lengths to a score for each class: ``weights`` (layers, in, out) and
``biases`` (layers, out), padded to one width, with the true ``sizes``. Index rules are the case of a single layer.
"""

from typing import Any

import numpy as np

from dgst.kernels import kernel

SHARE, SAMPLE, GREEDY = 0, 1, 2
NEVER = 1e30  # the clock of an event that cannot happen
SLOWEST = 1e-12  # a smaller rate of work counts as none
KNOTS_PER_UNIT = 128


@kernel
def _perceptron(sizes: np.ndarray, weights: np.ndarray, biases: np.ndarray, x: np.ndarray, active: np.ndarray) -> None:
    for j in range(len(x)):
        active[0, j] = x[j]
    for layer in range(len(sizes) - 1):
        width = np.uint64(sizes[layer + 1])  # unsigned indices need no check for negatives, so these loops vectorise
        for out in range(width):
            active[layer + 1, out] = biases[layer, out]
        for source in range(sizes[layer]):
            value = active[layer, source]
            if value > 0:
                for out in range(width):
                    active[layer + 1, out] += value * weights[layer, source, out]


@kernel
def _perceptron_backward(
    sizes: np.ndarray,
    transposed: np.ndarray,
    active: np.ndarray,
    to_active: np.ndarray,
    to_weights: np.ndarray,
    to_biases: np.ndarray,
) -> None:
    for layer in range(len(sizes) - 2, -1, -1):
        width, below = np.uint64(sizes[layer + 1]), np.uint64(sizes[layer])
        for source in range(below):
            to_active[layer, source] = 0.0
        for out in range(width):
            if layer + 2 < len(sizes) and active[layer + 1, out] <= 0:
                to_active[layer + 1, out] = 0.0
            else:
                value = to_active[layer + 1, out]
                to_biases[layer, out] += value
                for source in range(below):
                    to_active[layer, source] += value * transposed[layer, out, source]
        for source in range(below):
            value = active[layer, source]
            # The queue lengths pass no ReLU, but at zero they add nothing either.
            if value > 0:
                for out in range(width):
                    to_weights[layer, source, out] += value * to_active[layer + 1, out]


@kernel
def _fresh(tables: np.ndarray, source: int, noise: float) -> float:
    place = noise * KNOTS_PER_UNIT
    knot = min(int(place), tables.shape[1] - 2)
    return tables[source, knot] + (place - knot) * (tables[source, knot + 1] - tables[source, knot])


@kernel
def _gap(rates: np.ndarray, j: int, period: float, now: float, mass: float) -> float:
    """The time in which the arrival rate of class j adds up to ``mass``."""
    if rates.shape[1] == 1:
        return mass / rates[j, 0]
    piece, gap = int(now / period), 0.0
    room = (piece + 1) * period - now
    while rates[j, piece % rates.shape[1]] * room <= mass:
        mass -= rates[j, piece % rates.shape[1]] * room
        gap, piece, room = gap + room, piece + 1, period
    return gap + mass / rates[j, piece % rates.shape[1]]


@kernel
def forward(
    first: int,
    last: int,
    network: Any,
    policy: Any,
    mode: int,
    noise: np.ndarray,
    coins: np.ndarray,
    tape: Any,
    totals: np.ndarray,
) -> None:
    """``totals`` gets each path's cost, time, and number rejected. A ``tape`` with no steps is not written."""
    server, onward, speed, holding, rejection, rates, period, tables = network
    sizes, weights, biases, buffers = policy
    states, clocks, shares, happened = tape
    n, servers, top = len(server), server.max() + 1, len(sizes) - 1
    active, tau, u = np.empty((len(sizes), biases.shape[1])), np.empty(2 * n), np.empty(n)
    present, best, total = np.empty(servers, np.int64), np.empty(servers, np.int64), np.empty(servers)
    for path in range(first, last):
        x, work, now, cost, rejected = np.zeros(n), np.empty(n), 0.0, 0.0, 0
        used = np.zeros(2 * n, np.int64)
        for j in range(n):
            tau[j] = _gap(rates, j, period, 0.0, _fresh(tables, j, noise[path, j, 0])) if rates[j].any() else NEVER
            work[j] = _fresh(tables, n + j, noise[path, n + j, 0])
        for step in range(noise.shape[2] - 1):
            present[:], contested = 0, False
            for j in range(n):
                u[j] = x[j] > 0
                present[server[j]] += x[j] > 0
                contested |= present[server[j]] > 1
            if contested:
                _perceptron(sizes, weights, biases, x, active)
                best[:], total[:] = -1, 0.0
                for j in range(n):
                    if u[j] and (best[server[j]] < 0 or active[top, j] > active[top, best[server[j]]]):
                        best[server[j]] = j
                for j in range(n):
                    if u[j] and j != best[server[j]]:
                        u[j] = 0.0 if mode == GREEDY else np.exp(active[top, j] - active[top, best[server[j]]])
                    total[server[j]] += u[j]
                if mode == SAMPLE:
                    for i in range(servers):
                        total[i] *= coins[path, step, i]
                    for j in range(n):
                        left = total[server[j]]
                        total[server[j]] -= u[j]
                        u[j] = 0 <= left < u[j]
                else:
                    for j in range(n):
                        u[j] = u[j] / total[server[j]] if u[j] else 0.0
            held = 0.0
            for j in range(n):
                tau[n + j] = work[j] / (u[j] * speed[j]) if u[j] * speed[j] > SLOWEST else NEVER
                held += holding[j] * x[j]
            event = 0
            for j in range(1, 2 * n):
                event = j if tau[j] < tau[event] else event
            lapse = tau[event]
            if states.shape[1]:
                for j in range(n):
                    states[path, step, j], shares[path, step, j] = x[j], u[j]
                    clocks[path, step, j], clocks[path, step, n + j] = tau[j], tau[n + j]
                happened[path, step] = event
            cost, now = cost + held * lapse, now + lapse
            for j in range(n):
                tau[j] -= lapse
                work[j] -= u[j] * speed[j] * lapse
            used[event] += 1
            drawn, joined = _fresh(tables, event, noise[path, event, used[event]]), event
            if event < n:
                tau[event] = _gap(rates, event, period, now, drawn)
            else:
                work[event - n], joined = drawn, onward[event - n]
                x[event - n] -= 1
            if joined >= 0 and x[joined] < buffers[joined]:
                x[joined] += 1
            elif joined >= 0:
                cost, rejected = cost + rejection[joined], rejected + 1
        totals[path, 0], totals[path, 1], totals[path, 2] = cost, now, rejected


@kernel
def backward(
    first: int, last: int, network: Any, policy: Any, estimator: Any, tape: Any, to_totals: np.ndarray, gradients: Any
) -> None:
    """``gradients`` get, for each path, the derivatives in the weights, biases, buffers and service rates."""
    server, onward, speed, holding, rejection, _, _, _ = network
    sizes, weights, biases, buffers = policy
    beta, cut_work, cut_arrivals, cut_empty = estimator
    states, clocks, shares, happened = tape
    to_weights, to_biases, to_buffers, to_speed = gradients
    n, top, transposed = len(server), len(sizes) - 1, weights.transpose(0, 2, 1).copy()
    active, to_active = np.empty((2, len(sizes), biases.shape[1]))
    to_tau, soft, to_u, inner = np.empty(2 * n), np.empty(2 * n), np.empty(n), np.empty(server.max() + 1)
    x = np.empty(n)
    for path in range(first, last):
        to_x, to_gap, to_work, to_cost = np.zeros(n), np.zeros(n), np.zeros(n), to_totals[path, 0]
        for step in range(states.shape[1] - 1, -1, -1):
            event = happened[path, step]
            lapse, joined = clocks[path, step, event], event if event < n else onward[event - n]
            to_lapse = to_totals[path, 1]
            for j in range(n):
                x[j] = states[path, step, j]
                after = x[j] + (j == joined) - (j == event - n)
                if after > buffers[j]:
                    to_buffers[path, j] += to_x[j] - to_cost * rejection[j]
                    to_x[j] = to_cost * rejection[j]
                if cut_empty and after == 0:
                    to_x[j] = 0.0
                if cut_work:
                    to_work[j] = 0.0
                if cut_arrivals:
                    to_gap[j] = 0.0
                to_lapse += to_cost * holding[j] * x[j] - to_gap[j] - to_work[j] * shares[path, step, j] * speed[j]
            to_tau[:] = 0.0
            if beta:  # the straight-through choice of the event
                mass = mean = 0.0
                for j in range(2 * n):
                    far = beta * (clocks[path, step, j] - lapse)
                    soft[j] = np.exp(-far) if far < 40 else 0.0
                    to_tau[j] = to_x[j] if j < n else (to_x[onward[j - n]] if onward[j - n] >= 0 else 0.0) - to_x[j - n]
                    mass, mean = mass + soft[j], mean + soft[j] * to_tau[j]
                for j in range(2 * n):
                    to_tau[j] = -beta * soft[j] / mass * (to_tau[j] - mean / mass)
            to_tau[event] += to_lapse
            inner[:] = 0.0
            for j in range(n):
                share = shares[path, step, j]
                to_x[j] += to_cost * holding[j] * lapse
                to_gap[j] += to_tau[j]
                to_rate = -to_work[j] * lapse
                if share * speed[j] > SLOWEST:
                    to_work[j] += to_tau[n + j] / (share * speed[j])
                    to_rate -= to_tau[n + j] * clocks[path, step, n + j] / (share * speed[j])
                to_speed[path, j] += to_rate * share
                to_u[j] = to_rate * speed[j]
                inner[server[j]] += share * to_u[j]
            moved = False
            for j in range(n):
                to_active[top, j] = shares[path, step, j] * (to_u[j] - inner[server[j]])
                moved |= abs(to_active[top, j]) > 1e-14 * abs(to_cost)
            if not moved:
                continue
            _perceptron(sizes, weights, biases, x, active)
            _perceptron_backward(sizes, transposed, active, to_active, to_weights[path], to_biases[path])
            for j in range(n):
                to_x[j] += to_active[0, j]
