"""Deep Generative Service Times: learn when customers arrive and how long they take from a log."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dgst.errors import InputError

if TYPE_CHECKING:
    from dgst.evaluation.scoring import evaluate
    from dgst.logs.log import Log
    from dgst.logs.read import read_log
    from dgst.models.model import Model, load
    from dgst.training.fit import fit

__version__ = "0.1.0"
__all__ = ["InputError", "Log", "Model", "evaluate", "fit", "load", "read_log"]

# Imported on first use, so that reading a log never pays for torch, nor sampling for Lightning.
_HOMES = {
    "Log": "logs.log",
    "Model": "models.model",
    "evaluate": "evaluation.scoring",
    "fit": "training.fit",
    "load": "models.model",
    "read_log": "logs.read",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dgst' has no attribute {name!r}")
    return getattr(import_module(f"dgst.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
