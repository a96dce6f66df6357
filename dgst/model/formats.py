"""A model as ``model.json`` and its weights, and all that is needed to read those of earlier formats.

The keys here are those that releases have saved. They stay as they are when a class or a field is renamed.
"""

from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor, nn

from dgst.logs.clock import Clock
from dgst.logs.writing.form import Form
from dgst.logs.writing.visits import VisitForm
from dgst.model.demand.model import Demand
from dgst.model.demand.population import Column
from dgst.model.fitted import Fitted, LearningCurve, Memory
from dgst.model.routing.delays import Delays, Distributions
from dgst.model.routing.routes import Routes
from dgst.model.routing.routing import Routing
from dgst.model.routing.usual import Usual
from dgst.model.system.capacity import Capacity
from dgst.model.system.layout import Layout, Pool
from dgst.model.system.mechanisms import Pause, ServerPool, SharedProcessor
from dgst.model.system.order import Order
from dgst.model.system.patience import HazardCurve, Patience
from dgst.model.system.system import System
from dgst.model.system.team import Team
from dgst.model.system.waits import WaitTable
from dgst.nn.blend import Blend
from dgst.nn.build import build_arrivals, build_noise, build_service
from dgst.nn.features.arrivals import GapFacts
from dgst.nn.features.features import Features
from dgst.nn.rpp import RPP
from dgst.settings import Settings

Json = dict[str, Any]

# The parts that earlier formats lack. Format 1 has none of them, and format 2 no noise.
_LATER_PARTS = dict.fromkeys(["demand", "system", "work", "noise", "correction", "waits"])


def describe(model: Fitted) -> Json:
    """Return all but the weights. A network is saved as two models and its layout."""
    if (routing := model.routing) is not None:
        parts = {"entries": describe(model.entries), "worker": describe(model.worker), "layout": _layout_json(routing)}
        return parts | {"form": asdict(routing.form), "persistence": routing.persistence}
    return {
        "config": asdict(model.settings),
        "features": model.features.to_json(),
        "trained": asdict(model.memory) | {"members": [member.kind for member in model.service]},
        "demand": None if model.demand is None else model.demand.to_json(),
        "system": _system_json(model.system),
        "work": None if model.work is None else describe(model.work),
        "noise": model.noise is not None,
        "correction": model.correction,
        "waits": None if model.waits is None else asdict(model.waits),
    }


def saved_networks(model: Fitted) -> nn.ModuleDict:
    """Return the networks under the names that their weights are saved with."""
    if model.is_network:
        return nn.ModuleDict({"entries": model.entries.networks, "worker": model.worker.networks})
    return model.networks


def restore(description: Json, weights: dict[str, Tensor]) -> Fitted:
    """Rebuild a model of any format from what ``describe`` and ``saved_networks`` gave."""
    with torch.random.fork_rng(devices=[]):
        if "layout" in description:
            worker = _untrained(description["worker"])
            model = replace(_untrained(description["entries"]), work=worker, routing=_routing(description))
        else:
            model = _untrained(description)
    saved_networks(model).load_state_dict(weights)
    return model


def _untrained(saved: Json, arrivals: RPP | None = None) -> Fitted:
    saved = _LATER_PARTS | saved
    settings, features = Settings.from_config(saved["config"]), Features.from_json(saved["features"])
    trained = dict(saved["trained"])
    arrivals = arrivals or build_arrivals(settings.arrivals, features)
    members = [build_service(kind, settings.model, features, arrivals.hidden) for kind in trained.pop("members")]
    return Fitted(
        settings=settings,
        features=features,
        arrivals=arrivals,
        service=Blend(members),
        memory=_memory(trained),
        demand=saved["demand"] and Demand.from_json(saved["demand"]),
        system=_system(saved["system"]) if saved["system"] else System(),
        work=saved["work"] and _untrained(saved["work"], arrivals),
        noise=build_noise(settings.model, features, arrivals.hidden) if saved["noise"] else None,
        correction=saved["correction"],
        waits=saved["waits"] and WaitTable(**saved["waits"]),
    )


def _memory(saved: Json) -> Memory:
    """Rebuild the memory. Before format 4 it has no ``gaps`` and no ``form``."""
    parts = {
        "population": [Column(**column) for column in saved["population"]],
        "stages": [LearningCurve(**stage) for stage in saved["stages"]],
        "gaps": saved.get("gaps") and GapFacts(**saved["gaps"]),
        "form": saved.get("form") and Form.from_json(saved["form"]),
    }
    return Memory(**saved | parts)


def _system_json(system: System) -> Json:
    return asdict(system) | {"kind": system.kind}


def _system(saved: Json) -> System:
    """Rebuild a system. Before format 4 it has no ``shown``."""
    mechanism: ServerPool | SharedProcessor | None = None
    if saved["kind"] == "shared":
        mechanism = SharedProcessor(**saved["mechanism"])
    elif saved["kind"] == "fifo":
        mechanism = _server_pool(saved["mechanism"])
    return System(mechanism, saved["from_stays"], Clock(**saved["clock"]), saved["remark"], saved.get("shown"))


def _server_pool(saved: Json) -> ServerPool:
    """Rebuild a server pool. Before format 4 it has no ``team``."""
    parts = {
        "capacities": {group: Capacity(**capacity) for group, capacity in saved["capacities"].items()},
        "pause": Pause(**saved["pause"]),
        "order": Order(**saved["order"]),
        "patience": saved["patience"] and _patience(saved["patience"]),
        "team": saved.get("team") and Team(**saved["team"]),
    }
    return ServerPool(**saved | parts)


def _patience(saved: Json) -> Patience:
    by_class = {label: HazardCurve(**curve) for label, curve in saved["by_class"].items()}
    return Patience(HazardCurve(**saved["overall"]), saved["column"], by_class, saved["exponential_mean"])


def _layout_json(routing: Routing) -> Json:
    pools = [
        {"stations": pool.stations, "system": _system_json(pool.system), "longest_hold": pool.longest_hold}
        for pool in routing.layout.pools
    ]
    parts = {name: asdict(getattr(routing, name)) for name in ("routes", "ways", "holds", "usual")}
    return {"stations": routing.layout.stations, "pools": pools} | parts


def _routing(description: Json) -> Routing:
    saved = description["layout"]
    usual = saved["usual"]
    pools = [Pool(pool["stations"], _system(pool["system"]), pool["longest_hold"]) for pool in saved["pools"]]
    return Routing(
        layout=Layout(saved["stations"], pools),
        routes=Routes.from_json(saved["routes"]),
        ways=Delays.from_json(saved["ways"]),
        holds=Delays.from_json(saved["holds"]),
        usual=Usual(**usual | {"durations": Distributions(**usual["durations"])}),
        form=VisitForm.from_json(description["form"]),
        persistence=description["persistence"],
    )
