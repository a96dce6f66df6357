"""The rate of arrivals at chosen moments, given those before."""

from typing import Any

import numpy as np
import torch

from dgst.logs.customers import Customers
from dgst.logs.values.timeline import moments_of
from dgst.model.fitted import Fitted
from dgst.model.routing.cases import entries_of

_STEP = 1e-6  # the hazard is taken over this share of the time since the last arrival


@torch.no_grad()
def intensity(model: Fitted, log: Customers, times: Any, history: Customers | None) -> np.ndarray:
    """Return the rates of ``dgst.Model.intensity``. Up to a group's first arrival, its rate is the training log's."""
    network = model.arrivals
    model.features.check_clock(log)
    joined, _ = entries_of(model, log).after(None if history is None else entries_of(model, history))
    moments = moments_of("times", times, joined.clock)
    states = network.states(joined).float()
    walls = joined.wall(network.clock)
    mean_rates = model.memory.rates
    total = np.zeros(len(moments))
    for name, rows in joined.sequences():
        earlier = np.searchsorted(joined.arrival[rows], moments)
        latest = rows[np.maximum(earlier - 1, 0)]
        elapsed = np.maximum(moments - joined.arrival[latest], network.tick * _STEP)
        step = _STEP * np.maximum(elapsed, network.unit)
        law = network.law(states[latest])
        before, after = (
            law.log_survival(torch.from_numpy(network.profile.operational(walls[latest], gap) / network.unit)).numpy()
            for gap in (elapsed, elapsed + step)
        )
        total += np.where(
            earlier > 0, (before - after) / step, mean_rates.get(name, np.mean(list(mean_rates.values())))
        )
    return total
