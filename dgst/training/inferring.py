"""Adapt a recipe to durations that must be learned through the queue."""

from dataclasses import replace

import numpy as np
import torch

from dgst.errors import InputError
from dgst.logs.clock import DAY
from dgst.logs.customers import Customers
from dgst.model.observations.observed import Observed
from dgst.model.observations.waits import Waits
from dgst.model.system.capacity import Capacity
from dgst.model.system.mechanisms import ServerPool
from dgst.model.system.order import read_order
from dgst.model.system.patience import Patience
from dgst.model.system.system import System
from dgst.nn.features.features import Features
from dgst.nn.features.inputs import Inputs, gather, pieces
from dgst.nn.service import Service
from dgst.nn.warp import LOG_EXPONENTIAL, Warp
from dgst.settings import Settings
from dgst.utils.seeds import seeded

_RANGE = (1e-3, 200.0)  # of a duration over the usual one. Beyond it, a step of training could overflow.


def inferring_settings(settings: Settings, log: Customers) -> Settings:
    """Adapt the settings: no load inputs, as nothing shows who has left, and no Muon, which would follow mere noise."""
    if settings.model.name != "ras":
        raise InputError(f"Durations are learned through the queue by a network of its own, not {settings.model.name}.")
    off = {"load": False, "arrival_state": False, "dependence": False, "muon_learning_rate": None, "queue_loss": 0.0}
    if (log.interval or 0) >= DAY:  # the times of day are made up, and would only let the network learn them by heart
        off["calendar"] = False
    return replace(settings, model=replace(settings.model, name="inferred", kind=Warp.kind, members=1, **off))  # type: ignore[arg-type]


def with_durations(log: Customers, durations: np.ndarray) -> Customers:
    """Return the log with these durations, and everyone gone. One whose wait is not known did not wait."""
    rows = log.rows.assign(duration=durations).fillna({"wait": 0})
    last = (rows["arrival"] + rows.get("wait", 0) + rows["duration"]).max()
    return replace(log, rows=rows, until=float(last) + 1, has_durations=True)


def first_guess(observed: Observed) -> Customers:
    """Return the log with exponential durations, which is where ``Warp`` starts."""
    return with_durations(observed.log, np.random.default_rng(0).exponential(observed.usual, len(observed.log)))


def inferring_features(features: Features, observed: Observed) -> Features:
    center, scale = LOG_EXPONENTIAL
    bounds = ((np.log(_RANGE) - center) / scale).tolist()
    return replace(features, center=float(np.log(observed.usual)) + center, scale=scale, bounds=bounds)


@torch.no_grad()
def drawn_log(network: Service, log: Customers, features: Features, tensors: Inputs, seed: int) -> Customers:
    """Return the log with durations that the trained network draws."""
    generator = seeded(seed, "inferred")
    batches = (gather(tensors, torch.from_numpy(rows)[:, None]) for rows in pieces(0, len(log)))
    drawn = torch.cat([network.sample(batch, 1, generator)[0].flatten() for batch in batches])
    return with_durations(log, features.durations(drawn.numpy()))


def inferred_system(observed: Observed, filled: Customers) -> System:
    """Return the system of the given servers, with the patience and the order of service that the waits show."""
    log = observed.log
    if not isinstance(observed, Waits):
        return System(clock=log.clock, remark=f"The {observed.kind} show whole stays, and no queue.")
    capacity = Capacity(observed.roster.usual_week(log.clock, log.arrival[0], log.arrival[-1]), "given")
    capacities = {name: capacity for name, _ in log.sequences()}
    server_pool = ServerPool(capacities, patience=Patience.fit(*filled.everyone()), order=read_order(filled))
    return System(server_pool, clock=log.clock, remark="The servers were given.")
