"""The cosine of each estimator with an exact gradient: soft MaxWeight on criss-cross, at equal numbers of events.

The exact one comes from propagating the distribution of the state. REINFORCE draws its actions, which makes another
chain than capacity sharing does, so each estimator is held against the gradient of its own chain.
"""

import numpy as np
import torch
from scipy.special import expit

from dgst import control

EVENTS, CAP, REPEATS = 200, 40, 100
NETWORK = control.network("criss-cross")
X = np.indices((CAP,) * 3)


def exact_cost(theta: np.ndarray, sampled: bool) -> float:
    first = np.where(X[2] == 0, 1, expit(2 * (theta[0] * X[0] - theta[2] * X[2]))) * (X[0] > 0)
    shares = (
        [(first, 1.0 * (X[0] > 0), 0.0), (1 - first, 0.0, 1.0 * (X[2] > 0))]
        if sampled
        else [(1, first, (1 - first) * (X[2] > 0))]
    )
    rates = [
        (chance, np.broadcast_arrays(0.9, 0.9, 2 * one, 1.0 * (X[1] > 0), 2 * three)) for chance, one, three in shares
    ]
    lapse = sum(chance / sum(each) for chance, each in rates)
    jumps = sum(chance * np.array(each) / sum(each) for chance, each in rates)
    state, cost = (X.sum(0) == 0).astype(float), 0.0
    for _ in range(EVENTS):
        cost += (state * X.sum(0) * lapse).sum()
        flows, state = state * jumps, np.zeros_like(state)
        state[1:] += flows[0, :-1]
        state[:, :, 1:] += flows[1, :, :, :-1]
        state[:-1, 1:] += flows[2, 1:, :-1]
        state[:, :-1] += flows[3, :, 1:]
        state[:, :, :-1] += flows[4, :, :, 1:]
    return cost / EVENTS


ESTIMATORS = {
    "pathwise": "pathwise",
    "pathwise, beta 1": control.Estimator(1.0),
    "ipa": "ipa",
    "reinforce": "reinforce",
}
print(f"| θ1, θ3 | paths | {' | '.join(ESTIMATORS)} |\n|{' --- |' * (len(ESTIMATORS) + 2)}")
for theta in np.array([[1, 1, 0.2], [0.5, 1, 0.5], [0.2, 1, 1]]):
    steps = 1e-4 * np.eye(3)[[0, 2]]
    exact = {
        each: [exact_cost(theta + step, each) - exact_cost(theta - step, each) for step in steps]
        for each in (False, True)
    }
    policy = control.policy("soft-maxweight", NETWORK, theta=theta)
    for paths in (2, 100):
        cells = []
        for name, estimator in ESTIMATORS.items():
            costs = (
                control.simulate(NETWORK, policy, EVENTS, paths, seed=seed, estimator=estimator)[0]
                for seed in range(REPEATS)
            )
            found = torch.stack([torch.autograd.grad(cost.sum(), policy.weights[0])[0][[0, 2]] for cost in costs])
            cells.append(f"{torch.cosine_similarity(found, torch.tensor([exact[name == 'reinforce']])).mean():.2f}")
        print(f"| {theta[0]:g}, {theta[2]:g} | {paths} | {' | '.join(cells)} |", flush=True)
