"""Scheduling costs beside the published ones: 200,000 events from empty, 100 runs."""

import numpy as np
import torch
from measure import show, timed

from dgst import control

# Published cμ and MaxWeight with their 95% margins, and the cost to beat.
NETWORKS = {
    "criss-cross": ((17.9, 0.3), (17.8, 0.3), 15.4),
    "criss-cross-hyper": ((28.4, 0.5), (28.3, 0.8), 23.2),
    "reentrant1-6": ((17.4, 0.4), (17.5, 0.4), 14.9),
    "reentrant1-9": ((23.3, 0.6), (26.1, 0.5), 22.0),
}

for name, (*published, target) in NETWORKS.items():
    network = control.network(name)
    for rule, (cost, margin) in zip(("cmu", "maxweight"), published, strict=True):
        found = control.evaluate(network, control.policy(rule), seed=1)
        show(
            f"{name}: {rule} (± {found.margin:.2f})",
            found.cost,
            cost - margin - found.margin,
            cost + margin + found.margin,
        )
    seconds, policy = timed(lambda: control.train(network, progress=False))  # noqa: B023
    found = control.evaluate(network, policy, seed=1)
    show(f"{name}: learned (± {found.margin:.2f})", found.cost, most=target)
    show("    seconds of training", seconds, most=600 if name == "criss-cross" else None)
    if name == "reentrant1-6":
        show("    beside the best published cost", found.cost, most=13.6)

network = control.network("mm1")
size = int(control.train(network, "cmu", progress=False).sizes)
chances = 0.9 ** np.arange(size + 1) / (0.9 ** np.arange(size + 1)).sum()
show(
    f"M/M/1: exact cost of the learned buffer, {size}",
    chances @ np.arange(size + 1) + 90 * chances[-1],
    most=1.01 * 7.587,
)

network = control.network("criss-cross")
policy = control.train(network, updates=30, progress=False)


def events_per_second(events: int, device: str | None) -> float:
    def step() -> None:
        torch.autograd.grad(control.simulate(network, policy, events, device=device)[0], list(policy.parameters()))

    return events / timed(step, 3)[0]


compiled, plain = events_per_second(50_000, None), events_per_second(2000, "cpu")
show(f"one path, forward and backward: {compiled:,.0f} events a second over {plain:,.0f}", compiled / plain, least=100)
