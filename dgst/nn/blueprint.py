"""A blueprint says how a network was built, so that a Lightning checkpoint can build it again and names no code."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, TypeVar

from torch import nn

from dgst.nn.build import build_arrivals, build_critic, build_noise, build_noise_critic, build_service
from dgst.nn.features.features import Features
from dgst.settings import ArrivalSettings, ServiceSettings
from dgst.utils.files import plain

Network = TypeVar("Network", bound=nn.Module)

_BUILDERS = {
    build.__name__: build for build in (build_arrivals, build_service, build_critic, build_noise, build_noise_critic)
}
_CLASSES: dict[str, Callable[[dict[str, Any]], Any]] = {
    "ArrivalSettings": ArrivalSettings.from_config,
    "ServiceSettings": ServiceSettings.from_config,
    "Features": Features.from_json,
}


@dataclass(frozen=True)
class Blueprint:
    """The name of the function that built a network, with the arguments that it was given."""

    builder: str
    arguments: tuple[Any, ...]

    def __deepcopy__(self, memo: Any) -> "Blueprint":
        """Return the blueprint itself: copies of a network share it, since its vocabularies may be large."""
        return self


def built(builder: Callable[..., Network], *arguments: Any) -> Network:
    """Build a network, and attach its ``Blueprint`` to it."""
    network = builder(*arguments)
    vars(network)["blueprint"] = Blueprint(builder.__name__, arguments)
    return network


def described(value: Any) -> Any:
    """Return settings, features, a number, text or a network that was ``built`` as plain data, or else None."""
    if isinstance(value, nn.Module):
        blueprint = vars(value).get("blueprint")
        return blueprint and {"builder": blueprint.builder, "arguments": list(map(described, blueprint.arguments))}
    if type(value).__name__ in _CLASSES:
        return {"class": type(value).__name__, "fields": plain(asdict(value))}
    return value if isinstance(value, str | int | float) else None


def rebuilt(description: Any) -> Any:
    """Build again what ``described`` described. A network's weights are untrained."""
    if not isinstance(description, dict):
        return description
    if "builder" in description:
        return built(_BUILDERS[description["builder"]], *map(rebuilt, description["arguments"]))
    return _CLASSES[description["class"]](description["fields"])
