"""``init``: going on from a trained model with a new log."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from dgst.api import Model, fitted_of
from dgst.configuration import Config, compose
from dgst.errors import InputError
from dgst.logs.customers import Customers
from dgst.model.fitted import Fitted
from dgst.model.routing.cases import require_covariates
from dgst.nn.features.covariates import Covariates
from dgst.nn.generator import Generator
from dgst.nn.service import Service
from dgst.opening import load_model
from dgst.settings import Settings, StageSettings
from dgst.simulation.work.legacy import modernised

Group = TypeVar("Group", bound=StageSettings)

# The keys that decide which weights there are, and what they mean.
_STRUCTURE = (
    "head hidden components calendar kind members generators ensemble arrival_state load groups pairs numeric_bins "
    "width depth embedding family anchors recurrent deep_generator modes resampling noise dependence marks "
    "timetable presence piles departure_clock near_copies"
).split()


def earlier_model(config: Config, given: Any = None) -> Fitted | None:
    """Return the model to go on from: ``given``, which may be a path, or else the one that the key ``init`` names."""
    given = config.get("init") if given is None else given
    if given is None:
        return None
    if not isinstance(given, Model | str) and not hasattr(given, "__fspath__"):
        raise InputError(f"init must be a Model, or the path or name of one; found {type(given).__name__}.")
    return fitted_of(given if isinstance(given, Model) else load_model(given))


def check_continuation(earlier: Fitted, log: Customers) -> None:
    """Refuse a log that training cannot go on with from ``earlier``. A network's stations may come and go."""
    if earlier.is_network and not log.is_network:
        raise InputError(
            "The init model is of a network, and the log is of a single station. Read the log with `station` or "
            "`stations`, or leave `init` out."
        )
    if log.is_network and not earlier.is_network:
        raise InputError("The init model is of a single station, and the log is of a network. Leave `init` out.")
    if earlier.has_durations != log.has_durations:
        which = "the log has none" if earlier.has_durations else "the model knows none"
        raise InputError(f"init needs durations in both the model and the log, or in neither, but {which}.")
    if (earlier.memory.interval is None) != (log.interval is None):
        raise InputError("init cannot go from single customers to an interval report, or back. Train a new model.")
    require_covariates(earlier, log, "log")
    known = (earlier.worker if earlier.is_network else earlier).features.covariates.kinds
    if unknown := [name for name in log.kinds if name not in known and log.has_durations]:
        raise InputError(f"The init model has no covariate {unknown[0]!r}. Leave it out, or train a new model.")


def continued_settings(
    earlier: Fitted, config: Config, adapted: Callable[[Settings], Settings] = lambda settings: settings
) -> Settings:
    """Return the settings of ``earlier``, but for the keys that ``config`` changes from their defaults.

    Args:
        adapted: What turns a config's settings into those of ``earlier``, if that is one part of a larger model.
    """
    asked = adapted(Settings.from_config(config))
    before = earlier.settings
    default = Settings.from_config(compose("train", [])).model
    if asked.model.name not in (default.name, before.model.name):
        raise InputError(f"The init model is {before.model.name}, and cannot go on as {asked.model.name}.")
    usual = adapted(Settings.from_config(compose("train", [f"model={asked.model.name}"])))
    # A model with no slow demand may be of a release that had neither it nor a system.
    is_system_kept = asked.system == usual.system and before.slow_demand
    # Weight decay would wear away whatever the new log does not teach again.
    model = modernised(earlier, replace(before.model, weight_decay=0.0, muon_weight_decay=0.0), default)
    return replace(
        asked,
        arrivals=_changed("arrivals", before.arrivals, asked.arrivals, usual.arrivals),
        model=_changed("model", model, asked.model, usual.model),
        system=before.system if is_system_kept else asked.system,
    )


def _changed(group: str, before: Group, asked: Group, usual: Group) -> Group:
    """Return ``before`` with the keys in which ``asked`` differs from ``usual``. Those of the structure are refused."""
    changes = {key: value for key, value in vars(asked).items() if value != getattr(usual, key)}
    for key in _STRUCTURE:
        if key in changes and changes[key] != getattr(before, key):
            raise InputError(f"{group}.{key} is {getattr(before, key)} in the init model, and cannot change.")
    if "stale" in changes and bool(changes["stale"]) != bool(getattr(before, "stale", 0)):
        raise InputError(f"{group}.stale cannot change between 0 and more when going on from a model.")
    return replace(before, **changes)


@torch.no_grad()
def take_over(network: Service, earlier: Service, covariates: Covariates, before: Covariates) -> None:
    """Give ``network`` the weights of ``earlier``. A new label starts with those that all unknown ones had."""
    weights = copy.deepcopy(earlier.state_dict())
    if earlier.context.embed is not None:
        weights["context.embed.weight"] = weights["context.embed.weight"][covariates.codes_in(before)]
    stale = network.context.stale
    if stale != earlier.context.stale:
        weights = _with_inputs(weights, stale, network)
    # The chance of never can be new, and Eqs. 5 to 7 can be gone.
    network.load_state_dict({name: weights.get(name, fresh) for name, fresh in network.state_dict().items()})
    if isinstance(network, Generator):  # these are set anew after training
        network.stretch.fill_(1)
        if network.resampling:
            network.resampled.zero_()


def _with_inputs(weights: dict[str, Tensor], columns: slice, network: Service) -> dict[str, Tensor]:
    """Return the weights with zeros for these new ``columns`` of the inputs, in every layer that reads them."""

    def widened(weight: Tensor) -> Tensor:
        zeros = weight.new_zeros(*weight.shape[:-1], columns.stop - columns.start)
        return torch.cat([weight[..., : columns.start], zeros, weight[..., columns.start :]], -1)

    shapes = {name: weight.shape for name, weight in network.state_dict().items()}
    return {
        name: weight if shapes.get(name, weight.shape) == weight.shape else widened(weight)
        for name, weight in weights.items()
    }
